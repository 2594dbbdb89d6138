"""Random intercepts for clustered rows, so that the base imputers need learn only how rows differ within clusters.

Each cluster's mean in each term is predicted by the model of `random_intercepts`. It is subtracted before imputation,
and added back afterwards. A cluster-level term, which is constant within every cluster, gets one value for the cluster.
"""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes, name_list
from rifle_cvx.imputation.constraints.table_constraints import TableConstraints
from rifle_cvx.imputation.single.domains import ColumnDomains, raw_terms
from rifle_cvx.imputation.single.random_intercepts import RandomInterceptModel
from rifle_cvx.preprocessing.clusters import Clusters
from rifle_cvx.preprocessing.column_types import level_label
from rifle_cvx.preprocessing.encoding import Encoding
from rifle_cvx.preprocessing.frames import Table


@dataclass(frozen=True, eq=False)
class ClusterEffects:
    """The clusters that `column` labels, and their predicted means.

    `cluster_means` is (labels, plain terms), in the data's units. In a cluster-level term, which `is_cluster_level`
    marks, it has the cluster's one value. `model` covers only the active plain terms, which are those that vary.

    In the methods, `values` is (rows, plain terms) in the data's units, and `codes` has each row's index among
    `labels`, or −1 for a cluster that the fit never saw.
    """

    column: int
    labels: list[str]
    cluster_means: Array
    model: RandomInterceptModel
    encoding: Encoding

    def __post_init__(self) -> None:
        check_shapes(self, cluster_means=(len(self.labels), len(self.encoding.term_columns)))
        check_shapes(self.model, mean=self.encoding.active_term_columns.shape)

    @classmethod
    def fit(
        cls, tables: Blocks[Table], column: int, structure: TableConstraints, cells: ColumnDomains
    ) -> "ClusterEffects":
        """Predict each cluster's means. A cluster's rows may lie in any block, so all blocks are read into memory."""
        encoding = structure.encoding
        labels = pd.Series(
            np.concatenate(list(tables.results(partial(_row_labels, column)))), name=encoding.columns[column].name
        )
        clusters = Clusters.of(labels)
        value_blocks, answered_blocks = zip(*tables.results(structure.read), strict=True)
        answered = np.vstack(answered_blocks)
        known = structure.skips.blanked(structure.known(np.vstack(value_blocks), answered))
        is_cluster_level = _propagate_cluster_values(known, clusters, encoding)

        table = _standardised(encoding, known)
        model = RandomInterceptModel.fit(
            table, clusters.codes, is_cluster_level[encoding.active[: len(is_cluster_level)]]
        )
        means = raw_terms(encoding, model.cluster_means(table, clusters.codes))

        # A cluster-level value is imputed once, as if its cluster were one row.
        cluster_values = np.where(is_cluster_level, known[clusters.first_rows], np.nan)
        any_answered = clusters.sums(answered.T).T > 0
        cluster_values = structure.completed(cluster_values, means, any_answered, cells, cells.whole.astype(np.float64))
        means = np.where(is_cluster_level, cluster_values, means)
        return cls(column, labels[clusters.first_rows].tolist(), means, model, encoding)

    @cached_property
    def is_cluster_level(self) -> Mask:
        """Whether each plain term is constant within clusters."""
        is_cluster_level = np.zeros(len(self.encoding.term_columns), bool)
        is_cluster_level[self.encoding.active[: len(is_cluster_level)]] = self.model.is_cluster_level
        return is_cluster_level

    def notes(self) -> list[str]:
        """Tell the user of the clusters, and of the columns that are constant within them."""
        name = self.encoding.columns[self.column].name
        notes = [f"The {len(self.labels)} clusters of {name!r} have their own random intercepts."]
        if self.is_cluster_level.any():
            notes.append(f"Constant within clusters, and kept so: {self._column_names(self.is_cluster_level)}.")
        return notes

    def codes(self, table: Table) -> Indices:
        """Return each row's cluster, or −1 if the fit never saw it."""
        return self._label_index.get_indexer(_row_labels(self.column, table))

    def with_cluster_values(self, values: Array, codes: Indices) -> Array:
        """Return a copy in which each missing value of a cluster-level term has its cluster's value."""
        return np.where(
            self.is_cluster_level & np.isnan(values) & (codes >= 0)[:, None], self.cluster_means[codes], values
        )

    def without_intercepts(self, values: Array, codes: Indices) -> Array:
        """Subtract the random intercepts from training rows, whose clusters the fit has seen."""
        return self.with_cluster_values(values, codes) - self._intercepts(self.cluster_means[codes])

    def predicted(self, predict: Callable[[Array], Array], values: Array, codes: Indices) -> Array:
        """Subtract the random intercepts, `predict` within clusters, and add the intercepts back."""
        means = self._row_cluster_means(values, codes)
        intercepts = self._intercepts(means)
        return np.where(self.is_cluster_level, means, predict(values - intercepts) + intercepts)

    def warn_of_new_clusters(self, table: Table, values: Array, codes: Indices) -> None:
        """Warn if a cluster that the fit never saw lacks a cluster-level value, which is then imputed row by row."""
        is_new = (codes < 0) & pd.notna(_row_labels(self.column, table))
        unknown = self.is_cluster_level & np.isnan(values[is_new]).any(axis=0)
        if unknown.any():
            warnings.warn(
                f"the fit never saw some of these clusters, so {self._column_names(unknown)} may vary within them; "
                "fit on rows that include them",
                stacklevel=6,
            )

    def _row_cluster_means(self, values: Array, codes: Indices) -> Array:
        """Look up each row's means. A row of a new cluster counts as its only member, so it depends on no other row."""
        # The code −1 picks the last cluster's means, which are replaced below.
        means = self.cluster_means[codes]
        new_rows = np.flatnonzero(codes < 0)
        if len(new_rows):
            table = _standardised(self.encoding, values[new_rows])
            means[new_rows] = raw_terms(self.encoding, self.model.cluster_means(table, np.arange(len(new_rows))))
        return means

    @cached_property
    def _label_index(self) -> pd.Index:
        return pd.Index(self.labels, dtype=object)

    def _intercepts(self, means: Array) -> Array:
        """Return the cluster means less the overall mean, and 0 for a cluster-level term."""
        return np.where(self.is_cluster_level, 0.0, means - self.encoding.scaler.location[: len(self.is_cluster_level)])

    def _column_names(self, terms: Mask) -> str:
        return name_list([self.encoding.columns[j].name for j in np.unique(self.encoding.term_columns[terms])], most=60)


