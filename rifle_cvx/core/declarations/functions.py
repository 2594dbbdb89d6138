"""Calling a user's penalty or constraints, and checking what comes back."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from rifle_cvx.core.declarations.atoms import Substitution
from rifle_cvx.core.declarations.presolve import presolved

# A message quotes at most this much of an expression or an error, so that it stays readable.
_QUOTED_CHARACTERS = 160


def declared_penalty(function: Callable[[Any], Any], argument: cp.Expression) -> cp.Expression:
    """Return the convex scalar that `function` makes of the argument, or raise `ValueError`."""
    value = _called("the penalty", function, argument)
    if isinstance(value, int | float):
        value = cp.Constant(value)
    if not isinstance(value, cp.Expression) or value.size != 1:
        description = f"shape {value.shape}" if isinstance(value, cp.Expression) else f"a {type(value).__name__}"
        raise ValueError(f"the penalty must return a scalar CVXPY expression; got {description}")
    if not value.is_convex():
        raise ValueError(f"the penalty is not convex by CVXPY's rules: {_quoted(function(_stand_in(argument)))}")
    return Substitution().apply(value)


def declared_constraints(name: str, function: Callable[[Any], Any], argument: cp.Expression) -> list[cp.Constraint]:
    """Return the convex constraints that `function` puts on the argument, presolved. Messages call it `name`."""
    result = _called(name, function, argument)
    constraints = list(result) if isinstance(result, list | tuple) else [result]
    for number, constraint in enumerate(constraints):
        _check_constraint(name, number, constraint)
    substitution = Substitution()
    constraints = [substitution.apply(constraint) for constraint in constraints]
    return [part for constraint in constraints + substitution.constraints for part in presolved(constraint)]


def _check_constraint(name: str, number: int, constraint: Any) -> None:
    """Refuse an item of a user's list that is not a convex CVXPY constraint, or that holds NaN."""
    if not isinstance(constraint, cp.Constraint):
        raise ValueError(
            f"{name} must return a list of CVXPY constraints, but item {number} is {_quoted(repr(constraint))}"
        )
    if not constraint.is_dcp():
        raise ValueError(f"{name} must be convex, but CVXPY's rules cannot show that of item {number}")
    if any(part.attributes["boolean"] or part.attributes["integer"] for part in constraint.variables()):
        raise ValueError(f"{name} must be convex, but item {number} has an integer variable")
    if any(_has_nan(constant) for constant in constraint.constants()):
        raise ValueError(f"item {number} of {name} holds NaN; write np.inf or -np.inf where there is no limit")


def _has_nan(constant: cp.Constant) -> bool:
    values = constant.value
    return bool(np.isnan(values.tocoo().data if scipy.sparse.issparse(values) else values).any())


def _called(name: str, function: Callable[[Any], Any], argument: cp.Expression) -> Any:
    """Call a user's function, and turn any failure into a `ValueError` that explains it."""
    try:
        return function(argument)
    except Exception as error:
        if not isinstance(argument, cp.Variable):
            # The same failure on a plain variable gives a shorter message.
            _called(name, function, _stand_in(argument))
        raise ValueError(
            f"{name} failed on a CVXPY expression of shape {argument.shape} with {type(error).__name__}: "
            f"{_quoted(error)} (it may use cvxpy's functions, but not NumPy's or Python's)"
        ) from error


def _stand_in(argument: cp.Expression) -> cp.Variable:
    """Return a plain variable for messages. The argument itself would print the matrices that change its units."""
    is_matrix = argument.ndim == 2
    return cp.Variable(argument.shape, name="M" if is_matrix else "w", symmetric=is_matrix)


def _quoted(thing: object) -> str:
    """Return the thing's text on one line, cut short if it is long."""
    text = " ".join(str(thing).split())
    return text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "..."
