"""Coordinate descent on the box bound θ'C₀θ + |θ|'R|θ| − 2b₀'θ + 2r'|θ| + λ‖θ‖².

The bound is the worst case over the box without its PSD constraint. Within one orthant it is a quadratic,
so a Newton step on the support finishes what coordinate steps would do slowly on correlated columns.
"""

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx.formulations.ridge.problem import RidgeProblem

# Steps this small, relative to θ, are rounding.
FULL_PRECISION = 1e-11
MAX_SWEEPS = 2000
# What a Newton step costs on the smallest support, in arithmetic operations.
_NEWTON_OVERHEAD = 600


def minimise_box_bound(problem: RidgeProblem, max_sweeps: int = MAX_SWEEPS) -> tuple[Array, int]:
    """A coordinatewise minimum of the box bound, and the sweeps taken. θ = 0 if the bound has no minimum."""
    theta = np.zeros(problem.dim)
    C, b = problem.C, problem.b
    sweeps = descend(
        C.center,
        C.half_width,
        b.center,
        b.half_width,
        problem.ridge_weights,
        theta,
        FULL_PRECISION,
        max_sweeps,
    )
    return theta, abs(sweeps)


@compiled
def descend(C: Array, R: Array, b: Array, r: Array, ridge: Array, theta: Array, tol: float, max_sweeps: int) -> int:
    """Improve `theta` in place. Returns the sweeps taken, negated if it did not converge."""
    d = len(b)
    slope, threshold = np.empty(d), np.empty(d)
    _refresh(C, R, b, r, theta, slope, threshold)
    work = 0.0
    for sweep in range(1, max_sweeps + 1):
        moved, size, support = 0.0, 0.0, 0
        for j in range(d):
            curvature = C[j, j] + R[j, j] + ridge[j]
            old = theta[j]
            pull = C[j, j] * old - slope[j]
            excess = abs(pull) - (threshold[j] - R[j, j] * abs(old))
            new = np.copysign(excess, pull) / curvature if excess > 0 and curvature > 0 else 0.0
            if new != old:
                theta[j] = new
                _add_column(C, R, j, new - old, abs(new) - abs(old), slope, threshold)
                moved += curvature * (new - old) ** 2
            size += curvature * new * new
            support += new != 0
        if not size < 1e200:
            theta[:] = 0.0
            return -sweep
        if moved <= tol * tol * size:
            return sweep
        # A Newton step is taken once the sweeps have cost about as much as it does.
        work += 2.0 * support * d
        if work >= support**3 / 6 + _NEWTON_OVERHEAD and sweep < max_sweeps:
            work = 0.0
            _newton_step(C, R, b, r, ridge, theta)
            _refresh(C, R, b, r, theta, slope, threshold)
    return -max_sweeps


@compiled
def _add_column(C: Array, R: Array, j: int, step: float, growth: float, slope: Array, threshold: Array) -> None:
    for i in range(len(slope)):
        slope[i] += C[j, i] * step
        threshold[i] += R[j, i] * growth


@compiled
def _refresh(C: Array, R: Array, b: Array, r: Array, theta: Array, slope: Array, threshold: Array) -> None:
    """Set slope = C₀θ − b₀ and threshold = R|θ| + r."""
    for j in range(len(b)):
        slope[j], threshold[j] = -b[j], r[j]
    for j in range(len(b)):
        if theta[j] != 0:
            _add_column(C, R, j, theta[j], abs(theta[j]), slope, threshold)


@compiled
def _bound(C: Array, R: Array, b: Array, r: Array, ridge: Array, support: Indices, x: Array) -> float:
    total = 0.0
    for p, i in enumerate(support):
        linear, absolute = ridge[i] * x[p] - 2 * b[i], 2 * r[i]
        for q, j in enumerate(support):
            linear += C[i, j] * x[q]
            absolute += R[i, j] * abs(x[q])
        total += x[p] * linear + abs(x[p]) * absolute
    return total


@compiled
def _newton_step(C: Array, R: Array, b: Array, r: Array, ridge: Array, theta: Array) -> None:
    """Move to the minimum of θ's orthant, or as far towards it as lowers the bound."""
    support = np.flatnonzero(theta)
    k = len(support)
    matrix, current, target, trial = np.empty((k, k)), np.empty(k), np.empty(k), np.empty(k)
    for p, i in enumerate(support):
        current[p] = theta[i]
        sign = np.copysign(1.0, theta[i])
        target[p] = b[i] - sign * r[i]
        for q in range(p + 1):
            matrix[p, q] = C[i, support[q]] + sign * np.copysign(R[i, support[q]], current[q])
        matrix[p, p] += ridge[i]
    if not cholesky_in_place(matrix, k):
        return
    cholesky_solve_in_place(matrix, k, target)
    first_crossing = 1.0
    for p in range(k):
        if current[p] * target[p] < 0:
            first_crossing = min(first_crossing, current[p] / (current[p] - target[p]))
    best = np.inf if first_crossing == 1.0 else _bound(C, R, b, r, ridge, support, current)
    # Try the whole step, then shorter ones that stop each coefficient at zero. The first crossing is safe.
    step, clamp = 1.0, False
    while True:
        for p in range(k):
            trial[p] = current[p] + step * (target[p] - current[p])
            if clamp and trial[p] * current[p] <= 1e-14 * current[p] ** 2:
                trial[p] = 0.0
        if step <= first_crossing or _bound(C, R, b, r, ridge, support, trial) < best:
            break
        step = max(step / 4, first_crossing) if clamp else step
        clamp = True
    for p, i in enumerate(support):
        theta[i] = trial[p]
