"""Planted ridge problems: each is built so that its optimum is known in exact arithmetic.

With the worst-case matrix C, and the box b₀ ± r, the worst-case loss is θ'Cθ − 2b₀'θ + 2r'|θ| + λ‖θ‖².
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import rifle_cvx as rc

# Converts an array of floats to the fractions that they equal.
exact = np.frompyfunc(Fraction, 1, 1)


class PlantedProblem(NamedTuple):
    """A problem whose optimum is known without solving it.

    Attributes
    ----------
    problem : RidgeProblem, MarginProblem or MomentProblem
        The problem.
    theta : ndarray
        An optimal θ, rounded to floats.
    optimum : Fraction
        The optimal value.
    size : float
        The scale of the objective, which relative tolerances multiply.
    loss : callable
        From θ to a lower bound on its worst-case loss. It is that loss itself where there is a closed form.
    """

    problem: rc.RidgeProblem | rc.MarginProblem | rc.MomentProblem
    theta: np.ndarray
    optimum: Fraction
    size: float
    loss: Callable[[np.ndarray], Fraction]


def magnitude(rng: np.random.Generator, digits: float = 10, size: int | None = None) -> np.ndarray:
    """Draw log-uniformly between 10^−digits and 10^digits."""
    return 10 ** rng.uniform(-digits, digits, size)


def _planted_ridge(problem: rc.RidgeProblem, worst_C: np.ndarray, theta: np.ndarray) -> PlantedProblem:
    """Record a ridge problem with its optimal θ and the worst-case C there, both in fractions."""

    def loss(answer: np.ndarray) -> Fraction:
        x = exact(answer)
        linear = exact(problem.b.half_width) @ abs(x) - exact(problem.b.center) @ x
        return x @ worst_C @ x + 2 * linear + Fraction(problem.ridge) * (x @ x)

    optimum = loss(theta)
    return PlantedProblem(problem, theta.astype(float), optimum, float(-optimum) or problem.loss_scale, loss)


def separate_columns(rng: np.random.Generator) -> PlantedProblem:
    """Plant a problem with a diagonal C, which soft-thresholding solves.

    Some columns get a weight of 0, however large they are, and some barely clear their threshold.
    """
    d = rng.integers(1, 6)
    C = magnitude(rng) * magnitude(rng, rng.choice([0, 3, 8]), d)
    b = magnitude(rng) * np.sqrt(C) * rng.normal(size=d) * magnitude(rng, rng.choice([0, 4]), d)
    R = C * rng.choice([0, 0.3]) * rng.random(d)
    r = np.abs(b) * rng.choice([0, 0, 0.5, 1 - 1e-4, 1 - 1e-9, 1, 2, 1e6], d)
    ridge = rng.choice([0, 1e-6, 1]) * C[0]
    worst_diagonal = exact(C) + exact(R)
    theta = exact(np.sign(b)) * np.maximum(exact(np.abs(b)) - exact(r), 0) / (worst_diagonal + Fraction(ridge))
    return _planted_ridge(
        rc.RidgeProblem(rc.Box(np.diag(C), np.diag(R)), rc.Box(b, r), ridge), np.diag(worst_diagonal), theta
    )


def solve_exactly(matrix: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """Solve by Gauss–Jordan elimination on fractions. Return None unless the matrix is positive definite."""
    rows = np.column_stack([matrix, b])
    for j in range(len(b)):
        if rows[j, j] <= 0:
            return None
        pivot = rows[j] / rows[j, j]
        rows = rows - np.outer(rows[:, j], pivot)
        rows[j] = pivot
    return rows[:, -1]


def near_singular(rng: np.random.Generator) -> PlantedProblem:
    """Plant plain ridge, with no box, and a condition number of up to 1e14 before the columns get their units."""
    while True:
        d = rng.integers(2, 6)
        axes, _ = np.linalg.qr(rng.normal(size=(d, d)))
        units = magnitude(rng, rng.choice([0, 4]), d)
        eigenvalues = np.geomspace(1, 10 ** -rng.uniform(0, 14), d)
        root = units[:, None] * axes * np.sqrt(eigenvalues * magnitude(rng))
        C = rc.Box(root @ root.T, 0.0)
        b = magnitude(rng) * root @ (rng.normal(size=d) * eigenvalues ** rng.choice([0, 0.5]))
        ridge = rng.choice([0, 1e-12, 1e-3]) * C.center[0, 0]
        # Rounding may have left C indefinite, and then another is drawn.
        if solve_exactly(exact(C.center), exact(b)) is not None:
            theta = solve_exactly(exact(C.center) + np.diag([Fraction(ridge)] * d), exact(b))
            return _planted_ridge(rc.RidgeProblem(C, rc.Box(b, 0.0), ridge), exact(C.center), theta)


def _planted_saddle_point(rng: np.random.Generator, *, binding: bool) -> PlantedProblem:
    """Choose the saddle point in small whole numbers, and build the boxes around it. No step rounds.

    The worst-case C maximises ⟨C, G⟩ over its box, where G = θθ' + H and H is the multiplier of C ⪰ 0. With `binding`,
    C has a null vector and H lies along it. Otherwise H = 0. R and r are the half-widths of the boxes of C and b.
    """
    d = rng.integers(2, 7)
    theta = rng.integers(-4, 5, d) * (rng.random(d) < 0.8) / 4
    root = rng.integers(-3, 4, (d, d + 1)) + 4 * np.eye(d, d + 1)
    null = rng.integers(1, 3, d) * rng.choice([-1, 1], d)
    if binding:
        # Project the null vector out, without dividing.
        root = (null @ null) * root - np.outer(null, null @ root)
    else:
        null = np.zeros_like(null)
        if rng.random() < 0.5:
            # Make two columns collinear, or nearly so.
            root[1] = root[0] + root[1] * rng.choice([0, 2.0**-4, 2.0**-10])
    C = root @ root.T

    unit = 2.0 ** np.round(np.log2(C.diagonal().mean()))
    relative_widths = [2.0**-5] if binding else [0, 2.0**-10, 2.0**-5]
    R = np.triu(rng.integers(0, 9, (d, d))) * unit * rng.choice(relative_widths)
    R = R + np.triu(R, 1).T
    r = rng.integers(0, 5, d) * unit * rng.choice([0, 2.0**-4])
    ridge = unit * rng.choice([2.0**-16, 2.0**-6, 1])

    G = np.outer(theta, theta) + np.outer(null, null) * rng.choice([2.0**-6, 1])
    b = (C + ridge * np.eye(d)) @ theta
    C_center = C - R * np.sign(G)
    b_center = b + r * np.where(theta == 0, rng.integers(-2, 3, d) / 2, np.sign(theta))

    # k rescales the moments, and c rescales θ.
    k = _exact_scale(rng)
    c = _exact_scale(rng)
    problem = rc.RidgeProblem(rc.Box(k * C_center, k * R), rc.Box(k * c * b_center, k * c * r), k * ridge)
    return _planted_ridge(problem, exact(k * C), exact(c * theta))


def _exact_scale(rng: np.random.Generator) -> float:
    """Draw a factor from about 1e-10 to 1e10 with four significant bits, so that multiplying by it does not round."""
    return rng.integers(8, 16) * 2.0 ** (rng.integers(-33, 34) - 3)


def planted_corner(rng: np.random.Generator) -> PlantedProblem:
    """Plant a problem whose worst case is at a corner of the box."""
    return _planted_saddle_point(rng, binding=False)


def planted_binding(rng: np.random.Generator) -> PlantedProblem:
    """Plant a problem in which the constraint C ⪰ 0 binds."""
    return _planted_saddle_point(rng, binding=True)
