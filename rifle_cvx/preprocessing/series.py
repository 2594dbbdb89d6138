"""One column of pandas, polars or Arrow: read into plain pandas, and written back in its own type.

Observed cells never make that trip. They are copied inside their own library, so no conversion can alter them.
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

# Arrow's widest decimal has 76 digits, and Python's default arithmetic keeps 28.
_DIGITS = Context(prec=400)


def plain_series(column: NativeSeries) -> pd.Series:
    """The same values in types that pandas handles fully, where `isna` finds both NaN and null.

    A pandas column that is like that already is returned itself.
    """
    if is_polars_series(column):
        return _through_narwhals(nw.from_native(column, series_only=True)).rename(column.name or None)
    if not isinstance(column, pd.Series):
        return _from_arrow(column)
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)
    if isinstance(column.dtype, pd.Float32Dtype | pd.Float64Dtype):
        numbers = column.to_numpy(column.dtype.numpy_dtype, na_value=np.nan)
        if np.isnan(numbers).sum() > column.isna().sum():
            return pd.Series(numbers, column.index, name=column.name)
    return column


def is_opaque(values: pd.Series) -> bool:
    """Whether the type is one of Arrow's nested or extension types, whose cells are neither numbers nor levels."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return False
    kind, types = values.dtype.pyarrow_dtype, get_pyarrow().types
    return types.is_nested(kind) or types.is_interval(kind) or hasattr(kind, "storage_type")


def with_fills(column: NativeSeries, gaps: Mask, fills: list[object], name: str) -> NativeSeries:
    """The type is kept, and categories that it lacks follow its own. A column of gaps alone may change type."""
    if isinstance(column, pd.Series) and not isinstance(column.dtype, pd.ArrowDtype):
        return _filled_pandas(column, gaps, fills)
    if isinstance(column, pd.Series):
        return _arrow_backed(with_fills(column.array.__arrow_array__(), gaps, fills, name), column)
    places = np.where(gaps, len(gaps) + np.cumsum(gaps) - 1, np.arange(len(gaps)))
    try:
        if is_polars_series(column):
            return _filled_polars(column, places, fills)
        if get_pyarrow().types.is_dictionary(column.type):
            return _filled_dictionary(column, places, fills)
        return _taken([*column.chunks, _arrow_array(fills, column.type)], column.type, places)
    except (TypeError, ValueError, OverflowError, NotImplementedError) as error:
        if not gaps.all():
            shown = name_list(list(dict.fromkeys(fills)), most=3)
            advice = "give it the type that it had in the fit"
            raise ValueError(f"column {name!r} cannot hold the fills {shown}; {advice}") from error
    if is_polars_series(column):
        return get_polars().Series(column.name, fills, strict=False)
    return get_pyarrow().chunked_array([fills])


def with_nulls(column: NativeSeries, hidden: Mask) -> NativeSeries:
    if is_polars_series(column):
        return column.gather(get_polars().Series(np.arange(len(hidden))).scatter(np.flatnonzero(hidden), None))
    if not isinstance(column, pd.Series):
        return _taken(column.chunks, column.type, get_pyarrow().array(np.arange(len(hidden)), mask=hidden))
    if isinstance(column.dtype, pd.ArrowDtype):
        return _arrow_backed(with_nulls(column.array.__arrow_array__(), hidden), column)
    return (column.convert_dtypes() if has_long_integers(column) else column).mask(hidden)


def has_long_integers(column: pd.Series) -> bool:
    """Whether floats would merge some of its values, so that NaN must not stand for its gaps."""
    present = column.dropna().to_numpy() if column.dtype.kind in "iu" else np.empty(0)
    return len(present) > 0 and max(int(present.max()), -int(present.min())) > 2**53


def rounded_decimal(number: float | Decimal, places: int, rounding: str | None = None) -> Decimal:
    return _DIGITS.plus(Decimal(str(number)).quantize(Decimal(1).scaleb(-places), rounding, _DIGITS))


def _through_narwhals(column: nw.Series) -> pd.Series:
    """narwhals' own `to_pandas` needs pyarrow, and rounds integers that have a null among them."""
    dtype = column.dtype
    if dtype == nw.Enum or dtype == nw.Categorical:
        words = column.cast(nw.String).to_numpy()
        declared = list(dtype.categories) if isinstance(dtype, nw.Enum) else None
        return pd.Series(pd.Categorical(words, declared, ordered=declared is not None))
    if dtype == nw.Boolean or (dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)):
        if not column.null_count():
            return pd.Series(column.to_numpy())
        masked = pd.arrays.BooleanArray if dtype == nw.Boolean else pd.arrays.IntegerArray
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
    arrow = get_pyarrow()
    if arrow.types.is_dictionary(column.type):
        codes, dictionary = _codes_and_dictionary(column)
        places, categories = pd.factorize(_from_arrow(dictionary))
        return pd.Series(pd.Categorical.from_codes(np.append(places, -1)[codes], categories, column.type.ordered))
    column = _unpacked(column)
    whole = pd.Series(pd.arrays.ArrowExtensionArray(column))
    if is_opaque(whole):
        return whole
    if arrow.types.is_float16(column.type):
        return pd.Series(column.to_numpy())
    return _through_narwhals(nw.from_native(column, series_only=True))


