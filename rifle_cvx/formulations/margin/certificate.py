"""Bounds on the optimum of a `MarginProblem`.

Fix admissible covariances, and put a plane below each expected loss. The worst-case loss is then at least
c + q₀w₀ + q'w + τ'|w|. Once q₀ = 0, adding the penalties gives a minimum in closed form.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON, quadratic_forms
from rifle_cvx.core.certificate import Certificate
from rifle_cvx.formulations.margin.problem import PIECES_ERROR, Factors, MarginProblem, MarginSolution
from rifle_cvx.formulations.ridge.certificate import made_feasible
from rifle_cvx.sets.box import Box

_INTERCEPT_SHIFTS = (1e-3, 1e-1, 10.0, 1e3, 1e6, 1e12)


class Scenario(NamedTuple):
    """One way for a group's rows to be distributed, as a solver sees it. Nothing here is trusted.

    `covariance` is a position in the group's set, or a matrix of its box. `direction` is an x with
    x'Σx ≤ 1, so that v's deviation is at least x'Σv. The expected loss is linearised at `mean` and `deviation`.
    A problem that allows any distribution needs `masses`: the chance that each piece is the loss.
    """

    group: int
    weight: float
    covariance: int | Array
    direction: Array
    mean: float
    deviation: float
    masses: Array | None = None


class _Admissible(NamedTuple):
    """Scenarios made feasible, one row each. `shares` include the group's weight."""

    shares: Array
    signs: Array
    centres: Array
    widths: Array
    pulls: Array
    pull_errors: Array


class MarginAnswer(NamedTuple):
    """θ, with a factor of the multiplier of each covariance box. `accuracy` may allow a rougher expectation."""

    theta: Array
    factors: Factors | None = None
    accuracy: float | None = None


class MarginWorstCase(NamedTuple):
    """A mixture of distributions for each group. A declared penalty needs a hint of its slope at the optimum."""

    scenarios: Sequence[Scenario]
    accuracy: float | None = None
    penalty_slope: Array | None = None


