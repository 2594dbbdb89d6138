"""Keeping track of a Dask collection's rows.

Each run of a shuffle, as in a merge or `set_index`, leaves a partition's rows in another order. Two collections
agree on their rows only if both come from one run.
"""

import re
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.kinds import Column
from rifle_cvx.preprocessing.partitions import DaskCollection, Partitions, is_dask

_UNORDERED_SHUFFLE = re.compile(r"(?:diskshuffle|p2pshuffle|hashjoinp2p)-\w+")
# Steps that give the same rows in the same order each time. The others run without Dask's optimiser.
_REPEATABLE = {"Elemwise", "Filter", "FromPandas", "ReadParquet"}
_USERS_OWN = {"Apply", "Map"}
_ADVICE = "Call persist() on the table after its merge or other shuffle"


def kept_together(X: DaskCollection, y: object) -> tuple[Partitions, Partitions | None]:
    """The partitions of X, and of y if it is in Dask too, computed in one run and kept."""
    import dask

    # Dask would optimise each apart, and so give each a shuffle of its own.
    optimised = y is None or all(_is_repeatable(each) for each in (X, y) if is_dask(each))
    parts = [Partitions.of(each, optimised=optimised).delayed for each in (X, y) if is_dask(each)]
    kept = dask.persist(*(block for each in parts for block in each))
    if y is not None and _shuffles(X) != _shuffles(y) and not (_has_fixed_order(X) and _has_fixed_order(y)):
        warnings.warn(
            "X and y do not come from the same run of a Dask shuffle, so their rows may be wrongly paired. "
            f"{_ADVICE}, and take both from the result",
            stacklevel=2,
        )
    return Partitions(kept[: len(parts[0])]), Partitions(kept[len(parts[0]) :]) if is_dask(y) else None


def head_of(X: DaskCollection) -> Table:
    """One row with X's columns, of gaps where the type allows. Nothing is computed."""
    if hasattr(X, "columns"):
        return X._meta.reset_index(drop=True).reindex([0])
    if X.ndim != 2 or not hasattr(type(X), "chunks"):
        raise ValueError(f"X must have rows and columns; this Dask collection has {X.ndim} dimensions")
    return np.full((1, X.shape[1]), np.nan if X.dtype.kind in "fO" else 0, X.dtype)


def lazy_frame(
    function: Callable[[Table], Table], X: DaskCollection, example: pd.DataFrame, columns: Sequence[Column]
) -> DaskCollection:
    """For a function that fills a frame's gaps. `example` is its result on `head_of(X)`."""
    from dask.dataframe.utils import clear_known_categories

    head = pd.DataFrame(head_of(X))
    categorical = list(head.select_dtypes("category"))
    retyped = {
        name: dtype for name, dtype in example.dtypes.items() if name not in categorical and dtype != head[name].dtype
    }
    categories = _true_categories(X[categorical], dict(zip(head, columns, strict=True))) if categorical else {}

    def filled(block: pd.DataFrame) -> Table:
        block = block.copy(deep=False)
        for name, declared in categories.items():
            block[name] = block[name].astype("category").cat.set_categories(declared)
        return function(block) if len(block) else block.astype(retyped)

    meta = clear_known_categories(filled(X._meta), [name for name in categorical if name not in categories], False)
    return X.map_partitions(filled, meta=meta, enforce_metadata=False)


def lazy_array(function: Callable[[Table], Table], X: DaskCollection, example: np.ndarray) -> DaskCollection:
    """The function's results, with a chunk for every partition of X, even an empty one.

    An array would run X's shuffle again, and lose track of the rows. A Series shares it with the table.
    """
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    def apply(block: Table) -> np.ndarray:
        return np.asarray(function(block)) if len(block) else example[:0]

    def as_series(block: pd.DataFrame) -> pd.Series:
        values = apply(block)
        return pd.Series(values, block.index, values.dtype)

    is_frame = hasattr(X, "columns")
    if is_frame and not _has_fixed_order(X):
        if example.ndim == 1:
            return X.map_partitions(as_series, meta=as_series(X._meta), enforce_metadata=False)
        warnings.warn(f"these rows will not be in the order of the table's. {_ADVICE}", stacklevel=2)
    blocks = Partitions.of(X, optimised=is_frame and X.optimize(fuse=False).npartitions == X.npartitions)
    results, rest = blocks.map(apply).delayed, example.shape[1:]
    name = f"rows-{dask.base.tokenize([each.key for each in results])}"
    layer = {(name, i, *[0] * len(rest)): each.key for i, each in enumerate(results)}
    chunks = (tuple(blocks.sizes) if is_frame else X.chunks[0], *((size,) for size in rest))
    return dask.array.Array(HighLevelGraph.from_collections(name, layer, results), name, chunks, meta=example[:0])


def _true_categories(X: DaskCollection, columns: Mapping[Hashable, Column]) -> dict[Hashable, pd.Index]:
    """Dask's own word on them may be unknown or wrong, so each partition is asked."""
    from dask.dataframe.utils import UNKNOWN_CATEGORIES

    heads, gaps = zip(*Partitions.of(X).each(lambda block: (block[:0].copy(), block.isna().any())), strict=True)
    found = {}
    for name in X.columns:
        lists = [head[name].astype("category").cat.categories for head in (X._meta, *heads)]
        lists = [each for each in lists if len(each) and UNKNOWN_CATEGORIES not in each] or lists[-1:]
        declared = lists[0].append(lists[1:]).unique()
        added = columns[name].levels_outside(declared) if any(each[name] for each in gaps) else []
        if added is not None:
            found[name] = declared.append(pd.Index(added)) if added else declared
    return found


def _is_repeatable(X: DaskCollection) -> bool:
    steps = X.expr.walk() if hasattr(type(X), "expr") else [None]
    kinds = [{kind.__name__ for kind in type(step).__mro__} for step in steps]
    return all(each & _REPEATABLE and not each & _USERS_OWN for each in kinds)


def _shuffles(X: object) -> set[str]:
    if not is_dask(X) or _is_repeatable(X):
        return set()
    names = {str(key[0] if isinstance(key, tuple) else key) for key in X.__dask_graph__()}
    return {found for name in names for found in _UNORDERED_SHUFFLE.findall(name)}


def _has_fixed_order(X: object) -> bool:
    """Sorting by an index without ties undoes any shuffle."""
    if not is_dask(X) or not _shuffles(X):
        return True
    if not getattr(X, "known_divisions", False):
        return False
    return all(Partitions.of(X).each(lambda block: block.index.is_unique and block.index.is_monotonic_increasing))
