"""A change of units and origin that leaves a margin problem's answer alone and makes it easy on solvers."""

from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import power_of_two
from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.losses.expectation import ConvexLoss
from rifle_cvx.penalties.protocol import WeightPenalty
from rifle_cvx.sets.box import Box, scaled_box
from rifle_cvx.sets.covariances import Covariances


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledMargin(MarginProblem):
    """A problem whose penalties are on `columns` ∘ w."""

    columns: Array

    @property
    def ridge_weights(self) -> Array:
        return self.ridge * self.columns**2

    @property
    def l1_weights(self) -> Array:
        return self.l1 * self.columns


@dataclass(frozen=True, eq=False)
class MarginUnits:
    """The direction is v = `columns` ∘ φ, the rows are measured from `origin`, and the margin in units of `unit`.

    A target's own column stays 1. The margin of a classifier is the loss's argument as it is, so its unit is 1.
    """

    problem: MarginProblem
    columns: Array
    origin: Array
    unit: float

    @classmethod
    def of(cls, problem: MarginProblem, size: float) -> "MarginUnits":
        """Units in which the columns vary by about 1, for an objective of about `size`."""
        shares = np.array([group.weight for group in problem.groups])
        shares /= shares.sum()
        origin = shares @ np.array([group.mean.center for group in problem.groups])
        spread = shares @ np.array([_spread(group, origin) for group in problem.groups])
        unit = 1.0
        if problem.residual:
            forced = problem.repaired(np.zeros(problem.dim - 1))
            unit = float(power_of_two(np.sqrt(spread[-1] + spread[:-1] @ forced**2)))
        count = problem.dim - 1
        penalties = problem.ridge / size + (problem.l1 / size) ** 2
        columns = 1 / power_of_two(np.sqrt(spread[:count] / unit**2 + penalties))
        return cls(problem, np.append(columns, np.ones(len(origin) - count)), origin, unit)

    def original(self, phi: Array) -> Array:
        theta = np.append(self.columns[: len(phi) - 1] * phi[:-1], self.unit * phi[-1])
        theta[-1] -= self.origin @ self.problem.direction(theta)
        return theta

    def scaled(self, loss: ConvexLoss, height: float, size: float, penalty: WeightPenalty | None) -> ScaledMargin:
        """The problem in φ, with its objective over `size`.

        `loss` is the original's at unit·u, over `height`, and `penalty` is already in these units.
        """
        problem, factor = self.problem, self.columns / self.unit
        columns, square = self.columns[: problem.dim - 1], np.outer(factor, factor)
        covariances = {
            each: scaled_box(each, square) if isinstance(each, Box) else Covariances(each.matrices * square)
            for each in dict.fromkeys(group.covariance for group in problem.groups)
        }
        groups = [
            Group(
                scaled_box(Box(group.mean.center - self.origin, group.mean.half_width), factor),
                covariances[group.covariance],
                weight=group.weight * height / size,
                sign=group.sign,
            )
            for group in problem.groups
        ]
        penalties = {name: getattr(problem, name) / size for name in ("ridge", "l1", "smoothing")}
        limits = {name: getattr(problem, name) / columns for name in ("lower", "upper")}
        kept = {name: getattr(problem, name) for name in ("residual", "distribution", "nodes")}
        return ScaledMargin(groups, loss=loss, columns=columns, penalty=penalty, **penalties, **limits, **kept)


def _spread(group: Group, origin: Array) -> Array:
    covariance = group.covariance
    diagonal = covariance.upper.diagonal() if isinstance(covariance, Box) else covariance.matrices[0].diagonal()
    return np.abs(diagonal) + (group.mean.center - origin) ** 2 + group.mean.half_width**2
