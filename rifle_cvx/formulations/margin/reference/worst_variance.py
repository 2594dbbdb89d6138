"""The worst-case variance of a score over a box of covariances, which is a semidefinite programme."""

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx._utils.rounding import unit_diagonal
from rifle_cvx.core.conic.driver import conic_solvers, solve_once
from rifle_cvx.formulations.ridge.certificate import made_feasible
from rifle_cvx.formulations.ridge.solvers.feasibility import find_anchor
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.covariances import Covariances


def greatest_variance(box: Box, v: Array, tol: float) -> tuple[Covariances, Array | None]:
    """A PSD matrix of the box that about maximises v'Σv, and a factor of the multiplier that proves it."""
    columns = unit_diagonal(box.upper.diagonal())
    units, phi = np.outer(columns, columns), v / columns
    length = np.linalg.norm(phi) or 1.0
    anchor, matrix = find_anchor(box), cp.Variable(box.center.shape, symmetric=True)
    psd, limits = matrix >> 0, [matrix >= box.lower * units, matrix <= box.upper * units]
    problem = cp.Problem(cp.Maximize(phi / length @ matrix @ phi / length), [psd, *limits])
    solve_once(problem, conic_solvers(len(v), None)[0], tol)
    feasible = None if matrix.value is None else made_feasible(box, matrix.value / units, anchor)
    if feasible is None:
        return Covariances(np.zeros_like(box.center)), None
    return Covariances(feasible), length * columns[:, None] * positive_factor(psd.dual_value)
