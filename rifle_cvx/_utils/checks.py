"""Checks on users' arguments. Each error names the argument and, in a table, the column."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_SYMMETRY_TOLERANCE = 1e-10


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return a finite number that is at least zero, or above zero if `positive`."""
    is_number = isinstance(value, float) or (isinstance(value, Real) and not isinstance(value, bool))
    if not is_number or not math.isfinite(value) or value < 0 or (positive and value == 0):
        bound = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {bound}; got {value!r}")
    return float(value)


def check_probability(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, as 0.95 or 0.05 does; got {value!r}")
    return float(value)


def check_count(name: str, value: object, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def finite_array(name: str, value: ArrayLike) -> Array:
    """Copy `value` to a float array, refusing anything but finite real numbers."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        index = first_index(~np.isfinite(array))
        raise ValueError(f"{name} must be finite, but is {array[index]}{describe_index(index)}")
    return array


def check_weights(weights: ArrayLike, n: int, name: str = "weights") -> Array:
    """One weight for each of n rows, rescaled so that those above zero average 1. Equal weights become exactly 1."""
    try:
        given = np.asarray(weights)
        if given.dtype.kind not in "biufO":
            raise TypeError(f"it holds {'text' if given.dtype.kind in 'SUT' else given.dtype}")
        if given.dtype.kind == "O":
            # pandas' mark for a gap is no number, and has no truth value either.
            cells = [np.nan if type(cell).__name__ == "NAType" else cell for cell in given.flat]
            given = np.array(cells, dtype=object).reshape(given.shape)
        array = given.astype(np.float64)
        if isinstance(weights, np.ma.MaskedArray):
            array[np.ma.getmaskarray(weights)] = np.nan
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, one for each row: {error}") from None
    if array.shape != (n,):
        raise ValueError(f"{name} must have one number for each of the {n} rows, but its shape is {array.shape}")
    for fault, rows in (("missing", np.isnan(array)), ("infinite", np.isinf(array)), ("negative", array < 0)):
        if rows.any():
            others = f" and {rows.sum() - 1} more" * int(rows.sum() > 1)
            raise ValueError(
                f"{name} is {fault} in data row {rows.argmax() + 1}{others}; every row needs a finite weight of "
                "at least 0, and 0 leaves it out"
            )
    if not array.any():
        raise ValueError(f"{name} is zero in every row; at least one weight must be above zero")
    array /= array.max()  # The sum of huge weights would overflow.
    return array / array[array > 0].mean()


def symmetric_matrix(name: str, matrix: Array) -> Array:
    """Average away asymmetry that is only rounding, and refuse any other."""
    if np.array_equal(matrix, matrix.T):
        return matrix
    root = np.sqrt(np.abs(matrix.diagonal()))
    size = np.maximum(np.outer(root, root), np.abs(matrix))
    uneven = np.abs(matrix - matrix.T) > _SYMMETRY_TOLERANCE * size
    if uneven.any():
        i, j = first_index(uneven)
        raise ValueError(
            f"{name} is not symmetric: row {i}, column {j} is {matrix[i, j]}, but row {j}, column {i} is {matrix[j, i]}"
        )
    return (matrix + matrix.T) / 2


def check_shapes(owner: object, **shapes: tuple[int, ...]) -> None:
    """Compiled loops trust their arrays' shapes, so a record read from a file has them checked."""
    for name, shape in shapes.items():
        array = getattr(owner, name)
        if not isinstance(array, np.ndarray) or array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"{type(owner).__name__}.{name} must be a finite array of shape {shape}")


def first_index(mask: Mask) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def describe_index(index: tuple[int, ...]) -> str:
    if len(index) == 2:
        return f" at row {index[0]}, column {index[1]}"
    return f" at entry {', '.join(map(str, index))}" if index else ""


def refuse_infinite(table: Array, names: Sequence[str]) -> None:
    # These reductions skip NaN, and need no array as large as the table.
    if table.size and np.isinf([np.fmin.reduce(table, axis=None), np.fmax.reduce(table, axis=None)]).any():
        row, column = first_index(np.isinf(table))
        raise ValueError(
            f"column {names[column]!r} holds an infinite value ({table[row, column]}) in data row {row + 1}; "
            "correct it, or make it a gap if it is unknown"
        )


def name_list(names: Sequence[object], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
