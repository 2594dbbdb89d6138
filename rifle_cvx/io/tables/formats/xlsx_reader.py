"""Opening a workbook with openpyxl so that it gives each cell as it is stored. This module loads openpyxl."""

from typing import IO

from openpyxl import Workbook
from openpyxl.cell.read_only import ReadOnlyCell

from rifle_cvx._compat.openpyxl import number_format_id, read_raw_workbook
from rifle_cvx.io.tables.formats.excel_cells import decoded_number, decoded_text

# Built-in number formats that openpyxl does not know.
_EAST_ASIAN_DATES = {*range(27, 37), *range(50, 59)}


def open_workbook(stream: IO[bytes], *, computed: bool) -> Workbook:
    """Open a workbook for reading. With `computed`, a formula's cell holds its last value in place of its text."""
    workbook = read_raw_workbook(stream, computed=computed)
    for sheet in workbook.worksheets:
        # The size that a sheet declares is often wrong.
        sheet.reset_dimensions()
    return workbook


def cell_value(cell: ReadOnlyCell) -> object:
    """Return a cell's value, with text unescaped, and a number as the date or time that its format shows."""
    value = cell.value
    if isinstance(value, str):
        return decoded_text(value)
    if type(value) not in (int, float) or not cell.has_style:
        return value
    try:
        # Any date format will do here, since only its kind is used.
        number_format = "yyyy" if number_format_id(cell) in _EAST_ASIAN_DATES else cell.number_format
    except IndexError:
        # Some programs refer to styles that they never define.
        return value
    return decoded_number(value, number_format or "", cell.parent.parent.epoch)
