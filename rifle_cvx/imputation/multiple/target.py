"""Choosing the outcome, whose likelihood bears on its predictors' draws: the formula's, or one that the rows show."""

from dataclasses import dataclass, replace

import numpy as np

from rifle_cvx.imputation.multiple.chooser import FEWEST_ROWS, Chooser
from rifle_cvx.imputation.multiple.fitting.conditional import Conditional
from rifle_cvx.imputation.multiple.fitting.formula import Formula
from rifle_cvx.imputation.multiple.fitting.outcome import link_of
from rifle_cvx.imputation.multiple.fitting.search import Finds, Search

# An outcome is sought among this many variables at most, and must gain this much log-likelihood from its curves.
_MOST_CANDIDATES, _LEAST_GAIN, _CLEAR_LEAD = 40, 6.0, 0.15


@dataclass(frozen=True, eq=False)
class Target:
    """The outcome's regression, and the terms that it tilts. `derived` terms only repeat the formula's own."""

    regression: Conditional
    tilted: frozenset[int]
    derived: frozenset[int] = frozenset()

    @classmethod
    def stated(cls, chooser: Chooser, formula: Formula) -> "Target":
        """The formula's regression, with the other columns and any further curves."""
        sample = chooser.sample
        name = sample.encoding.columns[formula.outcome].name
        terms = np.flatnonzero(sample.encoding.owners == formula.outcome)
        variable = next((each for each in sample.variables if np.isin(each.terms, terms).any()), None)
        if variable is None or len(variable.terms) > 1:
            raise ValueError(f"model's outcome {name!r} must be a number that varies, or a category with two levels")
        derived = chooser.derived(formula.features, formula.terms | {int(variable.terms[0])})
        regression = chooser.linear(variable, {*sample.structure.unread(variable), *derived})
        if variable.is_two_valued:
            regression = replace(regression, is_logistic=True, distant=regression.distant[:0])
        regression = rescaled(regression, formula, chooser) or regression
        regression = chooser.curved(regression, [*formula.features, *formula.left_out], chooser.trusted)
        return cls(regression, formula.terms | regression.bent_terms, derived)

    @classmethod
    def found(cls, chooser: Chooser) -> "Target | None":
        """The variable that looks most like the others' effect, if it is curved: reversed, a curve is no regression."""
        sample, weights = chooser.sample, chooser.sample.weights * chooser.trusted
        if len(sample.variables) > _MOST_CANDIDATES or len(weights) < FEWEST_ROWS:
            return None
        quiet = replace(chooser, crowded=[])
        numbers = [each for each in sample.variables if len(each.terms) == 1 and not each.is_shared]
        linear = [quiet.linear(each, sample.structure.unread(each)) for each in numbers]
        searched = [(each, *chooser.searched(each, weights)) for each in linear if (each.weights * weights).any()]
        counts = [each for each in searched if each[0].variable.is_coarse]
        searched = [each for each in searched if each[0].variable.is_two_valued or not each[0].variable.is_lumpy]
        if all(finds.gain < _LEAST_GAIN for _, _, finds in searched):
            return None
        merits = np.array([_merit(chooser, *each) for each in searched])
        best, _, finds = searched[merits.argmax()]
        if finds.gain < _LEAST_GAIN:
            return None
        best = chooser.curved(best, rows=chooser.trusted)
        # Skew, uneven noise or a count, seen from the wrong side, is a curve that fits about as well.
        rivals = [own.gain for each, _, own in counts if each.variable.terms[0] in best.bent_terms]
        is_close = bool(rivals) or np.count_nonzero(merits > merits.max() - _CLEAR_LEAD) > 1
        if (best.spread and is_close) or max(rivals, default=0.0) > finds.gain / 2:
            return None
        return cls(best, best.bent_terms)


def rescaled(conditional: Conditional, formula: Formula | None, chooser: Chooser) -> Conditional | None:
    """On the scale that the formula has the variable on, such as its logarithm, if it has one."""
    scale = None if formula is None else formula.scales.get(int(conditional.variable.terms[0]))
    link = None if scale is None else link_of(scale, conditional.variable, chooser.pilot)
    return None if link is None else replace(conditional, link=link, distant=conditional.distant[:0])


def _merit(chooser: Chooser, conditional: Conditional, search: Search, finds: Finds) -> float:
    if conditional.variable.is_two_valued:
        return finds.gain / len(search.rows)
    return search.merit(conditional.response(chooser.pilot)[0, 0], finds)
