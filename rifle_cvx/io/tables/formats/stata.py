"""Stata files.

Imputed values are stored in the file's own bytes, since no library writes all of Stata's types and notes.
"""

import re
import struct
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import IO, Literal, NamedTuple

from rifle_cvx._utils.checks import name_list
from rifle_cvx.io.tables.formats import calendars, readstat, readstat_output
from rifle_cvx.io.tables.formats.base import FileRewriter, ImputedCells, OutputTable, TableFormat, TypedContent
from rifle_cvx.io.tables.formats.description import Code
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions
from rifle_cvx.io.tables.source import TableSource


class _StataNumericType(NamedTuple):
    """A numeric storage type: its letter for `struct`, and the largest value that does not mean "missing"."""

    letter: str
    largest: float


# The type code of a long text (strL). Lower codes are the widths of fixed-width texts.
_LONG_TEXT = 32768
# By type code: byte, int, long, float and double.
_NUMERIC_TYPES = {
    65530: _StataNumericType("b", 100),
    65529: _StataNumericType("h", 32740),
    65528: _StataNumericType("i", 2147483620),
    65527: _StataNumericType("f", 1.7e38),
    65526: _StataNumericType("d", 8.9e307),
}
# The missing values . and .a to .z take the top of an integer type, so its negative range is longer by this much.
_N_MISSING_CODES = 27
_WIDTHS = {code: struct.calcsize(numeric.letter) for code, numeric in _NUMERIC_TYPES.items()} | {_LONG_TEXT: 8}
# Releases before 117 give the same numeric types the codes 251 to 255.
_OLD_TYPE_CODES = dict(zip(range(251, 256), _NUMERIC_TYPES, strict=True))
# Positions in the map of sections that releases from 117 on begin with.
_TYPES_SECTION = 2
_SORT_SECTION = 4
_DATA_SECTION = 9
_LONG_TEXT_SECTION = 10
_N_SECTIONS = 14
# The type of a stored long text that ends in a null byte, as opposed to binary data.
_TERMINATED_TEXT = 130
_LIMITS = readstat_output.FormatLimits(
    calendar=calendars.STATA,
    file_label=80,
    variable_label=80,
    counts_characters=True,
    value_label=32_000,
    takes_code=lambda code: not isinstance(code, str) and code % 1 == 0 and abs(code) < 2e9,
    largest_number=2.0**1023,
)


class _StataLayout(NamedTuple):
    """A file's release, byte order and type codes, and the offsets of its sort list, rows and section map."""

    release: int
    order: Literal["<", ">"]
    types: list[int]
    sort_list: int
    data: int
    map_start: int = 0


