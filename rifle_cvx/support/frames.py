"""Users' numeric tables as arrays."""

from typing import Any

import numpy as np
import pandas as pd

from rifle_cvx.support.blocks import Blocks, Partitions, is_dask
from rifle_cvx.support.checks import Array, refuse_infinite


def numeric_table(name: str, value: Any) -> tuple[Array, tuple[str, ...]]:
    """A DataFrame or 2-D array as floats with NaN for gaps, and its columns' names."""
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


def numeric_blocks(name: str, table: Any) -> tuple[Blocks, Any]:
    """`numeric_table` as blocks, for a table in memory or in Dask."""
    if not is_dask(table):
        values, names = numeric_table(name, table)
        return Blocks([values]), names
    blocks = Partitions.of(table)
    filled = Partitions([each for each, size in zip(blocks.delayed, blocks.sizes, strict=True) if size])
    names = numeric_table(name, filled.delayed[0][:1].compute())[1]
    return filled.map(lambda block: numeric_table(name, block)[0]).kept(), names
