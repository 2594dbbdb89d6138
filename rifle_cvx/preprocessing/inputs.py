"""Checking what a user hands to `fit` or `predict`, in memory or in Dask, and turning it into blocks of rows."""

import copy
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, wraps
from itertools import compress
from types import MethodType
from typing import TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import check_array
from sklearn.utils.validation import column_or_1d

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Mask, name_list
from rifle_cvx._utils.weights import Weights, kish_effective_size, positive_weight_rows
from rifle_cvx.preprocessing.column_types import InputColumn
from rifle_cvx.preprocessing.dask_rows import lazy_array, lazy_frame, persist_together, placeholder_row
from rifle_cvx.preprocessing.frames import ColumnLike, Table, TableLike, as_pandas
from rifle_cvx.preprocessing.partitions import DaskCollection, is_dask

# A block's table, and its target if there is one.
TableAndTarget: TypeAlias = tuple[Table, pd.Series | None]
Method = TypeVar("Method", bound=Callable[..., object])

# Steps that need the rows themselves and not their sums, such as tuning, work on a sample of about this many cells.
_SAMPLE_CELLS = 4_000_000
# The fewest and the most rows of that sample, whatever the width. More rows would be more precise, and slower.
_SAMPLE_ROWS = (5_000, 100_000)


def sample_size(columns: int) -> int:
    """Return how many rows to sample from a table with this many columns."""
    min_rows, max_rows = _SAMPLE_ROWS
    return int(np.clip(_SAMPLE_CELLS // max(columns, 1), min_rows, max_rows))


def as_table(X: TableLike) -> Table:
    """Convert X to a DataFrame or a float array, with at least one row and one column."""
    X = as_pandas(X)
    if not isinstance(X, pd.DataFrame):
        if isinstance(X, np.ma.MaskedArray):
            X = np.ma.filled(X.astype(np.float64), np.nan)
        array = check_array(X, dtype=None, ensure_all_finite=False)
        if array.dtype.kind in "biuf":
            return array.astype(np.float64, copy=False)
        return pd.DataFrame(np.array(X, dtype=object)).add_prefix("x")
    if not X.columns.is_unique:
        raise ValueError(f"the table has repeated column names: {name_list(list(X.columns[X.columns.duplicated()]))}")
    if 0 in X.shape:
        raise ValueError(f"the table must have at least one row and one column; its shape is {X.shape}")
    return X


def as_target(y: "ColumnLike | None", n_rows: int, *, may_be_empty: bool = False) -> pd.Series:
    """Convert the target to a named Series. Rows are matched by position."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None")
    target: pd.Series = as_pandas(y)
    if isinstance(target, pd.DataFrame) and target.shape[1] == 1:
        target = target.iloc[:, 0]
    if not isinstance(target, pd.Series):
        # NumPy would turn the NaN of a list of words into the word "nan".
        values = np.array(y, dtype=object) if isinstance(y, list | tuple) else target
        target = pd.Series(column_or_1d(values, warn=True, dtype=None)).infer_objects()
    target = target.rename("y" if target.name is None else str(target.name))
    if len(target) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but the target {target.name!r} has {len(target)}")
    if not may_be_empty and target.isna().all():
        raise empty_target_error(str(target.name))
    return target


def empty_target_error(name: str) -> ValueError:
    """Make the error for a target that is missing in every row."""
    return ValueError(f"the target {name!r} has no values: every row is missing")


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The training data of a fit.

    Attributes
    ----------
    pairs : Blocks
        Blocks of (table, target or None), none of them empty.
    head : DataFrame or ndarray
        A table with the same columns, from which to read their number and names.
    target_name : str
        The name of the target.
    weights : ndarray or None
        The survey weight of each row, or None if they are equal.
    n_left_out : int
        The number of rows that were dropped because their weight was 0.
    """

    pairs: Blocks[TableAndTarget]
    head: Table
    target_name: str = "y"
    weights: Weights = None
    n_left_out: int = 0

    @classmethod
    def of(cls, X: "TableLike | TrainingData", y: "ColumnLike | None", *, needs_target: bool) -> "TrainingData":
        """Check a user's X and y, and gather them. Training data is returned as it is."""
        if isinstance(X, TrainingData):
            return X
        if is_dask(X):
            return _training_from_dask(X, y, needs_target)
        table = as_table(X)
        target = as_target(y, len(table)) if needs_target else None
        # `as_table` makes up names for an array of objects, and `head` must not pass them off as the user's.
        head = table if hasattr(X, "columns") else np.asarray(table)
        return cls(Blocks([(table, target)]), head, "y" if target is None else str(target.name))

    def weighted(self, given: ArrayLike | None, name: str = "sample_weight") -> "TrainingData":
        """Return a copy with a user's weights, matched to the rows by position. Rows of weight 0 are dropped."""
        if given is None:
            return self
        tables = self.tables
        kept, weights = positive_weight_rows(given, tables.n_rows, name)
        pairs = self.pairs.select_rows(tables.split(kept), _select_rows)
        return replace(self, pairs=pairs, weights=weights, n_left_out=int(np.count_nonzero(~kept)))

    @property
    def effective_rows(self) -> float | None:
        """Kish's effective sample size, or None if the rows have equal weights."""
        return None if self.weights is None else kish_effective_size(self.weights, len(self.weights))

    @property
    def notes(self) -> list[str]:
        """What to tell the user about the weights."""
        notes = []
        if self.n_left_out:
            notes.append(f"{self.n_left_out} rows have a weight of 0, and were left out; row numbers count the others.")
        if self.weights is not None:
            notes.append(f"The {len(self.weights)} weighted rows are worth about {self.effective_rows:.0f} equal ones.")
        return notes

    @property
    def tables(self) -> Blocks[Table]:
        """The blocks of X."""
        return self.pairs.map(operator.itemgetter(0))

    @property
    def targets(self) -> Blocks[pd.Series]:
        """The blocks of y."""
        return self.pairs.map(operator.itemgetter(1))


def _select_rows(pair: TableAndTarget, rows: Mask) -> TableAndTarget:
    table, target = pair
    return table[rows], None if target is None else target[rows]


def in_memory(X: TableLike, y: ColumnLike) -> tuple[TableLike, ColumnLike]:
    """Compute X and y together if X is in Dask, so that their rows stay paired. Otherwise leave them alone."""
    if not is_dask(X):
        return X, y
    pairs = TrainingData.of(X, y, needs_target=True).pairs
    tables, targets = zip(*pairs.results(tuple), strict=True)
    return _concatenate(tables), pd.concat(targets)


def predictions_and_target(
    predict: Callable[[TableLike], np.ndarray], X: TableLike, y: ColumnLike
) -> tuple[np.ndarray, pd.Series]:
    """Return the predictions and the target, for a score.

    In Dask their rows stay paired, and X stays on the cluster.
    """
    if not is_dask(X):
        predictions = np.asarray(predict(X))
        return predictions, as_target(y, len(predictions))

    def predict_block(pair: TableAndTarget) -> tuple[np.ndarray, pd.Series | None]:
        table, target = pair
        return predict(table), target

    pairs = TrainingData.of(X, y, needs_target=True).pairs
    block_predictions, targets = zip(*pairs.results(predict_block), strict=True)
    predictions = np.concatenate(block_predictions)
    return predictions, as_target(pd.concat(targets), len(predictions))


def _training_from_dask(X: DaskCollection, y: "ColumnLike | None", needs_target: bool) -> TrainingData:
    """Pair each partition of a Dask collection with its rows of the target."""
    head = placeholder_row(X)
    tables, target_partitions = persist_together(X, y if needs_target else None)
    sizes = tables.sizes
    if not sum(sizes):
        raise ValueError("the table must have at least one row; this Dask collection has none")
    targets: Sequence[object] = [None] * len(sizes)
    target_name = "y"
    if target_partitions is not None and target_partitions.sizes == sizes:
        # The target is partitioned as X is, so it can stay on the cluster.
        targets = target_partitions.delayed
        first_row = target_partitions.select_blocks(sizes).delayed[0][:1].compute()
        target_name = str(as_target(first_row, 1, may_be_empty=True).name)
    elif needs_target:
        # The target is brought into memory, and cut to match X.
        if target_partitions is not None:
            y = _concatenate(list(target_partitions.results(as_pandas)))
        target = as_target(y, sum(sizes))
        targets = [target.iloc[end - size : end] for end, size in zip(np.cumsum(sizes), sizes, strict=True)]
        target_name = str(target.name)
    # A size of 0 is false, so the empty partitions are dropped from both X and the target.
    pairs = tables.select_blocks(sizes).map(_checked_pair, list(compress(targets, sizes)))
    return TrainingData(pairs.persist(), head, target_name)


def _concatenate(blocks: Sequence[Table]) -> Table:
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.concatenate(blocks)
    return pd.concat(blocks)


def _checked_pair(table: TableLike, target: "ColumnLike | None") -> TableAndTarget:
    """Check and convert one partition's table and target. Its target alone may be wholly missing."""
    rows = as_table(table)
    return rows, None if target is None else as_target(target, len(rows), may_be_empty=True)


def partitionwise(method: Method) -> Method:
    """Decorate a fitted estimator's row-wise method, such as `predict`, to give lazy results for a Dask collection."""

    @wraps(method)
    def apply(self: object, X: TableLike, *arguments: object, **keywords: object) -> object:
        if not is_dask(X):
            return method(self, X, *arguments, **keywords)
        # The results are lazy, so they use a copy of the estimator, which a later fit cannot change.
        method_of_copy = getattr(copy.copy(self), method.__name__)
        return by_partition(partial(_call_on_table, method_of_copy, arguments, keywords), X)

    return cast(Method, apply)


def _call_on_table(
    method: Callable[..., Table], arguments: Sequence[object], keywords: dict[str, object], X: Table
) -> Table:
    return method(X, *arguments, **keywords)


def by_partition(
    method: Callable[[Table], Table], X: DaskCollection, columns: Sequence[InputColumn] = ()
) -> DaskCollection:
    """Apply a fitted estimator's method to each partition, lazily.

    If the method imputes, `columns` has the levels that it may use.
    """
    if isinstance(method, MethodType):
        # The results are lazy, so they use a copy of the estimator, which a later fit cannot change.
        method = MethodType(method.__func__, copy.copy(method.__self__))
    head = placeholder_row(X)
    example = method(head)
    if not (isinstance(head, pd.DataFrame) and isinstance(example, pd.DataFrame)):
        return lazy_array(method, X, np.asarray(example))
    return lazy_frame(method, X, example, columns)
