"""The distances that define balls of second moments, each with its standard error.

Frobenius:                      ‖A − B‖_F
Gelbrich (Bures–Wasserstein):   min ‖A^½ − B^½ Q‖_F over orthogonal Q
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import norm

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import eigh


class Distance(NamedTuple):
    """A distance `between` two matrices.

    `error(second, errors)` is about how far an estimate lies from the truth, given its entries' standard errors.
    """

    between: Callable[[Array, Array], float]
    error: Callable[[Array, Array], float]


def _frobenius_norm(matrix: Array) -> float:
    return float(norm(matrix.ravel()))  # SciPy's does not overflow.


def _frobenius_distance(first: Array, second: Array) -> float:
    return _frobenius_norm(first - second)


def _frobenius_error(second: Array, errors: Array) -> float:
    return _frobenius_norm(errors)


def _psd_factor(matrix: Array) -> Array:
    """Return F such that FF' is the matrix with its negative eigenvalues set to 0."""
    values, vectors = eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _gelbrich_distance(first: Array, second: Array) -> float:
    """Solve the orthogonal Procrustes problem. The usual formula by traces cancels when the matrices are close."""
    first_factor = _psd_factor(first)
    second_factor = _psd_factor(second)
    left, _, right = np.linalg.svd(second_factor.T @ first_factor)
    return _frobenius_norm(first_factor - second_factor @ left @ right)


def _gelbrich_error(second: Array, errors: Array) -> float:
    """Use the expansion near a diagonal M, where the squared distance is Σ Δᵢⱼ² / 2(Mᵢᵢ + Mⱼⱼ)."""
    scales = np.sqrt(2 * np.add.outer(second.diagonal(), second.diagonal()))
    return _frobenius_norm(errors / np.where(scales > 0, scales, 1.0))


FROBENIUS = Distance(_frobenius_distance, _frobenius_error)
GELBRICH = Distance(_gelbrich_distance, _gelbrich_error)
