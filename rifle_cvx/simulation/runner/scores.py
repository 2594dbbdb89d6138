"""The error of a filled table on the hidden cells, and of a model on new rows."""

from typing import cast

import narwhals as nw
import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import name_list
from rifle_cvx.preprocessing.frames import Frame, TableLike, as_pandas, is_frame
from rifle_cvx.simulation.runner.samples import Sample

PREDICTION, NUMBERS, CATEGORIES = "(prediction)", "(imputed numbers)", "(imputed categories)"
MEASURE_OF = {PREDICTION: "prediction_error", NUMBERS: "imputation_error", CATEGORIES: "imputation_error"}


class Misfit(TypeError):
    """A method's answer is not of a kind that can be measured."""


def imputation_errors(filled: TableLike, sample: Sample) -> dict[str, float]:
    """The root mean square over hidden numbers, in their columns' deviations, and the share of wrong categories."""
    truth, gappy, guess = (pd.DataFrame(as_pandas(each)) for each in (sample.complete, sample.gappy, filled))
    if not truth.shape == gappy.shape == guess.shape:
        raise Misfit(f"it returned a table of shape {guess.shape}, but a filled table has the shape {truth.shape}")
    if truth.columns.is_unique and set(guess.columns) == set(truth.columns):
        guess = guess[truth.columns]
    if not guess.index.equals(gappy.index) and gappy.index.is_unique and set(guess.index) == set(gappy.index):
        # A new frame's numbering says nothing about which rows these are.
        guess = guess if guess.index.equals(pd.RangeIndex(len(guess))) else guess.loc[gappy.index]
    hidden = gappy.isna().to_numpy() & truth.notna().to_numpy()
    if not hidden.any():
        raise Misfit("it returned a table, but no cell was hidden for it to fill")
    if (left := hidden & guess.isna().to_numpy()).any():
        raise Misfit(f"it returned a table that still has gaps, in {name_list(list(truth.columns[left.any(axis=0)]))}")
    errors: dict[str, list[np.ndarray]] = {NUMBERS: [], CATEGORIES: []}
    for j in np.flatnonzero(hidden.any(axis=0)):
        actual, guessed = truth.iloc[:, j], guess.iloc[hidden[:, j], j]
        if not is_quantity(actual):
            errors[CATEGORIES].append(actual.to_numpy(object)[hidden[:, j]] != guessed.to_numpy(object))
        elif (spread := np.nanstd(values := as_floats(actual))) > 0:
            errors[NUMBERS].append(((values[hidden[:, j]] - as_floats(guessed)) / spread) ** 2)
    means = {kind: float(np.concatenate(parts).mean()) for kind, parts in errors.items() if parts}
    return {kind: mean**0.5 if kind == NUMBERS else mean for kind, mean in means.items()}


def prediction_error(model: object, sample: Sample, target: str | int) -> dict[str, float]:
    """The root mean squared error in the target's units, or the share of wrong labels."""
    X, y = features_and_target(sample.test, target)
    known, predictions = y.notna().to_numpy(), np.asarray(model.predict(X))  # type: ignore[attr-defined]
    if predictions.shape not in ((len(y),), (len(y), 1)):
        raise Misfit(f"its model gave predictions of shape {predictions.shape} for {len(y)} rows")
    actual, guessed = y[known], pd.Series(predictions.ravel()[known])
    # A model of a yes or no may predict its chance, which is then scored as a number.
    is_chance = actual.dtype == bool and guessed.dtype.kind == "f"
    if hasattr(model, "classes_") or not (is_quantity(actual) or is_chance):
        return {PREDICTION: float(np.mean(actual.to_numpy(object) != guessed.to_numpy(object)))}
    return {PREDICTION: float(np.sqrt(np.mean((as_floats(actual) - as_floats(guessed)) ** 2)))}


def features_and_target(table: TableLike, target: str | int) -> tuple[TableLike, pd.Series]:
    """The other columns are a copy, in the table's own kind."""
    plain = pd.DataFrame(as_pandas(table))
    names = list(plain.columns)
    if target not in names and not (isinstance(target, int) and -len(names) <= target < len(names)):
        raise ValueError(f"target {target!r} is not among the table's columns, {name_list(names)}")
    place = names.index(target) if target in names else int(target)
    if not is_frame(table):
        return np.delete(np.asarray(table), place, axis=1), plain.iloc[:, place]
    return nw.from_native(cast("Frame", table)).drop([names[place]]).to_native(), plain.iloc[:, place]


def is_quantity(column: pd.Series) -> bool:
    return column.dtype.kind in "iufmM" or pd.api.types.infer_dtype(column) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
    )


def as_floats(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    return (column.dt.total_seconds() if column.dtype.kind == "m" else column).to_numpy(float, na_value=np.nan)
