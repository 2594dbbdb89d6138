"""One table from one or more files, stacked by column name, with each column's role."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Mask, name_list
from rifle_cvx._utils.threads import thread_stream
from rifle_cvx.io.tables.cells.texts import Block
from rifle_cvx.io.tables.codes import CodeSearch
from rifle_cvx.io.tables.doubts import lost_level_warning, thousands_warning
from rifle_cvx.io.tables.files import Part, TextFile
from rifle_cvx.io.tables.formats.base import ROW_NAMES, Batches, Columns, joined
from rifle_cvx.io.tables.formats.description import stacked
from rifle_cvx.io.tables.formats.registry import read_source
from rifle_cvx.io.tables.guesses import guess_kind
from rifle_cvx.io.tables.options import ReadOptions, Remarks, TableError, find_columns, matching_columns
from rifle_cvx.io.tables.profile import merged
from rifle_cvx.io.tables.source import Source
from rifle_cvx.io.tables.typed import BatchedFile, TypedFile

File = TextFile | TypedFile
Result = TypeVar("Result")

# In fewer records a column is often complete by chance, which is no reason to leave a row unimputed.
_LEAST_COMPLETE_RECORDS = 10
_ID_NAME = re.compile(r"(?i:id|seqn|index|uuid|.*[_ .-]id|id[_ .-].*)|.*[a-z]I[Dd]|Unnamed: 0(\.\d+)*")


class Table:
    """`hold=False` reads text and Parquet files afresh for each pass over `parts`, so that memory stays bounded."""

    def __init__(self, sources: list[Source], options: ReadOptions, *, hold: bool = True) -> None:
        if not sources:
            raise TableError("no file was given")
        self.remarks, self.is_held = Remarks(), hold
        self.files = [self._opened(source, options) for source in sources]
        self.texts = [file for file in self.files if isinstance(file, TextFile)]
        self.typed = [file for file in self.files if isinstance(file, TypedFile)]
        if options.sheet is not None and not any(file.sheet for file in self.texts):
            raise TableError(f"--sheet applies to Excel workbooks, and {sources[0].name} is not one")
        self._study(options)
        self.description = stacked([file.description for file in self.typed])
        self.names = self._all_names()
        self._n_blank_rows: dict[File, int] = {
            file: count
            for file in self.texts
            if not options.all_rows_are_records and (count := _count_blank_rows(file))
        }
        self.n_rows = sum(file.n_rows for file in self.files) - sum(self._n_blank_rows.values())
        self.ignored = find_columns(options.ignore, self.names, "--ignore")
        self.ids = find_columns(options.ids, self.names, "--id")
        self.categorical = find_columns(options.categorical, self.names, "--categorical")
        self.numeric = find_columns(options.numeric, self.names, "--numeric")
        self._decide_kinds(options)
        self._note_stacking()
        self._has_searched_for_codes = False

    def _opened(self, source: Source, options: ReadOptions) -> File:
        if source.member:
            self.remarks.notes.append(f"Read {source.member} from {source.name}.")
        content = read_source(source, options, self.remarks, hold=self.is_held)
        if isinstance(content, Batches):
            return BatchedFile(source.name, content, self.remarks)
        if isinstance(content, Columns):
            return TypedFile(source.name, content, self.remarks)
        return TextFile(source.name, content, options, self.remarks, hold=self.is_held)

    def _study(self, options: ReadOptions) -> None:
        names = self._all_names()
        codes, needed = options.gap_codes(names), set(names)
        if options.expected is not None:
            needed = {found for name in options.expected for found in matching_columns(name, names)}
        needed -= set(find_columns(options.ignore, names, "--ignore"))
        for file in self.texts:
            file.study(codes, needed)
        for typed in self.typed:
            typed.study(codes)

    def _all_names(self) -> list[str]:
        return list(dict.fromkeys(name for file in self.files for name in file.names))

    def _decide_kinds(self, options: ReadOptions) -> None:
        declared: dict[str, str] = {}
        if options.expected is not None:
            # Columns that the model does not use must not stop it, whatever they hold.
            declared = dict.fromkeys(self.names, "text")
            for name, kind in options.expected.items():
                if kind == "number":
                    declared |= dict.fromkeys(matching_columns(name, self.names), "number")
        declared |= dict.fromkeys(self.numeric, "number")
        declared |= dict.fromkeys([*self.ignored, *self.ids, *self.categorical], "text")
        self.profiles = {
            name: merged(profiles)
            for name in self.names
            if (profiles := [file.profiles[name] for file in self.texts if name in file.profiles])
        }
        kinds = {name: guess_kind(name, each, declared.get(name), self.remarks) for name, each in self.profiles.items()}
        for file in self.texts:
            file.decide(kinds, self.categorical)
            self._warn_of_doubts(file, kinds)
        numeric = {name for name, kind in declared.items() if kind == "number"}
        # A column is read as levels in all of the files or in none.
        numeric |= {name for file in self.typed for name in file.partly_labelled()} - {*self.categorical}
        for typed in self.typed:
            typed.decide(numeric, self.numeric)
        chosen = {*self.numeric, *self.categorical}
        self.carried = [name for typed in self.typed for name in typed.carried(chosen)]

    def _warn_of_doubts(self, file: TextFile, kinds: Mapping[str, str]) -> None:
        for name, profile in file.profiles.items():
            if name in self.ignored:
                continue
            if kinds[name] == "text":
                warning = lost_level_warning(name, file.profiles)
            else:
                warning = thousands_warning(name, profile, file.decimal_mark(name))
            if warning:
                self.remarks.warnings.append(warning)

    def _note_stacking(self) -> None:
        if len(self.files) == 1:
            return
        for file in self.files:
            if absent := [name for name in self.names if name not in file.names]:
                self.remarks.notes.append(f"{file.name} lacks {name_list(absent)}, so those cells are gaps.")
        spellings = defaultdict(list)
        for name in self.names:
            spellings[name.casefold()].append(name)
        for names in spellings.values():
            if len(names) > 1 and not any(set(names) <= set(file.names) for file in self.files):
                self.remarks.warnings.append(f"{name_list(names)} differ only in letter case, and were kept apart.")

    def parts(self) -> Iterator[tuple[File, Part]]:
        """Blocks of records in order, each with every column of the table."""
        for file, part in self._parts_with_blank_rows():
            is_blank = self.blank_rows(file, part)
            yield file, _without_rows(part, is_blank) if is_blank.any() else part

    def _parts_with_blank_rows(self) -> Iterator[tuple[File, Part]]:
        """The first complete pass also looks for codes for a missing value."""
        names = [ROW_NAMES] * any(file.row_names for file in self.files) + self.names
        categories = {name: kind for file in self.typed for name, kind in file.categories().items()}
        search = CodeSearch(skipped=[ROW_NAMES, *self.ignored, *self.ids, *self.carried])
        for file in self.files:
            absent = {name: kind for name, kind in categories.items() if name not in file.names}
            for frame, text, rows in file.parts():
                if not self._has_searched_for_codes:
                    search.add(frame)
                if list(frame.columns) != names:
                    frame = _retyped(frame.reindex(columns=names), absent)
                yield file, Part(frame, text, rows)
        if not self._has_searched_for_codes:
            self._has_searched_for_codes = True
            self.remarks.warnings += search.warnings()

    def blank_rows(self, file: File, part: Part) -> Mask:
        """Which rows of a part of `results` are not records, and only keep their place in the output."""
        if file not in self._n_blank_rows:
            return np.zeros(len(part.rows), dtype=bool)
        return ~np.isin(part.rows, Block(list(part.text.values()), part.rows).without_empty_rows().lines)

    def results(self, function: Callable[[pd.DataFrame], Result]) -> Iterator[tuple[File, Part, Result]]:
        """Each block of rows, blank ones included, with a function of it. A held table leaves it the threads."""

        def apply(place: tuple[File, Part]) -> tuple[File, Part, Result]:
            return *place, function(place[1].frame)

        parts = self._parts_with_blank_rows()
        return map(apply, parts) if self.is_held else thread_stream(apply, parts)

    def whole(self) -> pd.DataFrame:
        frames = [part.frame for _, part in self.parts()]
        frame = frames[0] if len(frames) == 1 else joined(frames).infer_objects()
        return _retyped(frame, dict.fromkeys(self.categorical, "category"))

    def for_models(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows from `parts` or `whole`, with exact decimals as floats and declared levels as categories."""
        decimals = [name for name, each in self.description.variables.items() if each.decimal]
        levels = [name for file in self.typed for name in file.levels if name not in self.numeric] + self.categorical
        return _retyped(_retyped(frame, dict.fromkeys(decimals, "float64")), dict.fromkeys(levels, "category"))

    def guessed_ids(self, frame: pd.DataFrame) -> list[str]:
        """Columns that are named like an identifier and never repeat a value."""
        declared = {*self.ignored, *self.ids, *self.categorical, *self.numeric, *self.carried}
        return [name for name in self.names if name not in declared and _is_identifier(name, frame[name])]


def _count_blank_rows(file: TextFile) -> int:
    """How many rows without values were kept for their place, though a column is complete in all the others."""
    n_records = max((profile.n_cells for profile in file.profiles.values()), default=0)
    has_complete_column = file.row_names or any(profile.n_filled == n_records for profile in file.profiles.values())
    is_sure = has_complete_column and n_records >= _LEAST_COMPLETE_RECORDS and len(file.grid.names) > 1
    return file.n_rows - n_records if is_sure else 0


def _without_rows(part: Part, is_dropped: Mask) -> Part:
    kept = np.flatnonzero(~is_dropped)
    text = {name: cells.take(kept) for name, cells in part.text.items()}
    return Part(part.frame.take(kept).reset_index(drop=True), text, part.rows[kept])


def _retyped(frame: pd.DataFrame, types: Mapping[str, object]) -> pd.DataFrame:
    present = {name: kind for name, kind in types.items() if name in frame}
    return frame.astype(present) if present else frame


def _is_identifier(name: str, column: pd.Series) -> bool:
    present = column.dropna()
    whole = column.dtype.kind != "f" or bool((present % 1 == 0).all())
    return bool(_ID_NAME.fullmatch(name)) and whole and len(present) > 0 and present.is_unique
