"""Least squares under the worst of any set of second moments, and the bounds on its optimum."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from rifle_cvx._utils.checks import Array, check_number
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.sets.base import ConstraintFunction, UncertaintySet


@dataclass(frozen=True, eq=False, kw_only=True)
class MomentSolution(Solution):
    """The solution of a `MomentProblem`. It has every attribute of a `Solution`.

    Attributes
    ----------
    M : ndarray of shape (d + 1, d + 1)
        The worst-case second moments, which prove `lower`.
    """

    M: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class MomentProblem(Problem[MomentSolution]):
    """Distributionally robust least squares over any convex set of second moments.

    With v = (θ, −1), the problem is::

        minimise over θ,  maximise over M in `moments`:   v'Mv + ridge·‖θ‖² + penalty(θ)

    Parameters
    ----------
    moments : Box, Ball, Wasserstein, MomentSet or an intersection of them
        The uncertainty set of M = E[zz'], where z is the d columns followed by the target.
    ridge : float, default 0
        The weight of ‖θ‖².
    penalty : callable, optional
        A function from a CVXPY vector of the weights to a convex scalar expression.
    constraints : callable, optional
        A function from that vector to a list of CVXPY constraints.

    Attributes
    ----------
    dim : int
        The number of coefficients, d. There is no intercept.

    Examples
    --------
    A Frobenius ball adds its radius to the ridge, so here θ = 0.6 / (1 + 0.5).

    >>> import rifle_cvx as rc
    >>> problem = rc.MomentProblem(rc.Ball([[1.0, 0.6], [0.6, 1.0]], 0.5))
    >>> print(rc.solve(problem).theta.round(6))
    [0.4]
    """

    moments: UncertaintySet
    _: KW_ONLY
    ridge: float = 0.0
    penalty: Callable[[Any], Any] | None = None
    constraints: ConstraintFunction | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.moments, UncertaintySet):
            raise TypeError(f"moments must be a Box, Ball, Wasserstein or MomentSet; got {type(self.moments).__name__}")
        if self.moments.center.ndim != 2 or self.dim < 1:
            raise ValueError(
                f"the set must be of matrices, with a column and the target; got shape {self.moments.center.shape}"
            )
        for name in ("penalty", "constraints"):
            function = getattr(self, name)
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of the weights; got {function!r}")
        object.__setattr__(self, "ridge", check_number("ridge", self.ridge))

    @property
    def dim(self) -> int:
        """The number of coefficients."""
        return len(self.moments.center) - 1

    @property
    def is_plain(self) -> bool:
        """Whether there is neither a declared penalty nor a constraint."""
        return self.penalty is None and self.constraints is None

    def scale(self, lower: float, upper: float) -> float:
        """Return the size that a duality gap is measured against.

        Parameters
        ----------
        lower, upper : float
            Proved bounds on the optimum.

        Returns
        -------
        float
            The least absolute value that the optimum can have.
        """
        return max(0.0, lower, -upper)
