"""The default margin solver: Newton's method inside a method of multipliers.

The objective has three kinds of kink: the maximum over covariances, |w|, and the bounds. Each is a
maximum over a multiplier, which a proximal term of weight η around its last value makes smooth. Newton's
method minimises that, the multipliers move, and η shrinks.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx.core.solver import Settings
from rifle_cvx.formulations.margin.certificate import MarginAnswer, MarginCertificate
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.margin.solvers.arrays import (
    Arrays,
    ArraySolver,
    Standard,
    arrays_of,
    expectations,
    first_point,
    usual_size,
)
from rifle_cvx.losses.expectation import Logistic

_FIRST_ETA, _LEAST_ETA, _ETA_SHRINKS = 0.02, 1e-6, 0.3
_STEPS_PER_ROUND = 40
_ROUNDS = 60


class Multipliers(NamedTuple):
    """Simplex weights on the terms, signs of w in [−1, 1], and the bounds' forces."""

    weights: Array
    signs: Array
    forces: Array


class Newton(ArraySolver):
    max_iter = 2000

    def allows_fallback(self, problem: MarginProblem) -> bool:
        """An optimum on a kink of the loss, with no spread to smooth it, takes a conic solver."""
        return not isinstance(problem.loss, Logistic)

    def run(self, certificate: MarginCertificate, settings: Settings) -> str:
        problem = certificate.problem
        size = usual_size(problem)
        _run(certificate, Standard.of(problem, size, certificate.tol), settings.max_iter)
        if not certificate.closed and certificate.n_iter < settings.max_iter:
            # The loss may be far below its usual size, or too rough for the quick rule.
            reached = certificate.upper - problem.floor
            _run(
                certificate,
                Standard.of(problem, reached if 0 < reached < size else size, 1e-3 * certificate.tol),
                settings.max_iter,
            )
        return "newton"


def _run(certificate: MarginCertificate, standard: Standard, max_iter: int) -> None:
    done, stalled = certificate.n_iter, 0
    # Other losses cost more to score than a round does.
    is_logistic = isinstance(certificate.problem.loss, Logistic)
    settled, patience = certificate.tol**0.5 / (300 if is_logistic else 10_000), 12 if is_logistic else 2
    for point, multipliers, steps, moved in _rounds(standard.data, standard.start(), certificate.tol, max_iter - done):
        certificate.n_iter, gap = done + steps, certificate.gap
        if moved <= settled or certificate.n_iter >= max_iter:
            certificate.offer_answer(MarginAnswer(standard.original(_sparse(standard.data, point, multipliers))))
            standard.offer(certificate, point, multipliers.weights)
            certificate.record()
            stalled = 0 if certificate.gap < 0.9 * gap else stalled + 1
            if certificate.closed or (stalled >= patience and moved <= settled / 100):
                return


def rough_answer(problem: MarginProblem, start: Array | None = None) -> Array:
    """θ of a problem in standardised units, as `minimise_roughly` gives it. A declared penalty is left out."""
    return next(rough_answers(problem, [problem.ridge], start))


def rough_answers(problem: MarginProblem, ridges: Iterable[float], start: Array | None = None) -> Iterator[Array]:
    """The same at each of some ridges in place of the problem's own. Each starts from the last."""
    data, count = arrays_of(problem), problem.dim - 1
    for ridge in ridges:
        if start is None or not start[:-1].any():
            theta = first_point(problem, data)
        else:
            theta = np.insert(start, -1, -1.0) if problem.residual else start
        theta = minimise_roughly(data._replace(ridge=float(ridge)), theta)
        start = np.concatenate([np.minimum(np.maximum(theta[:count], problem.lower), problem.upper), theta[-1:]])
        yield start


def minimise_roughly(data: Arrays, start: Array) -> Array:
    """θ to about four digits and without a certificate, for tuning."""
    for theta, _, _, moved in _rounds(data, start.copy(), 1e-4, Newton.max_iter):  # noqa: B007
        if moved <= 1e-3:
            break
    return theta


