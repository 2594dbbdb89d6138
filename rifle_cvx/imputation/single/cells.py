"""Turning predicted terms into values that belong in a column, and writing them into its gaps."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from functools import partial

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes, name_list
from rifle_cvx.preprocessing.bounds import Limits, limits_by_name
from rifle_cvx.preprocessing.clusters import LABELS
from rifle_cvx.preprocessing.encoding import Encoding
from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.kinds import Column, label_of, numbers_of
from rifle_cvx.preprocessing.series import is_opaque, rounded_decimal, with_fills

# A float cannot count in finer steps than this.
_MOST_PLACES = 8


@dataclass(frozen=True, eq=False)
class Cells:
    """For each column: whether it can be filled, the limits of its fills, and whether they are whole numbers."""

    fillable: Mask
    limits: Array
    whole: Mask

    def __post_init__(self) -> None:
        check_shapes(self, whole=self.fillable.shape)
        if self.limits.shape != (2, len(self.fillable)):
            raise ValueError("there must be two limits for each column")

    @classmethod
    def fit(cls, tables: Blocks, columns: tuple[Column, ...], bounds: Limits | None, integers: bool | str) -> "Cells":
        if not isinstance(integers, bool) and integers != "auto":
            raise ValueError(f"integers must be 'auto', True or False; got {integers!r}")
        names = [column.name for column in columns]
        least, most, fraction, in_frame = np.fmax.reduce(list(tables.each(partial(_extremes, columns))))
        fillable = np.array([bool(column.levels) for column in columns]) | ~np.isnan(most)
        limits = np.array([np.nan_to_num(-least, nan=-np.inf), np.nan_to_num(most, nan=np.inf)])
        whole = (fraction == 0) & (in_frame > 0 if integers == "auto" else integers)
        if bounds is not None:
            limits = limits_by_name(bounds, names, "column", limits)
        if (none := whole & (np.ceil(limits[0]) > np.floor(limits[1]))).any():
            raise ValueError(f"column {names[np.argmax(none)]!r} holds whole numbers, but none lies within its bounds")
        return cls(fillable, limits, whole)

    def notes(self, encoding: Encoding) -> list[str]:
        groups: dict[str, list[str]] = {}
        for column, fillable, used, whole in zip(
            encoding.columns, self.fillable, encoding.used, self.whole, strict=True
        ):
            if column.kind not in ("number", "levels"):
                label = f"Passed through unchanged, because they hold {column.kind}"
            elif not fillable:
                label = "Left empty, because they have no values"
            elif not used:
                label = "Filled with their only value"
            else:
                label = "Filled with their own levels" if column.levels else "Filled with whole numbers" * bool(whole)
            groups.setdefault(label, []).append(column.name)
        return [f"{label}: {name_list(names, most=60)}." for label, names in groups.items() if label]

    def filled(self, table: Table, encoding: Encoding, standard: Array) -> Table:
        """A copy of the table with its gaps filled from predictions of the active plain terms."""
        return self.written(table, encoding, self.settled(raw_terms(encoding, standard), encoding))

    def settled(self, terms: Array, encoding: Encoding) -> Array:
        """Raw terms within their columns' limits, and whole where those are. The chances of levels stay as they are."""
        are_numbers = np.array([column.kind == "number" for column in encoding.columns])[encoding.owners]
        return np.where(are_numbers, self._within_limits(terms, encoding.owners, self.whole[encoding.owners]), terms)

    def grid(self, table: Table) -> Array:
        """For each column, how many of its values fit in one unit: 1 if whole, 100 for cents, and 0 for any number."""
        found = self.whole.astype(np.float64)
        for j, (_, values) in enumerate(table.items() if isinstance(table, pd.DataFrame) else ()):
            if values.dtype.kind in "iu":
                found[j] = 1
            elif not found[j] and values.dtype == object and pd.api.types.infer_dtype(values.dropna()) == "decimal":
                found[j] = 10**places if 0 <= (places := _places(values.dropna())) <= _MOST_PLACES else 0
        return found

    def written(self, table: Table, encoding: Encoding, terms: Array, skipped: Mask | None = None) -> Table:
        """A copy of the table whose gaps hold the raw `terms`, as exactly as each column's type allows.

        Nothing is clipped. A gap stays where its terms are NaN, or where it is `skipped`, which is by column.
        """
        wanted = np.broadcast_to(self.fillable if skipped is None else self.fillable & ~skipped, table.shape)
        if isinstance(table, np.ndarray) and all(column.kind in ("number", LABELS) for column in encoding.columns):
            if len(encoding.owners) < table.shape[1]:
                terms = np.insert(terms, [column.kind for column in encoding.columns].index(LABELS), np.nan, axis=1)
            return np.where(np.isnan(table) & wanted, terms, table)
        frame = (table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)).copy()
        are_doubles = [dtype == np.float64 for dtype in frame.dtypes]
        if all(are_doubles) and all(column.kind == "number" for column in encoding.columns):
            frame.iloc[:] = self.written(frame.to_numpy(), encoding, terms, skipped)
            return frame
        for j in np.flatnonzero(self.fillable).tolist():
            column, values, own = encoding.columns[j], frame.iloc[:, j], terms[:, encoding.owners == j]
            if are_doubles[j] and column.kind == "number":
                if (gaps := np.isnan(values.to_numpy()) & wanted[:, j]).any():
                    frame.isetitem(j, np.where(gaps, own[:, 0], values.to_numpy()))
                continue
            values = values.astype(object) if is_opaque(values) else values
            gaps = values.isna().to_numpy() & wanted[:, j] & ~np.isnan(own).any(axis=1)
            if gaps.any():
                if column.levels:
                    fills = _own_levels(values, column)[level_chances(own[gaps]).argmax(axis=1)]
                else:
                    fills = self._numbers(values, own[gaps, 0], j)
                frame.isetitem(j, with_fills(values, gaps, fills.tolist(), column.name))
        return frame

    def _within_limits(self, numbers: Array, columns: int | Indices, whole: Mask | bool) -> Array:
        low, high = self.limits[:, columns]
        rounded = np.clip(np.round(numbers), np.ceil(low), np.floor(high)) + 0.0
        return np.where(whole, rounded, np.clip(numbers, low, high))

    def _numbers(self, values: pd.Series, numbers: Array, j: int) -> np.ndarray:
        """Fills in the type of the column's own cells. Rounding to that type takes none across a limit."""
        whole = self.whole[j] or values.dtype.kind in "iu"
        if values.dtype.kind in "iu":
            inside = np.clip(numbers, *self.limits[:, j]) == numbers
            numbers = np.where(inside, self._within_limits(numbers, j, True), np.round(numbers))
        stored = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
        if values.dtype.kind == "f":
            return numbers.astype(stored)
        plain = [int(number) if whole and number.is_integer() else number for number in numbers.tolist()]
        present = values.dropna()
        held = pd.api.types.infer_dtype(present)
        if values.dtype.kind in "iu":
            limits = np.iinfo(stored)
            plain = [max(limits.min, min(limits.max, number)) for number in plain]
        if held == "decimal":
            places = _places(present)
            plain = [_decimal_within(number, places, *self.limits[:, j]) for number in numbers.tolist()]
        if held in ("decimal", "integer") and len(present):
            # A float holds 53 bits, so the ends of the range may stand for longer numbers.
            cells = present.tolist()
            ends = {float(end): end for end in (min(cells), max(cells))}
            plain = [ends.get(near, number) for near, number in zip(numbers.tolist(), plain, strict=True)]
        return np.array(list(map(str, plain)) if held == "string" else plain, dtype=object)


