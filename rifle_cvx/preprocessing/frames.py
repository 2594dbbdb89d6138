"""Converting users' frames of pandas, polars or Arrow to plain pandas or NumPy, and results back to their own type."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import get_pyarrow, is_polars_dataframe, is_polars_series
from numpy.typing import ArrayLike

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Mask, refuse_infinite
from rifle_cvx.preprocessing.partitions import DaskCollection, Partitions, is_dask
from rifle_cvx.preprocessing.series import NativeSeries, plain_series, with_imputed_values, with_nulls

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa  # type: ignore[import-untyped]

Frame: TypeAlias = "pd.DataFrame | pl.DataFrame | pa.Table | pa.RecordBatch"
# What a user may hand over as a table, and as one column.
TableLike: TypeAlias = "Frame | DaskCollection | ArrayLike"
ColumnLike: TypeAlias = "NativeSeries | pa.Array | TableLike"
# What the package works on.
Table: TypeAlias = pd.DataFrame | np.ndarray


def is_frame(X: object) -> bool:
    """Return whether X is a table in memory with named columns."""
    return isinstance(X, pd.DataFrame) or is_polars_dataframe(X) or _is_arrow(X, "Table", "RecordBatch")


def as_pandas(X: ColumnLike) -> "pd.DataFrame | pd.Series | ArrayLike":
    """Convert a frame or a series of any library to plain pandas. Arrays and lists are returned as they are.

    No value is rounded, declared categories keep their order, and `isna` finds both NaN and null.
    """
    if is_dask(X):
        return as_pandas(X.compute())
    if _is_arrow(X, "Array"):
        X = get_pyarrow().chunked_array([X])
    if isinstance(X, pd.Series) or is_polars_series(X) or _is_arrow(X, "ChunkedArray"):
        return plain_series(X)
    if isinstance(X, pd.DataFrame):
        return _with_plain_columns(X)
    if is_frame(X):
        columns = {j: plain_series(column) for j, column in enumerate(_columns(X))}
        return pd.DataFrame(columns).set_axis(_names(X), axis=1)
    other = nw.from_native(X, pass_through=True)
    if isinstance(other, nw.LazyFrame):
        raise TypeError(f"a {type(X).__name__} is a query whose rows are not computed yet; collect it first")
    return as_pandas(other.to_pandas()) if isinstance(other, nw.DataFrame) else X


def _with_plain_columns(X: pd.DataFrame) -> pd.DataFrame:
    """Convert the columns whose extension types pandas does not handle fully. If there are none, return X itself."""
    changed = {}
    for j, dtype in enumerate(X.dtypes):
        if isinstance(dtype, np.dtype):
            continue
        column = X.iloc[:, j]
        plain = plain_series(column)
        if plain is not column:
            changed[j] = plain
    return _with_columns(X, changed) if changed else X


def imputed_like_input(X: TableLike, imputed: Table) -> "Frame | np.ndarray":
    """Return X, in its own type, with its missing values taken from `imputed`, an imputed copy of `as_pandas(X)`."""
    if not is_frame(X):
        is_numeric = isinstance(imputed, np.ndarray) and isinstance(X, np.ndarray) and not np.ma.is_masked(X)
        if is_numeric:
            return imputed.astype(np.asarray(X).dtype, copy=False)
        return imputed if hasattr(X, "columns") else np.asarray(imputed)
    if isinstance(imputed, pd.DataFrame) and isinstance(X, pd.DataFrame) and as_pandas(X) is X:
        return imputed
    imputed_frame = pd.DataFrame(imputed)
    changed = {}
    for j, (name, column) in enumerate(zip(_names(X), _columns(X), strict=True)):
        plain = plain_series(column)
        values = imputed_frame.iloc[:, j]
        is_imputed = plain.isna().to_numpy() & values.notna().to_numpy()
        if not is_imputed.any():
            continue
        if plain is column:
            changed[j] = values
        else:
            changed[j] = with_imputed_values(column, is_imputed, values[is_imputed].tolist(), str(name))
    return _with_columns(X, changed)


def with_missing_cells(X: TableLike, hidden: Mask) -> "Frame | np.ndarray":
    """Return a copy of X, in its own type, in which the `hidden` cells are missing."""
    if not is_frame(X):
        return np.where(hidden, np.nan, np.asarray(X))
    changed = {}
    for j, (column, hidden_rows) in enumerate(zip(_columns(X), hidden.T, strict=True)):
        if hidden_rows.any():
            changed[j] = with_nulls(column, hidden_rows)
    return _with_columns(X, changed)


def numeric_table(name: str, value: TableLike) -> tuple[Array, tuple[str, ...]]:
    """Convert a frame or a 2-D array to floats, with NaN for missing values, and name its columns."""
    value = as_pandas(value)
    if np.ndim(value) != 2 or 0 in np.shape(value):
        raise ValueError(f"{name} must be a table with rows and columns; got shape {np.shape(value)}")
    frame = pd.DataFrame(value, copy=False)
    names = tuple(map(str, frame.columns))
    if (frame.dtypes == np.float64).all():
        table = np.asarray(value if type(value) is np.ndarray else frame)
        refuse_infinite(table, names)
        return table, names
    table = np.empty(frame.shape)
    for j, (_, column) in enumerate(frame.items()):
        try:
            if column.dtype.kind in "cmM":
                raise TypeError(f"its type is {column.dtype}")
            table[:, j] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(f"column {names[j]!r} of {name} must hold real numbers: {error}") from None
    refuse_infinite(table, names)
    return table, names


def numeric_blocks(name: str, table: TableLike) -> tuple[Blocks, tuple[str, ...]]:
    """Return what `numeric_table` does, but as blocks of rows, for a table in memory or in Dask."""
    if not is_dask(table):
        values, names = numeric_table(name, table)
        return Blocks([values]), names
    blocks = Partitions.of(table).persist()
    # A size of 0 is false, so this drops the empty partitions.
    nonempty = blocks.select_blocks(blocks.sizes)
    if not nonempty.delayed:
        raise ValueError(f"{name} must be a table with rows and columns; this Dask collection has no rows")
    first_row = nonempty.delayed[0][:1].compute()
    _, names = numeric_table(name, first_row)

    def as_floats(block: TableLike) -> Array:
        values, _ = numeric_table(name, block)
        return values

    return nonempty.map(as_floats).persist(), names


def arrow_table(X: Frame) -> "pa.Table":
    """Convert a frame of polars or Arrow to Arrow's table, with every type kept."""
    if is_polars_dataframe(X):
        return X.to_arrow()
    return get_pyarrow().Table.from_batches([X]) if _is_arrow(X, "RecordBatch") else X


