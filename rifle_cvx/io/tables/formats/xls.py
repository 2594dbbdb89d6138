"""Workbooks of Excel 97 to 2003, which can be read but not written."""

import io
from pathlib import Path

from rifle_cvx.io.tables.formats.base import TableFormat, UntypedContent
from rifle_cvx.io.tables.formats.excel_cells import EPOCH_1900, EPOCH_1904, MAX_DIGITS, decoded_number
from rifle_cvx.io.tables.layout.sheet import Sheet, SheetRows, chosen_sheet, rectangle
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource


def _read(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> UntypedContent:
    """Read the chosen sheet of a workbook."""
    import xlrd

    content = Path(source.plain_path()).read_bytes()
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise TableError(f"{source.name} is a workbook with a password; save it without one")
    book = xlrd.open_workbook(
        file_contents=content,
        formatting_info=True,
        ragged_rows=True,
        logfile=io.StringIO(),
        encoding_override=options.encoding,
    )

    epoch = EPOCH_1904 if book.datemode else EPOCH_1900

    def cell_value(cell: xlrd.sheet.Cell) -> object:
        kind = cell.ctype
        value = cell.value
        if kind == xlrd.XL_CELL_DATE:
            number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            # The date formats that are built into East Asian versions have no text.
            value = decoded_number(value, number_format or "yyyy", epoch)
        if kind == xlrd.XL_CELL_BOOLEAN:
            return bool(value)
        if kind == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[value]
        if isinstance(value, float) and value.is_integer() and abs(value) < 10**MAX_DIGITS:
            return int(value)
        return value

    def rows_of(name: str) -> SheetRows:
        return ([cell_value(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())

    visible = [worksheet.name for worksheet in book.sheets() if not worksheet.visibility]
    name = chosen_sheet(source.name, book.sheet_names(), visible, options.sheet, rows_of, messages)
    merges = [
        (slice(top, bottom), slice(left, right)) for top, bottom, left, right in book.sheet_by_name(name).merged_cells
    ]
    sheet = Sheet(rectangle(source, rows_of(name)), merges)
    return UntypedContent(sheet.records, sheet=sheet)


XLS = TableFormat(name="Excel 97-2003", signature=rb"\xd0\xcf\x11\xe0", read=_read, library="xlrd")
