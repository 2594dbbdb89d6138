"""Moments from the rows where each pair of columns is present, and their standard errors."""

from collections.abc import Iterator

import numpy as np

from rifle_cvx.support.checks import Array

_BLOCK_ROWS = 4096
# The sample variance of m products can be 0. It is kept above 3/m of its value for independent normal
# columns, after the rule of three: what was not seen in m rows may still happen 3/m of the time.
_FLOOR_ROWS = 3.0


def _blocks(table: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Row blocks as (rows, zero-filled values, mask), so that memory does not grow with the table."""
    for start in range(0, len(table), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        seen = ~np.isnan(table[rows])
        yield rows, np.where(seen, table[rows], 0.0), seen.astype(np.float64)


def weighted_moments(table: Array, weights: Array) -> tuple[Array, Array]:
    """Pairwise E[z] and E[zz'] with each row counted `weights` times; NaN where no row counts."""
    d = table.shape[1]
    sums, products, counts = np.zeros(d), np.zeros((d, d)), np.zeros((d, d))
    for rows, values, seen in _blocks(table):
        sums += weights[rows] @ values
        root = np.sqrt(weights[rows])[:, None]
        values *= root
        seen *= root
        products += values.T @ values
        counts += seen.T @ seen
    counts[counts == 0] = np.nan
    return sums / counts.diagonal(), products / counts


class PairwiseSums:
    """The three matrix products that give the pairwise centre and its analytic standard errors."""

    def __init__(self, table: Array) -> None:
        d = table.shape[1]
        sums, products, fourth, self.counts = np.zeros(d), *np.zeros((3, d, d))
        for _, values, seen in _blocks(table):
            sums += values.sum(axis=0)
            products += values.T @ values
            self.counts += seen.T @ seen
            values *= values
            fourth += values.T @ values
        self._rows = np.maximum(self.counts, 1.0)
        self.mean = sums / self._rows.diagonal()
        self.second = products / self._rows
        self._product_variance = np.maximum(fourth / self._rows - self.second**2, 0.0)
        self._variance = np.maximum(self.second.diagonal() - self.mean**2, 0.0)

    def analytic_errors(self) -> tuple[Array, Array]:
        """What the bootstrap's standard deviations tend to, for the mean and the second moment."""
        return np.sqrt(self._variance / self._rows.diagonal()), np.sqrt(self._product_variance / self._rows)

    def error_floor(self) -> Array:
        cross = np.outer(self._variance, self.mean**2)
        independent = np.outer(self._variance, self._variance) + cross + cross.T
        independent[np.diag_indices_from(independent)] *= 2
        return np.sqrt(independent * np.minimum(1.0, _FLOOR_ROWS / self._rows) / self._rows)
