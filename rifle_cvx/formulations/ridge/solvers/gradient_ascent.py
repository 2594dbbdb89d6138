"""Projected gradient ascent on the primal, plain and with Nesterov's momentum (FISTA with adaptive restart).

The objective is g(C, b) = −b'(C + λI)⁻¹b. By Danskin's theorem its gradient is (θθ', −2θ), at θ = (C + λI)⁻¹b. A step
of length t from a base point is::

    C ← the projection of C + tθθ' onto box ∩ PSD,    b ← the projection of b − 2tθ onto its box

A backtracking line search chooses t. The base point is the last iterate, or with momentum an extrapolation of it.
"""

import math
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.ridge.certificate import RidgeCertificate, best_response
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.scaling import equilibrate
from rifle_cvx.formulations.ridge.solvers.feasibility import start_from_feasible_point
from rifle_cvx.formulations.ridge.solvers.projection import PsdBoxProjector

# In the scaled problem a shorter step is lost in rounding, and a longer one loses the digits of its starting point.
_MIN_STEP_LENGTH = 1e-14
_MAX_STEP_LENGTH = 1e8
# Each line search starts a little beyond the last length, so that steps can grow again without many rejections.
_STEP_GROWTH = 1.2
# The bounds are evaluated in each of the first iterations, where easy problems end, and then at intervals to save time.
_CHECKED_ITERATIONS = 20
_CHECK_INTERVAL = 5


class _AscentIterate(NamedTuple):
    """Second moments, and the best response θ to them, which gives the gradient."""

    C: Array
    b: Array
    theta: Array


class _AscentStep(NamedTuple):
    """An accepted step: where it ends, a factor of the PSD constraint's multiplier, and its length."""

    iterate: _AscentIterate
    factor: Array
    length: float


class ProjectedGradientAscent(Solver[RidgeProblem, RidgeCertificate]):
    """The solver "pga"."""

    options = ("psd",)
    max_iter = 20_000
    momentum = False

    def run(self, certificate: RidgeCertificate, settings: Settings) -> str:
        """Ascend from a feasible point, and name the route taken: "pga", "nesterov" or "box only"."""
        start_from_feasible_point(certificate)
        _ascend(certificate, settings.max_iter, momentum=self.momentum)
        if not settings.psd:
            return "box only"
        return "nesterov" if self.momentum else "pga"


class NesterovAscent(ProjectedGradientAscent):
    """The solver "nesterov"."""

    momentum = True


def _ascend(certificate: RidgeCertificate, max_iter: int, *, momentum: bool) -> None:
    """Iterate until the certificate closes or has counted `max_iter`, or no step is possible."""
    problem = certificate.problem
    guess, _ = best_response(problem, certificate.C, problem.b.center)
    scaled = equilibrate(problem, guess)
    current = _iterate_at(scaled, scaled.scaled_matrix(certificate.C), scaled.b.center)
    if current is None:
        return
    projector = PsdBoxProjector(scaled.C, psd=certificate.psd)
    base = current
    fista_term = 1.0  # The first term of the sequence in `_extrapolate`.
    length = 1.0
    while not certificate.closed and certificate.n_iter < max_iter:
        step = _backtrack(scaled, projector, base, min(_STEP_GROWTH * length, _MAX_STEP_LENGTH))
        if step is None:
            if base is current:
                return
            # No step leaves the extrapolated point, so restart the momentum.
            base = current
            fista_term = 1.0
            continue
        previous = current
        current = step.iterate
        length = step.length
        certificate.n_iter += 1

        n_iter = certificate.n_iter
        if n_iter <= _CHECKED_ITERATIONS or n_iter % _CHECK_INTERVAL == 0 or n_iter == max_iter:
            # The multiplier comes from projecting the gradient at `base`, so it pairs with that θ, not `current`'s.
            certificate.offer_answer(scaled.original_answer(base.theta, step.factor))
            certificate.offer_worst_case(scaled.original_moments(current.C, current.b))
            certificate.record()
        if momentum:
            base, fista_term = _extrapolate(scaled, base, previous, current, fista_term)
        else:
            base = current


def _iterate_at(problem: RidgeProblem, C: Array, b: Array) -> _AscentIterate | None:
    """Return the iterate at these moments, or None outside the domain of g."""
    theta, value = best_response(problem, C, b)
    return _AscentIterate(C, b, theta) if math.isfinite(value) else None


def _backtrack(
    problem: RidgeProblem, projector: PsdBoxProjector, base: _AscentIterate, length: float
) -> _AscentStep | None:
    """Halve the length t until g falls below its tangent by at most ‖step‖²/2t. Return None if it never does."""
    gradient = np.outer(base.theta, base.theta)
    while length >= _MIN_STEP_LENGTH:
        C, factor = projector.step(base.C, gradient, length)
        trial = _iterate_at(problem, C, problem.b.clip(base.b - 2 * length * base.theta))
        if trial is not None:
            # This is exactly how far g falls below its tangent; subtracting values would cancel to noise.
            theta_change = trial.theta - base.theta
            shortfall = theta_change @ C @ theta_change + problem.ridge_weights @ theta_change**2
            squared_distance = np.sum((C - base.C) ** 2) + np.sum((trial.b - base.b) ** 2)
            if 2 * length * shortfall <= squared_distance:
                return _AscentStep(trial, factor, length)
        length /= 2
    return None


def _extrapolate(
    problem: RidgeProblem, base: _AscentIterate, previous: _AscentIterate, current: _AscentIterate, weight: float
) -> tuple[_AscentIterate, float]:
    """Return the next base point, and the next term of the FISTA sequence, whose present term aₖ is `weight`.

    The sequence is aₖ₊₁ = (1 + √(1 + 4aₖ²))/2, and the momentum coefficient is (aₖ − 1)/aₖ₊₁. It restarts at a = 1,
    which gives no momentum, if the last move opposes the gradient step from `base`, or would lead out of g's domain.
    """
    move_C = current.C - previous.C
    move_b = current.b - previous.b
    points_downhill = np.vdot(current.C - base.C, move_C) + (current.b - base.b) @ move_b < 0
    if points_downhill:
        return current, 1.0
    next_term = (1 + math.sqrt(1 + 4 * weight**2)) / 2
    momentum_coefficient = (weight - 1) / next_term
    extrapolated = _iterate_at(
        problem, current.C + momentum_coefficient * move_C, current.b + momentum_coefficient * move_b
    )
    if extrapolated is None:
        return current, 1.0
    return extrapolated, next_term
