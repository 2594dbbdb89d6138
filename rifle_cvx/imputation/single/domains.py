"""Turning predicted terms into imputed values of each column's own type, and writing them into the table.

A column's *plain terms* are itself if it is numeric, and its dummies if it is categorical. The *active* terms are those
that vary. *Raw* terms are in the data's units, and not standardised.
"""

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes, name_list
from rifle_cvx.preprocessing.bounds import BoundsLike, read_bounds
from rifle_cvx.preprocessing.clusters import CLUSTER_LABELS_KIND
from rifle_cvx.preprocessing.column_types import InputColumn, column_as_floats, level_label
from rifle_cvx.preprocessing.encoding import Encoding
from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.series import is_opaque, rounded_decimal, with_imputed_values

# Decimals with more places than this are treated as any number, since a float cannot count in such fine steps.
_MAX_DECIMAL_PLACES = 8


class _ObservedRange(NamedTuple):
    """Each column's extremes and largest fractional part, or NaN if it has no numbers.

    `is_frame` says that the table is a DataFrame, and not an array.
    """

    minimum: Array
    maximum: Array
    largest_fraction: Array
    is_frame: bool

    @classmethod
    def of(cls, columns: tuple[InputColumn, ...], table: Table) -> "_ObservedRange":
        minimum = np.full(len(columns), np.nan)
        maximum = minimum.copy()
        largest_fraction = minimum.copy()
        for j, column in enumerate(columns):
            if column.kind == "number":
                values = (
                    column_as_floats(column.name, table.iloc[:, j]) if isinstance(table, pd.DataFrame) else table[:, j]
                )
                minimum[j] = np.fmin.reduce(values)
                maximum[j] = np.fmax.reduce(values)
                largest_fraction[j] = np.fmax.reduce(values - np.floor(values))
        return cls(minimum, maximum, largest_fraction, isinstance(table, pd.DataFrame))

    def merged(self, other: "_ObservedRange") -> "_ObservedRange":
        return _ObservedRange(
            np.fmin(self.minimum, other.minimum),
            np.fmax(self.maximum, other.maximum),
            np.fmax(self.largest_fraction, other.largest_fraction),
            self.is_frame or other.is_frame,
        )


