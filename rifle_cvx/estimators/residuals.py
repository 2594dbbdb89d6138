"""Regression under another loss, a lasso penalty or bounds: the problem, and predictions for rows with gaps."""

from typing import Any

import numpy as np

from rifle_cvx.estimators.centres import Centre
from rifle_cvx.estimators.uncertainty import Spread, check_set_size
from rifle_cvx.moments.em import Normal
from rifle_cvx.moments.scores import conditional_scores, invertible
from rifle_cvx.problems.box import Box
from rifle_cvx.problems.margin import Group
from rifle_cvx.support.checks import Array


def residual_group(
    table: Array, centre: Centre, mean_errors: Array, radius: float, count: int | None, random_state: Any
) -> Group:
    """The columns and the target as one group, with `count` bootstrap covariances or the whole box."""
    if count is None:
        return Group(Box(centre.mean, radius * mean_errors), centre.repaired().box(radius))
    check_set_size(count if radius else 1, table.shape[1])
    spread = Spread(centre.covariance, table - centre.mean, count, random_state)
    return Group(Box(centre.mean, radius * mean_errors), spread.at(radius))


def predict_with_gaps(centre: Centre, theta: Array, terms: Array) -> Array:
    """The score's conditional mean. A quantile's distance from the mean grows with what the gaps hide."""
    slopes, covariance = theta[:-1], invertible(centre.covariance)
    means, variances = conditional_scores(Normal(centre.mean[:-1], covariance[:-1, :-1]), terms, slopes[None])
    residual = np.append(-slopes, 1.0)
    unbiased = residual @ centre.mean
    growth = np.sqrt(1 + variances[:, 0] / (residual @ covariance @ residual))
    return means[:, 0] + unbiased + (theta[-1] - unbiased) * growth
