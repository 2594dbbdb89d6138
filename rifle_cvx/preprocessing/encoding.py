"""From a user's table to a standardised design matrix, with a note for each decision on the way.

1. Each column becomes its *plain terms*: itself if it is numeric, or dummy variables if it is categorical.
2. If asked, terms with heavy tails get an asinh transform.
3. If asked, the products of pairs of terms are appended.
4. The terms that vary, called *active*, are standardised by their observed values. The others are dropped.

Missing values stay NaN throughout.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes, name_list, refuse_infinite
from rifle_cvx.preprocessing.clusters import CLUSTER_LABELS_KIND
from rifle_cvx.preprocessing.column_types import ColumnTally, InputColumn, describe_column
from rifle_cvx.preprocessing.expansion import (
    AsinhTransform,
    check_size,
    product_factors,
    raw_product_coefficients,
    with_products,
)
from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.inputs import TableAndTarget, TrainingData
from rifle_cvx.preprocessing.scaler import ColumnScaler, ColumnSummary

# Duplicate columns are sought among all pairs on about this many rows, and each suspect pair is checked on more.
_SCREENED_ROWS = 1000
_CONFIRMED_ROWS = 10 * _SCREENED_ROWS
# Two terms are duplicates if their squared correlation is this close to 1, which allows for rounding alone.
_DUPLICATE_TOLERANCE = 1e-10
# A standardised term with less variance than this, on the rows that a pair shares, counts as constant there.
_MIN_SHARED_VARIANCE = 1e-6
# A note lists at most this many names, to stay readable on a wide table.
_MAX_NAMES_IN_NOTE = 60


class _EncodedBlock(NamedTuple):
    """The plain terms of a block of rows, and a column to append to them once they are standardised, if any."""

    values: Array
    last: Array | None


@dataclass(frozen=True, eq=False)
class Encoding:
    """How the columns of a table become standardised terms.

    Attributes
    ----------
    columns : tuple
        The type and the levels of each input column.
    scaler : object
        The mean and the standard deviation of every term, products included.
    asinh_transform : object or None
        The asinh transform of the terms with heavy tails.
    product_pairs : ndarray of shape (n_products, 2), or None
        The pairs of plain terms whose products follow the plain terms.
    """

    columns: tuple[InputColumn, ...]
    scaler: ColumnScaler
    asinh_transform: AsinhTransform | None = None
    product_pairs: Indices | None = None

    def __post_init__(self) -> None:
        check_shapes(self.scaler, location=(len(self.terms),), scale=(len(self.terms),))

    @cached_property
    def terms(self) -> list[str]:
        """The names of all terms: the plain ones, and then the products."""
        names = [term for column in self.columns for term in column.terms]
        if self.asinh_transform is not None:
            names = self.asinh_transform.names(names)
        if self.product_pairs is None:
            return names
        return names + [f"{names[i]}^2" if i == j else f"{names[i]}*{names[j]}" for i, j in self.product_pairs.tolist()]

    @cached_property
    def active(self) -> Mask:
        """The terms that varied in the fit. The others carry no information, and stay out of the models."""
        return self.scaler.scale > 0

    @cached_property
    def active_terms(self) -> list[str]:
        """The names of the active terms."""
        return [term for term, active in zip(self.terms, self.active, strict=True) if active]

    @cached_property
    def term_columns(self) -> Indices:
        """The position of the input column behind each plain term."""
        return _source_columns(self.columns)

    @cached_property
    def factor_columns(self) -> Indices:
        """The two input columns behind each active term. For a plain term, the two are the same."""
        sources = np.column_stack([self.term_columns, self.term_columns])
        if self.product_pairs is not None:
            sources = np.vstack([sources, self.term_columns[self.product_pairs]])
        return sources[self.active]

    @cached_property
    def active_term_columns(self) -> Indices:
        """The position of the input column behind each active plain term."""
        return self.term_columns[self.active[: len(self.term_columns)]]

    @cached_property
    def used(self) -> Mask:
        """The columns with an active term. The others may hold anything in new rows."""
        return np.isin(np.arange(len(self.columns)), self.active_term_columns)

    def transform(self, table: Table, last: Array | None = None) -> Array:
        """Return the standardised active terms of a table, followed by the column `last` if it is given."""
        return self._standardise_block(_EncodedBlock(encode(self.columns, table, self.used), last))

    def missing_columns(self, terms: Array) -> Mask:
        """Return which of the `used` input columns are missing in each row, given the rows' active terms."""
        _, first_terms = np.unique(self.active_term_columns, return_index=True)
        return np.isnan(terms[:, first_terms])

    def standardised(self, values: Array) -> Array:
        """Return the standardised active terms, given the plain terms in the data's units."""
        return self._standardise_block(_EncodedBlock(values, None))

    def _standardise_block(self, block: _EncodedBlock) -> Array:
        n_appended = 0 if block.last is None else 1
        table = self.scaler.standardised_columns(block.values, np.flatnonzero(self.active), n_appended, self._expand)
        if block.last is not None:
            table[:, -1] = block.last
        return table

    def _expand(self, values: Array) -> Array:
        """Apply the asinh transform to the plain terms, and append their products."""
        if self.asinh_transform is not None:
            values = self.asinh_transform.apply(values)
        if self.product_pairs is not None:
            values = with_products(values, self.scaler, self.product_pairs)
        return values

    def to_original_units(self, slopes: Array, offsets: Array) -> tuple[Array, Array]:
        """Convert slopes and intercepts on the standardised active terms to those on all the raw terms."""
        coefficients = np.zeros((*slopes.shape[:-1], len(self.terms)))
        coefficients[..., self.active] = slopes / self.scaler.scale[self.active]
        offsets = offsets - coefficients @ self.scaler.location
        if self.product_pairs is None:
            return coefficients, offsets
        return raw_product_coefficients(coefficients, offsets, self.scaler, self.product_pairs)

    def notes(self, counts: Array) -> list[str]:
        """Say which columns were one-hot encoded or left out, given each term's number of observed values."""
        # For each term or column that does not vary, whether that is because it has no observed values.
        is_empty = {self.terms[j]: counts[j] == 0 for j in np.flatnonzero(~self.active)}
        for column in self.columns:
            if column.kind == "levels" and len(column.levels) < 2:
                is_empty[column.name] = not column.levels
        one_hot = [column.name for column in self.columns if len(column.levels) > 1]
        groups = {
            "One-hot encoded, against the most frequent level": one_hot,
            "Left out because they are empty": [name for name, empty in is_empty.items() if empty],
            "Left out because they are constant": [name for name, empty in is_empty.items() if not empty],
        }
        for column in self.columns:
            if column.kind not in ("number", "levels"):
                groups.setdefault(f"Left out because they hold {column.kind}", []).append(column.name)
        return [f"{label}: {name_list(names, most=_MAX_NAMES_IN_NOTE)}." for label, names in groups.items() if names]

    def redundancy_notes(self, standard: Array) -> list[str]:
        """Say whether the standardised terms include duplicates, or outnumber the rows."""
        notes = []
        names = self.active_terms
        duplicates = [f"{names[j]!r} of {names[i]!r}" for i, j in _duplicate_pairs(standard)]
        if duplicates:
            notes.append(
                f"Duplicate columns, up to units: {', '.join(duplicates)}. "
                "Copies that are missing in the same rows share their weight."
            )
        if standard.shape[1] > len(standard):
            notes.append(
                f"There are more columns ({standard.shape[1]}) than rows ({len(standard)}), "
                "so the answer depends strongly on the ridge and the radius."
            )
        return notes


