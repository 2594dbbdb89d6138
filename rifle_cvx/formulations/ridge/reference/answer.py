"""What a solved reference hands to the certificate."""

from typing import NamedTuple

from rifle_cvx._utils.checks import Array


class ReferenceAnswer(NamedTuple):
    """A dual point (θ, and V with H = VV') and a primal point (C, b). Neither need be exactly feasible."""

    theta: Array
    factor: Array
    C: Array
    b: Array
