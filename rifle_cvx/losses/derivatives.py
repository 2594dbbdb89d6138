"""Values, derivatives and rounding errors of an elementwise CVXPY expression, computed in NumPy.

Derivatives come from second-order forward-mode automatic differentiation of the expression tree, with each kink
replaced by a hyperbolic smoothing. A *jet* is a node's value with its first two derivatives. Rounding errors come from
a running error analysis of the same tree.
"""

from collections.abc import Callable
from functools import reduce

import cvxpy as cp
import numpy as np
from scipy.special import expit

from rifle_cvx._compat.cvxpy import assign_unchecked, atom_name
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.losses.row_loss import ValueAndDerivatives, median_of_positive, score_resolution

_ZERO = np.zeros(())
_ONE = np.ones(())

# The typical distance from each kink, by the `id` of its node and its position among that node's kinks.
_KinkScales = dict[tuple[int, int], float]


def _exp(node: cp.Expression, x: Array) -> ValueAndDerivatives:
    value = np.exp(x)
    return ValueAndDerivatives(value, value, value)


def _logistic(node: cp.Expression, x: Array) -> ValueAndDerivatives:
    slope = expit(x)
    return ValueAndDerivatives(np.logaddexp(0.0, x), slope, slope * expit(-x))


def _huber(node: cp.Expression, x: Array) -> ValueAndDerivatives:
    clipped = np.clip(x, -node.M.value, node.M.value)
    return ValueAndDerivatives(clipped * (2 * x - clipped), 2 * clipped, 2.0 * (clipped == x))


def _power(node: cp.Expression, x: Array) -> ValueAndDerivatives:
    p = float(node.p.value)
    # For p < 2 the curvature is infinite at 0, so it is taken just beside 0.
    nonzero_x = np.where(x == 0, 1e-100, x)
    return ValueAndDerivatives(x**p, p * x ** (p - 1), p * (p - 1) * nonzero_x ** (p - 2))


# Each gives an atom's value and derivatives with respect to its own argument x.
_UNARY_RULES: dict[str, Callable[[cp.Expression, Array], ValueAndDerivatives]] = {
    "exp": _exp,
    "logistic": _logistic,
    "huber": _huber,
    "power": _power,
}
_KINKED_ATOMS = ("abs", "maximum", "minimum")
_ATOMS_WITH_RULES = ("add", "neg", "multiply", "div", *_KINKED_ATOMS, *_UNARY_RULES)


class RowExpression:
    """The loss of each row as a function of its score, which is the variable `score` of the `expression`.

    A node with no rule here is evaluated by CVXPY, and its derivatives come from central differences.
    """

    def __init__(self, expression: cp.Expression, score: cp.Variable) -> None:
        self.expression = expression
        self.score = score

    def values_and_errors(self, scores: Array) -> tuple[Array, Array]:
        """Return the losses, and bounds on their rounding errors."""
        with np.errstate(all="ignore"):
            return self._value_and_error(self.expression, scores)

    def smoothed_derivatives(self, start: Array) -> Callable[[Array, float], ValueAndDerivatives]:
        """Return a function from scores and a smoothing level to derivatives, as `LossWithTargets` describes."""
        kink_scales: _KinkScales = {}

        def derivatives(scores: Array, smoothing: float) -> ValueAndDerivatives:
            with np.errstate(all="ignore"):
                jet = self._differentiate(self.expression, scores, smoothing, kink_scales)
            return ValueAndDerivatives._make(np.broadcast_to(part, scores.shape) for part in jet)

        # The first call records the scales.
        derivatives(start, 0.0)
        return derivatives

    def _value_and_error(self, node: cp.Expression, scores: Array) -> tuple[Array, Array]:
        """Evaluate a node, with a bound on the rounding error that it inherits and adds."""
        if node is self.score:
            return scores, _ZERO
        if node.is_constant():
            return np.asarray(node.value), _ZERO
        if not self._has_rule(node):
            value = self._evaluate_in_cvxpy(node, scores)
            step = 4 * EPSILON * np.abs(scores)
            changes = np.abs(self._evaluate_in_cvxpy(node, np.array([scores - step, scores + step])) - value)
            return value, 16 * EPSILON * np.abs(value) + changes.max(axis=0)
        values, errors = zip(*(self._value_and_error(argument, scores) for argument in node.args), strict=True)
        name = atom_name(node)
        match name:
            case "neg":
                return -values[0], errors[0]
            case "abs":
                return np.abs(values[0]), errors[0]
            case "maximum" | "minimum":
                return reduce(getattr(np, name), values), reduce(np.maximum, errors)
            case "add":
                value = values[0]
                error = reduce(np.add, errors)
                for term in values[1:]:
                    value = value + term
                    error = error + EPSILON * np.abs(value)
                return value, error
            case "multiply":
                value = _product(values[0], values[1])
                error = _product(errors[0], np.abs(values[1])) + _product(errors[1], np.abs(values[0]))
            case "div":
                value = values[0] / values[1]
                error = errors[0] / np.abs(values[1])
            case _:
                jet = _UNARY_RULES[name](node, values[0])
                value = jet.value
                error = 2 * np.abs(jet.slope) * errors[0] + 2 * EPSILON * np.abs(value)
        return value, error + EPSILON * np.abs(value)

    def _differentiate(
        self, node: cp.Expression, scores: Array, smoothing: float, kink_scales: _KinkScales
    ) -> ValueAndDerivatives:
        """Return a node's value and its derivatives in the score, by the chain rule."""
        if node is self.score:
            return ValueAndDerivatives(scores, _ONE, _ZERO)
        if node.is_constant():
            return ValueAndDerivatives(np.asarray(node.value), _ZERO, _ZERO)
        if not self._has_rule(node):
            step = np.maximum(1e-4 * np.abs(scores), 1e-5)
            left, value, right = self._evaluate_in_cvxpy(node, np.array([scores - step, scores, scores + step]))
            return ValueAndDerivatives(value, (right - left) / (2 * step), (left + right - 2 * value) / step**2)
        arguments = [self._differentiate(argument, scores, smoothing, kink_scales) for argument in node.args]
        name = atom_name(node)
        if name in _KINKED_ATOMS:
            return _smooth_kinks(node, arguments, scores, smoothing, kink_scales)
        x = arguments[0]
        match name:
            case "add":
                return ValueAndDerivatives._make(reduce(np.add, summands) for summands in zip(*arguments, strict=True))
            case "neg":
                return _scaled(x, -_ONE)
            # In a convex expression, one factor of a product is constant, and so is a divisor.
            case "multiply" if node.args[0].is_constant():
                return _scaled(arguments[1], x.value)
            case "multiply":
                return _scaled(x, arguments[1].value)
            case "div":
                return _scaled(x, 1 / arguments[1].value)
        outer = _UNARY_RULES[name](node, x.value)
        return ValueAndDerivatives(
            outer.value, outer.slope * x.slope, outer.curvature * x.slope**2 + outer.slope * x.curvature
        )

    def _has_rule(self, node: cp.Expression) -> bool:
        """Return whether the node is a known atom that acts on each row alone."""
        is_by_row = all(argument.shape == self.score.shape or argument.is_constant() for argument in node.args)
        return is_by_row and node.shape == self.score.shape and atom_name(node) in _ATOMS_WITH_RULES

    def _evaluate_in_cvxpy(self, node: cp.Expression, scores: Array) -> Array:
        """Return a node's values at scores of any leading shape, by CVXPY, one vector of scores at a time."""
        values = []
        for score_vector in scores.reshape(-1, self.score.size):
            assign_unchecked(self.score, score_vector)
            values.append(np.ravel(node.value))
        return np.reshape(values, scores.shape)


