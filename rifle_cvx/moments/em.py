"""The EM algorithm for a multivariate normal distribution with missing values, with Anderson acceleration.

With x̂ᵢ a row completed by its conditional means, Cᵢ its conditional covariance, and ν pseudo-rows of a ridge prior,

    μ ← Σᵢ x̂ᵢ / n,    Σ ← (Σᵢ [(x̂ᵢ − μ)(x̂ᵢ − μ)' + Cᵢ] + νI) / (n + ν).

That never raises the penalised deviance, −2 log-likelihood + ν(log det Σ + tr Σ⁻¹). An accelerated step that does
raise it is discarded.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks, as_blocks
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import plus_diagonal
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx._utils.weights import Weights, weights_of_rows
from rifle_cvx.core.numerics.anderson import AndersonAccelerator
from rifle_cvx.moments.conditional import IncompleteRows, inverse_and_log_det

# The default ν: enough to keep the covariance positive definite, and little beside a table's own rows.
PRIOR_ROWS = 3.0
# Progress is judged over this many iterations, since accelerated steps gain unevenly.
_STALL_WINDOW = 10


@dataclass(frozen=True)
class Normal:
    """A multivariate normal distribution. `converged` is False if the EM run that fitted it ran out of iterations."""

    mean: Array
    covariance: Array
    converged: bool = True


@dataclass(frozen=True)
class EMStoppingRule:
    """The stopping rule of EM.

    It stops when `EMStep.size` is at most `tol`, or after `max_steps`, or when ten iterations lower the deviance by no
    more than `stall` per parameter. For scale, the maximum-likelihood fit's deviance is about 1 per parameter below
    that of the true parameters. `on_step` is called at each iteration, for a progress bar.
    """

    tol: float = 1e-5
    stall: float = 1e-7
    max_steps: int = 1000
    on_step: Callable[[], object] | None = None


FULL_STOPPING_RULE = EMStoppingRule()


class EMStep(NamedTuple):
    """One plain EM step. A point is the mean stacked on the covariance, in an array of shape (d + 1, d).

    `deviance` is the penalised deviance at the step's starting point. `size` is about √(2·KL/d), where KL is the
    Kullback–Leibler divergence between its two ends. `residual` is the step, in the coordinates in which the
    accelerator measures it.
    """

    next_point: Array
    deviance: float
    size: float
    residual: Array


def fit_normal(
    table: Array | Blocks,
    stopping_rule: EMStoppingRule = FULL_STOPPING_RULE,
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
    rows = blocks.map(_rows_with_values, *blocks.weight_arguments(weights))
    if start is None:
        d = rows.map_reduce(lambda block: block.observed.shape[1], max)
        start = Normal(np.zeros(d), np.eye(d))
    return accelerated_em(partial(_em_step, rows, prior), start, stopping_rule)


def accelerated_em(em_step: Callable[[Array], EMStep | None], start: Normal, stopping_rule: EMStoppingRule) -> Normal:
    """Iterate `em_step` with safeguarded Anderson acceleration. It must return None at a point that is invalid."""
    d = len(start.mean)
    point = np.vstack([start.mean, start.covariance])
    plain_point = point  # Where EM would be, without the latest extrapolation.
    accelerator = AndersonAccelerator(point.size)
    deviances = [np.inf] * _STALL_WINDOW
    # A mean and a covariance have d(d + 3)/2 parameters.
    negligible_gain = stopping_rule.stall * d * (d + 3) / 2
    with serial_blas(d):
        for _ in range(stopping_rule.max_steps):
            step = em_step(point)
            if stopping_rule.on_step:
                stopping_rule.on_step()
            is_extrapolated = point is not plain_point
            if is_extrapolated and (step is None or step.deviance > deviances[-1]):
                accelerator.reset()
                point = plain_point
                continue
            if step is None:
                raise np.linalg.LinAlgError("EM's covariance became singular; use a larger prior")
            plain_point = step.next_point
            if step.size <= stopping_rule.tol or deviances[-_STALL_WINDOW] - step.deviance <= negligible_gain:
                return unstacked(plain_point)
            deviances.append(step.deviance)
            point = accelerator.propose(plain_point, step.residual)
    return unstacked(plain_point, converged=False)


def unstacked(point: Array, converged: bool = True) -> Normal:
    """Read a point, which is the mean stacked on the covariance, as a distribution."""
    return Normal(point[0], point[1:], converged)


def _rows_with_values(block: Array, weights: Weights = None) -> IncompleteRows:
    """Prepare a block for E-steps, without its wholly missing rows, which add nothing to the likelihood."""
    kept = np.flatnonzero(~np.isnan(block).all(axis=1))
    return IncompleteRows(block[kept], weights_of_rows(weights, kept))


def _em_step(rows: Blocks, prior: float, point: Array) -> EMStep | None:
    """Take one E-step and one M-step, or return None if the point's covariance is not positive definite."""
    current = unstacked(point)
    inverted = inverse_and_log_det(current.covariance)
    if inverted is None:
        return None
    n, total, scatter, deviance = rows.map_reduce(partial(_expected_sums, current))
    if not np.isfinite(deviance):
        return None
    shift = total / (n or 1)
    scatter = scatter - n * np.outer(shift, shift)
    # This is (scatter + νI)/(n + ν), made exactly symmetric.
    covariance = plus_diagonal(scatter + scatter.T, 2 * prior) / (2 * (n + prior))
    next_point = np.vstack([current.mean + shift, covariance])

    # To second order, this is twice the Kullback–Leibler divergence between the two distributions.
    change = inverted.precision @ (covariance - current.covariance)
    divergence = abs(np.vdot(change, change.T) / 2 + shift @ inverted.precision @ shift)
    size = np.sqrt(divergence / len(shift))
    deviance += prior * (inverted.log_det + np.trace(inverted.precision))
    return EMStep(next_point, float(deviance), float(size), next_point - point)


def _expected_sums(normal: Normal, rows: IncompleteRows) -> tuple[float, Array, Array, float]:
    """Return a block's total weight, its expected sum and scatter about the mean, and its deviance.

    An infinite deviance reports that the E-step failed.
    """
    is_empty = len(rows.observed) == 0
    expected = None if is_empty else rows.e_step(normal.mean, normal.covariance, weights=rows.weights)
    if expected is None:
        deviance = 0.0 if is_empty else np.inf
        return 0, np.zeros_like(normal.mean), np.zeros_like(normal.covariance), deviance
    centred = expected.centred_rows
    if rows.weights is None:
        scatter = centred.T @ centred + expected.covariance_sum
        return len(centred), centred.sum(axis=0), scatter, expected.deviances.sum()
    scaled = centred * np.sqrt(rows.weights)[:, None]
    scatter = scaled.T @ scaled + expected.covariance_sum
    return rows.weights.sum(), rows.weights @ centred, scatter, float(rows.weights @ expected.deviances)
