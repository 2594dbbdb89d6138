"""Writing Parquet and Feather files: a new table, or the input with only its imputed cells changed."""

import datetime
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from itertools import chain
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rifle_cvx._utils.blocks import Blocks, StreamedBlocks
from rifle_cvx.io.tables.formats.base import ImputedCells, OutputTable, as_timestamps, of_one_type
from rifle_cvx.io.tables.formats.description import TableMetadata
from rifle_cvx.io.tables.options import TableError
from rifle_cvx.preprocessing.frames import Frame, arrow_table
from rifle_cvx.preprocessing.series import with_imputed_values
from rifle_cvx.preprocessing.times import NanosecondTime, nanoseconds_since_midnight

PARQUET_SUFFIXES = (".parquet", ".pq")
CODEC = "SNAPPY"
# A larger output is assembled in a temporary file, which trades speed for bounded memory.
_MAX_BYTES_IN_MEMORY = 2**25
_MAX_DECIMAL128_DIGITS = 38


def write_imputed(
    tables: Callable[[], Iterable[pa.Table]],
    names: list[str],
    codec: str,
    imputed: Iterable[ImputedCells],
    suffix: str,
    stream: IO[bytes],
) -> None:
    """Write the input's batches again, each with its imputed cells.

    `tables()` and `imputed` have one item for each batch. The rows in `imputed` count from the start of the file, and
    its column j is called `names[j]`.
    """

    def imputed_tables() -> Iterator[pa.Table]:
        start = 0
        for table, batch_cells in zip(tables(), imputed, strict=True):
            for j, values in batch_cells.items():
                table = _with_imputed_column(table, names[j], values.set_axis(values.index - start))
            yield table
            start += len(table)

    _save(imputed_tables(), suffix, stream, codec)


def as_one_batch(
    write: Callable[[Iterable[ImputedCells], str, IO[bytes]], None],
) -> Callable[[ImputedCells, str, IO[bytes]], None]:
    """Adapt a writer of batches to take the imputed cells of the whole table."""
    return lambda imputed, suffix, stream: write([imputed], suffix, stream)


def _with_imputed_column(table: pa.Table, name: str, values: pd.Series) -> pa.Table:
    """Store imputed values, which are indexed by row, in one column, in that column's own type."""
    position = table.column_names.index(name)
    field = table.field(position)
    is_imputed = np.bincount(values.index, minlength=len(table)) > 0
    value_type = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if field.type == pa.float64() and values.dtype == np.float64:
        column: pa.ChunkedArray = pc.replace_with_mask(
            table.column(position).combine_chunks(), pa.array(is_imputed), pa.array(values.to_numpy())
        )
        return table.set_column(position, field, column)
    try:
        # The cast refuses a value that does not fit. A column of nothing but nulls has no type to fit.
        new_values = (
            values.tolist() if pa.types.is_null(value_type) else pa.array(values.tolist()).cast(value_type).to_pylist()
        )
        column = with_imputed_values(table.column(position), is_imputed, new_values, name)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise TableError(
            f"column {name!r} is stored as {value_type}, which cannot hold its imputed values: {error}"
        ) from None
    return table.set_column(position, field.with_type(column.type), column)


def write_new(output: OutputTable, suffix: str, stream: IO[bytes]) -> list[str]:
    """Write a new file, and return messages about the values that had to change."""
    if output.is_streamed and suffix in PARQUET_SUFFIXES:
        frames: Iterable[Frame] = (block.frame for block in output.blocks)
    else:
        frames = [output.to_frame() if output.given is None else output.given]
    messages: list[str] = []
    tables = (
        _from_pandas(frame, output.description, messages) if isinstance(frame, pd.DataFrame) else arrow_table(frame)
        for frame in frames
    )
    _save(tables, suffix, stream, CODEC)
    return list(dict.fromkeys(messages))


