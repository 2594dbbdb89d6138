"""Reading and scoring an answer that somebody else's solver gave."""

import math
from typing import NamedTuple

from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, finite_array
from rifle_cvx.core.formulation import WorstCaseLoss
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.formulations.selection import formulation_of


class ScoredAnswer(NamedTuple):
    """The θ that was scored, and bounds on its worst-case loss, which are infinite if it is infeasible."""

    theta: Array
    loss: WorstCaseLoss


def read_theta(problem: Problem, answer: ArrayLike | Solution) -> Array:
    """Return an answer's coefficients, or raise `ValueError` if they are not finite or have the wrong shape."""
    theta = finite_array("theta", answer.theta if isinstance(answer, Solution) else answer)
    if theta.shape != (problem.dim,):
        layout = ", with the intercept last" if problem.has_intercept else ""
        raise ValueError(f"theta must have shape ({problem.dim},){layout}; got {theta.shape}")
    return theta


def score_answer(problem: Problem, theta: Array, optimum: Solution, tol: float) -> ScoredAnswer:
    """Bound the worst-case loss of θ, forgiving a violation of the constraints that is only a solver's rounding."""
    formulation = formulation_of(problem)
    is_constrained = formulation.has_constraints(problem)
    if is_constrained:
        theta = _forgive_rounding(problem, theta, optimum, tol)
    loss = formulation.worst_case_loss(problem, theta, optimum, tol)
    if is_constrained and loss.upper < optimum.lower:
        # Only an infeasible answer can have a loss below the proved lower bound.
        loss = loss._replace(lower=math.inf, upper=math.inf)
    return ScoredAnswer(theta, loss)


def _forgive_rounding(problem: Problem, theta: Array, optimum: Solution, tol: float) -> Array:
    """Return θ moved onto the constraints if it misses them only by a solver's rounding, and otherwise θ itself.

    No weight may move by more than `tol` times its usual size, and the loss may rise by no more than `tol` allows. A
    constraint with a constant term must also hold to √tol of the size of its own terms, however small those are.
    """
    formulation = formulation_of(problem)
    repair = formulation.repair(problem, theta)
    if not 0 < repair.distance <= tol or repair.overshoot > math.sqrt(tol):
        return theta
    loss_before = formulation.unconstrained_loss(problem, theta, optimum)
    loss_after = formulation.unconstrained_loss(problem, repair.theta, optimum)
    if loss_after - loss_before > tol * problem.scale(optimum.lower, optimum.upper):
        return theta
    return repair.theta
