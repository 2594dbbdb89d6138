"""Worst-case moments that prove a θ optimal: the first guess, and a search when that is not PSD."""

from typing import NamedTuple

import numpy as np

from rifle_cvx.problems.psd import eigh, is_psd
from rifle_cvx.problems.ridge import RidgeProblem
from rifle_cvx.problems.scaling import unit_diagonal
from rifle_cvx.support.checks import Array, Indices
from rifle_cvx.support.compiled import cholesky_in_place, cholesky_solve_in_place, compiled

_RELAXATION = 1.7
_PATIENCE = 8
# Eigenvalues of the fixed block below this are treated as zero.
_NULL_LEVEL = 1e-5


@compiled
def _signed_corner(C: Array, R: Array, b: Array, r: Array, theta: Array) -> tuple[Array, Array]:
    d = len(theta)
    signs = np.sign(theta)
    for j in range(d):
        if theta[j] == 0:
            slope, threshold = -b[j], r[j]
            for i in range(d):
                slope += C[j, i] * theta[i]
                threshold += R[j, i] * abs(theta[i])
            signs[j] = min(1.0, max(-1.0, -slope / threshold)) if threshold > 0 else 0.0
    corner = np.empty((d, d))
    for j in range(d):
        for i in range(d):
            corner[j, i] = C[j, i] + R[j, i] * (signs[j] * signs[i])
        corner[j, j] = C[j, j] + R[j, j]
    return corner, b - r * signs


def first_witness(problem: RidgeProblem, theta: Array) -> tuple[Array, Array]:
    """The (C, b) in the boxes for which a minimum θ of the box bound is the best response.

    They are C₀ + R∘ss' and b₀ − r∘s, with s the subgradient of |θ| that makes θ stationary.
    """
    return _signed_corner(problem.C.center, problem.C.half_width, problem.b.center, problem.b.half_width, theta)


class Completion(NamedTuple):
    """The last point of a search. If it was not `found`, `blame` ranks the columns that stood in the way."""

    found: bool
    C: Array
    b: Array
    blame: Array
    steps: int


