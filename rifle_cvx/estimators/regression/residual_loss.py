"""Distributionally robust regression under any convex loss of the residual, such as Huber's or a quantile's.

With μ and Σ the joint mean and covariance of the terms x and the target y, the problem is the `MarginProblem`

    minimise over feasible (w, offset)   max over (μ, Σ)   E loss(y − w'x − offset) + penalties(w).

μ lies in a box, and Σ is one of several bootstrap covariances or lies in a box. The expectation is under a normal
distribution, or under the worst distribution with those moments.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.weights import Weights
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.constrained_scores import has_bounds_or_lasso
from rifle_cvx.estimators.declarations import standardised_penalty
from rifle_cvx.estimators.margins import as_loss, standardised_bounds, usable_ridge
from rifle_cvx.estimators.regression.columns import RegressionColumns, SlopesAndOffset
from rifle_cvx.estimators.regression.conditional_prediction import predict_conditionally
from rifle_cvx.estimators.regression.formulation import RegressionFitData, RegressionFormulation, RidgeShrinkage
from rifle_cvx.estimators.regression.parameters import RegressorParameters
from rifle_cvx.estimators.regression.tuning import RadiusAndRidge, RegressionFold, TuningModel
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.estimators.uncertainty import MIN_RIDGE, CovarianceUncertainty, check_set_size
from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.formulations.margin.solvers.newton import approximate_theta
from rifle_cvx.losses.expectation import ConvexLoss
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.standardised_estimate import MomentEstimate

# Targets are outlying if, without their farthest twentieth, they keep under a quarter of their standard deviation.
# A normal sample keeps 0.87 of it, and a log-normal one about half.
_TRIMMED_SHARE = 0.05
_MIN_TRIMMED_DEVIATION = 0.25

_OUTLYING_TARGETS = (
    "A few far targets make up most of the target's variance. This model sees only moments, so no loss "
    "lets it resist them; RobustGLM with the same loss does."
)


class ResidualLossFormulation(RegressionFormulation[MarginProblem]):
    """Any loss, penalty and constraints. θ has a slope for each active term, and then the offset."""

    @property
    def n_unknowns(self) -> int:
        """The number of active terms, plus one for the offset."""
        return len(self.estimate.mean)

    @classmethod
    def check_supported(cls, parameters: RegressorParameters) -> None:
        """Refuse a loss that does not suit a residual, such as a classifier's."""
        as_loss(parameters.loss, of_margin=False)

    @classmethod
    def tuning_model(cls, parameters: RegressorParameters, columns: RegressionColumns, notes: list[str]) -> TuningModel:
        """Tune the nearest model that Newton's method solves, which keeps the loss, the lasso and the bounds."""
        loss = as_loss(parameters.loss, of_margin=False)
        columns.check_has_slopes(parameters, notes)
        simplifications = []
        if _uses_box(parameters):
            simplifications.append("bootstrap covariances")
        if parameters.distribution != "normal" and parameters.loss != "squared":
            simplifications.append("normal residuals")
        if parameters._has_user_functions:
            simplifications.append("no penalty or constraints")
        bounds = standardised_bounds(parameters.bounds, columns.encoding, columns.target_unit)
        return TuningModel(partial(_predict_held_out, parameters, loss, bounds), loss, simplifications)

    @classmethod
    def build_problem(cls, parameters: RegressorParameters, data: RegressionFitData, notes: list[str]) -> Self:
        """Build the problem, which has one group, and note what the user might not expect of it."""
        columns = data.columns
        choice = data.tuning.choice
        columns.check_has_slopes(parameters, notes)
        penalty = standardised_penalty(
            parameters.penalty, parameters.constraints, columns.encoding, columns.target_unit
        )

        notes.extend(_covariance_set_notes(parameters, choice.radius))
        if parameters.loss != "squared" and _has_outlying_targets(data.rows[:, -1]):
            notes.append(_OUTLYING_TARGETS)
            warnings.warn(_OUTLYING_TARGETS, stacklevel=2)
        if parameters.exact_patterns:
            notes.append("exact_patterns plays no part with another loss, l1 or bounds.")
        choice = choice._replace(ridge=usable_ridge(choice.ridge, notes))

        estimate = MomentEstimate.of(data.moments)
        if _uses_box(parameters):
            group = Group(data.moments.mean_box(choice.radius), estimate.repaired().box(choice.radius))
        else:
            n_covariances = parameters.n_covariances if choice.radius else 1
            check_set_size(n_covariances, data.rows.shape[1])
            groups = _bootstrap_groups(parameters, data.moments, data.rows, data.weights, {choice.radius})
            group = groups[choice.radius]

        bounds = standardised_bounds(parameters.bounds, columns.encoding, columns.target_unit)
        loss = as_loss(parameters.loss, of_margin=False)
        problem = _residual_problem(group, choice.ridge, loss, parameters.l1, bounds)
        # The squared loss depends on the moments alone, so every distribution is the worst.
        distribution = "normal" if parameters.loss == "squared" else parameters.distribution
        problem = replace(problem, distribution=distribution, penalty=penalty)
        return cls(
            parameters, columns, estimate, choice, problem, SlopeConstraints.of(penalty, parameters.l1, **bounds)
        )

    def linear_predictor(self, theta: Array) -> SlopesAndOffset:
        """Split θ into its slopes and its offset."""
        return _split_theta(theta)

    def predict(self, theta: Array, terms: Array) -> Array:
        """Predict from the score's conditional distribution, given each row's observed terms."""
        constraints = self.slope_constraints or _bounds_and_lasso(self.problem)
        return predict_conditionally(self.estimate, self.linear_predictor(theta), constraints, terms)

    def worst_case_facts(self, solution: Solution) -> dict[str, str]:
        """Give the worst-case loss."""
        return {"Worst-case loss": f"{solution.value:.4g} ({self.problem.loss.name}, with the penalties)"}

    def shrinkage(self) -> RidgeShrinkage:
        """Return a squared loss's ridge and lasso. Another loss's penalties are on another scale, so it gets none."""
        half_widths = np.zeros_like(self.estimate.covariance)
        if self.problem.loss.name != "squared":
            return RidgeShrinkage(half_widths, 0.0)
        # A half-width r on the covariances with the target adds 2r‖w‖₁ to the worst case, which is a lasso penalty.
        half_widths[-1, :-1] = self.problem.l1 / 2
        return RidgeShrinkage(half_widths, self.problem.ridge)


