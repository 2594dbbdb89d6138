"""Maximum likelihood by EM for inference, where the ridge prior of `em` would bias the answer.

That prior adds noise of a fixed size to every direction, and so swamps the narrow ones of correlated columns. Here
there is no prior unless complete rows are few. Then ν pseudo-rows add to each column its residual variance given
the others, which is as narrow as the data are. With S the expected scatter and P the current precision matrix,

    Σ ← (S + ν diag(1/Pⱼⱼ)) / (n + ν).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import cholesky, eigh
from rifle_cvx.moments.conditional import IncompleteRows
from rifle_cvx.moments.em import EMStep, EMStoppingRule, Normal, accelerated_em, unstacked

# A standardised direction with less variance than this is an exact relation; the E-step has no digits left for it.
MIN_VARIANCE = 1e-11
# The pseudo-rows ν, and the complete rows that make them needless. Both trade bias against a singular fit.
_PRIOR_ROWS = 4.0
_ENOUGH_COMPLETE_ROWS_PER_COLUMN = 5


def fit_unshrunk(
    table: Array,
    *,
    weights: Array | None = None,
    start: Normal | None = None,
    precision: float = 1e-3,
    max_steps: int = 3000,
    on_step: Callable[[], object] | None = None,
) -> Normal:
    """Maximise the likelihood of a standardised table, whose rows count `weights` times.

    It stops when a step is below `precision` times the sampling error, 1/√n. Here `precision` is a tolerance, and not
    the matrix P.
    """
    d = table.shape[1]
    if weights is None:
        weights = np.ones(len(table))
    prior = _PRIOR_ROWS if needs_prior(table) else 0.0
    kept = (weights > 0) & ~np.isnan(table).all(axis=1)
    table = table[kept]
    start = start or Normal(np.zeros(d), np.eye(d))
    if not len(table):
        return start
    stopping_rule = EMStoppingRule(
        tol=precision / np.sqrt(len(table)), stall=precision**2, max_steps=max_steps, on_step=on_step
    )
    return accelerated_em(partial(_em_step, IncompleteRows(table), weights[kept], prior), start, stopping_rule)


def needs_prior(table: Array) -> bool:
    """Return whether complete rows are so few that a hyperplane may pass through them, making the fit singular."""
    n_complete = np.count_nonzero(~np.isnan(table).any(axis=1))
    return bool(n_complete < _ENOUGH_COMPLETE_ROWS_PER_COLUMN * table.shape[1])


def draw_missing_values(table: Array, normal: Normal, rng: np.random.Generator) -> Array:
    """Draw the missing values from the normal distribution, given each row's observed ones, by Matheron's rule.

    A whole row z is drawn, and moved by the conditional mean of x − z, which is x − z itself where observed.
    """
    noise = rng.standard_normal(table.shape) @ np.linalg.cholesky(normal.covariance).T
    expected = IncompleteRows(table - noise).e_step(normal.mean, normal.covariance, with_covariances=False)
    if expected is None:
        raise ValueError("the columns' covariance is singular, so their missing values cannot be drawn")
    return np.where(np.isnan(table), normal.mean + noise + expected.centred_rows, table)


def _em_step(rows: IncompleteRows, weights: Array, prior: float, point: Array) -> EMStep | None:
    """Take one E-step and one M-step, or return None if the point's covariance is too nearly singular."""
    current = unstacked(point)
    # The limit is just below the floor, so that a covariance at the floor passes despite rounding.
    if cholesky(current.covariance, -0.99 * MIN_VARIANCE) is None:
        return None
    expected = rows.e_step(current.mean, current.covariance, weights=weights)
    if expected is None:
        return None
    n = weights.sum()
    residual_variances = 1 / expected.precision.diagonal()
    shift = weights @ expected.centred_rows / n
    deviations = (expected.centred_rows - shift) * np.sqrt(weights)[:, None]
    scatter = deviations.T @ deviations + (expected.covariance_sum + expected.covariance_sum.T) / 2
    covariance = _with_eigenvalue_floor((scatter + prior * np.diag(residual_variances)) / (n + prior))

    factor = np.linalg.cholesky(current.covariance)
    # The prior adds ν(log det Σ + Σⱼ log Pⱼⱼ) to the deviance.
    penalty = prior * (2 * np.log(factor.diagonal()).sum() - np.log(residual_variances).sum())
    # Measured against the distribution's own shape, narrow directions are accelerated like wide ones.
    # With the √2, the residual's squared norm is twice the Kullback–Leibler divergence, to second order.
    whiten = partial(solve_triangular, factor, lower=True, check_finite=False)
    residual = np.vstack([whiten(shift), whiten(whiten(covariance - current.covariance).T) / np.sqrt(2)])
    return EMStep(
        next_point=np.vstack([current.mean + shift, covariance]),
        deviance=float(weights @ expected.deviances + penalty),
        size=float(np.linalg.norm(residual) / np.sqrt(len(shift))),
        residual=residual,
    )


def _with_eigenvalue_floor(covariance: Array) -> Array:
    """Raise the eigenvalues that are below `MIN_VARIANCE` to it."""
    if cholesky(covariance, -MIN_VARIANCE) is not None:
        return covariance
    values, vectors = eigh(covariance)
    shortfall = vectors * np.sqrt(np.maximum(MIN_VARIANCE - values, 0.0))
    return covariance + shortfall @ shortfall.T
