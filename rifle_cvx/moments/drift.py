"""How far moments may lie from those of the rows that were seen, if gaps depend on their own value.

Take a product g = zᵢzⱼ that a share q of the rows lack. Let their density be between 1/Γ and Γ times that of
the other rows. Then for any t,

    E g ≤ E[g + q·s | seen],   s = (Γ − 1)(g − t)₊ + (1 − 1/Γ)(t − g)₊,

and the bound is sharp when t leaves 1/(Γ + 1) of the values above it. The lower end is that of −g.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks, sampled_weights
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.weights import Weights
from rifle_cvx.moments.pairwise import PairwiseSums, spread_about

# Every t gives a bound, so a sample of the rows is enough to place it.
_SORTED_PRODUCTS, _SORTED_ROWS = 1e8, (1000, 20_000)


class Drift(NamedTuple):
    """For the lower and the upper end of each entry: its distance from the centre, and its standard error as a
    multiple of the entry's own.
    """

    reach: Array
    stretch: Array

    def widths(self, errors: Array) -> Array:
        """The distances to both ends, once each has sampling `errors` added."""
        return self.reach + self.stretch * errors


def check_gamma(gamma: float) -> float:
    if isinstance(gamma, bool) or not isinstance(gamma, int | float | np.number) or not 1 <= gamma < np.inf:
        raise ValueError(f"gamma is an odds ratio, and must be a finite number of at least 1; got {gamma!r}")
    return float(gamma)


def drifts(
    table: Blocks[Array], mean: Array, second: Array, gamma: float, weights: Weights = None
) -> tuple[Drift, Drift]:
    """Of the mean and the second moment. Both ends are pairwise, but are moved out to hold a centre that is not."""
    d = len(mean)
    # A mean is the product with a column of ones.
    rows = table.map(lambda block: np.column_stack([block, np.ones(len(block))]))
    sums, most = PairwiseSums.of(rows, weights), int(np.clip(_SORTED_PRODUCTS / (d + 1) ** 2, *_SORTED_ROWS))
    whole, whole_squared = sums.mass[d, d], sums.squared_mass[d, d]
    unseen = np.maximum(1 - sums.mass / whole, 0.0) * (sums.counts < sums.counts[d, d])
    mass, squared = np.where(sums.counts > 0, [sums.mass, sums.squared_mass], 1.0)
    pivots = _pivots(rows.sample(most), gamma, sampled_weights(weights, most))

    def totals(by: Weights) -> Array:
        lower = rows.weighted_total(partial(_block_sums, pivots, unseen, gamma), by)
        return lower + np.tril(lower, -1).swapaxes(-1, -2)

    by_weight = totals(weights)
    _, total, squares = by_weight if weights is None else totals(weights**2)
    slack, first, _ = by_weight / mass
    variances = spread_about(first, total, squares, squared) / (mass**2 / squared)
    # The share q is estimated too.
    lacking = whole_squared - sums.squared_mass
    variances += slack**2 * spread_about(unseen, lacking, lacking, whole_squared) / (whole**2 / whole_squared)
    errors = np.maximum(sums.analytic_errors()[1], sums.error_floor())
    stretch = np.where(unseen > 0, np.maximum(np.sqrt(variances) / np.where(errors > 0, errors, np.inf), 1.0), 1.0)
    off_centre = sums.second - np.block([[second, mean[:, None]], [mean, 1.0]])
    reach = np.maximum(unseen * slack + [-off_centre, off_centre], 0.0)
    # A pair that no two rows hold has the range that Cauchy–Schwarz allows, which grows with the diagonal.
    squared = np.append(second.diagonal(), 1.0)
    before, after = np.sqrt(squared), np.sqrt(squared + reach[1].diagonal())
    blind = (sums.counts < 2) & ~np.eye(d + 1, dtype=bool)
    reach = np.where(blind, np.outer(after, after) - np.outer(before, before), reach)
    stretch = np.where(blind, 1.0, stretch)
    return Drift(reach[:, d, :d], stretch[:, d, :d]), Drift(reach[:, :d, :d], stretch[:, :d, :d])


def _pivots(rows: Array, gamma: float, weights: Weights) -> Array:
    """The best t for each end of each pair, in the lower triangle."""
    found = np.zeros((2, rows.shape[1], rows.shape[1]))
    for i, column in enumerate(rows.T):
        unsorted = rows.T[: i + 1] * column
        products = np.sort(unsorted, axis=1)
        if weights is None:
            counts = np.count_nonzero(~np.isnan(products), axis=1)
            tail = (counts / (gamma + 1)).astype(np.intp)
            places = [tail, counts - 1 - tail]
        else:
            below = np.cumsum(weights[np.argsort(unsorted, axis=1)] * ~np.isnan(products), axis=1)
            places = [np.argmax(below >= below[:, -1:] * (odds / (gamma + 1)), axis=1) for odds in (1, gamma)]
        found[:, i, : i + 1] = np.nan_to_num(products[np.arange(i + 1), places])
    return found


def _block_sums(pivots: Array, unseen: Array, gamma: float, rows: Array, weights: Weights = None) -> Array:
    return _sums(pivots, unseen, gamma, rows, np.ones(len(rows)) if weights is None else weights)


@compiled
def _sums(pivots: Array, unseen: Array, gamma: float, rows: Array, weights: Array) -> Array:
    """Weighted Σs, Σu and Σu² for each end, in the lower triangle, where u = ±(g − t) + q·s."""
    d = rows.shape[1]
    found = np.zeros((3, 2, d, d))
    for number, weight in enumerate(weights):
        row = rows[number]
        seen = np.flatnonzero(row == row)
        for place, i in enumerate(seen):
            for j in seen[: place + 1]:
                for end in range(2):
                    beyond = (2 * end - 1) * (row[i] * row[j] - pivots[end, i, j])
                    slack = max((gamma - 1) * beyond, (1 / gamma - 1) * beyond)
                    tilted = beyond + unseen[i, j] * slack
                    found[0, end, i, j] += weight * slack
                    found[1, end, i, j] += weight * tilted
                    found[2, end, i, j] += weight * tilted * tilted
    return found
