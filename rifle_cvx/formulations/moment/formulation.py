"""Least squares over any set of moments, as `solve` and `verify` see it."""

from typing import TYPE_CHECKING

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.core.formulation import Formulation, Repair, WorstCaseLoss
from rifle_cvx.core.solver import Settings
from rifle_cvx.formulations.moment.certificate import MomentCertificate, rounded_objective
from rifle_cvx.formulations.moment.problem import MomentProblem, MomentSolution

if TYPE_CHECKING:
    from rifle_cvx.penalties.penalty import Penalty


class MomentFormulation(Formulation[MomentProblem, MomentSolution]):
    """θ has no intercept, and may have declared constraints."""

    problem_class = MomentProblem

    def certificate(self, problem: MomentProblem, tol: float, settings: Settings) -> MomentCertificate:
        """Return a new certificate for the problem."""
        return MomentCertificate(problem, tol)

    def worst_case_loss(
        self, problem: MomentProblem, theta: Array, optimum: MomentSolution, tol: float
    ) -> WorstCaseLoss:
        """Bound the largest v'Mv over the set, and add the penalties."""
        from rifle_cvx.formulations.moment.reference.set_bounds import SetBounds  # CVXPY is slow to load.

        penalty = _penalty_of(problem)
        # The loss is v'Mv at v = (θ, −1). Its own error must be far below `tol`, so as not to decide a verdict.
        lower, upper = SetBounds(problem.moments).bracket(np.append(theta, -1.0), tol / 50)
        penalty_value = penalty.upper(theta)
        return WorstCaseLoss(
            lower=rounded_objective(problem, theta, lower, penalty_value, up=False),
            upper=rounded_objective(problem, theta, upper, penalty_value, up=True),
        )

    def has_constraints(self, problem: MomentProblem) -> bool:
        """Return whether a penalty or constraints were declared."""
        return not problem.is_plain

    def is_feasible(self, problem: MomentProblem, theta: Array) -> bool:
        """Return whether θ meets the declared constraints."""
        return problem.is_plain or _penalty_of(problem).allows(theta)

    def repair(self, problem: MomentProblem, theta: Array) -> Repair:
        """Move θ onto the declared constraints."""
        penalty = _penalty_of(problem)
        moved = penalty.repaired(theta)
        distance = np.max(np.abs(moved - theta) / penalty.units)
        return Repair(moved, distance, penalty.overshoot(theta))

    def unconstrained_loss(self, problem: MomentProblem, theta: Array, optimum: MomentSolution) -> float:
        """Return the loss under the optimum's worst-case moments, with the ridge."""
        v = np.append(theta, -1.0)
        return float(v @ optimum.M @ v + problem.ridge * theta @ theta)


def _penalty_of(problem: MomentProblem) -> "Penalty":
    from rifle_cvx.formulations.moment.reference.statement import penalty_of  # CVXPY is slow to load.

    return penalty_of(problem)


FORMULATION = MomentFormulation()
