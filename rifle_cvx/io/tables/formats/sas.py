"""SAS transport files, and .sas7bdat, which is only read."""

import math
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from rifle_cvx.io.tables.formats import calendars, readstat, readstat_output
from rifle_cvx.io.tables.formats.base import Columns, Fills, Format, Original, Output
from rifle_cvx.io.tables.formats.description import Code
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource

_RECORD = 80
_LIMITS = readstat_output.Limits(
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


def _read_transport(source: TableSource, options: ReadOptions, remarks: ReaderMessages) -> Columns:
    content = Path(source.plain_path()).read_bytes()
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise TableError(f"{source.name} holds several SAS data sets; export the one to read on its own")
    columns, _, metadata = readstat.read(source, "xport", options.encoding)
    names = list(columns.frame.columns)
    is_text = [metadata.readstat_variable_types[name] == "string" for name in names]
    start = content.index(b"HEADER RECORD*******OBS") + _RECORD
    rows = readstat.FixedRows(start, [metadata.variable_storage_width[name] for name in names])
    declared = {}
    for j, name in enumerate(names):
        # A missing number's first byte is "." or, for the special ones that pyreadstat does not report, a letter.
        gaps = [] if is_text[j] else np.flatnonzero(columns.frame[name].isna()).tolist()
        codes = pd.Series([f".{chr(content[offset])}" for offset in rows.offsets(j, gaps)], gaps, dtype=object)
        if (codes != "..").any():
            declared[name] = codes[codes != ".."]

    def encoded(j: int, row: int, value: Code) -> bytes:
        if is_text[j]:
            return str(value).encode(options.encoding or "utf-8").ljust(rows.widths[j])
        return _ibm_float(float(value))[: rows.widths[j]]

    def write_filled(fills: Fills, suffix: str, stream: IO[bytes]) -> None:
        filled = bytearray(content)
        rows.overwrite(filled, fills, names, encoded)
        stream.write(filled)

    return replace(columns, declared=declared, original=Original(XPT.suffixes, write_filled))


def _ibm_float(value: float) -> bytes:
    """A sign, a power of 16 above −64, and a fraction of 56 bits."""
    power = -(-math.frexp(value)[1] // 4)
    if not value or power < -64:
        return bytes(8)
    if power > 63:
        raise ValueError
    return bytes([128 * (value < 0) + 64 + power]) + int(math.ldexp(abs(value), 56 - 4 * power)).to_bytes(7)


def _write_transport(output: Output, suffix: str, stream: IO[bytes]) -> list[str]:
    frame, options, messages = readstat_output.prepared(output, _LIMITS)
    readstat_output.save("xport", frame, stream, **options)
    return messages


def _read_data_set(source: TableSource, options: ReadOptions, remarks: ReaderMessages) -> Columns:
    return readstat.read(source, "sas7bdat", options.encoding).columns


XPT = Format(
    name="SAS transport",
    signature=rb"HEADER RECORD\*{7}LIB",
    read=_read_transport,
    library="pyreadstat",
    suffixes=(".xpt",),
    write=_write_transport,
)
SAS7BDAT = Format(name="SAS", signature=rb"\x00{12}\xc2\xea\x81\x60", read=_read_data_set, library="pyreadstat")
