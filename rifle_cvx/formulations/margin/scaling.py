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
class ScaledMarginProblem(MarginProblem):
    """A problem in scaled coefficients, whose ridge and lasso penalties are on `weight_scales` ∘ w."""

    weight_scales: Array

    @property
    def ridge_weights(self) -> Array:
        """The ridge of each scaled coefficient."""
        return self.ridge * self.weight_scales**2

    @property
    def l1_weights(self) -> Array:
        """The weight of each scaled coefficient's absolute value."""
        return self.l1 * self.weight_scales


@dataclass(frozen=True, eq=False)
class MarginScaler:
    """The map between a problem's θ and the scaled parameters φ that solvers work in.

    The direction v is `column_scales` times the scaled one, the rows are measured from `origin`, and the margin is in
    units of `margin_unit`. In a regression the target's scale stays 1, and the unit is about the size of the
    residual. In a classification the unit is 1. Scales are powers of two, so that they add no rounding.
    """

    problem: MarginProblem
    column_scales: Array
    origin: Array
    margin_unit: float

    @classmethod
    def fit(cls, problem: MarginProblem, objective_scale: float) -> "MarginScaler":
        """Choose units in which the columns vary by about 1, for an objective of about `objective_scale`."""
        n_weights = problem.dim - 1
        shares = np.array([group.weight for group in problem.groups])
        shares /= shares.sum()
        origin = shares @ np.array([group.mean.center for group in problem.groups])
        mean_squares = shares @ np.array([_mean_squares(group, origin) for group in problem.groups])
        margin_unit = 1.0
        if problem.residual:
            # Constraints may keep w from 0, which adds to the residual.
            feasible_w = problem.repaired(np.zeros(n_weights))
            margin_unit = float(power_of_two(np.sqrt(mean_squares[-1] + mean_squares[:-1] @ feasible_w**2)))
        # Where the penalties outweigh a column's variance, they set its scale. l1² has the units of a ridge.
        penalty_curvature = problem.ridge / objective_scale + (problem.l1 / objective_scale) ** 2
        scales = 1 / power_of_two(np.sqrt(mean_squares[:n_weights] / margin_unit**2 + penalty_curvature))
        if problem.residual:
            scales = np.append(scales, 1.0)
        return cls(problem, scales, origin, margin_unit)

    @property
    def weight_scales(self) -> Array:
        """The scales of the coefficients w, without the target's."""
        return self.column_scales[: self.problem.dim - 1]

    @property
    def data_scales(self) -> Array:
        """The factor by which each column of the data is multiplied."""
        return self.column_scales / self.margin_unit

    def original_theta(self, phi: Array) -> Array:
        """Map scaled parameters back to the problem's θ."""
        theta = np.append(self.weight_scales * phi[:-1], self.margin_unit * phi[-1])
        theta[-1] -= self.origin @ self.problem.direction(theta)
        return theta

    def scaled_problem(
        self, loss: ConvexLoss, loss_scale: float, objective_scale: float, penalty: WeightPenalty | None
    ) -> ScaledMarginProblem:
        """Return the problem in φ, with its objective divided by `objective_scale`.

        `loss` is the original loss at `margin_unit`·u, divided by `loss_scale`. `penalty` is already in these units.
        """
        problem = self.problem
        matrix_scales = np.outer(self.data_scales, self.data_scales)
        # Groups that share a covariance object still share one afterwards.
        distinct = dict.fromkeys(group.covariance for group in problem.groups)
        covariances = {covariance: _scaled_covariance(covariance, matrix_scales) for covariance in distinct}
        groups = [
            Group(
                scaled_box(Box(group.mean.center - self.origin, group.mean.half_width), self.data_scales),
                covariances[group.covariance],
                weight=group.weight * loss_scale / objective_scale,
                sign=group.sign,
            )
            for group in problem.groups
        ]
        return ScaledMarginProblem(
            groups,
            ridge=problem.ridge / objective_scale,
            loss=loss,
            smoothing=problem.smoothing / objective_scale,
            l1=problem.l1 / objective_scale,
            lower=problem.lower / self.weight_scales,
            upper=problem.upper / self.weight_scales,
            residual=problem.residual,
            distribution=problem.distribution,
            nodes=problem.nodes,
            penalty=penalty,
            weight_scales=self.weight_scales,
        )


def _scaled_covariance(covariance: Covariances | Box, scales: Array) -> Covariances | Box:
    if isinstance(covariance, Box):
        return scaled_box(covariance, scales)
    return Covariances(covariance.matrices * scales)


def _mean_squares(group: Group, origin: Array) -> Array:
    """Estimate each column's mean squared distance from the origin, within one group."""
    covariance = group.covariance
    variances = covariance.upper.diagonal() if isinstance(covariance, Box) else covariance.matrices[0].diagonal()
    return np.abs(variances) + (group.mean.center - origin) ** 2 + group.mean.half_width**2
