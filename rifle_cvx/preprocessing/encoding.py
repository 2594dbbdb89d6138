"""From a user's table to standardised terms, with a note for each decision on the way."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes, name_list, refuse_infinite
from rifle_cvx.preprocessing.clusters import LABELS
from rifle_cvx.preprocessing.expansion import Squash, check_size, multiplied_out, product_factors, with_products
from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.inputs import Training
from rifle_cvx.preprocessing.kinds import Column, Tally, describe_column
from rifle_cvx.preprocessing.scaler import ColumnSummary, Units

_SCREENED_ROWS = 1000


@dataclass(frozen=True, eq=False)
class Encoding:
    """How each column becomes terms, and the units of those terms.

    `squash` tames the heavy tails of some. `factors` lists the pairs whose products follow the plain terms.
    """

    columns: tuple[Column, ...]
    units: Units
    squash: Squash | None = None
    factors: Indices | None = None

    def __post_init__(self) -> None:
        check_shapes(self.units, location=(len(self.terms),), scale=(len(self.terms),))

    @cached_property
    def terms(self) -> list[str]:
        names = [term for column in self.columns for term in column.terms]
        names = names if self.squash is None else self.squash.names(names)
        pairs = [] if self.factors is None else self.factors.tolist()
        return names + [f"{names[i]}^2" if i == j else f"{names[i]}*{names[j]}" for i, j in pairs]

    @cached_property
    def active(self) -> Mask:
        """The terms that varied in the fit. The others carry no information, and stay out of the models."""
        return self.units.scale > 0

    @cached_property
    def active_terms(self) -> list[str]:
        return [term for term, active in zip(self.terms, self.active, strict=True) if active]

    @cached_property
    def owners(self) -> Indices:
        """The column behind each plain term."""
        return _owners(self.columns)

    @cached_property
    def sources(self) -> Indices:
        """The two columns behind each active term. A plain term's are the same."""
        products = () if self.factors is None else self.owners[self.factors]
        return np.vstack([np.column_stack([self.owners, self.owners]), *products])[self.active]

    @cached_property
    def active_owners(self) -> Indices:
        return self.owners[self.active[: len(self.owners)]]

    @cached_property
    def used(self) -> Mask:
        """The columns with an active term. The others may hold anything in new rows."""
        return np.isin(np.arange(len(self.columns)), self.active_owners)

    def transform(self, table: Table, last: Array | None = None) -> Array:
        """The standardised active terms, and after them the column `last`, if there is one."""
        return self._standardised((encode(self.columns, table, self.used), last))

    def gaps(self, terms: Array) -> Mask:
        """From rows of active terms, which of the `used` columns each lacks."""
        return np.isnan(terms[:, np.unique(self.active_owners, return_index=True)[1]])

    def standardised(self, values: Array) -> Array:
        """The standardised active terms, from the plain terms in the data's units."""
        return self._standardised((values, None))

    def _standardised(self, pair: tuple[Array, Array | None]) -> Array:
        table = self.units.standardised_columns(
            pair[0], np.flatnonzero(self.active), pair[1] is not None, self._expanded
        )
        if pair[1] is not None:
            table[:, -1] = pair[1]
        return table

    def _expanded(self, values: Array) -> Array:
        values = values if self.squash is None else self.squash.apply(values)
        return values if self.factors is None else with_products(values, self.units, self.factors)

    def in_own_units(self, slopes: Array, offsets: Array) -> tuple[Array, Array]:
        """Coefficients and intercepts for the raw terms, from those for the standardised active ones."""
        coefficients = np.zeros((*slopes.shape[:-1], len(self.terms)))
        coefficients[..., self.active] = slopes / self.units.scale[self.active]
        offsets = offsets - coefficients @ self.units.location
        if self.factors is None:
            return coefficients, offsets
        return multiplied_out(coefficients, offsets, self.units, self.factors)

    def notes(self, counts: Array) -> list[str]:
        """What became of each column, given the cells that each term has."""
        idle = {self.terms[j]: counts[j] == 0 for j in np.flatnonzero(~self.active)}
        few = {column.name: not column.levels for column in self.columns if _is_one_level(column)}
        groups = {
            "One-hot encoded, against the most frequent level": [
                column.name for column in self.columns if len(column.levels) > 1
            ],
            "Left out because they are empty": [name for name, empty in (idle | few).items() if empty],
            "Left out because they are constant": [name for name, empty in (idle | few).items() if not empty],
        }
        for column in self.columns:
            if column.kind not in ("number", "levels"):
                groups.setdefault(f"Left out because they hold {column.kind}", []).append(column.name)
        return [f"{label}: {name_list(names, most=60)}." for label, names in groups.items() if names]

    def redundancy_notes(self, standard: Array) -> list[str]:
        notes, names = [], self.active_terms
        if pairs := [f"{names[j]!r} of {names[i]!r}" for i, j in _duplicates(standard)]:
            sharing = "Copies with the same gaps share their weight"
            notes.append(f"Duplicate columns, up to units: {', '.join(pairs)}. {sharing}.")
        if standard.shape[1] > len(standard):
            notes.append(
                f"There are more columns ({standard.shape[1]}) than rows ({len(standard)}), "
                "so the answer leans on the ridge and the radius."
            )
        return notes