class PlainTerms:
    """The plain terms of the training data, computed once and stored, from which encodings are fitted.

    `last` is a function that turns a block's target into a last column, to follow the terms. `labels` is the position
    of a column of cluster labels, which gets no terms.
    """

    def __init__(
        self,
        training: TrainingData,
        last: Callable[[pd.Series], Array | None] = lambda target: None,
        labels: int | None = None,
    ) -> None:
        self._weights = training.weights
        columns = describe_columns(training.tables, labels)
        self.columns = columns
        # With 0 rows, only the limit on the number of terms applies.
        check_size(0, sum(len(column.terms) for column in columns), "encoding")

        def encode_block(pair: TableAndTarget) -> _EncodedBlock:
            table, target = pair
            return _EncodedBlock(encode(columns, table), last(target))

        self._blocks = training.pairs.map(encode_block).persist()

    @property
    def values(self) -> Blocks[Array]:
        """The plain terms, in the data's units."""
        return self._blocks.map(lambda block: block.values)

    def map_values(self, change: Callable[..., Array], *arguments: Sequence[object]) -> "PlainTerms":
        """Return a copy with `change` applied to each block's values. Each of `arguments` has one value per block."""

        def change_block(block: _EncodedBlock, *block_arguments: object) -> _EncodedBlock:
            return _EncodedBlock(change(block.values, *block_arguments), block.last)

        other = copy.copy(self)
        other._blocks = self._blocks.map(change_block, *arguments)
        return other

    def standardised(self, encoding: Encoding) -> Blocks[Array]:
        """Return the standardised active terms, followed by the target's column if there is one.

        A file or a Dask cluster stores only the plain terms, and standardises them as each pass reads them.
        """
        return self._blocks.map(encoding._standardise_block)

    def fit_encoding(self, degree: int = 1, *, asinh: bool = False) -> tuple[Encoding, list[str]]:
        """Fit an encoding, and return it with its notes. `degree=2` adds products, and `asinh` the asinh transform."""
        values = self.values
        transform = AsinhTransform.of(values) if asinh else None
        if transform is not None:
            values = values.map(transform.apply)
        summary = ColumnSummary.of(values)
        scaler = summary.scaler.weighted(values, self._weights)
        factors = None
        if degree == 2:
            factors = product_factors(values, summary, _source_columns(self.columns))
            values = values.map(partial(with_products, scaler=scaler, factors=factors))
            summary = ColumnSummary.of(values)
            scaler = summary.scaler.weighted(values, self._weights)
        encoding = Encoding(self.columns, scaler, transform, factors)
        return encoding, encoding.notes(summary.count)


