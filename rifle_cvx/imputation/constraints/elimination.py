"""Solving equalities for some of a row's gaps, in exact fractions."""

import math
from collections.abc import Collection, Sequence
from fractions import Fraction

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.imputation.constraints.comparisons import Comparison, evaluated, rounding

_LARGEST_WHOLE_MOVE = 1000


class Elimination:
    """Each gap in `solved` is a sum of observed terms and `free` gaps. Every comparison counts as an equality.

    A `whole` gap is solved for last, since a sum of others need not be whole.
    """

    def __init__(self, equalities: Sequence[Comparison], gaps: Sequence[int], whole: Collection[int] = ()) -> None:
        self._equalities = equalities
        self.solved: dict[int, dict[int, Fraction]] = {}
        for equality in equalities:
            row = equality.weights
            for term, formula in self.solved.items():
                row = _substituted(row, term, formula)
            if unknown := [term for term in row if term in gaps]:
                # The total of a sum comes first, so that each move changes one part and the total.
                alone = [side[0][0] for side in (equality.left, equality.right) if len(side) == 1]
                term = min(unknown, key=lambda t: (t in whole, t in whole and abs(row[t]), t not in alone))
                formula = {other: -weight / row[term] for other, weight in row.items() if other != term}
                self.solved = {t: _substituted(each, term, formula) for t, each in self.solved.items()}
                self.solved[term] = formula
        self.free = [term for term in gaps if term not in self.solved]

    @property
    def fixed(self) -> list[int]:
        """The gaps that the observed terms decide."""
        return [term for term, formula in self.solved.items() if formula.keys().isdisjoint(self.free)]

    def moves(self, width: int) -> Array:
        """For each free gap, a direction that changes it and keeps the equalities."""
        found = np.zeros((len(self.free), width))
        for move, free in zip(found, self.free, strict=True):
            steps = {free: Fraction(1)} | {term: each[free] for term, each in self.solved.items() if free in each}
            multiple = math.lcm(*(step.denominator for step in steps.values()))
            multiple = multiple if multiple <= _LARGEST_WHOLE_MOVE else 1
            move[list(steps)] = [float(step * multiple) for step in steps.values()]
        return found

    def completed(self, values: Array) -> Array:
        """A copy with the solved gaps worked out from the other terms."""
        values, zero = values.copy(), {}
        for term, formula in self.solved.items():
            side = tuple(formula.items())
            found = evaluated(side, values)
            zero[term] = np.abs(found) <= rounding(side, values)
            values[:, term] = np.where(zero[term], 0.0, found)
        rough, polished = set(self.solved), values.copy()
        for _ in self.solved:
            for equality in self._equalities:
                if len(last := rough.intersection(equality.weights)) == 1:
                    rough.remove(term := last.pop())
                    polished[:, term] = np.where(zero[term], 0.0, _polished(equality, term, polished))
        if len(self._equalities) < 2:
            return polished
        # A last digit of a large sum may matter to a small one.
        harmed = np.any([each.holds(values) & ~each.holds(polished) for each in self._equalities], axis=0)
        return np.where(harmed[:, None], values, polished)


def _substituted(row: dict[int, Fraction], term: int, formula: dict[int, Fraction]) -> dict[int, Fraction]:
    if term not in row:
        return row
    merged = {t: row.get(t, 0) + row[term] * formula.get(t, 0) for t in row | formula if t != term}
    return {t: weight for t, weight in merged.items() if weight}


def _polished(comparison: Comparison, term: int, values: Array) -> Array:
    """The term's value, moved in its last digits to where the comparison holds as written, if floats allow."""
    weight, start = float(comparison.weights[term]), values[:, term]
    size = sum(np.abs(evaluated((part,), values)) for part in comparison.left + comparison.right) / abs(weight)
    # 10.3 − 3.1 should come back as 7.2 if that meets the rule too.
    shift = 10.0 ** np.clip(14 - np.floor(np.log10(np.where(size > 0, size, 1.0))), 0, 22)
    short = np.where((size > 1e-8) & (size < 1e14), np.round(start * shift) / shift, start)
    corrected, unit = start - comparison.slack(values) / weight, np.spacing(size)
    tried = np.array([short, start, corrected, *(start + step * unit for step in (0.25, -0.25, 0.5, -0.5, 1, -1))])
    trials = np.tile(values, (len(tried), 1))
    trials[:, term] = tried.ravel()
    slack = comparison.slack(trials).reshape(tried.shape)
    # An exact tie is best; an inequality may settle for a little slack.
    merit = 2 * (slack == 0) + ((slack > 0) & (comparison.sign != "=="))
    merit[0] = 2 * (slack[0] == 0)
    return np.where(merit.any(axis=0), tried[merit.argmax(axis=0), np.arange(len(start))], start)
