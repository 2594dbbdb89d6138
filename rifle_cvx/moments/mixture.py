"""EM for Gaussian mixtures on an incomplete table: a classifier's classes, or an imputer's components.

The E-step gives row i the responsibility rᵢₖ ∝ πₖ N(x_o; μₖ, Σₖ), from its observed values x_o. With nₖ = Σᵢ rᵢₖ,
and Sₖ the expected scatter about the new mean, the M-step shrinks towards a target T by ν pseudo-rows:

    πₖ ∝ nₖ,    μₖ = Σᵢ rᵢₖ E[xᵢ | x_o, k] / nₖ,    Σₖ = (Sₖ + νT) / (nₖ + ν).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Mask, check_shapes
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx.moments.conditional import Expectation, IncompleteRows
from rifle_cvx.moments.em import Normal

# A row this unlikely under a component is left out of its update, which saves most of the work.
_NEGLIGIBLE_RESPONSIBILITY = 1e-3
# A gain in log-likelihood per row that is not worth another iteration.
_LOG_LIKELIHOOD_TOLERANCE = 1e-3
OUT_OF_RANGE = "a component's covariance is singular, or a value is out of range"


class MixturePosterior(NamedTuple):
    """The responsibilities by row and component, each component's E-step, and the mean log-likelihood of a row."""

    responsibilities: Array
    expectations: list[Expectation]
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of normal distributions, with the components along each array's first axis."""

    weights: Array
    means: Array
    covariances: Array

    def __post_init__(self) -> None:
        k, d = self.means.shape
        check_shapes(self, weights=(k,), means=(k, d), covariances=(k, d, d))

    def pooled(self) -> Normal:
        """Return the mixture's overall mean and covariance, by the law of total covariance."""
        mean = self.weights @ self.means
        deviations = self.means - mean
        within = np.tensordot(self.weights, self.covariances, 1)
        between = deviations.T * self.weights @ deviations
        return Normal(mean, within + between)

    def posterior(self, rows: IncompleteRows, allowed: Mask | None = None) -> MixturePosterior:
        """Run the E-step. `allowed`, of shape (n_rows, n_components), marks the components that a row may be from."""
        expectations = []
        for mean, covariance in zip(self.means, self.covariances, strict=True):
            expected = rows.e_step(mean, covariance, with_covariances=False)
            if expected is None:
                raise np.linalg.LinAlgError(OUT_OF_RANGE)
            expectations.append(expected)
        log_joint = np.log(self.weights) - np.column_stack([expected.deviances for expected in expectations]) / 2
        if allowed is not None:
            log_joint = np.where(allowed, log_joint, -np.inf)
        largest = log_joint.max(axis=1, keepdims=True)
        scaled_joint = np.exp(log_joint - largest)
        totals = scaled_joint.sum(axis=1, keepdims=True)
        log_likelihoods = (largest + np.log(totals))[:, 0]
        return MixturePosterior(
            scaled_joint / totals, expectations, float(np.average(log_likelihoods, weights=rows.weights))
        )


def fit_mixture(
    mixture: Mixture,
    rows: IncompleteRows,
    max_iterations: int,
    target: Array,
    prior: float,
    allowed: Mask | None = None,
) -> Mixture:
    """Run EM from `mixture`, with each covariance shrunk towards `target` by `prior` pseudo-rows."""
    previous = -np.inf
    with serial_blas(len(target)):
        for _ in range(max_iterations):
            posterior = mixture.posterior(rows, allowed)
            mixture = m_step(mixture, rows, posterior, target, prior)
            if abs(posterior.log_likelihood - previous) < _LOG_LIKELIHOOD_TOLERANCE:
                break
            previous = posterior.log_likelihood
    return mixture


def m_step(mixture: Mixture, rows: IncompleteRows, posterior: MixturePosterior, target: Array, prior: float) -> Mixture:
    """Run the M-step. The covariances are centred, which the RIFLE paper's are not."""
    is_negligible = posterior.responsibilities < _NEGLIGIBLE_RESPONSIBILITY
    weights = np.where(is_negligible, 0.0, posterior.responsibilities).T.copy()
    if rows.weights is not None:
        weights *= rows.weights
    sizes = weights.sum(axis=1)
    means = mixture.means.copy()
    covariances = mixture.covariances.copy()
    for k, expected in enumerate(posterior.expectations):
        covariance_sum = rows.conditional_covariance_sum(mixture.covariances[k], expected.precision, weights[k])
        if covariance_sum is None or sizes[k] == 0:
            continue
        members = np.flatnonzero(weights[k])
        centred = expected.centred_rows[members]
        member_weights = weights[k, members]
        shift = member_weights @ centred / sizes[k]
        deviations = (centred - shift) * np.sqrt(member_weights)[:, None]
        scatter = deviations.T @ deviations + (covariance_sum + covariance_sum.T) / 2
        means[k] += shift
        covariances[k] = (scatter + prior * target) / (sizes[k] + prior)
    # A component with no rows kept its moments above, and keeps a positive weight.
    sizes = np.maximum(sizes, _NEGLIGIBLE_RESPONSIBILITY)
    return Mixture(sizes / sizes.sum(), means, covariances)
