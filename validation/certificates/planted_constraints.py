"""Problems built around a chosen constrained optimum, with limits and units of very different sizes.

Each block of weights gets one kind of constraint, an optimum, and multipliers. The loss is then given the gradient
that makes the Karush-Kuhn-Tucker conditions hold there. The numbers are short binary fractions, so the optimum is
exact. A block is written in standard units x, and the package sees the weights w = x / units.
"""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import rifle_cvx as rc
from rifle_cvx.formulations.scenario.problem import ScenarioProblem
from rifle_cvx.penalties.penalty import Penalty
from validation.certificates.planted import PlantedProblem, exact
from validation.certificates.planted_margins import planted_classes

# Limits and units span this many powers of two. 2**40 is 1.1e12.
_MAX_EXPONENT = 40
# A returned answer may break a scalar constraint by this share of its own terms.
_RELATIVE_SLACK = Fraction(1e-14)
# It may also break one by this much, which matters only where all the terms vanish.
_ABSOLUTE_SLACK = Fraction(1e-29)


class ConstraintBlock(NamedTuple):
    """Constraints on a few weights.

    Attributes
    ----------
    optimum : array
        The best x.
    negative_gradient : array
        Minus the loss's gradient there, which lies in the constraints' normal cone.
    infeasible : array
        An x that clearly breaks one scalar constraint.
    state : callable
        From these weights and their units to CVXPY constraints.
    is_feasible : callable
        Whether an x, in fractions, meets each scalar constraint to rounding.
    """

    optimum: np.ndarray
    negative_gradient: np.ndarray
    infeasible: np.ndarray
    state: Callable[[cp.Expression, np.ndarray], list[cp.Constraint]]
    is_feasible: Callable[[np.ndarray], bool]


class PlantedConstrainedProblem(NamedTuple):
    """A planted problem, an infeasible answer to it, and an exact test of feasibility."""

    planted: PlantedProblem
    infeasible: np.ndarray
    is_feasible: Callable[[np.ndarray], bool]


def _powers_of_two(rng: np.random.Generator, size: int) -> np.ndarray:
    """Draw powers of two, any two of which differ by a factor of up to 1e12."""
    lowest = -_MAX_EXPONENT // 2
    highest = _MAX_EXPONENT // 2
    exponents = [lowest, highest, 0, *rng.integers(lowest, highest, 3)]
    return 2.0 ** rng.choice(exponents, size)


def _loose_limits(rng: np.random.Generator, size: int) -> np.ndarray:
    """Draw limits that do not bind, from 4 to infinity."""
    return rng.choice([4.0, 2.0 ** rng.integers(2, _MAX_EXPONENT), 2.0**_MAX_EXPONENT, np.inf], size)


def _tight_limit(rng: np.random.Generator) -> float:
    """Draw a limit that will bind, from 0 to 0.5."""
    return rng.choice([0.0, 0.5, 2.0 ** -rng.integers(1, _MAX_EXPONENT), 2.0**-_MAX_EXPONENT])


def _excess(rng: np.random.Generator, limit: float) -> float:
    """Draw how far an infeasible answer passes a limit. A tiny limit may be passed on its own scale."""
    if limit == 0 or rng.random() < 0.5:
        return 10 ** rng.uniform(-4, 0)
    return abs(limit) * 10 ** rng.uniform(-2, 0)


def _satisfies_rows(matrix: np.ndarray, limits: np.ndarray, x: np.ndarray) -> bool:
    """Say whether matrix·x ≤ limits holds to rounding, in exact arithmetic."""
    finite = np.isfinite(limits)
    rows = exact(matrix[finite])
    ends = exact(limits[finite])
    return bool((rows @ x - ends <= _RELATIVE_SLACK * (abs(rows) @ abs(x) + abs(ends)) + _ABSOLUTE_SLACK).all())


def _block_with_active_bound(
    rng: np.random.Generator,
    optimum: np.ndarray,
    normal: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    statements: list[Callable],
) -> ConstraintBlock:
    """Build bounds whose first is active, with the outward normal `normal`, in one of their equivalent statements."""
    matrix = np.vstack([np.eye(len(optimum)), -np.eye(len(optimum))])
    return ConstraintBlock(
        optimum,
        negative_gradient=rng.integers(1, 9) * normal,
        infeasible=optimum + _excess(rng, optimum[0]) * normal,
        state=statements[rng.integers(len(statements))],
        is_feasible=lambda x: _satisfies_rows(matrix, np.append(upper, -lower), x),
    )


