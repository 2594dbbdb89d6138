"""The EM centre: a normal distribution fitted to an incomplete table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks, as_blocks
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import plus_diagonal
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx._utils.weights import Weights, among
from rifle_cvx.core.numerics.anderson import Anderson
from rifle_cvx.moments.conditional import GappyRows, inverse_and_log_det

PRIOR_ROWS = 3.0
_STALL_STEPS = 10


@dataclass(frozen=True)
class Normal:
    mean: Array
    covariance: Array
    converged: bool = True


@dataclass(frozen=True)
class Effort:
    """When EM stops. `stall` is a gain in deviance over ten steps, per parameter, that is not worth going on
    for; sampling error alone is worth 1. `on_step` is told of each step, for a progress bar.
    """

    tol: float = 1e-5
    stall: float = 1e-7
    max_steps: int = 1000
    on_step: Callable[[], object] | None = None


FULL_EFFORT = Effort()


class Step(NamedTuple):
    """The next point, this one's penalised deviance, the step's size, and the step as the accelerator sees it."""

    image: Array
    deviance: float
    movement: float
    residual: Array


def fit_normal(
    table: Array | Blocks,
    effort: Effort = FULL_EFFORT,
    *,
    prior: float = PRIOR_ROWS,
    start: Normal | None = None,
    weights: Weights = None,
) -> Normal:
    """Maximise the likelihood of a standardised table, or blocks of one, plus `prior` rows of uncorrelated unit noise.

    It stops when a plain EM step would move the distribution by a Kullback–Leibler divergence of about
    tol² per column, which holds the narrow directions to the same standard as the wide ones. Each row counts
    `weights` times.
    """
    blocks = as_blocks(table)
    rows = blocks.map(_rows_with_values, *blocks.along(weights))
    if start is None:
        d = rows.total(lambda block: block.seen.shape[1], max)
        start = Normal(np.zeros(d), np.eye(d))
    return iterated(partial(_em_step, rows, prior), start, effort)


def _rows_with_values(block: Array, weights: Weights = None) -> GappyRows:
    kept = np.flatnonzero(~np.isnan(block).all(axis=1))
    return GappyRows(block[kept], among(weights, kept))


def iterated(step: Callable[[Array], Step | None], start: Normal, effort: Effort) -> Normal:
    """Accelerated EM on points that stack the mean on the covariance. `step` gives None for one that is invalid."""
    d, point = len(start.mean), np.vstack([start.mean, start.covariance])
    accelerator = Anderson(point.size)
    image, deviances = point, [np.inf] * _STALL_STEPS
    with serial_blas(d):
        for _ in range(effort.max_steps):
            outcome = step(point)
            if effort.on_step:
                effort.on_step()
            if point is not image and (outcome is None or outcome.deviance > deviances[-1]):
                accelerator.reset()
                point = image
                continue
            if outcome is None:
                raise np.linalg.LinAlgError("EM's covariance became singular; use a larger prior")
            image, deviance, movement, residual = outcome
            if movement <= effort.tol or deviances[-_STALL_STEPS] - deviance <= effort.stall * d * (d + 3) / 2:
                return Normal(image[0], image[1:])
            deviances.append(deviance)
            point = accelerator.propose(image, residual)
    return Normal(image[0], image[1:], converged=False)


def _em_step(rows: Blocks, prior: float, point: Array) -> Step | None:
    inverted = inverse_and_log_det(point[1:])
    if inverted is None:
        return None
    n, total, scatter, deviance = rows.total(partial(_expected_sums, point))
    if not np.isfinite(deviance):
        return None
    (precision, log_det), shift = inverted, total / (n or 1)
    scatter = scatter - n * np.outer(shift, shift)
    covariance = plus_diagonal(scatter + scatter.T, 2 * prior) / (2 * (n + prior))
    change = precision @ (covariance - point[1:])
    movement = np.sqrt(abs(np.vdot(change, change.T) / 2 + shift @ precision @ shift) / len(shift))
    deviance += prior * (log_det + np.trace(precision))
    image = np.vstack([point[0] + shift, covariance])
    return Step(image, float(deviance), float(movement), image - point)


def _expected_sums(point: Array, rows: GappyRows) -> tuple[float, Array, Array, float]:
    """The rows' count, expected sum and expected scatter about the mean, and their deviance."""
    expected = rows.expect(point[0], point[1:], weights=rows.weights) if len(rows.seen) else None
    if expected is None:
        return 0, np.zeros_like(point[0]), np.zeros_like(point[1:]), np.inf if len(rows.seen) else 0.0
    filled, weights = expected.filled, rows.weights
    if weights is not None:
        scaled = filled * np.sqrt(weights)[:, None]
        return weights.sum(), weights @ filled, scaled.T @ scaled + expected.spread, float(weights @ expected.deviances)
    return len(filled), filled.sum(axis=0), filled.T @ filled + expected.spread, expected.deviances.sum()
