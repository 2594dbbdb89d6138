"""The margin problem, as `solve` and `verify` see it."""

from dataclasses import replace

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.core.formulation import Formulation, Repair, WorstCaseLoss
from rifle_cvx.core.solver import Settings
from rifle_cvx.formulations.margin.certificate import MarginCertificate
from rifle_cvx.formulations.margin.problem import MarginProblem, MarginSolution
from rifle_cvx.formulations.margin.scaling import MarginScaler
from rifle_cvx.sets.box import Box


class MarginFormulation(Formulation[MarginProblem, MarginSolution]):
    """θ = (w, w₀), where w may have bounds and declared constraints."""

    problem_class = MarginProblem

    def certificate(self, problem: MarginProblem, tol: float, settings: Settings) -> MarginCertificate:
        """Return a new certificate for the problem."""
        return MarginCertificate(problem, tol)

    def worst_case_loss(
        self, problem: MarginProblem, theta: Array, optimum: MarginSolution, tol: float
    ) -> WorstCaseLoss:
        """Bound the worst-case loss. Each box of covariances needs a semidefinite programme."""
        # Well within the tolerance, so that the bounds' own width rarely decides a verdict.
        accuracy = tol / 50
        bracket = problem.bracket(theta, None, accuracy)
        if not problem.has_box or not np.isfinite(bracket.upper):
            return WorstCaseLoss(bracket.lower, bracket.upper)
        # CVXPY is slow to load.
        from rifle_cvx.formulations.margin.reference.worst_variance import greatest_variance

        worst_groups = []
        factors = []
        for group in problem.groups:
            covariance = group.covariance
            factor = None
            if isinstance(covariance, Box):
                covariance, factor = greatest_variance(covariance, problem.direction(theta), accuracy)
            worst_groups.append(replace(group, covariance=covariance))
            factors.append(factor)
        # The multipliers tighten the upper bound, and the matrices found in the boxes give the lower one.
        upper = min(bracket.upper, problem.bracket(theta, factors, accuracy).upper)
        lower = replace(problem, groups=worst_groups).bracket(theta, None, accuracy).lower
        return WorstCaseLoss(lower, upper)

    def has_constraints(self, problem: MarginProblem) -> bool:
        """Return whether w has a finite bound, a declared penalty or constraints."""
        return problem.penalty is not None or bool(np.isfinite([problem.lower, problem.upper]).any())

    def is_feasible(self, problem: MarginProblem, theta: Array) -> bool:
        """Return whether w meets its bounds and the declared constraints."""
        w = theta[:-1]
        if ((w < problem.lower) | (w > problem.upper)).any():
            return False
        return problem.penalty is None or problem.penalty.allows(w)

    def repair(self, problem: MarginProblem, theta: Array) -> Repair:
        """Make w feasible, and report its largest move in scaled units, and its largest relative violation."""
        w = theta[:-1]
        overshoot = problem.penalty.overshoot(w) if problem.penalty else 0.0
        moved = problem.repaired(w)
        total_weight = sum(group.weight for group in problem.groups)
        units = MarginScaler.fit(problem, total_weight).weight_scales
        clipped = np.clip(w, problem.lower, problem.upper)
        # A bound of 0 is left out, since any violation of it, however small, would have the relative size 1.
        is_nonzero = clipped != 0
        bound_overshoots = np.abs(w - clipped)[is_nonzero] / (np.abs(w) + np.abs(clipped))[is_nonzero]
        return Repair(
            theta=np.append(moved, theta[-1]),
            distance=np.max(np.abs(moved - w) / units),
            overshoot=max(overshoot, bound_overshoots.max(initial=0.0)),
        )

    def unconstrained_loss(self, problem: MarginProblem, theta: Array, optimum: MarginSolution) -> float:
        """Return the objective without the bounds, the constraints and the declared penalty."""
        return replace(problem, penalty=None, lower=-np.inf, upper=np.inf).objective(theta)


FORMULATION = MarginFormulation()
