"""Projections onto an ellipsoid and onto the simplex, by bisection on the multiplier of their one constraint."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled

# A double has 53 bits. The simplex's multiplier needs them relative to its bracket, but the ellipsoid's may be far
# smaller than its bracket.
_SIMPLEX_BISECTIONS = 60
_ELLIPSOID_BISECTIONS = 100


@compiled
def project_onto_ellipsoid(point: Array, squared_axes: Array) -> Array:
    """Return the nearest β with Σ β²/a ≤ 1, where a is `squared_axes`. That is to say, ββ' ⪯ diag(a).

    It is β = point·a/(a + μ) for the least μ ≥ 0 that fits. The bisection ends on the feasible side.
    """
    numerators = point * point * squared_axes
    low = 0.0
    # The constraint's value is below Σ numerators/μ², so this μ is feasible. The tiny term keeps it above 0.
    high = np.sqrt(numerators.sum()) + 1e-150
    for _ in range(_ELLIPSOID_BISECTIONS):
        mu = (low + high) / 2
        constraint_value = 0.0
        for i in range(len(point)):
            constraint_value += numerators[i] / (squared_axes[i] + mu) ** 2
        if constraint_value > 1:
            low = mu
        else:
            high = mu
    return point * squared_axes / (squared_axes + high)


def weights_by_bisection(losses: Array, smoothing: float) -> Array:
    """Return the p in the simplex that maximises p'losses − δ‖p‖², where δ is `smoothing`.

    It is (losses − ν)₊/2δ, for a ν in [max − 2δ, max]. The RIFLE paper starts its bracket at 0, which misses ν when δ
    is large.
    """
    return _simplex_projection((losses - losses.max()) / (2 * smoothing))


@compiled
def _simplex_projection(point: Array) -> Array:
    """Return the (point − ν)₊ that sums to 1. The largest entry of `point` must be 0, so that ν is in [−1, 0]."""
    low = -1.0
    high = 0.0
    for _ in range(_SIMPLEX_BISECTIONS):
        nu = (low + high) / 2
        if np.maximum(point - nu, 0.0).sum() > 1:
            low = nu
        else:
            high = nu
    return np.maximum(point - low, 0.0)
