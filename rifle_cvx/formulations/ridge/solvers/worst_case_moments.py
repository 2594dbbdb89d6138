"""Worst-case moments that prove a θ optimal: the first guess, and a search when that is not PSD."""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx._utils.psd import is_psd
from rifle_cvx._utils.rounding import unit_diagonal
from rifle_cvx._utils.spectrum import eigen_below
from rifle_cvx.formulations.ridge.problem import RidgeProblem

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
    lower, upper, point, block, free = _scaled_search(problem.C.lower, problem.C.upper, C, columns, fixed)
    usual_width = float(np.sort(problem.C.half_width.diagonal() * columns**2)[problem.dim // 2])
    values, vectors = eigen_below(block, max(usual_width, _NULL_LEVEL)) if len(fixed) else (np.zeros(0), block)
    n_null = int(values.searchsorted(_NULL_LEVEL))
    normals, b_units, b_state = _row_conditions(
        vectors[:n_null], theta, columns, fixed, problem.b.lower, problem.b.upper, b
    )
    multipliers, margin = np.zeros((problem.dim, len(normals))), min(1.0, usual_width, *values[n_null : n_null + 1])
    least, stalled, steps, blame = np.inf, 0, 0, np.zeros(problem.dim)
    while True:
        candidate, misses, is_met = _project_rows(point, lower, upper, b_state, fixed, free, normals, multipliers)
        found = is_met and is_psd(candidate)
        if found or not is_met or stalled >= _PATIENCE or steps >= max_steps:
            original = candidate / columns / columns[:, None]
            return Completion(found, original, b_state[2] / b_units, blame if is_met else misses, steps)
        values, vectors = eigen_below(_reflected(candidate, point, normals, fixed), margin if steps else margin / 2)
        if steps == 0:
            margin = min([margin, *np.abs(values[:1])]) / 2
        distance = _move(point, candidate, values, vectors, margin, blame)
        steps += 1
        if distance < 0.8 * least:
            least, stalled = distance, 0
        else:
            # The margin itself may be what cannot be met.
            stalled, margin = stalled + 1, 0.7 * margin


@compiled
def _scaled_search(
    box_lower: Array, box_upper: Array, C: Array, columns: Array, fixed: Indices
) -> tuple[Array, Array, Array, Array, Indices]:
    """In the units of `columns`: the limits, the start, its fixed block, and the free rows. The diagonal is raised."""
    d, k = len(C), len(fixed)
    lower, upper, point, block = np.empty((d, d)), np.empty((d, d)), np.empty((d, d)), np.empty((k, k))
    is_free = np.ones(d, dtype=np.bool_)
    for i in range(d):
        for j in range(d):
            unit = columns[i] * columns[j]
            lower[i, j], upper[i, j], point[i, j] = box_lower[i, j] * unit, box_upper[i, j] * unit, C[i, j] * unit
        lower[i, i] = upper[i, i]
    for p, i in enumerate(fixed):
        is_free[i] = False
        for q in range(k):
            block[p, q] = lower[i, fixed[q]] = upper[i, fixed[q]] = point[i, fixed[q]]
    return lower, upper, point, block, np.flatnonzero(is_free)


@compiled
def _row_conditions(
    null: Array, theta: Array, columns: Array, fixed: Indices, b_lower: Array, b_upper: Array, b: Array
) -> tuple[Array, Array, Array]:
    """The normals, b's units, and its lower limit, upper limit and value in those.

    b joins each row as one more entry, in units that give θ length 1.
    """
    squares = 0.0
    for i in range(len(b)):
        squares += (theta[i] / columns[i]) ** 2
    length = np.sqrt(squares) if squares > 0 else 1.0
    normals, units, state = np.zeros((len(null) + 1, len(fixed) + 1)), np.empty(len(b)), np.empty((3, len(b)))
    for p, j in enumerate(fixed):
        for a in range(len(null)):
            normals[a, p] = null[a, p]
        normals[-1, p] = theta[j] / columns[j] / length
    normals[-1, -1] = -1.0
    for i in range(len(b)):
        units[i] = columns[i] / length
        state[0, i], state[1, i], state[2, i] = b_lower[i] * units[i], b_upper[i] * units[i], b[i] * units[i]
    return normals, units, state


@compiled
def _reflected(candidate: Array, point: Array, normals: Array, fixed: Indices) -> Array:
    """With the block's null vectors lifted clear of the cone's edge, where they must stay."""
    found = np.empty(point.shape)
    for i in range(len(point)):
        for j in range(len(point)):
            found[i, j] = 2 * candidate[i, j] - point[i, j]
    for a in range(len(normals) - 1):
        for p in range(len(fixed)):
            for q in range(len(fixed)):
                found[fixed[p], fixed[q]] += normals[a, p] * normals[a, q]
    return found


@compiled
def _move(point: Array, candidate: Array, values: Array, vectors: Array, margin: float, blame: Array) -> float:
    """Step in place. `blame` takes each row's squared distance between the two sides, and their sum is returned."""
    d, total = len(point), 0.0
    row = np.empty(d)
    for i in range(d):
        for j in range(d):
            row[j] = candidate[i, j] - point[i, j]
        for k in range(len(values)):
            lift = max(margin - values[k], 0.0) * vectors[k, i]
            for j in range(d):
                row[j] += lift * vectors[k, j]
        squares = 0.0
        for j in range(d):
            point[i, j] += _RELAXATION * row[j]
            squares += row[j] * row[j]
        blame[i] = squares
        total += squares
    return total


@compiled
def _project_rows(
    point: Array,
    lower: Array,
    upper: Array,
    b: Array,
    fixed: Indices,
    free: Indices,
    normals: Array,
    multipliers: Array,
) -> tuple[Array, Array, bool]:
    """The nearest C whose rows meet their conditions, how far each row is from that, and whether all do.

    `b` has the lower limits, the upper limits and the values, which move with the rows.
    """
    d, k = len(point), len(fixed)
    C, misses, is_met = np.empty((d, d)), np.zeros(d), True
    for i in range(d):
        for j in range(i + 1):
            C[i, j] = C[j, i] = min(max(point[i, j], lower[i, j]), upper[i, j])
    start, low, high, row = np.empty(k + 1), np.empty(k + 1), np.empty(k + 1), np.empty(k + 1)
    for r in free:
        for p in range(k):
            start[p], low[p], high[p] = point[r, fixed[p]], lower[r, fixed[p]], upper[r, fixed[p]]
        low[k], high[k], start[k] = b[0, r], b[1, r], b[2, r]
        misses[r] = _project_row(start, low, high, normals, multipliers[r], row)
        is_met = is_met and misses[r] == 0
        for p in range(k):
            C[r, fixed[p]] = C[fixed[p], r] = row[p]
        b[2, r] = row[k]
    return C, misses, is_met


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
