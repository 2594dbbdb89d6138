"""Keeping the rows of Dask collections aligned: X with y in a fit, and lazy results with the table they came from.

Each run of a shuffle, as in a merge or `set_index`, leaves a partition's rows in another order. Two collections
agree on their rows only if both come from one run.
"""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from rifle_cvx._compat.dask import empty_partition, is_repeatable, unordered_shuffles
from rifle_cvx.preprocessing.column_types import InputColumn
from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.partitions import DaskCollection, Partitions, is_dask

_PERSIST_ADVICE = "Call persist() on the table after its merge or other shuffle"


def persist_together(X: DaskCollection, y: object) -> tuple[Partitions, Partitions | None]:
    """Compute and persist, in one run, the partitions of X, and those of y if it is in Dask too."""
    import dask

    collections = [X, y] if is_dask(y) else [X]
    # Dask would optimise X and y apart, and give each a shuffle of its own. So optimise only where that is harmless.
    optimised = y is None or all(is_repeatable(collection) for collection in collections)
    table_blocks = Partitions.of(X, optimised=optimised).delayed
    target_blocks = Partitions.of(y, optimised=optimised).delayed if is_dask(y) else []
    persisted = dask.persist(*table_blocks, *target_blocks)
    if y is not None and _may_be_misaligned(X, y):
        warnings.warn(
            "X and y do not come from the same run of a Dask shuffle, so their rows may be wrongly paired. "
            f"{_PERSIST_ADVICE}, and take both from the result",
            stacklevel=2,
        )
    tables: Partitions = Partitions(persisted[: len(table_blocks)])
    if not is_dask(y):
        return tables, None
    return tables, Partitions(persisted[len(table_blocks) :])


def _may_be_misaligned(X: DaskCollection, y: object) -> bool:
    """Return whether X and y went through different shuffles, which no later sort has undone."""
    if _shuffle_names(X) == _shuffle_names(y):
        return False
    return not (_has_fixed_order(X) and _has_fixed_order(y))


def placeholder_row(X: DaskCollection) -> Table:
    """Make one row with X's columns, whose values are missing where the type allows. Nothing is computed."""
    if hasattr(X, "columns"):
        return empty_partition(X).reset_index(drop=True).reindex([0])
    if X.ndim != 2 or not hasattr(type(X), "chunks"):
        raise ValueError(f"X must have rows and columns; this Dask collection has {X.ndim} dimensions")
    return np.full((1, X.shape[1]), np.nan if X.dtype.kind in "fO" else 0, X.dtype)


def lazy_frame(
    function: Callable[[Table], Table], X: DaskCollection, example: pd.DataFrame, columns: Sequence[InputColumn]
) -> DaskCollection:
    """Apply a function that imputes a frame to each partition, lazily, so that all results have the same dtypes.

    `example` is the function's result on `placeholder_row(X)`, and `columns` has the levels that it may impute.
    """
    from dask.dataframe.utils import clear_known_categories

    head = pd.DataFrame(placeholder_row(X))
    categorical = list(head.select_dtypes("category"))
    changed_dtypes = {
        name: dtype for name, dtype in example.dtypes.items() if name not in categorical and dtype != head[name].dtype
    }
    categories = {}
    if categorical:
        categories = _categories_after_imputation(X[categorical], dict(zip(head, columns, strict=True)))

    def impute(block: pd.DataFrame) -> Table:
        block = block.copy(deep=False)
        for name, declared in categories.items():
            block[name] = block[name].astype("category").cat.set_categories(declared)
        return function(block) if len(block) else block.astype(changed_dtypes)

    unknown = [name for name in categorical if name not in categories]
    meta = clear_known_categories(impute(empty_partition(X)), unknown, index=False)
    return X.map_partitions(impute, meta=meta, enforce_metadata=False)