class PlainTerms:
    """A table encoded once, and kept. `last` turns each block's target into a column to follow the terms.

    `labels` is the position of a column of cluster labels, which gets no terms.
    """

    def __init__(
        self,
        training: Training,
        last: Callable[[pd.Series], Array | None] = lambda target: None,
        labels: int | None = None,
    ) -> None:
        self._weights = training.weights
        self.columns = columns = described(training.tables, labels)
        check_size(0, sum(len(column.terms) for column in columns), "encoding")
        self._pairs = training.pairs.map(lambda pair: (encode(columns, pair[0]), last(pair[1]))).kept()

    @property
    def values(self) -> Blocks[Array]:
        return self._pairs.map(itemgetter(0))

    def changed(self, change: Callable[..., Array], *arguments: Sequence[object]) -> "PlainTerms":
        """With each block's values changed. Each of `arguments` has one value per block."""
        other = copy.copy(self)
        other._pairs = self._pairs.map(lambda pair, *own: (change(pair[0], *own), pair[1]), *arguments)
        return other

    def standardised(self, encoding: Encoding) -> Blocks[Array]:
        """A file or a cluster keeps only the plain terms, and standardises them as each pass reads them."""
        return self._pairs.map(encoding._standardised)

    def encoding(self, degree: int = 1, *, squash: bool = False) -> tuple[Encoding, list[str]]:
        """An encoding of the table, and the notes on it."""
        values = self.values
        squashing = Squash.of(values) if squash else None
        values = values if squashing is None else values.map(squashing.apply)
        summary, factors = ColumnSummary.of(values), None
        units = summary.units.weighted(values, self._weights)
        if degree == 2:
            factors = product_factors(values, summary, _owners(self.columns))
            values = values.map(partial(with_products, units=units, factors=factors))
            summary = ColumnSummary.of(values)
            units = summary.units.weighted(values, self._weights)
        encoding = Encoding(self.columns, units, squashing, factors)
        return encoding, encoding.notes(summary.count)


def encode_table(table: Table) -> tuple[Encoding, Array]:
    """The encoding and the standardised terms of a table in memory."""
    plain = PlainTerms(Training.of(table, None, needs_target=False))
    encoding = plain.encoding()[0]
    return encoding, plain.standardised(encoding).sample(len(table))


def described(tables: Blocks[Table], labels: int | None = None) -> tuple[Column, ...]:
    tallies = tables.total(
        _tallies, lambda ours, theirs: [(name, a.merged(b)) for (name, a), (_, b) in zip(ours, theirs, strict=True)]
    )
    return tuple(Column(each[0], LABELS) if j == labels else describe_column(*each) for j, each in enumerate(tallies))


def _tallies(table: Table) -> list[tuple[str, Tally]]:
    if isinstance(table, np.ndarray):
        return [(f"x{j}", Tally(frozenset(), {}, 0)) for j in range(table.shape[1])]
    return [(str(name), Tally.of(str(name), values)) for name, values in table.items()]


def _is_one_level(column: Column) -> bool:
    return column.kind == "levels" and len(column.levels) < 2


def _owners(columns: tuple[Column, ...]) -> Indices:
    return np.repeat(np.arange(len(columns)), [len(column.terms) for column in columns])


def encode(columns: tuple[Column, ...], table: Table, used: Mask | None = None) -> Array:
    is_plain = isinstance(table, np.ndarray) or (table.dtypes == np.float64).all()
    if is_plain and all(column.kind == "number" for column in columns):
        values = np.asarray(table)
    else:
        cells = (values for _, values in pd.DataFrame(table).items())
        values = np.hstack(
            [
                column.encode(each) if used is None or used[j] else np.full((len(each), len(column.terms)), np.nan)
                for j, (column, each) in enumerate(zip(columns, cells, strict=True))
            ]
        )
    refuse_infinite(values, [term for column in columns for term in column.terms])
    return values


def _duplicates(standard: Array) -> list[tuple[int, int]]:
    """Pairs (i, j) where column j repeats the earlier i wherever both are present."""
    least = max(3, min(10, len(standard) // 2))
    candidates = _collinear(standard[:: 1 + len(standard) // _SCREENED_ROWS], least)
    return [
        (int(i), j)
        for j in range(standard.shape[1])
        for i in np.flatnonzero(candidates[:j, j])[:1]
        if _collinear(standard[:: 1 + len(standard) // (10 * _SCREENED_ROWS), [i, j]], least)[0, 1]
    ]


def _collinear(table: Array, least: int) -> Mask:
    seen, values = (~np.isnan(table)).astype(np.float64), np.nan_to_num(table)
    counts = np.maximum(seen.T @ seen, 1)
    sums = values.T @ seen
    spread = (values**2).T @ seen - sums**2 / counts
    cross = values.T @ values - sums * sums.T / counts
    varies = np.minimum(spread, spread.T) > 1e-6 * counts
    return (counts >= least) & varies & (cross**2 >= (1 - 1e-10) * spread * spread.T)
