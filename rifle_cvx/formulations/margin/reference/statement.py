"""The margin problem stated in CVXPY.

It covers robust QDA and LDA, their smoothed form, the whole covariance box, and regression under any loss.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import cvxpy as cp
import numpy as np

from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.formulations.margin.reference.blocks import (
    EpigraphForm,
    distribution_free_loss,
    normal_loss,
    worst_deviation,
    worst_mean,
)
from rifle_cvx.penalties.penalty import Penalty
from rifle_cvx.sets.covariances import Covariances


class TermIndex(NamedTuple):
    """Which expected loss of a problem is meant."""

    group: int
    first_covariance: int  # The position in the group's set of the first covariance that the term covers.
    end: int  # 0 for the lower end of the mean's range, and 1 for the upper.


# It states a term's expected loss, as a function of the variable (mean, deviation).
Expectation = Callable[[TermIndex, cp.Variable], EpigraphForm]


class ExpectedLossTerm(NamedTuple):
    """One expected loss of a `MarginReference`, with the constraints whose multipliers give the worst case.

    Attributes
    ----------
    place : TermIndex
        The group, covariance and end of the mean's range.
    point : cvxpy.Variable
        The margin's mean and standard deviation.
    deviation, loss : EpigraphForm
        The worst-case standard deviation, and the expected loss at `point`.
    link : cvxpy.Constraint
        It ties `point` to the worst-case mean and deviation.
    cap : cvxpy.Constraint
        It keeps the group's risk above this expected loss.
    """

    place: TermIndex
    point: cp.Variable
    deviation: EpigraphForm
    loss: EpigraphForm
    link: cp.Constraint
    cap: cp.Constraint


@dataclass(frozen=True, eq=False)
class MarginReference:
    """A margin problem stated in CVXPY, as `margin_reference` returns it.

    Attributes
    ----------
    problem : cvxpy.Problem
        The problem to solve.
    theta : cvxpy.Variable
        The coefficients, and last the intercept.
    terms : list of ExpectedLossTerm
        The expected losses, with their variables and constraints.
    penalty_link : cvxpy.Constraint or None
        It ties w to the copy on which a declared penalty acts. Its multiplier is minus the penalty's slope.
    """

    problem: cp.Problem
    theta: cp.Variable
    terms: list[ExpectedLossTerm]
    penalty_link: cp.Constraint | None = None


def margin_reference(problem: MarginProblem, *, expectation: Expectation | None = None) -> MarginReference:
    """State a `MarginProblem` in CVXPY.

    Parameters
    ----------
    problem : MarginProblem
        The problem to state.
    expectation : callable, optional
        It replaces `normal_loss` or `distribution_free_loss`. It takes a term's index and the variable
        (mean, deviation), and returns what they do.

    Returns
    -------
    MarginReference
        The CVXPY problem and its variables.

    Notes
    -----
    The statement is::

        minimise    Σ_g f_g + λ‖w‖² + l1·‖w‖₁ + penalty(w)
        subject to  f_g ≥ π_g·E loss(m + t·z),  m beyond an end of the mean's range,  t ≥ the worst deviation

    Here z is standard normal, and f_g is the group's risk.
    With smoothing δ, each covariance has its own t and f_gi, and f_g = ν + Σᵢ (f_gi − ν)₊² / 4δ.
    """
    theta = cp.Variable(problem.dim, name="theta")
    w = theta[:-1]
    v = cp.hstack([w, -np.ones(1)]) if problem.residual else w
    objective = problem.ridge_weights @ cp.square(w) + (problem.l1_weights @ cp.abs(w) if problem.l1 else 0)
    constraints = _bound_constraints(problem, w)
    penalty_link = None
    if problem.penalty is not None:
        w_copy = cp.Variable(problem.dim - 1, name="w")
        penalty_value, penalty_constraints = cast(Penalty, problem.penalty).state(w_copy)
        penalty_link = w_copy == w
        objective += penalty_value
        constraints += [*penalty_constraints, penalty_link]
    terms = []
    for g, (group, sign) in enumerate(zip(problem.groups, problem.signs, strict=True)):
        means, mean_constraints = _mean_ends(problem, group, sign * v, sign * theta[-1])
        constraints += mean_constraints
        is_split = problem.smoothing and isinstance(group.covariance, Covariances)
        sets = list(cast(Covariances, group.covariance).matrices) if is_split else [group.covariance]
        risks = cp.Variable(len(sets), name="risk")
        for i, covariance in enumerate(sets):
            deviation = worst_deviation(covariance, v)
            constraints += deviation.constraints
            for end, mean in enumerate(means):
                place = TermIndex(g, i, end)
                point = cp.Variable(2, name="point")
                loss = expectation(place, point) if expectation else _expected_loss(problem, point[0], point[1])
                link = point == cp.hstack([mean, deviation.value])
                cap = group.weight * loss.value <= risks[i]
                terms.append(ExpectedLossTerm(place, point, deviation, loss, link, cap))
                constraints += [*loss.constraints, link, cap]
        objective += _group_risk(risks, problem.smoothing)
    return MarginReference(cp.Problem(cp.Minimize(objective), constraints), theta, terms, penalty_link)


def _bound_constraints(problem: MarginProblem, w: cp.Expression) -> list[cp.Constraint]:
    """State the finite bounds on w."""
    constraints = []
    bounded_below = np.flatnonzero(np.isfinite(problem.lower))
    if len(bounded_below):
        constraints.append(w[bounded_below] >= problem.lower[bounded_below])
    bounded_above = np.flatnonzero(np.isfinite(problem.upper))
    if len(bounded_above):
        constraints.append(w[bounded_above] <= problem.upper[bounded_above])
    return constraints


def _mean_ends(
    problem: MarginProblem, group: Group, v: cp.Expression, offset: cp.Expression
) -> tuple[list[cp.Variable], list[cp.Constraint]]:
    """State the ends of the mean's range. A convex loss is worst at one of them, and a decreasing one at the lower."""
    least = cp.Variable(name="least_mean")
    if not group.mean.half_width.any():
        return [least], [least == worst_mean(group.mean, v) + offset]
    below = least <= worst_mean(group.mean, v) + offset
    if problem.loss.decreasing:
        return [least], [below]
    greatest = cp.Variable(name="greatest_mean")
    above = greatest >= -worst_mean(group.mean, -v) + offset
    return [least, greatest], [below, above]


def _expected_loss(problem: MarginProblem, mean: cp.Expression, deviation: cp.Expression) -> EpigraphForm:
    if problem.distribution == "any":
        return distribution_free_loss(problem.loss, mean, deviation)
    return normal_loss(problem.loss, mean, deviation, nodes=problem.nodes)


def _group_risk(risks: cp.Variable, smoothing: float) -> cp.Expression:
    """State a group's one risk or, with smoothing, the dual of the maximum of p'risks − δ‖p‖² over the simplex."""
    if not smoothing:
        return risks[0]
    nu = cp.Variable(name="nu")
    return nu + cp.sum_squares(cp.pos(risks - nu)) / (4 * smoothing)
