"""What a format provides. A new one is a file that defines a `Format`, and an entry in `registry`."""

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
from rifle_cvx.io.tables.formats.description import Description
from rifle_cvx.io.tables.layout.sheet import Sheet
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource
from rifle_cvx.preprocessing.frames import Frame
from rifle_cvx.preprocessing.series import has_long_integers

# The name of a column of row names, which files leave unnamed.
ROW_NAMES = ""
# For each column's position in a file, the values to store, indexed by their row in it.
Fills = Mapping[int, pd.Series]


@dataclass(frozen=True)
class Original:
    """How to write a file again under one of `suffixes` with only some cells changed, and what even that loses.

    A file that was read in batches is written by `write_batches`, from the fills of each in turn.
    """

    suffixes: tuple[str, ...]
    write: Callable[[Fills, str, IO[bytes]], None]
    losses: Sequence[str] = ()
    write_batches: Callable[[Iterable[Fills], str, IO[bytes]], None] | None = None


@dataclass(frozen=True)
class Cells:
    """A file whose header and column types must be worked out: delimited text, or a sheet.

    `runs` is a quicker `records`, which may give those of a stated width in blocks.
    """

    records: Callable[[], Iterator[Record]]
    dialect: Dialect | None = None
    sheet: Sheet | None = None
    original: Original | None = None
    runs: Callable[[int], Iterator[Record | TextBlock]] | None = None


@dataclass(frozen=True)
class Columns:
    """A file whose columns have types of their own. Labelled columns hold their codes.

    `declared` has the codes of the cells that the file declares missing, which are gaps in `frame`.
    `index` names the columns that label the rows, and `opaque` those that no model can use, such as lists.
    `levels` names those that are stored as numbers, but are categories to a model.
    """

    frame: pd.DataFrame
    description: Description = field(default_factory=Description)
    declared: Mapping[str, pd.Series] = field(default_factory=dict)
    index: Sequence[str] = ()
    opaque: Sequence[str] = ()
    levels: Sequence[str] = ()
    original: Original | None = None


class Batches(NamedTuple):
    """A file of typed columns that is read a few rows at a time, afresh for each pass."""

    read: Callable[[], Iterator[Columns]]
    n_rows: int


class Rows(NamedTuple):
    """A block to write. Where `text` has a cell that is not null, a text file gets that in place of its value."""

    frame: pd.DataFrame
    text: Mapping[str, Texts] = MappingProxyType({})


@dataclass(frozen=True)
class Output:
    """A table to write afresh. In a text file, `above` replaces the header and `below` follows the rows.

    `given` is the frame that the user passed, whose types may be richer than those of pandas. With `is_streamed`,
    the blocks may not fit in memory together.
    """

    blocks: Iterable[Rows]
    description: Description = field(default_factory=Description)
    dialect: Dialect = field(default_factory=Dialect)
    verbatim: bool = False
    above: Sequence[list[str]] | None = None
    below: Sequence[list[str]] = ()
    given: "Frame | None" = None
    is_streamed: bool = False

    def whole(self) -> pd.DataFrame:
        frames = [block.frame for block in self.blocks]
        return frames[0] if len(frames) == 1 else joined(frames)


@dataclass(frozen=True, kw_only=True)
class Format:
    """`signature` matches the start of a file. `write` takes the suffix, and returns what the user should know.

    `library` is the optional module that it needs. Only a format with `keeps_index` is given a frame's index
    as such, and only one with `keeps_labels` writes a description's labels. `read_large` stands in for `read`
    where memory must stay bounded.
    """

    name: str
    signature: bytes
    read: Callable[[TableSource, ReadOptions, ReaderMessages], Cells | Columns]
    library: str | None = None
    suffixes: tuple[str, ...] = ()
    write: Callable[[Output, str, IO[bytes]], list[str]] | None = None
    keeps_index: bool = False
    keeps_labels: bool = False
    read_large: Callable[[TableSource, ReadOptions, ReaderMessages], Columns | Batches] | None = None


@contextmanager
def library_errors(action: str) -> Iterator[None]:
    with interrupts_unwrapped(), as_table_errors(action), ignored_warnings(module="openpyxl"):
        yield


@contextmanager
def as_table_errors(action: str) -> Iterator[None]:
    """The libraries raise errors of many types on a damaged file; users get one."""
    try:
        yield
    except (TableError, MemoryError, BrokenPipeError):
        raise
    except Exception as error:
        if is_out_of_room(error):
            raise
        raise TableError(f"cannot {action}: {str(error) or type(error).__name__}") from error


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames end to end. Levels keep their order, and integers their digits, where another frame has only gaps."""
    types = {}
    are_floats = pd.concat([frame.dtypes == np.float64 for frame in frames], axis=1).eq(True).all(axis=1)
    for name in frames[0].columns[~are_floats[frames[0].columns]]:
        found = [frame[name].dtype for frame in frames if frame[name].notna().any()]
        if found and all(isinstance(each, pd.CategoricalDtype) for each in found):
            levels = dict.fromkeys(level for each in found for level in each.categories)
            types[name] = pd.CategoricalDtype(list(levels), all(each == found[0] and each.ordered for each in found))
        elif any(has_long_integers(frame[name]) for frame in frames) and len({each.kind for each in found}) == 1:
            types[name] = "Int64" if found[0].kind == "i" else "UInt64"
    return pd.concat([frame.astype(types) if types else frame for frame in frames], ignore_index=True)


def plain_values(column: pd.Series) -> list[object]:
    """Python's own values, with dates for times that are all at midnight."""
    if pd.api.types.is_datetime64_dtype(column):
        present = column.dropna()
        if (present.dt.normalize() == present).all() and present.dt.year.between(1, 9999).all():
            column = column.dt.date
    return [value.item() if isinstance(value, np.generic) else value for value in column.tolist()]


def as_timestamps(column: pd.Series) -> pd.Series:
    """A column of objects as timestamps, if they are times with no zone, perhaps among dates. Others are unchanged.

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
    """For formats with typed columns: one that mixes text with other values becomes text."""
    if column.dtype != object:
        return column
    is_text = {isinstance(value, str) for value in column.dropna()}
    return column.map(str, na_action="ignore") if len(is_text) > 1 else column
