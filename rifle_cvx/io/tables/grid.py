"""A rectangle of text cells under a header, from the records of a text file or a sheet."""

import itertools
import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence

from rifle_cvx._utils.checks import name_list
from rifle_cvx.io.tables.cells.texts import Block, Record, lengths
from rifle_cvx.io.tables.escapes import unescaped
from rifle_cvx.io.tables.formats.base import Cells
from rifle_cvx.io.tables.layout.body import ClosingBlankRows, Piece, RepeatedHeaders, spans_whole_rows
from rifle_cvx.io.tables.layout.header import count_filled, header_position, is_units_row, lacks_row_name
from rifle_cvx.io.tables.layout.headerless import is_mostly_numbers, looks_like_data, names_numeric_column
from rifle_cvx.io.tables.numbers import is_number
from rifle_cvx.io.tables.options import ReadOptions, Remarks, TableError
from rifle_cvx.io.tables.source import MAX_COLUMNS

# A wide block needs more cells to repay the work on each column.
BLOCK_CELLS = 250_000
_WIDE_BLOCK_ROWS, _WIDE_BLOCK_GROWTH = 2000, 3
# Records are quicker to turn into columns while they fit the processor's cache.
_BATCH_CELLS, _LEAST_BATCH_ROWS = 50_000, 50
_SAMPLE_RECORDS, _TAIL_RECORDS = 50, 30
# A first row of rare levels needs many rows below it to recur.
_HEADER_CHECK_CELLS = 20_000


