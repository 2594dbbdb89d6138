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
from validation.certificates.planted import Planted, exact
from validation.certificates.planted_margins import planted_classes

# 2**40 is 1.1e12.
_WIDEST = 40
# A returned answer may break a scalar constraint by this share of its own terms.
_ROUNDING = Fraction(1e-14)
_VANISHING = Fraction(1e-29)


class Block(NamedTuple):
    """Constraints on a few weights.

    Attributes
    ----------
    optimum : array
        The best x.
    pull : array
        Minus the loss's gradient there, which lies in the constraints' normal cone.
    outside : array
        An x that clearly breaks one scalar constraint.
    state : callable
        From these weights and their units to CVXPY constraints.
    allows : callable
        Whether an x, in fractions, meets each scalar constraint to rounding.
    """

    optimum: np.ndarray
    pull: np.ndarray
    outside: np.ndarray
    state: Callable[[cp.Expression, np.ndarray], list[cp.Constraint]]
    allows: Callable[[np.ndarray], bool]


class Constrained(NamedTuple):
    """A planted problem, an infeasible answer to it, and an exact test of feasibility."""

    planted: Planted
    outside: np.ndarray
    allows: Callable[[np.ndarray], bool]


def _powers_of_two(rng: np.random.Generator, size: int) -> np.ndarray:
    """Any two differ by up to 1e12."""
    return 2.0 ** rng.choice([-_WIDEST // 2, _WIDEST // 2, 0, *rng.integers(-_WIDEST // 2, _WIDEST // 2, 3)], size)


def _loose(rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.choice([4.0, 2.0 ** rng.integers(2, _WIDEST), 2.0**_WIDEST, np.inf], size)


def _tight(rng: np.random.Generator) -> float:
    return rng.choice([0.0, 0.5, 2.0 ** -rng.integers(1, _WIDEST), 2.0**-_WIDEST])


def _excess(rng: np.random.Generator, limit: float) -> float:
    """How far an infeasible answer passes a limit. A tiny limit is passed on its own scale."""
    return 10 ** rng.uniform(-4, 0) if limit == 0 or rng.random() < 0.5 else abs(limit) * 10 ** rng.uniform(-2, 0)


def _meets(matrix: np.ndarray, limits: np.ndarray, x: np.ndarray) -> bool:
    finite = np.isfinite(limits)
    rows, ends = exact(matrix[finite]), exact(limits[finite])
    return bool((rows @ x - ends <= _ROUNDING * (abs(rows) @ abs(x) + abs(ends)) + _VANISHING).all())


def _on_first_limit(
    rng: np.random.Generator,
    optimum: np.ndarray,
    normal: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    spellings: list[Callable],
) -> Block:
    """Bounds in one of their spellings, where the first weight presses against its own in the direction `normal`."""
    matrix = np.vstack([np.eye(len(optimum)), -np.eye(len(optimum))])
    return Block(
        optimum,
        pull=rng.integers(1, 9) * normal,
        outside=optimum + _excess(rng, optimum[0]) * normal,
        state=spellings[rng.integers(len(spellings))],
        allows=lambda x: _meets(matrix, np.append(upper, -lower), x),
    )


def _bounds(rng: np.random.Generator, size: int) -> Block:
    """The first weight sits on a bound, which may be both of its bounds."""
    optimum = rng.integers(-4, 5, size) / 4
    lower, upper = -_loose(rng, size), _loose(rng, size)
    side = rng.choice([-1, 1])
    optimum[0] = rng.choice([-1, 1]) * _tight(rng)
    (upper if side > 0 else lower)[0] = optimum[0]
    if rng.random() < 0.3:
        lower[0] = upper[0] = optimum[0]
    normal = side * np.eye(size)[0]
    spellings = [
        lambda w, units: [w >= lower / units, w <= upper / units],
        lambda w, units: [cp.hstack([lower / units - w, w - upper / units]) <= 0],
        lambda w, units: [cp.multiply(units, w) >= lower, cp.multiply(units, w) <= upper],
    ]
    return _on_first_limit(rng, optimum, normal, lower, upper, spellings)


def _magnitudes(rng: np.random.Generator, size: int) -> Block:
    """Limits on each weight's absolute value. The first binds, and may be 0."""
    optimum = rng.integers(-4, 5, size) / 4
    limits = np.append(_tight(rng), _loose(rng, size - 1))
    normal = rng.choice([-1, 1]) * np.eye(size)[0]
    optimum[0] = normal[0] * limits[0]
    spellings = [
        lambda w, units: [cp.abs(w) <= limits / units],
        lambda w, units: [cp.square(w) <= (limits / units) ** 2],
        lambda w, units: [limits - cp.multiply(units, cp.abs(w)) >= 0],
        lambda w, units: [cp.abs(w[j]) <= limits[j] / units[j] for j in range(size)],
    ]
    return _on_first_limit(rng, optimum, normal, -limits, limits, spellings)


def _rows(rng: np.random.Generator, size: int) -> Block:
    """Linear rows, each multiplied by its own factor. The first binds, and the last may be its opposite."""
    optimum = rng.integers(-4, 5, size) / 4
    matrix = rng.choice([-2.0, -1.0, 1.0, 3.0], (3, size))
    limits = matrix @ optimum + np.append(0.0, _loose(rng, 2))
    if rng.random() < 0.4:
        matrix[-1], limits[-1] = -matrix[0], -limits[0]
    factors = _powers_of_two(rng, 3)
    return Block(
        optimum,
        pull=rng.integers(1, 5) * matrix[0],
        outside=optimum + 10 ** rng.uniform(-4, 0) * matrix[0],
        state=lambda w, units: [np.outer(factors, units) * matrix @ w <= factors * limits],
        allows=lambda x: _meets(matrix, limits, x),
    )


def _ball(rng: np.random.Generator, size: int) -> Block:
    """A Euclidean ball that binds, and may be one point, beside a loose one."""
    normal = np.array([[5.0], [3.0, 4.0], [3.0, 0.0, 4.0]][size - 1]) * rng.choice([-1, 1], size)
    optimum = normal * _tight(rng) / 4
    radius = float(np.linalg.norm(optimum))
    (far,) = _loose(rng, 1)
    spellings = [
        lambda w, units: [cp.norm(cp.multiply(units, w)) <= radius, cp.norm1(cp.multiply(units, w)) <= far],
        lambda w, units: [cp.sum_squares(cp.multiply(units, w)) <= radius**2, cp.norm(cp.multiply(units, w)) <= far],
    ]
    if radius == 0:
        spellings += [
            lambda w, units: [cp.norm(w) <= 0],
            lambda w, units: [cp.sum(cp.square(w)) <= 0],
            lambda w, units: [units @ cp.abs(w) <= 0],
        ]
    return Block(
        optimum,
        pull=rng.integers(1, 5) * normal / 2,
        outside=optimum + _excess(rng, radius) * normal / 5,
        state=spellings[rng.integers(len(spellings))],
        allows=lambda x: x @ x <= (Fraction(radius) * (1 + _ROUNDING) + _VANISHING) ** 2,
    )


def _blocks(rng: np.random.Generator) -> Block:
    """One or two blocks, end to end. The infeasible answer breaks only the first."""
    makers = (_bounds, _magnitudes, _rows, _ball)
    blocks = [makers[rng.integers(len(makers))](rng, rng.integers(2, 4)) for _ in range(rng.integers(1, 3))]
    ends = np.cumsum([len(block.optimum) for block in blocks])
    placed = [(block, slice(end - len(block.optimum), end)) for block, end in zip(blocks, ends, strict=True)]
    return Block(
        optimum=np.concatenate([block.optimum for block in blocks]),
        pull=np.concatenate([block.pull for block in blocks]),
        outside=np.concatenate([blocks[0].outside, *(block.optimum for block in blocks[1:])]),
        state=lambda w, units: [part for block, place in placed for part in block.state(w[place], units[place])],
        allows=lambda x: all(block.allows(x[place]) for block, place in placed),
    )


def _second_moments(rng: np.random.Generator, block: Block) -> np.ndarray:
    """M such that (x, -1)'M(x, -1) has the gradient -pull at the optimum."""
    size = len(block.optimum)
    root = rng.integers(-1, 2, (size, size))
    C = root @ root.T + 2.0 * np.eye(size)
    b = C @ block.optimum + block.pull / 2
    target = np.ceil(b @ np.linalg.solve(C, b)) + rng.integers(1, 4)
    return np.block([[C, b[:, None]], [b, target]])


def _moment_case(block: Block, moments: np.ndarray, units: np.ndarray, make_set: Callable) -> Constrained:
    """`make_set` gives a set whose worst case for every θ is its argument."""
    worst = moments * np.outer(np.append(units, 1.0), np.append(units, 1.0))
    problem = rc.MomentProblem(make_set(worst), constraints=lambda w: block.state(w, units))

    def loss(theta: np.ndarray) -> Fraction:
        v = np.append(exact(theta), -1)
        return v @ exact(worst) @ v

    theta = block.optimum / units
    planted = Planted(problem, theta, loss(theta), float(loss(theta)), loss)
    return Constrained(planted, block.outside / units, lambda answer: block.allows(exact(answer) * exact(units)))


def constrained_moments(rng: np.random.Generator) -> Constrained:
    """Least squares with known moments, whose columns are in mixed units."""
    block = _blocks(rng)
    units = _powers_of_two(rng, len(block.optimum))
    return _moment_case(block, _second_moments(rng, block), units, lambda worst: rc.Ball(worst, 0.0))


def constrained_set(rng: np.random.Generator) -> Constrained:
    """A declared set in mixed units, which may have loose or infinite limits of its own, or no interior."""
    block = _blocks(rng)
    size = len(block.optimum) + 1
    loose = _loose(rng, size)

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


def _on_coefficients(rng: np.random.Generator, block: Block) -> Penalty:
    """As in an estimator, the problem is in standard units, and the constraints see the data's own."""
    units = _powers_of_two(rng, len(block.optimum))
    return Penalty(len(units), None, lambda x: block.state(cp.multiply(1 / units, x), units))


def _with_intercept(block: Block, problem: object, loss: Callable[[np.ndarray], Fraction]) -> Constrained:
    theta = np.append(block.optimum, 0.0)
    planted = Planted(problem, theta, loss(theta), float(loss(theta)), loss)
    return Constrained(planted, np.append(block.outside, 0.0), lambda answer: block.allows(exact(answer[:-1])))


def constrained_residual(rng: np.random.Generator) -> Constrained:
    """A margin problem with the squared loss of a residual whose mean is the intercept."""
    block = _blocks(rng)
    moments = _second_moments(rng, block)
    ridge = 2.0 ** -rng.integers(1, 7)
    covariance = moments - np.diag(np.append(np.full(len(block.optimum), ridge), 0.0))
    covariance[-1, -1] *= 2  # Without the ridge, the columns explain more.
    group = rc.Group(rc.Box(np.zeros(len(moments)), 0.0), covariance)
    penalty = _on_coefficients(rng, block)
    problem = rc.MarginProblem([group], ridge=ridge, loss=rc.Loss.named("squared"), residual=True, penalty=penalty)

    def loss(theta: np.ndarray) -> Fraction:
        w = exact(theta[:-1])
        v = np.append(w, -1)
        return v @ exact(covariance) @ v + Fraction(ridge) * (w @ w) + Fraction(theta[-1]) ** 2

    return _with_intercept(block, problem, loss)


def constrained_rows(rng: np.random.Generator) -> Constrained:
    """Least squares on rows. The target is rounded, which moves the optimum only in the 30th digit."""
    block = _blocks(rng)
    root = np.linalg.cholesky(_second_moments(rng, block))
    rows = np.sqrt(len(root)) * np.vstack([root.T, -root.T])
    squared = rc.Loss.of_score("squared error", lambda score, y: cp.square(score - y))
    problem = ScenarioProblem(rows[None, :, :-1], rows[:, -1], squared, penalty=_on_coefficients(rng, block))

    def loss(theta: np.ndarray) -> Fraction:
        residuals = exact(rows) @ np.append(exact(theta[:-1]), -1) + Fraction(theta[-1])
        return residuals @ residuals / len(rows)

    return _with_intercept(block, problem, loss)


def constrained_classes(rng: np.random.Generator) -> Constrained:
    """A classifier whose zero weights are held there by constraints, while the others have loose limits."""
    planted = planted_classes(rng, "logistic")
    while planted.theta[:-1].all():
        planted = planted_classes(rng, "logistic")
    w = planted.theta[:-1]
    unit = 2.0 ** np.ceil(np.log2(np.abs(w).max()))
    limits = np.where(w == 0, 0.0, unit * _loose(rng, len(w)))
    penalty = Penalty(len(w), None, lambda weights: [cp.abs(weights) <= limits], unit)
    outside = planted.theta.copy()
    outside[np.argmax(w == 0)] = unit * 10 ** rng.uniform(-3, 0)
    problem = replace(planted.problem, penalty=penalty)
    return Constrained(planted._replace(problem=problem), outside, lambda answer: (np.abs(answer[:-1]) <= limits).all())
