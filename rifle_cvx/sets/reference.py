"""Each set of moments as CVXPY constraints. A new kind of set registers one function here."""

from functools import singledispatch
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.wraps import symmetric_wrap

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx._utils.rounding import unit_diagonal
from rifle_cvx.core.declarations.functions import declared_constraints
from rifle_cvx.sets.balls import Ball, Wasserstein
from rifle_cvx.sets.base import Intersection, MomentSet, Transformed, UncertaintySet
from rifle_cvx.sets.box import Box


class StatedSet(NamedTuple):
    """The set in standard units. `x` is the upper triangle of X = M ∘ columns·columns', whose diagonal is about 1."""

    x: cp.Variable
    X: cp.Expression
    columns: Array
    constraints: list[cp.Constraint]
    spread: scipy.sparse.csr_matrix

    def matrix(self, x: Array) -> Array:
        return (self.spread @ x).reshape(self.X.shape)


def stated(moments: UncertaintySet) -> StatedSet:
    n, columns = len(moments.center), standard_columns(moments)
    places = np.zeros((n, n), dtype=int)
    places[np.triu_indices(n)] = np.arange(n * (n + 1) // 2)
    spread = scipy.sparse.csr_matrix((np.ones(n * n), (np.arange(n * n), np.maximum(places, places.T).ravel())))
    x = cp.Variable(spread.shape[1], name="moments")
    X = symmetric_wrap(cp.reshape(spread @ x, (n, n), order="C"))
    M = symmetric_wrap(cp.multiply(1 / np.outer(columns, columns), X))
    return StatedSet(x, X, columns, [X >> 0, *constraints_of(moments, M)], spread)


def standard_columns(moments: UncertaintySet) -> Array:
    return unit_diagonal(_usual_diagonal(moments))


def _usual_diagonal(moments: UncertaintySet) -> Array:
    diagonal = np.abs(moments.center.diagonal())
    match moments:
        case Box():
            return diagonal + moments.half_width.diagonal()
        case Ball():
            return diagonal + moments.radius
        case Wasserstein():
            return diagonal + moments.radius**2
        case Intersection():
            return np.minimum(_usual_diagonal(moments.first), _usual_diagonal(moments.second))
    return np.where(diagonal > 0, diagonal, diagonal.max())


def _equal(difference: cp.Expression, units: Array) -> cp.Constraint:
    """Symmetric sides agree if their upper triangles do, and repeated rows would only trouble a solver."""
    return cp.multiply(units, difference)[np.triu_indices(len(units))] == 0


def _units(moments: UncertaintySet) -> Array:
    return np.outer(standard_columns(moments), standard_columns(moments))


@singledispatch
def constraints_of(moments: UncertaintySet, M: cp.Expression) -> list[cp.Constraint]:
    raise TypeError(f"a {type(moments).__name__} has no CVXPY statement; declare it as a MomentSet")


@constraints_of.register
def _box(box: Box, M: cp.Expression) -> list[cp.Constraint]:
    """|M − M₀| ≤ R, entry by entry."""
    units, upper = _units(box), np.triu(np.ones(M.shape, dtype=bool))
    X, fixed, free = (
        cp.multiply(units, M),
        np.nonzero(upper & (box.half_width == 0)),
        np.nonzero(upper & (box.half_width > 0)),
    )
    limits = [X[free] >= (box.lower * units)[free], X[free] <= (box.upper * units)[free]] if len(free[0]) else []
    return limits + ([X[fixed] == (box.center * units)[fixed]] if len(fixed[0]) else [])


@constraints_of.register
def _ball(ball: Ball, M: cp.Expression) -> list[cp.Constraint]:
    """M = M₀ + rE, with ‖E‖ ≤ 1."""
    E = cp.Variable(M.shape, symmetric=True, name="E")
    return [_equal(ball.center + ball.radius * E - M, _units(ball)), cp.norm(E, "fro") <= 1]


@constraints_of.register
def _wasserstein(ball: Wasserstein, M: cp.Expression) -> list[cp.Constraint]:
    """Move the rows La, where LL' = M₀ and a is standardised, by r·e. With P = E[ea'] and S = E[ee']:

    M = M₀ + r(LP' + PL') + r²S,  [[S, P], [P', I]] ⪰ 0,  tr S ≤ 1.
    """
    n, columns, r = len(ball.center), unit_diagonal(ball.center.diagonal()), ball.radius
    root = positive_factor(ball.center * np.outer(columns, columns)) / columns[:, None]
    root = np.hstack([root, np.zeros((n, n - root.shape[1]))])
    S, P = cp.Variable((n, n), symmetric=True, name="S"), cp.Variable((n, n), name="P")
    moved = ball.center + r * (root @ P.T + P @ root.T) + r * r * S
    return [_equal(moved - M, _units(ball)), cp.bmat([[S, P], [P.T, np.eye(n)]]) >> 0, cp.trace(S) <= 1]


@constraints_of.register
def _declared(moments: MomentSet, M: cp.Expression) -> list[cp.Constraint]:
    return declared_constraints("the set's constraints", moments.constraints, M)


@constraints_of.register
def _intersection(both: Intersection, M: cp.Expression) -> list[cp.Constraint]:
    return constraints_of(both.first, M) + constraints_of(both.second, M)


@constraints_of.register
def _transformed(moments: Transformed, M: cp.Expression) -> list[cp.Constraint]:
    inverse = np.linalg.inv(moments.matrix)
    return constraints_of(moments.original, symmetric_wrap(inverse @ M @ inverse.T))
