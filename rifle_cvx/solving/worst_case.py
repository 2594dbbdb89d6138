"""The worst-case loss of somebody's θ, for each kind of problem."""

from dataclasses import replace
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from rifle_cvx.problems.box import Box
from rifle_cvx.problems.margin import MarginProblem
from rifle_cvx.problems.moment import MomentProblem, with_penalties
from rifle_cvx.problems.ridge import RidgeProblem
from rifle_cvx.problems.rows.problem import TablesProblem
from rifle_cvx.problems.solution import RidgeSolution, Solution
from rifle_cvx.solvers.feasibility import find_anchor
from rifle_cvx.solvers.worst_case import bound_worst_case
from rifle_cvx.support.checks import Array
from rifle_cvx.support.threads import serial_blas


class WorstLoss(NamedTuple):
    """lower ≤ the worst-case loss ≤ upper. `proof` holds the fields of a solution that prove the upper bound."""

    lower: float
    upper: float
    proof: dict[str, Any]


@singledispatch
def worst_case(problem: object, theta: Array, optimum: Solution, tol: float) -> WorstLoss:
    """Bounds that are well within the relative `tol` of each other, unless θ is far from the `optimum`."""
    raise NotImplementedError


@worst_case.register
def _of_ridge(problem: RidgeProblem, theta: Array, optimum: RidgeSolution, tol: float) -> WorstLoss:
    accuracy = tol * problem.scale(optimum.lower, optimum.upper) / 20
    with serial_blas(problem.dim):
        lower, upper, factor = bound_worst_case(problem, theta, optimum, find_anchor(problem.C), accuracy)
    return WorstLoss(lower, upper, {"H": factor @ factor.T})


@worst_case.register
def _of_margin(problem: MarginProblem, theta: Array, optimum: Solution, tol: float) -> WorstLoss:
    accuracy = tol / 50
    lower, _, upper = problem.bracket(theta, None, accuracy)
    if not problem.has_box or not np.isfinite(upper):
        return WorstLoss(lower, upper, {})
    from rifle_cvx.solving.conic import greatest_variance  # CVXPY is slow to load

    found = [
        greatest_variance(group.covariance, problem.direction(theta), accuracy)
        if isinstance(group.covariance, Box)
        else (group.covariance, None)
        for group in problem.groups
    ]
    groups = [replace(group, covariance=each[0]) for group, each in zip(problem.groups, found, strict=True)]
    upper = min(upper, problem.bracket(theta, [each[1] for each in found], accuracy).upper)
    return WorstLoss(replace(problem, groups=groups).bracket(theta, None, accuracy).lower, upper, {})


@worst_case.register
def _of_moments(problem: MomentProblem, theta: Array, optimum: Solution, tol: float) -> WorstLoss:
    from rifle_cvx.solving.moment_reference import SetProofs, penalty_of  # CVXPY is slow to load

    penalty = penalty_of(problem)
    proofs = SetProofs(problem.moments)
    (lower, upper), price = proofs.bracket(np.append(theta, -1.0), tol / 50), penalty.upper(theta)
    return WorstLoss(
        with_penalties(problem, theta, lower, price, -1), with_penalties(problem, theta, upper, price, 1), {}
    )


@worst_case.register
def _of_tables(problem: TablesProblem, theta: Array, optimum: Solution, tol: float) -> WorstLoss:
    return WorstLoss(*problem.bracket(theta), {})
