"""What the follow-up questions say about a filter question whose value is missing.

An answer to a follow-up proves that its condition holds: see `required_tests`. A row that answers no follow-up is
weaker evidence, which Bayes' rule combines with the predicted probability of each level of the filter:

    P(level | no answer) ∝ P(level) · r   if a follow-up applies at that level,
    P(level | no answer) ∝ P(level)       otherwise,

where r is the nonresponse rate of the follow-ups.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.imputation.constraints.comparisons import CONSTANT_TERM, Comparison
from rifle_cvx.imputation.constraints.conditions import (
    FALSE,
    TRUE,
    UNKNOWN,
    Condition,
    Junction,
    Leaf,
    LevelTest,
    truth_value,
)
from rifle_cvx.imputation.constraints.skips import SkipPattern, SkipPatterns
from rifle_cvx.imputation.constraints.syntax import binary_terms
from rifle_cvx.imputation.single.domains import level_probabilities

# Linear predictions of 0 or 1 are too sure of themselves, so priors are kept in a range where evidence can move them.
_PRIOR_RANGE = (0.02, 0.98)
# The costs of making a test true, in standard deviations. A change of level counts as a typical change of a number.
_LEVEL_CHANGE_COST = 1.0
# A comparison that fails by a tie must still cost more than one that holds.
_LEAST_COST = 1e-9
# Leaving a column's limits is the last resort, but its cost is finite, since it is not impossible.
_BEYOND_LIMITS_COST = 1e6
# This stands in for an infinite limit, so that sums of limits are never NaN.
_LARGEST_LIMIT = 1e100


class FilterQuestion(NamedTuple):
    """A categorical or 0/1 column that some conditions read, with its terms and the skip patterns that read it."""

    column: int
    terms: Indices
    follow_ups: list[SkipPattern]

    def is_missing(self, missing_terms: Mask) -> Mask:
        """Return the rows that lack the filter's value. Its terms are missing together, so the first one tells."""
        return missing_terms[:, self.terms[0]]

    def has_answered_follow_up(self, answered: Mask) -> Mask:
        """Return the rows that answer at least one follow-up."""
        return np.asarray(answered[:, [skip.column for skip in self.follow_ups]].any(axis=1))


def nonresponse_rates(skips: SkipPatterns, values: Array, answered: Mask) -> Array:
    """Estimate, by column, the probability that a row with that filter missing answers no follow-up though one applies.

    This is r in the module's formula. It is near 1 in a survey that asks nothing more once the filter goes unanswered,
    and an empty follow-up is then no evidence. It is 1 for the columns that are not filters.
    """
    rates = np.ones(len(skips.encoding.columns))
    missing_terms = np.isnan(values)
    for question in _filter_questions(skips):
        any_applies = np.max([truth_value(skip.condition, values) for skip in question.follow_ups], axis=0)
        responded = question.has_answered_follow_up(answered)
        is_missing = question.is_missing(missing_terms)

        # The rate where the filter is observed, by Laplace's rule of succession, is a lower limit.
        is_eligible = ~is_missing & (any_applies == TRUE)
        observed_rate = (np.sum(is_eligible & ~responded) + 1) / (is_eligible.sum() + 2)

        # A row is eligible if a follow-up applies. Where the filter is missing, the same share of rows is taken to be
        # eligible. The response rate among them is smoothed by one pseudo-row that responds at the observed rate.
        is_undecided = is_missing & (any_applies == UNKNOWN)
        n_decided = np.sum(~is_missing & (any_applies != UNKNOWN))
        expected_eligible = is_undecided.sum() * is_eligible.sum() / max(n_decided, 1)
        response_rate = (np.sum(is_undecided & responded) + 1 - observed_rate) / (expected_eligible + 1)
        rates[question.column] = max(observed_rate, 1 - response_rate)
    return rates


def update_for_nonresponse(
    skips: SkipPatterns, rates: Array, predicted: Array, imputed: Array, missing: Mask, answered: Mask
) -> Array:
    """Return the predictions with the posterior probabilities of each missing filter that has no answered follow-up.

    `imputed` has provisional values for the other terms that the conditions read.
    """
    predicted = predicted.copy()
    for question in _filter_questions(skips):
        terms = question.terms
        rows = np.flatnonzero(question.is_missing(missing) & ~question.has_answered_follow_up(answered))
        weights = np.clip(level_probabilities(predicted[np.ix_(rows, terms)]), *_PRIOR_RANGE)
        trial = imputed[rows]
        # The first level is the reference, which has no indicator.
        for level, indicators in enumerate(np.eye(len(terms) + 1)[:, 1:]):
            trial[:, terms] = indicators
            any_applies = np.any([skip.applies(trial) for skip in question.follow_ups], axis=0)
            weights[any_applies, level] *= rates[question.column]
        predicted[np.ix_(rows, terms)] = weights[:, 1:] / weights.sum(axis=1, keepdims=True)
    return predicted


