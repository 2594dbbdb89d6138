"""The distributionally robust ridge problem, and its solution."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, check_number
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.sets.box import Box


@dataclass(frozen=True, eq=False, kw_only=True)
class RidgeSolution(Solution):
    """A `Solution` of a `RidgeProblem`, with the points that prove its bounds.

    Attributes
    ----------
    C, b : ndarray
        The worst-case moments, which prove `lower`.
    H : ndarray
        The PSD multiplier of the constraint C ⪰ 0. With `theta` it proves `upper`.
    """

    C: Array = field(repr=False)
    b: Array = field(repr=False)
    H: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class RidgeProblem(Problem[RidgeSolution]):
    """Ridge regression under the worst second moments in a box.

    The problem is to minimise over θ the maximum of θ'Cθ − 2b'θ + ridge·‖θ‖², over every positive semidefinite C in
    its box and every b in its box. This is the penalised mean squared error, less the constant E[y²].

    Parameters
    ----------
    C : Box
        The uncertainty set of the matrix E[xx'].
    b : Box
        The uncertainty set of the vector E[xy].
    ridge : float
        The weight of the penalty, at least 0.

    Examples
    --------
    >>> import rifle_cvx as rc
    >>> problem = rc.RidgeProblem(rc.Box([[1.0]], 0.5), rc.Box([1.0], 0.2), ridge=0.5)
    >>> solution = rc.solve(problem)
    >>> print(solution.theta.round(6), solution.C, solution.b)
    [0.4] [[1.5]] [0.8]
    """

    C: Box
    b: Box
    ridge: float

    def __post_init__(self) -> None:
        _check_box("C", self.C, ndim=2)
        _check_box("b", self.b, ndim=1)
        if len(self.C.center) != self.dim:
            raise ValueError(f"C has {len(self.C.center)} columns, but b has length {self.dim}")
        object.__setattr__(self, "ridge", check_number("ridge", self.ridge))

    @property
    def dim(self) -> int:
        """The number of coefficients."""
        return len(self.b.center)

    @cached_property
    def ridge_weights(self) -> Array:
        """The ridge of each coefficient. They differ only in a rescaled problem."""
        return np.full(self.dim, self.ridge)

    def scale(self, lower: float, upper: float) -> float:
        """Return the size that a duality gap is measured against.

        Parameters
        ----------
        lower, upper : float
            Proved bounds on the optimum.

        Returns
        -------
        float
            The loss that the answer saves over θ = 0. Where θ = 0 is optimal nothing can be saved, and `loss_scale`
            stands in.
        """
        return self.loss_scale if self._zero_is_optimal else max(0.0, -upper)

    @cached_property
    def loss_scale(self) -> float:
        """The least positive loss that one column saves: minⱼ bⱼ²/(Cⱼⱼ + ridge), at the largest |bⱼ| and Cⱼⱼ."""
        curvature = self.C.upper.diagonal() + self.ridge_weights
        largest_b = self.b.magnitude
        can_save = (curvature > 0) & (largest_b > 0)
        if not can_save.any():
            return 0.0
        return float((largest_b[can_save] ** 2 / curvature[can_save]).min())

    @cached_property
    def _zero_is_optimal(self) -> bool:
        """Whether b's box holds 0, against which no θ does better than θ = 0."""
        return bool((np.abs(self.b.center) <= self.b.half_width).all())

    def restricted(self, columns: ArrayLike) -> "RidgeProblem":
        """Return the problem for a row in which only some columns are observed.

        Parameters
        ----------
        columns : array_like
            The positions of the columns to keep, or a boolean mask.

        Returns
        -------
        RidgeProblem
            The problem on those columns, in that order.
        """
        keep = np.arange(self.dim)[np.asarray(columns)]
        block = np.ix_(keep, keep)
        return RidgeProblem(
            C=Box(self.C.center[block], self.C.half_width[block]),
            b=Box(self.b.center[keep], self.b.half_width[keep]),
            ridge=self.ridge,
        )


def _check_box(name: str, box: Box, ndim: int) -> None:
    if not isinstance(box, Box):
        raise TypeError(f"{name} must be a Box(center, half_width); got {type(box).__name__}")
    if box.center.ndim != ndim:
        expected = "matrix" if ndim == 2 else "vector"
        raise ValueError(f"{name} must be a box around a {expected}; got shape {box.center.shape}")
