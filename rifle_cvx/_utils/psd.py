"""Tests for, and projections onto, the cone of positive semidefinite (PSD) matrices."""

import math

import numpy as np
from scipy.linalg import lapack

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON


def rounding_slack(order: int) -> float:
    """Return the allowance for rounding in an eigenvalue of a unit-diagonal matrix: order·ε, with a margin of 16."""
    return 16 * order * EPSILON


def plus_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    """Return matrix + diag(diagonal), as a copy."""
    shifted = matrix.copy()
    shifted.reshape(-1)[:: len(matrix) + 1] += diagonal
    return shifted


def cholesky(matrix: Array, shift: Array | float = 0.0) -> Array | None:
    """Return the Cholesky factor of matrix + diag(shift), or None if that is not positive definite.

    Only the lower triangle is the factor. The upper one is not cleared.
    """
    factor, failed = lapack.dpotrf(plus_diagonal(matrix, shift).T, lower=True, clean=False, overwrite_a=True)
    return None if failed or not math.isfinite(factor[-1, -1]) else factor


def is_psd(matrix: Array) -> bool:
    """Return whether the matrix is PSD up to rounding. The answer does not depend on the columns' units."""
    # The tiny constant lets a row of zeros pass.
    shift = rounding_slack(len(matrix)) * matrix.diagonal() + 1e-300
    return cholesky(matrix, shift) is not None


def is_definite(matrix: Array, depth: float) -> bool:
    """Return whether the least eigenvalue is above `depth`, once the diagonal is scaled to 1."""
    return cholesky(matrix, -depth * matrix.diagonal()) is not None


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return ascending eigenvalues and their vectors, without NumPy's checks, which dominate on small matrices."""
    values, vectors, failed = lapack.dsyevd(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the eigendecomposition did not converge")
    return values, vectors


def positive_factor(matrix: Array) -> Array:
    """Return V such that VV' is the PSD matrix nearest to `matrix`, in Frobenius norm."""
    values, vectors = eigh(matrix)
    first_positive = np.searchsorted(values, 0.0, side="right")
    return vectors[:, first_positive:] * np.sqrt(values[first_positive:])


def nearest_psd(matrix: Array, floor: float = 0.0) -> Array:
    """Return the nearest matrix, in Frobenius norm, with no eigenvalue below `floor`."""
    factor = positive_factor(plus_diagonal(matrix, -floor))
    return plus_diagonal(factor @ factor.T, floor)
