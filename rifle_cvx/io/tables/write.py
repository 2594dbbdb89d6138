"""`write_table`, and what every writer shares: the checks, the compression and the atomic file."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import IO

import pandas as pd

from rifle_cvx._utils.blocks import Blocks, Streamed
from rifle_cvx._utils.checks import name_list
from rifle_cvx._utils.files import PathLike, atomic_write, check_writable
from rifle_cvx.io.tables.delimited import Dialect
from rifle_cvx.io.tables.formats.base import ROW_NAMES, Format, Output, Rows, library_errors
from rifle_cvx.io.tables.formats.description import Description
from rifle_cvx.io.tables.formats.registry import output_format, output_suffix
from rifle_cvx.io.tables.formats.sas import XPT
from rifle_cvx.io.tables.formats.text import SEPARATORS, TEXT
from rifle_cvx.io.tables.options import TableError, TableWarning, decimal_mark, separator
from rifle_cvx.io.tables.packing import packed
from rifle_cvx.preprocessing.frames import Frame, as_pandas, is_frame


def write_table(
    frame: Frame, path: PathLike, *, sep: str | None = None, decimal: str = ".", verbatim: bool = False
) -> None:
    """Write a pandas, polars or Arrow table atomically, in the format that the path's suffix names.

    "-" is CSV on standard output. In text files, a cell that a spreadsheet would run or that `read_table` would
    misread gets a leading apostrophe, with a warning; `verbatim` turns that off. An index other than 0, 1, 2… is
    written too, and so are the labels that `read_table` found, where the format has them.
    """
    if not is_frame(frame):
        raise TypeError(f"write_table takes a DataFrame and then a path; got a {type(frame).__name__} first")
    table: pd.DataFrame = as_pandas(frame)
    names = table.columns.map(str)
    if not names.is_unique or names.empty:
        raise TableError("a table needs at least one column, and no two with the same name")
    description = Description.from_text(frame.attrs.get("description") if isinstance(frame, pd.DataFrame) else None)
    table = table.set_axis(names, axis=1)
    has_index = table.index.names != [None] or not table.index.equals(pd.RangeIndex(len(table)))
    if has_index and not output_format(path).keeps_index:
        table = table.reset_index(names=[ROW_NAMES if name is None else str(name) for name in table.index.names])
    dialect = Dialect(
        separator(sep or named_separator(path) or ("," if decimal == "." else ";")), decimal_mark(decimal)
    )
    messages = write_output(Output([Rows(table)], description, dialect, verbatim, given=frame), path)
    for message in messages + _lost_labels(description, names, output_format(path)):
        warnings.warn(message, TableWarning, stacklevel=2)


def _lost_labels(description: Description, names: pd.Index, target: Format) -> list[str]:
    """Nobody expects labels in a text file. SAS keeps some, and its writer reports the rest."""
    if target is TEXT or target is XPT or target.keeps_labels:
        return []
    labelled = [name for name in names if description[name].label or description[name].labels]
    owners = ["the file"] * bool(description.label) + ([name_list(labelled)] if labelled else [])
    return [f"{target.name} files do not keep the labels and codes of {' and of '.join(owners)}."] if owners else []


def named_separator(path: PathLike) -> str | None:
    return SEPARATORS.get(output_suffix(path))


def check_output(path: PathLike) -> None:
    """Fail now, before any long work, if the table could not be written there."""
    output_format(path)
    if path != "-":
        check_writable(path)


def write_output(output: Output, path: PathLike) -> list[str]:
    """Returns what the user should know about the result."""
    found = output_format(path)
    assert found.write is not None
    with destination(path) as stream:
        if found is TEXT:
            return found.write(output, output_suffix(path), stream)
        # Errors in making the rows are not the library's.
        made = (block.frame for block in output.blocks)
        frames = Streamed(lambda: made).kept() if output.is_streamed else Blocks(list(made))
        output = replace(output, blocks=frames.each(Rows))
        with library_errors(f"write this table as {found.name}"):
            return found.write(output, output_suffix(path), stream)


@contextmanager
def destination(path: PathLike) -> Iterator[IO[bytes]]:
    if path == "-":
        sys.stdout.flush()
    with nullcontext(sys.stdout.buffer) if path == "-" else atomic_write(path) as stream:
        with packed(stream, os.fspath(path)) as packing:
            yield packing
        stream.flush()
