"""The base class of uncertainty sets, sets that a user declares, and intersections and linear images of sets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, finite_array, symmetric_matrix

# From a CVXPY expression to a list of CVXPY constraints. This package never loads CVXPY.
ConstraintFunction = Callable[[Any], Any]


class UncertaintySet:
    """A convex set of matrices around a `center`, which gives it its units. `a & b` is an intersection."""

    center: Array

    def __and__(self, other: "UncertaintySet") -> "Intersection":
        return Intersection(self, other) if isinstance(other, UncertaintySet) else NotImplemented

    def transformed(self, matrix: ArrayLike) -> "TransformedSet":
        """Return the set after a linear change of variables.

        Parameters
        ----------
        matrix : array_like
            An invertible matrix A.

        Returns
        -------
        UncertaintySet
            The matrices AMA' for M in this set. If M is the second moment of z, that is the second moment of Az.
        """
        return TransformedSet(self, finite_array("matrix", matrix))


def checked_center(center: ArrayLike) -> Array:
    """Return the centre as a read-only symmetric matrix, or raise if it is not one."""
    matrix = finite_array("center", center)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"center must be a square matrix; got shape {matrix.shape}")
    matrix = symmetric_matrix("center", matrix)
    matrix.flags.writeable = False
    return matrix


@dataclass(frozen=True, eq=False)
class MomentSet(UncertaintySet):
    """An uncertainty set of positive semidefinite matrices, declared by CVXPY constraints.

    Parameters
    ----------
    center : array_like
        A typical symmetric matrix, which gives the set its shape and its units.
    constraints : callable
        A function from the matrix M, a CVXPY expression, to a list of convex constraints. They must bound M.

    Examples
    --------
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> M0 = np.array([[1.0, 0.5], [0.5, 1.0]])
    >>> moments = rc.MomentSet(M0, lambda M: [M >> 0.7 * M0, M << 1.3 * M0])
    """

    center: Array
    constraints: ConstraintFunction

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", checked_center(self.center))
        if not callable(self.constraints):
            raise TypeError("constraints must be a function of the matrix, as in lambda M: [M << 1.3 * M0]")


@dataclass(frozen=True, eq=False)
class Intersection(UncertaintySet):
    """The matrices that are in both sets. It takes the centre of the first."""

    first: UncertaintySet
    second: UncertaintySet

    def __post_init__(self) -> None:
        if self.first.center.shape != self.second.center.shape:
            raise ValueError(
                f"sets of shapes {self.first.center.shape} and {self.second.center.shape} have no intersection"
            )
        object.__setattr__(self, "center", self.first.center)


@dataclass(frozen=True, eq=False)
class TransformedSet(UncertaintySet):
    """The matrices A M A', for M in `original` and A the `matrix`."""

    original: UncertaintySet
    matrix: Array

    def __post_init__(self) -> None:
        if self.matrix.shape != self.original.center.shape:
            raise ValueError(f"the set has shape {self.original.center.shape}, but needs {self.matrix.shape}")
        center = self.matrix @ self.original.center @ self.matrix.T
        object.__setattr__(self, "center", (center + np.transpose(center)) / 2)
