"""Planted moment problems, whose worst case has a closed form however the set is declared.

Throughout, v = (θ, −1), so that v'Mv is the mean squared residual under the second moments M.
"""

from collections.abc import Callable
from fractions import Fraction

import cvxpy as cp
import numpy as np

import rifle_cvx as rc
from validation.certificates.planted import PlantedProblem, exact, magnitude, solve_exactly
from validation.certificates.planted_margins import mp, precise


def _random_moments(rng: np.random.Generator) -> np.ndarray:
    """Draw an ill-conditioned matrix of second moments, in random units."""
    d = rng.integers(2, 6)
    root = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(1, 10 ** -rng.uniform(0, 3), d)
    root *= magnitude(rng, rng.choice([0, 1.5]), d)[:, None]
    return rc.Box(magnitude(rng) * root @ root.T, 0.0).center


def _planted_moment_problem(
    problem: rc.MomentProblem, theta: np.ndarray, loss: Callable[[np.ndarray], Fraction]
) -> PlantedProblem:
    return PlantedProblem(problem, theta.astype(float), loss(theta), float(loss(theta)), loss)


def _planted_quadratic(problem: rc.MomentProblem, worst: np.ndarray, total: float | None) -> PlantedProblem:
    """Solve exactly a problem whose worst-case loss is v'·worst·v. The weights sum to `total`, if that is given."""
    d = problem.dim
    matrix = worst + np.diag([Fraction(problem.ridge)] * d + [0])
    theta = solve_exactly(matrix[:d, :d], matrix[d, :d])
    if total is not None:
        direction = solve_exactly(matrix[:d, :d], exact(np.ones(d)))
        theta = theta + direction * (Fraction(total) - theta.sum()) / direction.sum()

    def loss(answer: np.ndarray) -> Fraction:
        v = np.append(exact(answer), -1)
        return v @ matrix @ v

    return _planted_moment_problem(problem, theta, loss)


def planted_ball(rng: np.random.Generator) -> PlantedProblem:
    """Plant a Frobenius ball of radius r around M, whose worst-case loss is v'(M + rI)v."""
    center = _random_moments(rng)
    radius, ridge = center[0, 0] * rng.choice([0, 1e-6, 0.1], 2)
    worst = exact(center) + np.diag([Fraction(radius)] * len(center))
    return _planted_quadratic(rc.MomentProblem(rc.Ball(center, radius), ridge=ridge), worst, None)


def planted_wasserstein(rng: np.random.Generator) -> PlantedProblem:
    """Plant a Wasserstein ball of radius r around M, whose worst-case loss is (√(v'Mv) + r‖v‖)².

    Its minimiser is that of ridge with the penalty μ = r√(v'Mv)/‖v‖. So μ is chosen, and r follows from its answer.
    """
    center = _random_moments(rng)
    mu = center[0, 0] * 10 ** rng.uniform(-6, 0)
    theta = solve_exactly(exact(center[:-1, :-1]) + np.diag([Fraction(mu)] * (len(center) - 1)), exact(center[-1, :-1]))

    def deviation_and_length(answer: np.ndarray) -> tuple[mp.mpf, mp.mpf]:
        v = precise(np.append(answer, -1))
        return mp.sqrt(v @ precise(center) @ v), mp.sqrt(v @ v)

    optimal_deviation, optimal_length = deviation_and_length(theta)
    radius = float(mu * optimal_length / optimal_deviation)

    def loss(answer: np.ndarray) -> Fraction:
        deviation, length = deviation_and_length(answer)
        return Fraction(mp.nstr((deviation + radius * length) ** 2, 50))

    return _planted_moment_problem(rc.MomentProblem(rc.Wasserstein(center, radius)), theta, loss)


def planted_declaration(rng: np.random.Generator) -> PlantedProblem:
    """Plant a declared set. The package is not told that it has a closed form, nor that the penalty is a ridge."""
    center = _random_moments(rng)
    radius, ridge = center.diagonal().min() * rng.choice([1e-2, 0.3], 2)
    inflated = exact(center) + np.diag([Fraction(radius)] * len(center))
    declarations = [
        (lambda M: [M << 2 * center], 2 * exact(center)),
        (lambda M: [cp.norm(M - center, "fro") <= radius], inflated),
        (lambda M: [cp.lambda_max(M - center) <= radius], inflated),
    ]
    constraints, worst = declarations[rng.integers(3)]
    moments = rc.MomentSet(center, constraints)
    if rng.random() < 0.5:
        return _planted_quadratic(rc.MomentProblem(moments, ridge=ridge), worst, None)
    problem = rc.MomentProblem(
        moments, penalty=lambda w: ridge * cp.sum_squares(w), constraints=lambda w: [cp.sum(w) == 0.5]
    )
    return _planted_quadratic(problem, worst + np.diag([Fraction(ridge)] * problem.dim + [0]), 0.5)
