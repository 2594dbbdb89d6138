"""Little's test of whether values are missing completely at random (MCAR). statsmodels has none.

Let μ and Σ be the EM estimates of the mean and covariance of p columns. Missingness pattern j has n_j rows, in which
p_j columns are observed, with means y_j. With μ_j and Σ_j restricted to those columns,

    d² = sum_j n_j (y_j − μ_j)' Σ_j⁻¹ (y_j − μ_j)

is asymptotically chi-squared under MCAR, with sum_j p_j − p degrees of freedom.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.moments.conditional import IncompleteRows
from rifle_cvx.moments.unshrunk import fit_unshrunk
from rifle_cvx.preprocessing.frames import TableLike, numeric_table
from rifle_cvx.preprocessing.scaler import ColumnScaler

# The limit on EM iterations. It bounds the time of a diagnostic, which warns if it is reached.
_MAX_EM_ITERATIONS = 300
# EM stops early, since an error that is small beside the sampling error hardly moves the statistic.
_EM_PRECISION = 0.03


class LittleTest(NamedTuple):
    """The result of Little's MCAR test.

    Attributes
    ----------
    statistic : float
        The chi-squared statistic d².
    df : int
        Its degrees of freedom.
    pvalue : float
        A small value is evidence against MCAR. It is NaN when there is nothing to compare.
    patterns : int
        The number of missingness patterns.
    """

    statistic: float
    df: int
    pvalue: float
    patterns: int


def little_test(X: TableLike) -> LittleTest:
    """Test whether values are missing completely at random (MCAR), by Little's test.

    Parameters
    ----------
    X : table
        Numeric columns with missing values. Constant columns and empty rows are left out.

    Returns
    -------
    LittleTest
        The statistic, its degrees of freedom, the p-value and the number of missingness patterns.

    Notes
    -----
    The test compares each missingness pattern's means with the overall EM means. It assumes normal columns, and
    detects only differences in means.
    """
    table = numeric_table("X", X)[0]
    scaler = ColumnScaler.of(table)
    table = scaler.standardised_columns(table, np.flatnonzero(scaler.scale > 0))
    table = table[~np.isnan(table).all(axis=1)]
    if not table.size:
        return LittleTest(0.0, 0, np.nan, 0)
    patterns = IncompleteRows(table).patterns
    pattern_sizes = np.diff(patterns.starts)
    df = int(patterns.observed.sum()) - table.shape[1]
    if df == 0:
        return LittleTest(0.0, 0, np.nan, len(pattern_sizes))
    normal = fit_unshrunk(table, precision=_EM_PRECISION, max_steps=_MAX_EM_ITERATIONS)
    if not normal.converged:
        warnings.warn("EM did not converge, so Little's p-value may be wrong", ConvergenceWarning, stacklevel=2)
    pattern_means = np.add.reduceat(table[patterns.order], patterns.starts[:-1]) / pattern_sizes[:, None]
    conditional = IncompleteRows(pattern_means).e_step(normal.mean, normal.covariance, with_covariances=False)
    if conditional is None:
        raise ValueError("the columns' covariance is singular")
    # With conditional means imputed, a row's Mahalanobis distance under Σ equals that of its observed part under Σ_j.
    deviations = conditional.centred_rows
    squared_distances = (deviations @ conditional.precision * deviations).sum(axis=1)
    statistic = float(pattern_sizes @ squared_distances)
    return LittleTest(statistic, df, float(stats.chi2.sf(statistic, df)), len(pattern_sizes))
