"""Opening a workbook with openpyxl so that it gives each cell as it is stored. This module loads openpyxl."""

from typing import IO

from openpyxl import Workbook
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import iterparse

from rifle_cvx.io.tables.formats.excel_cells import decoded_number, decoded_text

# Built-in number formats that openpyxl does not know.
_EAST_ASIAN_DATES = {*range(27, 37), *range(50, 59)}


class _EscapeKeepingReader(ExcelReader):
    """An openpyxl reader that leaves the escapes in shared strings for `decoded_text`."""

    def read_strings(self) -> None:
        """Read the shared strings as they are stored.

        openpyxl drops the escape of an underscore, after which the text `_x000D_` looks like a carriage return.
        """
        part = self.package.find(SHARED_STRINGS)
        if part is None:
            return
        with self.archive.open(part.PartName[1:]) as xml:
            for _, node in iterparse(xml):
                if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                    self.shared_strings.append(Text.from_tree(node).content)
                    node.clear()


def open_workbook(stream: IO[bytes], *, computed: bool) -> Workbook:
    """Open a workbook for reading. With `computed`, a formula's cell holds its last value in place of its text."""
    reader = _EscapeKeepingReader(stream, read_only=True, data_only=computed)
    reader.read()
    # openpyxl merges 28 and 29 February 1900, and turns a number that is too large for a date into an error.
    reader.wb._date_formats = set()
    for sheet in reader.wb.worksheets:
        # The size that a sheet declares is often wrong.
        sheet.reset_dimensions()
    return reader.wb


def cell_value(cell: ReadOnlyCell) -> object:
    """Return a cell's value, with text unescaped, and a number as the date or time that its format shows."""
    value = cell.value
    if isinstance(value, str):
        return decoded_text(value)
    if type(value) not in (int, float) or not cell.has_style:
        return value
    try:
        number_format = "yyyy" if cell.style_array.numFmtId in _EAST_ASIAN_DATES else cell.number_format
    except IndexError:
        # Some programs refer to styles that they never define.
        return value
    return decoded_number(value, number_format or "", cell.parent.parent.epoch)
