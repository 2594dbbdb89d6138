"""A change of units that leaves a problem's answer alone and makes it easy on iterative solvers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import power_of_two, unit_diagonal
from rifle_cvx.formulations.ridge.certificate import RidgeAnswer, RidgeWorstCase
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.sets.box import scaled_box


@dataclass(frozen=True, eq=False)
class ScaledProblem(RidgeProblem):
    """A problem in φ, where θ = size · columns ∘ φ. Its value is the original's over size²."""

    columns: Array
    size: float

    @cached_property
    def ridge_weights(self) -> Array:
        return self.ridge * self.columns**2

    def original_dual(self, phi: Array, factor: Array) -> RidgeAnswer:
        unit = self.size * self.columns
        return RidgeAnswer(unit * phi, self.original_factor(factor))

    def original_factor(self, factor: Array) -> Array:
        unit = self.size * self.columns
        return unit[:, None] * factor

    def original_primal(self, C: Array, b: Array) -> RidgeWorstCase:
        return RidgeWorstCase(C / np.outer(self.columns, self.columns), b * self.size / self.columns)

    def scaled_dual(self, theta: Array, factor: Array) -> tuple[Array, Array]:
        unit = self.size * self.columns
        return theta / unit, factor / unit[:, None]

    def scaled_matrix(self, C: Array) -> Array:
        return C * np.outer(self.columns, self.columns)


def equilibrate(problem: RidgeProblem, theta: Array) -> ScaledProblem:
    """Bring the diagonal of C + ridge·I, and the length of the guess `theta`, close to 1."""
    columns = unit_diagonal(np.abs(problem.C.upper.diagonal()) + problem.ridge)
    size = float(power_of_two(np.asarray(np.linalg.norm(theta / columns))))
    return ScaledProblem(
        C=scaled_box(problem.C, np.outer(columns, columns)),
        b=scaled_box(problem.b, columns / size),
        ridge=problem.ridge,
        columns=columns,
        size=size,
    )
