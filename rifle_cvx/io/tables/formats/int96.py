"""Parquet's INT96 timestamps, which Spark, Hive and Impala write. They span more than any of Arrow's units."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np
import pyarrow as pa

from rifle_cvx._utils.checks import name_list
from rifle_cvx.io.tables.options import ReaderMessages
from rifle_cvx.io.tables.source import TableSource

if TYPE_CHECKING:
    import pyarrow.parquet as pq

Unit = Literal["ns", "us"]


def timestamp_unit(source: TableSource, messages: ReaderMessages) -> Unit:
    """Choose the unit in which to read a file's INT96 timestamps.

    It is nanoseconds, unless a date lies outside 1677 to 2262, where they overflow and give another date. Reading the
    columns in both units shows whether one does.
    """
    import pyarrow.parquet as pq

    with (
        pq.ParquetFile(source.plain_path(), pre_buffer=False) as fine,
        pq.ParquetFile(source.plain_path(), pre_buffer=False, coerce_int96_timestamp_unit="us") as coarse,
    ):
        fields = zip(fine.schema_arrow, coarse.schema_arrow, strict=True)
        # Only the INT96 columns change their type with the unit.
        names = [field.name for field, other in fields if field.type != other.type]
        overflows = False
        with_nanoseconds = []
        for name in names:
            for nanoseconds, microseconds in zip(_counts(fine, name), _counts(coarse, name), strict=True):
                overflows |= bool((nanoseconds // 1000 != microseconds).any())
                # Both terms overflow alike, so their difference is right for any date.
                if (nanoseconds - 1000 * microseconds).any() and name not in with_nanoseconds:
                    with_nanoseconds.append(name)
    if overflows and with_nanoseconds:
        messages.warnings.append(
            f"{source.name} has dates outside the years 1677 to 2262, so the times in {name_list(with_nanoseconds)} "
            "were cut to whole microseconds."
        )
    return "us" if overflows else "ns"


def _counts(file: "pq.ParquetFile", name: str) -> Iterator[np.ndarray]:
    """Yield a column's timestamps as integer counts of the file's unit, a batch at a time."""
    for batch in file.iter_batches(columns=[name], use_threads=False):
        for array in _timestamps_in(batch.column(name)):
            yield array.drop_null().cast(pa.int64()).to_numpy()


def _timestamps_in(array: pa.Array) -> Iterator[pa.Array]:
    """Yield the arrays of timestamps at any depth of a nested array."""
    if pa.types.is_timestamp(array.type):
        yield array
    elif pa.types.is_struct(array.type):
        for child in array.flatten():
            yield from _timestamps_in(child)
    elif pa.types.is_nested(array.type):
        yield from _timestamps_in(array.values)
