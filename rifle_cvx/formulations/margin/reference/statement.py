"""Robust QDA and LDA, their smoothed form, the whole covariance box, and regression under any loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import cvxpy as cp
import numpy as np

from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.formulations.margin.reference.blocks import (
    Bound,
    distribution_free_loss,
    normal_loss,
    worst_deviation,
    worst_mean,
)
from rifle_cvx.penalties.penalty import Penalty
from rifle_cvx.sets.covariances import Covariances


class Place(NamedTuple):
    """A group, the position in its set of the first covariance, and the lower (0) or upper end of the mean."""

    group: int
    first: int
    end: int


# The expected loss at a place, as a function of its (mean, deviation).
Expectation = Callable[[Place, cp.Variable], Bound]


class Term(NamedTuple):
    """One expectation. `link` ties its `point` to the mean and the deviation, and `cap` counts it in the group."""

    place: Place
    point: cp.Variable
    deviation: Bound
    loss: Bound
    link: cp.Constraint
    cap: cp.Constraint


@dataclass(frozen=True, eq=False)
class MarginReference:
    """A `cvxpy.Problem` in `theta`: the coefficients, and last the intercept."""

    problem: cp.Problem
    theta: cp.Variable
    terms: list[Term]
    penalty_link: cp.Constraint | None = None


def margin_reference(problem: MarginProblem, *, expectation: Expectation | None = None) -> MarginReference:
    """minimise    Σ_g f_g + λ‖w‖² + l1·‖w‖₁ + penalty(w)
    subject to  f_g ≥ π_g·E loss(m + t·z),  m beyond an end of the mean's range,  t ≥ the worst deviation

    With smoothing δ, each covariance has its own t and f_gi, and f_g = ν + Σᵢ (f_gi − ν)₊² / 4δ.
    `expectation` replaces `normal_loss` or `distribution_free_loss`.
    """
    theta = cp.Variable(problem.dim, name="theta")
    w = theta[:-1]
    v = cp.hstack([w, -np.ones(1)]) if problem.residual else w
    total = problem.ridge_weights @ cp.square(w) + (problem.l1_weights @ cp.abs(w) if problem.l1 else 0)
    low, high = np.flatnonzero(np.isfinite(problem.lower)), np.flatnonzero(np.isfinite(problem.upper))
    constraints = [w[low] >= problem.lower[low]] if len(low) else []
    constraints += [w[high] <= problem.upper[high]] if len(high) else []
    terms, penalty_link = [], None
    if problem.penalty is not None:
        copy = cp.Variable(problem.dim - 1, name="w")
        (value, limits), penalty_link = cast(Penalty, problem.penalty).state(copy), copy == w
        total, constraints = total + value, [*constraints, *limits, penalty_link]
    for g, (group, sign) in enumerate(zip(problem.groups, problem.signs, strict=True)):
        means = _mean_ends(problem, group, sign * v, sign * theta[-1], constraints)
        whole = group.covariance
        sets = list(whole.matrices) if problem.smoothing and isinstance(whole, Covariances) else [whole]
        risks = cp.Variable(len(sets), name="risk")
        for i, covariance in enumerate(sets):
            deviation = worst_deviation(covariance, v)
            constraints += deviation.constraints
            for end, mean in enumerate(means):
                place, point = Place(g, i, end), cp.Variable(2, name="point")
                loss = expectation(place, point) if expectation else _expected_loss(problem, point[0], point[1])
                link, cap = point == cp.hstack([mean, deviation.value]), group.weight * loss.value <= risks[i]
                terms.append(Term(place, point, deviation, loss, link, cap))
                constraints += [*loss.constraints, link, cap]
        if problem.smoothing:
            nu = cp.Variable(name="nu")
            total += nu + cp.sum_squares(cp.pos(risks - nu)) / (4 * problem.smoothing)
        else:
            total += risks[0]
    return MarginReference(cp.Problem(cp.Minimize(total), constraints), theta, terms, penalty_link)


def _mean_ends(
    problem: MarginProblem, group: Group, v: cp.Expression, offset: cp.Expression, constraints: list[cp.Constraint]
) -> list[cp.Variable]:
    """A convex loss is worst at an end of the mean's range, and a decreasing one at the lower end."""
    least, greatest = cp.Variable(name="least_mean"), cp.Variable(name="greatest_mean")
    if not group.mean.half_width.any():
        constraints.append(least == worst_mean(group.mean, v) + offset)
        return [least]
    constraints.append(least <= worst_mean(group.mean, v) + offset)
    if problem.loss.decreasing:
        return [least]
    constraints.append(greatest >= -worst_mean(group.mean, -v) + offset)
    return [least, greatest]


def _expected_loss(problem: MarginProblem, mean: cp.Expression, deviation: cp.Expression) -> Bound:
    if problem.distribution == "any":
        return distribution_free_loss(problem.loss, mean, deviation)
    return normal_loss(problem.loss, mean, deviation, nodes=problem.nodes)
