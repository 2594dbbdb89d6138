"""What every solver returns."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rifle_cvx.support.checks import Array

Status = Literal["optimal", "max_iter", "inaccurate"]


class Progress(NamedTuple):
    """The best certified bounds after some iterations."""

    iteration: int
    seconds: float
    lower: float
    upper: float
    gap: float


def status_of(gap: float, value: float, tol: float, out_of_iterations: bool) -> Status:
    if gap <= tol * max(1.0, abs(value)) < math.inf:
        return "optimal"
    return "max_iter" if out_of_iterations else "inaccurate"


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """An answer with its certificate: lower ≤ optimum ≤ worst-case loss of `theta` ≤ upper.

    `status` is "optimal" only when gap ≤ tol · max(1, |value|). It is "max_iter" when the solver ran out
    of iterations first, and "inaccurate" when it stopped for another reason.
    `route` names the stage of the solver that gave the answer.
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
        """The loss that `theta` is guaranteed not to exceed: the upper bound."""
        return self.upper

    @property
    def gap(self) -> float:
        return self.upper - self.lower


@dataclass(frozen=True, eq=False, kw_only=True)
class RidgeSolution(Solution):
    """The worst-case moments `C` and `b` prove `lower`; `theta` and the PSD multiplier `H` prove `upper`."""

    C: Array = field(repr=False)
    b: Array = field(repr=False)
    H: Array = field(repr=False)
