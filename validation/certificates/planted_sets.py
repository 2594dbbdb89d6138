"""Moment problems whose worst case has a closed form, whichever way the set is declared."""

from collections.abc import Callable
from fractions import Fraction

import cvxpy as cp
import numpy as np

import rifle_cvx as rc
from validation.certificates.planted import Planted, exact, magnitude, solve_exactly
from validation.certificates.planted_margins import mp, precise


def _centre(rng: np.random.Generator) -> np.ndarray:
    d = rng.integers(2, 6)
    root = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(1, 10 ** -rng.uniform(0, 3), d)
    root *= magnitude(rng, rng.choice([0, 1.5]), d)[:, None]
    return rc.Box(magnitude(rng) * root @ root.T, 0.0).center


def _planted(problem: rc.MomentProblem, theta: np.ndarray, loss: Callable[[np.ndarray], Fraction]) -> Planted:
    return Planted(problem, theta.astype(float), loss(theta), float(loss(theta)), loss)


def _quadratic(problem: rc.MomentProblem, worst: np.ndarray, total: float | None) -> Planted:
    """The worst case is v'·worst·v. The weights sum to `total`, if that is given."""
    d = problem.dim
    matrix = worst + np.diag([Fraction(problem.ridge)] * d + [0])
    theta = solve_exactly(matrix[:d, :d], matrix[d, :d])
    if total is not None:
        towards = solve_exactly(matrix[:d, :d], exact(np.ones(d)))
        theta = theta + towards * (Fraction(total) - theta.sum()) / towards.sum()

    def loss(answer: np.ndarray) -> Fraction:
        v = np.append(exact(answer), -1)
        return v @ matrix @ v

    return _planted(problem, theta, loss)


def planted_ball(rng: np.random.Generator) -> Planted:
    centre = _centre(rng)
    radius, ridge = centre[0, 0] * rng.choice([0, 1e-6, 0.1], 2)
    worst = exact(centre) + np.diag([Fraction(radius)] * len(centre))
    return _quadratic(rc.MomentProblem(rc.Ball(centre, radius), ridge=ridge), worst, None)


def planted_wasserstein(rng: np.random.Generator) -> Planted:
    """Choose the ridge that the ball amounts to, and find the radius from its answer."""
    centre = _centre(rng)
    mu = centre[0, 0] * 10 ** rng.uniform(-6, 0)
    theta = solve_exactly(exact(centre[:-1, :-1]) + np.diag([Fraction(mu)] * (len(centre) - 1)), exact(centre[-1, :-1]))

    def parts(answer: np.ndarray) -> tuple[mp.mpf, mp.mpf]:
        v = precise(np.append(answer, -1))
        return mp.sqrt(v @ precise(centre) @ v), mp.sqrt(v @ v)

    radius = float(mu * parts(theta)[1] / parts(theta)[0])

    def loss(answer: np.ndarray) -> Fraction:
        deviation, length = parts(answer)
        return Fraction(mp.nstr((deviation + radius * length) ** 2, 50))

    return _planted(rc.MomentProblem(rc.Wasserstein(centre, radius)), theta, loss)


def planted_declaration(rng: np.random.Generator) -> Planted:
    """The package is not told that the set has a closed form, nor that the penalty is a ridge."""
    centre = _centre(rng)
    radius, ridge = centre.diagonal().min() * rng.choice([1e-2, 0.3], 2)
    constraints, worst = [
        (lambda M: [M << 2 * centre], 2 * exact(centre)),
        (lambda M: [cp.norm(M - centre, "fro") <= radius], exact(centre) + np.diag([Fraction(radius)] * len(centre))),
        (lambda M: [cp.lambda_max(M - centre) <= radius], exact(centre) + np.diag([Fraction(radius)] * len(centre))),
    ][rng.integers(3)]
    moments = rc.MomentSet(centre, constraints)
    if rng.random() < 0.5:
        return _quadratic(rc.MomentProblem(moments, ridge=ridge), worst, None)
    problem = rc.MomentProblem(
        moments, penalty=lambda w: ridge * cp.sum_squares(w), constraints=lambda w: [cp.sum(w) == 0.5]
    )
    return _quadratic(problem, worst + np.diag([Fraction(ridge)] * problem.dim + [0]), 0.5)