def _rounds(data: Arrays, theta: Array, tol: float, max_iter: int) -> Iterator[tuple[Array, Multipliers, int, float]]:
    """After each round: θ, the multipliers, the steps so far, and how far θ is from sitting on its kinks."""
    counts = data.starts[1:] - data.starts[:-1]
    centre = Multipliers((1 / counts).repeat(counts), np.sign(theta[:-1]), np.zeros(len(theta) - 1))
    eta, steps, ridge = _FIRST_ETA, 0, data.ridge * float(data.columns[data.columns > 0].min()) ** 2
    for number in range(_ROUNDS):
        # The certificate pays ‖gradient‖²/4λ for what is left of the gradient.
        needed = min(ridge, 1e-2) * tol / 100 * 0.1 ** max(0, number - 8)
        enough = max(needed, 1e-4 * ridge * 0.01**number)
        centre, taken, moved = _minimise(data, theta, centre, eta, enough, min(_STEPS_PER_ROUND, max_iter - steps))
        steps += max(taken, 1)
        yield theta, centre, steps, moved if number < _ROUNDS - 1 else 0.0
        if steps >= max_iter:
            return
        eta = max(eta * _ETA_SHRINKS, _LEAST_ETA)


def _sparse(data: Arrays, theta: Array, multipliers: Multipliers) -> Array:
    """A coefficient whose sign's multiplier is inside its range is exactly 0."""
    held = (np.abs(multipliers.signs) < 1) & (data.widths.any(axis=0) | (data.l1 > 0))
    return np.append(np.where(held & (data.columns > 0), 0.0, theta[:-1]), theta[-1])


@compiled
def _project(point: Array) -> None:
    """Onto the simplex, in place: drop the entries below the level until none is."""
    point -= point.max()
    level, count = -1.0, -1
    while True:
        total, above = 0.0, 0
        for value in point:
            if value > level:
                total, above = total + value, above + 1
        if above == count or above == 0:
            break
        level, count = max(level, (total - 1) / above), above
    for i in range(len(point)):
        point[i] = max(point[i] - level, 0.0)


@compiled
def _smoothed(
    data: Arrays, theta: Array, centre: Multipliers, eta: float
) -> tuple[float, Multipliers, tuple[Array, Array, Array]]:
    d = len(theta) - 1
    signs, forces, sizes = np.empty(d), np.empty(d), np.empty(d)
    value = 0.0
    for j in range(d):
        signs[j] = min(max(centre.signs[j] + theta[j] / eta, -1.0), 1.0)
        sizes[j] = signs[j] * theta[j] - eta * (signs[j] - centre.signs[j]) ** 2 / 2
        pushed = theta[j] + eta * centre.forces[j]
        forces[j] = (pushed - min(max(pushed, data.lower[j]), data.upper[j])) / eta
        value += (data.ridge * data.columns[j] * theta[j] ** 2 + data.l1 * sizes[j]) * data.columns[j]
        value += eta * forces[j] ** 2 / 2
    state = expectations(data, theta, sizes)
    risks, weights = state[0], np.empty(len(data.which))
    for i in range(len(weights)):
        weights[i] = (eta * centre.weights[i] + risks[i, 0]) / (eta + 2 * data.smoothing)
    for g in range(len(data.signs)):
        _project(weights[data.starts[g] : data.starts[g + 1]])
    for i, p in enumerate(weights):
        value += p * risks[i, 0] - data.smoothing * p * p - eta * (p - centre.weights[i]) ** 2 / 2
    return value, Multipliers(weights, signs, forces), state


