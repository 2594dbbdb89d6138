"""One column of pandas, polars or Arrow: read into plain pandas, and written back in its own type.

Only imputed values are converted on the way back. Observed values are copied inside their own library, so no
conversion can alter them: the imputed values are appended to the column, and its rows are then gathered by position.
"""

from decimal import Context, Decimal
from typing import TYPE_CHECKING, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import get_polars, get_pyarrow, is_polars_series

from rifle_cvx._utils.checks import Indices, Mask, name_list
from rifle_cvx.preprocessing.times import time_of_day

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa  # type: ignore[import-untyped]

NativeSeries: TypeAlias = "pd.Series | pl.Series | pa.ChunkedArray"

# A float may have 309 digits before the point, and Arrow's widest decimal 76 after it. Python's default keeps only 28.
_DECIMAL_CONTEXT = Context(prec=400)
# The precision of a polars decimal that declares none.
_POLARS_DECIMAL_DIGITS = 38


def plain_series(column: NativeSeries) -> pd.Series:
    """Convert a column to a type that pandas handles fully, where `isna` finds both NaN and null.

    A pandas column that is like that already is returned itself.
    """
    if is_polars_series(column):
        return _through_narwhals(nw.from_native(column, series_only=True)).rename(column.name or None)
    if not isinstance(column, pd.Series):
        return _from_arrow(column)
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)
    if isinstance(column.dtype, pd.Float32Dtype | pd.Float64Dtype):
        # A nullable float may hold NaN beside NA, and `isna` may then miss it. Such a column becomes plain floats.
        numbers = column.to_numpy(column.dtype.numpy_dtype, na_value=np.nan)
        if np.isnan(numbers).sum() > column.isna().sum():
            return pd.Series(numbers, column.index, name=column.name)
    return column


def is_opaque(values: pd.Series) -> bool:
    """Return whether the type is one of Arrow's nested or extension types, which hold neither numbers nor levels."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return False
    arrow_type = values.dtype.pyarrow_dtype
    types = get_pyarrow().types
    return types.is_nested(arrow_type) or types.is_interval(arrow_type) or hasattr(arrow_type, "storage_type")


def with_imputed_values(column: NativeSeries, missing: Mask, imputed: list[object], name: str) -> NativeSeries:
    """Return a copy of the column with the imputed values, in order, in its `missing` rows.

    The type is kept, and categories that it lacks follow its own. A column that is wholly missing may change type.
    """
    if isinstance(column, pd.Series) and not isinstance(column.dtype, pd.ArrowDtype):
        return _impute_pandas(column, missing, imputed)
    if isinstance(column, pd.Series):
        return _arrow_backed(with_imputed_values(column.array.__arrow_array__(), missing, imputed, name), column)
    # Where each row's value is, once the imputed values are appended to the column.
    positions = np.where(missing, len(missing) + np.cumsum(missing) - 1, np.arange(len(missing)))
    try:
        if is_polars_series(column):
            return _impute_polars(column, positions, imputed)
        if get_pyarrow().types.is_dictionary(column.type):
            return _impute_dictionary(column, positions, imputed)
        return _take_rows([*column.chunks, _arrow_array(imputed, column.type)], column.type, positions)
    except (TypeError, ValueError, OverflowError, NotImplementedError) as error:
        if not missing.all():
            shown = name_list(list(dict.fromkeys(imputed)), most=3)
            advice = "give it the type that it had in the fit"
            raise ValueError(f"column {name!r} cannot hold the imputed values {shown}; {advice}") from error
    # No observed value holds the column to its type, so the library infers one from the imputed values.
    if is_polars_series(column):
        return get_polars().Series(column.name, imputed, strict=False)
    return get_pyarrow().chunked_array([imputed])


def with_nulls(column: NativeSeries, hidden: Mask) -> NativeSeries:
    """Return a copy of the column, in its own library, in which the `hidden` rows are missing."""
    # In polars and Arrow, gathering at a null position gives a null, whatever the type.
    if is_polars_series(column):
        positions = get_polars().Series(np.arange(len(hidden))).scatter(np.flatnonzero(hidden), None)
        return column.gather(positions)
    if not isinstance(column, pd.Series):
        positions = get_pyarrow().array(np.arange(len(hidden)), mask=hidden)
        return _take_rows(column.chunks, column.type, positions)
    if isinstance(column.dtype, pd.ArrowDtype):
        return _arrow_backed(with_nulls(column.array.__arrow_array__(), hidden), column)
    if has_long_integers(column):
        column = column.convert_dtypes()
    return column.mask(hidden)


def has_long_integers(column: pd.Series) -> bool:
    """Return whether floats would merge some of its integers, so that NaN must not stand for its missing values."""
    if column.dtype.kind not in "iu":
        return False
    observed = column.dropna().to_numpy()
    return len(observed) > 0 and max(int(observed.max()), -int(observed.min())) > 2**53


def rounded_decimal(number: float | Decimal, places: int, rounding: str | None = None) -> Decimal:
    """Round to a decimal with this many places, in one of the `decimal` module's rounding modes."""
    quantum = Decimal(1).scaleb(-places)
    rounded = Decimal(str(number)).quantize(quantum, rounding, _DECIMAL_CONTEXT)
    return _DECIMAL_CONTEXT.plus(rounded)  # This turns −0 into 0.


