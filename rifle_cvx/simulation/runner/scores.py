"""The error of an imputed table on the removed cells, and of a model's predictions on new rows."""

from typing import cast

import narwhals as nw
import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import name_list
from rifle_cvx.preprocessing.frames import Frame, TableLike, as_pandas, is_frame
from rifle_cvx.simulation.runner.samples import SimulatedSample

# Scores appear in the results as terms with these names.
PREDICTION = "(prediction)"
NUMBERS = "(imputed numbers)"
CATEGORIES = "(imputed categories)"
MEASURE_OF = {PREDICTION: "prediction_error", NUMBERS: "imputation_error", CATEGORIES: "imputation_error"}


class UnreadableAnswerError(TypeError):
    """A method's answer is not of a kind that can be measured."""


def imputation_errors(answer: TableLike, sample: SimulatedSample) -> dict[str, float]:
    """Score the removed cells: numbers by RMSE in their columns' standard deviations, categories by error rate."""
    truth = pd.DataFrame(as_pandas(sample.complete))
    incomplete = pd.DataFrame(as_pandas(sample.incomplete))
    imputed = _aligned(pd.DataFrame(as_pandas(answer)), truth, incomplete)
    removed = incomplete.isna().to_numpy() & truth.notna().to_numpy()
    if not removed.any():
        raise UnreadableAnswerError("it returned a table, but no cell was hidden for it to impute")
    still_missing = removed & imputed.isna().to_numpy()
    if still_missing.any():
        names = name_list(list(truth.columns[still_missing.any(axis=0)]))
        raise UnreadableAnswerError(f"it returned a table that still has missing values, in {names}")

    squared_errors = []
    mismatches = []
    for j in np.flatnonzero(removed.any(axis=0)):
        rows = removed[:, j]
        actual = truth.iloc[:, j]
        imputed_values = imputed.iloc[rows, j]
        if not is_quantity(actual):
            mismatches.append(actual.to_numpy(object)[rows] != imputed_values.to_numpy(object))
            continue
        values = as_floats(actual)
        deviation = np.nanstd(values)
        if deviation > 0:
            squared_errors.append(((values[rows] - as_floats(imputed_values)) / deviation) ** 2)
    scores = {}
    if squared_errors:
        scores[NUMBERS] = float(np.concatenate(squared_errors).mean()) ** 0.5
    if mismatches:
        scores[CATEGORIES] = float(np.concatenate(mismatches).mean())
    return scores


def _aligned(imputed: pd.DataFrame, truth: pd.DataFrame, incomplete: pd.DataFrame) -> pd.DataFrame:
    """Put the imputed table's rows and columns in the sample's order, where its labels allow that."""
    if not truth.shape == incomplete.shape == imputed.shape:
        raise UnreadableAnswerError(
            f"it returned a table of shape {imputed.shape}, but an imputed table has the shape {truth.shape}"
        )
    if truth.columns.is_unique and set(imputed.columns) == set(truth.columns):
        imputed = imputed[truth.columns]
    index = incomplete.index
    is_reordered = not imputed.index.equals(index) and index.is_unique and set(imputed.index) == set(index)
    # A new frame's numbering says nothing about which rows these are.
    if is_reordered and not imputed.index.equals(pd.RangeIndex(len(imputed))):
        return imputed.loc[index]
    return imputed


def prediction_error(model: object, sample: SimulatedSample, target: str | int) -> dict[str, float]:
    """Score the test rows: by RMSE in the target's units, or by the misclassification rate."""
    X, y = features_and_target(sample.test, target)
    known = y.notna().to_numpy()
    predictions = np.asarray(model.predict(X))  # type: ignore[attr-defined]
    if predictions.shape not in ((len(y),), (len(y), 1)):
        raise UnreadableAnswerError(f"its model gave predictions of shape {predictions.shape} for {len(y)} rows")
    actual = y[known]
    predicted = pd.Series(predictions.ravel()[known])
    # A model of a binary target may predict its probability, which is then scored as a number.
    is_probability = actual.dtype == bool and predicted.dtype.kind == "f"
    if hasattr(model, "classes_") or not (is_quantity(actual) or is_probability):
        return {PREDICTION: float(np.mean(actual.to_numpy(object) != predicted.to_numpy(object)))}
    return {PREDICTION: float(np.sqrt(np.mean((as_floats(actual) - as_floats(predicted)) ** 2)))}


def features_and_target(table: TableLike, target: str | int) -> tuple[TableLike, pd.Series]:
    """Split off the target, by name or position. The features are a copy, in the table's own type."""
    plain = pd.DataFrame(as_pandas(table))
    names = list(plain.columns)
    if target not in names and not (isinstance(target, int) and -len(names) <= target < len(names)):
        raise ValueError(f"target {target!r} is not among the table's columns, {name_list(names)}")
    position = names.index(target) if target in names else int(target)
    if not is_frame(table):
        return np.delete(np.asarray(table), position, axis=1), plain.iloc[:, position]
    return nw.from_native(cast("Frame", table)).drop([names[position]]).to_native(), plain.iloc[:, position]


def is_quantity(column: pd.Series) -> bool:
    """Tell whether a column holds numbers, dates or durations, and not categories."""
    return column.dtype.kind in "iufmM" or pd.api.types.infer_dtype(column) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
    )


def as_floats(column: pd.Series) -> np.ndarray:
    """Convert a quantity to floats. Dates and durations become seconds."""
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    return (column.dt.total_seconds() if column.dtype.kind == "m" else column).to_numpy(float, na_value=np.nan)
