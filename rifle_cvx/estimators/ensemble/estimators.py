"""The stacked ensembles, for a numeric target and for classes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array, check_shapes
from rifle_cvx._utils.weights import Weights, weights_of_rows
from rifle_cvx.estimators.classification.classifier import RobustClassifier
from rifle_cvx.estimators.classification.odds import class_probabilities
from rifle_cvx.estimators.ensemble.base import Ensemble
from rifle_cvx.estimators.ensemble.fold_linear_models import default_ridge, fit_fold_classifier, fit_fold_regression
from rifle_cvx.estimators.ensemble.stack import EnsembleStack
from rifle_cvx.estimators.intervals import ConformalCalibration, MissingnessFeatures, interval_ends
from rifle_cvx.estimators.regression.calibration import missingness_features
from rifle_cvx.estimators.regression.columns import target_values
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.estimators.scoring import MissingLabelClassifierMixin, MissingTargetRegressorMixin
from rifle_cvx.preprocessing.frames import TableLike
from rifle_cvx.preprocessing.inputs import partitionwise
from rifle_cvx.preprocessing.labels import label_codes

# Held-out errors show the variance that a missing column adds once this many rows lack it.
_MIN_MISSING_ROWS = 30
# For the other columns it is measured by hiding them in at most this many rows, which are predicted once for each.
_MAX_PROBED_ROWS = 200
# With more rows for each term, tuning a classifier is slow and seldom changes the ensemble.
_MAX_TUNED_ROWS_PER_TERM = 20


class EnsembleRegressor(MissingTargetRegressorMixin, Ensemble[RobustRegressor]):
    """A weighted average of robust ridge regression, mixtures and trees, for tables that are far from linear.

    X and y may have missing values. The weights come from stacking. Only the linear member's optimum is certified.

    Parameters
    ----------
    members : "all" or list of str, default "all"
        Any of "mixtures", "extra trees", "boosting" and "informed boosting". The linear member is always there, since
        the others build on it.
    random_state : int, Generator or None, default 0
        The seed for the folds, the mixtures and the trees.

    Attributes
    ----------
    linear_ : RobustRegressor
        The linear member, with its certificate.
    weights_ : Series
        Each member's weight.
    members_ : DataFrame
        The weight and the held-out error of each member, and last of the ensemble.
    n_held_out_ : int
        The number of rows behind those errors.
    effective_rows_ : float or None
        The effective sample size of a weighted fit, or None without weights.
    notes_ : list of str
        Each decision taken for the user, in words.

    Examples
    --------
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 2))
    >>> y = X[:, 0] ** 2 + 0.1 * rng.normal(size=200)
    >>> X[rng.random(X.shape) < 0.1] = np.nan
    >>> model = rc.EnsembleRegressor(members=["extra trees"]).fit(X, y)
    >>> model.weights_.idxmax()
    'extra trees'
    """

    @partitionwise
    def predict(self, X: TableLike) -> Array:
        """Predict the target. A row's prediction does not depend on the other rows.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit, which may have missing values.

        Returns
        -------
        ndarray
            A prediction for each row.
        """
        standardised_predictions = self._predictions(self._values(X))[:, 0]
        scaler = self.linear_._target_scaler
        return scaler.location + scaler.scale * standardised_predictions

    @partitionwise
    def predict_interval(self, X: TableLike, level: float = 0.9) -> Array:
        """Return cross-conformal prediction intervals, which are wider for rows that miss important values.

        New rows and their missing values must arise as those of the fit did.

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
        values = self._values(X)
        half_widths = self._calibration.half_widths(self._missingness_features(values), level)
        return interval_ends(self._predictions(values)[:, 0], half_widths, self.linear_._target_scaler)

    def _make_linear_model(self, method: str, n_terms: int, n_rows: int, notes: list[str]) -> RobustRegressor:
        return RobustRegressor()

    def _linear_predictions(self, values: Array) -> Array:
        linear = self.linear_
        return linear._formulation.predict(linear.solution_.theta, linear._encoding.standardised(values))[:, None]

    def _fit_fold_linear(self, values: Array, weights: Weights, method: str, Y: Array) -> Array:
        return fit_fold_regression(self.linear_._encoding.standardised(values), Y, weights, method)

    def _target_matrix(self, target: pd.Series) -> Array:
        return self.linear_._target_scaler.standardise(target_values(self.linear_.target_name_, target))

    def _missingness_features(self, values: Array) -> MissingnessFeatures:
        """Return the columns that each row lacks, and the variance that the linear member loses by that."""
        linear = self.linear_
        return missingness_features(linear._formulation, linear.solution_.theta, linear._encoding.standardised(values))

    def _finish_fit(self, stack: EnsembleStack, values: Array, weights: Weights) -> None:
        """Calibrate the prediction intervals on the out-of-fold residuals."""
        rows = stack.held_out_rows
        missingness = self._missingness_features(values[rows])
        is_rarely_missing = missingness.is_missing.sum(axis=0) < _MIN_MISSING_ROWS
        rarely_missing_columns = np.flatnonzero(self._encoding.used)[is_rarely_missing].tolist()
        stride = 1 + len(rows) // _MAX_PROBED_ROWS
        expected_variances = np.zeros(len(is_rarely_missing))
        expected_variances[is_rarely_missing] = self._variances_of_hiding(
            values[rows[::stride]], rarely_missing_columns
        )
        self._calibration = ConformalCalibration.of(
            stack.residuals[:, 0], missingness, weights_of_rows(weights, rows), expected_variances
        )

    def _variances_of_hiding(self, values: Array, columns: Sequence[int]) -> list[float]:
        """Return the error variance that hiding each column adds, beyond the linear member's `lost_variance`.

        It is measured by the mean squared change in the predictions, and is the prior for that column's component.
        """
        predictions = self._predictions(values)
        lost_variance = self._missingness_features(values).lost_variance
        variances = []
        for column in columns:
            hidden = np.where(self._encoding.term_columns == column, np.nan, values)
            mean_squared_change = np.mean((self._predictions(hidden) - predictions) ** 2)
            linear_part = np.mean(self._missingness_features(hidden).lost_variance - lost_variance)
            variances.append(max(0.0, float(mean_squared_change - linear_part)))
        return variances

    def _check_loaded(self) -> None:
        super()._check_loaded()
        # The variance model has a baseline, a component for the lost variance, and one for each column.
        check_shapes(self._calibration, variance_components=(2 + int(self._encoding.used.sum()),))