def _bounds_block(rng: np.random.Generator, size: int) -> ConstraintBlock:
    """Draw lower and upper bounds. The first weight sits on a bound, which may be both of its bounds."""
    optimum = rng.integers(-4, 5, size) / 4
    lower = -_loose_limits(rng, size)
    upper = _loose_limits(rng, size)
    side = rng.choice([-1, 1])
    optimum[0] = rng.choice([-1, 1]) * _tight_limit(rng)
    if side > 0:
        upper[0] = optimum[0]
    else:
        lower[0] = optimum[0]
    if rng.random() < 0.3:
        lower[0] = upper[0] = optimum[0]
    normal = side * np.eye(size)[0]
    statements = [
        lambda w, units: [w >= lower / units, w <= upper / units],
        lambda w, units: [cp.hstack([lower / units - w, w - upper / units]) <= 0],
        lambda w, units: [cp.multiply(units, w) >= lower, cp.multiply(units, w) <= upper],
    ]
    return _block_with_active_bound(rng, optimum, normal, lower, upper, statements)


def _absolute_value_block(rng: np.random.Generator, size: int) -> ConstraintBlock:
    """Draw limits on each weight's absolute value. The first binds, and may be 0."""
    optimum = rng.integers(-4, 5, size) / 4
    limits = np.append(_tight_limit(rng), _loose_limits(rng, size - 1))
    normal = rng.choice([-1, 1]) * np.eye(size)[0]
    optimum[0] = normal[0] * limits[0]
    statements = [
        lambda w, units: [cp.abs(w) <= limits / units],
        lambda w, units: [cp.square(w) <= (limits / units) ** 2],
        lambda w, units: [limits - cp.multiply(units, cp.abs(w)) >= 0],
        lambda w, units: [cp.abs(w[j]) <= limits[j] / units[j] for j in range(size)],
    ]
    return _block_with_active_bound(rng, optimum, normal, -limits, limits, statements)


def _linear_block(rng: np.random.Generator, size: int) -> ConstraintBlock:
    """Draw linear inequalities, each times its own factor. The first binds, and the last may be its opposite."""
    optimum = rng.integers(-4, 5, size) / 4
    matrix = rng.choice([-2.0, -1.0, 1.0, 3.0], (3, size))
    limits = matrix @ optimum + np.append(0.0, _loose_limits(rng, 2))
    if rng.random() < 0.4:
        matrix[-1] = -matrix[0]
        limits[-1] = -limits[0]
    factors = _powers_of_two(rng, 3)
    return ConstraintBlock(
        optimum,
        negative_gradient=rng.integers(1, 5) * matrix[0],
        infeasible=optimum + 10 ** rng.uniform(-4, 0) * matrix[0],
        state=lambda w, units: [np.outer(factors, units) * matrix @ w <= factors * limits],
        is_feasible=lambda x: _satisfies_rows(matrix, limits, x),
    )


def _ball_block(rng: np.random.Generator, size: int) -> ConstraintBlock:
    """Draw a Euclidean ball that binds, and may be one point, beside a loose one."""
    # Each of these has length 5, so that the radius is exact.
    normal = np.array([[5.0], [3.0, 4.0], [3.0, 0.0, 4.0]][size - 1]) * rng.choice([-1, 1], size)
    optimum = normal * _tight_limit(rng) / 4
    radius = float(np.linalg.norm(optimum))
    (loose_radius,) = _loose_limits(rng, 1)
    statements = [
        lambda w, units: [cp.norm(cp.multiply(units, w)) <= radius, cp.norm1(cp.multiply(units, w)) <= loose_radius],
        lambda w, units: [
            cp.sum_squares(cp.multiply(units, w)) <= radius**2,
            cp.norm(cp.multiply(units, w)) <= loose_radius,
        ],
    ]
    if radius == 0:
        statements += [
            lambda w, units: [cp.norm(w) <= 0],
            lambda w, units: [cp.sum(cp.square(w)) <= 0],
            lambda w, units: [units @ cp.abs(w) <= 0],
        ]
    return ConstraintBlock(
        optimum,
        negative_gradient=rng.integers(1, 5) * normal / 2,
        infeasible=optimum + _excess(rng, radius) * normal / 5,
        state=statements[rng.integers(len(statements))],
        is_feasible=lambda x: x @ x <= (Fraction(radius) * (1 + _RELATIVE_SLACK) + _ABSOLUTE_SLACK) ** 2,
    )


