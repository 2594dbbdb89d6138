"""Distributionally robust linear regression from a table with missing values (RIFLE; Baharlouei et al., TMLR 2023).

A fit standardises the table, chooses its settings by cross-validation, estimates the moments with their standard
errors, and then minimises the worst-case loss over a set of moments about that estimate. Each formulation's module
states its problem.
"""

import copy
import warnings
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._utils.blocks import sampled_weights
from rifle_cvx._utils.checks import Array, check_number, check_shapes
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx._utils.warning_filters import keeping_filters
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.base import LinearModel
from rifle_cvx.estimators.intervals import ConformalCalibration, interval_ends
from rifle_cvx.estimators.margins import solve_with_notes
from rifle_cvx.estimators.regression.calibration import (
    FIXED_SET_MESSAGE,
    NO_CALIBRATION_MESSAGE,
    CalibrationRefits,
    missingness_features,
)
from rifle_cvx.estimators.regression.columns import RegressionColumns, encode_training_data
from rifle_cvx.estimators.regression.formulation import RegressionFitData, RegressionFormulation
from rifle_cvx.estimators.regression.moment_set import MomentSetFormulation
from rifle_cvx.estimators.regression.moment_summary import MomentSummary, summarise
from rifle_cvx.estimators.regression.parameters import RegressorParameters
from rifle_cvx.estimators.regression.residual_loss import ResidualLossFormulation
from rifle_cvx.estimators.regression.ridge import RidgeRegressionFormulation
from rifle_cvx.estimators.regression.risk import RefittableLinearModel, RiskBound
from rifle_cvx.estimators.regression.summary import regression_summary
from rifle_cvx.estimators.regression.tuning import RegressionCandidate, settings_without_rows, tune
from rifle_cvx.estimators.scoring import MissingTargetRegressorMixin
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.estimators.summary import Summary
from rifle_cvx.estimators.uncertainty import COVARIANCE_SETS
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.selection import check_solver_name
from rifle_cvx.io.model_files.writer import EstimatorRecord
from rifle_cvx.moments.estimate import moments_of, with_sensitivity_bounds
from rifle_cvx.moments.standardised_estimate import FIT_STOPPING_RULE
from rifle_cvx.preprocessing.column_types import column_as_floats
from rifle_cvx.preprocessing.frames import ColumnLike, Table, TableLike
from rifle_cvx.preprocessing.importances import column_importances
from rifle_cvx.preprocessing.inputs import as_table, as_target, in_memory, partitionwise
from rifle_cvx.sets.base import UncertaintySet

_FORMULATIONS: dict[type, type[RegressionFormulation]] = {
    RidgeProblem: RidgeRegressionFormulation,
    MarginProblem: ResidualLossFormulation,
    MomentProblem: MomentSetFormulation,
}


def _has_pairwise_moments(model: "RobustRegressor") -> bool:
    """Return True, or raise the AttributeError by which `available_if` hides `partial_fit`."""
    if model.moments != "pairwise":
        raise AttributeError("partial_fit needs moments='pairwise', the only moments that merge exactly")
    return True


def _with_named_columns(table: Table) -> pd.DataFrame:
    """Return a frame whose column names are strings. An array's columns are called x0, x1 and so on."""
    frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table).add_prefix("x")
    return frame.rename(columns=str)


