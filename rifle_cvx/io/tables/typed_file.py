"""One file of a table whose columns have types of their own, and perhaps labelled codes."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import name_list
from rifle_cvx.io.tables.column_kinds import code_values
from rifle_cvx.io.tables.formats.base import ROW_NAMES, BatchedContent, TypedContent, concatenate_frames
from rifle_cvx.io.tables.formats.description import Code, code_text
from rifle_cvx.io.tables.options import ReaderMessages, TableError
from rifle_cvx.io.tables.text_file import ProgressBars, TablePart
from rifle_cvx.preprocessing.series import has_long_integers, with_nulls

# A note lists at most so many columns, and so many codes of each, to stay readable.
_MOST_LISTED_COLUMNS = 10
_MOST_LISTED_CODES = 4
_MEANS_MISSING = re.compile(
    r"(?i)(not |in)applicable|n/a|refus(ed|al)|(don.?t|do not) know|missing|no (answer|response)"
)


class TypedFile:
    """A file with typed columns, such as Parquet, Stata or SPSS, held in memory.

    Call `scan`, then `set_kinds`, and then `parts`. `declared_missing` has, by column and row, the codes of the cells
    that the file declares missing, and that no --na option has turned into ordinary missing values.
    """

    def __init__(self, name: str, columns: TypedContent, messages: ReaderMessages) -> None:
        self.name = name
        self.description = columns.description
        self.original = columns.original
        self.index = columns.index
        self.declared_missing = dict(columns.declared)
        self.levels = columns.levels
        self.row_names = ROW_NAMES in self.index
        self._messages = messages
        self._frame = columns.frame.copy(deep=False)
        self._opaque = columns.opaque
        self.names = [name for name in self._frame.columns if name != ROW_NAMES or not self.row_names]
        self.n_rows = len(self._frame)
        self._read_as_levels: set[str] = set()

    def scan(self, codes: Mapping[str, list[str]]) -> None:
        """Make the cells that hold one of the user's `codes` missing, and report those that the file declares so."""
        for name in self.names:
            if not codes[name] or name in self._opaque:
                continue
            is_code = self._matches(name, self._frame[name], codes[name])
            if is_code.any():
                self._frame[name] = with_nulls(self._frame[name], is_code.to_numpy())
            if name in self.declared_missing:
                cells = self.declared_missing[name]
                self.declared_missing[name] = cells[~self._matches(name, cells, codes[name])]
        self.declared_missing = {name: cells for name, cells in self.declared_missing.items() if len(cells)}
        if self.declared_missing:
            entries = [
                f"{name!r} ({self._spelled(name, cells.unique())})" for name, cells in self.declared_missing.items()
            ]
            listing = ", ".join(entries[:_MOST_LISTED_COLUMNS])
            if len(entries) > _MOST_LISTED_COLUMNS:
                listing += f" and {len(entries) - _MOST_LISTED_COLUMNS} more columns"
            self._messages.notes.append(f"{self.name} has declared missing values, read as missing: {listing}.")

    def _matches(self, name: str, column: pd.Series, given: list[str]) -> pd.Series:
        """Return which cells hold one of the `given` codes, each named by its value, its text or its label."""
        texts = {text.lower() for text in given}
        numbers = set(code_values(given))
        labelled = {code for code, label in self.description[name].labels if label.strip().lower() in texts - {""}}

        def is_given(value: object) -> bool:
            if isinstance(value, str):
                return value.strip().lower() in texts or value in labelled
            is_number = self.description[name].decimal or np.issubdtype(type(value), np.number)
            return value in labelled or str(value).lower() in texts or bool(is_number and float(str(value)) in numbers)

        return column.isin([value for value in column.dropna().unique() if is_given(value)]).astype(bool)

    def _spelled(self, name: str, codes: Collection[Code]) -> str:
        """List the first few codes with their labels, for a message."""
        labels = dict(self.description[name].labels)
        listed = list(codes)[:_MOST_LISTED_CODES]
        return ", ".join(f"{code_text(code)} {labels.get(code, '')}".strip() for code in listed)

    def partly_labelled(self) -> list[str]:
        """Return the columns with labels on only some values. 99 = "refused" does not make an age categorical."""
        labelled = {name: dict(self.description[name].labels) for name in self.names}
        return [
            name for name, codes in labelled.items() if codes and not self._frame[name].dropna().isin(list(codes)).all()
        ]

    def set_kinds(self, unlabelled: Collection[str], numeric: Collection[str]) -> None:
        """Turn each column whose values all have labels into levels, in the order of their codes.

        The columns in `unlabelled` keep their codes, with a warning if a label such as "refused" suggests a missing
        value. Those in `numeric` are converted to numbers.
        """
        partly = self.partly_labelled()
        for name in self.names:
            column = self._frame[name]
            variable = self.description[name]
            levels = variable.levels()
            seen = set(column.dropna().unique()) if levels else set()
            present = {code: level for code, level in levels.items() if code in seen}
            if present and name not in unlabelled and name not in partly:
                kind = pd.CategoricalDtype(list(present.values()), ordered=variable.measure == "ordinal")
                self._frame[name] = column.map(present).astype(kind)
                self._read_as_levels.add(name)
                continue
            if name in numeric and column.dtype.kind not in "iuf" and not variable.decimal:
                self._frame[name] = self._numbers(name, column)
            if suspect := [code for code, level in present.items() if _MEANS_MISSING.search(level)]:
                self._messages.warnings.append(
                    f"Column {name!r} holds {self._spelled(name, suspect)}, which is not declared missing. "
                    f"It was kept as a value; --na '{name}={code_text(suspect[0])}' declares it missing."
                )

    def _numbers(self, name: str, column: pd.Series) -> pd.Series:
        try:
            return column.astype(object).map(float, na_action="ignore").astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TableError(f"--numeric names {name!r}, which holds other things than numbers: {error}") from None

    def carried(self, chosen: Collection[str]) -> list[str]:
        """Return the columns that stay out of a model: lists, bytes and, unless `chosen`, the index and long ids."""
        long_ids = [name for name in self.names if has_long_integers(self._frame[name]) and name not in chosen]
        if long_ids:
            self._messages.notes.append(
                f"Taken for identifiers, as they have over 15 digits: {name_list(long_ids)}; see --numeric."
            )
        if self._opaque:
            self._messages.notes.append(f"Passed over, because they hold lists or bytes: {name_list(self._opaque)}.")
        index = [name for name in self.index if name not in chosen]
        return [*index, *long_ids, *self._opaque]

    def categories(self) -> dict[str, pd.CategoricalDtype]:
        """Return the type of each categorical column."""
        return dict(self._frame.select_dtypes("category").dtypes)

    def parts(self) -> Iterator[TablePart]:
        """Yield the whole file as one part."""
        yield TablePart(self._frame, {}, np.arange(self.n_rows))

    def position(self, name: str) -> int:
        """Return a column's position in the file, from 0."""
        return int(self._frame.columns.get_loc(name))

    def as_stored(self, name: str, values: pd.Series) -> pd.Series:
        """Return imputed values as the file stores them, with levels as their codes."""
        column = self._frame[name]
        if values.dtype.kind == "f" and column.dtype.kind == "f" and column.notna().any():
            values = self._outside_missing_ranges(name, values)
        codes = {level: code for code, level in self.description[name].levels().items()}
        if name in self._read_as_levels:
            uncoded = set(values) - set(codes)
            if uncoded:
                example = min(map(str, uncoded))
                raise TableError(f"column {name!r} of {self.name} has no code for the imputed value {example!r}")
        if codes and (name in self._read_as_levels or column.isna().all()):
            return values.astype(object).map(lambda value: codes.get(value, value))
        return values

    def _outside_missing_ranges(self, name: str, values: pd.Series) -> pd.Series:
        """Replace each number that the file would take for missing by the column's nearest observed value."""
        for low, high in self.description[name].missing:
            observed = self._frame[name].dropna().unique()
            in_range = values[values.between(low, high)]
            nearest = {value: observed[np.abs(observed - value).argmin()] for value in in_range}
            values = values.replace(nearest)
        return values


