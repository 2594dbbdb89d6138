"""The linear score of a new row with missing values, under a normal model of the terms."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.estimators.constrained_scores import missingness_patterns
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.moments.em import Normal
from rifle_cvx.moments.scores import conditional_scores, well_conditioned


def incomplete_row_scores(
    rows: Array, slopes: Array, normal: Normal, constraints: SlopeConstraints | None
) -> tuple[Array, Array]:
    """Return each score's mean and variance given the row's observed values, from slopes that keep the constraints."""
    regularised = Normal(normal.mean, well_conditioned(normal.covariance))
    # Near-duplicates may have huge opposite slopes, which the regularised covariance would turn into noise. These
    # slopes give the score the same covariance with each term under the regularised matrix as `slopes` did before.
    stable_slopes = np.linalg.solve(regularised.covariance, normal.covariance @ slopes).astype(np.float64)
    if constraints is None:
        means, variances = conditional_scores(regularised, rows, stable_slopes[None])
        return means[:, 0] + (slopes - stable_slopes) @ normal.mean, np.maximum(variances[:, 0], 0.0)
    # The target's covariances are given as the score's own, which makes every multiplier 0.
    score = constraints.score(stable_slopes, regularised, regularised.covariance @ stable_slopes)
    patterns, pattern_of_row = missingness_patterns(rows)
    pattern_slopes = score.pattern_slopes(patterns)
    means = score.centred_scores(rows, pattern_slopes[pattern_of_row]) + slopes @ normal.mean
    return means, np.maximum(score.lost_variance(pattern_slopes), 0.0)[pattern_of_row]
