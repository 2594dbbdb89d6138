"""Moments by pairwise deletion (available-case analysis), and their standard errors.

For the product g = zᵢzⱼ, over the m rows that hold both columns, the estimate is ḡ = Σg/m and its variance is
(Σg²/m − ḡ²)/m. With survey weights w, the estimate is ḡ = Σwg/Σw and its linearised variance is Σw²(g − ḡ)²/(Σw)²,
which holds even if the weights depend on the values.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks, add_results, as_blocks
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.threads import thread_map
from rifle_cvx._utils.weights import Weights

# Rows are summed this many at a time, so that memory does not grow with the table.
_BLOCK_ROWS = 1024
# A task needs about this many operations to repay its own d×d sums. The tasks depend on the table alone, never on
# the thread count, so that sums are reproducible.
_WORK_PER_TASK = 5e7
_MAX_TASKS = 8
# What a cell costs beside its d products, in operations.
_CELL_OVERHEAD = 50
# A thread for each share of the rows does better than BLAS's own threads, until the matrices are this large.
_MAX_THREADED_COLUMNS = 1000
# The sample variance of m products can be 0. It is kept above 3/m of its value for independent normal
# columns, after the rule of three: what was not seen in m rows may still happen 3/m of the time.
_RULE_OF_THREE = 3.0


class MeanAndSecond(NamedTuple):
    """An array for E[z] and one for E[zz']: their estimates, or their standard errors."""

    mean: Array
    second: Array


class WeightedSums(NamedTuple):
    """Σwz, Σwzz' and Σw, over the rows that hold each column or pair."""

    values: Array
    products: Array
    counts: Array


def row_blocks(table: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Yield each block's slice of the rows, its values with 0 where they are missing, and 1 where they are observed."""
    for start in range(0, len(table), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        observed = ~np.isnan(table[rows])
        yield rows, np.where(observed, table[rows], 0.0), observed.astype(np.float64)


def weighted_sums(table: Array, weights: Array) -> WeightedSums:
    """Sum the values, their products and the pair counts, with each row counted `weights` times."""
    d = table.shape[1]
    sums = np.zeros(d)
    products = np.zeros((d, d))
    counts = np.zeros((d, d))
    for rows, values, observed in row_blocks(table):
        sums += weights[rows] @ values
        root_weights = np.sqrt(weights[rows])[:, None]
        values *= root_weights
        observed *= root_weights
        products += values.T @ values
        counts += observed.T @ observed
    return WeightedSums(sums, products, counts)


def weighted_moments(table: Array | Blocks[Array], weights: Array) -> MeanAndSecond:
    """Estimate E[z] and E[zz'] pairwise, with each row counted `weights` times; NaN where no row counts."""
    blocks = as_blocks(table)
    sums, products, counts = reduce(add_results, blocks.results(weighted_sums, blocks.split(weights)))
    counts[counts == 0] = np.nan
    return MeanAndSecond(sums / counts.diagonal(), products / counts)


class PairwiseSums:
    """The pairwise estimate and its analytic standard errors, from Σzᵢ, Σzᵢzⱼ, Σzᵢ²zⱼ² and the pair counts.

    `mass` is Σw and `squared_mass` is Σw², over the rows that hold each pair. Without weights both are the counts.
    """

    def __init__(self, sums: Array, products: Array, fourth_powers: Array, counts: Array) -> None:
        self.counts = counts
        self.mass = counts
        self.squared_mass = counts
        self._sample_sizes = np.maximum(counts, 1.0)
        self.mean = sums / self._sample_sizes.diagonal()
        self.second = products / self._sample_sizes
        self._column_variance = np.maximum(self.second.diagonal() - self.mean**2, 0.0)
        # Divided by the sample sizes, these two are the squared standard errors.
        self._mean_variance = self._column_variance
        self._product_variance = np.maximum(fourth_powers / self._sample_sizes - self.second**2, 0.0)

    @classmethod
    def of(cls, table: Array | Blocks[Array], weights: Weights = None) -> "PairwiseSums":
        """Sum over a table or its blocks, with survey weights if they are given."""
        if weights is not None:
            return SurveySums(*as_blocks(table).weighted_map_reduce(_survey_sums, weights))
        return cls(*as_blocks(table).map_reduce(_threaded_sums))

    def analytic_errors(self) -> MeanAndSecond:
        """Return the standard errors to which the bootstrap's standard deviations tend."""
        return MeanAndSecond(
            mean=np.sqrt(self._mean_variance / self._sample_sizes.diagonal()),
            second=np.sqrt(self._product_variance / self._sample_sizes),
        )

    def error_floor(self) -> Array:
        """Return the least standard error that each second moment is given, by the rule of three."""
        # For independent normal columns, Var(zᵢzⱼ) = σᵢ²σⱼ² + σᵢ²μⱼ² + σⱼ²μᵢ². Var(zᵢ²) is twice that at j = i.
        cross = np.outer(self._column_variance, self.mean**2)
        normal_variance = np.outer(self._column_variance, self._column_variance) + cross + cross.T
        normal_variance[np.diag_indices_from(normal_variance)] *= 2
        return np.sqrt(normal_variance * np.minimum(1.0, _RULE_OF_THREE / self._sample_sizes) / self._sample_sizes)

    def floored_second_errors(self) -> Array:
        """Return the second moment's analytic standard errors, raised to their floor."""
        return np.maximum(self.analytic_errors().second, self.error_floor())


class SurveySums(PairwiseSums):
    """The pairwise estimate and its standard errors for weighted rows, whose effective sample size is (Σw)²/Σw².

    `masses`, `sums` and `products` each have a first axis of length 2: the sum weighted by w, and then by w².
    `fourth_powers` is weighted by w² alone, and `counts` is unweighted.
    """

    def __init__(self, counts: Array, masses: Array, sums: Array, products: Array, fourth_powers: Array) -> None:
        self.counts = counts
        self.mass, self.squared_mass = masses
        mass, squared_mass = np.where(counts > 0, masses, 1.0)
        sums_by_w, sums_by_w2 = sums
        products_by_w, products_by_w2 = products
        self._sample_sizes = mass**2 / squared_mass
        self.mean = sums_by_w / mass.diagonal()
        self.second = products_by_w / mass
        self._column_variance = np.maximum(self.second.diagonal() - self.mean**2, 0.0)
        self._mean_variance = mean_square_about(
            self.mean, sums_by_w2, products_by_w2.diagonal(), squared_mass.diagonal()
        )
        self._product_variance = mean_square_about(self.second, products_by_w2, fourth_powers, squared_mass)


def mean_square_about(centre: Array, total: Array, squares: Array, mass: Array) -> Array:
    """Return the mean of (g − centre)², given `total` = Σg, `squares` = Σg² and `mass` = Σ1, all weighted alike."""
    return np.maximum(squares / mass - centre * (2 * (total / mass) - centre), 0.0)


def _survey_sums(table: Array, weights: Array) -> tuple[Array, ...]:
    """Return the arguments of `SurveySums`."""
    d = table.shape[1]
    counts = np.zeros((d, d))
    masses = np.zeros((2, d, d))
    sums = np.zeros((2, d))
    products = np.zeros((2, d, d))
    fourth_powers = np.zeros((d, d))
    for rows, values, observed in row_blocks(table):
        w = weights[rows, None]
        counts += _gram(observed)
        fourth_powers += _gram(values**2 * w)
        # A Gram matrix squares the factor on its rows, so layer 0 is weighted by w and layer 1 by w².
        for layer, root in enumerate((np.sqrt(w), w)):
            masses[layer] += _gram(observed * root)
            products[layer] += _gram(values * root)
            sums[layer] += root[:, 0] ** 2 @ values
    return counts, masses, sums, products, fourth_powers


def _gram(rows: Array) -> Array:
    return rows.T @ rows


def _threaded_sums(table: Array) -> tuple[Array, ...]:
    """Compute `_unweighted_sums`, with the rows shared among threads."""
    n, d = table.shape
    n_tasks = 1
    if d <= _MAX_THREADED_COLUMNS:
        n_tasks = int(np.clip(n * d * (d + _CELL_OVERHEAD) / _WORK_PER_TASK, 1, _MAX_TASKS))
    return reduce(add_results, thread_map(_unweighted_sums, np.array_split(table, n_tasks)))


def _unweighted_sums(table: Array) -> tuple[Array, ...]:
    """Return the arguments of `PairwiseSums`."""
    d = table.shape[1]
    sums = np.zeros(d)
    products = np.zeros((d, d))
    fourth_powers = np.zeros((d, d))
    counts = np.zeros((d, d))
    block_shape = (min(len(table), _BLOCK_ROWS), d)
    value_buffer = np.empty(block_shape)
    square_buffer = np.empty(block_shape)
    # Single precision counts a block's rows exactly, in half the time.
    mask_buffer = np.empty(block_shape, dtype=np.float32)
    for start in range(0, len(table), _BLOCK_ROWS):
        block = np.require(table[start : start + _BLOCK_ROWS], np.float64, ["C", "W"])
        values = value_buffer[: len(block)]
        squares = square_buffer[: len(block)]
        observed = mask_buffer[: len(block)]
        _unpack_block(block, values, squares, observed, sums)
        products += values.T @ values
        fourth_powers += squares.T @ squares
        counts += observed.T @ observed
    return sums, products, fourth_powers, counts


@compiled
def _unpack_block(block: Array, values: Array, squares: Array, observed: np.ndarray, sums: Array) -> None:
    """In one pass, write the values and squares (0 where missing) and the mask, and add to the column sums."""
    for i in range(len(block)):
        for j in range(block.shape[1]):
            is_observed = block[i, j] == block[i, j]  # Only NaN differs from itself.
            value = block[i, j] if is_observed else 0.0
            values[i, j] = value
            squares[i, j] = value * value
            observed[i, j] = is_observed
            sums[j] += value
