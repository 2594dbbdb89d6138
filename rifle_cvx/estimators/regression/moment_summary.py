"""Summaries of a table's rows that merge exactly by column name, so that sites can pool without sharing a row."""

import warnings
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.files import PathLike
from rifle_cvx.estimators.regression.tables import Columns
from rifle_cvx.io.model_files.writer import save
from rifle_cvx.moments.estimate import moments_from_sums
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.power_sums import PowerSums
from rifle_cvx.preprocessing.encoding import Encoding, described, encode
from rifle_cvx.preprocessing.frames import Table, TableLike
from rifle_cvx.preprocessing.inputs import Training, empty_target
from rifle_cvx.preprocessing.kinds import Column, Level, label_of, levels_column
from rifle_cvx.preprocessing.scaler import Units

# Nine matrices of this order are kept.
MAX_SUMMARY_TERMS = 3000

Key = tuple[str, str | None]


@dataclass(frozen=True, eq=False)
class MomentSummary:
    """Pairwise sums of a table's terms, with a term for every level of a categorical column. Add two with +."""

    columns: tuple[Column, ...]
    sums: PowerSums
    n_rows: int

    def __post_init__(self) -> None:
        if len(_keys(self.columns)) != len(self.sums.shift):
            raise ValueError("the summary's columns and sums do not fit together")

    @property
    def names(self) -> list[str]:
        return [name if level is None else f"{name}[{level}]" for name, level in _keys(self.columns)]

    @property
    def mean(self) -> pd.Series:
        return pd.Series(self.sums.units.location, self.names).where(self.sums.counts > 0)

    @property
    def covariance(self) -> pd.DataFrame:
        """Pairwise, about each column's own mean, and NaN for a pair that no row holds."""
        units = self.sums.units
        found = self.sums.pairwise(units)
        centred = (found.second - np.outer(found.mean, found.mean)) * np.outer(units.scale, units.scale)
        return pd.DataFrame(centred, self.names, self.names).where(found.counts > 0)

    def moments(self) -> Moments:
        """What `estimate_moments` gives for the same rows in one table."""
        raw = Units(np.zeros(len(self.names)), np.ones(len(self.names)))
        return moments_from_sums(self.sums.pairwise(raw), self.names, self.n_rows)

    def count(self, name: str) -> int:
        """The rows that have a value in a column."""
        counts = [count for key, count in zip(_keys(self.columns), self.sums.counts, strict=True) if key[0] == name]
        return int(max(counts, default=0))

    def save(self, path: PathLike) -> None:
        """Write a file that `rifle_cvx.load` reads."""
        save(self, path)

    def __add__(self, other: "MomentSummary") -> "MomentSummary":
        if not isinstance(other, MomentSummary):
            return NotImplemented
        columns = {column.name: column for column in self.columns}
        for theirs in other.columns:
            ours = columns.get(theirs.name, theirs)
            if ours.kind == theirs.kind == "levels":
                sizes = self._level_sizes(ours.name)
                for level, size in other._level_sizes(ours.name).items():
                    sizes[level] = sizes.get(level, 0) + size
                theirs = levels_column(ours.name, sizes)
            elif other._is_empty(theirs):
                theirs = ours
            elif ours.kind != theirs.kind and not self._is_empty(ours):
                raise ValueError(
                    f"column {ours.name!r} holds {ours.kind} in one summary and {theirs.kind} in the other; "
                    "give it one type in both, such as category"
                )
            columns[theirs.name] = theirs
        merged = tuple(columns.values())
        return MomentSummary(
            merged, self._sums_of(_keys(merged)) + other._sums_of(_keys(merged)), self.n_rows + other.n_rows
        )

    def __radd__(self, other: object) -> "MomentSummary":
        return self if other == 0 else NotImplemented  # For sum().

    def for_regression(self, target: str) -> tuple[Columns, Moments, list[str]]:
        """The columns of a regression, their standardised moments, and the notes."""
        numeric = [column.name for column in self.columns if column.kind == "number"]
        if target not in numeric:
            raise ValueError(f"the target {target!r} is not among the numeric columns: {name_list(numeric)}")
        if not self.count(target):
            raise empty_target(target)
        columns = tuple(column for column in self.columns if column.name != target)
        sums = self._sums_of([*_keys(columns, skip=1), (target, None)])
        location, scale = sums.units.location, sums.units.scale
        encoding = Encoding(columns, Units(location[:-1], scale[:-1]))
        used = np.flatnonzero(np.append(encoding.active, True))
        standard = sums.picked(used).pairwise(Units(location[used], scale[used]))
        moments = moments_from_sums(standard, [*encoding.active_terms, target], self.n_rows)
        return Columns(encoding, Units(location[-1:], scale[-1:]), target), moments, encoding.notes(sums.counts)

    def _is_empty(self, column: Column) -> bool:
        return column.kind in ("number", "levels") and not self.count(column.name)

    def _level_sizes(self, name: str) -> dict[Level, int]:
        sizes = dict(zip(_keys(self.columns), np.round(self.sums.units.location * self.sums.counts), strict=True))
        levels = [level for column in self.columns if column.name == name for level in column.levels]
        return {level: int(sizes[name, label_of(level)]) for level in levels}

    def _sums_of(self, keys: list[Key]) -> PowerSums:
        """A level that these rows never had is 0, and not missing, wherever its column is present."""
        _check_size(len(keys))
        places = {key: place for place, key in enumerate(_keys(self.columns))}
        siblings = {name: place for (name, _), place in places.items()}
        sources = np.array([places.get(key, siblings.get(key[0], -1)) for key in keys], dtype=np.intp)
        return self.sums.picked(sources, np.array([key not in places for key in keys], dtype=bool))


def summarise(table: "TableLike | Training") -> MomentSummary:
    """Summarise an array, a frame or a Dask collection. `RobustRegressor.fit_summary` fits to the result."""
    tables = Training.of(table, None, needs_target=False).tables
    columns = described(tables)
    if len({column.name for column in columns}) < len(columns):
        raise ValueError("summaries merge by name, so no two columns may have the same one")
    if texts := [column.name for column in columns if column.kind == "identifiers or free text"]:
        advice = "if they are levels that a few rows cannot show, give them the dtype category"
        warnings.warn(
            f"left out of the summary as identifiers or free text: {name_list(texts)}; {advice}", stacklevel=2
        )
    _check_size(len(_keys(columns)))
    sums = reduce(PowerSums.__add__, tables.each(partial(_sums, columns)))
    return MomentSummary(columns, sums, tables.n_rows)


def _check_size(count: int) -> None:
    if not 0 < count <= MAX_SUMMARY_TERMS:
        raise ValueError(f"a summary needs 1 to {MAX_SUMMARY_TERMS} terms, and this table has {count}")


def _keys(columns: tuple[Column, ...], skip: int = 0) -> list[Key]:
    return [
        (column.name, label)
        for column in columns
        for label in ([None] if column.kind == "number" else map(label_of, column.levels[skip:]))  # type: ignore[attr-defined]
    ]


def _sums(columns: tuple[Column, ...], table: Table) -> PowerSums:
    # Encoding gives the first level no term, so each column's is listed twice.
    return PowerSums.of(encode(tuple(replace(each, levels=each.levels[:1] + each.levels) for each in columns), table))
