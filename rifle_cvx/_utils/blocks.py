"""A table as blocks of rows, wherever they live: in memory, in a file, or on a cluster.

Every pass over the rows is a map or a map-reduce, so one piece of code serves all three. `Blocks` is the interface and
the case in memory, `StreamedBlocks` reads its blocks from a file, and `preprocessing.partitions` has the case of Dask.
"""

import operator
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import compress
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx._utils.threads import serial_blas, thread_stream
from rifle_cvx._utils.weights import Weights

Block = TypeVar("Block", covariant=True)
Result = TypeVar("Result")


class _DeferredMap(NamedTuple):
    """A call of `map` that has not run yet. Each of `arguments` has one value per block."""

    function: Callable[..., Any]
    arguments: tuple[Sequence[object], ...]


def add_results(left: Result, right: Result) -> Result:
    """Add two blocks' results. Tuples are added element by element."""
    if isinstance(left, tuple) and isinstance(right, tuple):
        return cast(Result, tuple(map(operator.add, left, right)))
    return operator.add(left, right)


class Blocks(Generic[Block]):
    """Blocks of rows in memory, where a map runs immediately. Subclasses defer their maps until a pass needs them."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks

    def results(self, function: Callable[..., Result], *arguments: Sequence[object]) -> Iterable[Result]:
        """Return the function's result on each block, in order. Each of `arguments` has one value per block."""
        return map(function, self._blocks, *arguments)

    def map(self, function: Callable[..., Result], *arguments: Sequence[object]) -> "Blocks[Result]":
        """Return new blocks that hold the function's results. Each of `arguments` has one value per block."""
        return Blocks(list(self.results(function, *arguments)))

    def persist(self) -> "Blocks[Block]":
        """Return the same blocks with their deferred maps run and stored, ready for many passes."""
        return self

    def map_reduce(
        self, function: Callable[[Block], Result], combine: Callable[[Result, Result], Result] = add_results
    ) -> Result:
        """Apply the function to each block, and reduce the results to one with `combine`."""
        return reduce(combine, self.results(function))

    def weighted_map_reduce(self, function: Callable[..., Result], weights: Weights) -> Result:
        """Add up `function(block, its_weights)` over the blocks, or `function(block)` if there are no weights."""
        if weights is None:
            return self.map_reduce(function)
        return self.map(function, self.split(weights)).map_reduce(_identity)

    def weight_arguments(self, weights: Weights) -> list[list[np.ndarray]]:
        """Return the `*arguments` that give each block its weights in `results` or `map`; none if `weights` is None."""
        return [] if weights is None else [self.split(weights)]

    def select_blocks(self, wanted: Sequence[object]) -> "Blocks[Block]":
        """Keep the blocks whose entry in `wanted` is true."""
        return Blocks(list(compress(self._blocks, wanted)))

    def select_rows(self, masks: Sequence[Mask], pick: Callable[..., object] = operator.getitem) -> "Blocks[Block]":
        """Keep the rows that `pick(block, mask)` takes from each block, and drop the blocks that are left empty."""
        if all(mask.all() for mask in masks):
            return self
        has_rows = [mask.any() for mask in masks]
        return cast(Blocks[Block], self.map(pick, masks).select_blocks(has_rows))

    @cached_property
    def sizes(self) -> list[int]:
        """The number of rows in each block."""
        return list(self.results(len))

    @property
    def n_rows(self) -> int:
        """The number of rows in all blocks."""
        return sum(self.sizes)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Split an array with one value per row into one array per block, as an argument for `results` or `map`."""
        if len(self.sizes) == 1:
            return [values]
        return np.split(values, np.cumsum(self.sizes[:-1], dtype=np.intp))

    def sample(self: "Blocks[Array]", most: int) -> Array:
        """Return all rows as one array, or a simple random sample of `most` of them.

        Which rows are sampled depends only on the number of rows, not on how they are split into blocks.
        """
        if self.n_rows <= most:
            arrays = list(self.results(np.asarray))
            return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        sampled = np.sort(private_stream(0, "sampled rows").choice(self.n_rows, most, replace=False))
        starts = np.cumsum([0, *self.sizes[:-1]])
        by_block = np.split(sampled, np.searchsorted(sampled, starts[1:]))
        rows_within_block = [rows - start for rows, start in zip(by_block, starts, strict=True)]
        return np.concatenate(list(self.results(operator.getitem, rows_within_block)))


def _identity(value: Result) -> Result:
    return value


def sampled_weights(weights: Weights, most: int) -> Weights:
    """Return the weights of the rows that `Blocks.sample` takes."""
    return None if weights is None else Blocks([weights]).sample(most)


def as_blocks(table: Array | Blocks[Array]) -> Blocks[Array]:
    """Wrap an array as a single block. Blocks are returned as they are."""
    return table if isinstance(table, Blocks) else Blocks([table])


class StreamedBlocks(Blocks[Block]):
    """Blocks that `read` makes afresh for each pass, so that only a few are in memory.

    Threads share out the blocks for `map` and `map_reduce`. The function of `results` runs in order, on the caller's
    thread.
    """

    def __init__(self, read: Callable[[], Iterable[Any]], maps: tuple[_DeferredMap, ...] = ()) -> None:
        self._read = read
        self._deferred_maps = maps

    def _read_mapped(self) -> Iterable[Block]:
        """Read the blocks, and run the deferred maps on them in worker threads."""
        if not self._deferred_maps:
            return self._read()
        return thread_stream(self._apply_maps, enumerate(self._read()))

    def _apply_maps(self, numbered: tuple[int, Any]) -> Block:
        number, block = numbered
        with serial_blas():
            for function, arguments in self._deferred_maps:
                block = function(block, *(per_block[number] for per_block in arguments))
        return block

    def results(self, function: Callable[..., Result], *arguments: Sequence[object]) -> Iterable[Result]:
        return map(function, self._read_mapped(), *arguments)

    def map(self, function: Callable[..., Result], *arguments: Sequence[object]) -> Blocks[Result]:
        return StreamedBlocks(self._read, (*self._deferred_maps, _DeferredMap(function, arguments)))

    def map_reduce(
        self, function: Callable[[Block], Result], combine: Callable[[Result, Result], Result] = add_results
    ) -> Result:
        return reduce(combine, self.map(function).results(_identity))

    def select_blocks(self, wanted: Sequence[object]) -> Blocks[Block]:
        return StreamedBlocks(lambda: compress(self._read_mapped(), wanted))

    def persist(self) -> Blocks[Block]:
        """Spool the blocks to a temporary file. It has no name, so only this process's own pickles are ever read."""
        spool = tempfile.TemporaryFile(prefix="rifle-cvx-")  # noqa: SIM115  (lives with the blocks)
        offsets = []
        for block in self._read_mapped():
            offsets.append(spool.tell())
            pickle.dump(block, spool, pickle.HIGHEST_PROTOCOL)

        def read() -> Iterator[Block]:
            for offset in offsets:
                spool.seek(offset)
                yield pickle.load(spool)

        return StreamedBlocks(read)
