"""What a certificate needs of a declared penalty. This module does not load CVXPY."""

from typing import Protocol

from rifle_cvx._utils.checks import Array


class WeightPenalty(Protocol):
    """What a certificate needs of a `Penalty`, whose methods say more."""

    def repaired(self, w: Array, lower: Array | float = ..., upper: Array | float = ...) -> Array:
        """Return about the nearest weights that meet the constraints and these bounds."""

    def allows(self, w: Array) -> bool:
        """Return whether the weights meet the constraints, up to rounding."""

    def overshoot(self, w: Array) -> float:
        """Return the largest relative violation of a limit other than 0."""

    def upper(self, w: Array) -> float:
        """Return the penalty's value, rounded up. It is infinite where a constraint is violated."""

    def minorant(self, slope: Array, near: Array, curvature: Array | float) -> tuple[float, Array]:
        """Return the constant and the slope of a plane below the penalty, which touches it about at `near`."""
