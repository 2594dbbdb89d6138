"""Recognising codes for a missing value, such as -200 or 9999, from the distribution of a column.

A code is one of a column's outermost values, and is set apart from the rest by its distance or by its sign. Real
outliers are set apart too, but they seldom repeat. Only the two ends of each column are kept, so a streamed table
gets the same answer as one that is held in memory.
"""

import itertools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array

# Surveys use up to nine codes on one side, -1 to -9.
MOST_CODES = 9
# The spacing of this many distinct values shows how far a tail reaches by itself.
TAIL_VALUES = 5
# A column with fewer distinct values is a scale or a design, in which wide steps are ordinary.
LEAST_MEASURED_VALUES = 8
# Two equal outliers are often one record entered twice.
LEAST_REPEATS = 3
# A distance of this many ranges, tail lengths or steps is taken to be no accident of sampling.
FAR = 3
# Doses and dilutions grow up to tenfold at each step, so a code must lie much further out than that.
DESIGN_RATIO = 20
# The ends of so many first rows rule out most of the other rows, which then need no sorting.
_SCREENING_ROWS = 2000
# Each end keeps room for all its codes, and for enough other values to judge them by.
_KEPT_VALUES = MOST_CODES + LEAST_MEASURED_VALUES

# The most usual codes fill a fixed-width field with one digit, as in 99, -9, 999.9 or 888. They are
# suspect even in a single row.
_FILLED_FIELD = re.compile(r"-9|-?(9{2,}(\.9+)?|9{3,}8|7{3,}|8{3,})")
# Their neighbours, such as 97, 98 and 88, are suspect if they repeat or stand beside another code.
_NEARLY_FILLED_FIELD = re.compile(r"-?(9+[5-9]|9+\.9+|6{2,}|7{2,}|8{2,})")


@dataclass(frozen=True)
class ColumnExtremes:
    """The lowest and the highest distinct values of a column, and how often each occurs.

    They are in ascending order, unless reversed with `[::-1]`. Adding two merges the extremes of two blocks of rows.
    """

    values: Array
    counts: np.ndarray

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        """Find the extremes of a numeric column."""
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        if column.dtype.kind in "iu":
            # Long identifiers that differ would be equal as floats, and so seem to repeat.
            values = values[np.abs(values) < 2**53]
        if len(values) > _SCREENING_ROWS:
            first = np.unique(values[:_SCREENING_ROWS])
            first = first[np.isfinite(first)]
            if len(first) > 2 * _KEPT_VALUES:
                values = values[(values <= first[_KEPT_VALUES]) | (values >= first[-_KEPT_VALUES])]
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        ends = cls(distinct, counts)._trimmed()
        if column.dtype in (np.float32, "Float32"):
            # The code 999.9 is stored as 999.90002, and --na needs it as it was typed.
            return cls(ends.values.astype(np.float32).astype(str).astype(np.float64), ends.counts)
        return ends

    def __add__(self, other: Self) -> Self:
        values, positions = np.unique(np.concatenate([self.values, other.values]), return_inverse=True)
        counts = np.bincount(positions, np.concatenate([self.counts, other.counts]), len(values))
        return type(self)(values, counts)._trimmed()

    def __getitem__(self, part: slice) -> Self:
        return type(self)(self.values[part], self.counts[part])

    def __len__(self) -> int:
        return len(self.values)

    def _trimmed(self) -> Self:
        """Drop the values in the middle."""
        if len(self) <= 2 * _KEPT_VALUES:
            return self
        kept = np.r_[:_KEPT_VALUES, -_KEPT_VALUES:0]
        return type(self)(self.values[kept], self.counts[kept])


