"""SAS transport files, and .sas7bdat, which is only read."""

import math
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from rifle_cvx.io.tables.formats import calendars, readstat, readstat_output
from rifle_cvx.io.tables.formats.base import FileRewriter, ImputedCells, OutputTable, TableFormat, TypedContent
from rifle_cvx.io.tables.formats.description import Code
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource

# A transport file is made of records of this length.
_RECORD_BYTES = 80
_LIMITS = readstat_output.FormatLimits(
    calendar=calendars.SAS,
    file_label=40,
    variable_label=256,
    text=32_767,
    pads_text=True,
    smallest_number=16.0**-65,
    # IBM's floats reach 2^252, but pyreadstat writes everything from here on as the largest of them.
    largest_number=2.0**249,
    has_infinity=True,
)


def _read_transport(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> TypedContent:
    """Read a transport file, and keep its bytes so that imputed values can be stored in them."""
    content = Path(source.plain_path()).read_bytes()
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise TableError(f"{source.name} holds several SAS data sets; export the one to read on its own")
    parsed = readstat.read(source, "xport", options.encoding)
    columns = parsed.columns
    metadata = parsed.metadata
    names = list(columns.frame.columns)
    is_text = [metadata.readstat_variable_types[name] == "string" for name in names]
    start = content.index(b"HEADER RECORD*******OBS") + _RECORD_BYTES
    rows = readstat.FixedWidthRows(start, [metadata.variable_storage_width[name] for name in names])
    declared = {}
    for j, name in enumerate(names):
        if is_text[j]:
            continue
        # A missing number's first byte is "." or, for the special ones that pyreadstat does not report, a letter.
        missing_rows = np.flatnonzero(columns.frame[name].isna()).tolist()
        first_bytes = [content[offset] for offset in rows.offsets(j, missing_rows)]
        codes = pd.Series([f".{chr(byte)}" for byte in first_bytes], missing_rows, dtype=object)
        # The codes have a dot in front, as in ".A", so an ordinary missing value gives "..".
        is_special = codes != ".."
        if is_special.any():
            declared[name] = codes[is_special]

    def encode_cell(j: int, row: int, value: Code) -> bytes:
        if is_text[j]:
            return str(value).encode(options.encoding or "utf-8").ljust(rows.widths[j])
        return _ibm_float(float(value))[: rows.widths[j]]

    def write_imputed(imputed: ImputedCells, suffix: str, stream: IO[bytes]) -> None:
        new_content = bytearray(content)
        rows.overwrite(new_content, imputed, names, encode_cell)
        stream.write(new_content)

    return replace(columns, declared=declared, original=FileRewriter(XPT.suffixes, write_imputed))


def _ibm_float(value: float) -> bytes:
    """Encode a number in IBM hexadecimal floating point: value = ±fraction × 16^power, with 1/16 ≤ fraction < 1.

    The first byte has the sign bit and power + 64. The other seven have the fraction's 56 bits.
    """
    _, binary_exponent = math.frexp(value)
    power = math.ceil(binary_exponent / 4)
    if not value or power < -64:
        return bytes(8)
    if power > 63:
        raise ValueError
    sign_bit = 128 if value < 0 else 0
    fraction = int(math.ldexp(abs(value), 56 - 4 * power))
    return bytes([sign_bit + 64 + power]) + fraction.to_bytes(7)


def _write_transport(output: OutputTable, suffix: str, stream: IO[bytes]) -> list[str]:
    """Write a new transport file, and return messages about what had to change."""
    table = readstat_output.prepare_table(output, _LIMITS)
    readstat_output.save("xport", table.frame, stream, **table.options)
    return table.messages


def _read_data_set(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> TypedContent:
    return readstat.read(source, "sas7bdat", options.encoding).columns


XPT = TableFormat(
    name="SAS transport",
    signature=rb"HEADER RECORD\*{7}LIB",
    read=_read_transport,
    library="pyreadstat",
    suffixes=(".xpt",),
    write=_write_transport,
)
SAS7BDAT = TableFormat(name="SAS", signature=rb"\x00{12}\xc2\xea\x81\x60", read=_read_data_set, library="pyreadstat")