def _smooth_kinks(
    node: cp.Expression, arguments: list[ValueAndDerivatives], scores: Array, smoothing: float, kink_scales: _KinkScales
) -> ValueAndDerivatives:
    """Differentiate abs, maximum or minimum as smooth maxima, by |x| = max(x, −x) and min(a, b) = −max(−a, −b)."""
    name = atom_name(node)
    if name == "abs":
        arguments = [arguments[0], _scaled(arguments[0], -_ONE)]
    sign = -_ONE if name == "minimum" else _ONE
    branches = [_scaled(argument, sign) for argument in arguments]
    maximum = branches[0]
    for position, branch in enumerate(branches[1:]):
        key = (id(node), position)
        if key not in kink_scales:
            distances = np.abs(maximum.value - branch.value)
            is_off_kink = distances > np.abs(maximum.slope - branch.slope) * score_resolution(scores)
            kink_scales[key] = median_of_positive(distances[is_off_kink])
        maximum = _smooth_maximum(maximum, branch, smoothing * kink_scales[key])
    return _scaled(maximum, sign)


def _product(a: Array, b: Array) -> Array:
    """Return a·b, where 0·∞ is 0. An infinity here is a finite number that overflowed, as exp(score) may."""
    product = a * b
    if not np.isnan(product).any():
        return product
    is_zero = ((a == 0) & np.isinf(b)) | (np.isinf(a) & (b == 0))
    return np.where(is_zero, 0.0, product)


def _scaled(jet: ValueAndDerivatives, factor: Array) -> ValueAndDerivatives:
    return ValueAndDerivatives(
        _product(jet.value, factor), _product(jet.slope, factor), _product(jet.curvature, factor)
    )


def _smooth_maximum(a: ValueAndDerivatives, b: ValueAndDerivatives, width: float) -> ValueAndDerivatives:
    """Differentiate (a + b + √((a − b)² + width²)) / 2, which is smooth, convex, and rises with both."""
    difference = a.value - b.value
    root = np.maximum(np.hypot(difference, width), 1e-300)
    # The excess over max(a, b), in a form that does not cancel.
    excess = width * (width / (root + np.abs(difference))) / 2
    smaller_weight = np.where(difference == 0, 0.5, excess / root)
    a_weight = np.where(difference > 0, 1 - smaller_weight, smaller_weight)
    b_weight = np.where(difference > 0, smaller_weight, 1 - smaller_weight)
    kink_curvature = (width / root) ** 2 / (2 * root) * (a.slope - b.slope) ** 2
    return ValueAndDerivatives(
        np.maximum(a.value, b.value) + excess,
        a_weight * a.slope + b_weight * b.slope,
        a_weight * a.curvature + b_weight * b.curvature + kink_curvature,
    )
