"""Numbers as people write them: either decimal mark, thousands separators, signs and units."""

import math
import re
from typing import NamedTuple

import numpy as np

from rifle_cvx.support.checks import Array

# "-" and "." are levels in a text column, as "None" is.
TEXT_GAPS = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", "?"})
NUMBER_GAPS = TEXT_GAPS | {".", "-", "–", "—", "−", "none"}

_UNIT = r"%|[A-Z]{0,2}\$|[¢-¥₠-₿]|EUR|USD|GBP|CHF"
_PARTS = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{_UNIT})? ?(?P<inner>[+-]?)"
    rf"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?P<exponent>[eE][+-]?[0-9]+)? ?(?P<after>{_UNIT})?"
)
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_PLAIN = re.compile(r"[0-9.eE+\-\n]*")


def _digits(mark: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{grouping}' ])\d{{3}}(?:\1\d{{3}})*|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+")


_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}


class Number(NamedTuple):
    """The value if the decimal mark is a dot, and if it is a comma; NaN where the text cannot be that."""

    dot: float
    comma: float
    unit: str = ""


def parse_number(text: str) -> Number | None:
    text = text.translate(_TIDY).strip()
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        value = -math.inf if text[0] == "-" else math.inf
        return Number(value, value)
    bracketed = text.startswith("(") and text.endswith(")")
    parts = _PARTS.fullmatch(text[1:-1] if bracketed else text)
    if parts is None or len(parts["sign"] + parts["inner"]) + bracketed > 1:
        return None
    sign = -1 if bracketed or "-" in (parts["sign"], parts["inner"]) else 1
    dot, comma = (sign * _value(parts["digits"], mark, parts["exponent"] or "") for mark in ".,")
    if math.isnan(dot) and math.isnan(comma):
        return None
    return Number(dot, comma, (parts["before"] or "") + (parts["after"] or ""))


def _value(digits: str, mark: str, exponent: str) -> float:
    if not _DIGITS[mark].fullmatch(digits) or digits.count(mark) > 1:
        return math.nan
    return float(re.sub(rf"[^0-9{mark}]", "", digits).replace(mark, ".") + exponent)


def is_number(text: str) -> bool:
    return parse_number(text) is not None


def plain_numbers(cells: np.ndarray) -> tuple[Array, str] | None:
    """The quick way, for cells that are all empty, NA or like -1.5e3: their values, and their joined text."""
    filled = (cells != "") & (cells != "NA")
    present = cells[filled]
    joined = "\n".join(present)
    if not _PLAIN.fullmatch(joined):
        return None
    values = np.full(len(cells), np.nan)
    try:
        values[filled] = present.astype(np.float64)
    except ValueError:
        return None
    return values, joined


def number_text(value: float, decimal: str = ".") -> str:
    """The shortest text that reads back as `value`, and that no reader takes for thousands."""
    text = repr(value)
    if decimal == "," and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):
        text += "0"
    return text.replace(".", decimal)
