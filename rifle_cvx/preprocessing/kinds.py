"""Deciding what each column of a user's table is, and turning it into numbers."""

import datetime
import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array, Indices, name_list
from rifle_cvx.preprocessing.series import is_opaque

MAX_LEVELS = 200
_MOST_TALLIED = 5000
MONTH = r"(jan|feb)(r?uary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|(sept?|oct|nov|dec)(\w*ber)?"
_DAY = r"\d\d?(st|nd|rd|th)?"
_NUMBERED = r"\d{4}[-/.]\d\d?[-/.]\d\d?([ T].*)?|\d\d?[-/.]\d\d?[-/.]\d{4}([ T].*)?|\d\d?/\d\d?/\d\d"
# 31 Jan 2024, 31jan24, Monday, January 31st, 2024, and any of them with a time.
_NAMED = rf"([a-z]+,? )?({_DAY}[-/. ]*({MONTH})|({MONTH})\.?[- ]{_DAY}\b)[-/., ]*\d\d(\d\d)?([ :,].*)?"
_DATE = re.compile(f"{_NUMBERED}|(?i:{_NAMED})")
# Digits that would not survive as a number: 007, or a long account number.
_CODE = re.compile(r"0\d+|\d{16,}")
_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)
_SCALARS = (str, Real, Decimal, np.bool_, *_TIMES)
_NESTED = "lists, records or other objects"

Level = str | bool | int | float


@dataclass(frozen=True)
class Column:
    """`kind` is "number", "levels", or why the column is left out, such as "dates".

    A column of levels becomes one 0/1 term for each level but the first, which is the most frequent.
    """

    name: str
    kind: str
    levels: tuple[Level, ...] = ()

    @property
    def terms(self) -> list[str]:
        if self.kind == "levels":
            return [f"{self.name}[{level}]" for level in self.levels[1:]]
        return [self.name] if self.kind == "number" else []

    def encode(self, values: pd.Series) -> Array:
        """One column per term. A gap stays a gap, and so does a level that the fit never saw."""
        if self.kind == "number":
            return numbers_of(self.name, values)[:, None]
        if self.kind != "levels":
            return np.empty((len(values), 0))
        values = values.astype(object) if is_opaque(values) else values
        codes = codes_of(values, self.levels)
        unknown = (codes < 0) & values.notna().to_numpy()
        if unknown.any():
            levels = name_list(list(values[unknown].unique()))
            warnings.warn(f"column {self.name!r} has new levels, treated as gaps: {levels}", stacklevel=2)
        return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(1, len(self.levels)))

    def levels_outside(self, categories: pd.Index) -> list[Level] | None:
        """The possible fills that are not among some categories. For numbers there is no such list."""
        declared = set(map(label_of, categories))
        return None if self.kind == "number" else [level for level in self.levels if label_of(level) not in declared]


def label_of(level: object) -> str:
    """What levels are matched by, so that 1, 1.0 and "1" agree however a file or pandas typed them."""
    level = plain_level(level)
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def plain_level(level: object) -> Level:
    level = level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level
    return level if isinstance(level, Level) else str(level)


def codes_of(values: pd.Series, levels: tuple[Level, ...]) -> Indices:
    """Each value's position in `levels`, or −1."""
    codes, distinct = pd.factorize(values)
    known = {label_of(level): position for position, level in enumerate(levels)}
    return np.array([*(known.get(label_of(value), -1) for value in distinct), -1])[codes]


def numbers_of(name: str, values: pd.Series) -> Array:
    if values.dtype.kind in "cmM":
        raise ValueError(f"column {name!r} must hold real numbers, but its type is {values.dtype}")
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    values = values.astype(object)
    _refuse_odd_objects(name, values.dropna())
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    stray = np.flatnonzero(np.isnan(numbers) & values.notna().to_numpy())
    if len(stray):
        raise ValueError(
            f"column {name!r} holds numbers, but data row {stray[0] + 1} is {values.iloc[stray[0]]!r}; "
            "correct it, make it a gap, or declare the column categorical"
        )
    return numbers


