"""Sensitivity bounds on moments under MNAR, by the marginal sensitivity model.

Take a product g = zᵢzⱼ that a share q of the rows lack. Let their density be between 1/Γ and Γ times that of
the other rows. Then for any threshold t,

    E g ≤ E[g + q·s | observed],   s = (Γ − 1)(g − t)₊ + (1 − 1/Γ)(t − g)₊,

and the bound is sharp when t leaves 1/(Γ + 1) of the values above it. The lower bound is that of −g. We call s
the slack. An array for both bounds has the lower one first, on an axis of length 2.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks, sampled_weights
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.weights import Weights
from rifle_cvx.moments.pairwise import PairwiseSums, mean_square_about

# Every t gives a valid bound, so a sample of the rows is enough to place it. These limit the cost of sorting.
_MAX_SORTED_PRODUCTS = 1e8
_MIN_SORTED_ROWS = 1000
_MAX_SORTED_ROWS = 20_000


class SensitivityBounds(NamedTuple):
    """The lower and upper sensitivity bounds of each entry of a moment.

    `distances` is a bound's distance from the estimate. `error_ratios` is its standard error, as a multiple of the
    entry's own.
    """

    distances: Array
    error_ratios: Array

    def widths(self, errors: Array) -> Array:
        """Return the distances to both bounds, once each has the sampling `errors` added."""
        return self.distances + self.error_ratios * errors


class MomentBounds(NamedTuple):
    """The sensitivity bounds of the mean and of the second moment."""

    mean: SensitivityBounds
    second: SensitivityBounds


def check_gamma(gamma: float) -> float:
    """Return Γ as a float, or raise unless it is a finite number of at least 1."""
    if isinstance(gamma, bool) or not isinstance(gamma, int | float | np.number) or not 1 <= gamma < np.inf:
        raise ValueError(f"gamma is an odds ratio, and must be a finite number of at least 1; got {gamma!r}")
    return float(gamma)


def sensitivity_bounds(
    table: Blocks[Array], mean: Array, second: Array, gamma: float, weights: Weights = None
) -> MomentBounds:
    """Bound the moments, as distances from `mean` and `second`.

    The bounds come from pairwise deletion. An estimate by EM may lie beyond one, which is then moved out to it.
    """
    d = len(mean)
    # A mean is the product with a column of ones, which becomes column d.
    rows = table.map(lambda block: np.column_stack([block, np.ones(len(block))]))
    sums = PairwiseSums.of(rows, weights)
    pairwise_distances, bound_errors = _pairwise_bounds(rows, sums, gamma, weights)

    errors = sums.floored_second_errors()
    error_ratios = np.maximum(bound_errors / np.where(errors > 0, errors, np.inf), 1.0)
    error_ratios = np.where(_missing_shares(sums) > 0, error_ratios, 1.0)
    # The block matrix is the given estimate of the second moment of (z, 1).
    pairwise_offset = sums.second - np.block([[second, mean[:, None]], [mean, 1.0]])
    distances = np.maximum(pairwise_distances + np.array([-pairwise_offset, pairwise_offset]), 0.0)

    # A pair held by fewer than two rows already has the Cauchy–Schwarz range. That range grows by this much when the
    # diagonal rises to its upper bound.
    diagonal = np.append(second.diagonal(), 1.0)
    roots = np.sqrt(diagonal)
    upper_roots = np.sqrt(diagonal + distances[1].diagonal())
    is_unobserved = (sums.counts < 2) & ~np.eye(d + 1, dtype=bool)
    distances = np.where(is_unobserved, np.outer(upper_roots, upper_roots) - np.outer(roots, roots), distances)
    error_ratios = np.where(is_unobserved, 1.0, error_ratios)
    return MomentBounds(
        mean=SensitivityBounds(distances[:, d, :d], error_ratios[:, d, :d]),
        second=SensitivityBounds(distances[:, :d, :d], error_ratios[:, :d, :d]),
    )


def _missing_shares(sums: PairwiseSums) -> Array:
    """Return q for each pair, given that the last column is complete. It is exactly 0 if no row lacks the pair."""
    return np.maximum(1 - sums.mass / sums.mass[-1, -1], 0.0) * (sums.counts < sums.counts[-1, -1])


def _pairwise_bounds(rows: Blocks[Array], sums: PairwiseSums, gamma: float, weights: Weights) -> tuple[Array, Array]:
    """Return each bound's distance q·E[s] from the pairwise estimate, and the bound's standard error.

    Up to its sign and the constant t, a bound is the mean of u = ±(g − t) + q·s, so its error comes from that of u.
    """
    n_sorted = int(np.clip(_MAX_SORTED_PRODUCTS / len(sums.mean) ** 2, _MIN_SORTED_ROWS, _MAX_SORTED_ROWS))
    thresholds = _best_thresholds(rows.sample(n_sorted), gamma, sampled_weights(weights, n_sorted))
    q = _missing_shares(sums)

    def totals(row_weights: Weights) -> Array:
        triangle = rows.weighted_map_reduce(partial(_block_sums, thresholds, q, gamma), row_weights)
        return triangle + np.tril(triangle, -1).swapaxes(-1, -2)

    by_weight = totals(weights)
    by_squared_weight = by_weight if weights is None else totals(weights**2)
    mass, squared_mass = np.where(sums.counts > 0, [sums.mass, sums.squared_mass], 1.0)
    mean_slack, mean_u, _ = by_weight / mass
    _, total_u, total_squared_u = by_squared_weight
    variances = mean_square_about(mean_u, total_u, total_squared_u, squared_mass) / (mass**2 / squared_mass)

    # The share q is estimated too, which adds a term by the delta method. It is the mean of an indicator, whose sum
    # and sum of squares are both `missing_mass`.
    table_squared_mass = sums.squared_mass[-1, -1]
    effective_rows = sums.mass[-1, -1] ** 2 / table_squared_mass
    missing_mass = table_squared_mass - sums.squared_mass
    variances += mean_slack**2 * mean_square_about(q, missing_mass, missing_mass, table_squared_mass) / effective_rows
    return q * mean_slack, np.sqrt(variances)


def _best_thresholds(rows: Array, gamma: float, weights: Weights) -> Array:
    """Return the quantiles of each product at 1/(Γ + 1) and Γ/(Γ + 1), in the lower triangle."""
    thresholds = np.zeros((2, rows.shape[1], rows.shape[1]))
    for i, column in enumerate(rows.T):
        unsorted = rows.T[: i + 1] * column
        products = np.sort(unsorted, axis=1)  # NaN sorts last.
        if weights is None:
            counts = np.count_nonzero(~np.isnan(products), axis=1)
            tail = (counts / (gamma + 1)).astype(np.intp)
            ranks = [tail, counts - 1 - tail]
        else:
            cumulative = np.cumsum(weights[np.argsort(unsorted, axis=1)] * ~np.isnan(products), axis=1)
            total = cumulative[:, -1:]
            ranks = [np.argmax(cumulative >= total * (odds / (gamma + 1)), axis=1) for odds in (1, gamma)]
        # A pair that no sampled row holds gets t = 0, which is valid like any other.
        thresholds[:, i, : i + 1] = np.nan_to_num(products[np.arange(i + 1), ranks])
    return thresholds


def _block_sums(thresholds: Array, q: Array, gamma: float, rows: Array, weights: Weights = None) -> Array:
    return _slack_sums(thresholds, q, gamma, rows, np.ones(len(rows)) if weights is None else weights)


@compiled
def _slack_sums(thresholds: Array, q: Array, gamma: float, rows: Array, weights: Array) -> Array:
    """Stack the weighted Σs, Σu and Σu² for each bound, in the lower triangle, where u = ±(g − t) + q·s."""
    d = rows.shape[1]
    sums = np.zeros((3, 2, d, d))
    for number, weight in enumerate(weights):
        row = rows[number]
        observed = np.flatnonzero(row == row)  # Only NaN differs from itself.
        for position, i in enumerate(observed):
            for j in observed[: position + 1]:
                for side in range(2):  # The lower bound, with the sign −, and then the upper.
                    excess = (2 * side - 1) * (row[i] * row[j] - thresholds[side, i, j])
                    slack = max((gamma - 1) * excess, (1 / gamma - 1) * excess)
                    u = excess + q[i, j] * slack
                    sums[0, side, i, j] += weight * slack
                    sums[1, side, i, j] += weight * u
                    sums[2, side, i, j] += weight * u * u
    return sums
