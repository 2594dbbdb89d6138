"""Whether the row that was taken for the header is really the first record."""

import re

from rifle_cvx.io.tables.layout.header import LEAST_NUMERIC_SHARE, Row
from rifle_cvx.io.tables.numbers import NUMERIC_MISSING_MARKERS, YEAR, are_years, is_number, parse_quantity

_DIGITS = re.compile(r"\d+")
# So many first values show whether a column is numeric. Each has to be parsed.
_SAMPLE_VALUES = 50
# A column whose values occur this often on average would have shown the first row's value again.
_LEVEL_REPEATS = 4


def names_numeric_column(header: Row, below: list[Row]) -> bool:
    """Return whether a word stands above a column of numbers, which only a header does."""
    for j, name in enumerate(header):
        if name.strip().lower() in NUMERIC_MISSING_MARKERS or is_number(name):
            continue
        values = _values(header, below, j)
        if not _are_numeric(values) or name.strip() in values:
            continue
        # A dose such as 10 mg is a name above bare numbers, and a value above other quantities.
        if parse_quantity(name) is None or is_number(values[0]):
            return True
    return False


def is_mostly_numbers(header: Row) -> bool:
    """Return whether most names are numbers, other than years or the positions of the columns."""
    return 2 * sum(map(is_number, header)) > len(header) and not are_years(header) and not _is_count(header)


def looks_like_data(header: Row, below: list[Row]) -> bool:
    """Return whether more of the header's cells resemble their own column than differ from it."""
    if is_mostly_numbers(header):
        return True
    if _is_count(header):
        return all(name.strip() in _values(header, below, j) for j, name in enumerate(header))
    n_like = n_unlike = n_numeric = 0
    for j, name in enumerate(map(str.strip, header)):
        values = _values(header, below, j)
        if name.lower() in NUMERIC_MISSING_MARKERS or not values:
            continue
        if _are_numeric(values) and _is_measurement(name):
            if YEAR.fullmatch(name) and not all(map(YEAR.fullmatch, values)):
                n_unlike += 1
            else:
                n_like += 1
                n_numeric += 1
        elif name in values or _has_usual_pattern(name, values):
            n_like += 1
        elif len(values) >= _LEVEL_REPEATS * len(set(values)):
            n_unlike += 1
    # A lone word may well be one of its own column's levels.
    return n_like > n_unlike and (n_numeric > 0 or n_like > 1 or n_like == len(header))


def _values(header: Row, below: list[Row], j: int) -> list[str]:
    """Return the observed cells of one column. Rows that repeat the header are left out, unless it has one name."""
    cells = (row[j].strip() for row in below if j < len(row) and (row != header or len(header) == 1))
    return [cell for cell in cells if cell.lower() not in NUMERIC_MISSING_MARKERS]


def _is_measurement(cell: str) -> bool:
    return is_number(cell) or parse_quantity(cell) is not None


def _are_numeric(values: list[str]) -> bool:
    first = values[:_SAMPLE_VALUES]
    return bool(first) and sum(map(_is_measurement, first)) >= LEAST_NUMERIC_SHARE * len(first)


def _is_count(header: Row) -> bool:
    """Return whether the names are 0, 1, 2… or 1, 2, 3…, as written for an array, perhaps after row names."""
    names = [name.strip() for name in (header if header[0].strip() else header[1:])]
    return any(names == [str(j + start) for j in range(len(names))] for start in (0, 1))


def _has_usual_pattern(name: str, values: list[str]) -> bool:
    """Return whether a name differs from most values only in its digits, as dates and identifiers do."""
    pattern = _DIGITS.sub("0", name)
    return "0" in pattern and 2 * sum(_DIGITS.sub("0", value) == pattern for value in values) > len(values)
