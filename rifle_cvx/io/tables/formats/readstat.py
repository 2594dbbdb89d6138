"""Reading Stata, SPSS and SAS files with pyreadstat, and storing imputed values in their fixed-width rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx.io.tables.formats import calendars
from rifle_cvx.io.tables.formats.base import ImputedCells, TypedContent
from rifle_cvx.io.tables.formats.description import Code, ColumnMetadata, TableMetadata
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


class ReadstatContent(NamedTuple):
    """A file's table, and beside it the values exactly as stored: dates as numbers, and missing codes kept."""

    columns: TypedContent
    stored: pd.DataFrame
    metadata: "Metadata"


def read(source: TableSource, kind: str, encoding: str | None) -> ReadstatContent:
    """Read a file's values, labels and declared missing values. `kind` is pyreadstat's name for it, such as "dta"."""
    import pyreadstat

    options = {"encoding": encoding} if encoding else {}
    reader = partial(getattr(pyreadstat, f"read_{kind}"), source.plain_path(), **options)
    _, shape = reader(metadataonly=True)
    source.check_shape(shape.number_rows or 0, shape.number_columns or 0)
    # Where pyreadstat can keep the codes of declared missing values, the file is read twice: with them, and without.
    keep_codes = {} if kind in ("xport", "por") else {"user_missing": True}
    stored, metadata = reader(disable_datetime_conversion=True, **keep_codes)
    frame = reader(disable_datetime_conversion=True)[0] if keep_codes else stored
    columns = {}
    declared = {}
    variables = {}
    for name, column in frame.items():
        is_text = metadata.readstat_variable_types[name] == "string"
        if is_text:
            column = column.mask(column == "")
        elif column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "floating", "empty"):
            column = column.astype(np.float64)
        # A cell is declared missing if it has a stored code, but no value in the ordinary reading.
        codes = stored[name][column.isna() & stored[name].notna() & (stored[name] != "")]
        if len(codes):
            declared[name] = codes.map(lambda code, is_text=is_text: _code(code, is_text))
        if not is_text:
            column = _CALENDARS[kind].decode(column, metadata.original_variable_types[name] or "")
        columns[name] = column
        variables[name] = _variable(metadata, name, is_text)
    description = TableMetadata(metadata.file_label or "", variables)
    return ReadstatContent(TypedContent(pd.DataFrame(columns), description, declared), stored, metadata)


def _code(value: Code, is_text: bool) -> Code:
    """Write a lettered missing value of a numeric column as Stata and SAS do, such as ".a"."""
    return f".{value}" if isinstance(value, str) and not is_text else value


def _variable(metadata: "Metadata", name: str, is_text: bool) -> ColumnMetadata:
    """Collect one column's metadata. Its value labels are sorted with the numeric codes first."""
    labels = [(_code(code, is_text), label) for code, label in metadata.variable_value_labels.get(name, {}).items()]
    ranges = [bounds for bounds in metadata.missing_ranges.get(name, []) if isinstance(bounds, dict)]
    return ColumnMetadata(
        label=metadata.column_names_to_labels.get(name) or "",
        labels=tuple(sorted(labels, key=lambda pair: (isinstance(pair[0], str), pair[0]))),
        missing=tuple((bounds["lo"], bounds["hi"]) for bounds in ranges),
        measure=metadata.variable_measure.get(name, "").replace("unknown", ""),
    )


class FixedWidthRows(NamedTuple):
    """Where a file's rows start, and each column's width in bytes."""

    start: int
    widths: Sequence[int]

    def offsets(self, column: int, rows: Sequence[int]) -> list[int]:
        """Return the byte offsets of one column's cells in the given rows."""
        first = self.start + sum(self.widths[:column])
        row_width = sum(self.widths)
        return [first + row_width * row for row in rows]

    def overwrite(
        self, content: bytearray, imputed: ImputedCells, names: Sequence[str], encode: Callable[[int, int, Code], bytes]
    ) -> None:
        """Store the imputed values in a file's bytes.

        `encode` takes a column, a row and a value, and raises a `ValueError` if the value does not fit.
        """
        for j, values in imputed.items():
            rows = values.index.tolist()
            for row, offset, value in zip(rows, self.offsets(j, rows), values.tolist(), strict=True):
                try:
                    cell = encode(j, row, value)
                except ValueError:
                    cell = b""
                if len(cell) != self.widths[j]:
                    raise TableError(
                        f"the storage type of column {names[j]!r} cannot hold the imputed value {value!r}; "
                        "limit the imputed values with --bounds, or write another format"
                    )
                content[offset : offset + len(cell)] = cell
