"""A Dask collection as blocks of rows. Dask is optional, and whoever has a collection has imported it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from itertools import compress
from typing import TYPE_CHECKING, Any, Protocol, TypeGuard

import numpy as np
from narwhals.dependencies import get_dask

from rifle_cvx._utils.blocks import Block, Blocks, Result, added

if TYPE_CHECKING:
    from dask.delayed import Delayed


class DaskCollection(Protocol):
    """A Dask array, DataFrame or Series. Dask ships no types for its frames."""

    ndim: int

    def __dask_graph__(self) -> Mapping[object, object]: ...

    def __getitem__(self, key: object) -> "DaskCollection": ...

    def __getattr__(self, name: str) -> Any: ...


def is_dask(X: object) -> TypeGuard[DaskCollection]:
    return hasattr(type(X), "__dask_graph__") and hasattr(type(X), "to_delayed")


class Partitions(Blocks[Block]):
    """Dask's delayed blocks. A lost worker's blocks are computed again from their graph."""

    def __init__(self, delayed: Sequence["Delayed"]) -> None:
        self.delayed = delayed

    @classmethod
    def of(cls, X: DaskCollection, *, optimised: bool = True) -> "Partitions":
        whole_rows = X.rechunk({1: -1}) if hasattr(type(X), "chunks") and X.ndim == 2 else X
        delayed = whole_rows.to_delayed(optimize_graph=optimised)
        return cls(delayed.ravel().tolist() if isinstance(delayed, np.ndarray) else delayed)

    def each(self, function: Callable[..., Result], *arguments: Sequence[object]) -> Iterable[Result]:
        return get_dask().compute(*self.map(function, *arguments).delayed)

    def map(self, function: Callable[..., Result], *arguments: Sequence[object]) -> "Partitions[Result]":
        return Partitions(list(map(get_dask().delayed(function, traverse=False), self.delayed, *arguments)))

    def where(self, wanted: Sequence[object]) -> "Partitions[Block]":
        return Partitions(list(compress(self.delayed, wanted)))

    def kept(self) -> "Partitions[Block]":
        return Partitions(get_dask().persist(*self.delayed))

    def total(self, function: Callable[[Block], Result], combine: Callable[[Result, Result], Result] = added) -> Result:
        # A tree, so that the client receives one result and not one for each partition.
        level = self.map(function).delayed
        while len(level) > 1:
            level = [get_dask().delayed(reduce)(combine, level[i : i + 8]) for i in range(0, len(level), 8)]
        return level[0].compute()
