"""What every solver returns: an answer, with proved bounds on the optimum."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rifle_cvx._utils.checks import Array

Status = Literal["optimal", "max_iter", "inaccurate"]


class Progress(NamedTuple):
    """The best certified bounds after some iterations, and the duality gap between them."""

    iteration: int
    seconds: float
    lower: float
    upper: float
    gap: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """An answer with its certificate: lower ≤ optimum ≤ worst-case loss of `theta` ≤ upper.

    Attributes
    ----------
    theta : ndarray
        The coefficients.
    lower, upper : float
        The proved bounds.
    status : {"optimal", "max_iter", "inaccurate"}
        It is "optimal" only when the duality gap is at most ``tol * problem.scale(lower, upper)``. It is "max_iter"
        when the solver ran out of iterations first, and "inaccurate" when it stopped for another reason.
    n_iter : int
        The number of iterations.
    solver : str
        The name of the solver that was asked for.
    route : str
        The stages of that solver that gave the answer.
    history : tuple
        The `iteration`, `seconds`, `lower`, `upper` and `gap` at each time that the bounds were recorded.
    """

    theta: Array
    lower: float
    upper: float
    status: Status
    n_iter: int
    solver: str
    route: str
    history: tuple[Progress, ...] = field(repr=False)

    @property
    def value(self) -> float:
        """The loss that `theta` is guaranteed not to exceed, which is the upper bound."""
        return self.upper

    @property
    def gap(self) -> float:
        """The duality gap: the upper bound less the lower."""
        return self.upper - self.lower
