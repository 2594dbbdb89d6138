"""Writing Parquet and Feather, afresh or with only the gaps changed."""

import datetime
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from itertools import chain
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rifle_cvx._utils.blocks import Blocks, StreamedBlocks
from rifle_cvx.io.tables.formats.base import Fills, Output, as_timestamps, of_one_type
from rifle_cvx.io.tables.formats.description import Description
from rifle_cvx.io.tables.options import TableError
from rifle_cvx.preprocessing.frames import Frame, arrow_table
from rifle_cvx.preprocessing.series import with_imputed_values
from rifle_cvx.preprocessing.times import NanosecondTime, nanoseconds_since_midnight

PARQUET_SUFFIXES = (".parquet", ".pq")
CODEC = "SNAPPY"
_HELD_BYTES = 2**25


def write_filled(
    tables: Callable[[], Iterable[pa.Table]],
    names: list[str],
    codec: str,
    fills: Iterable[Fills],
    suffix: str,
    stream: IO[bytes],
) -> None:
    def filled() -> Iterator[pa.Table]:
        start = 0
        for table, own in zip(tables(), fills, strict=True):
            for j, values in own.items():
                table = _with_filled_column(table, names[j], values.set_axis(values.index - start))
            yield table
            start += len(table)

    _save(filled(), suffix, stream, codec)


def as_one_batch(write: Callable[[Iterable[Fills], str, IO[bytes]], None]) -> Callable[[Fills, str, IO[bytes]], None]:
    return lambda fills, suffix, stream: write([fills], suffix, stream)


def _with_filled_column(table: pa.Table, name: str, values: pd.Series) -> pa.Table:
    position = table.column_names.index(name)
    field, gaps = table.field(position), np.bincount(values.index, minlength=len(table)) > 0
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if field.type == pa.float64() and values.dtype == np.float64:
        column: pa.ChunkedArray = pc.replace_with_mask(
            table.column(position).combine_chunks(), pa.array(gaps), pa.array(values.to_numpy())
        )
        return table.set_column(position, field, column)
    try:
        # The cast refuses a fill that does not fit. A column of nothing but nulls has no type to fit.
        new = values.tolist() if pa.types.is_null(kind) else pa.array(values.tolist()).cast(kind).to_pylist()
        column = with_imputed_values(table.column(position), gaps, new, name)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise TableError(f"column {name!r} is stored as {kind}, which cannot hold its fills: {error}") from None
    return table.set_column(position, field.with_type(column.type), column)


def write_afresh(output: Output, suffix: str, stream: IO[bytes]) -> list[str]:
    if output.is_streamed and suffix in PARQUET_SUFFIXES:
        frames: Iterable[Frame] = (block.frame for block in output.blocks)
    else:
        frames = [output.whole() if output.given is None else output.given]
    messages: list[str] = []
    tables = (
        _from_pandas(each, output.description, messages) if isinstance(each, pd.DataFrame) else arrow_table(each)
        for each in frames
    )
    _save(tables, suffix, stream, CODEC)
    return list(dict.fromkeys(messages))


def _storable(name: str, column: pd.Series, messages: list[str]) -> pd.Series:
    """Arrow gives a column of objects the type of its first value, and drops what that type lacks from the others."""
    column = of_one_type(column)
    present = column.dropna()
    types = set(map(type, present))
    if types == {int} and not -(2**63) <= min(present) <= max(present) < 2**63:
        return column.map(Decimal, na_action="ignore")
    if not any(issubclass(kind, datetime.date | datetime.time | datetime.timedelta) for kind in types):
        return column
    zones = {str(value.tzinfo) for value in present if getattr(value, "tzinfo", None)}
    if zones and not all(isinstance(value, datetime.datetime) and value.tzinfo for value in present):
        messages.append(f"Column {name!r} was written as text, since this format's types would lose its time zones.")
        return column.map(str, na_action="ignore")
    if len(zones) > 1:
        messages.append(f"Column {name!r} was written in the time zone of its first value, since a column has one.")
    if NanosecondTime in types:
        counts = [None if pd.isna(time) else nanoseconds_since_midnight(time) for time in column]
        return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(counts, pa.time64("ns"))), column.index)
    column = as_timestamps(column)
    # Arrow would take pandas' own objects to the microsecond only.
    return column.infer_objects() if types & {pd.Timestamp, pd.Timedelta} else column


def _from_pandas(frame: pd.DataFrame, description: Description, messages: list[str]) -> pa.Table:
    frame = frame.set_axis(frame.columns.map(str), axis=1)
    frame.attrs = {key: value for key, value in frame.attrs.items() if key not in ("notes", "description")}
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        frame[name] = _storable(name, frame[name], messages)
    table = pa.Table.from_pandas(frame)
    for position, field in enumerate(table.schema):
        digits = description[field.name].decimal
        if digits and pa.types.is_decimal(field.type) and field.type.scale <= digits[1]:
            precision = max(digits[0], field.type.precision - field.type.scale + digits[1])
            kind = (pa.decimal128 if precision <= 38 else pa.decimal256)(precision, digits[1])
            table = table.set_column(position, field.name, table.column(position).cast(kind))
    return table


def _save(given: Iterator[pa.Table], suffix: str, stream: IO[bytes], codec: str) -> None:
    """The schema comes first in a file, so several tables wait on disk until the last has shown its types."""
    import pyarrow.parquet as pq

    first, second = next(given), next(given, None)
    tables = Blocks([first]) if second is None else StreamedBlocks(lambda: chain([first, second], given)).persist()
    schema = _common_schema(tables)
    cast = tables.results(lambda table: table if table.schema == schema else _cast(table, schema))
    # The libraries ask a stream for its position, which a pipe does not have.
    with tempfile.SpooledTemporaryFile(_HELD_BYTES, prefix="rifle-cvx-") as content:
        if suffix in PARQUET_SUFFIXES:
            with pq.ParquetWriter(content, schema, compression=codec) as writer:
                for table in cast:
                    writer.write_table(table)
        else:
            with pa.ipc.new_file(content, schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
                writer.write_table(pa.concat_tables(cast).unify_dictionaries())
        content.seek(0)
        shutil.copyfileobj(content, stream)


def _common_schema(tables: Blocks[pa.Table]) -> pa.Schema:
    """A column of nulls has no say in its type. One that is text in some rows and not in others becomes text."""
    found = list(tables.results(lambda table: (table.schema, [each.null_count < len(each) for each in table.columns])))
    if all(schema == found[0][0] for schema, _ in found):
        return found[0][0]
    fields = []
    for j, usual in enumerate(found[0][0]):
        shown = [pa.schema([schema.field(j)]) for schema, has_values in found if has_values[j]] or [pa.schema([usual])]
        try:
            fields.append(pa.unify_schemas(shown, promote_options="permissive").field(0))
        except (pa.ArrowTypeError, pa.ArrowInvalid):
            fields.append(usual.with_type(pa.large_string()))
    # What pandas noted of the types is kept only from a block that had them all.
    return next((schema for schema, _ in found if schema == pa.schema(fields)), pa.schema(fields))


def _cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = [
        pa.nulls(len(each), kind) if each.null_count == len(each) else each.cast(kind)
        for each, kind in zip(table.columns, schema.types, strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=schema)
