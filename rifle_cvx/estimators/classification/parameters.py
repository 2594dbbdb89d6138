"""The classifier's arguments and their validation."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from rifle_cvx._utils.checks import check_choice, check_count, check_number
from rifle_cvx._utils.seeds import Seed
from rifle_cvx.estimators.declarations import ConstraintsLike, PenaltyLike
from rifle_cvx.estimators.margins import LossLike, as_loss
from rifle_cvx.estimators.uncertainty import COVARIANCE_SETS
from rifle_cvx.formulations.margin.problem import DISTRIBUTIONS
from rifle_cvx.formulations.solve import UserSolver
from rifle_cvx.losses.expectation import Logistic
from rifle_cvx.moments.estimate import METHODS
from rifle_cvx.preprocessing.bounds import BoundsLike

COVARIANCE_MODELS = ("shared", "per-class")


@dataclass(kw_only=True, eq=False, repr=False)
class ClassifierParameters:
    """The arguments of `RobustClassifier`, which documents them."""

    loss: LossLike = "logistic"
    radius: float | str = "auto"
    ridge: float | str = "auto"
    moments: str = "auto"
    covariance: str = "auto"
    covariance_set: str = "bootstrap"
    n_covariances: int = 10
    smoothing: float = 0.0
    distribution: str = "normal"
    l1: float = 0.0
    bounds: BoundsLike | None = None
    penalty: PenaltyLike = None
    constraints: ConstraintsLike = None
    degree: int = 1
    tails: str = "auto"
    class_weight: str | Mapping[Hashable, float] | None = None
    missing_labels: str = "moments"
    method: str = "margin"
    solver: str | UserSolver = "auto"
    tol: float = 1e-7
    max_iter: int | None = None
    random_state: Seed = 0

    @property
    def _constrains_coefficients(self) -> bool:
        """Whether the user gave bounds or constraints on `coef_`."""
        return self.bounds is not None or self.constraints is not None

    def _check_parameters(self) -> None:
        """Raise if an argument is invalid. The rest are checked where the fit first uses them."""
        check_choice("moments", self.moments, ("auto", *METHODS))
        check_choice("covariance", self.covariance, ("auto", *COVARIANCE_MODELS))
        check_choice("covariance_set", self.covariance_set, COVARIANCE_SETS)
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        check_choice("tails", self.tails, ("auto", "asinh", "none"))
        check_choice("missing_labels", self.missing_labels, ("moments", "posterior", "relabel"))
        check_choice("method", self.method, ("margin", "regression"))
        check_count("n_covariances", self.n_covariances)
        check_number("smoothing", self.smoothing)
        check_number("l1", self.l1)
        loss = as_loss(self.loss, of_margin=True)
        if self.distribution == "any":
            loss.pieces()  # This raises unless the loss is piecewise linear.
        restricts_coefficients = bool(self.l1) or self.penalty is not None or self._constrains_coefficients
        if self.method == "regression" and (restricts_coefficients or not isinstance(loss, Logistic)):
            raise ValueError(
                "method='regression' is least squares on the labels, and takes no loss, l1 or bounds, "
                "and no penalty or constraints"
            )
