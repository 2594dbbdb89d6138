"""Rows below the header that are not records: closing blank rows, and repeats of the header."""

import math
from collections.abc import Collection, Iterable, Iterator

import pyarrow.compute as pc

from rifle_cvx.io.tables.cells.texts import Record, TextBlock, as_mask
from rifle_cvx.io.tables.layout.header import Row
from rifle_cvx.io.tables.options import ReaderMessages

# Text comes one record at a time, or in blocks where its lines are regular.
Piece = Record | TextBlock


class ClosingBlankRows:
    """A filter for the blank rows that end a file.

    Spreadsheets save the rows that were once used as bare separators, up to a million of them.
    After `removed_from` has run to its end, `first_line` is where they start, and `count` is their number.
    A file with nothing but blank rows keeps them, since they close nothing.
    """

    def __init__(self, formula_lines: Collection[int] = ()) -> None:
        # A total that was never computed shows no value, but its row is not blank.
        self._formula_lines = formula_lines
        self.first_line = math.inf
        self.count = 0

    def removed_from(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        """Yield the pieces, holding blank rows back until a row with a value follows them."""
        held: list[Piece] = []
        has_records = False
        for piece in pieces:
            with_values, trailing = self._split_after_last_value(piece)
            if with_values is not None:
                yield from held
                yield with_values
                held.clear()
                has_records = True
            if trailing is not None:
                held.append(trailing)
        if not has_records:
            yield from held
        elif held:
            self.first_line = _first_line(held[0])
            self.count = sum(map(_count_rows, held))

    def _split_after_last_value(self, piece: Piece) -> tuple[Piece | None, Piece | None]:
        """Return the rows up to the last that has a value, and the blank rows after it. None stands for no rows."""
        if not isinstance(piece, TextBlock):
            line, cells = piece
            if line in self._formula_lines or any(map(str.strip, cells)):
                return piece, None
            return None, piece
        if not len(piece):
            return None, None
        if any(column[-1].as_py().strip() for column in piece.columns):
            return piece, None
        records = piece.without_empty_rows()
        if not len(records):
            return None, piece
        stop = int(piece.lines.searchsorted(records.lines[-1])) + 1
        return piece[:stop], piece[stop:]


def _first_line(piece: Piece) -> int:
    if isinstance(piece, TextBlock):
        return int(piece.lines[0])
    line, _ = piece
    return line


def _count_rows(piece: Piece) -> int:
    """Count a piece's rows. A line without even a separator is not one."""
    if isinstance(piece, TextBlock):
        return len(piece)
    _, cells = piece
    return 1 if cells else 0


class RepeatedHeaders:
    """A filter for repeats of the header, which files have if they were joined end to end.

    Such a row is surely no record if the header names a numeric column. Otherwise it is kept, with a warning.
    """

    def __init__(self, file: str, header: Row, messages: ReaderMessages, *, is_sure: bool) -> None:
        self._file = file
        self._header = header
        self._messages = messages
        self._is_sure = is_sure
        self._is_reported = False
        self._named_column = next(j for j, name in enumerate(header) if name.strip())

    def removed_from(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        """Yield the pieces without the repeats. In a block, one column is searched for candidates."""
        for piece in pieces:
            if not isinstance(piece, TextBlock):
                if not self._is_skipped(piece):
                    yield piece
                continue
            start = 0
            has_name = pc.equal(piece.columns[self._named_column], self._header[self._named_column])
            for row in as_mask(has_name).nonzero()[0].tolist():
                if self._is_skipped(next(piece[row : row + 1].records())):
                    yield piece[start:row]
                    start = row + 1
            yield piece[start:] if start else piece

    def _is_skipped(self, record: Record) -> bool:
        """Return whether to skip a record as a repeat of the header, and report the first repeat."""
        line, cells = record
        if cells != self._header:
            return False
        if not self._is_reported:
            self._is_reported = True
            message = f"{self._file}: line {line} repeats the header"
            if self._is_sure:
                self._messages.notes.append(f"{message}; all such lines were skipped.")
            else:
                self._messages.warnings.append(
                    f"{message}, and was kept as data; delete it, or use --no-header if the file has no header."
                )
        return self._is_sure


def spans_whole_rows(cells: Row, sep: str) -> bool:
    """Return whether a quoted cell runs over lines that each have a row's separators, as after a stray quote."""
    lines = sep.join(cells).splitlines()
    return len(lines) > 1 and len(cells) > 1 and all(line.count(sep) == len(cells) - 1 for line in lines)
