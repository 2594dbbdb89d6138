"""Linear scores for incomplete rows, from a model that has bounds on its slopes or a lasso penalty.

The conditional mean of a score θ'x, given a row's observed values, hands the slopes of the missing terms to the
observed ones, whatever bounds those have. Here each missingness pattern instead gets the slopes w that solve a bounded
least-squares problem on its observed terms:

    minimise  ½ w'Σw − (Σθ + λ)'w   subject to   lower ≤ w ≤ upper.

Σ is the terms' covariance, and λ holds the Lagrange multipliers of the bounds that bind at θ. A slope that the lasso
set to 0 has both its bounds at 0. Where no bound binds, w gives the conditional mean.
"""

import warnings
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.core.numerics.bounded_least_squares import bounded_least_squares_by_pattern
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.moments.em import Normal

# A conic solver stops just short of a bound or of 0. A standardised slope this close is taken to be there.
_AT_BOUND_TOLERANCE = 1e-5


class HasSlopeBounds(Protocol):
    """A `MarginProblem`, or `SlopeConstraints`."""

    @property
    def l1(self) -> float:
        """The weight of the lasso penalty."""

    @property
    def lower(self) -> Array:
        """The lower bound of each standardised slope."""

    @property
    def upper(self) -> Array:
        """The upper bound of each standardised slope."""


def has_bounds_or_lasso(problem: MarginProblem) -> bool:
    """Return whether a problem has a lasso penalty or any finite bound."""
    return bool(problem.l1 or np.isfinite([problem.lower, problem.upper]).any())


@dataclass(frozen=True, eq=False)
class ConstrainedScore:
    """A linear score whose slopes stay within bounds under every missingness pattern.

    `slopes` is θ, which applies to complete rows, and `normal` is the terms' distribution. `multipliers` is λ. It
    keeps a slope at its bound, unless the slope that the missing terms hand to that term outweighs it.
    """

    normal: Normal
    slopes: Array
    lower: Array
    upper: Array
    multipliers: Array

    @classmethod
    def of(
        cls, problem: HasSlopeBounds, slopes: Array, normal: Normal, signal: Array, *, rescale: bool = False
    ) -> "ConstrainedScore":
        """Find the bounds that bind at the fitted slopes, and their multipliers.

        `signal` is each term's covariance with the target. λ is `signal` − Σθ, where a bound binds. With `rescale`,
        `signal` is known only up to a positive factor, which is found from the slopes that are not at a bound.
        """
        allows_zero = (problem.lower <= 0) & (problem.upper >= 0)
        is_dropped_by_lasso = (np.abs(slopes) <= _AT_BOUND_TOLERANCE) & (problem.l1 > 0) & allows_zero
        lower = np.where(is_dropped_by_lasso, 0.0, problem.lower)
        upper = np.where(is_dropped_by_lasso, 0.0, problem.upper)
        at_lower = slopes <= lower + _AT_BOUND_TOLERANCE
        at_upper = slopes >= upper - _AT_BOUND_TOLERANCE

        score_covariances = normal.covariance @ slopes
        target_covariances = signal
        if rescale:
            free_slopes = np.where(at_lower | at_upper, 0.0, slopes)
            target_covariances = _rescaled(target_covariances, score_covariances, free_slopes)

        # A multiplier is at most 0 at a lower bound, at least 0 at an upper one, and 0 for a free slope.
        smallest = np.where(at_lower, -np.inf, 0.0)
        largest = np.where(at_upper, np.inf, 0.0)
        multipliers = np.clip(target_covariances - score_covariances, smallest, largest)
        return cls(normal, slopes, lower, upper, multipliers)

    def pattern_slopes(self, seen: Mask, shrink: Array | float = 1.0) -> Array:
        """Return each pattern's slopes w, which come nearest to `shrink` times the score within the bounds.

        `seen` has a row for each pattern, which marks its observed terms. `shrink` is one factor, or one for each
        pattern. The result has the shape of `seen`.
        """
        covariance = np.ascontiguousarray(self.normal.covariance)
        factors = np.full(len(seen), shrink)
        linear_terms = np.outer(factors, covariance @ self.slopes + self.multipliers)
        slopes = np.outer(factors, self.slopes)  # The solver starts from these, and overwrites them.
        n_unconverged = bounded_least_squares_by_pattern(seen, covariance, linear_terms, self.lower, self.upper, slopes)
        if n_unconverged:
            message = (
                f"{n_unconverged} missingness patterns did not converge; "
                "their slopes keep the limits, but fit less well"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return slopes

    def lost_variance(self, pattern_slopes: Array) -> Array:
        """Return (θ − w)'Σ(θ − w), the variance of θ'x − w'x, for each pattern's slopes w."""
        differences = self.slopes - pattern_slopes
        return np.einsum("gj,gj->g", differences @ self.normal.covariance, differences)

    def centred_scores(self, rows: Array, row_slopes: Array) -> Array:
        """Return w'(x − mean) over each row's observed terms, with that row's own slopes."""
        centred_rows = np.where(np.isnan(rows), 0.0, rows - self.normal.mean)
        return np.einsum("ij,ij->i", centred_rows, row_slopes)


def missingness_patterns(rows: Array) -> tuple[Mask, Indices]:
    """Return the distinct patterns of observed values, and the index of each row's pattern."""
    patterns = MissingnessPatterns.of(~np.isnan(rows))
    pattern_of_row = np.empty(len(rows), dtype=np.intp)
    pattern_of_row[patterns.order] = np.repeat(np.arange(len(patterns.observed)), np.diff(patterns.starts))
    return patterns.observed, pattern_of_row


def _rescaled(direction: Array, score_covariances: Array, free_slopes: Array) -> Array:
    """Scale `direction` so that it agrees with Σθ along the free slopes. If no positive factor does, return Σθ."""
    wanted_size = free_slopes @ score_covariances
    given_size = free_slopes @ direction
    if min(wanted_size, given_size) > 0:
        return direction * wanted_size / given_size
    return score_covariances
