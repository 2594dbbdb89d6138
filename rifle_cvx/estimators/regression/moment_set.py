"""Distributionally robust least squares over a norm ball, a Wasserstein ball, or the user's own set of covariances.

With M the joint covariance of the terms and the target, and v = (−θ, 1), the problem is

    minimise over feasible θ   max over M in the set   v'Mv + ridge · ‖θ‖² + penalty(θ).

The means are taken as known, so the fitted line passes through them.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from rifle_cvx._utils.checks import Array, name_list
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.regression.columns import RegressionColumns, SlopesAndOffset
from rifle_cvx.estimators.regression.conditional_prediction import predict_conditionally
from rifle_cvx.estimators.regression.formulation import RegressionFitData, RegressionFormulation, RidgeShrinkage
from rifle_cvx.estimators.regression.parameters import NORM_BALLS, RegressorParameters
from rifle_cvx.estimators.regression.picklable_sets import picklable
from rifle_cvx.estimators.regression.tuning import RadiusAndRidge, RegressionFold, TuningModel
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.formulations.solve import solve_quietly
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.standardised_estimate import MomentEstimate, feasible_estimate
from rifle_cvx.sets.base import UncertaintySet

# Cross-validation compares errors that are far coarser than this duality gap.
_TUNING_TOL = 1e-5
# A conic solver's semidefinite programs often prove no more than this.
_SEMIDEFINITE_TOL = 1e-7
# With z the terms and the target, E[zz'] is too like Cov(z) to tell them apart unless z's mean, in standard
# deviations, has a squared norm above this.
_MIN_SQUARED_MEAN = 0.1


class MomentSetFormulation(RegressionFormulation[MomentProblem]):
    """The squared loss over any set of covariances. θ has a slope for each active term."""

    @property
    def n_unknowns(self) -> int:
        """The number of active terms."""
        return len(self.estimate.mean) - 1

    @property
    def tol(self) -> float:
        """The user's tolerance, loosened for a user's set, which needs a semidefinite program."""
        if self.parameters._has_user_set:
            return max(self.parameters.tol, _SEMIDEFINITE_TOL)
        return self.parameters.tol

    @classmethod
    def check_supported(cls, parameters: RegressorParameters) -> None:
        """Refuse other losses, and a gamma or a degree that the set cannot reflect."""
        if parameters.loss != "squared":
            raise ValueError("another loss needs covariance_set='bootstrap' or 'box'; the other sets are for 'squared'")
        if parameters.gamma > 1 and not callable(parameters.covariance_set):
            raise ValueError(
                "gamma widens a box, so covariance_set must be 'box', or a function that makes a set of it"
            )
        if isinstance(parameters.covariance_set, UncertaintySet) and parameters.degree != 1:
            raise ValueError("a set in the data's units needs degree=1; give a function that makes the set")

    @classmethod
    def tuning_model(
        cls, parameters: RegressorParameters, columns: RegressionColumns, notes: list[str]
    ) -> TuningModel | None:
        """Tune the named ball with no penalty but the ridge. A user's set has no radius, so plain ridge is tuned."""
        columns.check_has_slopes(parameters, notes)
        if parameters._has_user_set:
            return None
        simplifications = ["no l1, bounds, penalty or constraints"] if parameters._restricts_coefficients else []
        predict_held_out = partial(_predict_held_out, str(parameters.covariance_set))
        return TuningModel(predict_held_out, loss=None, simplifications=simplifications)

    @classmethod
    def build_problem(cls, parameters: RegressorParameters, data: RegressionFitData, notes: list[str]) -> Self:
        """Build the problem, with a set about the moment estimate, which is first made positive semidefinite."""
        columns = data.columns
        choice = data.tuning.choice
        columns.check_has_slopes(parameters, notes)
        estimate = MomentEstimate.of(data.moments)
        psd_estimate, _ = feasible_estimate(estimate, choice.radius, "repair", notes)
        centred_moments = _centred_moments(data.moments, psd_estimate)
        covariance_set = _covariance_set(parameters, columns, centred_moments, choice.radius)
        problem = MomentProblem(covariance_set, ridge=choice.ridge)

        slope_constraints = None
        if parameters._restricts_coefficients:
            # This loads CVXPY, which is slow.
            from rifle_cvx.estimators.regression.combined_penalty import with_penalties_and_constraints

            problem, slope_constraints = with_penalties_and_constraints(
                problem, parameters, columns.encoding, columns.target_unit
            )
        if parameters._has_user_set:
            notes.append("The set is yours, so the radius plays no part, and any tuning was without the set.")
        if parameters.exact_patterns:
            notes.append("exact_patterns plays no part with this set.")
        return cls(parameters, columns, estimate, choice, problem, slope_constraints)

    def linear_predictor(self, theta: Array) -> SlopesAndOffset:
        """Return θ, with the offset that puts the line through the means."""
        return _line_through_means(self.estimate, theta)

    def predict(self, theta: Array, terms: Array) -> Array:
        """Predict by the score's conditional mean, given each row's observed terms."""
        return predict_conditionally(self.estimate, self.linear_predictor(theta), self.slope_constraints, terms)

    def worst_case_facts(self, solution: Solution) -> dict[str, str]:
        """Give the worst-case loss."""
        return {"Worst-case loss": f"{solution.value:.4g} (squared, over the set, with the penalties)"}

    def shrinkage(self) -> RidgeShrinkage:
        """Return the ridge alone, since the set is not a box."""
        return RidgeShrinkage(np.zeros_like(self.estimate.covariance), self.choice.ridge)