@compiled
def _derivatives(
    data: Arrays, theta: Array, now: Multipliers, state: tuple[Array, Array, Array], eta: float
) -> tuple[Array, Array]:
    d = len(theta) - 1
    risks, deviations, pulls = state
    gradient = np.zeros(d + 1)
    on_size, on_matrix = data.l1 * data.columns, np.zeros(len(pulls))
    # The Hessian's low-rank part is left'·right, with three rows for each term in play.
    left = np.zeros((3 * np.count_nonzero(now.weights), d + 1))
    right, row = np.zeros_like(left), 0
    for g in range(len(data.signs)):
        first, average = row, np.zeros(d + 1)
        for i in range(data.starts[g], data.starts[g + 1]):
            p, c, end = now.weights[i], data.which[i], data.ends[i]
            if p == 0:
                continue
            F = risks[i]
            on_matrix[c] += p * F[2] / deviations[c]
            for j in range(d + 1):
                m = (
                    data.signs[g] * data.centres[g, j] + end * data.widths[g, j] * now.signs[j]
                    if j < d
                    else data.signs[g]
                )
                s = pulls[c, j] if j < d else 0.0
                left[row, j], right[row, j] = m, p * (F[3] * m + F[4] * s)
                left[row + 1, j], right[row + 1, j] = s, p * (F[4] * m + (F[5] - F[2] / deviations[c]) * s)
                left[row + 2, j] = F[1] * m + F[2] * s
                gradient[j] += p * left[row + 2, j]
                average[j] += left[row + 2, j]
            for j in range(d):
                on_size[j] += end * p * F[1] * data.widths[g, j]
            row += 3
        for each in range(first + 2, row, 3):
            for j in range(d + 1):
                left[each, j] -= average[j] * 3 / (row - first)
                right[each, j] = left[each, j] / (eta + 2 * data.smoothing)
    hessian = left.T @ right
    for c in np.flatnonzero(on_matrix):
        for i in range(d):
            for j in range(d):
                hessian[i, j] += on_matrix[c] * data.matrices[c, i, j]
    for j in range(d):
        ridge, is_held = data.ridge * data.columns[j] ** 2, now.forces[j] != 0 or data.lower[j] == data.upper[j]
        gradient[j] += 2 * ridge * theta[j] + data.l1 * data.columns[j] * now.signs[j] + now.forces[j]
        hessian[j, j] += 2 * ridge + (max(on_size[j], 0.0) * (abs(now.signs[j]) < 1) + is_held) / eta
    hessian[d, d] += 1e-14
    return gradient, hessian


@compiled
def _newton_direction(hessian: Array, gradient: Array) -> Array:
    """Where the loss is straight the Hessian is singular, so its diagonal is raised until it factors."""
    d, direction, lift = len(gradient), gradient.copy(), 0.0
    for _ in range(12):
        factor = hessian.copy()
        for j in range(d):
            factor[j, j] += lift
        if cholesky_in_place(factor, d):
            cholesky_solve_in_place(factor, d, direction)
            break
        lift = max(100 * lift, 1e-12)
    return direction


@compiled
def _minimise(
    data: Arrays, theta: Array, centre: Multipliers, eta: float, enough: float, max_steps: int
) -> tuple[Multipliers, int, float]:
    """Damped Newton steps on θ, in place, until the gradient's squared norm is `enough`."""
    value, now, state = _smoothed(data, theta, centre, eta)
    steps, trial = 0, theta.copy()
    while steps < max_steps:
        gradient, hessian = _derivatives(data, theta, now, state, eta)
        if not gradient @ gradient > enough:
            break
        direction = _newton_direction(hessian, gradient)
        promised, length, steps = gradient @ direction, 1.0, steps + 1
        while length > 1e-12:
            for j in range(len(theta)):
                trial[j] = theta[j] - length * direction[j]
            lower, moved_to, new_state = _smoothed(data, trial, centre, eta)
            if lower <= value - 1e-4 * length * promised + 1e-15 * abs(value):
                value, now, state = lower, moved_to, new_state
                for j in range(len(theta)):
                    theta[j] = trial[j]
                break
            length *= max(0.1, min(0.5, length * promised / (2 * (lower - value + length * promised))))
        if length <= 1e-12 or promised < 1e-24:
            break
    moved = 0.0
    for i in range(len(now.weights)):
        moved = max(moved, abs(now.weights[i] - centre.weights[i]))
    for j in range(len(now.signs)):
        matters = data.l1 > 0 or data.widths[0, j] > 0
        moved = max(moved, matters * abs(now.signs[j] - centre.signs[j]), abs(now.forces[j] - centre.forces[j]))
    return now, steps, eta * moved
