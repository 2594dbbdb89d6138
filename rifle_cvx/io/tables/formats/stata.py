"""Stata files. Fills are stored in the file's own bytes, since no library writes all of its types and notes."""

import re
import struct
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import IO, Literal, NamedTuple

from rifle_cvx._utils.checks import name_list
from rifle_cvx.io.tables.formats import calendars, readstat, readstat_output
from rifle_cvx.io.tables.formats.base import Columns, Fills, Format, Original, Output
from rifle_cvx.io.tables.formats.description import Code
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions
from rifle_cvx.io.tables.source import TableSource

_LONG_TEXT = 32768
# By type code: the struct letter, and the largest size that does not mean "missing". Lower codes are text widths.
_NUMBERS = {
    65530: ("b", 100),
    65529: ("h", 32740),
    65528: ("i", 2147483620),
    65527: ("f", 1.7e38),
    65526: ("d", 8.9e307),
}
_WIDTHS = {code: struct.calcsize(letter) for code, (letter, _) in _NUMBERS.items()} | {_LONG_TEXT: 8}
_OLD_NUMBERS = dict(zip(range(251, 256), _NUMBERS, strict=True))
# Positions in the map of sections that releases from 117 on begin with.
_TYPES, _SORT, _DATA, _LONG_TEXTS, _SECTIONS = 2, 4, 9, 10, 14
# The type of a stored long text that ends in a null byte, as opposed to binary data.
_TERMINATED_TEXT = 130
_LIMITS = readstat_output.Limits(
    calendar=calendars.STATA,
    file_label=80,
    variable_label=80,
    counts_characters=True,
    value_label=32_000,
    takes_code=lambda code: not isinstance(code, str) and code % 1 == 0 and abs(code) < 2e9,
    largest_number=2.0**1023,
)


class _Layout(NamedTuple):
    release: int
    order: Literal["<", ">"]
    types: list[int]
    sort_list: int
    data: int
    map_start: int = 0


def _read(source: TableSource, options: ReadOptions, remarks: ReaderMessages) -> Columns:
    columns, _, metadata = readstat.read(source, "dta", options.encoding)
    if leaping := [name for name, shown in metadata.original_variable_types.items() if re.match("%-?tC", shown or "")]:
        remarks.warnings.append(
            f"{source.name}: the times in {name_list(leaping)} count leap seconds (%tC), and are read as if they did "
            "not, so up to 27 seconds late. Stata's cofC() converts them."
        )
    release = int(source.head[28:31]) if source.head.startswith(b"<") else source.head[0]
    if not 113 <= release <= 119:
        return columns
    encoding = options.encoding or ("utf-8" if release >= 118 else "cp1252")
    write = partial(_write_filled, source, release, list(columns.frame.columns), encoding)
    return replace(columns, original=Original(DTA.suffixes, write))


def _layout(content: bytearray, release: int, width: int) -> _Layout:
    order: Literal["<", ">"]
    if release >= 117:
        order = "<" if b"<byteorder>LSF" in content[:80] else ">"
        start = content.index(b"</header><map>") + len(b"</header><map>")
        sections = struct.unpack_from(f"{order}{_SECTIONS}Q", content, start)
        types = struct.unpack_from(f"{order}{width}H", content, sections[_TYPES] + len(b"<variable_types>"))
        sort_list, data = sections[_SORT] + len(b"<sortlist>"), sections[_DATA] + len(b"<data>")
        return _Layout(release, order, list(types), sort_list, data, start)
    # A header of 109 bytes; the types, names, sort order, formats and two kinds of label; then notes of any length.
    order, sort_list = "<" if content[1] == 2 else ">", 109 + (1 + 33) * width
    data = sort_list + 2 * (width + 1) + ((49 if release >= 114 else 12) + 33 + 81) * width
    while content[data]:
        data += 5 + struct.unpack_from(f"{order}I", content, data + 1)[0]
    return _Layout(
        release, order, [_OLD_NUMBERS.get(code, code) for code in content[109 : 109 + width]], sort_list, data + 5
    )


