"""Moments from the rows where each pair of columns is present, and their standard errors."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from rifle_cvx._utils.blocks import Blocks, added, as_blocks
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.threads import thread_map
from rifle_cvx._utils.weights import Weights

_BLOCK_ROWS = 1024
# The shares depend on the table alone, never on the thread count, so that sums are reproducible.
_MOST_SHARES, _SHARE_WORK, _SHARED_UP_TO = 8, 5e7, 1000
# The sample variance of m products can be 0. It is kept above 3/m of its value for independent normal
# columns, after the rule of three: what was not seen in m rows may still happen 3/m of the time.
_FLOOR_ROWS = 3.0


def row_blocks(table: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Row blocks as (rows, zero-filled values, mask), so that memory does not grow with the table."""
    for start in range(0, len(table), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        seen = ~np.isnan(table[rows])
        yield rows, np.where(seen, table[rows], 0.0), seen.astype(np.float64)


def weighted_sums(table: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Σz, Σzz' and the pair counts, with each row counted `weights` times."""
    d = table.shape[1]
    sums, products, counts = np.zeros(d), np.zeros((d, d)), np.zeros((d, d))
    for rows, values, seen in row_blocks(table):
        sums += weights[rows] @ values
        root = np.sqrt(weights[rows])[:, None]
        values *= root
        seen *= root
        products += values.T @ values
        counts += seen.T @ seen
    return sums, products, counts


def weighted_moments(table: Array | Blocks[Array], weights: Array) -> tuple[Array, Array]:
    """Pairwise E[z] and E[zz'] with each row counted `weights` times; NaN where no row counts."""
    blocks = as_blocks(table)
    sums, products, counts = reduce(added, blocks.each(weighted_sums, blocks.split(weights)))
    counts[counts == 0] = np.nan
    return sums / counts.diagonal(), products / counts


class PairwiseSums:
    """The pairwise centre and its analytic standard errors, from Σz, Σzz', Σz²z²' and the pair counts."""

    def __init__(self, sums: Array, products: Array, fourth: Array, counts: Array) -> None:
        self.counts, self._rows = counts, np.maximum(counts, 1.0)
        self.mass = self.squared_mass = counts
        self.mean = sums / self._rows.diagonal()
        self.second = products / self._rows
        self._product_variance = np.maximum(fourth / self._rows - self.second**2, 0.0)
        self._variance = self._mean_variance = np.maximum(self.second.diagonal() - self.mean**2, 0.0)

    @classmethod
    def of(cls, table: Array | Blocks[Array], weights: Weights = None) -> "PairwiseSums":
        if weights is not None:
            return SurveySums(*as_blocks(table).weighted_total(_survey_sums, weights))
        return cls(*as_blocks(table).total(_shared_out))

    def analytic_errors(self) -> tuple[Array, Array]:
        """What the bootstrap's standard deviations tend to, for the mean and the second moment."""
        return np.sqrt(self._mean_variance / self._rows.diagonal()), np.sqrt(self._product_variance / self._rows)

    def error_floor(self) -> Array:
        cross = np.outer(self._variance, self.mean**2)
        independent = np.outer(self._variance, self._variance) + cross + cross.T
        independent[np.diag_indices_from(independent)] *= 2
        return np.sqrt(independent * np.minimum(1.0, _FLOOR_ROWS / self._rows) / self._rows)


class SurveySums(PairwiseSums):
    """The same for weighted rows. A centre ḡ = Σwg/Σw has the variance Σw²(g − ḡ)²/(Σw)², which holds even if the
    weights depend on the values. `mass` is Σw and `squared_mass` is Σw², over the rows that hold each pair.
    """

    def __init__(self, counts: Array, masses: Array, sums: Array, products: Array, fourth: Array) -> None:
        """`masses`, `sums` and `products` are each by the weights, and then by their squares, as `fourth` is."""
        self.counts, (self.mass, self.squared_mass) = counts, masses
        mass, squared = np.where(counts > 0, masses, 1.0)
        self._rows = mass**2 / squared
        self.mean, self.second = sums[0] / mass.diagonal(), products[0] / mass
        self._variance = np.maximum(self.second.diagonal() - self.mean**2, 0.0)
        self._mean_variance = spread_about(self.mean, sums[1], products[1].diagonal(), squared.diagonal())
        self._product_variance = spread_about(self.second, products[1], fourth, squared)


def spread_about(centre: Array, total: Array, squares: Array, mass: Array) -> Array:
    """The mean of (g − centre)², from the sums of g, g² and 1."""
    return np.maximum(squares / mass - centre * (2 * (total / mass) - centre), 0.0)


def _survey_sums(table: Array, weights: Array) -> tuple[Array, ...]:
    d = table.shape[1]
    (counts, fourth), (masses, products), sums = np.zeros((2, d, d)), np.zeros((2, 2, d, d)), np.zeros((2, d))
    for rows, values, seen in row_blocks(table):
        own = weights[rows, None]
        counts += _gram(seen)
        fourth += _gram(values**2 * own)
        for power, root in enumerate((np.sqrt(own), own)):
            masses[power] += _gram(seen * root)
            products[power] += _gram(values * root)
            sums[power] += root[:, 0] ** 2 @ values
    return counts, masses, sums, products, fourth


def _gram(rows: Array) -> Array:
    return rows.T @ rows


def _shared_out(table: Array) -> tuple[Array, ...]:
    """A thread for each share of the rows does better than BLAS's own threads, until the matrices are large."""
    n, d = table.shape
    shares = int(np.clip(n * d * (d + 50) / _SHARE_WORK, 1, _MOST_SHARES)) if d <= _SHARED_UP_TO else 1
    return reduce(added, thread_map(_power_sums, np.array_split(table, shares)))


def _power_sums(table: Array) -> tuple[Array, ...]:
    d = table.shape[1]
    sums, products, fourth, counts = np.zeros(d), *np.zeros((3, d, d))
    buffers = np.empty((2, min(len(table), _BLOCK_ROWS), d))
    # Single precision counts a block's rows exactly, in half the time.
    mask = np.empty(buffers.shape[1:], dtype=np.float32)
    for start in range(0, len(table), _BLOCK_ROWS):
        block = np.require(table[start : start + _BLOCK_ROWS], np.float64, ["C", "W"])
        values, squares, seen = buffers[0, : len(block)], buffers[1, : len(block)], mask[: len(block)]
        _split(block, values, squares, seen, sums)
        products += values.T @ values
        fourth += squares.T @ squares
        counts += seen.T @ seen
    return sums, products, fourth, counts


@compiled
def _split(block: Array, values: Array, squares: Array, seen: np.ndarray, sums: Array) -> None:
    for i in range(len(block)):
        for j in range(block.shape[1]):
            present = block[i, j] == block[i, j]
            value = block[i, j] if present else 0.0
            values[i, j], squares[i, j], seen[i, j] = value, value * value, present
            sums[j] += value
