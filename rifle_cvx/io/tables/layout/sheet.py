"""A workbook's sheet, whatever library read it, and the choice of which sheet holds the data."""

import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, name_list
from rifle_cvx.io.tables.cells.texts import Record
from rifle_cvx.io.tables.numbers import NUMBER_GAPS, is_number
from rifle_cvx.io.tables.options import Remarks, TableError, matching_columns
from rifle_cvx.io.tables.source import Source

# A cell's row and column, each from 0.
Place = tuple[int, int]
# The rows and columns of a block of cells.
Span = tuple[slice, slice]
Rows = Iterable[Sequence[object]]

_SAMPLE_ROWS, _MOST_NOTES, _MOST_ROWS = 200, 30, 2**20
_NOTES_NAME = re.compile(
    r"(?i)(notes?|read ?_?me|info(rmation)?|about|cover|contents|code ?book|meta ?data|(data )?dictionary|legend"
    r"|instructions|description|variables)"
)


@dataclass
class Sheet:
    """`values` are as stored. `summing` has the lines whose formulas add up the column above them."""

    values: np.ndarray
    merges: list[Span]
    formulas: set[Place] = field(default_factory=set)
    uncomputed: set[Place] = field(default_factory=set)
    summing: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.merges = [merge for merge in self.merges if self.values[merge].size]
        for merge in self.merges:
            self.values[merge][:, 0] = self.values[merge][0, 0]

    def spread_merges(self, file: str, first_line: int, remarks: Remarks) -> None:
        """Below the header a merged value holds across too, unless it is a banner as wide as the sheet."""
        merges = [self.values[rows, columns] for rows, columns in self.merges if rows.start + 1 >= first_line]
        for cells in merges:
            if cells.shape[1] < self.values.shape[1] or not isinstance(cells[0, 0], str):
                cells[:] = cells[0, 0]
        if merges:
            remarks.notes.append(f"{file}: each of {len(merges)} merged cells gives its value to the cells it covers.")

    def records(self) -> Iterator[Record]:
        return ((line, list(map(cell_text, row))) for line, row in enumerate(self.values.tolist(), start=1))

    def numbers(self, lines: Indices, column: int) -> Array:
        """The cells that are stored as numbers, and NaN for the others."""
        cells = self.values[lines - 1, column].tolist()
        return np.array([cell if type(cell) in (int, float) else np.nan for cell in cells], dtype=np.float64)

    def is_all_text(self, rows: Indices, column: int) -> bool:
        """Whether these cells have values, and all of them typed as text."""
        cells = [cell for cell in self.values[rows, column] if cell_text(cell).strip().lower() not in NUMBER_GAPS]
        return bool(cells) and all(isinstance(cell, str) for cell in cells)

    def unfillable(self) -> np.ndarray:
        """Formulas, and cells that a merged one covers."""
        mask = np.zeros(self.values.shape, dtype=bool)
        for rows, columns in self.merges:
            mask[rows, columns] = True
            mask[rows.start, columns.start] = False
        for place in self.formulas:
            mask[place] = True
        return mask


def cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)


def rectangle(source: Source, rows: Rows, also: Iterable[Place] = ()) -> np.ndarray:
    """The cells up to the last row and column that hold a value, or one of the places in `also`."""
    kept: dict[int, Sequence[object]] = {}
    height, width = (max(side) + 1 for side in zip((-1, -1), *also, strict=True))
    for i, row in enumerate(rows):
        if i == _MOST_ROWS:
            raise TableError(f"{source.name} has a sheet of over {_MOST_ROWS:,} rows, which is Excel's limit")
        source.check_shape(i, max(1, width, len(row) // 100))
        if row.count(None) + row.count("") < len(row):
            used = max(j for j, value in enumerate(row) if value is not None and value != "") + 1
            kept[i], height, width = row[:used], max(height, i + 1), max(width, used)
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
    rows_of: Callable[[str], Rows],
    remarks: Remarks,
) -> str:
    """The sheet that was asked for, or else the first visible one that is not a page of notes."""
    if wanted is not None:
        found = matching_columns(str(wanted), names)
        if not found and str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
            found = [names[int(wanted) - 1]]
        if not found:
            raise TableError(f"{file} has no sheet {wanted!r}; its sheets are {name_list(names)}")
        return found[0]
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
        remarks.notes.append(f"Read the first of the sheets {name_list(names)}; --sheet picks another.")
    else:
        remarks.notes.append(
            f"Read the sheet {chosen!r} of {name_list(names)}, as those before it are notes, empty or hidden; "
            "--sheet picks another."
        )
    return chosen


def _sample(rows: Rows) -> list[dict[int, str]]:
    texts = (
        {j: cell_text(value) for j, value in enumerate(row) if value not in (None, "")}
        for row in itertools.islice(rows, _SAMPLE_ROWS)
    )
    return [row for row in texts if row]


def _is_notes(name: str, rows: list[dict[int, str]], later: list[dict[int, str]]) -> bool:
    """Whether a sheet is no more than a preface to a later one."""
    header = max(later[:10], key=len, default={})
    if not rows or len(later) < 2:
        return not rows
    described = set(header.values()).intersection(row[min(row)] for row in rows)
    if _NOTES_NAME.fullmatch(name.strip()) or len(described) > max(1, len(header) / 2):
        return True
    if _has_numbers(rows):
        return False
    is_prose = 2 * sum(len(row) > 1 for row in rows) <= len(rows)
    is_slight = len(rows) <= _MOST_NOTES and sum(map(len, rows)) < sum(map(len, later))
    return len(header) > 1 and (is_prose or (is_slight and _has_numbers(later)))


def _has_numbers(rows: list[dict[int, str]]) -> bool:
    for j in {j for row in rows for j in row}:
        cells = [row[j] for row in rows[1:] if j in row]
        if 3 * sum(is_number(cell) or cell.startswith("=") for cell in cells) > 2 * len(cells) >= len(rows) / 2:
            return True
    return False
