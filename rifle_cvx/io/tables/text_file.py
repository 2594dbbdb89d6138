"""One text file or sheet of a table: profiled in a first pass, then converted block by block."""

import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from tqdm import tqdm

from rifle_cvx._utils.checks import Array, Indices, name_list
from rifle_cvx._utils.text import printable
from rifle_cvx._utils.threads import thread_map, thread_stream
from rifle_cvx.io.tables.cells.texts import ParsedColumn, Record, TextBlock, Texts
from rifle_cvx.io.tables.column_kinds import convert, decimal_marks, settle_missing_markers
from rifle_cvx.io.tables.escapes import unescaped
from rifle_cvx.io.tables.formats.base import ROW_NAMES, UntypedContent
from rifle_cvx.io.tables.grid import TextGrid
from rifle_cvx.io.tables.layout import footer
from rifle_cvx.io.tables.layout.header import count_nonblank
from rifle_cvx.io.tables.layout.sheet import cell_text
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.profile import ColumnProfile

# Cells that stay in memory anyway come in blocks this many times as long, whose columns are worth a thread.
_HELD_BLOCK_GROWTH = 6
# A shorter column does not repay the cost of handing it to a thread.
_LEAST_THREADED_ROWS = 25_000
# A complete column shows that empty rows are blank lines, which are not imputed. In fewer records than this, a column
# is often complete by chance.
_LEAST_COMPLETE_RECORDS = 10
# A terminal redraws a progress bar in place, but a log gains a line at each update.
_TERMINAL_UPDATE_SECONDS = 0.2
_LOG_UPDATE_SECONDS = 30.0

SizedBlock = TypeVar("SizedBlock", bound=Sized)


class TablePart(NamedTuple):
    """Some rows as values and, where they came from text, as written. `rows` are their places in the file, from 0."""

    frame: pd.DataFrame
    text: Mapping[str, Texts]
    rows: Indices


