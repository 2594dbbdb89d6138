"""Cross-conformal calibration of the regressor's prediction intervals.

The model is refitted on four fifths of the rows, up to five times, with its tuned settings held fixed. The errors on
the held-out fifths give the nonconformity scores of `rifle_cvx.estimators.intervals`.
"""

import copy
import warnings
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.cross_validation import N_FOLDS, held_out_folds, sample_labelled_first
from rifle_cvx._utils.weights import Weights, weights_of_rows, weights_without_rows
from rifle_cvx.estimators.intervals import ConformalCalibration, MissingnessFeatures
from rifle_cvx.estimators.margins import solve_with_notes
from rifle_cvx.estimators.regression.formulation import RegressionFitData, RegressionFormulation
from rifle_cvx.estimators.regression.parameters import RegressorParameters
from rifle_cvx.estimators.regression.tuning import RegressionTuningResult
from rifle_cvx.moments.em import Normal
from rifle_cvx.moments.estimate import moments_of, with_sensitivity_bounds
from rifle_cvx.moments.scores import conditional_scores, well_conditioned
from rifle_cvx.moments.standardised_estimate import TUNING_STOPPING_RULE

NO_CALIBRATION_MESSAGE = (
    f"this model has no held-out errors to make intervals from: it was fitted to sums or to fewer than {N_FOLDS} rows "
    "with a target, or saved without them. Fit it again, with fit"
)
FIXED_SET_MESSAGE = (
    "every refit uses your covariance_set as it is, so the intervals are too narrow if it was estimated from these "
    "rows. If so, give a function that makes the set from the moments"
)
_BETTER_REFITS_MESSAGE = (
    "the refits predict held-out rows better than the model predicts its own, so the intervals use the model's own "
    "errors. If a value that your penalty, constraints or set reads has changed since the fit, fit again"
)
# Held-out errors should exceed the model's errors on its own rows. Below this ratio, the refits are another model.
_MIN_ERROR_RATIO = 0.95
# These limit the memory of a fitted model and the time of its refits. More rows would barely sharpen a quantile.
_MAX_KEPT_ROWS = 5000
_MAX_HELD_OUT_ROWS = 4000
# The refits' tolerance is far finer than a prediction's own error.
_REFIT_TOL = 1e-5


def missingness_features(formulation: RegressionFormulation, theta: Array, terms: Array) -> MissingnessFeatures:
    """Return each row's missing columns, and the conditional variance of its linear prediction."""
    covariance = well_conditioned(formulation.estimate.covariance)[:-1, :-1]
    centred_normal = Normal(np.zeros(terms.shape[1]), covariance)
    slopes = formulation.linear_predictor(theta).slopes
    # The variance depends only on which values are missing. Multiplying by 0 keeps just the NaNs.
    _, variances = conditional_scores(centred_normal, 0 * terms, slopes[None])
    return MissingnessFeatures(formulation.columns.encoding.missing_columns(terms), variances[:, 0])


@dataclass(frozen=True, eq=False)
class CalibrationRefits:
    """What a fit keeps in order to calibrate later: its arguments as they were then, and some standardised rows."""

    parameters: RegressorParameters
    tuning: RegressionTuningResult
    rows: Array
    weights: Weights

    @classmethod
    def of(cls, parameters: RegressorParameters, data: RegressionFitData) -> Self | None:
        """Keep what the refits need, or return None if too few rows have a target."""
        has_target = ~np.isnan(data.rows[:, -1])
        if has_target.sum() < N_FOLDS:
            return None
        kept = sample_labelled_first(has_target, _MAX_KEPT_ROWS)
        tuning = RegressionTuningResult(data.tuning.choice)
        return cls(_refit_parameters(parameters), tuning, data.rows[kept], weights_of_rows(data.weights, kept))

    def calibrate(self, formulation: RegressionFormulation, theta: Array) -> ConformalCalibration:
        """Run the refits, and calibrate the intervals of the fitted model on their held-out errors."""
        labelled_rows = np.flatnonzero(~np.isnan(self.rows[:, -1]))
        folds = held_out_folds(labelled_rows, _MAX_HELD_OUT_ROWS, random_state=0)
        held_out = np.concatenate(folds)
        terms = self.rows[held_out, :-1]
        target = self.rows[held_out, -1]
        weights = weights_of_rows(self.weights, held_out)
        try:
            errors = target - np.concatenate([self._predict_held_out(formulation, fold) for fold in folds])
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"intervals need refits on four fifths of the rows, and one failed: {error}") from error

        # The user's functions cannot be copied, and what they read may have changed since the fit.
        training_errors = target - formulation.predict(theta, terms)
        mean_held_out_error = np.average(np.abs(errors), weights=weights)
        mean_training_error = np.average(np.abs(training_errors), weights=weights)
        if mean_held_out_error < _MIN_ERROR_RATIO * mean_training_error - _REFIT_TOL:
            warnings.warn(_BETTER_REFITS_MESSAGE, stacklevel=2)
            errors = training_errors
        return ConformalCalibration.of(errors, missingness_features(formulation, theta, terms), weights)

    def _predict_held_out(self, formulation: RegressionFormulation, held_out: Indices) -> Array:
        """Refit without some rows, and predict them. The refit's notes are dropped."""
        columns = formulation.columns
        rows = np.delete(self.rows, held_out, axis=0)
        weights = weights_without_rows(self.weights, held_out)
        moments = moments_of(
            rows, columns.names, self.tuning.choice.method, stopping_rule=TUNING_STOPPING_RULE, weights=weights
        )
        moments = with_sensitivity_bounds(moments, Blocks([rows]), self.parameters.gamma, weights=weights)
        data = RegressionFitData(columns, moments, self.tuning, rows, weights)
        refit = formulation.build_problem(self.parameters, data, notes=[])
        solution = solve_with_notes(refit.problem, notes=[], solver="auto", tol=refit.tol, max_iter=None)
        return refit.predict(solution.theta, self.rows[held_out, :-1])


def _refit_parameters(parameters: RegressorParameters) -> RegressorParameters:
    """Copy a regressor's arguments, with quicker settings for the refits."""
    snapshot = RegressorParameters(
        **{field.name: getattr(parameters, field.name) for field in fields(RegressorParameters)}
    )
    return replace(
        snapshot,
        exact_patterns=False,
        tol=max(parameters.tol, _REFIT_TOL),
        # The bounds are copied, since the user may change them. The seed is fixed, so that the refits draw nothing
        # from a generator that the user may still be using.
        bounds=copy.deepcopy(parameters.bounds),
        random_state=0,
    )
