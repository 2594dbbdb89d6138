"""Standardising columns by the mean and the standard deviation of their observed values.

Each chunk of rows is summarised by the corrected two-pass algorithm. Chunks are merged by the pairwise update: if a
share s of the values lies in the second chunk, and δ is the second mean less the first, then

    mean = mean₁ + s·δ,        variance = (1 − s)·variance₁ + s·variance₂ + s·(1 − s)·δ².

Variances divide by n, not by n − 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from rifle_cvx._utils.blocks import Blocks, as_blocks
from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.rounding import EPSILON, power_of_two
from rifle_cvx._utils.threads import thread_map
from rifle_cvx._utils.weights import Weights

# A chunk is small enough to stay in the processor's cache, and large enough to repay its handing to a thread.
_CHUNK_CELLS = 200_000
_MIN_CHUNK_ROWS = 256
# A standard deviation below this share of a column's largest magnitude is only rounding.
_ROUNDING_SPREAD = 4 * EPSILON


@dataclass(frozen=True, eq=False)
class ColumnScaler:
    """Each column's mean and standard deviation. `scale` is 0 for a column that is constant or empty."""

    location: Array
    scale: Array

    @classmethod
    def of(cls, table: Array | Blocks[Array], weights: Weights = None) -> "ColumnScaler":
        """Fit the scaler to the observed values of a table."""
        return ColumnSummary.of(table).scaler.weighted(table, weights)

    def weighted(self, table: Array | Blocks[Array], weights: Weights) -> "ColumnScaler":
        """Return the scaler with weighted means and standard deviations, given this unweighted one of the table."""
        if weights is None:
            return self

        def power_sums(center: Array | float, rows: Array, row_weights: Array) -> Array:
            """Return Σw, Σwz and Σwz² over the observed values, where z is the standardised value less `center`."""
            z = self.standardise(rows) * (self.scale > 0) - center
            observed = ~np.isnan(z)
            z[~observed] = 0.0
            return np.array([row_weights @ observed, row_weights @ z, row_weights @ z**2])

        blocks = as_blocks(table)
        total_weight, total, _ = blocks.weighted_map_reduce(partial(power_sums, 0.0), weights)
        total_weight = np.where(total_weight > 0, total_weight, 1.0)
        mean = total / total_weight
        _, _, squares = blocks.weighted_map_reduce(partial(power_sums, mean), weights)
        return ColumnScaler(self.location + self.scale * mean, self.scale * np.sqrt(squares / total_weight))

    def standardise(self, table: Array) -> Array:
        """Return (table − location)/scale. A column with a scale of 0 is only centred."""
        standard = table - self.location
        standard /= np.where(self.scale > 0, self.scale, 1.0)
        return standard

    def standardised_columns(
        self, table: Array, columns: Indices, spare: int = 0, expand: Callable[[Array], Array] = np.asarray
    ) -> Array:
        """Standardise some columns of `expand(table)`, a chunk of rows at a time. None of them may be constant.

        The result ends in `spare` more columns, which the caller must write.
        """
        standard = np.empty((len(table), len(columns) + spare))
        location = self.location[columns]
        scale = self.scale[columns]

        def standardise_chunk(rows: slice) -> None:
            chunk = np.require(expand(table[rows]), np.float64, ["C", "W"])
            _standardise(chunk, columns, location, scale, standard[rows])

        thread_map(standardise_chunk, _chunks(table))
        return standard


