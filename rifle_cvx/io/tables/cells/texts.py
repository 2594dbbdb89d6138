"""Cells of text as Arrow arrays, which are searched and converted without a Python object for each.

An array of Arrow's type `large_string` has three buffers: a bitmap of nulls, the 64-bit offset at which each cell
starts, and the bytes of all cells end to end. Several functions here read the last two directly.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rifle_cvx._utils.checks import Array, Indices, Mask

Texts: TypeAlias = pa.Array
# A line number, and the cells of the record that starts there. It is a bare tuple, since one is made for each line.
Record = tuple[int, list[str]]
# A copy of this size stays in the processor's cache.
_SEARCHED_BYTES = 2**16


def texts_of(cells: Iterable[str | None]) -> Texts:
    """Return cells as an Arrow array."""
    return cells if isinstance(cells, pa.Array) else pa.array(cells, pa.large_string())


def as_mask(flags: pa.Array) -> Mask:
    """Convert Arrow's booleans to NumPy's, with False for null."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def matches(texts: Texts, pattern: str) -> Mask:
    """Return which cells contain a match of a regular expression."""
    return as_mask(pc.match_substring_regex(texts, pattern))


def _bounds(texts: Texts) -> Indices:
    """Return the offset in the buffer of bytes at which each cell starts, and at which the last ends."""
    if not len(texts):
        return np.zeros(1, int)
    return np.frombuffer(texts.buffers()[1], np.int64, count=len(texts) + 1, offset=8 * texts.offset)


def lengths(texts: Texts) -> Indices:
    """Return each cell's length in bytes."""
    return np.diff(_bounds(texts))


def total_length(texts: Texts) -> int:
    """Return the number of bytes in all the cells."""
    bounds = _bounds(texts)
    return int(bounds[-1] - bounds[0])


def nonempty_cells(texts: Texts) -> tuple[Indices, Texts]:
    """Return the rows whose cell is not empty, and those cells. Empty ones take no bytes, so no text is copied."""
    bounds = _bounds(texts)
    # The extra True keeps the last bound, which is where the last cell ends.
    kept_bounds = np.append(bounds[1:] > bounds[:-1], True).nonzero()[0]
    buffers = [None, pa.py_buffer(bounds.take(kept_bounds)), texts.buffers()[2]]
    return kept_bounds[:-1], pa.Array.from_buffers(texts.type, len(kept_bounds) - 1, buffers)


def edge_bytes(texts: Texts, *, last: bool = False) -> np.ndarray:
    """Return each cell's first byte, or its last. None of the cells may be empty."""
    bounds = _bounds(texts)
    return np.frombuffer(texts.buffers()[2] or b"", np.uint8).take(bounds[1:] - 1 if last else bounds[:-1])


def _blank_rows(texts: Texts) -> Indices:
    """Return the rows whose cell has nothing but white space."""
    rows, cells = nonempty_cells(texts)
    # A cell that starts with a visible ASCII character, ! to ~, is not looked into. Lower bytes wrap around.
    doubtful = np.flatnonzero(edge_bytes(cells) - ord("!") > ord("~") - ord("!"))
    is_blank = np.ones(len(texts), dtype=bool)
    is_blank[rows] = False
    is_blank[rows[doubtful]] = lengths(pc.utf8_trim_whitespace(cells.take(doubtful))) == 0
    return np.flatnonzero(is_blank)


def characters_in(texts: Texts, wanted: str) -> str:
    """Return those of the wanted characters that some cell has."""
    start, end = _bounds(texts)[[0, -1]].tolist()
    encodings = {character: character.encode() for character in wanted}
    present: set[str] = set()
    for first in range(start, end, _SEARCHED_BYTES):
        # A character has up to 4 bytes, so with an overlap of 3 each one lies whole in some piece.
        piece = texts.buffers()[2][first : min(first + _SEARCHED_BYTES + 3, end)].to_pybytes()
        present.update(character for character, encoded in encodings.items() if encoded in piece)
    return "".join(character for character in wanted if character in present)


