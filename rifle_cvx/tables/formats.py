"""Excel, Parquet, Stata, SPSS and SAS transport files, each through its own library."""

import datetime
import io
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from rifle_cvx.support.checks import name_list
from rifle_cvx.tables.delimited import Record
from rifle_cvx.tables.grid import MAX_COLUMNS
from rifle_cvx.tables.options import Remarks, TableError, matching_columns, optional_module
from rifle_cvx.tables.source import Source

SUFFIXES = {".xlsx": "excel", ".parquet": "parquet", ".dta": "stata", ".sav": "spss", ".xpt": "sas"}
_NAMES = {"excel": "Excel", "parquet": "Parquet", "stata": "Stata", "spss": "SPSS", "sas": "SAS transport"}
_READSTAT = {"stata": "dta", "spss": "sav", "sas": "xport"}
_EXCEL_LIMITS = {"rows": 1_048_575, "columns": 16_384, "characters in a cell": 32_767}


def library(kind: str) -> Any:
    module = {"excel": "openpyxl", "parquet": "pyarrow.parquet"}.get(kind, "pyreadstat")
    return optional_module(module, f"{_NAMES[kind]} files")


@contextmanager
def _library_errors(action: str) -> Iterator[None]:
    """The libraries raise errors of many types on a damaged file; users get one."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except TableError:
        raise
    except Exception as error:
        raise TableError(f"cannot {action}: {error or type(error).__name__}") from error


def read_sheet(source: Source, sheet: str | int | None, remarks: Remarks) -> list[Record]:
    """A sheet's cells as text, so that they get the same care as those of a CSV file."""
    with _library_errors(f"read {source.name} as an Excel workbook"):
        rows = _sheet_cells(source, sheet, remarks, computed=False)
        formulas = [(i, j) for i, row in enumerate(rows) for j, cell in enumerate(row) if cell.data_type == "f"]
        if formulas:
            rows = _sheet_cells(source, sheet, Remarks(), computed=True)
        for i, j in formulas:
            if rows[i][j].value is None and rows[i][j].data_type == "n":
                raise TableError(
                    f"{source.name}, row {i + 1}, column {j + 1} is a formula that was never computed; "
                    "open the workbook in a spreadsheet program and save it"
                )
    width = max(map(len, rows), default=0)
    texts = [[_cell_text(cell.value) for cell in row] + [""] * (width - len(row)) for row in rows]
    while texts and not any(texts[-1]):
        texts.pop()
    return list(enumerate(texts, start=1))


def _sheet_cells(source: Source, sheet: str | int | None, remarks: Remarks, *, computed: bool) -> list[Any]:
    with open(source.plain_path(), "rb") as stream:
        workbook = library("excel").load_workbook(stream, read_only=True, data_only=computed)
        with closing(workbook):
            names = [each.title for each in workbook.worksheets]
            found = names[:1] if sheet is None else matching_columns(str(sheet), names)
            if not found and str(sheet).isdecimal() and 1 <= int(str(sheet)) <= len(names):
                found = [names[int(str(sheet)) - 1]]
            if not found:
                raise TableError(f"{source.name} has no sheet {sheet!r}; its sheets are {name_list(names)}")
            if sheet is None and len(names) > 1:
                remarks.notes.append(f"Read the first of the sheets {name_list(names)}; --sheet picks another.")
            workbook[found[0]].reset_dimensions()
            return list(workbook[found[0]].iter_rows())


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)


def read_typed(source: Source) -> pd.DataFrame:
    """A file whose columns have types of their own."""
    with _library_errors(f"read {source.name} as a {_NAMES[source.format]} file"):
        if source.format == "parquet":
            frame = library("parquet").read_table(source.plain_path()).to_pandas()
        else:
            read = getattr(library(source.format), f"read_{_READSTAT[source.format]}")
            frame, description = read(source.plain_path())
            for name, labels in description.variable_value_labels.items():
                # Labels on only some values, such as 99 = "refused", do not make a measurement categorical.
                if frame[name].dropna().isin(list(labels)).all():
                    frame[name] = frame[name].map(labels).astype("category")
            frame = frame.mask(frame.isin([""]))
    if frame.shape[1] > MAX_COLUMNS:
        raise TableError(f"{source.name} has {frame.shape[1]:,} columns, and the limit is {MAX_COLUMNS:,}")
    return frame.rename(columns=str)


def write_typed(frame: pd.DataFrame, kind: str, stream: BinaryIO) -> None:
    module = library(kind)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        with _library_errors(f"write this table as a {_NAMES[kind]} file"):
            if kind == "parquet":
                frame.to_parquet(path)
            else:
                plain = {name: _for_readstat(column) for name, column in frame.items()}
                getattr(module, f"write_{_READSTAT[kind]}")(pd.DataFrame(plain), str(path))
        with path.open("rb") as written:
            shutil.copyfileobj(written, stream)


def _for_readstat(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "iuf":
        return column.astype("float64")
    return column if column.dtype.kind == "M" else column.astype(object).map(str, na_action="ignore").fillna("")


def write_sheet(rows: list[list[Any]], stream: BinaryIO) -> None:
    """Every text cell is stored as a string, so that none can run as a formula."""
    openpyxl = library("excel")
    longest = max((len(value) for row in rows for value in row if isinstance(value, str)), default=0)
    for (what, limit), size in zip(_EXCEL_LIMITS.items(), (len(rows) - 1, len(rows[0]), longest), strict=True):
        if size > limit:
            raise TableError(f"Excel holds at most {limit:,} {what}, and this table has {size:,}; use CSV")
    workbook, content = openpyxl.Workbook(), io.BytesIO()
    with _library_errors("write this table as an Excel workbook"):
        for i, row in enumerate(rows, start=1):
            for j, value in enumerate(row, start=1):
                # openpyxl writes floats to 16 digits, and some need 17.
                cell = workbook.active.cell(i, j, repr(value) if type(value) is float else value)
                if isinstance(value, str) or type(value) is float:
                    cell.data_type = "s" if isinstance(value, str) else "n"
        workbook.save(content)
    stream.write(content.getvalue())
