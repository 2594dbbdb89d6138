"""Sets by confidence level, by a bootstrap of a studentised error: a box's largest, or a round set's distance.

Normal quantiles with Bonferroni's correction cover too rarely, because products are skewed: a sample that
underestimates a variance underestimates its standard error too.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights
from rifle_cvx.moments.distances import Distance
from rifle_cvx.moments.moments import LEAST_COUNT
from rifle_cvx.moments.pairwise import PairwiseSums
from rifle_cvx.preprocessing.scaler import ColumnSummary

# Resamples that fall beyond the quantile; with fewer it is too noisy.
_TAIL_RESAMPLES = 20
_MOST_RESAMPLES = 200_000
# A resample that misses a rare value has errors of about 0, and would make the box boundless.
_LEAST_ERROR_SHARE = 0.25


def repeated(rows: Array, times: Array) -> Array:
    return np.repeat(rows, times.astype(np.intp), axis=0)


def resampled(table: Blocks[Array], weights: Weights, times: np.ndarray) -> tuple[Blocks[Array], Weights]:
    """Each row so many times, with its own weight."""
    return table.map(repeated, table.split(times)), None if weights is None else repeated(weights, times)


@dataclass
class Calibration:
    """`centre` gives a resample's second moment; None is pairwise. The table may be the user's own array,
    so `fingerprint` tells whether it has been changed since.
    """

    table: Blocks
    fingerprint: ColumnSummary | None
    second: Array
    centre: Callable[[Blocks, Weights], Array] | None
    least_resamples: int
    random_state: Seed
    weights: Weights = None
    _statistics: dict[Hashable, Array] = field(default_factory=dict)

    def half_widths(self, level: float) -> Array:
        def largest_error(second: Array, errors: Array, counted: Mask) -> float:
            # A product that never varies has errors that are only rounding.
            counted = counted & (errors > 1e-12 * np.abs(self.second))
            return float((np.abs(second - self.second)[counted] / errors[counted]).max(initial=0.0))

        multiple, errors = self._quantile("box", largest_error, level)
        return multiple * errors

    def radius(self, units: Array, distance: Distance, level: float) -> float:
        """A distance is in the data's own `units`, unlike a box's multiple."""
        whole = self.second * units

        def studentised(second: Array, errors: Array, counted: Mask) -> float:
            second = np.where(counted, second * units, whole)
            return distance.between(second, whole) / (distance.error(second, errors * units) or np.inf)

        multiple, errors = self._quantile(distance, studentised, level)
        return multiple * distance.error(whole, errors * units)

    def _quantile(
        self, name: Hashable, statistic: Callable[[Array, Array, Mask], float], level: float
    ) -> tuple[float, Array]:
        """Of a statistic of `_resample`s; and the whole table's errors."""
        count = max(self.least_resamples, round(_TAIL_RESAMPLES / (1 - level)))
        if count > _MOST_RESAMPLES:
            raise ValueError(f"level={level} needs {count:,} resamples, and the limit is {_MOST_RESAMPLES:,}")
        now = ColumnSummary.of(self.table)
        if self.fingerprint and not all(
            np.array_equal(a, b) for a, b in zip(vars(now).values(), vars(self.fingerprint).values(), strict=True)
        ):
            raise ValueError("the table has changed since these moments were estimated; estimate them again")
        sums = PairwiseSums.of(self.table, self.weights)
        if (name, count) not in self._statistics:
            generator = private_stream(self.random_state, "box level")
            self._statistics[name, count] = np.sort([statistic(*self._resample(sums, generator)) for _ in range(count)])
        return self._statistics[name, count][min(count, math.ceil(level * (count + 1))) - 1], _errors(sums)

    def _resample(self, whole: PairwiseSums, generator: np.random.Generator) -> tuple[Array, Array, Mask]:
        """Its second moment, that one's errors, and the entries that it has an estimate of."""
        n = self.table.n_rows
        resample = resampled(self.table, self.weights, np.bincount(generator.integers(n, size=n), minlength=n))
        sums = PairwiseSums.of(*resample)
        second = sums.second if self.centre is None else self.centre(*resample)
        errors = np.maximum(_errors(sums), _LEAST_ERROR_SHARE * _errors(whole))
        return second, errors, np.minimum(whole.counts, sums.counts) >= LEAST_COUNT


def _errors(sums: PairwiseSums) -> Array:
    return np.maximum(sums.analytic_errors()[1], sums.error_floor())