class RobustRegressor(MissingTargetRegressorMixin, RegressorParameters, LinearModel):
    """Distributionally robust ridge regression: the best in the worst case over a set of moments, by default a box.

    X and y may have missing values. Text, boolean and category columns are one-hot encoded.

    Parameters
    ----------
    radius : float or "auto", default "auto"
        The boxes' half-width, in standard errors. A tuned radius is for prediction, and carries no coverage guarantee.
    ridge : float or "auto", default "auto"
        The ridge penalty on the standardised coefficients.
    moments : {"auto", "pairwise", "em"}, default "auto"
        How the moments are estimated: from the available pairs of values, or by the EM algorithm.
    errors : {"analytic", "bootstrap"}, default "analytic"
        How the moments' standard errors are estimated, as in `estimate_moments`.
    n_boot : int, default 200
        The number of resamples for bootstrap errors, and the least number for `risk_bound`.
    gamma : float, default 1.0
        How far the missing values may be MNAR, as in `estimate_moments`. Above 1 it widens the box, after any tuning.
    indefinite : {"repair", "widen", "raise"}, default "repair"
        What to do if the estimated covariance is indefinite. "repair" moves it to the nearest positive semidefinite
        (PSD) matrix. The others keep it. If the box then holds no PSD matrix, "widen" increases the radius, and "raise"
        raises `InfeasibleBoxError`.
    exact_patterns : bool, default False
        False predicts an incomplete row from the worst case over the whole box for its observed columns, without the
        PSD constraint. True solves and certifies each missingness pattern's problem with that constraint, which is much
        slower. It applies to plain ridge regression.
    degree : {1, 2}, default 1
        Degree 2 adds the products of columns (QRIFLE).
    loss : str, Loss or callable, default "squared"
        "squared", "huber", "absolute", "quantile:LEVEL", or a `Loss` of the residual, which is in standard deviations
        of the target.
    l1 : float, default 0.0
        The lasso penalty on the standardised coefficients.
    bounds : (low, high) or dict of those by term, optional
        Bounds on `coef_`. (0, None) fixes a sign.
    distribution : {"normal", "any"}, default "normal"
        The distribution of the residual. "any" is the worst one with the given moments, for piecewise-linear losses.
    penalty : callable, optional
        A function from a CVXPY vector of the standardised coefficients to a convex penalty.
    constraints : callable, optional
        A function from a CVXPY vector that stands for `coef_` to a list of convex constraints.
    covariance_set : str, set or callable, default "bootstrap"
        "bootstrap" guards against `n_covariances` resampled matrices, and "box" against every PSD matrix in the box;
        plain ridge regression takes the box for either. The squared loss also takes "ball" or "wasserstein", whose
        radius is in standard errors of that distance; a set of covariances of the terms and the target, in the data's
        units; or a function that makes a set from their standardised, centred `Moments`.
    n_covariances : int, default 10
        The number of bootstrap covariances.
    solver : str or callable, default "auto"
        The solver, as in `solve`.
    tol : float, default 1e-8
        The relative duality gap to solve to. With your own set it is at least 1e-7.
    max_iter : int, optional
        The limit on the solver's iterations.
    random_state : int, Generator or None, default 0
        The seed for the folds and the resamples.

    Attributes
    ----------
    coef_ : ndarray
        The coefficients in the data's units, for the terms named in `terms_`.
    intercept_ : float
        The intercept in the data's units.
    feature_importances_ : ndarray
        For each column of X, the standard deviation of its part of the prediction.
    problem_ : RidgeProblem, MarginProblem or MomentProblem
        The problem, in standardised units.
    solution_ : Solution
        Its solution, with the certificate.
    moments_ : str
        The moment estimator that was used.
    radius_, ridge_ : float
        The radius and the ridge that were used.
    cv_results_ : DataFrame or None
        Each candidate's held-out error; above 5,000 rows, that of the few that pass a quick screen.
    effective_rows_ : float or None
        The effective sample size of a weighted fit, or None without weights.
    notes_ : list of str
        Each decision taken for the user, in words.

    Notes
    -----
    With C the covariance of the standardised terms and b their covariance with the target, the default model solves

        minimise over θ   max over (C, b) in the box, with C ⪰ 0,   θ'Cθ − 2b'θ + ridge · ‖θ‖².

    Examples
    --------
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 2))
    >>> y = X @ [2.0, -1.0] + 0.1 * rng.normal(size=500)
    >>> X[rng.random(X.shape) < 0.2] = np.nan
    >>> model = rc.RobustRegressor().fit(X, y)
    >>> model.coef_.round(1)
    array([ 2., -1.])
    >>> model.solution_.status
    'optimal'
    """

    problem_: Problem
    solution_: Solution
    target_name_: str
    moment_summary_: MomentSummary | None
    _slope_constraints: SlopeConstraints | None = None
    _refits: CalibrationRefits | None = None

    def fit(self, X: TableLike, y: ColumnLike, sample_weight: ArrayLike | None = None) -> Self:
        """Tune the settings that are "auto", estimate the moments, and solve the robust problem.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            The training rows, which may have missing values.
        y : array or Series
            The target. A row without one still informs the moments of the other columns.
        sample_weight : array, optional
            A survey weight for each row. Only their ratios matter, and 0 leaves a row out.

        Returns
        -------
        RobustRegressor
            This model, fitted.
        """
        self._check_parameters()
        formulation_class = self._select_formulation()
        training = self._start_fit(X, y, sample_weight)
        encoded = encode_training_data(training, int(self.degree))
        notes = encoded.notes

        sample_weights = sampled_weights(training.weights, len(encoded.sample))
        with serial_blas(encoded.sample.shape[1]):
            tuning_model = formulation_class.tuning_model(self, encoded.columns, notes)
            tuning = tune(self, tuning_model, encoded.sample, sample_weights, encoded.blocks.n_rows, notes)

        n_boot = self.n_boot if self.errors == "bootstrap" else 0
        moments = moments_of(
            encoded.blocks,
            encoded.columns.names,
            tuning.choice.method,
            n_boot,
            self.random_state,
            stopping_rule=FIT_STOPPING_RULE,
            start=tuning.warm_start,
            weights=training.weights,
        )
        moments = with_sensitivity_bounds(moments, encoded.blocks, self.gamma, weights=training.weights)
        data = RegressionFitData(encoded.columns, moments, tuning, encoded.sample, sample_weights)
        return self._solve_and_store(formulation_class, data, notes)

    @available_if(_has_pairwise_moments)
    @keeping_filters
    def partial_fit(self, X: TableLike, y: ColumnLike) -> Self:
        """Add a chunk of rows to the running sums, and solve again. It needs moments="pairwise".

        Parameters
        ----------
        X : array or DataFrame
            The new rows. Their columns are matched by name with those of earlier chunks.
        y : array or Series
            Their targets, which may be missing.

        Returns
        -------
        RobustRegressor
            This model, fitted to all the chunks so far, once any of them has had a target.
        """
        X, y = in_memory(X, y)
        table = as_table(X)
        target = as_target(y, len(table), may_be_empty=True)
        earlier_summary = getattr(self, "moment_summary_", None)
        if self.__sklearn_is_fitted__():
            if earlier_summary is None or not hasattr(self, "feature_names_in_"):
                self._table(X)  # The columns cannot be matched by name, so check that they are those of the fit.
            elif not isinstance(table, pd.DataFrame):
                raise ValueError("earlier chunks had named columns, so this one must be a DataFrame too")
            if earlier_summary is None:
                warnings.warn("fit keeps no sums, so partial_fit starts afresh with these rows", stacklevel=3)

        target_name = str(target.name) if earlier_summary is None else self.target_name_
        frame = _with_named_columns(table)
        if target_name in frame:
            raise ValueError(f"the target {target_name!r} is also a column of X")
        summary = summarise(frame.assign(**{target_name: column_as_floats(target_name, target)}))
        if earlier_summary is not None:
            summary = earlier_summary + summary
        self.moment_summary_ = summary
        self.target_name_ = target_name
        if summary.count(target_name):
            self.fit_summary(summary, target_name)
            if not hasattr(X, "columns"):
                del self.feature_names_in_  # The summary's names were made up for an array.
        return self

    def fit_summary(self, summary: MomentSummary, target: str) -> Self:
        """Fit to the sums from `summarise`, with pairwise moments. There are no rows to tune on or to resample.

        Parameters
        ----------
        summary : MomentSummary
            The summary of the predictors and the target.
        target : str
            The name of the numeric column to predict from all the others.

        Returns
        -------
        RobustRegressor
            This model, fitted.
        """
        self._check_parameters()
        formulation_class = self._select_formulation()
        if not isinstance(summary, MomentSummary):
            raise TypeError(f"summary must come from summarise(table); got a {type(summary).__name__}")
        needs_rows = self.moments == "em" or self.errors != "analytic" or self.degree != 1 or self.gamma > 1
        needs_resamples = formulation_class is ResidualLossFormulation and self.covariance_set != "box"
        if needs_rows or needs_resamples:
            raise ValueError(
                "sums give only pairwise moments with analytic errors at degree 1 and gamma 1, and another loss or "
                "limits on the coefficients need covariance_set='box'"
            )
        columns, moments, notes = summary.for_regression(target)
        tuning = settings_without_rows(self, notes)
        # scikit-learn learns the names of the columns from a table, so it is shown one row of zeros.
        placeholder = pd.DataFrame(0.0, index=[0], columns=[column.name for column in columns.encoding.columns])
        self._start_fit(placeholder, needs_target=False)
        data = RegressionFitData(columns, moments, tuning, rows=np.empty((0, len(moments.mean))))
        return self._solve_and_store(formulation_class, data, notes, summary)

    @partitionwise
    def predict(self, X: TableLike) -> Array:
        """Predict the target. An incomplete row gets the model for its observed columns, whatever other rows hold.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit, which may have missing values.

        Returns
        -------
        ndarray
            A prediction for each row. It is lazy for a Dask collection.
        """
        table = self._table(X)
        terms = self._encoding.transform(table)
        standardised_predictions = self._formulation.predict(self.solution_.theta, terms)
        return self._target_scaler.location + self._target_scaler.scale * standardised_predictions

    @partitionwise
    def predict_interval(self, X: TableLike, level: float = 0.9) -> Array:
        """Return cross-conformal prediction intervals, which are wider for rows that miss important values.

        New rows and their missing values must arise as those of the fit did. The first call refits the model up to
        five times, on at most 5,000 rows that the fit kept for this.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit, which may have missing values.
        level : float, default 0.9
            The approximate probability that an interval holds its row's target.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and the upper end of each interval.
        """
        table = self._table(X)
        formulation = self._formulation
        if self._calibration is None:
            raise ValueError(NO_CALIBRATION_MESSAGE)
        if isinstance(self.covariance_set, UncertaintySet):
            warnings.warn(FIXED_SET_MESSAGE, stacklevel=4)
        terms = self._encoding.transform(table)
        theta = self.solution_.theta
        half_widths = self._calibration.half_widths(missingness_features(formulation, theta, terms), level)
        return interval_ends(formulation.predict(theta, terms), half_widths, self._target_scaler)

    def risk_bound(self, X: TableLike, y: ColumnLike, *, level: float = 0.95, method: str = "refit") -> float:
        """Return an upper confidence bound on the mean squared error on new complete rows.

        Every method rests on a bootstrap, so it needs independent rows, missing values that are MAR, and tails that
        the rows show.

        Parameters
        ----------
        X : array or DataFrame
            The rows of the fit, or others from the population.
        y : array or Series
            Their targets.
        level : float, default 0.95
            The confidence level.
        method : {"refit", "spectral", "box"}, default "refit"
            "refit" bounds this model's error. "spectral" and the far looser "box" hold for every choice of
            coefficients at once.

        Returns
        -------
        float
            The bound, in the target's squared units.
        """
        self._refuse_weights("risk_bound")
        X, y = in_memory(X, y)
        table = self._table(X)
        formulation = self._formulation
        columns = formulation.columns
        rows = columns.standardised(table, as_target(y, len(table)))
        predictor = formulation.linear_predictor(self.solution_.theta)
        shrinkage = formulation.shrinkage()
        model = RefittableLinearModel(predictor.slopes, predictor.offset, shrinkage.half_widths, shrinkage.ridge)
        bound = RiskBound(model, rows, columns.names, self.moments_, self.n_boot, self.random_state, self.gamma)
        return float(columns.target_unit**2 * bound.at(level, method))

    def summary(self) -> Summary:
        """Describe the fitted model.

        Returns
        -------
        str
            The settings, the certificate and a table of coefficients.
        """
        check_is_fitted(self)
        return regression_summary(
            self._formulation, self.solution_, self.n_rows_, self.effective_rows_, self.n_observed_, self.cv_results_
        )

    @property
    def feature_importances_(self) -> Array:
        """For each column of X, the standard deviation of its part of the prediction."""
        check_is_fitted(self)
        slopes = self._formulation.linear_predictor(self.solution_.theta).slopes
        standardised = column_importances(self._encoding, slopes[None], self._moment_estimate.covariance[:-1, :-1])
        return self._target_scaler.scale[0] * standardised

    @property
    def n_iter_(self) -> int:
        """The solver's iterations. scikit-learn expects at least 1."""
        return max(1, self.solution_.n_iter)

    @cached_property
    def _calibration(self) -> ConformalCalibration | None:
        """The intervals' calibration. It is put off until it is wanted, since most fits never need it."""
        refits = self._refits
        if refits is not None:
            # It is stored before the rows are dropped, so that another thread always finds one or the other.
            self.__dict__["_calibration"] = refits.calibrate(self._formulation, self.solution_.theta)
            self.__dict__.pop("_refits", None)
        return self.__dict__.get("_calibration")

    def _record(self) -> EstimatorRecord:
        """Calibrate the intervals first, since a model file holds the calibration in place of the rows."""
        try:
            self._calibration  # noqa: B018 (reading the property runs the refits)
        except ValueError as error:
            warnings.warn(f"the saved model will give no prediction intervals: {error}", stacklevel=2)
            uncalibrated = copy.copy(self)
            uncalibrated._calibration = None
            return uncalibrated._record()
        return super()._record()

    @property
    def _formulation(self) -> RegressionFormulation:
        """The fitted formulation, reassembled from the attributes that a model file holds."""
        columns = RegressionColumns(self._encoding, self._target_scaler, self.target_name_)
        choice = RegressionCandidate(self.moments_, self.radius_, self.ridge_)
        formulation_class = _FORMULATIONS[type(self.problem_)]
        return formulation_class(self, columns, self._moment_estimate, choice, self.problem_, self._slope_constraints)

    def _select_formulation(self) -> type[RegressionFormulation]:
        """Return the formulation that the arguments call for, after checking that it and the solver support them."""
        is_squared_loss = isinstance(self.loss, str) and self.loss == "squared"
        problem_class: type[Problem]
        # A norm ball, or the user's own set or function, needs the general problem.
        if self.covariance_set not in COVARIANCE_SETS:
            problem_class = MomentProblem
        elif is_squared_loss and not self._restricts_coefficients:
            problem_class = RidgeProblem
        else:
            problem_class = MarginProblem
        if not callable(self.solver):
            check_solver_name(self.solver, problem_class)
        formulation_class = _FORMULATIONS[problem_class]
        formulation_class.check_supported(self)
        return formulation_class

    def _solve_and_store(
        self,
        formulation_class: type[RegressionFormulation],
        data: RegressionFitData,
        notes: list[str],
        moment_summary: MomentSummary | None = None,
    ) -> Self:
        """Finish a fit to rows or to a summary: build the problem, solve it, and set the fitted attributes."""
        columns = data.columns
        columns.check_has_terms(notes)
        notes += columns.notes_on(data.moments)
        formulation = formulation_class.build_problem(self, data, notes)
        solution = solve_with_notes(formulation.problem, notes, self.solver, formulation.tol, self.max_iter)

        self._encoding = columns.encoding
        self._target_scaler = columns.target_scaler
        self.target_name_ = columns.target_name
        self.moments_ = formulation.choice.method
        self.radius_ = formulation.choice.radius
        self.ridge_ = formulation.choice.ridge
        self._moment_estimate = formulation.estimate
        self._slope_constraints = formulation.slope_constraints
        self.problem_ = formulation.problem
        self.solution_ = solution
        self.n_rows_ = data.moments.n_rows
        self.n_observed_ = data.moments.counts.diagonal().copy()
        self.coef_, self.intercept_ = columns.in_data_units(formulation.linear_predictor(solution.theta))
        self._refits = CalibrationRefits.of(self, data)
        self.__dict__.pop("_calibration", None)  # It belongs to an earlier fit.
        self.cv_results_ = data.tuning.results
        self.moment_summary_ = moment_summary
        self.notes_ = notes  # This comes last, since it marks the model as fitted.
        return self

    def _check_loaded(self) -> None:
        n_terms = len(self._encoding.terms)
        n_active = int(self._encoding.active.sum())
        check_shapes(self, coef_=(n_terms,), n_observed_=(n_active + 1,))
        check_shapes(self.solution_, theta=(self._formulation.n_unknowns,))
        constraints = self._slope_constraints
        if constraints is not None and not np.shape(constraints.lower) == np.shape(constraints.upper) == (n_active,):
            raise ValueError("there must be a lower and an upper limit for each term")
        check_shapes(self._moment_estimate, mean=(n_active + 1,))
        check_shapes(self._target_scaler, location=(1,), scale=(1,))
        if self._calibration is not None:
            # The variance model has a baseline, a component for the lost variance, and one for each column.
            n_components = 2 + int(self._encoding.used.sum())
            check_shapes(self._calibration, variance_components=(n_components,))
        check_number("radius_", self.radius_)
        check_number("ridge_", self.ridge_)
