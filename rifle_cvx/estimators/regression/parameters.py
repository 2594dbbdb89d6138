"""The regressor's arguments and their validation."""

from collections.abc import Callable
from dataclasses import dataclass

from rifle_cvx._utils.checks import check_choice, check_count, check_number
from rifle_cvx._utils.cross_validation import candidate_values
from rifle_cvx._utils.seeds import Seed
from rifle_cvx.estimators.declarations import ConstraintsLike, PenaltyLike
from rifle_cvx.estimators.margins import LossLike
from rifle_cvx.estimators.uncertainty import COVARIANCE_SETS
from rifle_cvx.formulations.margin.problem import DISTRIBUTIONS
from rifle_cvx.formulations.solve import UserSolver
from rifle_cvx.moments.estimate import ERRORS, METHODS
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.sensitivity import check_gamma
from rifle_cvx.preprocessing.bounds import BoundsLike
from rifle_cvx.preprocessing.expansion import check_degree
from rifle_cvx.sets.base import UncertaintySet

# The sets that are balls about the moment estimate, by their names in `covariance_set`.
NORM_BALLS = {"ball": Moments.second_ball, "wasserstein": Moments.second_wasserstein}


@dataclass(kw_only=True, eq=False, repr=False)
class RegressorParameters:
    """The arguments of `RobustRegressor`, which documents them."""

    radius: float | str = "auto"
    ridge: float | str = "auto"
    moments: str = "auto"
    errors: str = "analytic"
    n_boot: int = 200
    gamma: float = 1.0
    indefinite: str = "repair"
    exact_patterns: bool = False
    degree: int = 1
    loss: LossLike = "squared"
    l1: float = 0.0
    bounds: BoundsLike | None = None
    distribution: str = "normal"
    penalty: PenaltyLike = None
    constraints: ConstraintsLike = None
    covariance_set: str | UncertaintySet | Callable[[Moments], UncertaintySet] = "bootstrap"
    n_covariances: int = 10
    solver: str | UserSolver = "auto"
    tol: float = 1e-8
    max_iter: int | None = None
    random_state: Seed = 0

    @property
    def _has_user_set(self) -> bool:
        """Whether the user gave an uncertainty set, or a function that makes one, and not a name."""
        return isinstance(self.covariance_set, UncertaintySet) or callable(self.covariance_set)

    @property
    def _has_user_functions(self) -> bool:
        """Whether the user gave a penalty or constraints as CVXPY functions."""
        return self.penalty is not None or self.constraints is not None

    @property
    def _restricts_coefficients(self) -> bool:
        """Whether anything but the ridge penalises or constrains the coefficients."""
        return self._has_user_functions or bool(self.l1) or self.bounds is not None

    def _check_parameters(self) -> None:
        """Raise if an argument is invalid. Each formulation checks the loss, and how the arguments combine."""
        check_choice("moments", self.moments, ("auto", *METHODS))
        check_choice("errors", self.errors, ERRORS)
        check_choice("indefinite", self.indefinite, ("repair", "widen", "raise"))
        check_count("n_boot", self.n_boot, least=2)
        check_number("tol", self.tol, positive=True)
        check_number("l1", self.l1)
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        if not self._has_user_set:
            check_choice("covariance_set", self.covariance_set, (*COVARIANCE_SETS, *NORM_BALLS))
        check_gamma(self.gamma)
        check_count("n_covariances", self.n_covariances)
        check_degree(self.degree)
        # These raise unless the value is "auto" or a number of at least 0.
        candidate_values("radius", self.radius, ())
        candidate_values("ridge", self.ridge, ())
