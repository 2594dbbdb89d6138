"""Working models of the target given the columns, which say how likely each filling of a row is.

They are chosen by the data and not by the loss, so that every loss is fitted to the same tables.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, expit, gammaln, ndtri, softmax

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.weights import Weights, weighted_sum
from rifle_cvx.imputation.limits import ColumnRegression, best_logarithm

_FIRST_STEPS, _LATER_STEPS = 40, 12
_MOST_PARTS, _ROWS_PER_PART, _FREEDOM, _NARROWEST = 5, 120, 7, 0.01
_LOG_T_PEAK = gammaln((_FREEDOM + 1) / 2) - gammaln(_FREEDOM / 2) - np.log(_FREEDOM * np.pi) / 2
# A density would put a spike on a value that more rows than this share.
_ATOM = 0.1
_LARGEST_COUNT = 1e9


class Outcome:
    """The target depends on a row through the indices row @ `slopes`. `shape` holds the other parameters.

    Rows are whitened, and `priors` has the precision of a normal prior on each index's slopes.
    """

    words: str
    priors: tuple[float, ...] = (1.0,)

    def __init__(self, y: Array, slopes: Array, shape: Array) -> None:
        self.y, self.slopes, self.shape = y, slopes, shape

    def log_density(self, y: Array, indices: Array) -> Array:
        """Up to a term in y alone. `indices` has the indices along its first axis."""
        raise NotImplementedError

    def derivatives(self, y: Array, indices: Array, weights: Weights) -> tuple[Array, Array, Array]:
        """The weighted log-likelihood, each row's own gradient in its indices, and the whole one in the shape."""
        raise NotImplementedError

    def improve(self, rows: Array, y: Array, weights: Weights, steps: int = _LATER_STEPS) -> float:
        """Climb the likelihood from the present parameters, and return it."""

        def cost(point: Array) -> tuple[float, Array]:
            self.slopes, self.shape = point[: self.slopes.size].reshape(self.slopes.shape), point[self.slopes.size :]
            value, by_index, by_shape = self.derivatives(y, (rows @ self.slopes).T, weights)
            by_index = by_index if weights is None else by_index * weights
            pull = self.slopes * self.priors
            gradient = np.append(pull - (by_index @ rows).T, -by_shape)
            return (np.vdot(pull, self.slopes) / 2 - value) / len(rows), gradient / len(rows)

        with np.errstate(all="ignore"):
            start = np.append(self.slopes, self.shape)
            found = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": steps, "ftol": 1e-12})
            return -len(rows) * cost(found.x if np.isfinite(found.fun) else start)[0]


class Binary(Outcome):
    words = "a logistic model"
    priors = (0.1,)

    def __init__(self, y: Array, rows: Array) -> None:
        super().__init__(1.0 * (y == y.max()), np.zeros((rows.shape[1], 1)), np.zeros(1))

    def log_density(self, y: Array, indices: Array) -> Array:
        return -np.logaddexp(0.0, (1 - 2 * y) * (indices[0] + self.shape[0]))

    def derivatives(self, y: Array, indices: Array, weights: Weights) -> tuple[Array, Array, Array]:
        surprise = y - expit(indices + self.shape[0])
        return weighted_sum(self.log_density(y, indices), weights), surprise, weighted_sum(surprise, weights)


class Counts(Outcome):
    """`shape` is the intercept of the log mean, and the log of the size, which is infinite for a Poisson."""

    words = "a negative binomial model"

    def __init__(self, y: Array, rows: Array) -> None:
        super().__init__(y, np.zeros((rows.shape[1], 1)), np.array([np.log(y.mean()), 0.0]))

    def log_density(self, y: Array, indices: Array) -> Array:
        log_size = np.clip(self.shape[1], -10, 15)
        odds = indices[0] + self.shape[0] - log_size
        return -y * np.logaddexp(0.0, -odds) - np.exp(log_size) * np.logaddexp(0.0, odds)

    def derivatives(self, y: Array, indices: Array, weights: Weights) -> tuple[Array, Array, Array]:
        log_size = np.clip(self.shape[1], -10, 15)
        size, odds = np.exp(log_size), indices[0] + self.shape[0] - log_size
        value = self.log_density(y, indices) + gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        by_odds = y - (y + size) * expit(odds)
        by_size = size * (digamma(y + size) - digamma(size) - np.logaddexp(0.0, odds)) - by_odds
        by_shape = [weighted_sum(by_odds, weights), weighted_sum(by_size, weights) * (log_size == self.shape[1])]
        return weighted_sum(value, weights), by_odds[None], np.array(by_shape)