def _read(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> TypedContent:
    """Read a Stata file. One of releases 113 to 119 can be written again with only its imputed cells changed."""
    parsed = readstat.read(source, "dta", options.encoding)
    columns = parsed.columns
    display_formats = parsed.metadata.original_variable_types
    leap_timed = [name for name, shown in display_formats.items() if re.match("%-?tC", shown or "")]
    if leap_timed:
        messages.warnings.append(
            f"{source.name}: the times in {name_list(leap_timed)} count leap seconds (%tC), and are read as if they "
            "did not, so up to 27 seconds late. Stata's cofC() converts them."
        )
    # A tagged file starts "<stata_dta><header><release>118", and an older one with its release as one byte.
    release = int(source.head[28:31]) if source.head.startswith(b"<") else source.head[0]
    if not 113 <= release <= 119:
        return columns
    encoding = options.encoding or ("utf-8" if release >= 118 else "cp1252")
    write = partial(_write_imputed, source, release, list(columns.frame.columns), encoding)
    return replace(columns, original=FileRewriter(DTA.suffixes, write))


def _tagged_layout(content: bytearray, release: int, n_columns: int) -> _StataLayout:
    """Locate the parts of a file of release 117 or later, from its map of sections."""
    order: Literal["<", ">"] = "<" if b"<byteorder>LSF" in content[:80] else ">"
    map_start = content.index(b"</header><map>") + len(b"</header><map>")
    sections = struct.unpack_from(f"{order}{_N_SECTIONS}Q", content, map_start)
    types = struct.unpack_from(f"{order}{n_columns}H", content, sections[_TYPES_SECTION] + len(b"<variable_types>"))
    sort_list = sections[_SORT_SECTION] + len(b"<sortlist>")
    data = sections[_DATA_SECTION] + len(b"<data>")
    return _StataLayout(release, order, list(types), sort_list, data, map_start)


def _untagged_layout(content: bytearray, release: int, n_columns: int) -> _StataLayout:
    """Locate the parts of a file before release 117, by adding up their lengths.

    The header is followed by the types, names, sort list, display formats, names of value labels, variable labels,
    notes of any length, and the rows.
    """
    header_bytes = 109
    name_bytes = 33
    label_bytes = 81
    format_bytes = 49 if release >= 114 else 12
    # A note starts with a type of one byte and a length of four. The type 0 ends the notes.
    note_header_bytes = 5

    # The second byte gives the byte order.
    order: Literal["<", ">"] = "<" if content[1] == 2 else ">"
    types = [_OLD_TYPE_CODES.get(code, code) for code in content[header_bytes : header_bytes + n_columns]]
    sort_list = header_bytes + (1 + name_bytes) * n_columns
    # The sort list has two bytes for each column, and two more that end it.
    note = sort_list + 2 * (n_columns + 1) + (format_bytes + name_bytes + label_bytes) * n_columns
    while content[note]:
        (length,) = struct.unpack_from(f"{order}I", content, note + 1)
        note += note_header_bytes + length
    return _StataLayout(release, order, types, sort_list, data=note + note_header_bytes)


def _write_imputed(
    source: TableSource,
    release: int,
    names: list[str],
    encoding: str,
    imputed: ImputedCells,
    suffix: str,
    stream: IO[bytes],
) -> None:
    """Copy the input's bytes, with the imputed values stored in each column's own type."""
    content = bytearray(Path(source.plain_path()).read_bytes())
    find_layout = _tagged_layout if release >= 117 else _untagged_layout
    layout = find_layout(content, release, len(names))
    long_texts: dict[tuple[int, int], bytes] = {}

    def encode_cell(j: int, row: int, value: Code) -> bytes:
        kind = layout.types[j]
        if kind in _NUMERIC_TYPES:
            numeric = _NUMERIC_TYPES[kind]
            number = float(value) if numeric.letter in "fd" else round(float(value))
            if number > numeric.largest or number < -numeric.largest - _N_MISSING_CODES:
                raise ValueError
            return struct.pack(layout.order + numeric.letter, number)
        if kind != _LONG_TEXT:
            return str(value).encode(encoding).ljust(kind, b"\0")
        # pyreadstat reads long texts as UTF-8 in every release.
        long_texts[row, j] = str(value).encode() + b"\0"
        # These zeros hold the place of the reference that `_store_long_texts` writes.
        return bytes(_WIDTHS[kind])

    rows = readstat.FixedWidthRows(layout.data, [_WIDTHS.get(kind, kind) for kind in layout.types])
    rows.overwrite(content, imputed, names, encode_cell)
    _truncate_sort_list(content, layout, imputed)
    if long_texts:
        _store_long_texts(content, layout, rows, long_texts)
    stream.write(content)


def _truncate_sort_list(content: bytearray, layout: _StataLayout, imputed: ImputedCells) -> None:
    """End the list of columns that the file is sorted by before the first imputed one, since Stata trusts it."""
    entry = struct.Struct(layout.order + ("I" if layout.release == 119 else "H"))
    end = layout.sort_list + entry.size * len(layout.types)
    for offset in range(layout.sort_list, end, entry.size):
        # The list numbers the columns from 1, and ends at a 0.
        column = entry.unpack_from(content, offset)[0]
        if not column:
            return
        if column - 1 in imputed:
            content[offset:end] = bytes(end - offset)


def _store_long_texts(
    content: bytearray, layout: _StataLayout, rows: readstat.FixedWidthRows, imputed: dict[tuple[int, int], bytes]
) -> None:
    """Write the section of long texts again, with the `imputed` texts, whose keys are (row, column) from 0.

    A cell holds only a reference to its text, and a text that several cells share is stored under the column and row
    of the first. Imputing can change which cell that is, so every reference is made anew.
    """
    # An entry is "GSO", the column, the row, the text's type and its length, and then the text.
    row_letter = "I" if layout.release == 117 else "Q"
    entry_header = struct.Struct(f"{layout.order}3sI{row_letter}BI")
    sections = list(struct.unpack_from(f"{layout.order}{_N_SECTIONS}Q", content, layout.map_start))
    start = end = sections[_LONG_TEXT_SECTION] + len(b"<strls>")
    stored = {}
    while content[end : end + 3] == b"GSO":
        _, column, row, kind, length = entry_header.unpack_from(content, end)
        end += entry_header.size + length
        stored[_reference(layout, column, row)] = kind, bytes(content[end - length : end])

    n_rows = (sections[_LONG_TEXT_SECTION] - len(b"</data>") - rows.start) // sum(rows.widths)
    offsets = {j: rows.offsets(j, range(n_rows)) for j, kind in enumerate(layout.types) if kind == _LONG_TEXT}
    references: dict[tuple[int, bytes], bytes] = {}
    section = bytearray()
    for row, j in product(range(n_rows), offsets):
        cell = slice(offsets[j][row], offsets[j][row] + _WIDTHS[_LONG_TEXT])
        if (row, j) in imputed:
            kind = _TERMINATED_TEXT
            text = imputed[row, j]
        elif any(content[cell]):
            kind, text = stored[bytes(content[cell])]
        else:
            continue
        if (kind, text) not in references:
            references[kind, text] = _reference(layout, j + 1, row + 1)
            section += entry_header.pack(b"GSO", j + 1, row + 1, kind, len(text)) + text
        content[cell] = references[kind, text]

    content[start:end] = section
    growth = len(section) - (end - start)
    moved = [offset + growth if offset > start else offset for offset in sections]
    struct.pack_into(f"{layout.order}{_N_SECTIONS}Q", content, layout.map_start, *moved)


def _reference(layout: _StataLayout, column: int, row: int) -> bytes:
    """Encode what a cell holds in place of a long text: the column and row, from 1, under which it is stored."""
    column_bytes = {117: 4, 118: 2, 119: 3}[layout.release]
    order: Literal["little", "big"] = "little" if layout.order == "<" else "big"
    return column.to_bytes(column_bytes, order) + row.to_bytes(8 - column_bytes, order)


def _write(output: OutputTable, suffix: str, stream: IO[bytes]) -> list[str]:
    """Write a new file, and return messages about what had to change."""
    table = readstat_output.prepare_table(output, _LIMITS)
    readstat_output.save("dta", table.frame, stream, **table.options)
    return table.messages


DTA = TableFormat(
    name="Stata",
    signature=rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    read=_read,
    library="pyreadstat",
    suffixes=(".dta",),
    write=_write,
    keeps_labels=True,
)
