"""Bounds on the optimum of a `MomentProblem`."""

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
    """It finishes each bound. The set, and any penalty, must first vouch for their own parts."""

    problem: MomentProblem

    def __init__(self, problem: MomentProblem, tol: float) -> None:
        super().__init__(problem, tol)
        self.theta, self.M = np.zeros(problem.dim), problem.moments.center
        self.lower = 0.0 if problem.penalty is None else -math.inf

    def offer_answer(self, answer: MomentAnswer) -> None:
        theta, worst, penalty = answer
        value = with_penalties(self.problem, theta, worst, penalty, 1)
        if value < self.upper:
            self.theta, self.upper = theta, value

    def offer_worst_case(self, worst_case: MomentWorstCase) -> None:
        M, constant, slope = worst_case
        C, b = M[:-1, :-1], M[-1, :-1] - slope / 2
        # A width above 0 has the bound allow for rounding in M's own entries.
        inner = RidgeProblem(Box(C, 1.0), Box(b, 0.0), self.problem.ridge)
        unexplained = self.upper / M[-1, -1] if 0 < self.upper < M[-1, -1] else 1.0
        saved = lower_bound(inner, C, b, self.accuracy * unexplained)
        value = M[-1, -1] + saved + constant - 4 * EPSILON * (abs(M[-1, -1]) + abs(saved) + abs(constant))
        if value > self.lower:
            self.M, self.lower = M, float(value)

    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> MomentSolution:
        return MomentSolution(
            theta=self.theta, M=self.M, **self.solution_fields(solver, route, out_of_iterations=out_of_iterations)
        )


def with_penalties(problem: MomentProblem, theta: Array, loss: float, penalty: float, side: int) -> float:
    """The objective, rounded up (side 1) or down (side −1)."""
    ridge = problem.ridge * float(theta @ theta)
    if not math.isfinite(total := loss + ridge + penalty):
        return total
    return total + side * (problem.dim + 4) * EPSILON * (abs(loss) + ridge + abs(penalty))
