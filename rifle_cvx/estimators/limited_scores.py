"""Scores for rows with gaps, from a model that has bounds or a lasso.

Averaging a score over a row's gaps hands their weight to the row's other cells, whatever limits those have.
Here each pattern of gaps gets the least-squares slopes among those that keep the limits. Where no limit
binds, these are the slopes of that average.
"""

import warnings
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.patterns import Patterns
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.core.numerics.bounded_least_squares import minimise_by_pattern
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.moments.em import Normal

# A conic solver stops just short of a bound or of 0. A standardised slope this close is taken to be there.
_TOUCHING = 1e-5


class Limited(Protocol):
    """A `MarginProblem`, or `SlopeLimits`."""

    @property
    def l1(self) -> float: ...

    @property
    def lower(self) -> Array: ...

    @property
    def upper(self) -> Array: ...


def has_limits(problem: MarginProblem) -> bool:
    return bool(problem.l1 or np.isfinite([problem.lower, problem.upper]).any())


@dataclass(frozen=True, eq=False)
class LimitedScore:
    """`slopes` apply to complete rows of the `normal`. `strain` is the pull of the data against each bound
    that binds, which keeps a slope there until the gaps outweigh it.
    """

    normal: Normal
    slopes: Array
    lower: Array
    upper: Array
    strain: Array

    @classmethod
    def of(
        cls, problem: Limited, slopes: Array, normal: Normal, signal: Array, *, rescale: bool = False
    ) -> "LimitedScore":
        """`signal` is each term's covariance with the target. With `rescale` only its direction is known,
        and the slopes that are free give its size.
        """
        dropped = (np.abs(slopes) <= _TOUCHING) & (problem.l1 > 0) & (problem.lower <= 0) & (problem.upper >= 0)
        lower, upper = np.where(dropped, 0.0, [problem.lower, problem.upper])
        at_lower, at_upper = slopes <= lower + _TOUCHING, slopes >= upper - _TOUCHING
        explained = normal.covariance @ slopes
        if rescale:
            free = np.where(at_lower | at_upper, 0.0, slopes)
            ours, theirs = free @ explained, free @ signal
            signal = signal * ours / theirs if min(ours, theirs) > 0 else explained
        strain = np.clip(signal - explained, np.where(at_lower, -np.inf, 0.0), np.where(at_upper, np.inf, 0.0))
        return cls(normal, slopes, lower, upper, strain)

    def pattern_slopes(self, seen: Mask, shrink: Array | float = 1.0) -> Array:
        """For each pattern, the slopes within the limits that come nearest to `shrink` times the score."""
        covariance, factors = np.ascontiguousarray(self.normal.covariance), np.full(len(seen), shrink)
        found, signals = np.outer(factors, self.slopes), np.outer(factors, covariance @ self.slopes + self.strain)
        if unsettled := minimise_by_pattern(seen, covariance, signals, self.lower, self.upper, found):
            message = f"{unsettled} patterns of gaps did not converge; their slopes keep the limits, but fit less well"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return found

    def lost_variance(self, pattern_slopes: Array) -> Array:
        """The variance of the complete row's score about each pattern's."""
        apart = self.slopes - pattern_slopes
        return np.einsum("gj,gj->g", apart @ self.normal.covariance, apart)

    def centred_scores(self, rows: Array, row_slopes: Array) -> Array:
        return np.einsum("ij,ij->i", np.where(np.isnan(rows), 0.0, rows - self.normal.mean), row_slopes)


def patterns_of(rows: Array) -> tuple[Mask, Indices]:
    """The distinct patterns of cells that are present, and each row's place among them."""
    groups, places = Patterns.of(~np.isnan(rows)), np.empty(len(rows), dtype=np.intp)
    places[groups.order] = np.repeat(np.arange(len(groups.seen)), np.diff(groups.starts))
    return groups.seen, places
