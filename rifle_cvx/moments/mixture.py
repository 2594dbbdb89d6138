"""Mixtures of normal distributions on an incomplete table: a classifier's classes, an imputer's components."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Mask, check_shapes
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx.moments.conditional import Expectation, GappyRows
from rifle_cvx.moments.em import Normal

# A row this unlikely under a component is left out of its update, which saves most of the work.
_NEGLIGIBLE = 1e-3
# A gain in log-likelihood per row that is not worth another step.
_SETTLED = 1e-3
OUT_OF_RANGE = "a component's covariance is singular, or a value is out of range"


class Posterior(NamedTuple):
    responsibilities: Array
    expectations: list[Expectation]
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Array
    means: Array
    covariances: Array

    def __post_init__(self) -> None:
        k, d = self.means.shape
        check_shapes(self, weights=(k,), means=(k, d), covariances=(k, d, d))

    def pooled(self) -> Normal:
        """The mean and covariance of the whole."""
        mean = self.weights @ self.means
        apart = self.means - mean
        return Normal(mean, np.tensordot(self.weights, self.covariances, 1) + apart.T * self.weights @ apart)

    def posterior(self, rows: GappyRows, allowed: Mask | None = None) -> Posterior:
        """Each row's chance of each component, among those `allowed` to it."""
        expectations = []
        for mean, covariance in zip(self.means, self.covariances, strict=True):
            expected = rows.expect(mean, covariance, with_spread=False)
            if expected is None:
                raise np.linalg.LinAlgError(OUT_OF_RANGE)
            expectations.append(expected)
        logs = np.log(self.weights) - np.column_stack([each.deviances for each in expectations]) / 2
        logs = logs if allowed is None else np.where(allowed, logs, -np.inf)
        top = logs.max(axis=1, keepdims=True)
        odds = np.exp(logs - top)
        totals = odds.sum(axis=1, keepdims=True)
        return Posterior(
            odds / totals, expectations, float(np.average((top + np.log(totals))[:, 0], weights=rows.weights))
        )


def refined(
    mixture: Mixture, rows: GappyRows, steps: int, target: Array, prior: float, allowed: Mask | None = None
) -> Mixture:
    """EM steps, with each covariance shrunk towards `target` by `prior` pseudo-rows."""
    last = -np.inf
    with serial_blas(len(target)):
        for _ in range(steps):
            posterior = mixture.posterior(rows, allowed)
            mixture = maximised(mixture, rows, posterior, target, prior)
            if abs(posterior.log_likelihood - last) < _SETTLED:
                break
            last = posterior.log_likelihood
    return mixture


def maximised(mixture: Mixture, rows: GappyRows, posterior: Posterior, target: Array, prior: float) -> Mixture:
    """The M-step. The covariances are centred, which the paper's are not."""
    weights = np.where(posterior.responsibilities < _NEGLIGIBLE, 0.0, posterior.responsibilities).T.copy()
    if rows.weights is not None:
        weights *= rows.weights
    sizes = weights.sum(axis=1)
    means, covariances = mixture.means.copy(), mixture.covariances.copy()
    for k, expected in enumerate(posterior.expectations):
        spread = rows.weighted_spread(mixture.covariances[k], expected.precision, weights[k])
        if spread is None or sizes[k] == 0:
            continue
        members = np.flatnonzero(weights[k])
        filled, counted = expected.filled[members], weights[k, members]
        shift = counted @ filled / sizes[k]
        apart = (filled - shift) * np.sqrt(counted)[:, None]
        scatter = apart.T @ apart + (spread + spread.T) / 2
        means[k] += shift
        covariances[k] = (scatter + prior * target) / (sizes[k] + prior)
    sizes = np.maximum(sizes, _NEGLIGIBLE)
    return Mixture(sizes / sizes.sum(), means, covariances)
