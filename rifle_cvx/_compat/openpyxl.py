"""openpyxl's internals: its reader and writer classes, and what a sheet and a cell know of their XML."""

import zipfile
from typing import IO, Any

from openpyxl import Workbook
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.writer.excel import ExcelWriter
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import iterparse


class _EscapeKeepingReader(ExcelReader):
    """A reader that leaves the escapes in shared strings."""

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


def read_raw_workbook(stream: IO[bytes], *, computed: bool) -> Workbook:
    """Open a read-only workbook whose texts keep their escapes, and whose dates stay serial numbers.

    If `computed`, a formula's cell holds its last stored result, and otherwise the formula.
    """
    reader = _EscapeKeepingReader(stream, read_only=True, data_only=computed)
    reader.read()
    # With no date formats, openpyxl converts no dates. It would merge 28 and 29 February 1900, and turn a number that
    # is too large for a date into an error.
    reader.wb._date_formats = set()
    return reader.wb


def write_workbook(workbook: Workbook, archive: zipfile.ZipFile) -> None:
    """Write a workbook into an archive that the caller opened, and so can close after an error."""
    ExcelWriter(workbook, archive).save()


def sheet_part(sheet: Any) -> str:
    """Return the name, in the archive, of a read-only sheet's XML."""
    return sheet._worksheet_path


def number_format_id(cell: ReadOnlyCell) -> int:
    """Return the number of a cell's format, even if openpyxl does not know that format."""
    return cell.style_array.numFmtId
