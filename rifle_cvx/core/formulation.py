"""What `solve`, `verify` and `check_solver` need to know of a class of problems."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import ClassVar, Generic, NamedTuple, TypeVar

from rifle_cvx._utils.checks import Array
from rifle_cvx.core.certificate import Certificate
from rifle_cvx.core.solution import Solution
from rifle_cvx.core.solver import Settings

ProblemT = TypeVar("ProblemT")
SolutionT = TypeVar("SolutionT", bound=Solution)


class WorstCaseLoss(NamedTuple):
    """Bounds on the worst-case loss of one θ. `proof` holds any fields of a solution that prove the upper bound."""

    lower: float
    upper: float
    proof: Mapping[str, Array] = MappingProxyType({})


class Repair(NamedTuple):
    """An answer that was moved onto the constraints.

    Attributes
    ----------
    theta : ndarray
        The moved answer.
    distance : float
        The largest move of a weight, in standard units: as a multiple of that weight's usual size.
    overshoot : float
        The largest violation before the move, relative to the size of the constraint's own terms. Constraints with no
        constant term, such as w ≥ 0, are left out.
    """

    theta: Array
    distance: float
    overshoot: float


class Formulation(ABC, Generic[ProblemT, SolutionT]):
    """A class of problems. One that can constrain θ also overrides the last four methods."""

    problem_class: ClassVar[type]

    @abstractmethod
    def certificate(self, problem: ProblemT, tol: float, settings: Settings) -> Certificate:
        """Return a new certificate for the problem."""

    @abstractmethod
    def worst_case_loss(self, problem: ProblemT, theta: Array, optimum: SolutionT, tol: float) -> WorstCaseLoss:
        """Bound the worst-case loss of any θ, to well within the relative `tol` if θ is near the `optimum`."""

    def has_constraints(self, problem: ProblemT) -> bool:
        """Return whether any θ can be infeasible. A declared penalty counts, since it may have a domain."""
        return False

    def is_feasible(self, problem: ProblemT, theta: Array) -> bool:
        """Return whether θ meets each scalar constraint, up to the rounding of that constraint's own terms."""
        return True

    def repair(self, problem: ProblemT, theta: Array) -> Repair:
        """Move θ onto the constraints."""
        raise NotImplementedError

    def unconstrained_loss(self, problem: ProblemT, theta: Array, optimum: SolutionT) -> float:
        """Return the objective without the constraints and the declared penalty, for a θ near the `optimum`."""
        raise NotImplementedError