def _write_filled(
    source: TableSource, release: int, names: list[str], encoding: str, fills: Fills, suffix: str, stream: IO[bytes]
) -> None:
    content = bytearray(Path(source.plain_path()).read_bytes())
    layout = _layout(content, release, len(names))
    long_texts: dict[tuple[int, int], bytes] = {}

    def encoded(j: int, row: int, value: Code) -> bytes:
        kind = layout.types[j]
        if kind in _NUMBERS:
            letter, largest = _NUMBERS[kind]
            number = float(value) if letter in "fd" else round(float(value))
            if number > largest or number < -largest - 27:
                raise ValueError
            return struct.pack(layout.order + letter, number)
        if kind != _LONG_TEXT:
            return str(value).encode(encoding).ljust(kind, b"\0")
        # pyreadstat reads long texts as UTF-8 in every release.
        long_texts[row, j] = str(value).encode() + b"\0"
        return bytes(_WIDTHS[kind])

    rows = readstat.FixedRows(layout.data, [_WIDTHS.get(kind, kind) for kind in layout.types])
    rows.overwrite(content, fills, names, encoded)
    _forget_order(content, layout, fills)
    if long_texts:
        _store_long_texts(content, layout, rows, long_texts)
    stream.write(content)


def _forget_order(content: bytearray, layout: _Layout, fills: Fills) -> None:
    """Stata trusts the list of columns that a file is sorted by, so it must stop before the first that was filled."""
    entry = struct.Struct(layout.order + ("I" if layout.release == 119 else "H"))
    end = layout.sort_list + entry.size * len(layout.types)
    for offset in range(layout.sort_list, end, entry.size):
        column = entry.unpack_from(content, offset)[0]
        if not column:
            return
        if column - 1 in fills:
            content[offset:end] = bytes(end - offset)


def _store_long_texts(
    content: bytearray, layout: _Layout, rows: readstat.FixedRows, fills: dict[tuple[int, int], bytes]
) -> None:
    """Write the section of long texts again, with the fills, which are given by row and column.

    Cells may share a text, which is stored under the place of the first. That cell may be one that was filled, so
    every text gets its place anew.
    """
    head = struct.Struct(f"{layout.order}3sI{'I' if layout.release == 117 else 'Q'}BI")
    sections = list(struct.unpack_from(f"{layout.order}{_SECTIONS}Q", content, layout.map_start))
    start = end = sections[_LONG_TEXTS] + len(b"<strls>")
    stored = {}
    while content[end : end + 3] == b"GSO":
        _, column, row, kind, length = head.unpack_from(content, end)
        end += head.size + length
        stored[_reference(layout, column, row)] = kind, bytes(content[end - length : end])

    n_rows = (sections[_LONG_TEXTS] - len(b"</data>") - rows.start) // sum(rows.widths)
    offsets = {j: rows.offsets(j, range(n_rows)) for j, kind in enumerate(layout.types) if kind == _LONG_TEXT}
    references: dict[tuple[int, bytes], bytes] = {}
    section = bytearray()
    for row, j in product(range(n_rows), offsets):
        cell = slice(offsets[j][row], offsets[j][row] + _WIDTHS[_LONG_TEXT])
        if (row, j) in fills:
            kind, text = _TERMINATED_TEXT, fills[row, j]
        elif any(content[cell]):
            kind, text = stored[bytes(content[cell])]
        else:
            continue
        if (kind, text) not in references:
            references[kind, text] = _reference(layout, j + 1, row + 1)
            section += head.pack(b"GSO", j + 1, row + 1, kind, len(text)) + text
        content[cell] = references[kind, text]

    content[start:end] = section
    moved = [offset + (len(section) - (end - start)) * (offset > start) for offset in sections]
    struct.pack_into(f"{layout.order}{_SECTIONS}Q", content, layout.map_start, *moved)


def _reference(layout: _Layout, column: int, row: int) -> bytes:
    """What a cell holds in place of a long text: the column and row, from 1, under which the text is stored."""
    column_bytes = {117: 4, 118: 2, 119: 3}[layout.release]
    order: Literal["little", "big"] = "little" if layout.order == "<" else "big"
    return column.to_bytes(column_bytes, order) + row.to_bytes(8 - column_bytes, order)


def _write(output: Output, suffix: str, stream: IO[bytes]) -> list[str]:
    frame, options, messages = readstat_output.prepared(output, _LIMITS)
    readstat_output.save("dta", frame, stream, **options)
    return messages


DTA = Format(
    name="Stata",
    signature=rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    read=_read,
    library="pyreadstat",
    suffixes=(".dta",),
    write=_write,
    keeps_labels=True,
)
