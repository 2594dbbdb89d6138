"""Least squares under the worst of any set of second moments, and the bounds on its optimum."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from rifle_cvx._utils.checks import Array, check_number
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.sets.base import Constraints, UncertaintySet


@dataclass(frozen=True, eq=False, kw_only=True)
class MomentSolution(Solution):
    """The worst-case moments `M` prove `lower`."""

    M: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class MomentProblem(Problem[MomentSolution]):
    """min over θ, max over M in `moments`, of v'Mv + ridge·‖θ‖² + penalty(θ), where v = (θ, −1).

    Parameters
    ----------
    moments : a `Box`, `Ball`, `Wasserstein` or `MomentSet` of M = E[zz'] with the target last, or an intersection.
    penalty : from a CVXPY vector of the weights to a convex scalar expression.
    constraints : from that vector to a list of CVXPY constraints.
    """

    moments: UncertaintySet
    _: KW_ONLY
    ridge: float = 0.0
    penalty: Callable[[Any], Any] | None = None
    constraints: Constraints | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.moments, UncertaintySet):
            raise TypeError(f"moments must be a Box, Ball, Wasserstein or MomentSet; got {type(self.moments).__name__}")
        if self.moments.center.ndim != 2 or self.dim < 1:
            raise ValueError(
                f"the set must be of matrices, with a column and the target; got shape {self.moments.center.shape}"
            )
        for name in ("penalty", "constraints"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function of the weights; got {getattr(self, name)!r}")
        object.__setattr__(self, "ridge", check_number("ridge", self.ridge))

    @property
    def dim(self) -> int:
        """The number of coefficients."""
        return len(self.moments.center) - 1

    @property
    def is_plain(self) -> bool:
        return self.penalty is None and self.constraints is None

    def scale(self, lower: float, upper: float) -> float:
        """What a gap is measured against, given bounds on the optimum: its size."""
        return max(0.0, lower, -upper)
