"""An entrywise interval around a vector or a symmetric matrix."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, check_number, describe_index, finite_array, first_index, symmetric_matrix
from rifle_cvx._utils.rounding import EPSILON, LONG_EPSILON
from rifle_cvx.sets.base import UncertaintySet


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

        def total(root: Array) -> float:
            if root.shape[1] == 1:
                x, sizes = root[:, 0], np.abs(root[:, 0])
                return float(x @ self.center @ x + sizes @ self.half_width @ sizes + offset)
            G = root @ root.T
            return float((self.center * G + self.half_width * np.abs(G)).sum(axis=1).sum() + offset)

        lengths = np.abs(root[:, 0]) if root.shape[1] == 1 else np.sqrt((root * root).sum(axis=1))
        value, size = total(root), (sum(root.shape) + 4) * float(lengths @ self.magnitude @ lengths)
        if not EPSILON * size > accuracy * abs(value):
            return value, EPSILON * (size + 4 * abs(value))
        value = total(root.astype(np.longdouble))
        return value, LONG_EPSILON * size + 4 * EPSILON * abs(value)

    @cached_property
    def magnitude(self) -> Array:
        """The largest absolute value of each entry."""
        return np.abs(self.center) + self.half_width

    def widened(self, factor: float) -> "Box":
        """The box with the same centre and `factor` times the half-widths."""
        return Box(self.center, check_number("factor", factor) * self.half_width)


def scaled_box(box: Box, factor: Array | float) -> Box:
    return Box(box.center * factor, box.half_width * factor)