def lazy_array(function: Callable[[Table], Table], X: DaskCollection, example: np.ndarray) -> DaskCollection:
    """Apply the function to each partition, lazily, with a chunk of results even for an empty partition.

    The result is a Dask array, except for one value per row of a shuffled frame. An array would run the shuffle again,
    and lose track of the rows, so that result is a Series, which shares the shuffle with the table.
    """

    def apply(block: Table) -> np.ndarray:
        return np.asarray(function(block)) if len(block) else example[:0]

    def as_series(block: pd.DataFrame) -> pd.Series:
        values = apply(block)
        return pd.Series(values, block.index, values.dtype)

    is_frame = hasattr(X, "columns")
    if is_frame and not _has_fixed_order(X):
        if example.ndim == 1:
            return X.map_partitions(as_series, meta=as_series(empty_partition(X)), enforce_metadata=False)
        warnings.warn(f"these rows will not be in the order of the table's. {_PERSIST_ADVICE}", stacklevel=2)
    # Dask's optimiser may change the number of partitions, and the result's chunks must match X's.
    can_optimise = is_frame and X.optimize(fuse=False).npartitions == X.npartitions
    blocks = Partitions.of(X, optimised=can_optimise)
    results = blocks.map(apply)
    row_counts = tuple(blocks.sizes) if is_frame else X.chunks[0]
    return _stack_as_array(results, row_counts, example)


def _stack_as_array(results: Partitions, row_counts: tuple[int, ...], example: np.ndarray) -> DaskCollection:
    """Make a Dask array whose chunks of rows are the results. `example` gives its dtype and its other axes."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    keys = [result.key for result in results.delayed]
    name = f"rows-{dask.base.tokenize(keys)}"
    # Each of the other axes is one chunk, whose index is 0.
    other_chunks = tuple((length,) for length in example.shape[1:])
    other_indices = (0,) * len(other_chunks)
    layer = {(name, i, *other_indices): key for i, key in enumerate(keys)}
    graph = HighLevelGraph.from_collections(name, layer, results.delayed)
    return dask.array.Array(graph, name, (row_counts, *other_chunks), meta=example[:0])


def _categories_after_imputation(
    X: DaskCollection, columns: Mapping[Hashable, InputColumn]
) -> dict[Hashable, pd.Index]:
    """Return each column's categories over all partitions, followed by the other levels that may be imputed in it.

    Dask's own record of the categories may be unknown or wrong, so each partition is asked. An incomplete column that
    the fit took for numbers is left out, since its imputed values cannot be listed.
    """
    from dask.dataframe.utils import UNKNOWN_CATEGORIES

    inspected = Partitions.of(X).results(lambda block: (block[:0].copy(), block.isna().any()))
    heads, incomplete_by_partition = zip(*inspected, strict=True)
    categories = {}
    for name in X.columns:
        reported = [head[name].astype("category").cat.categories for head in (empty_partition(X), *heads)]
        known = [index for index in reported if len(index) and UNKNOWN_CATEGORIES not in index]
        # If no partition knows any category, take the last one's as they are.
        first, *others = known or reported[-1:]
        declared = first.append(others).unique()
        has_missing = any(is_incomplete[name] for is_incomplete in incomplete_by_partition)
        added = columns[name].levels_outside(declared) if has_missing else []
        if added is not None:
            categories[name] = declared.append(pd.Index(added)) if added else declared
    return categories


def _shuffle_names(X: object) -> set[str]:
    """Return the names of the shuffles in X's task graph that leave rows in no fixed order."""
    if not is_dask(X) or is_repeatable(X):
        return set()
    return unordered_shuffles(X)


def _has_fixed_order(X: object) -> bool:
    """Return whether X has no shuffle, or is sorted by an index without ties, which undoes any shuffle."""
    if not is_dask(X) or not _shuffle_names(X):
        return True
    if not getattr(X, "known_divisions", False):
        return False
    return all(Partitions.of(X).results(lambda block: block.index.is_unique and block.index.is_monotonic_increasing))
