"""The ensembles, for a numeric target and for classes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array, check_shapes
from rifle_cvx._utils.weights import Weights, weights_of_rows
from rifle_cvx.estimators.classification.classifier import RobustClassifier
from rifle_cvx.estimators.classification.odds import probabilities
from rifle_cvx.estimators.ensemble.base import Ensemble
from rifle_cvx.estimators.ensemble.linear import fold_classification, fold_regression, usual_ridge
from rifle_cvx.estimators.ensemble.stack import Stack
from rifle_cvx.estimators.intervals import ConformalCalibration, MissingnessFeatures, interval_ends
from rifle_cvx.estimators.regression.calibration import missingness_features
from rifle_cvx.estimators.regression.columns import target_values
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.estimators.scoring import MissingLabelClassifierMixin, MissingTargetRegressorMixin
from rifle_cvx.preprocessing.frames import TableLike
from rifle_cvx.preprocessing.inputs import partitionwise
from rifle_cvx.preprocessing.labels import label_codes

# Held-out errors show what a column's gap costs once this many rows lack it.
_TELLING_ROWS = 30
_PROBED_ROWS = 200
# With more rows for each term, tuning a classifier is slow and seldom changes the ensemble.
_TUNED_ROWS_PER_TERM = 20


class EnsembleRegressor(MissingTargetRegressorMixin, Ensemble[RobustRegressor]):
    """A weighted average of robust ridge regression, mixtures and trees, for tables that are far from linear.

    NaN is allowed in X and y. Only the linear member's optimum is certified.

    Parameters
    ----------
    members : "all", or a list from "mixtures", "extra trees", "boosting" and "informed boosting". The linear
        member is always there, since the others build on it.

    Attributes
    ----------
    linear_ : the linear member, a fitted `RobustRegressor` with its certificate.
    weights_ : each member's share. `members_` has their held-out errors too, from `n_held_out_` rows.
    effective_rows_, notes_ : as in `RobustRegressor`.
    """

    @partitionwise
    def predict(self, X: TableLike) -> Array:
        """A row's prediction depends on its own cells and gaps alone."""
        predictions, units = self._predictions(self._values(X))[:, 0], self.linear_._target_scaler
        return units.location + units.scale * predictions

    @partitionwise
    def predict_interval(self, X: TableLike, level: float = 0.9) -> Array:
        """For each row, limits that hold its target with about the chance `level`. Gaps that matter widen them.

        They are cross-conformal, so new rows and their gaps must arise as those of the fit did.
        """
        values = self._values(X)
        half = self._calibration.half_widths(self._lacking(values), level)
        return interval_ends(self._predictions(values)[:, 0], half, self.linear_._target_scaler)

    def _linear_model(self, method: str, terms: int, rows: int, notes: list[str]) -> RobustRegressor:
        return RobustRegressor()

    def _linear_predictions(self, values: Array) -> Array:
        linear = self.linear_
        return linear._formulation.predict(linear.solution_.theta, linear._encoding.standardised(values))[:, None]

    def _fold_linear(self, values: Array, weights: Weights, method: str, Y: Array) -> Array:
        return fold_regression(self.linear_._encoding.standardised(values), Y, weights, method)

    def _targets(self, target: pd.Series) -> Array:
        return self.linear_._target_scaler.standardise(target_values(self.linear_.target_name_, target))

    def _lacking(self, values: Array) -> MissingnessFeatures:
        linear = self.linear_
        return missingness_features(linear._formulation, linear.solution_.theta, linear._encoding.standardised(values))

    def _finish(self, stack: Stack, values: Array, weights: Weights) -> None:
        rows = self._lacking(values[stack.held])
        probed = values[stack.held[:: 1 + len(stack.held) // _PROBED_ROWS]]
        expected, is_rare = np.zeros(rows.is_missing.shape[1]), rows.is_missing.sum(axis=0) < _TELLING_ROWS
        expected[is_rare] = self._costs_of_hiding(probed, np.flatnonzero(self._encoding.used)[is_rare].tolist())
        self._calibration = ConformalCalibration.of(
            stack.errors[:, 0], rows, weights_of_rows(weights, stack.held), expected
        )

    def _costs_of_hiding(self, values: Array, columns: Sequence[int]) -> list[float]:
        """How far hiding each column moves the predictions, in variance, beyond what the linear model loses."""
        before, lost, found = self._predictions(values), self._lacking(values).lost_variance, []
        for column in columns:
            hidden = np.where(self._encoding.term_columns == column, np.nan, values)
            moved = np.mean((self._predictions(hidden) - before) ** 2)
            found.append(max(0.0, float(moved - np.mean(self._lacking(hidden).lost_variance - lost))))
        return found

    def _check_loaded(self) -> None:
        super()._check_loaded()
        check_shapes(self._calibration, variance_components=(2 + int(self._encoding.used.sum()),))


class EnsembleClassifier(MissingLabelClassifierMixin, Ensemble[RobustClassifier]):
    """A weighted average of the class probabilities of the robust linear classifier, mixtures and trees.

    Its arguments and attributes are those of `EnsembleRegressor`, and `classes_`.
    """

    @partitionwise
    def predict_proba(self, X: TableLike) -> Array:
        """No class is ever ruled out: each gets a share of the chance of one more row."""
        chances = self._predictions(self._values(X)) + 1 / (len(self.classes_) * self.linear_.class_count_.sum())
        return chances / chances.sum(axis=1, keepdims=True)

    @partitionwise
    def predict(self, X: TableLike) -> np.ndarray:
        codes = self.predict_proba(X).argmax(axis=1)
        return self.classes_[codes]

    def _linear_model(self, method: str, terms: int, rows: int, notes: list[str]) -> RobustClassifier:
        if rows < _TUNED_ROWS_PER_TERM * terms:
            return RobustClassifier()
        ridge = usual_ridge(terms, rows)
        notes.append(
            f"The linear member was not tuned, for speed: used {method} moments, radius 0 and ridge {ridge:g}."
        )
        return RobustClassifier(moments=method, radius=0.0, ridge=ridge, covariance="shared", tails="asinh")

    def _linear_predictions(self, values: Array) -> Array:
        linear = self.linear_
        return probabilities(linear._scores(linear._encoding.standardised(values)))

    def _fold_linear(self, values: Array, weights: Weights, method: str, Y: Array) -> Array:
        return fold_classification(self._encoding.standardised(values), Y, weights, method)

    def _targets(self, target: pd.Series) -> Array:
        codes = label_codes(target, self.linear_.classes_)[:, None]
        return np.where(codes < 0, np.nan, codes == np.arange(len(self.linear_.classes_)))

    def _finish(self, stack: Stack, values: Array, weights: Weights) -> None:
        self.classes_ = self.linear_.classes_
