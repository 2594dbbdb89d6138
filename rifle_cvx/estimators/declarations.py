"""An estimator's `penalty=` and `constraints=`, restated for the standardised slopes that its problem has."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
import scipy.sparse

from rifle_cvx._utils.checks import Array
from rifle_cvx.io.model_files.saved_code import SavedFunction
from rifle_cvx.preprocessing.encoding import Encoding

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression

    from rifle_cvx.penalties.penalty import Penalty

PenaltyLike: TypeAlias = "Callable[[Expression], Expression] | None"
ConstraintsLike: TypeAlias = "Callable[[Expression], Sequence[Constraint]] | None"
Stated = TypeVar("Stated")


def standard_penalty(
    penalty: PenaltyLike, constraints: ConstraintsLike, encoding: Encoding, unit: float = 1.0
) -> "Penalty | None":
    """Both, checked, as functions of the active terms' standardised slopes. `unit` is the target's scale.

    `penalty` is given the standardised coefficients of all terms, and `constraints` is given `coef_`.
    A term that never varies has a coefficient of 0 in both.
    """
    if penalty is None and constraints is None:
        return None
    for name, function in (("penalty", penalty), ("constraints", constraints)):
        if isinstance(function, SavedFunction):
            function()
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function of a CVXPY vector of the coefficients; got {function!r}")
    import cvxpy as cp  # CVXPY is slow to load.

    from rifle_cvx.core.declarations.functions import declared_constraints, declared_penalty
    from rifle_cvx.penalties.penalty import Penalty

    # A refusal quotes the user's expression, so check it before the change of units is part of it.
    if penalty is not None:
        declared_penalty(penalty, cp.Variable(len(encoding.terms), name="w"))
    if constraints is not None:
        declared_constraints("the constraints", constraints, cp.Variable(len(encoding.terms), name="coef"))
    each_term = np.eye(len(encoding.terms))[:, encoding.active]
    count = each_term.shape[1]
    to_coefficients = unit * encoding.in_own_units(np.eye(count), np.zeros(count))[0].T
    declared = Penalty(count, _after(each_term, penalty), _after(to_coefficients, constraints))
    # A fit starts from this point and only ever moves to other feasible ones, so `coef_` meets the constraints.
    if not declared.allows(declared.repaired(np.zeros(count))):
        raise ValueError("no weights were found that meet the constraints: they may contradict each other")
    return declared


def _after(matrix: Array, function: "Callable[[Expression], Stated] | None") -> "Callable[[Expression], Stated] | None":
    # Unlike a closure, this can be pickled whenever the user's function can.
    return None if function is None else partial(_applied, function, scipy.sparse.csc_array(matrix))


def _applied(function: "Callable[[Expression], Stated]", matrix: scipy.sparse.csc_array, w: "Expression") -> Stated:
    return function(w @ matrix.T)
