"""One linear comparison of terms, kept as it was written so that it rounds as the user's own check would."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

import numpy as np

from rifle_cvx._utils.checks import Array, Mask

# Pairs of a term and its multiplier. The term ONE stands for the number 1.
Sum: TypeAlias = tuple[tuple[int, Fraction], ...]
ONE = -1
_DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-14, 1.2e-7


def constant(number: float | Fraction) -> Sum:
    return ((ONE, Fraction(number)),)


def times(side: Sum, factor: Fraction | int) -> Sum:
    return tuple((term, weight * factor) for term, weight in side)


def evaluated(side: Sum, values: Array) -> Array:
    """Added from left to right, so that a row's result never depends on the other rows."""
    total = np.zeros(len(values))
    for term, weight in side:
        total += float(weight) if term == ONE else float(weight) * values[:, term]
    return total


def rounding(side: Sum, values: Array) -> Array:
    """How far rounding alone may move the sum. Rows that were stored in single precision get more room."""
    cells = values[:, [term for term, _ in side if term != ONE]]
    size = sum(np.abs(evaluated((part,), values)) for part in side)
    with np.errstate(over="ignore"):
        is_single = (cells.astype(np.float32) == cells).all(axis=1) & (cells % 0.25 != 0).any(axis=1)
    return size * np.where(is_single, _SINGLE_ROUNDING, _DOUBLE_ROUNDING)


@dataclass(frozen=True, eq=False)
class Comparison:
    """`left sign right`, where the sign is "==", ">=" or ">"."""

    left: Sum
    sign: str
    right: Sum
    text: str = ""

    @cached_property
    def weights(self) -> dict[int, Fraction]:
        """Of left − right, with no zeros."""
        found: dict[int, Fraction] = {}
        for term, weight in self.left + times(self.right, -1):
            found[term] = found.get(term, 0) + weight
        return {term: weight for term, weight in found.items() if weight}

    @cached_property
    def terms(self) -> list[int]:
        return list(dict.fromkeys(term for term, _ in self.left + self.right if term != ONE))

    def slack(self, values: Array) -> Array:
        return evaluated(self.left, values) - evaluated(self.right, values)

    def margin(self, values: Array) -> Array:
        """At least 0 exactly where it holds, up to rounding. NaN where it reads an empty cell."""
        slack, noise = self.slack(values), rounding(self.left + self.right, values)
        tie = -np.maximum(noise, np.finfo(float).tiny) if self.sign == ">" else 0.0
        return np.where(np.abs(slack) <= noise, tie, -np.abs(slack) if self.sign == "==" else slack)

    def holds(self, values: Array) -> Mask:
        return self.margin(values) >= 0

    def tightened(self, step: float | Fraction) -> "Comparison":
        """A strict inequality as one that its boundary meets."""
        return replace(self, sign=">=", right=self.right + constant(step))

    def renumbered(self, places: dict[int, int]) -> "Comparison":
        left, right = (tuple((places.get(t, ONE), weight) for t, weight in side) for side in (self.left, self.right))
        return replace(self, left=left, right=right)
