"""Outcome models p(y | x) for the GLM's imputation: logistic, negative binomial, and location-scale regression.

Each is fitted by penalised maximum likelihood. They are chosen by the data and not by the loss, so that every loss is
fitted to the same imputed data sets.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, expit, gammaln, ndtri, softmax

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.weights import Weights, weighted_sum
from rifle_cvx.imputation.column_regression import ColumnRegression, best_logarithm

# The limits on L-BFGS iterations. A refit starts from the last fit, and so needs fewer.
_FIRST_FIT_STEPS = 40
_REFIT_STEPS = 12
# The noise mixture gets a component for every so many rows, up to a limit. More follow its shape better, but overfit.
_ROWS_PER_COMPONENT = 120
_MAX_COMPONENTS = 5
# The components' degrees of freedom. Fewer would resist outliers more, and fit normal noise less well.
_T_DF = 7
_LOG_T_CONSTANT = gammaln((_T_DF + 1) / 2) - gammaln(_T_DF / 2) - np.log(_T_DF * np.pi) / 2
# A component's least width, without which the likelihood would be unbounded.
_MIN_WIDTH = 0.01
# A density would put a spike on a value that more than this share of the rows have.
_MAX_TIED_SHARE = 0.1
# Larger whole numbers are treated as continuous, since a count's log-likelihood would lose its digits.
_MAX_COUNT = 1e9
# The range of the log of the negative binomial's size. At the top it is practically a Poisson.
_MIN_LOG_SIZE = -10
_MAX_LOG_SIZE = 15
# The Huber regression is only a start, so it gets a fixed number of reweightings.
_N_HUBER_REWEIGHTINGS = 10
# The noise is clipped here, so that a wild value's density does not underflow to 0.
_MAX_NOISE = 1e20


class _LikelihoodDerivatives(NamedTuple):
    """The weighted log-likelihood, and its gradients.

    `by_predictor` has shape (predictors, rows), and is not weighted. `by_shape` is the weighted gradient in `shape`.
    """

    value: Array
    by_predictor: Array
    by_shape: Array


class OutcomeModel(ABC):
    """A model in which y depends on a whitened row through the linear predictors row @ `slopes`.

    `shape` holds the other parameters, as one vector for the optimiser. `y` is the target on the model's own scale.
    `prior_precisions` has the precision of a normal prior on each predictor's slopes, and `description` names the
    model in the notes.
    """

    description: str
    prior_precisions: tuple[float, ...] = (1.0,)

    def __init__(self, y: Array, slopes: Array, shape: Array) -> None:
        self.y = y
        self.slopes = slopes
        self.shape = shape

    @abstractmethod
    def log_density(self, y: Array, predictors: Array) -> Array:
        """Return the log density, up to a term in y alone. The predictors lie along the first axis."""

    @abstractmethod
    def derivatives(self, y: Array, predictors: Array, weights: Weights) -> _LikelihoodDerivatives:
        """Return the whole log-likelihood and its gradients."""

    def fit(self, rows: Array, y: Array, weights: Weights, max_steps: int = _REFIT_STEPS) -> float:
        """Climb the penalised log-likelihood from the present parameters, and return its value."""

        def set_and_evaluate(parameters: Array) -> tuple[float, Array]:
            """Adopt the parameters, and return minus the penalised log-likelihood per row, with its gradient."""
            self.shape = parameters[self.slopes.size :]
            self.slopes = parameters[: self.slopes.size].reshape(self.slopes.shape)
            likelihood = self.derivatives(y, (rows @ self.slopes).T, weights)
            by_predictor = likelihood.by_predictor if weights is None else likelihood.by_predictor * weights
            prior_gradient = self.slopes * self.prior_precisions
            value = np.vdot(prior_gradient, self.slopes) / 2 - likelihood.value
            gradient = np.append(prior_gradient - (by_predictor @ rows).T, -likelihood.by_shape)
            return value / len(rows), gradient / len(rows)

        with np.errstate(all="ignore"):
            start = np.append(self.slopes, self.shape)
            options = {"maxiter": max_steps, "ftol": 1e-12}
            result = minimize(set_and_evaluate, start, jac=True, method="L-BFGS-B", options=options)
            value, _ = set_and_evaluate(result.x if np.isfinite(result.fun) else start)
            return -len(rows) * value


class LogisticOutcome(OutcomeModel):
    """Logistic regression for a target with two values. `shape` holds the intercept."""

    description = "a logistic model"
    prior_precisions = (0.1,)

    def __init__(self, y: Array, rows: Array) -> None:
        super().__init__((y == y.max()).astype(np.float64), np.zeros((rows.shape[1], 1)), np.zeros(1))

    def log_density(self, y: Array, predictors: Array) -> Array:
        """Return the Bernoulli log probability."""
        return -np.logaddexp(0.0, (1 - 2 * y) * (predictors[0] + self.shape[0]))

    def derivatives(self, y: Array, predictors: Array, weights: Weights) -> _LikelihoodDerivatives:
        """Return the log-likelihood and its gradients, which are the residuals and their sum."""
        residuals = y - expit(predictors + self.shape[0])
        value = weighted_sum(self.log_density(y, predictors), weights)
        return _LikelihoodDerivatives(value, residuals, weighted_sum(residuals, weights))


class NegativeBinomialOutcome(OutcomeModel):
    """Negative binomial regression. `shape` holds the intercept of the log mean, and the log of the size."""

    description = "a negative binomial model"

    def __init__(self, y: Array, rows: Array) -> None:
        super().__init__(y, np.zeros((rows.shape[1], 1)), np.array([np.log(y.mean()), 0.0]))

    def log_density(self, y: Array, predictors: Array) -> Array:
        """Return the log probability without its binomial coefficient."""
        intercept, free_log_size = self.shape
        log_size = np.clip(free_log_size, _MIN_LOG_SIZE, _MAX_LOG_SIZE)
        log_odds = predictors[0] + intercept - log_size
        return -y * np.logaddexp(0.0, -log_odds) - np.exp(log_size) * np.logaddexp(0.0, log_odds)

    def derivatives(self, y: Array, predictors: Array, weights: Weights) -> _LikelihoodDerivatives:
        """Return the log-likelihood and its gradients. The one in the log size is 0 where that is clipped."""
        intercept, free_log_size = self.shape
        log_size = np.clip(free_log_size, _MIN_LOG_SIZE, _MAX_LOG_SIZE)
        size = np.exp(log_size)
        log_odds = predictors[0] + intercept - log_size
        log_probabilities = self.log_density(y, predictors) + gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        by_log_odds = y - (y + size) * expit(log_odds)
        by_log_size = size * (digamma(y + size) - digamma(size) - np.logaddexp(0.0, log_odds)) - by_log_odds
        size_gradient = weighted_sum(by_log_size, weights) if log_size == free_log_size else 0.0
        by_shape = np.array([weighted_sum(by_log_odds, weights), size_gradient])
        return _LikelihoodDerivatives(weighted_sum(log_probabilities, weights), by_log_odds[None], by_shape)


class _NoiseComponents(NamedTuple):
    """The rows' `noise`, and for each t component its weighted density, z = (noise − centre) / width, and width."""

    noise: Array
    densities: Array
    z: Array
    widths: Array