class CodeSearch:
    """A search for undeclared codes for a missing value, which sees a table block by block."""

    def __init__(self, skipped: Collection[str] = ()) -> None:
        self._skipped = set(skipped)
        self._ends: dict[str, ColumnExtremes] = {}

    def add(self, frame: pd.DataFrame) -> None:
        """Merge the extremes of a block's numeric columns into those seen so far."""
        for name, column in frame.items():
            if column.dtype.kind in "iuf" and name not in self._skipped:
                ends = ColumnExtremes.of(column)
                self._ends[name] = self._ends[name] + ends if name in self._ends else ends

    def codes(self) -> dict[str, list[float]]:
        """Return the likely codes of each column that has some. One column's code needs less evidence in the others."""
        known = {code for ends in self._ends.values() for code in _codes(ends, known=())}
        # A negative minimum that stands apart in several columns is a code, even if it occurs only once in each.
        minima = Counter(float(ends.values[0]) for ends in self._ends.values() if _has_lone_negative(ends))
        known |= {value for value, n_columns in minima.items() if n_columns >= LEAST_REPEATS}
        if not known:
            return {}
        codes_by_column = {name: _codes(ends, known) for name, ends in self._ends.items()}
        return {name: codes for name, codes in codes_by_column.items() if codes}

    def warnings(self) -> list[str]:
        """Return a warning for each column that has likely codes."""
        return [_warning(name, codes) for name, codes in self.codes().items()]


def _warning(name: str, codes: list[float]) -> str:
    texts = [_text(code) for code in codes]
    flags = " ".join(f"--na '{name}={text}'" for text in texts)
    if len(codes) == 1:
        return (
            f"Column {name!r} holds {texts[0]}, which looks like a code for a missing value. "
            f"It was kept as a number; {flags} declares it missing."
        )
    return (
        f"Column {name!r} holds {', '.join(texts[:-1])} and {texts[-1]}, which look like codes for a missing value. "
        f"They were kept as numbers; {flags} declares them missing."
    )


def _text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _has_lone_negative(ends: ColumnExtremes) -> bool:
    """Return whether the minimum is a negative whole number that lies further from the rest than they are wide."""
    if len(ends) < LEAST_MEASURED_VALUES:
        return False
    lowest, low, high = ends.values[[0, 1, -1]].tolist()
    return lowest < 0 and lowest.is_integer() and low - lowest > high - low


def _codes(ends: ColumnExtremes, known: Collection[float]) -> list[float]:
    """Return the largest set of outermost values that stand apart. `known` are the codes found in any column so far.

    Both ends are tried together, since codes at one end would hide those at the other.
    """
    most_low = _count_candidates(ends, known)
    most_high = _count_candidates(ends[::-1], known)
    splits = itertools.product(range(most_low + 1), range(most_high + 1))
    for n_low, n_high in sorted(splits, key=sum, reverse=True):
        stop = len(ends) - n_high
        if n_low >= stop or ends.counts[n_low:stop].sum() < 2:
            continue
        low = ends[:n_low]
        rest = ends[n_low:stop]
        high = ends[stop:]
        if n_low and not (_are_distant(low[::-1], rest, known) or _are_negative_codes(low, rest, known)):
            continue
        if n_high and not _are_distant(high, rest[::-1], known):
            continue
        return [*low.values.tolist(), *high.values.tolist()]
    return []


def _count_candidates(ends: ColumnExtremes, known: Collection[float]) -> int:
    """Count the first values that could be codes. Zero never is, since a pile of real zeros is so common."""
    outermost = zip(ends.values[:MOST_CODES].tolist(), ends.counts.tolist(), strict=False)
    for position, (value, count) in enumerate(outermost):
        is_negative_integer = value < 0 and value.is_integer()
        if value == 0 or not (count > 1 or is_negative_integer or _is_familiar(value, known)):
            return position
    return min(len(ends), MOST_CODES)


def _is_familiar(value: float, known: Collection[float]) -> bool:
    """Return whether a value is a code of another column, or has the digits of a usual code."""
    # A code that once passed through single precision has noise after its seventh digit.
    text = _text(value) if value.is_integer() else f"{value:.7g}"
    return value in known or bool(_FILLED_FIELD.fullmatch(text) or _NEARLY_FILLED_FIELD.fullmatch(text))


def _has_sure_code(group: ColumnExtremes, known: Collection[float]) -> bool:
    """Return whether one of these values needs no repeats to be taken for a code."""
    return any(value in known or _FILLED_FIELD.fullmatch(_text(value)) for value in group.values.tolist())


