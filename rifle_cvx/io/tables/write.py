"""`write_table`, and what every writer shares: the checks, the compression and the atomic file."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import IO

import pandas as pd

from rifle_cvx._utils.blocks import Blocks, StreamedBlocks
from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.files import PathLike, atomic_write, check_writable
from rifle_cvx.io.tables.compression import compressing
from rifle_cvx.io.tables.delimited import Dialect
from rifle_cvx.io.tables.formats.base import ROW_NAMES, OutputBlock, OutputTable, TableFormat, library_errors
from rifle_cvx.io.tables.formats.description import TableMetadata
from rifle_cvx.io.tables.formats.registry import output_format, output_suffix
from rifle_cvx.io.tables.formats.sas import XPT
from rifle_cvx.io.tables.formats.text import SEPARATORS, TEXT
from rifle_cvx.io.tables.options import TableError, TableWarning, decimal_mark, separator
from rifle_cvx.preprocessing.frames import Frame, as_pandas, is_frame


def write_table(
    frame: Frame, path: PathLike, *, sep: str | None = None, decimal: str = ".", verbatim: bool = False
) -> None:
    """Write a table atomically, in the format that the path's suffix names.

    An index other than 0, 1, 2… is written too, and so are the labels that `read_table` found, where the format
    has them.

    Parameters
    ----------
    frame : pandas, polars or Arrow table
        The table to write.
    path : str or path
        Where to write it. A further suffix such as .gz compresses it. "-" is CSV on standard output.
    sep : str, optional
        The separator of a text file. The default is the one that the suffix implies, or else a comma, or a semicolon
        if the decimal mark is a comma.
    decimal : {".", ","}, default "."
        The decimal mark of a text file.
    verbatim : bool, default False
        In text files, a cell that a spreadsheet would run or that `read_table` would misread gets a leading
        apostrophe, with a warning. True turns that off.

    Raises
    ------
    TableError
        If the table cannot be written in that format.

    Warns
    -----
    TableWarning
        If cells were marked, or if the format loses something that the table has.

    Examples
    --------
    >>> import pandas as pd
    >>> import rifle_cvx as rc
    >>> rc.write_table(pd.DataFrame({"age": [31, 45], "height": [1.75, None]}), "people.csv")
    >>> rc.read_table("people.csv")
       age  height
    0   31    1.75
    1   45     NaN
    """
    if not is_frame(frame):
        raise TypeError(f"write_table takes a DataFrame and then a path; got a {type(frame).__name__} first")
    table: pd.DataFrame = as_pandas(frame)
    names = table.columns.map(str)
    if not names.is_unique or names.empty:
        raise TableError("a table needs at least one column, and no two with the same name")
    description = TableMetadata.from_text(frame.attrs.get("description") if isinstance(frame, pd.DataFrame) else None)
    table = table.set_axis(names, axis=1)
    has_index = table.index.names != [None] or not table.index.equals(pd.RangeIndex(len(table)))
    if has_index and not output_format(path).keeps_index:
        table = table.reset_index(names=[ROW_NAMES if name is None else str(name) for name in table.index.names])
    default_sep = "," if decimal == "." else ";"
    dialect = Dialect(separator(sep or named_separator(path) or default_sep), decimal_mark(decimal))
    messages = write_output(OutputTable([OutputBlock(table)], description, dialect, verbatim, given=frame), path)
    for message in messages + _lost_labels(description, names, output_format(path)):
        warnings.warn(message, TableWarning, stacklevel=2)


def _lost_labels(description: TableMetadata, names: pd.Index, target: TableFormat) -> list[str]:
    """Return a warning if the format drops labels that the table has."""
    # Nobody expects labels in a text file. SAS keeps some, and its writer reports the rest.
    if target is TEXT or target is XPT or target.keeps_labels:
        return []
    owners = ["the file"] if description.label else []
    labelled = [name for name in names if description[name].label or description[name].labels]
    if labelled:
        owners.append(name_list(labelled))
    if not owners:
        return []
    return [f"{target.name} files do not keep the labels and codes of {' and of '.join(owners)}."]


def named_separator(path: PathLike) -> str | None:
    """Return the separator that the path's suffix implies, such as a tab for .tsv, or None."""
    return SEPARATORS.get(output_suffix(path))


def check_output(path: PathLike) -> None:
    """Fail now, before any long work, if the table could not be written there."""
    output_format(path)
    if path != "-":
        check_writable(path)


def write_output(output: OutputTable, path: PathLike) -> list[str]:
    """Write a table afresh, and return what the user should know about the result."""
    target = output_format(path)
    assert target.write is not None
    with destination(path) as stream:
        if target is TEXT:
            return target.write(output, output_suffix(path), stream)
        # All the rows are made first, so that errors in making them are not blamed on the library.
        lazy_frames = (block.frame for block in output.blocks)
        frames = StreamedBlocks(lambda: lazy_frames).persist() if output.is_streamed else Blocks(list(lazy_frames))
        output = replace(output, blocks=frames.results(OutputBlock))
        with library_errors(f"write this table as {target.name}"):
            return target.write(output, output_suffix(path), stream)


@contextmanager
def destination(path: PathLike) -> Iterator[IO[bytes]]:
    """Open standard output for "-", or else a file that appears only when complete, compressed as its suffix asks."""
    if path == "-":
        sys.stdout.flush()
    with nullcontext(sys.stdout.buffer) if path == "-" else atomic_write(path) as stream:
        with compressing(stream, os.fspath(path)) as compressed:
            yield compressed
        stream.flush()
