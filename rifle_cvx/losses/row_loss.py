"""What a solver and a certificate need of a loss of each row's score and target. This module does not load CVXPY."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON

# The square of a score of this size is still a finite double.
LARGEST_SCORE = 1e150


class ValueAndDerivatives(NamedTuple):
    """A function's values, with its first and second derivatives at the same points."""

    value: Array
    slope: Array
    curvature: Array


class LossWithTargets(Protocol):
    """A loss with its targets. Scores have one entry for each row along their last axis."""

    def values_and_errors(self, scores: Array) -> tuple[Array, Array]:
        """Return the losses, and bounds on their rounding errors."""

    def smoothed_derivatives(self, start: Array) -> Callable[[Array, float], ValueAndDerivatives]:
        """Return a function from scores and a smoothing level to the derivatives of a smoothed loss.

        Each kink is smoothed over a width: that level, times the typical distance from the kink at the scores `start`.
        """


class RowLoss(Protocol):
    """A loss of a score and a target, before the targets are known."""

    name: str

    def with_targets(self, y: Array) -> LossWithTargets:
        """Return the loss with these targets, as a function of the scores alone."""
        ...


def score_resolution(scores: Array) -> Array:
    """Return the distance within which two scores count as tied."""
    return 8 * EPSILON * np.abs(scores) + 1 / LARGEST_SCORE


def median_of_positive(sizes: Array) -> float:
    """Return the median of the positive sizes, or 1 if there are none."""
    positive = sizes[sizes > 0]
    return float(np.median(positive)) if positive.size else 1.0