def with_points(texts: Texts) -> Texts:
    """Turn each comma into a point. No cell changes its length, so this is far quicker than Arrow's replacement."""
    bounds = _bounds(texts)
    content = np.frombuffer(texts.buffers()[2] or b"", np.uint8)[bounds[0] : bounds[-1]]
    is_comma = (content == ord(",")).view(np.uint8)
    buffers = [None, pa.py_buffer(bounds - bounds[0]), pa.py_buffer(content + is_comma * (ord(".") - ord(",")))]
    return pa.Array.from_buffers(texts.type, len(texts), buffers)


def replaced(texts: Texts | None, where: Mask, new: Texts | Sequence[str | None] | None) -> Texts:
    """Return `texts` with the cells that the mask `where` selects replaced by `new`, which has one for each.

    None, for `texts` or for `new`, stands for cells that are all null.
    """
    old_cells = _texts_or_nulls(texts, len(where))
    new_cells = _texts_or_nulls(new, int(where.sum()))
    if not len(new_cells):
        return old_cells
    # Each cell's position in the old cells followed by the new ones.
    sources = np.arange(len(old_cells))
    sources[np.flatnonzero(where)] = len(old_cells) + np.arange(len(new_cells))
    return pa.concat_arrays([old_cells, new_cells]).take(sources)


def _texts_or_nulls(cells: Texts | Sequence[str | None] | None, size: int) -> Texts:
    return pa.nulls(size, pa.large_string()) if cells is None else texts_of(cells)


def distinct(texts: Texts) -> tuple[list[str], Indices]:
    """Return the different cells in order of appearance, and each cell's position among them."""
    coded = texts.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


class ParsedColumn(NamedTuple):
    """A column's numbers, and the decimal mark that they had, or "". NaN is a missing value or a cell yet unread."""

    mark: str
    values: Array


@dataclass(frozen=True)
class TextBlock:
    """Some rows of text, and the line on which each starts."""

    columns: list[Texts]
    lines: Indices
    # The columns that have been parsed, by position, so that a block that stays in memory is parsed once.
    parsed: dict[int, ParsedColumn] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Sequence[list[str]], lines: Sequence[int], width: int) -> Self:
        """Build a block from rows that each have `width` cells."""
        columns = zip(*rows, strict=True) if rows else [()] * width
        return cls([texts_of(column) for column in columns], np.array(lines, dtype=np.intp))

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        """Join blocks end to end. Only the first keeps its parsed values; the later rows get NaN, as unread."""
        pieces_by_column = zip(*(block.columns for block in blocks), strict=True)
        lines = np.concatenate([block.lines for block in blocks])
        unread = np.full(len(lines) - len(blocks[0]), np.nan)
        parsed = {
            j: ParsedColumn(column.mark, np.append(column.values, unread)) for j, column in blocks[0].parsed.items()
        }
        return cls([pa.concat_arrays(pieces) for pieces in pieces_by_column], lines, parsed)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> Self:
        return type(self)([column[rows] for column in self.columns], self.lines[rows])

    def records(self) -> Iterator[Record]:
        """Return the rows one at a time."""
        rows = zip(*(column.to_pylist() for column in self.columns), strict=True)
        return zip(self.lines.tolist(), map(list, rows), strict=True)

    def without_empty_rows(self) -> Self:
        """Return the rows that have a cell that is not blank."""
        blank_so_far = np.arange(len(self))
        for column in self.columns:
            cells = column if len(blank_so_far) == len(self) else column.take(blank_so_far)
            blank_so_far = blank_so_far.take(_blank_rows(cells))
            if not len(blank_so_far):
                return self
        kept = np.delete(np.arange(len(self)), blank_so_far)
        return type(self)([column.take(kept) for column in self.columns], self.lines[kept])
