"""What a file format provides, and the records that its reader returns and its writer takes.

A new format is a module that defines a `TableFormat`, and an entry in `registry`.
"""

import datetime
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.files import is_out_of_room
from rifle_cvx._utils.interrupts import interrupts_unwrapped
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.io.tables.cells.texts import Record, TextBlock, Texts
from rifle_cvx.io.tables.delimited import Dialect
from rifle_cvx.io.tables.formats.description import TableMetadata
from rifle_cvx.io.tables.layout.sheet import Sheet
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource
from rifle_cvx.preprocessing.frames import Frame
from rifle_cvx.preprocessing.series import has_long_integers

# The name of a column of row names, which files leave unnamed.
ROW_NAMES = ""
# For each column's position in a file, the values to store, indexed by their row in it.
ImputedCells = Mapping[int, pd.Series]


@dataclass(frozen=True)
class FileRewriter:
    """A way to write the input file again with only its imputed cells changed.

    The output must have one of `suffixes`. `write` takes the imputed cells, the suffix and the output stream. `losses`
    has a message for each thing that even this copy loses. A file that was read in batches is written by
    `write_batches`, which takes the imputed cells of one batch after another.
    """

    suffixes: tuple[str, ...]
    write: Callable[[ImputedCells, str, IO[bytes]], None]
    losses: Sequence[str] = ()
    write_batches: Callable[[Iterable[ImputedCells], str, IO[bytes]], None] | None = None


@dataclass(frozen=True)
class UntypedContent:
    """The content of a file whose header and column types must be inferred: delimited text, or a sheet.

    `records` iterates over its rows. `records_and_blocks` is a quicker alternative: given the table's width, it may
    yield consecutive rows of that width as one block. Text has a `dialect` and a workbook a `sheet`. `original` can
    write the file again with imputed values, if its format allows that.
    """

    records: Callable[[], Iterator[Record]]
    dialect: Dialect | None = None
    sheet: Sheet | None = None
    original: FileRewriter | None = None
    records_and_blocks: Callable[[int], Iterator[Record | TextBlock]] | None = None


@dataclass(frozen=True)
class TypedContent:
    """A file whose columns have types of their own. Labelled columns hold their codes.

    `declared` has, by column and row, the codes of the cells that the file declares missing, which are NA in `frame`.
    `index` names the columns that label the rows, and `opaque` those that no model can use, such as lists.
    `levels` names those that are stored as numbers, but are categories to a model.
    """

    frame: pd.DataFrame
    description: TableMetadata = field(default_factory=TableMetadata)
    declared: Mapping[str, pd.Series] = field(default_factory=dict)
    index: Sequence[str] = ()
    opaque: Sequence[str] = ()
    levels: Sequence[str] = ()
    original: FileRewriter | None = None


class BatchedContent(NamedTuple):
    """A file of typed columns that is read a few rows at a time, afresh for each pass."""

    read: Callable[[], Iterator[TypedContent]]
    n_rows: int


class OutputBlock(NamedTuple):
    """A block to write. Where `text` has a cell that is not null, a text file gets that in place of its value."""

    frame: pd.DataFrame
    text: Mapping[str, Texts] = MappingProxyType({})


@dataclass(frozen=True)
class OutputTable:
    """A table to write afresh. In a text file, `above` replaces the header and `below` follows the rows.

    `given` is the frame that the user passed, whose types may be richer than those of pandas. With `is_streamed`,
    the blocks may not fit in memory together. Text that a spreadsheet would run as a formula, or that the reader
    would misread, is written with a leading apostrophe, unless `verbatim`.
    """

    blocks: Iterable[OutputBlock]
    description: TableMetadata = field(default_factory=TableMetadata)
    dialect: Dialect = field(default_factory=Dialect)
    verbatim: bool = False
    above: Sequence[list[str]] | None = None
    below: Sequence[list[str]] = ()
    given: "Frame | None" = None
    is_streamed: bool = False

    def to_frame(self) -> pd.DataFrame:
        """Return all the blocks as one frame."""
        frames = [block.frame for block in self.blocks]
        return frames[0] if len(frames) == 1 else concatenate_frames(frames)