def block_rows(width: int) -> int:
    return max(1, BLOCK_CELLS // width, min(_WIDE_BLOCK_ROWS, _WIDE_BLOCK_GROWTH * BLOCK_CELLS // width))


class Grid:
    """`header` is as written, and `names` are tidy and distinct. `titles` are the rows above the header.

    `units` is a row of units under it. Until `end_at` says where the data ends, `blocks` holds
    the last records back in `tail`.
    """

    def __init__(self, name: str, content: Cells, options: ReadOptions, remarks: Remarks) -> None:
        self.name, self._content = name, content
        self._remarks = remarks
        filled = (record for record in content.records() if count_filled(record[1]))
        sample = list(itertools.islice(filled, _SAMPLE_RECORDS + (options.skip or 0)))
        if options.skip is not None:
            start = sum(line <= options.skip for line, _ in sample)
        else:
            start = header_position([cells for _, cells in sample]) if options.header else 0
        if start >= len(sample):
            raise TableError(f"{name} is empty" + (f" after line {options.skip}" if options.skip else ""))
        line, cells = sample[start]
        if len(cells) > MAX_COLUMNS:
            raise TableError(f"{name} has {len(cells):,} columns, and the limit is {MAX_COLUMNS:,}")
        self.titles = [cells for _, cells in sample[:start]]
        below = [row for _, row in sample[start + 1 :]]
        self.header = cells if options.header else None
        self.is_header_short = options.header and lacks_row_name(cells, below)
        cells = [""] * self.is_header_short + cells
        self.first_line = line + options.header
        self.units: list[str] | None = None
        if options.header and options.skip is None and below and is_units_row(below[0], below[1:]):
            self.units, self.first_line = below[0], sample[start + 1][0] + 1
            remarks.notes.append(
                f"{name}: line {self.first_line - 1} was taken for units or a rule; --skip {line - 1} reads it."
            )
        self.end_line: float | None = None
        self.tail: deque[Record] = deque()
        self._n_held_back = _TAIL_RECORDS + 2 * (options.footer or 0)
        self.names = [unescaped(cell) for cell in cells] if options.header else [f"x{j}" for j in range(len(cells))]
        self._least_width = max(j + 1 for j, name in enumerate(self.names) if name) if any(self.names) else 1
        self.unnamed = [j for j, name in enumerate(self.names) if name in ("", f"Unnamed: {j}")]
        for j in self.unnamed:
            self.names[j] = f"column {j + 1}"
        is_header_sure = names_numeric_column(cells, below)
        if options.header and not is_header_sure:
            more = itertools.islice(filled, _HEADER_CHECK_CELLS // len(cells))
            like_data = looks_like_data(cells, below + [row for _, row in more])
        else:
            like_data = options.header and is_mostly_numbers(cells)
        self._check_names(line, like_data)
        if self.is_header_short:
            self._warn_of_split_numbers(line, below)
        self._repeated_headers = None
        if self.header and not like_data:
            self._repeated_headers = RepeatedHeaders(name, self.header, remarks, is_sure=is_header_sure)
        self._closing = ClosingBlankRows(content.sheet.summing if content.sheet else ())
        self._keeps_closing_rows = options.all_rows_are_records
        self._has_doubted_a_record = False
        self.ends_in_separator = bool(below) and all(len(row) == len(cells) + 1 for row in below[:-1] or below)
        if self.ends_in_separator:
            remarks.notes.append(f"{name}: each row ends in a separator, which was not taken for another column.")
        if self.titles and options.skip is None:
            remarks.notes.append(f"{name}: the header is on line {line}, below a title; --skip changes that.")

    def _check_names(self, line: int, like_data: bool) -> None:
        advice = "if the file has no header, say so with --no-header"
        if self.titles:
            advice += ", and if the header is above it, separate its names as the values are"
        hint = f"line {line} looks like data ({name_list(self.header or [], most=4)}); {advice}"
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise TableError(
                f"{self.name} has repeated column names: {name_list(repeated)}; {hint if like_data else 'rename them'}"
            )
        if like_data:
            self._remarks.warnings.append(f"{self.name}: {hint}.")

    def _warn_of_split_numbers(self, line: int, below: list[list[str]]) -> None:
        """An unquoted comma in a number also gives each row one more cell than the header."""
        if self._content.dialect is None or self._content.dialect.sep != "," or is_number(below[0][0]):
            return
        for j in range(1, len(self.names) - 1):
            if all(row[j].lstrip("-$").isdecimal() and row[j + 1].replace(".", "").isdecimal() for row in below):
                self._remarks.warnings.append(
                    f"{self.name}: the rows below line {line} have one more cell than the header, so the first was "
                    f"taken for a row name; if '{below[0][j]},{below[0][j + 1]}' is one number, put it in quotes."
                )
                return

    def blocks(self, growth: int = 1) -> Iterator[Block]:
        """All but the last have the same number of rows, however the records came."""
        width, waiting, count = len(self.names), list[Block](), 0
        rows = growth * block_rows(width)
        for piece in self._pieces():
            while count + len(piece) >= rows:
                yield Block.joined([*waiting, piece[: rows - count]])
                piece, waiting, count = piece[rows - count :], [], 0
            waiting, count = [*waiting, piece], count + len(piece)
        if count:
            yield Block.joined(waiting)

    def block(self, records: Sequence[Record]) -> Block:
        width = len(self.names)
        records = [record for record in records if len(record[1]) >= width or count_filled(record[1])]
        rows = [row if len(row) == width else self._fitted(line, row) for line, row in records]
        return Block.of(rows, [line for line, _ in records], width)

    def _pieces(self) -> Iterator[Block]:
        width, batch = len(self.names), list[Record]()
        most = max(_LEAST_BATCH_ROWS, _BATCH_CELLS // width)
        for each in self._body() if self.end_line is not None else self._before_the_tail():
            if batch and (isinstance(each, Block) or len(batch) >= most):
                yield self.block(batch)
                batch = []
            if not isinstance(each, Block):
                batch.append(each)
            elif not any(lengths(extra).any() for extra in each.columns[width:]):
                yield Block(each.columns[:width], each.lines)
            else:
                yield self.block(list(each.records()))
        yield self.block(batch)

    def _body(self) -> Iterator[Piece]:
        pieces = self._below_the_header()
        return self._repeated_headers.removed_from(pieces) if self._repeated_headers else pieces

    def _below_the_header(self) -> Iterator[Piece]:
        runs, first, end = self._content.runs, self.first_line, self.end_line or math.inf
        for each in runs(len(self.names) + self.ends_in_separator) if runs else self._content.records():
            if isinstance(each, Block):
                yield each[slice(*each.lines.searchsorted([first, end]).tolist())]
            elif each[0] >= end:
                return
            elif each[0] >= first:
                yield each

    def _before_the_tail(self) -> Iterator[Record | Block]:
        held, spare = deque[tuple[Record | Block, int]](), -self._n_held_back
        for each in self._body() if self._keeps_closing_rows else self._closing.removed_from(self._body()):
            if not isinstance(each, Block):
                self._check_record(each)
            held.append((each, len(each) if isinstance(each, Block) else 1))
            spare += held[-1][1]
            while spare >= held[0][1]:
                spare -= held[0][1]
                yield held.popleft()[0]
        for each, _ in held:
            if isinstance(each, Block) and spare > 0:
                yield each[:spare]
                each, spare = each[spare:], 0
            self.tail.extend(each.records() if isinstance(each, Block) else [each])

    def _check_record(self, record: Record) -> None:
        """Warn of the first record that may stand for another number of rows than was meant."""
        line, cells = record
        dialect = self._content.dialect
        if dialect is None or self._has_doubted_a_record:
            return
        if spans_whole_rows(cells, dialect.sep):
            doubt = "has a quote that joins several lines into one record; if it is a stray quote, remove it"
        elif not cells and len(self.names) == 1:
            doubt = "is blank, and was skipped; if it is a missing value of the only column, write NA there"
        else:
            return
        self._has_doubted_a_record = True
        self._remarks.warnings.append(f"{self.name}: line {line} {doubt}.")

    def end_at(self, position: int) -> None:
        """The tail's records from this position on are a footer, and only they stay in it."""
        self.tail = deque(list(self.tail)[position:])
        closing = self._closing
        self.end_line = self.tail[0][0] if self.tail else closing.first_line
        if closing.count:
            self._remarks.notes.append(
                f"{self.name}: the rows from line {closing.first_line} on have no values, and were skipped as blank; "
                "NA in a cell makes such a row a record."
            )

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        width = len(self.names)
        if len(cells) < self._least_width or count_filled(cells[width:]):
            shown = name_list([cell[:40] for cell in cells], most=4)
            row_names = "; if each row starts with its name, give that column a name too" * (len(cells) == width + 1)
            raise TableError(
                f"{self.name}, line {line} has {len(cells)} cell{'s' * (len(cells) > 1)}, but the header has "
                f"{width}; mend or delete the line ({shown}), or name the separator with --sep, the lines above the "
                f"header with --skip, or the rows below the data with --footer{row_names}"
            )
        return cells[:width] + [""] * (width - len(cells))
