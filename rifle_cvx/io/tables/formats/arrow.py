"""Parquet and Feather, which both hold an Arrow table. Their modules are slow to load, so they wait until needed."""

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
from rifle_cvx.io.tables.formats.arrow_output import CODEC, PARQUET_SUFFIXES, as_one_batch, write_afresh, write_filled
from rifle_cvx.io.tables.formats.base import (
    ROW_NAMES,
    Batches,
    Columns,
    Format,
    Original,
    as_table_errors,
)
from rifle_cvx.io.tables.formats.description import Description, Variable
from rifle_cvx.io.tables.grid import block_rows
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource
from rifle_cvx.preprocessing.frames import as_pandas

if TYPE_CHECKING:
    import pyarrow.parquet as pq

_FEATHER = (".feather", ".arrow")
_SUFFIXES = PARQUET_SUFFIXES + _FEATHER
_BUFFER_BYTES = 2**16


def _read_parquet(source: TableSource, options: ReadOptions, remarks: ReaderMessages) -> Columns:
    import pyarrow.parquet as pq

    with pq.ParquetFile(source.plain_path()) as file:
        codec = _checked_codec(source, file.metadata, len(file.schema_arrow))
        _check_names(source, file.schema_arrow)
    unit = int96.timestamp_unit(source, remarks)
    with pq.ParquetFile(source.plain_path(), coerce_int96_timestamp_unit=unit) as file:
        return _columns(source, file.read(), codec)


def _checked_codec(source: TableSource, metadata: "pq.FileMetaData", width: int) -> str:
    """The file's compression, once its size is known to be within the limits."""
    source.check_shape(metadata.num_rows, width)
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    check_expansion(source.name, source.size, sum(group.total_byte_size for group in groups), "save it as CSV")
    codec = groups[0].column(0).compression if groups and groups[0].num_columns else CODEC
    return {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}.get(codec, codec)


def _read_large_parquet(source: TableSource, options: ReadOptions, remarks: ReaderMessages) -> Columns | Batches:
    import pyarrow.parquet as pq

    with pq.ParquetFile(source.plain_path()) as file:
        schema, n_rows = file.schema_arrow, file.metadata.num_rows
        codec = _checked_codec(source, file.metadata, len(schema))
    _check_names(source, schema)
    if n_rows <= (size := block_rows(max(len(schema), 1))):
        return _read_parquet(source, options, remarks)

    unit = int96.timestamp_unit(source, remarks)

    def tables() -> Iterator[pa.Table]:
        # Left to itself, the reader keeps whole row groups in memory.
        with pq.ParquetFile(
            source.plain_path(), pre_buffer=False, buffer_size=_BUFFER_BYTES, coerce_int96_timestamp_unit=unit
        ) as file:
            file_schema = file.schema_arrow
            for batch in file.iter_batches(size, use_threads=False):
                yield pa.Table.from_batches([batch], file_schema)

    def read() -> Iterator[Columns]:
        with as_table_errors(f"read {source.name} as Parquet"):
            index, start = _stored_range(schema, n_rows), 0
            is_counted = index is not None and index.name is None and index.equals(pd.RangeIndex(n_rows))
            for table in tables():
                frame = _as_frame(table, use_threads=False)
                frame = frame if index is None else frame.set_axis(index[start : start + len(table)])
                found = _typed(table, frame, has_index=not is_counted)
                write = partial(write_filled, tables, list(found.frame.columns), codec)
                yield replace(found, original=Original(_SUFFIXES, as_one_batch(write), write_batches=write))
                start += len(table)

    return Batches(read, n_rows)


def _stored_range(schema: pa.Schema, n_rows: int) -> pd.RangeIndex | None:
    """The index that pandas would give the whole table, unless that is stored in columns."""
    levels = (schema.pandas_metadata or {}).get("index_columns", [])
    if any(each in schema.names for each in levels):
        return None
    ranges = [
        pd.RangeIndex(each["start"], each["stop"], each["step"], name=each["name"])
        for each in levels
        if isinstance(each, dict)
    ]
    return next((each for each in ranges if len(each) == n_rows), pd.RangeIndex(n_rows))


