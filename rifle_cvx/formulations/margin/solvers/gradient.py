"""The paper's classification algorithm: worst-case means, simplex weights, and a gradient step.

Two things are added, so that it reaches the optimum. A coefficient stops at zero, where its worst-case
mean changes corner. And where δ is small the weights get a proximal term, whose centre follows them.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.simplex import weights_by_sorting
from rifle_cvx.core.numerics.bisection import weights_by_bisection
from rifle_cvx.core.solver import Settings
from rifle_cvx.formulations.margin.certificate import MarginAnswer, MarginCertificate
from rifle_cvx.formulations.margin.solvers.arrays import Arrays, ArraySolver, Standard, expectations, usual_size

_STEPS_PER_ROUND = 25
_FIRST_SMOOTHING, _LEAST_SMOOTHING = 0.02, 1e-9

Weigher = Callable[[Array, float], Array]


class Gradient(ArraySolver):
    max_iter = 50_000

    def run(self, certificate: MarginCertificate, settings: Settings) -> str:
        _descend(certificate, settings.max_iter, weights_by_sorting)
        return "gradient"


class GradientBisection(Gradient):
    def run(self, certificate: MarginCertificate, settings: Settings) -> str:
        _descend(certificate, settings.max_iter, weights_by_bisection)
        return "gradient-bisection"


def _descend(certificate: MarginCertificate, max_iter: int, weigh: Weigher) -> None:
    standard = Standard.of(certificate.problem, usual_size(certificate.problem), certificate.tol)
    data, theta = standard.data, standard.start()
    counts = np.diff(data.starts)
    centre, step = np.repeat(1 / counts, counts), 1.0
    smoothing = _FIRST_SMOOTHING
    while not certificate.closed and certificate.n_iter < max_iter:
        smoothing = max(smoothing / 2, _harmless_smoothing(data, theta))
        worst_case = partial(_worst_case, data, centre, max(smoothing - data.smoothing, 0.0), weigh)
        value, weights, gradient, threshold = worst_case(theta)
        for _ in range(min(_STEPS_PER_ROUND, max_iter - certificate.n_iter)):
            certificate.n_iter += 1
            step = min(1.5 * step, 1e6)
            while True:
                trial = theta - step * gradient
                shrunk = np.sign(trial[:-1]) * np.maximum(np.abs(trial[:-1]) - step * threshold, 0.0)
                trial[:-1] = np.clip(shrunk, data.lower, data.upper)
                found = worst_case(trial)
                if found[0] <= value - np.sum((trial - theta) ** 2) / (4 * step) + 1e-15 * abs(value) or step < 1e-12:
                    break
                step /= 2
            theta, (value, weights, gradient, threshold) = trial, found
        centre = weights
        certificate.offer_answer(MarginAnswer(standard.original(theta)))
        standard.offer(certificate, theta, weights)
        certificate.record()


def _harmless_smoothing(data: Arrays, theta: Array) -> float:
    """The δ at which the weights add about as much curvature as the loss has, ‖∇fᵢ − ∇fⱼ‖²/δ against its own."""
    risks, _, pulls = expectations(data, theta, np.abs(theta[:-1]))
    gradients = risks[:, 2:3] * pulls[data.which]
    apart = sum(np.var(gradients[start:end], axis=0).sum() for start, end in pairwise(data.starts))
    return float(np.clip(apart / max(risks[:, 3].mean(), 1e-12), _LEAST_SMOOTHING, _FIRST_SMOOTHING))


def _worst_case(
    data: Arrays, centre: Array, extra: float, weigh: Weigher, theta: Array
) -> tuple[float, Array, Array, Array]:
    """The objective, the weights, the gradient with |w| held fixed, and the slope in |w|."""
    w = theta[:-1]
    risks, _, pulls = expectations(data, theta, np.abs(w))
    tilted = risks[:, 0] + 2 * extra * centre
    p = np.concatenate([weigh(tilted[start:end], data.smoothing + extra) for start, end in pairwise(data.starts)])
    value = p @ risks[:, 0] - data.smoothing * p @ p - extra * np.sum((p - centre) ** 2)
    on_means = np.add.reduceat(p * risks[:, 1], data.starts[:-1])
    ridge, l1 = data.ridge * data.columns**2, data.l1 * data.columns
    slopes = (data.signs * on_means) @ data.centres + (p * risks[:, 2]) @ pulls[data.which] + 2 * ridge * w
    penalty = ridge @ w**2 + l1 @ np.abs(w)
    on_reach = np.add.reduceat(p * risks[:, 1] * data.ends, data.starts[:-1])
    return value + penalty, p, np.append(slopes, data.signs @ on_means), l1 + on_reach @ data.widths
