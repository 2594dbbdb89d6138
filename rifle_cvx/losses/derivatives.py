"""Values, derivatives and rounding errors of an elementwise CVXPY expression, by the chain rule in NumPy."""

from collections.abc import Callable
from functools import reduce

import cvxpy as cp
import numpy as np
from scipy.special import expit

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.losses.piecewise import atom_name
from rifle_cvx.losses.row_loss import Jet, resolution, usual

_ZERO, _ONE = np.zeros(()), np.ones(())


def _exp(node: cp.Expression, x: Array) -> Jet:
    return Jet(*[np.exp(x)] * 3)


def _logistic(node: cp.Expression, x: Array) -> Jet:
    slope = expit(x)
    return Jet(np.logaddexp(0.0, x), slope, slope * expit(-x))


def _huber(node: cp.Expression, x: Array) -> Jet:
    inside = np.clip(x, -node.M.value, node.M.value)
    return Jet(inside * (2 * x - inside), 2 * inside, 2.0 * (inside == x))


def _power(node: cp.Expression, x: Array) -> Jet:
    p = float(node.p.value)
    return Jet(x**p, p * x ** (p - 1), p * (p - 1) * np.where(x == 0, 1e-100, x) ** (p - 2))


_UNARY: dict[str, Callable[[cp.Expression, Array], Jet]] = {
    "exp": _exp,
    "logistic": _logistic,
    "huber": _huber,
    "power": _power,
}
_KINKED = ("abs", "maximum", "minimum")
_KNOWN = ("add", "neg", "multiply", "div", *_KINKED, *_UNARY)


class RowExpression:
    """The loss of each row as a function of its score, which is the variable `score` of the `expression`.

    A part with no rule here is evaluated by CVXPY, and its derivatives come from differences.
    """

    def __init__(self, expression: cp.Expression, score: cp.Variable) -> None:
        self.expression, self.score = expression, score

    def rounded(self, scores: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self._rounded(self.expression, scores)

    def smoothed(self, start: Array) -> Callable[[Array, float], Jet]:
        widths: dict[tuple[int, int], float] = {}

        def jet(scores: Array, smoothing: float) -> Jet:
            with np.errstate(all="ignore"):
                found = self._jet(self.expression, scores, smoothing, widths)
            return Jet(*(np.broadcast_to(each, scores.shape) for each in found))

        jet(start, 0.0)
        return jet

    def _rounded(self, node: cp.Expression, scores: Array) -> tuple[Array, Array]:
        if node.is_constant() or node is self.score:
            return scores if node is self.score else np.asarray(node.value), _ZERO
        if not self._has_rule(node):
            value, step = self._by_cvxpy(node, scores), 4 * EPSILON * np.abs(scores)
            moved = np.abs(self._by_cvxpy(node, np.array([scores - step, scores + step])) - value)
            return value, 16 * EPSILON * np.abs(value) + moved.max(axis=0)
        values, errors = zip(*(self._rounded(part, scores) for part in node.args), strict=True)
        match name := atom_name(node):
            case "neg" | "abs":
                return -values[0] if name == "neg" else np.abs(values[0]), errors[0]
            case "maximum" | "minimum":
                return reduce(getattr(np, name), values), reduce(np.maximum, errors)
            case "add":
                value, error = values[0], reduce(np.add, errors)
                for term in values[1:]:
                    value = value + term
                    error = error + EPSILON * np.abs(value)
                return value, error
            case "multiply":
                value = _product(values[0], values[1])
                error = _product(errors[0], np.abs(values[1])) + _product(errors[1], np.abs(values[0]))
            case "div":
                value, error = values[0] / values[1], errors[0] / np.abs(values[1])
            case _:
                value, slope, _ = _UNARY[name](node, values[0])
                error = 2 * np.abs(slope) * errors[0] + 2 * EPSILON * np.abs(value)
        return value, error + EPSILON * np.abs(value)

    def _jet(self, node: cp.Expression, scores: Array, smoothing: float, widths: dict[tuple[int, int], float]) -> Jet:
        if node.is_constant() or node is self.score:
            return Jet(scores, _ONE, _ZERO) if node is self.score else Jet(np.asarray(node.value), _ZERO, _ZERO)
        if not self._has_rule(node):
            step = np.maximum(1e-4 * np.abs(scores), 1e-5)
            left, value, right = self._by_cvxpy(node, np.array([scores - step, scores, scores + step]))
            return Jet(value, (right - left) / (2 * step), (left + right - 2 * value) / step**2)
        parts, name = [self._jet(part, scores, smoothing, widths) for part in node.args], atom_name(node)
        x = parts[0]
        if name in _KINKED:
            sign = -_ONE if name == "minimum" else _ONE
            x, *others = (_times(part, sign) for part in ([x, _times(x, -_ONE)] if name == "abs" else parts))
            for place, other in enumerate(others):
                if (key := (id(node), place)) not in widths:
                    apart = np.abs(x.value - other.value)
                    widths[key] = usual(apart[apart > np.abs(x.slope - other.slope) * resolution(scores)])
                x = _maximum(x, other, smoothing * widths[key])
            return _times(x, sign)
        match name:
            case "add":
                return Jet(*(reduce(np.add, each) for each in zip(*parts, strict=True)))
            case "neg":
                return _times(x, -_ONE)
            case "multiply":
                return _times(parts[1], x.value) if node.args[0].is_constant() else _times(x, parts[1].value)
            case "div":
                return _times(x, 1 / parts[1].value)
        outer = _UNARY[name](node, x.value)
        return Jet(outer.value, outer.slope * x.slope, outer.curvature * x.slope**2 + outer.slope * x.curvature)

    def _has_rule(self, node: cp.Expression) -> bool:
        is_by_row = all(part.shape == self.score.shape or part.is_constant() for part in node.args)
        return is_by_row and node.shape == self.score.shape and atom_name(node) in _KNOWN

    def _by_cvxpy(self, node: cp.Expression, scores: Array) -> Array:
        found = []
        for each in scores.reshape(-1, self.score.size):
            self.score.save_value(each)
            found.append(np.ravel(node.value))
        return np.reshape(found, scores.shape)


def _product(a: Array, b: Array) -> Array:
    """a·b, where 0·∞ is 0: an infinity here is a finite number that overflowed, as exp(score) may."""
    product = a * b
    if not np.isnan(product).any():
        return product
    is_zero = ((a == 0) & np.isinf(b)) | (np.isinf(a) & (b == 0))
    return np.where(is_zero, 0.0, product)


def _times(jet: Jet, factor: Array) -> Jet:
    return Jet(_product(jet.value, factor), _product(jet.slope, factor), _product(jet.curvature, factor))


def _maximum(a: Jet, b: Jet, width: float) -> Jet:
    """(a + b + √((a − b)² + width²)) / 2, which is smooth, convex, and rises with both."""
    apart = a.value - b.value
    root = np.maximum(np.hypot(apart, width), 1e-300)
    excess = width * (width / (root + np.abs(apart))) / 2
    lesser = np.where(apart == 0, 0.5, excess / root)
    of_a, of_b = np.where(apart > 0, 1 - lesser, lesser), np.where(apart > 0, lesser, 1 - lesser)
    bend = (width / root) ** 2 / (2 * root) * (a.slope - b.slope) ** 2
    return Jet(
        np.maximum(a.value, b.value) + excess,
        of_a * a.slope + of_b * b.slope,
        of_a * a.curvature + of_b * b.curvature + bend,
    )
