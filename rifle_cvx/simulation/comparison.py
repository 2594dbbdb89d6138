"""The design, the missingness mechanism and the methods with which `rifle-cvx compare` studies a user's table.

This package's estimators are set beside scikit-learn's, on the table with some of its cells removed.
"""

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
from rifle_cvx.simulation.runner.samples import SimulatedSample, take_rows
from rifle_cvx.simulation.runner.scores import features_and_target, prediction_error

try:
    from sklearn.impute import IterativeImputer
except ImportError:  # It is experimental before scikit-learn 1.10, which warns of the import that enables it.
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

Method = Callable[..., object]
# With fewer rows, the quarter that is held out would be too small to score on.
MIN_ROWS = 20
# Regressing each of hundreds of terms on all the others would take hours.
_MAX_PREDICTORS = 50


def comparable_columns(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return the usable columns as floats and categories, and notes on the rest.

    A numeric column with two values is scored as a category.
    """
    columns = [describe_column(str(name), ColumnTally.of(str(name), values)) for name, values in frame.items()]
    check_size(0, sum(len(column.terms) for column in columns), "encoding")
    kept = {}
    left_out: dict[str, list[object]] = {}
    for column, (name, values) in zip(columns, frame.items(), strict=True):
        if column.kind == "number":
            values = pd.Series(column_as_floats(str(name), values), frame.index)
            refuse_infinite(values.to_numpy()[:, None], [str(name)])
        if column.kind not in ("number", "levels"):
            left_out.setdefault(column.kind, []).append(name)
        elif values.nunique() < 2:
            left_out.setdefault("empty or constant", []).append(name)
        elif column.kind == "number" and values.nunique() > 2:
            kept[name] = values
        else:
            kept[name] = as_categorical(values)
    if not kept:
        raise ValueError("no column of numbers or categories varies, so there is nothing to compare on")
    return pd.DataFrame(kept), [f"Left out as {kind}: {name_list(names)}." for kind, names in left_out.items()]


def as_categorical(values: pd.Series) -> pd.Series:
    """Convert a column to a categorical, with its commonest level first."""
    labels = values.astype(str).where(values.notna())
    return labels.astype(pd.CategoricalDtype(labels.value_counts().index))


def draw_without_replacement(table: pd.DataFrame, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw n rows without replacement, since a row's copy would give its removed cells away."""
    return take_rows(table, rng.permutation(len(table))[:n])


def remove_cells(table: pd.DataFrame, rate: float, rng: np.random.Generator, *, target: str | None) -> pd.DataFrame:
    """Remove cells completely at random, but never from the target, nor a column's only remaining value."""
    # The observed cell with a column's largest draw is always kept. A missing cell gets −1, so it is never that one.
    uniforms = np.where(table.notna(), rng.random(table.shape), -1.0)
    is_removable = (uniforms < uniforms.max(axis=0)) & (table.columns != target)
    return table.mask((uniforms < rate) & is_removable)


def imputation_methods() -> dict[str, Method]:
    """Return the imputation methods to compare, by name."""
    methods: dict[str, Method] = {"RobustImputer": _impute_robustly}
    for name, make in _IMPUTERS.items():
        methods[name] = partial(_impute_with_sklearn, make)
    return methods


def prediction_methods(target: str, has_classes: bool) -> dict[str, Method]:
    """Return the prediction methods to compare, by name. Each scores itself on held-out rows."""
    ours: tuple[type[BaseEstimator], ...]
    if has_classes:
        ours = (RobustClassifier, EnsembleClassifier)
        linear = partial(LogisticRegression, max_iter=2000)
        trees = (RandomForestClassifier, HistGradientBoostingClassifier)
    else:
        ours = (RobustRegressor, EnsembleRegressor)
        linear = partial(RidgeCV, np.logspace(-3, 4, 15))
        trees = (RandomForestRegressor, HistGradientBoostingRegressor)
    models: dict[str, Callable[[], BaseEstimator]] = {model.__name__: model for model in ours}
    for name, make in _IMPUTERS.items():
        models[f"{name} + {linear.func.__name__}"] = partial(_DummyCodedModel, make, linear)
    models |= {model.__name__: partial(_DummyCodedModel, model) for model in trees}
    return {name: partial(_held_out_error, make, target) for name, make in models.items()}


_IMPUTERS: dict[str, Callable[[], BaseEstimator]] = {
    "SimpleImputer": SimpleImputer,
    "KNNImputer": KNNImputer,
    "IterativeImputer": partial(IterativeImputer, n_nearest_features=_MAX_PREDICTORS, skip_complete=True),
}


def _held_out_error(make: Callable[[], BaseEstimator], target: str, table: pd.DataFrame) -> dict[str, float]:
    """Fit on the last three quarters of the shuffled rows, and score on the first quarter."""
    n_test = len(table) // 4
    training = table.iloc[n_test:]
    test = table.iloc[:n_test]
    model = make().fit(*features_and_target(training, target))
    return prediction_error(model, SimulatedSample(table, table, test), target)


class _DummyCoder:
    """Encodes a frame as standardised numbers, with a dummy variable for each level but the first.

    With all the dummies, IterativeImputer would predict each from the others, which are missing too, and learn nothing.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self.scaler = ColumnScaler.of(_dummy_coded(frame))
        self.varies = self.scaler.scale > 0

    def encode(self, frame: pd.DataFrame) -> Array:
        """Return the standardised terms that are not constant."""
        return self.scaler.standardise(_dummy_coded(frame))[:, self.varies]

    def decode(self, frame: pd.DataFrame, terms: Array) -> pd.DataFrame:
        """Turn imputed terms back into the frame's columns, taking the most probable level of a categorical."""
        unscaled = np.tile(np.nan_to_num(self.scaler.location), (len(frame), 1))
        unscaled[:, self.varies] += terms * self.scaler.scale[self.varies]
        imputed = {}
        start = 0
        for name, column in frame.items():
            if column.dtype == "category":
                levels = column.cat.categories
                width = len(levels) - 1
                dummies = unscaled[:, start : start + width]
                probabilities = np.column_stack([1 - dummies.sum(axis=1), dummies])
                imputed[name] = levels[probabilities.argmax(axis=1)]
            else:
                width = 1
                imputed[name] = unscaled[:, start]
            start += width
        return pd.DataFrame(imputed)


def _dummy_coded(frame: pd.DataFrame) -> Array:
    parts = []
    for _, column in frame.items():
        if column.dtype == "category":
            parts.append(pd.get_dummies(column, drop_first=True, dtype=float).mask(column.isna(), axis=0))
        else:
            parts.append(column)
    return np.column_stack(parts)


class _DummyCodedModel:
    """A scikit-learn pipeline that takes a frame with categorical columns."""

    def __init__(self, *steps: Callable[[], BaseEstimator]) -> None:
        self.model = make_pipeline(*(make() for make in steps))

    def fit(self, X: pd.DataFrame, y: pd.Series) -> "_DummyCodedModel":
        self.coder = _DummyCoder(X)
        self.model.fit(self.coder.encode(X), y)
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.model.predict(self.coder.encode(X))


def _impute_robustly(table: pd.DataFrame, seed: int) -> object:
    return RobustImputer(random_state=seed).fit_transform(table)


def _impute_with_sklearn(make: Callable[[], BaseEstimator], table: pd.DataFrame) -> pd.DataFrame:
    coder = _DummyCoder(table)
    return coder.decode(table, make().fit_transform(coder.encode(table)))
