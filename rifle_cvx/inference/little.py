"""Little's test (1988) of whether cells are missing completely at random. statsmodels has none."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.moments.conditional import IncompleteRows
from rifle_cvx.moments.unshrunk import fit_unshrunk
from rifle_cvx.preprocessing.frames import TableLike, numeric_table
from rifle_cvx.preprocessing.scaler import ColumnScaler

_MOST_STEPS = 300


class LittleTest(NamedTuple):
    """A small `pvalue` is evidence against MCAR. It is NaN when there is nothing to compare."""

    statistic: float
    df: int
    pvalue: float
    patterns: int


def little_test(X: TableLike) -> LittleTest:
    """Compare each pattern's means with the overall EM means. It assumes normal columns, and sees nothing else."""
    table = numeric_table("X", X)[0]
    units = ColumnScaler.of(table)
    table = units.standardised_columns(table, np.flatnonzero(units.scale > 0))
    table = table[~np.isnan(table).all(axis=1)]
    if not table.size:
        return LittleTest(0.0, 0, np.nan, 0)
    patterns = IncompleteRows(table).patterns
    sizes, df = np.diff(patterns.starts), int(patterns.observed.sum()) - table.shape[1]
    if df == 0:
        return LittleTest(0.0, 0, np.nan, len(sizes))
    normal = fit_unshrunk(table, precision=0.03, max_steps=_MOST_STEPS)
    if not normal.converged:
        warnings.warn("EM had not settled, so Little's p-value may be wrong", ConvergenceWarning, stacklevel=2)
    means = np.add.reduceat(table[patterns.order], patterns.starts[:-1]) / sizes[:, None]
    expected = IncompleteRows(means).e_step(normal.mean, normal.covariance, with_spread=False)
    if expected is None:
        raise ValueError("the columns' covariance is singular")
    # Filling the gaps with their conditional means leaves a row's Mahalanobis distance as it is.
    statistic = float(sizes @ (expected.centred_rows @ expected.precision * expected.centred_rows).sum(axis=1))
    return LittleTest(statistic, df, float(stats.chi2.sf(statistic, df)), len(sizes))
