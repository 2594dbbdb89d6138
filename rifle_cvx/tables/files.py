"""One file of a table: profiled in a first pass, then converted block by block."""

import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from rifle_cvx.support.checks import name_list
from rifle_cvx.support.text import printable
from rifle_cvx.tables import formats
from rifle_cvx.tables.delimited import Dialect, find_dialect, records
from rifle_cvx.tables.grid import Block, Grid
from rifle_cvx.tables.guesses import code_values, convert, decimal_marks
from rifle_cvx.tables.options import ReadOptions, Remarks, TableError
from rifle_cvx.tables.profile import Profile
from rifle_cvx.tables.source import Source

ROW_NAMES = ""


class Part(NamedTuple):
    """Some rows as values and, where they came from text, as they were written."""

    frame: pd.DataFrame
    text: pd.DataFrame | None


class TypedFile:
    dialect, grid, row_names = None, None, False

    def __init__(self, source: Source) -> None:
        self.name, self._frame = source.name, formats.read_typed(source)
        self.names, self.n_rows = list(self._frame.columns), len(self._frame)
        self.profiles: dict[str, Profile] = {}

    def study(self, codes: Mapping[str, list[str]]) -> None:
        for name in self.names:
            if codes[name]:
                column = self._frame[name]
                gap = column.isin(code_values(codes[name])) if column.dtype.kind in "iuf" else column.isin(codes[name])
                self._frame[name] = column.mask(gap)

    def decide(self, kinds: Mapping[str, str]) -> None:
        """The file has decided its own types."""

    def parts(self) -> Iterator[Part]:
        yield Part(self._frame, None)


class TextFile:
    """Delimited text or a sheet. With `hold`, its cells stay in memory between the passes."""

    def __init__(self, source: Source, options: ReadOptions, remarks: Remarks, *, hold: bool) -> None:
        self.name, self._options, self._remarks = source.name, options, remarks
        self.dialect: Dialect | None = None
        if source.format == "excel":
            read = formats.read_sheet(source, options.sheet, remarks).__iter__
        else:
            self.dialect = find_dialect(source, options, remarks)
            read = partial(records, source, self.dialect)  # type: ignore[assignment]
        self.grid = Grid(source.name, read, options, remarks)
        self.names = list(self.grid.names)
        self.n_rows = self._passes = 0
        self._held = list(self.grid.blocks()) if hold else None

    def _blocks(self) -> Iterator[Block]:
        if self._held is not None:
            yield from self._held
            return
        self._passes += 1
        title, total = f"{printable(self.name)}, pass {self._passes}", self.n_rows or None
        pause = 0.2 if sys.stderr.isatty() else 30.0
        with tqdm(desc=title, total=total, unit=" rows", unit_scale=True, mininterval=pause) as bar:
            for block in self.grid.blocks():
                yield block
                bar.update(len(block.lines))

    def study(self, codes: Mapping[str, list[str]]) -> None:
        self._codes = {name: {code.lower() for code in codes[name]} for name in self.names}
        self.profiles = {name: Profile() for name in self.names}
        n_empty = 0
        first_differs = True
        for cells, lines in self._blocks():
            empty = _empty_rows(cells)
            self.n_rows, n_empty = self.n_rows + len(cells), n_empty + int(empty.sum())
            filled = cells[~empty] if empty.any() else cells
            first_differs = first_differs and len(set(filled[:, 0]) - {""}) == len(filled)
            for name, column in zip(self.names, filled.T, strict=True):
                self.profiles[name].add(self.name, column, lines[~empty], self._codes[name], self._options.decimal)
        if self.n_rows == n_empty and not (n_empty and self._options.keep_empty_rows):
            raise TableError(f"{self.name} has a header but no rows")
        self._settle_empty_rows(n_empty)
        self._settle_unnamed_columns(first_differs)

    def _settle_empty_rows(self, count: int) -> None:
        """Beside a column with no gaps, a row of separators is a blank line. Otherwise it is a record."""
        complete = any(each.n_numbers + each.n_words == each.n_rows for each in self.profiles.values())
        self._drop_empty = complete and len(self.names) > 1 and not self._options.keep_empty_rows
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
            if not self.profiles[name].n_numbers + self.profiles[name].n_words:
                del self._positions[name], self.profiles[name]
            elif j == 0 and first_differs and len(self.names) > 1:
                del self._positions[name], self.profiles[name]
                self._positions = {ROW_NAMES: 0, **self._positions}
                self._remarks.notes.append(f"{self.name}: the unnamed first column was taken for row names.")
            else:
                named.append(name)
        if named:
            self._remarks.notes.append(f"{self.name}: columns with no name are called {name_list(named)}.")
        self.row_names = ROW_NAMES in self._positions
        self.names = list(self.profiles)

    def decide(self, kinds: Mapping[str, str]) -> None:
        self._kinds = kinds
        numeric = {name: each for name, each in self.profiles.items() if kinds[name] in ("number", "integer")}
        self._marks = (
            dict.fromkeys(numeric, self._options.decimal)
            if self._options.decimal
            else decimal_marks(numeric, self.dialect.sep if self.dialect else "")
        )
        if self.dialect and "," in self._marks.values():
            self.dialect = replace(self.dialect, decimal=",")

    def header_text(self, name: str) -> str:
        """A column's name as it was written."""
        return self.grid.header[self._positions[name]] if self.grid.header and name in self._positions else name

    def parts(self) -> Iterator[Part]:
        for cells, _ in self._blocks():
            if self._drop_empty:
                cells = cells[~_empty_rows(cells)]
            columns = {
                name: convert(
                    cells[:, j],
                    self._kinds.get(name, "text"),
                    self._marks.get(name, "."),
                    self._codes.get(name, ()),
                )
                for name, j in self._positions.items()
            }
            kept = cells[:, list(self._positions.values())]
            yield Part(pd.DataFrame(columns), pd.DataFrame(kept, columns=list(self._positions), dtype=object))


def _empty_rows(cells: np.ndarray) -> np.ndarray:
    return np.array([not row[0].strip() and not "".join(row).strip() for row in cells], dtype=bool)
