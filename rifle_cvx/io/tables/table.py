"""One table from one or more files, stacked by column name, with each column's role."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Mask, name_list
from rifle_cvx._utils.threads import thread_stream
from rifle_cvx.io.tables.ambiguities import lost_level_warning, thousands_warning
from rifle_cvx.io.tables.cells.texts import TextBlock
from rifle_cvx.io.tables.column_kinds import guess_kind
from rifle_cvx.io.tables.formats.base import ROW_NAMES, BatchedContent, TypedContent, concatenate_frames
from rifle_cvx.io.tables.formats.description import merge_metadata
from rifle_cvx.io.tables.formats.registry import read_source
from rifle_cvx.io.tables.missing_codes import CodeSearch
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError, find_columns, matching_columns
from rifle_cvx.io.tables.profile import ColumnProfile, merged
from rifle_cvx.io.tables.source import TableSource
from rifle_cvx.io.tables.text_file import TablePart, TextFile
from rifle_cvx.io.tables.typed_file import BatchedFile, TypedFile

File = TextFile | TypedFile
Result = TypeVar("Result")

# Names such as id, patient_id, userID and NHANES's SEQN, and the one that pandas gives to a saved index.
_ID_NAME = re.compile(r"(?i:id|seqn|index|uuid|.*[_ .-]id|id[_ .-].*)|.*[a-z]I[Dd]|Unnamed: 0(\.\d+)*")


class Table:
    """The rows of one or more files, with the columns of them all.

    With `hold=False`, text and Parquet files are read afresh for each pass over `parts`, so that memory stays bounded.
    `ignored`, `ids`, `categorical` and `numeric` are the columns that the options name. `carried` are those that go
    through to the output but stay out of models. `n_rows` counts the records.
    """

    def __init__(self, sources: list[TableSource], options: ReadOptions, *, hold: bool = True) -> None:
        if not sources:
            raise TableError("no file was given")
        self.messages = ReaderMessages()
        self.is_held = hold
        self.files = [self._opened(source, options) for source in sources]
        self.text_files = [file for file in self.files if isinstance(file, TextFile)]
        self.typed_files = [file for file in self.files if isinstance(file, TypedFile)]
        if options.sheet is not None and not any(file.sheet for file in self.text_files):
            raise TableError(f"--sheet applies to Excel workbooks, and {sources[0].name} is not one")
        self._scan_files(options)
        self.description = merge_metadata([file.description for file in self.typed_files])
        self.names = self._all_names()
        self.n_rows = sum(file.n_rows for file in self.files) - sum(file.n_placeholder_rows for file in self.text_files)
        self.ignored = find_columns(options.ignore, self.names, "--ignore")
        self.ids = find_columns(options.ids, self.names, "--id")
        self.categorical = find_columns(options.categorical, self.names, "--categorical")
        self.numeric = find_columns(options.numeric, self.names, "--numeric")
        self._decide_kinds(options)
        self._note_stacking()
        self._has_searched_for_codes = False

    def _opened(self, source: TableSource, options: ReadOptions) -> File:
        if source.member:
            self.messages.notes.append(f"Read {source.member} from {source.name}.")
        content = read_source(source, options, self.messages, hold=self.is_held)
        if isinstance(content, BatchedContent):
            return BatchedFile(source.name, content, self.messages)
        if isinstance(content, TypedContent):
            return TypedFile(source.name, content, self.messages)
        return TextFile(source.name, content, options, self.messages, hold=self.is_held)

    def _scan_files(self, options: ReadOptions) -> None:
        """Make the first pass over each file."""
        names = self._all_names()
        codes = options.missing_codes(names)
        needed = set(names)
        if options.expected is not None:
            needed = {match for name in options.expected for match in matching_columns(name, names)}
        needed -= set(find_columns(options.ignore, names, "--ignore"))
        for file in self.text_files:
            file.scan(codes, needed)
        for typed in self.typed_files:
            typed.scan(codes)

    def _all_names(self) -> list[str]:
        return list(dict.fromkeys(name for file in self.files for name in file.names))

    def _declared_kinds(self, options: ReadOptions) -> dict[str, str]:
        """Return "number" or "text" for each column whose kind the user or a fitted model has set."""
        declared: dict[str, str] = {}
        if options.expected is not None:
            # Columns that the model does not use must not stop it, whatever they hold.
            declared = dict.fromkeys(self.names, "text")
            for name, kind in options.expected.items():
                if kind == "number":
                    declared |= dict.fromkeys(matching_columns(name, self.names), "number")
        declared |= dict.fromkeys(self.numeric, "number")
        declared |= dict.fromkeys([*self.ignored, *self.ids, *self.categorical], "text")
        return declared

    def _decide_kinds(self, options: ReadOptions) -> None:
        """Decide each column's kind from all the files together, and tell each file."""
        declared = self._declared_kinds(options)
        self.profiles: dict[str, ColumnProfile] = {}
        kinds = {}
        for name in self.names:
            profiles = [file.profiles[name] for file in self.text_files if name in file.profiles]
            if profiles:
                self.profiles[name] = merged(profiles)
                kinds[name] = guess_kind(name, self.profiles[name], declared.get(name), self.messages)
        for file in self.text_files:
            file.set_kinds(kinds, self.categorical)
            self._warn_of_ambiguities(file, kinds)

        # These columns keep their codes, and do not become levels named by their value labels.
        unlabelled = {name for name, kind in declared.items() if kind == "number"}
        # A column is read as levels in all of the files or in none.
        partly_labelled = {name for file in self.typed_files for name in file.partly_labelled()}
        unlabelled |= partly_labelled - set(self.categorical)
        for typed in self.typed_files:
            typed.set_kinds(unlabelled, self.numeric)
        chosen = {*self.numeric, *self.categorical}
        self.carried = [name for typed in self.typed_files for name in typed.carried(chosen)]

    def _warn_of_ambiguities(self, file: TextFile, kinds: Mapping[str, str]) -> None:
        for name, profile in file.profiles.items():
            if name in self.ignored:
                continue
            if kinds[name] == "text":
                warning = lost_level_warning(name, file.profiles)
            else:
                warning = thousands_warning(name, profile, file.decimal_mark(name))
            if warning:
                self.messages.warnings.append(warning)

    def _note_stacking(self) -> None:
        """Report the columns that a file lacks, and names that differ between files only in letter case."""
        if len(self.files) == 1:
            return
        for file in self.files:
            if absent := [name for name in self.names if name not in file.names]:
                self.messages.notes.append(f"{file.name} lacks {name_list(absent)}, so those values are missing.")
        spellings = defaultdict(list)
        for name in self.names:
            spellings[name.casefold()].append(name)
        for names in spellings.values():
            if len(names) > 1 and not any(set(names) <= set(file.names) for file in self.files):
                self.messages.warnings.append(f"{name_list(names)} differ only in letter case, and were kept apart.")

    def parts(self) -> Iterator[tuple[File, TablePart]]:
        """Yield blocks of records in order, each with every column of the table."""
        for file, part in self._parts_with_blank_rows():
            is_blank = self.blank_rows(file, part)
            if is_blank.any():
                part = _without_rows(part, is_blank)
            yield file, part

    def _parts_with_blank_rows(self) -> Iterator[tuple[File, TablePart]]:
        """Yield all blocks of rows. The first complete pass also looks for undeclared codes for a missing value."""
        names = list(self.names)
        if any(file.row_names for file in self.files):
            names.insert(0, ROW_NAMES)
        categories = {name: dtype for file in self.typed_files for name, dtype in file.categories().items()}
        search = CodeSearch(skipped=[ROW_NAMES, *self.ignored, *self.ids, *self.carried])
        for file in self.files:
            absent_categories = {name: dtype for name, dtype in categories.items() if name not in file.names}
            for part in file.parts():
                if not self._has_searched_for_codes:
                    search.add(part.frame)
                if list(part.frame.columns) != names:
                    part = part._replace(frame=_retyped(part.frame.reindex(columns=names), absent_categories))
                yield file, part
        if not self._has_searched_for_codes:
            self._has_searched_for_codes = True
            self.messages.warnings += search.warnings()

    def blank_rows(self, file: File, part: TablePart) -> Mask:
        """Return which rows of a part from `map_parts` are not records, and only keep their place in the output."""
        if not isinstance(file, TextFile) or not file.n_placeholder_rows:
            return np.zeros(len(part.rows), dtype=bool)
        records = TextBlock(list(part.text.values()), part.rows).without_empty_rows()
        return ~np.isin(part.rows, records.lines)

    def map_parts(self, function: Callable[[pd.DataFrame], Result]) -> Iterator[tuple[File, TablePart, Result]]:
        """Yield each block of rows, blank ones included, with its file and the result of `function` on it.

        A streamed table works on several blocks at once. One that is held leaves the threads to `function`.
        """

        def apply(file_and_part: tuple[File, TablePart]) -> tuple[File, TablePart, Result]:
            file, part = file_and_part
            return file, part, function(part.frame)

        parts = self._parts_with_blank_rows()
        return map(apply, parts) if self.is_held else thread_stream(apply, parts)

    def to_frame(self) -> pd.DataFrame:
        """Return all the records as one frame."""
        frames = [part.frame for _, part in self.parts()]
        frame = frames[0] if len(frames) == 1 else concatenate_frames(frames).infer_objects()
        return _retyped(frame, dict.fromkeys(self.categorical, "category"))

    def for_models(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return rows from `parts` or `to_frame`, with exact decimals as floats and declared levels as categories."""
        decimals = [name for name, variable in self.description.variables.items() if variable.decimal]
        levels = [
            name for file in self.typed_files for name in file.levels if name not in self.numeric
        ] + self.categorical
        frame = _retyped(frame, dict.fromkeys(decimals, "float64"))
        return _retyped(frame, dict.fromkeys(levels, "category"))

    def guessed_ids(self, frame: pd.DataFrame) -> list[str]:
        """Return the columns that are named like an identifier and never repeat a value."""
        declared = {*self.ignored, *self.ids, *self.categorical, *self.numeric, *self.carried}
        return [name for name in self.names if name not in declared and _is_identifier(name, frame[name])]


def _without_rows(part: TablePart, is_dropped: Mask) -> TablePart:
    kept = np.flatnonzero(~is_dropped)
    text = {name: cells.take(kept) for name, cells in part.text.items()}
    return TablePart(part.frame.take(kept).reset_index(drop=True), text, part.rows[kept])


def _retyped(frame: pd.DataFrame, types: Mapping[str, object]) -> pd.DataFrame:
    """Convert those of the named columns that the frame has."""
    present = {name: kind for name, kind in types.items() if name in frame}
    return frame.astype(present) if present else frame


def _is_identifier(name: str, column: pd.Series) -> bool:
    present = column.dropna()
    is_whole = column.dtype.kind != "f" or bool((present % 1 == 0).all())
    return bool(_ID_NAME.fullmatch(name)) and is_whole and len(present) > 0 and present.is_unique
