"""A lasso and bounds as part of a penalty and constraints, for a `MomentProblem`, which has only those two."""

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.estimators.declarations import standard_penalty
from rifle_cvx.estimators.margins import standard_bounds
from rifle_cvx.estimators.regression.options import Options
from rifle_cvx.estimators.slope_limits import SlopeLimits
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.penalties.penalty import Penalty
from rifle_cvx.preprocessing.encoding import Encoding


def folded(
    problem: MomentProblem, options: Options, encoding: Encoding, unit: float
) -> tuple[MomentProblem, SlopeLimits | None]:
    """The problem with every limit that the options set, and those limits as rows with gaps keep them."""
    declared = standard_penalty(options.penalty, options.constraints, encoding, unit) or Penalty(problem.dim)
    bounds = standard_bounds(options.bounds, encoding, unit)
    penalty = partial(_with_lasso, declared, options.l1) if options.l1 else declared.expression
    constraints = partial(_with_bounds, declared, **bounds) if bounds else declared.constraints
    return replace(problem, penalty=penalty, constraints=constraints), SlopeLimits.of(declared, options.l1, **bounds)


def _with_lasso(declared: Penalty, l1: float, w: cp.Expression) -> cp.Expression:
    return declared.state(w)[0] + l1 * cp.norm1(w)


def _with_bounds(declared: Penalty, w: cp.Expression, lower: Array, upper: Array) -> list[cp.Constraint]:
    sides = [(sign, side, np.flatnonzero(np.isfinite(side))) for sign, side in ((1, lower), (-1, upper))]
    return declared.state(w)[1] + [sign * (w[held] - side[held]) >= 0 for sign, side, held in sides if len(held)]
