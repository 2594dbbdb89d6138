"""Which of a file's first rows is its header."""

import re
from collections import Counter

from rifle_cvx.io.tables.numbers import NUMBER_GAPS, are_years, is_measure, is_number

Row = list[str]

_MOST_TITLES = 12
_UNIT_CELL = re.compile(r"-+|[%$€£]|\[\D.*\]|\(\D*\)")
# The line under the header of a Markdown table, or of a database client's output.
_RULE_CELL = re.compile(r":-+:?|-+:|[-+=]{3,}")


def count_filled(cells: Row) -> int:
    return sum(1 for cell in cells if cell.strip())


def header_position(rows: list[Row]) -> int:
    """Titles are the leading rows that are much narrower than a later row, or that head no numbers as it does."""
    if n_comments := _count_comments(rows):
        return n_comments + header_position(rows[n_comments:])
    start = _below_narrow_rows(rows)
    for position in range(start + 1, min(start + _MOST_TITLES, len(rows) - 1)):
        row, below = rows[position], rows[position + 1 :]
        headed = _headed_numbers(row, below)
        is_fuller = all(count_filled(title) < count_filled(row) for title in rows[start:position])
        # A header above row names lacks one cell too, and one stray word below it must not displace it.
        if headed > (not rows[start][0].strip()) and (
            is_fuller or (are_years(row) and headed > 1 and sum(map(is_number, row)) > 2)
        ):
            return position
        if any(map(is_number, row)) and count_filled(row) >= count_filled(rows[start]) and position > start + 2:
            break
    return start


def _count_comments(rows: list[Row]) -> int:
    """How many leading rows start with #, if a row of names follows them. Otherwise the last may be the header."""
    count = next((i for i, row in enumerate(rows) if not row[0].startswith("#")), 0)
    if not count:
        return 0
    row, below = rows[count], rows[count + 1 :]
    return count if _headed_numbers(row, below) and not is_units_row(row, below) else 0


def _below_narrow_rows(rows: list[Row]) -> int:
    if not rows:
        return 0
    width = Counter(map(len, rows)).most_common(1)[0][0]
    used = max(max(j + 1 for j, cell in enumerate(row) if cell.strip()) for row in rows)
    for position, row in enumerate(rows[:-1]):
        filled = count_filled(row)
        if lacks_row_name(row, rows[position + 1 :]) and not _headed_numbers(rows[position + 1], rows[position + 2 :]):
            return position
        row_names = not row[0].strip() and filled == used - 1
        if len(row) >= min(width, used) and (2 * filled > used or row_names):
            is_header = sum(map(is_number, row)) <= filled / 2 or are_years(row)
            return position if is_header or count_filled(rows[0]) == 1 < used - 1 else 0
    return 0


def _headed_numbers(row: Row, below: list[Row]) -> int:
    """How many numeric columns this row names, in words or years; 0 if it could be one of their rows."""
    years = are_years(row) and not any(map(are_years, below))
    headed = 0
    for j, name in enumerate(row):
        cells = [each[j] for each in below if j < len(each) and each[j].strip().lower() not in NUMBER_GAPS]
        if is_number(name) and not years:
            return 0
        if cells and sum(map(is_number, cells)) >= 0.9 * len(cells):
            if name.strip().lower() in NUMBER_GAPS and j:
                return 0
            is_like_them = is_number(name) and all(len(cell) == 4 and "16" <= cell[:2] <= "21" for cell in cells)
            headed += bool(name.strip()) and not is_like_them
    return headed


def is_units_row(row: Row, below: list[Row]) -> bool:
    """Whether the row under a header gives only units or dashes, above columns that hold neither."""
    cells = {j: cell.strip() for j, cell in enumerate(row) if cell.strip()}
    is_rule = all(map(_RULE_CELL.fullmatch, cells.values())) and (len(cells) > 1 or "-+-" in row[0])
    if is_rule and row not in below:
        return True
    if not all(_UNIT_CELL.fullmatch(cell) or is_measure(cell) for cell in cells.values()) or len(below) < 2:
        return False
    columns = {j: [each[j].strip() for each in below if j < len(each)] for j in cells}
    is_dashes = set(cells.values()) == {"-"}
    if any(cells[j] in columns[j] for j in cells) or (is_dashes and len(cells) < 2):
        return False
    return sum(2 * sum(map(is_number, column)) > len(column) for column in columns.values()) > len(cells) / 2


def lacks_row_name(header: Row, below: list[Row]) -> bool:
    """Whether the rows start with a name or a count that has no cell in the header, as R writes them."""
    if len(header) < 2 or len(below) < 2 or any(len(row) != len(header) + 1 for row in below):
        return False
    names = [row[0].strip() for row in below]
    is_named = not any(map(is_number, names)) and len(set(names)) == len(names)
    is_counted = any(names == [str(i + start) for i in range(len(names))] for start in (0, 1))
    has_numbers = any(map(is_number, below[0][1:]))
    has_last_column = any(row[-1].strip() for row in below)
    return (is_counted or (is_named and has_numbers)) and has_last_column and count_filled(header) == len(header)
