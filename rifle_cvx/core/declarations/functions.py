"""Calling a user's penalty or constraints, and checking what comes back."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from rifle_cvx.core.declarations.atoms import Substitution
from rifle_cvx.core.declarations.presolve import presolved

_QUOTED_CHARACTERS = 160


def declared_penalty(function: Callable[[Any], Any], argument: cp.Expression) -> cp.Expression:
    """The convex scalar that `function` makes of the argument."""
    value = _called("the penalty", function, argument)
    value = cp.Constant(value) if isinstance(value, int | float) else value
    if not isinstance(value, cp.Expression) or value.size != 1:
        found = f"shape {value.shape}" if isinstance(value, cp.Expression) else f"a {type(value).__name__}"
        raise ValueError(f"the penalty must return a scalar CVXPY expression; got {found}")
    if not value.is_convex():
        raise ValueError(f"the penalty is not convex by CVXPY's rules: {_quoted(function(_named(argument)))}")
    return Substitution().apply(value)


def declared_constraints(name: str, function: Callable[[Any], Any], argument: cp.Expression) -> list[cp.Constraint]:
    """The convex constraints that `function` puts on the argument, presolved. Messages call the function `name`."""
    result = _called(name, function, argument)
    constraints = list(result) if isinstance(result, list | tuple) else [result]
    for number, constraint in enumerate(constraints):
        if not isinstance(constraint, cp.Constraint):
            raise ValueError(
                f"{name} must return a list of CVXPY constraints, but item {number} is {_quoted(repr(constraint))}"
            )
        if not constraint.is_dcp():
            raise ValueError(f"{name} must be convex, but CVXPY's rules cannot show that of item {number}")
        if any(part.attributes["boolean"] or part.attributes["integer"] for part in constraint.variables()):
            raise ValueError(f"{name} must be convex, but item {number} has a variable of whole numbers")
        if any(_has_nan(constant) for constant in constraint.constants()):
            raise ValueError(f"item {number} of {name} holds NaN; write np.inf or -np.inf where there is no limit")
    substitution = Substitution()
    constraints = [substitution.apply(constraint) for constraint in constraints]
    return [part for constraint in constraints + substitution.constraints for part in presolved(constraint)]


def _has_nan(constant: cp.Constant) -> bool:
    values = constant.value
    return bool(np.isnan(values.tocoo().data if scipy.sparse.issparse(values) else values).any())


def _called(name: str, function: Callable[[Any], Any], argument: cp.Expression) -> Any:
    try:
        return function(argument)
    except Exception as error:
        if not isinstance(argument, cp.Variable):
            _called(name, function, _named(argument))
        raise ValueError(
            f"{name} failed on a CVXPY expression of shape {argument.shape} with {type(error).__name__}: "
            f"{_quoted(error)} (it may use cvxpy's functions, but not NumPy's or Python's)"
        ) from error


def _named(argument: cp.Expression) -> cp.Variable:
    """A stand-in for messages. The argument itself would print the matrices that change its units."""
    is_matrix = argument.ndim == 2
    return cp.Variable(argument.shape, name="M" if is_matrix else "w", symmetric=is_matrix)


def _quoted(thing: object) -> str:
    text = " ".join(str(thing).split())
    return text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "..."
