"""The worst-case variance of a score over a box of covariances, which is a semidefinite programme."""

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx._utils.rounding import unit_diagonal_scaling
from rifle_cvx.core.conic.driver import conic_solvers, solve_once
from rifle_cvx.formulations.ridge.certificate import make_feasible
from rifle_cvx.formulations.ridge.solvers.feasibility import find_feasible_point
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.covariances import Covariances


def greatest_variance(box: Box, v: Array, tol: float) -> tuple[Covariances, Array | None]:
    """Return a PSD matrix of the box that nearly maximises v'Σv, and a factor of the multiplier that proves it."""
    # The solver sees a box with a diagonal of about 1, and a vector of length 1.
    column_scales = unit_diagonal_scaling(box.upper.diagonal())
    matrix_scales = np.outer(column_scales, column_scales)
    scaled_v = v / column_scales
    length = np.linalg.norm(scaled_v) or 1.0
    feasible_point = find_feasible_point(box)
    matrix = cp.Variable(box.center.shape, symmetric=True)
    psd = matrix >> 0
    within_box = [matrix >= box.lower * matrix_scales, matrix <= box.upper * matrix_scales]
    problem = cp.Problem(cp.Maximize(scaled_v / length @ matrix @ scaled_v / length), [psd, *within_box])
    solve_once(problem, conic_solvers(len(v), None)[0], tol)
    worst = None if matrix.value is None else make_feasible(box, matrix.value / matrix_scales, feasible_point)
    if worst is None:
        # A variance of 0 is a valid lower bound, if a useless one.
        return Covariances(np.zeros_like(box.center)), None
    return Covariances(worst), length * column_scales[:, None] * positive_factor(psd.dual_value)
