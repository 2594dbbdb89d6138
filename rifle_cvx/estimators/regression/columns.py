"""A regressor's rows as one standardised table, with the target as its last column."""

from functools import partial
from typing import NamedTuple

import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, refuse_infinite
from rifle_cvx.estimators.regression.parameters import RegressorParameters
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.standardised_estimate import moment_notes
from rifle_cvx.preprocessing.column_types import column_as_floats
from rifle_cvx.preprocessing.encoding import Encoding, PlainTerms
from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.inputs import TrainingData, empty_target_error, sample_size
from rifle_cvx.preprocessing.scaler import ColumnScaler, ColumnSummary


def target_values(name: str, target: pd.Series) -> Array:
    """Return the target as a matrix of one column. It may have missing values, but no infinite ones."""
    values = column_as_floats(name, target)[:, None]
    refuse_infinite(values, [name])
    return values


class SlopesAndOffset(NamedTuple):
    """A linear predictor in standardised units, with a slope for each active term, which is one that varies."""

    slopes: Array
    offset: float


class RegressionColumns(NamedTuple):
    """The encoding of X, and the target's scaler and name."""

    encoding: Encoding
    target_scaler: ColumnScaler
    target_name: str

    @property
    def names(self) -> list[str]:
        """The names of the standardised table's columns: the active terms, and then the target."""
        return [*self.encoding.active_terms, self.target_name]

    @property
    def target_scale(self) -> float:
        """The target's standard deviation, which is 0 if it is constant."""
        return self.target_scaler.scale[0]

    @property
    def target_unit(self) -> float:
        """What the target was divided by: its standard deviation, or 1 if it is constant."""
        return self.target_scale or 1.0

    def check_has_terms(self, notes: list[str]) -> None:
        """Raise if no column gave a term. The message quotes the notes, which say why."""
        if not self.encoding.terms:
            raise ValueError(f"no column is left to predict from. {' '.join(notes)}")

    def check_has_slopes(self, parameters: RegressorParameters, notes: list[str]) -> None:
        """Raise unless some term varies, and any bounds or constraints on `coef_` can be standardised."""
        if not self.encoding.active.any():
            raise ValueError(f"no column varies, so none is left to predict from. {' '.join(notes)}")
        is_constrained = parameters.bounds is not None or parameters.constraints is not None
        if is_constrained and not self.target_scale:
            raise ValueError(
                f"the target {self.target_name!r} is constant, so bounds on its coefficients have no scale"
            )

    def notes_on(self, moments: Moments) -> list[str]:
        """Return the notes on the target, and on the moments of these columns."""
        notes = []
        if self.target_scale == 0:
            notes.append(f"The target {self.target_name!r} is constant, so the model predicts that value.")
        n_missing_targets = moments.n_rows - moments.counts[-1, -1]
        if n_missing_targets:
            notes.append(
                f"{n_missing_targets} rows have no target; they still inform the moments of the other columns."
            )
        return notes + moment_notes(moments)

    def in_data_units(self, predictor: SlopesAndOffset) -> tuple[Array, float]:
        """Return the coefficients of all terms, and the intercept, in the data's units."""
        slopes = self.target_scale * predictor.slopes
        offset = self.target_scaler.location[0] + self.target_scale * predictor.offset
        coefficients, intercept = self.encoding.to_original_units(slopes, offset)
        return coefficients, float(intercept)

    def standardised(self, table: Table, target: pd.Series) -> Array:
        """Return new rows as a standardised table."""
        return self.encoding.transform(table, _standardised_target(self.target_scaler, self.target_name, target))


class EncodedRegressionData(NamedTuple):
    """The standardised table in `blocks`, a `sample` of its rows that fits in memory, and the encoding's `notes`."""

    columns: RegressionColumns
    blocks: Blocks[Array]
    sample: Array
    notes: list[str]


def encode_training_data(training: TrainingData, degree: int) -> EncodedRegressionData:
    """Learn the encoding of X and the target's scaler, and standardise the training rows with them."""
    target_name = training.target_name
    targets = training.targets.map(partial(target_values, target_name))
    target_summary = ColumnSummary.of(targets)
    if not target_summary.count[0]:
        raise empty_target_error(target_name)
    target_scaler = target_summary.scaler.weighted(targets, training.weights)

    raw_values = PlainTerms(training, partial(_standardised_target, target_scaler, target_name))
    encoding, encoding_notes = raw_values.fit_encoding(degree)
    blocks = raw_values.standardised(encoding)
    sample = blocks.sample(sample_size(len(encoding.active_terms) + 1))
    notes = training.notes + encoding_notes + encoding.redundancy_notes(sample[:, :-1])
    return EncodedRegressionData(RegressionColumns(encoding, target_scaler, target_name), blocks, sample, notes)


def _standardised_target(scaler: ColumnScaler, name: str, target: pd.Series) -> Array:
    return scaler.standardise(target_values(name, target))[:, 0]