def complete(problem: RidgeProblem, fixed: Indices, theta: Array, C: Array, b: Array, max_steps: int) -> Completion:
    """Search the entries outside the block `fixed` for a PSD C to which θ remains the best response.

    θ is zero outside the block. So each other row j needs C_jθ = b_j within b's box, and must be
    orthogonal to the block's null vectors. Douglas–Rachford runs between those rows and the PSD cone,
    aiming a margin inside the cone so that it arrives in a finite number of steps.
    """
    columns = unit_diagonal(problem.C.upper.diagonal())
    units = np.outer(columns, columns)
    lower, upper, point = problem.C.lower * units, problem.C.upper * units, C * units
    np.fill_diagonal(lower, upper.diagonal())
    block = np.ix_(fixed, fixed)
    lower[block] = upper[block] = point[block]
    free = np.flatnonzero(np.bincount(fixed, minlength=problem.dim) == 0)

    values, vectors = eigh(point[block]) if len(fixed) else (np.zeros(0), np.zeros((0, 0)))
    null = np.zeros((problem.dim, int((values < _NULL_LEVEL).sum())))
    null[fixed] = vectors[:, : null.shape[1]]
    # b joins each row as one more entry, in units that give θ length 1.
    length = float(np.linalg.norm(theta / columns)) or 1.0
    b_units = columns / length
    normals = np.zeros((null.shape[1] + 1, len(fixed) + 1))
    normals[:-1, :-1], normals[-1] = null[fixed].T, np.append((theta / columns)[fixed] / length, -1.0)
    b_limits = problem.b.lower * b_units, problem.b.upper * b_units
    b_point, multipliers = b * b_units, np.zeros((problem.dim, len(normals)))

    usual_width = np.sort(problem.C.half_width.diagonal() * columns**2)[problem.dim // 2]
    margin = min(values[null.shape[1] :].min(initial=1.0), usual_width)
    least, stalled, steps, blame = np.inf, 0, 0, np.zeros(problem.dim)
    while True:
        candidate = np.minimum(np.maximum(point, lower), upper)
        misses = _project_rows(point, lower, upper, *b_limits, fixed, free, normals, multipliers, candidate, b_point)
        found = not misses.any() and is_psd(candidate)
        if found or misses.any() or stalled >= _PATIENCE or steps >= max_steps:
            blame = misses if misses.any() else blame
            return Completion(found, candidate / units, b_point / b_units, blame, steps)
        values, vectors = eigh(2 * candidate - point + null @ null.T)
        if steps == 0:
            margin = min(margin, abs(values[0])) / 2
        low = np.searchsorted(values, margin)
        lift = vectors[:, :low] * np.sqrt(margin - values[:low])
        move = candidate - point + lift @ lift.T
        point = point + _RELAXATION * move
        blame = np.einsum("ij,ij->i", move, move)
        steps += 1
        if blame.sum() < 0.8 * least:
            least, stalled = blame.sum(), 0
        else:
            # The margin itself may be what cannot be met.
            stalled, margin = stalled + 1, 0.7 * margin


@compiled
def _project_rows(
    point: Array,
    lower: Array,
    upper: Array,
    b_lower: Array,
    b_upper: Array,
    fixed: Indices,
    free: Indices,
    normals: Array,
    multipliers: Array,
    C: Array,
    b: Array,
) -> Array:
    """Write into C and b each free row's projection. Returns how far each row is from having one."""
    k = len(fixed)
    misses = np.zeros(len(b))
    start, low, high, row = np.empty(k + 1), np.empty(k + 1), np.empty(k + 1), np.empty(k + 1)
    for j in free:
        for p, i in enumerate(fixed):
            start[p], low[p], high[p] = point[j, i], lower[j, i], upper[j, i]
        start[k], low[k], high[k] = b[j], b_lower[j], b_upper[j]
        misses[j] = _project_row(start, low, high, normals, multipliers[j], row)
        for p, i in enumerate(fixed):
            C[j, i] = C[i, j] = row[p]
        b[j] = row[k]
    return misses


@compiled
def _slope_along(shifted: Array, direction: Array, length: float, low: Array, high: Array) -> float:
    total = 0.0
    for p in range(len(shifted)):
        total += direction[p] * min(max(shifted[p] + length * direction[p], low[p]), high[p])
    return total


@compiled
def _project_row(start: Array, low: Array, high: Array, normals: Array, nu: Array, row: Array) -> float:
    """Project onto a box within the subspace normals·x = 0, by Newton's method on the multipliers ν."""
    m, k = normals.shape
    shifted, direction, hessian, step = np.empty(k), np.empty(k), np.empty((m, m)), np.empty(m)
    least = np.inf
    for _ in range(30):
        for p in range(k):
            shifted[p] = start[p]
            for a in range(m):
                shifted[p] += nu[a] * normals[a, p]
            row[p] = min(max(shifted[p], low[p]), high[p])
        miss = 0.0
        for a in range(m):
            step[a] = 0.0
            hessian[a, : a + 1] = 0.0
            hessian[a, a] = 1e-10
            for p in range(k):
                step[a] -= normals[a, p] * row[p]
                if low[p] < shifted[p] < high[p]:
                    for c in range(a + 1):
                        hessian[a, c] += normals[a, p] * normals[c, p]
            miss = max(miss, abs(step[a]))
        least = min(least, miss)
        if miss < 1e-9:
            return 0.0
        if not cholesky_in_place(hessian, m):
            break
        cholesky_solve_in_place(hessian, m, step)
        for p in range(k):
            direction[p] = 0.0
            for a in range(m):
                direction[p] += step[a] * normals[a, p]
        length = 1.0
        while length > 1e-14 and _slope_along(shifted, direction, length, low, high) > 1e-18:
            length /= 2
        for a in range(m):
            nu[a] += length * step[a]
    return least