class ProgressBars:
    """A progress bar for each pass over a file."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._n_passes = 0

    def over(self, blocks: Iterable[SizedBlock], n_rows: int) -> Iterator[SizedBlock]:
        """Yield the blocks under a new bar. `n_rows` is 0 if the total is not yet known."""
        self._n_passes += 1
        title = f"{printable(self._name)}, pass {self._n_passes}"
        interval = _TERMINAL_UPDATE_SECONDS if sys.stderr.isatty() else _LOG_UPDATE_SECONDS
        with tqdm(desc=title, total=n_rows or None, unit=" rows", unit_scale=True, mininterval=interval) as bar:
            for block in blocks:
                yield block
                bar.update(len(block))


class TextFile:
    """Delimited text or a sheet. With `hold`, its cells stay in memory between the passes.

    Call `scan`, then `set_kinds`, and then `parts` as often as needed. `n_rows` counts the rows that `parts` yields.
    Of those, `n_placeholder_rows` are not records: they are blank, and only keep their place in the output.
    """

    def __init__(
        self, name: str, cells: UntypedContent, options: ReadOptions, messages: ReaderMessages, *, hold: bool
    ) -> None:
        self.name = name
        self.dialect = cells.dialect
        self.sheet = cells.sheet
        self.original = cells.original
        self._options = options
        self._messages = messages
        self._is_rewritten = cells.original is not None and options.rewrite_as in cells.original.suffixes
        self.grid = TextGrid(name, cells, options, messages)
        if self.sheet:
            self.sheet.spread_merges(name, self.grid.first_line, messages)
        self.names = list(self.grid.names)
        self.n_rows = 0
        self.n_placeholder_rows = 0
        self._n_empty_rows = 0
        self._progress = ProgressBars(name)
        self._is_first_column_distinct = True
        self._held_blocks = list(self.grid.blocks(_HELD_BLOCK_GROWTH)) if hold else None

    def _blocks(self) -> Iterator[TextBlock]:
        if self._held_blocks is not None:
            return iter(self._held_blocks)
        return self._progress.over(self.grid.blocks(), self.n_rows)

    def scan(self, codes: Mapping[str, list[str]], needed: Collection[str]) -> None:
        """Profile each column, and settle which rows and columns are data.

        `codes` has each column's extra codes for a missing value. `needed` names the columns that will be used.
        """
        self._codes = {name: {code.lower() for code in codes[name]} for name in self.names}
        self.profiles = {name: ColumnProfile() for name in self.names}
        for block in self._blocks():
            self._profile_block(block)
        self._settle_footer()
        self._check_formulas(needed)
        n_records = self.n_rows - self._n_empty_rows
        if not n_records and not (self._n_empty_rows and self._options.keep_empty_rows):
            raise TableError(f"{self.name} has a header but no rows")

        # Beside a column that is complete in all the other rows, a row of bare separators is a blank line.
        # Otherwise it is a record in which every value is missing.
        has_complete_column = any(profile.n_observed == n_records for profile in self.profiles.values())
        are_blank_lines = has_complete_column and len(self.names) > 1
        self._settle_empty_rows(n_records, are_blank_lines=are_blank_lines)
        self._settle_unnamed_columns()
        # Row names beside other columns are as good as a complete column, even if one of them reads as missing.
        are_blank_lines = are_blank_lines or self.row_names
        is_sure = are_blank_lines and n_records >= _LEAST_COMPLETE_RECORDS and len(self.names) > 0
        if is_sure and not self._options.all_rows_are_records:
            self.n_placeholder_rows = self.n_rows - n_records

    def _profile_block(self, block: TextBlock) -> None:
        """Count a block's rows, and add those that are not blank to the profile of each column."""
        records = block.without_empty_rows()
        self.n_rows += len(block)
        self._n_empty_rows += len(block) - len(records)
        if self._is_first_column_distinct and 0 in self.grid.unnamed:
            first_cells = set(records.columns[0].to_pylist()) - {""}
            self._is_first_column_distinct = len(first_cells) == len(records)
        if len(records):
            map_columns = thread_map if len(records) >= _LEAST_THREADED_ROWS else map
            list(map_columns(partial(self._profile_column, records), range(len(self.names))))

    def _profile_column(self, block: TextBlock, j: int) -> None:
        """Add column j of a block to its profile. Plain numbers in a text file are kept for the second pass."""
        name = self.names[j]
        cells = block.columns[j]
        lines = block.lines
        if self.sheet:
            stored = self.sheet.numbers(lines, j)
            is_text = np.isnan(stored)
            self.profiles[name].add_stored(stored[~is_text], pc.filter(cells, ~is_text))
            cells = pc.filter(cells, is_text)
            lines = lines[is_text]
        plain = self.profiles[name].add(self.name, cells, lines, self._codes[name], self._options.decimal)
        if plain and not self.sheet:
            block.parsed[j] = ParsedColumn(plain.mark, plain.values)

    def _settle_footer(self) -> None:
        """Profile the last rows, which the grid held back, as far as they are data."""
        tail = list(self.grid.tail)
        if self._options.footer is None:
            data_end = self._profile_up_to_guessed_footer(tail)
        else:
            data_end = footer.with_blanks_above(tail, footer.counted_start(tail, self._options.footer))
            self._profile_block(self.grid.block(tail[:data_end]))
        footer.warn_of_inner_totals(self.name, list(self.profiles.values()), self._messages)
        self.grid.end_at(data_end)
        if self._held_blocks is not None:
            last_rows = self.grid.block(tail[:data_end])
            # The slices make this work even if there is no block yet, as in a file that is all tail.
            self._held_blocks[-1:] = [TextBlock.joined([*self._held_blocks[-1:], last_rows])]

    def _profile_up_to_guessed_footer(self, tail: list[Record]) -> int:
        """Profile the last rows but for totals and notes, and return the position at which those start."""
        sum_lines = self.sheet.sum_lines if self.sheet else set()
        data_end = footer.with_blanks_above(tail, footer.notes_start(tail, len(self.names)))
        totals_row = footer.totals_start(tail[:data_end], sum_lines)
        sure_data_end = footer.with_blanks_above(tail[:data_end], totals_row)
        # A row that may be totals is judged against the profiles of all the rows above it.
        self._profile_block(self.grid.block(tail[:sure_data_end]))
        if totals_row < data_end:
            line, _ = tail[totals_row]
            profiles = list(self.profiles.values())
            if line in sum_lines or footer.are_totals(self.name, tail[totals_row], profiles, self._messages):
                data_end = sure_data_end
        self._profile_block(self.grid.block(tail[sure_data_end:data_end]))
        footer_lines = [line for line, cells in tail[data_end:] if count_nonblank(cells) or line in sum_lines]
        if footer_lines:
            self._messages.notes.append(
                f"{self.name}: totals or notes from line {footer_lines[0]} on are not data; --footer 0 reads them."
            )
        return data_end

    def _check_formulas(self, needed: Collection[str]) -> None:
        """Refuse formulas with no value in the needed columns, or only warn if they will be written back."""
        if not self.sheet:
            return
        footer_line = min((line for line, _ in self.grid.tail), default=sys.maxsize)
        data_lines = range(self.grid.first_line, footer_line)
        places = [(i + 1, j + 1) for i, j in self.sheet.uncomputed if i + 1 in data_lines and self.names[j] in needed]
        if not places:
            return
        row, column = min(places)
        problem = f"{self.name}, row {row}, column {column} is a formula that was never computed"
        if not self._is_rewritten:
            raise TableError(f"{problem}; open the workbook in a spreadsheet program and save it, or use --ignore")
        self._messages.warnings.append(f"{problem}. Such cells were kept, and told the model nothing.")

    def _settle_empty_rows(self, n_records: int, *, are_blank_lines: bool) -> None:
        """Drop the rows with no values if they are blank lines, unless the options keep them."""
        # A workbook that is written back keeps its blank rows without their being read.
        must_keep = self._options.keep_empty_rows and not (self._is_rewritten and n_records > 0)
        self._drops_empty_rows = are_blank_lines and not must_keep
        if self._drops_empty_rows:
            self.n_rows = n_records
        for profile in self.profiles.values():
            profile.n_rows = self.n_rows
        if self._n_empty_rows:
            outcome = "skipped as blank" if self._drops_empty_rows else "kept, with every value missing"
            self._messages.notes.append(
                f"{self.name}: {self._n_empty_rows} of its rows have no values, and were {outcome}."
            )

    def _settle_unnamed_columns(self) -> None:
        """Drop the unnamed columns that are empty, and take a first one that never repeats for row names."""
        self._positions = {name: j for j, name in enumerate(self.names)}
        kept = []
        for j in self.grid.unnamed:
            name = self.names[j]
            if not self.profiles[name].n_observed:
                del self._positions[name], self.profiles[name]
            elif j == 0 and self._is_first_column_distinct and len(self.names) > 1:
                del self._positions[name], self.profiles[name]
                self._positions = {ROW_NAMES: 0, **self._positions}
                self._messages.notes.append(f"{self.name}: the unnamed first column was taken for row names.")
            else:
                kept.append(name)
        if kept:
            self._messages.notes.append(
                f"{self.name}: columns with no name are called {name_list(kept)}; --skip moves the header."
            )
        self.row_names = ROW_NAMES in self._positions
        self.names = list(self.profiles)

    def set_kinds(self, kinds: Mapping[str, str], categorical: Collection[str]) -> None:
        """Adopt each column's kind, then settle the decimal marks and whether "." is a missing value."""
        self._kinds = kinds
        numeric = {name: profile for name, profile in self.profiles.items() if kinds[name] in ("number", "integer")}
        if self._options.decimal:
            self._marks = dict.fromkeys(numeric, self._options.decimal)
        else:
            self._marks = decimal_marks(numeric, self.dialect.sep if self.dialect else "")
        if self.dialect and "," in self._marks.values():
            self.dialect = replace(self.dialect, decimal=",")
        undecided = {name: profile for name, profile in self.profiles.items() if "." not in self._codes[name]}
        for name in settle_missing_markers(self.name, undecided, categorical, self._messages):
            self._codes[name].add(".")

    def parts(self) -> Iterator[TablePart]:
        """Convert the file, block by block."""
        return thread_stream(self._converted, self._blocks())

    def _converted(self, block: TextBlock) -> TablePart:
        if self._drops_empty_rows:
            block = block.without_empty_rows()
        text = {name: block.columns[j] for name, j in self._positions.items()}
        columns = {}
        for name, cells in text.items():
            # The column of row names has neither a kind nor codes.
            kind = self._kinds.get(name, "text")
            codes = self._codes.get(name, ())
            columns[name] = convert(cells, kind, self.decimal_mark(name), codes, self._known_numbers(block, name))
        return TablePart(pd.DataFrame(columns), text, block.lines - 1)

    def _known_numbers(self, block: TextBlock, name: str) -> Array | None:
        """Return the numbers that need no parsing, because the sheet stores them or the scan parsed them."""
        if self.sheet:
            return self.sheet.numbers(block.lines, self._positions[name])
        parsed = block.parsed.get(self._positions[name])
        if parsed is not None and parsed.mark in ("", self.decimal_mark(name)):
            return parsed.values
        return None

    def position(self, name: str) -> int:
        """Return a column's position in the file, from 0."""
        return self._positions[name]

    def decimal_mark(self, name: str) -> str:
        """Return a column's decimal mark."""
        return self._marks.get(name, ".")

    def as_stored(self, name: str, values: pd.Series) -> pd.Series:
        """Return levels as a sheet stores them, which may be as numbers, dates or times."""
        if self.sheet is None or self._kinds.get(name) != "text" or name not in self._positions:
            return values
        cells = self.sheet.values[self.grid.first_line - 1 :, self._positions[name]]
        stored = {unescaped(cell_text(cell)): cell for cell in cells}
        return pd.Series([stored.get(value, value) for value in values], values.index, dtype=object)

    def around_the_data(self) -> tuple[list[list[str]], list[list[str]]]:
        """Return the rows above the data (titles, header and units) and those below it, as they were written."""
        # A short header has no cell above the row names, and is written back without one.
        padding = [""] if self.grid.is_header_short else []
        header = self._kept_cells(padding + (self.grid.header or []))[len(padding) :]
        units = self._kept_cells(self.grid.units or [])
        above = self.grid.titles + [row for row in (header, units) if row]
        below = [self._kept_cells(cells) for _, cells in self.grid.tail]
        return above, below

    def _kept_cells(self, cells: list[str]) -> list[str]:
        """Return a row's cells in the columns that were not dropped."""
        return [cells[j] for j in self._positions.values() if j < len(cells)]
