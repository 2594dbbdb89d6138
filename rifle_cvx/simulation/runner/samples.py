"""One replication's data: a complete table from a design or a real population, and its incomplete copy."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple, cast

import narwhals as nw
import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Indices
from rifle_cvx.preprocessing.frames import Frame, TableLike, as_pandas, is_frame
from rifle_cvx.preprocessing.partitions import is_dask
from rifle_cvx.simulation.missingness import mcar
from rifle_cvx.simulation.runner.settings import UserFunction

# Predictions are scored on this many new rows, which trades the noise of the score against its cost.
TEST_ROWS = 2000


class SimulatedSample(NamedTuple):
    """A table before and after values are removed. `test` has new complete rows, if there is a target."""

    complete: TableLike
    incomplete: TableLike
    test: "TableLike | None" = None


@dataclass(frozen=True, eq=False)
class Population:
    """A real table. Rows are drawn with replacement, so that its full fit is the truth at any n."""

    table: "Frame | np.ndarray"

    @classmethod
    def of(cls, table: TableLike) -> "Population":
        """Check a user's table, and load it if it is a Dask frame."""
        table = as_pandas(table) if is_dask(table) else table
        shape = getattr(table, "shape", ())
        if not (is_frame(table) or isinstance(table, np.ndarray)) or len(shape) != 2 or 0 in shape:
            raise TypeError(
                f"design must be a function of (n, rng), or a table with rows to draw; got a {type(table).__name__}"
            )
        return cls(cast("Frame | np.ndarray", table))

    def __len__(self) -> int:
        return len(self.table)

    def draw(self, n: int, rng: np.random.Generator, test_rng: np.random.Generator | None) -> SimulatedSample:
        """Draw n rows with replacement. With `test_rng`, also take test rows from those not drawn.

        No value is removed yet, so the sample's `incomplete` table is its `complete` one.
        """
        drawn = rng.integers(len(self), size=n)
        rows = take_rows(self.table, drawn)
        if test_rng is None:
            return SimulatedSample(rows, rows)
        unseen = np.setdiff1d(np.arange(len(self)), drawn)
        if not len(unseen):
            raise ValueError(f"n={n} draws left none of the table's {len(self)} rows to test predictions on")
        return SimulatedSample(rows, rows, take_rows(self.table, test_rng.permutation(unseen)[:TEST_ROWS]))


@dataclass(frozen=True, eq=False)
class DataSource:
    """A data-generating mechanism: a design, and optionally a missingness mechanism."""

    design: UserFunction | Population
    missing: UserFunction | None

    def draw(
        self, values: Mapping[str, object], rng: np.random.Generator, test_rng: np.random.Generator | None
    ) -> SimulatedSample:
        """Draw one sample at the setting whose factors have these `values`."""
        if isinstance(self.design, Population):
            drawn = self.design.draw(values["n"], rng, test_rng)  # type: ignore[arg-type]
            complete = drawn.complete
            test = drawn.test
        else:
            complete = self.design(values, values["n"], rng)
            test = None if test_rng is None else self.design(values, TEST_ROWS, test_rng)
        if complete is None:
            raise TypeError("the design returned None; it must return a table")
        if self.missing is None:
            return SimulatedSample(complete, complete, test)
        # A user's function may remove values in place. Ours never do.
        is_ours = getattr(self.missing.function, "__module__", None) == mcar.__module__
        incomplete = self.missing(values, complete if is_ours else deepcopy(complete), values["rate"], rng)
        if incomplete is None:
            raise TypeError("missing must return the table with its missing values; it gave None")
        return SimulatedSample(complete, incomplete, test)


def take_rows(table: "Frame | np.ndarray", rows: Indices) -> "Frame | np.ndarray":
    """Select rows by position, in the table's own type."""
    if isinstance(table, pd.DataFrame):
        return table.take(rows).reset_index(drop=True)
    return table[rows] if isinstance(table, np.ndarray) else nw.from_native(table)[rows].to_native()


def is_mask(table: object) -> bool:
    """Tell whether a table holds only booleans."""
    return isinstance(table, pd.DataFrame | np.ndarray) and np.asarray(table).dtype == bool


def fingerprint(data: object) -> list[float]:
    """Return three sums of each column, which tell samples apart but tolerate another machine's rounding."""
    if isinstance(data, tuple | list | Mapping):
        parts = data.values() if isinstance(data, Mapping) else data
        return [total for part in parts for total in fingerprint(part)]
    table = as_pandas(data)
    if not isinstance(table, pd.DataFrame | pd.Series):
        table = np.asarray(table)
        if not table.ndim and table.dtype == object:
            return []
        table = table.reshape(len(table) if table.ndim else 1, -1)
    return [total for _, column in pd.DataFrame(table).items() for total in _column_sums(column)]


def _column_sums(column: pd.Series) -> list[float]:
    """Sum the missingness indicators, the positive parts and the negative parts, weighted by row position."""
    weights = np.linspace(1, 2, len(column))
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=0)
    else:
        values, _ = pd.factorize(column.astype(str), sort=True)
    values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
    return [float(weights @ part) for part in (column.isna().to_numpy(), values.clip(0), (-values).clip(0))]
