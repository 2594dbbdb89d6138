"""Gauss-Jordan elimination of a row's unknown terms from linear equalities, in exact fractions.

Each equality Σ wₜ·xₜ = 0 that still has an unknown is solved for one of them, the pivot p, as xₚ = −Σ (wₜ/wₚ)·xₜ over
t ≠ p. That expression then replaces the pivot everywhere else. The unknowns that never become pivots are free.
"""

import math
from collections.abc import Collection, Sequence
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx.imputation.constraints.comparisons import Comparison, evaluate, magnitude, rounding_error

# A linear expression, as its nonzero coefficients by term.
Coefficients: TypeAlias = dict[int, Fraction]

# A direction is scaled to whole numbers only up to this factor, since a longer step would be of no use as a move.
_LARGEST_WHOLE_MULTIPLE = 1000
# The size of an equality is Σ |wₜ·xₜ| / |wₚ|, in the pivot's units. A solved value is tried rounded to this many digits
# after the leading digit of that size, which a double still holds.
_TRUSTED_DIGITS = 14
# Higher powers of ten are not exact in double precision, so decimal rounding is tried only for sizes between these.
_LARGEST_EXACT_POWER_OF_TEN = 22
_SMALLEST_ROUNDED_SIZE = 1e-8
_LARGEST_ROUNDED_SIZE = 1e14
# The changes to a solved value that are tried, smallest first, in units in the last place of that size.
_LAST_PLACE_STEPS = (0.25, -0.25, 0.5, -0.5, 1, -1)


class Elimination:
    """The general solution of some equalities for the terms in `unknowns`. Every comparison counts as an equality.

    `solved` gives each pivot as an expression in the known terms and the `free` unknowns. `whole` has the unknowns
    that must lie on a grid, which are pivots only as a last resort.
    """

    def __init__(self, equalities: Sequence[Comparison], unknowns: Sequence[int], whole: Collection[int] = ()) -> None:
        self._equalities = equalities
        self.solved: dict[int, Coefficients] = {}
        for equality in equalities:
            row = equality.weights
            for term, expression in self.solved.items():
                row = _substitute(row, term, expression)
            candidates = [term for term in row if term in unknowns]
            if candidates:
                self._solve_for(_choose_pivot(candidates, row, equality, whole), row)
        self.free = [term for term in unknowns if term not in self.solved]

    @property
    def determined(self) -> list[int]:
        """The unknowns whose values follow from the known terms alone."""
        return [term for term, expression in self.solved.items() if expression.keys().isdisjoint(self.free)]

    def null_space_basis(self, n_terms: int) -> Array:
        """Return a row for each free unknown: a direction that changes it and keeps the equalities."""
        basis = np.zeros((len(self.free), n_terms))
        for direction, free_term in zip(basis, self.free, strict=True):
            steps = {free_term: Fraction(1)}
            for pivot, expression in self.solved.items():
                if free_term in expression:
                    steps[pivot] = expression[free_term]
            multiple = math.lcm(*[step.denominator for step in steps.values()])
            if multiple > _LARGEST_WHOLE_MULTIPLE:
                multiple = 1
            direction[list(steps)] = [float(step * multiple) for step in steps.values()]
        return basis

    def completed(self, values: Array) -> Array:
        """Return a copy in which the pivots are computed from the other terms."""
        values = values.copy()
        is_zero = {}
        for pivot, expression in self.solved.items():
            linear_sum = tuple(expression.items())
            solution = evaluate(linear_sum, values)
            is_zero[pivot] = np.abs(solution) <= rounding_error(linear_sum, values)
            values[:, pivot] = np.where(is_zero[pivot], 0.0, solution)
        polished = self._polish(values, is_zero)
        if len(self._equalities) < 2:
            return polished
        # The last digit of a large sum may matter to a small one, so polishing for one equality can violate another.
        is_harmed = np.any([rule.holds(values) & ~rule.holds(polished) for rule in self._equalities], axis=0)
        return np.where(is_harmed[:, None], values, polished)

    def _solve_for(self, pivot: int, row: Coefficients) -> None:
        """Solve row = 0 for the pivot, and eliminate it from the earlier solutions."""
        expression = {term: -weight / row[pivot] for term, weight in row.items() if term != pivot}
        self.solved = {term: _substitute(earlier, pivot, expression) for term, earlier in self.solved.items()}
        self.solved[pivot] = expression

    def _polish(self, values: Array, is_zero: dict[int, Mask]) -> Array:
        """Adjust the last digits of each pivot, to meet exactly an equality whose other terms are final.

        `is_zero` has, by pivot, the rows in which it is 0 and must stay so.
        """
        unpolished = set(self.solved)
        polished = values.copy()
        # A pass that polishes no pivot leaves nothing for the next, so one pass for each pivot is enough.
        for _ in self.solved:
            for equality in self._equalities:
                remaining = unpolished.intersection(equality.weights)
                if len(remaining) == 1:
                    pivot = remaining.pop()
                    unpolished.remove(pivot)
                    polished[:, pivot] = np.where(is_zero[pivot], 0.0, _polished_value(equality, pivot, polished))
        return polished


