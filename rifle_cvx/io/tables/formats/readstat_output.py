"""Writing Stata, SPSS and SAS files. pyreadstat cuts long texts and ignores failed writes, so both are checked."""

import datetime
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx.io.tables.formats.base import ROW_NAMES, OutputTable, as_timestamps, library_errors, of_one_type
from rifle_cvx.io.tables.formats.calendars import Calendar
from rifle_cvx.io.tables.formats.description import Code, ColumnMetadata
from rifle_cvx.io.tables.options import TableError
from rifle_cvx.preprocessing.series import has_long_integers

# Up to this size, float64 holds every integer exactly.
_MAX_EXACT_INTEGER = 2**53


@dataclass(frozen=True, kw_only=True)
class FormatLimits:
    """What a statistical package's format can hold.

    `file_label`, `variable_label`, `value_label` and `text` are greatest lengths, in bytes of UTF-8. With
    `counts_characters`, the first two are in characters. `takes_code` tells whether a code can have a value label,
    and is None if the format has no value labels. With `pads_text`, trailing spaces are taken for padding.
    A nonzero finite number x needs `smallest_number` ≤ |x| < `largest_number`.
    """

    calendar: Calendar
    file_label: int
    variable_label: int
    counts_characters: bool = False
    value_label: int = 0
    takes_code: Callable[[Code], bool] | None = None
    text: float = math.inf
    pads_text: bool = False
    smallest_number: float = 0.0
    largest_number: float
    has_infinity: bool = False


