"""Bounded-variable least squares by a primal active-set method, once for each missingness pattern.

Each problem is to minimise β'Cβ − 2b'β subject to lower ≤ β ≤ upper. An iteration takes the Newton step in the free
coefficients. If a bound blocks the step, that coefficient is fixed there. Otherwise the fixed coefficient whose
multiplier has the wrong sign by most is freed; and if there is none, β is optimal.
"""

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled

# A multiplier this small, relative to the terms that sum to it, is rounding.
_MULTIPLIER_TOLERANCE = 1e-12
# A coefficient seldom changes sides more than a few times, so this limit only guards against cycling.
_MAX_STEPS_PER_COLUMN = 20


@compiled
def bounded_least_squares_by_pattern(seen: Mask, C: Array, b: Array, lower: Array, upper: Array, slopes: Array) -> int:
    """Set ``slopes[g]`` to the solution for ``b[g]`` on the observed columns ``seen[g]``, and to 0 on the rest.

    C is positive definite, and `slopes` holds the starting points. Return the number of solves that did not converge,
    whose answers still lie within the bounds.
    """
    factor = np.empty_like(C)
    n_unconverged = 0
    for g in range(len(seen)):
        beta = slopes[g]
        columns = np.flatnonzero(seen[g])
        for j in range(len(C)):
            beta[j] = min(max(beta[j], lower[j]), upper[j]) if seen[g, j] else 0.0
        if not _minimise(C, b[g], lower, upper, columns, beta, factor):
            n_unconverged += 1
    return n_unconverged


@compiled
def _minimise(C: Array, b: Array, lower: Array, upper: Array, columns: Indices, beta: Array, factor: Array) -> bool:
    """Solve one problem from a feasible `beta`, in place, and return whether it converged. `factor` is workspace."""
    is_free = np.zeros(len(C), dtype=np.bool_)
    step = np.empty(len(C))
    for j in columns:
        is_free[j] = lower[j] < beta[j] < upper[j]
    for _ in range(_MAX_STEPS_PER_COLUMN * (len(columns) + 1)):
        # Find the Newton step in the free coefficients.
        free = np.flatnonzero(is_free)
        for p, i in enumerate(free):
            residual, terms_size = _residual(C, b, columns, beta, i)
            step[p] = residual
            for q in range(p + 1):
                factor[p, q] = C[i, free[q]]
        if not cholesky_in_place(factor, len(free)):
            return False
        cholesky_solve_in_place(factor, len(free), step)

        # Follow it as far as the first bound.
        length = 1.0
        # The coefficient whose bound ends the step, or −1 if none does.
        blocked = -1
        blocking_bound = 0.0
        for p, i in enumerate(free):
            bound = upper[i] if step[p] > 0 else lower[i]
            if abs(bound - beta[i]) < length * abs(step[p]):
                length = (bound - beta[i]) / step[p]
                blocked = int(i)
                blocking_bound = bound
        for p, i in enumerate(free):
            beta[i] = min(max(beta[i] + length * step[p], lower[i]), upper[i])
        if blocked >= 0:
            beta[blocked] = blocking_bound
            is_free[blocked] = False
            continue

        # Free the coefficient along which the objective falls fastest away from its bound.
        steepest_descent = 0.0
        released = -1
        for i in columns:
            if not is_free[i] and lower[i] < upper[i]:
                residual, terms_size = _residual(C, b, columns, beta, i)
                descent = residual if beta[i] == lower[i] else -residual
                if descent > max(steepest_descent, _MULTIPLIER_TOLERANCE * terms_size):
                    steepest_descent = descent
                    released = i
        if released < 0:
            return True
        is_free[released] = True
    return False


@compiled
def _residual(C: Array, b: Array, columns: Indices, beta: Array, i: np.intp) -> tuple[float, float]:
    """Return entry i of b − Cβ, and the sum of the absolute values of its terms."""
    residual = b[i]
    terms_size = abs(b[i])
    for j in columns:
        residual -= C[i, j] * beta[j]
        terms_size += abs(C[i, j] * beta[j])
    return residual, terms_size