@dataclass(frozen=True, eq=False)
class ColumnDomains:
    """The values that each column may be given.

    `imputable` tells whether a column can be imputed at all, and `whole` whether it takes whole numbers. `limits` has
    a row of lower limits and a row of upper ones.
    """

    imputable: Mask
    limits: Array
    whole: Mask

    def __post_init__(self) -> None:
        check_shapes(self, whole=self.imputable.shape)
        if self.limits.shape != (2, len(self.imputable)):
            raise ValueError("there must be two limits for each column")

    @classmethod
    def fit(
        cls, tables: Blocks, columns: tuple[InputColumn, ...], bounds: BoundsLike | None, integers: bool | str
    ) -> "ColumnDomains":
        """Take the limits from the observed range, except where `bounds` gives them."""
        if not isinstance(integers, bool) and integers != "auto":
            raise ValueError(f"integers must be 'auto', True or False; got {integers!r}")
        names = [column.name for column in columns]
        observed = reduce(_ObservedRange.merged, tables.results(partial(_ObservedRange.of, columns)))
        imputable = np.array([bool(column.levels) for column in columns]) | ~np.isnan(observed.maximum)
        limits = np.array([np.nan_to_num(observed.minimum, nan=-np.inf), np.nan_to_num(observed.maximum, nan=np.inf)])
        keeps_integers = observed.is_frame if integers == "auto" else bool(integers)
        whole = (observed.largest_fraction == 0) & keeps_integers
        if bounds is not None:
            limits = read_bounds(bounds, names, "column", limits)
        low, high = limits
        is_infeasible = whole & (np.ceil(low) > np.floor(high))
        if is_infeasible.any():
            name = names[np.argmax(is_infeasible)]
            raise ValueError(f"column {name!r} holds whole numbers, but none lies within its bounds")
        return cls(imputable, limits, whole)

    def notes(self, encoding: Encoding) -> list[str]:
        """Tell the user how each column is treated, unless it is simply imputed with real numbers."""
        names_by_treatment: dict[str, list[str]] = {}
        for j, column in enumerate(encoding.columns):
            if column.kind not in ("number", "levels"):
                treatment = f"Passed through unchanged, because they hold {column.kind}"
            elif not self.imputable[j]:
                treatment = "Left empty, because they have no values"
            elif not encoding.used[j]:
                treatment = "Imputed with their only value"
            elif column.levels:
                treatment = "Imputed with their own levels"
            elif self.whole[j]:
                treatment = "Imputed with whole numbers"
            else:
                continue
            names_by_treatment.setdefault(treatment, []).append(column.name)
        return [f"{treatment}: {name_list(names, most=60)}." for treatment, names in names_by_treatment.items()]

    def impute(self, table: Table, encoding: Encoding, standard: Array) -> Table:
        """Return a copy of the table, imputed from standardised predictions of the active plain terms."""
        return self.write_imputed(table, encoding, self.clip_and_round(raw_terms(encoding, standard), encoding))

    def clip_and_round(self, terms: Array, encoding: Encoding) -> Array:
        """Clip raw terms to their limits, and round those of whole numbers. Levels' probabilities stay as they are."""
        is_number = np.array([column.kind == "number" for column in encoding.columns])[encoding.term_columns]
        return np.where(
            is_number, self._within_limits(terms, encoding.term_columns, self.whole[encoding.term_columns]), terms
        )

    def steps_per_unit(self, table: Table) -> Array:
        """Return how many of each column's values fit in one unit: 1 if whole, 100 for cents, and 0 for any number."""
        steps = self.whole.astype(np.float64)
        if not isinstance(table, pd.DataFrame):
            return steps
        for j, (_, values) in enumerate(table.items()):
            if values.dtype.kind in "iu":
                steps[j] = 1
            elif not steps[j] and values.dtype == object and pd.api.types.infer_dtype(values.dropna()) == "decimal":
                places = _decimal_places(values.dropna())
                steps[j] = 10**places if 0 <= places <= _MAX_DECIMAL_PLACES else 0
        return steps

    def write_imputed(self, table: Table, encoding: Encoding, terms: Array, skipped: Mask | None = None) -> Table:
        """Return a copy of the table with the raw `terms` for its missing values, as exactly as each type allows.

        Nothing is clipped. A value stays missing where its terms are NaN, or where it is `skipped`, which is by column.
        """
        wanted = np.broadcast_to(self.imputable if skipped is None else self.imputable & ~skipped, table.shape)
        kinds = [column.kind for column in encoding.columns]
        if isinstance(table, np.ndarray) and all(kind in ("number", CLUSTER_LABELS_KIND) for kind in kinds):
            if len(encoding.term_columns) < table.shape[1]:
                # The column of cluster labels has no term.
                terms = np.insert(terms, kinds.index(CLUSTER_LABELS_KIND), np.nan, axis=1)
            return np.where(np.isnan(table) & wanted, terms, table)

        frame = (table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)).copy()
        holds_doubles = [
            dtype == np.float64 and kind == "number" for dtype, kind in zip(frame.dtypes, kinds, strict=True)
        ]
        if all(holds_doubles):
            frame.iloc[:] = self.write_imputed(frame.to_numpy(), encoding, terms, skipped)
            return frame
        for j in np.flatnonzero(self.imputable).tolist():
            column_terms = terms[:, encoding.term_columns == j]
            if holds_doubles[j]:
                values = frame.iloc[:, j].to_numpy()
                missing = np.isnan(values) & wanted[:, j]
                if missing.any():
                    frame.isetitem(j, np.where(missing, column_terms[:, 0], values))
            else:
                self._write_typed_column(frame, j, encoding.columns[j], column_terms, wanted[:, j])
        return frame

    def _write_typed_column(self, frame: pd.DataFrame, j: int, column: InputColumn, terms: Array, wanted: Mask) -> None:
        """Impute column j in place, with its most probable levels or with numbers of its own type."""
        values = frame.iloc[:, j]
        if is_opaque(values):
            values = values.astype(object)
        missing = values.isna().to_numpy() & wanted & ~np.isnan(terms).any(axis=1)
        if not missing.any():
            return
        if column.levels:
            imputed = _levels_as_spelled(values, column)[level_probabilities(terms[missing]).argmax(axis=1)]
        else:
            imputed = self._in_column_type(values, terms[missing, 0], j)
        frame.isetitem(j, with_imputed_values(values, missing, imputed.tolist(), column.name))

    def _within_limits(self, numbers: Array, columns: int | Indices, whole: Mask | bool) -> Array:
        """Clip numbers to the limits of their `columns`. Where `whole`, take the nearest integer within them."""
        low, high = self.limits[:, columns]
        # Adding 0 turns −0 into 0.
        rounded = np.clip(np.round(numbers), np.ceil(low), np.floor(high)) + 0.0
        return np.where(whole, rounded, np.clip(numbers, low, high))

    def _in_column_type(self, values: pd.Series, numbers: Array, j: int) -> np.ndarray:
        """Convert numbers to the type of column j's own `values`. Rounding to that type takes none across a limit."""
        # Nullable and sparse types wrap a NumPy type.
        numpy_type = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
        if values.dtype.kind == "f":
            return numbers.astype(numpy_type)
        low, high = self.limits[:, j]
        has_integer_type = values.dtype.kind in "iu"
        if has_integer_type:
            # A number that was already outside the limits is only rounded, since writing clips nothing.
            is_inside = np.clip(numbers, low, high) == numbers
            numbers = np.where(is_inside, self._within_limits(numbers, j, True), np.round(numbers))
        is_whole = self.whole[j] or has_integer_type
        converted = [int(number) if is_whole and number.is_integer() else number for number in numbers.tolist()]
        if has_integer_type:
            type_range = np.iinfo(numpy_type)
            converted = [max(type_range.min, min(type_range.max, number)) for number in converted]

        observed = values.dropna()
        content = pd.api.types.infer_dtype(observed)
        if content == "decimal":
            places = _decimal_places(observed)
            converted = [_decimal_within(number, places, low, high) for number in numbers.tolist()]
        if content in ("decimal", "integer") and len(observed):
            # A float holds only 53 bits, so a number that equals an observed extreme as a float takes its exact value.
            exact = observed.tolist()
            exact_ends = {float(end): end for end in (min(exact), max(exact))}
            pairs = zip(numbers.tolist(), converted, strict=True)
            converted = [exact_ends.get(as_float, number) for as_float, number in pairs]
        return np.array(list(map(str, converted)) if content == "string" else converted, dtype=object)


