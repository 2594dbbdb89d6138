"""One variable's regression on the others, and a random draw of it in each chain."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.fitting.features import ClusterMean, Design, Feature, Line, Plain
from rifle_cvx.imputation.multiple.fitting.regression import Drawn, Regression
from rifle_cvx.imputation.multiple.samplers import Noise
from rifle_cvx.imputation.multiple.variables import Variable
from rifle_cvx.preprocessing.clusters import Clusters

# A tenth of a row says that predictions lie within about three of the response's deviations.
_PULL, _LEAST_UNEXPLAINED = 0.1, 1e-6
# Without these rows, an exact relation among distant terms gets huge slopes, and a draw that leaves it runs away.
_STEADYING_ROWS = 3.0


@dataclass(frozen=True, eq=False)
class Link:
    """A rising, piecewise-linear map from a number to the scale that it is regressed on."""

    values: Array
    responses: Array

    def forward(self, values: Array) -> Array:
        return _extended(values, self.values, self.responses)

    def back(self, responses: Array) -> Array:
        return _extended(responses, self.responses, self.values)


def _extended(at: Array, xs: Array, ys: Array) -> Array:
    if len(xs) == 2:
        return ys[0] + (at - xs[0]) * ((ys[1] - ys[0]) / (xs[1] - xs[0]))
    return np.interp(at, xs, ys)


@dataclass(frozen=True, eq=False)
class Fit:
    """Arrays are (chains, responses, rows). `logs` is the logarithm of the noise's size, within `reach` if used."""

    response: Array
    weights: Array
    design: Design
    drawn: Drawn
    means: Array
    logs: Array
    spread: Line = field(default_factory=lambda: Line({}))
    reach: Array | None = None
    log_level: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def scales(self) -> Array:
        if self.reach is None:
            return np.broadcast_to(self.drawn.deviations, self.means.shape)
        return self.drawn.deviations * np.exp(self.logs.clip(*self.reach))

    @cached_property
    def noise(self) -> Noise:
        return Noise.of(((self.response - self.means) / self.scales)[:, 0], self.weights[:, 0] > 0)


@dataclass(frozen=True, eq=False)
class Conditional:
    """`features` has each predictor's chance of being used by a chain, and `spread` those of the noise's size.

    `weights` is 0 in the rows that it does not learn from. In a wide table, the terms in `distant` act through
    one offset, and `unread` are those that it must not read even so. `unexplained` is roughly the share of
    the variance that is noise, and `is_skewed` says that the noise is clearly not normal.
    """

    variable: Variable
    features: Mapping[Feature, float]
    weights: Array
    clusters: Clusters | None
    link: Link | None
    is_logistic: bool
    distant: Indices
    unread: Indices
    spread: tuple[Feature, ...] = ()
    unexplained: float = 1.0
    is_skewed: bool = False

    @property
    def curves(self) -> list[Feature]:
        return [each for each in self.features if not isinstance(each, Plain | ClusterMean)]

    @property
    def bent_terms(self) -> frozenset[int]:
        """The terms in its curves and in its noise's size."""
        return frozenset().union(*(each.terms for each in [*self.curves, *self.spread]))

    def response(self, chains: Chains) -> Array:
        if self.link is None:
            return chains.standards[self.variable.terms].swapaxes(0, 1)
        return np.nan_to_num(self.link.forward(chains.raw(self.variable.terms[0])))[:, None]

    def fit(self, chains: Chains, precision: Array | None, rng: np.random.Generator) -> Fit:
        design, response = Design.of(self.features, chains), self.response(chains)
        weights = (self.weights * ~np.isnan(chains.raw(self.variable.terms[0])))[:, None]
        used = rng.random((chains.shape[0], len(self.features) + 1)) < np.array([*self.features.values(), 1.0])
        pull = _PULL * np.clip(self.unexplained, _LEAST_UNEXPLAINED, 1.0)
        regression, logs = Regression(design.columns, weights, used[:, design.owners], self.clusters, pull), 0 * weights
        if self.is_logistic:
            drawn = regression.logistic(response, rng)
            return Fit(response, weights, design, drawn, drawn.means, logs)
        offset = 0.0 if precision is None or not len(self.distant) else self._offset(chains, precision)
        if not self.spread:
            drawn = regression.linear(response - offset, logs + 1, rng)
            return Fit(response, weights, design, drawn, drawn.means + offset, logs)
        residuals, sizes = regression.residuals(response - offset), Design.of(self.spread, chains)
        if self.clusters is not None:
            residuals -= self.clusters.means(residuals, weights)[..., self.clusters.codes]
        slopes = Regression(sizes.columns, weights, pull=_PULL).log_spread(residuals, rng)
        logs = slopes @ sizes.columns
        # The noise grows no further than the rows have shown.
        seen = np.where(weights > 0, logs, np.nan)
        reach = np.array([end(seen, axis=-1, keepdims=True) for end in (np.nanmin, np.nanmax)])
        drawn = regression.linear(response - offset, np.exp(logs.clip(*reach)), rng)
        spread = sizes.line(slopes[:, 0])
        return Fit(response, weights, design, drawn, drawn.means + offset, logs, spread, reach, slopes[:, 0, 0])

    def _offset(self, chains: Chains, precision: Array) -> Array:
        """The distant terms' part in the regression that each chain's precision matrix implies."""
        own = self.variable.terms
        block = np.concatenate([own, self.unread])
        rows = precision[:, block]
        slopes = np.zeros_like(rows[:, : len(own)])
        slopes[..., self.distant] = -np.linalg.solve(rows[..., block], rows[..., self.distant])[:, : len(own)]
        return slopes @ chains.standards.swapaxes(0, 1)


def drawn_precision(chains: Chains, rng: np.random.Generator) -> Array:
    """Each chain's inverse covariance, from its Wishart posterior."""
    (terms, count, rows), tables = chains.standards.shape, chains.standards.swapaxes(0, 1)
    sums = tables.sum(axis=-1, keepdims=True)
    roots = np.linalg.cholesky(tables @ tables.mT - sums @ sums.mT / rows + _STEADYING_ROWS * np.eye(terms))
    bartlett, places = np.tril(rng.standard_normal((count, terms, terms))), np.arange(terms)
    bartlett[:, places, places] = np.sqrt(rng.chisquare(rows - 1 - places, (count, terms)))
    halves = np.linalg.solve(roots.mT, bartlett)
    return halves @ halves.mT
