"""One replication's data: drawn from a design or a real table, with gaps made in it."""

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
from rifle_cvx.simulation.runner.settings import Call

TEST_ROWS = 2000


class Sample(NamedTuple):
    """`test` has new complete rows, if the study has a target to predict."""

    complete: TableLike
    gappy: TableLike
    test: "TableLike | None" = None


@dataclass(frozen=True, eq=False)
class Population:
    """A real table. Rows are drawn with replacement, so that its full fit is the truth at any n."""

    table: "Frame | np.ndarray"

    @classmethod
    def of(cls, table: TableLike) -> "Population":
        table = as_pandas(table) if is_dask(table) else table
        shape = getattr(table, "shape", ())
        if not (is_frame(table) or isinstance(table, np.ndarray)) or len(shape) != 2 or 0 in shape:
            raise TypeError(
                f"design must be a function of (n, rng), or a table with rows to draw; got a {type(table).__name__}"
            )
        return cls(cast("Frame | np.ndarray", table))

    def __len__(self) -> int:
        return len(self.table)

    def draw(self, n: int, rng: np.random.Generator, test_rng: np.random.Generator | None) -> Sample:
        drawn = rng.integers(len(self), size=n)
        rows = rows_of(self.table, drawn)
        if test_rng is None:
            return Sample(rows, rows)
        if not len(unseen := np.setdiff1d(np.arange(len(self)), drawn)):
            raise ValueError(f"n={n} draws left none of the table's {len(self)} rows to test predictions on")
        return Sample(rows, rows, rows_of(self.table, test_rng.permutation(unseen)[:TEST_ROWS]))


@dataclass(frozen=True, eq=False)
class Source:
    design: Call | Population
    missing: Call | None

    def draw(
        self, values: Mapping[str, object], rng: np.random.Generator, test_rng: np.random.Generator | None
    ) -> Sample:
        if isinstance(self.design, Population):
            complete, _, test = self.design.draw(values["n"], rng, test_rng)  # type: ignore[arg-type]
        else:
            complete = self.design(values, values["n"], rng)
            test = None if test_rng is None else self.design(values, TEST_ROWS, test_rng)
        if complete is None:
            raise TypeError("the design returned None; it must return a table")
        if self.missing is None:
            return Sample(complete, complete, test)
        # A user's function may make its gaps in place. Ours never do.
        is_ours = getattr(self.missing.function, "__module__", None) == mcar.__module__
        gappy = self.missing(values, complete if is_ours else deepcopy(complete), values["rate"], rng)
        if gappy is None:
            raise TypeError("missing must return the table with its gaps; it gave None")
        return Sample(complete, gappy, test)


def rows_of(table: "Frame | np.ndarray", rows: Indices) -> "Frame | np.ndarray":
    if isinstance(table, pd.DataFrame):
        return table.take(rows).reset_index(drop=True)
    return table[rows] if isinstance(table, np.ndarray) else nw.from_native(table)[rows].to_native()


def is_mask(table: object) -> bool:
    return isinstance(table, pd.DataFrame | np.ndarray) and np.asarray(table).dtype == bool


def fingerprint(data: object) -> list[float]:
    """A few sums of each column, which tell one sample from another but forgive another machine's rounding."""
    if isinstance(data, tuple | list | Mapping):
        return [each for part in (data.values() if isinstance(data, Mapping) else data) for each in fingerprint(part)]
    plain = as_pandas(data)
    if not isinstance(plain, pd.DataFrame | pd.Series):
        plain = np.asarray(plain)
        if not plain.ndim and plain.dtype == object:
            return []
        plain = plain.reshape(len(plain) if plain.ndim else 1, -1)
    sums = []
    for _, column in pd.DataFrame(plain).items():
        gaps, weights = column.isna().to_numpy(), np.linspace(1, 2, len(column))
        is_number = column.dtype.kind in "biuf"
        values = column.to_numpy(float, na_value=0) if is_number else pd.factorize(column.astype(str), sort=True)[0]
        values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
        sums += [weights @ gaps, weights @ values.clip(0), weights @ (-values).clip(0)]
    return [float(each) for each in sums]
