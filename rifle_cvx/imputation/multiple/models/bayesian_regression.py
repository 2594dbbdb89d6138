"""Posterior draws of a regression's parameters, for many chains at once.

Bayesian linear regression, y = Xβ + σ s ε, where s is each row's known relative scale:

    σ*² = RSS / χ²(n − p),        β* = β̂ + (XᵀWX)⁻¹ XᵀW (σ* s z),    z ~ N(0, I).

That is, a draw refits the response plus fresh errors of the estimated size. With equal weights W and constant s,
β* ~ N(β̂, σ*² (XᵀX)⁻¹), which is the exact posterior under the usual flat prior. With sampling weights or
heteroscedasticity, β* has the sandwich variance.

Logistic regression, logit P(y = 1) = Xβ. Iteratively reweighted least squares (IRLS) finds β̂, and the same refit
of its working response gives the normal approximation β* ~ N(β̂, (XᵀVX)⁻¹), where V = diag(p(1 − p)).

Two-level models add a random intercept u_c ~ N(0, τ²) for each cluster c. Let r̄_c be the cluster's mean residual,
and n_c its information: Σ 1 / s² over its fitted rows, which is their number if s = 1. In a logistic model n_c is
Σ p(1 − p), and σ = 1. Then

    λ_c = n_c τ² / (n_c τ² + σ²),        u_c* ~ N(λ_c r̄_c, (1 − λ_c) τ²),

where the reliability λ_c is the share of r̄_c that the intercept takes. β is fitted by generalised least squares.

Predictors are (chains, columns, rows), and coefficients are (chains, responses, columns). A response y is (chains,
responses, rows): a number has one response, and a category has one for each dummy.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx.preprocessing.clusters import Clusters

# This ridge on a unit diagonal is only enough to solve with exactly collinear predictors. A column whose diagonal
# entry is below this share of the largest is left out.
_RIDGE = 1e-13
# An exact fit keeps this residual standard deviation, so that residuals can be divided by it.
_LEAST_SIGMA = 1e-9
# This reliability gives nearly the within-cluster estimator, yet still identifies the cluster-level columns.
_WITHIN_RELIABILITY = 0.999
# A reliability of exactly 1 would leave the cluster-level columns unidentified.
_LARGEST_RELIABILITY = 1 - 1e-9
# A two-level linear model needs more degrees of freedom than this within clusters. Otherwise clusters are ignored.
_TOO_FEW_WITHIN_DF = 2
# IRLS stops when a step's χ², Σ weight × (change in log odds)², is below this, and so small beside the posterior's
# own spread.
_IRLS_TOLERANCE = 0.02
_MOST_IRLS_STEPS = 25
# This floor on p(1 − p) keeps the working response finite where a fitted probability reaches 0 or 1.
_LEAST_INFORMATION = 1e-6
# The logistic model's τ² stays above this, since its fixed-point iteration could not leave 0.
_LEAST_LOGISTIC_TAU2 = 1e-3
# The scale model starts from a regression of the log sizes, so a few scoring steps are enough. A size is an absolute
# residual divided by their mean.
_SCALE_MODEL_STEPS = 4
# This is added to each size in that first regression, so that the logarithm of one near 0 does not dominate it.
_SIZE_OFFSET = 0.1
# Log scales and working residuals are capped at this, so that one outlier cannot derail the scoring steps.
_SCALE_MODEL_CAP = 5.0


class ParameterDraw(NamedTuple):
    """β*, the linear predictor with any random intercepts, and σ* (chains, responses, 1)."""

    coefficients: Array
    means: Array
    sigma: Array


@dataclass(frozen=True, eq=False)
class BayesianRegression:
    """A design matrix and its weights, from which the parameters for any response can be drawn.

    `weights` is (chains, 1, rows), and 0 in the rows left out. `is_included` is (chains, columns), and says which
    predictors each chain uses.

    `prior_rows` is the strength, counted in rows, of a ridge-like prior: it adds `prior_rows` × Var(Xβ) to the sum
    of squares, with the variance taken over all the table's rows, fitted or not. That determines the coefficients
    that the fitted rows cannot identify, such as that of a level which they lack. Unlike a plain ridge, it hardly
    shrinks the contrast of two near-duplicate columns.
    """

    predictors: Array
    weights: Array
    is_included: Mask | None = None
    clusters: Clusters | None = None
    prior_rows: float = 0.0

    @cached_property
    def prior_precision(self) -> Array:
        """What the prior adds to XᵀWX: `prior_rows` times the predictors' covariance in the first chain."""
        centred = self.predictors[0] - self.predictors[0].mean(axis=1, keepdims=True)
        return self.prior_rows / centred.shape[1] * (centred @ centred.T)

    def residuals(self, response: Array) -> Array:
        """Return y − Xβ̂. With clusters, β̂ is the within-cluster estimate, and their intercepts stay in the result."""
        reliability = None if self.clusters is None else np.array(_WITHIN_RELIABILITY)
        solver = _GeneralisedLeastSquares(self, self.weights, reliability)
        return response - solver.coefficients(response) @ self.predictors

    def draw_linear(self, response: Array, relative_scales: Array, rng: np.random.Generator) -> ParameterDraw:
        """Draw β* and σ* of a linear regression, which is two-level if the clusters leave enough degrees of freedom.

        `relative_scales` is s, as (chains, 1, rows).
        """
        if self.clusters is not None and self._residual_df(len(self.clusters.sizes)).min() > _TOO_FEW_WITHIN_DF:
            return self._draw_two_level(self.clusters, response, relative_scales, rng)
        solver = _GeneralisedLeastSquares(self, self.weights, None)
        estimate = solver.coefficients(response)
        residuals = (response - estimate @ self.predictors) / relative_scales
        sigma = self._draw_sigma(residuals, self._residual_df(0), rng)
        errors = sigma * relative_scales * rng.standard_normal(response.shape)
        coefficients = estimate + solver.coefficients(errors)
        return ParameterDraw(coefficients, coefficients @ self.predictors, sigma)

    def draw_logistic(self, response: Array, rng: np.random.Generator) -> ParameterDraw:
        """Draw β* of a logistic regression of a 0/1 response, with random intercepts by penalised quasi-likelihood."""
        clusters = self.clusters
        is_fitted = self.weights > 0
        # Data augmentation keeps β̂ finite under perfect prediction. Half a pseudo-row for each column is shared among
        # the fitted rows, and shrinks each response towards the prevalence.
        pseudo_weight = self.predictors.shape[1] / 2 / is_fitted.sum(axis=-1, keepdims=True)
        # Half a success and half a failure are added, so that the prevalence is neither 0 nor 1.
        prevalence = ((response * self.weights).sum(axis=-1, keepdims=True) + 0.5) / (_total(self.weights) + 1)
        log_odds = np.zeros_like(response)
        response = (response + pseudo_weight * prevalence) / (1 + pseudo_weight)
        # τ² starts at 1, and is used only with clusters.
        tau2 = np.ones_like(prevalence)
        reliability = None
        for _ in range(_MOST_IRLS_STEPS):
            probability = expit(log_odds)
            information = np.maximum(probability * (1 - probability), _LEAST_INFORMATION)
            working_response = log_odds + (response - probability) / information
            weights = self.weights * information
            if clusters is not None:
                reliability = 1 - 1 / (1 + tau2 * clusters.sums(information * is_fitted))
            solver = _GeneralisedLeastSquares(self, weights, reliability)
            previous = log_odds
            log_odds = solver.coefficients(working_response) @ self.predictors
            if clusters is not None and reliability is not None:
                intercepts = reliability * clusters.means(working_response - log_odds, weights)
                # A fixed-point step for τ², from E[û_c²] = λ_c τ².
                tau2 = np.maximum(_total(intercepts**2) / _total(reliability), _LEAST_LOGISTIC_TAU2)
                log_odds += intercepts[..., clusters.codes]
            if (weights * (log_odds - previous) ** 2).sum(axis=-1).max() < _IRLS_TOLERANCE:
                break
        # The draw perturbs the last IRLS step, whose working response has variance 1 / information, and σ = 1.
        errors = rng.standard_normal(log_odds.shape) / np.sqrt(information)
        return self._refit_perturbed(solver, working_response, errors, tau2, np.ones_like(prevalence), rng)

    def draw_log_scale(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Draw γ* of the scale model E|residual| ∝ exp(Xγ), which is a gamma regression fitted by Fisher scoring.

        The absolute residuals are first divided by their mean, so exp(Xγ) is a relative scale.
        """
        solver = _GeneralisedLeastSquares(self, self.weights, None)
        sizes = np.abs(residuals)
        sizes = sizes / np.maximum(_total(sizes * self.weights) / _total(self.weights), np.finfo(float).tiny)
        coefficients = solver.coefficients(np.log(sizes + _SIZE_OFFSET))
        for _ in range(_SCALE_MODEL_STEPS):
            log_scales = (coefficients @ self.predictors).clip(-_SCALE_MODEL_CAP, _SCALE_MODEL_CAP)
            working_residuals = np.minimum(sizes * np.exp(-log_scales) - 1, _SCALE_MODEL_CAP)
            coefficients += solver.coefficients(working_residuals)
        # A wild bootstrap of the last step's working residuals gives γ* the sandwich variance.
        return coefficients + solver.coefficients(working_residuals * rng.standard_normal(working_residuals.shape))

    def _draw_two_level(
        self, clusters: Clusters, response: Array, relative_scales: Array, rng: np.random.Generator
    ) -> ParameterDraw:
        """Draw a random-intercept model, with σ² and τ² from the one-way analysis of variance of the residuals."""
        precision = (self.weights > 0) / relative_scales**2
        residuals = self.residuals(response)
        information = clusters.sums(precision)
        cluster_means = clusters.means(residuals, precision)
        within = (residuals - cluster_means[..., clusters.codes]) / relative_scales
        sigma = self._draw_sigma(within, self._residual_df(_total(information > 0)), rng)
        variance_ratio = self._draw_variance_ratio(clusters, cluster_means, information, sigma, rng)
        reliability = np.minimum(1 - 1 / (1 + variance_ratio * information), _LARGEST_RELIABILITY)
        solver = _GeneralisedLeastSquares(self, self.weights * precision, reliability)
        errors = sigma * relative_scales * rng.standard_normal(response.shape)
        return self._refit_perturbed(solver, response, errors, variance_ratio * sigma**2, sigma, rng)

    def _draw_variance_ratio(
        self, clusters: Clusters, cluster_means: Array, information: Array, sigma: Array, rng: np.random.Generator
    ) -> Array:
        """Draw τ² / σ², which the responses share, from Var(r̄_c) = τ² + σ² / n_c.

        `cluster_means` is r̄_c, and `information` is n_c, which is 0 for a cluster with no fitted row.
        """
        has_rows = information > 0
        n_clusters = _total(has_rows)
        centred = cluster_means - _total(cluster_means * has_rows) / n_clusters
        between_squares = _total(centred**2 * has_rows).sum(axis=1, keepdims=True)
        between_df = np.maximum(n_clusters - self._count_cluster_level_columns(clusters), 1.0)
        variance_of_means = between_squares / rng.chisquare(between_df)
        # The floor on the divisor only avoids 0 / 0 for a cluster with no fitted row.
        mean_inverse_size = _total(has_rows / np.maximum(information, 1e-300)) / n_clusters
        return np.maximum(variance_of_means / (sigma**2).sum(axis=1, keepdims=True) - mean_inverse_size, 0.0)

    def _refit_perturbed(
        self,
        solver: "_GeneralisedLeastSquares",
        response: Array,
        errors: Array,
        tau2: Array,
        sigma: Array,
        rng: np.random.Generator,
    ) -> ParameterDraw:
        """Draw β* by refitting the response plus the row-level `errors`. `sigma` is only passed on to the result.

        With clusters, an N(0, τ²) error for each cluster is added too, and the random intercepts are drawn given β*.
        """
        if self.clusters is None or solver.reliability is None:
            coefficients = solver.coefficients(response + errors)
            return ParameterDraw(coefficients, coefficients @ self.predictors, sigma)
        codes = self.clusters.codes
        reliability = solver.reliability
        # Two independent N(0, τ²) arrays (chains, responses, clusters): one perturbs β*, and the other the intercepts.
        shape = (2, *response.shape[:2], reliability.shape[-1])
        cluster_errors, intercept_errors = np.sqrt(tau2) * rng.standard_normal(shape)
        coefficients = solver.coefficients(response + errors + cluster_errors[..., codes])
        fixed_part = coefficients @ self.predictors
        mean_residuals = self.clusters.means(response - fixed_part, solver.weights)
        intercepts = reliability * mean_residuals + np.sqrt(1 - reliability) * intercept_errors
        return ParameterDraw(coefficients, fixed_part + intercepts[..., codes], sigma)

    def _count_cluster_level_columns(self, clusters: Clusters) -> int:
        """Count the predictors that are constant within clusters, the intercept included."""
        columns = self.predictors[0]
        return int((columns == columns[:, clusters.first_rows[clusters.codes]]).all(axis=1).sum())

    def _residual_df(self, n_intercepts: Array | int) -> Array:
        """Return the residual degrees of freedom, if this many clusters have an intercept of their own."""
        included = self.is_included
        n_coefficients = self.predictors.shape[1] if included is None else included.sum(axis=1)[:, None, None]
        if self.clusters is not None and np.any(n_intercepts):
            # The clusters' intercepts span the cluster-level columns, which must not be counted twice.
            n_coefficients = n_coefficients - self._count_cluster_level_columns(self.clusters)
        return _total(self.weights > 0) - n_coefficients - n_intercepts

    def _draw_sigma(self, residuals: Array, df: Array, rng: np.random.Generator) -> Array:
        """Draw σ* from the scaled inverse χ² posterior of σ²."""
        n_rows = _total(self.weights > 0)
        total_weight = _total(self.weights)
        df = np.maximum(df, 1.0)
        variances = _total(self.weights * residuals**2) / total_weight * n_rows / df
        # Unequal weights leave fewer rows' worth of information: Kish's effective sample size.
        effective_df = np.maximum(df * total_weight**2 / _total(self.weights**2) / n_rows, 1.0)
        drawn_variances = variances * effective_df / rng.chisquare(effective_df, variances.shape)
        return np.maximum(np.sqrt(drawn_variances), _LEAST_SIGMA)


def _total(rows: Array | Mask) -> Array:
    """Sum over the last axis, and keep it for broadcasting."""
    return rows.sum(axis=-1, keepdims=True, dtype=np.float64)


class _GeneralisedLeastSquares:
    """The normal equations (X̃ᵀWX + prior) β = X̃ᵀWy, ready to solve for any response y.

    X̃ is X less the share `reliability` of its cluster means, which is left to the random intercepts. Without
    clusters X̃ = X, and this is weighted least squares.
    """

    def __init__(self, regression: BayesianRegression, weights: Array, reliability: Array | None) -> None:
        self.weights = weights
        self.reliability = reliability
        predictors = regression.predictors
        demeaned = predictors
        if regression.clusters is not None and reliability is not None:
            absorbed = reliability * regression.clusters.means(predictors, weights)
            demeaned = predictors - absorbed[..., regression.clusters.codes]
        # This is WX̃, as (chains, rows, columns).
        self._weighted = (demeaned * weights).mT
        gram = predictors @ self._weighted + regression.prior_precision
        diagonal = np.diagonal(gram, axis1=1, axis2=2)
        is_used = diagonal > _RIDGE * diagonal.max(axis=1, keepdims=True)
        if regression.is_included is not None:
            is_used = is_used & regression.is_included
        # The system is scaled to a unit diagonal. An unused column has scale 0, so its coefficient is 0, and it gets a
        # 1 on the diagonal to keep the matrix invertible.
        scale = is_used / np.sqrt(np.where(is_used, diagonal, 1.0))
        ridge = np.eye(gram.shape[1]) * np.where(is_used, _RIDGE, 1.0)[:, None, :]
        self._gram = gram * (scale[:, :, None] * scale[:, None, :]) + ridge
        self._scale = scale[:, None, :]

    def coefficients(self, response: Array) -> Array:
        """Solve for β (chains, responses, columns)."""
        return np.linalg.solve(self._gram, (response @ self._weighted * self._scale).mT).mT * self._scale
