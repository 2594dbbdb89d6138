"""Reading Parquet and Feather files, which both hold an Arrow table.

Their pyarrow modules are slow to load, so they are imported only when needed.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from rifle_cvx._utils.checks import name_list
from rifle_cvx.io.tables.compression import check_expansion
from rifle_cvx.io.tables.formats import int96
from rifle_cvx.io.tables.formats.arrow_output import CODEC, PARQUET_SUFFIXES, as_one_batch, write_imputed, write_new
from rifle_cvx.io.tables.formats.base import (
    ROW_NAMES,
    BatchedContent,
    FileRewriter,
    TableFormat,
    TypedContent,
    as_table_errors,
)
from rifle_cvx.io.tables.formats.description import ColumnMetadata, TableMetadata
from rifle_cvx.io.tables.grid import block_rows
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource
from rifle_cvx.preprocessing.frames import as_pandas

if TYPE_CHECKING:
    import pyarrow.parquet as pq

_FEATHER_SUFFIXES = (".feather", ".arrow")
_SUFFIXES = PARQUET_SUFFIXES + _FEATHER_SUFFIXES
# The read buffer of a Parquet file that is read in batches. A larger one trades memory for fewer reads.
_BUFFER_BYTES = 2**16


def _read_parquet(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> TypedContent:
    """Read a whole Parquet file into memory."""
    import pyarrow.parquet as pq

    with pq.ParquetFile(source.plain_path()) as file:
        codec = _checked_codec(source, file.metadata, len(file.schema_arrow))
        _check_names(source, file.schema_arrow)
    unit = int96.timestamp_unit(source, messages)
    with pq.ParquetFile(source.plain_path(), coerce_int96_timestamp_unit=unit) as file:
        return _whole_table(source, file.read(), codec)


def _checked_codec(source: TableSource, metadata: "pq.FileMetaData", width: int) -> str:
    """Check that the file's size is within the limits, and return its codec, as `ParquetWriter` spells it."""
    source.check_shape(metadata.num_rows, width)
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    check_expansion(source.name, source.size, sum(group.total_byte_size for group in groups), "save it as CSV")
    codec = groups[0].column(0).compression if groups and groups[0].num_columns else CODEC
    return {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}.get(codec, codec)


def _read_large_parquet(
    source: TableSource, options: ReadOptions, messages: ReaderMessages
) -> TypedContent | BatchedContent:
    """Read a Parquet file in batches of rows, or whole if one batch holds it."""
    import pyarrow.parquet as pq

    with pq.ParquetFile(source.plain_path()) as file:
        schema = file.schema_arrow
        n_rows = file.metadata.num_rows
        codec = _checked_codec(source, file.metadata, len(schema))
    _check_names(source, schema)
    batch_rows = block_rows(max(len(schema), 1))
    if n_rows <= batch_rows:
        return _read_parquet(source, options, messages)

    unit = int96.timestamp_unit(source, messages)

    def tables() -> Iterator[pa.Table]:
        # Left to itself, the reader keeps whole row groups in memory.
        with pq.ParquetFile(
            source.plain_path(), pre_buffer=False, buffer_size=_BUFFER_BYTES, coerce_int96_timestamp_unit=unit
        ) as file:
            file_schema = file.schema_arrow
            for batch in file.iter_batches(batch_rows, use_threads=False):
                yield pa.Table.from_batches([batch], file_schema)

    def read() -> Iterator[TypedContent]:
        with as_table_errors(f"read {source.name} as Parquet"):
            index = _stored_range_index(schema, n_rows)
            is_default_index = index is not None and index.name is None and index.equals(pd.RangeIndex(n_rows))
            start = 0
            for table in tables():
                frame = _as_frame(table, use_threads=False)
                if index is not None:
                    frame = frame.set_axis(index[start : start + len(table)])
                columns = _typed_columns(table, frame, has_index=not is_default_index)
                write = partial(write_imputed, tables, list(columns.frame.columns), codec)
                yield replace(columns, original=FileRewriter(_SUFFIXES, as_one_batch(write), write_batches=write))
                start += len(table)

    return BatchedContent(read, n_rows)


def _stored_range_index(schema: pa.Schema, n_rows: int) -> pd.RangeIndex | None:
    """Return the index that pandas would give the whole table, or None if the index is stored in columns.

    In pandas' metadata, a level of the index is either a column's name or a dict that describes a range.
    """
    levels = (schema.pandas_metadata or {}).get("index_columns", [])
    if any(level in schema.names for level in levels):
        return None
    ranges = [
        pd.RangeIndex(level["start"], level["stop"], level["step"], name=level["name"])
        for level in levels
        if isinstance(level, dict)
    ]
    return next((index for index in ranges if len(index) == n_rows), pd.RangeIndex(n_rows))