def _split_theta(theta: Array) -> SlopesAndOffset:
    return SlopesAndOffset(slopes=theta[:-1], offset=theta[-1])


def _uses_box(parameters: RegressorParameters) -> bool:
    """Return whether the covariance lies in a box. Resamples cannot show the MNAR bias that a gamma above 1 allows."""
    return parameters.covariance_set == "box" or parameters.gamma > 1


def _covariance_set_notes(parameters: RegressorParameters, radius: float) -> list[str]:
    """Say what the default `covariance_set` means here, since plain robust ridge reads it as the box."""
    if parameters.covariance_set != "bootstrap":
        return []
    if parameters.gamma > 1:
        return ["Resamples cannot show what gamma allows, so this model guards against the whole box."]
    if radius:
        return [
            "This model guards against bootstrap covariances, which at one radius shrink less than the whole box "
            "of plain robust ridge; covariance_set='box' guards against that."
        ]
    return []


def _has_outlying_targets(targets: Array) -> bool:
    """Return whether a few targets make most of the variance. They are a sample of targets whose variance is 1."""
    observed = targets[~np.isnan(targets)]
    if not observed.any():
        return False
    distances = np.sort(np.abs(observed - np.median(observed)))
    n_trimmed = math.ceil(_TRIMMED_SHARE * len(distances))
    kept = distances[: len(distances) - n_trimmed]
    return len(kept) > 1 and math.sqrt(np.mean(kept**2)) < _MIN_TRIMMED_DEVIATION


def _bounds_and_lasso(problem: MarginProblem) -> SlopeConstraints | None:
    """Return the problem's own bounds and lasso, or None if it has neither."""
    return SlopeConstraints(problem.l1, problem.lower, problem.upper, None) if has_bounds_or_lasso(problem) else None


def _bootstrap_groups(
    parameters: RegressorParameters, moments: Moments, rows: Array, weights: Weights, radii: set[float]
) -> dict[float, Group]:
    """Return the sets of means and covariances, as a `Group`, at each radius. All radii share their resamples."""
    uncertainty = CovarianceUncertainty(
        moments.covariance, rows - moments.mean, weights, parameters.n_covariances, parameters.random_state
    )
    # The rows may be a sample, whose standard errors are larger than the whole table's.
    error_ratio = np.sqrt(len(rows) / moments.n_rows)
    return {radius: Group(moments.mean_box(radius), uncertainty.set_at(radius * error_ratio)) for radius in radii}


def _residual_problem(
    group: Group, ridge: float, loss: ConvexLoss, l1: float, bounds: dict[str, Array]
) -> MarginProblem:
    lower = bounds.get("lower", -np.inf)
    upper = bounds.get("upper", np.inf)
    return MarginProblem([group], ridge=ridge, loss=loss, residual=True, l1=l1, lower=lower, upper=upper)


def _predict_held_out(
    parameters: RegressorParameters,
    loss: ConvexLoss,
    bounds: dict[str, Array],
    fold: RegressionFold,
    settings: list[RadiusAndRidge],
) -> Iterator[Array]:
    """Fit to a fold's training rows at each setting, with warm starts, and yield the held-out predictions."""
    estimate = MomentEstimate.of(fold.moments)
    radii = {setting.radius for setting in settings}
    groups = _bootstrap_groups(parameters, fold.moments, fold.training_rows, fold.training_weights, radii)
    theta = None
    for setting in settings:
        ridge = max(setting.ridge, MIN_RIDGE)
        problem = _residual_problem(groups[setting.radius], ridge, loss, parameters.l1, bounds)
        theta = approximate_theta(problem, theta)
        yield predict_conditionally(
            estimate, _split_theta(theta), _bounds_and_lasso(problem), fold.held_out_rows[:, :-1]
        )
