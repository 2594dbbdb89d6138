"""A normal distribution for inference, where the prior of the EM centre would bias the answer.

That prior adds noise of a fixed size to every direction, and so swamps the narrow ones of correlated columns.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import cholesky, eigh
from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.moments.em import Effort, Normal, Step, iterated

# A standardised direction with less variance than this is an exact relation; the E-step has no digits left for it.
LEAST_VARIANCE = 1e-11
_STEADYING_ROWS, _COMPLETE_ROWS_PER_COLUMN = 4.0, 5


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

    It stops when a step is `precision` times the sampling error. Where `needs_steadying`, four pseudo-rows
    add to each column the variance that the others leave in it, which is as narrow as the data are.
    """
    d, weights = table.shape[1], np.ones(len(table)) if weights is None else weights
    prior = _STEADYING_ROWS * needs_steadying(table)
    kept = (weights > 0) & ~np.isnan(table).all(axis=1)
    table, weights = table[kept], weights[kept]
    step = partial(_step, GappyRows(table), weights, prior)
    effort = Effort(precision / np.sqrt(max(len(table), 1)), precision**2, max_steps, on_step)
    start = start or Normal(np.zeros(d), np.eye(d))
    return iterated(step, start, effort) if len(table) else start


def needs_steadying(table: Array) -> bool:
    """A plane can pass through a few complete rows, and the likelihood then peaks at a singular covariance."""
    return bool(np.count_nonzero(~np.isnan(table).any(axis=1)) < _COMPLETE_ROWS_PER_COLUMN * table.shape[1])


def completed(table: Array, normal: Normal, rng: np.random.Generator) -> Array:
    """The table with its gaps drawn from the normal, given each row's other cells.

    A whole row z is drawn, and moved by the conditional mean of x − z, which is x − z itself where observed.
    """
    noise = rng.standard_normal(table.shape) @ np.linalg.cholesky(normal.covariance).T
    expected = GappyRows(table - noise).expect(normal.mean, normal.covariance, with_spread=False)
    if expected is None:
        raise ValueError("the columns' covariance is singular, so their gaps cannot be drawn")
    return np.where(np.isnan(table), normal.mean + noise + expected.filled, table)


def _step(rows: GappyRows, weights: Array, prior: float, point: Array) -> Step | None:
    mean, covariance = point[0], point[1:]
    if cholesky(covariance, -0.99 * LEAST_VARIANCE) is None:
        return None
    expected = rows.expect(mean, covariance, weights=weights)
    if expected is None:
        return None
    n, root, left = weights.sum(), np.linalg.cholesky(covariance), 1 / expected.precision.diagonal()
    shift = weights @ expected.filled / n
    apart = (expected.filled - shift) * np.sqrt(weights)[:, None]
    scatter = apart.T @ apart + (expected.spread + expected.spread.T) / 2 + prior * np.diag(left)
    image = np.vstack([mean + shift, _floored(scatter / (n + prior))])
    penalty = prior * (2 * np.log(root.diagonal()).sum() - np.log(left).sum())
    # Measured against the distribution's own shape, narrow directions are accelerated like wide ones.
    whiten = partial(solve_triangular, root, lower=True, check_finite=False)
    residual = np.vstack([whiten(shift), whiten(whiten(image[1:] - covariance).T) / np.sqrt(2)])
    movement = np.linalg.norm(residual) / np.sqrt(len(mean))
    return Step(image, float(weights @ expected.deviances + penalty), float(movement), residual)


def _floored(covariance: Array) -> Array:
    if cholesky(covariance, -LEAST_VARIANCE) is not None:
        return covariance
    values, vectors = eigh(covariance)
    lacking = vectors * np.sqrt(np.maximum(LEAST_VARIANCE - values, 0.0))
    return covariance + lacking @ lacking.T