def raw_terms(encoding: Encoding, standard: Array) -> Array:
    """Return every plain term in the data's units, from the standardised active ones."""
    n_terms = len(encoding.term_columns)
    active = encoding.active[:n_terms]
    # Every term starts at its mean, where the constant ones stay.
    terms = np.tile(encoding.scaler.location[:n_terms], (len(standard), 1))
    terms[:, active] += standard * encoding.scaler.scale[:n_terms][active]
    return terms


def level_probabilities(indicators: Array) -> Array:
    """Return the probability of every level, including the first, which has no indicator of its own."""
    return np.column_stack([1 - indicators.sum(axis=1), indicators])


def _decimal_places(decimals: pd.Series) -> int:
    return max(-number.as_tuple().exponent for number in decimals)


def _decimal_within(number: float, places: int, low: float, high: float) -> Decimal:
    """Round to the nearest decimal, or towards the inside if that would take the number across a limit."""
    nearest = rounded_decimal(number, places)
    if low <= float(nearest) <= high or not low <= number <= high:
        return nearest
    return rounded_decimal(number, places, ROUND_CEILING if float(nearest) < low else ROUND_FLOOR)


def _levels_as_spelled(values: pd.Series, column: InputColumn) -> np.ndarray:
    """Return the fit's levels, each as this table spells it if it has it."""
    present = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values.dropna().unique()
    spellings = {level_label(level): level for level in present}
    return np.fromiter((spellings.get(level_label(level), level) for level in column.levels), dtype=object)
