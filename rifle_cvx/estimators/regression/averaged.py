"""Predicting a row with gaps by averaging the fitted score over what they may hold."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.estimators.limited_scores import LimitedScore, patterns_of
from rifle_cvx.estimators.slope_limits import SlopeLimits
from rifle_cvx.moments.em import Normal
from rifle_cvx.moments.scores import conditional_scores, invertible
from rifle_cvx.moments.standardised_estimate import Centre


def averaged(centre: Centre, slopes: Array, offset: float, limits: SlopeLimits | None, terms: Array) -> Array:
    """The score's conditional mean, within the limits. A quantile's distance from it grows with what the gaps hide."""
    covariance = invertible(centre.covariance)
    normal = Normal(centre.mean[:-1], covariance[:-1, :-1])
    if limits is not None:
        means, added = _limited(limits.score(slopes, normal, covariance[-1, :-1]), terms)
    else:
        means, added = (each[:, 0] for each in conditional_scores(normal, terms, slopes[None]))
    residual = np.append(-slopes, 1.0)
    unbiased = residual @ centre.mean
    growth = np.sqrt(np.maximum(1 + added / (residual @ covariance @ residual), 0.0))
    return means + unbiased + (offset - unbiased) * growth


def _limited(score: LimitedScore, terms: Array) -> tuple[Array, Array]:
    """Each row's score, and what its gaps add to the residual's variance."""
    means, added, gappy = terms @ score.slopes, np.zeros(len(terms)), np.isnan(terms).any(axis=1)
    if gappy.any():
        seen, places = patterns_of(terms[gappy])
        slopes = score.pattern_slopes(seen)
        means[gappy] = score.centred_scores(terms[gappy], slopes[places]) + score.slopes @ score.normal.mean
        added[gappy] = (score.lost_variance(slopes) + 2 * (score.slopes - slopes) @ score.strain)[places]
    return means, added
