"""A rectangle of text cells under a header, from the records of a text file or a sheet."""

import itertools
import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence

from rifle_cvx._utils.checks import name_list
from rifle_cvx.io.tables.cells.texts import Record, TextBlock, lengths
from rifle_cvx.io.tables.escapes import unescaped
from rifle_cvx.io.tables.formats.base import UntypedContent
from rifle_cvx.io.tables.layout.body import ClosingBlankRows, Piece, RepeatedHeaders, spans_whole_rows
from rifle_cvx.io.tables.layout.header import count_nonblank, header_position, is_units_row, lacks_row_name
from rifle_cvx.io.tables.layout.headerless import is_mostly_numbers, looks_like_data, names_numeric_column
from rifle_cvx.io.tables.numbers import is_number
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import MAX_COLUMNS

# A larger block takes more memory, and a smaller one more calls.
BLOCK_CELLS = 250_000
# Each column has a fixed cost in each block, so a wide table's blocks grow towards _WIDE_BLOCK_ROWS rows, but to
# at most _WIDE_BLOCK_GROWTH times BLOCK_CELLS.
_WIDE_BLOCK_GROWTH = 3
_WIDE_BLOCK_ROWS = 2000
# Records are quicker to turn into columns while they fit the processor's cache.
_BATCH_CELLS = 50_000
_LEAST_BATCH_ROWS = 50
# The header is sought among so many first records, and the footer among so many last ones. Both are read cell by cell.
_SAMPLE_RECORDS = 50
_TAIL_RECORDS = 30
# A first row is seen to be data if its values recur below it. So many cells are searched, since a level may be rare.
_HEADER_CHECK_CELLS = 20_000


