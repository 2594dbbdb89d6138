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

# On fewer rows, a gain of this size can be luck.
LEAST_ROWS, _CLEAR_GAIN = 150, 0.05
_MOST_ROWS = 1500
# In standard deviations. A share of a smaller error means nothing.
_LEAST_ERROR = 0.2


class Linearity(NamedTuple):
    """`gain` is the share of the linear model's held-out error that is saved, in predicting `target` or in filling."""

    gain: float
    target: str | None

    @property
    def is_far(self) -> bool:
        return self.gain >= _CLEAR_GAIN

    def __str__(self) -> str:
        task = "filling hidden cells" if self.target is None else f"predicting {self.target!r}"
        if not self.is_far:
            return f"Mixtures and trees save under {_CLEAR_GAIN:.0%} of a linear model's error in {task}."
        advice = "impute uses them unasked; to predict a column, use" if self.target is None else "Use"
        return (
            f"The table is far from linear, or its gaps carry news: in {task}, mixtures and trees have {self.gain:.0%} "
            f"less held-out error than a linear model. {advice} fit --ensemble."
        )


def linearity_of_target(X: pd.DataFrame, y: pd.Series, has_classes: bool) -> Linearity | None:
    """None if there is too little to judge by."""
    rows = _sampled(np.flatnonzero(y.notna()))
    X, y = X.iloc[rows], y.iloc[rows]
    if len(rows) < LEAST_ROWS or y.nunique() < 2:
        return None
    model = (EnsembleClassifier if has_classes else EnsembleRegressor)(members=["mixtures", "informed boosting"])
    errors = model.fit(X, y.astype("category") if has_classes else y).members_["error"]
    linear = errors.iloc[0]
    if has_classes:
        linear = min(linear, _logistic_error(model.linear_._encoding.transform(X), pd.factorize(y)[0]))
    return Linearity(_gain(linear, errors.iloc[-1]), str(y.name))


def linearity_of_table(frame: pd.DataFrame) -> Linearity | None:
    """As `linearity_of_target`, for each column from the others."""
    rows = frame.iloc[_sampled(np.arange(len(frame)))]
    if len(rows) < LEAST_ROWS or (rows.nunique() > 1).sum() < 2:
        return None
    if (scores := RobustImputer().fit(rows).cv_results_) is None:
        return None
    lines = scores.loc[scores["candidate"].str.contains("moments"), "rmse"]
    return Linearity(_gain(lines.min(), scores["rmse"].iloc[-1]), None)


def _gain(linear: float, flexible: float) -> float:
    return (linear - flexible) / max(linear, _LEAST_ERROR)


def _logistic_error(terms: np.ndarray, codes: np.ndarray) -> float:
    """The root of the Brier score. Normal classes always overlap, so our classifier is unsure of a sharp boundary."""
    folds, truth, scores = KFold(shuffle=True, random_state=0), np.eye(codes.max() + 1)[codes], []
    for strength in (1.0, 100.0):
        with ignored_warnings():
            model = LogisticRegression(C=strength)
            chances = cross_val_predict(model, np.nan_to_num(terms), codes, cv=folds, method="predict_proba")
        scores.append(np.sqrt(((chances - truth) ** 2).sum(axis=1).mean()))
    return min(scores)


def _sampled(rows: np.ndarray) -> np.ndarray:
    return np.sort(private_stream(0, "linearity").permutation(rows)[:_MOST_ROWS])
