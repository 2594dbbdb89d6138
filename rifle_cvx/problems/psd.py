"""Tests for, and projections onto, the cone of positive semidefinite (PSD) matrices."""

import math

import numpy as np
from scipy.linalg import lapack

from rifle_cvx.problems.rounding import EPSILON
from rifle_cvx.support.checks import Array
from rifle_cvx.support.compiled import cholesky_in_place, compiled
from rifle_cvx.support.spectrum import few_lowest

# Up to this order, a call to LAPACK costs more than its speed gives back.
SMALL_ORDER = 100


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
    return _has_factor(matrix, rounding_slack(len(matrix)), 1e-300)


def is_definite(matrix: Array, depth: float) -> bool:
    """Whether the least eigenvalue is above `depth`, once the diagonal is scaled to 1."""
    return _has_factor(matrix, -depth, 0.0)


def _has_factor(matrix: Array, share: float, shift: float) -> bool:
    """Once the diagonal has gained this `share` of itself, and the `shift`."""
    if len(matrix) > SMALL_ORDER or not matrix.flags.carray or matrix.dtype != np.float64:
        return cholesky(matrix, share * matrix.diagonal() + shift) is not None
    return _has_small_factor(matrix, share, shift)


@compiled
def _has_small_factor(matrix: Array, share: float, shift: float) -> bool:
    factor = matrix.copy()
    for i in range(len(factor)):
        factor[i, i] += share * matrix[i, i] + shift
    return cholesky_in_place(factor, len(factor)) and math.isfinite(factor[-1, -1])


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors, without the checks that dominate on small matrices."""
    values, vectors, failed = lapack.dsyevd(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the eigendecomposition did not converge")
    return values, vectors


def eigen_below(matrix: Array, level: float) -> tuple[Array, Array]:
    """The eigenvalues below `level`, ascending, and their vectors as rows. It is quickest when they are few."""
    if (found := few_lowest(matrix, level)) is not None:
        return found
    values, vectors = eigh(matrix)
    count = np.searchsorted(values, level)
    return values[:count], np.ascontiguousarray(vectors.T[:count])


def positive_factor(matrix: Array, *, is_thin: bool = False) -> Array:
    """V such that VV' is the PSD matrix nearest to `matrix`. `is_thin` is a hint that V has few columns."""
    if is_thin:
        values, vectors = eigen_below(-matrix, 0.0)
        return vectors.T * np.sqrt(-values)
    values, vectors = eigh(matrix)
    first = np.searchsorted(values, 0.0, side="right")
    return vectors[:, first:] * np.sqrt(values[first:])


def nearest_psd(matrix: Array, floor: float = 0.0) -> Array:
    """The nearest matrix, in Frobenius norm, with no eigenvalue below `floor`."""
    factor = positive_factor(plus_diagonal(matrix, -floor))
    return plus_diagonal(factor @ factor.T, floor)
