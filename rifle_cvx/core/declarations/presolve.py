"""Equivalent constraints that a conic solver can meet accurately.

`square(x) <= 0` has no interior and no multiplier, so a solver that is accurate to 1e-10 leaves x at 1e-5. As `x == 0`
it is exact. The rules here move a constant limit through the atoms above an affine expression, entry by entry, and
drop the entries whose limit is infinite. A constraint that no rule covers stays as it is.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Inequality

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx.core.declarations.atoms import Power
from rifle_cvx.core.declarations.residuals import dense

Huber = type(cp.huber(cp.Variable()))
_ZERO_ONLY_AT_ZERO = (Pnorm, cp.norm1, cp.normNuc, cp.sigma_max, Huber)


class _Term(NamedTuple):
    factor: Array
    expression: cp.Expression


def presolved(constraint: cp.Constraint) -> list[cp.Constraint]:
    """Constraints that the same points meet."""
    if isinstance(constraint, cp.SOC):
        height, vectors = constraint.args
        lengths = cp.norm(vectors, 2, axis=constraint.axis) if vectors.ndim == 2 else cp.norm(vectors, 2)
        constraint = lengths <= height
    elif isinstance(constraint, cp.ExpCone):
        x, y, z = constraint.args
        constraint = x + cp.rel_entr(y, z) <= 0
    elif isinstance(constraint, cp.NonNeg):
        constraint = constraint.args[0] >= 0
    if not isinstance(constraint, Inequality) or constraint.expr.is_affine():
        return [constraint]
    return _at_most(constraint.expr, np.zeros(constraint.shape))


def convex_domain(expression: cp.Expression) -> list[cp.Constraint]:
    """Where the expression is finite. CVXPY also lists conditions that always hold, such as abs(x) >= 0."""
    return [constraint for constraint in expression.domain if constraint.is_dcp()]


def _at_most(expression: Any, limit: Array) -> list[cp.Constraint]:
    """Constraints for expression <= limit, where the limit broadcasts to the expression's shape."""
    limit = np.broadcast_to(limit, expression.shape)
    if np.isposinf(limit).all():
        return convex_domain(expression)
    if expression.is_affine():
        return _as_stated(expression, limit)
    terms, constant = _terms(expression, np.ones(expression.shape))
    limit = limit - constant
    if len(terms) == 1 and terms[0].expression.size == limit.size and (terms[0].factor >= 0).all():
        factor, atom = terms[0]
        with np.errstate(all="ignore"):
            limit = np.where(factor > 0, limit / factor, np.where(limit >= 0, np.inf, -np.inf))
        return _through_atom(atom, limit.reshape(atom.shape))
    parts = [cp.multiply(term.factor, term.expression) for term in terms]
    total = AddExpression(parts) if len(parts) > 1 else parts[0]
    return _through_sum(total, limit) if len(parts) > 1 else _as_stated(total, limit)


def _terms(expression: Any, factor: Array) -> tuple[list[_Term], Array]:
    """factor ∘ expression, as a sum of multiples of other atoms and a constant."""
    if expression.is_constant():
        return [], np.where(factor == 0, 0.0, dense(expression.value)) * factor
    args = expression.args
    if isinstance(expression, AddExpression):
        parts = [_terms(arg, factor) for arg in args]
        return [term for terms, _ in parts for term in terms], np.sum([constant for _, constant in parts], axis=0)
    if isinstance(expression, NegExpression):
        return _terms(args[0], -factor)
    if isinstance(expression, DivExpression):
        return _terms(args[0], factor / dense(args[1].value))
    if isinstance(expression, cp.multiply):
        constant, other = args if args[0].is_constant() else args[::-1]
        return _terms(other, factor * dense(constant.value))
    return [_Term(factor, expression)], np.zeros(factor.shape)


