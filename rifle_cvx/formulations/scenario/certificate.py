"""Bounds on the optimum of a `ScenarioProblem`.

The upper bound is the objective at a feasible θ. The lower bound averages the scenarios by the offered probabilities,
replaces the penalty by an affine minorant, and proves that θ is nearly optimal for that average (see `lower_bound`).
"""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.core.certificate import Certificate
from rifle_cvx.formulations.scenario.lower_bound import PenaltyPlanes, lower_bound
from rifle_cvx.formulations.scenario.problem import ScenarioProblem, ScenarioSolution

# The multiples of the tolerance that a lower bound may give up, in the order tried. The first closes the duality gap
# with room to spare, and the wider ones still prove something of a θ that is not yet optimal.
_ALLOWANCES = (0.4, 1e2, 1e5)
# The proof divides by each scenario's probability, so none may be 0.
_LEAST_PROBABILITY = 1e-30
# A "plane" is an affine minorant of the penalty. If one proves nothing, extra ones are found, each with one entry of
# its slope changed by this much. A larger change gives the proof more room, but lies farther below the penalty.
# Standard units are the baseline's: `median_excess` for losses, and `score_spread` for scores and weights.
_SLOPE_PERTURBATION = 0.1
# In standard units, the curvature that keeps a plane's point of contact near θ. More would distort the slope.
_PROXIMAL_CURVATURE = 0.01


class ScenarioAnswer(NamedTuple):
    """θ, which need not meet the constraints exactly."""

    theta: Array


class ScenarioWorstCase(NamedTuple):
    """Weights on the scenarios, the θ at which to bound their loss, and a subgradient of the penalty there."""

    theta: Array
    weights: Array
    penalty_slope: Array | None = None


class ScenarioCertificate(Certificate[ScenarioAnswer, ScenarioWorstCase]):
    """The best θ and the best weights on the scenarios so far, with the bounds that they prove."""

    problem: ScenarioProblem

    def __init__(self, problem: ScenarioProblem, tol: float) -> None:
        super().__init__(problem, tol)
        self.theta = self._made_feasible(np.append(np.zeros(problem.dim - 1), problem.baseline.score))
        self.weights = np.full(len(problem.tables), 1 / len(problem.tables))
        self._extra_planes: PenaltyPlanes | None = None

    def offer_answer(self, answer: ScenarioAnswer) -> None:
        """Lower the upper bound, if this θ, once it meets the constraints, has a smaller objective."""
        if not np.isfinite(answer.theta).all():
            return
        theta = self._made_feasible(answer.theta)
        upper = self.problem.bracket(theta).upper
        if upper < self.upper:
            self.upper = upper
            self.theta = theta

    def offer_worst_case(self, worst_case: ScenarioWorstCase) -> None:
        """Raise the lower bound, if θ can be proved nearly optimal under these weights."""
        problem = self.problem
        theta = worst_case.theta
        weights = np.maximum(worst_case.weights, _LEAST_PROBABILITY)
        if not np.isfinite(theta).all() or not np.isfinite(weights).all():
            return
        weights = weights / weights.sum()
        objective = problem.bracket(self._made_feasible(theta)).upper
        if not objective < np.inf:
            return
        slope = np.zeros(problem.dim - 1) if worst_case.penalty_slope is None else worst_case.penalty_slope
        plane = self._penalty_planes(theta, slope[None])
        self._raise_lower_bound(theta, weights, plane, objective)
        if problem.penalty and self.lower == -np.inf and self._extra_planes is None:
            # Along a direction of w that changes no score, only a range of the penalty's slopes can cancel the rest.
            baseline = problem.baseline
            changes = _SLOPE_PERTURBATION * baseline.median_excess / baseline.score_spread * np.eye(len(slope))
            self._extra_planes = self._penalty_planes(theta, np.vstack([slope + changes, slope - changes]))
            self._raise_lower_bound(theta, weights, plane, objective)

    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> ScenarioSolution:
        """Return the best θ, with its bounds and the worst-case weights."""
        fields = self.solution_fields(solver, route, out_of_iterations=out_of_iterations)
        return ScenarioSolution(theta=self.theta, weights=self.weights, **fields)

    def _made_feasible(self, theta: Array) -> Array:
        penalty = self.problem.penalty
        return np.append(penalty.repaired(theta[:-1]), theta[-1]) if penalty else theta

    def _raise_lower_bound(self, theta: Array, weights: Array, plane: PenaltyPlanes, objective: float) -> None:
        """Try to prove that the optimum is at least `objective`, the value at θ, less an allowance.

        Ever wider allowances are tried, until one raises the lower bound or none could.
        """
        planes = self._with_extra_planes(plane)
        for multiple in _ALLOWANCES:
            allowance = multiple * self.tol * self.problem.scale(objective, objective)
            if objective - allowance <= self.lower:
                return
            with np.errstate(all="ignore"):
                lower = lower_bound(self.problem, theta, weights, planes, allowance)
            if lower > self.lower:
                self.lower = lower
                self.weights = weights
                return

    def _with_extra_planes(self, plane: PenaltyPlanes) -> PenaltyPlanes:
        """Return the plane, followed by any extra planes whose constant is finite."""
        extra = self._extra_planes
        if extra is None:
            return plane
        is_proved = np.isfinite(extra.constants)
        return PenaltyPlanes(
            constants=np.concatenate([plane.constants, extra.constants[is_proved]]),
            slopes=np.vstack([plane.slopes, extra.slopes[is_proved]]),
        )

    def _penalty_planes(self, theta: Array, wanted_slopes: Array) -> PenaltyPlanes:
        """Return planes below the penalty that have about these slopes, or the plane 0 if there is no penalty."""
        penalty = self.problem.penalty
        if penalty is None:
            return PenaltyPlanes(np.zeros(1), np.zeros((1, self.problem.dim - 1)))
        baseline = self.problem.baseline
        curvature = _PROXIMAL_CURVATURE * baseline.median_excess / baseline.score_spread**2
        planes = [penalty.minorant(slope, theta[:-1], curvature) for slope in wanted_slopes]
        return PenaltyPlanes(
            constants=np.array([constant for constant, _ in planes]),
            slopes=np.array([slope for _, slope in planes]),
        )