def encode_table(table: Table) -> tuple[Encoding, Array]:
    """Fit an encoding to a table in memory, and return it with the table's standardised terms."""
    plain = PlainTerms(TrainingData.of(table, None, needs_target=False))
    encoding, _ = plain.fit_encoding()
    # A sample of every row joins the blocks into one array, in order.
    return encoding, plain.standardised(encoding).sample(len(table))


class _NamedTally(NamedTuple):
    """A column's name, with the tally of its values."""

    name: str
    tally: ColumnTally


def describe_columns(tables: Blocks[Table], labels: int | None = None) -> tuple[InputColumn, ...]:
    """Infer each column's type and levels, in one pass. `labels` is the position of a column of cluster labels."""
    tallies = tables.map_reduce(_tally_columns, _merge_tallies)
    return tuple(
        InputColumn(name, CLUSTER_LABELS_KIND) if j == labels else describe_column(name, tally)
        for j, (name, tally) in enumerate(tallies)
    )


def _tally_columns(table: Table) -> list[_NamedTally]:
    if isinstance(table, np.ndarray):
        # An empty tally is read as a numeric column.
        return [_NamedTally(f"x{j}", ColumnTally(frozenset(), {}, 0)) for j in range(table.shape[1])]
    return [_NamedTally(str(name), ColumnTally.of(str(name), values)) for name, values in table.items()]


def _merge_tallies(left: list[_NamedTally], right: list[_NamedTally]) -> list[_NamedTally]:
    return [_NamedTally(a.name, a.tally.merged(b.tally)) for a, b in zip(left, right, strict=True)]


def _source_columns(columns: tuple[InputColumn, ...]) -> Indices:
    """Return the position of the input column behind each plain term."""
    return np.repeat(np.arange(len(columns)), [len(column.terms) for column in columns])


def encode(columns: tuple[InputColumn, ...], table: Table, used: Mask | None = None) -> Array:
    """Return a table's plain terms, in the data's units. Columns that are not `used` may be left unread, as NaN."""
    holds_floats = isinstance(table, np.ndarray) or (table.dtypes == np.float64).all()
    if holds_floats and all(column.kind == "number" for column in columns):
        values = np.asarray(table)
    else:
        encoded = []
        for j, (column, (_, cells)) in enumerate(zip(columns, pd.DataFrame(table).items(), strict=True)):
            if used is None or used[j]:
                encoded.append(column.encode(cells))
            else:
                encoded.append(np.full((len(cells), len(column.terms)), np.nan))
        values = np.hstack(encoded)
    refuse_infinite(values, [term for column in columns for term in column.terms])
    return values


def _duplicate_pairs(standard: Array) -> list[tuple[int, int]]:
    """Return pairs (i, j) where term j is an affine function of the earlier i wherever both are observed.

    It is judged on evenly spaced rows, and each j is checked only against its first suspect i.
    """
    # Any two points lie on a line, so a pair must share at least three rows, and ten unless the table is small.
    min_shared_rows = max(3, min(10, len(standard) // 2))
    screened = standard[:: 1 + len(standard) // _SCREENED_ROWS]
    confirming = standard[:: 1 + len(standard) // _CONFIRMED_ROWS]
    is_suspect = _perfectly_correlated(screened, min_shared_rows)
    pairs = []
    for j in range(standard.shape[1]):
        suspects = np.flatnonzero(is_suspect[:j, j])
        if len(suspects):
            i = int(suspects[0])
            if _perfectly_correlated(confirming[:, [i, j]], min_shared_rows)[0, 1]:
                pairs.append((i, j))
    return pairs


def _perfectly_correlated(table: Array, min_shared_rows: int) -> Mask:
    """Return, for each pair of columns, whether their correlation is ±1 on the rows where both are observed."""
    observed = (~np.isnan(table)).astype(np.float64)
    values = np.nan_to_num(table)
    # Entry (i, j) of each matrix is a sum over the rows where both i and j are observed.
    counts = np.maximum(observed.T @ observed, 1)
    sums = values.T @ observed
    centred_squares = (values**2).T @ observed - sums**2 / counts
    centred_products = values.T @ values - sums * sums.T / counts
    both_vary = np.minimum(centred_squares, centred_squares.T) > _MIN_SHARED_VARIANCE * counts
    is_perfect = centred_products**2 >= (1 - _DUPLICATE_TOLERANCE) * centred_squares * centred_squares.T
    return (counts >= min_shared_rows) & both_vary & is_perfect
