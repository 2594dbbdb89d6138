"""The protocol by which a solver offers points to a certificate.

Every problem is min over θ, max over an uncertainty set, of a loss. By weak duality, the worst-case loss of any
feasible θ is an upper bound on the optimum, and the least loss under any one member of the set is a lower bound. So a
solver offers two kinds of point: answers and worst cases. The certificate makes each point exactly feasible, evaluates
it with outward rounding, and keeps the best. A wrong solver therefore gets a wide duality gap, and never a wrong bound.
"""

import math
import time
from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Progress, Solution, Status

AnswerT = TypeVar("AnswerT")
WorstCaseT = TypeVar("WorstCaseT")


class Bounds:
    """The best bounds on a problem's optimum so far, their history, and the status that they earn."""

    def __init__(self, problem: Problem[Solution], tol: float) -> None:
        self.problem = problem
        self.tol = tol
        self.lower = -math.inf
        self.upper = math.inf
        self.n_iter = 0
        self._history: list[Progress] = []
        self._start_time = time.perf_counter()

    @property
    def target(self) -> float:
        """The largest duality gap that counts as optimal."""
        return self.tol * self.problem.scale(self.lower, self.upper)

    @property
    def accuracy(self) -> float:
        """The relative error allowed in evaluating one bound, which leaves most of `tol` for the duality gap."""
        return self.tol / 10

    @property
    def gap(self) -> float:
        """The duality gap."""
        # Bounds cross only if a matrix is PSD no more than to rounding, and then the overlap measures the error.
        return abs(self.upper - self.lower)

    @property
    def closed(self) -> bool:
        """Whether the duality gap is within the tolerance."""
        return self.gap <= self.target < math.inf

    def record(self) -> None:
        """Add the present bounds to the history, in place of any earlier ones of the same iteration."""
        if self._history and self._history[-1].iteration == self.n_iter:
            self._history.pop()
        # Crossed bounds are put in order, with their overlap kept as the duality gap.
        lower = self.lower if self.lower <= self.upper else self.upper - self.gap
        seconds = time.perf_counter() - self._start_time
        self._history.append(Progress(self.n_iter, seconds, lower, self.upper, self.upper - lower))

    def solution_fields(self, solver: str, route: str, *, out_of_iterations: bool = False) -> dict[str, Any]:
        """Return the fields that every `Solution` has, except θ."""
        self.record()
        return {
            "lower": self._history[-1].lower,
            "upper": self.upper,
            "status": self._status(out_of_iterations),
            "n_iter": self.n_iter,
            "solver": solver,
            "route": route,
            "history": tuple(self._history),
        }

    def _status(self, out_of_iterations: bool) -> Status:
        if self.closed:
            return "optimal"
        return "max_iter" if out_of_iterations else "inaccurate"


class Certificate(Bounds, ABC, Generic[AnswerT, WorstCaseT]):
    """Bounds that move only when an offered point proves better ones.

    The type arguments are the formulation's records of an answer and of a worst case.
    """

    @abstractmethod
    def offer_answer(self, answer: AnswerT) -> None:
        """Lower the upper bound, if this θ, once it is made feasible, has a smaller worst-case loss."""

    @abstractmethod
    def offer_worst_case(self, worst_case: WorstCaseT) -> None:
        """Raise the lower bound, if this point, once it is moved into the set, has a larger least loss."""

    @abstractmethod
    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> Solution:
        """Return the best answer, with its bounds and the points that prove them."""
