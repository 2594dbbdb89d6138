"""Numbers as people write them: either decimal mark, thousands separators, signs and units."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rifle_cvx.preprocessing.column_types import MONTH_PATTERN

SHEET_ERRORS = frozenset({"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#n/a", "#spill!", "#calc!"})
# "-" is a level in a text column, as "None" is. Whether "." is one depends on the rest of the file.
TEXT_MISSING_MARKERS = SHEET_ERRORS | {"", "na", "n/a", "nan", "null", "<na>", "?"}
NUMERIC_MISSING_MARKERS = TEXT_MISSING_MARKERS | {".", "-", "–", "—", "−", "none"}

# A percent sign or a currency.
_UNIT = r"%|[A-Z]{0,2}\$|[¢-¥₠-₿]|EUR|USD|GBP|CHF"
# The sign may stand before or after a leading unit, as in -$5 and $-5.
_PARTS = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{_UNIT})? ?(?P<inner>[+-]?)"
    rf"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?P<exponent>[eE][+-]?[0-9]+)? ?(?P<after>{_UNIT})?"
)
# Without a decimal mark, 2d6 and the grade 2- are more likely to be labels.
_FORTRAN = re.compile(r"([+-]?[0-9]*\.[0-9]*)[dD]([+-]?[0-9]+)")
_TRAILING_MINUS = re.compile(r"([^-+]*[0-9][.,][0-9]+) ?-")
_BRACKETED = re.compile(rf"({_UNIT})? ?\((.*)\) ?({_UNIT})?")
_QUANTITY = re.compile(
    r"(?P<number>.*\d)(?P<space>\s?)(?P<unit>(?:[^\W\d]|°)(?:[^\W\d]|[°/·]){0,11}(?:(?<=m)[23])?\.?)"
)
YEAR = re.compile(r"(1[6-9]|2[01])\d\d")
# Years in a header are typically at most a decade apart, unlike measurements that happen to lie in their range.
_LONGEST_YEAR_STEP = 10
_MEASURES = re.compile(
    r"[kcdmnµμu]?(g|m|[lL]|mol)|[mµμn]?s|[mkMG](Wh?|Pa|V|J)|"
    r"(?i:kg|km|cm|mm|lbs?|oz|ft|in|mi|mph|kph|min|h|hrs?|yrs?|kcal|mmhg|bpm|ha|"
    r"k?wh?|k?hz|[kmgt]b|°[cf]?|(second|minute|hour|day|week|month|year|gram|pound|mile|meter|metre)s?)"
)
# Words after a number that make it a time or a date, as in 5 pm and 3 May, and are not units.
_CALENDAR = re.compile(f"(?i)[ap]m|{MONTH_PATTERN}")
_TIDY = str.maketrans(
    dict.fromkeys("−–‐‑‒－", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
    | dict.fromkeys("’ʼ", "'")
    # Invisible marks of width and direction come along with text that is copied from a web page.
    | dict.fromkeys("\u200b\u200e\u200f\u202a\u202c\u202d\ufeff", "")
    | dict(zip("０１２３４５６７８９．，＋％", "0123456789.,+%", strict=True))
)


def _digits(mark: str, grouping: str) -> re.Pattern[str]:
    """Return the pattern of an unsigned number with this decimal mark, ungrouped or grouped by thousands or lakhs."""
    grouped = rf"[1-9]\d{{0,2}}([{grouping}' ])\d{{3}}(?:\1\d{{3}})*|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+")


_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}


class ParsedNumber(NamedTuple):
    """The value if the decimal mark is a dot, and if it is a comma; NaN where the text cannot be that."""

    dot: float
    comma: float
    unit: str = ""

    def possible_marks(self, marks: str) -> str:
        """Return those of the decimal `marks` under which the text is a number."""
        possible = ""
        if "." in marks and not math.isnan(self.dot):
            possible += "."
        if "," in marks and not math.isnan(self.comma):
            possible += ","
        return possible


def tidied(text: str) -> str:
    """Return the stripped text, with ASCII in place of other forms of digits, signs and spaces."""
    return (text if text.isascii() else text.translate(_TIDY)).strip()


def _with_usual_signs(text: str) -> str:
    """Put a minus in front in place of brackets or of a trailing minus, and E in place of Fortran's D."""
    if bracketed := _BRACKETED.fullmatch(text):
        return "-" + "".join(bracketed.groups(""))
    if trailing := _TRAILING_MINUS.fullmatch(text):
        return "-" + trailing[1]
    if fortran := _FORTRAN.fullmatch(text):
        return f"{fortran[1]}e{fortran[2]}"
    return text


def parse_number(text: str) -> ParsedNumber | None:
    """Read a number, perhaps with a currency or percent sign, under both decimal marks. Return None for other text."""
    text = tidied(text)
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        value = -math.inf if text[0] == "-" else math.inf
        return ParsedNumber(value, value)
    parts = _PARTS.fullmatch(text) or _PARTS.fullmatch(_with_usual_signs(text))
    if parts is None or len(parts["sign"] + parts["inner"]) > 1:
        return None
    sign = -1 if "-" in (parts["sign"], parts["inner"]) else 1
    exponent = parts["exponent"] or ""
    dot = sign * _value(parts["digits"], ".", exponent)
    comma = sign * _value(parts["digits"], ",", exponent)
    if math.isnan(dot) and math.isnan(comma):
        return None
    return ParsedNumber(dot, comma, (parts["before"] or "") + (parts["after"] or ""))


def parse_quantity(text: str) -> ParsedNumber | None:
    """Read a number and a word, such as 3750 g. Only a known unit may touch the number: 3b and 2nd are codes."""
    parts = _QUANTITY.fullmatch(text.strip())
    if parts is None or _CALENDAR.fullmatch(parts["unit"]):
        return None
    if not parts["space"] and not is_measure(parts["unit"]):
        return None
    number = parse_number(parts["number"])
    if number is None or number.unit:
        return None
    return number._replace(unit=parts["space"] + parts["unit"])


def is_measure(unit: str) -> bool:
    """Return whether this is a known unit of measurement, or a power or rate of one, such as m² or km/h."""
    return bool(_MEASURES.fullmatch(unit.strip().partition("/")[0].rstrip(".23²³")))


def _value(digits: str, mark: str, exponent: str) -> float:
    """Return the value of the digits under this decimal mark, or NaN if they cannot have it."""
    if not _DIGITS[mark].fullmatch(digits) or digits.count(mark) > 1:
        return math.nan
    return float(re.sub(rf"[^0-9{mark}]", "", digits).replace(mark, ".") + exponent)


def is_number(text: str) -> bool:
    """Return whether the text is a number under either decimal mark."""
    return parse_number(text) is not None


def are_years(cells: Iterable[str]) -> bool:
    """Return whether the numbers among these cells are two or more years in order, as in a header."""
    numbers = [cell.strip() for cell in cells if is_number(cell)]
    if len(numbers) < 2 or not all(map(YEAR.fullmatch, numbers)):
        return False
    steps = np.diff(list(map(int, numbers)))
    is_monotone = (steps > 0).all() or (steps < 0).all()
    return bool(is_monotone and np.median(abs(steps)) <= _LONGEST_YEAR_STEP)


def number_text(value: float, decimal: str = ".") -> str:
    """Return the shortest text that reads back as `value`, but 1,2340 for 1,234, which looks like thousands."""
    text = repr(value)
    if decimal == "," and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):
        text += "0"
    return text.replace(".", decimal)
