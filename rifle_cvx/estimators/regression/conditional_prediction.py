"""Prediction for incomplete rows from the conditional distribution of a linear score, under a normal model.

With slopes θ, let m and s² be the mean and the variance of y − θ'x. With the model's own fitted offset,

    prediction = E[θ'x | observed values] + m + (offset − m) · √(1 + v / s²),

where v is the variance that the row's missing values add to the residual. The last term is 0 for least squares. For a
quantile loss it is the quantile's distance from the mean, which grows with the residual's standard deviation.
"""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.estimators.constrained_scores import ConstrainedScore, missingness_patterns
from rifle_cvx.estimators.regression.columns import SlopesAndOffset
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.moments.em import Normal
from rifle_cvx.moments.scores import conditional_scores, well_conditioned
from rifle_cvx.moments.standardised_estimate import MomentEstimate


def predict_conditionally(
    estimate: MomentEstimate, predictor: SlopesAndOffset, constraints: SlopeConstraints | None, terms: Array
) -> Array:
    """Predict each row from its observed terms, with slopes that keep any constraints."""
    slopes = predictor.slopes
    covariance = well_conditioned(estimate.covariance)
    term_distribution = Normal(estimate.mean[:-1], covariance[:-1, :-1])
    if constraints is None:
        means, variances = conditional_scores(term_distribution, terms, slopes[None])
        scores = means[:, 0]
        added_variances = variances[:, 0]
    else:
        score = constraints.score(slopes, term_distribution, covariance[-1, :-1])
        scores, added_variances = _constrained_scores(score, terms)

    residual_weights = np.append(-slopes, 1.0)
    mean_offset = residual_weights @ estimate.mean
    residual_variance = residual_weights @ covariance @ residual_weights
    deviation_ratios = np.sqrt(np.maximum(1 + added_variances / residual_variance, 0.0))
    return scores + mean_offset + (predictor.offset - mean_offset) * deviation_ratios


def _constrained_scores(score: ConstrainedScore, terms: Array) -> tuple[Array, Array]:
    """Return each row's score, and what its missing values add to the residual's variance."""
    scores = terms @ score.slopes
    added_variances = np.zeros(len(terms))
    is_incomplete = np.isnan(terms).any(axis=1)
    if is_incomplete.any():
        incomplete_rows = terms[is_incomplete]
        patterns, pattern_of_row = missingness_patterns(incomplete_rows)
        pattern_slopes = score.pattern_slopes(patterns)
        mean_score = score.slopes @ score.normal.mean
        scores[is_incomplete] = score.centred_scores(incomplete_rows, pattern_slopes[pattern_of_row]) + mean_score
        # The residual is correlated with a term whose bound binds, and the multiplier is that covariance.
        cross_terms = 2 * (score.slopes - pattern_slopes) @ score.multipliers
        added_variances[is_incomplete] = (score.lost_variance(pattern_slopes) + cross_terms)[pattern_of_row]
    return scores, added_variances
