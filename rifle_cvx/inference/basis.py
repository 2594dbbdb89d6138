"""A well-conditioned basis for a design matrix, so that no column's origin or unit affects the other slopes."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rifle_cvx._utils.checks import Array, Mask

# A column is redundant if its residual on the earlier ones is under this share of its centred length.
_COLLINEAR = 1e-11
# A column is replaced by that residual if the residual is under this share of the column's length. Otherwise a
# covariance loses at most six digits, and the column is kept, so that one infinite estimate cannot blur the others.
_NEARLY_COLLINEAR = 1e-3
# An entry of a direction that is under this share of what it was summed from is rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Basis:
    """Independent columns of about equal length that span a design X.

    Attributes
    ----------
    columns : ndarray of shape (rows, rank)
        The matrix to fit.
    combinations : ndarray of shape (terms, rank)
        `columns` is X @ combinations, computed without cancellation.
    redundant : ndarray of bool
        The columns of X that earlier ones determine.
    null_space : ndarray of shape (terms, terms - rank)
        The changes to the coefficients that leave the fit as it is.
    """

    columns: Array
    combinations: Array
    redundant: Mask
    null_space: Array

    @classmethod
    def of(cls, X: Array) -> "Basis":
        """Build the basis by Gram-Schmidt with reorthogonalisation, on the triangular factor of the centred columns."""
        n_rows, n_terms = X.shape
        is_constant = _constant_columns(X)
        centred, centring = _centre_on_medians(X, is_constant)
        triangle = np.asarray(np.linalg.qr(centred, mode="r"))
        lengths = np.linalg.norm(X, axis=0)
        centred_lengths = np.linalg.norm(centred, axis=0)
        orthonormal = np.zeros_like(triangle)
        loadings = np.eye(n_terms)  # orthonormal is triangle @ loadings, apart from the redundant columns.
        columns = np.array(X, order="F")
        combinations = np.eye(n_terms)
        redundant = np.zeros(n_terms, dtype=bool)
        # The constant comes first, since the other columns were centred on it.
        for j in np.argsort(~is_constant, kind="stable"):
            residual = triangle[:, j]
            for _ in range(2):  # The second pass removes the rounding error of the first.
                projection = residual @ orthonormal
                residual = residual - orthonormal @ projection
                loadings[:, j] -= loadings @ projection
            residual_length = np.linalg.norm(residual)
            # The residual that rounding the entries of X could produce by itself.
            storage_error = np.finfo(float).eps * (np.abs(loadings[:, j]) @ lengths)
            if residual_length <= max(_COLLINEAR * centred_lengths[j], storage_error):
                redundant[j] = True
                # The loadings now give a null vector of the design. Its entries that are only rounding are set to 0.
                is_involved = np.abs(loadings[:, j]) * centred_lengths >= _ROUNDING * centred_lengths[j]
                combinations[:, j] = centring @ (loadings[:, j] * is_involved)
                continue
            if residual_length < _NEARLY_COLLINEAR * lengths[j]:
                columns[:, j] = centred @ loadings[:, j]
                combinations[:, j] = centring @ loadings[:, j]
            orthonormal[:, j] = residual / residual_length
            loadings[:, j] /= residual_length
        kept = ~redundant
        scales = np.linalg.norm(columns[:, kept], axis=0) / np.sqrt(n_rows)
        return cls(columns[:, kept] / scales, combinations[:, kept] / scales, redundant, combinations[:, redundant])

    @property
    def to_terms(self) -> Array:
        """The map from coefficients of `columns` to those of X. Where several fit, it gives the least norm."""
        if not self.redundant.any():
            return self.combinations
        involved = self.null_space.any(axis=1)
        directions = linalg.qr(self.null_space[involved], mode="economic")[0]
        shortest = self.combinations.copy()
        shortest[involved] -= directions @ (directions.T @ shortest[involved])
        return shortest

    def moved_by(self, directions: Array) -> Mask:
        """Mark the coefficients of X that change along some column of `directions`.

        Those columns are unit vectors in the coefficients of `self.columns`.
        """
        directions = np.where(np.abs(directions) > _ROUNDING, directions, 0.0)
        summed = np.abs(self.combinations) @ np.abs(directions)
        return np.asarray((np.abs(self.combinations @ directions) > _ROUNDING * summed).any(axis=1))


def _centre_on_medians(X: Array, constant: Mask) -> tuple[Array, Array]:
    """Return X @ A and A, which moves each column's median to 0 if the design spans a constant.

    Subtracting one number from a column is exact where it matters, for values close to that number.
    """
    medians = np.zeros(X.shape[1])
    if constant.any():
        medians = np.where(constant, 0.0, np.median(X, axis=0))
    return X - medians, np.eye(X.shape[1]) - np.outer(constant, medians)


def _constant_columns(X: Array) -> Mask:
    """Mark the first run of columns that sum to 1 in every row: the intercept, or all the levels of a factor."""
    is_indicator = ((X == 0) | (X == 1)).all(axis=0)
    constant = np.zeros(X.shape[1], dtype=bool)
    for first in np.flatnonzero(is_indicator):
        total = np.zeros(len(X))
        for last in range(first, X.shape[1]):
            total += X[:, last]
            if not is_indicator[last] or total.max() > 1:
                break
            if total.min() == 1:
                constant[first : last + 1] = True
                return constant
    return constant
