"""Random draws of a regression's parameters, for many chains at once.

Arrays are (chains, columns, rows). A draw refits the response plus fresh noise of the estimated size. For even
noise that is the exact posterior; with weights, clusters or uneven noise it has the sandwich's variance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx.preprocessing.clusters import Clusters

# Only enough to choose among exactly collinear predictors.
_RIDGE = 1e-13
_LEAST_DEVIATION = 1e-9
_NEARLY_WITHIN = 0.999
_SPREAD_STEPS, _NEWTON_STEPS, _SETTLED = 4, 25, 0.02


class Drawn(NamedTuple):
    """`means` includes each cluster's own level. `deviations` is (chains, responses, 1)."""

    slopes: Array
    means: Array
    deviations: Array


@dataclass(frozen=True, eq=False)
class Regression:
    """`weights` is (chains, 1, rows), and 0 in the rows left out. `used` is (chains, columns).

    `pull` is a prior, worth that many rows, that the predictions do not vary over the whole table. It settles the
    slopes that the rows left in cannot tell, such as a level's that they lack, and spares near-duplicate columns.
    """

    predictors: Array
    weights: Array
    used: Mask | None = None
    clusters: Clusters | None = None
    pull: float = 0.0

    @cached_property
    def prior(self) -> Array:
        centred = self.predictors[0] - self.predictors[0].mean(axis=1, keepdims=True)
        return self.pull / centred.shape[1] * (centred @ centred.T)

    def residuals(self, response: Array) -> Array:
        """With clusters the slopes are those within them, and their levels stay in the residuals."""
        pooling = None if self.clusters is None else np.array(_NEARLY_WITHIN)
        return response - _Solver(self, self.weights, pooling).slopes(response) @ self.predictors

    def linear(self, response: Array, shape: Array, rng: np.random.Generator) -> Drawn:
        """Each row's noise is `shape` times a common deviation."""
        if self.clusters is not None and self._spare(len(self.clusters.sizes)).min() > 2:
            return self._with_levels(self.clusters, response, shape, rng)
        solver = _Solver(self, self.weights, None)
        slopes = solver.slopes(response)
        deviations = self._deviations((response - slopes @ self.predictors) / shape, self._spare(0), rng)
        slopes = slopes + solver.slopes(deviations * shape * rng.standard_normal(response.shape))
        return Drawn(slopes, slopes @ self.predictors, deviations)

    def logistic(self, response: Array, rng: np.random.Generator) -> Drawn:
        """Newton's method, and one more step with noise. Clusters' levels are by penalised quasi-likelihood."""
        counted, clusters = self.weights > 0, self.clusters
        # Half a pseudo-row for each column keeps the slopes finite where the classes are separated.
        pull = self.predictors.shape[1] / 2 / counted.sum(axis=-1, keepdims=True)
        share = ((response * self.weights).sum(axis=-1, keepdims=True) + 0.5) / (_total(self.weights) + 1)
        response, means = (response + pull * share) / (1 + pull), np.zeros_like(response)
        between, pooling = np.ones_like(share), None
        for _ in range(_NEWTON_STEPS):
            chance = expit(means)
            information = np.maximum(chance * (1 - chance), 1e-6)
            working, weights = means + (response - chance) / information, self.weights * information
            if clusters is not None:
                pooling = 1 - 1 / (1 + between * clusters.sums(information * counted))
            solver = _Solver(self, weights, pooling)
            slopes = solver.slopes(working)
            last, means = means, slopes @ self.predictors
            if clusters is not None and pooling is not None:
                levels = pooling * clusters.means(working - means, weights)
                between = np.maximum(_total(levels**2) / _total(pooling), 1e-3)
                means += levels[..., clusters.codes]
            if (weights * (means - last) ** 2).sum(axis=-1).max() < _SETTLED:
                break
        noise = rng.standard_normal(means.shape) / np.sqrt(information)
        return self._drawn(solver, working, noise, between, np.ones_like(share), rng)

    def log_spread(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Slopes of the logarithm of the residuals' size."""
        sizes, solver = np.abs(residuals), _Solver(self, self.weights, None)
        sizes = sizes / np.maximum(_total(sizes * self.weights) / _total(self.weights), np.finfo(float).tiny)
        slopes = solver.slopes(np.log(sizes + 0.1))
        for _ in range(_SPREAD_STEPS):
            excess = sizes * np.exp(-(slopes @ self.predictors).clip(-5, 5)) - 1
            slopes += solver.slopes(np.minimum(excess, 5.0))
        return slopes + solver.slopes(np.minimum(excess, 5.0) * rng.standard_normal(excess.shape))

    def _with_levels(self, clusters: Clusters, response: Array, shape: Array, rng: np.random.Generator) -> Drawn:
        """A random intercept, whose variance is drawn from the analysis of variance. Responses share its ratio."""
        precision = (self.weights > 0) / shape**2
        residuals, information = self.residuals(response), clusters.sums(precision)
        levels, count = clusters.means(residuals, precision), _total(information > 0)
        deviations = self._deviations((residuals - levels[..., clusters.codes]) / shape, self._spare(count), rng)
        levels = levels - _total(levels * (information > 0)) / count
        scatter = _total(levels**2 * (information > 0)).sum(axis=1, keepdims=True)
        spare = np.maximum(count - self._constant_columns(clusters), 1.0)
        sampling = _total((information > 0) / np.maximum(information, 1e-300)) / count
        ratio = scatter / rng.chisquare(spare) / (deviations**2).sum(axis=1, keepdims=True) - sampling
        ratio = np.maximum(ratio, 0.0)
        pooling = np.minimum(1 - 1 / (1 + ratio * information), 1 - 1e-9)
        solver = _Solver(self, self.weights * precision, pooling)
        noise = deviations * shape * rng.standard_normal(response.shape)
        return self._drawn(solver, response, noise, ratio * deviations**2, deviations, rng)

    def _drawn(
        self,
        solver: "_Solver",
        response: Array,
        noise: Array,
        between: Array,
        deviations: Array,
        rng: np.random.Generator,
    ) -> Drawn:
        if self.clusters is None or solver.pooling is None:
            slopes = solver.slopes(response + noise)
            return Drawn(slopes, slopes @ self.predictors, deviations)
        codes, pooling = self.clusters.codes, solver.pooling
        shared, own = np.sqrt(between) * rng.standard_normal((2, *response.shape[:2], pooling.shape[-1]))
        slopes = solver.slopes(response + noise + shared[..., codes])
        means = slopes @ self.predictors
        levels = pooling * self.clusters.means(response - means, solver.weights) + np.sqrt(1 - pooling) * own
        return Drawn(slopes, means + levels[..., codes], deviations)

    def _constant_columns(self, clusters: Clusters) -> int:
        columns = self.predictors[0]
        return int((columns == columns[:, clusters.first_rows[clusters.codes]]).all(axis=1).sum())

    def _spare(self, levels: Array | int) -> Array:
        """Degrees of freedom, as a count of rows."""
        fitted = self.predictors.shape[1] if self.used is None else self.used.sum(axis=1)[:, None, None]
        if self.clusters is not None and np.any(levels):
            fitted = fitted - self._constant_columns(self.clusters)
        return _total(self.weights > 0) - fitted - levels

    def _deviations(self, residuals: Array, spare: Array, rng: np.random.Generator) -> Array:
        count, total, spare = _total(self.weights > 0), _total(self.weights), np.maximum(spare, 1.0)
        variances = _total(self.weights * residuals**2) / total * count / spare
        # Unequal weights leave fewer rows' worth of information.
        freedom = np.maximum(spare * total**2 / _total(self.weights**2) / count, 1.0)
        return np.maximum(np.sqrt(variances * freedom / rng.chisquare(freedom, variances.shape)), _LEAST_DEVIATION)


def _total(rows: Array | Mask) -> Array:
    return rows.sum(axis=-1, keepdims=True, dtype=np.float64)


class _Solver:
    """Least squares, with the share `pooling` of each cluster's mean left to its own level."""

    def __init__(self, regression: Regression, weights: Array, pooling: Array | None) -> None:
        predictors = instruments = regression.predictors
        if regression.clusters is not None and pooling is not None:
            taken = pooling * regression.clusters.means(predictors, weights)
            instruments = predictors - taken[..., regression.clusters.codes]
        self.weights, self.pooling, self._weighted = weights, pooling, (instruments * weights).mT
        gram = predictors @ self._weighted + regression.prior
        sizes = np.diagonal(gram, axis1=1, axis2=2)
        used = sizes > _RIDGE * sizes.max(axis=1, keepdims=True)
        used = used if regression.used is None else used & regression.used
        scale = used / np.sqrt(np.where(used, sizes, 1.0))
        both = scale[:, :, None] * scale[:, None, :]
        ridge = np.eye(gram.shape[1]) * np.where(used, _RIDGE, 1.0)[:, None, :]
        self._gram, self._scale = gram * both + ridge, scale[:, None, :]

    def slopes(self, response: Array) -> Array:
        return np.linalg.solve(self._gram, (response @ self._weighted * self._scale).mT).mT * self._scale
