"""The support function of a set that constraints describe, by conic duality.

Let the set be the x for which some z = (x, auxiliary variables) has b − Az in a cone K. Then::

    max of direction'x over the set  =  min of b'y over y in the dual cone of K, with A'y = (direction, 0)
"""

import cvxpy as cp
import numpy as np
import scipy.sparse

from rifle_cvx._compat.cvxpy import cone_sizes
from rifle_cvx._utils.checks import Indices
from rifle_cvx.core.conic.form import ConicForm


def support(
    x: cp.Variable, constraints: list[cp.Constraint], direction: cp.Expression
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return an expression and constraints, under which its least value is the greatest direction'x over the set.

    `cvxpy.suppfunc` does the same, but makes a dense matrix for each entry of a semidefinite cone, so its memory
    grows as the fourth power of the matrix's order.
    """
    # Only the constraints' A and b are used. The objective is a placeholder that makes sure x is among the variables.
    form = ConicForm(cp.Problem(cp.Minimize(cp.sum(x)), constraints), "scs", [x])
    data, _, _ = form.equilibrated
    A = data["A"]
    b = data["b"]
    y = cp.Variable(len(b), name="y")
    # This pads the direction with zeros for the auxiliary variables.
    embedding = scipy.sparse.eye(A.shape[1], format="csc")[:, form.columns(x)]
    return b @ y, [A.T @ y == embedding @ direction, *_dual_cone_constraints(y, form)]


def _dual_cone_constraints(y: cp.Variable, form: ConicForm) -> list[cp.Constraint]:
    """Put each block of y in the dual of its cone, in SCS's order. The multipliers of equalities are free."""
    cones = cone_sizes(form.data)
    position = cones.zero

    def next_entries(count: int) -> cp.Expression:
        nonlocal position
        position += count
        return y[position - count : position]

    # The non-negative, second-order and semidefinite cones are their own duals.
    constraints = []
    if cones.nonneg:
        constraints.append(next_entries(cones.nonneg) >= 0)
    for size in cones.soc:
        norm_bound = next_entries(1)
        constraints.append(cp.SOC(norm_bound, next_entries(size - 1)) if size > 1 else norm_bound >= 0)
    for order in cones.psd:
        triangle = next_entries(order * (order + 1) // 2)
        constraints.append(_matrix_from_triangle(triangle, order) >> 0)
    # The duals of the exponential and power cones are linear images of those cones.
    if cones.exp:
        triples = next_entries(3 * cones.exp)
        # (u, v, w) is in the dual cone when (−v, −u, e·w) is in the exponential cone.
        constraints.append(cp.ExpCone(-triples[1::3], -triples[::3], np.e * triples[2::3]))
    for alpha in cones.p3d:
        u = next_entries(1)[0]
        v = next_entries(1)[0]
        w = next_entries(1)[0]
        constraints.append(cp.PowCone3D(u / alpha, v / (1 - alpha), w, alpha))
    if position != y.size:
        raise ValueError("the constraints need a kind of cone whose dual is not known here")
    return constraints


def _matrix_from_triangle(triangle: cp.Expression, order: int) -> cp.Expression:
    """Rebuild a symmetric matrix from SCS's triangle, in which the entries off the diagonal are multiplied by √2."""
    entries = cp.reshape(triangle[triangle_positions(order)], (order, order), order="C")
    return cp.multiply(np.where(np.eye(order), 1, 0.5**0.5), entries)


def triangle_positions(order: int) -> Indices:
    """Return, for each entry of a flattened symmetric matrix, its position in the upper triangle, row by row."""
    positions = np.zeros((order, order), dtype=int)
    positions[np.triu_indices(order)] = np.arange(order * (order + 1) // 2)
    return np.maximum(positions, positions.T).ravel()