def block_rows(width: int) -> int:
    """Return the number of rows in a block of this many columns."""
    wide_block_rows = min(_WIDE_BLOCK_ROWS, _WIDE_BLOCK_GROWTH * BLOCK_CELLS // width)
    return max(1, BLOCK_CELLS // width, wide_block_rows)


class TextGrid:
    """The header of a text file or sheet, and the rows below it in blocks.

    `header` is as written, and `names` are tidy and distinct. `unnamed` has the positions of the columns with no name.
    `titles` are the rows above the header, and `units` is a row of units under it. The data starts at `first_line`.
    Until `end_at` says where it ends, `blocks` holds the last records back in `tail`, since they may be a footer.
    With `is_header_short`, the row names have no header cell. With `ends_in_separator`, rows end in an extra cell.
    """

    def __init__(self, name: str, content: UntypedContent, options: ReadOptions, messages: ReaderMessages) -> None:
        self.name = name
        self._content = content
        self._messages = messages
        self.end_line: float | None = None
        self.tail: deque[Record] = deque()
        self._n_held_back = _TAIL_RECORDS + 2 * (options.footer or 0)
        self._closing = ClosingBlankRows(content.sheet.sum_lines if content.sheet else ())
        self._keeps_closing_rows = options.all_rows_are_records
        self._has_warned_of_a_record = False

        records = ((line, cells) for line, cells in content.records() if count_nonblank(cells))
        sample = list(itertools.islice(records, _SAMPLE_RECORDS + (options.skip or 0)))
        start = self._first_row_position(sample, options)
        line, first_row = sample[start]
        if len(first_row) > MAX_COLUMNS:
            raise TableError(f"{name} has {len(first_row):,} columns, and the limit is {MAX_COLUMNS:,}")
        below = [cells for _, cells in sample[start + 1 :]]
        self.titles = [cells for _, cells in sample[:start]]
        self.header = first_row if options.header else None
        self.is_header_short = options.header and lacks_row_name(first_row, below)
        if self.is_header_short:
            first_row = ["", *first_row]

        self.first_line = line + 1 if options.header else line
        self.units: list[str] | None = None
        if options.header and options.skip is None and below and is_units_row(below[0], below[1:]):
            units_line, self.units = sample[start + 1]
            self.first_line = units_line + 1
            messages.notes.append(
                f"{name}: line {units_line} was taken for units or a rule; --skip {line - 1} reads it."
            )

        self._name_columns(first_row)
        self._repeated_headers: RepeatedHeaders | None = None
        if options.header:
            self._check_header(line, first_row, below, records)

        # The last row of the sample may be a footer.
        judged_rows = below[:-1] or below
        self.ends_in_separator = bool(below) and all(len(row) == len(first_row) + 1 for row in judged_rows)
        if self.ends_in_separator:
            messages.notes.append(f"{name}: each row ends in a separator, which was not taken for another column.")
        if self.titles and options.skip is None:
            messages.notes.append(f"{name}: the header is on line {line}, below a title; --skip changes that.")

    def _first_row_position(self, sample: list[Record], options: ReadOptions) -> int:
        """Return the position in the sample of the header or, if there is none, of the first record."""
        if options.skip is not None:
            start = sum(line <= options.skip for line, _ in sample)
        elif options.header:
            start = header_position([cells for _, cells in sample])
        else:
            start = 0
        if start >= len(sample):
            where = f" after line {options.skip}" if options.skip else ""
            raise TableError(f"{self.name} is empty{where}")
        return start

    def _name_columns(self, first_row: list[str]) -> None:
        if self.header is None:
            self.names = [f"x{j}" for j in range(len(first_row))]
        else:
            self.names = [unescaped(cell) for cell in first_row]
        # A row may stop short of the unnamed columns at the right.
        self._least_width = max((j + 1 for j, name in enumerate(self.names) if name), default=1)
        self.unnamed = [j for j, name in enumerate(self.names) if name in ("", f"Unnamed: {j}")]
        for j in self.unnamed:
            self.names[j] = f"column {j + 1}"

    def _check_header(self, line: int, header: list[str], below: list[list[str]], later: Iterator[Record]) -> None:
        """Report a header that looks like data. If it does not, arrange to find its repeats among the rows.

        `below` has the sampled rows under the header, and `later` yields the records after those.
        """
        is_sure = names_numeric_column(header, below)
        if is_sure:
            like_data = is_mostly_numbers(header)
        else:
            more = itertools.islice(later, _HEADER_CHECK_CELLS // len(header))
            like_data = looks_like_data(header, below + [cells for _, cells in more])
        self._check_names(line, like_data)
        if self.is_header_short:
            self._warn_of_split_numbers(line, below)
        if self.header and not like_data:
            self._repeated_headers = RepeatedHeaders(self.name, self.header, self._messages, is_sure=is_sure)

    def _check_names(self, line: int, like_data: bool) -> None:
        """Refuse repeated names, and warn of names that look like data."""
        advice = "if the file has no header, say so with --no-header"
        if self.titles:
            advice += ", and if the header is above it, separate its names as the values are"
        hint = f"line {line} looks like data ({name_list(self.header or [], most=4)}); {advice}"
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise TableError(
                f"{self.name} has repeated column names: {name_list(repeated)}; {hint if like_data else 'rename them'}"
            )
        if like_data:
            self._messages.warnings.append(f"{self.name}: {hint}.")

    def _warn_of_split_numbers(self, line: int, below: list[list[str]]) -> None:
        """Warn if an unquoted comma in a number may be why each row has one more cell than the header."""
        if self._content.dialect is None or self._content.dialect.sep != "," or is_number(below[0][0]):
            return
        for j in range(1, len(self.names) - 1):
            if all(row[j].lstrip("-$").isdecimal() and row[j + 1].replace(".", "").isdecimal() for row in below):
                self._messages.warnings.append(
                    f"{self.name}: the rows below line {line} have one more cell than the header, so the first was "
                    f"taken for a row name; if '{below[0][j]},{below[0][j + 1]}' is one number, put it in quotes."
                )
                return

    def blocks(self, growth: int = 1) -> Iterator[TextBlock]:
        """Yield the rows in blocks of `growth` times the usual length. Only the last may be shorter."""
        block_length = growth * block_rows(len(self.names))
        waiting: list[TextBlock] = []
        n_waiting = 0
        for piece in self._uneven_blocks():
            while n_waiting + len(piece) >= block_length:
                n_needed = block_length - n_waiting
                yield TextBlock.joined([*waiting, piece[:n_needed]])
                piece = piece[n_needed:]
                waiting = []
                n_waiting = 0
            waiting.append(piece)
            n_waiting += len(piece)
        if n_waiting:
            yield TextBlock.joined(waiting)

    def block(self, records: Sequence[Record]) -> TextBlock:
        """Turn records into a block as wide as the header. Blank lines that are narrower are dropped."""
        width = len(self.names)
        rows = []
        lines = []
        for line, cells in records:
            if len(cells) >= width or count_nonblank(cells):
                rows.append(cells if len(cells) == width else self._fitted(line, cells))
                lines.append(line)
        return TextBlock.of(rows, lines, width)

    def _uneven_blocks(self) -> Iterator[TextBlock]:
        """Yield the rows in blocks of any length, gathering those that come one at a time."""
        width = len(self.names)
        batch: list[Record] = []
        batch_length = max(_LEAST_BATCH_ROWS, _BATCH_CELLS // width)
        pieces = self._before_the_tail() if self.end_line is None else self._body()
        for piece in pieces:
            if batch and (isinstance(piece, TextBlock) or len(batch) >= batch_length):
                yield self.block(batch)
                batch = []
            if not isinstance(piece, TextBlock):
                batch.append(piece)
            elif any(lengths(extra).any() for extra in piece.columns[width:]):
                # Something stands after the closing separator, so each row must be checked.
                yield self.block(list(piece.records()))
            else:
                yield TextBlock(piece.columns[:width], piece.lines)
        yield self.block(batch)

    def _body(self) -> Iterator[Piece]:
        """Return the rows of data, without repeats of the header."""
        pieces = self._below_the_header()
        return self._repeated_headers.removed_from(pieces) if self._repeated_headers else pieces

    def _below_the_header(self) -> Iterator[Piece]:
        """Yield the rows from `first_line` up to `end_line`."""
        end_line = self.end_line or math.inf
        width = len(self.names) + 1 if self.ends_in_separator else len(self.names)
        pieces = (
            self._content.records_and_blocks(width) if self._content.records_and_blocks else self._content.records()
        )
        for piece in pieces:
            if isinstance(piece, TextBlock):
                start, stop = piece.lines.searchsorted([self.first_line, end_line]).tolist()
                yield piece[start:stop]
                continue
            line, _ = piece
            if line >= end_line:
                return
            if line >= self.first_line:
                yield piece

    def _before_the_tail(self) -> Iterator[Piece]:
        """Yield all but the last rows of the body, and put those in `tail`."""
        pieces = self._body() if self._keeps_closing_rows else self._closing.removed_from(self._body())
        held: deque[Piece] = deque()
        held_lengths: deque[int] = deque()
        # This is how many more rows are held than the tail needs.
        n_spare = -self._n_held_back
        for piece in pieces:
            if isinstance(piece, TextBlock):
                length = len(piece)
            else:
                length = 1
                self._check_record(piece)
            held.append(piece)
            held_lengths.append(length)
            n_spare += length
            # Release the oldest piece as long as the others still make up the tail.
            while n_spare >= held_lengths[0]:
                n_spare -= held_lengths.popleft()
                yield held.popleft()
        # Only the oldest piece can still have spare rows, and it is then a block.
        for piece in held:
            if not isinstance(piece, TextBlock):
                self.tail.append(piece)
                continue
            if n_spare > 0:
                yield piece[:n_spare]
                piece = piece[n_spare:]
                n_spare = 0
            self.tail.extend(piece.records())

    def _check_record(self, record: Record) -> None:
        """Warn, once, of a sign that rows were lost: a stray quote, or a blank line in a table of one column."""
        line, cells = record
        dialect = self._content.dialect
        if dialect is None or self._has_warned_of_a_record:
            return
        if spans_whole_rows(cells, dialect.sep):
            doubt = "has a quote that joins several lines into one record; if it is a stray quote, remove it"
        elif not cells and len(self.names) == 1:
            doubt = "is blank, and was skipped; if it is a missing value of the only column, write NA there"
        else:
            return
        self._has_warned_of_a_record = True
        self._messages.warnings.append(f"{self.name}: line {line} {doubt}.")

    def end_at(self, position: int) -> None:
        """End the data at this position in the tail. The records from there on are a footer, and stay in it."""
        self.tail = deque(list(self.tail)[position:])
        closing = self._closing
        self.end_line = min((line for line, _ in self.tail), default=closing.first_line)
        if closing.count:
            self._messages.notes.append(
                f"{self.name}: the rows from line {closing.first_line} on have no values, and were skipped as blank; "
                "NA in a cell makes such a row a record."
            )

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        """Pad or cut a row to the header's width, unless it lacks a named column or would lose a value."""
        width = len(self.names)
        if len(cells) >= self._least_width and not count_nonblank(cells[width:]):
            return cells[:width] + [""] * (width - len(cells))
        shown = name_list([cell[:40] for cell in cells], most=4)
        noun = "cells" if len(cells) > 1 else "cell"
        message = (
            f"{self.name}, line {line} has {len(cells)} {noun}, but the header has {width}; mend or delete the line "
            f"({shown}), or name the separator with --sep, the lines above the header with --skip, or the rows below "
            "the data with --footer"
        )
        if len(cells) == width + 1:
            message += "; if each row starts with its name, give that column a name too"
        raise TableError(message)
