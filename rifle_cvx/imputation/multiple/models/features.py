"""The predictors of the imputation models, as functions of a table's terms, and their design matrices.

A term is one numeric column of the encoded table, a number or a category's dummy, and is known by its index. A
feature is a function of some terms, and gives one or more columns of a design matrix.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rifle_cvx._utils.checks import Array, Indices

# A product's factors are clipped at this many standard deviations, so that an extreme imputed value cannot
# give ever more extreme ones in later iterations.
_LARGEST_FACTOR = 4.0


class TermSource(Protocol):
    """Some rows of some chains, from which features are computed: `Chains` or `ChainRows`."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one term's values."""

    def raw(self, term: int) -> Array:
        """Return a term's values, in the data's units."""

    def standard(self, term: int) -> Array:
        """Return a term's standardised values."""

    def cluster_mean(self, term: int) -> Array:
        """Return the mean of a standardised term in each row's cluster."""


class Feature(Protocol):
    """A predictor, which gives one or more columns of a design matrix."""

    @property
    def terms(self) -> frozenset[int]:
        """The terms whose change in a row changes this predictor there."""

    def columns(self, source: TermSource) -> Sequence[Array]:
        """Compute its columns."""


@dataclass(frozen=True)
class MainEffect:
    """A standardised term x."""

    term: int

    @property
    def terms(self) -> frozenset[int]:
        """The one term that it reads."""
        return frozenset([self.term])

    def columns(self, source: TermSource) -> Sequence[Array]:
        """Return the standardised term."""
        return [source.standard(self.term)]


@dataclass(frozen=True)
class ClusterMean:
    """A term's mean in the row's cluster, which separates the slope between clusters from that within them.

    Its `terms` are empty, since the mean is held fixed while new values for a row are proposed.
    """

    term: int
    terms: frozenset[int] = frozenset()

    def columns(self, source: TermSource) -> Sequence[Array]:
        """Return the cluster means."""
        return [source.cluster_mean(self.term)]


@dataclass(frozen=True)
class ProductTerm:
    """The interaction of two standardised terms, or the square of one."""

    first: int
    second: int

    @property
    def terms(self) -> frozenset[int]:
        """Its factors."""
        return frozenset([self.first, self.second])

    def columns(self, source: TermSource) -> Sequence[Array]:
        """Return the product of the clipped factors."""
        first = source.standard(self.first).clip(-_LARGEST_FACTOR, _LARGEST_FACTOR)
        second = source.standard(self.second).clip(-_LARGEST_FACTOR, _LARGEST_FACTOR)
        return [first * second]

    def describe(self, names: Sequence[str]) -> str:
        """Name it for the user, given every term's name."""
        if self.first == self.second:
            return f"{names[self.first]}^2"
        return f"{names[self.first]}*{names[self.second]}"


@dataclass(frozen=True)
class SplineTerm:
    """The linear spline term max(x − knot, 0), for a standardised term x."""

    term: int
    knot: float

    @property
    def terms(self) -> frozenset[int]:
        """The one term that it reads."""
        return frozenset([self.term])

    def columns(self, source: TermSource) -> Sequence[Array]:
        """Return the part of the term above the knot."""
        return [np.maximum(source.standard(self.term) - self.knot, 0.0)]

    def describe(self, names: Sequence[str]) -> str:
        """Name it for the user, given every term's name."""
        return f"a spline term in {names[self.term]}"


@dataclass(frozen=True, eq=False)
class FeatureMatrix:
    """A design matrix: `columns` is (chains, columns, rows), and starts with the intercept.

    Built from `ChainRows`, it has no axis of chains, and is (columns, positions).

    `feature_of_column` has each column's index in `features`, and -1 for the intercept.
    """

    features: tuple[Feature, ...]
    feature_of_column: Indices
    columns: Array

    @classmethod
    def build(cls, features: Iterable[Feature], source: TermSource) -> "FeatureMatrix":
        """Evaluate the features in some rows."""
        features = tuple(features)
        columns = [np.ones(source.shape)]
        feature_of_column = [-1]
        for index, feature in enumerate(features):
            for column in feature.columns(source):
                columns.append(column)
                feature_of_column.append(index)
        matrix = np.stack(columns, axis=-2)
        # Only a formula's expressions can be NaN, outside their domains. They are standardised, so 0 is their mean.
        if not all(isinstance(feature, MainEffect | ClusterMean | ProductTerm | SplineTerm) for feature in features):
            matrix[np.isnan(matrix)] = 0.0
        return cls(features, np.array(feature_of_column, dtype=np.intp), matrix)

    def linear_predictor(self, coefficients: Array) -> "FeatureSum":
        """Pair each feature with its part of the coefficients (chains, columns)."""
        return FeatureSum(
            {feature: coefficients.T[self.feature_of_column == index] for index, feature in enumerate(self.features)}
        )


@dataclass(frozen=True, eq=False)
class FeatureSum:
    """A linear predictor Σ β f(x), without its intercept. Each feature f has coefficients (columns, chains)."""

    coefficients: Mapping[Feature, Array]

    def involving(self, terms: Sequence[int]) -> "FeatureSum":
        """Return the part that changes with these terms."""
        return FeatureSum({f: beta for f, beta in self.coefficients.items() if not f.terms.isdisjoint(terms)})

    def not_involving(self, terms: Sequence[int]) -> "FeatureSum":
        """Return the part that does not change with these terms."""
        return FeatureSum({f: beta for f, beta in self.coefficients.items() if f.terms.isdisjoint(terms)})

    def evaluate(self, source: TermSource, chain_ids: Indices) -> Array:
        """Evaluate it in some rows, each with the coefficients of its own chain."""
        total = np.zeros(source.shape)
        for feature, coefficients in self.coefficients.items():
            for column, coefficient in zip(feature.columns(source), coefficients, strict=True):
                total += column * coefficient.take(chain_ids)
        return total
