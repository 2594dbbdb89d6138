"""An entrywise interval around a vector or a symmetric matrix."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx.problems.rounding import EPSILON, LONG_EPSILON
from rifle_cvx.problems.sets.base import UncertaintySet
from rifle_cvx.support.checks import Array, check_number, describe_index, finite_array, first_index, symmetric_matrix
from rifle_cvx.support.compiled import compiled


@dataclass(frozen=True, eq=False, init=False)
class Box(UncertaintySet):
    """All x with |x − center| ≤ half_width, entry by entry.

    `center` is a vector or a symmetric matrix. `half_width` has its shape, or is one number.
    The arrays are copied and read-only.
    """

    center: Array
    half_width: Array
    lower: Array = field(init=False, repr=False)
    upper: Array = field(init=False, repr=False)

    def __init__(self, center: ArrayLike, half_width: ArrayLike) -> None:
        middle = finite_array("center", center)
        width = finite_array("half_width", half_width)
        if middle.ndim not in (1, 2) or middle.size == 0 or middle.shape != middle.shape[::-1]:
            raise ValueError(f"center must be a non-empty vector or square matrix; got shape {middle.shape}")
        if width.ndim and width.shape != middle.shape:
            raise ValueError(f"half_width has shape {width.shape}, but center has shape {middle.shape}")
        if (width < 0).any():
            index = first_index(width < 0)
            raise ValueError(f"half_width is negative ({width[index]}){describe_index(index)}")
        if width.ndim == 0:
            width = np.full(middle.shape, width)
        if middle.ndim == 2:
            middle, width = symmetric_matrix("center", middle), symmetric_matrix("half_width", width)
        fields = {"center": middle, "half_width": width, "lower": middle - width, "upper": middle + width}
        for name, array in fields.items():
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def clip(self, point: Array) -> Array:
        """The nearest point of the box."""
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def support(self, direction: Array) -> float:
        """The largest inner product of `direction` with a point of the box."""
        return float(np.vdot(self.center, direction) + np.vdot(self.half_width, np.abs(direction)))

    def support_of_square(self, root: Array, accuracy: float, offset: float = 0.0) -> tuple[float, float]:
        """`offset` plus the support of root·root', and a bound on its rounding error.

        Long doubles take over if cancellation leaves less than the relative `accuracy`.
        """
        value, size = _support_of_square(self.center, self.half_width, np.ascontiguousarray(root.T))
        value, size = value + offset, (sum(root.shape) + 4) * size
        if not EPSILON * size > accuracy * abs(value):
            return value, EPSILON * (size + 4 * abs(value))
        long = root.astype(np.longdouble)
        G = long @ long.T
        value = float((self.center * G + self.half_width * np.abs(G)).sum(axis=1).sum() + offset)
        return value, LONG_EPSILON * size + 4 * EPSILON * abs(value)

    @cached_property
    def magnitude(self) -> Array:
        """The largest absolute value of each entry."""
        return np.abs(self.center) + self.half_width

    def widened(self, factor: float) -> "Box":
        """The box with the same centre and `factor` times the half-widths."""
        return Box(self.center, check_number("factor", factor) * self.half_width)


@compiled
def _support_of_square(center: Array, half_width: Array, vectors: Array) -> tuple[float, float]:
    """The support of Σvv', and the sum of its terms' greatest sizes. The error bound needs rows summed on their own."""
    d = len(center)
    G, lengths, rows, value, size = np.empty(d), np.zeros(d), np.empty(d), 0.0, 0.0
    for v in vectors:
        for i in range(d):
            lengths[i] = np.hypot(lengths[i], v[i])
    for i in range(d):
        for j in range(d):
            G[j] = 0.0
        for v in vectors:
            for j in range(d):
                G[j] += v[i] * v[j]
        total, reach = 0.0, 0.0
        for j in range(d):
            total += center[i, j] * G[j] + half_width[i, j] * abs(G[j])
            reach += (abs(center[i, j]) + half_width[i, j]) * lengths[j]
        rows[i] = total
        size += lengths[i] * reach
    for i in range(d):
        value += rows[i]
    return value, size
