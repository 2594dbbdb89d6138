"""Changing some cells of a workbook in its XML, and copying every other byte.

Loading and saving with openpyxl would drop shapes, charts' settings and the computed value of every formula.
"""

import datetime
import re
import shutil
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import IO, NamedTuple
from xml.sax.saxutils import escape

from rifle_cvx.io.tables.formats.base import ImputedCells
from rifle_cvx.io.tables.formats.excel_cells import encoded_text
from rifle_cvx.io.tables.layout.sheet import CellPosition, CellRange
from rifle_cvx.io.tables.options import TableError
from rifle_cvx.io.tables.source import TableSource


def _element(tag: bytes) -> re.Pattern[bytes]:
    """Compile a pattern for an XML element, with groups for its namespace prefix, attributes and inner XML."""
    return re.compile(
        rb"<(?P<prefix>(?:\w+:)?)%b(?P<attributes>(?:\s[^>]*?)?)(?:/>|>(?P<inner>.*?)</(?P=prefix)%b\s*>)" % (tag, tag),
        re.DOTALL,
    )


_DATA = _element(b"sheetData")
_ROW = _element(b"row")
_CELL = _element(b"c")
_FORMULA = _element(b"f")
_VALUE = _element(b"v")
_MERGE = _element(b"mergeCell")
# A formula that totals a range within one column, whose letters it captures.
_COLUMN_SUM = re.compile(rb"(?:SUM|SUBTOTAL|AVERAGE)\((?:\d+,)?\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)")
_TIMES = (datetime.date, datetime.time, datetime.timedelta)
# What must come after a workbook's calculation properties, `calcPr`.
_AFTER_CALCULATION = (
    rb"<(\w+:)?(oleSize|customWorkbookViews|pivotCaches|smartTag\w+|webPublish\w+|fileRecoveryPr|extLst)\b"
    rb"|</(\w+:)?workbook\s*>"
)


def _attribute(element: re.Match[bytes], name: bytes) -> bytes:
    """Return the value of an element's attribute, which is empty if the element lacks it."""
    match = re.search(rb"""\s%b\s*=\s*["']([^"']*)""" % name, element["attributes"])
    return match[1] if match else b""


def _column_index(reference: bytes) -> int:
    """Return the column, from 0, of a reference such as B7."""
    number = 0
    for letter in reference.rstrip(b"0123456789").upper():
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _numbered(pattern: re.Pattern[bytes], xml: bytes) -> Iterator[tuple[int, re.Match[bytes]]]:
    """Yield rows or cells with their positions, from 0. One that states none follows the one before."""
    position = -1
    for element in pattern.finditer(xml):
        stated = _attribute(element, b"r")
        if not stated:
            position += 1
        elif pattern is _ROW:
            position = int(stated) - 1
        else:
            position = _column_index(stated)
        yield position, element


def _cells(xml: bytes) -> Iterator[tuple[CellPosition, re.Match[bytes]]]:
    """Yield every cell of a sheet with its row and column."""
    for i, row in _numbered(_ROW, xml):
        for j, cell in _numbered(_CELL, row["inner"] or b""):
            yield (i, j), cell


def _cell_range(reference: bytes) -> CellRange:
    """Convert a reference such as A1:C3 to slices of rows and columns."""
    corners = reference.replace(b"$", b"").split(b":")
    first_row, last_row = (int(re.sub(rb"\D", b"", corner)) for corner in (corners[0], corners[-1]))
    return slice(first_row - 1, last_row), slice(_column_index(corners[0]), _column_index(corners[-1]) + 1)


def merged_ranges(xml: bytes) -> list[CellRange]:
    """Return a sheet's ranges of merged cells."""
    if b"mergeCell" not in xml:
        return []
    return [_cell_range(_attribute(merge, b"ref")) for merge in _MERGE.finditer(xml)]


class SheetFormulas(NamedTuple):
    """Where a sheet has formulas.

    `cells` get their value from one, and `uncomputed` are those with no stored result. `sum_lines` are the lines, from
    1, on which a formula takes the sum or mean of its own column.
    """

    cells: set[CellPosition]
    uncomputed: set[CellPosition]
    sum_lines: set[int]


def find_formulas(xml: bytes) -> SheetFormulas:
    """Find a sheet's formulas. An array formula is stored in its first cell, but gives every cell of its range."""
    formulas = SheetFormulas(set(), set(), set())
    if not _FORMULA.search(xml):
        return formulas
    arrays: list[CellRange] = []
    for (i, j), cell in _cells(xml):
        formula = _FORMULA.search(cell["inner"] or b"")
        if formula is None:
            if any(rows.start <= i < rows.stop and columns.start <= j < columns.stop for rows, columns in arrays):
                formulas.cells.add((i, j))
            continue
        formulas.cells.add((i, j))
        value = _VALUE.search(cell["inner"])
        # The type "str" marks a text result, which may rightly be empty.
        if not (value and value["inner"]) and _attribute(cell, b"t") != b"str":
            formulas.uncomputed.add((i, j))
        total = _COLUMN_SUM.fullmatch(formula["inner"] or b"")
        if total and _column_index(total[1]) == j:
            formulas.sum_lines.add(i + 1)
        if _attribute(formula, b"t") == b"array" and b":" in _attribute(formula, b"ref"):
            arrays.append(_cell_range(_attribute(formula, b"ref")))
    return formulas


