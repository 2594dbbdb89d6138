"""What a question's answer, or its lack of one, says about the missing cells that decide whether it was asked."""

from collections.abc import Iterator

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.imputation.constraints.comparisons import ONE, Comparison
from rifle_cvx.imputation.constraints.conditions import Among, Condition, Junction, Leaf, truth
from rifle_cvx.imputation.constraints.skips import Skip, Skips
from rifle_cvx.imputation.constraints.syntax import binary_terms
from rifle_cvx.imputation.single.domains import level_probabilities

_BEYOND_LIMITS = 1e6


def silence_rates(skips: Skips, values: Array, answered: Mask) -> Array:
    """For each gate, the chance that a row whose gate is missing, but open, answers nothing behind it.

    It is near 1 in a survey that asks nothing more once the gate goes unanswered, and a blank then says nothing.
    """
    rates = np.ones(len(skips.encoding.columns))
    for j, terms, behind in _gates(skips):
        state = np.max([truth(skip.condition, values) for skip in behind], axis=0)
        spoke, missing = answered[:, [skip.column for skip in behind]].any(axis=1), np.isnan(values[:, terms[0]])
        is_open, undecided = ~missing & (state == 1), missing & (state == 0.5)
        usual = (np.sum(is_open & ~spoke) + 1) / (is_open.sum() + 2)
        expected = undecided.sum() * is_open.sum() / max(np.sum(~missing & (state != 0.5)), 1)
        rates[j] = max(usual, 1 - (np.sum(undecided & spoke) + 1 - usual) / (expected + 1))
    return rates


def given_silence(skips: Skips, rates: Array, chances: Array, settled: Array, gaps: Mask, answered: Mask) -> Array:
    """The gates' chances by Bayes' rule, in the rows that answer nothing behind them."""
    chances = chances.copy()
    for j, terms, behind in _gates(skips):
        rows = np.flatnonzero(gaps[:, terms[0]] & ~answered[:, [skip.column for skip in behind]].any(axis=1))
        # Linear predictions of 0 or 1 are too sure of themselves.
        odds, trial = np.clip(level_probabilities(chances[np.ix_(rows, terms)]), 0.02, 0.98), settled[rows]
        for level, indicators in enumerate(np.eye(len(terms) + 1)[:, 1:]):
            trial[:, terms] = indicators
            odds[np.any([skip.applies(trial) for skip in behind], axis=0), level] *= rates[j]
        chances[np.ix_(rows, terms)] = odds[:, 1:] / odds.sum(axis=1, keepdims=True)
    return chances


def demands(skips: Skips, known: Array, settled: Array, answered: Mask, limits: Array) -> dict[Leaf, Mask]:
    """The rows in which each test must hold, so that every answer applies. Of alternatives, the nearest is taken."""
    found: dict[Leaf, Mask] = {}
    scale = skips.encoding.scaler.scale

    def cost(condition: Condition) -> Array:
        if isinstance(condition, Junction):
            return (np.sum if condition.needs_all else np.min)([cost(part) for part in condition.parts], axis=0)
        far = 1.0 if isinstance(condition, Among) else _distance(condition, known, settled, limits, scale)
        return np.where(truth(condition, known) == 0, np.inf, np.where(truth(condition, settled) == 1, 0.0, far))

    def demand(condition: Condition, rows: Mask) -> None:
        if not isinstance(condition, Junction):
            found[condition] = rows | found.get(condition, False)
            return
        best = None if condition.needs_all else np.argmin([cost(part) for part in condition.parts], axis=0)
        for k, part in enumerate(condition.parts):
            demand(part, rows if best is None else rows & (best == k))

    for skip in skips:
        demand(skip.condition, answered[:, skip.column] & ~skip.ruled_out(known))
    return found


def _gates(skips: Skips) -> Iterator[tuple[int, Indices, list[Skip]]]:
    """Each categorical or 0/1 column that a condition reads, with its terms and the skips that read it."""
    encoding, is_binary = skips.encoding, binary_terms(skips.encoding)
    for j in np.unique(encoding.term_columns[skips.terms]).tolist():
        terms = np.flatnonzero(encoding.term_columns == j)
        if encoding.columns[j].levels or is_binary[terms[0]]:
            yield j, terms, [skip for skip in skips if terms[0] in skip.terms]


def _distance(comparison: Comparison, known: Array, settled: Array, limits: Array, scale: Array) -> Array:
    """Roughly, in deviations. It is huge if the gaps would have to leave their limits."""
    weights = {term: float(weight) for term, weight in comparison.weights.items() if term != ONE}
    lowest, highest = known.copy(), known.copy()
    for term, weight in weights.items():
        gaps = np.isnan(known[:, term])
        lowest[gaps, term], highest[gaps, term] = np.clip(limits[:: 1 if weight > 0 else -1, term], -1e100, 1e100)
    within = comparison.holds(highest)
    if comparison.sign == "==":
        within = (comparison.slack(lowest) <= 0) & (comparison.slack(highest) >= 0)
    unit = sum(abs(weight) * scale[term] for term, weight in weights.items()) or 1.0
    return 1e-9 + np.abs(np.nan_to_num(comparison.slack(settled))) / unit + _BEYOND_LIMITS * ~within
