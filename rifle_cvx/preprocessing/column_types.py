"""Inferring whether each column of a user's table is numeric, categorical or unusable, and encoding it as numbers.

A column's values are first tallied, block by block. `describe_column` then decides its type from the merged tally.
"""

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

# Each level is a term, and the moment matrices grow as the square of the number of terms.
MAX_LEVELS = 200
# A tally stops at this many distinct values, which is far too many for levels, to bound its memory.
_MAX_TALLIED_VALUES = 5000
# Text whose values all differ is taken for identifiers from this many rows on. Fewer could differ by chance.
_MIN_IDENTIFIER_ROWS = 8
# Text may have this many levels however short the table is. Beyond that, it needs two rows per level on average.
_LEVELS_ALWAYS_ALLOWED = 20
# Text with w distinct words is numeric if it has at least this many times (w + 1) distinct numbers. So a few stray
# words among numbers are a mistake, which encoding reports, while "1", "2", "3+" are levels.
_NUMBERS_PER_WORD = 4

MONTH_PATTERN = r"(jan|feb)(r?uary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|(sept?|oct|nov|dec)(\w*ber)?"
_DAY = r"\d\d?(st|nd|rd|th)?"
_NUMERIC_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?([ T].*)?|\d\d?[-/.]\d\d?[-/.]\d{4}([ T].*)?|\d\d?/\d\d?/\d\d"
# 31 Jan 2024, 31jan24, Monday, January 31st, 2024, and any of them with a time.
_WORDED_DATE = (
    rf"([a-z]+,? )?({_DAY}[-/. ]*({MONTH_PATTERN})|({MONTH_PATTERN})\.?[- ]{_DAY}\b)[-/., ]*\d\d(\d\d)?([ :,].*)?"
)
_DATE = re.compile(f"{_NUMERIC_DATE}|(?i:{_WORDED_DATE})")
# Digits that would not survive as a number: 007, or a long account number.
_DIGIT_CODE = re.compile(r"0\d+|\d{16,}")
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)
_SCALAR_TYPES = (str, Real, Decimal, np.bool_, *_TIME_TYPES)
_NESTED_KIND = "lists, records or other objects"

Level = str | bool | int | float


@dataclass(frozen=True)
class InputColumn:
    """The name and the inferred type of one input column.

    `kind` is "number", "levels" (categorical), or the reason why the column is left out, such as "dates". A categorical
    column is dummy coded: it has one 0/1 term for each of its `levels` but the first, which is the most frequent.
    """

    name: str
    kind: str
    levels: tuple[Level, ...] = ()

    @property
    def terms(self) -> list[str]:
        """The names of the column's terms."""
        if self.kind == "levels":
            return [f"{self.name}[{level}]" for level in self.levels[1:]]
        return [self.name] if self.kind == "number" else []

    def encode(self, values: pd.Series) -> Array:
        """Return one column per term. A missing value gives NaN, and so does a level that the fit never saw."""
        if self.kind == "number":
            return column_as_floats(self.name, values)[:, None]
        if self.kind != "levels":
            return np.empty((len(values), 0))
        if is_opaque(values):
            values = values.astype(object)
        codes = codes_of(values, self.levels)
        unknown = (codes < 0) & values.notna().to_numpy()
        if unknown.any():
            levels = name_list(list(values[unknown].unique()))
            warnings.warn(f"column {self.name!r} has new levels, treated as missing: {levels}", stacklevel=2)
        indicators = codes[:, None] == np.arange(1, len(self.levels))
        return np.where(codes[:, None] < 0, np.nan, indicators)

    def levels_outside(self, categories: pd.Index) -> list[Level] | None:
        """Return the levels that may be imputed but are not among the categories, or None for a numeric column."""
        if self.kind == "number":
            return None
        declared = set(map(level_label, categories))
        return [level for level in self.levels if level_label(level) not in declared]


def level_label(level: object) -> str:
    """Return the text by which levels are matched, so that 1, 1.0 and "1" agree however they were typed."""
    level = plain_level(level)
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def plain_level(level: object) -> Level:
    """Convert a level to one of Python's own scalar types, or to its text if it is none of them."""
    if isinstance(level, np.number | np.bool_ | np.str_):
        level = level.item()
    return level if isinstance(level, Level) else str(level)


def codes_of(values: pd.Series, levels: tuple[Level, ...]) -> Indices:
    """Return each value's position in `levels`, or −1 if it is missing or not among them."""
    codes, distinct = pd.factorize(values)
    known = {level_label(level): position for position, level in enumerate(levels)}
    positions = [known.get(level_label(value), -1) for value in distinct]
    # pandas codes a missing value as −1, which picks this last entry.
    positions.append(-1)
    return np.array(positions)[codes]


def column_as_floats(name: str, values: pd.Series) -> Array:
    """Convert a column to floats, with NaN for missing values, and refuse any value that is not a number."""
    if values.dtype.kind in "cmM":
        raise ValueError(f"column {name!r} must hold real numbers, but its type is {values.dtype}")
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    values = values.astype(object)
    _refuse_non_scalars(name, values.dropna())
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    stray = np.flatnonzero(np.isnan(numbers) & values.notna().to_numpy())
    if len(stray):
        raise ValueError(
            f"column {name!r} holds numbers, but data row {stray[0] + 1} is {values.iloc[stray[0]]!r}; "
            "correct it, mark it as missing, or declare the column categorical"
        )
    return numbers


