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
from rifle_cvx.io.tables.cells.texts import Block, Texts
from rifle_cvx.io.tables.escapes import unescaped
from rifle_cvx.io.tables.formats.base import ROW_NAMES, Cells
from rifle_cvx.io.tables.grid import Grid
from rifle_cvx.io.tables.guesses import convert, decimal_marks, dotted_columns
from rifle_cvx.io.tables.layout import footer
from rifle_cvx.io.tables.layout.header import count_filled
from rifle_cvx.io.tables.layout.sheet import cell_text
from rifle_cvx.io.tables.options import ReadOptions, Remarks, TableError
from rifle_cvx.io.tables.profile import Profile

# Cells that stay in memory anyway come in longer blocks, whose columns are worth a thread.
_HELD_GROWTH, _THREADED_ROWS = 6, 25_000

Some = TypeVar("Some", bound=Sized)


class Part(NamedTuple):
    """Some rows as values and, where they came from text, as they were written. `rows` are their places in the file."""

    frame: pd.DataFrame
    text: Mapping[str, Texts]
    rows: Indices


class Passes:
    """A progress bar for each reading of a file."""

    def __init__(self, name: str) -> None:
        self._name, self._count = name, 0

    def over(self, blocks: Iterable[Some], n_rows: int) -> Iterator[Some]:
        self._count += 1
        title, pause = f"{printable(self._name)}, pass {self._count}", 0.2 if sys.stderr.isatty() else 30.0
        with tqdm(desc=title, total=n_rows or None, unit=" rows", unit_scale=True, mininterval=pause) as bar:
            for block in blocks:
                yield block
                bar.update(len(block))


