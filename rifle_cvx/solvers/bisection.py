"""Projections that come down to one monotone equation."""

import numpy as np

from rifle_cvx.support.checks import Array
from rifle_cvx.support.compiled import compiled


@compiled
def project_onto_ellipsoid(point: Array, squared_axes: Array) -> Array:
    """The nearest β with Σ β²/squared_axes ≤ 1, which is to say ββ' ⪯ diag(squared_axes).

    It is β = point·a/(a + μ) for the least μ ≥ 0 that fits. The bisection ends on the feasible side.
    """
    weights = point * point * squared_axes
    low, high = 0.0, np.sqrt(weights.sum()) + 1e-150
    for _ in range(100):
        middle = (low + high) / 2
        total = 0.0
        for i in range(len(point)):
            total += weights[i] / (squared_axes[i] + middle) ** 2
        if total > 1:
            low = middle
        else:
            high = middle
    return point * squared_axes / (squared_axes + high)


def project_onto_simplex(point: Array) -> Array:
    """The nearest non-negative vector that sums to 1, by sorting."""
    shifted = point - point.max()
    levels = (np.cumsum(np.sort(shifted)[::-1]) - 1) / np.arange(1, len(point) + 1)
    return np.maximum(shifted - levels.max(), 0.0)