def column_of_labels(groups: Hashable | None, head: Table) -> int | None:
    """Return the position of the column that `groups` names."""
    if groups is None:
        return None
    if not isinstance(groups, str | Integral):
        raise ValueError(f"groups must name the column of cluster labels; got a {type(groups).__name__}")
    names = list(map(str, head.columns)) if isinstance(head, pd.DataFrame) else [f"x{j}" for j in range(head.shape[1])]
    name = f"x{groups}" if isinstance(groups, Integral) and str(groups) not in names else str(groups)
    if name not in names:
        raise ValueError(f"groups names {groups!r}, which is no column; they are {name_list(names)}")
    if len(names) == 1:
        raise ValueError("the table has no column beside its cluster labels")
    return names.index(name)


def _propagate_cluster_values(values: Array, clusters: Clusters, encoding: Encoding) -> Mask:
    """Mark the terms that are constant within clusters, and copy each cluster's value to all its rows, in place."""
    is_cluster_level = np.zeros(values.shape[1], bool)
    for column in np.unique(encoding.active_term_columns):
        terms = encoding.term_columns == column
        if not np.isfinite(values[:, terms]).any():
            continue
        propagated = clusters.cluster_level_terms(values[:, terms].T)
        if propagated is not None:
            values[:, terms] = propagated.T
            is_cluster_level[terms] = True
    return is_cluster_level


def _row_labels(column: int, table: Table) -> np.ndarray:
    """Return each row's cluster label as text. A missing one has the code −1, and so becomes None."""
    codes, distinct = pd.factorize(pd.DataFrame(table).iloc[:, column])
    return np.array([*map(level_label, distinct), None], dtype=object)[codes]


def _standardised(encoding: Encoding, values: Array) -> Array:
    """Return the standardised active plain terms, without any products that follow them."""
    return encoding.standardised(values)[:, : len(encoding.active_term_columns)]
