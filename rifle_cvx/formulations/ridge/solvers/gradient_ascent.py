"""Projected gradient ascent, plain and with Nesterov's momentum, on g(C, b) = −b'(C + λI)⁻¹b.

By Danskin's theorem the gradient is (θθ', −2θ) at θ = (C + λI)⁻¹b.
"""

import math
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import is_psd
from rifle_cvx.core.numerics.douglas_rachford import Splitting
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.ridge.certificate import RidgeCertificate, best_response
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.scaling import equilibrate
from rifle_cvx.formulations.ridge.solvers.feasibility import anchor
from rifle_cvx.sets.box import Box

_STEP_RANGE = (1e-14, 1e8)
_MAX_PROJECTION_STEPS = 300


class _Point(NamedTuple):
    C: Array
    b: Array
    theta: Array


class Projector:
    """Gradient steps projected onto box ∩ PSD. Each projection starts from the last one's multiplier."""

    def __init__(self, box: Box, *, psd: bool = True) -> None:
        self._box, self._psd = box, psd
        self._splitting: Splitting | None = None

    def step(self, C: Array, gradient: Array, length: float, accuracy: float = 1e-2) -> tuple[Array, Array]:
        """Project C + length·gradient, to `accuracy` times the distance moved.

        Also returns V such that VV' is the PSD constraint's multiplier, divided by `length`.
        """
        target = C / length + gradient
        clipped = self._box.clip(length * target)
        if not self._psd or is_psd(clipped):
            return clipped, np.zeros((len(C), 0))

        def box_side(W: Array, rho: float) -> Array:
            return self._box.clip((target + W) / (1 / length + 1 / rho))

        if self._splitting is None:
            self._splitting = Splitting(np.zeros_like(C), C, box_side, rho=length)
        splitting = self._splitting
        splitting.retarget(box_side)
        for _ in range(_MAX_PROJECTION_STEPS):
            splitting.step()
            error = splitting.residual * max(splitting.rho, length)
            if error <= accuracy * np.linalg.norm(splitting.multiplier - C) or splitting.residual < 1e-14:
                break
        return splitting.multiplier, splitting.factor


class Ascent(Solver[RidgeProblem, RidgeCertificate]):
    options, max_iter, momentum = ("psd",), 20_000, False

    def run(self, certificate: RidgeCertificate, settings: Settings) -> str:
        anchor(certificate)
        _ascend(certificate, settings.max_iter, momentum=self.momentum)
        return "box only" if not settings.psd else "nesterov" if self.momentum else "pga"


class Nesterov(Ascent):
    momentum = True


def _ascend(certificate: RidgeCertificate, max_iter: int, *, momentum: bool) -> None:
    """Iterate until the certificate closes or has counted `max_iter`, or no step is possible."""
    problem = certificate.problem
    guess = best_response(problem, certificate.C, problem.b.center)[0]
    scaled = equilibrate(problem, guess)
    current = _at(scaled, scaled.scaled_matrix(certificate.C), scaled.b.center)
    if current is None:
        return
    projector = Projector(scaled.C, psd=certificate.psd)
    base, weight, length = current, 1.0, 1.0
    while not certificate.closed and certificate.n_iter < max_iter:
        outcome = _backtrack(scaled, projector, base, min(1.2 * length, _STEP_RANGE[1]))
        if outcome is None:
            if base is current:
                return
            base, weight = current, 1.0
            continue
        previous, (current, factor, length) = current, outcome
        certificate.n_iter += 1
        if certificate.n_iter <= 20 or certificate.n_iter % 5 == 0 or certificate.n_iter == max_iter:
            certificate.offer_answer(scaled.original_dual(base.theta, factor))
            certificate.offer_worst_case(scaled.original_primal(current.C, current.b))
            certificate.record()
        base, weight = _extrapolate(scaled, base, previous, current, weight) if momentum else (current, 1.0)


def _at(problem: RidgeProblem, C: Array, b: Array) -> _Point | None:
    """None outside the domain of g."""
    theta, value = best_response(problem, C, b)
    return _Point(C, b, theta) if math.isfinite(value) else None


def _backtrack(
    problem: RidgeProblem, projector: Projector, base: _Point, length: float
) -> tuple[_Point, Array, float] | None:
    gradient = np.outer(base.theta, base.theta)
    while length >= _STEP_RANGE[0]:
        C, factor = projector.step(base.C, gradient, length)
        point = _at(problem, C, problem.b.clip(base.b - 2 * length * base.theta))
        if point is not None:
            # This is exactly how far g falls below its tangent; subtracting values would cancel to noise.
            turn = point.theta - base.theta
            shortfall = turn @ C @ turn + problem.ridge_weights @ turn**2
            distance = np.sum((C - base.C) ** 2) + np.sum((point.b - base.b) ** 2)
            if 2 * length * shortfall <= distance:
                return point, factor, length
        length /= 2
    return None


def _extrapolate(
    problem: RidgeProblem, base: _Point, previous: _Point, current: _Point, weight: float
) -> tuple[_Point, float]:
    """Where to take the next gradient. Momentum restarts if it points downhill or out of g's domain."""
    move_C, move_b = current.C - previous.C, current.b - previous.b
    if np.vdot(current.C - base.C, move_C) + (current.b - base.b) @ move_b < 0:
        return current, 1.0
    next_weight = (1 + math.sqrt(1 + 4 * weight**2)) / 2
    share = (weight - 1) / next_weight
    ahead = _at(problem, current.C + share * move_C, current.b + share * move_b)
    return (current, 1.0) if ahead is None else (ahead, next_weight)
