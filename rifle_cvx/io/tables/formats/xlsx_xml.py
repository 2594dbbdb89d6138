"""Changing some cells of a workbook in its XML, and copying every other byte.

Loading and saving with openpyxl would drop shapes, charts' settings and the computed value of every formula.
"""

import datetime
import re
import shutil
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import IO
from xml.sax.saxutils import escape

from rifle_cvx.io.tables.formats.base import Fills
from rifle_cvx.io.tables.formats.excel_cells import encoded_text
from rifle_cvx.io.tables.layout.sheet import CellPosition, CellRange
from rifle_cvx.io.tables.options import TableError
from rifle_cvx.io.tables.source import TableSource


def _element(tag: bytes) -> re.Pattern[bytes]:
    return re.compile(
        rb"<(?P<prefix>(?:\w+:)?)%b(?P<attributes>(?:\s[^>]*?)?)(?:/>|>(?P<inner>.*?)</(?P=prefix)%b\s*>)" % (tag, tag),
        re.DOTALL,
    )


_DATA, _ROW, _CELL, _FORMULA, _VALUE, _MERGE = map(_element, (b"sheetData", b"row", b"c", b"f", b"v", b"mergeCell"))
_COLUMN_SUM = re.compile(rb"(?:SUM|SUBTOTAL|AVERAGE)\((?:\d+,)?\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)")
_TIMES = (datetime.date, datetime.time, datetime.timedelta)
_AFTER_CALCULATION = (
    rb"<(\w+:)?(oleSize|customWorkbookViews|pivotCaches|smartTag\w+|webPublish\w+|fileRecoveryPr|extLst)\b"
    rb"|</(\w+:)?workbook\s*>"
)


def _attribute(element: re.Match[bytes], name: bytes) -> bytes:
    found = re.search(rb"""\s%b\s*=\s*["']([^"']*)""" % name, element["attributes"])
    return found[1] if found else b""


def _column(reference: bytes) -> int:
    number = 0
    for letter in reference.rstrip(b"0123456789").upper():
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _numbered(pattern: re.Pattern[bytes], xml: bytes) -> Iterator[tuple[int, re.Match[bytes]]]:
    """Rows or cells with their positions. One that states none follows the one before."""
    position = -1
    for element in pattern.finditer(xml):
        stated = _attribute(element, b"r")
        position = position + 1 if not stated else int(stated) - 1 if pattern is _ROW else _column(stated)
        yield position, element


def _cells(xml: bytes) -> Iterator[tuple[CellPosition, re.Match[bytes]]]:
    for i, row in _numbered(_ROW, xml):
        for j, cell in _numbered(_CELL, row["inner"] or b""):
            yield (i, j), cell


def _span(reference: bytes) -> CellRange:
    corners = reference.replace(b"$", b"").split(b":")
    first, last = (int(re.sub(rb"\D", b"", corner)) for corner in (corners[0], corners[-1]))
    return slice(first - 1, last), slice(_column(corners[0]), _column(corners[-1]) + 1)


def merges(xml: bytes) -> list[CellRange]:
    return [_span(_attribute(each, b"ref")) for each in _MERGE.finditer(xml)] if b"mergeCell" in xml else []


def formulas(xml: bytes) -> tuple[set[CellPosition], set[CellPosition], set[int]]:
    """The cells that formulas give, those with no computed value, and the lines that sum their own column."""
    found, uncomputed, summing, arrays = set(), set(), set(), []
    for (i, j), cell in _cells(xml) if _FORMULA.search(xml) else ():
        if formula := _FORMULA.search(cell["inner"] or b""):
            found.add((i, j))
            value = _VALUE.search(cell["inner"])
            if not (value and value["inner"]) and _attribute(cell, b"t") != b"str":
                uncomputed.add((i, j))
            if (total := _COLUMN_SUM.fullmatch(formula["inner"] or b"")) and _column(total[1]) == j:
                summing.add(i + 1)
            if _attribute(formula, b"t") == b"array" and b":" in _attribute(formula, b"ref"):
                arrays.append(_span(_attribute(formula, b"ref")))
        elif any(rows.start <= i < rows.stop and columns.start <= j < columns.stop for rows, columns in arrays):
            found.add((i, j))
    return found, uncomputed, summing


