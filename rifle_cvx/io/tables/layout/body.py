"""Rows below the header that are not records: closing blank rows, and repeats of the header."""

import math
from collections.abc import Collection, Iterable, Iterator

import pyarrow.compute as pc

from rifle_cvx.io.tables.cells.texts import Block, Record, as_mask
from rifle_cvx.io.tables.layout.header import Row
from rifle_cvx.io.tables.options import Remarks

# Text comes one record at a time, or in blocks where its lines are regular.
Piece = Record | Block


class ClosingBlankRows:
    """Spreadsheets save the rows that were once used as bare separators, up to a million of them.

    After `removed_from` has run to its end, `first_line` is where they start, and `count` is their number.
    A file with nothing but blank rows keeps them, since they close nothing.
    """

    def __init__(self, formula_lines: Collection[int] = ()) -> None:
        # A total that was never computed shows no value, but its row is not blank.
        self._formula_lines = formula_lines
        self.first_line = math.inf
        self.count = 0

    def removed_from(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        blank: list[Piece] = []
        has_records = False
        for piece in pieces:
            has_formula = not isinstance(piece, Block) and piece[0] in self._formula_lines
            filled, trailing = (piece, None) if has_formula else _split_after_last_value(piece)
            if filled is not None:
                yield from blank
                yield filled
                blank.clear()
                has_records = True
            if trailing is not None:
                blank.append(trailing)
        if not has_records:
            yield from blank
        elif blank:
            self.first_line = int(blank[0].lines[0]) if isinstance(blank[0], Block) else blank[0][0]
            self.count = sum(len(piece) if isinstance(piece, Block) else bool(piece[1]) for piece in blank)


def _split_after_last_value(piece: Piece) -> tuple[Piece | None, Piece | None]:
    """The rows up to the last that has a value, and the blank rows after it. None stands for no rows."""
    if not isinstance(piece, Block):
        return (piece, None) if any(map(str.strip, piece[1])) else (None, piece)
    if not len(piece):
        return None, None
    if any(column[-1].as_py().strip() for column in piece.columns):
        return piece, None
    filled = piece.without_empty_rows()
    if not len(filled):
        return None, piece
    stop = int(piece.lines.searchsorted(filled.lines[-1])) + 1
    return piece[:stop], piece[stop:]


class RepeatedHeaders:
    """Files that were joined end to end repeat their header.

    Such a row is surely no record if the header names a numeric column. Otherwise it is kept, with a warning.
    """

    def __init__(self, file: str, header: Row, remarks: Remarks, *, is_sure: bool) -> None:
        self._file = file
        self._header = header
        self._remarks = remarks
        self._is_sure = is_sure
        self._is_reported = False
        self._named_column = next(j for j, name in enumerate(header) if name.strip())

    def removed_from(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            if not isinstance(piece, Block):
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
        line, cells = record
        if cells != self._header:
            return False
        if not self._is_reported:
            self._is_reported = True
            said = f"{self._file}: line {line} repeats the header"
            if self._is_sure:
                self._remarks.notes.append(f"{said}; all such lines were skipped.")
            else:
                self._remarks.warnings.append(
                    f"{said}, and was kept as data; delete it, or use --no-header if the file has no header."
                )
        return self._is_sure


def spans_whole_rows(cells: Row, sep: str) -> bool:
    """Whether a quoted cell runs over lines that each have the separators of a row, as after a stray quote."""
    lines = sep.join(cells).splitlines()
    return len(lines) > 1 and len(cells) > 1 and all(line.count(sep) == len(cells) - 1 for line in lines)