def required_tests(
    skips: SkipPatterns, known: Array, imputed: Array, answered: Mask, limits: Array
) -> dict[Leaf, Mask]:
    """Return the rows in which each leaf of the conditions must hold, so that every answered follow-up applies.

    Of the alternatives in an "or", a row takes the one that changes its provisional values, `imputed`, the least.
    `known` is NaN where a value is missing, and `limits` has a row of lower and a row of upper limits, by term.
    """
    required: dict[Leaf, Mask] = {}
    scale = skips.encoding.scaler.scale

    def cost(condition: Condition) -> Array:
        """Return the change that would make the condition true, which is infinite if the known values forbid it."""
        if isinstance(condition, Junction):
            costs = [cost(part) for part in condition.parts]
            return np.sum(costs, axis=0) if condition.needs_all else np.min(costs, axis=0)
        change: Array | float = _LEVEL_CHANGE_COST
        if not isinstance(condition, LevelTest):
            change = _comparison_cost(condition, known, imputed, limits, scale)
        change = np.where(truth_value(condition, imputed) == TRUE, 0.0, change)
        return np.where(truth_value(condition, known) == FALSE, np.inf, change)

    def require(condition: Condition, rows: Mask) -> None:
        """Record in `required` the leaves that must hold to make the condition true in these rows."""
        if not isinstance(condition, Junction):
            required[condition] = rows | required.get(condition, False)
        elif condition.needs_all:
            for part in condition.parts:
                require(part, rows)
        else:
            cheapest = np.argmin([cost(part) for part in condition.parts], axis=0)
            for position, part in enumerate(condition.parts):
                require(part, rows & (cheapest == position))

    for skip in skips:
        require(skip.condition, answered[:, skip.column] & ~skip.ruled_out(known))
    return required


def _filter_questions(skips: SkipPatterns) -> Iterator[FilterQuestion]:
    """Yield each categorical or 0/1 column that a condition reads."""
    encoding = skips.encoding
    is_binary = binary_terms(encoding)
    for column in np.unique(encoding.term_columns[skips.terms]).tolist():
        terms = np.flatnonzero(encoding.term_columns == column)
        if encoding.columns[column].levels or is_binary[terms[0]]:
            yield FilterQuestion(column, terms, [skip for skip in skips if terms[0] in skip.terms])


def _comparison_cost(comparison: Comparison, known: Array, imputed: Array, limits: Array, scale: Array) -> Array:
    """Return roughly how many standard deviations the imputed values lie from the comparison's boundary.

    A large penalty is added in the rows that cannot meet the comparison within their limits.
    """
    weights = {term: float(weight) for term, weight in comparison.weights.items() if term != CONSTANT_TERM}
    slack_scale = sum(abs(weight) * scale[term] for term, weight in weights.items()) or 1.0
    distance = np.abs(np.nan_to_num(comparison.slack(imputed))) / slack_scale
    penalty = np.where(_can_hold_within_limits(comparison, weights, known, limits), 0.0, _BEYOND_LIMITS_COST)
    return _LEAST_COST + distance + penalty


def _can_hold_within_limits(comparison: Comparison, weights: dict[int, float], known: Array, limits: Array) -> Mask:
    """Return the rows whose missing values can meet the comparison within their limits, by interval arithmetic."""
    slack_minimiser = known.copy()
    slack_maximiser = known.copy()
    for term, weight in weights.items():
        is_missing = np.isnan(known[:, term])
        low, high = np.clip(limits[:, term], -_LARGEST_LIMIT, _LARGEST_LIMIT)
        slack_minimiser[is_missing, term] = low if weight > 0 else high
        slack_maximiser[is_missing, term] = high if weight > 0 else low
    if comparison.sign == "==":
        return (comparison.slack(slack_minimiser) <= 0) & (comparison.slack(slack_maximiser) >= 0)
    return comparison.holds(slack_maximiser)