def write_filled(
    source: TableSource, part: str, epoch: datetime.datetime, fills: Fills, suffix: str, stream: IO[bytes]
) -> None:
    with zipfile.ZipFile(source.plain_path()) as old, zipfile.ZipFile(stream, "w") as new:
        for member in old.infolist():
            copy = zipfile.ZipInfo(member.filename, member.date_time)
            copy.compress_type, copy.file_size = member.compress_type, member.file_size
            if fills and member.filename == part:
                new.writestr(copy, _filled_sheet(old.read(member), fills, epoch))
            elif fills and member.filename == "xl/workbook.xml":
                new.writestr(copy, _recalculated(old.read(member)))
            else:
                with old.open(member) as reader, new.open(copy, "w") as writer:
                    shutil.copyfileobj(reader, writer)


def _recalculated(xml: bytes) -> bytes:
    """Ask the spreadsheet program to compute every formula again, since some depend on the fills."""
    if not re.search(rb"<(\w+:)?calcPr\b", xml) and (root := re.search(rb"<((?:\w+:)?)workbook\b", xml)):
        xml = re.sub(_AFTER_CALCULATION, lambda after: b"<%bcalcPr/>" % root[1] + after[0], xml, count=1)
    xml = re.sub(rb"""\sfullCalcOnLoad=["'][^"']*["']""", b"", xml)
    return re.sub(rb"<(\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', xml, count=1)


def _filled_sheet(xml: bytes, fills: Fills, epoch: datetime.datetime) -> bytes:
    data = _DATA.search(xml)
    if data is None:
        raise TableError("the sheet's XML is not UTF-8; save the workbook again, or write another format")
    by_row: dict[int, dict[int, object]] = defaultdict(dict)
    for j, values in fills.items():
        for i, value in zip(values.index.tolist(), values.tolist(), strict=True):
            by_row[i][j] = value
    styles: dict[int, Counter[bytes]] = {j: Counter() for j in fills}
    for (_, j), cell in reversed(list(_cells(data["inner"]))):
        if j in styles and cell["inner"]:
            styles[j][_attribute(cell, b"s")] += 1
    usual = {j: counts.most_common(1)[0][0] if counts else b"" for j, counts in styles.items()}
    prefix, old = data["prefix"], dict(_numbered(_ROW, data["inner"]))
    rows = {i: row[0] for i, row in old.items()}
    for i, values in by_row.items():
        # `spans` is only a hint of where a row's cells lie, and new cells may lie outside it.
        attributes = re.sub(rb'\sspans="[^"]*"', b"", old[i]["attributes"]) if i in old else b' r="%d"' % (i + 1)
        found = dict(_numbered(_CELL, old[i]["inner"] or b"")) if i in old else {}
        cells = {j: cell[0] for j, cell in found.items()}
        for j, value in values.items():
            # A fill keeps its cell's style. A date, or a cell that has none, takes the column's usual one.
            own = _attribute(found[j], b"s") if j in found and not isinstance(value, _TIMES) else b""
            cells[j] = _cell((i, j), value, (own or usual[j]).decode(), prefix.decode(), epoch).encode()
        rows[i] = b"<%brow%b>%b</%brow>" % (prefix, attributes, b"".join(cells[j] for j in sorted(cells)), prefix)
    return xml[: data.start("inner")] + b"".join(rows[i] for i in sorted(rows)) + xml[data.end("inner") :]


def _cell(place: CellPosition, value: object, style: str, tag: str, epoch: datetime.datetime) -> str:
    from openpyxl.utils import get_column_letter
    from openpyxl.utils.datetime import to_excel

    if isinstance(value, str):
        text = escape(encoded_text(value))
        kind, inner = "inlineStr", f'<{tag}is><{tag}t xml:space="preserve">{text}</{tag}t></{tag}is>'
    elif isinstance(value, bool):
        kind, inner = "b", f"<{tag}v>{value:d}</{tag}v>"
    else:
        kind, inner = "n", f"<{tag}v>{to_excel(value, epoch) if isinstance(value, _TIMES) else value!r}</{tag}v>"
    styled = f' s="{style}"' if style else ""
    return f'<{tag}c r="{get_column_letter(place[1] + 1)}{place[0] + 1}"{styled} t="{kind}">{inner}</{tag}c>'