def raw_terms(encoding: Encoding, standard: Array) -> Array:
    """Every plain term in the data's units, from the standardised active ones."""
    width = len(encoding.owners)
    terms, active = np.tile(encoding.units.location[:width], (len(standard), 1)), encoding.active[:width]
    terms[:, active] += standard * encoding.units.scale[:width][active]
    return terms


def _places(decimals: pd.Series) -> int:
    return max(-number.as_tuple().exponent for number in decimals)


def _decimal_within(number: float, places: int, low: float, high: float) -> Decimal:
    nearest = rounded_decimal(number, places)
    if low <= float(nearest) <= high or not low <= number <= high:
        return nearest
    return rounded_decimal(number, places, ROUND_CEILING if float(nearest) < low else ROUND_FLOOR)


def _extremes(columns: tuple[Column, ...], table: Table) -> Array:
    """For each numeric column, the largest −x, x and fraction; and 1 for a DataFrame. Blocks merge by maximum."""
    found = np.full((4, len(columns)), np.nan)
    found[3] = isinstance(table, pd.DataFrame)
    for j, column in enumerate(columns):
        if column.kind == "number":
            values = numbers_of(column.name, table.iloc[:, j]) if isinstance(table, pd.DataFrame) else table[:, j]
            found[:3, j] = np.fmax.reduce([-values, values, values - np.floor(values)], axis=1)
    return found


def level_chances(indicators: Array) -> Array:
    """The first level has no indicator of its own."""
    return np.column_stack([1 - indicators.sum(axis=1), indicators])


def _own_levels(values: pd.Series, column: Column) -> np.ndarray:
    """The fit's levels, each as this table spells it where it has it."""
    present = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values.dropna().unique()
    spelled = {label_of(level): level for level in present}
    return np.fromiter((spelled.get(label_of(level), level) for level in column.levels), dtype=object)
