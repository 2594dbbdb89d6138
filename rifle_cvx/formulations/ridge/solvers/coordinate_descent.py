"""Cyclic coordinate descent with soft-thresholding, and Newton steps on the support, for the box bound.

The box bound is the worst-case loss over the boxes C₀ ± R and b₀ ± r, without the PSD constraint::

    f(θ) = θ'C₀θ + |θ|'R|θ| − 2b₀'θ + 2r'|θ| + λ‖θ‖²

In one coordinate it is a lasso problem. With sums over i ≠ j, and the soft-thresholding operator S, its minimum is::

    θⱼ = S(b₀ⱼ − Σ C₀ⱼᵢθᵢ,  rⱼ + Σ Rⱼᵢ|θᵢ|) / (C₀ⱼⱼ + Rⱼⱼ + λ)

Within one orthant f is a quadratic, so a Newton step on the support finishes what coordinate steps would do slowly on
correlated columns. In the kernels, `C` and `b` are the centres C₀ and b₀. A sweep is one pass over the coordinates.
"""

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx.formulations.ridge.problem import RidgeProblem

# Steps this small, relative to θ, are rounding.
FULL_PRECISION = 1e-11
# This limits the time spent on a bound that is too ill conditioned to converge.
MAX_SWEEPS = 2000
# What a Newton step costs on the smallest support, in arithmetic operations.
_NEWTON_OVERHEAD = 600
# A θ whose squared norm passes this is taken to diverge, well before anything overflows.
_DIVERGED_SQUARED_NORM = 1e200
# A coefficient that a step shrinks to this share of its size has reached 0, up to rounding.
_ZERO_CROSSING_SHARE = 1e-14


def minimise_box_bound(problem: RidgeProblem, max_sweeps: int = MAX_SWEEPS) -> tuple[Array, int]:
    """Return a coordinatewise minimum of the box bound, and the sweeps taken.

    After `max_sweeps` it returns the last iterate, converged or not, and θ = 0 if the iterates diverge.
    """
    theta = np.zeros(problem.dim)
    sweeps = coordinate_descent(
        problem.C.center,
        problem.C.half_width,
        problem.b.center,
        problem.b.half_width,
        problem.ridge_weights,
        theta,
        FULL_PRECISION,
        max_sweeps,
    )
    return theta, abs(sweeps)


@compiled
def coordinate_descent(
    C: Array, R: Array, b: Array, r: Array, ridge: Array, theta: Array, tol: float, max_sweeps: int
) -> int:
    """Minimise the box bound from `theta`, in place. Return the sweeps taken, negated if it did not converge.

    It has converged when a sweep moves θ by at most `tol` times its norm, with coordinates weighted by their curvature.
    """
    d = len(b)
    slope = np.empty(d)
    threshold = np.empty(d)
    _recompute_slope_and_threshold(C, R, b, r, theta, slope, threshold)
    operations = 0.0
    for sweep in range(1, max_sweeps + 1):
        squared_step = 0.0
        squared_norm = 0.0
        support_size = 0
        for j in range(d):
            curvature = C[j, j] + R[j, j] + ridge[j]
            old = theta[j]
            # The arguments of S leave out coordinate j, so its own term is removed from the slope and the threshold.
            partial_residual = C[j, j] * old - slope[j]
            excess = abs(partial_residual) - (threshold[j] - R[j, j] * abs(old))
            new = np.copysign(excess, partial_residual) / curvature if excess > 0 and curvature > 0 else 0.0
            if new != old:
                theta[j] = new
                _update_slope_and_threshold(C, R, j, new - old, abs(new) - abs(old), slope, threshold)
                squared_step += curvature * (new - old) ** 2
            squared_norm += curvature * new * new
            support_size += new != 0
        if not squared_norm < _DIVERGED_SQUARED_NORM:
            theta[:] = 0.0
            return -sweep
        if squared_step <= tol * tol * squared_norm:
            return sweep
        # A Newton step is taken once the sweeps have cost about as much as it does.
        operations += 2.0 * support_size * d
        if operations >= support_size**3 / 6 + _NEWTON_OVERHEAD and sweep < max_sweeps:
            operations = 0.0
            _newton_step(C, R, b, r, ridge, theta)
            _recompute_slope_and_threshold(C, R, b, r, theta, slope, threshold)
    return -max_sweeps