def _choose_pivot(candidates: list[int], row: Coefficients, equality: Comparison, whole: Collection[int]) -> int:
    """Choose the unknown to solve for.

    Terms that must be `whole` come last, since a combination of others need not be whole, and among them the smallest
    coefficient comes first. Ties go to the total of a sum, so that each direction changes one part and the total.
    """
    totals = [term for side in (equality.left, equality.right) if len(side) == 1 for term, _ in side]

    def rank(term: int) -> tuple[bool, Fraction | int, bool]:
        divisor = abs(row[term]) if term in whole else 0
        return term in whole, divisor, term not in totals

    return min(candidates, key=rank)


def _substitute(row: Coefficients, pivot: int, expression: Coefficients) -> Coefficients:
    """Return the row with the pivot replaced by its expression."""
    if pivot not in row:
        return row
    merged = {t: row.get(t, 0) + row[pivot] * expression.get(t, 0) for t in row | expression if t != pivot}
    return {term: weight for term, weight in merged.items() if weight}


def _polished_value(comparison: Comparison, term: int, values: Array) -> Array:
    """Return the term's value, moved in its last digits to where the comparison holds as written, if floats allow."""
    weight = float(comparison.weights[term])
    start = values[:, term]
    size = magnitude(comparison.left + comparison.right, values) / abs(weight)
    newton_step = comparison.slack(values) / weight
    last_place = np.spacing(size)
    neighbours = [start + step * last_place for step in _LAST_PLACE_STEPS]
    # In order of preference. 10.3 − 3.1 should come back as 7.2 if that meets the rule too.
    candidates = np.array([_short_decimal(start, size), start, start - newton_step, *neighbours])

    trials = np.tile(values, (len(candidates), 1))
    trials[:, term] = candidates.ravel()
    slack = comparison.slack(trials).reshape(candidates.shape)
    # The merit is 2 for an exact tie, 1 for an inequality that holds with slack, and otherwise 0. The short decimal
    # counts only if it ties. Among equal merits, argmax takes the first.
    merit = 2 * (slack == 0) + ((slack > 0) & (comparison.sign != "=="))
    merit[0] = 2 * (slack[0] == 0)
    best = candidates[merit.argmax(axis=0), np.arange(len(start))]
    return np.where(merit.any(axis=0), best, start)


def _short_decimal(numbers: Array, size: Array) -> Array:
    """Round away the decimal digits that are only rounding error in a sum of this size."""
    exponent = np.floor(np.log10(np.where(size > 0, size, 1.0)))
    shift = 10.0 ** np.clip(_TRUSTED_DIGITS - exponent, 0, _LARGEST_EXACT_POWER_OF_TEN)
    can_round = (size > _SMALLEST_ROUNDED_SIZE) & (size < _LARGEST_ROUNDED_SIZE)
    return np.where(can_round, np.round(numbers * shift) / shift, numbers)
