"""Euclidean projection onto the probability simplex, and the worst-case weights over a finite set of losses."""

import numpy as np

from rifle_cvx._utils.checks import Array


def project_onto_simplex(point: Array) -> Array:
    """Return the nearest non-negative vector that sums to 1, by the sort-and-threshold algorithm.

    It is max(point − τ, 0), where τ is the maximum over k of (the sum of the k largest entries − 1)/k.
    """
    shifted = point - point.max()
    descending = np.sort(shifted)[::-1]
    thresholds = (np.cumsum(descending) - 1) / np.arange(1, len(point) + 1)
    return np.maximum(shifted - thresholds.max(), 0.0)


def worst_case_simplex_weights(losses: Array, smoothing: float) -> Array:
    """Return the p in the simplex that maximises p'losses − smoothing·‖p‖²."""
    if smoothing == 0:
        return np.eye(len(losses))[np.argmax(losses)]
    return project_onto_simplex((losses - losses.max()) / (2 * smoothing))
