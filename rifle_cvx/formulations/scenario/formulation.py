"""The scenario problem, as `solve` and `verify` see it."""

from dataclasses import replace

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.core.formulation import Formulation, Repair, WorstCaseLoss
from rifle_cvx.core.solver import Settings
from rifle_cvx.formulations.scenario.certificate import ScenarioCertificate
from rifle_cvx.formulations.scenario.problem import ScenarioProblem, ScenarioSolution


class ScenarioFormulation(Formulation[ScenarioProblem, ScenarioSolution]):
    """θ = (w, w₀), where w may have declared constraints."""

    problem_class = ScenarioProblem

    def certificate(self, problem: ScenarioProblem, tol: float, settings: Settings) -> ScenarioCertificate:
        """Return a new certificate for the problem."""
        return ScenarioCertificate(problem, tol)

    def worst_case_loss(
        self, problem: ScenarioProblem, theta: Array, optimum: ScenarioSolution, tol: float
    ) -> WorstCaseLoss:
        """Evaluate the loss in every scenario, with its rounding error."""
        bounds = problem.bracket(theta)
        return WorstCaseLoss(bounds.lower, bounds.upper)

    def has_constraints(self, problem: ScenarioProblem) -> bool:
        """Return whether a penalty or constraints were declared."""
        return problem.penalty is not None

    def is_feasible(self, problem: ScenarioProblem, theta: Array) -> bool:
        """Return whether w meets the declared constraints."""
        return problem.penalty is None or problem.penalty.allows(theta[:-1])

    def repair(self, problem: ScenarioProblem, theta: Array) -> Repair:
        """Move w onto the declared constraints."""
        if problem.penalty is None:
            return Repair(theta, distance=0.0, overshoot=0.0)
        w = theta[:-1]
        overshoot = problem.penalty.overshoot(w)
        moved = problem.penalty.repaired(w)
        # A weight's standard unit moves the score by one `score_spread` for each standard deviation of its column.
        deviations = problem.tables.std(axis=(0, 1))
        units = problem.baseline.score_spread / np.where(deviations > 0, deviations, 1.0)
        distance = np.max(np.abs(moved - w) / units)
        return Repair(np.append(moved, theta[-1]), distance, overshoot)

    def unconstrained_loss(self, problem: ScenarioProblem, theta: Array, optimum: ScenarioSolution) -> float:
        """Return the objective without the constraints and the declared penalty."""
        return replace(problem, penalty=None).bracket(theta).upper


FORMULATION = ScenarioFormulation()
