"""Finding the separator of delimited text from a sample of its lines.

Each candidate scores the number of rows that it splits into the same number of cells, and the best score wins.
Spaces also stand inside cells, so they must meet stricter conditions.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from rifle_cvx.io.tables.numbers import NUMERIC_MISSING_MARKERS, are_years, is_number, parse_quantity
from rifle_cvx.io.tables.options import ReaderMessages
from rifle_cvx.io.tables.source import MAX_LINE

# This is fed to a reader after the last line. It turns up inside a cell only if a quote never closes.
END_MARKER = "\0"
# On a tie the comma loses, because it is the one that also turns up inside numbers.
_SEPARATORS = "\t;|,"
# These are never guessed, since they also stand inside times and names. --sep takes them.
_RARE_SEPARATORS = ":~^!¦§"
# So many lines may be titles, totals or notes, which need not be separated as the rows are.
_IRREGULAR_LINES = 3
# This share of the rows must have the usual width, which leaves room for a few damaged ones.
_LEAST_AGREEMENT = 0.8
_QUOTED_OR_TAB = re.compile(r'("[^"]*")|\t')


def csv_reader(lines: Iterable[str], sep: str) -> Iterator[list[str]]:
    """Split lines into cells with the csv module. A space as `sep` stands for any run of spaces and tabs."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    if sep == " ":
        lines = map(_with_only_spaces, lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _with_only_spaces(line: str) -> str:
    """Turn the tabs outside quotes into spaces, and drop the spaces at the end of the line."""
    if line == END_MARKER:
        return line
    if "\t" in line:
        line = _QUOTED_OR_TAB.sub(lambda match: match[1] or " ", line)
    return line.rstrip("\r\n").rstrip(" ") + "\n"


def find_separator(name: str, sample: list[str], has_header: bool, messages: ReaderMessages) -> str:
    """Return the separator that best splits the first lines of the file called `name`."""
    scores = {sep: _count_agreeing_rows(sample, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    has_spaces = any(" " in line for line in sample)
    space_score = _count_spaced_rows(sample, has_header) if has_spaces else 0
    is_mixed = has_spaces and best == "\t" and scores[best] > 0 and _mixes_tabs_and_spaces(sample, scores[best])
    # Commas also occur in titles and as decimal marks, so spaces need only beat their score. Any other must be doubled.
    score_to_beat = scores[best] if best == "," else 2 * scores[best]
    if is_mixed or space_score > score_to_beat:
        messages.notes.append(f"{name} was read as separated by spaces; --sep changes that.")
        return " "
    if scores[best]:
        return best
    if _may_have_several_columns(sample):
        messages.warnings.append(f"{name} was read as one column; if it has more, use --sep, and --skip for a title.")
    # There is one column. Take a separator that splits nothing, so that "1,5" stays whole.
    for sep in ",;\t|":
        if all(len(row) <= 1 for row in _rows(sample, sep)):
            return sep
    return ","


def _may_have_several_columns(sample: list[str]) -> bool:
    """Return whether most lines hold some usual separator, or all hold the same rare one."""
    lines = [line for line in map(str.strip, sample) if line]
    n_divided = sum(bool(re.search(r"[\s,;|]", line)) and not is_number(line) for line in lines)
    has_rare_separator = any(all(sep in line for line in lines) for sep in _RARE_SEPARATORS) and len(lines) > 1
    return 2 * n_divided > len(lines) or has_rare_separator


def _rows(sample: list[str], sep: str) -> list[list[str]]:
    """Return the sample's rows under this separator, without the blank lines."""
    try:
        return [cells for cells in csv_reader(sample, sep) if len(cells) > 1 or "".join(cells).strip()]
    except csv.Error:
        return []


def _count_agreeing_rows(sample: list[str], sep: str) -> int:
    """Count the rows that this separator splits into the same number of cells, from a plausible header on."""
    rows = _rows(sample, sep)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    if len(rows[0]) > 1:
        return count
    # The first line is not split, so it is either a title or the header of a single column.
    start = next(i for i, row in enumerate(rows) if len(row) == width)
    follows_split_row = start > 0 and len(rows[start - 1]) > 1
    # Decimal commas in a single column split only numbers, and only in two.
    if width == 2 and any(map(is_number, rows[start])) and not follows_split_row:
        return 0
    if all(is_number(sep.join(row)) for row in rows[start:] if len(row) == width):
        return 0
    return count if count >= max(2, _LEAST_AGREEMENT * (len(rows) - start)) else 0


def _count_spaced_rows(sample: list[str], has_header: bool) -> int:
    """Count the rows that spaces split alike, if they give a header of their own and a numeric column."""
    rows = _rows(sample, " ")
    if not rows:
        return 0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    if width < 2 or count < _LEAST_AGREEMENT * (len(rows) - _IRREGULAR_LINES):
        return 0
    start = next(i for i, row in enumerate(rows) if len(row) == width)
    body = [row for row in rows[start:] if len(row) == width]
    if has_header:
        # R leaves its column of row names out of the header.
        is_short = start > 0 and len(rows[start - 1]) == width - 1 > 1 and any(map(is_number, rows[start]))
        header = rows[start - 1] if is_short else body.pop(0)
        # A first row of nothing but numbers is a record, unless it is one number with spaces between its thousands.
        is_data = all(map(is_number, header)) and not is_number(" ".join(header))
        if any(map(is_number, header)) and not are_years(header) and not is_data:
            return 0
    if not body or _are_quantities(body):
        return 0
    has_other_separator = any(mark in cell for mark in ";\t|" for cell in body[0])
    if has_other_separator or any(cell.endswith(",") for cell in body[0]):
        return 0
    has_numeric_column = any(2 * sum(map(is_number, column)) >= len(column) for column in zip(*body, strict=True))
    return count if has_numeric_column else 0


def _are_quantities(rows: list[list[str]]) -> bool:
    """Return whether each row is a number and the same unit, such as 3750 g, which make a single column."""
    return all(len(row) == 2 and parse_quantity(" ".join(row)) and row[1] == rows[0][1] for row in rows)


def _mixes_tabs_and_spaces(sample: list[str], n_tabbed_rows: int) -> bool:
    """Return whether tabs are only some of the white space between the columns. Spaces inside names must not count."""
    if _count_spaced_rows(sample, has_header=False) < n_tabbed_rows:
        return False
    spaced = _rows(sample, " ")
    if len(spaced) < 2 or len(spaced[0]) != len(spaced[1]):
        return False
    if not any(map(is_number, spaced[1])) or are_years(spaced[1]):
        return False
    tabbed = _rows(sample, "\t")
    above_footer = tabbed[: max(2, len(tabbed) - _IRREGULAR_LINES)]
    if len({len(row) for row in above_footer}) > 1:
        # There is a header, or a row, that tabs do not split as they split the others.
        spaces_agree = all(len(row) == len(spaced[0]) for row in spaced[: len(above_footer)])
        has_empty_cell = any("" in row for row in above_footer)
        return spaces_agree and not has_empty_cell
    columns = zip(*above_footer[1:], strict=True)
    return any(all(map(_holds_several_values, column)) for column in columns)


def _holds_several_values(cell: str) -> bool:
    """Return whether a cell is several numbers, or is aligned by runs of spaces and has a number."""
    words = cell.split()
    if len(words) < 2 or is_number(cell) or parse_quantity(" ".join(words)):
        return False
    is_value = [is_number(word) or word.lower() in NUMERIC_MISSING_MARKERS for word in words]
    return all(is_value) or (any(is_value) and "  " in cell.strip())
