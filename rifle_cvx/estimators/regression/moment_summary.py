"""Summaries of a table's rows that merge exactly by column name, so that sites can pool without sharing a row.

A summary holds sums of powers over the rows that observe each pair of terms. These are the sufficient statistics for
the pairwise (available-case) moments and their standard errors.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.files import PathLike
from rifle_cvx.estimators.regression.columns import RegressionColumns
from rifle_cvx.io.model_files.writer import save
from rifle_cvx.moments.estimate import moments_from_sums
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.power_sums import PowerSums
from rifle_cvx.preprocessing.column_types import InputColumn, Level, categorical_column, level_label
from rifle_cvx.preprocessing.encoding import Encoding, describe_columns, encode
from rifle_cvx.preprocessing.frames import Table, TableLike
from rifle_cvx.preprocessing.inputs import TrainingData, empty_target_error
from rifle_cvx.preprocessing.scaler import ColumnScaler

# A summary keeps nine square matrices with a row for each term, which at this size take about 650 MB.
MAX_SUMMARY_TERMS = 3000
# In place of a term's position, this asks `PowerSums.select_columns` for a term that no row observes.
_ABSENT = -1


class _SummaryTerm(NamedTuple):
    """A numeric column, whose `level` is None, or the indicator of one level of a categorical column."""

    column: str
    level: str | None


@dataclass(frozen=True, eq=False)
class MomentSummary:
    """Pairwise sums of a table's terms, with a term for every level of a categorical column.

    `summarise` makes one. Adding two with `+` or `sum` gives the summary of their rows together, with their columns
    matched by name. `RobustRegressor.fit_summary` fits to the result.

    Attributes
    ----------
    columns : tuple
        Each column's name, type and levels.
    sums : PowerSums
        The sums over the rows that observe each pair of terms.
    n_rows : int
        The number of rows.
    names : list of str
        The names of the terms.
    mean : Series
        The terms' means.
    covariance : DataFrame
        The terms' pairwise covariance.
    """

    columns: tuple[InputColumn, ...]
    sums: PowerSums
    n_rows: int

    def __post_init__(self) -> None:
        if len(_terms(self.columns)) != len(self.sums.shift):
            raise ValueError("the summary's columns and sums do not fit together")

    @property
    def names(self) -> list[str]:
        """The names of the terms, such as "age" or "site[north]"."""
        return [term.column if term.level is None else f"{term.column}[{term.level}]" for term in _terms(self.columns)]

    @property
    def mean(self) -> pd.Series:
        """Each term's mean, which is NaN if no row observes it."""
        return pd.Series(self.sums.scaler.location, self.names).where(self.sums.counts > 0)

    @property
    def covariance(self) -> pd.DataFrame:
        """The pairwise covariance about each column's own mean, which is NaN for a pair that no row observes."""
        scaler = self.sums.scaler
        standardised = self.sums.pairwise(scaler)
        standardised_covariance = standardised.second - np.outer(standardised.mean, standardised.mean)
        covariance = standardised_covariance * np.outer(scaler.scale, scaler.scale)
        return pd.DataFrame(covariance, self.names, self.names).where(standardised.counts > 0)

    def moments(self) -> Moments:
        """Return the pairwise moments, with their standard errors.

        Returns
        -------
        Moments
            What `estimate_moments` gives for the same rows in one table.
        """
        n_terms = len(self.names)
        no_scaling = ColumnScaler(np.zeros(n_terms), np.ones(n_terms))
        return moments_from_sums(self.sums.pairwise(no_scaling), self.names, self.n_rows)

    def count(self, name: str) -> int:
        """Count the observed values of a column.

        Parameters
        ----------
        name : str
            The column's name.

        Returns
        -------
        int
            The number of rows that have a value in it, which is 0 for an unknown column.
        """
        terms = _terms(self.columns)
        counts = [count for term, count in zip(terms, self.sums.counts, strict=True) if term.column == name]
        return int(max(counts, default=0))

    def save(self, path: PathLike) -> None:
        """Write a file that `rifle_cvx.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        save(self, path)

    def __add__(self, other: "MomentSummary") -> "MomentSummary":
        if not isinstance(other, MomentSummary):
            return NotImplemented
        columns_by_name = {column.name: column for column in self.columns}
        for their_column in other.columns:
            our_column = columns_by_name.get(their_column.name, their_column)
            columns_by_name[their_column.name] = self._merged_column(our_column, other, their_column)
        columns = tuple(columns_by_name.values())
        terms = _terms(columns)
        return MomentSummary(columns, self._sums_for(terms) + other._sums_for(terms), self.n_rows + other.n_rows)

    def __radd__(self, other: object) -> "MomentSummary":
        # The built-in sum() starts from 0.
        return self if other == 0 else NotImplemented

    def for_regression(self, target: str) -> tuple[RegressionColumns, Moments, list[str]]:
        """Prepare the regression of one column on the others, as `RobustRegressor.fit_summary` does.

        Parameters
        ----------
        target : str
            The name of a numeric column.

        Returns
        -------
        columns : RegressionColumns
            The encoding of the other columns, and the target's scaler.
        moments : Moments
            The standardised moments of the terms that vary, and then of the target.
        notes : list of str
            The encoding's decisions, in words.
        """
        numeric_names = [column.name for column in self.columns if column.kind == "number"]
        if target not in numeric_names:
            raise ValueError(f"the target {target!r} is not among the numeric columns: {name_list(numeric_names)}")
        if not self.count(target):
            raise empty_target_error(target)
        predictors = tuple(column for column in self.columns if column.name != target)
        sums = self._sums_for([*_terms(predictors, drop_reference_level=True), _SummaryTerm(target, None)])
        location = sums.scaler.location
        scale = sums.scaler.scale
        encoding = Encoding(predictors, ColumnScaler(location[:-1], scale[:-1]))
        columns = RegressionColumns(encoding, ColumnScaler(location[-1:], scale[-1:]), target)

        used = np.flatnonzero(np.append(encoding.active, True))  # The active terms, and the target.
        standardised_sums = sums.select_columns(used).pairwise(ColumnScaler(location[used], scale[used]))
        moments = moments_from_sums(standardised_sums, columns.names, self.n_rows)
        return columns, moments, encoding.notes(sums.counts)

    def _merged_column(self, ours: InputColumn, other: "MomentSummary", theirs: InputColumn) -> InputColumn:
        """Reconcile two summaries' descriptions of a column. One that has no values takes the other's type."""
        if ours.kind == theirs.kind == "levels":
            level_counts = self._level_counts(ours.name)
            for level, count in other._level_counts(ours.name).items():
                level_counts[level] = level_counts.get(level, 0) + count
            return categorical_column(ours.name, level_counts)
        if other._is_empty(theirs):
            return ours
        if ours.kind != theirs.kind and not self._is_empty(ours):
            raise ValueError(
                f"column {ours.name!r} holds {ours.kind} in one summary and {theirs.kind} in the other; "
                "give it one type in both, such as category"
            )
        return theirs

    def _is_empty(self, column: InputColumn) -> bool:
        return column.kind in ("number", "levels") and not self.count(column.name)

    def _level_counts(self, name: str) -> dict[Level, int]:
        """Return the number of rows at each level of a column, which is the sum of that level's indicator."""
        totals = np.round(self.sums.scaler.location * self.sums.counts)
        total_of_term = dict(zip(_terms(self.columns), totals, strict=True))
        levels = [level for column in self.columns if column.name == name for level in column.levels]
        return {level: int(total_of_term[_SummaryTerm(name, level_label(level))]) for level in levels}

    def _sums_for(self, terms: list[_SummaryTerm]) -> PowerSums:
        """Return the sums for another list of terms.

        A level that these rows never had is 0, and not missing, wherever its column is observed. So it takes its
        counts from another level of that column.
        """
        _check_size(len(terms))
        position_of_term = {term: position for position, term in enumerate(_terms(self.columns))}
        position_of_column = {term.column: position for term, position in position_of_term.items()}
        sources = [position_of_term.get(term, position_of_column.get(term.column, _ABSENT)) for term in terms]
        is_new = [term not in position_of_term for term in terms]
        return self.sums.select_columns(np.array(sources, dtype=np.intp), np.array(is_new, dtype=bool))


