"""A lasso and bounds as part of a penalty and constraints, for a `MomentProblem`, which has only those two."""

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.estimators.declarations import standardised_penalty
from rifle_cvx.estimators.margins import standardised_bounds
from rifle_cvx.estimators.regression.parameters import RegressorParameters
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.penalties.penalty import Penalty
from rifle_cvx.preprocessing.encoding import Encoding


def with_penalties_and_constraints(
    problem: MomentProblem, parameters: RegressorParameters, encoding: Encoding, target_unit: float
) -> tuple[MomentProblem, SlopeConstraints | None]:
    """Add the regressor's `l1`, `bounds`, `penalty` and `constraints` to a problem.

    The second result holds the same as plain data, for predicting incomplete rows.
    """
    declared = standardised_penalty(parameters.penalty, parameters.constraints, encoding, target_unit)
    if declared is None:
        declared = Penalty(problem.dim)
    bounds = standardised_bounds(parameters.bounds, encoding, target_unit)
    penalty = partial(_penalty_with_lasso, declared, parameters.l1) if parameters.l1 else declared.expression
    constraints = partial(_constraints_with_bounds, declared, **bounds) if bounds else declared.constraints
    problem = replace(problem, penalty=penalty, constraints=constraints)
    return problem, SlopeConstraints.of(declared, parameters.l1, **bounds)


def _penalty_with_lasso(declared: Penalty, l1: float, w: cp.Expression) -> cp.Expression:
    penalty, _ = declared.state(w)
    return penalty + l1 * cp.norm1(w)


def _constraints_with_bounds(declared: Penalty, w: cp.Expression, lower: Array, upper: Array) -> list[cp.Constraint]:
    _, constraints = declared.state(w)
    bound_constraints = []
    for sign, bound in ((1, lower), (-1, upper)):
        bounded = np.flatnonzero(np.isfinite(bound))
        if len(bounded):
            bound_constraints.append(sign * (w[bounded] - bound[bounded]) >= 0)
    return constraints + bound_constraints
