"""From a classifier's scores to its classes and probabilities."""

from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.estimators.constrained_scores import ConstrainedScore, missingness_patterns
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.estimators.uncertainty import one_vs_rest
from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.moments.em import Normal


def tempered(means: Array, variances: Array) -> Array:
    """Log-odds averaged over what a row's gaps may hold, by the probit approximation."""
    return means / np.sqrt(1 + np.pi * variances / 8)


def limited_log_odds(
    terms: Array, declared: SlopeConstraints | None, whole: Normal, scale: float, problem: MarginProblem, theta: Array
) -> Array:
    """Tempered scores whose slopes keep the problem's limits. `scale` turns a score into log-odds."""
    slopes, scores = theta[:-1], terms @ theta[:-1] + theta[-1]
    if (gappy := np.isnan(terms).any(axis=1)).any():
        limited = partial(ConstrainedScore.of, problem) if declared is None else declared.score
        score = limited(slopes, whole, _mean_of(problem, 1) - _mean_of(problem, -1), rescale=True)
        seen, places = missingness_patterns(terms[gappy])
        shrink = tempered(np.ones(len(seen)), score.lost_variance(score.pattern_slopes(seen)) * scale**2)
        # Tempering could take a slope past a bound that excludes 0, so it comes before the last solve.
        centred = score.centred_scores(terms[gappy], score.pattern_slopes(seen, shrink)[places])
        scores[gappy] = centred + shrink[places] * (slopes @ whole.mean + theta[-1])
    return scores


def _mean_of(problem: MarginProblem, sign: int) -> Array:
    side = [group for group in problem.groups if group.sign == sign]
    return np.average([group.mean.center for group in side], axis=0, weights=[group.weight for group in side])


def probabilities(scores: Array) -> Array:
    """From the log-odds of the second class, or of each class against the rest."""
    if scores.shape[1] == 1:
        return expit(np.hstack([-scores, scores]))
    logs = -np.logaddexp(0.0, -scores)
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    return chances / chances.sum(axis=1, keepdims=True)


def best_codes(scores: Array) -> Indices:
    return (scores[:, 0] > 0).astype(np.intp) if scores.shape[1] == 1 else scores.argmax(axis=1)


def odds_scale(groups: list[Group], thetas: Array) -> float:
    """The factor that best turns another loss's scores into log-odds, under the same moments."""
    problems = [MarginProblem(signed, ridge=1e-6) for signed in one_vs_rest(groups)]

    def logistic_loss(log_scale: float) -> float:
        return sum(each.objective(np.exp(log_scale) * theta) for each, theta in zip(problems, thetas, strict=True))

    return float(np.exp(minimize_scalar(logistic_loss, bounds=(-4, 4), method="bounded").x))
