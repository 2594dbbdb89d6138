"""What a normal distribution says of a linear score, in rows that lack some of its columns."""

import numpy as np

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx._utils.psd import eigh
from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.moments.em import Normal


def invertible(covariance: Array) -> Array:
    """A covariance that is safe to condition on. A negative eigenvalue shows how large the noise is,
    so no direction is taken to be narrower than that.
    """
    values, vectors = eigh(covariance)
    floor = max(-values[0], 1e-6)
    if values[0] >= floor:
        return covariance
    factor = vectors * np.sqrt(np.maximum(values, floor))
    return factor @ factor.T


def conditional_scores(normal: Normal, table: Array, slopes: Array) -> tuple[Array, Array]:
    """The mean and variance of table @ slopes.T given each row's own cells. A complete row has no variance."""
    means, variances = table @ slopes.T, np.zeros((len(table), len(slopes)))
    gappy = np.flatnonzero(np.isnan(table).any(axis=1))
    if len(gappy):
        rows = GappyRows(table[gappy])
        expected = rows.expect(normal.mean, normal.covariance, with_spread=False)
        if expected is None:
            raise ValueError("a row's values are too far from those of the fit to fill its gaps")
        means[gappy] = (expected.filled + normal.mean) @ slopes.T
        by_pattern = _variances(rows.patterns.seen, expected.precision, np.ascontiguousarray(slopes))
        variances[gappy[rows.patterns.order]] = np.repeat(by_pattern, np.diff(rows.patterns.starts), axis=0)
    return means, variances


@compiled
def _variances(seen: Mask, precision: Array, slopes: Array) -> Array:
    found, factor, solved = np.zeros((len(seen), len(slopes))), np.empty_like(precision), np.empty(len(precision))
    for g in range(len(seen)):
        gaps = np.flatnonzero(~seen[g])
        for p, i in enumerate(gaps):
            for q in range(p + 1):
                factor[p, q] = precision[i, gaps[q]]
        cholesky_in_place(factor, len(gaps))
        for t in range(len(slopes)):
            for p, i in enumerate(gaps):
                solved[p] = slopes[t, i]
            cholesky_solve_in_place(factor, len(gaps), solved)
            for p, i in enumerate(gaps):
                found[g, t] += solved[p] * slopes[t, i]
    return found
