"""The robust ridge problem."""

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
    """The worst-case moments `C` and `b` prove `lower`; `theta` and the PSD multiplier `H` prove `upper`."""

    C: Array = field(repr=False)
    b: Array = field(repr=False)
    H: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class RidgeProblem(Problem[RidgeSolution]):
    """min over θ, max over PSD C in its box and b in its box, of θ'Cθ − 2b'θ + ridge·‖θ‖²."""

    C: Box
    b: Box
    ridge: float

    def __post_init__(self) -> None:
        for name, box, ndim, kind in (("C", self.C, 2, "matrix"), ("b", self.b, 1, "vector")):
            if not isinstance(box, Box):
                raise TypeError(f"{name} must be a Box(center, half_width); got {type(box).__name__}")
            if box.center.ndim != ndim:
                raise ValueError(f"{name} must be a box around a {kind}; got shape {box.center.shape}")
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
        """What a gap is measured against, given bounds on the optimum: the loss that the answer saves over θ = 0.

        Where θ = 0 is optimal nothing can be saved, and `loss_scale` stands in.
        """
        return self.loss_scale if self._zero_is_optimal else max(0.0, -upper)

    @cached_property
    def loss_scale(self) -> float:
        """The loss that the weakest column could save alone. A further column can only lower it."""
        curvature, reach = self.C.upper.diagonal() + self.ridge_weights, self.b.magnitude
        able = (curvature > 0) & (reach > 0)
        return float((reach[able] ** 2 / curvature[able]).min()) if able.any() else 0.0

    @cached_property
    def _zero_is_optimal(self) -> bool:
        return bool((np.abs(self.b.center) <= self.b.half_width).all())

    def restricted(self, columns: ArrayLike) -> "RidgeProblem":
        """The problem for a row that has only these columns (positions or a boolean mask)."""
        keep = np.arange(self.dim)[np.asarray(columns)]
        block = np.ix_(keep, keep)
        return RidgeProblem(
            C=Box(self.C.center[block], self.C.half_width[block]),
            b=Box(self.b.center[keep], self.b.half_width[keep]),
            ridge=self.ridge,
        )
