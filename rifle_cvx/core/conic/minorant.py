"""A proved affine minorant of a convex CVXPY expression, read from a conic solver's multipliers.

Let the expression's epigraph be: minimise c'x subject to b − Ax in a cone. Any y of the dual cone has y'(b − Ax) ≥ 0,
so by weak duality::

    c'x ≥ (c + A'y)'x − b'y   for every feasible x

That holds however inaccurate y is.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.core.conic.form import SCS_MAX_ITER, ConicForm


class AffineMinorant(NamedTuple):
    """The function is at least constant + slope'x wherever the constraints hold.

    `status` is the solver's word in lower case. If it is "infeasible" or "unbounded", the constant is −∞.
    """

    constant: float
    slope: Array
    status: str


def affine_minorant(
    value: cp.Expression | float,
    constraints: list[cp.Constraint],
    x: cp.Variable,
    linear: Array,
    curvature: Array | None = None,
    solver: str = "clarabel",
) -> AffineMinorant:
    """Return an affine function of x that is at most `value` wherever the `constraints` hold.

    It touches `value` at the constrained minimum of value + linear'x + x'·curvature·x, so `linear` and `curvature`
    only choose the point of contact. The variables of the program are left at that minimum.
    """
    height = cp.Variable()
    # The term 0·x keeps x in the program, even if nothing else mentions it.
    epigraph = cp.Problem(cp.Minimize(height + 0 * cp.sum(x)), [*constraints, value <= height])
    form = ConicForm(epigraph, solver, [x, height])
    x_columns = form.columns(x)
    # The bound is on the height alone, so its cost vector is kept before `linear` is added.
    c = form.data["c"].copy()
    form.data["c"][x_columns] += linear
    if curvature is not None:
        form.data["P"] = _padded(np.triu(2 * curvature), x_columns.start, len(c) - x_columns.stop)
    # Any inaccuracy loosens the bound, so each solver is asked for about the most that it can give.
    if solver == "clarabel":
        form.run(eps=1e-12, max_iter=200)
    else:
        form.run(eps=1e-10, max_iter=SCS_MAX_ITER)
    if form.status in ("infeasible", "unbounded") or not np.isfinite(form.x).all() or not np.isfinite(form.y).all():
        return AffineMinorant(-np.inf, np.zeros(x.size), form.status)
    form.unpack()
    return _from_multipliers(form, c, x_columns)


def _padded(block: Array, before: int, after: int) -> scipy.sparse.csc_matrix:
    """Return the block-diagonal matrix diag(0, block, 0), whose zero blocks have the orders `before` and `after`."""
    blocks = [scipy.sparse.csc_matrix((before, before)), block, scipy.sparse.csc_matrix((after, after))]
    return scipy.sparse.block_diag(blocks, format="csc")


def _from_multipliers(form: ConicForm, c: Array, x_columns: slice) -> AffineMinorant:
    """Return the plane that a solved form's multipliers prove to lie below c'x.

    Exact multipliers would leave no slope on CVXPY's auxiliary variables. The slope that is left is evaluated at the
    solver's values z of those variables, and the constant is lowered to cover any values within 2‖z‖ of z. The norm is
    that of the equilibrated program.
    """
    A = form.data["A"]
    b = form.data["b"]
    y = form.y
    slopes = c + A.T @ y
    rounding = 16 * EPSILON * (np.abs(b) @ np.abs(y) + (np.abs(c) + abs(A).T @ np.abs(y)) @ np.abs(form.x))
    auxiliary_units = np.delete(form.equilibrated.column_scales, x_columns)
    auxiliary_slopes = np.delete(slopes, x_columns) * auxiliary_units
    auxiliary_values = np.delete(form.x, x_columns) / auxiliary_units
    auxiliary_error = float(2 * np.linalg.norm(auxiliary_slopes) * np.linalg.norm(auxiliary_values))
    constant = auxiliary_slopes @ auxiliary_values - b @ y - auxiliary_error - rounding
    return AffineMinorant(float(constant), slopes[x_columns], form.status)