class TextFile:
    """Delimited text or a sheet. With `hold`, its cells stay in memory between the passes."""

    def __init__(self, name: str, cells: Cells, options: ReadOptions, remarks: Remarks, *, hold: bool) -> None:
        self.name, self._options, self._remarks = name, options, remarks
        self.dialect, self.sheet, self.original = cells.dialect, cells.sheet, cells.original
        self._is_rewritten = cells.original is not None and options.rewrite_as in cells.original.suffixes
        self.grid = Grid(name, cells, options, remarks)
        if self.sheet:
            self.sheet.spread_merges(name, self.grid.first_line, remarks)
        self.names = list(self.grid.names)
        self.n_rows = self._n_empty = 0
        self._passes = Passes(name)
        self._first_differs = True
        self._held = list(self.grid.blocks(_HELD_GROWTH)) if hold else None

    def _blocks(self) -> Iterator[Block]:
        return self._passes.over(self.grid.blocks(), self.n_rows) if self._held is None else iter(self._held)

    def study(self, codes: Mapping[str, list[str]], needed: Collection[str]) -> None:
        self._codes = {name: {code.lower() for code in codes[name]} for name in self.names}
        self.profiles = {name: Profile() for name in self.names}
        for block in self._blocks():
            self._add(block)
        self._settle_footer()
        self._check_formulas(needed)
        if self.n_rows == self._n_empty and not (self._n_empty and self._options.keep_empty_rows):
            raise TableError(f"{self.name} has a header but no rows")
        self._settle_empty_rows(self._n_empty)
        self._settle_unnamed_columns(self._first_differs)

    def _add(self, block: Block) -> None:
        filled = block.without_empty_rows()
        self.n_rows, self._n_empty = self.n_rows + len(block), self._n_empty + len(block) - len(filled)
        if self._first_differs and 0 in self.grid.unnamed:
            self._first_differs = len(set(filled.columns[0].to_pylist()) - {""}) == len(filled)
        if len(filled):
            each = thread_map if len(filled) >= _THREADED_ROWS else map
            list(each(partial(self._add_column, filled), range(len(self.names))))

    def _add_column(self, block: Block, j: int) -> None:
        name, cells, lines = self.names[j], block.columns[j], block.lines
        if self.sheet:
            stored = self.sheet.numbers(lines, j)
            is_text = np.isnan(stored)
            self.profiles[name].add_stored(stored[~is_text], pc.filter(cells, ~is_text))
            cells, lines = pc.filter(cells, is_text), lines[is_text]
        plain = self.profiles[name].add(self.name, cells, lines, self._codes[name], self._options.decimal)
        if plain and not self.sheet:
            block.parsed[j] = plain.mark, plain.values

    def _settle_footer(self) -> None:
        """Profile the rows that the grid held back, as far as they are data."""
        tail, summing = list(self.grid.tail), self.sheet.summing if self.sheet else set()
        if self._options.footer is not None:
            start = end = footer.with_blanks_above(tail, footer.counted_start(tail, self._options.footer))
            self._add(self.grid.block(tail[:start]))
        else:
            end = footer.with_blanks_above(tail, footer.notes_start(tail, len(self.names)))
            row = footer.totals_start(tail[:end], summing)
            start = footer.with_blanks_above(tail[:end], row)
            self._add(self.grid.block(tail[:start]))
            profiles = list(self.profiles.values())
            if row < end and (
                tail[row][0] in summing or footer.are_totals(self.name, tail[row], profiles, self._remarks)
            ):
                end = start
            self._add(self.grid.block(tail[start:end]))
            if lines := [line for line, cells in tail[end:] if count_filled(cells) or line in summing]:
                self._remarks.notes.append(
                    f"{self.name}: totals or notes from line {lines[0]} on are not data; --footer 0 reads them."
                )
        footer.warn_of_inner_totals(self.name, list(self.profiles.values()), self._remarks)
        self.grid.end_at(end)
        if self._held is not None:
            self._held[-1:] = [Block.joined([*self._held[-1:], self.grid.block(tail[:end])])]

    def _check_formulas(self, needed: Collection[str]) -> None:
        lines = range(self.grid.first_line, self.grid.tail[0][0] if self.grid.tail else sys.maxsize)
        uncomputed = self.sheet.uncomputed if self.sheet else ()
        if places := [(i + 1, j + 1) for i, j in uncomputed if i + 1 in lines and self.names[j] in needed]:
            said = "{}, row {}, column {} is a formula that was never computed".format(self.name, *min(places))
            if not self._is_rewritten:
                raise TableError(f"{said}; open the workbook in a spreadsheet program and save it, or use --ignore")
            self._remarks.warnings.append(f"{said}. Such cells were kept, and told the model nothing.")

    def _settle_empty_rows(self, count: int) -> None:
        """Beside a column with no gaps, a row of separators is a blank line. Otherwise it is a record."""
        complete = any(each.n_filled == each.n_rows for each in self.profiles.values())
        # A workbook that is written back keeps its blank rows without their being read.
        is_kept = self._options.keep_empty_rows and not (self._is_rewritten and self.n_rows > count)
        self._drop_empty = complete and len(self.names) > 1 and not is_kept
        if self._drop_empty:
            self.n_rows -= count
        for profile in self.profiles.values():
            profile.n_rows = self.n_rows
        if count:
            fate = "skipped as blank" if self._drop_empty else "kept, with every cell a gap"
            self._remarks.notes.append(f"{self.name}: {count} of its rows have no values, and were {fate}.")

    def _settle_unnamed_columns(self, first_differs: bool) -> None:
        self._positions = {name: j for j, name in enumerate(self.names)}
        named = []
        for j in self.grid.unnamed:
            name = self.names[j]
            if not self.profiles[name].n_filled:
                del self._positions[name], self.profiles[name]
            elif j == 0 and first_differs and len(self.names) > 1:
                del self._positions[name], self.profiles[name]
                self._positions = {ROW_NAMES: 0, **self._positions}
                self._remarks.notes.append(f"{self.name}: the unnamed first column was taken for row names.")
            else:
                named.append(name)
        if named:
            self._remarks.notes.append(
                f"{self.name}: columns with no name are called {name_list(named)}; --skip moves the header."
            )
        self.row_names = ROW_NAMES in self._positions
        self.names = list(self.profiles)

    def decide(self, kinds: Mapping[str, str], levels: Collection[str]) -> None:
        self._kinds = kinds
        numeric = {name: each for name, each in self.profiles.items() if kinds[name] in ("number", "integer")}
        self._marks = (
            dict.fromkeys(numeric, self._options.decimal)
            if self._options.decimal
            else decimal_marks(numeric, self.dialect.sep if self.dialect else "")
        )
        if self.dialect and "," in self._marks.values():
            self.dialect = replace(self.dialect, decimal=",")
        coded = {name: each for name, each in self.profiles.items() if "." not in self._codes[name]}
        for name in dotted_columns(self.name, coded, levels, self._remarks):
            self._codes[name].add(".")

    def parts(self) -> Iterator[Part]:
        return thread_stream(self._part, self._blocks())

    def _part(self, block: Block) -> Part:
        kept = block.without_empty_rows() if self._drop_empty else block
        text = {name: kept.columns[j] for name, j in self._positions.items()}
        columns = {
            name: convert(
                cells,
                self._kinds.get(name, "text"),
                self.decimal_mark(name),
                self._codes.get(name, ()),
                self._known_numbers(kept, name),
            )
            for name, cells in text.items()
        }
        return Part(pd.DataFrame(columns), text, kept.lines - 1)

    def _known_numbers(self, block: Block, name: str) -> Array | None:
        if self.sheet:
            return self.sheet.numbers(block.lines, self._positions[name])
        mark, values = block.parsed.get(self._positions[name], ("", None))
        return values if mark in self.decimal_mark(name) else None

    def position(self, name: str) -> int:
        return self._positions[name]

    def decimal_mark(self, name: str) -> str:
        return self._marks.get(name, ".")

    def as_stored(self, name: str, values: pd.Series) -> pd.Series:
        """Levels as a sheet stores them, which may be as numbers, dates or times."""
        if self.sheet is None or self._kinds.get(name) != "text" or name not in self._positions:
            return values
        cells = self.sheet.values[self.grid.first_line - 1 :, self._positions[name]]
        stored = {unescaped(cell_text(cell)): cell for cell in cells}
        return pd.Series([stored.get(value, value) for value in values], values.index, dtype=object)

    def around_the_data(self) -> tuple[list[list[str]], list[list[str]]]:
        """The titles with the header, and the footer, as they were written."""
        header = [""] * self.grid.is_header_short + (self.grid.header or [])
        kept = [header[j] for j in self._positions.values()][self.grid.is_header_short :] if header else []
        rest = [self.grid.units or [], *(cells for _, cells in self.grid.tail)]
        units, *below = [[cells[j] for j in self._positions.values() if j < len(cells)] for cells in rest]
        return self.grid.titles + [row for row in (kept, units) if row], below
