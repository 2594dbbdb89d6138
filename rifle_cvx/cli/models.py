"""Fitting the estimator that a command's target and flags call for."""

from typing import Any

import pandas as pd

from rifle_cvx.cli import flags, inputs
from rifle_cvx.estimators.classifier import RobustClassifier
from rifle_cvx.estimators.regressor import RobustRegressor
from rifle_cvx.tables.table import Table

_MARGIN_LOSSES = ("logistic", "hinge", "squared-hinge", "squared_hinge")
_FEW_VALUES = 12


def fitted_model(data: tuple[str, ...], target: str, options: dict[str, Any]) -> tuple[Any, Table]:
    table = inputs.open_table(data, **flags.take_reading(options))
    X, y = inputs.training_data(table, target)
    task, loss = options.pop("task"), options.pop("loss")
    if task == "auto" and loss is not None:
        task = "classification" if loss in _MARGIN_LOSSES else "regression"
    elif task == "auto":
        task = _guessed_task(y, table.remarks.notes)
    if task == "classification" and y.dtype.kind == "f" and (y.dropna() % 1 == 0).all():
        y = y.astype("Int64")
    elif task == "classification":
        y = y.astype("category")
    kind = RobustClassifier if task == "classification" else RobustRegressor
    return kind(**options, **({} if loss is None else {"loss": loss})).fit(X, y), table


def _guessed_task(y: pd.Series, notes: list[str]) -> str:
    count, is_numeric = y.nunique(), y.dtype.kind in "iuf"
    if not is_numeric or (count == 2 < y.count()):
        notes.append(f"The target {y.name!r} was taken for {count} classes; --task regression overrides that.")
        return "classification"
    if 2 < count <= min(_FEW_VALUES, y.count() / 3):
        notes.append(f"The target {y.name!r} has only {count} values; if they are classes, add --task classification.")
    return "regression"
