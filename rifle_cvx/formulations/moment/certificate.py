"""Bounds on the optimum of a `MomentProblem`, by weak duality.

Any feasible θ gives an upper bound. Any matrix M of the set, with an affine minorant c + g'θ of the penalty, gives the
lower bound::

    M_yy + c + min over θ of  θ'(C + λI)θ − 2(b − g/2)'θ

Here M = [[C, b], [b', M_yy]], and λ is the ridge.
"""

import math
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.core.certificate import Certificate
from rifle_cvx.formulations.moment.problem import MomentProblem, MomentSolution
from rifle_cvx.formulations.ridge.certificate import lower_bound
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.sets.box import Box


class MomentAnswer(NamedTuple):
    """A feasible θ. `worst_loss` is at least v'Mv for every M of the set, and `penalty` at least the penalty."""

    theta: Array
    worst_loss: float
    penalty: float = 0.0


class MomentWorstCase(NamedTuple):
    """A matrix of the set. The penalty is at least `constant` + `slope`'θ wherever the constraints hold."""

    M: Array
    constant: float = 0.0
    slope: Array | float = 0.0


class MomentCertificate(Certificate[MomentAnswer, MomentWorstCase]):
    """The best θ and the worst-case moments so far, with their bounds.

    It does not check what an offered record says of the set or of the penalty. The caller must have proved that.
    """

    problem: MomentProblem

    def __init__(self, problem: MomentProblem, tol: float) -> None:
        super().__init__(problem, tol)
        self.theta = np.zeros(problem.dim)
        self.M = problem.moments.center
        # A mean squared error is never negative, but a declared penalty may be.
        self.lower = 0.0 if problem.penalty is None else -math.inf

    def offer_answer(self, answer: MomentAnswer) -> None:
        """Lower the upper bound, if this θ has a smaller objective."""
        value = rounded_objective(self.problem, answer.theta, answer.worst_loss, answer.penalty, up=True)
        if value < self.upper:
            self.theta = answer.theta
            self.upper = value

    def offer_worst_case(self, worst_case: MomentWorstCase) -> None:
        """Raise the lower bound, if ridge regression under these moments has a larger least loss."""
        M = worst_case.M
        C = M[:-1, :-1]
        b = M[-1, :-1] - worst_case.slope / 2
        M_yy = M[-1, -1]
        # The half-width 1 is only a flag: where it is above 0, `lower_bound` allows for rounding in C's own entries.
        regression = RidgeProblem(Box(C, 1.0), Box(b, 0.0), self.problem.ridge)
        # The better the fit, the more of M_yy cancels, and the more accurate the minimum must be.
        unexplained_share = self.upper / M_yy if 0 < self.upper < M_yy else 1.0
        minimum = lower_bound(regression, C, b, self.accuracy * unexplained_share)
        rounding = 4 * EPSILON * (abs(M_yy) + abs(minimum) + abs(worst_case.constant))
        value = M_yy + minimum + worst_case.constant - rounding
        if value > self.lower:
            self.M = M
            self.lower = float(value)

    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> MomentSolution:
        """Return the best θ, with its bounds and the worst-case moments."""
        fields = self.solution_fields(solver, route, out_of_iterations=out_of_iterations)
        return MomentSolution(theta=self.theta, M=self.M, **fields)


def rounded_objective(problem: MomentProblem, theta: Array, loss: float, penalty: float, *, up: bool) -> float:
    """Return loss + ridge·‖θ‖² + penalty, rounded up or down."""
    ridge = problem.ridge * float(theta @ theta)
    total = loss + ridge + penalty
    if not math.isfinite(total):
        return total
    rounding = (problem.dim + 4) * EPSILON * (abs(loss) + ridge + abs(penalty))
    return total + rounding if up else total - rounding
