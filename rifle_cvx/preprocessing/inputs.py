"""What a user hands to `fit` or `predict`, in memory or in Dask, as blocks of rows."""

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
from rifle_cvx._utils.weights import Weights, effective_rows, kept_rows
from rifle_cvx.preprocessing.dask_rows import head_of, kept_together, lazy_array, lazy_frame
from rifle_cvx.preprocessing.frames import ColumnLike, Table, TableLike, as_pandas
from rifle_cvx.preprocessing.kinds import Column
from rifle_cvx.preprocessing.partitions import DaskCollection, is_dask

Pair: TypeAlias = tuple[Table, pd.Series | None]
Method = TypeVar("Method", bound=Callable[..., object])

# Tuning, and what else needs rows and not sums, works on a sample of at most this many cells.
_SAMPLE_CELLS = 4_000_000
_SAMPLE_ROWS = (5_000, 100_000)


def sample_size(columns: int) -> int:
    return int(np.clip(_SAMPLE_CELLS // max(columns, 1), *_SAMPLE_ROWS))


def as_table(X: TableLike) -> Table:
    """A DataFrame or a float array, with at least one row and one column."""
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
    """The target as a named Series. Rows are matched by position."""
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
        raise empty_target(str(target.name))
    return target


def empty_target(name: str) -> ValueError:
    return ValueError(f"the target {name!r} has no values: every row is missing")


@dataclass(frozen=True, eq=False)
class Training:
    """Blocks of (table, target or None), none of them empty. `head` has the table's columns.

    `weights` has one for each row. The rows that had a weight of 0 are gone, and `n_left_out` counts them.
    """

    pairs: Blocks[Pair]
    head: Table
    target_name: str = "y"
    weights: Weights = None
    n_left_out: int = 0

    @classmethod
    def of(cls, X: "TableLike | Training", y: "ColumnLike | None", *, needs_target: bool) -> "Training":
        if isinstance(X, Training):
            return X
        if is_dask(X):
            return _partitioned(X, y, needs_target)
        table = as_table(X)
        target = as_target(y, len(table)) if needs_target else None
        head = table if hasattr(X, "columns") else np.asarray(table)
        return cls(Blocks([(table, target)]), head, "y" if target is None else str(target.name))

    def weighted(self, given: ArrayLike | None, name: str = "sample_weight") -> "Training":
        """With a user's weights, which are matched to the rows by position."""
        if given is None:
            return self
        tables = self.tables
        kept, weights = kept_rows(given, tables.n_rows, name)
        pairs = self.pairs.only(tables.split(kept), _rows_of)
        return replace(self, pairs=pairs, weights=weights, n_left_out=int(np.count_nonzero(~kept)))

    @property
    def effective_rows(self) -> float | None:
        return None if self.weights is None else effective_rows(self.weights, len(self.weights))

    @property
    def notes(self) -> list[str]:
        left_out = f"{self.n_left_out} rows have a weight of 0, and were left out; row numbers count the others."
        notes = [left_out] * bool(self.n_left_out)
        if self.weights is not None:
            notes.append(f"The {len(self.weights)} weighted rows are worth about {self.effective_rows:.0f} equal ones.")
        return notes

    @property
    def tables(self) -> Blocks[Table]:
        return self.pairs.map(operator.itemgetter(0))

    @property
    def targets(self) -> Blocks[pd.Series]:
        return self.pairs.map(operator.itemgetter(1))


def _rows_of(pair: Pair, rows: Mask) -> Pair:
    return pair[0][rows], None if pair[1] is None else pair[1][rows]


def in_memory(X: TableLike, y: ColumnLike) -> tuple[TableLike, ColumnLike]:
    """X and y computed together if X is in Dask, so that their rows stay paired. Otherwise they are left alone."""
    if not is_dask(X):
        return X, y
    tables, targets = zip(*Training.of(X, y, needs_target=True).pairs.each(tuple), strict=True)
    return _joined(tables), pd.concat(targets)


def predictions_and_target(
    predict: Callable[[TableLike], np.ndarray], X: TableLike, y: ColumnLike
) -> tuple[np.ndarray, pd.Series]:
    """For a score. In Dask the rows stay paired, and X stays on the cluster."""
    if not is_dask(X):
        predictions = np.asarray(predict(X))
        return predictions, as_target(y, len(predictions))
    pairs = Training.of(X, y, needs_target=True).pairs
    parts, targets = zip(*pairs.each(lambda pair: (predict(pair[0]), pair[1])), strict=True)
    return np.concatenate(parts), as_target(pd.concat(targets), sum(map(len, parts)))


def _partitioned(X: DaskCollection, y: "ColumnLike | None", needs_target: bool) -> Training:
    head = head_of(X)
    tables, parts = kept_together(X, y if needs_target else None)
    sizes, name = tables.sizes, "y"
    if not sum(sizes):
        raise ValueError("the table must have at least one row; this Dask collection has none")
    targets: Sequence[object] = [None] * len(sizes)
    if parts is not None and parts.sizes == sizes:
        targets = parts.delayed
        name = str(as_target(parts.where(sizes).delayed[0][:1].compute(), 1, may_be_empty=True).name)
    elif needs_target:
        whole = as_target(y if parts is None else _joined(list(parts.each(as_pandas))), sum(sizes))
        targets = [whole.iloc[end - size : end] for end, size in zip(np.cumsum(sizes), sizes, strict=True)]
        name = str(whole.name)
    pairs = tables.where(sizes).map(_pair, list(compress(targets, sizes)))
    return Training(pairs.kept(), head, name)


def _joined(blocks: Sequence[Table]) -> Table:
    return np.concatenate(blocks) if all(isinstance(each, np.ndarray) for each in blocks) else pd.concat(blocks)


def _pair(table: TableLike, target: "ColumnLike | None") -> Pair:
    rows = as_table(table)
    return rows, None if target is None else as_target(target, len(rows), may_be_empty=True)


def partitionwise(method: Method) -> Method:
    """Make a fitted estimator's method of the rows give lazy results for a Dask collection."""

    @wraps(method)
    def apply(self: object, X: TableLike, *more: object, **named: object) -> object:
        if not is_dask(X):
            return method(self, X, *more, **named)
        # A later fit must not reach these results.
        return by_partition(partial(_called, getattr(copy.copy(self), method.__name__), more, named), X)

    return cast(Method, apply)


def _called(method: Callable[..., Table], more: Sequence[object], named: dict[str, object], X: Table) -> Table:
    return method(X, *more, **named)


def by_partition(method: Callable[[Table], Table], X: DaskCollection, columns: Sequence[Column] = ()) -> DaskCollection:
    """The lazy results of a fitted estimator's method. If it fills gaps, `columns` has the levels that it may use."""
    if isinstance(method, MethodType):
        # A later fit must not reach these results.
        method = MethodType(method.__func__, copy.copy(method.__self__))
    head = head_of(X)
    example = method(head)
    if not (isinstance(head, pd.DataFrame) and isinstance(example, pd.DataFrame)):
        return lazy_array(method, X, np.asarray(example))
    return lazy_frame(method, X, example, columns)