@compiled
def _update_slope_and_threshold(
    C: Array, R: Array, j: int, change: float, abs_change: float, slope: Array, threshold: Array
) -> None:
    """Account for a `change` in θⱼ, which changes |θⱼ| by `abs_change`."""
    for i in range(len(slope)):
        slope[i] += C[j, i] * change
        threshold[i] += R[j, i] * abs_change


@compiled
def _recompute_slope_and_threshold(
    C: Array, R: Array, b: Array, r: Array, theta: Array, slope: Array, threshold: Array
) -> None:
    """Set slope = C₀θ − b₀ and threshold = R|θ| + r."""
    for j in range(len(b)):
        slope[j] = -b[j]
        threshold[j] = r[j]
    for j in range(len(b)):
        if theta[j] != 0:
            _update_slope_and_threshold(C, R, j, theta[j], abs(theta[j]), slope, threshold)


@compiled
def _box_bound(C: Array, R: Array, b: Array, r: Array, ridge: Array, support: Indices, x: Array) -> float:
    """Return f(θ), for the θ that is `x` on the support and 0 elsewhere."""
    total = 0.0
    for p, i in enumerate(support):
        linear = ridge[i] * x[p] - 2 * b[i]
        absolute = 2 * r[i]
        for q, j in enumerate(support):
            linear += C[i, j] * x[q]
            absolute += R[i, j] * abs(x[q])
        total += x[p] * linear + abs(x[p]) * absolute
    return total


@compiled
def _newton_step(C: Array, R: Array, b: Array, r: Array, ridge: Array, theta: Array) -> None:
    """Move θ to the minimum of its orthant's quadratic, or as far towards it as lowers the bound."""
    support = np.flatnonzero(theta)
    k = len(support)
    hessian = np.empty((k, k))
    current = np.empty(k)
    target = np.empty(k)
    trial = np.empty(k)

    # With the signs s, the target solves (C₀ + R∘ss' + λI)θ = b₀ − r∘s.
    for p, i in enumerate(support):
        current[p] = theta[i]
        sign = np.copysign(1.0, theta[i])
        target[p] = b[i] - sign * r[i]
        for q in range(p + 1):
            hessian[p, q] = C[i, support[q]] + sign * np.copysign(R[i, support[q]], current[q])
        hessian[p, p] += ridge[i]
    if not cholesky_in_place(hessian, k):
        return
    cholesky_solve_in_place(hessian, k, target)

    # Up to the first change of sign, the step stays in the orthant, and is sure to lower the bound.
    first_crossing = 1.0
    for p in range(k):
        if current[p] * target[p] < 0:
            first_crossing = min(first_crossing, current[p] / (current[p] - target[p]))
    # With no crossing, the whole step is accepted without comparing bounds.
    current_bound = np.inf if first_crossing == 1.0 else _box_bound(C, R, b, r, ridge, support, current)

    # Try the whole step; then the same with each coefficient stopped at zero; then shorter steps of that kind.
    step = 1.0
    stop_at_zero = False
    while True:
        for p in range(k):
            trial[p] = current[p] + step * (target[p] - current[p])
            if stop_at_zero and trial[p] * current[p] <= _ZERO_CROSSING_SHARE * current[p] ** 2:
                trial[p] = 0.0
        if step <= first_crossing or _box_bound(C, R, b, r, ridge, support, trial) < current_bound:
            break
        if stop_at_zero:
            step = max(step / 4, first_crossing)
        stop_at_zero = True
    for p, i in enumerate(support):
        theta[i] = trial[p]
