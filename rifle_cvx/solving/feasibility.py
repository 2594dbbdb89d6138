"""Whether somebody's answer meets a problem's constraints, or misses them only as a solver's rounding would."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeGuard, cast

import numpy as np

from rifle_cvx.problems.margin import MarginProblem
from rifle_cvx.problems.margin_scaling import MarginUnits
from rifle_cvx.problems.moment import MomentProblem, MomentSolution
from rifle_cvx.problems.rows.problem import TablesProblem
from rifle_cvx.problems.solution import Solution
from rifle_cvx.solving.choice import Problem
from rifle_cvx.support.checks import Array

if TYPE_CHECKING:
    from rifle_cvx.declared.penalty import Penalty

Constrained = MarginProblem | MomentProblem | TablesProblem


class Repair(NamedTuple):
    """An answer moved onto the constraints.

    Attributes
    ----------
    theta : array
        The moved answer.
    distance : float
        The largest move of a weight, in standard units.
    overshoot : float
        The largest violation of a limit other than 0, as a share of that constraint's own terms.
    """

    theta: Array
    distance: float
    overshoot: float


def has_constraints(problem: Problem) -> TypeGuard[Constrained]:
    """Whether any θ can be infeasible. A penalty counts, since it may have a domain."""
    if isinstance(problem, MomentProblem):
        return not problem.is_plain
    if isinstance(problem, MarginProblem) and np.isfinite([problem.lower, problem.upper]).any():
        return True
    return getattr(problem, "penalty", None) is not None


def forgiven(problem: Problem, theta: Array, optimum: Solution, tol: float) -> Array:
    """θ moved onto the constraints if it misses them only by a solver's rounding, and otherwise θ itself.

    The move must be within `tol` in standard units, and raise the loss by no more than `tol` allows. A limit other
    than 0 must also hold to √tol of its own size, however small that is in standard units.
    """
    if not has_constraints(problem):
        return theta
    repair = _repair(problem, theta)
    if not 0 < repair.distance <= tol or repair.overshoot > np.sqrt(tol):
        return theta
    gain = _loss(problem, repair.theta, optimum) - _loss(problem, theta, optimum)
    return theta if gain > tol * problem.scale(optimum.lower, optimum.upper) else repair.theta


def undercuts(problem: Problem, loss: float, optimum: Solution) -> bool:
    """Whether a loss is below the proved lower bound, which only an infeasible answer's can be."""
    return has_constraints(problem) and loss < optimum.lower


def is_feasible(problem: Problem, theta: Array) -> bool:
    """Whether θ meets each scalar constraint, up to the rounding of that constraint's own terms."""
    if not has_constraints(problem):
        return True
    if isinstance(problem, MomentProblem):
        return _penalty_of(problem).allows(theta)
    w = theta[:-1]
    if isinstance(problem, MarginProblem) and ((w < problem.lower) | (w > problem.upper)).any():
        return False
    return problem.penalty is None or problem.penalty.allows(w)


def _penalty_of(problem: MomentProblem) -> "Penalty":
    from rifle_cvx.reference.moment import penalty_of  # CVXPY is slow to load.

    return penalty_of(problem)


def _repair(problem: Constrained, theta: Array) -> Repair:
    if isinstance(problem, MomentProblem):
        penalty = _penalty_of(problem)
        moved = penalty.repaired(theta)
        return Repair(moved, np.max(np.abs(moved - theta) / penalty.units), penalty.overshoot(theta))
    w = theta[:-1]
    overshoot = problem.penalty.overshoot(w) if problem.penalty else 0.0
    if isinstance(problem, MarginProblem):
        moved = problem.repaired(w)
        units = MarginUnits.of(problem, sum(group.weight for group in problem.groups)).columns[: len(w)]
        limits = np.clip(w, problem.lower, problem.upper)
        shares = np.abs(w - limits)[limits != 0] / (np.abs(w) + np.abs(limits))[limits != 0]
        overshoot = max(overshoot, shares.max(initial=0.0))
    else:
        moved = problem.penalty.repaired(w) if problem.penalty else w
        deviations = problem.tables.std(axis=(0, 1))
        units = problem.baseline.spread / np.where(deviations > 0, deviations, 1.0)
    return Repair(np.append(moved, theta[-1]), np.max(np.abs(moved - w) / units), overshoot)


def _loss(problem: Constrained, theta: Array, optimum: Solution) -> float:
    """The objective without the constraints and the declared penalty, for a θ close to the optimum."""
    if isinstance(problem, MomentProblem):
        v = np.append(theta, -1.0)
        return float(v @ cast(MomentSolution, optimum).M @ v + problem.ridge * theta @ theta)
    if isinstance(problem, MarginProblem):
        return replace(problem, penalty=None, lower=-np.inf, upper=np.inf).objective(theta)
    return replace(problem, penalty=None).bracket(theta)[1]
