"""One variable's imputation model given the others, and a draw of its parameters in each chain.

For a numeric variable x, with an increasing transform g, the model is the location-scale regression

    g(x) = Σ β f(others) + u_cluster + offset + σ exp(Σ γ h(others)) ε,

where f and h are features, that is, functions of the other variables, and ε has the residuals' own distribution.
The features h are present only under heteroscedasticity, and the random intercept u only with clusters. If
`is_logistic`, a binary variable has a logistic regression instead. A category has a linear regression of each dummy,
whose predictions serve for matching.

The offset is for wide tables. There only the strongest predictors are features, and the others take the
coefficients of a joint normal model, whose precision matrix Ω is drawn once in an iteration: β = −Ω_xx⁻¹ Ω_x,others.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.models.bayesian_regression import BayesianRegression, ParameterDraw
from rifle_cvx.imputation.multiple.models.features import ClusterMean, Feature, FeatureMatrix, FeatureSum, MainEffect
from rifle_cvx.imputation.multiple.models.residuals import ResidualDistribution
from rifle_cvx.imputation.multiple.models.transform import ResponseTransform
from rifle_cvx.imputation.multiple.variables import ImputationVariable
from rifle_cvx.preprocessing.clusters import Clusters

# A prior worth a tenth of a row says that predictions lie within about three of the response's standard deviations.
_PRIOR_ROWS = 0.1
# That prior is multiplied by the unexplained share of the variance, but at least by this, so that an exact fit has one.
_LEAST_UNEXPLAINED = 1e-6
# This multiple of the identity is added to the scatter matrix. Without it, exactly collinear offset terms get huge
# slopes, and the chain diverges once a draw breaks their relation.
_WISHART_PRIOR_ROWS = 3.0


@dataclass(frozen=True, eq=False)
class LogScaleDraw:
    """A drawn scale model: a row's log scale is its chain's `intercept` plus `predictor`.

    It is clipped between `lowest` and `highest`, its extremes in the fitted rows, so that the errors grow no further
    than the data have shown. Those two are (chains, 1, 1). `relative_scales` (chains, 1, rows) is the exponential of
    the clipped log scale.
    """

    intercept: Array
    predictor: FeatureSum
    lowest: Array
    highest: Array
    relative_scales: Array


@dataclass(frozen=True, eq=False)
class ModelDraw:
    """An imputation model with drawn parameters.

    `response` is g(x). It and `means` are (chains, responses, rows), with a response for each of the variable's
    terms. `weights` is (chains, 1, rows), and 0 in the rows that were not fitted.

    `means` is the whole linear predictor, the offset included. For a logistic model it is the log odds.
    """

    response: Array
    weights: Array
    design: FeatureMatrix
    parameters: ParameterDraw
    means: Array
    log_scale: LogScaleDraw | None = None

    @cached_property
    def scales(self) -> Array:
        """The scale of each row's error."""
        if self.log_scale is None:
            return np.broadcast_to(self.parameters.sigma, self.means.shape)
        return self.parameters.sigma * self.log_scale.relative_scales

    @cached_property
    def errors(self) -> ResidualDistribution:
        """The distribution of ε in the fitted rows, for a variable with one term."""
        standardised = (self.response - self.means) / self.scales
        return ResidualDistribution.estimate(standardised[:, 0], self.weights[:, 0] > 0)


