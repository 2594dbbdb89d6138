"""A change of units that leaves a problem's answer alone and makes it easy on iterative solvers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rifle_cvx.problems.box import Box
from rifle_cvx.problems.ridge import RidgeProblem
from rifle_cvx.support.checks import Array


def power_of_two(size: Array) -> Array:
    """The nearest powers of two, or 1 for 0. Scaling by them adds no rounding."""
    return np.exp2(np.rint(np.log2(np.where(size > 0, size, 1.0))))


def unit_diagonal(diagonal: Array) -> Array:
    """The column factors that bring a matrix's diagonal close to 1."""
    return 1 / power_of_two(np.sqrt(np.abs(diagonal)))


def scaled_box(box: Box, factor: Array | float) -> Box:
    return Box(box.center * factor, box.half_width * factor)


@dataclass(frozen=True, eq=False)
class ScaledProblem(RidgeProblem):
    """A problem in φ, where θ = size · columns ∘ φ. Its value is the original's over size²."""

    columns: Array
    size: float

    @cached_property
    def ridge_weights(self) -> Array:
        return self.ridge * self.columns**2

    def original_dual(self, phi: Array, factor: Array) -> tuple[Array, Array]:
        unit = self.size * self.columns
        return unit * phi, unit[:, None] * factor

    def original_primal(self, C: Array, b: Array) -> tuple[Array, Array]:
        return C / np.outer(self.columns, self.columns), b * self.size / self.columns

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