def _through_narwhals(column: nw.Series) -> pd.Series:
    """Convert a column of polars or Arrow to pandas, type by type.

    narwhals' own `to_pandas` needs pyarrow, and rounds integers that have a null among them.
    """
    dtype = column.dtype
    if dtype == nw.Enum or dtype == nw.Categorical:
        words = column.cast(nw.String).to_numpy()
        declared = list(dtype.categories) if isinstance(dtype, nw.Enum) else None
        return pd.Series(pd.Categorical(words, declared, ordered=declared is not None))
    if dtype == nw.Boolean or (dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)):
        if not column.null_count():
            return pd.Series(column.to_numpy())
        masked = pd.arrays.BooleanArray if dtype == nw.Boolean else pd.arrays.IntegerArray
        # The mask hides these placeholders.
        cells = column.fill_null(False if dtype == nw.Boolean else 0).to_numpy()
        return pd.Series(masked(cells, column.is_null().to_numpy(), copy=True))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype == nw.Date:
        days = column.to_numpy().astype("datetime64[D]")
        is_beyond_python = (days < np.datetime64("0001-01-01")) | (days > np.datetime64("9999-12-31"))
        return pd.Series(days.astype("datetime64[s]" if is_beyond_python.any() else object))
    if dtype == nw.Time and (column.implementation.is_polars() or column.to_native().type.unit == "ns"):
        counts = column.cast(nw.Int64).to_list()
        return pd.Series([None if count is None else time_of_day(count) for count in counts], dtype=object)
    if dtype.is_float() or dtype in (nw.String, nw.Datetime, nw.Duration):
        return pd.Series(column.to_numpy())
    return pd.Series(np.fromiter(column.to_list(), object, len(column)), dtype=object)


def _from_arrow(column: "pa.ChunkedArray") -> pd.Series:
    """Convert Arrow's column to pandas. A dictionary becomes a categorical, and an opaque type stays in Arrow."""
    arrow = get_pyarrow()
    if arrow.types.is_dictionary(column.type):
        codes, dictionary = _codes_and_dictionary(column)
        # The joined dictionaries may repeat a value. A null's code of −1 picks the −1 that is appended.
        entry_codes, categories = pd.factorize(_from_arrow(dictionary))
        row_codes = np.append(entry_codes, -1)[codes]
        return pd.Series(pd.Categorical.from_codes(row_codes, categories, column.type.ordered))
    column = _unpacked(column)
    whole = pd.Series(pd.arrays.ArrowExtensionArray(column))
    if is_opaque(whole):
        return whole
    if arrow.types.is_float16(column.type):
        return pd.Series(column.to_numpy())
    return _through_narwhals(nw.from_native(column, series_only=True))


def _codes_and_dictionary(column: "pa.ChunkedArray") -> tuple[Indices, "pa.ChunkedArray"]:
    """Join the chunks' dictionaries end to end, and return each row's position in that, or −1."""
    codes = [np.empty(0, np.intp)]
    start = 0
    dictionaries: list[pa.Array] = []
    for chunk in column.chunks:
        if not dictionaries or not chunk.dictionary.equals(dictionaries[-1]):
            start += len(dictionaries[-1]) if dictionaries else 0
            dictionaries.append(chunk.dictionary)
        chunk_codes = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(np.where(chunk_codes < 0, -1, chunk_codes + start))
    return np.concatenate(codes), get_pyarrow().chunked_array(dictionaries, column.type.value_type)


def _unpacked(column: "pa.ChunkedArray") -> "pa.ChunkedArray":
    """Convert Arrow's view types and run-end encoding, which few of its functions take, to ordinary types."""
    if get_pyarrow().types.is_run_end_encoded(column.type):
        return get_pyarrow().chunked_array([column.to_pylist()], column.type.value_type)
    plain = {"string_view": "large_string", "binary_view": "large_binary"}.get(str(column.type))
    return column.cast(plain) if plain else column


def _take_rows(
    chunks: "list[pa.Array]", arrow_type: "pa.DataType", positions: "Indices | pa.Array"
) -> "pa.ChunkedArray":
    """Join the chunks, and gather the values at the positions into a column of the same type."""
    arrow = get_pyarrow()
    # Arrow cannot join an empty slice that came through its C interface.
    nonempty = [chunk for chunk in chunks if len(chunk)]
    taken = _unpacked(arrow.chunked_array(nonempty, arrow_type)).take(positions)
    if taken.type == arrow_type:
        return taken
    return arrow.chunked_array([arrow.array(taken.to_pylist(), arrow_type)])


def _arrow_backed(column: "pa.ChunkedArray", like: pd.Series) -> pd.Series:
    """Wrap Arrow's column as a pandas Series, with the index and the name of `like`."""
    return pd.Series(pd.arrays.ArrowExtensionArray(column), like.index, name=like.name)