class BatchedFile(TypedFile):
    """A file with typed columns that is too large to hold, and is read in batches at each pass.

    Its own frame has only the rows that decide each column's type. Every batch is converted to those types.
    """

    def __init__(self, name: str, batches: BatchedContent, messages: ReaderMessages) -> None:
        self._batches = batches
        self._progress = ProgressBars(name)
        self._first_batch = next(batches.read())
        self._codes: Mapping[str, list[str]] = {}
        super().__init__(name, self._first_batch, messages)
        self.n_rows = batches.n_rows

    def scan(self, codes: Mapping[str, list[str]]) -> None:
        """Read every batch, to find for each column a type that suits them all."""
        self._codes = codes
        samples = [_type_deciding_rows(batch._frame) for batch in self._scanned_batches()]
        types_by_batch = pd.DataFrame([sample.dtypes for sample in samples])
        agreed_types = types_by_batch.iloc[0][types_by_batch.nunique() == 1]
        self._frame = concatenate_frames(samples).astype(agreed_types.to_dict())
        self._types = self._frame.dtypes.to_dict()

    def set_kinds(self, unlabelled: Collection[str], numeric: Collection[str]) -> None:
        """Set the kinds of the columns, and remember them for each batch."""
        self._unlabelled = unlabelled
        self._numeric = numeric
        super().set_kinds(unlabelled, numeric)

    def parts(self) -> Iterator[TablePart]:
        """Yield each batch as a part."""
        start = 0
        for batch in self._scanned_batches():
            batch._frame = batch._frame.astype(self._types)
            batch.set_kinds(self._unlabelled, self._numeric)
            yield TablePart(batch._frame, {}, start + np.arange(batch.n_rows))
            start += batch.n_rows

    def _scanned_batches(self) -> Iterator[TypedFile]:
        """Yield each batch as a file of its own, whose messages are discarded."""
        frames = (columns.frame for columns in self._batches.read())
        for frame in self._progress.over(frames, self.n_rows):
            batch = TypedFile(self.name, replace(self._first_batch, frame=frame), ReaderMessages())
            batch.scan(self._codes)
            yield batch


def _type_deciding_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with each column's first observed and first missing value, and the extremes of its integers."""
    is_missing = frame.isna().to_numpy()
    integers = frame.select_dtypes("integer").dropna(axis=1, how="all")
    # `frame` has the default index, so the labels from `idxmin` and `idxmax` are positions.
    rows = [*is_missing.argmin(axis=0), *is_missing.argmax(axis=0), *integers.idxmin(), *integers.idxmax()]
    return frame.take(np.unique(rows))
