"""One small least-squares solve within bounds for each pattern of gaps, by an active set, compiled."""

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled

# A pull off a bound that is this small, relative to the terms that sum to it, is rounding.
_ROUNDING = 1e-12
_STEPS_PER_COLUMN = 20


@compiled
def minimise_by_pattern(seen: Mask, C: Array, b: Array, lower: Array, upper: Array, slopes: Array) -> int:
    """Row g of `slopes` becomes the least β'Cβ − 2b[g]'β within the bounds on the columns `seen[g]`, and 0 on the rest.

    C is positive definite, and `slopes` holds the starting points. Returns the number of solves cut short,
    whose answers keep the bounds too.
    """
    factor, unsettled = np.empty_like(C), 0
    for g in range(len(seen)):
        beta, columns = slopes[g], np.flatnonzero(seen[g])
        for j in range(len(C)):
            beta[j] = min(max(beta[j], lower[j]), upper[j]) if seen[g, j] else 0.0
        unsettled += not _minimise(C, b[g], lower, upper, columns, beta, factor)
    return unsettled


@compiled
def _minimise(C: Array, b: Array, lower: Array, upper: Array, columns: Indices, beta: Array, factor: Array) -> bool:
    free, step = np.zeros(len(C), dtype=np.bool_), np.empty(len(C))
    for j in columns:
        free[j] = lower[j] < beta[j] < upper[j]
    for _ in range(_STEPS_PER_COLUMN * (len(columns) + 1)):
        moving = np.flatnonzero(free)
        for p, i in enumerate(moving):
            step[p] = _pull(C, b, columns, beta, i)[0]
            for q in range(p + 1):
                factor[p, q] = C[i, moving[q]]
        if not cholesky_in_place(factor, len(moving)):
            return False
        cholesky_solve_in_place(factor, len(moving), step)
        length, blocked, wall = 1.0, -1, 0.0
        for p, i in enumerate(moving):
            end = upper[i] if step[p] > 0 else lower[i]
            if abs(end - beta[i]) < length * abs(step[p]):
                length, blocked, wall = (end - beta[i]) / step[p], int(i), end
        for p, i in enumerate(moving):
            beta[i] = min(max(beta[i] + length * step[p], lower[i]), upper[i])
        if blocked >= 0:
            beta[blocked], free[blocked] = wall, False
            continue
        strongest, released = 0.0, -1
        for i in columns:
            if not free[i] and lower[i] < upper[i]:
                pull, size = _pull(C, b, columns, beta, i)
                inward = pull if beta[i] == lower[i] else -pull
                if inward > max(strongest, _ROUNDING * size):
                    strongest, released = inward, i
        if released < 0:
            return True
        free[released] = True
    return False


@compiled
def _pull(C: Array, b: Array, columns: Indices, beta: Array, i: np.intp) -> tuple[float, float]:
    """Entry i of b − Cβ, and the sum of its terms' sizes."""
    pull, size = b[i], abs(b[i])
    for j in columns:
        pull -= C[i, j] * beta[j]
        size += abs(C[i, j] * beta[j])
    return pull, size
