"""Presolve: rewriting declared constraints as equivalent ones that a conic solver can meet accurately.

`square(x) <= 0` has no interior and no multiplier, so a solver that is accurate to 1e-10 leaves x at 1e-5. As `x == 0`
it is exact. The rules here move a constant limit through the atoms above an affine expression, entry by entry, and
drop the entries whose limit is infinite. A constraint that no rule covers stays as it is.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from rifle_cvx._compat.cvxpy import AddExpression, AffAtom, DivExpression, NegExpression, Pnorm, Power, QuadForm
from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx.core.declarations.residuals import dense

Huber = type(cp.huber(cp.Variable()))
# These atoms vanish only where their argument does.
_ZERO_ONLY_AT_ZERO = (Pnorm, cp.norm1, cp.normNuc, cp.sigma_max, Huber)


class _ScaledAtom(NamedTuple):
    """One term of a sum: factor ∘ expression."""

    factor: Array
    expression: cp.Expression


def presolved(constraint: cp.Constraint) -> list[cp.Constraint]:
    """Return constraints that the same points meet. A cone is first written as an inequality, where it can be."""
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
    """Return the constraints under which the expression is finite.

    CVXPY also lists conditions that always hold, such as abs(x) >= 0. Those are not convex, and are left out.
    """
    return [constraint for constraint in expression.domain if constraint.is_dcp()]


def _at_most(expression: Any, limit: Array) -> list[cp.Constraint]:
    """Return constraints for expression <= limit, where the limit broadcasts to the expression's shape."""
    limit = np.broadcast_to(limit, expression.shape)
    if np.isposinf(limit).all():
        return convex_domain(expression)
    if expression.is_affine():
        return _as_stated(expression, limit)
    terms, constant = _as_sum(expression, np.ones(expression.shape))
    limit = limit - constant
    if len(terms) == 1 and terms[0].expression.size == limit.size and (terms[0].factor >= 0).all():
        atom = terms[0].expression
        return _through_atom(atom, _divided_limit(limit, terms[0].factor).reshape(atom.shape))
    parts = [cp.multiply(term.factor, term.expression) for term in terms]
    if len(parts) > 1:
        return _through_sum(AddExpression(parts), limit)
    return _as_stated(parts[0], limit)


def _divided_limit(limit: Array, factor: Array) -> Array:
    """Return the limit on x that factor ∘ x <= limit sets. With a factor of 0, it holds either always or never."""
    always_or_never = np.where(limit >= 0, np.inf, -np.inf)
    with np.errstate(all="ignore"):
        return np.where(factor > 0, limit / factor, always_or_never)


def _as_sum(expression: Any, factor: Array) -> tuple[list[_ScaledAtom], Array]:
    """Expand factor ∘ expression through sums and constant multiples. Return the other terms, and the constant."""
    if expression.is_constant():
        # An infinite constant with a factor of 0 counts as 0.
        return [], np.where(factor == 0, 0.0, dense(expression.value)) * factor
    args = expression.args
    if isinstance(expression, AddExpression):
        terms = []
        constants = []
        for arg in args:
            arg_terms, arg_constant = _as_sum(arg, factor)
            terms += arg_terms
            constants.append(arg_constant)
        return terms, np.sum(constants, axis=0)
    if isinstance(expression, NegExpression):
        return _as_sum(args[0], -factor)
    if isinstance(expression, DivExpression):
        return _as_sum(args[0], factor / dense(args[1].value))
    if isinstance(expression, cp.multiply):
        constant, other = args if args[0].is_constant() else args[::-1]
        return _as_sum(other, factor * dense(constant.value))
    return [_ScaledAtom(factor, expression)], np.zeros(factor.shape)


