"""`write_table`, and the block-by-block writer behind it."""

import csv
import datetime
import gzip
import io
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx.support.files import PathLike, atomic_write, check_writable
from rifle_cvx.tables import formats
from rifle_cvx.tables.delimited import Dialect
from rifle_cvx.tables.escapes import escaped, is_formula
from rifle_cvx.tables.numbers import number_text, plain_numbers
from rifle_cvx.tables.options import TableError, TableWarning, decimal_mark, separator


class Rows(NamedTuple):
    """A block to write. Where `text` is not None for a cell, a text file gets that in place of its value."""

    frame: pd.DataFrame
    text: np.ndarray | None = None


def write_table(
    frame: pd.DataFrame, path: PathLike, *, sep: str | None = None, decimal: str = ".", verbatim: bool = False
) -> None:
    """Write a table atomically, in the format that the path's suffix names; "-" is CSV on standard output.

    In text files, a cell that a spreadsheet would run or that `read_table` would misread gets a leading
    apostrophe, with a warning; `verbatim` turns that off. An index other than 0, 1, 2… is written too.
    """
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"write_table takes a DataFrame and then a path; got a {type(frame).__name__} first")
    names = frame.columns.map(str)
    if not names.is_unique or names.empty:
        raise TableError("a table needs at least one column, and no two with the same name")
    frame = frame.set_axis(names, axis=1)
    has_index = frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame)))
    if has_index and output_format(path) != "parquet":
        unnamed = "" if output_format(path) in ("text", "excel") else "row_name"
        frame = frame.reset_index(names=[unnamed if name is None else str(name) for name in frame.index.names])
    dialect = Dialect(
        separator(sep or named_separator(path) or ("," if decimal == "." else ";")), decimal_mark(decimal)
    )
    if message := write_rows([Rows(frame)], path, dialect, verbatim=verbatim):
        warnings.warn(message, TableWarning, stacklevel=2)


def output_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix in (".xls", ".ods", ".zip", ".bz2", ".xz", ".json"):
        raise TableError(f"cannot write {suffix} files; use .csv, .tsv, .csv.gz, {', '.join(formats.SUFFIXES)}")
    return formats.SUFFIXES.get(suffix, "text")


def named_separator(path: PathLike) -> str | None:
    return "\t" if os.fspath(path).lower().removesuffix(".gz").endswith((".tsv", ".tab")) else None


def check_output(path: PathLike) -> None:
    """Fail now, before any long work, if the table could not be written there."""
    if path != "-":
        check_writable(path)
        if output_format(path) != "text":
            formats.library(output_format(path))


def write_rows(
    blocks: Iterable[Rows],
    path: PathLike,
    dialect: Dialect,
    *,
    verbatim: bool,
    above: Sequence[list[str]] | None = None,
) -> str | None:
    """Write the blocks, and return a message if cells were marked. `above` replaces a text file's header."""
    kind = output_format(path)
    with _destination(path) as stream:
        if kind == "text":
            marked = _write_text(blocks, stream, dialect, verbatim, above)
        else:
            frames = [block.frame for block in blocks]
            frame = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
            if kind == "excel":
                formats.write_sheet(_sheet_rows(frame, verbatim), stream)
            else:
                formats.write_typed(frame, kind, stream)
            marked = 0
    if not marked:
        return None
    return (
        f"{marked} text cell{'s' * (marked > 1)} got a leading apostrophe, so as not to be run as a formula or "
        "misread. rifle_cvx removes it on reading, and --verbatim leaves it off."
    )


@contextmanager
def _destination(path: PathLike) -> Iterator[BinaryIO]:
    with ExitStack() as stack:
        if path == "-":
            sys.stdout.flush()
        stream: Any = sys.stdout.buffer if path == "-" else stack.enter_context(atomic_write(path))
        if os.fspath(path).lower().endswith(".gz"):
            stream = stack.enter_context(gzip.GzipFile("", "wb", 6, stream, mtime=0))
        yield stream
        stream.flush()


