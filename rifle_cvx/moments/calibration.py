"""Confidence sets for the second moment, by the studentised bootstrap (bootstrap-t).

With M the estimate, and M* and s* a resample's estimate and standard errors, the statistic is

    maxᵢⱼ |M*ᵢⱼ − Mᵢⱼ| / s*ᵢⱼ                        for a box,
    distance(M*, M) / (its standard error from s*)   for a ball.

The set's size is a quantile of that statistic, times the whole table's standard error. Normal quantiles with
Bonferroni's correction cover too rarely, because products are skewed: a sample that underestimates a variance
underestimates its standard error too.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights
from rifle_cvx.moments.distances import Distance
from rifle_cvx.moments.moments import MIN_PAIR_COUNT
from rifle_cvx.moments.pairwise import PairwiseSums
from rifle_cvx.preprocessing.scaler import ColumnSummary

# This many resamples fall beyond the quantile; with fewer it is too noisy.
_TAIL_RESAMPLES = 20
# A level so near 1 that it needs more is refused, rather than left to run for hours.
_MAX_RESAMPLES = 200_000
# A resample that misses a rare value has errors of about 0, and would make the box unbounded.
# So its errors are kept above this share of the whole table's.
_MIN_ERROR_SHARE = 0.25
# A product that never varies has a relative error below this, which is only rounding.
_ROUNDING_ERROR = 1e-12


def repeat_rows(rows: Array, times: Array) -> Array:
    """Repeat each row the given number of times."""
    return np.repeat(rows, times.astype(np.intp), axis=0)


def resampled(table: Blocks[Array], weights: Weights, times: np.ndarray) -> tuple[Blocks[Array], Weights]:
    """Return the resample that has row i `times[i]` times, and the weights of its rows."""
    rows = table.map(repeat_rows, table.split(times))
    return rows, None if weights is None else repeat_rows(weights, times)


class _Replicate(NamedTuple):
    """A resample's second moment, its standard errors, and the entries that it has an estimate of."""

    second: Array
    errors: Array
    is_estimated: Mask


@dataclass
class BootstrapCalibration:
    """Finds the size of a set that covers the true second moment with a given probability.

    `second` is the whole table's estimate. `estimator` gives a resample's; None means pairwise deletion.
    The table may be the user's own array, which can change later. `fingerprint` is its summary at the time of the
    estimate, or None to skip that check.
    """

    table: Blocks
    fingerprint: ColumnSummary | None
    second: Array
    estimator: Callable[[Blocks, Weights], Array] | None
    min_resamples: int
    random_state: Seed
    weights: Weights = None
    _sorted_statistics: dict[Hashable, Array] = field(default_factory=dict)

    def half_widths(self, level: float) -> Array:
        """Return the half-widths of a box that covers every entry at once."""

        def largest_error(replicate: _Replicate) -> float:
            counted = replicate.is_estimated & (replicate.errors > _ROUNDING_ERROR * np.abs(self.second))
            deviations = np.abs(replicate.second - self.second)
            return float((deviations[counted] / replicate.errors[counted]).max(initial=0.0))

        quantile, errors = self._quantile_and_errors("box", largest_error, level)
        return quantile * errors

    def radius(self, units: Array, distance: Distance, level: float) -> float:
        """Return a ball's radius in the data's own units, in which the second moment is `second * units`, by entry."""
        estimate = self.second * units

        def studentised_distance(replicate: _Replicate) -> float:
            second = np.where(replicate.is_estimated, replicate.second * units, estimate)
            error = distance.error(second, replicate.errors * units)
            return distance.between(second, estimate) / (error or np.inf)

        quantile, errors = self._quantile_and_errors(distance, studentised_distance, level)
        return quantile * distance.error(estimate, errors * units)

    def _quantile_and_errors(
        self, cache_key: Hashable, statistic: Callable[[_Replicate], float], level: float
    ) -> tuple[float, Array]:
        """Return the statistic's bootstrap quantile, and the whole table's standard errors."""
        n_resamples = max(self.min_resamples, round(_TAIL_RESAMPLES / (1 - level)))
        if n_resamples > _MAX_RESAMPLES:
            raise ValueError(f"level={level} needs {n_resamples:,} resamples, and the limit is {_MAX_RESAMPLES:,}")
        self._check_table_unchanged()
        sums = PairwiseSums.of(self.table, self.weights)
        key = (cache_key, n_resamples)
        if key not in self._sorted_statistics:
            generator = private_stream(self.random_state, "box level")
            statistics = [statistic(self._draw_replicate(sums, generator)) for _ in range(n_resamples)]
            self._sorted_statistics[key] = np.sort(statistics)
        # The quantile is the ⌈level·(B + 1)⌉-th smallest of the B statistics.
        rank = min(n_resamples, math.ceil(level * (n_resamples + 1)))
        return self._sorted_statistics[key][rank - 1], sums.floored_second_errors()

    def _check_table_unchanged(self) -> None:
        current = ColumnSummary.of(self.table)
        if not self.fingerprint:
            return
        for name, original in vars(self.fingerprint).items():
            if not np.array_equal(getattr(current, name), original):
                raise ValueError("the table has changed since these moments were estimated; estimate them again")

    def _draw_replicate(self, table_sums: PairwiseSums, generator: np.random.Generator) -> _Replicate:
        """Resample the rows with replacement, and estimate again. `table_sums` are the whole table's."""
        n = self.table.n_rows
        times = np.bincount(generator.integers(n, size=n), minlength=n)
        rows, weights = resampled(self.table, self.weights, times)
        sums = PairwiseSums.of(rows, weights)
        return _Replicate(
            second=sums.second if self.estimator is None else self.estimator(rows, weights),
            errors=np.maximum(sums.floored_second_errors(), _MIN_ERROR_SHARE * table_sums.floored_second_errors()),
            is_estimated=np.minimum(table_sums.counts, sums.counts) >= MIN_PAIR_COUNT,
        )