class EnsembleClassifier(MissingLabelClassifierMixin, Ensemble[RobustClassifier]):
    """A weighted average of the class probabilities of the robust linear classifier, mixtures and trees.

    X and y may have missing values. The weights come from stacking. Only the linear member's optimum is certified.

    Parameters
    ----------
    members : "all" or list of str, default "all"
        Any of "mixtures", "extra trees", "boosting" and "informed boosting". The linear member is always there, since
        the others build on it.
    random_state : int, Generator or None, default 0
        The seed for the folds, the mixtures and the trees.

    Attributes
    ----------
    classes_ : ndarray
        The labels.
    linear_ : RobustClassifier
        The linear member, with its certificates.
    weights_ : Series
        Each member's weight.
    members_ : DataFrame
        The weight and the held-out error of each member, and last of the ensemble.
    n_held_out_ : int
        The number of rows behind those errors.
    effective_rows_ : float or None
        The effective sample size of a weighted fit, or None without weights.
    notes_ : list of str
        Each decision taken for the user, in words.
    """

    @partitionwise
    def predict_proba(self, X: TableLike) -> Array:
        """Predict the probability of each class. None is 0, since each is smoothed by 1 / (classes · labelled rows).

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit, which may have missing values.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            The probabilities, in the order of `classes_`.
        """
        probabilities = self._predictions(self._values(X))
        smoothed = probabilities + 1 / (len(self.classes_) * self.linear_.class_count_.sum())
        return smoothed / smoothed.sum(axis=1, keepdims=True)

    @partitionwise
    def predict(self, X: TableLike) -> np.ndarray:
        """Predict the most probable class.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit, which may have missing values.

        Returns
        -------
        ndarray
            A label for each row.
        """
        codes = self.predict_proba(X).argmax(axis=1)
        return self.classes_[codes]

    def _make_linear_model(self, method: str, n_terms: int, n_rows: int, notes: list[str]) -> RobustClassifier:
        if n_rows < _MAX_TUNED_ROWS_PER_TERM * n_terms:
            return RobustClassifier()
        ridge = default_ridge(n_terms, n_rows)
        notes.append(
            f"The linear member was not tuned, for speed: used {method} moments, radius 0 and ridge {ridge:g}."
        )
        return RobustClassifier(moments=method, radius=0.0, ridge=ridge, covariance="shared", tails="asinh")

    def _linear_predictions(self, values: Array) -> Array:
        linear = self.linear_
        return class_probabilities(linear._scores(linear._encoding.standardised(values)))

    def _fit_fold_linear(self, values: Array, weights: Weights, method: str, Y: Array) -> Array:
        return fit_fold_classifier(self._encoding.standardised(values), Y, weights, method)

    def _target_matrix(self, target: pd.Series) -> Array:
        codes = label_codes(target, self.linear_.classes_)[:, None]
        return np.where(codes < 0, np.nan, codes == np.arange(len(self.linear_.classes_)))

    def _finish_fit(self, stack: EnsembleStack, values: Array, weights: Weights) -> None:
        self.classes_ = self.linear_.classes_
