"""Robust linear regression from a table with gaps."""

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
from rifle_cvx.estimators.intervals import Calibration, limits
from rifle_cvx.estimators.margins import solve_noting
from rifle_cvx.estimators.regression.any_set import AnySet
from rifle_cvx.estimators.regression.calibration import FIXED_SET, NO_CALIBRATION, Refits, lacking
from rifle_cvx.estimators.regression.kind import Evidence, Kind
from rifle_cvx.estimators.regression.moment_summary import MomentSummary, summarise
from rifle_cvx.estimators.regression.options import Options
from rifle_cvx.estimators.regression.residuals import ResidualLoss
from rifle_cvx.estimators.regression.ridge import Ridge
from rifle_cvx.estimators.regression.risk import LinearFit, RiskBound
from rifle_cvx.estimators.regression.summary import regression_summary
from rifle_cvx.estimators.regression.tables import Columns, encoded
from rifle_cvx.estimators.regression.tuning import Choice, tune, untuned
from rifle_cvx.estimators.scoring import GappyRegressorMixin
from rifle_cvx.estimators.slope_limits import SlopeLimits
from rifle_cvx.estimators.summary import Summary
from rifle_cvx.estimators.uncertainty import COVARIANCE_SETS
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.selection import check_solver_name
from rifle_cvx.io.model_files.writer import Record
from rifle_cvx.moments.estimate import moments_of, with_gamma
from rifle_cvx.moments.standardised_estimate import FIT_EFFORT
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike
from rifle_cvx.preprocessing.importances import column_importances
from rifle_cvx.preprocessing.inputs import as_table, as_target, in_memory, partitionwise
from rifle_cvx.preprocessing.kinds import numbers_of
from rifle_cvx.sets.base import UncertaintySet

_KINDS: dict[type, type[Kind]] = {RidgeProblem: Ridge, MarginProblem: ResidualLoss, MomentProblem: AnySet}


def _has_pairwise_moments(model: "RobustRegressor") -> bool:
    if model.moments != "pairwise":
        raise AttributeError("partial_fit needs moments='pairwise', the only moments that merge exactly")
    return True


