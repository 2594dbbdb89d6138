"""A table as blocks of rows, wherever they live: in memory, in a file, or on a cluster.

Every pass over the rows is a map or a sum, so one piece of code serves all three.
"""

import operator
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import compress
from typing import Any, Generic, TypeVar, cast

import numpy as np

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx._utils.threads import serial_blas, thread_stream
from rifle_cvx._utils.weights import Weights

Block = TypeVar("Block", covariant=True)
Result = TypeVar("Result")
_Map = tuple[Callable[..., Any], tuple[Sequence[object], ...]]


def added(left: Result, right: Result) -> Result:
    """Tuples are added place by place."""
    if isinstance(left, tuple) and isinstance(right, tuple):
        return cast(Result, tuple(map(operator.add, left, right)))
    return operator.add(left, right)


class Blocks(Generic[Block]):
    """Blocks in memory, where a map runs at once. Subclasses put off their maps until a pass needs them."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks

    def each(self, function: Callable[..., Result], *arguments: Sequence[object]) -> Iterable[Result]:
        """The function's result on each block, in order. Each of `arguments` has one value per block."""
        return map(function, self._blocks, *arguments)

    def map(self, function: Callable[..., Result], *arguments: Sequence[object]) -> "Blocks[Result]":
        return Blocks(list(self.each(function, *arguments)))

    def kept(self) -> "Blocks[Block]":
        """The same blocks, ready for many passes."""
        return self

    def total(self, function: Callable[[Block], Result], combine: Callable[[Result, Result], Result] = added) -> Result:
        return reduce(combine, self.each(function))

    def weighted_total(self, function: Callable[..., Result], weights: Weights) -> Result:
        """The function is also given its block's weights, if there are any."""
        return self.total(function) if weights is None else self.map(function, self.split(weights)).total(_itself)

    def along(self, weights: Weights) -> list[list[np.ndarray]]:
        """The weights as further arguments for `each` or `map`, of which equal weights need none."""
        return [] if weights is None else [self.split(weights)]

    def where(self, wanted: Sequence[object]) -> "Blocks[Block]":
        return Blocks(list(compress(self._blocks, wanted)))

    def only(self, masks: Sequence[Mask], pick: Callable[..., object] = operator.getitem) -> "Blocks[Block]":
        """The rows that `pick` takes from each block by its mask, with no block left empty."""
        if all(mask.all() for mask in masks):
            return self
        return cast(Blocks[Block], self.map(pick, masks).where([mask.any() for mask in masks]))

    @cached_property
    def sizes(self) -> list[int]:
        return list(self.each(len))

    @property
    def n_rows(self) -> int:
        return sum(self.sizes)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """One value for each row, as an argument for `each` or `map`."""
        if len(self.sizes) == 1:
            return [values]
        return np.split(values, np.cumsum(self.sizes[:-1], dtype=np.intp))

    def sample(self: "Blocks[Array]", most: int) -> Array:
        """All rows, or `most` of them. Which ones depends on the number of rows alone."""
        if self.n_rows <= most:
            parts = list(self.each(np.asarray))
            return parts[0] if len(parts) == 1 else np.concatenate(parts)
        rows = np.sort(private_stream(0, "sampled rows").choice(self.n_rows, most, replace=False))
        starts = np.cumsum([0, *self.sizes[:-1]])
        own = map(operator.sub, np.split(rows, np.searchsorted(rows, starts[1:])), starts)
        return np.concatenate(list(self.each(operator.getitem, list(own))))


def _itself(value: Result) -> Result:
    return value


def sampled_weights(weights: Weights, most: int) -> Weights:
    """Those of the rows that `sample` takes."""
    return None if weights is None else Blocks([weights]).sample(most)


def as_blocks(table: Array | Blocks[Array]) -> Blocks[Array]:
    return table if isinstance(table, Blocks) else Blocks([table])


class Streamed(Blocks[Block]):
    """Blocks that `read` makes afresh for each pass, so that only a few are in memory.

    Threads share out the blocks for `map` and `total`. The function of `each` runs in order, on the caller's thread.
    """

    def __init__(self, read: Callable[[], Iterable[Any]], maps: tuple[_Map, ...] = ()) -> None:
        self._read, self._maps = read, maps

    def _mapped(self) -> Iterable[Block]:
        return thread_stream(self._through_maps, enumerate(self._read())) if self._maps else self._read()

    def _through_maps(self, numbered: tuple[int, Any]) -> Block:
        number, block = numbered
        with serial_blas():
            for function, arguments in self._maps:
                block = function(block, *(each[number] for each in arguments))
        return block

    def each(self, function: Callable[..., Result], *arguments: Sequence[object]) -> Iterable[Result]:
        return map(function, self._mapped(), *arguments)

    def map(self, function: Callable[..., Result], *arguments: Sequence[object]) -> Blocks[Result]:
        return Streamed(self._read, (*self._maps, (function, arguments)))

    def total(self, function: Callable[[Block], Result], combine: Callable[[Result, Result], Result] = added) -> Result:
        return reduce(combine, self.map(function).each(_itself))

    def where(self, wanted: Sequence[object]) -> Blocks[Block]:
        return Streamed(lambda: compress(self._mapped(), wanted))

    def kept(self) -> Blocks[Block]:
        """Spooled to a temporary file that has no name, so only this process's own pickles are ever read."""
        spool, places = tempfile.TemporaryFile(prefix="rifle-cvx-"), []  # noqa: SIM115  (lives with the blocks)
        for block in self._mapped():
            places.append(spool.tell())
            pickle.dump(block, spool, pickle.HIGHEST_PROTOCOL)

        def read() -> Iterator[Block]:
            for place in places:
                spool.seek(place)
                yield pickle.load(spool)

        return Streamed(read)
