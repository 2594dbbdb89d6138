"""One linear comparison of terms, such as ``total == rent + food``.

Both sides are kept as they were written, so that they round as the user's own check of the rule would.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

import numpy as np

from rifle_cvx._utils.checks import Array, Mask

# A sum of weight × term, as (term, weight) pairs in the order written.
LinearSum: TypeAlias = tuple[tuple[int, Fraction], ...]
# The term that stands for the number 1, so that its weight is a constant.
CONSTANT_TERM = -1

# The relative error put down to rounding. In double precision it leaves room for a sum of dozens of terms. In single
# precision it is the machine epsilon, since the error comes from storing the values.
_DOUBLE_PRECISION_ERROR = 1e-14
_SINGLE_PRECISION_ERROR = 1.2e-7


def constant(number: float | Fraction) -> LinearSum:
    """Return the sum that consists of one number."""
    return ((CONSTANT_TERM, Fraction(number)),)


def scaled(linear_sum: LinearSum, factor: Fraction | int) -> LinearSum:
    """Return the sum with every weight multiplied by `factor`."""
    return tuple((term, weight * factor) for term, weight in linear_sum)


def evaluate(linear_sum: LinearSum, values: Array) -> Array:
    """Return the sum in each row. It is added from left to right, so that no row's result depends on other rows."""
    total = np.zeros(len(values))
    for term, weight in linear_sum:
        total += float(weight) if term == CONSTANT_TERM else float(weight) * values[:, term]
    return total


def magnitude(linear_sum: LinearSum, values: Array) -> Array:
    """Return Σ |weight × term| in each row, to which the sum's rounding error is proportional."""
    total = np.zeros(len(values))
    for addend in linear_sum:
        total += np.abs(evaluate((addend,), values))
    return total


def rounding_error(linear_sum: LinearSum, values: Array) -> Array:
    """Return how far rounding alone may move the sum in each row.

    A row is taken to have been stored in single precision, and gets a larger allowance, if its values all fit in it.
    """
    cells = values[:, [term for term, _ in linear_sum if term != CONSTANT_TERM]]
    size = magnitude(linear_sum, values)
    with np.errstate(over="ignore"):
        fits_single = (cells.astype(np.float32) == cells).all(axis=1)
        # Whole numbers, halves and quarters fit however they were stored, so they alone are no evidence.
        is_single = fits_single & (cells % 0.25 != 0).any(axis=1)
    return size * np.where(is_single, _SINGLE_PRECISION_ERROR, _DOUBLE_PRECISION_ERROR)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The statement `left sign right`, where the sign is "==", ">=" or ">". `text` is the rule that it came from."""

    left: LinearSum
    sign: str
    right: LinearSum
    text: str = ""

    @cached_property
    def weights(self) -> dict[int, Fraction]:
        """The nonzero coefficients of left − right, by term."""
        totals: dict[int, Fraction] = {}
        for term, weight in self.left + scaled(self.right, -1):
            totals[term] = totals.get(term, 0) + weight
        return {term: weight for term, weight in totals.items() if weight}

    @cached_property
    def terms(self) -> list[int]:
        """The terms that either side reads, in the order written."""
        return list(dict.fromkeys(term for term, _ in self.left + self.right if term != CONSTANT_TERM))

    def slack(self, values: Array) -> Array:
        """Return left − right in each row."""
        return evaluate(self.left, values) - evaluate(self.right, values)

    def margin(self, values: Array) -> Array:
        """Return a number that is at least 0 just where the comparison holds, and NaN where it reads a missing value.

        Sides that differ only by rounding error are tied, and a tie violates a strict inequality.
        """
        slack = self.slack(values)
        tolerance = rounding_error(self.left + self.right, values)
        margin_if_tied = -np.maximum(tolerance, np.finfo(float).tiny) if self.sign == ">" else 0.0
        margin_otherwise = -np.abs(slack) if self.sign == "==" else slack
        return np.where(np.abs(slack) <= tolerance, margin_if_tied, margin_otherwise)

    def holds(self, values: Array) -> Mask:
        """Return the rows that are known to meet the comparison."""
        return self.margin(values) >= 0

    def tightened(self, step: float | Fraction) -> "Comparison":
        """Return left ≥ right + step, which stands in for a strict inequality and includes its own boundary."""
        return replace(self, sign=">=", right=self.right + constant(step))

    def renumbered(self, new_numbers: Mapping[int, int]) -> "Comparison":
        """Return the same comparison with new indices for its terms. `new_numbers` must map all but the constant."""

        def renumber(side: LinearSum) -> LinearSum:
            return tuple((new_numbers.get(term, CONSTANT_TERM), weight) for term, weight in side)

        return replace(self, left=renumber(self.left), right=renumber(self.right))