def _line_through_means(estimate: MomentEstimate, slopes: Array) -> SlopesAndOffset:
    return SlopesAndOffset(slopes, estimate.mean[-1] - slopes @ estimate.mean[:-1])


def _centred_moments(moments: Moments, estimate: MomentEstimate) -> Moments:
    """Return the moments of the centred columns, whose second moment is the estimate's covariance."""
    return replace(moments, mean=np.zeros_like(estimate.mean), second=estimate.covariance)


def _covariance_set(
    parameters: RegressorParameters, columns: RegressionColumns, centred_moments: Moments, radius: float
) -> UncertaintySet:
    """Turn `covariance_set`, which is a name, a set or a function, into a set of standardised covariances."""
    argument = parameters.covariance_set
    if isinstance(argument, str):
        return NORM_BALLS[argument](centred_moments, radius)
    if isinstance(argument, UncertaintySet):
        _check_set(argument, columns, centred_moments)
        return _standardised_set(argument, columns, centred_moments.second)
    user_set = argument(centred_moments)
    _check_set(user_set, columns, centred_moments)
    return picklable(user_set, argument, centred_moments)


def _check_set(user_set: object, columns: RegressionColumns, moments: Moments) -> None:
    """Raise unless this is a set of matrices of the moments' shape."""
    if not isinstance(user_set, UncertaintySet):
        raise TypeError(
            f"covariance_set must return a set, such as a Ball or a MomentSet; got {type(user_set).__name__}"
        )
    if user_set.center.shape != moments.second.shape:
        raise ValueError(
            f"covariance_set has shape {user_set.center.shape}, but needs {moments.second.shape}: a row for each term "
            f"that varies and then the target, which are {name_list(columns.names)}"
        )


def _standardised_set(user_set: UncertaintySet, columns: RegressionColumns, covariance: Array) -> UncertaintySet:
    """Rescale a set from the data's units, and warn if it seems to hold uncentred second moments."""
    term_scaler = columns.encoding.scaler
    active = columns.encoding.active
    scale = np.append(term_scaler.scale[active], columns.target_unit)
    mean = np.append(term_scaler.location[active], columns.target_scaler.location) / scale
    standardised = user_set.transformed(np.diag(1 / scale))

    difference = standardised.center - covariance
    distance_to_covariance = np.linalg.norm(difference)
    distance_to_second_moment = np.linalg.norm(difference - np.outer(mean, mean))
    # Warn only in a clear case: the set's centre is less than half as far from E[zz'] as from the covariance.
    if mean @ mean > _MIN_SQUARED_MEAN and 2 * distance_to_second_moment < distance_to_covariance:
        message = (
            "covariance_set looks like a set of E[zz'], but is read as one of covariances; subtract the means first"
        )
        # The frames above this one are `_covariance_set`, `build_problem`, `_solve_and_store`, `fit` and its guard.
        warnings.warn(message, stacklevel=7)
    return standardised


def _predict_held_out(ball_name: str, fold: RegressionFold, settings: list[RadiusAndRidge]) -> Iterator[Array]:
    """Fit to a fold's training moments at each setting, and yield the predictions for its held-out rows."""
    estimate = MomentEstimate.of(fold.moments)
    centred_moments = _centred_moments(fold.moments, estimate.repaired())
    for setting in settings:
        problem = MomentProblem(NORM_BALLS[ball_name](centred_moments, setting.radius), ridge=setting.ridge)
        slopes = solve_quietly(problem, "auto", tol=_TUNING_TOL).theta
        yield predict_conditionally(estimate, _line_through_means(estimate, slopes), None, fold.held_out_rows[:, :-1])