@dataclass(frozen=True, eq=False)
class ConditionalModel:
    """The form of one variable's imputation model.

    Attributes
    ----------
    features
        Each predictor's inclusion probability. A chain draws anew in each iteration which of them it uses, so that
        the imputations carry the uncertainty of the model selection.
    weights
        The rows' weights, which are 0 in the rows that the model is not fitted to.
    transform
        The map g, which only a variable with one term has.
    offset_terms, excluded_terms
        The terms that act through the offset, and those that must not predict the variable at all. The latter are
        marginalised out of the joint normal model.
    scale_features
        The predictors h of the log scale.
    unexplained
        Roughly the share of the response's variance that is residual.
    is_skewed
        Whether the residuals are clearly not normal, by skew or in any other way.
    """

    variable: ImputationVariable
    features: Mapping[Feature, float]
    weights: Array
    clusters: Clusters | None
    transform: ResponseTransform | None
    is_logistic: bool
    offset_terms: Indices
    excluded_terms: Indices
    scale_features: tuple[Feature, ...] = ()
    unexplained: float = 1.0
    is_skewed: bool = False

    @property
    def main_effect_terms(self) -> list[int]:
        """The terms that enter as main effects, strongest first."""
        return [feature.term for feature in self.features if isinstance(feature, MainEffect)]

    @property
    def nonlinear_features(self) -> list[Feature]:
        """Its interactions, squares, spline terms and transforms."""
        return [feature for feature in self.features if not isinstance(feature, MainEffect | ClusterMean)]

    @property
    def nonlinear_terms(self) -> frozenset[int]:
        """The terms in its nonlinear features and in its scale model."""
        features = [*self.nonlinear_features, *self.scale_features]
        return frozenset(term for feature in features for term in feature.terms)

    def response(self, chains: Chains) -> Array:
        """Return the variable on the regression's scale, as (chains, responses, rows).

        A row that a skip pattern leaves empty has the placeholder 0, and `draw` gives it weight 0.
        """
        if self.transform is None:
            return chains.standardised[self.variable.terms].swapaxes(0, 1)
        return np.nan_to_num(self.transform.forward(chains.raw(self.variable.first_term)))[:, None]

    def draw(self, chains: Chains, precision: Array | None, rng: np.random.Generator) -> ModelDraw:
        """Fit the model to each chain's current values, and draw its parameters.

        `precision` comes from `draw_precision`. Without it there is no offset.
        """
        design = FeatureMatrix.build(self.features, chains)
        response = self.response(chains)
        weights = (self.weights * ~np.isnan(chains.raw(self.variable.first_term)))[:, None]
        # The intercept is always included. Its probability comes last, since its `feature_of_column` is -1.
        probabilities = np.array([*self.features.values(), 1.0])
        is_included = rng.random((chains.n_chains, len(probabilities))) < probabilities
        prior_rows = _PRIOR_ROWS * np.clip(self.unexplained, _LEAST_UNEXPLAINED, 1.0)
        regression = BayesianRegression(
            design.columns, weights, is_included[:, design.feature_of_column], self.clusters, prior_rows
        )
        if self.is_logistic:
            parameters = regression.draw_logistic(response, rng)
            return ModelDraw(response, weights, design, parameters, parameters.means)

        offset = 0.0 if precision is None or not len(self.offset_terms) else self._offset(chains, precision)
        log_scale = None
        if self.scale_features:
            log_scale = self._draw_log_scale(chains, regression.residuals(response - offset), weights, rng)
        relative_scales = np.ones_like(weights) if log_scale is None else log_scale.relative_scales
        parameters = regression.draw_linear(response - offset, relative_scales, rng)
        return ModelDraw(response, weights, design, parameters, parameters.means + offset, log_scale)

    def _draw_log_scale(
        self, chains: Chains, residuals: Array, weights: Array, rng: np.random.Generator
    ) -> LogScaleDraw:
        """Draw the scale model's γ. With clusters, `residuals` is first centred within each, in place."""
        if self.clusters is not None:
            residuals -= self.clusters.means(residuals, weights)[..., self.clusters.codes]
        design = FeatureMatrix.build(self.scale_features, chains)
        gamma = BayesianRegression(design.columns, weights, prior_rows=_PRIOR_ROWS).draw_log_scale(residuals, rng)
        log_scales = gamma @ design.columns
        in_fitted_rows = np.where(weights > 0, log_scales, np.nan)
        lowest = np.nanmin(in_fitted_rows, axis=-1, keepdims=True)
        highest = np.nanmax(in_fitted_rows, axis=-1, keepdims=True)
        return LogScaleDraw(
            intercept=gamma[:, 0, 0],
            predictor=design.linear_predictor(gamma[:, 0]),
            lowest=lowest,
            highest=highest,
            relative_scales=np.exp(log_scales.clip(lowest, highest)),
        )

    def _offset(self, chains: Chains, precision: Array) -> Array:
        """Return the offset (chains, responses, rows), with the coefficients that each chain's `precision` implies."""
        n_responses = len(self.variable.terms)
        # The excluded terms count as further responses, which marginalises them out.
        block = np.concatenate([self.variable.terms, self.excluded_terms])
        block_rows = precision[:, block]
        block_coefficients = -np.linalg.solve(block_rows[..., block], block_rows[..., self.offset_terms])
        coefficients = np.zeros_like(block_rows[:, :n_responses])
        coefficients[..., self.offset_terms] = block_coefficients[:, :n_responses]
        return coefficients @ chains.standardised.swapaxes(0, 1)


def draw_precision(chains: Chains, rng: np.random.Generator) -> Array:
    """Draw the standardised terms' precision matrix Ω (chains, terms, terms) from its Wishart posterior.

    With LLᵀ the scatter matrix plus the prior, Ω ~ Wishart(n − 1, (LLᵀ)⁻¹) is drawn by the Bartlett decomposition:
    Ω = L⁻ᵀAAᵀL⁻¹, where A is lower triangular, with A_ii² ~ χ²(n − 1 − i) for i = 0, 1, … and N(0, 1) entries below.
    """
    n_terms, n_chains, n_rows = chains.standardised.shape
    tables = chains.standardised.swapaxes(0, 1)
    sums = tables.sum(axis=-1, keepdims=True)
    scatter = tables @ tables.mT - sums @ sums.mT / n_rows
    cholesky = np.linalg.cholesky(scatter + _WISHART_PRIOR_ROWS * np.eye(n_terms))
    bartlett = np.tril(rng.standard_normal((n_chains, n_terms, n_terms)))
    diagonal = np.arange(n_terms)
    bartlett[:, diagonal, diagonal] = np.sqrt(rng.chisquare(n_rows - 1 - diagonal, (n_chains, n_terms)))
    root = np.linalg.solve(cholesky.mT, bartlett)
    return root @ root.mT