class LocationScaleOutcome(OutcomeModel):
    """Heteroscedastic regression: y = first predictor + exp(second predictor) · noise.

    The noise is a mixture of t distributions, so it may be skewed and have outliers. `shape` holds their log weights,
    then their centres, and then their log widths. y may be a transform of the target. `log_jacobian` is then the mean
    log slope of that transform, which makes the likelihoods of different transforms comparable.
    """

    # The location is almost free, while the scale is held near a constant.
    prior_precisions = (1e-6, 25.0)

    def __init__(self, y: Array, rows: Array, scale_description: str, log_jacobian: float = 0.0) -> None:
        # The start is a Huber regression, by iteratively reweighted least squares.
        design = np.column_stack([rows, np.ones(len(y))])
        y = y - np.median(y)
        residuals = y
        for _ in range(_N_HUBER_REWEIGHTINGS):
            # The residuals' scale is also Huber's threshold. The small addition keeps it positive for an exact fit.
            unit = float(np.median(np.abs(residuals))) + 1e-9 * float(np.abs(y).mean())
            root_weights = 1 / np.sqrt(np.maximum(np.abs(residuals) / unit, 1.0))
            coefficients = np.linalg.lstsq(design * root_weights[:, None], y * root_weights)[0]
            residuals = y - design @ coefficients

        # The components start with equal weights, at evenly spaced quantiles of the residuals.
        n_components = int(np.clip(len(y) // _ROWS_PER_COMPONENT, 1, _MAX_COMPONENTS))
        log_weights = np.zeros(n_components)
        centres = np.quantile(residuals / unit, (np.arange(n_components) + 0.5) / n_components)
        log_widths = np.full(n_components, -np.log(n_components) / 2)
        slopes = np.outer(coefficients[:-1] / unit, [1.0, 0.0])  # The log scale starts with slopes of 0.
        super().__init__((y - coefficients[-1]) / unit, slopes, np.concatenate([log_weights, centres, log_widths]))
        self.description = f"a linear model of {scale_description}, with noise of any shape"
        self.log_jacobian = log_jacobian - np.log(unit)

    def log_density(self, y: Array, predictors: Array) -> Array:
        """Return the log density without its constants."""
        return np.log(self._components(y, predictors).densities.sum(axis=0)) - predictors[1]

    def derivatives(self, y: Array, predictors: Array, weights: Weights) -> _LikelihoodDerivatives:
        """Return the log-likelihood of the untransformed target, and its gradients."""
        components = self._components(y, predictors)
        z = components.z
        widths = components.widths
        log_scale = predictors[1]
        density = components.densities.sum(axis=0)
        responsibilities = components.densities / density
        # This is minus the derivative of the log density in each component's z.
        influences = responsibilities * (_T_DF + 1) * z / (_T_DF + z * z)
        noise_influence = (influences / widths).sum(axis=0)
        by_predictor = np.array([noise_influence * np.exp(-log_scale), noise_influence * components.noise - 1])

        total_weight = len(density) if weights is None else weights.sum()
        by_log_weight = weighted_sum(responsibilities, weights) - total_weight * softmax(self.shape[: len(z)])
        by_centre = weighted_sum(influences / widths, weights)
        # The last factor is d log(width) / d parameter, since width = exp(parameter) + `_MIN_WIDTH`.
        by_log_width = weighted_sum(influences * z - responsibilities, weights) * (1 - _MIN_WIDTH / widths[:, 0])
        value = weighted_sum(np.log(density) - log_scale + _LOG_T_CONSTANT + self.log_jacobian, weights)
        return _LikelihoodDerivatives(value, by_predictor, np.concatenate([by_log_weight, by_centre, by_log_width]))

    def _components(self, y: Array, predictors: Array) -> _NoiseComponents:
        location, log_scale = predictors
        noise = np.clip((y - location) * np.exp(-log_scale), -_MAX_NOISE, _MAX_NOISE)
        # The components lie along a new first axis, and broadcast against the noise.
        log_weights, centres, log_widths = np.expand_dims(self.shape.reshape(3, -1), tuple(range(2, 2 + noise.ndim)))
        widths = np.exp(log_widths) + _MIN_WIDTH
        z = (noise - centres) / widths
        densities = softmax(log_weights) / widths * (1 + z * z / _T_DF) ** (-(_T_DF + 1) / 2)
        return _NoiseComponents(noise, densities, z, widths)


def normal_scores(y: Array, rng: np.random.Generator) -> Array:
    """Return the normal quantile of each value's rank, with ties in random order."""
    ranks = np.argsort(np.lexsort([rng.random(len(y)), y]))
    return ndtri((ranks + 0.5) / len(y))


def likeliest_outcome(y: Array, rows: Array, weights: Weights, rng: np.random.Generator) -> OutcomeModel:
    """Fit the models that suit the target's values, and return the one with the greatest penalised likelihood."""
    values, counts = np.unique(y, return_counts=True)
    is_integer = bool((y % 1 == 0).all() and np.abs(y).max() < _MAX_COUNT)
    models: list[OutcomeModel] = []
    if len(values) == 2:
        models.append(LogisticOutcome(y, rows))
    elif not is_integer and counts.max() > _MAX_TIED_SHARE * len(y):
        models.append(LocationScaleOutcome(normal_scores(y, rng), rows, "its ranks"))
    else:
        # Spread over its unit interval, an integer has a density that compares with a count's probability.
        jitter = rng.uniform(-0.5, 0.5, len(y))
        continuous = y + jitter if is_integer else y
        models.append(LocationScaleOutcome(continuous, rows, "its values"))
        log_model = _log_scale_model(continuous, rows, weights)
        if log_model is not None:
            models.append(log_model)
        if is_integer and values[0] >= 0:
            models.append(NegativeBinomialOutcome(y, rows))
    return max(models, key=lambda model: model.fit(rows, model.y, weights, _FIRST_FIT_STEPS))


def _log_scale_model(y: Array, rows: Array, weights: Weights) -> OutcomeModel | None:
    """Return a model of the target's log distance from a floor or a ceiling, if the data show one.

    The origin is estimated, so that the choice does not depend on the target's own origin or sign.
    """
    if np.ptp(y) == 0:
        return None
    coefficients = np.linalg.lstsq(np.column_stack([rows, np.ones(len(y))]), y)[0]
    # The regression on all the terms is reduced to one on its own fitted score, in the target's standard deviations.
    logarithm = best_logarithm(ColumnRegression.of(y, rows @ coefficients[:-1, None] / y.std()))
    if not logarithm.is_significant:
        return None
    logs = logarithm.logs(y)
    return LocationScaleOutcome(logarithm.sign * logs, rows, "its logarithm", -np.average(logs, weights=weights))
