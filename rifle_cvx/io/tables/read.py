"""`read_table`, which reads a user's files into one data frame."""

import re
import warnings
from collections.abc import Sequence
from typing import IO

import pandas as pd

from rifle_cvx._utils.files import PathLike
from rifle_cvx.io.tables.formats.base import ROW_NAMES
from rifle_cvx.io.tables.formats.description import ColumnMetadata
from rifle_cvx.io.tables.options import MissingCodes, ReadOptions, TableWarning
from rifle_cvx.io.tables.source import TableSource
from rifle_cvx.io.tables.table import Table
from rifle_cvx.io.tables.typed_file import TypedFile

# The names under which an index with no name is saved. The first alternative is the empty name.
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
    na: MissingCodes = (),
    ignore: Sequence[str] = (),
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    ids: Sequence[str] = (),
    keep_empty_rows: bool = False,
) -> pd.DataFrame:
    r"""Read a table from delimited text, a workbook, or the file of a statistics package.

    The format is recognised from the content, and the file may be compressed. Each option does what the command-line
    flag of its name does.

    Parameters
    ----------
    source : path, "-", open file, or list of them
        What to read. "-" is standard input. Several files are stacked by column name.
    sep : str, optional
        The separator: one character, or a name such as "tab". By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark. By default it is detected.
    encoding : str, optional
        The encoding of a text file. By default it is detected.
    sheet : str or int, optional
        An Excel sheet's name, or its position from 1. The default is the first visible one that is not notes.
    skip : int, optional
        The number of lines above the header. By default it is detected.
    footer : int, optional
        The number of rows of totals or notes below the data. By default it is detected.
    header : bool, default True
        Whether the file has a header. Without one, the columns are called x0, x1 and so on.
    na : str, float, list or dict, optional
        More codes for a missing value: "CODE" or "COLUMN=CODE", a list of those, or {column: codes}.
    ignore : sequence of str, optional
        Columns to drop.
    categorical : sequence of str, optional
        Columns to read as levels.
    numeric : sequence of str, optional
        Columns to read as numbers.
    ids : sequence of str, optional
        Columns to make the index.
    keep_empty_rows : bool, default False
        Whether to keep every row of bare separators, even where it looks like a blank line or closes the file.

    Returns
    -------
    pandas.DataFrame
        The table. The reader's guesses are listed in `attrs["notes"]`. A file's labels are kept in
        `attrs["description"]`, where `write_table` finds them.

    Raises
    ------
    TableError
        If the file is malformed or ambiguous. The message names the option that settles it.

    Warns
    -----
    TableWarning
        For each guess that may well be wrong.

    Examples
    --------
    >>> import io
    >>> import rifle_cvx as rc
    >>> file = io.StringIO("age;height\n31;1,75\n-999;1,62\n")
    >>> rc.read_table(file, na="age=-999")
        age  height
    0  31.0    1.75
    1   NaN    1.62
    """
    options = ReadOptions(
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        skip=skip,
        footer=footer,
        header=header,
        na=na,
        ignore=ignore,
        categorical=categorical,
        numeric=numeric,
        ids=ids,
        keep_empty_rows=keep_empty_rows,
        all_rows_are_records=keep_empty_rows,
    )
    files = source if isinstance(source, list | tuple) else [source]
    table = Table([TableSource(file) for file in files], options)
    frame = _with_index(table.to_frame().drop(columns=table.ignored), table)
    for message in table.messages.warnings:
        warnings.warn(message, TableWarning, stacklevel=2)
    frame.attrs["notes"] = table.messages.notes + table.messages.warnings
    if table.description.label or any(
        variable != ColumnMetadata() for variable in table.description.variables.values()
    ):
        frame.attrs["description"] = table.description.to_text()
    return frame


def _with_index(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Index the rows by the user's identifiers, or else by the index or row names that the file has."""
    first_file = table.files[0]
    saved = [name for name in first_file.index if name in frame] if isinstance(first_file, TypedFile) else []
    if saved and not table.ids:
        frame = frame.set_index(saved).rename_axis([None if _UNNAMED.fullmatch(name) else name for name in saved])
    elif ROW_NAMES in frame and ROW_NAMES not in table.names:
        frame.index = _row_index(frame.pop(ROW_NAMES))
    if table.ids:
        frame = frame.set_index(table.ids)
    return frame


def _row_index(names: pd.Series) -> pd.Index:
    """Turn row names into an index. Those that only count the rows, from 0 or from 1, give the default index."""
    # Row names become integers only if they have no leading zeros, and at most the 18 digits that always fit in int64.
    if not names.astype(str).str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        return pd.Index(names).rename(None)
    index = pd.Index(names.astype("int64")).rename(None)
    counting = any(index.equals(pd.RangeIndex(start, start + len(index))) for start in (0, 1))
    return pd.RangeIndex(len(index)) if counting else index