def _through_atom(atom: Any, limit: Array) -> list[cp.Constraint]:
    if np.isposinf(limit).all():
        return convex_domain(atom)
    if isinstance(atom, AffAtom):
        return _through_sum(atom, limit)
    argument = atom.args[0]
    if isinstance(atom, cp.abs):
        return _within(argument, limit)
    if isinstance(atom, cp.maximum):
        spread_out = [cp.multiply(np.ones(atom.shape), arg) for arg in atom.args]
        return [constraint for arg in spread_out for constraint in _at_most(arg, limit)]
    if isinstance(atom, cp.max):
        return _at_most(argument, _for_each_entry(atom, limit))
    if isinstance(atom, cp.norm_inf):
        return _within(argument, _for_each_entry(atom, limit))
    if isinstance(atom, Power) and atom.p.value > 1:
        return _within(argument, _root(limit, float(atom.p.value))) + convex_domain(atom)
    if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant() and atom.size == 1:
        length = cp.norm(cp.vec(argument, order="F"), 2)
        return _at_most(length, _root(limit * atom.args[1].value, 2.0).reshape(()))
    if isinstance(atom, QuadForm) and limit == 0:
        return [atom.args[1] @ argument == 0]
    if isinstance(atom, cp.lambda_max) and np.isfinite(limit):
        return [argument << limit * np.eye(argument.shape[0]), *_symmetry(argument)]
    if isinstance(atom, _ZERO_ONLY_AT_ZERO) and (limit == 0).any():
        zeros = _within(argument, _for_each_entry(atom, np.where(limit == 0, 0.0, np.inf)))
        return zeros + _as_stated(atom, np.where(limit == 0, np.inf, limit))
    return _as_stated(atom, limit)


def _through_sum(atom: Any, limit: Array) -> list[cp.Constraint]:
    """Where a sum or a selection of nonnegative parts is at most 0, each of those parts is 0."""
    varying = [number for number, arg in enumerate(atom.args) if not arg.is_constant()]
    if not all(atom.args[number].is_nonneg() and atom.is_incr(number) for number in varying):
        return _as_stated(atom, limit)
    values = [arg.value if arg.is_constant() else np.zeros(arg.shape) for arg in atom.args]
    least = dense(atom.numeric(values)).reshape(atom.shape)
    is_tight = limit == least
    if not is_tight.any():
        return _as_stated(atom, limit)
    constraints = _as_stated(atom, np.where(is_tight, np.inf, limit))
    for number in varying:
        part = values[number]
        part_limit = np.full(part.shape, np.inf)
        for place in np.ndindex(part.shape):
            part[place] = 1.0
            if (is_tight & (dense(atom.numeric(values)).reshape(atom.shape) > least)).any():
                part_limit[place] = 0.0
            part[place] = 0.0
        constraints += _at_most(atom.args[number], part_limit)
    return constraints


def _within(expression: cp.Expression, limit: Array) -> list[cp.Constraint]:
    """Constraints for abs(expression) <= limit."""
    limit = np.broadcast_to(limit, expression.shape)
    if not expression.is_affine():
        # CVXPY's rules admit only a convex argument that is nonnegative, or a concave one that is nonpositive.
        return _at_most(expression if expression.is_nonneg() else -expression, limit)
    is_zero = limit == 0
    others = np.where(is_zero, np.inf, limit)
    zeros = [_entries(expression, is_zero) == 0] if is_zero.any() else []
    return zeros + _as_stated(expression, others) + _as_stated(-expression, others)


def _as_stated(expression: cp.Expression, limit: Array) -> list[cp.Constraint]:
    is_limited = ~np.isposinf(limit)
    if is_limited.all():
        return [expression <= limit]
    return [_entries(expression, is_limited) <= limit[is_limited]] if is_limited.any() else []


def _entries(expression: cp.Expression, chosen: Mask) -> cp.Expression:
    return expression if chosen.all() else expression[np.nonzero(chosen)]


def _for_each_entry(atom: Any, limit: Array) -> Array:
    """The limit of an atom that may reduce along an axis, in a shape that broadcasts to its argument."""
    axis = getattr(atom, "axis", None)
    return limit if axis is None or atom.keepdims else np.expand_dims(limit, axis)


def _root(limit: Array, power: float) -> Array:
    """A negative limit stays negative, so that it still cannot be met."""
    return np.asarray(np.sign(limit) * np.abs(limit) ** (1 / power))


def _symmetry(matrix: cp.Expression) -> list[cp.Constraint]:
    return [] if matrix.is_symmetric() else [cp.upper_tri(matrix) == cp.upper_tri(matrix.T)]
