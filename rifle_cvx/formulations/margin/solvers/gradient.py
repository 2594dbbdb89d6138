"""The paper's classification algorithm, as a proximal gradient method with backtracking.

Each iteration takes the worst-case means, finds the weights p on each group's covariances, and steps along the
gradient. Two things are added, so that it reaches the optimum. Soft thresholding stops a coefficient at zero, where its
worst-case mean changes corner. And where the smoothing δ is small, the weights get a proximal term::

    p = argmax over the simplex of  p'f − δ‖p‖² − κ‖p − p̄‖²

where f holds the terms' expected losses, and p̄ moves to the latest weights after each round of iterations.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.simplex import worst_case_simplex_weights
from rifle_cvx.core.numerics.bisection import weights_by_bisection
from rifle_cvx.core.solver import Settings
from rifle_cvx.formulations.margin.certificate import MarginAnswer, MarginCertificate
from rifle_cvx.formulations.margin.solvers.arrays import (
    MarginArrays,
    MarginArraySolver,
    StandardisedMargin,
    term_expectations,
    typical_objective,
)
from rifle_cvx.formulations.margin.solvers.compiled_loss import F_M, F_MM, F_S, F

# The certificate costs more than a step, so it sees one point in this many.
_STEPS_PER_ROUND = 25
# Limits on δ + κ. More of it allows longer steps in θ, but the weights then move more slowly.
_MAX_SMOOTHING = 0.02
_MIN_SMOOTHING = 1e-9
# The step length grows between iterations, so that backtracking does not shorten it for good. The limits keep it
# finite on a flat objective, and end a search that rounding defeats.
_STEP_GROWTH = 1.5
_MAX_STEP = 1e6
_MIN_STEP = 1e-12

# From the risks f and a smoothing δ, it returns the maximiser of p'f − δ‖p‖² over the simplex.
SimplexMaximiser = Callable[[Array, float], Array]


class _GradientIterate(NamedTuple):
    """θ, with the smoothed objective and its worst-case weights there."""

    theta: Array
    value: float
    weights: Array
    gradient: Array  # The gradient in θ, with |w| held fixed.
    abs_slopes: Array  # The slopes in |w|, which set the soft thresholds.


class MarginGradientSolver(MarginArraySolver):
    """The proximal gradient method, with the weights found by sorting."""

    max_iter = 50_000

    def run(self, certificate: MarginCertificate, settings: Settings) -> str:
        """Iterate until the duality gap closes, and return the route."""
        _descend(certificate, settings.max_iter, worst_case_simplex_weights)
        return "gradient"


class MarginBisectionSolver(MarginGradientSolver):
    """The proximal gradient method, with the weights found by bisection, as in the paper."""

    def run(self, certificate: MarginCertificate, settings: Settings) -> str:
        """Iterate until the duality gap closes, and return the route."""
        _descend(certificate, settings.max_iter, weights_by_bisection)
        return "gradient-bisection"


def _descend(certificate: MarginCertificate, max_iter: int, maximise: SimplexMaximiser) -> None:
    """Run rounds of steps, offering the last point of each to the certificate."""
    problem = certificate.problem
    standardised = StandardisedMargin.from_problem(problem, typical_objective(problem), certificate.tol)
    data = standardised.data
    theta = standardised.start()
    term_counts = np.diff(data.group_starts)
    weights = np.repeat(1 / term_counts, term_counts)
    step = 1.0
    smoothing = _MAX_SMOOTHING
    while not certificate.closed and certificate.n_iter < max_iter:
        # This is δ + κ, and it at most halves in a round. κ is whatever the problem's own δ leaves of it.
        smoothing = max(smoothing / 2, _balanced_smoothing(data, theta))
        evaluate = partial(_evaluate, data, weights, max(smoothing - data.smoothing, 0.0), maximise)
        iterate = evaluate(theta)
        for _ in range(min(_STEPS_PER_ROUND, max_iter - certificate.n_iter)):
            certificate.n_iter += 1
            iterate, step = _proximal_step(data, evaluate, iterate, min(_STEP_GROWTH * step, _MAX_STEP))
        theta = iterate.theta
        weights = iterate.weights
        certificate.offer_answer(MarginAnswer(standardised.original_theta(theta)))
        certificate.offer_worst_case(standardised.worst_case(theta, weights))
        certificate.record()


def _proximal_step(
    data: MarginArrays, evaluate: Callable[[Array], _GradientIterate], current: _GradientIterate, step: float
) -> tuple[_GradientIterate, float]:
    """Halve the step until the objective falls enough. Return the new iterate and the step's length."""
    while True:
        theta = current.theta - step * current.gradient
        thresholded = np.sign(theta[:-1]) * np.maximum(np.abs(theta[:-1]) - step * current.abs_slopes, 0.0)
        theta[:-1] = np.clip(thresholded, data.lower, data.upper)
        trial = evaluate(theta)
        required_decrease = np.sum((theta - current.theta) ** 2) / (4 * step)
        # The 1e-15 forgives rounding in the two values.
        if trial.value <= current.value - required_decrease + 1e-15 * abs(current.value) or step < _MIN_STEP:
            return trial, step
        step /= 2


def _balanced_smoothing(data: MarginArrays, theta: Array) -> float:
    """Return the δ at which the curvature that the weights add, ‖∇fᵢ − ∇fⱼ‖²/δ, is about the loss's own."""
    terms = term_expectations(data, theta, np.abs(theta[:-1]))
    gradients = terms.risks[:, F_S, None] * terms.deviation_gradients[data.term_covariances]
    variance = sum(np.var(gradients[start:stop], axis=0).sum() for start, stop in pairwise(data.group_starts))
    loss_curvature = max(terms.risks[:, F_MM].mean(), 1e-12)
    return float(np.clip(variance / loss_curvature, _MIN_SMOOTHING, _MAX_SMOOTHING))


def _evaluate(
    data: MarginArrays, center: Array, kappa: float, maximise: SimplexMaximiser, theta: Array
) -> _GradientIterate:
    """Maximise over the weights, with a proximal term κ around `center`, and differentiate by Danskin's theorem."""
    w = theta[:-1]
    terms = term_expectations(data, theta, np.abs(w))
    risks = terms.risks
    # Expanding the proximal term leaves p'(f + 2κp̄) − (δ + κ)‖p‖², and a constant.
    shifted_risks = risks[:, F] + 2 * kappa * center
    p = np.concatenate(
        [maximise(shifted_risks[start:stop], data.smoothing + kappa) for start, stop in pairwise(data.group_starts)]
    )
    loss = p @ risks[:, F] - data.smoothing * p @ p - kappa * np.sum((p - center) ** 2)
    ridge = data.ridge * data.penalty_scales**2
    l1 = data.l1 * data.penalty_scales
    penalty = ridge @ w**2 + l1 @ np.abs(w)

    # Each group's slopes in the midpoint and in the radius of its mean's range.
    midpoint_slopes = np.add.reduceat(p * risks[:, F_M], data.group_starts[:-1])
    radius_slopes = np.add.reduceat(p * risks[:, F_M] * data.term_ends, data.group_starts[:-1])
    through_means = (data.signs * midpoint_slopes) @ data.mean_centers
    through_deviations = (p * risks[:, F_S]) @ terms.deviation_gradients[data.term_covariances]
    gradient = np.append(through_means + through_deviations + 2 * ridge * w, data.signs @ midpoint_slopes)
    return _GradientIterate(theta, loss + penalty, p, gradient, l1 + radius_slopes @ data.mean_half_widths)
