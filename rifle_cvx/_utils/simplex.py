"""Worst-case weights over a finite set of losses."""

import numpy as np

from rifle_cvx._utils.checks import Array


def project_onto_simplex(point: Array) -> Array:
    """The nearest non-negative vector that sums to 1, by sorting."""
    shifted = point - point.max()
    levels = (np.cumsum(np.sort(shifted)[::-1]) - 1) / np.arange(1, len(point) + 1)
    return np.maximum(shifted - levels.max(), 0.0)


def weights_by_sorting(losses: Array, smoothing: float) -> Array:
    """The p in the simplex that maximises p'losses − smoothing·‖p‖²."""
    if smoothing == 0:
        return np.eye(len(losses))[np.argmax(losses)]
    return project_onto_simplex((losses - losses.max()) / (2 * smoothing))
