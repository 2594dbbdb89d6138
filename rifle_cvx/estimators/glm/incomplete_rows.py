"""The score of a new row that has gaps."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.estimators.constrained_scores import missingness_patterns
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.moments.em import Normal
from rifle_cvx.moments.scores import conditional_scores, well_conditioned


def scores_with_gaps(
    rows: Array, slopes: Array, normal: Normal, limits: SlopeConstraints | None
) -> tuple[Array, Array]:
    """Each score's mean and variance given the row's own cells, from slopes that keep the `limits`."""
    safe = Normal(normal.mean, well_conditioned(normal.covariance))
    # Near-duplicates may have huge opposite slopes, which the widened covariance would turn into noise.
    steady = np.linalg.solve(safe.covariance, normal.covariance @ slopes).astype(np.float64)
    if limits is None:
        means, variances = (each[:, 0] for each in conditional_scores(safe, rows, steady[None]))
        return means + (slopes - steady) @ normal.mean, np.maximum(variances, 0.0)
    score, (seen, places) = limits.score(steady, safe, safe.covariance @ steady), missingness_patterns(rows)
    own = score.pattern_slopes(seen)
    means = score.centred_scores(rows, own[places]) + slopes @ normal.mean
    return means, np.maximum(score.lost_variance(own), 0.0)[places]