def _read_feather(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> TypedContent:
    """Read a Feather file. Version 2, which is Arrow's IPC format, has its shape checked first."""
    import pyarrow.dataset
    import pyarrow.feather

    if source.head.startswith(b"ARROW1"):
        file = pyarrow.dataset.dataset(source.plain_path(), format="ipc")
        source.check_shape(file.count_rows(), len(file.schema))
        with pa.OSFile(source.plain_path()) as stream:
            return _whole_table(source, pa.ipc.open_file(stream).read_all())
    return _whole_table(source, pyarrow.feather.read_table(source.plain_path(), memory_map=False))


def _whole_table(source: TableSource, table: pa.Table, codec: str = CODEC) -> TypedContent:
    """Convert a file's whole Arrow table, and keep it so that the file can be written again."""
    _check_names(source, table.schema)
    frame = _as_frame(table, use_threads=True)
    has_index = frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame)))
    columns = _typed_columns(table, frame, has_index=has_index)
    write = partial(write_imputed, lambda: [table], list(columns.frame.columns), codec)
    return replace(columns, original=FileRewriter(_SUFFIXES, as_one_batch(write)))


def _as_frame(table: pa.Table, *, use_threads: bool) -> pd.DataFrame:
    """Convert an Arrow table to pandas.

    Arrow's own conversion fails on times with nanoseconds and on dates beyond the year 9999, so columns of those types
    are converted separately.
    """
    index_columns = (table.schema.pandas_metadata or {}).get("index_columns", [])
    converted_separately = {}
    for position, field in enumerate(table.schema):
        if field.type in (pa.time64("ns"), pa.date32()) and field.name not in index_columns:
            converted_separately[field.name] = table.column(position)
            table = table.set_column(position, field, pa.nulls(len(table), field.type))
    frame: pd.DataFrame = as_pandas(table.to_pandas(use_threads=use_threads))
    for position, name in enumerate(name for name in table.column_names if name not in index_columns):
        if name in converted_separately:
            frame.isetitem(position, pd.Series(as_pandas(converted_separately[name])).array)
    return frame


def _check_names(source: TableSource, schema: pa.Schema) -> None:
    """Refuse a table with repeated column names."""
    repeated = [name for name, count in Counter(schema.names).items() if count > 1]
    if repeated:
        raise TableError(f"{source.name} has repeated column names: {name_list(repeated)}; rename them")


def _index_column_names(frame: pd.DataFrame) -> list[str]:
    """Choose a column name for each level of the index, which the frame's own columns do not use."""
    if frame.index.names == [None] and ROW_NAMES not in frame:
        return [ROW_NAMES]
    return [
        f"__index_level_{level}__" if name is None or str(name) in frame else str(name)
        for level, name in enumerate(frame.index.names)
    ]


def _typed_columns(table: pa.Table, frame: pd.DataFrame, *, has_index: bool) -> TypedContent:
    """Move the index of `frame`, the table's conversion to pandas, into columns, and record Arrow's richer types."""
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    frame.attrs = {}
    if has_index:
        index = _index_column_names(frame)
        frame = frame.reset_index(names=index)
    else:
        index = []
        frame = frame.reset_index(drop=True)
    variables = {}
    opaque = []
    for field in table.schema:
        if field.name not in frame:
            continue
        if pa.types.is_integer(field.type) and frame[field.name].dtype.kind == "f":
            # pandas takes integers with a null through float64, which merges large ones.
            frame[field.name] = pd.Series(as_pandas(table[field.name])).array
        elif pa.types.is_decimal(field.type):
            variables[field.name] = ColumnMetadata(decimal=(field.type.precision, field.type.scale))
        elif (
            pa.types.is_nested(field.type)
            or "binary" in str(field.type)
            or isinstance(field.type, pa.BaseExtensionType)
        ):
            opaque.append(field.name)
    # Parquet restores only categories of text, so pandas' metadata must tell which other columns were categorical.
    pandas_columns = (table.schema.pandas_metadata or {}).get("columns", [])
    levels = [str(column["name"]) for column in pandas_columns if column["pandas_type"] == "categorical"]
    return TypedContent(frame, TableMetadata(variables=variables), index=index, opaque=opaque, levels=levels)


_format = partial(TableFormat, write=write_new, keeps_index=True)
PARQUET = _format(
    name="Parquet",
    signature=rb"PAR1(?![\t\r\n])[\x00-\x1f]",
    read=_read_parquet,
    read_large=_read_large_parquet,
    suffixes=PARQUET_SUFFIXES,
)
FEATHER = _format(name="Feather", signature=rb"ARROW1\x00|FEA1\x00", read=_read_feather, suffixes=_FEATHER_SUFFIXES)
