"""Each set of moments as CVXPY constraints. A new kind of set registers one function here."""

from functools import singledispatch
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from rifle_cvx._compat.cvxpy import symmetric_wrap
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx._utils.rounding import unit_diagonal_scaling
from rifle_cvx.core.declarations.functions import declared_constraints
from rifle_cvx.sets.balls import Ball, Wasserstein
from rifle_cvx.sets.base import Intersection, MomentSet, TransformedSet, UncertaintySet
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.support_function import triangle_positions


class SetStatement(NamedTuple):
    """A set of matrices M as CVXPY constraints, in standard units.

    Attributes
    ----------
    x : cvxpy.Variable
        The upper triangle of X, row by row.
    X : cvxpy.Expression
        The scaled matrix M ∘ ss', whose diagonal is about 1.
    column_scales : ndarray
        The scale s of each column.
    constraints : list of cvxpy.Constraint
        The constraints that X is PSD and that M is in the set.
    duplication : sparse matrix
        The duplication matrix, which maps x to the flattened X.
    """

    x: cp.Variable
    X: cp.Expression
    column_scales: Array
    constraints: list[cp.Constraint]
    duplication: scipy.sparse.csr_matrix

    def matrix(self, x: Array) -> Array:
        """Return the symmetric matrix whose upper triangle is `x`."""
        return (self.duplication @ x).reshape(self.X.shape)


def state_set(moments: UncertaintySet) -> SetStatement:
    """State the set as constraints on a new CVXPY variable."""
    n = len(moments.center)
    column_scales = standard_column_scales(moments)
    duplication = scipy.sparse.csr_matrix((np.ones(n * n), (np.arange(n * n), triangle_positions(n))))
    x = cp.Variable(duplication.shape[1], name="moments")
    X = symmetric_wrap(cp.reshape(duplication @ x, (n, n), order="C"))
    M = symmetric_wrap(cp.multiply(1 / np.outer(column_scales, column_scales), X))
    return SetStatement(x, X, column_scales, [X >> 0, *constraints_of(moments, M)], duplication)


def standard_column_scales(moments: UncertaintySet) -> Array:
    """Return the scale of each column that brings the diagonal of the set's matrices close to 1."""
    return unit_diagonal_scaling(_typical_diagonal(moments))


def _typical_diagonal(moments: UncertaintySet) -> Array:
    """Return roughly how large each diagonal entry is in the set."""
    diagonal = np.abs(moments.center.diagonal())
    match moments:
        case Box():
            return diagonal + moments.half_width.diagonal()
        case Ball():
            return diagonal + moments.radius
        case Wasserstein():
            return diagonal + moments.radius**2
        case Intersection():
            return np.minimum(_typical_diagonal(moments.first), _typical_diagonal(moments.second))
    # Any other set has only its centre to go by, where a zero says nothing of the scale.
    return np.where(diagonal > 0, diagonal, diagonal.max())


def _is_zero(difference: cp.Expression, entry_scales: Array) -> cp.Constraint:
    """Constrain a symmetric matrix to 0 by its upper triangle, since repeated rows would only trouble a solver."""
    return cp.multiply(entry_scales, difference)[np.triu_indices(len(entry_scales))] == 0


def _entry_scales(moments: UncertaintySet) -> Array:
    """Return ss', which puts each entry in standard units."""
    column_scales = standard_column_scales(moments)
    return np.outer(column_scales, column_scales)


@singledispatch
def constraints_of(moments: UncertaintySet, M: cp.Expression) -> list[cp.Constraint]:
    """Return the constraints that put M in the set, apart from M ⪰ 0."""
    raise TypeError(f"a {type(moments).__name__} has no CVXPY statement; declare it as a MomentSet")


@constraints_of.register
def _box(box: Box, M: cp.Expression) -> list[cp.Constraint]:
    """State |M − M₀| ≤ R, entry by entry. An entry of zero half-width gets an equality."""
    scales = _entry_scales(box)
    X = cp.multiply(scales, M)
    in_triangle = np.triu(np.ones(M.shape, dtype=bool))
    is_free = in_triangle & (box.half_width > 0)
    is_fixed = in_triangle & (box.half_width == 0)
    constraints = []
    if is_free.any():
        free = np.nonzero(is_free)
        constraints.append(X[free] >= (box.lower * scales)[free])
        constraints.append(X[free] <= (box.upper * scales)[free])
    if is_fixed.any():
        fixed = np.nonzero(is_fixed)
        constraints.append(X[fixed] == (box.center * scales)[fixed])
    return constraints


@constraints_of.register
def _ball(ball: Ball, M: cp.Expression) -> list[cp.Constraint]:
    """State M = M₀ + rE, with ‖E‖ ≤ 1."""
    E = cp.Variable(M.shape, symmetric=True, name="E")
    return [_is_zero(ball.center + ball.radius * E - M, _entry_scales(ball)), cp.norm(E, "fro") <= 1]


@constraints_of.register
def _wasserstein(ball: Wasserstein, M: cp.Expression) -> list[cp.Constraint]:
    """State M as the second moments of La + r·e, for LL' = M₀ and random vectors with E[aa'] = I and E‖e‖² ≤ 1.

    With P = E[ea'] and S = E[ee'], that is::

        M = M₀ + r(LP' + PL') + r²S,  [[S, P], [P', I]] ⪰ 0,  tr S ≤ 1
    """
    n = len(ball.center)
    r = ball.radius
    column_scales = unit_diagonal_scaling(ball.center.diagonal())
    L = positive_factor(ball.center * np.outer(column_scales, column_scales)) / column_scales[:, None]
    # A singular centre has a factor of fewer columns, so zeros make it square like P.
    L = np.hstack([L, np.zeros((n, n - L.shape[1]))])
    S = cp.Variable((n, n), symmetric=True, name="S")
    P = cp.Variable((n, n), name="P")
    moved = ball.center + r * (L @ P.T + P @ L.T) + r * r * S
    return [_is_zero(moved - M, _entry_scales(ball)), cp.bmat([[S, P], [P.T, np.eye(n)]]) >> 0, cp.trace(S) <= 1]


@constraints_of.register
def _declared(moments: MomentSet, M: cp.Expression) -> list[cp.Constraint]:
    return declared_constraints("the set's constraints", moments.constraints, M)


@constraints_of.register
def _intersection(both: Intersection, M: cp.Expression) -> list[cp.Constraint]:
    return constraints_of(both.first, M) + constraints_of(both.second, M)


@constraints_of.register
def _transformed(moments: TransformedSet, M: cp.Expression) -> list[cp.Constraint]:
    inverse = np.linalg.inv(moments.matrix)
    return constraints_of(moments.original, symmetric_wrap(inverse @ M @ inverse.T))
