"""Survey weights: how much of the population each row stands for. Only their ratios matter.

Inside the package they are all above zero, and None stands for equal ones, which take the unweighted code.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, Indices, Mask, check_weights

Weights: TypeAlias = Array | None

# A smaller share of the largest weight is lost in any sum that holds both, and its square may underflow.
_NEGLIGIBLE = 1e-16


def kept_rows(given: ArrayLike, n: int, name: str) -> tuple[Mask, Weights]:
    """The rows that a user's weights keep, and the weights of those."""
    if hasattr(given, "__dask_graph__"):
        raise ValueError(
            f"{name} must be in memory: persist the table, so that its rows keep their order, and compute it"
        )
    weights = check_weights(given, n, name)
    kept = weights > _NEGLIGIBLE * weights.max()
    return kept, as_rows(weights[kept])


def as_rows(weights: Weights) -> Weights:
    """Rescaled to add up to `effective_rows`, so that a prior of a few rows weighs what it should beside them."""
    if weights is None or (weights == weights[:1]).all():
        return None
    return weights * (weights.sum() / (weights @ weights))


def effective_rows(weights: Weights, n: int) -> float:
    """Kish's count of the equally weighted rows that would estimate a mean as well as these n."""
    return n if weights is None or not n else float(weights.sum() ** 2 / (weights @ weights))


def among(weights: Weights, rows: Mask | Indices | slice) -> Weights:
    return None if weights is None else weights[rows]


def without(weights: Weights, rows: Indices) -> Weights:
    return None if weights is None else np.delete(weights, rows)


def summed(values: Array, weights: Weights) -> Array:
    """Over the last axis."""
    return values.sum(axis=-1) if weights is None else values @ weights


def quantiles(values: Array, levels: Array, weights: Weights) -> Array:
    """Of all the values, which have one for each weight along their last axis."""
    if weights is None:
        return np.quantile(values, levels)
    return np.quantile(values, levels, weights=np.broadcast_to(weights, values.shape), method="inverted_cdf")


def median(values: Array, weights: Weights) -> float:
    return float(np.median(values) if weights is None else quantiles(values, np.array([0.5]), weights)[0])
