"""Which of a file's first rows is its header."""

import re
from collections import Counter

from rifle_cvx.io.tables.numbers import NUMERIC_MISSING_MARKERS, are_years, is_measure, is_number

Row = list[str]

# A column is numeric if this share of its observed cells are numbers, which leaves room for a few stray words.
LEAST_NUMERIC_SHARE = 0.9
# The header is sought among so many rows. Further down, a row of words is more likely to be data.
_MOST_TITLES = 12
_UNIT_CELL = re.compile(r"-+|[%$€£]|\[\D.*\]|\(\D*\)")
# The line under the header of a Markdown table, or of a database client's output.
_RULE_CELL = re.compile(r":-+:?|-+:|[-+=]{3,}")


def count_nonblank(cells: Row) -> int:
    """Count the cells that have more than white space."""
    return sum(1 for cell in cells if cell.strip())


def header_position(rows: list[Row]) -> int:
    """Return the position of the header among a file's first rows, none of which is blank.

    Comments and much narrower rows at the top are titles. So are the rows above a later row that names numeric
    columns, if that row has more nonblank cells than each of them or is a row of years.
    """
    n_comments = _count_comments(rows)
    if n_comments:
        return n_comments + header_position(rows[n_comments:])
    start = _below_narrow_rows(rows)
    for position in range(start + 1, min(start + _MOST_TITLES, len(rows) - 1)):
        row = rows[position]
        n_headed = _count_headed_columns(row, rows[position + 1 :])
        # A header with a blank cell above the row names has fewer nonblank cells than any record. A record with one
        # stray word in a numeric column must not displace it, so two named columns are asked for.
        least_headed = 1 if rows[start][0].strip() else 2
        has_more_cells = all(count_nonblank(title) < count_nonblank(row) for title in rows[start:position])
        is_row_of_years = are_years(row) and n_headed > 1 and sum(map(is_number, row)) > 2
        if n_headed >= least_headed and (has_more_cells or is_row_of_years):
            return position
        looks_like_record = any(map(is_number, row)) and count_nonblank(row) >= count_nonblank(rows[start])
        if looks_like_record and position > start + 2:
            break
    return start


def _count_comments(rows: list[Row]) -> int:
    """Count the leading rows that start with #, if a row of names follows. Otherwise the last may be the header."""
    count = next((i for i, row in enumerate(rows) if not row[0].startswith("#")), 0)
    if not count:
        return 0
    row = rows[count]
    below = rows[count + 1 :]
    return count if _count_headed_columns(row, below) and not is_units_row(row, below) else 0


def _below_narrow_rows(rows: list[Row]) -> int:
    """Return the position of the first row that spans the table, or 0 if the narrow rows seem not to be titles."""
    if not rows:
        return 0
    usual_width, _ = Counter(map(len, rows)).most_common(1)[0]
    used_width = max(j + 1 for row in rows for j, cell in enumerate(row) if cell.strip())
    for position, row in enumerate(rows[:-1]):
        below = rows[position + 1 :]
        if lacks_row_name(row, below) and not _count_headed_columns(below[0], below[1:]):
            return position
        n_nonblank = count_nonblank(row)
        is_above_row_names = not row[0].strip() and n_nonblank == used_width - 1
        if len(row) >= min(usual_width, used_width) and (2 * n_nonblank > used_width or is_above_row_names):
            is_header = sum(map(is_number, row)) <= n_nonblank / 2 or are_years(row)
            starts_with_title = count_nonblank(rows[0]) == 1 and used_width > 2
            return position if is_header or starts_with_title else 0
    return 0


def _count_headed_columns(row: Row, below: list[Row]) -> int:
    """Count the numeric columns that this row names, in words or years. Return 0 if it could be one of their rows."""
    is_row_of_years = are_years(row) and not any(map(are_years, below))
    n_headed = 0
    for j, name in enumerate(row):
        if is_number(name) and not is_row_of_years:
            return 0
        cells = [cell for cell in _column(below, j) if cell.strip().lower() not in NUMERIC_MISSING_MARKERS]
        if not cells or sum(map(is_number, cells)) < LEAST_NUMERIC_SHARE * len(cells):
            continue
        # Only the first column, which may hold row names, can go without a name.
        if j > 0 and name.strip().lower() in NUMERIC_MISSING_MARKERS:
            return 0
        # A year above other years, 1600 to 2199, is one of the column's values.
        is_year_above_years = is_number(name) and all(len(cell) == 4 and "16" <= cell[:2] <= "21" for cell in cells)
        if name.strip() and not is_year_above_years:
            n_headed += 1
    return n_headed


def _column(rows: list[Row], j: int) -> list[str]:
    return [row[j] for row in rows if j < len(row)]


def is_units_row(row: Row, below: list[Row]) -> bool:
    """Return whether the row under a header gives only units or dashes, above columns that hold neither."""
    cells = {j: cell.strip() for j, cell in enumerate(row) if cell.strip()}
    is_rule = all(map(_RULE_CELL.fullmatch, cells.values())) and (len(cells) > 1 or "-+-" in row[0])
    if is_rule and row not in below:
        return True
    if not all(_UNIT_CELL.fullmatch(cell) or is_measure(cell) for cell in cells.values()) or len(below) < 2:
        return False
    columns = {j: [cell.strip() for cell in _column(below, j)] for j in cells}
    is_dashes = set(cells.values()) == {"-"}
    if any(cells[j] in columns[j] for j in cells) or (is_dashes and len(cells) < 2):
        return False
    n_numeric = sum(2 * sum(map(is_number, column)) > len(column) for column in columns.values())
    return n_numeric > len(cells) / 2


def lacks_row_name(header: Row, below: list[Row]) -> bool:
    """Return whether the rows start with a name or a count that has no cell in the header, as R writes them."""
    if len(header) < 2 or len(below) < 2 or any(len(row) != len(header) + 1 for row in below):
        return False
    names = [row[0].strip() for row in below]
    is_named = not any(map(is_number, names)) and len(set(names)) == len(names)
    is_counted = any(names == [str(i + start) for i in range(len(names))] for start in (0, 1))
    has_numbers = any(map(is_number, below[0][1:]))
    has_last_column = any(row[-1].strip() for row in below)
    return (is_counted or (is_named and has_numbers)) and has_last_column and count_nonblank(header) == len(header)
