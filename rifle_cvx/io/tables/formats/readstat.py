"""Reading Stata, SPSS and SAS files with pyreadstat, and filling their rows of a fixed width."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx.io.tables.formats import calendars
from rifle_cvx.io.tables.formats.base import Columns, Fills
from rifle_cvx.io.tables.formats.description import Code, Description, Variable
from rifle_cvx.io.tables.options import TableError
from rifle_cvx.io.tables.source import TableSource

if TYPE_CHECKING:
    from pyreadstat import metadata_container as Metadata

_CALENDARS = {
    "dta": calendars.STATA,
    "sav": calendars.SPSS,
    "por": calendars.SPSS,
    "xport": calendars.SAS,
    "sas7bdat": calendars.SAS,
}


class Reading(NamedTuple):
    """A file's table, and beside it the values exactly as stored: dates as numbers, and missing codes kept."""

    columns: Columns
    stored: pd.DataFrame
    metadata: "Metadata"


def read(source: TableSource, kind: str, encoding: str | None) -> Reading:
    """`kind` is pyreadstat's name for the format, such as "dta"."""
    import pyreadstat

    options = {"encoding": encoding} if encoding else {}
    reader = partial(getattr(pyreadstat, f"read_{kind}"), source.plain_path(), **options)
    shape = reader(metadataonly=True)[1]
    source.check_shape(shape.number_rows or 0, shape.number_columns or 0)
    keep_codes = {} if kind in ("xport", "por") else {"user_missing": True}
    stored, metadata = reader(disable_datetime_conversion=True, **keep_codes)
    frame = reader(disable_datetime_conversion=True)[0] if keep_codes else stored
    columns, declared, variables = {}, {}, {}
    for name, column in frame.items():
        is_text = metadata.readstat_variable_types[name] == "string"
        if is_text:
            column = column.mask(column == "")
        elif column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "floating", "empty"):
            column = column.astype(np.float64)
        codes = stored[name][column.isna() & stored[name].notna() & (stored[name] != "")]
        if len(codes):
            declared[name] = codes.map(lambda code, is_text=is_text: _code(code, is_text))
        if not is_text:
            column = _CALENDARS[kind].decoded(column, metadata.original_variable_types[name] or "")
        columns[name], variables[name] = column, _variable(metadata, name, is_text)
    description = Description(metadata.file_label or "", variables)
    return Reading(Columns(pd.DataFrame(columns), description, declared), stored, metadata)


def _code(value: Code, is_text: bool) -> Code:
    return f".{value}" if isinstance(value, str) and not is_text else value


def _variable(metadata: "Metadata", name: str, is_text: bool) -> Variable:
    labels = [(_code(code, is_text), label) for code, label in metadata.variable_value_labels.get(name, {}).items()]
    ranges = [each for each in metadata.missing_ranges.get(name, []) if isinstance(each, dict)]
    return Variable(
        label=metadata.column_names_to_labels.get(name) or "",
        labels=tuple(sorted(labels, key=lambda pair: (isinstance(pair[0], str), pair[0]))),
        missing=tuple((each["lo"], each["hi"]) for each in ranges),
        measure=metadata.variable_measure.get(name, "").replace("unknown", ""),
    )


class FixedRows(NamedTuple):
    """Where a file's rows start, and each column's width in bytes."""

    start: int
    widths: Sequence[int]

    def offsets(self, column: int, rows: Sequence[int]) -> list[int]:
        first, step = self.start + sum(self.widths[:column]), sum(self.widths)
        return [first + step * row for row in rows]

    def overwrite(
        self, content: bytearray, fills: Fills, names: Sequence[str], encode: Callable[[int, int, Code], bytes]
    ) -> None:
        """Store the fills. `encode` takes a column, a row and a value, and raises a `ValueError` if that won't fit."""
        for j, values in fills.items():
            rows = values.index.tolist()
            for row, offset, value in zip(rows, self.offsets(j, rows), values.tolist(), strict=True):
                try:
                    cell = encode(j, row, value)
                except ValueError:
                    cell = b""
                if len(cell) != self.widths[j]:
                    raise TableError(
                        f"the storage type of column {names[j]!r} cannot hold the fill {value!r}; "
                        "limit the fills with --bounds, or write another format"
                    )
                content[offset : offset + len(cell)] = cell
