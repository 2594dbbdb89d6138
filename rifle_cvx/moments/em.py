"""The EM centre: a normal distribution fitted to an incomplete table."""

from dataclasses import dataclass

import numpy as np

from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.problems.psd import plus_diagonal
from rifle_cvx.support.anderson import Anderson
from rifle_cvx.support.checks import Array
from rifle_cvx.support.threads import serial_blas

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
    for; sampling error alone is worth 1.
    """

    tol: float = 1e-5
    stall: float = 1e-7
    max_steps: int = 1000


FULL_EFFORT = Effort()


def fit_normal(
    table: Array, effort: Effort = FULL_EFFORT, *, prior: float = PRIOR_ROWS, start: Normal | None = None
) -> Normal:
    """Maximise the likelihood of a standardised table plus `prior` rows of uncorrelated unit noise.

    It stops when a plain EM step would move the distribution by a Kullback–Leibler divergence of about
    tol² per column, which holds the narrow directions to the same standard as the wide ones.
    """
    rows = GappyRows(table[~np.isnan(table).all(axis=1)])
    d = table.shape[1]
    point = np.vstack([np.zeros(d), np.eye(d)] if start is None else [start.mean, start.covariance])
    accelerator = Anderson(point.size)
    image, deviances = point, [np.inf] * _STALL_STEPS
    with serial_blas(d):
        for _ in range(effort.max_steps):
            outcome = _em_step(rows, point, prior)
            if point is not image and (outcome is None or outcome[1] > deviances[-1]):
                accelerator.reset()
                point = image
                continue
            if outcome is None:
                raise np.linalg.LinAlgError("EM's covariance became singular; use a larger prior")
            image, deviance, movement = outcome
            if movement <= effort.tol or deviances[-_STALL_STEPS] - deviance <= effort.stall * d * (d + 3) / 2:
                return Normal(image[0], image[1:])
            deviances.append(deviance)
            point = accelerator.propose(image, image - point)
    return Normal(image[0], image[1:], converged=False)


def _em_step(rows: GappyRows, point: Array, prior: float) -> tuple[Array, float, float] | None:
    """From (mean; covariance) stacked: the next point, this one's penalised deviance, and the step's size."""
    expected = rows.expect(point[0], point[1:])
    if expected is None:
        return None
    n, d = expected.filled.shape
    shift = expected.filled.mean(axis=0)
    scatter = expected.filled.T @ expected.filled + expected.spread - n * np.outer(shift, shift)
    covariance = plus_diagonal(scatter + scatter.T, 2 * prior) / (2 * (n + prior))
    change = expected.precision @ (covariance - point[1:])
    movement = np.sqrt(abs(np.vdot(change, change.T) / 2 + shift @ expected.precision @ shift) / d)
    deviance = expected.deviances.sum() + prior * (expected.log_det + np.trace(expected.precision))
    return np.vstack([point[0] + shift, covariance]), float(deviance), float(movement)
