"""Newton's method for a `TablesProblem`, along a path on which the kinks and the maximum grow sharper."""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.scenario.certificate import ScenarioAnswer, ScenarioWorstCase, TablesCertificate
from rifle_cvx.formulations.scenario.problem import TablesProblem

_SHRINK, _STAGES, _STEPS_PER_STAGE = 0.1, 15, 50


class Point(NamedTuple):
    """The smoothed loss and the penalty's price at φ. `gradients` has each table's, and `curvatures` each row's."""

    phi: Array
    value: float
    price: float
    gradient: Array
    weights: Array
    gradients: Array
    curvatures: Array


class Smoothed:
    """The problem in coordinates φ of uncorrelated scores, where the baseline is φ = 0 and the usual loss is 1.

    It has no declared penalty. A subclass with one gives its `price`, and a `start` and a `step` that heed it.
    """

    # The least gain that a step can resolve.
    finest = 0.0

    def __init__(self, problem: TablesProblem) -> None:
        self.problem, self.baseline = problem, problem.baseline
        self.basis = problem.basis * self.baseline.spread
        self.design = problem.design @ self.basis
        self.ridge = 2 * problem.ridge / self.baseline.usual_height * self.basis[:-1].T @ self.basis[:-1]
        self.jet = problem.losses.smoothed(np.full(len(problem.y), self.baseline.score))

    def theta(self, phi: Array) -> Array:
        theta = self.basis @ phi
        theta[-1] += self.baseline.score
        return theta

    def start(self) -> Array:
        return np.zeros(self.basis.shape[1])

    def price(self, phi: Array) -> float:
        return 0.0

    def step(self, point: Point, root: Array) -> Array:
        """To the minimum of the quadratic model, whose inverse Hessian is root·root'."""
        return -root @ (point.gradient @ root)

    def penalty_slope(self, gradient: Array) -> Array | None:
        return None

    def at(self, phi: Array, smoothing: float) -> Point | None:
        """None where the loss overflows, or a constraint is broken."""
        jet, size = self.jet(self.design @ phi + self.baseline.score, smoothing), self.baseline.usual_height
        losses, share = jet.value.mean(axis=1) / size, 1 / (size * len(self.problem.y))
        gradients = share * (jet.slope[:, None, :] @ self.design)[:, 0]
        if not np.isfinite(losses).all() or not np.isfinite(gradients).all() or (price := self.price(phi)) == np.inf:
            return None
        value, weights = _soft_maximum(losses, smoothing / len(losses))
        pull = self.ridge @ phi
        curvatures = share * np.fmax(jet.curvature, 0.0)
        return Point(
            phi, value + float(phi @ pull) / 2, price, weights @ gradients + pull, weights, gradients, curvatures
        )

    def hessian(self, point: Point, smoothing: float) -> tuple[Array, Array]:
        """The Hessian, and the derivative of the tables' weights in φ."""
        rows = (self.design * np.sqrt(point.weights[:, None] * point.curvatures)[..., None]).reshape(-1, len(point.phi))
        stiffness = point.weights**2 * len(point.weights) / smoothing
        apart = point.gradients - stiffness @ point.gradients / stiffness.sum()
        response = stiffness[:, None] * apart
        return rows.T @ rows + apart.T @ response + self.ridge, response


class TablesNewton(Solver[TablesProblem, TablesCertificate]):
    max_iter = 1000

    def unsupported_feature(self, problem: TablesProblem) -> str | None:
        return "a declared penalty or constraints" if problem.penalty else None

    def run(self, certificate: TablesCertificate, settings: Settings) -> str:
        follow_path(Smoothed(certificate.problem), certificate, settings.max_iter)
        return "smoothed Newton"


def follow_path(smoothed: Smoothed, certificate: TablesCertificate, max_iter: int) -> None:
    phi = guess = smoothed.start()
    for stage in range(1, _STAGES + 1):
        smoothing, before = _SHRINK**stage, phi
        with np.errstate(all="ignore"):
            starts = [each for start in (guess, phi) if (each := smoothed.at(start, smoothing))]
            if not starts:
                return
            phi, weights, slope = _centre(smoothed, min(starts, key=_value), smoothing, certificate, max_iter)
        # The path is about linear in the smoothing.
        guess, is_spent = phi + _SHRINK * (phi - before), certificate.n_iter >= max_iter
        if is_spent or smoothing < max(certificate.tol / 20, 2 * _SHRINK**_STAGES):
            theta = smoothed.theta(phi)
            certificate.offer_answer(ScenarioAnswer(theta))
            certificate.offer_worst_case(ScenarioWorstCase(theta, weights, smoothed.penalty_slope(slope)))
            certificate.record()
            if is_spent or certificate.closed:
                return


def _value(point: Point) -> float:
    return point.value + point.price


def _centre(
    smoothed: Smoothed, point: Point, smoothing: float, certificate: TablesCertificate, max_iter: int
) -> tuple[Array, Array, Array]:
    """The minimum at one smoothing, with the tables' weights and the gradient there.

    Those two follow the last step, which is too fine for the losses to show.
    """
    enough = max(0.01 * smoothing / len(smoothed.problem.y), smoothed.finest)
    weights, gradient = point.weights, point.gradient
    for _ in range(_STEPS_PER_STAGE):
        hessian, response = smoothed.hessian(point, smoothing)
        if not np.isfinite(hessian).all():
            break
        values, vectors = np.linalg.eigh(hessian)
        # The floor keeps a step finite where the loss is straight.
        floor = max(8 * EPSILON * values[-1], 1e-3 * float(np.linalg.norm(point.gradient)), 1e-6 * smoothing)
        step = smoothed.step(point, vectors / np.sqrt(np.maximum(values, floor)))
        weights, gradient = point.weights + response @ step, point.gradient + hessian @ step
        rise = smoothed.price(point.phi + step) - point.price
        if certificate.n_iter >= max_iter or not -point.gradient @ step - rise > enough:
            break
        certificate.n_iter += 1
        if (better := _search(smoothed, point, step, rise, smoothing)) is None:
            break
        point = better
    return point.phi, weights, gradient


def _search(smoothed: Smoothed, point: Point, step: Array, rise: float, smoothing: float) -> Point | None:
    """Halve the step until the value falls enough, or the slope shows a fall that rounding hides."""
    for _ in range(50):
        if np.array_equal(point.phi + step, point.phi):
            break
        trial, aim = smoothed.at(point.phi + step, smoothing), _value(point) + 0.1 * (point.gradient @ step + rise)
        if trial and (trial.gradient @ step + rise <= 0 or _value(trial) < aim):
            return trial
        step, rise = step / 2, rise / 2
    return None


def _soft_maximum(losses: Array, smoothing: float) -> tuple[float, Array]:
    """The least of t − smoothing·Σ log(t − loss) over t, and its gradient, which is a weight on each loss."""
    below, level = (losses.max() - losses) / smoothing, 1.0
    for _ in range(50):
        weights = 1 / (level + below)
        if weights.sum() <= 1 + 4 * EPSILON:
            break
        level += weights.sum() * (weights.sum() - 1) / (weights @ weights)
    return float(losses.max() + smoothing * (level + np.log(weights).sum())), weights / weights.sum()