class ReadstatConverter:
    """Puts columns and labels within a format's limits. `messages` says what had to change."""

    def __init__(self, limits: FormatLimits) -> None:
        self._limits = limits
        self.messages: list[str] = []
        self.display_formats: dict[str, str] = {}

    def label_options(
        self, file_label: str, variable_labels: Mapping[str, str | None], value_labels: Mapping[str, Mapping[Any, str]]
    ) -> dict[str, object]:
        """Return the labels, truncated to the format's limits, as options for `save`."""
        limits = self._limits
        options: dict[str, object] = {
            "file_label": self._truncate(file_label, limits.file_label, "The file's label", limits.counts_characters),
            "column_labels": {
                name: self._truncate(
                    label, limits.variable_label, f"The label of column {name!r}", limits.counts_characters
                )
                for name, label in variable_labels.items()
                if label
            },
        }
        if limits.takes_code:
            options["variable_value_labels"] = {
                name: {
                    code: self._truncate(label, limits.value_label, f"A value label of column {name!r}")
                    for code, label in labels.items()
                }
                for name, labels in value_labels.items()
                if labels
            }
        return options

    def _truncate(self, label: str, limit: int, subject: str, in_characters: bool = False) -> str:
        """Cut a label to a length, and report once that `subject` was cut."""
        # Ignoring errors drops the bytes of a character that the cut splits.
        short = label[:limit] if in_characters else label.encode()[:limit].decode(errors="ignore")
        unit = "characters" if in_characters else "bytes"
        message = f"{subject} is cut to this format's limit of {limit:,} {unit}."
        if short != label and message not in self.messages:
            self.messages.append(message)
        return short

    def _report(self, name: str, change: str) -> None:
        self.messages.append(f"Column {name!r} {change}.")

    def encode_levels(
        self, name: str, column: pd.Series, variable: ColumnMetadata
    ) -> tuple[pd.Series, dict[Code, str]]:
        """Return a categorical or labelled column as codes, with their value labels.

        The input's codes are kept if the format allows. Any other column, and every column in a format without value
        labels, comes back unchanged and with no labels.
        """
        takes_code = self._limits.takes_code
        labels: dict[Code, str] = {}
        if takes_code and (variable.labels or isinstance(column.dtype, pd.CategoricalDtype)):
            kept_labels = {code: label for code, label in variable.labels if takes_code(code)}
            column, labels = self._with_codes(name, column, variable, kept_labels)
        if any(labels.get(code) != label for code, label in variable.labels):
            self._report(name, "could not keep all of its codes and labels in this format")
        return column, labels

    def _with_codes(
        self, name: str, column: pd.Series, variable: ColumnMetadata, kept_labels: dict[Code, str]
    ) -> tuple[pd.Series, dict[Code, str]]:
        """Replace levels by the codes of `kept_labels` if those cover them all, and otherwise by 1, 2, and so on."""
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        levels = list(column.cat.categories if is_categorical else column.dropna().unique())
        # A column with no text in it holds its codes already.
        if not any(isinstance(level, str) for level in levels):
            return column, {code: label for code, label in kept_labels.items() if not isinstance(code, str)}
        codes = {level: code for code, level in variable.levels().items() if code in kept_labels}
        if not set(levels) <= set(codes):
            # New codes mean nothing without their labels, so a label must hold the whole of its level.
            if not all(self._is_whole_as_label(str(level)) for level in levels):
                self._report(name, "was written as text, since this format's value labels cannot hold its levels")
                return column, {}
            codes = {level: code for code, level in enumerate(levels, start=1)}
            kept_labels = {code: str(level) for level, code in codes.items()}
        is_text = isinstance(codes[levels[0]], str)
        labels = {code: label for code, label in kept_labels.items() if isinstance(code, str) == is_text}
        return column.astype(object).map(codes), labels

    def _is_whole_as_label(self, level: str) -> bool:
        """Tell whether a value label can hold this level unchanged."""
        return len(level.encode()) <= self._limits.value_label and not level.endswith(" ") and "\0" not in level

    def storable(self, name: str, column: pd.Series) -> pd.Series:
        """Convert a column to floats or to text, the two types that are written."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        column = of_one_type(column)
        types = set(map(type, column.dropna())) if column.dtype == object else set()
        if has_long_integers(column) or (types and not all(map(_is_kept_by_float, column.dropna()))):
            self._report(name, "was written as text, since this format's numbers would lose its digits")
            return self._texts(name, column)
        if types and types <= {Decimal, int, float}:
            return self._numbers(name, column)
        column = as_timestamps(column).infer_objects()
        if column.dtype.kind in "iuf":
            return self._numbers(name, column)
        is_time_of_day = types == {datetime.time} and not any(time.tzinfo for time in column.dropna())
        if column.dtype.kind == "M" or types == {datetime.date} or is_time_of_day:
            times = self._limits.calendar.encode(column)
            self.display_formats[name] = times.display_format
            for change in times.changes:
                self._report(name, change)
            return times.numbers
        if column.dtype.kind == "m" or any(issubclass(kind, datetime.date | datetime.time) for kind in types):
            self._report(name, "was written as text, since this format has no type for such times")
        return self._texts(name, column)

    def _numbers(self, name: str, column: pd.Series) -> pd.Series:
        """Convert a column to floats. Refuse numbers that are too large, and round those too small to zero."""
        limits = self._limits
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
        is_too_large = np.abs(numbers) >= limits.largest_number
        if limits.has_infinity:
            is_too_large &= np.isfinite(numbers)
        if is_too_large.any():
            raise TableError(
                f"column {name!r} holds {numbers[is_too_large][0]:g}, and this format's numbers end at "
                f"±{limits.largest_number:.3g}; write another format, such as Parquet"
            )
        if np.isinf(numbers).any():
            self._report(name, "has infinite values, which other programs may take for missing or finite ones")
        is_too_small = (numbers != 0) & (np.abs(numbers) < limits.smallest_number)
        if is_too_small.any():
            self._report(name, f"has numbers under {limits.smallest_number:.2g} in size, which were written as 0")
        return pd.Series(np.where(is_too_small, 0.0, numbers), column.index)

    def _texts(self, name: str, column: pd.Series) -> pd.Series:
        """Convert a column to text, in which a missing value is the empty string."""
        texts = [
            "" if is_missing else str(value)
            for value, is_missing in zip(column.astype(object), column.isna(), strict=True)
        ]
        if any("\0" in text for text in texts):
            raise TableError(f"column {name!r} holds a null character, at which this format's texts end; remove it")
        if self._limits.pads_text and any(text.endswith(" ") for text in texts):
            texts = [text.rstrip(" ") for text in texts]
            self._report(name, "lost the spaces at the ends of its texts, which this format takes for padding")
        if any(len(text.encode()) > self._limits.text for text in texts):
            self._report(name, f"has texts of over {self._limits.text:,} bytes, which other programs may refuse")
        return pd.Series(texts, column.index, dtype=object)


def _is_kept_by_float(value: object) -> bool:
    """Tell whether a decimal or an integer keeps its digits as a float. Any other value passes."""
    if isinstance(value, Decimal):
        return Decimal(repr(float(value))) == value
    return not isinstance(value, int | np.integer) or abs(int(value)) <= _MAX_EXACT_INTEGER


class ReadstatTable(NamedTuple):
    """A table in the types that pyreadstat writes, the options for `save`, and messages about what had to change."""

    frame: pd.DataFrame
    options: dict[str, object]
    messages: list[str]


def prepare_table(output: OutputTable, limits: FormatLimits) -> ReadstatTable:
    """Convert a table and its labels to what a format can hold."""
    frame = output.to_frame()
    row_name = "row_name"
    while row_name in frame:
        row_name += "_1"
    description = output.description
    converter = ReadstatConverter(limits)
    columns = {}
    value_labels = {}
    for name, column in frame.rename(columns={ROW_NAMES: row_name}).items():
        column, labels = converter.encode_levels(name, column, description[name])
        columns[name] = converter.storable(name, column)
        if labels and name in converter.display_formats:
            converter.messages.append(f"Column {name!r} lost its value labels, since it holds dates or times.")
        else:
            value_labels[name] = labels
    variable_labels = {name: description[name].label for name in columns}
    options = converter.label_options(description.label, variable_labels, value_labels)
    options["variable_format"] = converter.display_formats
    return ReadstatTable(pd.DataFrame(columns), options, converter.messages)


def save(kind: str, frame: pd.DataFrame, stream: IO[bytes], **options: object) -> None:
    """Write a frame of floats and texts. `kind` is pyreadstat's name for the format; it writes only to a path."""
    import pyreadstat

    write = getattr(pyreadstat, f"write_{kind}")
    with tempfile.TemporaryDirectory(prefix="rifle-cvx-") as folder:
        path = Path(folder, "table")
        try:
            write(frame, str(path), **options)
        except Exception as error:
            _check_room(path)
            if "name" in str(error):
                # pyreadstat seldom says which column's name is at fault, so each is tried alone.
                for name in frame.columns:
                    with library_errors(f"write the column {name!r} in this format"):
                        write(frame[[name]].head(1), str(path))
            raise
        _check_room(path)
        _check_content(kind, frame, path)
        with path.open("rb") as written:
            shutil.copyfileobj(written, stream)


def _check_room(path: Path) -> None:
    """Raise the system's error if the file was cut short for want of room, by trying to add one more byte."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        file.write(b"\0")
        os.fsync(file.fileno())
        file.truncate(size)


def _check_content(kind: str, frame: pd.DataFrame, path: Path) -> None:
    """Read the file back, and raise a `TableError` unless it holds the frame's values."""
    import pyreadstat

    options = {"user_missing": True} if kind == "sav" else {}
    read = getattr(pyreadstat, f"read_{kind}")
    written, _ = read(str(path), disable_datetime_conversion=True, **options)
    if written.shape != frame.shape:
        raise TableError(f"only {len(written):,} of {len(frame):,} rows reached the file; write another format")
    for (name, column), (_, copy) in zip(frame.items(), written.items(), strict=True):
        if column.dtype.kind == "f":
            is_same = np.array_equal(column, copy.to_numpy(np.float64, na_value=np.nan), equal_nan=True)
        else:
            is_same = [text.rstrip(" ") for text in column.fillna("")] == [text.rstrip(" ") for text in copy.fillna("")]
        if not is_same:
            raise TableError(f"this format would change the values of column {name!r}; write another, such as Parquet")
