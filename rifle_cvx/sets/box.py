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

    The arrays are copied and read-only.

    Parameters
    ----------
    center : array_like
        A vector or a symmetric matrix.
    half_width : array_like or float
        The half-widths, at least 0: an array of the same shape, or one number for every entry.

    Attributes
    ----------
    lower, upper : ndarray
        The limits of each entry.

    Examples
    --------
    >>> import rifle_cvx as rc
    >>> box = rc.Box([1.0, -2.0], 0.5)
    >>> print(box.lower, box.upper)
    [ 0.5 -2.5] [ 1.5 -1.5]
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
            middle = symmetric_matrix("center", middle)
            width = symmetric_matrix("half_width", width)
        fields = {"center": middle, "half_width": width, "lower": middle - width, "upper": middle + width}
        for name, array in fields.items():
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def clip(self, point: Array) -> Array:
        """Project a point onto the box.

        Parameters
        ----------
        point : ndarray
            An array of the box's shape.

        Returns
        -------
        ndarray
            The nearest point of the box.
        """
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def support(self, direction: Array) -> float:
        """Evaluate the box's support function.

        Parameters
        ----------
        direction : ndarray
            An array of the box's shape.

        Returns
        -------
        float
            The largest inner product of `direction` with a point of the box.
        """
        return float(np.vdot(self.center, direction) + np.vdot(self.half_width, np.abs(direction)))

    def support_of_square(self, root: Array, accuracy: float, offset: float = 0.0) -> tuple[float, float]:
        """Evaluate the support function at G = root·root', with a bound on the rounding error.

        Parameters
        ----------
        root : ndarray
            A matrix with one row for each row of the box.
        accuracy : float
            The relative accuracy wanted. Long doubles take over if cancellation leaves less.
        offset : float, default 0
            A number to add before the result is rounded.

        Returns
        -------
        value : float
            ⟨center, G⟩ + ⟨half_width, |G|⟩ + offset.
        error : float
            A bound on its rounding error.
        """
        # |Gᵢⱼ| is at most the product of the norms of rows i and j, which bounds the size of the terms summed.
        row_norms = np.abs(root[:, 0]) if root.shape[1] == 1 else np.sqrt((root * root).sum(axis=1))
        n_roundings = sum(root.shape) + 4
        error_scale = n_roundings * float(row_norms @ self.magnitude @ row_norms)
        value = self._evaluate_support_of_square(root, offset)
        if not EPSILON * error_scale > accuracy * abs(value):
            return value, EPSILON * (error_scale + 4 * abs(value))
        value = self._evaluate_support_of_square(root.astype(np.longdouble), offset)
        return value, LONG_EPSILON * error_scale + 4 * EPSILON * abs(value)

    def _evaluate_support_of_square(self, root: Array, offset: float) -> float:
        """Compute in the precision of `root`. A single column needs no matrix G."""
        if root.shape[1] == 1:
            x = root[:, 0]
            abs_x = np.abs(x)
            return float(x @ self.center @ x + abs_x @ self.half_width @ abs_x + offset)
        G = root @ root.T
        return float((self.center * G + self.half_width * np.abs(G)).sum(axis=1).sum() + offset)

    @cached_property
    def magnitude(self) -> Array:
        """The largest absolute value of each entry."""
        return np.abs(self.center) + self.half_width

    def widened(self, factor: float) -> "Box":
        """Multiply the half-widths by a factor.

        Parameters
        ----------
        factor : float
            The factor, at least 0.

        Returns
        -------
        Box
            A new box with the same centre.
        """
        return Box(self.center, check_number("factor", factor) * self.half_width)


def scaled_box(box: Box, factor: Array | float) -> Box:
    """Multiply every point of the box by a positive factor, or by one for each entry."""
    return Box(box.center * factor, box.half_width * factor)