def _random_constraints(rng: np.random.Generator) -> ConstraintBlock:
    """Join one or two random blocks end to end. The infeasible answer breaks only the first."""
    makers = (_bounds_block, _absolute_value_block, _linear_block, _ball_block)
    blocks = []
    for _ in range(rng.integers(1, 3)):
        make_block = makers[rng.integers(len(makers))]
        blocks.append(make_block(rng, rng.integers(2, 4)))
    ends = np.cumsum([len(block.optimum) for block in blocks])
    placed = [(block, slice(end - len(block.optimum), end)) for block, end in zip(blocks, ends, strict=True)]
    return ConstraintBlock(
        optimum=np.concatenate([block.optimum for block in blocks]),
        negative_gradient=np.concatenate([block.negative_gradient for block in blocks]),
        infeasible=np.concatenate([blocks[0].infeasible] + [block.optimum for block in blocks[1:]]),
        state=lambda w, units: [part for block, place in placed for part in block.state(w[place], units[place])],
        is_feasible=lambda x: all(block.is_feasible(x[place]) for block, place in placed),
    )


def _second_moments(rng: np.random.Generator, block: ConstraintBlock) -> np.ndarray:
    """Draw M such that (x, −1)'M(x, −1) has the block's gradient at its optimum."""
    size = len(block.optimum)
    root = rng.integers(-1, 2, (size, size))
    C = root @ root.T + 2.0 * np.eye(size)
    b = C @ block.optimum + block.negative_gradient / 2
    target = np.ceil(b @ np.linalg.solve(C, b)) + rng.integers(1, 4)
    return np.block([[C, b[:, None]], [b, target]])


def _moment_case(
    block: ConstraintBlock, moments: np.ndarray, units: np.ndarray, make_set: Callable
) -> PlantedConstrainedProblem:
    """Plant a moment problem. `make_set` gives a set whose worst case for every θ is its argument."""
    worst = moments * np.outer(np.append(units, 1.0), np.append(units, 1.0))
    problem = rc.MomentProblem(make_set(worst), constraints=lambda w: block.state(w, units))

    def loss(theta: np.ndarray) -> Fraction:
        v = np.append(exact(theta), -1)
        return v @ exact(worst) @ v

    theta = block.optimum / units
    planted = PlantedProblem(problem, theta, loss(theta), float(loss(theta)), loss)
    return PlantedConstrainedProblem(
        planted, block.infeasible / units, lambda answer: block.is_feasible(exact(answer) * exact(units))
    )


def constrained_moments(rng: np.random.Generator) -> PlantedConstrainedProblem:
    """Plant least squares with known moments, whose columns are in mixed units."""
    block = _random_constraints(rng)
    units = _powers_of_two(rng, len(block.optimum))
    return _moment_case(block, _second_moments(rng, block), units, lambda worst: rc.Ball(worst, 0.0))


def constrained_set(rng: np.random.Generator) -> PlantedConstrainedProblem:
    """Plant a declared set in mixed units, which may have loose or infinite limits of its own, or no interior."""
    block = _random_constraints(rng)
    size = len(block.optimum) + 1
    loose = _loose_limits(rng, size)

    def with_noise(M: cp.Expression, worst: np.ndarray) -> list[cp.Constraint]:
        noise = cp.Variable((size, size), diag=True)
        return [M == worst - noise, cp.diag(noise) >= 0, cp.diag(noise) <= worst.diagonal() / 4]

    def with_known_covariances(M: cp.Expression, worst: np.ndarray) -> list[cp.Constraint]:
        half_widths = np.diag(worst.diagonal()) / 4
        return [cp.abs(M - (worst - half_widths)) <= half_widths]

    declarations = [
        lambda M, worst: [M << worst],
        lambda M, worst: [M << worst, cp.diag(M) <= loose * worst.diagonal()],
        with_known_covariances,
        with_noise,
    ]
    declare = declarations[rng.integers(len(declarations))]
    units = _powers_of_two(rng, size - 1)
    moments = _second_moments(rng, block)
    return _moment_case(block, moments, units, lambda worst: rc.MomentSet(worst, lambda M: declare(M, worst)))


