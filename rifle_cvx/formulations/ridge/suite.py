"""Seeded ridge problems, each built to expose one kind of mistake."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.sets.box import Box, scaled_box


def paper_example(ridge: float) -> RidgeProblem:
    """Return the paper's 3×3 example. Its half-widths are not symmetric; a symmetric C obeys the smaller of a pair."""
    width = np.array([[0.2, 0.3, 0.2], [0.3, 0.1, 0.2], [0.1, 0.3, 0.1]])
    return RidgeProblem(
        C=Box([[97, 40, 92], [40, 17, 38], [92, 38, 88]], np.minimum(width, width.T)),
        b=Box([6.65, 8.97, 5.40], [0.1, 0.2, 0.2]),
        ridge=ridge,
    )


def _random_half_widths(rng: np.random.Generator, d: int, size: float) -> Array:
    """Draw a symmetric matrix of half-widths of about this size."""
    width = rng.uniform(0.5, 1.5, (d, d))
    return size * (width + width.T) / 2


def correlated_problem(
    rng: np.random.Generator, d: int, *, correlation: float, width: float, ridge: float = 0.1
) -> RidgeProblem:
    """Draw a problem with AR(1) correlations, and coefficients of decreasing size."""
    C = correlation ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    theta = rng.choice([-1, 1], d) * rng.uniform(0.5, 1.5, d) * np.linspace(2, 0.2, d)
    return RidgeProblem(Box(C, _random_half_widths(rng, d, width)), Box(C @ theta, width), ridge)


def zero_optimal_problem(rng: np.random.Generator, d: int) -> RidgeProblem:
    """Draw a problem in which b's box holds 0, so that θ = 0 is optimal."""
    b = rng.choice([-1, 1], d) * rng.uniform(0.5, 1, d)
    return RidgeProblem(Box(np.eye(d), 0.1), Box(b, 1.2 * np.abs(b)), 0.1)


def rescale_columns(problem: RidgeProblem, unit: Array) -> RidgeProblem:
    """Multiply each column by its own unit, and leave the ridge as it is."""
    units = np.outer(unit, unit)
    return RidgeProblem(
        C=Box(problem.C.center * units, problem.C.half_width * units),
        b=Box(problem.b.center * unit, problem.b.half_width * unit),
        ridge=problem.ridge,
    )


def multiply_objective(problem: RidgeProblem, factor: float) -> RidgeProblem:
    """Multiply the objective by a factor, which leaves the optimal θ as it is."""
    return RidgeProblem(scaled_box(problem.C, factor), scaled_box(problem.b, factor), factor * problem.ridge)


def near_duplicate_problem(rng: np.random.Generator) -> RidgeProblem:
    """Draw a problem whose answer is the difference of two columns that are correlated at 0.9999."""
    C = np.array([[1, 0.9999], [0.9999, 1]])
    theta = rng.uniform(0.9, 1.1) * np.array([1.0, -1.0])
    return RidgeProblem(Box(C, 0.0), Box(C @ theta, 0.0), 0.0)


def psd_binding_problem(rng: np.random.Generator, d: int, *, indefinite: bool) -> RidgeProblem:
    """Draw a problem in which the PSD constraint binds. If `indefinite`, the box's centre is not PSD either.

    The first three coefficients are positive. So the box's worst corner raises the first column's covariance with the
    other two, until it is too high for their own correlation, which is known closely. Random signs and a random order
    of the columns then hide this structure.
    """
    C = np.eye(d)
    width = _random_half_widths(rng, d, 0.01)
    C[1, 2] = C[2, 1] = -0.3
    C[0, 1:3] = C[1:3, 0] = rng.uniform(0.62, 0.66, 2) if indefinite else rng.uniform(0.4, 0.5, 2)
    width[0, 1:3] = width[1:3, 0] = rng.uniform(0.4, 0.5, 2)
    b = np.concatenate([rng.uniform(0.98, 1.02, 3) * [2.6, 1.3, 1.3], rng.uniform(-0.5, 0.5, d - 3)])
    signs = rng.choice([-1, 1], d)
    order = rng.permutation(d)
    problem = RidgeProblem(Box(C * np.outer(signs, signs), width), Box(b * signs, 0.02), ridge=0.3)
    return problem.restricted(order)
