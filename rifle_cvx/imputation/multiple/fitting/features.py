"""The predictors of the chains' regressions, as functions of a table's terms."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rifle_cvx._utils.checks import Array, Indices

# Curves go on as lines beyond this many deviations, so that one far value cannot feed back on itself.
_REACH = 4.0


class View(Protocol):
    """Some rows of some chains."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def raw(self, term: int) -> Array: ...

    def standard(self, term: int) -> Array: ...

    def cluster_mean(self, term: int) -> Array: ...


class Feature(Protocol):
    @property
    def terms(self) -> frozenset[int]:
        """The terms whose change in a row changes this predictor there."""

    def columns(self, view: View) -> Sequence[Array]: ...


@dataclass(frozen=True)
class Plain:
    term: int

    @property
    def terms(self) -> frozenset[int]:
        return frozenset([self.term])

    def columns(self, view: View) -> Sequence[Array]:
        return [view.standard(self.term)]


@dataclass(frozen=True)
class ClusterMean:
    """It separates a slope between clusters from the slope within them."""

    term: int
    terms: frozenset[int] = frozenset()

    def columns(self, view: View) -> Sequence[Array]:
        return [view.cluster_mean(self.term)]


@dataclass(frozen=True)
class Product:
    first: int
    second: int

    @property
    def terms(self) -> frozenset[int]:
        return frozenset([self.first, self.second])

    def columns(self, view: View) -> Sequence[Array]:
        return [view.standard(self.first).clip(-_REACH, _REACH) * view.standard(self.second).clip(-_REACH, _REACH)]

    def describe(self, names: Sequence[str]) -> str:
        return f"{names[self.first]}^2" if self.first == self.second else f"{names[self.first]}*{names[self.second]}"


@dataclass(frozen=True)
class Bend:
    term: int
    knot: float

    @property
    def terms(self) -> frozenset[int]:
        return frozenset([self.term])

    def columns(self, view: View) -> Sequence[Array]:
        return [np.maximum(view.standard(self.term) - self.knot, 0.0)]

    def describe(self, names: Sequence[str]) -> str:
        return f"a bend in {names[self.term]}"


@dataclass(frozen=True, eq=False)
class Design:
    """Predictors after an intercept, as an array (chains, columns, rows). `owners` has each column's feature."""

    features: tuple[Feature, ...]
    owners: Indices
    columns: Array

    @classmethod
    def of(cls, features: Iterable[Feature], view: View) -> "Design":
        features = tuple(features)
        parts = [feature.columns(view) for feature in features]
        owners = np.repeat(np.arange(-1, len(parts)), [1, *map(len, parts)])
        columns = np.stack([np.ones(view.shape), *(column for part in parts for column in part)], axis=-2)
        if not all(isinstance(feature, Plain | ClusterMean | Product | Bend) for feature in features):
            columns[np.isnan(columns)] = 0.0
        return cls(features, owners, columns)

    def line(self, slopes: Array) -> "Line":
        """From slopes (chains, columns)."""
        return Line({feature: slopes.T[self.owners == place] for place, feature in enumerate(self.features)})


@dataclass(frozen=True, eq=False)
class Line:
    """A drawn sum of features, without its intercept. Each has slopes (columns, chains)."""

    slopes: Mapping[Feature, Array]

    def reading(self, terms: Iterable[int]) -> "Line":
        """The part that moves with these terms."""
        return Line({feature: slopes for feature, slopes in self.slopes.items() if not feature.terms.isdisjoint(terms)})

    def without(self, part: "Line") -> "Line":
        return Line({feature: slopes for feature, slopes in self.slopes.items() if feature not in part.slopes})

    def at(self, view: View, chains: Indices) -> Array:
        total = np.zeros(view.shape)
        for feature, slopes in self.slopes.items():
            for column, slope in zip(feature.columns(view), slopes, strict=True):
                total += column * slope.take(chains)
        return total
