"""Each cluster's own level in each term, so that the experts need learn only how rows differ within clusters."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes, name_list
from rifle_cvx.imputation.constraints.fitted import Structure
from rifle_cvx.imputation.single.cells import Cells, raw_terms
from rifle_cvx.imputation.single.two_level import TwoLevel
from rifle_cvx.preprocessing.clusters import Clusters
from rifle_cvx.preprocessing.encoding import Encoding
from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.kinds import label_of


@dataclass(frozen=True, eq=False)
class Groups:
    """`levels` has a row for each label, in the data's units. In a `shared` term it is the cluster's one value."""

    column: int
    labels: list[str]
    levels: Array
    model: TwoLevel
    encoding: Encoding

    def __post_init__(self) -> None:
        check_shapes(self, levels=(len(self.labels), len(self.encoding.owners)))
        check_shapes(self.model, mean=self.encoding.active_owners.shape)

    @classmethod
    def fit(cls, tables: Blocks[Table], column: int, structure: Structure, cells: Cells) -> "Groups":
        """A cluster's rows may lie anywhere, so this holds the terms of them all."""
        encoding = structure.encoding
        labels = pd.Series(
            np.concatenate(list(tables.each(partial(_labels, column)))), name=encoding.columns[column].name
        )
        clusters = Clusters.of(labels)
        values, answered = map(np.vstack, zip(*tables.each(structure.read), strict=True))
        known, shared = structure.skips.blanked(structure.known(values, answered)), np.zeros(values.shape[1], bool)
        for j in np.unique(encoding.active_owners):
            own = encoding.owners == j
            if np.isfinite(known[:, own]).any() and (spread := clusters.shared(known[:, own].T)) is not None:
                known[:, own], shared[own] = spread.T, True
        table = _standardised(encoding, known)
        model = TwoLevel.fit(table, clusters.codes, shared[encoding.active[: len(shared)]])
        levels = raw_terms(encoding, model.levels(table, clusters.codes))
        # A shared value is settled once, as if its cluster were one row.
        own_values, any_answer = np.where(shared, known[clusters.first_rows], np.nan), clusters.sums(answered.T).T > 0
        own_values = structure.completed(own_values, levels, any_answer, cells, cells.whole.astype(np.float64))
        return cls(column, labels[clusters.first_rows].tolist(), np.where(shared, own_values, levels), model, encoding)

    @cached_property
    def shared(self) -> Mask:
        found = np.zeros(len(self.encoding.owners), bool)
        found[self.encoding.active[: len(found)]] = self.model.shared
        return found

    def notes(self) -> list[str]:
        notes = [
            f"The {len(self.labels)} clusters of {self.encoding.columns[self.column].name!r} have their own levels."
        ]
        return notes + [f"Constant within clusters, and kept so: {self._names(self.shared)}."] * bool(self.shared.any())

    def codes(self, table: Table) -> Indices:
        """Each row's cluster, or −1 if the fit never saw it."""
        return self._places.get_indexer(_labels(self.column, table))

    def with_shared(self, values: Array, codes: Indices) -> Array:
        """A copy in which each gap of a shared term has its cluster's value."""
        return np.where(self.shared & np.isnan(values) & (codes >= 0)[:, None], self.levels[codes], values)

    def _levels_for(self, values: Array, codes: Indices) -> Array:
        """A row of a new cluster is taken for its only member, so that it depends on no other row."""
        found, new = self.levels[codes], np.flatnonzero(codes < 0)
        if len(new):
            levels = self.model.levels(_standardised(self.encoding, values[new]), np.arange(len(new)))
            found[new] = raw_terms(self.encoding, levels)
        return found

    def within(self, values: Array, codes: Indices) -> Array:
        """The values of the fit, with their clusters' levels taken out."""
        return self.with_shared(values, codes) - self._offsets(self.levels[codes])

    def predicted(self, predict: Callable[[Array], Array], values: Array, codes: Indices) -> Array:
        """`predict` works within clusters."""
        levels = self._levels_for(values, codes)
        return np.where(self.shared, levels, predict(values - self._offsets(levels)) + self._offsets(levels))

    def warn_of_new(self, table: Table, values: Array, codes: Indices) -> None:
        new = (codes < 0) & pd.notna(_labels(self.column, table))
        if (unknown := self.shared & np.isnan(values[new]).any(axis=0)).any():
            message = f"the fit never saw some of these clusters, so {self._names(unknown)} may vary within them"
            warnings.warn(message + "; fit on rows that include them", stacklevel=6)

    @cached_property
    def _places(self) -> pd.Index:
        return pd.Index(self.labels, dtype=object)

    def _offsets(self, levels: Array) -> Array:
        return np.where(self.shared, 0.0, levels - self.encoding.units.location[: len(self.shared)])

    def _names(self, terms: Mask) -> str:
        return name_list([self.encoding.columns[j].name for j in np.unique(self.encoding.owners[terms])], most=60)


def column_of_labels(groups: Hashable | None, head: Table) -> int | None:
    """The position of the column that `groups` names."""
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


def _labels(column: int, table: Table) -> np.ndarray:
    codes, distinct = pd.factorize(pd.DataFrame(table).iloc[:, column])
    return np.array([*map(label_of, distinct), None], dtype=object)[codes]


def _standardised(encoding: Encoding, values: Array) -> Array:
    return encoding.standardised(values)[:, : len(encoding.active_owners)]
