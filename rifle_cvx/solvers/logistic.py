"""What the hand-written classification solvers share: the problem as arrays, and its logistic expectations."""

from typing import NamedTuple

import numpy as np

from rifle_cvx.problems.expectation import Logistic, normal_nodes
from rifle_cvx.problems.margin import Covariances, MarginProblem
from rifle_cvx.problems.margin_certificate import MarginCertificate, Scenario
from rifle_cvx.support.checks import Array, Indices
from rifle_cvx.support.compiled import compiled

# The expectation is even in the deviation, so this floor on the variance only avoids dividing by zero.
_LEAST_VARIANCE = 1e-16


class Arrays(NamedTuple):
    """Group g has the terms `starts[g]:starts[g + 1]`, and term i has the covariance `matrices[which[i]]`."""

    signs: Array
    shares: Array
    centres: Array
    widths: Array
    matrices: Array
    which: Indices
    starts: Indices
    nodes: Array
    masses: Array
    lower: Array
    upper: Array
    ridge: float
    l1: float
    smoothing: float


def beyond_reach(problem: MarginProblem) -> str | None:
    """What the problem has that the hand-written solvers do not cover, if anything."""
    if not isinstance(problem.loss, Logistic):
        return f"the loss {problem.loss.name!r}"
    return "a covariance box" if problem.has_box else "a loss of the residual" if problem.residual else None


def arrays_of(problem: MarginProblem) -> Arrays:
    sets = [group.covariance for group in problem.groups if isinstance(group.covariance, Covariances)]
    distinct = list(dict.fromkeys(sets))
    offsets = dict(zip(distinct, np.cumsum([0, *(len(each.matrices) for each in distinct)]), strict=False))
    nodes, masses = normal_nodes(problem.nodes)
    return Arrays(
        problem.signs,
        np.array([group.weight for group in problem.groups]),
        np.array([group.mean.center for group in problem.groups]),
        np.array([group.mean.half_width for group in problem.groups]),
        np.concatenate([each.matrices for each in distinct]),
        np.concatenate([offsets[each] + np.arange(len(each.matrices)) for each in sets]).astype(np.intp),
        np.cumsum([0, *(len(each.matrices) for each in sets)]).astype(np.intp),
        nodes.copy(),
        masses.copy(),
        problem.lower,
        problem.upper,
        problem.ridge,
        problem.l1,
        problem.smoothing,
    )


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
        mean = data.signs[g] * theta[d]
        for j in range(d):
            mean += data.signs[g] * data.centres[g, j] * w[j] - data.widths[g, j] * sizes[j]
        for i in range(data.starts[g], data.starts[g + 1]):
            for q, z in enumerate(data.nodes):
                u, mass = mean + deviations[data.which[i]] * z, data.shares[g] * data.masses[q]
                small = np.exp(-abs(u))
                slope, bend = -mass * (small if u > 0 else 1.0) / (1 + small), mass * small / (1 + small) ** 2
                found[i, 0] += mass * (np.log(1 + small) + max(-u, 0.0))
                found[i, 1] += slope
                found[i, 2] += slope * z
                found[i, 3] += bend
                found[i, 4] += bend * z
                found[i, 5] += bend * z * z
    return found, deviations, pulls


def offer(certificate: MarginCertificate, data: Arrays, theta: Array, sizes: Array, weights: Array) -> None:
    """Offer the scenarios that the terms' `weights` give at θ, where `sizes` stands for |w|."""
    w = theta[:-1]
    means = data.signs * (data.centres @ w + theta[-1]) - data.widths @ sizes
    scenarios = []
    for i in np.flatnonzero(weights):
        g = int(np.searchsorted(data.starts, i, side="right")) - 1
        deviation = max(w @ data.matrices[data.which[i]] @ w, _LEAST_VARIANCE) ** 0.5
        points = means[g] + deviation * data.nodes
        scenarios.append(Scenario(g, weights[i], int(i - data.starts[g]), w / deviation, points))
    certificate.offer_scenarios(scenarios)
