"""Balls of moments. Their worst case for v'Mv has a closed form, while their centre is PSD."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array, check_number
from rifle_cvx._utils.psd import is_psd
from rifle_cvx._utils.rounding import EPSILON, quadratic_forms
from rifle_cvx.sets.base import UncertaintySet, checked_center


@dataclass(frozen=True, eq=False)
class RoundSet(UncertaintySet):
    center: Array
    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", checked_center(self.center))
        object.__setattr__(self, "radius", check_number("radius", self.radius))

    @cached_property
    def has_psd_center(self) -> bool:
        return is_psd(self.center)

    def upper(self, v: Array, accuracy: float) -> float:
        """The greatest v'Mv, rounded up."""
        _, _, form, error = quadratic_forms(self.center[None], v, accuracy)
        return self._worst(max(float(form[0] + error[0]), 0.0), float(v @ v)) * (1 + (len(v) + 8) * EPSILON)

    def worst_moments(self, v: Array) -> Array:
        """A matrix of the set at which v'Mv is greatest."""
        raise NotImplementedError

    def _worst(self, form: float, length: float) -> float:
        raise NotImplementedError

    def _shift(self, v: Array) -> tuple[float, Array]:
        """The radius, less what rounding could add, and the unit vector along v."""
        return self.radius * (1 - (len(v) + 8) * EPSILON), v / np.linalg.norm(v)


class Ball(RoundSet):
    """The PSD matrices within `radius` of `center` in Frobenius norm. The worst v'Mv is v'M₀v + r‖v‖²."""

    def _worst(self, form: float, length: float) -> float:
        return form + self.radius * length

    def worst_moments(self, v: Array) -> Array:
        radius, unit = self._shift(v)
        return self.center + radius * np.outer(unit, unit)


class Wasserstein(RoundSet):
    """The second moments of every distribution within Wasserstein-2 distance `radius` of one that has `center`.

    That is a ball in Gelbrich's distance. The worst v'Mv is (√(v'M₀v) + r‖v‖)².
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.has_psd_center:
            raise ValueError("the center of a Wasserstein set must be positive semidefinite, as EM's moments are")

    def _worst(self, form: float, length: float) -> float:
        return (math.sqrt(form) + self.radius * math.sqrt(length)) ** 2

    def worst_moments(self, v: Array, least_deviation: float = 0.0) -> Array:
        """Move each row along v, in step with its residual. Below `least_deviation`, noise makes up the rest."""
        radius, unit = self._shift(v)
        pull, _, form, error = quadratic_forms(self.center[None], v, 0.0 if len(v) < 200 else 1e-12)
        deviation = max(math.sqrt(max(form[0] + error[0], 0.0)), least_deviation, 1e-150)
        half = radius * np.outer(unit, pull[0] / deviation + radius / 2 * unit)
        return self.center + (half + half.T)
