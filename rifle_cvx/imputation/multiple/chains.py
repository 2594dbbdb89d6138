"""The state of the Markov chains: several completed copies of one table, which are updated side by side.

A position is a row of one chain, numbered through all the chains: chain × number of rows + row. A question that a
skip pattern leaves out is NaN in the data's units, and 0 once standardised.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.preprocessing.clusters import Clusters
from rifle_cvx.preprocessing.scaler import ColumnScaler

# New values by term, in the data's units.
TermValues = Mapping[int, Array]


def _standardise(scaler: ColumnScaler, term: int, raw: Array) -> Array:
    """Standardise a term's values. A constant term, whose scale is 0, is only centred, and NaN becomes the mean, 0."""
    standardised = (raw - scaler.location[term]) / (scaler.scale[term] or 1.0)
    standardised[np.isnan(standardised)] = 0.0
    return standardised


class Chains:
    """The current values of every chain.

    `values` is (terms, chains, rows), in the data's units, and `standardised` is a standardised copy of it.
    """

    def __init__(self, values: Array, scaler: ColumnScaler, clusters: Clusters | None) -> None:
        self.values = np.ascontiguousarray(values)
        self.scaler = scaler
        self.clusters = clusters
        self.standardised = np.array([_standardise(scaler, term, raw) for term, raw in enumerate(self.values)])
        self.shape: tuple[int, ...] = values.shape[1:]
        self.n_chains, self.n_rows = self.shape
        self._cluster_means: dict[int, Array] = {}

    def raw(self, term: int) -> Array:
        """Return a term's values (chains, rows), in the data's units."""
        return self.values[term]

    def standard(self, term: int) -> Array:
        """Return a term's standardised values (chains, rows)."""
        return self.standardised[term]

    def cluster_mean(self, term: int) -> Array:
        """Return the standardised term's mean in each row's cluster, as (chains, rows). It needs `clusters`."""
        if self.clusters is not None and term not in self._cluster_means:
            self._cluster_means[term] = self.clusters.means(self.standardised[term])[:, self.clusters.codes]
        return self._cluster_means[term]

    def positions(self, rows: Indices) -> Indices:
        """Return the positions of these rows in every chain."""
        return (np.arange(self.n_chains)[:, None] * self.n_rows + rows).ravel()

    def write(self, positions: Indices, changes: TermValues) -> None:
        """Store new values of some terms at some positions."""
        for term, raw in changes.items():
            self.values[term].put(positions, raw)
            self.standardised[term].put(positions, _standardise(self.scaler, term, raw))
            self._cluster_means.pop(term, None)


@dataclass(frozen=True, eq=False)
class ChainRows:
    """Some positions of the chains, as they would be after some proposed `changes`. The chains are not altered."""

    chains: Chains
    positions: Indices
    changes: TermValues = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one term's values."""
        return self.positions.shape

    def raw(self, term: int) -> Array:
        """Return a term's values, in the data's units."""
        if term in self.changes:
            return self.changes[term]
        return self.chains.raw(term).take(self.positions)

    def standard(self, term: int) -> Array:
        """Return a term's standardised values."""
        if term in self.changes:
            return _standardise(self.chains.scaler, term, self.changes[term])
        return self.chains.standard(term).take(self.positions)

    def cluster_mean(self, term: int) -> Array:
        """Return a term's cluster means, which take no account of the proposed changes."""
        return self.chains.cluster_mean(term).take(self.positions)

    def table(self, terms: Indices) -> Array:
        """Return an array (positions, all terms) that has the values of these terms, and 0 for the others.

        It is in the data's units. The zeros are placeholders, so that a rule or a condition can index it by term.
        """
        table = np.zeros((len(self.chains.values), len(self.positions)))
        for term in terms.tolist():
            table[term] = self.raw(term)
        return table.T
