"""What a certificate needs of a declared penalty. This module does not load CVXPY."""

from typing import Protocol

from rifle_cvx._utils.checks import Array


class WeightPenalty(Protocol):
    """What a certificate needs of `declared.penalty.Penalty`."""

    def repaired(self, w: Array, lower: Array | float = ..., upper: Array | float = ...) -> Array: ...

    def allows(self, w: Array) -> bool: ...

    def overshoot(self, w: Array) -> float: ...

    def upper(self, w: Array) -> float: ...

    def minorant(self, slope: Array, near: Array, curvature: Array | float) -> tuple[float, Array]: ...