def _has_text_or_booleans(imputed: list[object]) -> bool:
    return any(isinstance(value, str | bool) for value in imputed)


def _as_decimals(imputed: list[object], precision: int, scale: int) -> list[object]:
    """Round numbers to a decimal type's places, and clip them to its range."""
    largest = Decimal(10**precision - 1).scaleb(-scale, _DECIMAL_CONTEXT)
    numbers = (value if isinstance(value, Decimal) else float(value) for value in imputed)  # type: ignore[arg-type]
    return [max(largest.copy_negate(), min(largest, rounded_decimal(number, scale))) for number in numbers]


def _impute_polars(column: "pl.Series", positions: Indices, imputed: list[object]) -> "pl.Series":
    """Carry out `with_imputed_values` for polars. Raise TypeError if the type cannot hold the imputed values."""
    polars = get_polars()
    dtype = column.dtype
    if dtype in (polars.String, polars.Categorical, polars.Enum):
        imputed = [str(value) for value in imputed]
    if isinstance(dtype, polars.Enum):
        dtype = polars.Enum(list(dict.fromkeys([*dtype.categories, *imputed])))
        if dtype != column.dtype:
            column = column.cast(polars.String).cast(dtype)
    elif isinstance(dtype, polars.Decimal):
        imputed = _as_decimals(imputed, dtype.precision or _POLARS_DECIMAL_DIGITS, dtype.scale)
    else:
        is_unsupported = dtype == polars.Null or dtype.is_temporal() or dtype.is_nested()
        if is_unsupported or (dtype.is_numeric() and _has_text_or_booleans(imputed)):
            raise TypeError(f"its type is {dtype}")
    return polars.concat([column, polars.Series(column.name, imputed, dtype)]).gather(positions)


def _arrow_array(imputed: list[object], arrow_type: "pa.DataType") -> "pa.Array":
    """Convert imputed values to an array of this type. Raise TypeError if it cannot hold them."""
    arrow = get_pyarrow()
    is_numeric = arrow.types.is_primitive(arrow_type) and arrow_type != arrow.bool_()
    if str(arrow_type) in ("string", "large_string", "string_view"):
        imputed = [str(value) for value in imputed]
    elif arrow.types.is_temporal(arrow_type) or (is_numeric and _has_text_or_booleans(imputed)):
        raise TypeError(f"its type is {arrow_type}")
    elif arrow.types.is_decimal(arrow_type):
        imputed = _as_decimals(imputed, arrow_type.precision, arrow_type.scale)
    elif arrow.types.is_float16(arrow_type):
        return arrow.array(np.array(imputed, np.float16))
    return arrow.array(imputed, arrow_type)


def _impute_dictionary(column: "pa.ChunkedArray", positions: Indices, imputed: list[object]) -> "pa.ChunkedArray":
    """Carry out `with_imputed_values` for Arrow's dictionary type, whose dictionary gains the values that it lacks."""
    arrow = get_pyarrow()
    value_type = column.type.value_type
    codes, dictionary = _codes_and_dictionary(column)
    is_temporal = arrow.types.is_temporal(value_type)
    added = arrow.array(imputed, value_type) if is_temporal else _arrow_array(imputed, value_type)
    entries = arrow.chunked_array([*dictionary.chunks, added], value_type)
    # Encoding the entries themselves merges those that repeat.
    merged = _unpacked(entries).combine_chunks().dictionary_encode()
    codes = np.append(codes, len(dictionary) + np.arange(len(imputed)))[positions]
    indices = merged.indices.take(arrow.array(codes, mask=codes < 0)).cast(column.type.index_type)
    values = merged.dictionary.cast(value_type)
    return arrow.chunked_array([arrow.DictionaryArray.from_arrays(indices, values, ordered=column.type.ordered)])


def _impute_pandas(column: pd.Series, missing: Mask, imputed: list[object]) -> pd.Series:
    """Carry out `with_imputed_values` for pandas. A dtype that cannot hold the imputed values becomes object."""
    if isinstance(column.dtype, pd.SparseDtype):
        dense = _impute_pandas(column.sparse.to_dense(), missing, imputed)
        return dense.astype(pd.SparseDtype(dense.dtype, column.dtype.fill_value))
    # Text and booleans are never cast to floats, nor to the integers of a column that has no observed value.
    numeric_kinds = "iuf" if missing.all() else "f"
    if isinstance(column.dtype, pd.CategoricalDtype):
        new_categories = [value for value in dict.fromkeys(imputed) if value not in column.cat.categories]
        if new_categories:
            column = column.cat.add_categories(new_categories)
    elif column.dtype.kind in "mM" or (_has_text_or_booleans(imputed) and column.dtype.kind in numeric_kinds):
        column = column.astype(object)
    cells = np.fromiter(imputed, object, len(imputed))
    if column.dtype != object:
        try:
            cells = pd.array(cells, dtype=column.dtype)
        except (TypeError, ValueError, OverflowError):
            column = column.astype(object)
    completed = column.array.copy()
    completed[missing] = cells
    return pd.Series(completed, column.index, column.dtype, column.name)
