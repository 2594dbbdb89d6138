"""`read_table`."""

import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from rifle_cvx.tables.files import ROW_NAMES
from rifle_cvx.tables.options import ReadOptions, TableWarning
from rifle_cvx.tables.source import Source
from rifle_cvx.tables.table import Table


def read_table(
    source: Any,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip: int | None = None,
    header: bool = True,
    na: Any = (),
    ignore: Sequence[str] = (),
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    ids: Sequence[str] = (),
    keep_empty_rows: bool = False,
) -> pd.DataFrame:
    """Read a path, "-", an open file, or a list of them stacked by column name.

    The reader's guesses are listed in `frame.attrs["notes"]`, and the doubtful ones are also warnings.
    Each option does what the command-line flag of its name does.

    Parameters
    ----------
    sep, decimal, encoding, skip : None detects them. `skip` counts the lines above the header.
    sheet : an Excel sheet's name, or its position from 1.
    na : more codes for a gap: "CODE" or "COLUMN=CODE", a list of those, or {column: codes}.
    ignore, categorical, numeric : columns to drop, to read as levels, and to read as numbers.
    ids : columns to make the index.
    keep_empty_rows : keep every row of bare separators, even where it looks like a blank line.

    Raises
    ------
    TableError
        If the file is malformed or ambiguous. The message names the option that settles it.
    """
    options = ReadOptions(
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        skip=skip,
        header=header,
        na=na,
        ignore=ignore,
        categorical=categorical,
        numeric=numeric,
        ids=ids,
        keep_empty_rows=keep_empty_rows,
    )
    table = Table([Source(each) for each in (source if isinstance(source, list | tuple) else [source])], options)
    frame = table.whole().drop(columns=table.ignored)
    if ROW_NAMES in frame and ROW_NAMES not in table.names:
        frame.index = _row_index(frame.pop(ROW_NAMES))
    if table.ids:
        frame = frame.set_index(table.ids)
    for message in table.remarks.warnings:
        warnings.warn(message, TableWarning, stacklevel=2)
    frame.attrs["notes"] = table.remarks.notes + table.remarks.warnings
    return frame


def _row_index(names: pd.Series) -> pd.Index:
    """Row names that only count the rows, from 0 or from 1, say nothing."""
    if not names.astype(str).str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        return pd.Index(names).rename(None)
    index = pd.Index(names.astype("int64")).rename(None)
    counting = any(index.equals(pd.RangeIndex(start, start + len(index))) for start in (0, 1))
    return pd.RangeIndex(len(index)) if counting else index
