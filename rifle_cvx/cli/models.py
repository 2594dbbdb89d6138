"""Fitting the estimator that a command's target and flags call for."""

import inspect
from dataclasses import replace
from typing import Any

import click
import pandas as pd

from rifle_cvx._utils.text import with_article
from rifle_cvx.cli import flags, inputs
from rifle_cvx.estimators.base import RobustEstimator
from rifle_cvx.estimators.classification.classifier import RobustClassifier
from rifle_cvx.estimators.ensemble.estimators import EnsembleClassifier, EnsembleRegressor
from rifle_cvx.estimators.glm.estimator import RobustGLM
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.io.tables.table import Table
from rifle_cvx.preprocessing.column_types import MAX_LEVELS
from rifle_cvx.preprocessing.inputs import TrainingData

_MARGIN_LOSSES = ("logistic", "hinge", "squared-hinge", "squared_hinge")
_GLM_LOSSES = ("poisson", "gamma")
# A numeric target may be class codes if it has at most this many values, with this many rows for each on average.
# The limits decide only whether a note says so; looser ones would raise it for counts and for tiny tables.
_MAX_CODE_VALUES = 12
_MIN_ROWS_PER_CODE = 3


def read_and_fit(data: tuple[str, ...], target: str, options: dict[str, Any]) -> tuple[Any, Table]:
    """Read the files and fit a model of the target. Return the model and the table."""
    table = inputs.open_table(data, **flags.pop_reading_options(options))
    training = inputs.training_data(table, target, options.pop("weights"))
    return fit_model(training, table, options), table


def fit_model(training: TrainingData, table: Table, options: dict[str, Any]) -> Any:
    """Fit the estimator that "task", "loss" and "ensemble" choose. The other options are its arguments.

    Those three keys are removed from `options`. `training` holds the target too, so `fit` gets None for y.
    """
    task = options.pop("task")
    loss = options.pop("loss")
    is_ensemble = options.pop("ensemble", False)
    if is_ensemble and (task == "glm" or loss is not None):
        flag = "--loss" if loss else "--task glm"
        raise ValueError(f"{flag} does not apply to an ensemble")
    if task == "glm" or (task == "auto" and loss in _GLM_LOSSES):
        return _build_estimator(RobustGLM, options, loss).fit(training, None)

    target_values = training.targets.map_reduce(
        distinct_values, lambda first, second: distinct_values(pd.concat([first, second]))
    )
    if task == "auto" and loss is not None:
        task = "classification" if loss in _MARGIN_LOSSES else "regression"
    elif task == "auto":
        task = guess_task(target_values, table.n_rows, table.messages.notes)

    estimator_class: type[RobustEstimator]
    if task == "classification":
        training = _with_class_labels(training, target_values)
        estimator_class = EnsembleClassifier if is_ensemble else RobustClassifier
    else:
        estimator_class = EnsembleRegressor if is_ensemble else RobustRegressor
    return _build_estimator(estimator_class, options, loss).fit(training, None)


def _with_class_labels(training: TrainingData, target_values: pd.Series) -> TrainingData:
    """Convert the target to class labels. Whole floats become integers, so that a class is 1 and not 1.0."""
    is_whole = target_values.dtype.kind == "f" and (target_values % 1 == 0).all()
    label_type = "Int64" if is_whole else "category"

    def convert(pair: tuple[Any, Any]) -> tuple[Any, Any]:
        X, y = pair
        return X, y.astype(label_type)

    return replace(training, pairs=training.pairs.map(convert))


def _build_estimator(estimator_class: type[RobustEstimator], options: dict[str, Any], loss: str | None) -> Any:
    """Build the estimator from the flags that differ from their defaults, refusing any that it does not take."""
    defaults = {parameter.name: parameter.default for parameter in click.get_current_context().command.params}
    arguments = {name: value for name, value in options.items() if value != defaults[name]}
    unknown = sorted(arguments.keys() - set(inspect.signature(estimator_class).parameters))
    if unknown:
        flag = "--" + unknown[0].replace("_", "-")
        raise ValueError(f"{flag} does not apply to {with_article(estimator_class.__name__)}")
    if loss is not None:
        arguments["loss"] = loss
    return estimator_class(**arguments)


def distinct_values(target: pd.Series) -> pd.Series:
    """Return the distinct observed values, stopping at one more than the most classes that a model allows."""
    return target.dropna().drop_duplicates().head(MAX_LEVELS + 1)


def guess_task(target_values: pd.Series, n_rows: int, notes: list[str]) -> str:
    """Choose "classification" or "regression" from the target's `distinct_values`, and add any doubt to `notes`."""
    name = target_values.name
    n_values = len(target_values)
    is_numeric = target_values.dtype.kind in "iuf"
    # Two rows have two values whatever the target is, so they are no sign of classes.
    is_binary = n_values == 2 and n_rows > 2
    if n_values > 0 and (not is_numeric or is_binary):
        notes.append(f"The target {name!r} was taken for {n_values} classes; --task regression overrides that.")
        return "classification"
    if 2 < n_values <= min(_MAX_CODE_VALUES, n_rows / _MIN_ROWS_PER_CODE):
        notes.append(f"The target {name!r} has only {n_values} values; if they are classes, add --task classification.")
    return "regression"