def _through_atom(atom: Any, limit: Array) -> list[cp.Constraint]:
    """Return constraints for atom <= limit, as limits on the atom's argument where a rule gives them."""
    if np.isposinf(limit).all():
        return convex_domain(atom)
    if isinstance(atom, AffAtom):
        return _through_sum(atom, limit)
    argument = atom.args[0]
    if isinstance(atom, cp.abs):
        return _abs_at_most(argument, limit)
    if isinstance(atom, cp.maximum):
        broadcast_args = [cp.multiply(np.ones(atom.shape), arg) for arg in atom.args]
        return [constraint for arg in broadcast_args for constraint in _at_most(arg, limit)]
    if isinstance(atom, cp.max):
        return _at_most(argument, _entrywise_limit(atom, limit))
    if isinstance(atom, cp.norm_inf):
        return _abs_at_most(argument, _entrywise_limit(atom, limit))
    if isinstance(atom, Power) and atom.p.value > 1:
        return _abs_at_most(argument, _signed_root(limit, float(atom.p.value))) + convex_domain(atom)
    if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant() and atom.size == 1:
        length = cp.norm(cp.vec(argument, order="F"), 2)
        return _at_most(length, _signed_root(limit * atom.args[1].value, 2.0).reshape(()))
    if isinstance(atom, QuadForm) and limit == 0:
        return [atom.args[1] @ argument == 0]
    if isinstance(atom, cp.lambda_max) and np.isfinite(limit):
        return [argument << limit * np.eye(argument.shape[0]), *_symmetry_constraints(argument)]
    if isinstance(atom, _ZERO_ONLY_AT_ZERO) and (limit == 0).any():
        zeros = _abs_at_most(argument, _entrywise_limit(atom, np.where(limit == 0, 0.0, np.inf)))
        return zeros + _as_stated(atom, np.where(limit == 0, np.inf, limit))
    return _as_stated(atom, limit)


def _through_sum(atom: Any, limit: Array) -> list[cp.Constraint]:
    """Return constraints for atom <= limit, where the atom is affine, such as a sum or a selection.

    If it increases in nonnegative arguments, it is least where they are 0. Where the limit equals that least value,
    every entry that contributes must be 0: sum(abs(x)) <= 0 becomes abs(x) <= 0. Any other case stays as stated.
    """
    varying = [index for index, arg in enumerate(atom.args) if not arg.is_constant()]
    if not all(atom.args[index].is_nonneg() and atom.is_incr(index) for index in varying):
        return _as_stated(atom, limit)
    values = [arg.value if arg.is_constant() else np.zeros(arg.shape) for arg in atom.args]
    least = _numeric(atom, values)
    is_tight = limit == least
    if not is_tight.any():
        return _as_stated(atom, limit)
    constraints = _as_stated(atom, np.where(is_tight, np.inf, limit))
    for index in varying:
        # Each entry of the argument is set to 1 in turn, to see whether it raises a tight entry of the atom.
        probe = values[index]
        argument_limit = np.full(probe.shape, np.inf)
        for place in np.ndindex(probe.shape):
            probe[place] = 1.0
            if (is_tight & (_numeric(atom, values) > least)).any():
                argument_limit[place] = 0.0
            probe[place] = 0.0
        constraints += _at_most(atom.args[index], argument_limit)
    return constraints


def _numeric(atom: Any, values: list[Array]) -> Array:
    return dense(atom.numeric(values)).reshape(atom.shape)


def _abs_at_most(expression: cp.Expression, limit: Array) -> list[cp.Constraint]:
    """Return constraints for abs(expression) <= limit."""
    limit = np.broadcast_to(limit, expression.shape)
    if not expression.is_affine():
        # CVXPY's rules admit only a convex argument that is nonnegative, or a concave one that is nonpositive.
        return _at_most(expression if expression.is_nonneg() else -expression, limit)
    is_zero = limit == 0
    nonzero_limit = np.where(is_zero, np.inf, limit)
    zeros = [_entries(expression, is_zero) == 0] if is_zero.any() else []
    return zeros + _as_stated(expression, nonzero_limit) + _as_stated(-expression, nonzero_limit)


def _as_stated(expression: cp.Expression, limit: Array) -> list[cp.Constraint]:
    """Return expression <= limit as it stands, without the entries whose limit is +∞."""
    is_limited = ~np.isposinf(limit)
    if is_limited.all():
        return [expression <= limit]
    return [_entries(expression, is_limited) <= limit[is_limited]] if is_limited.any() else []


def _entries(expression: cp.Expression, chosen: Mask) -> cp.Expression:
    return expression if chosen.all() else expression[np.nonzero(chosen)]


def _entrywise_limit(atom: Any, limit: Array) -> Array:
    """Return the limit of an atom that may reduce along an axis, in a shape that broadcasts to its argument."""
    axis = getattr(atom, "axis", None)
    return limit if axis is None or atom.keepdims else np.expand_dims(limit, axis)


def _signed_root(limit: Array, power: float) -> Array:
    """Return the root of a limit. A negative one stays negative, so that it still cannot be met."""
    return np.asarray(np.sign(limit) * np.abs(limit) ** (1 / power))


def _symmetry_constraints(matrix: cp.Expression) -> list[cp.Constraint]:
    """Return the symmetry that `lambda_max` requires of its argument, and that `<<` does not."""
    return [] if matrix.is_symmetric() else [cp.upper_tri(matrix) == cp.upper_tri(matrix.T)]
