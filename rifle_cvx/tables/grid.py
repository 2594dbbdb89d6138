"""A rectangle of text cells under a header, from the records of a text file or a sheet."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rifle_cvx.support.checks import Indices, name_list
from rifle_cvx.tables.delimited import Record
from rifle_cvx.tables.escapes import unescaped
from rifle_cvx.tables.numbers import is_number
from rifle_cvx.tables.options import ReadOptions, Remarks, TableError

MAX_COLUMNS = 20_000
# A block that fits the processor's cache is read twice as fast; a wide one needs more cells to repay each column.
BLOCK_CELLS = 100_000
_WIDE_BLOCK_ROWS, _WIDE_BLOCK_GROWTH = 2000, 10
_SAMPLE_RECORDS = 50


class Block(NamedTuple):
    """Some rows of text, and the line on which each starts."""

    cells: np.ndarray
    lines: Indices


class Grid:
    """`header` is as written, and `names` are tidy and distinct. `titles` are the rows above the header."""

    def __init__(
        self, name: str, records: Callable[[], Iterator[Record]], options: ReadOptions, remarks: Remarks
    ) -> None:
        self.name, self._records = name, records
        sample = list(itertools.islice(self._filled_records(), _SAMPLE_RECORDS + (options.skip or 0)))
        if options.skip is not None:
            start = sum(line <= options.skip for line, _ in sample)
        else:
            start = _header_position([cells for _, cells in sample]) if options.header else 0
        if start >= len(sample):
            raise TableError(f"{name} is empty" + (f" after line {options.skip}" if options.skip else ""))
        line, cells = sample[start]
        if len(cells) > MAX_COLUMNS:
            raise TableError(f"{name} has {len(cells):,} columns, and the limit is {MAX_COLUMNS:,}")
        self.titles = [cells for _, cells in sample[:start]]
        self.header = cells if options.header else None
        self._first_line = line + options.header
        self.names = [unescaped(cell) for cell in cells] if options.header else [f"x{j}" for j in range(len(cells))]
        self._least_width = max(j + 1 for j, name in enumerate(self.names) if name) if any(self.names) else 1
        self.unnamed = [j for j, name in enumerate(self.names) if name in ("", f"Unnamed: {j}")]
        for j in self.unnamed:
            self.names[j] = f"column {j + 1}"
        self._check_names(line, remarks)
        if self.titles and options.skip is None:
            remarks.notes.append(f"{name}: the header is on line {line}, below a title; --skip changes that.")

    def _check_names(self, line: int, remarks: Remarks) -> None:
        like_data = sum(map(is_number, self.names)) > len(self.names) / 2
        hint = f"line {line} looks like data; if the file has no header, say so with --no-header"
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            advice = hint if like_data else "rename them"
            raise TableError(f"{self.name} has repeated column names: {name_list(repeated)}; {advice}")
        if like_data and not all(name.isdecimal() for name in self.names):
            remarks.warnings.append(f"{self.name}: {hint}.")

    def _filled_records(self) -> Iterator[Record]:
        return (record for record in self._records() if _filled(record[1]))

    def blocks(self) -> Iterator[Block]:
        width = len(self.names)
        body = (record for record in self._records() if record[0] >= self._first_line and not _blank(record, width))
        rows = max(1, BLOCK_CELLS // width, min(_WIDE_BLOCK_ROWS, _WIDE_BLOCK_GROWTH * BLOCK_CELLS // width))
        while batch := list(itertools.islice(body, rows)):
            cells = np.empty((len(batch), width), dtype=object)
            cells[:] = [row if len(row) == width else self._fitted(line, row) for line, row in batch]
            yield Block(cells, np.array([line for line, _ in batch]))

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        width = len(self.names)
        if len(cells) < self._least_width or _filled(cells[width:]):
            raise TableError(
                f"{self.name}, line {line} has {len(cells)} cell{'s' * (len(cells) > 1)}, but the header has "
                f"{width}; mend the line, or name the separator with --sep or the lines above the header with --skip"
            )
        return cells[:width] + [""] * (width - len(cells))


def _filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _blank(record: Record, width: int) -> bool:
    cells = record[1]
    return not cells or (len(cells) < width and not _filled(cells))


def _header_position(rows: list[list[str]]) -> int:
    """Titles are the leading rows that are much narrower than a later row that reads as a header."""
    if not rows:
        return 0
    width = Counter(map(len, rows)).most_common(1)[0][0]
    used = max(max(j + 1 for j, cell in enumerate(row) if cell.strip()) for row in rows)
    for position, row in enumerate(rows[:-1]):
        row_names = not row[0].strip() and _filled(row) == used - 1
        narrow = len(row) < min(width, used) or (2 * _filled(row) <= used and not row_names)
        if not narrow:
            return position if sum(map(is_number, row)) <= _filled(row) / 2 or _filled(rows[0]) == 1 < used - 1 else 0
    return 0