def summarise(table: "TableLike | TrainingData") -> MomentSummary:
    """Summarise a table by its pairwise sums, which merge exactly with those of other tables.

    Parameters
    ----------
    table : array, DataFrame or Dask collection
        The rows, which may have missing values. Identifiers and free text are left out, with a warning.

    Returns
    -------
    MomentSummary
        The summary, to which `RobustRegressor.fit_summary` can fit.

    Examples
    --------
    >>> import pandas as pd
    >>> import rifle_cvx as rc
    >>> north = rc.summarise(pd.DataFrame({"x": [1.0, 2.0], "y": [3.0, None]}))
    >>> south = rc.summarise(pd.DataFrame({"y": [5.0, 7.0]}))
    >>> (north + south).mean.round(6).to_dict()
    {'x': 1.5, 'y': 5.0}
    """
    tables = TrainingData.of(table, None, needs_target=False).tables
    columns = describe_columns(tables)
    if len({column.name for column in columns}) < len(columns):
        raise ValueError("summaries merge by name, so no two columns may have the same one")
    text_names = [column.name for column in columns if column.kind == "identifiers or free text"]
    if text_names:
        message = (
            f"left out of the summary as identifiers or free text: {name_list(text_names)}; "
            "if they are levels that a few rows cannot show, give them the dtype category"
        )
        warnings.warn(message, stacklevel=2)
    _check_size(len(_terms(columns)))
    sums = reduce(PowerSums.__add__, tables.results(partial(_power_sums, columns)))
    return MomentSummary(columns, sums, tables.n_rows)


def _check_size(n_terms: int) -> None:
    if not 0 < n_terms <= MAX_SUMMARY_TERMS:
        raise ValueError(f"a summary needs 1 to {MAX_SUMMARY_TERMS} terms, and this table has {n_terms}")


def _terms(columns: tuple[InputColumn, ...], *, drop_reference_level: bool = False) -> list[_SummaryTerm]:
    """List a term for each numeric column and for each level of the others."""
    terms = []
    for column in columns:
        if column.kind == "number":
            terms.append(_SummaryTerm(column.name, None))
        else:
            levels = column.levels[1:] if drop_reference_level else column.levels
            terms.extend(_SummaryTerm(column.name, level_label(level)) for level in levels)
    return terms


def _power_sums(columns: tuple[InputColumn, ...], table: Table) -> PowerSums:
    """Return the power sums of one block of rows, with a term for every level."""
    # `encode` drops a column's first level as the reference. Listing that level twice keeps a term for it.
    padded_columns = tuple(replace(column, levels=column.levels[:1] + column.levels) for column in columns)
    return PowerSums.of(encode(padded_columns, table))
