"""How Excel stores a cell's value: dates as serial numbers of days, and some characters as `_x000D_`."""

import datetime
import re
from functools import lru_cache

# Excel keeps this many significant digits of a number.
MAX_DIGITS = 15
_MILLISECONDS_IN_A_DAY = 86_400_000
# Excel counts a day that never was, 29 February 1900, so a smaller serial number means a day later than
# EPOCH_1900 gives.
_FALSE_LEAP_DAY = 60
EPOCH_1900 = datetime.datetime(1899, 12, 30)
EPOCH_1904 = datetime.datetime(1904, 1, 1)

# What a number format shows as it is: quoted and escaped text, and colours, conditions and locales in brackets.
_LITERALS = re.compile(r'".*?"|[\\_*].|\[(?![hms]+\])[^\]]*\]|general')
# XML cannot hold these, and it reads a carriage return as a line feed.
_UNSTORABLE = r"[\x00-\x08\x0b-\x1f\ufffe\uffff]"
_TO_ESCAPE = re.compile(rf"{_UNSTORABLE}|_(?=x[0-9A-Fa-f]{{4}}(_|{_UNSTORABLE}))")
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")


def encoded_text(text: str) -> str:
    """Escape the characters that XML cannot hold, and any underscore that would look like an escape."""
    return _TO_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def decoded_text(stored: str) -> str:
    """Undo the escapes in stored text, unless that gives invalid Unicode."""
    if "_x" not in stored:
        return stored
    text = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), stored)
    try:
        # The escapes are units of UTF-16, so a pair of them may be one character.
        return text.encode("utf-16", "surrogatepass").decode("utf-16")
    except UnicodeError:
        return stored


@lru_cache(maxsize=256)
def _shown_as(number_format: str) -> str:
    """Classify a number format as "duration", "date", "time" or "number", by its first section."""
    codes = _LITERALS.sub("", number_format.lower()).split(";")[0]
    if re.search(r"\[[hms]+\]", codes):
        return "duration"
    if re.search("[dy]", codes):
        return "date"
    return "time" if re.search("[hms]", codes) else "number"


def decoded_number(number: float, number_format: str, epoch: datetime.datetime) -> object:
    """Return the date, time or duration that a cell shows, to Excel's precision of 1 ms, or else its number."""
    shown_as = _shown_as(number_format)
    if shown_as == "number":
        return number
    try:
        elapsed = datetime.timedelta(milliseconds=round(number * _MILLISECONDS_IN_A_DAY))
        if shown_as == "duration":
            return elapsed
        timestamp = epoch + elapsed
    except OverflowError:
        return number
    # Day 0 is a real date only in the 1904 system.
    if elapsed.days == 0 and (shown_as == "time" or epoch == EPOCH_1900):
        return timestamp.time()
    if epoch == EPOCH_1900 and elapsed.days == _FALSE_LEAP_DAY:
        return f"1900-02-29 {timestamp.time()}".removesuffix(" 00:00:00")
    if epoch == EPOCH_1900 and 0 < elapsed.days < _FALSE_LEAP_DAY:
        return timestamp + datetime.timedelta(days=1)
    return timestamp


def has_serial_number(value: datetime.date | datetime.time | datetime.timedelta) -> bool:
    """Tell whether a new workbook can store this value as a number and give it back."""
    if isinstance(value, datetime.timedelta):
        return value.microseconds % 1000 == 0 and not getattr(value, "nanoseconds", 0)
    if isinstance(value, datetime.date) and not 1900 <= value.year <= 9999:
        return False
    has_submilliseconds = getattr(value, "microsecond", 0) % 1000 or getattr(value, "nanosecond", 0)
    return not has_submilliseconds and getattr(value, "tzinfo", None) is None