def write_imputed(
    source: TableSource, part: str, epoch: datetime.datetime, imputed: ImputedCells, suffix: str, stream: IO[bytes]
) -> None:
    """Copy a workbook, with the imputed values stored in the sheet whose member of the archive is `part`."""
    with zipfile.ZipFile(source.plain_path()) as old, zipfile.ZipFile(stream, "w") as new:
        for member in old.infolist():
            copy = zipfile.ZipInfo(member.filename, member.date_time)
            copy.compress_type = member.compress_type
            copy.file_size = member.file_size
            if imputed and member.filename == part:
                new.writestr(copy, _imputed_sheet(old.read(member), imputed, epoch))
            elif imputed and member.filename == "xl/workbook.xml":
                new.writestr(copy, _with_recalculation(old.read(member)))
            else:
                with old.open(member) as reader, new.open(copy, "w") as writer:
                    shutil.copyfileobj(reader, writer)


def _with_recalculation(xml: bytes) -> bytes:
    """Ask the spreadsheet program to compute every formula again, since some depend on the imputed values."""
    root = re.search(rb"<((?:\w+:)?)workbook\b", xml)
    if root and not re.search(rb"<(\w+:)?calcPr\b", xml):
        xml = re.sub(_AFTER_CALCULATION, lambda after: b"<%bcalcPr/>" % root[1] + after[0], xml, count=1)
    xml = re.sub(rb"""\sfullCalcOnLoad=["'][^"']*["']""", b"", xml)
    return re.sub(rb"<(\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', xml, count=1)


def _usual_styles(sheet_data: bytes, imputed: ImputedCells) -> dict[int, bytes]:
    """Return the commonest style among the nonempty cells of each imputed column."""
    styles: dict[int, Counter[bytes]] = {j: Counter() for j in imputed}
    # Counting from the bottom breaks a tie against the header's style.
    for (_, j), cell in reversed(list(_cells(sheet_data))):
        if j in styles and cell["inner"]:
            styles[j][_attribute(cell, b"s")] += 1
    return {j: counts.most_common(1)[0][0] if counts else b"" for j, counts in styles.items()}


def _imputed_sheet(xml: bytes, imputed: ImputedCells, epoch: datetime.datetime) -> bytes:
    """Return a sheet's XML with the imputed cells replaced or added."""
    data = _DATA.search(xml)
    if data is None:
        raise TableError("the sheet's XML is not UTF-8; save the workbook again, or write another format")
    by_row: dict[int, dict[int, object]] = defaultdict(dict)
    for j, values in imputed.items():
        for i, value in zip(values.index.tolist(), values.tolist(), strict=True):
            by_row[i][j] = value
    usual_styles = _usual_styles(data["inner"], imputed)
    prefix = data["prefix"]
    old_rows = dict(_numbered(_ROW, data["inner"]))
    rows = {i: row[0] for i, row in old_rows.items()}
    for i, values in by_row.items():
        if i in old_rows:
            # `spans` is only a hint of where a row's cells lie, and new cells may lie outside it.
            attributes = re.sub(rb'\sspans="[^"]*"', b"", old_rows[i]["attributes"])
            old_cells = dict(_numbered(_CELL, old_rows[i]["inner"] or b""))
        else:
            attributes = b' r="%d"' % (i + 1)
            old_cells = {}
        cells = {j: cell[0] for j, cell in old_cells.items()}
        for j, value in values.items():
            # An imputed value keeps its cell's style. A date, or a cell that has none, takes the column's usual one.
            own_style = _attribute(old_cells[j], b"s") if j in old_cells and not isinstance(value, _TIMES) else b""
            style = own_style or usual_styles[j]
            cells[j] = _cell_xml((i, j), value, style.decode(), prefix.decode(), epoch).encode()
        rows[i] = b"<%brow%b>%b</%brow>" % (prefix, attributes, b"".join(cells[j] for j in sorted(cells)), prefix)
    return xml[: data.start("inner")] + b"".join(rows[i] for i in sorted(rows)) + xml[data.end("inner") :]


def _cell_xml(position: CellPosition, value: object, style: str, prefix: str, epoch: datetime.datetime) -> str:
    """Return the XML of one cell. `prefix` is the sheet's namespace prefix."""
    from openpyxl.utils import get_column_letter
    from openpyxl.utils.datetime import to_excel

    if isinstance(value, str):
        kind = "inlineStr"
        text = escape(encoded_text(value))
        inner = f'<{prefix}is><{prefix}t xml:space="preserve">{text}</{prefix}t></{prefix}is>'
    elif isinstance(value, bool):
        kind = "b"
        inner = f"<{prefix}v>{value:d}</{prefix}v>"
    else:
        kind = "n"
        number = to_excel(value, epoch) if isinstance(value, _TIMES) else value
        inner = f"<{prefix}v>{number!r}</{prefix}v>"
    row, column = position
    style_attribute = f' s="{style}"' if style else ""
    return f'<{prefix}c r="{get_column_letter(column + 1)}{row + 1}"{style_attribute} t="{kind}">{inner}</{prefix}c>'
