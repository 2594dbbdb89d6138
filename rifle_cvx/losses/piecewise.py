"""Piecewise-quadratic losses, read off their CVXPY expression, and their normal expectations in closed form."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import ndtr

from rifle_cvx._compat.cvxpy import atom_name
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.losses.expectation import MAX_Z, NormalExpectation, normal_density

# A Gauss–Legendre rule for narrow intervals, on which the normal density is nearly a polynomial.
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(10)


class NotPiecewise(Exception):
    """The expression has a part that is not piecewise quadratic, or that cannot be read as such."""


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A piecewise-quadratic function of u, with the arithmetic that reading an expression needs.

    Attributes
    ----------
    knots : ndarray of shape (n,)
        The increasing points at which the pieces meet.
    terms : ndarray of shape (n + 1, 3)
        Row k holds the coefficients of 1, u and u² between the knots k − 1 and k.
    """

    knots: Array
    terms: Array

    @classmethod
    def polynomial(cls, constant: float, slope: float = 0.0) -> "Piecewise":
        """Return the single piece constant + slope·u."""
        return cls(np.zeros(0), np.array([[constant, slope, 0.0]]))

    @property
    def is_linear(self) -> bool:
        """Whether every piece is linear."""
        return not self.terms[:, 2].any()

    def terms_between(self, knots: Array) -> Array:
        """Return the coefficients on each interval of a finer set of knots."""
        return self.terms[np.searchsorted(self.knots, np.append(-np.inf, knots), side="right")]

    def __add__(self, other: "Piecewise") -> "Piecewise":
        knots = np.union1d(self.knots, other.knots)
        return Piecewise(knots, self.terms_between(knots) + other.terms_between(knots))

    def __neg__(self) -> "Piecewise":
        return Piecewise(self.knots, -self.terms)

    def __mul__(self, other: "Piecewise") -> "Piecewise":
        knots = np.union1d(self.knots, other.knots)
        factors = zip(self.terms_between(knots), other.terms_between(knots), strict=True)
        product = np.array([np.convolve(left, right) for left, right in factors])
        if product[:, 3:].any():
            raise NotPiecewise
        return Piecewise(knots, product[:, :3])

    def choose(self, if_positive: "Piecewise", otherwise: "Piecewise") -> "Piecewise":
        """Return the function that is `if_positive` where this one is positive, and `otherwise` elsewhere."""
        roots = np.concatenate([np.roots(row[::-1]) for row in self.terms])
        # Spare knots, such as the real parts of complex roots, are dropped at the end. The 0 ensures that there is one.
        knots = np.unique(np.concatenate([self.knots, if_positive.knots, otherwise.knots, roots.real, [0.0]]))
        outermost = 2 * np.abs(knots).max() or 1.0
        interior_points = np.concatenate([[-outermost], (knots[1:] + knots[:-1]) / 2, [outermost]])
        is_positive = _evaluate(self.terms_between(knots), interior_points) > 0
        terms = np.where(is_positive[:, None], if_positive.terms_between(knots), otherwise.terms_between(knots))
        changes = (terms[1:] != terms[:-1]).any(axis=1)
        return Piecewise(knots[changes], terms[np.append(True, changes)])

    def maximum(self, other: "Piecewise") -> "Piecewise":
        """Return the pointwise maximum."""
        return (self + -other).choose(self, other)

    def least(self) -> float:
        """Return the infimum. A convex function is least at a knot or a piece's vertex, unless it falls for ever."""
        _, slopes, squares = self.terms.T
        falls_to_the_left = squares[0] == 0 and slopes[0] > 0
        falls_to_the_right = squares[-1] == 0 and slopes[-1] < 0
        if falls_to_the_left or falls_to_the_right:
            return -np.inf
        is_curved = squares > 0
        vertices = -slopes[is_curved] / (2 * squares[is_curved])
        points = np.concatenate([self.knots, vertices, [0.0]])
        return float(_evaluate(self.terms[np.searchsorted(self.knots, points)], points).min())

    def normal(self, means: Array, deviations: Array) -> NormalExpectation:
        """Return the expectations under normal margins, as sums of truncated normal moments over the pieces."""
        m = means[:, None]
        s = deviations[:, None]
        # The floor lets a constant margin, with s = 0, be standardised like any other.
        positive_s = np.maximum(s, 1e-100 * np.abs(m) + 1e-300)
        with np.errstate(over="ignore"):
            edges = np.clip((np.concatenate([[-np.inf], self.knots, [np.inf]]) - m) / positive_s, -MAX_Z, MAX_Z)
        moments = _partial_moments(edges[:, :-1], edges[:, 1:])
        sums = _piece_expectations(self.terms, m, s, moments, square_sign=-1.0).sum(axis=2)

        # The same sums without cancellation give the size of the rounding. Cauchy–Schwarz bounds E |z|.
        absolute_moments = moments._replace(first=np.sqrt(moments.mass) * moments.second**0.5)
        sizes = _piece_expectations(np.abs(self.terms), np.abs(m), s, absolute_moments, square_sign=1.0)
        # Far in a tail, the density's relative error is its exponent's absolute one.
        rounding = EPSILON * (32 + 8 * moments.second / np.maximum(moments.mass, 1e-320))
        errors = (rounding * sizes).sum(axis=2)
        return NormalExpectation(value=sums[0], upper=sums[0] + errors[0], planes=sums[1:].T, errors=errors[1:].T)