def _is_arrow(X: object, *kinds: str) -> bool:
    """Return whether X belongs to one of the named classes of pyarrow, without importing it."""
    arrow = get_pyarrow()
    return arrow is not None and isinstance(X, tuple(getattr(arrow, kind) for kind in kinds))


def _names(X: Frame) -> list[str]:
    return arrow_table(X).column_names if _is_arrow(X, "Table", "RecordBatch") else list(X.columns)


def _columns(X: Frame) -> list[NativeSeries]:
    if isinstance(X, pd.DataFrame):
        return [column for _, column in X.items()]
    return X.get_columns() if is_polars_dataframe(X) else arrow_table(X).columns


def _with_columns(X: Frame, changed: Mapping[int, NativeSeries]) -> Frame:
    """Return a copy with the columns at some positions replaced."""
    if is_polars_dataframe(X):
        return X.with_columns(list(changed.values()))
    if not isinstance(X, pd.DataFrame):
        return _with_arrow_columns(X, changed)
    copy = X.copy()
    for j, column in changed.items():
        copy.isetitem(j, pd.Series(column).set_axis(X.index))
    return copy


def _with_arrow_columns(X: "pa.Table", changed: "Mapping[int, pa.ChunkedArray]") -> "pa.Table":
    """Replace columns of Arrow's table or record batch directly, since narwhals drops fields' metadata."""
    arrow = get_pyarrow()
    schema = X.schema
    columns = [changed.get(j, column) for j, column in enumerate(_columns(X))]
    for j, column in changed.items():
        field = schema.field(j)
        schema = schema.set(j, field.with_type(column.type).with_nullable(field.nullable or column.null_count > 0))
    if isinstance(X, arrow.RecordBatch):
        columns = [column.combine_chunks() for column in columns]
    return type(X).from_arrays(columns, schema=schema)
