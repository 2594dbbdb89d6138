"""What a solver and a certificate need of a loss of each row's score and target. This module does not load CVXPY."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON

LARGEST_SCORE = 1e150


class Jet(NamedTuple):
    value: Array
    slope: Array
    curvature: Array


class RowLosses(Protocol):
    """A loss with its targets. Scores have one entry for each row along their last axis."""

    def rounded(self, scores: Array) -> tuple[Array, Array]:
        """The values, and bounds on their rounding errors."""

    def smoothed(self, start: Array) -> Callable[[Array, float], Jet]:
        """The derivatives at scores, with each kink rounded over a share of its usual distance at `start`."""


class RowLoss(Protocol):
    name: str

    def of(self, y: Array) -> RowLosses: ...


def resolution(scores: Array) -> Array:
    """Scores that are closer than this are tied."""
    return 8 * EPSILON * np.abs(scores) + 1 / LARGEST_SCORE


def usual(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1.0