def _write_text(
    blocks: Iterable[Rows],
    stream: BinaryIO,
    dialect: Dialect,
    verbatim: bool,
    above: Sequence[list[str]] | None,
) -> int:
    cells = _Cells(dialect.decimal, verbatim)
    # csv quotes a line break only if it is in the terminator, so rows are made with both and then trimmed.
    writer = csv.writer(_Lines(), delimiter=dialect.sep, lineterminator="\r\n")
    text = io.TextIOWrapper(stream, dialect.encoding, newline="", write_through=True)
    try:
        for number, (frame, written) in enumerate(blocks):
            lines = [f"sep={dialect.sep}"] * (dialect.sep_line and number == 0)
            if number == 0:
                top = [cells.guarded(np.array(row, dtype=object)) for row in above or []]
                rows = top if above is not None else [[cells.of_value(name) for name in frame.columns]]
                lines += [_header_line(row, writer, dialect.sep) for row in rows]
            columns = [
                cells.of_column(column, None if written is None else written[:, j])
                for j, (_, column) in enumerate(frame.items())
            ]
            # A row of bare separators could be taken for a blank line.
            lines += [writer.writerow(row if any(row) else ["NA"] * len(row)) for row in zip(*columns, strict=True)]
            text.write("".join(line + dialect.newline for line in lines))
    except UnicodeEncodeError as error:
        raise TableError(f"cannot write {error.object[error.start]!r} in {dialect.encoding}") from None
    finally:
        text.detach()
    return cells.marked


def _header_line(row: Iterable[str], writer: Any, sep: str) -> str:
    line: str = writer.writerow(row)
    # A lone name that holds another separator would otherwise be split on reading.
    return f'"{line}"' if sep not in line and '"' not in line and any(other in line for other in ",;\t|") else line


class _Lines:
    """Makes `csv.writer.writerow` return its line."""

    def write(self, line: str) -> str:
        return line[:-2]


class _Cells:
    """Turns values into text, counting the cells that it marks."""

    def __init__(self, decimal: str, verbatim: bool) -> None:
        self._decimal, self._verbatim, self.marked = decimal, verbatim, 0

    def of_column(self, column: pd.Series, written: np.ndarray | None) -> np.ndarray:
        texts = np.full(len(column), "", dtype=object)
        needed = column.notna().to_numpy()
        if written is not None:
            given = pd.notna(written)
            texts[given], needed = self.guarded(written[given]), needed & ~given
        if column.dtype == np.float64 and self._decimal == ".":
            texts[needed] = list(map(repr, column.to_numpy()[needed].tolist()))
        else:
            texts[needed] = [self.of_value(value) for value in _plain_values(column[needed])]
        return texts

    def of_value(self, value: Any) -> str:
        if isinstance(value, float):
            return number_text(float(value), self._decimal)
        text = str(value)
        if self._verbatim or isinstance(value, int) or escaped(text) == text:
            return text
        self.marked += 1
        return escaped(text)

    def guarded(self, texts: np.ndarray) -> np.ndarray:
        """Text from a file, as it was but for formulas."""
        if self._verbatim or plain_numbers(texts) is not None:
            return texts
        risky = pd.Series(texts).isin([text for text in set(texts) if is_formula(text)]).to_numpy()
        self.marked += int(risky.sum())
        return np.where(risky, "'" + texts, texts)


def _plain_values(column: pd.Series) -> list[Any]:
    if column.dtype.kind == "M" and column.dt.tz is None and (column.dropna().dt.normalize() == column.dropna()).all():
        column = column.dt.date
    return [value.item() if isinstance(value, np.generic) else value for value in column.tolist()]


def _sheet_rows(frame: pd.DataFrame, verbatim: bool) -> list[list[Any]]:
    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        is_number = (
            isinstance(value, int | float) and math.isfinite(value) and (isinstance(value, float) or abs(value) < 1e15)
        )
        if is_number or (isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None):
            return value
        return str(value) if verbatim else escaped(str(value), formulas=False)

    columns = [[cell(value) for value in [name, *_plain_values(column)]] for name, column in frame.items()]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return [row if any(value is not None for value in row) else ["NA"] * len(row) for row in rows]
