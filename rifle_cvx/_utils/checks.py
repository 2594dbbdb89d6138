"""Checks on users' arguments, and the array types that the package uses in annotations.

Each error names the argument and, in a table, the column.
"""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

# The relative asymmetry that is put down to rounding: far above machine precision, and far below a mistyped entry.
_SYMMETRY_TOLERANCE = 1e-10


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return a finite number that is at least zero, or above zero if `positive`."""
    is_number = isinstance(value, float) or (isinstance(value, Real) and not isinstance(value, bool))
    if not is_number or not math.isfinite(value) or value < 0 or (positive and value == 0):
        bound = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {bound}; got {value!r}")
    return float(value)


def check_probability(name: str, value: object) -> float:
    """Return a number that lies strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, as 0.95 or 0.05 does; got {value!r}")
    return float(value)


def check_count(name: str, value: object, *, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return a string that is one of the `choices`."""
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
    """Return one weight for each of n rows, rescaled so that those above zero average 1.

    Equal weights become exactly 1.
    """
    try:
        array = _weights_as_floats(weights)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, one for each row: {error}") from None
    if array.shape != (n,):
        raise ValueError(f"{name} must have one number for each of the {n} rows, but its shape is {array.shape}")
    faults = {"missing": np.isnan(array), "infinite": np.isinf(array), "negative": array < 0}
    for fault, rows in faults.items():
        if rows.any():
            others = f" and {rows.sum() - 1} more" if rows.sum() > 1 else ""
            raise ValueError(
                f"{name} is {fault} in data row {rows.argmax() + 1}{others}; every row needs a finite weight of "
                "at least 0, and 0 leaves it out"
            )
    if not array.any():
        raise ValueError(f"{name} is zero in every row; at least one weight must be above zero")
    array /= array.max()  # The sum of huge weights would overflow.
    return array / array[array > 0].mean()


def _weights_as_floats(weights: ArrayLike) -> Array:
    """Copy the weights to a float array, with NaN for the missing and masked ones."""
    given = np.asarray(weights)
    if given.dtype.kind not in "biufO":
        raise TypeError(f"it holds {'text' if given.dtype.kind in 'SUT' else given.dtype}")
    if given.dtype.kind == "O":
        # pandas' NA is no number, and has no truth value either.
        cells = [np.nan if type(cell).__name__ == "NAType" else cell for cell in given.flat]
        given = np.array(cells, dtype=object).reshape(given.shape)
    array = given.astype(np.float64)
    if isinstance(weights, np.ma.MaskedArray):
        array[np.ma.getmaskarray(weights)] = np.nan
    return array


def symmetric_matrix(name: str, matrix: Array) -> Array:
    """Average away asymmetry that is only rounding, and refuse any other."""
    if np.array_equal(matrix, matrix.T):
        return matrix
    root = np.sqrt(np.abs(matrix.diagonal()))
    # Entry (i, j) is judged against √|AᵢᵢAⱼⱼ|, or against itself if that is larger.
    size = np.maximum(np.outer(root, root), np.abs(matrix))
    is_asymmetric = np.abs(matrix - matrix.T) > _SYMMETRY_TOLERANCE * size
    if is_asymmetric.any():
        i, j = first_index(is_asymmetric)
        raise ValueError(
            f"{name} is not symmetric: row {i}, column {j} is {matrix[i, j]}, but row {j}, column {i} is {matrix[j, i]}"
        )
    return (matrix + matrix.T) / 2


def check_shapes(owner: object, **shapes: tuple[int, ...]) -> None:
    """Check that the named attributes of `owner` are finite arrays of the given shapes.

    Compiled loops trust their arrays' shapes, so a record that may come from a file has them checked.
    """
    for name, shape in shapes.items():
        array = getattr(owner, name)
        if not isinstance(array, np.ndarray) or array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"{type(owner).__name__}.{name} must be a finite array of shape {shape}")


def first_index(mask: Mask) -> tuple[int, ...]:
    """Return the index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def describe_index(index: tuple[int, ...]) -> str:
    """Word an index as the end of a message, such as " at row 2, column 0"."""
    if len(index) == 2:
        return f" at row {index[0]}, column {index[1]}"
    return f" at entry {', '.join(map(str, index))}" if index else ""


def refuse_infinite(table: Array, names: Sequence[str]) -> None:
    """Raise an error that names the column and the row of the first infinite value, if there is one."""
    # These reductions skip NaN, and need no array as large as the table.
    if table.size and np.isinf([np.fmin.reduce(table, axis=None), np.fmax.reduce(table, axis=None)]).any():
        row, column = first_index(np.isinf(table))
        raise ValueError(
            f"column {names[column]!r} holds an infinite value ({table[row, column]}) in data row {row + 1}; "
            "correct it, or mark it as missing if it is unknown"
        )


def name_list(names: Sequence[object], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
