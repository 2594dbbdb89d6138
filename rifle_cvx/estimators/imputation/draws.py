"""Multiple imputation: each table comes from its own bootstrap of the moments, and then from their noise."""

import warnings
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr
from sklearn.utils import check_random_state

from rifle_cvx.estimators.encoding import Encoding
from rifle_cvx.estimators.imputation.cells import Cells, like_input
from rifle_cvx.estimators.imputation.experts import conditional_means
from rifle_cvx.estimators.imputation.panel import ROWS_PER_COLUMN_FOR_WEAK_PRIOR, WEAK_PRIOR
from rifle_cvx.estimators.inputs import as_table
from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.moments.em import PRIOR_ROWS, Effort, Normal, fit_normal
from rifle_cvx.problems.errors import ConvergenceWarning
from rifle_cvx.support.blocks import Blocks
from rifle_cvx.support.checks import Array, Indices, Mask, check_count
from rifle_cvx.support.threads import serial_blas

_EFFORT = Effort(tol=3e-4, stall=1e-3)
_SWEEPS, _DONORS, _MATCHED_DIRECTIONS = 5, 5, 4
# Clipping more of the draws than this to the observed range would bias them.
_OUTSIDE_SHARE = 0.01


def multiple_impute(
    X: Any, m: int = 20, *, bounds: Any = None, integers: bool | str = "auto", random_state: Any = 0
) -> list[Any]:
    """`m` filled copies of X, whose differences carry the uncertainty of the gaps. `pool` combines models of them.

    The draws come from one normal distribution, fitted by EM to a resample of the rows, with no robust
    shrinkage. Categorical and skewed columns take the values of similar rows. Give every column of the later
    analysis, the outcome included. `bounds` and `integers` are as in `RobustImputer`.
    """
    check_count("m", m)
    table = as_table(X)
    encoding = Encoding.fit(Blocks([table]))[0]
    terms, cells = encoding.transform(table), Cells.fit(Blocks([table]), encoding.columns, bounds, integers)
    rng, (n, d) = np.random.default_rng(check_random_state(random_state).randint(2**30)), terms.shape
    if d == 0:
        return [like_input(X, cells.filled(table, encoding, terms)) for _ in range(m)]
    prior, found = WEAK_PRIOR if n >= ROWS_PER_COLUMN_FOR_WEAK_PRIOR * d else PRIOR_ROWS, []
    donated = _needs_donors(terms, encoding)
    with serial_blas(d):
        whole = fit_normal(terms, _EFFORT, prior=prior)
        for _ in range(m):
            normal = fit_normal(terms[rng.integers(n, size=n)], _EFFORT, prior=prior, start=whole)
            if not normal.converged:
                warnings.warn("EM had not settled on a resample of the rows", ConvergenceWarning, stacklevel=2)
            drawn = _with_numbers(terms, normal, rng)
            for _ in range(_SWEEPS * bool(donated.any())):
                _sweep(drawn, terms, normal, encoding.active_owners, donated, rng)
            found.append(like_input(X, cells.filled(table, encoding, drawn)))
    return found


def _needs_donors(terms: Array, encoding: Encoding) -> Mask:
    """For each column: is it categorical, or would normal draws often fall outside its observed range?"""
    outside = ndtr(np.nanmin(terms, axis=0)) + ndtr(-np.nanmax(terms, axis=0))
    is_odd = outside > np.maximum(_OUTSIDE_SHARE, 6 / np.isfinite(terms).sum(axis=0))
    is_odd |= np.array([len(np.unique(column[~np.isnan(column)])) == 2 for column in terms.T])
    odd = np.isin(np.arange(len(encoding.columns)), encoding.active_owners[is_odd])
    return odd | np.array([bool(column.levels) for column in encoding.columns])


def _sweep(
    drawn: Array, terms: Array, normal: Normal, owners: Indices, donated: Mask, rng: np.random.Generator
) -> None:
    """Draw each column's gaps again, in place, given all the other columns as they now stand."""
    precision = np.linalg.inv(normal.covariance)
    for j in np.unique(owners):
        own = np.flatnonzero(owners == j)
        gaps = np.isnan(terms[:, own[0]])
        if not gaps.any():
            continue
        spread = np.linalg.inv(precision[np.ix_(own, own)])
        means = drawn[:, own] - (drawn - normal.mean) @ precision[:, own] @ spread
        if donated[j]:
            drawn[np.ix_(gaps, own)] = terms[np.ix_(_donors(means, gaps, rng), own)]
        else:
            drawn[gaps, own[0]] = rng.normal(means[gaps, 0], spread[0, 0] ** 0.5)


def _donors(means: Array, gaps: Mask, rng: np.random.Generator) -> Indices:
    """Predictive mean matching: for each gap, one of the nearest rows in a resample of those that have a value."""
    if means.shape[1] > _MATCHED_DIRECTIONS:
        means = means @ np.linalg.eigh(np.cov(means, rowvar=False))[1][:, -_MATCHED_DIRECTIONS:]
    pool = rng.choice(np.flatnonzero(~gaps), np.count_nonzero(~gaps))
    # The noise breaks ties, which would otherwise send every gap to the same few donors.
    offered, wanted = (each + 1e-6 * rng.standard_normal(each.shape) for each in (means[pool], means[gaps]))
    nearest = KDTree(offered).query(wanted, list(range(1, min(_DONORS, len(pool)) + 1)))[1]
    return pool[nearest[np.arange(len(nearest)), rng.integers(nearest.shape[1], size=len(nearest))]]


def _with_numbers(terms: Array, normal: Normal, rng: np.random.Generator) -> Array:
    """A whole row z is drawn, and moved by the conditional mean of x − z, which is x − z itself where observed."""
    noise = rng.standard_normal(terms.shape) @ np.linalg.cholesky(normal.covariance).T
    return normal.mean + noise + conditional_means(GappyRows(terms - noise), normal.mean, normal.covariance)