class RobustRegressor(GappyRegressorMixin, Options, LinearModel):
    """Ridge regression that is best in the worst case over a set of moments, by default a box.

    NaN is allowed in X and y. Text, boolean and category columns are one-hot encoded.

    Parameters
    ----------
    radius : the boxes' half-width in standard errors, or "auto". A tuned radius is for prediction, and
        carries no coverage guarantee.
    ridge : the penalty on the standardised coefficients, or "auto".
    moments : "pairwise", "em", or "auto".
    errors, n_boot, gamma : as in `estimate_moments`. A gamma above 1 widens the box, after any tuning.
    indefinite : what to do about an indefinite centre. "repair" moves it to the nearest PSD matrix. "widen"
        and "raise" keep it and, if the box holds no PSD matrix, raise the radius or `InfeasibleBoxError`.
    exact_patterns : False predicts a row with gaps from the box bound for its columns. True solves and
        certifies each pattern's full problem, which is much slower. It applies to plain ridge regression.
    degree : 2 adds the products of columns (QRIFLE).
    loss : "squared", "huber", "absolute", "quantile:LEVEL", or a `Loss` of the residual, which is in
        standard deviations of the target.
    l1, bounds, distribution, n_covariances : as in `RobustClassifier`.
    penalty, constraints : functions of a CVXPY vector. The penalty is of the standardised coefficients, as l1
        is, and the list of constraints is on `coef_`, as bounds are.
    covariance_set : "bootstrap" or "box" as in `RobustClassifier`; plain ridge takes the box for either. The
        squared loss also takes "ball" or "wasserstein", whose radius is in standard errors of that distance;
        a set of covariances of the terms and the target, in the data's units; or a function that makes a set
        from their standardised, centred `Moments`.
    solver, tol, max_iter : as in `solve`. With your own set, tol is at least 1e-7.

    Attributes
    ----------
    coef_, intercept_ : in the data's units, for the terms named in `terms_`.
    feature_importances_ : for each column of X, the standard deviation of its part of the prediction.
    problem_, solution_ : the problem in standardised units, and its answer with the certificate.
    moments_, radius_, ridge_ : the settings used. `cv_results_` has each candidate's held-out error; above
        5,000 rows, that of the few that pass a quick screen.
    effective_rows_ : how many equal rows the weighted ones are worth, or None without weights.
    notes_ : each decision taken for the user, in words.
    """

    problem_: Problem
    solution_: Solution
    target_name_: str
    moment_summary_: MomentSummary | None
    _limits: SlopeLimits | None = None
    _refits: Refits | None = None

    def fit(self, X: TableLike, y: ColumnLike, sample_weight: ArrayLike | None = None) -> Self:
        """`sample_weight` has a survey weight for each row. Only their ratios matter, and 0 leaves a row out."""
        kind, training = self._checked_kind(), self._training(X, y, sample_weight)
        columns, blocks, rows, notes = encoded(training, int(self.degree))
        weights = sampled_weights(training.weights, len(rows))
        with serial_blas(rows.shape[1]):
            tuned = tune(self, kind.trial(self, columns, notes), rows, weights, blocks.n_rows, notes)
        n_boot = self.n_boot if self.errors == "bootstrap" else 0
        moments = moments_of(
            blocks,
            columns.names,
            tuned.choice.method,
            n_boot,
            self.random_state,
            FIT_EFFORT,
            tuned.start,
            training.weights,
        )
        moments = with_gamma(moments, blocks, self.gamma, weights=training.weights)
        return self._solved(kind, Evidence(columns, moments, tuned, rows, weights), None, notes)

    @available_if(_has_pairwise_moments)
    @keeping_filters
    def partial_fit(self, X: TableLike, y: ColumnLike) -> Self:
        """Add a chunk of rows, whose columns are matched by name, and solve again. It needs moments="pairwise"."""
        X, y = in_memory(X, y)
        table = as_table(X)
        target = as_target(y, len(table), may_be_empty=True)
        earlier = getattr(self, "moment_summary_", None)
        if self.__sklearn_is_fitted__() and (earlier is None or not hasattr(self, "feature_names_in_")):
            self._table(X)
        elif self.__sklearn_is_fitted__() and not isinstance(table, pd.DataFrame):
            raise ValueError("earlier chunks had named columns, so this one must be a DataFrame too")
        if self.__sklearn_is_fitted__() and earlier is None:
            warnings.warn("fit keeps no sums, so partial_fit starts afresh with these rows", stacklevel=3)
        name = str(target.name) if earlier is None else self.target_name_
        frame = (table if isinstance(table, pd.DataFrame) else pd.DataFrame(table).add_prefix("x")).rename(columns=str)
        if name in frame:
            raise ValueError(f"the target {name!r} is also a column of X")
        chunk = summarise(frame.assign(**{name: numbers_of(name, target)}))
        self.moment_summary_, self.target_name_ = chunk if earlier is None else earlier + chunk, name
        if self.moment_summary_.count(name):
            self.fit_summary(self.moment_summary_, name)
            if not hasattr(X, "columns"):
                del self.feature_names_in_
        return self

    def fit_summary(self, summary: MomentSummary, target: str) -> Self:
        """Fit to the sums from `summarise`, with pairwise moments. There are no rows to tune on or to resample."""
        kind = self._checked_kind()
        if not isinstance(summary, MomentSummary):
            raise TypeError(f"summary must come from summarise(table); got a {type(summary).__name__}")
        needs_rows = self.moments == "em" or self.errors != "analytic" or self.degree != 1 or self.gamma > 1
        if needs_rows or (kind is ResidualLoss and self.covariance_set != "box"):
            raise ValueError(
                "sums give only pairwise moments with analytic errors at degree 1 and gamma 1, and another loss or "
                "limits on the coefficients need covariance_set='box'"
            )
        columns, moments, notes = summary.for_regression(target)
        tuned = untuned(self, notes)
        self._training(pd.DataFrame(0.0, [0], [column.name for column in columns.encoding.columns]), needs_target=False)
        return self._solved(kind, Evidence(columns, moments, tuned, np.empty((0, len(moments.mean)))), summary, notes)

    @partitionwise
    def predict(self, X: TableLike) -> Array:
        """A row with gaps gets the model for its own observed columns, whatever the other rows hold."""
        table, units = self._table(X), self._target_units
        return units.location + units.scale * self._kind.predict(self.solution_.theta, self._encoding.transform(table))

    @partitionwise
    def predict_interval(self, X: TableLike, level: float = 0.9) -> Array:
        """For each row, limits that hold its target with about the chance `level`. Gaps that matter widen them.

        They are cross-conformal, so new rows and their gaps must arise as those of the fit did. The first call
        refits the model five times, on at most 5,000 rows that the fit kept for this.
        """
        table, kind = self._table(X), self._kind
        if self._calibration is None:
            raise ValueError(NO_CALIBRATION)
        if isinstance(self.covariance_set, UncertaintySet):
            warnings.warn(FIXED_SET, stacklevel=4)
        terms, theta = self._encoding.transform(table), self.solution_.theta
        half = self._calibration.half_widths(lacking(kind, theta, terms), level)
        return limits(kind.predict(theta, terms), half, self._target_units)

    def risk_bound(self, X: TableLike, y: ColumnLike, *, level: float = 0.95, method: str = "refit") -> float:
        """An upper confidence bound, at `level`, on the mean squared error on new complete rows.

        X and y may be the rows of the fit, or others from the population. "refit" bounds this model's error.
        "spectral" and the far looser "box" hold for every choice of coefficients at once. All rest on a
        bootstrap, so they need independent rows, gaps at random, and tails that the rows show.
        """
        self._refuse_weights("risk_bound")
        X, y = in_memory(X, y)
        table, kind = self._table(X), self._kind
        rows = kind.columns.standardised(table, as_target(y, len(table)))
        fit = LinearFit(*kind.line(self.solution_.theta), *kind.shrinkage())
        bound = RiskBound(fit, rows, kind.columns.names, self.moments_, self.n_boot, self.random_state, self.gamma)
        return float((self._target_units.scale[0] or 1.0) ** 2 * bound.at(level, method))

    def summary(self) -> Summary:
        """The settings, the certificate and a table of coefficients, as text."""
        check_is_fitted(self)
        return regression_summary(
            self._kind, self.solution_, self.n_rows_, self.effective_rows_, self.n_observed_, self.cv_results_
        )

    @property
    def feature_importances_(self) -> Array:
        check_is_fitted(self)
        slopes = self._kind.line(self.solution_.theta)[0]
        standard = column_importances(self._encoding, slopes[None], self._centre.covariance[:-1, :-1])
        return self._target_units.scale[0] * standard

    @property
    def n_iter_(self) -> int:
        return max(1, self.solution_.n_iter)

    @cached_property
    def _calibration(self) -> Calibration | None:
        """Put off until it is wanted, since most fits are never asked for an interval."""
        if (refits := self._refits) is not None:
            self.__dict__["_calibration"] = refits.calibration(self._kind, self.solution_.theta)
            self.__dict__.pop("_refits", None)
        return self.__dict__.get("_calibration")

    def _record(self) -> Record:
        try:
            self._calibration  # noqa: B018  (a file holds it in place of the rows)
        except ValueError as error:
            warnings.warn(f"the saved model will give no prediction intervals: {error}", stacklevel=2)
            bare = copy.copy(self)
            bare._calibration = None
            return bare._record()
        return super()._record()

    @property
    def _kind(self) -> Kind:
        columns = Columns(self._encoding, self._target_units, self.target_name_)
        choice = Choice(self.moments_, self.radius_, self.ridge_)
        return _KINDS[type(self.problem_)](self, columns, self._centre, choice, self.problem_, self._limits)

    def _checked_kind(self) -> type[Kind]:
        self._check_options()
        is_ridge = isinstance(self.loss, str) and self.loss == "squared" and not self._is_limited
        problem = (
            MomentProblem if self.covariance_set not in COVARIANCE_SETS else RidgeProblem if is_ridge else MarginProblem
        )
        if not callable(self.solver):
            check_solver_name(self.solver, problem)
        _KINDS[problem].check(self)
        return _KINDS[problem]

    def _solved(self, kind: type[Kind], data: Evidence, sums: MomentSummary | None, notes: list[str]) -> Self:
        """The steps that a fit to rows and a fit to sums share: problem, solve, fitted record."""
        notes += data.columns.checked_notes(data.moments, notes)
        posed = kind.posed(self, data, notes)
        solution = solve_noting(posed.problem, notes, self.solver, posed.tol, self.max_iter)
        self._encoding, self._target_units, self.target_name_ = posed.columns
        self.moments_, self.radius_, self.ridge_ = posed.choice
        self._centre, self._limits, self.problem_, self.solution_ = posed.centre, posed.limits, posed.problem, solution
        self.n_rows_, self.n_observed_ = data.moments.n_rows, data.moments.counts.diagonal().copy()
        self.coef_, self.intercept_ = posed.columns.in_own_units(*posed.line(solution.theta))
        self._refits = Refits.of(self, data)
        self.__dict__.pop("_calibration", None)
        self.cv_results_, self.moment_summary_, self.notes_ = data.tuned.results, sums, notes
        return self

    def _check_loaded(self) -> None:
        d, active = len(self._encoding.terms), int(self._encoding.active.sum())
        check_shapes(self, coef_=(d,), n_observed_=(active + 1,))
        check_shapes(self.solution_, theta=(self._kind.n_unknowns,))
        if self._limits is not None and not np.shape(self._limits.lower) == np.shape(self._limits.upper) == (active,):
            raise ValueError("there must be a lower and an upper limit for each term")
        check_shapes(self._centre, mean=(active + 1,))
        check_shapes(self._target_units, location=(1,), scale=(1,))
        if self._calibration is not None:
            check_shapes(self._calibration, costs=(2 + int(self._encoding.used.sum()),))
        check_number("radius_", self.radius_)
        check_number("ridge_", self.ridge_)
