"""What a certificate needs of a declared penalty. This module does not load CVXPY."""

from typing import Protocol

from rifle_cvx._utils.checks import Array


class WeightPenalty(Protocol):
    """The methods of `Penalty` that a certificate uses. They are described more fully there."""

    def repaired(self, w: Array, lower: Array | float = ..., upper: Array | float = ...) -> Array:
        """Return about the nearest weights that meet the constraints and these bounds."""

    def allows(self, w: Array) -> bool:
        """Return whether the weights meet the constraints, up to rounding."""

    def overshoot(self, w: Array) -> float:
        """Return the largest relative violation among the constraints that have a constant term."""

    def upper(self, w: Array) -> float:
        """Return the penalty's value, rounded up. It is infinite where a constraint is violated."""

    def minorant(self, slope: Array, near: Array, curvature: Array | float) -> tuple[float, Array]:
        """Return the constant and the slope of a plane below the penalty, which touches it about at `near`."""