class ColumnTally(NamedTuple):
    """The evidence that decides a column's type, in a form that can be merged over blocks of rows.

    Attributes
    ----------
    types : frozenset of str
        What the blocks' dtypes declare: "levels", "number", "dates", "nested" or "objects".
    counts : dict
        The frequency of each distinct value. It stops growing once there are far too many values for levels.
    n_observed : int
        The number of values that are not missing. Like `counts`, it leaves out blocks with a numeric or date dtype.
    """

    types: frozenset[str]
    counts: dict[Hashable, int]
    n_observed: int

    @classmethod
    def of(cls, name: str, values: pd.Series) -> "ColumnTally":
        """Tally one block of a column."""
        if is_opaque(values):
            return cls(frozenset(["nested"]), {}, 0)
        is_categorical = isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "b"
        if not is_categorical and values.dtype.kind in "iufcmM":
            # A block that is wholly missing says nothing about the type.
            kind = "dates" if values.dtype.kind in "mM" else "number"
            return cls(frozenset([kind] if values.count() else []), {}, 0)
        observed = values.dropna()
        if is_categorical:
            types = ["levels"]
        elif _holds_only_containers(observed):
            return cls(frozenset(["nested"]), {}, 0)
        else:
            _refuse_non_scalars(name, observed)
            types = [] if observed.empty else ["objects"]
        counts = observed.astype(object).value_counts(sort=False)
        return cls(frozenset(types), dict(counts.iloc[:_MAX_TALLIED_VALUES].items()), len(observed))

    def merged(self, other: "ColumnTally") -> "ColumnTally":
        """Return the tally of both blocks together."""
        counts = dict(self.counts)
        for value, count in other.counts.items():
            if value in counts or len(counts) < _MAX_TALLIED_VALUES:
                counts[value] = counts.get(value, 0) + count
        return ColumnTally(self.types | other.types, counts, self.n_observed + other.n_observed)


def describe_column(name: str, tally: ColumnTally) -> InputColumn:
    """Decide a column's type: by its dtype where that says, and otherwise by its distinct values."""
    if "nested" in tally.types:
        return InputColumn(name, _NESTED_KIND)
    if "levels" in tally.types:
        return categorical_column(name, tally.counts)
    if "objects" not in tally.types:
        return InputColumn(name, "dates" if "dates" in tally.types else "number")
    distinct = pd.Series(list(tally.counts), dtype=object)
    if all(isinstance(value, bool | np.bool_) for value in distinct):
        return categorical_column(name, tally.counts)
    if all(isinstance(value, _TIME_TYPES) or _DATE.fullmatch(str(value)) for value in distinct):
        return InputColumn(name, "dates")
    if _looks_numeric(distinct):
        return InputColumn(name, "number")
    if _looks_like_identifiers(len(distinct), tally.n_observed):
        return InputColumn(name, "identifiers or free text")
    return categorical_column(name, tally.counts)


def _looks_numeric(distinct: pd.Series) -> bool:
    """Return whether all or nearly all the distinct values read as numbers, and none is a code such as 007."""
    is_number = pd.to_numeric(distinct, errors="coerce").notna()
    if any(isinstance(value, str) and _DIGIT_CODE.fullmatch(value) for value in distinct):
        return False
    n_words = int((~is_number).sum())
    return n_words == 0 or int(is_number.sum()) >= _NUMBERS_PER_WORD * (n_words + 1)


def _looks_like_identifiers(n_distinct: int, n_observed: int) -> bool:
    """Return whether the values repeat too seldom to be the levels of a categorical column."""
    if n_distinct == n_observed and n_observed >= _MIN_IDENTIFIER_ROWS:
        return True
    return n_distinct > min(MAX_LEVELS, max(_LEVELS_ALWAYS_ALLOWED, n_observed / 2))


def categorical_column(name: str, tallied: Mapping[Hashable, int] | Mapping[Level, int]) -> InputColumn:
    """Describe a categorical column, with its levels by falling frequency. Values with one `level_label` merge."""
    counts: dict[str, int] = {}
    levels: dict[str, Level] = {}
    for level, count in tallied.items():
        label = level_label(level)
        levels.setdefault(label, plain_level(level))
        counts[label] = counts.get(label, 0) + count
    if len(levels) > MAX_LEVELS:
        shown = f"{len(levels)}+" if len(levels) >= _MAX_TALLIED_VALUES else str(len(levels))
        raise ValueError(f"column {name!r} has {shown} levels, and the limit is {MAX_LEVELS}; merge some or drop it")
    order = sorted(levels, key=lambda label: (-counts[label], label))
    return InputColumn(name, "levels", tuple(levels[label] for label in order))


def _holds_only_containers(observed: pd.Series) -> bool:
    """Return whether every value is a list, a record or another object that is not a scalar."""
    is_mixed = pd.api.types.infer_dtype(observed) in ("mixed", "unknown-array")
    return is_mixed and not any(isinstance(value, _SCALAR_TYPES) for value in observed)


def _refuse_non_scalars(name: str, observed: pd.Series) -> None:
    if pd.api.types.infer_dtype(observed) in ("mixed", "mixed-integer", "complex"):
        for value in observed:
            if not isinstance(value, _SCALAR_TYPES):
                raise TypeError(
                    f"column {name!r} holds a {type(value).__name__}, "
                    "but each cell of the argument must be a string or a real number"
                )
