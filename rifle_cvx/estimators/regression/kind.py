"""What a regressor asks of each kind of problem that it may solve."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.weights import Weights
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.regression.options import Options
from rifle_cvx.estimators.regression.tables import Columns
from rifle_cvx.estimators.regression.tuning import Choice, Trial, Tuned
from rifle_cvx.estimators.slope_limits import SlopeLimits
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.standardised_estimate import Centre

ProblemT = TypeVar("ProblemT", bound=Problem[Solution])


class Evidence(NamedTuple):
    """What a problem is posed from. `rows` and their `weights` are a sample of the moments', empty for sums."""

    columns: Columns
    moments: Moments
    tuned: Tuned
    rows: Array
    weights: Weights = None


@dataclass(frozen=True, eq=False)
class Kind(ABC, Generic[ProblemT]):
    """A problem with its setting, all in standardised units. Each θ is an answer to it.

    `limits` holds the user's penalty and constraints as data, so that predicting needs none of their code.
    """

    options: Options
    columns: Columns
    centre: Centre
    choice: Choice
    problem: ProblemT
    limits: SlopeLimits | None = None
    title: ClassVar[str] = "Robust regression"

    @property
    def n_unknowns(self) -> int:
        return len(self.columns.encoding.terms)

    @property
    def tol(self) -> float:
        return self.options.tol

    @classmethod
    def check(cls, options: Options) -> None:
        """Refuse options that this kind cannot honour, before any row is read."""

    @classmethod
    def trial(cls, options: Options, columns: Columns, notes: list[str]) -> Trial | None:
        """How to try a setting on held-out rows. None leaves that to plain robust ridge, which is far faster."""
        return None

    @classmethod
    @abstractmethod
    def posed(cls, options: Options, data: Evidence, notes: list[str]) -> Self: ...

    @abstractmethod
    def line(self, theta: Array) -> tuple[Array, float]:
        """The slopes of the active terms, and the offset."""

    @abstractmethod
    def predict(self, theta: Array, terms: Array) -> Array:
        """For rows that may have gaps."""

    @abstractmethod
    def worst_case(self, solution: Solution) -> dict[str, str]:
        """The optimum in words, for the summary."""

    @abstractmethod
    def shrinkage(self) -> tuple[Array, float]:
        """The half-widths and the ridge of a risk bound's refits. Leaving out what has no such form loosens it."""
