"""A workbook's sheet, whatever library read it, and the choice of which sheet holds the data."""

import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, name_list
from rifle_cvx.io.tables.cells.texts import Record
from rifle_cvx.io.tables.numbers import NUMERIC_MISSING_MARKERS, is_number
from rifle_cvx.io.tables.options import ReaderMessages, TableError, matching_columns
from rifle_cvx.io.tables.source import TableSource

# A cell's row and column, each from 0.
CellPosition = tuple[int, int]
# The rows and columns of a block of cells.
CellRange = tuple[slice, slice]
SheetRows = Iterable[Sequence[object]]

# A row's cells that have a value, as text, by column.
_SparseRow = dict[int, str]

# Each sheet is judged by so many first rows, so that those that are not chosen cost little.
_SAMPLE_ROWS = 200
# A sheet with more rows of several cells is a table, even if it has no numbers.
_MOST_NOTE_ROWS = 30
# A sheet's header is taken to be the row with most values among so many first rows, which leaves room for titles.
_HEADER_ROWS = 10
# This is Excel's own limit.
_MOST_ROWS = 2**20
_NOTES_NAME = re.compile(
    r"(?i)(notes?|read ?_?me|info(rmation)?|about|cover|contents|code ?book|meta ?data|(data )?dictionary|legend"
    r"|instructions|description|variables)"
)


@dataclass
class Sheet:
    """The cells of a sheet.

    `values` are as stored. `merges` are the merged cells, whose value is copied down their first column. `formulas`
    are the cells with a formula, and `uncomputed` those of them with no value. `sum_lines` has the lines, from 1, whose
    formulas add up the column above them.
    """

    values: np.ndarray
    merges: list[CellRange]
    formulas: set[CellPosition] = field(default_factory=set)
    uncomputed: set[CellPosition] = field(default_factory=set)
    sum_lines: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.merges = [merge for merge in self.merges if self.values[merge].size]
        for merge in self.merges:
            self.values[merge][:, 0] = self.values[merge][0, 0]

    def spread_merges(self, file: str, first_line: int, messages: ReaderMessages) -> None:
        """From `first_line` on, give a merged cell's value to all that it covers, unless it is full-width text."""
        merges = [self.values[rows, columns] for rows, columns in self.merges if rows.start + 1 >= first_line]
        for cells in merges:
            if cells.shape[1] < self.values.shape[1] or not isinstance(cells[0, 0], str):
                cells[:] = cells[0, 0]
        if merges:
            messages.notes.append(f"{file}: each of {len(merges)} merged cells gives its value to the cells it covers.")

    def records(self) -> Iterator[Record]:
        """Return the rows as text."""
        return ((line, list(map(cell_text, row))) for line, row in enumerate(self.values.tolist(), start=1))

    def numbers(self, lines: Indices, column: int) -> Array:
        """Return a column's cells that are stored as numbers, and NaN for the others. `lines` count from 1."""
        cells = self.values[lines - 1, column].tolist()
        return np.array([cell if type(cell) in (int, float) else np.nan for cell in cells], dtype=np.float64)

    def is_all_text(self, rows: Indices, column: int) -> bool:
        """Return whether these cells have values, and all of them are stored as text. `rows` count from 0."""
        cells = [
            cell for cell in self.values[rows, column] if cell_text(cell).strip().lower() not in NUMERIC_MISSING_MARKERS
        ]
        return bool(cells) and all(isinstance(cell, str) for cell in cells)

    def protected_cells(self) -> np.ndarray:
        """Return a mask of the cells that cannot take an imputed value: formulas, and those under a merged cell."""
        mask = np.zeros(self.values.shape, dtype=bool)
        for rows, columns in self.merges:
            mask[rows, columns] = True
            mask[rows.start, columns.start] = False
        for place in self.formulas:
            mask[place] = True
        return mask


def cell_text(value: object) -> str:
    """Return a stored value as text. A time at midnight is written as a date."""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)