def _storable(name: str, column: pd.Series, messages: list[str]) -> pd.Series:
    """Convert a column of objects so that Arrow keeps its values. Add what must change to `messages`.

    Arrow gives such a column the type of its first value, and drops what that type lacks from the others.
    """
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


def _from_pandas(frame: pd.DataFrame, description: TableMetadata, messages: list[str]) -> pa.Table:
    """Convert a frame to Arrow. Decimal columns get back the precision and scale that the input declared."""
    frame = frame.set_axis(frame.columns.map(str), axis=1)
    frame.attrs = {key: value for key, value in frame.attrs.items() if key not in ("notes", "description")}
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        frame[name] = _storable(name, frame[name], messages)
    table = pa.Table.from_pandas(frame)
    for position, field in enumerate(table.schema):
        digits = description[field.name].decimal
        if not digits or not pa.types.is_decimal(field.type):
            continue
        declared_precision, scale = digits
        if field.type.scale <= scale:
            # An imputed value may need more digits before the point than the input declared.
            precision = max(declared_precision, field.type.precision - field.type.scale + scale)
            decimal_type = pa.decimal128 if precision <= _MAX_DECIMAL128_DIGITS else pa.decimal256
            table = table.set_column(position, field.name, table.column(position).cast(decimal_type(precision, scale)))
    return table


def _save(tables_to_save: Iterator[pa.Table], suffix: str, stream: IO[bytes], codec: str) -> None:
    """Write tables as one file.

    The schema comes first in a file, so several tables wait on disk until the types of the last are known.
    """
    import pyarrow.parquet as pq

    first = next(tables_to_save)
    second = next(tables_to_save, None)
    tables = (
        Blocks([first]) if second is None else StreamedBlocks(lambda: chain([first, second], tables_to_save)).persist()
    )
    schema = _common_schema(tables)
    cast_tables = tables.results(lambda table: table if table.schema == schema else _cast(table, schema))
    # The libraries ask a stream for its position, which a pipe does not have.
    with tempfile.SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY, prefix="rifle-cvx-") as content:
        if suffix in PARQUET_SUFFIXES:
            with pq.ParquetWriter(content, schema, compression=codec) as writer:
                for table in cast_tables:
                    writer.write_table(table)
        else:
            with pa.ipc.new_file(content, schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
                writer.write_table(pa.concat_tables(cast_tables).unify_dictionaries())
        content.seek(0)
        shutil.copyfileobj(content, stream)


class _BatchSchema(NamedTuple):
    """The schema of one batch, and whether each of its columns has an observed value."""

    schema: pa.Schema
    has_values: list[bool]


def _batch_schema(table: pa.Table) -> _BatchSchema:
    return _BatchSchema(table.schema, [column.null_count < len(column) for column in table.columns])


def _common_schema(tables: Blocks[pa.Table]) -> pa.Schema:
    """Find a schema that holds every table.

    A column of nulls does not affect its type. A column that is text in only some tables becomes text.
    """
    batches = list(tables.results(_batch_schema))
    first_schema = batches[0].schema
    if all(batch.schema == first_schema for batch in batches):
        return first_schema
    fields = []
    for j, first_field in enumerate(first_schema):
        candidates = [pa.schema([batch.schema.field(j)]) for batch in batches if batch.has_values[j]]
        try:
            unified = pa.unify_schemas(candidates or [pa.schema([first_field])], promote_options="permissive")
            fields.append(unified.field(0))
        except (pa.ArrowTypeError, pa.ArrowInvalid):
            fields.append(first_field.with_type(pa.large_string()))
    common = pa.schema(fields)
    # pandas' metadata about the types is kept only from a batch that had them all.
    return next((batch.schema for batch in batches if batch.schema == common), common)


def _cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Cast a table to a schema. A column of nulls is made anew, since not every type can be cast."""
    columns = [
        pa.nulls(len(column), kind) if column.null_count == len(column) else column.cast(kind)
        for column, kind in zip(table.columns, schema.types, strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=schema)
