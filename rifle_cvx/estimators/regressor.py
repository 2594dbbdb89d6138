"""Robust linear regression from a table with gaps."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from rifle_cvx.estimators.base import RobustEstimator, as_target
from rifle_cvx.estimators.centres import FIT_EFFORT, Centre, moment_notes, repair_note
from rifle_cvx.estimators.columns import numbers_of
from rifle_cvx.estimators.encoding import Encoding
from rifle_cvx.estimators.expansion import check_degree
from rifle_cvx.estimators.margins import as_loss, solve_refining, standard_bounds, usable_ridge
from rifle_cvx.estimators.residuals import predict_with_gaps, residual_group
from rifle_cvx.estimators.summary import Summary, regression_summary
from rifle_cvx.estimators.tuning import RADII, RIDGES, candidates, tune_regression
from rifle_cvx.estimators.uncertainty import COVARIANCE_SETS
from rifle_cvx.moments.estimate import ERRORS, METHODS, moments_of
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.units import Units
from rifle_cvx.problems.errors import ConvergenceWarning, InfeasibleBoxError
from rifle_cvx.problems.expectation import ConvexLoss
from rifle_cvx.problems.margin import DISTRIBUTIONS, MarginProblem
from rifle_cvx.problems.solution import MarginSolution
from rifle_cvx.solvers.batched import predict_by_pattern
from rifle_cvx.solvers.feasibility import find_anchor
from rifle_cvx.support.checks import (
    Array,
    check_choice,
    check_count,
    check_number,
    check_shapes,
    refuse_infinite,
)
from rifle_cvx.support.patterns import Patterns
from rifle_cvx.verification import margin
from rifle_cvx.verification.solve import SOLVERS, solve

# A box widened to just touch the PSD cone leaves the solvers no room.
_WIDENING_MARGIN = 1.05
_LEAST_WIDENED_RADIUS = 1e-3


class RobustRegressor(RegressorMixin, RobustEstimator):
    """Ridge regression that is best in the worst case over confidence boxes on the moments.

    NaN is allowed in X and y. Text, boolean and category columns are one-hot encoded.

    Parameters
    ----------
    radius : the boxes' half-width in standard errors, or "auto". A tuned radius is for prediction, and
        carries no coverage guarantee.
    ridge : the penalty on the standardised coefficients, or "auto".
    moments : "pairwise", "em", or "auto".
    errors, n_boot : as in `estimate_moments`.
    indefinite : what to do about an indefinite centre. "repair" moves it to the nearest PSD matrix. "widen"
        and "raise" keep it and, if the box holds no PSD matrix, raise the radius or `InfeasibleBoxError`.
    exact_patterns : False predicts a row with gaps from the box bound for its columns. True solves and
        certifies each pattern's full problem, which is much slower.
    degree : 2 adds the products of columns (QRIFLE).
    loss : "squared", "huber", "absolute", "quantile:LEVEL", or a `Loss` of the residual, which is in
        standard deviations of the target.
    l1, bounds, distribution, covariance_set, n_covariances : as in `RobustClassifier`. The last two apply
        when a loss, l1 or bounds make the problem a `MarginProblem`.
    solver, tol, max_iter : as in `solve`.

    Attributes
    ----------
    coef_, intercept_ : in the data's units, for the terms named in `terms_`.
    problem_, solution_ : the problem in standardised units, and its certified answer.
    moments_, radius_, ridge_ : the settings used. `cv_results_` has each candidate's held-out error.
    notes_ : each decision taken for the user, in words.
    """

    problem_: Any
    solution_: Any
    _stored = (
        *("coef_", "intercept_", "problem_", "solution_", "moments_", "radius_", "ridge_", "cv_results_"),
        *("target_name_", "n_rows_", "n_observed_", "_encoding", "_target_units", "_centre"),
    )

    def __init__(
        self,
        *,
        radius: float | str = "auto",
        ridge: float | str = "auto",
        moments: str = "auto",
        errors: str = "analytic",
        n_boot: int = 200,
        indefinite: str = "repair",
        exact_patterns: bool = False,
        degree: int = 1,
        loss: Any = "squared",
        l1: float = 0.0,
        bounds: Any = None,
        distribution: str = "normal",
        covariance_set: str = "bootstrap",
        n_covariances: int = 10,
        solver: Any = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.radius = radius
        self.ridge = ridge
        self.moments = moments
        self.errors = errors
        self.n_boot = n_boot
        self.indefinite = indefinite
        self.exact_patterns = exact_patterns
        self.degree = degree
        self.loss = loss
        self.l1 = l1
        self.bounds = bounds
        self.distribution = distribution
        self.covariance_set = covariance_set
        self.n_covariances = n_covariances
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> "RobustRegressor":
        radii, ridges = candidates("radius", self.radius, RADII), candidates("ridge", self.ridge, RIDGES)
        loss = self._checked_loss()
        table, notes = self._standardised(X, y)
        choice, self.cv_results_, start = tune_regression(table, self.moments, radii, ridges, self.random_state, notes)
        self.moments_, self.radius_, self.ridge_ = choice
        moments = moments_of(
            table,
            [*self._encoding.active_terms, self.target_name_],
            self.moments_,
            n_boot=self.n_boot if self.errors == "bootstrap" else 0,
            random_state=self.random_state,
            effort=FIT_EFFORT,
            start=start,
        )
        self.n_rows_, self.n_observed_ = len(table), moments.counts.diagonal().copy()
        notes += moment_notes(moments)
        if loss is None:
            self._set_problem(Centre.of(moments), notes)
            self.solution_ = solve(self.problem_, self.solver, tol=self.tol, max_iter=self.max_iter)
            offset = self._centre.mean[-1] - self._slopes @ self._centre.mean[:-1]
        else:
            self._solve_for_residuals(loss, table, moments, notes)
            offset = self.solution_.theta[-1]
        location, unit = self._target_units.location[0], self._target_units.scale[0]
        self.coef_, intercept = self._encoding.in_own_units(unit * self._slopes, location + unit * offset)
        self.intercept_, self.notes_ = float(intercept), notes
        return self

    def predict(self, X: Any) -> Array:
        """A row with gaps gets the model for its own observed columns, whatever the other rows hold."""
        table = self._table(X, fitting=False)
        terms = self._encoding.transform(table)
        if isinstance(self.solution_, MarginSolution):
            standard = predict_with_gaps(self._centre, self.solution_.theta, terms)
            return self._target_units.location + self._target_units.scale * standard
        rows = terms - self._centre.mean[:-1]
        predictions = rows @ self._slopes
        gappy = np.isnan(rows).any(axis=1)
        if gappy.any():
            predict_gappy = self._predict_exactly if self.exact_patterns else self._predict_from_bound
            predictions[gappy] = predict_gappy(rows[gappy])
        return self._target_units.location + self._target_units.scale * (predictions + self._centre.mean[-1])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² over the rows that have a target."""
        predictions = self.predict(X)
        truth = numbers_of(self.target_name_, as_target(y, len(predictions)))
        known = ~np.isnan(truth)
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        return float(r2_score(truth[known], predictions[known], sample_weight=weights))

    def summary(self) -> Summary:
        """The settings, the certificate and a table of coefficients, as text."""
        check_is_fitted(self)
        return regression_summary(self)

    @property
    def terms_(self) -> list[str]:
        check_is_fitted(self)
        return list(self._encoding.terms)

    @property
    def n_iter_(self) -> int:
        return max(1, self.solution_.n_iter)

    @property
    def _slopes(self) -> Array:
        theta = self.solution_.theta
        return theta[:-1] if isinstance(self.solution_, MarginSolution) else theta[self._encoding.active]

    def _checked_loss(self) -> ConvexLoss | None:
        """Check the options. The loss is None for plain robust ridge regression."""
        check_choice("moments", self.moments, ("auto", *METHODS))
        check_choice("errors", self.errors, ERRORS)
        check_choice("indefinite", self.indefinite, ("repair", "widen", "raise"))
        check_count("n_boot", self.n_boot, least=2)
        check_number("tol", self.tol, positive=True)
        check_number("l1", self.l1)
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        check_choice("covariance_set", self.covariance_set, COVARIANCE_SETS)
        check_count("n_covariances", self.n_covariances)
        is_ridge = isinstance(self.loss, str) and self.loss == "squared" and not self.l1 and self.bounds is None
        if not callable(self.solver):
            check_choice("solver", self.solver, SOLVERS if is_ridge else margin.SOLVERS)
        # The squared loss depends on the moments alone, so every distribution is the worst.
        return None if is_ridge else as_loss(self.loss, of_margin=False)

    def _solve_for_residuals(self, loss: ConvexLoss, table: Array, moments: Moments, notes: list[str]) -> None:
        if table.shape[1] == 1:
            raise ValueError(f"no column varies, so none is left to predict from. {' '.join(notes)}")
        if self.cv_results_ is not None:
            notes.append("The settings were tuned for plain least squares, for speed.")
        self._centre, self.ridge_ = Centre.of(moments), usable_ridge(self.ridge_, notes)
        count = self.n_covariances if self.covariance_set == "bootstrap" else None
        group = residual_group(table, self._centre, moments.mean_se, self.radius_, count, self.random_state)
        terms: dict[str, Any] = standard_bounds(self.bounds, self._encoding, self._target_units.scale[0] or 1.0)
        terms |= {"distribution": "normal" if self.loss == "squared" else self.distribution, "l1": self.l1}
        problem = MarginProblem([group], ridge=self.ridge_, loss=loss, residual=True, **terms)
        self.problem_, self.solution_ = solve_refining(
            problem, notes, solver=self.solver, tol=self.tol, max_iter=self.max_iter
        )

    def _standardised(self, X: Any, y: Any) -> tuple[Array, list[str]]:
        """The active terms with the target as a last column, and the notes so far."""
        table = self._table(X, fitting=True)
        target = as_target(y, len(table))
        self.target_name_ = str(target.name)
        values = numbers_of(self.target_name_, target)[:, None]
        refuse_infinite(values, [self.target_name_])
        self._encoding, terms, notes = Encoding.fit(table, degree=check_degree(self.degree))
        if not self._encoding.terms:
            raise ValueError(f"no column is left to predict from. {' '.join(notes)}")
        self._target_units = Units.of(values)
        if self._target_units.scale[0] == 0:
            notes.append(f"The target {self.target_name_!r} is constant, so the model predicts that value.")
        if missing := int(pd.isna(target).sum()):
            notes.append(f"{missing} rows have no target; they still inform the moments of the other columns.")
        return np.hstack([terms, self._target_units.standardise(values)]), notes

    def _set_problem(self, centre: Centre, notes: list[str]) -> None:
        self._centre = centre.repaired() if self.indefinite == "repair" else centre
        if self._centre is not centre:
            notes.append(repair_note(centre))
        asked = self.radius_
        while True:
            self.problem_ = self._centre.problem(self.radius_, self.ridge_, self._encoding.active)
            if self.indefinite != "widen":
                return
            try:
                find_anchor(self.problem_.C)
                break
            except InfeasibleBoxError as error:
                if self.radius_ > 0 and math.isinf(error.min_scale):
                    raise
                grown = self.radius_ * error.min_scale * _WIDENING_MARGIN
                self.radius_ = grown if self.radius_ else _LEAST_WIDENED_RADIUS
        if self.radius_ != asked:
            notes.append(f"No PSD matrix lay in the box at radius {asked:g}; widened to {self.radius_:.3g}.")

    def _predict_from_bound(self, rows: Array) -> Array:
        centre, n, d = self._centre, *rows.shape
        batch = predict_by_pattern(
            centre.covariance,
            centre.errors,
            centre.unseen,
            [(self.radius_, self.ridge_)],
            np.hstack([rows, np.full((n, 1), np.nan)]),
            np.array([d]),
            np.ones((n, 1), dtype=bool),
        )
        if batch.unsettled:
            message = f"{batch.unsettled} patterns of gaps did not converge; try exact_patterns=True"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return batch.values[0, :, 0]

    def _predict_exactly(self, rows: Array) -> Array:
        predictions, groups = np.zeros(len(rows)), Patterns.of(~np.isnan(rows))
        places = np.flatnonzero(self._encoding.active)
        for pattern, seen in enumerate(groups.seen):
            if seen.any():
                theta = solve(self.problem_.restricted(places[seen]), tol=self.tol).theta
                predictions[groups.rows(pattern)] = rows[np.ix_(groups.rows(pattern), seen)] @ theta
        return predictions

    def _check_loaded(self) -> None:
        d, active = len(self._encoding.terms), int(self._encoding.active.sum())
        check_shapes(self, coef_=(d,), n_observed_=(active + 1,))
        check_shapes(self.solution_, theta=(active + 1 if isinstance(self.solution_, MarginSolution) else d,))
        check_shapes(self._centre, mean=(active + 1,))
        check_shapes(self._target_units, location=(1,), scale=(1,))
        check_number("radius_", self.radius_)
        check_number("ridge_", self.ridge_)
