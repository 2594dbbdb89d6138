"""Cells of text as Arrow arrays, which are searched and converted without a Python object for each."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rifle_cvx._utils.checks import Array, Indices, Mask

Texts: TypeAlias = pa.Array
# A line number, and the cells of the record that starts there.
Record = tuple[int, list[str]]
# A copy of this size stays in the processor's cache.
_SEARCHED_BYTES = 2**16


def texts_of(cells: Iterable[str | None]) -> Texts:
    return cells if isinstance(cells, pa.Array) else pa.array(cells, pa.large_string())


def as_mask(found: pa.Array) -> Mask:
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def matches(texts: Texts, pattern: str) -> Mask:
    return as_mask(pc.match_substring_regex(texts, pattern))


def _bounds(texts: Texts) -> Indices:
    return (
        np.frombuffer(texts.buffers()[1], np.int64, len(texts) + 1, 8 * texts.offset)
        if len(texts)
        else np.zeros(1, int)
    )


def lengths(texts: Texts) -> Indices:
    """In bytes."""
    return np.diff(_bounds(texts))


def total_length(texts: Texts) -> int:
    bounds = _bounds(texts)
    return int(bounds[-1] - bounds[0])


def filled_cells(texts: Texts) -> tuple[Indices, Texts]:
    """The cells that are not empty, after their places. The others take no bytes, so no text is copied."""
    bounds = _bounds(texts)
    places = np.append(bounds[1:] > bounds[:-1], True).nonzero()[0]
    buffers = [None, pa.py_buffer(bounds.take(places)), texts.buffers()[2]]
    return places[:-1], pa.Array.from_buffers(texts.type, len(places) - 1, buffers)


def edge_bytes(texts: Texts, *, last: bool = False) -> np.ndarray:
    """Each cell's first byte, or its last. None of the cells may be empty."""
    bounds = _bounds(texts)
    return np.frombuffer(texts.buffers()[2] or b"", np.uint8).take(bounds[1:] - 1 if last else bounds[:-1])


def _blank_places(texts: Texts) -> Indices:
    """Of the cells with nothing but white space. One that starts with a visible ASCII character is not looked into."""
    places, filled = filled_cells(texts)
    doubtful = np.flatnonzero(edge_bytes(filled) - ord("!") > ord("~") - ord("!"))
    is_blank = np.ones(len(texts), dtype=bool)
    is_blank[places] = False
    is_blank[places[doubtful]] = lengths(pc.utf8_trim_whitespace(filled.take(doubtful))) == 0
    return np.flatnonzero(is_blank)


def characters_in(texts: Texts, wanted: str) -> str:
    """Those of the wanted characters that some cell has."""
    start, end = _bounds(texts)[[0, -1]].tolist()
    marks, found = {character: character.encode() for character in wanted}, set[str]()
    for first in range(start, end, _SEARCHED_BYTES):
        # The pieces overlap by as much as a character can take.
        piece = texts.buffers()[2][first : min(first + _SEARCHED_BYTES + 3, end)].to_pybytes()
        found.update(character for character, mark in marks.items() if mark in piece)
    return "".join(character for character in wanted if character in found)


def with_points(texts: Texts) -> Texts:
    """Each comma as a point. No cell changes its length, which makes this far quicker than Arrow's replacement."""
    bounds = _bounds(texts)
    content = np.frombuffer(texts.buffers()[2] or b"", np.uint8)[bounds[0] : bounds[-1]]
    is_comma = (content == ord(",")).view(np.uint8)
    buffers = [None, pa.py_buffer(bounds - bounds[0]), pa.py_buffer(content + is_comma * (ord(".") - ord(",")))]
    return pa.Array.from_buffers(texts.type, len(texts), buffers)


def replaced(texts: Texts | None, where: Mask, new: Texts | Sequence[str | None] | None) -> Texts:
    """None stands for nulls throughout."""
    old, new = (
        pa.nulls(size, pa.large_string()) if each is None else texts_of(each)
        for each, size in ((texts, len(where)), (new, int(where.sum())))
    )
    sources = np.arange(len(old))
    sources[np.flatnonzero(where)] = len(old) + np.arange(len(new))
    return pa.concat_arrays([old, new]).take(sources) if len(new) else old


def distinct(texts: Texts) -> tuple[list[str], Indices]:
    """The different cells in order of appearance, and each cell's place among them."""
    coded = texts.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


@dataclass(frozen=True)
class Block:
    """Some rows of text, and the line on which each starts."""

    columns: list[Texts]
    lines: Indices
    # The decimal mark and the values of columns that have been parsed, so that a held block is parsed once.
    # A NaN there is a gap, or a cell that is yet to be read.
    parsed: dict[int, tuple[str, Array]] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Sequence[list[str]], lines: Sequence[int], width: int) -> Self:
        columns = zip(*rows, strict=True) if rows else [()] * width
        return cls([texts_of(each) for each in columns], np.array(lines, dtype=np.intp))

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        columns = zip(*(each.columns for each in blocks), strict=True)
        lines = np.concatenate([each.lines for each in blocks])
        unread = np.full(len(lines) - len(blocks[0]), np.nan)
        parsed = {j: (mark, np.append(values, unread)) for j, (mark, values) in blocks[0].parsed.items()}
        return cls([pa.concat_arrays(each) for each in columns], lines, parsed)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> Self:
        return type(self)([each[rows] for each in self.columns], self.lines[rows])

    def records(self) -> Iterator[Record]:
        rows = zip(*(each.to_pylist() for each in self.columns), strict=True)
        return zip(self.lines.tolist(), map(list, rows), strict=True)

    def without_empty_rows(self) -> Self:
        empty = np.arange(len(self))
        for column in self.columns:
            cells = column if len(empty) == len(self) else column.take(empty)
            if not len(empty := empty.take(_blank_places(cells))):
                return self
        kept = np.delete(np.arange(len(self)), empty)
        return type(self)([each.take(kept) for each in self.columns], self.lines[kept])