def _constraints_as_penalty(rng: np.random.Generator, block: ConstraintBlock) -> Penalty:
    """State the constraints as an estimator does: the problem is in standard units, and they see the data's own."""
    units = _powers_of_two(rng, len(block.optimum))
    return Penalty(len(units), None, lambda x: block.state(cp.multiply(1 / units, x), units))


def _with_intercept(
    block: ConstraintBlock, problem: object, loss: Callable[[np.ndarray], Fraction]
) -> PlantedConstrainedProblem:
    """Record a problem whose θ ends in an unconstrained intercept, which is 0 at the optimum."""
    theta = np.append(block.optimum, 0.0)
    planted = PlantedProblem(problem, theta, loss(theta), float(loss(theta)), loss)
    return PlantedConstrainedProblem(
        planted, np.append(block.infeasible, 0.0), lambda answer: block.is_feasible(exact(answer[:-1]))
    )


def constrained_residual(rng: np.random.Generator) -> PlantedConstrainedProblem:
    """Plant a margin problem with the squared loss of a residual whose mean is the intercept."""
    block = _random_constraints(rng)
    moments = _second_moments(rng, block)
    ridge = 2.0 ** -rng.integers(1, 7)
    covariance = moments - np.diag(np.append(np.full(len(block.optimum), ridge), 0.0))
    covariance[-1, -1] *= 2  # Without the ridge, the columns explain more.
    group = rc.Group(rc.Box(np.zeros(len(moments)), 0.0), covariance)
    penalty = _constraints_as_penalty(rng, block)
    problem = rc.MarginProblem([group], ridge=ridge, loss=rc.Loss.named("squared"), residual=True, penalty=penalty)

    def loss(theta: np.ndarray) -> Fraction:
        w = exact(theta[:-1])
        v = np.append(w, -1)
        return v @ exact(covariance) @ v + Fraction(ridge) * (w @ w) + Fraction(theta[-1]) ** 2

    return _with_intercept(block, problem, loss)


def constrained_rows(rng: np.random.Generator) -> PlantedConstrainedProblem:
    """Plant least squares on rows. The target is rounded, which moves the optimum only in the 30th digit."""
    block = _random_constraints(rng)
    root = np.linalg.cholesky(_second_moments(rng, block))
    rows = np.sqrt(len(root)) * np.vstack([root.T, -root.T])
    squared = rc.Loss.of_score("squared error", lambda score, y: cp.square(score - y))
    problem = ScenarioProblem(rows[None, :, :-1], rows[:, -1], squared, penalty=_constraints_as_penalty(rng, block))

    def loss(theta: np.ndarray) -> Fraction:
        residuals = exact(rows) @ np.append(exact(theta[:-1]), -1) + Fraction(theta[-1])
        return residuals @ residuals / len(rows)

    return _with_intercept(block, problem, loss)


def constrained_classes(rng: np.random.Generator) -> PlantedConstrainedProblem:
    """Plant a classifier whose zero weights are held there by constraints, while the others have loose limits."""
    planted = planted_classes(rng, "logistic")
    while planted.theta[:-1].all():
        planted = planted_classes(rng, "logistic")
    w = planted.theta[:-1]
    unit = 2.0 ** np.ceil(np.log2(np.abs(w).max()))
    limits = np.where(w == 0, 0.0, unit * _loose_limits(rng, len(w)))
    penalty = Penalty(len(w), None, lambda weights: [cp.abs(weights) <= limits], unit)
    infeasible = planted.theta.copy()
    infeasible[np.argmax(w == 0)] = unit * 10 ** rng.uniform(-3, 0)
    problem = replace(planted.problem, penalty=penalty)
    return PlantedConstrainedProblem(
        planted._replace(problem=problem), infeasible, lambda answer: (np.abs(answer[:-1]) <= limits).all()
    )
