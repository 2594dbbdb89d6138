"""Diagonal (Jacobi) scaling of a robust ridge problem, which makes it easier for iterative solvers.

Every factor is a power of two, so the change of units adds no rounding.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import power_of_two, unit_diagonal_scaling
from rifle_cvx.formulations.ridge.certificate import RidgeAnswer, RidgeWorstCase
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.sets.box import scaled_box


@dataclass(frozen=True, eq=False)
class ScaledRidgeProblem(RidgeProblem):
    """A problem in φ, where θ = theta_scale · column_scales ∘ φ. Its value is the original's over theta_scale²."""

    column_scales: Array
    theta_scale: float

    @cached_property
    def ridge_weights(self) -> Array:
        """The ridge of each entry of φ."""
        return self.ridge * self.column_scales**2

    @cached_property
    def _theta_units(self) -> Array:
        return self.theta_scale * self.column_scales

    def original_answer(self, phi: Array, factor: Array | None = None) -> RidgeAnswer:
        """Return a dual point in the original units."""
        return RidgeAnswer(self._theta_units * phi, None if factor is None else self.original_factor(factor))

    def original_factor(self, factor: Array) -> Array:
        """Return a factor of the multiplier in the original units."""
        return self._theta_units[:, None] * factor

    def original_matrix(self, C: Array) -> Array:
        """Return a matrix of second moments in the original units."""
        return C / np.outer(self.column_scales, self.column_scales)

    def original_moments(self, C: Array, b: Array) -> RidgeWorstCase:
        """Return a primal point in the original units."""
        return RidgeWorstCase(self.original_matrix(C), b * self.theta_scale / self.column_scales)

    def scaled_theta(self, theta: Array) -> Array:
        """Return the φ of this θ."""
        return theta / self._theta_units

    def scaled_factor(self, factor: Array) -> Array:
        """Return a factor of the multiplier in the scaled units."""
        return factor / self._theta_units[:, None]

    def scaled_matrix(self, C: Array) -> Array:
        """Return a matrix of second moments in the scaled units."""
        return C * np.outer(self.column_scales, self.column_scales)


def equilibrate(problem: RidgeProblem, theta: Array) -> ScaledRidgeProblem:
    """Bring the diagonal of C + ridge·I, and the length of the guess `theta`, close to 1."""
    column_scales = unit_diagonal_scaling(np.abs(problem.C.upper.diagonal()) + problem.ridge)
    theta_scale = float(power_of_two(np.asarray(np.linalg.norm(theta / column_scales))))
    return ScaledRidgeProblem(
        C=scaled_box(problem.C, np.outer(column_scales, column_scales)),
        b=scaled_box(problem.b, column_scales / theta_scale),
        ridge=problem.ridge,
        column_scales=column_scales,
        theta_scale=theta_scale,
    )