class Noisy(Outcome):
    """y = first index + exp(second index) · noise. The noise is a mixture of t distributions, so it may be
    skewed and have outliers; `shape` holds their log weights, centres and log widths.

    y may be a function of the target, whose mean log slope is `stretch`.
    """

    priors = (1e-6, 25.0)

    def __init__(self, y: Array, rows: Array, words: str, stretch: float = 0.0) -> None:
        design, y, weights = np.column_stack([rows, np.ones(len(y))]), y - np.median(y), np.ones(len(y))
        residuals = y
        for _ in range(10):
            unit = float(np.median(np.abs(residuals))) + 1e-9 * float(np.abs(y).mean())
            weights = 1 / np.sqrt(np.maximum(np.abs(residuals) / unit, 1.0))
            start = np.linalg.lstsq(design * weights[:, None], y * weights)[0]
            residuals = y - design @ start
        parts = int(np.clip(len(y) // _ROWS_PER_PART, 1, _MOST_PARTS))
        centres = np.quantile(residuals / unit, (np.arange(parts) + 0.5) / parts)
        shape = np.concatenate([np.zeros(parts), centres, np.full(parts, -np.log(parts) / 2)])
        super().__init__((y - start[-1]) / unit, np.outer(start[:-1] / unit, [1.0, 0.0]), shape)
        self.words, self.stretch = f"a linear model of {words}, with noise of any shape", stretch - np.log(unit)

    def log_density(self, y: Array, indices: Array) -> Array:
        return np.log(self._parts(y, indices)[0].sum(axis=0)) - indices[1]

    def derivatives(self, y: Array, indices: Array, weights: Weights) -> tuple[Array, Array, Array]:
        densities, z, widths, noise = self._parts(y, indices)
        total = densities.sum(axis=0)
        shares = densities / total
        pulls = shares * (_FREEDOM + 1) * z / (_FREEDOM + z * z)
        by_noise = (pulls / widths).sum(axis=0)
        by_index = np.array([by_noise * np.exp(-indices[1]), by_noise * noise - 1])
        n = len(total) if weights is None else weights.sum()
        by_weight = weighted_sum(shares, weights) - n * softmax(self.shape[: len(z)])
        by_width = weighted_sum(pulls * z - shares, weights) * (1 - _NARROWEST / widths[:, 0])
        value = weighted_sum(np.log(total) - indices[1] + _LOG_T_PEAK + self.stretch, weights)
        return value, by_index, np.concatenate([by_weight, weighted_sum(pulls / widths, weights), by_width])

    def _parts(self, y: Array, indices: Array) -> tuple[Array, Array, Array, Array]:
        noise = np.clip((y - indices[0]) * np.exp(-indices[1]), -1e20, 1e20)
        weights, centres, widths = self.shape.reshape(3, -1, *[1] * noise.ndim)
        widths = np.exp(widths) + _NARROWEST
        z = (noise - centres) / widths
        return softmax(weights) / widths * (1 + z * z / _FREEDOM) ** (-(_FREEDOM + 1) / 2), z, widths, noise


def normal_scores(y: Array, rng: np.random.Generator) -> Array:
    """The normal quantile of each value's rank, with ties in random order."""
    return ndtri((np.argsort(np.lexsort([rng.random(len(y)), y])) + 0.5) / len(y))


def likeliest_outcome(y: Array, rows: Array, weights: Weights, rng: np.random.Generator) -> Outcome:
    """The best fit among the models that suit the target's values."""
    values, counts = np.unique(y, return_counts=True)
    is_whole, found = bool((y % 1 == 0).all() and np.abs(y).max() < _LARGEST_COUNT), list[Outcome]()
    if len(values) == 2:
        found.append(Binary(y, rows))
    elif not is_whole and counts.max() > _ATOM * len(y):
        found.append(Noisy(normal_scores(y, rng), rows, "its ranks"))
    else:
        # Spread over its unit interval, a whole number has a density that compares with a count's probability.
        spread = y + is_whole * rng.uniform(-0.5, 0.5, len(y))
        found.append(Noisy(spread, rows, "its values"))
        found += _logarithmic(spread, rows, weights)
        if is_whole and values[0] >= 0:
            found.append(Counts(y, rows))
    return max(found, key=lambda each: each.improve(rows, each.y, weights, _FIRST_STEPS))


def _logarithmic(y: Array, rows: Array, weights: Weights) -> list[Outcome]:
    """A model of the target's log distance from a floor or a ceiling, if the data show one.

    The origin is estimated, so that the choice does not depend on the target's own origin or sign.
    """
    if np.ptp(y) == 0:
        return []
    line = np.linalg.lstsq(np.column_stack([rows, np.ones(len(y))]), y)[0]
    logarithm = best_logarithm(ColumnRegression.of(y, rows @ line[:-1, None] / y.std()))
    if not logarithm.is_significant:
        return []
    logs = logarithm.logs(y)
    return [Noisy(logarithm.sign * logs, rows, "its logarithm", -np.average(logs, weights=weights))]
