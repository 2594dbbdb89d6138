"""Dates and times in Stata, SPSS and SAS files, which store them as numbers with a display format.

pyreadstat's own conversion wraps durations at 24 hours, drops the time of day under a date's format, and fails
beyond the year 9999.
"""

import datetime
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array

# In microseconds.
_MILLISECOND = 1000
_SECOND = 1000 * _MILLISECOND
_DAY = 86_400 * _SECOND
# With room for the shift between epochs, this many microseconds fit in 64 bits.
_MAX_MICROSECONDS = 9e18
# The width and decimals that may end a display format, as in DATETIME23.2.
_WIDTH = r"\d*\.?\d*"


class EncodedTimes(NamedTuple):
    """A column of times as stored numbers.

    Each of `changes` says what was altered, as the rest of a sentence that starts "Column 'name'".
    """

    numbers: pd.Series
    display_format: str
    changes: list[str]


@dataclass(frozen=True)
class TimeScale:
    """One way to store times as numbers.

    A stored 1 is `unit` microseconds. `formats` is a regular expression for the display formats that mean this scale,
    and `written_format` is the one that new files get.
    """

    unit: int
    formats: str
    written_format: str

    def numbers(self, microseconds: np.ndarray) -> Array:
        """Convert microseconds since the epoch to stored numbers."""
        whole, rest = np.divmod(microseconds, self.unit)
        return whole + rest / self.unit

    def microseconds(self, numbers: Array) -> np.ndarray:
        """Convert stored numbers to microseconds since the epoch.

        A whole millisecond is preferred wherever it lies within the rounding error of the number.
        """
        whole = np.floor(numbers)
        rest = (numbers - whole) * self.unit
        rounded = np.round(rest, -3)
        is_rounding_error = np.abs(rest - rounded) <= np.spacing(np.abs(numbers)) * self.unit / 2
        rest = np.where(is_rounding_error, rounded, np.round(rest))
        return whole.astype(np.int64) * self.unit + rest.astype(np.int64)


@dataclass(frozen=True)
class Calendar:
    """How one program stores times. It shows the years from `first_year` to 9999."""

    epoch: np.datetime64
    first_year: int
    date: TimeScale
    timestamp: TimeScale
    time: TimeScale
    has_durations: bool

    def decode(self, column: pd.Series, display_format: str) -> pd.Series:
        """Convert numbers to the dates, timestamps, times of day or durations that their display format means."""
        # The order matters: Stata's formats for a time of day also match its pattern for timestamps.
        scales = (self.time, self.date, self.timestamp)
        scale = next((scale for scale in scales if re.fullmatch(scale.formats, display_format)), None)
        present = column.dropna()
        if scale is None or present.empty or present.abs().max() > _MAX_MICROSECONDS / scale.unit:
            return column
        microseconds = scale.microseconds(present.to_numpy(np.float64))
        elapsed = microseconds.astype("timedelta64[us]")
        timestamps = pd.Series(self.epoch + elapsed, present.index)
        if scale is self.time and ((microseconds >= 0) & (microseconds < _DAY)).all():
            values = timestamps.dt.time
        elif scale is self.time and self.has_durations:
            values = pd.Series(elapsed, present.index)
        elif scale is self.date and not (microseconds % _DAY).any() and timestamps.dt.year.between(1, 9999).all():
            values = timestamps.dt.date
        else:
            values = timestamps
        return values.reindex(column.index)

    def encode(self, column: pd.Series) -> EncodedTimes:
        """Convert timestamps, dates or times of day to stored numbers."""
        present = column.dropna()
        changes = []
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            present = present.dt.tz_convert(None)
            changes.append("was written in UTC, since this format has no time zones")
        if column.dtype.kind == "M":
            scale = self.timestamp
            timestamps = present.to_numpy()
        elif isinstance(present.iloc[0], datetime.time):
            scale = self.time
            first_day = pd.Timestamp(self.epoch).date()
            timestamps = np.array([datetime.datetime.combine(first_day, time) for time in present], "datetime64[us]")
        else:
            scale = self.date
            timestamps = present.to_numpy("datetime64[D]")
        numbers = scale.numbers((timestamps.astype("datetime64[us]") - self.epoch).astype(np.int64))
        if (self.epoch + scale.microseconds(numbers).astype("timedelta64[us]") != timestamps).any():
            changes.append("has fractions of a second that were rounded, since this format's numbers lack the digits")
        # NumPy counts years from 1970.
        years = timestamps.astype("datetime64[Y]").astype(np.int64) + 1970
        if scale is not self.time and ((years < self.first_year) | (years > 9999)).any():
            changes.append(f"has dates outside the years {self.first_year} to 9999, which other programs may not show")
        stored = np.full(len(column), np.nan)
        stored[column.notna().to_numpy()] = numbers
        return EncodedTimes(pd.Series(stored, column.index), scale.written_format, changes)


STATA = Calendar(
    epoch=np.datetime64("1960-01-01", "us"),
    first_year=100,
    date=TimeScale(_DAY, r"%-?t?d.*", "%td"),
    timestamp=TimeScale(_MILLISECOND, r"%-?t[cC].*", "%tc"),
    time=TimeScale(_MILLISECOND, r"%-?t[cC][Hh][HhMSs:._ap]*(AM|am)?", "%tcHH:MM:SS"),
    has_durations=False,
)
SPSS = Calendar(
    epoch=np.datetime64("1582-10-14", "us"),
    first_year=1583,
    date=TimeScale(_SECOND, rf"([AEJS]?DATE|QYR|MOYR|WKYR){_WIDTH}", "DATE"),
    timestamp=TimeScale(_SECOND, rf"(DATETIME|YMDHMS){_WIDTH}", "DATETIME"),
    time=TimeScale(_SECOND, rf"[DM]?TIME{_WIDTH}", "TIME"),
    has_durations=True,
)
SAS = Calendar(
    epoch=np.datetime64("1960-01-01", "us"),
    first_year=1582,
    date=TimeScale(
        _DAY,
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON|NLDATE|JULIAN"
        rf"|(IS|[BE])8601DA){_WIDTH}",
        "DATE",
    ),
    timestamp=TimeScale(_SECOND, rf"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(IS|[BE])8601D[NT]){_WIDTH}", "DATETIME"),
    time=TimeScale(_SECOND, rf"(TIME|TIMEAMPM|HHMM|TOD|(IS|[BE])8601TM){_WIDTH}", "TIME"),
    has_durations=True,
)
