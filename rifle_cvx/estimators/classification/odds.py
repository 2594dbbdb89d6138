"""From a classifier's scores to its classes and probabilities.

An incomplete row's score s is uncertain, with mean m and variance v given the observed values. The probit approximation
to the logistic-normal integral averages over it:

    E[σ(s)] ≈ σ(m / √(1 + πv/8)),   where σ is the logistic function.
"""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.estimators.constrained_scores import ConstrainedScore, missingness_patterns
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.estimators.uncertainty import one_vs_rest
from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.moments.em import Normal

# The range of the log of the factor that turns scores into log-odds. Separable classes would send it to infinity.
LOG_ODDS_SCALE_BOUNDS = (-4, 4)
# A `MarginProblem` needs a positive ridge. This one is negligible beside the loss.
_NEGLIGIBLE_RIDGE = 1e-6


def marginal_log_odds(means: Array, variances: Array) -> Array:
    """Return m / √(1 + πv/8): about the log-odds of the mean probability, if the log-odds are normal(m, v)."""
    return means / np.sqrt(1 + np.pi * variances / 8)


def constrained_scores(
    terms: Array,
    declared_constraints: SlopeConstraints | None,
    marginal: Normal,
    odds_scale: float,
    problem: MarginProblem,
    theta: Array,
) -> Array:
    """Return scores averaged over the missing values, with each pattern's slopes kept within the constraints."""
    slopes = theta[:-1]
    intercept = theta[-1]
    scores = terms @ slopes + intercept
    is_incomplete = np.isnan(terms).any(axis=1)
    if not is_incomplete.any():
        return scores

    # The difference of the class means is proportional to the terms' covariance with the label.
    mean_difference = _mean_of_side(problem, 1) - _mean_of_side(problem, -1)
    if declared_constraints is None:
        score = ConstrainedScore.of(problem, slopes, marginal, mean_difference, rescale=True)
    else:
        score = declared_constraints.score(slopes, marginal, mean_difference, rescale=True)
    patterns, pattern_of_row = missingness_patterns(terms[is_incomplete])
    lost_variances = score.lost_variance(score.pattern_slopes(patterns))
    # With m = 1 this is the factor 1 / √(1 + πv/8) by which each pattern's score shrinks.
    shrinkage = marginal_log_odds(np.ones(len(patterns)), lost_variances * odds_scale**2)
    # Shrinking could take a slope past a bound that excludes 0, so it comes before the last solve.
    row_slopes = score.pattern_slopes(patterns, shrinkage)[pattern_of_row]
    centred_scores = score.centred_scores(terms[is_incomplete], row_slopes)
    scores[is_incomplete] = centred_scores + shrinkage[pattern_of_row] * (slopes @ marginal.mean + intercept)
    return scores


def _mean_of_side(problem: MarginProblem, sign: int) -> Array:
    """Return the weighted mean of the classes on one side of the boundary."""
    groups = [group for group in problem.groups if group.sign == sign]
    return np.average([group.mean.center for group in groups], axis=0, weights=[group.weight for group in groups])


def class_probabilities(log_odds: Array) -> Array:
    """Return probabilities from the log-odds of the second of two classes, or of each class against the rest."""
    if log_odds.shape[1] == 1:
        return expit(np.hstack([-log_odds, log_odds]))
    # Each class's probability against the rest is normalised, on the log scale so that they cannot all underflow.
    log_probabilities = -np.logaddexp(0.0, -log_odds)
    unnormalised = np.exp(log_probabilities - log_probabilities.max(axis=1, keepdims=True))
    return unnormalised / unnormalised.sum(axis=1, keepdims=True)


def predicted_codes(scores: Array) -> Indices:
    """Return the index of each row's best class. A single column of scores is for the second of two."""
    if scores.shape[1] == 1:
        return (scores[:, 0] > 0).astype(np.intp)
    return scores.argmax(axis=1)


def fit_odds_scale(groups: list[Group], thetas: Array) -> float:
    """Return the factor on another loss's scores that minimises the logistic loss, as in temperature scaling."""
    problems = [MarginProblem(signed_groups, ridge=_NEGLIGIBLE_RIDGE) for signed_groups in one_vs_rest(groups)]

    def logistic_loss(log_scale: float) -> float:
        scale = np.exp(log_scale)
        return sum(problem.objective(scale * theta) for problem, theta in zip(problems, thetas, strict=True))

    return float(np.exp(minimize_scalar(logistic_loss, bounds=LOG_ODDS_SCALE_BOUNDS, method="bounded").x))
