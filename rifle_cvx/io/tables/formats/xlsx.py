"""Excel workbooks. openpyxl reads values and writes new workbooks; `xlsx_xml` changes existing ones."""

import datetime
import io
import math
import re
import zipfile
from contextlib import closing
from decimal import Decimal
from functools import partial
from typing import IO
from xml.parsers import expat

import pandas as pd

from rifle_cvx.io.tables.compression import check_expansion, zip_members
from rifle_cvx.io.tables.escapes import escaped
from rifle_cvx.io.tables.formats import excel_cells, xlsx_xml
from rifle_cvx.io.tables.formats.base import FileRewriter, OutputTable, TableFormat, UntypedContent, plain_values
from rifle_cvx.io.tables.layout.sheet import Sheet, SheetRows, chosen_sheet, rectangle
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource

# A sheet has 2^20 rows, of which the header takes one.
_LIMITS = {"rows": 1_048_575, "columns": 16_384, "characters in a cell": 32_767}
_TIMES = datetime.date | datetime.time | datetime.timedelta
_STRICT_NAMESPACE = b"http://purl.oclc.org/ooxml/spreadsheetml/main"
_OTHER_DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "mimetype": "an OpenDocument file",
    "word/document.xml": "a Word document",
}


def _read(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> UntypedContent:
    """Read the chosen sheet of a workbook, with the computed values of its formulas."""
    from rifle_cvx._compat.openpyxl import sheet_part
    from rifle_cvx.io.tables.formats.xlsx_reader import cell_value, open_workbook

    members = zip_members(source.plain_path(), source.name)
    parts = {member.filename for member in members}
    if "xl/workbook.xml" not in parts:
        other = next((kind for part, kind in _OTHER_DOCUMENTS.items() if part in parts), "a zip file inside another")
        raise TableError(f"{source.name} is {other}, which cannot be read; save its table as .xlsx or CSV")
    check_expansion(source.name, source.size, sum(member.file_size for member in members), "save it as CSV")
    _refuse_strict(source)
    with (
        open(source.plain_path(), "rb") as stream,
        closing(open_workbook(stream, computed=True)) as values,
        # The text of formulas is needed only to choose among several sheets.
        closing(open_workbook(stream, computed=False) if len(values.worksheets) > 1 else values) as with_formulas,
        zipfile.ZipFile(stream) as archive,
    ):

        def rows_with_formulas(name: str) -> SheetRows:
            return (tuple(map(cell_value, row)) for row in with_formulas[name].iter_rows())

        names = [worksheet.title for worksheet in values.worksheets]
        visible = [worksheet.title for worksheet in values.worksheets if worksheet.sheet_state == "visible"]
        chosen = values[chosen_sheet(source.name, names, visible, options.sheet, rows_with_formulas, messages)]
        part = sheet_part(chosen)
        xml = archive.read(part)
        # Parsing only checks that the XML is well formed, without which the patterns that search it can be slow.
        expat.ParserCreate().Parse(xml, True)
        formulas = xlsx_xml.find_formulas(xml)
        cells = rectangle(source, (tuple(map(cell_value, row)) for row in chosen.iter_rows()), formulas.cells)
        sheet = Sheet(cells, xlsx_xml.merged_ranges(xml), formulas.cells, formulas.uncomputed, formulas.sum_lines)
        suffix = _workbook_suffix(archive.read("[Content_Types].xml"))
    losses = []
    if any(name.startswith("_xmlsignatures") for name in parts):
        losses.append("The workbook's digital signature will not hold.")
    original = FileRewriter((suffix,), partial(xlsx_xml.write_imputed, source, part, values.epoch), losses)
    return UntypedContent(sheet.records, sheet=sheet, original=original)


def _workbook_suffix(content_types: bytes) -> str:
    """Return the suffix that fits a workbook's content type: a template or not, with macros or without."""
    content_type = re.search(rb"(?P<kind>sheet|template)(?P<macros>\.macroEnabled)?\.main\+xml", content_types)
    if content_type is None:
        return ".xlsx"
    stem = ".xlt" if content_type["kind"] == b"template" else ".xls"
    return stem + ("m" if content_type["macros"] else "x")


def _refuse_strict(source: TableSource) -> None:
    """Refuse a Strict Open XML workbook, whose namespaces openpyxl does not know."""
    with zipfile.ZipFile(source.plain_path()) as archive:
        is_strict = _STRICT_NAMESPACE in archive.read("xl/workbook.xml")
    if is_strict:
        raise TableError(
            f"{source.name} is a Strict Open XML workbook, which cannot be read; save it as an ordinary Excel "
            "workbook or as CSV"
        )


def _write(output: OutputTable, suffix: str, stream: IO[bytes]) -> list[str]:
    """Write a new workbook. Every text cell is stored as a string, so that none can run as a formula."""
    from openpyxl import Workbook

    from rifle_cvx._compat.openpyxl import write_workbook

    frame = output.to_frame()
    _check_size("rows", len(frame), "this table")
    _check_size("columns", frame.shape[1], "this table")
    messages: list[str] = []
    columns = [_column_cells(name, column, output.verbatim, messages) for name, column in frame.items()]
    # A row with no observed value would be read as a blank line.
    rows = [row if any(value is not None for value in row) else ["NA"] * len(row) for row in zip(*columns, strict=True)]
    workbook = Workbook()
    content = io.BytesIO()
    for i, row in enumerate(rows, start=1):
        for j, value in enumerate(row, start=1):
            # openpyxl writes floats to 16 digits, and some need 17.
            cell = workbook.active.cell(i, j, repr(value) if type(value) is float else value)
            if isinstance(value, str) or type(value) is float:
                cell.data_type = "s" if isinstance(value, str) else "n"
    # `workbook.save` would leave the archive open after an error.
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        write_workbook(workbook, archive)
    # The sheet passes through a temporary file. If that was cut short, its XML does not close.
    with zipfile.ZipFile(content) as archive, archive.open(workbook.active.path[1:]) as sheet:
        expat.ParserCreate().ParseFile(sheet)
    stream.write(content.getvalue())
    return messages


def _check_size(what: str, size: int, subject: str) -> None:
    """Refuse a size beyond Excel's limit on `what`, a key of `_LIMITS`."""
    if size > _LIMITS[what]:
        raise TableError(f"Excel holds at most {_LIMITS[what]:,} {what}, and {subject} has {size:,}; use CSV")


def _column_cells(name: str, column: pd.Series, verbatim: bool, messages: list[str]) -> list[object]:
    """Return a column's name and values as the sheet stores them. Add what had to change to `messages`."""
    # For a cell that holds a list, `pd.isna` gives an array, hence `is True`.
    values = [None if pd.isna(value) is True else value for value in plain_values(column)]
    if not all(excel_cells.has_serial_number(value) for value in values if isinstance(value, _TIMES)):
        messages.append(
            f"Column {name!r} was written as text, since Excel has no time zones, no years outside 1900 to 9999, "
            "and no times finer than a millisecond."
        )
        values = [str(value) if isinstance(value, _TIMES) else value for value in values]
    cells = [_stored_value(value) for value in [name, *values]]
    pairs = zip(values, cells[1:], strict=True)
    if any(isinstance(value, int | Decimal) and isinstance(cell, str) for value, cell in pairs):
        messages.append(f"Column {name!r} has numbers that were written as text, since Excel keeps only 15 digits.")
    texts = {cell: cell if verbatim else escaped(cell, formulas=False) for cell in cells if isinstance(cell, str)}
    if any(text != escaped_text for text, escaped_text in texts.items()):
        messages.append(
            f"Text in column {name!r} that would be misread got a leading apostrophe. rifle_cvx removes it on "
            "reading, and --verbatim leaves it off."
        )
    texts = {text: excel_cells.encoded_text(escaped_text) for text, escaped_text in texts.items()}
    try:
        # Excel counts in units of UTF-16.
        longest = max((len(text.encode("utf-16-le")) // 2 for text in texts.values()), default=0)
    except UnicodeEncodeError as error:
        raise TableError(f"column {name!r} holds {error.object[error.start]!r}, which is no character") from None
    _check_size("characters in a cell", longest, f"column {name!r}")
    return [texts[cell] if isinstance(cell, str) else cell for cell in cells]


def _stored_value(value: object) -> object:
    """Return a time or number that Excel can hold as it is, any other value as text, and None for empty text."""
    if value is None or isinstance(value, _TIMES):
        return value
    if (
        isinstance(value, Decimal)
        and len(value.as_tuple().digits) <= excel_cells.MAX_DIGITS
        and Decimal(repr(float(value))) == value
    ):
        value = float(value)
    if (isinstance(value, float) and math.isfinite(value)) or (
        isinstance(value, int) and abs(value) < 10**excel_cells.MAX_DIGITS
    ):
        return value
    return str(value) or None


XLSX = TableFormat(
    name="Excel", signature=rb"PK\x03\x04", read=_read, library="openpyxl", suffixes=(".xlsx",), write=_write
)