@dataclass(frozen=True, eq=False)
class ColumnSummary:
    """Each column's count, range, mean and standard deviation, in a form that merges without losing digits.

    All are of the observed values. The mean is `rough_mean` + `mean_correction`, a first estimate and its correction,
    because one number would round away the spread of a column far from 0.
    """

    count: Array
    minimum: Array
    maximum: Array
    rough_mean: Array
    mean_correction: Array
    std: Array

    @classmethod
    def of(cls, table: Array | Blocks[Array]) -> "ColumnSummary":
        """Summarise a table, in one pass over its blocks."""
        return as_blocks(table).map_reduce(cls._of_array, cls.merged)

    @classmethod
    def _of_array(cls, table: Array) -> "ColumnSummary":
        return reduce(cls.merged, thread_map(lambda rows: cls._of_chunk(table[rows]), _chunks(table)))

    @classmethod
    def _of_chunk(cls, table: Array) -> "ColumnSummary":
        table = np.require(table, np.float64, ["C", "W"])
        count, minimum, maximum = _counts_and_ranges(table)
        # Dividing by a power of two is exact, and keeps the squares within range. Halving first keeps the unit
        # itself finite next to the largest float.
        unit = power_of_two(np.where(count > 0, np.maximum(maximum, -minimum), 1.0) / 2)
        rough_mean, correction, std = _two_pass_moments(table, np.maximum(count, 1.0), unit) * unit
        return cls(count, minimum, maximum, rough_mean, correction, std)

    def merged(self, other: "ColumnSummary") -> "ColumnSummary":
        """Return the summary of both sets of rows together, by the pairwise update."""
        count = self.count + other.count
        share = other.count / np.maximum(count, 1.0)
        rough_mean = np.where(self.count > 0, self.rough_mean, other.rough_mean)
        delta = (other.rough_mean - rough_mean) + (other.mean_correction - self.mean_correction)
        within = np.hypot(np.sqrt(1 - share) * self.std, np.sqrt(share) * other.std)
        between = np.sqrt(share * (1 - share)) * delta
        return ColumnSummary(
            count=count,
            minimum=np.minimum(self.minimum, other.minimum),
            maximum=np.maximum(self.maximum, other.maximum),
            rough_mean=rough_mean,
            mean_correction=self.mean_correction + share * delta,
            std=np.hypot(within, between),
        )

    @property
    def scaler(self) -> ColumnScaler:
        """The scaler of these columns. A column that varies only by rounding counts as constant."""
        size = np.where(self.count > 0, np.maximum(self.maximum, -self.minimum), 0.0)
        varies = (self.maximum > self.minimum) & (self.std > _ROUNDING_SPREAD * size)
        location = np.where(self.maximum == self.minimum, self.maximum, self.rough_mean + self.mean_correction)
        return ColumnScaler(location, np.where(varies, self.std, 0.0))


def _chunks(table: Array) -> list[slice]:
    """Split the rows into slices. A table with no rows gets one, so that it still has a summary."""
    rows = max(_MIN_CHUNK_ROWS, _CHUNK_CELLS // max(table.shape[1], 1))
    return [slice(start, start + rows) for start in range(0, max(len(table), 1), rows)]


@compiled
def _standardise(table: Array, columns: Indices, location: Array, scale: Array, out: Array) -> None:
    for i in range(len(table)):
        for j, column in enumerate(columns):
            out[i, j] = (table[i, column] - location[j]) / scale[j]


@compiled
def _counts_and_ranges(table: Array) -> tuple[Array, Array, Array]:
    """Return each column's number of observed values, its minimum and its maximum."""
    d = table.shape[1]
    count = np.zeros(d)
    minimum = np.full(d, np.inf)
    maximum = np.full(d, -np.inf)
    for i in range(len(table)):
        for j in range(d):
            # Every comparison with NaN is false, even with itself, so missing values drop out without a branch.
            value = table[i, j]
            count[j] += value == value
            minimum[j] = value if value < minimum[j] else minimum[j]
            maximum[j] = value if value > maximum[j] else maximum[j]
    return count, minimum, maximum


@compiled
def _two_pass_moments(table: Array, count: Array, unit: Array) -> Array:
    """Return three rows, in multiples of `unit`: a rough mean, its correction, and the standard deviation.

    The correction is the rounding error of the first pass, which the second pass finds.
    """
    d = table.shape[1]
    moments = np.zeros((3, d))
    rough_mean = moments[0]
    correction = moments[1]
    squares = moments[2]
    for i in range(len(table)):
        for j in range(d):
            value = table[i, j] / unit[j]
            rough_mean[j] += value if value == value else 0.0
    for j in range(d):
        rough_mean[j] /= count[j]
    for i in range(len(table)):
        for j in range(d):
            value = table[i, j] / unit[j] - rough_mean[j]
            value = value if value == value else 0.0
            correction[j] += value
            squares[j] += value * value
    for j in range(d):
        correction[j] /= count[j]
        # The sum of squares gives way to the standard deviation, in place.
        squares[j] = np.sqrt(max(squares[j] / count[j] - correction[j] ** 2, 0.0))
    return moments
