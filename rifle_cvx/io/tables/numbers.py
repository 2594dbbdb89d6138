"""Numbers as people write them: either decimal mark, thousands separators, signs and units."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rifle_cvx.preprocessing.kinds import MONTH

SHEET_ERRORS = frozenset({"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#n/a", "#spill!", "#calc!"})
# "-" is a level in a text column, as "None" is. What "." is there depends on the rest of the file.
TEXT_GAPS = SHEET_ERRORS | {"", "na", "n/a", "nan", "null", "<na>", "?"}
NUMBER_GAPS = TEXT_GAPS | {".", "-", "–", "—", "−", "none"}

_UNIT = r"%|[A-Z]{0,2}\$|[¢-¥₠-₿]|EUR|USD|GBP|CHF"
_PARTS = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{_UNIT})? ?(?P<inner>[+-]?)"
    rf"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?P<exponent>[eE][+-]?[0-9]+)? ?(?P<after>{_UNIT})?"
)
# Without a decimal mark, 2d6 and the grade 2- are more likely to be labels.
_FORTRAN = re.compile(r"([+-]?[0-9]*\.[0-9]*)[dD]([+-]?[0-9]+)")
_TRAILING_MINUS = re.compile(r"([^-+]*[0-9][.,][0-9]+) ?-")
_BRACKETED = re.compile(rf"({_UNIT})? ?\((.*)\) ?({_UNIT})?")
_QUANTITY = re.compile(r"(.*\d)(\s?)((?:[^\W\d]|°)(?:[^\W\d]|[°/·]){0,11}(?:(?<=m)[23])?\.?)")
_MEASURES = re.compile(
    r"[kcdmnµμu]?(g|m|[lL]|mol)|[mµμn]?s|[mkMG](Wh?|Pa|V|J)|"
    r"(?i:kg|km|cm|mm|lbs?|oz|ft|in|mi|mph|kph|min|h|hrs?|yrs?|kcal|mmhg|bpm|ha|"
    r"k?wh?|k?hz|[kmgt]b|°[cf]?|(second|minute|hour|day|week|month|year|gram|pound|mile|meter|metre)s?)"
)
_CALENDAR = re.compile(f"(?i)[ap]m|{MONTH}")
_TIDY = str.maketrans(
    dict.fromkeys("−–‐‑‒－", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
    | dict.fromkeys("’ʼ", "'")
    # Invisible marks of width and direction come along with text that is copied from a web page.
    | dict.fromkeys("\u200b\u200e\u200f\u202a\u202c\u202d\ufeff", "")
    | dict(zip("０１２３４５６７８９．，＋％", "0123456789.,+%", strict=True))
)


def _digits(mark: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{grouping}' ])\d{{3}}(?:\1\d{{3}})*|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+")


_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}


class Number(NamedTuple):
    """The value if the decimal mark is a dot, and if it is a comma; NaN where the text cannot be that."""

    dot: float
    comma: float
    unit: str = ""


def tidied(text: str) -> str:
    """The text with ASCII in place of other forms of digits, signs and spaces."""
    return (text if text.isascii() else text.translate(_TIDY)).strip()


def _with_usual_signs(text: str) -> str:
    """A minus in front in place of brackets or of a trailing minus, and E in place of Fortran's D."""
    if bracketed := _BRACKETED.fullmatch(text):
        return "-" + "".join(bracketed.groups(""))
    if trailing := _TRAILING_MINUS.fullmatch(text):
        return "-" + trailing[1]
    if fortran := _FORTRAN.fullmatch(text):
        return f"{fortran[1]}e{fortran[2]}"
    return text


def parse_number(text: str) -> Number | None:
    text = tidied(text)
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        value = -math.inf if text[0] == "-" else math.inf
        return Number(value, value)
    parts = _PARTS.fullmatch(text) or _PARTS.fullmatch(_with_usual_signs(text))
    if parts is None or len(parts["sign"] + parts["inner"]) > 1:
        return None
    sign = -1 if "-" in (parts["sign"], parts["inner"]) else 1
    dot, comma = (sign * _value(parts["digits"], mark, parts["exponent"] or "") for mark in ".,")
    if math.isnan(dot) and math.isnan(comma):
        return None
    return Number(dot, comma, (parts["before"] or "") + (parts["after"] or ""))


def parse_quantity(text: str) -> Number | None:
    """A number and a word, such as 3750 g. Only a known unit may touch the number: 3b and 2nd are codes."""
    parts = _QUANTITY.fullmatch(text.strip())
    is_unit = parts and (parts[2] or is_measure(parts[3])) and not _CALENDAR.fullmatch(parts[3])
    number = parse_number(parts[1]) if parts and is_unit else None
    return number._replace(unit=parts[2] + parts[3]) if parts and number and not number.unit else None


def is_measure(unit: str) -> bool:
    return bool(_MEASURES.fullmatch(unit.strip().partition("/")[0].rstrip(".23²³")))


def _value(digits: str, mark: str, exponent: str) -> float:
    if not _DIGITS[mark].fullmatch(digits) or digits.count(mark) > 1:
        return math.nan
    return float(re.sub(rf"[^0-9{mark}]", "", digits).replace(mark, ".") + exponent)


def is_number(text: str) -> bool:
    return parse_number(text) is not None


def are_years(cells: Iterable[str]) -> bool:
    """Whether the numbers among these cells are two or more years in order, as in a header."""
    numbers = [cell.strip() for cell in cells if is_number(cell)]
    if len(numbers) < 2 or not all(re.fullmatch(r"(1[6-9]|2[01])\d\d", each) for each in numbers):
        return False
    steps = np.diff(list(map(int, numbers)))
    return bool(abs(np.sign(steps).sum()) == len(steps) and np.median(abs(steps)) <= 10)


def number_text(value: float, decimal: str = ".") -> str:
    """The shortest text that reads back as `value`, and that no reader takes for thousands."""
    text = repr(value)
    if decimal == "," and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):
        text += "0"
    return text.replace(".", decimal)
