"""Clustered (two-level) data: rows that belong together, such as the pupils of a school."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from rifle_cvx._utils.checks import Array, Indices

# A column is taken for constant within clusters if shuffled values would look so less often than this.
_MAX_CHANCE_AGREEMENT = 0.01
# With fewer clusters there is too little from which to estimate the variance between them.
_MIN_CLUSTERS = 3
# The `InputColumn.kind` of the column that holds the cluster labels.
CLUSTER_LABELS_KIND = "cluster labels"


@dataclass(frozen=True, eq=False)
class Clusters:
    """The cluster of each row, numbered from 0 in `codes`. Rows are the last axis of every array here."""

    codes: Indices

    @classmethod
    def of(cls, labels: pd.Series) -> "Clusters":
        """Find the clusters from a column of labels, none of which may be missing."""
        codes, distinct = pd.factorize(labels)
        unlabelled = np.flatnonzero(codes < 0)
        if unlabelled.size:
            raise ValueError(
                f"groups: column {labels.name!r} lacks a cluster label in {len(unlabelled)} of its rows, first in data "
                f"row {unlabelled[0] + 1}; give each row a label, or drop those rows"
            )
        if len(distinct) < _MIN_CLUSTERS:
            raise ValueError(
                f"groups: column {labels.name!r} has only {len(distinct)} label(s), too few to learn how clusters "
                "differ; leave groups out, and it is used as an ordinary column"
            )
        return cls(codes)

    @cached_property
    def sizes(self) -> Indices:
        """The number of rows in each cluster."""
        return np.bincount(self.codes)

    @cached_property
    def first_rows(self) -> Indices:
        """The first row of each cluster."""
        return np.unique(self.codes, return_index=True)[1]

    @cached_property
    def _membership(self) -> sparse.csr_array:
        """The indicator matrix, of clusters by rows."""
        return sparse.csr_array((np.ones(len(self.codes)), (self.codes, np.arange(len(self.codes)))))

    def sums(self, rows: Array) -> Array:
        """Return the sums within each cluster, along the last axis."""
        flat = rows.reshape(-1, rows.shape[-1])
        return (self._membership @ flat.T).T.reshape(*rows.shape[:-1], -1)

    def means(self, rows: Array, weights: Array | None = None) -> Array:
        """Return the means within each cluster, along the last axis. A cluster with no weight has mean 0."""
        if weights is None:
            return self.sums(rows) / self.sizes
        return self.sums(rows * weights) / np.maximum(self.sums(weights), np.finfo(float).tiny)

    def cluster_level_terms(self, terms: Array) -> Array | None:
        """Return a cluster-level column's terms with each cluster's value in all its rows, or None for another column.

        A column is cluster-level if its observed values are constant within each cluster, and chance is unlikely to
        have made them so. `terms` has shape (n_terms, n_rows).
        """
        observed = np.flatnonzero(~np.isnan(terms).any(axis=0))
        by_cluster = np.full((len(terms), len(self.sizes)), np.nan)
        # Each cluster takes the value of one of its observed rows, which the others must then match.
        by_cluster[:, self.codes[observed]] = terms[:, observed]
        by_row = by_cluster[:, self.codes]
        if not np.array_equal(by_row[:, observed], terms[:, observed]):
            return None
        _, value_counts = np.unique(terms[:, observed], axis=1, return_counts=True)
        frequencies = value_counts / len(observed)
        # Two rows agree by chance with probability Σp², and each row after its cluster's first had to agree.
        n_agreements = len(observed) - len(np.unique(self.codes[observed]))
        chance = (frequencies @ frequencies) ** n_agreements
        return by_row if chance < _MAX_CHANCE_AGREEMENT else None
