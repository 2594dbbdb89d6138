"""The conditional distribution of a linear score β'x under a normal distribution, for incomplete rows.

With m a row's missing columns and P the precision matrix, the score has mean β'E[x | x_o] and variance β_m' P_mm⁻¹ β_m.
"""

import numpy as np

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx._utils.psd import eigh
from rifle_cvx.moments.conditional import IncompleteRows
from rifle_cvx.moments.em import Normal

# Small beside a standardised column's variance, and large enough for the inverse to keep its digits.
_MIN_EIGENVALUE = 1e-6


def well_conditioned(covariance: Array) -> Array:
    """Raise the smallest eigenvalues of a covariance, so that it is safe to condition on.

    A negative eigenvalue shows how large the noise is, so no direction is taken to be narrower than that.
    """
    values, vectors = eigh(covariance)
    floor = max(-values[0], _MIN_EIGENVALUE)
    if values[0] >= floor:
        return covariance
    factor = vectors * np.sqrt(np.maximum(values, floor))
    return factor @ factor.T


def conditional_scores(normal: Normal, table: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the mean and variance of `table @ slopes.T` given each row's observed values."""
    # The incomplete rows get NaN here, and are replaced below.
    means = table @ slopes.T
    variances = np.zeros((len(table), len(slopes)))
    incomplete = np.flatnonzero(np.isnan(table).any(axis=1))
    if len(incomplete):
        rows = IncompleteRows(table[incomplete])
        expected = rows.e_step(normal.mean, normal.covariance, with_covariances=False)
        if expected is None:
            raise ValueError("a row's values are too far from those of the fit to impute its missing values")
        means[incomplete] = (expected.centred_rows + normal.mean) @ slopes.T
        by_pattern = _variances_by_pattern(rows.patterns.observed, expected.precision, np.ascontiguousarray(slopes))
        variances[incomplete[rows.patterns.order]] = np.repeat(by_pattern, np.diff(rows.patterns.starts), axis=0)
    return means, variances


@compiled
def _variances_by_pattern(observed: Mask, precision: Array, slopes: Array) -> Array:
    """Return β_m' P_mm⁻¹ β_m for each missingness pattern and each row β of `slopes`."""
    variances = np.zeros((len(observed), len(slopes)))
    factor = np.empty_like(precision)
    solution = np.empty(len(precision))
    for pattern in range(len(observed)):
        missing = np.flatnonzero(~observed[pattern])
        for i, column in enumerate(missing):
            for j in range(i + 1):
                factor[i, j] = precision[column, missing[j]]
        cholesky_in_place(factor, len(missing))  # P is positive definite, and so is its block P_mm.
        for score in range(len(slopes)):
            for i, column in enumerate(missing):
                solution[i] = slopes[score, column]
            cholesky_solve_in_place(factor, len(missing), solution)
            for i, column in enumerate(missing):
                variances[pattern, score] += solution[i] * slopes[score, column]
    return variances