def _codes_and_dictionary(column: "pa.ChunkedArray") -> tuple[Indices, "pa.ChunkedArray"]:
    """Each chunk has a dictionary of its own. These are put end to end, and a null has the code −1."""
    codes, start = [np.empty(0, np.intp)], 0
    dictionaries: list[pa.Array] = []
    for chunk in column.chunks:
        if not dictionaries or not chunk.dictionary.equals(dictionaries[-1]):
            start += len(dictionaries[-1]) if dictionaries else 0
            dictionaries.append(chunk.dictionary)
        own = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(np.where(own < 0, -1, own + start))
    return np.concatenate(codes), get_pyarrow().chunked_array(dictionaries, column.type.value_type)


def _unpacked(column: "pa.ChunkedArray") -> "pa.ChunkedArray":
    """Few of Arrow's functions take its view types, or runs of values."""
    if get_pyarrow().types.is_run_end_encoded(column.type):
        return get_pyarrow().chunked_array([column.to_pylist()], column.type.value_type)
    plain = {"string_view": "large_string", "binary_view": "large_binary"}.get(str(column.type))
    return column.cast(plain) if plain else column


def _taken(chunks: "list[pa.Array]", kind: "pa.DataType", places: "Indices | pa.Array") -> "pa.ChunkedArray":
    arrow = get_pyarrow()
    # Arrow cannot join an empty slice that came through its C interface.
    taken = _unpacked(arrow.chunked_array([chunk for chunk in chunks if len(chunk)], kind)).take(places)
    return taken if taken.type == kind else arrow.chunked_array([arrow.array(taken.to_pylist(), kind)])


def _arrow_backed(column: "pa.ChunkedArray", like: pd.Series) -> pd.Series:
    return pd.Series(pd.arrays.ArrowExtensionArray(column), like.index, name=like.name)


def _are_words(fills: list[object]) -> bool:
    return any(isinstance(fill, str | bool) for fill in fills)


def _decimals(fills: list[object], precision: int, scale: int) -> list[object]:
    most = Decimal(10**precision - 1).scaleb(-scale, _DIGITS)
    numbers = (fill if isinstance(fill, Decimal) else float(fill) for fill in fills)  # type: ignore[arg-type]
    return [max(most.copy_negate(), min(most, rounded_decimal(number, scale))) for number in numbers]


def _filled_polars(column: "pl.Series", places: Indices, fills: list[object]) -> "pl.Series":
    polars, dtype = get_polars(), column.dtype
    if dtype in (polars.String, polars.Categorical, polars.Enum):
        fills = [str(fill) for fill in fills]
    if isinstance(dtype, polars.Enum):
        dtype = polars.Enum(list(dict.fromkeys([*dtype.categories, *fills])))
        column = column if dtype == column.dtype else column.cast(polars.String).cast(dtype)
    elif isinstance(dtype, polars.Decimal):
        fills = _decimals(fills, dtype.precision or 38, dtype.scale)
    elif dtype == polars.Null or dtype.is_temporal() or dtype.is_nested() or (dtype.is_numeric() and _are_words(fills)):
        raise TypeError(f"its type is {dtype}")
    return polars.concat([column, polars.Series(column.name, fills, dtype)]).gather(places)


def _arrow_array(fills: list[object], kind: "pa.DataType") -> "pa.Array":
    arrow = get_pyarrow()
    if str(kind) in ("string", "large_string", "string_view"):
        fills = [str(fill) for fill in fills]
    elif arrow.types.is_temporal(kind) or (
        arrow.types.is_primitive(kind) and kind != arrow.bool_() and _are_words(fills)
    ):
        raise TypeError(f"its type is {kind}")
    elif arrow.types.is_decimal(kind):
        fills = _decimals(fills, kind.precision, kind.scale)
    elif arrow.types.is_float16(kind):
        return arrow.array(np.array(fills, np.float16))
    return arrow.array(fills, kind)


def _filled_dictionary(column: "pa.ChunkedArray", places: Indices, fills: list[object]) -> "pa.ChunkedArray":
    arrow, kind = get_pyarrow(), column.type
    codes, dictionary = _codes_and_dictionary(column)
    is_temporal = arrow.types.is_temporal(kind.value_type)
    added = arrow.array(fills, kind.value_type) if is_temporal else _arrow_array(fills, kind.value_type)
    entries = arrow.chunked_array([*dictionary.chunks, added], kind.value_type)
    merged = _unpacked(entries).combine_chunks().dictionary_encode()
    codes = np.append(codes, len(dictionary) + np.arange(len(fills)))[places]
    indices = merged.indices.take(arrow.array(codes, mask=codes < 0)).cast(kind.index_type)
    values = merged.dictionary.cast(kind.value_type)
    return arrow.chunked_array([arrow.DictionaryArray.from_arrays(indices, values, ordered=kind.ordered)])


def _filled_pandas(column: pd.Series, gaps: Mask, fills: list[object]) -> pd.Series:
    if isinstance(column.dtype, pd.SparseDtype):
        dense = _filled_pandas(column.sparse.to_dense(), gaps, fills)
        return dense.astype(pd.SparseDtype(dense.dtype, column.dtype.fill_value))
    if isinstance(column.dtype, pd.CategoricalDtype):
        if new := [each for each in dict.fromkeys(fills) if each not in column.cat.categories]:
            column = column.cat.add_categories(new)
    elif column.dtype.kind in "mM" or (_are_words(fills) and column.dtype.kind in ("iuf" if gaps.all() else "f")):
        column = column.astype(object)
    cells = np.fromiter(fills, object, len(fills))
    try:
        cells = cells if column.dtype == object else pd.array(cells, dtype=column.dtype)
    except (TypeError, ValueError, OverflowError):
        column = column.astype(object)
    filled = column.array.copy()
    filled[gaps] = cells
    return pd.Series(filled, column.index, column.dtype, column.name)
