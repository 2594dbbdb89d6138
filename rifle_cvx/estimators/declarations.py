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
ResultT = TypeVar("ResultT")


def standardised_penalty(
    penalty: PenaltyLike, constraints: ConstraintsLike, encoding: Encoding, unit: float = 1.0
) -> "Penalty | None":
    """Check the user's penalty and constraints, and restate them as functions of the standardised slopes.

    The problem has a slope for each active term, which is one that varies. `penalty` is given the standardised
    coefficients of all terms, and `constraints` is given `coef_`. An inactive term has a coefficient of 0 in both.
    `unit` is the target's standard deviation.
    """
    if penalty is None and constraints is None:
        return None
    _check_callable("penalty", penalty)
    _check_callable("constraints", constraints)
    import cvxpy as cp  # CVXPY is slow to load.

    from rifle_cvx.core.declarations.functions import declared_constraints, declared_penalty
    from rifle_cvx.penalties.penalty import Penalty

    # An error quotes the user's expression, so check it before the change of units is part of it.
    n_terms = len(encoding.terms)
    if penalty is not None:
        declared_penalty(penalty, cp.Variable(n_terms, name="w"))
    if constraints is not None:
        declared_constraints("the constraints", constraints, cp.Variable(n_terms, name="coef"))

    to_all_terms = np.eye(n_terms)[:, encoding.active]
    n_slopes = to_all_terms.shape[1]
    coefficients_of_unit_slopes, _ = encoding.to_original_units(np.eye(n_slopes), np.zeros(n_slopes))
    to_data_units = unit * coefficients_of_unit_slopes.T
    restated = Penalty(n_slopes, _composed(penalty, to_all_terms), _composed(constraints, to_data_units))

    # A fit starts from this point and only ever moves to other feasible ones, so `coef_` meets the constraints.
    start = restated.repaired(np.zeros(n_slopes))
    if not restated.allows(start):
        raise ValueError("no weights were found that meet the constraints: they may contradict each other")
    return restated


def _check_callable(name: str, function: object) -> None:
    """Raise unless the argument is None or a function that can run."""
    if isinstance(function, SavedFunction):
        function()  # A model file holds only the function's name, so this raises.
    if function is not None and not callable(function):
        raise TypeError(f"{name} must be a function of a CVXPY vector of the coefficients; got {function!r}")


def _composed(
    function: "Callable[[Expression], ResultT] | None", matrix: Array
) -> "Callable[[Expression], ResultT] | None":
    """Return w ↦ function(matrix @ w), or None if there is no function."""
    if function is None:
        return None
    # Unlike a closure, this can be pickled whenever the user's function can.
    return partial(_apply_to_product, function, scipy.sparse.csc_array(matrix))


def _apply_to_product(
    function: "Callable[[Expression], ResultT]", matrix: scipy.sparse.csc_array, w: "Expression"
) -> ResultT:
    return function(w @ matrix.T)