@dataclass(frozen=True, kw_only=True)
class TableFormat:
    """A file format: how to recognise, read and write it.

    Attributes
    ----------
    name : str
        The format's name in messages.
    signature : bytes
        A regular expression that matches the start of a file.
    read : callable
        Reads a whole file.
    library : str, optional
        The optional module that the format needs.
    suffixes : tuple of str
        The suffixes that select this format for writing.
    write : callable, optional
        Takes a table, the suffix and a stream, and returns messages about what had to change.
    keeps_index : bool
        Whether `write` is given a frame's index as an index.
    keeps_labels : bool
        Whether `write` stores the labels of the table's description.
    read_large : callable, optional
        Replaces `read` where memory must stay bounded.
    """

    name: str
    signature: bytes
    read: Callable[[TableSource, ReadOptions, ReaderMessages], UntypedContent | TypedContent]
    library: str | None = None
    suffixes: tuple[str, ...] = ()
    write: Callable[[OutputTable, str, IO[bytes]], list[str]] | None = None
    keeps_index: bool = False
    keeps_labels: bool = False
    read_large: Callable[[TableSource, ReadOptions, ReaderMessages], TypedContent | BatchedContent] | None = None


@contextmanager
def library_errors(action: str) -> Iterator[None]:
    """Guard a call to a format's library: unwrap interrupts, convert errors, and silence openpyxl's warnings."""
    with interrupts_unwrapped(), as_table_errors(action), ignored_warnings(module="openpyxl"):
        yield


@contextmanager
def as_table_errors(action: str) -> Iterator[None]:
    """Convert the many types of error that libraries raise on a damaged file to a `TableError`."""
    try:
        yield
    except (TableError, MemoryError, BrokenPipeError):
        raise
    except Exception as error:
        if is_out_of_room(error):
            raise
        raise TableError(f"cannot {action}: {str(error) or type(error).__name__}") from error


def concatenate_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate the rows of frames.

    Categories keep their order, and long integers their digits, even where a frame has only missing values.
    """
    common_dtypes = {}
    names = frames[0].columns
    is_always_float = pd.concat([frame.dtypes == np.float64 for frame in frames], axis=1).eq(True).all(axis=1)
    for name in names[~is_always_float[names]]:
        dtypes = [frame[name].dtype for frame in frames if frame[name].notna().any()]
        if dtypes and all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
            levels = dict.fromkeys(level for dtype in dtypes for level in dtype.categories)
            is_ordered = all(dtype == dtypes[0] and dtype.ordered for dtype in dtypes)
            common_dtypes[name] = pd.CategoricalDtype(list(levels), is_ordered)
        elif any(has_long_integers(frame[name]) for frame in frames) and len({dtype.kind for dtype in dtypes}) == 1:
            common_dtypes[name] = "Int64" if dtypes[0].kind == "i" else "UInt64"
    if common_dtypes:
        frames = [frame.astype(common_dtypes) for frame in frames]
    return pd.concat(frames, ignore_index=True)


def plain_values(column: pd.Series) -> list[object]:
    """Return a column as Python's own values. Timestamps become dates if they are all at midnight."""
    if pd.api.types.is_datetime64_dtype(column):
        present = column.dropna()
        if (present.dt.normalize() == present).all() and present.dt.year.between(1, 9999).all():
            column = column.dt.date
    return [value.item() if isinstance(value, np.generic) else value for value in column.tolist()]


def as_timestamps(column: pd.Series) -> pd.Series:
    """Convert a column of datetime objects with no time zone, perhaps among dates. Leave any other unchanged.

    pandas' own inference gives up on such a mixture, and before version 3 on years outside 1677 to 2262.
    """
    present = column.dropna() if column.dtype == object else []
    if not any(isinstance(value, datetime.datetime) for value in present):
        return column
    if not all(isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None for value in present):
        return column
    unit = "ns" if any(getattr(value, "nanosecond", 0) for value in present) else "us"
    timestamps = np.full(len(column), "NaT", f"datetime64[{unit}]")
    timestamps[column.notna().to_numpy()] = [pd.Timestamp(value).as_unit(unit).to_datetime64() for value in present]
    return pd.Series(timestamps, column.index)


def of_one_type(column: pd.Series) -> pd.Series:
    """Convert a column that mixes text with other values to text, for formats whose columns have one type."""
    if column.dtype != object:
        return column
    is_text = {isinstance(value, str) for value in column.dropna()}
    return column.map(str, na_action="ignore") if len(is_text) > 1 else column
