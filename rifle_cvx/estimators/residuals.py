"""Regression under another loss, a lasso penalty or bounds: the problem, and predictions for rows with gaps."""

from typing import Any

import numpy as np

from rifle_cvx.estimators.centres import Centre
from rifle_cvx.estimators.uncertainty import Spread, check_set_size
from rifle_cvx.moments.em import Normal
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.scores import conditional_scores, invertible
from rifle_cvx.problems.margin import Group
from rifle_cvx.support.checks import Array


def residual_group(sample: Array, moments: Moments, radius: float, count: int | None, random_state: Any) -> Group:
    """The columns and the target as one group, with `count` bootstrap covariances or the whole box."""
    mean = moments.mean_box(radius)
    if count is None:
        return Group(mean, Centre.of(moments).repaired().box(radius))
    check_set_size(count if radius else 1, sample.shape[1])
    spread = Spread(moments.covariance, sample - moments.mean, count, random_state)
    return Group(mean, spread.at(radius * np.sqrt(len(sample) / moments.n_rows)))


def predict_with_gaps(centre: Centre, theta: Array, terms: Array) -> Array:
    """The score's conditional mean. A quantile's distance from the mean grows with what the gaps hide."""
    slopes, covariance = theta[:-1], invertible(centre.covariance)
    means, variances = conditional_scores(Normal(centre.mean[:-1], covariance[:-1, :-1]), terms, slopes[None])
    residual = np.append(-slopes, 1.0)
    unbiased = residual @ centre.mean
    growth = np.sqrt(1 + variances[:, 0] / (residual @ covariance @ residual))
    return means[:, 0] + unbiased + (theta[-1] - unbiased) * growth
