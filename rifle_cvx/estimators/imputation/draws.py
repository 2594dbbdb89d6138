"""Multiple imputation: each table comes from its own bootstrap of the moments, and then from their noise."""

import warnings
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from rifle_cvx.estimators.encoding import Encoding
from rifle_cvx.estimators.imputation.cells import Cells, level_chances, like_input
from rifle_cvx.estimators.imputation.experts import conditional_means
from rifle_cvx.estimators.imputation.panel import ROWS_PER_COLUMN_FOR_WEAK_PRIOR, WEAK_PRIOR
from rifle_cvx.estimators.inputs import as_table
from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.moments.em import PRIOR_ROWS, Effort, Normal, fit_normal
from rifle_cvx.problems.errors import ConvergenceWarning
from rifle_cvx.support.blocks import Blocks
from rifle_cvx.support.checks import Array, Indices, check_count
from rifle_cvx.support.threads import serial_blas

_EFFORT = Effort(tol=3e-4, stall=1e-3)


def multiple_impute(
    X: Any, m: int = 20, *, bounds: Any = None, integers: bool | str = "auto", random_state: Any = 0
) -> list[Any]:
    """`m` filled copies of X, whose differences carry the uncertainty of the gaps. `pool` combines models of them.

    The draws come from one normal distribution, fitted by EM to a resample of the rows, with no robust
    shrinkage. Give every column of the later analysis, the outcome included. `bounds` and `integers` are
    as in `RobustImputer`.
    """
    check_count("m", m)
    table = as_table(X)
    encoding = Encoding.fit(Blocks([table]))[0]
    terms, cells = encoding.transform(table), Cells.fit(Blocks([table]), encoding.columns, bounds, integers)
    rng, (n, d) = np.random.default_rng(check_random_state(random_state).randint(2**30)), terms.shape
    if d == 0:
        return [like_input(X, cells.filled(table, encoding, terms)) for _ in range(m)]
    prior, found = WEAK_PRIOR if n >= ROWS_PER_COLUMN_FOR_WEAK_PRIOR * d else PRIOR_ROWS, []
    with serial_blas(d):
        whole = fit_normal(terms, _EFFORT, prior=prior)
        for _ in range(m):
            normal = fit_normal(terms[rng.integers(n, size=n)], _EFFORT, prior=prior, start=whole)
            if not normal.converged:
                warnings.warn("EM had not settled on a resample of the rows", ConvergenceWarning, stacklevel=2)
            drawn = _with_numbers(_with_levels(terms, normal, encoding, cells, rng), normal, rng)
            found.append(like_input(X, cells.filled(table, encoding, drawn)))
    return found


def _with_levels(terms: Array, normal: Normal, encoding: Encoding, cells: Cells, rng: np.random.Generator) -> Array:
    """Draw the categorical and the two-valued columns one by one, each given those before it."""
    terms, owners = terms.copy(), encoding.active_owners
    location, scale = encoding.units.location[encoding.active], encoding.units.scale[encoding.active]
    for j in np.unique(owners):
        is_binary = cells.whole[j] and cells.limits[1, j] - cells.limits[0, j] == 1
        own: Indices = np.flatnonzero(owners == j)
        gaps = np.flatnonzero(np.isnan(terms[:, own[0]]))
        if len(gaps) and (is_binary or encoding.columns[j].levels):
            shift = location[own] - (cells.limits[0, j] if is_binary else 0.0)
            means = conditional_means(GappyRows(terms[gaps]), normal.mean, normal.covariance) + normal.mean
            chances = np.maximum(level_chances(means[:, own] * scale[own] + shift), 0.0).cumsum(axis=1)
            levels = (chances < rng.random((len(gaps), 1)) * chances[:, -1:]).sum(axis=1)
            terms[np.ix_(gaps, own)] = ((levels[:, None] == np.arange(1, len(own) + 1)) - shift) / scale[own]
    return terms


def _with_numbers(terms: Array, normal: Normal, rng: np.random.Generator) -> Array:
    """A whole row z is drawn, and moved by the conditional mean of x − z, which is x − z itself where observed."""
    noise = rng.standard_normal(terms.shape) @ np.linalg.cholesky(normal.covariance).T
    return normal.mean + noise + conditional_means(GappyRows(terms - noise), normal.mean, normal.covariance)
