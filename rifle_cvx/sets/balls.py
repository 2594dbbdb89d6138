"""Norm balls of second moments: the Frobenius ball, and the Wasserstein (Gelbrich) ball.

Around a PSD centre M₀, with the radius r, the worst case of a quadratic form v'Mv has a closed form::

    Frobenius      v'M₀v + r‖v‖²
    Wasserstein    (√(v'M₀v) + r‖v‖)²
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array, check_number
from rifle_cvx._utils.psd import is_psd
from rifle_cvx._utils.rounding import EPSILON, quadratic_forms
from rifle_cvx.sets.base import UncertaintySet, checked_center

# For a matrix of fewer rows than this, long doubles are cheap enough to use always. For a larger one, they are used
# only where the relative error of doubles would exceed `_LARGE_ORDER_ACCURACY`.
_LONG_DOUBLE_ORDER_LIMIT = 200
_LARGE_ORDER_ACCURACY = 1e-12


@dataclass(frozen=True, eq=False)
class NormBall(UncertaintySet):
    """The base class of the sets that have a `center`, a `radius`, and a worst case in closed form."""

    center: Array
    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", checked_center(self.center))
        object.__setattr__(self, "radius", check_number("radius", self.radius))

    @cached_property
    def has_psd_center(self) -> bool:
        """Whether the centre is PSD, as the closed forms need."""
        return is_psd(self.center)

    def upper(self, v: Array, accuracy: float) -> float:
        """Bound the greatest v'Mv over the set from above.

        Parameters
        ----------
        v : ndarray
            The vector.
        accuracy : float
            The relative rounding error beyond which long doubles are used.

        Returns
        -------
        float
            The greatest v'Mv, rounded up.
        """
        _, _, form, error = quadratic_forms(self.center[None], v, accuracy)
        form_at_center = max(float(form[0] + error[0]), 0.0)
        return self._worst_form(form_at_center, float(v @ v)) * (1 + (len(v) + 8) * EPSILON)

    def worst_moments(self, v: Array) -> Array:
        """Return a matrix of the set at which v'Mv is greatest."""
        raise NotImplementedError

    def _worst_form(self, form_at_center: float, squared_norm: float) -> float:
        """Return the greatest v'Mv, given v'M₀v and ‖v‖²."""
        raise NotImplementedError

    def _inner_radius(self) -> float:
        """Return the radius less what rounding could add, so that a computed worst case stays in the set."""
        return self.radius * (1 - (len(self.center) + 8) * EPSILON)


class Ball(NormBall):
    """The positive semidefinite matrices within a distance of a centre, in Frobenius norm.

    The worst v'Mv is v'M₀v + r‖v‖², so the radius acts as a ridge penalty.

    Parameters
    ----------
    center : array_like
        The symmetric matrix M₀.
    radius : float
        The distance r, at least 0.

    Examples
    --------
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> rc.Ball(np.eye(2), 0.5).worst_moments(np.array([1.0, 0.0])).round(6)
    array([[1.5, 0. ],
           [0. , 1. ]])
    """

    def _worst_form(self, form_at_center: float, squared_norm: float) -> float:
        return form_at_center + self.radius * squared_norm

    def worst_moments(self, v: Array) -> Array:
        """Return a matrix of the set at which v'Mv is greatest.

        Parameters
        ----------
        v : ndarray
            A vector other than 0.

        Returns
        -------
        ndarray
            The matrix M₀ + r·uu', where u = v/‖v‖.
        """
        u = v / np.linalg.norm(v)
        return self.center + self._inner_radius() * np.outer(u, u)


class Wasserstein(NormBall):
    """The second moments of every distribution within a Wasserstein-2 distance of one that has given moments.

    That is a ball in Gelbrich's distance. The worst v'Mv is (√(v'M₀v) + r‖v‖)².

    Parameters
    ----------
    center : array_like
        The positive semidefinite matrix M₀.
    radius : float
        The distance r, at least 0.

    Examples
    --------
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> round(rc.Wasserstein(np.eye(2), 0.5).upper(np.array([1.0, 0.0]), 1e-9), 6)
    2.25
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.has_psd_center:
            raise ValueError("the center of a Wasserstein set must be positive semidefinite, as EM's moments are")

    def _worst_form(self, form_at_center: float, squared_norm: float) -> float:
        return (math.sqrt(form_at_center) + self.radius * math.sqrt(squared_norm)) ** 2

    def worst_moments(self, v: Array, least_deviation: float = 0.0) -> Array:
        """Return a matrix of the set at which v'Mv is greatest.

        The worst distribution moves each row z to z + r·u·(v'z)/σ, where u = v/‖v‖ and σ² = v'M₀v.

        Parameters
        ----------
        v : ndarray
            A vector other than 0.
        least_deviation : float, default 0
            A floor on σ. Where it binds, independent noise along u makes up the rest of the distance.

        Returns
        -------
        ndarray
            The second moments of the moved rows, M₀ + r(uv'M₀ + M₀vu')/σ + r²uu'.
        """
        radius = self._inner_radius()
        u = v / np.linalg.norm(v)
        accuracy = 0.0 if len(v) < _LONG_DOUBLE_ORDER_LIMIT else _LARGE_ORDER_ACCURACY
        center_times_v, _, form, error = quadratic_forms(self.center[None], v, accuracy)
        # σ is rounded up, so that the rows move by at most r. The 1e-150 avoids 0/0.
        sigma = max(math.sqrt(max(form[0] + error[0], 0.0)), least_deviation, 1e-150)
        half_change = radius * np.outer(u, center_times_v[0] / sigma + radius / 2 * u)
        return self.center + (half_change + half_change.T)
