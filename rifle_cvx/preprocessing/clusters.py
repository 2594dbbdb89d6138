"""Rows that belong together, such as the pupils of a school."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from rifle_cvx._utils.checks import Array, Indices

# A column is taken for constant within clusters if shuffled values would look so less often than this.
_CHANCE = 0.01
# The kind of the column that holds the labels.
LABELS = "cluster labels"


@dataclass(frozen=True, eq=False)
class Clusters:
    """`codes` numbers each row's cluster from 0. Rows are the last axis of every array here."""

    codes: Indices

    @classmethod
    def of(cls, labels: pd.Series) -> "Clusters":
        codes, distinct = pd.factorize(labels)
        if (lacking := np.flatnonzero(codes < 0)).size:
            raise ValueError(
                f"groups: column {labels.name!r} lacks a cluster label in {len(lacking)} of its rows, first in data "
                f"row {lacking[0] + 1}; give each row a label, or drop those rows"
            )
        if len(distinct) < 3:
            raise ValueError(
                f"groups: column {labels.name!r} has only {len(distinct)} label(s), too few to learn how clusters "
                "differ; leave groups out, and it is used as an ordinary column"
            )
        return cls(codes)

    @cached_property
    def sizes(self) -> Indices:
        return np.bincount(self.codes)

    @cached_property
    def first_rows(self) -> Indices:
        return np.unique(self.codes, return_index=True)[1]

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.codes)), (self.codes, np.arange(len(self.codes)))))

    def sums(self, rows: Array) -> Array:
        return (self._members @ rows.reshape(-1, rows.shape[-1]).T).T.reshape(*rows.shape[:-1], -1)

    def means(self, rows: Array, weights: Array | None = None) -> Array:
        """A cluster with no weight has mean 0."""
        if weights is None:
            return self.sums(rows) / self.sizes
        return self.sums(rows * weights) / np.maximum(self.sums(weights), np.finfo(float).tiny)

    def shared(self, terms: Array) -> Array | None:
        """A column's terms with each cluster's value in all its rows, or None unless it is constant within them."""
        seen = np.flatnonzero(~np.isnan(terms).any(axis=0))
        spread = np.full((len(terms), len(self.sizes)), np.nan)
        spread[:, self.codes[seen]] = terms[:, seen]
        spread = spread[:, self.codes]
        if not np.array_equal(spread[:, seen], terms[:, seen]):
            return None
        shares = np.unique(terms[:, seen], axis=1, return_counts=True)[1] / len(seen)
        repeats = len(seen) - len(np.unique(self.codes[seen]))
        return spread if (shares @ shares) ** repeats < _CHANCE else None
