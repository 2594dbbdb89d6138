"""Standardising columns by the cells that are present."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from rifle_cvx._utils.blocks import Blocks, as_blocks
from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.psd import EPSILON
from rifle_cvx._utils.rounding import power_of_two
from rifle_cvx._utils.threads import thread_map
from rifle_cvx._utils.weights import Weights

_CHUNK_CELLS = 200_000


@dataclass(frozen=True, eq=False)
class Units:
    """Each column's mean and standard deviation. `scale` is 0 for a column that is constant or empty."""

    location: Array
    scale: Array

    @classmethod
    def of(cls, table: Array | Blocks[Array], weights: Weights = None) -> "Units":
        return ColumnSummary.of(table).units.weighted(table, weights)

    def weighted(self, table: Array | Blocks[Array], weights: Weights) -> "Units":
        """From a table's plain units, those of the population that its weighted rows stand for."""
        if weights is None:
            return self

        def sums(middle: Array | float, rows: Array, own: Array) -> Array:
            apart = self.standardise(rows) * (self.scale > 0) - middle
            seen = ~np.isnan(apart)
            apart[~seen] = 0.0
            return np.array([own @ seen, own @ apart, own @ apart**2])

        mass, total, _ = as_blocks(table).weighted_total(partial(sums, 0.0), weights)
        mass = np.where(mass > 0, mass, 1.0)
        squares = as_blocks(table).weighted_total(partial(sums, total / mass), weights)[2]
        return Units(self.location + self.scale * (total / mass), self.scale * np.sqrt(squares / mass))

    def standardise(self, table: Array) -> Array:
        standard = table - self.location
        standard /= np.where(self.scale > 0, self.scale, 1.0)
        return standard

    def standardised_columns(
        self, table: Array, columns: Indices, spare: int = 0, expand: Callable[[Array], Array] = np.asarray
    ) -> Array:
        """Some columns of `expand(table)` that vary, standardised a chunk at a time, with room for `spare` more."""
        found = np.empty((len(table), len(columns) + spare))
        location, scale = self.location[columns], self.scale[columns]

        def fill(rows: slice) -> None:
            _standardise(np.require(expand(table[rows]), np.float64, ["C", "W"]), columns, location, scale, found[rows])

        thread_map(fill, _chunks(table))
        return found


@dataclass(frozen=True, eq=False)
class ColumnSummary:
    """Each column's count, range, mean and deviation, in a form that merges without losing digits.

    The mean is `anchor` + `offset`, because one number would round away the spread of a column far from 0.
    """

    count: Array
    least: Array
    most: Array
    anchor: Array
    offset: Array
    deviation: Array

    @classmethod
    def of(cls, table: Array | Blocks[Array]) -> "ColumnSummary":
        return as_blocks(table).total(cls._of_array, cls.merged)

    @classmethod
    def _of_array(cls, table: Array) -> "ColumnSummary":
        return reduce(cls.merged, thread_map(lambda rows: cls._of_chunk(table[rows]), _chunks(table)))

    @classmethod
    def _of_chunk(cls, table: Array) -> "ColumnSummary":
        table = np.require(table, np.float64, ["C", "W"])
        count, least, most = _ranges(table)
        # Dividing by a power of two is exact, and keeps the squares within range.
        unit = power_of_two(np.where(count > 0, np.maximum(most, -least), 1.0) / 2)
        anchor, offset, deviation = _spreads(table, np.maximum(count, 1.0), unit) * unit
        return cls(count, least, most, anchor, offset, deviation)

    def merged(self, other: "ColumnSummary") -> "ColumnSummary":
        count = self.count + other.count
        share = other.count / np.maximum(count, 1.0)
        anchor = np.where(self.count > 0, self.anchor, other.anchor)
        apart = (other.anchor - anchor) + (other.offset - self.offset)
        within = np.hypot(np.sqrt(1 - share) * self.deviation, np.sqrt(share) * other.deviation)
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        deviation = np.hypot(within, np.sqrt(share * (1 - share)) * apart)
        return ColumnSummary(count, least, most, anchor, self.offset + share * apart, deviation)

    @property
    def units(self) -> Units:
        size = np.where(self.count > 0, np.maximum(self.most, -self.least), 0.0)
        varies = (self.most > self.least) & (self.deviation > 4 * EPSILON * size)
        location = np.where(self.most == self.least, self.most, self.anchor + self.offset)
        return Units(location, np.where(varies, self.deviation, 0.0))


def _chunks(table: Array) -> list[slice]:
    rows = max(256, _CHUNK_CELLS // max(table.shape[1], 1))
    return [slice(start, start + rows) for start in range(0, max(len(table), 1), rows)]


@compiled
def _standardise(table: Array, columns: Indices, location: Array, scale: Array, out: Array) -> None:
    for i in range(len(table)):
        for j, column in enumerate(columns):
            out[i, j] = (table[i, column] - location[j]) / scale[j]


@compiled
def _ranges(table: Array) -> tuple[Array, Array, Array]:
    d = table.shape[1]
    count, least, most = np.zeros(d), np.full(d, np.inf), np.full(d, -np.inf)
    for i in range(len(table)):
        for j in range(d):
            value = table[i, j]
            count[j] += value == value
            least[j] = value if value < least[j] else least[j]
            most[j] = value if value > most[j] else most[j]
    return count, least, most


@compiled
def _spreads(table: Array, count: Array, unit: Array) -> Array:
    """Rows of anchor, offset and deviation, in `unit`s. The second pass finds the first one's rounding."""
    d = table.shape[1]
    found = np.zeros((3, d))
    anchor, offset, squares = found[0], found[1], found[2]
    for i in range(len(table)):
        for j in range(d):
            value = table[i, j] / unit[j]
            anchor[j] += value if value == value else 0.0
    for j in range(d):
        anchor[j] /= count[j]
    for i in range(len(table)):
        for j in range(d):
            value = table[i, j] / unit[j] - anchor[j]
            value = value if value == value else 0.0
            offset[j] += value
            squares[j] += value * value
    for j in range(d):
        offset[j] /= count[j]
        squares[j] = np.sqrt(max(squares[j] / count[j] - offset[j] ** 2, 0.0))
    return found