class Tally(NamedTuple):
    """What decides a column's kind, in a form that adds up over blocks of rows.

    `types` says what the dtypes declare: "levels", "number", "dates", "nested" or "objects". `counts` leaves out
    plain numbers, and stops growing once there are far too many values for levels.
    """

    types: frozenset[str]
    counts: dict[Hashable, int]
    present: int

    @classmethod
    def of(cls, name: str, values: pd.Series) -> "Tally":
        if is_opaque(values):
            return cls(frozenset(["nested"]), {}, 0)
        is_declared = isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "b"
        if not is_declared and values.dtype.kind in "iufcmM":
            kind = "dates" if values.dtype.kind in "mM" else "number"
            return cls(frozenset([kind] if values.count() else []), {}, 0)
        present = values.dropna()
        if not is_declared and _holds_only_containers(present):
            return cls(frozenset(["nested"]), {}, 0)
        if not is_declared:
            _refuse_odd_objects(name, present)
        counts = present.astype(object).value_counts(sort=False)
        types = ["levels"] if is_declared else ["objects"] * (not present.empty)
        return cls(frozenset(types), dict(counts.iloc[:_MOST_TALLIED].items()), len(present))

    def merged(self, other: "Tally") -> "Tally":
        counts = dict(self.counts)
        for value, count in other.counts.items():
            if value in counts or len(counts) < _MOST_TALLIED:
                counts[value] = counts.get(value, 0) + count
        return Tally(self.types | other.types, counts, self.present + other.present)


def describe_column(name: str, tally: Tally) -> Column:
    if "nested" in tally.types:
        return Column(name, _NESTED)
    if "levels" in tally.types:
        return levels_column(name, tally.counts)
    if "objects" not in tally.types:
        return Column(name, "dates" if "dates" in tally.types else "number")
    distinct = pd.Series(list(tally.counts), dtype=object)
    if all(isinstance(value, bool | np.bool_) for value in distinct):
        return levels_column(name, tally.counts)
    if all(isinstance(value, _TIMES) or _DATE.fullmatch(str(value)) for value in distinct):
        return Column(name, "dates")
    # Numbers with a few stray words are a mistake to report, which encoding does; "1", "2", "3+" are levels.
    numeric = pd.to_numeric(distinct, errors="coerce").notna()
    if distinct.map(lambda value: isinstance(value, str) and bool(_CODE.fullmatch(value))).any():
        numeric[:] = False
    if numeric.all() or numeric.sum() >= 4 * (~numeric).sum() + 4:
        return Column(name, "number")
    all_differ = len(distinct) == tally.present >= 8
    if all_differ or len(distinct) > min(MAX_LEVELS, max(20, tally.present / 2)):
        return Column(name, "identifiers or free text")
    return levels_column(name, tally.counts)


def levels_column(name: str, tallied: Mapping[Hashable, int] | Mapping[Level, int]) -> Column:
    counts: dict[str, int] = {}
    levels: dict[str, Level] = {}
    for level, count in tallied.items():
        levels.setdefault(label_of(level), plain_level(level))
        counts[label_of(level)] = counts.get(label_of(level), 0) + count
    if len(levels) > MAX_LEVELS:
        shown = f"{len(levels)}{'+' * (len(levels) >= _MOST_TALLIED)}"
        raise ValueError(f"column {name!r} has {shown} levels, and the limit is {MAX_LEVELS}; merge some or drop it")
    order = sorted(levels, key=lambda label: (-counts[label], label))
    return Column(name, "levels", tuple(levels[label] for label in order))


def _holds_only_containers(present: pd.Series) -> bool:
    is_mixed = pd.api.types.infer_dtype(present) in ("mixed", "unknown-array")
    return is_mixed and not any(isinstance(value, _SCALARS) for value in present)


def _refuse_odd_objects(name: str, present: pd.Series) -> None:
    if pd.api.types.infer_dtype(present) in ("mixed", "mixed-integer", "complex"):
        for value in present:
            if not isinstance(value, _SCALARS):
                raise TypeError(
                    f"column {name!r} holds a {type(value).__name__}, "
                    "but each cell of the argument must be a string or a real number"
                )