def rectangle(source: TableSource, rows: SheetRows, also: Iterable[CellPosition] = ()) -> np.ndarray:
    """Return the cells up to the last row and column that hold a value, or one of the places in `also`."""
    places = list(also)
    height = max((i + 1 for i, _ in places), default=0)
    width = max((j + 1 for _, j in places), default=0)
    kept: dict[int, Sequence[object]] = {}
    for i, row in enumerate(rows):
        if i == _MOST_ROWS:
            raise TableError(f"{source.name} has a sheet of over {_MOST_ROWS:,} rows, which is Excel's limit")
        # Empty cells are not kept, but take time to read, so a hundred of them count as one.
        source.check_shape(i, max(1, width, len(row) // 100))
        if row.count(None) + row.count("") < len(row):
            used_width = max(j for j, value in enumerate(row) if value is not None and value != "") + 1
            kept[i] = row[:used_width]
            height = max(height, i + 1)
            width = max(width, used_width)
    source.check_shape(height, width)
    values = np.full((height, width), None, dtype=object)
    for i, row in kept.items():
        values[i, : len(row)] = row
    return values


def chosen_sheet(
    file: str,
    names: Sequence[str],
    visible: Sequence[str],
    wanted: str | int | None,
    rows_of: Callable[[str], SheetRows],
    messages: ReaderMessages,
) -> str:
    """Return the sheet that was asked for, or else the first visible one that is not a page of notes."""
    if wanted is not None:
        return _requested_sheet(file, names, wanted)
    if not names:
        raise TableError(f"{file} has no sheet of cells")
    if len(names) == 1:
        return names[0]
    samples = {name: _sample(rows_of(name)) for name in visible or names}
    order = list(samples)
    chosen = next(
        name
        for i, name in enumerate(order)
        if not any(_is_notes(name, samples[name], samples[later]) for later in order[i + 1 :])
    )
    if chosen == names[0]:
        messages.notes.append(f"Read the first of the sheets {name_list(names)}; --sheet picks another.")
    else:
        messages.notes.append(
            f"Read the sheet {chosen!r} of {name_list(names)}, as those before it are notes, empty or hidden; "
            "--sheet picks another."
        )
    return chosen


def _requested_sheet(file: str, names: Sequence[str], wanted: str | int) -> str:
    """Find a sheet by its name, or else by its position from 1."""
    matches = matching_columns(str(wanted), names)
    if matches:
        return matches[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise TableError(f"{file} has no sheet {wanted!r}; its sheets are {name_list(names)}")


def _sample(rows: SheetRows) -> list[_SparseRow]:
    """Return those of a sheet's first rows that have a value."""
    texts = (
        {j: cell_text(value) for j, value in enumerate(row) if value not in (None, "")}
        for row in itertools.islice(rows, _SAMPLE_ROWS)
    )
    return [row for row in texts if row]


def _is_notes(name: str, rows: list[_SparseRow], later: list[_SparseRow]) -> bool:
    """Return whether the sheet called `name` is no more than a preface to a later one.

    `rows` and `later` are the samples of the two sheets.
    """
    if not rows:
        return True
    if len(later) < 2:
        return False
    later_header = max(later[:_HEADER_ROWS], key=len)
    first_cells = {row[min(row)] for row in rows}
    # A codebook starts its rows with the names of the later sheet's columns.
    is_codebook = len(first_cells.intersection(later_header.values())) > max(1, len(later_header) / 2)
    if _NOTES_NAME.fullmatch(name.strip()) or is_codebook:
        return True
    if _has_numeric_column(rows):
        return False
    is_prose = 2 * sum(len(row) > 1 for row in rows) <= len(rows)
    is_small = len(rows) <= _MOST_NOTE_ROWS and sum(map(len, rows)) < sum(map(len, later))
    return len(later_header) > 1 and (is_prose or (is_small and _has_numeric_column(later)))


def _has_numeric_column(rows: list[_SparseRow]) -> bool:
    """Return whether some column has cells in a quarter of the rows, and over two thirds are numbers or formulas."""
    for j in {j for row in rows for j in row}:
        cells = [row[j] for row in rows[1:] if j in row]
        n_numeric = sum(is_number(cell) or cell.startswith("=") for cell in cells)
        if 4 * len(cells) >= len(rows) and 3 * n_numeric > 2 * len(cells):
            return True
    return False