class _PartialMoments(NamedTuple):
    """E 1, E z and E z² over intervals of a standard normal z."""

    mass: Array
    first: Array
    second: Array


def _evaluate(terms: Array, points: Array) -> Array:
    """Evaluate each row's quadratic at that row's point."""
    return (terms * np.vander(points, 3, increasing=True)).sum(axis=1)


def _piece_expectations(terms: Array, m: Array, s: Array, moments: _PartialMoments, square_sign: float) -> Array:
    """Return each piece's part of the expected loss, and then of the supporting plane's c, a and b.

    The tangent of A + Bu + Cu² at u is x ↦ A − Cu² + (B + 2Cu)·x. Its mean over u = m + s·z, at x = m' + s'·z, is the
    plane c + a·m' + b·s'. `square_sign` is the sign of Cu² in c: −1 for the plane, and +1 to add up its terms' sizes.
    The result has the shape (4, points, pieces).
    """
    A, B, C = terms.T
    expected_u = m * moments.mass + s * moments.first
    expected_uz = m * moments.first + s * moments.second
    expected_square = m * expected_u + s * expected_uz
    value = A * moments.mass + B * expected_u + C * expected_square
    constant = A * moments.mass + square_sign * C * expected_square
    mean_slope = B * moments.mass + 2 * C * expected_u
    deviation_slope = B * moments.first + 2 * C * expected_uz
    return np.array([value, constant, mean_slope, deviation_slope])


def _partial_moments(low: Array, high: Array) -> _PartialMoments:
    """Return the moments over each interval. Narrow ones are integrated, since the closed forms would cancel."""
    # Φ keeps its digits in the left tail, so intervals on the right are reflected.
    reflection = np.where(low > 0, -1.0, 1.0)
    mass = reflection * (ndtr(reflection * high) - ndtr(reflection * low))
    first = normal_density(low) - normal_density(high)
    second = mass + low * normal_density(low) - high * normal_density(high)
    half_width = (high - low)[..., None] / 2
    z = (low + high)[..., None] / 2 + half_width * _LEGENDRE_NODES
    integrals = [(half_width * _LEGENDRE_WEIGHTS * normal_density(z) * z**power).sum(axis=-1) for power in range(3)]
    # On such an interval, the density's exponent −z²/2 changes by less than 2.
    is_narrow = (high - low) * (1 + np.maximum(np.abs(low), np.abs(high))) < 2
    return _PartialMoments._make(np.where(is_narrow, integrals, [mass, first, second]))


def _number(node: cp.Expression) -> float:
    """Return the one value that all entries of a constant share."""
    if node.ndim > 1:
        raise NotPiecewise
    values = np.unique(node.value)
    if len(values) != 1:
        raise NotPiecewise
    return float(values[0])


def read_piecewise(node: cp.Expression) -> Piecewise:
    """Convert an expression to its pieces. Raise `NotPiecewise` if it has an atom other than those below."""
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
            magnitude = x.maximum(-x)
            threshold = Piecewise.polynomial(_number(node.M))
            linear_part = threshold * (magnitude + magnitude + -threshold)
            return (magnitude + -threshold).choose(linear_part, x * x)
    raise NotPiecewise