def _are_distant(group: ColumnExtremes, rest: ColumnExtremes, known: Collection[float]) -> bool:
    """Return whether the candidate codes in `group` lie far from the column's other values, `rest`.

    Both are ordered away from each other, so `group.values[0]` and `rest.values[0]` are the closest pair.
    """
    codes = group.values.tolist()
    others = rest.values.tolist()
    distance = abs(codes[0] - others[0])
    width = abs(others[-1] - others[0])
    is_familiar = [_is_familiar(code, known) for code in codes]
    repeats_far_out = group.counts.max() > 1 and len(rest) > 1 and distance > width
    if all(is_familiar) and (_has_sure_code(group, known) or repeats_far_out):
        return distance > width / 2
    # Other codes repeat and lie close together, unlike the clumps of a heavy tail or doses that grow tenfold.
    is_unfamiliar = ~np.array(is_familiar)
    is_scattered = np.abs(group.values - codes[0]) > distance / 2
    if is_unfamiliar.sum() > LEAST_REPEATS or (is_unfamiliar & (is_scattered | (group.counts < 2))).any():
        return False
    return _is_far_for_its_scale(group, rest, distance, width)


def _is_far_for_its_scale(group: ColumnExtremes, rest: ColumnExtremes, distance: float, width: float) -> bool:
    """Return whether the `distance` from `group` to `rest` is large, given the range `width` of `rest`.

    The rule depends on whether `rest` is a rating scale, a design of a few values, or measurements. Both arguments are
    ordered as in `_are_distant`.
    """
    codes = group.values.tolist()
    others = rest.values.tolist()
    repeats = group.counts.max()
    if _is_short_scale(rest) and repeats >= LEAST_REPEATS:
        # A scale of one digit has its codes at the top of that digit, as in 1 to 5 with 8 and 9.
        fills_digit = codes[-1] == 9 and codes[0] >= 7 and distance > 1 and rest.counts[0] >= TAIL_VALUES
        return fills_digit or distance > FAR * width
    if len(rest) < LEAST_MEASURED_VALUES:
        return len(rest) > 2 and repeats >= LEAST_REPEATS and distance > DESIGN_RATIO * width
    if repeats < LEAST_REPEATS or not all(code.is_integer() for code in codes):
        return repeats > 1 and distance > FAR * width and all(round(code, 2) == code for code in codes)
    # Whole numbers that repeat often may lie nearer to measurements, if the tail of those is short.
    tail_length = abs(others[TAIL_VALUES - 1] - others[0])
    least_distance = width / 2 if len(group) == 1 else width
    return distance > FAR * width or distance > max(least_distance, FAR * tail_length)


def _is_short_scale(rest: ColumnExtremes) -> bool:
    """Return whether the values are consecutive whole numbers of one digit."""
    is_consecutive = len(rest) > 1 and (np.abs(np.diff(rest.values)) == 1).all()
    return bool(is_consecutive and rest.values[0] % 1 == 0 and np.abs(rest.values).max() < 9)


def _are_negative_codes(group: ColumnExtremes, rest: ColumnExtremes, known: Collection[float]) -> bool:
    """Return whether `group` has a column's only negative values, and is not just the end of its lower tail."""
    codes = group.values.tolist()
    low = rest.values[0]
    high = rest.values[-1]
    if not codes[-1] < 0 <= low:
        return False
    if all(_FILLED_FIELD.fullmatch(_text(code)) for code in codes):
        return True
    # A scale such as -3 to 3 has the mirror image of each negative value.
    is_symmetric = codes[0] == -high and np.isin(-group.values, rest.values).all()
    if len(rest) < 2 or is_symmetric or not all(code.is_integer() or code in known for code in codes):
        return False
    is_repeated = group.counts.sum() >= 2 * len(group)
    is_known = all(code in known for code in codes)
    step = np.diff(rest.values[:TAIL_VALUES]).min()
    if low > 0 or low - codes[-1] >= FAR * step:
        return bool(is_repeated or is_known)
    # The rest starts at 0, close to the candidate, as with -1 beside counts. A real lower tail would thin out, so the
    # candidate is a code if it is far commoner than 0, or if 0 is commoner than the next value and so is a floor.
    if len(rest) < LEAST_MEASURED_VALUES or len(group) > 1:
        return False
    n_codes = group.counts[0]
    n_zeros, n_next = rest.counts[:2]
    return bool(is_known or (n_codes >= TAIL_VALUES and (n_codes > 2 * n_zeros or n_zeros > n_next)))
