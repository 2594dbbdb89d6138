"""What the hand-written margin solvers share: the problem as arrays, and its expectations."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.compiled import compiled
from rifle_cvx.core.solver import Solver
from rifle_cvx.formulations.margin.certificate import MarginCertificate, MarginWorstCase, Scenario
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.margin.scaling import MarginUnits
from rifle_cvx.formulations.margin.solvers.curve import Curve, curve_of, expect, refined
from rifle_cvx.losses.expectation import Logistic, normal_nodes
from rifle_cvx.sets.covariances import Covariances

# The expectation is even in the deviation, so this floor on the variance only avoids dividing by zero.
_LEAST_VARIANCE = 1e-16
# On the logistic loss at deviation s, so many Gauss–Hermite nodes err by under exp(−_DECAY/s).
_NODES, _DECAY, _LEAST_ERROR = 40, 33.0, 2e-10


class Arrays(NamedTuple):
    """Group g has the terms `starts[g]:starts[g + 1]`. Term i has the covariance `matrices[which[i]]`, and the
    lower (−1) or upper (1) end of the mean's range that `ends[i]` gives.

    The penalties are on `columns` ∘ w. A target is one more weight, which its bounds hold at −1.
    """

    signs: Array
    shares: Array
    centres: Array
    widths: Array
    matrices: Array
    which: Indices
    ends: Array
    starts: Indices
    curve: Curve
    lower: Array
    upper: Array
    ridge: float
    l1: float
    smoothing: float
    columns: Array


class ArraySolver(Solver[MarginProblem, MarginCertificate]):
    def unsupported_feature(self, problem: MarginProblem) -> str | None:
        if problem.penalty is not None:
            return "a declared penalty or constraints"
        if problem.smoothing and _has_two_ends(problem):
            return "smoothing under a loss that rises on both sides"
        return "a covariance box" if problem.has_box else "any distribution" if problem.distribution == "any" else None


def usual_size(problem: MarginProblem) -> float:
    """About the objective at the start: for a residual, the loss of a typical one."""
    total = sum(group.weight for group in problem.groups)
    if isinstance(problem.loss, Logistic):
        return total
    unit, least = MarginUnits.of(problem, total).unit, problem.loss.least
    values = problem.loss(unit * np.array([-1.0, 0.0, 1.0]))
    height = float(values.mean() - least if least > -np.inf else np.ptp(values))
    return total * (height if 0 < height < np.inf else 1.0)


def _has_two_ends(problem: MarginProblem) -> bool:
    return not problem.loss.decreasing and any(group.mean.half_width.any() for group in problem.groups)


def arrays_of(problem: MarginProblem, curve: Curve | None = None) -> Arrays:
    """The problem as it stands. With no `curve` its own nodes serve every deviation, which is enough for tuning."""
    sets = [group.covariance for group in problem.groups if isinstance(group.covariance, Covariances)]
    distinct, ends = list(dict.fromkeys(sets)), [-1.0, 1.0][: 1 + _has_two_ends(problem)]
    offsets = dict(zip(distinct, accumulate((len(each.matrices) for each in distinct), initial=0), strict=False))
    which = np.array([offsets[each] + k for each in sets for k in range(len(each.matrices)) for _ in ends], np.intp)
    target = [-1.0] * problem.residual
    return Arrays(
        problem.signs,
        np.array([group.weight for group in problem.groups]),
        np.array([group.mean.center for group in problem.groups]),
        np.array([group.mean.half_width for group in problem.groups]),
        np.concatenate([each.matrices for each in distinct]),
        which,
        np.array(ends * (len(which) // len(ends))),
        np.array([0, *accumulate(len(each.matrices) * len(ends) for each in sets)], dtype=np.intp),
        curve or curve_of(problem.loss, 1.0, 1.0, normal_nodes(problem.nodes), math.inf),
        np.append(problem.lower, target),
        np.append(problem.upper, target),
        problem.ridge,
        problem.l1,
        problem.smoothing,
        np.append(np.ones(problem.dim - 1), [0.0] * problem.residual),
    )


def first_point(problem: MarginProblem, data: Arrays) -> Array:
    """A kink has no curvature where w = 0, so other losses than the logistic start a little way off."""
    w = np.zeros(len(data.lower))
    if not isinstance(problem.loss, Logistic) and not problem.residual:
        w = (data.signs * data.shares) @ data.centres
        w /= max(float(np.linalg.norm(w)), 1e-12)
    return np.append(np.clip(w, data.lower, data.upper), 0.0)


class Standard(NamedTuple):
    """A problem's arrays in standard units, and the way back to its own."""

    data: Arrays
    units: MarginUnits

    @classmethod
    def of(cls, problem: MarginProblem, size: float, tol: float) -> "Standard":
        """The objective is over `size`, with expectations as exact as `tol` needs."""
        units = MarginUnits.of(problem, size)
        columns, factor = units.columns, units.columns / units.unit
        height = 1.0 if isinstance(problem.loss, Logistic) else size / sum(group.weight for group in problem.groups)
        # The certificate pays an error in the gradient as its square over the ridge.
        ridge = min(problem.ridge / size * columns[: problem.dim - 1].min() ** 2, 1.0)
        allowed = max(math.sqrt(min(tol, 1e-4) * ridge) / 30, _LEAST_ERROR)
        curve = curve_of(problem.loss, units.unit, height, normal_nodes(_NODES), -_DECAY / math.log(allowed))
        data = arrays_of(problem, refined(curve, 5 * allowed))
        return cls(
            data._replace(
                shares=data.shares * height / size,
                centres=(data.centres - units.origin) * factor,
                widths=data.widths * factor,
                matrices=data.matrices * np.outer(factor, factor),
                lower=data.lower / columns,
                upper=data.upper / columns,
                ridge=data.ridge / size,
                l1=data.l1 / size,
                smoothing=data.smoothing / size,
                columns=columns * data.columns,
            ),
            units,
        )

    def start(self) -> Array:
        return first_point(self.units.problem, self.data)

    def original(self, theta: Array) -> Array:
        return self.units.original(np.delete(theta, -2) if self.units.problem.residual else theta)

    def offer(self, certificate: MarginCertificate, theta: Array, weights: Array) -> None:
        """Offer the scenarios that the terms' `weights` give at θ."""
        data, units, w, active = self.data, self.units, theta[:-1], np.flatnonzero(weights)
        groups = np.searchsorted(data.starts, active, side="right") - 1
        means = (data.signs * (data.centres @ w + theta[-1]))[groups] + data.ends[active] * (data.widths @ np.abs(w))[
            groups
        ]
        deviations = np.sqrt(np.maximum(data.matrices[data.which[active]] @ w @ w, _LEAST_VARIANCE))
        scenarios = []
        for i, g, mean, deviation in zip(active, groups, means, deviations, strict=True):
            # Unsmoothed terms in play are tied, so one plane serves them all.
            shared = deviation if data.smoothing else weights[active] * (groups == g) @ deviations
            place, direction = data.which[i] - data.which[data.starts[g]], units.columns * w / (units.unit * deviation)
            scenarios.append(
                Scenario(int(g), weights[i], int(place), direction, units.unit * mean, units.unit * shared)
            )
        certificate.offer_worst_case(MarginWorstCase(scenarios))


