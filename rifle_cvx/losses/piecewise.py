"""Piecewise-quadratic losses, read off their CVXPY expression, and their normal expectations in closed form."""

from dataclasses import dataclass
from functools import reduce

import cvxpy as cp
import numpy as np
from scipy.special import ndtr

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.losses.expectation import FAR, Expected, density

_NODES, _MASSES = np.polynomial.legendre.leggauss(10)


class NotPiecewise(Exception):
    """The expression has a part that is not piecewise quadratic, or that cannot be read as such."""


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Row k of `terms` holds the coefficients of 1, u and u² between `knots` k − 1 and k."""

    knots: Array
    terms: Array

    @classmethod
    def polynomial(cls, constant: float, slope: float = 0.0) -> "Piecewise":
        return cls(np.zeros(0), np.array([[constant, slope, 0.0]]))

    @property
    def is_linear(self) -> bool:
        return not self.terms[:, 2].any()

    def on(self, knots: Array) -> Array:
        """The terms between finer knots."""
        return self.terms[np.searchsorted(self.knots, np.append(-np.inf, knots), side="right")]

    def __add__(self, other: "Piecewise") -> "Piecewise":
        knots = np.union1d(self.knots, other.knots)
        return Piecewise(knots, self.on(knots) + other.on(knots))

    def __neg__(self) -> "Piecewise":
        return Piecewise(self.knots, -self.terms)

    def __mul__(self, other: "Piecewise") -> "Piecewise":
        knots = np.union1d(self.knots, other.knots)
        product = np.array([np.convolve(*pair) for pair in zip(self.on(knots), other.on(knots), strict=True)])
        if product[:, 3:].any():
            raise NotPiecewise
        return Piecewise(knots, product[:, :3])

    def choose(self, if_positive: "Piecewise", otherwise: "Piecewise") -> "Piecewise":
        """One function or the other, by the sign of this one."""
        roots = np.concatenate([np.roots(row[::-1]) for row in self.terms])
        knots = np.unique(np.concatenate([self.knots, if_positive.knots, otherwise.knots, roots.real, [0.0]]))
        reach = 2 * np.abs(knots).max() or 1.0
        inside = np.concatenate([[-reach], (knots[1:] + knots[:-1]) / 2, [reach]])
        positive = (self.on(knots) * np.vander(inside, 3, increasing=True)).sum(axis=1) > 0
        terms = np.where(positive[:, None], if_positive.on(knots), otherwise.on(knots))
        changes = (terms[1:] != terms[:-1]).any(axis=1)
        return Piecewise(knots[changes], terms[np.append(True, changes)])

    def maximum(self, other: "Piecewise") -> "Piecewise":
        return (self + -other).choose(self, other)

    def least(self) -> float:
        """A convex function is least at a knot or at the vertex of a piece, unless it falls for ever."""
        first, last = self.terms[0], self.terms[-1]
        if (first[2] == 0 and first[1] > 0) or (last[2] == 0 and last[1] < 0):
            return -np.inf
        curved = self.terms[self.terms[:, 2] > 0]
        points = np.concatenate([self.knots, -curved[:, 1] / (2 * curved[:, 2]), [0.0]])
        rows = self.terms[np.searchsorted(self.knots, points)]
        return float((rows * np.vander(points, 3, increasing=True)).sum(axis=1).min())

    def normal(self, means: Array, deviations: Array) -> Expected:
        """Sum over the pieces. The plane averages the tangents, A − Cu² + (B + 2Cu)·x, over the margin u."""
        m, s = means[:, None], np.maximum(deviations, 1e-100 * np.abs(means) + 1e-300)[:, None]
        with np.errstate(over="ignore"):
            edges = np.clip((np.concatenate([[-np.inf], self.knots, [np.inf]]) - m) / s, -FAR, FAR)
        mass, first, second = _partial_moments(edges[:, :-1], edges[:, 1:])

        def sums(A: Array, B: Array, C: Array, m: Array, s: Array, first: Array, sign: float) -> Array:
            u, uz = m * mass + s * first, m * first + s * second
            square = m * u + s * uz
            value = A * mass + B * u + C * square
            return np.array([value, A * mass + sign * C * square, B * mass + 2 * C * u, B * first + 2 * C * uz])

        A, B, C = self.terms.T
        found = sums(A, B, C, m, deviations[:, None], first, -1.0).sum(axis=2)
        sizes = sums(np.abs(A), np.abs(B), np.abs(C), np.abs(m), deviations[:, None], np.sqrt(mass) * second**0.5, 1.0)
        # Far in a tail, the density's relative error is its exponent's absolute one.
        errors = (EPSILON * (32 + 8 * second / np.maximum(mass, 1e-320)) * sizes).sum(axis=2)
        return Expected(found[0], found[0] + errors[0], found[1:].T, errors[1:].T)


def _partial_moments(low: Array, high: Array) -> Array:
    """E 1, E z and E z² over each interval. Narrow ones are integrated, since differences would cancel."""
    flip = np.where(low > 0, -1.0, 1.0)
    mass = flip * (ndtr(flip * high) - ndtr(flip * low))
    wide = [mass, density(low) - density(high), mass + low * density(low) - high * density(high)]
    half = (high - low)[..., None] / 2
    z = (low + high)[..., None] / 2 + half * _NODES
    narrow = [(half * _MASSES * density(z) * z**power).sum(axis=-1) for power in range(3)]
    return np.where((high - low) * (1 + np.maximum(np.abs(low), np.abs(high))) < 2, narrow, wide)


def atom_name(node: cp.Expression) -> str:
    """The same name in every version of CVXPY, which has renamed and split some of these classes."""
    return type(node).__name__.lower().removesuffix("approx").removesuffix("expression")


def _number(node: cp.Expression) -> float:
    if node.ndim > 1 or len(values := np.unique(node.value)) != 1:
        raise NotPiecewise
    return float(values[0])


def read_piecewise(node: cp.Expression) -> Piecewise:
    """Raises `NotPiecewise` unless each part of the expression is one of those below."""
    if node.is_constant():
        return Piecewise.polynomial(_number(node))
    if isinstance(node, cp.Variable):
        return Piecewise.polynomial(0.0, 1.0)
    parts = [read_piecewise(part) for part in node.args]
    x = parts[0]
    match atom_name(node):
        case "add":
            return reduce(Piecewise.__add__, parts)
        case "neg":
            return -x
        case "multiply":
            return x * parts[1]
        case "div":
            return Piecewise(x.knots, x.terms / _number(node.args[1]))
        case "abs":
            return x.maximum(-x)
        case "maximum":
            return reduce(Piecewise.maximum, parts)
        case "minimum":
            return -reduce(Piecewise.maximum, [-part for part in parts])
        case "power" if _number(node.p) in (1, 2):
            return x * x if _number(node.p) == 2 else x
        case "huber":
            size, edge = x.maximum(-x), Piecewise.polynomial(_number(node.M))
            return (size + -edge).choose(edge * (size + size + -edge), x * x)
    raise NotPiecewise
