"""The interface between the regressor and the optimisation problems that it may solve.

A formulation builds its problem from the estimated moments, and turns the problem's solution θ into coefficients and
predictions. Every quantity is in standardised units, and the target is the last column of the moments.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.weights import Weights
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.regression.columns import RegressionColumns, SlopesAndOffset
from rifle_cvx.estimators.regression.parameters import RegressorParameters
from rifle_cvx.estimators.regression.tuning import RegressionCandidate, RegressionTuningResult, TuningModel
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.standardised_estimate import MomentEstimate

ProblemT = TypeVar("ProblemT", bound=Problem[Solution])


class RegressionFitData(NamedTuple):
    """What a problem is built from.

    `rows` and their `weights` are a sample of the rows behind the `moments`. A fit to a `MomentSummary` has no rows.
    """

    columns: RegressionColumns
    moments: Moments
    tuning: RegressionTuningResult
    rows: Array
    weights: Weights = None


class RidgeShrinkage(NamedTuple):
    """The regularisation of a robust ridge regression: the half-widths of its box of covariances, and its ridge."""

    half_widths: Array
    ridge: float


@dataclass(frozen=True, eq=False)
class RegressionFormulation(ABC, Generic[ProblemT]):
    """A regressor's problem, with the moment `estimate` and the `choice` of settings that it was built from.

    `slope_constraints` holds the user's penalty and constraints as data, so that predicting needs none of their code.
    """

    parameters: RegressorParameters
    columns: RegressionColumns
    estimate: MomentEstimate
    choice: RegressionCandidate
    problem: ProblemT
    slope_constraints: SlopeConstraints | None = None
    title: ClassVar[str] = "Robust regression"

    @property
    def n_unknowns(self) -> int:
        """The length of θ. By default it has a slope for every term, active or not, and no offset."""
        return len(self.columns.encoding.terms)

    @property
    def tol(self) -> float:
        """The relative duality gap to solve to."""
        return self.parameters.tol

    @classmethod
    def check_supported(cls, parameters: RegressorParameters) -> None:
        """Refuse arguments that this formulation cannot honour, before any row is read."""

    @classmethod
    def tuning_model(
        cls, parameters: RegressorParameters, columns: RegressionColumns, notes: list[str]
    ) -> TuningModel | None:
        """Return the model that cross-validation fits. None stands for plain robust ridge, which is far faster."""
        return None

    @classmethod
    @abstractmethod
    def build_problem(cls, parameters: RegressorParameters, data: RegressionFitData, notes: list[str]) -> Self:
        """Build the problem, and return the formulation that holds it."""

    @abstractmethod
    def linear_predictor(self, theta: Array) -> SlopesAndOffset:
        """Return the linear predictor that θ gives for complete rows."""

    @abstractmethod
    def predict(self, theta: Array, terms: Array) -> Array:
        """Predict the target from rows of the active terms, which may be incomplete."""

    @abstractmethod
    def worst_case_facts(self, solution: Solution) -> dict[str, str]:
        """Describe the optimal value, for the summary."""

    @abstractmethod
    def shrinkage(self) -> RidgeShrinkage:
        """Return the box and the ridge with which `risk_bound` refits this model.

        Regularisation that is neither a box nor a ridge is left out, which loosens the bound.
        """
