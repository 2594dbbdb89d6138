"""Projections that come down to one monotone equation."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled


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


def weights_by_bisection(losses: Array, smoothing: float) -> Array:
    """The p in the simplex that maximises p'losses − δ‖p‖², which is (losses − ν)₊/2δ.

    ν lies in [max − 2δ, max]. The paper starts its bracket at 0, which misses ν when δ is large.
    """
    return _bisect_level((losses - losses.max()) / (2 * smoothing))


@compiled
def _bisect_level(shifted: Array) -> Array:
    low, high = -1.0, 0.0
    for _ in range(60):
        middle = (low + high) / 2
        if np.maximum(shifted - middle, 0.0).sum() > 1:
            low = middle
        else:
            high = middle
    return np.maximum(shifted - low, 0.0)
