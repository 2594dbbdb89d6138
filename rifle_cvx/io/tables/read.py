"""`read_table`."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import IO

import pandas as pd

from rifle_cvx._utils.files import PathLike
from rifle_cvx.io.tables.formats.base import ROW_NAMES
from rifle_cvx.io.tables.formats.description import Variable
from rifle_cvx.io.tables.options import GapCodes, ReadOptions, TableWarning
from rifle_cvx.io.tables.source import Source
from rifle_cvx.io.tables.table import Table
from rifle_cvx.io.tables.typed import TypedFile

_UNNAMED = re.compile(r"|__index_level_\d+__")
Readable = PathLike | IO[bytes] | IO[str]


def read_table(
    source: Readable | list[Readable] | tuple[Readable, ...],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip: int | None = None,
    footer: int | None = None,
    header: bool = True,
    na: GapCodes = (),
    ignore: Sequence[str] = (),
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    ids: Sequence[str] = (),
    keep_empty_rows: bool = False,
) -> pd.DataFrame:
    """Read a path, "-", an open file, or a list of them stacked by column name.

    The reader's guesses are listed in `frame.attrs["notes"]`, and the doubtful ones are also warnings.
    A file's labels are kept in `frame.attrs["description"]`, where `write_table` finds them.
    Each option does what the command-line flag of its name does.

    Parameters
    ----------
    sep, decimal, encoding, skip, footer : None detects them. `skip` counts the lines above the header, and
        `footer` the rows of totals or notes below the data.
    sheet : an Excel sheet's name, or its position from 1.
    na : more codes for a gap: "CODE" or "COLUMN=CODE", a list of those, or {column: codes}.
    ignore, categorical, numeric : columns to drop, to read as levels, and to read as numbers.
    ids : columns to make the index.
    keep_empty_rows : keep every row of bare separators, even where it looks like a blank line or closes the file.

    Raises
    ------
    TableError
        If the file is malformed or ambiguous. The message names the option that settles it.
    """
    options = ReadOptions(**{name: value for name, value in locals().items() if name != "source"})
    options = replace(options, all_rows_are_records=keep_empty_rows)
    table = Table([Source(each) for each in (source if isinstance(source, list | tuple) else [source])], options)
    frame = table.whole().drop(columns=table.ignored)
    saved = [name for name in table.files[0].index if name in frame] if isinstance(table.files[0], TypedFile) else []
    if saved and not table.ids:
        frame = frame.set_index(saved).rename_axis([None if _UNNAMED.fullmatch(name) else name for name in saved])
    elif ROW_NAMES in frame and ROW_NAMES not in table.names:
        frame.index = _row_index(frame.pop(ROW_NAMES))
    if table.ids:
        frame = frame.set_index(table.ids)
    for message in table.remarks.warnings:
        warnings.warn(message, TableWarning, stacklevel=2)
    frame.attrs["notes"] = table.remarks.notes + table.remarks.warnings
    if table.description.label or any(each != Variable() for each in table.description.variables.values()):
        frame.attrs["description"] = table.description.to_text()
    return frame


def _row_index(names: pd.Series) -> pd.Index:
    """Row names that only count the rows, from 0 or from 1, say nothing."""
    if not names.astype(str).str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        return pd.Index(names).rename(None)
    index = pd.Index(names.astype("int64")).rename(None)
    counting = any(index.equals(pd.RangeIndex(start, start + len(index))) for start in (0, 1))
    return pd.RangeIndex(len(index)) if counting else index