def _read_feather(source: TableSource, options: ReadOptions, remarks: ReaderMessages) -> Columns:
    import pyarrow.dataset
    import pyarrow.feather

    if source.head.startswith(b"ARROW1"):
        file = pyarrow.dataset.dataset(source.plain_path(), format="ipc")
        source.check_shape(file.count_rows(), len(file.schema))
        with pa.OSFile(source.plain_path()) as stream:
            return _columns(source, pa.ipc.open_file(stream).read_all())
    return _columns(source, pyarrow.feather.read_table(source.plain_path(), memory_map=False))


def _columns(source: TableSource, table: pa.Table, codec: str = CODEC) -> Columns:
    _check_names(source, table.schema)
    frame = _as_frame(table, use_threads=True)
    found = _typed(
        table, frame, has_index=frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame)))
    )
    write = partial(write_filled, lambda: [table], list(found.frame.columns), codec)
    return replace(found, original=Original(_SUFFIXES, as_one_batch(write)))


def _as_frame(table: pa.Table, *, use_threads: bool) -> pd.DataFrame:
    """Arrow's own conversion fails on times with nanoseconds and on dates beyond the year 9999."""
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    held_back = {}
    for position, field in enumerate(table.schema):
        if field.type in (pa.time64("ns"), pa.date32()) and field.name not in index:
            held_back[field.name] = table.column(position)
            table = table.set_column(position, field, pa.nulls(len(table), field.type))
    frame: pd.DataFrame = as_pandas(table.to_pandas(use_threads=use_threads))
    for position, name in enumerate(name for name in table.column_names if name not in index):
        if name in held_back:
            frame.isetitem(position, pd.Series(as_pandas(held_back[name])).array)
    return frame


def _check_names(source: TableSource, schema: pa.Schema) -> None:
    if repeated := [name for name, count in Counter(schema.names).items() if count > 1]:
        raise TableError(f"{source.name} has repeated column names: {name_list(repeated)}; rename them")


def _typed(table: pa.Table, frame: pd.DataFrame, *, has_index: bool) -> Columns:
    """`frame` is what pandas makes of the table."""
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    frame.attrs, index = {}, []
    if not has_index:
        frame = frame.reset_index(drop=True)
    else:
        index = [
            f"__index_level_{level}__" if name is None or str(name) in frame else str(name)
            for level, name in enumerate(frame.index.names)
        ]
        index = [ROW_NAMES] if frame.index.names == [None] and ROW_NAMES not in frame else index
        frame = frame.reset_index(names=index)
    variables, opaque = {}, []
    for field in table.schema:
        if field.name not in frame:
            continue
        if pa.types.is_integer(field.type) and frame[field.name].dtype.kind == "f":
            # pandas takes integers with a null through float64, which merges large ones.
            frame[field.name] = pd.Series(as_pandas(table[field.name])).array
        elif pa.types.is_decimal(field.type):
            variables[field.name] = Variable(decimal=(field.type.precision, field.type.scale))
        elif (
            pa.types.is_nested(field.type)
            or "binary" in str(field.type)
            or isinstance(field.type, pa.BaseExtensionType)
        ):
            opaque.append(field.name)
    # Only categories of text come back from Parquet as such.
    saved = (table.schema.pandas_metadata or {}).get("columns", [])
    levels = [str(each["name"]) for each in saved if each["pandas_type"] == "categorical"]
    return Columns(frame, Description(variables=variables), index=index, opaque=opaque, levels=levels)


_format = partial(Format, write=write_afresh, keeps_index=True)
PARQUET = _format(
    name="Parquet",
    signature=rb"PAR1(?![\t\r\n])[\x00-\x1f]",
    read=_read_parquet,
    read_large=_read_large_parquet,
    suffixes=PARQUET_SUFFIXES,
)
FEATHER = _format(name="Feather", signature=rb"ARROW1\x00|FEA1\x00", read=_read_feather, suffixes=_FEATHER)