class MarginCertificate(Certificate[MarginAnswer, MarginWorstCase]):
    """`anchors` holds a PSD matrix of each group's covariance box, where it has one."""

    problem: MarginProblem

    def __init__(self, problem: MarginProblem, tol: float) -> None:
        super().__init__(problem, tol)
        self.anchors: list[Array | None] = [None] * len(problem.groups)
        self.theta = np.append(problem.repaired(np.zeros(problem.dim - 1)), 0.0)
        self.factors: Factors | None = None
        self.weights: tuple[Array, ...] = ()
        if problem.loss.nonnegative and not problem.smoothing and problem.penalty is None:
            self.lower = 0.0

    @property
    def accuracy(self) -> float:
        """The two bounds of one expectation share its error, and the cost of chords goes by their accuracy."""
        return self.tol / 3

    def offer_answer(self, answer: MarginAnswer) -> None:
        theta, factors, accuracy = answer
        theta = np.append(self.problem.repaired(theta[:-1]), theta[-1])
        value = self.problem.bracket(theta, factors, accuracy or self.accuracy).upper
        if -math.inf < value < self.upper:
            self.theta, self.factors, self.upper = theta, factors, value

    def offer_worst_case(self, worst_case: MarginWorstCase) -> None:
        scenarios, accuracy, penalty_slope = worst_case
        scenarios = [each for each in scenarios if each.weight > 0]
        found = self._admissible(scenarios)
        if found is None:
            return
        rows, weights = found
        cut = self._balanced_cut(rows, scenarios, accuracy or self.accuracy)
        if cut is not None and self.problem.penalty is not None:
            w = self.theta[:-1]
            hint = np.zeros(len(w)) if penalty_slope is None else penalty_slope
            constant, slope = self.problem.penalty.minorant(hint, w, self.problem.ridge_weights)
            cut[0, 0], cut[1, 0] = cut[0, 0] + constant, cut[1, 0] + 2 * EPSILON * abs(constant)
            cut[:, 2 : 2 + len(w)] += slope, 2 * EPSILON * np.abs(slope)
        if cut is not None:
            smoothing = self.problem.smoothing * sum(p @ p for p in weights)
            value = self._minimum(cut) - smoothing * (1 + (len(scenarios) + 4) * EPSILON)
            if value > self.lower:
                self.lower, self.weights = float(value), weights

    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> MarginSolution:
        return MarginSolution(
            theta=self.theta,
            weights=self.weights,
            **self.solution_fields(solver, route, out_of_iterations=out_of_iterations),
        )

    def _admissible(self, scenarios: Sequence[Scenario]) -> tuple[_Admissible, tuple[Array, ...]] | None:
        problem = self.problem
        totals = np.bincount([s.group for s in scenarios], [s.weight for s in scenarios], len(problem.groups))
        if not (totals > 0).all():
            return None
        weights, rows = tuple(np.zeros(group.count) for group in problem.groups), []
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
            mean, sign = group.mean, problem.signs[each.group]
            rows.append((group.weight * share, sign, mean.center, mean.half_width, matrix, each.direction))
        *kept, matrices, directions = map(np.array, zip(*rows, strict=True))
        pulls, pull_errors, forms, form_errors = quadratic_forms(matrices, directions, self.accuracy / 10)
        lengths = np.sqrt(np.maximum(forms + form_errors, 1.0))[:, None]
        return _Admissible._make([*kept, pulls / lengths, pull_errors / lengths]), weights

    def _cuts(self, rows: _Admissible, scenarios: Sequence[Scenario], shifts: Array, accuracy: float) -> Array:
        """For each shift, (c, q₀, q, τ) as one row, so that cuts can be mixed, above a row of their errors.

        A positive shift tilts the cut as a higher intercept would, by about that many deviations.
        """
        problem, tilts, count = self.problem, (shifts[:, None] * rows.signs).ravel(), len(shifts)
        if problem.distribution == "any":
            masses = np.array([each.masses for each in scenarios] * count)
            planes, errors = planes_of_masses(problem.loss.pieces(), masses, tilts)
        else:
            means, deviations = np.array([(each.mean, each.deviation) for each in scenarios] * count).T
            means += tilts * (deviations.max() + (0.0 if problem.residual else 0.1))
            # Light scenarios and shifted cuts count for little, so they need fewer digits.
            accuracies = np.where(shifts, max(accuracy, 1e-6), accuracy)[:, None] * np.maximum(
                rows.shares.mean() / rows.shares / 10, 1.0
            )
            planes, errors = problem.loss.normal(means, deviations, accuracies.ravel())[2:]
        errors = errors + (2 * len(scenarios) + 4) * EPSILON * np.abs(planes)
        (c, a, b), (dc, da, db) = (rows.shares * each.T.reshape(3, count, -1) for each in (planes, errors))
        b, d = np.maximum(b, 0.0), rows.centres.shape[1]
        cuts = np.empty((count, 2, 2 + 2 * d))
        cut, error = cuts[:, 0].T, cuts[:, 1].T
        cut[0], cut[1], error[0], error[1] = c.sum(axis=1), a @ rows.signs, dc.sum(axis=1), da.sum(axis=1)
        cut[2:-d], cut[-d:] = ((rows.signs * a) @ rows.centres + b @ rows.pulls).T, (np.abs(a) @ rows.widths).T
        error[2:-d] = (da @ np.abs(rows.centres) + db @ np.abs(rows.pulls) + b @ rows.pull_errors).T
        error[-d:] = (da @ rows.widths).T
        return cuts

    def _balanced_cut(self, rows: _Admissible, scenarios: Sequence[Scenario], accuracy: float) -> Array | None:
        """The intercept is free, so mix two cuts whose slopes in it are proved to have opposite signs."""
        first, *further = _INTERCEPT_SHIFTS
        level, *tilted = self._cuts(rows, scenarios, np.array([0.0, -first, first]), accuracy)
        if not np.isfinite(level).all():
            return None
        if not level[:, 1].any():
            return level
        ends = []
        for side, cut in zip((-1, 1), tilted, strict=True):
            lack, shifts = 4 * level[1, 1] - side * level[0, 1], iter(further)
            while lack > 0 and not (side * cut[0, 1] > 4 * cut[1, 1] and np.isfinite(cut).all()):
                if (shift := next(shifts, None)) is None:
                    return None
                (cut,) = self._cuts(rows, scenarios, np.array([side * shift]), accuracy)
            # A shifted cut is a worse one, so take no more of it than the sign needs.
            ends.append(
                level + (cut - level) * (lack / (lack + side * cut[0, 1] - 4 * cut[1, 1])) if lack > 0 else level
            )
        low, high = ends
        if not (span := high[0, 1] - low[0, 1]) > 0:
            return None
        mixed = (high[0, 1] * low - low[0, 1] * high) / span
        mixed[1] += 2 * mixed[1, 1] / span * (np.abs(high[0] - low[0]) + high[1] + low[1])
        return mixed

    def _minimum(self, cut: Array) -> float:
        problem = self.problem
        (linear, absolute), (linear_error, absolute_error) = cut[:, 2:].reshape(2, 2, -1)
        constant, absolute = cut[0, 0] - cut[1, 0], absolute - absolute_error - linear_error
        size = abs(constant)
        if problem.residual:
            constant, size = constant - linear[-1] + absolute[-1], size + abs(linear[-1]) + abs(absolute[-1])
            linear, absolute = linear[:-1], absolute[:-1]
        absolute, ridge = absolute + problem.l1_weights, problem.ridge_weights
        # The errors can make |w|'s coefficient negative, so each side of 0 has its own minimum.
        sides = np.array([np.minimum(absolute - linear, 0.0), np.maximum(-absolute - linear, 0.0)]) / (2 * ridge)
        w = np.minimum(np.maximum(sides, problem.lower), problem.upper)
        terms = np.array([linear * w, absolute * np.abs(w), ridge * w * w])
        least = (terms + (problem.dim + 4) * -EPSILON * np.abs(terms)).sum(axis=0).min(axis=0).sum()
        return float(constant + least - 4 * EPSILON * size)


def planes_of_masses(pieces: tuple[Array, Array], masses: Array, tilts: Array) -> tuple[Array, Array]:
    """Planes below the worst case over all distributions, and their errors, from a row of masses for each.

    Each piece of the loss gets its mass at one node. The nodes that raise the loss most follow the slopes,
    so the slope in s is their standard deviation. A positive tilt moves mass to the greater slopes.
    """
    slopes, intercepts = pieces
    masses = softmax(np.log(np.maximum(masses, 1e-300)) + np.outer(tilts, slopes / (np.ptp(slopes) or 1.0)), axis=1)
    a = masses @ slopes
    b = np.sqrt((masses * (slopes - a[:, None]) ** 2).sum(axis=1))
    sizes = np.abs([intercepts, slopes, slopes]).max(axis=1)
    return np.column_stack([masses @ intercepts, a, b]), np.tile(PIECES_ERROR * sizes, (len(a), 1))
