"""Several completions of one table, which are drawn side by side.

A cell is a row of a chain, and cells are numbered through all the chains. A question that was not asked is NaN in
the data's units, and 0 once standardised.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.preprocessing.clusters import Clusters
from rifle_cvx.preprocessing.scaler import Units

# New values for some terms, in the data's units.
Changes = Mapping[int, Array]


def standardised(units: Units, term: int, raw: Array) -> Array:
    found = (raw - units.location[term]) / (units.scale[term] or 1.0)
    found[np.isnan(found)] = 0.0
    return found


class Chains:
    """`values` and `standards` are (terms, chains, rows)."""

    def __init__(self, values: Array, units: Units, clusters: Clusters | None) -> None:
        self.values, self.units, self.clusters = np.ascontiguousarray(values), units, clusters
        self.standards = np.array([standardised(units, term, each) for term, each in enumerate(self.values)])
        self.shape: tuple[int, ...] = values.shape[1:]
        self._means: dict[int, Array] = {}

    def raw(self, term: int) -> Array:
        return self.values[term]

    def standard(self, term: int) -> Array:
        return self.standards[term]

    def cluster_mean(self, term: int) -> Array:
        if self.clusters is not None and term not in self._means:
            self._means[term] = self.clusters.means(self.standards[term])[:, self.clusters.codes]
        return self._means[term]

    def cells(self, rows: Indices) -> Indices:
        """The same rows of every chain."""
        return (np.arange(self.shape[0])[:, None] * self.shape[1] + rows).ravel()

    def write(self, cells: Indices, changes: Changes) -> None:
        for term, raw in changes.items():
            self.values[term].put(cells, raw)
            self.standards[term].put(cells, standardised(self.units, term, raw))
            self._means.pop(term, None)


@dataclass(frozen=True, eq=False)
class Offer:
    """Some cells, as they would be after some changes."""

    chains: Chains
    cells: Indices
    changes: Changes = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    def raw(self, term: int) -> Array:
        return self.changes[term] if term in self.changes else self.chains.raw(term).take(self.cells)

    def standard(self, term: int) -> Array:
        if term in self.changes:
            return standardised(self.chains.units, term, self.changes[term])
        return self.chains.standard(term).take(self.cells)

    def cluster_mean(self, term: int) -> Array:
        return self.chains.cluster_mean(term).take(self.cells)

    def table(self, terms: Indices) -> Array:
        """(cells, terms), with only these terms filled in."""
        found = np.zeros((len(self.chains.values), len(self.cells)))
        for term in terms.tolist():
            found[term] = self.raw(term)
        return found.T
