"""What a solved reference hands to the certificate."""

from typing import NamedTuple

from rifle_cvx._utils.checks import Array


class RidgeReferenceAnswer(NamedTuple):
    """A dual point and a primal point, neither of which need be exactly feasible.

    Attributes
    ----------
    theta : ndarray
        The coefficients.
    factor : ndarray
        A matrix V such that H = VV' is the multiplier of C ⪰ 0.
    C, b : ndarray
        The worst-case moments.
    """

    theta: Array
    factor: Array
    C: Array
    b: Array
