"""Survey weights: how much of the population each row stands for. Only their ratios matter.

Inside the package they are all above zero, and None stands for equal ones, which take the unweighted code.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, Indices, Mask, check_weights

Weights: TypeAlias = Array | None

# A smaller share of the largest weight is lost in any sum that holds both, and its square may underflow.
_MIN_RELATIVE_WEIGHT = 1e-16


def positive_weight_rows(given: ArrayLike, n: int, name: str) -> tuple[Mask, Weights]:
    """Check a user's weights, and return a mask of the rows whose weight is not negligible, and their weights."""
    if hasattr(given, "__dask_graph__"):
        raise ValueError(
            f"{name} must be in memory: persist the table, so that its rows keep their order, and compute it"
        )
    weights = check_weights(given, n, name)
    kept = weights > _MIN_RELATIVE_WEIGHT * weights.max()
    return kept, scale_to_effective_size(weights[kept])


def scale_to_effective_size(weights: Weights) -> Weights:
    """Rescale weights to add up to the effective sample size, or return None if they are all equal.

    A prior of a few pseudo-rows then has the same pull as on an unweighted sample of that size.
    """
    if weights is None or (weights == weights[:1]).all():
        return None
    return weights * (weights.sum() / (weights @ weights))


def kish_effective_size(weights: Weights, n: int) -> float:
    """Return Kish's effective sample size, (Σw)²/Σw².

    That many equally weighted rows would estimate a mean as well as these n.
    """
    if weights is None or not n:
        return n
    return float(weights.sum() ** 2 / (weights @ weights))


def weights_of_rows(weights: Weights, rows: Mask | Indices | slice) -> Weights:
    """Return the weights of some rows."""
    return None if weights is None else weights[rows]


def weights_without_rows(weights: Weights, rows: Indices) -> Weights:
    """Return the weights of all but some rows."""
    return None if weights is None else np.delete(weights, rows)


def weighted_sum(values: Array, weights: Weights) -> Array:
    """Return the weighted sum over the last axis."""
    return values.sum(axis=-1) if weights is None else values @ weights


def weighted_quantiles(values: Array, levels: Array, weights: Weights) -> Array:
    """Return weighted quantiles of all the values together. The weights run along their last axis."""
    if weights is None:
        return np.quantile(values, levels)
    return np.quantile(values, levels, weights=np.broadcast_to(weights, values.shape), method="inverted_cdf")


def weighted_median(values: Array, weights: Weights) -> float:
    """Return the weighted median."""
    return float(np.median(values) if weights is None else weighted_quantiles(values, np.array([0.5]), weights)[0])
