"""Ridge problems whose optimum is known in exact arithmetic."""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import rifle_cvx as rc

exact = np.frompyfunc(Fraction, 1, 1)


class Planted(NamedTuple):
    """`loss(θ)` is at most θ's worst-case loss, and equals it where that has a closed form. `theta` is optimal."""

    problem: rc.RidgeProblem | rc.MarginProblem | rc.MomentProblem
    theta: np.ndarray
    optimum: Fraction
    size: float
    loss: Callable[[np.ndarray], Fraction]


def magnitude(rng: np.random.Generator, digits: float = 10, size: int | None = None) -> np.ndarray:
    return 10 ** rng.uniform(-digits, digits, size)


def _planted(problem: rc.RidgeProblem, worst_C: np.ndarray, theta: np.ndarray) -> Planted:
    def loss(answer: np.ndarray) -> Fraction:
        x = exact(answer)
        linear = exact(problem.b.half_width) @ abs(x) - exact(problem.b.center) @ x
        return x @ worst_C @ x + 2 * linear + Fraction(problem.ridge) * (x @ x)

    optimum = loss(theta)
    return Planted(problem, theta.astype(float), optimum, float(-optimum) or problem.loss_scale, loss)


def separate_columns(rng: np.random.Generator) -> Planted:
    """Soft-thresholding solves it. Some columns are idle, however large, and some barely clear their threshold."""
    d = rng.integers(1, 6)
    C = magnitude(rng) * magnitude(rng, rng.choice([0, 3, 8]), d)
    b = magnitude(rng) * np.sqrt(C) * rng.normal(size=d) * magnitude(rng, rng.choice([0, 4]), d)
    R = C * rng.choice([0, 0.3]) * rng.random(d)
    r = np.abs(b) * rng.choice([0, 0, 0.5, 1 - 1e-4, 1 - 1e-9, 1, 2, 1e6], d)
    ridge = rng.choice([0, 1e-6, 1]) * C[0]
    top = exact(C) + exact(R)
    theta = exact(np.sign(b)) * np.maximum(exact(np.abs(b)) - exact(r), 0) / (top + Fraction(ridge))
    return _planted(rc.RidgeProblem(rc.Box(np.diag(C), np.diag(R)), rc.Box(b, r), ridge), np.diag(top), theta)


def solve_exactly(matrix: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """Gauss–Jordan on fractions. None unless the matrix is positive definite."""
    rows = np.column_stack([matrix, b])
    for j in range(len(b)):
        if rows[j, j] <= 0:
            return None
        pivot = rows[j] / rows[j, j]
        rows = rows - np.outer(rows[:, j], pivot)
        rows[j] = pivot
    return rows[:, -1]


def near_singular(rng: np.random.Generator) -> Planted:
    """Plain ridge with no box, and a condition number of up to 1e14 before the columns get their units."""
    while True:
        d = rng.integers(2, 6)
        axes, units = np.linalg.qr(rng.normal(size=(d, d)))[0], magnitude(rng, rng.choice([0, 4]), d)
        values = np.geomspace(1, 10 ** -rng.uniform(0, 14), d)
        root = units[:, None] * axes * np.sqrt(values * magnitude(rng))
        C = rc.Box(root @ root.T, 0.0)
        b = magnitude(rng) * root @ (rng.normal(size=d) * values ** rng.choice([0, 0.5]))
        ridge = rng.choice([0, 1e-12, 1e-3]) * C.center[0, 0]
        if solve_exactly(exact(C.center), exact(b)) is not None:
            theta = solve_exactly(exact(C.center) + np.diag([Fraction(ridge)] * d), exact(b))
            return _planted(rc.RidgeProblem(C, rc.Box(b, 0.0), ridge), exact(C.center), theta)


def _saddle(rng: np.random.Generator, *, binding: bool) -> Planted:
    """Choose the saddle point in small whole numbers, and build the boxes around it. No step rounds."""
    d = rng.integers(2, 7)
    theta = rng.integers(-4, 5, d) * (rng.random(d) < 0.8) / 4
    root = rng.integers(-3, 4, (d, d + 1)) + 4 * np.eye(d, d + 1)
    null = rng.integers(1, 3, d) * rng.choice([-1, 1], d) * binding
    if binding:
        root = (null @ null) * root - np.outer(null, null @ root)
    elif rng.random() < 0.5:
        root[1] = root[0] + root[1] * rng.choice([0, 2.0**-4, 2.0**-10])
    C = root @ root.T
    unit = 2.0 ** np.round(np.log2(C.diagonal().mean()))
    R = np.triu(rng.integers(0, 9, (d, d))) * unit * rng.choice([0, 2.0**-10, 2.0**-5] if not binding else [2.0**-5])
    R, r = R + np.triu(R, 1).T, rng.integers(0, 5, d) * unit * rng.choice([0, 2.0**-4])
    ridge = unit * rng.choice([2.0**-16, 2.0**-6, 1])
    G = np.outer(theta, theta) + np.outer(null, null) * rng.choice([2.0**-6, 1])
    b = (C + ridge * np.eye(d)) @ theta
    centres = C - R * np.sign(G), b + r * np.where(theta == 0, rng.integers(-2, 3, d) / 2, np.sign(theta))
    k, c = (rng.integers(8, 16) * 2.0 ** (rng.integers(-33, 34) - 3) for _ in range(2))
    problem = rc.RidgeProblem(rc.Box(k * centres[0], k * R), rc.Box(k * c * centres[1], k * c * r), k * ridge)
    return _planted(problem, exact(k * C), exact(c * theta))


def planted_corner(rng: np.random.Generator) -> Planted:
    return _saddle(rng, binding=False)


def planted_binding(rng: np.random.Generator) -> Planted:
    return _saddle(rng, binding=True)
