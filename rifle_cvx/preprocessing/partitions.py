"""A Dask collection as blocks of rows. Dask is optional, and whoever has a collection has imported it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from itertools import compress
from typing import TYPE_CHECKING, Any, Protocol, TypeGuard

import numpy as np
from narwhals.dependencies import get_dask

from rifle_cvx._utils.blocks import Block, Blocks, Result, add_results

if TYPE_CHECKING:
    from dask.delayed import Delayed

# Each task of a tree reduction combines this many results. More would mean fewer tasks, each holding more in memory.
_REDUCTION_FAN_IN = 8


class DaskCollection(Protocol):
    """A Dask array, DataFrame or Series. Dask ships no types for its frames."""

    ndim: int

    def __dask_graph__(self) -> Mapping[object, object]: ...

    def __getitem__(self, key: object) -> "DaskCollection": ...

    def __getattr__(self, name: str) -> Any: ...


def is_dask(X: object) -> TypeGuard[DaskCollection]:
    """Return whether X is a Dask array, DataFrame or Series, without importing Dask."""
    return hasattr(type(X), "__dask_graph__") and hasattr(type(X), "to_delayed")


class Partitions(Blocks[Block]):
    """Blocks of rows that are Dask's delayed objects. A lost worker's blocks are computed again from the graph."""

    def __init__(self, delayed: Sequence["Delayed"]) -> None:
        self.delayed = delayed

    @classmethod
    def of(cls, X: DaskCollection, *, optimised: bool = True) -> "Partitions":
        """Split a collection into blocks of whole rows. `optimised` lets Dask optimise its graph first."""
        whole_rows = X.rechunk({1: -1}) if hasattr(type(X), "chunks") and X.ndim == 2 else X
        delayed = whole_rows.to_delayed(optimize_graph=optimised)
        return cls(delayed.ravel().tolist() if isinstance(delayed, np.ndarray) else delayed)

    def results(self, function: Callable[..., Result], *arguments: Sequence[object]) -> Iterable[Result]:
        """Compute the function's result on each partition, and bring the results into memory."""
        return get_dask().compute(*self.map(function, *arguments).delayed)

    def map(self, function: Callable[..., Result], *arguments: Sequence[object]) -> "Partitions[Result]":
        """Apply the function to each partition, lazily. Each of `arguments` has one value per partition."""
        lazy_function = get_dask().delayed(function, traverse=False)
        return Partitions(list(map(lazy_function, self.delayed, *arguments)))

    def select_blocks(self, wanted: Sequence[object]) -> "Partitions[Block]":
        """Keep the partitions whose entry in `wanted` is true."""
        return Partitions(list(compress(self.delayed, wanted)))

    def persist(self) -> "Partitions[Block]":
        """Compute the partitions and persist them on the workers, ready for many passes."""
        return Partitions(get_dask().persist(*self.delayed))

    def map_reduce(
        self, function: Callable[[Block], Result], combine: Callable[[Result, Result], Result] = add_results
    ) -> Result:
        """Map and then reduce as a tree, so that the client receives one result and not one for each partition."""
        results = self.map(function).delayed
        while len(results) > 1:
            groups = [results[i : i + _REDUCTION_FAN_IN] for i in range(0, len(results), _REDUCTION_FAN_IN)]
            results = [get_dask().delayed(reduce)(combine, group) for group in groups]
        return results[0].compute()