@compiled
def expectations(data: Arrays, theta: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """The loss of each term at its worst mean, where `sizes` stands for |w|.

    Returns the rows (F, F_m, F_s, F_mm, F_ms, F_ss) with the group's weight, and each covariance's
    deviation s with its gradient in w.
    """
    d = len(sizes)
    w = theta[:d]
    pulls = (data.matrices.reshape(-1, d) @ w).reshape(-1, d)
    deviations = np.empty(len(pulls))
    for c in range(len(pulls)):
        variance = 0.0
        for j in range(d):
            variance += pulls[c, j] * w[j]
        deviations[c] = np.sqrt(max(variance, _LEAST_VARIANCE))
        for j in range(d):
            pulls[c, j] /= deviations[c]
    found = np.zeros((len(data.which), 6))
    for g in range(len(data.signs)):
        middle, reach = data.signs[g] * theta[d], 0.0
        for j in range(d):
            middle += data.signs[g] * data.centres[g, j] * w[j]
            reach += data.widths[g, j] * sizes[j]
        for i in range(data.starts[g], data.starts[g + 1]):
            expect(data.curve, middle + data.ends[i] * reach, deviations[data.which[i]], found[i])
            for place in range(6):
                found[i, place] *= data.shares[g]
    return found, deviations, pulls
