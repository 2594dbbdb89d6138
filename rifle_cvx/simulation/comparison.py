"""This package beside scikit-learn, on a user's own table with some of its cells hidden."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline

from rifle_cvx._utils.checks import Array, name_list, refuse_infinite
from rifle_cvx.estimators.classification.classifier import RobustClassifier
from rifle_cvx.estimators.ensemble.estimators import EnsembleClassifier, EnsembleRegressor
from rifle_cvx.estimators.imputer import RobustImputer
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.preprocessing.column_types import ColumnTally, column_as_floats, describe_column
from rifle_cvx.preprocessing.expansion import check_size
from rifle_cvx.preprocessing.scaler import ColumnScaler
from rifle_cvx.simulation.runner.samples import Sample, rows_of
from rifle_cvx.simulation.runner.scores import features_and_target, prediction_error

try:
    from sklearn.impute import IterativeImputer
except ImportError:  # It is experimental before scikit-learn 1.10, which warns of the import that enables it.
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

Method = Callable[..., object]
LEAST_ROWS = 20
# Regressing each of hundreds of terms on all the others would take hours.
_MOST_PREDICTORS = 50


def comparable(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The columns as floats and categories, and notes on the rest. One of two values is scored as a category."""
    columns = [describe_column(str(name), ColumnTally.of(str(name), values)) for name, values in frame.items()]
    check_size(0, sum(len(column.terms) for column in columns), "encoding")
    kept, left_out = {}, dict[str, list[object]]()
    for column, (name, values) in zip(columns, frame.items(), strict=True):
        kind = column.kind
        if kind == "number":
            values = pd.Series(column_as_floats(str(name), values), frame.index)
            refuse_infinite(values.to_numpy()[:, None], [str(name)])
        if kind not in ("number", "levels") or values.nunique() < 2:
            left_out.setdefault("empty or constant" if kind in ("number", "levels") else kind, []).append(name)
        else:
            kept[name] = values if kind == "number" and values.nunique() > 2 else as_levels(values)
    if not kept:
        raise ValueError("no column of numbers or categories varies, so there is nothing to compare on")
    return pd.DataFrame(kept), [f"Left out as {kind}: {name_list(names)}." for kind, names in left_out.items()]


def as_levels(values: pd.Series) -> pd.Series:
    """The commonest level is first."""
    labels = values.astype(str).where(values.notna())
    return labels.astype(pd.CategoricalDtype(labels.value_counts().index))


def shuffled(table: pd.DataFrame, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """No row is drawn twice, since its copy would give its hidden cells away."""
    return rows_of(table, rng.permutation(len(table))[:n])


def hidden(table: pd.DataFrame, rate: float, rng: np.random.Generator, *, target: str | None) -> pd.DataFrame:
    """Completely at random, but never the target, nor the last value of a column."""
    chances = np.where(table.notna(), rng.random(table.shape), -1.0)
    return table.mask((chances < rate) & (chances < chances.max(axis=0)) & (table.columns != target))


def imputers() -> dict[str, Method]:
    peers = {name: partial(_peer_filled, make) for name, make in _IMPUTERS.items()}
    return {"RobustImputer": lambda table, seed: RobustImputer(random_state=seed).fit_transform(table)} | peers


def predictors(target: str, has_classes: bool) -> dict[str, Method]:
    ours = (RobustClassifier, EnsembleClassifier) if has_classes else (RobustRegressor, EnsembleRegressor)
    linear = partial(LogisticRegression, max_iter=2000) if has_classes else partial(RidgeCV, np.logspace(-3, 4, 15))
    trees = (
        (RandomForestClassifier, HistGradientBoostingClassifier)
        if has_classes
        else (RandomForestRegressor, HistGradientBoostingRegressor)
    )
    models: dict[str, Callable[[], BaseEstimator]] = {each.__name__: each for each in ours}
    for name, make in _IMPUTERS.items():
        models[f"{name} + {linear.func.__name__}"] = partial(_OnTerms, make, linear)
    models |= {each.__name__: partial(_OnTerms, each) for each in trees}
    return {name: partial(_held_out_error, make, target) for name, make in models.items()}


_IMPUTERS: dict[str, Callable[[], BaseEstimator]] = {
    "SimpleImputer": SimpleImputer,
    "KNNImputer": KNNImputer,
    "IterativeImputer": partial(IterativeImputer, n_nearest_features=_MOST_PREDICTORS, skip_complete=True),
}


def _held_out_error(make: Callable[[], BaseEstimator], target: str, table: pd.DataFrame) -> dict[str, float]:
    training, test = table.iloc[len(table) // 4 :], table.iloc[: len(table) // 4]
    model = make().fit(*features_and_target(training, target))
    return prediction_error(model, Sample(table, table, test), target)


class _Terms:
    """Standardised numbers, and a 0/1 term for each category but the first.

    With all of them, IterativeImputer would predict each from the others, which are missing too, and learn nothing.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self.units = ColumnScaler.of(self._raw(frame))
        self.varies = self.units.scale > 0

    def of(self, frame: pd.DataFrame) -> Array:
        return self.units.standardise(self._raw(frame))[:, self.varies]

    def filled(self, frame: pd.DataFrame, terms: Array) -> pd.DataFrame:
        raw, start, filled = np.tile(np.nan_to_num(self.units.location), (len(frame), 1)), 0, {}
        raw[:, self.varies] += terms * self.units.scale[self.varies]
        for name, column in frame.items():
            levels = column.cat.categories if column.dtype == "category" else None
            part = raw[:, start : (start := start + (1 if levels is None else len(levels) - 1))]
            filled[name] = (
                part[:, 0] if levels is None else levels[np.column_stack([1 - part.sum(axis=1), part]).argmax(axis=1)]
            )
        return pd.DataFrame(filled)

    @staticmethod
    def _raw(frame: pd.DataFrame) -> Array:
        parts = (
            pd.get_dummies(column, drop_first=True, dtype=float).mask(column.isna(), axis=0)
            if column.dtype == "category"
            else column
            for _, column in frame.items()
        )
        return np.column_stack(list(parts))


class _OnTerms:
    def __init__(self, *steps: Callable[[], BaseEstimator]) -> None:
        self.model = make_pipeline(*(make() for make in steps))

    def fit(self, X: pd.DataFrame, y: pd.Series) -> "_OnTerms":
        self.terms = _Terms(X)
        self.model.fit(self.terms.of(X), y)
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.model.predict(self.terms.of(X))


def _peer_filled(make: Callable[[], BaseEstimator], table: pd.DataFrame) -> pd.DataFrame:
    terms = _Terms(table)
    return terms.filled(table, make().fit_transform(terms.of(table)))
