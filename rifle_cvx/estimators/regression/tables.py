"""A regressor's rows as one standardised table, with the target as its last column."""

from functools import partial
from typing import NamedTuple

import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, refuse_infinite
from rifle_cvx.estimators.regression.options import Options
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.standardised_estimate import moment_notes
from rifle_cvx.preprocessing.encoding import Encoding, PlainTerms
from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.inputs import Training, empty_target, sample_size
from rifle_cvx.preprocessing.kinds import numbers_of
from rifle_cvx.preprocessing.scaler import ColumnSummary, Units


def target_values(name: str, target: pd.Series) -> Array:
    values = numbers_of(name, target)[:, None]
    refuse_infinite(values, [name])
    return values


class Columns(NamedTuple):
    """The encoding of X, and the target's units and name."""

    encoding: Encoding
    units: Units
    target: str

    @property
    def names(self) -> list[str]:
        return [*self.encoding.active_terms, self.target]

    def checked_notes(self, moments: Moments, earlier: list[str]) -> list[str]:
        """Notes on the moments of these columns. If there is no term, the `earlier` notes say why."""
        if not self.encoding.terms:
            raise ValueError(f"no column is left to predict from. {' '.join(earlier)}")
        notes = []
        if self.units.scale[0] == 0:
            notes.append(f"The target {self.target!r} is constant, so the model predicts that value.")
        if missing := moments.n_rows - moments.counts[-1, -1]:
            notes.append(f"{missing} rows have no target; they still inform the moments of the other columns.")
        return notes + moment_notes(moments)

    def slope_unit(self, options: Options, notes: list[str]) -> float:
        """The target's unit, for a problem that needs a term to vary, and may have limits on `coef_`."""
        if not self.encoding.active.any():
            raise ValueError(f"no column varies, so none is left to predict from. {' '.join(notes)}")
        if (options.bounds is not None or options.constraints is not None) and not self.units.scale[0]:
            raise ValueError(f"the target {self.target!r} is constant, so bounds on its coefficients have no scale")
        return self.units.scale[0] or 1.0

    def in_own_units(self, slopes: Array, offset: float) -> tuple[Array, float]:
        location, unit = self.units.location[0], self.units.scale[0]
        coefficients, intercept = self.encoding.in_own_units(unit * slopes, location + unit * offset)
        return coefficients, float(intercept)

    def standardised(self, table: Table, target: pd.Series) -> Array:
        return self.encoding.transform(table, self.units.standardise(target_values(self.target, target))[:, 0])


def encoded(training: Training, degree: int) -> tuple[Columns, Blocks[Array], Array, list[str]]:
    """The columns, the table's blocks, a sample of its rows, and the notes."""
    name = training.target_name
    targets = training.targets.map(partial(target_values, name))
    target = ColumnSummary.of(targets)
    if not target.count[0]:
        raise empty_target(name)
    units = target.units.weighted(targets, training.weights)
    plain = PlainTerms(training, lambda values: units.standardise(target_values(name, values))[:, 0])
    encoding, notes = plain.encoding(degree)
    blocks = plain.standardised(encoding)
    sample = blocks.sample(sample_size(len(encoding.active_terms) + 1))
    notes = training.notes + notes + encoding.redundancy_notes(sample[:, :-1])
    return Columns(encoding, units, name), blocks, sample, notes
