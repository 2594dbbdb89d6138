"""Bounds on the optimum of a `MarginProblem`.

Fix admissible covariances, and put a line below the loss at each node. The worst-case loss is then at
least c + q'w + τ'|w| + q₀w₀. Once q₀ = 0, adding the penalties gives a minimum in closed form.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rifle_cvx.problems.box import Box
from rifle_cvx.problems.certificate import made_feasible
from rifle_cvx.problems.expectation import normal_nodes
from rifle_cvx.problems.margin import MarginProblem
from rifle_cvx.problems.solution import Bounds, MarginSolution
from rifle_cvx.support.checks import Array

_INTERCEPT_SHIFTS = (1e-5, 1e-3, 1e-1, 10.0, 1e3)


class Scenario(NamedTuple):
    """One way for a group's rows to be distributed, as a solver sees it. Nothing here is trusted.

    `covariance` is a position in the group's set, or a matrix of its box. `direction` is an x with
    x'Σx ≤ 1, so that v's deviation is at least x'Σv. The loss is linearised at `points`, with `slopes` as
    a hint. `law` is (nodes, masses), for a problem that allows any distribution.
    """

    group: int
    weight: float
    covariance: int | Array
    direction: Array
    points: Array
    slopes: Array | None = None
    law: tuple[Array, Array] | None = None


class _Admissible(NamedTuple):
    """Scenarios made feasible, one row each. `masses` include the group's and the scenario's weight."""

    signs: Array
    centres: Array
    widths: Array
    pulls: Array
    nodes: Array
    masses: Array


class MarginCertificate(Bounds):
    """`anchors` holds a PSD matrix of each group's covariance box, where it has one."""

    def __init__(self, problem: MarginProblem, tol: float) -> None:
        super().__init__(tol)
        self.problem = problem
        self.anchors: list[Array | None] = [None] * len(problem.groups)
        self.theta = np.append(np.clip(0.0, problem.lower, problem.upper), 0.0)
        self.weights: tuple[Array, ...] = ()

    @property
    def target(self) -> float:
        return self.tol * max(abs(self.upper), 0.1)

    def offer_answer(self, theta: Array, factors: Sequence[Array | None] | None = None) -> None:
        theta = np.append(np.clip(theta[:-1], self.problem.lower, self.problem.upper), theta[-1])
        value = self.problem.objective(theta, factors)
        if -math.inf < value < self.upper:
            self.theta, self.upper = theta, value

    def offer_scenarios(self, scenarios: Sequence[Scenario]) -> None:
        scenarios = [each for each in scenarios if each.weight > 0]
        found = self._admissible(scenarios)
        if found is None:
            return
        rows, weights = found
        points = np.array([each.points for each in scenarios])
        hints = None if scenarios[0].slopes is None else np.array([each.slopes for each in scenarios])
        cut = self._balanced_cut(rows, points, hints)
        if cut is not None:
            value = self._minimum(cut) - self.problem.smoothing * sum(p @ p for p in weights)
            if value > self.lower:
                self.lower, self.weights = float(value), weights

    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> MarginSolution:
        return MarginSolution(theta=self.theta, weights=self.weights, **self.outcome(solver, route, out_of_iterations))

    def _admissible(self, scenarios: Sequence[Scenario]) -> tuple[_Admissible, tuple[Array, ...]] | None:
        problem = self.problem
        totals = np.bincount([s.group for s in scenarios], [s.weight for s in scenarios], len(problem.groups))
        if not (totals > 0).all():
            return None
        sizes = [1 if isinstance(g.covariance, Box) else len(g.covariance.matrices) for g in problem.groups]
        weights, rows = tuple(np.zeros(size) for size in sizes), []
        for each in scenarios:
            group, share = problem.groups[each.group], each.weight / totals[each.group]
            if isinstance(group.covariance, Box):
                matrix = made_feasible(group.covariance, np.asarray(each.covariance), self.anchors[each.group])
                if matrix is None:
                    return None
                weights[each.group][0] += share
            else:
                matrix = group.covariance.matrices[int(each.covariance)]
                weights[each.group][int(each.covariance)] += share
            pull = matrix @ each.direction
            pull /= math.sqrt(max(1.0, pull @ each.direction))
            is_free = problem.distribution == "any" and each.law is not None
            nodes, masses = _standard_law(*each.law) if is_free and each.law else normal_nodes(problem.nodes)
            mean = group.mean
            rows.append(
                (problem.signs[each.group], mean.center, mean.half_width, pull, nodes, group.weight * share * masses)
            )
        return _Admissible(*map(np.array, zip(*rows, strict=True))), weights

    def _cut(self, rows: _Admissible, points: Array, hints: Array | None) -> Array:
        """(c, q₀, q, τ) as one vector, so that cuts can be mixed."""
        slopes, intercepts = self.problem.loss.tangents(points, hints)
        weighted = rows.masses * slopes
        on_mean, on_deviation = weighted.sum(axis=1), (weighted * rows.nodes).sum(axis=1)
        linear = (rows.signs * on_mean) @ rows.centres + on_deviation @ rows.pulls
        head = [np.vdot(rows.masses, intercepts), rows.signs @ on_mean]
        return np.concatenate([head, linear, np.abs(on_mean) @ rows.widths])

    def _balanced_cut(self, rows: _Admissible, points: Array, hints: Array | None) -> Array | None:
        """The intercept is free, so mix in a cut taken on the other side of its minimum."""
        cut = self._cut(rows, points, hints)
        if cut[1] == 0:
            return cut
        for shift in _INTERCEPT_SHIFTS:
            other = self._cut(rows, points - math.copysign(shift, cut[1]) * rows.signs[:, None], None)
            if other[1] * cut[1] <= 0:
                return cut + (other - cut) * cut[1] / (cut[1] - other[1])
        return None

    def _minimum(self, cut: Array) -> float:
        problem = self.problem
        constant, (linear, absolute) = cut[0], cut[2:].reshape(2, -1)
        if problem.residual:
            constant, linear, absolute = constant - linear[-1] + absolute[-1], linear[:-1], absolute[:-1]
        absolute = absolute + problem.l1
        free = -np.sign(linear) * np.maximum(np.abs(linear) - absolute, 0.0) / (2 * problem.ridge)
        w = np.clip(free, problem.lower, problem.upper)
        return float(constant + linear @ w + absolute @ np.abs(w) + problem.ridge * w @ w)


def _standard_law(nodes: Array, masses: Array) -> tuple[Array, Array]:
    """The nearest thing with mean 0 and variance at most 1; more spread could only raise a convex loss."""
    masses = np.maximum(masses, 0.0) / np.maximum(masses, 0.0).sum()
    nodes = nodes - masses @ nodes
    return nodes / math.sqrt(max(1.0, masses @ nodes**2)), masses
