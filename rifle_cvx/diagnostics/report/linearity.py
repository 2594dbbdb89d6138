"""Whether a table is far from linear, judged by how much flexible models gain on held-out values."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_predict

from rifle_cvx._utils.seeds import private_stream
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.estimators.ensemble.estimators import EnsembleClassifier, EnsembleRegressor
from rifle_cvx.estimators.imputer import RobustImputer

# The share of the error that flexible models must save, for a table to count as far from linear.
_MIN_GAIN = 0.05
# On fewer rows, a gain of that size can be luck.
_MIN_ROWS = 150
# Longer tables are sampled, which trades the precision of the gain for the time of the fits.
_MAX_ROWS = 1500
# The floor of the gain's denominator, in standard deviations. A share of a smaller error means nothing.
_ERROR_FLOOR = 0.2
# scikit-learn's default inverse penalty, and a weak penalty that allows a sharp boundary.
_LOGISTIC_INVERSE_PENALTIES = (1.0, 100.0)


class LinearityCheck(NamedTuple):
    """The `gain` is the share of a linear model's held-out error that flexible models save.

    The error is that of predicting `target`, or of imputing every column if `target` is None.
    """

    gain: float
    target: str | None

    @property
    def is_far_from_linear(self) -> bool:
        """Whether the gain is large enough to advise an ensemble."""
        return self.gain >= _MIN_GAIN

    def __str__(self) -> str:
        task = "imputing hidden cells" if self.target is None else f"predicting {self.target!r}"
        if not self.is_far_from_linear:
            return f"Mixtures and trees save under {_MIN_GAIN:.0%} of a linear model's error in {task}."
        advice = "impute uses them by default; to predict a column, use" if self.target is None else "Use"
        return (
            f"The table is far from linear, or its missingness is informative: in {task}, mixtures and trees have "
            f"{self.gain:.0%} less held-out error than a linear model. {advice} fit --ensemble."
        )


def linearity_of_target(X: pd.DataFrame, y: pd.Series, has_classes: bool) -> LinearityCheck | None:
    """Compare an ensemble with its linear member in predicting y. Return None if there is too little to judge by."""
    rows = _sample_positions(np.flatnonzero(y.notna()))
    X = X.iloc[rows]
    y = y.iloc[rows]
    if len(rows) < _MIN_ROWS or y.nunique() < 2:
        return None
    ensemble_class = EnsembleClassifier if has_classes else EnsembleRegressor
    ensemble = ensemble_class(members=["mixtures", "informed boosting"])
    ensemble.fit(X, y.astype("category") if has_classes else y)
    # The table of members starts with the linear model, and ends with the whole ensemble.
    errors = ensemble.members_["error"]
    linear_error = errors.iloc[0]
    ensemble_error = errors.iloc[-1]
    if has_classes:
        # Our classifier models each class as normal, so its probabilities stay soft even at a sharp linear boundary.
        # Logistic regression is therefore a second linear baseline.
        class_codes, _ = pd.factorize(y)
        linear_error = min(linear_error, _logistic_error(ensemble.linear_._encoding.transform(X), class_codes))
    return LinearityCheck(_relative_gain(linear_error, ensemble_error), str(y.name))


def linearity_of_table(frame: pd.DataFrame) -> LinearityCheck | None:
    """Compare the imputer's blend with its best linear candidate. Return None if there is too little to judge by."""
    rows = frame.iloc[_sample_positions(np.arange(len(frame)))]
    if len(rows) < _MIN_ROWS or (rows.nunique() > 1).sum() < 2:
        return None
    scores = RobustImputer().fit(rows).cv_results_
    if scores is None:
        return None
    # The linear candidates are named after their moments, and the last row is the blend.
    linear_errors = scores.loc[scores["candidate"].str.contains("moments"), "rmse"]
    blend_error = scores["rmse"].iloc[-1]
    return LinearityCheck(_relative_gain(linear_errors.min(), blend_error), None)


def _relative_gain(linear_error: float, flexible_error: float) -> float:
    """Return the share of the linear model's error that the flexible one saves."""
    return (linear_error - flexible_error) / max(linear_error, _ERROR_FLOOR)


def _logistic_error(terms: np.ndarray, class_codes: np.ndarray) -> float:
    """Return the root of the cross-validated Brier score of logistic regression, at the better of two penalties."""
    folds = KFold(shuffle=True, random_state=0)
    indicators = np.eye(class_codes.max() + 1)[class_codes]
    errors = []
    for inverse_penalty in _LOGISTIC_INVERSE_PENALTIES:
        with ignored_warnings():
            model = LogisticRegression(C=inverse_penalty)
            # The terms are standardised, so replacing NaN by 0 is mean imputation.
            probabilities = cross_val_predict(
                model, np.nan_to_num(terms), class_codes, cv=folds, method="predict_proba"
            )
        brier_score = ((probabilities - indicators) ** 2).sum(axis=1).mean()
        errors.append(np.sqrt(brier_score))
    return min(errors)


def _sample_positions(positions: np.ndarray) -> np.ndarray:
    """Return a reproducible random sample of the row positions, in order."""
    return np.sort(private_stream(0, "linearity").permutation(positions)[:_MAX_ROWS])
