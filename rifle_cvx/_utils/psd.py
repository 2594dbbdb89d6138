"""Tests for, and projections onto, the cone of positive semidefinite (PSD) matrices."""

import math

import numpy as np
from scipy.linalg import lapack

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON


def rounding_slack(order: int) -> float:
    """How negative an eigenvalue of a unit-diagonal matrix can be through rounding alone."""
    return 16 * order * EPSILON


def plus_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    shifted = matrix.copy()
    shifted.reshape(-1)[:: len(matrix) + 1] += diagonal
    return shifted


def cholesky(matrix: Array, shift: Array | float = 0.0) -> Array | None:
    """The factor, in the lower triangle, of matrix + diag(shift); None if that is not positive definite."""
    factor, failed = lapack.dpotrf(plus_diagonal(matrix, shift).T, lower=True, clean=False, overwrite_a=True)
    return None if failed or not math.isfinite(factor[-1, -1]) else factor


def is_psd(matrix: Array) -> bool:
    """Whether the matrix is PSD up to rounding. The answer does not depend on the columns' units."""
    return cholesky(matrix, rounding_slack(len(matrix)) * matrix.diagonal() + 1e-300) is not None


def is_definite(matrix: Array, depth: float) -> bool:
    """Whether the least eigenvalue is above `depth`, once the diagonal is scaled to 1."""
    return cholesky(matrix, -depth * matrix.diagonal()) is not None


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors, without the checks that dominate on small matrices."""
    values, vectors, failed = lapack.dsyevd(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the eigendecomposition did not converge")
    return values, vectors


def positive_factor(matrix: Array) -> Array:
    """V such that VV' is the PSD matrix nearest to `matrix`."""
    values, vectors = eigh(matrix)
    first = np.searchsorted(values, 0.0, side="right")
    return vectors[:, first:] * np.sqrt(values[first:])


def nearest_psd(matrix: Array, floor: float = 0.0) -> Array:
    """The nearest matrix, in Frobenius norm, with no eigenvalue below `floor`."""
    factor = positive_factor(plus_diagonal(matrix, -floor))
    return plus_diagonal(factor @ factor.T, floor)
