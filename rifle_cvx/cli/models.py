"""Fitting the estimator that a command's target and flags call for."""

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
_FEW_VALUES = 12
_ESTIMATORS: dict[str, tuple[type[RobustEstimator], ...]] = {
    "classification": (RobustClassifier, EnsembleClassifier),
    "regression": (RobustRegressor, EnsembleRegressor),
}


def fitted_model(data: tuple[str, ...], target: str, options: dict[str, Any]) -> tuple[Any, Table]:
    table = inputs.open_table(data, **flags.take_reading(options))
    training = inputs.training_data(table, target, options.pop("weights"))
    return fitted_to(training, table, options), table


def fitted_to(training: TrainingData, table: Table, options: dict[str, Any]) -> Any:
    task, loss, is_ensemble = options.pop("task"), options.pop("loss"), options.pop("ensemble", False)
    if is_ensemble and (task == "glm" or loss is not None):
        raise ValueError(f"{'--loss' if loss else '--task glm'} does not apply to an ensemble")
    if task == "glm" or (task == "auto" and loss in _GLM_LOSSES):
        return _estimator(RobustGLM, options, loss).fit(training, None)
    values = training.targets.map_reduce(_some_values, lambda ours, theirs: _some_values(pd.concat([ours, theirs])))
    if task == "auto" and loss is not None:
        task = "classification" if loss in _MARGIN_LOSSES else "regression"
    elif task == "auto":
        task = guessed_task(values, table.n_rows, table.messages.notes)
    if task == "classification":
        kind = "Int64" if values.dtype.kind == "f" and (values % 1 == 0).all() else "category"
        training = replace(training, pairs=training.pairs.map(lambda pair: (pair[0], pair[1].astype(kind))))
    return _estimator(_ESTIMATORS[task][is_ensemble], options, loss).fit(training, None)


def _estimator(kind: type[RobustEstimator], options: dict[str, Any], loss: str | None) -> Any:
    """A flag that was left alone leaves the model's own default. Any other must be one of its arguments."""
    defaults = {each.name: each.default for each in click.get_current_context().command.params}
    given = {name: value for name, value in options.items() if value != defaults[name]}
    if unknown := sorted(given.keys() - set(kind._get_param_names())):
        raise ValueError(f"--{unknown[0].replace('_', '-')} does not apply to {with_article(kind.__name__)}")
    return kind(**given, **({} if loss is None else {"loss": loss}))


def _some_values(target: pd.Series) -> pd.Series:
    return target.dropna().drop_duplicates().head(MAX_LEVELS + 1)


def guessed_task(values: pd.Series, n_rows: int, notes: list[str]) -> str:
    name, count = values.name, len(values)
    if count and (values.dtype.kind not in "iuf" or count == 2 < n_rows):
        notes.append(f"The target {name!r} was taken for {count} classes; --task regression overrides that.")
        return "classification"
    if 2 < count <= min(_FEW_VALUES, n_rows / 3):
        notes.append(f"The target {name!r} has only {count} values; if they are classes, add --task classification.")
    return "regression"
