"""Moving a solver's weights onto declared constraints, by a cutting-plane method.

Each round replaces every violated convex constraint f(x) ≤ 0 by its linearisation at the present point x₀::

    f(x₀) + ∇f(x₀)'(x − x₀) ≤ 0

It then projects onto the linear constraints and all the cuts so far. If that fails, it starts again from points nearer
to an interior point.
"""

from functools import cached_property

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON, unit_diagonal_scaling
from rifle_cvx.core.declarations.feasible_set import FEASIBILITY_TOLERANCE, STEPS_INWARD, FeasibleSet
from rifle_cvx.core.declarations.polyhedron import Halfspaces, VariableBounds
from rifle_cvx.core.declarations.residuals import SizedValues, dense

# Cuts converge in two or three rounds, unless the constraints only touch: then each round gains one bit.
_USUAL_CUTTING_ROUNDS = 3
_MAX_CUTTING_ROUNDS = 60
# A point of contact is extrapolated only from a step shorter than this. A longer one would err by more than rounding.
_LONGEST_EXTRAPOLATED_STEP = 3e-5
# Any feasible weights are better than none, so the search goes all the way to the interior point.
_ALL_STEPS_INWARD = (*STEPS_INWARD, 0.1, 0.5, 1.0)


class FeasibleWeights(FeasibleSet):
    """The weights that a model may have. An upper bound needs feasible ones, so a violation may only be rounding."""

    # Both sides of w[0] <= w[1] can vanish, and then only this gives the constraint a scale.
    least_size = EPSILON

    def repaired(self, point: Array, bounds: VariableBounds) -> Array | None:
        """Return about the nearest point that meets the constraints and the `bounds`, or None if none is found."""
        bounds = bounds.intersected(self._bounds)
        projected = self._by_cutting_planes(point, bounds, _MAX_CUTTING_ROUNDS)
        if self.violation(projected) <= FEASIBILITY_TOLERANCE:
            return projected
        for start in self._towards_interior(projected, _ALL_STEPS_INWARD):
            moved = self._by_cutting_planes(start, bounds, _USUAL_CUTTING_ROUNDS)
            if self.violation(moved) <= FEASIBILITY_TOLERANCE:
                return moved
        return None

    def overshoot(self, point: Array) -> float:
        """Return the largest relative violation among the scalar constraints that have a constant term.

        The others, such as w ≥ 0, have no scale of their own: relative to their terms, a tiny violation can be 1.
        """
        largest = 0.0
        for residual, at_origin in zip(self.residuals(point), self.residuals(np.zeros(self.size)), strict=True):
            has_own_scale = (at_origin.value != 0) & np.isfinite(residual.value)
            largest = max(largest, float(residual.relative[has_own_scale].max(initial=0.0)))
        return largest

    @cached_property
    def _bounds(self) -> VariableBounds:
        return self._halfspaces.bounds().narrowed()

    def _onto_linear_constraints(self, point: Array) -> Array:
        return self._by_cutting_planes(point, self._bounds, _USUAL_CUTTING_ROUNDS)

    def _by_cutting_planes(self, point: Array, bounds: VariableBounds, rounds: int) -> Array:
        """Project onto the linear constraints and the cuts of the others that are violated, and repeat."""
        halfspaces = self._halfspaces
        point = np.clip(point, bounds.lower, bounds.upper)
        last_length = np.inf
        for _ in range(rounds):
            violated = self._violated_constraints(point)
            if not violated:
                break
            for index, residual in violated.items():
                cuts = None if index in self._linear_rows else self._cuts(self.constraints[index], residual, point)
                if cuts is not None:
                    halfspaces = halfspaces.joined([cuts])
            moved = _projected(point, halfspaces, bounds)
            if moved is None or np.array_equal(moved, point):
                break
            length = float(np.linalg.norm(moved - point))
            if length < _LONGEST_EXTRAPOLATED_STEP and abs(length / last_length - 0.5) < 0.05:
                # Steps halve where constraints only touch, so the point of contact is one more step away.
                contact = np.clip(2 * moved - point, bounds.lower, bounds.upper)
                if self.violation(contact) <= FEASIBILITY_TOLERANCE:
                    return contact
            point = moved
            last_length = length
        return point

    def _violated_constraints(self, point: Array) -> dict[int, SizedValues]:
        """Return the residuals of each constraint that is violated by more than rounding, by its index."""
        return {
            index: residual
            for index, residual in enumerate(self.residuals(point))
            if (residual.relative > FEASIBILITY_TOLERANCE).any()
        }

    def _cuts(self, constraint: cp.Constraint, residual: SizedValues, point: Array) -> Halfspaces | None:
        """Return halfspaces that hold wherever the constraint does and that cut off the point, if any are known.

        The CVXPY variables must hold `point`, as they do after `residuals`.
        """
        if isinstance(constraint, cp.PSD) and constraint.expr.ndim == 2 and np.isfinite(residual.value).all():
            return self._eigenvector_cut(constraint.expr, point)
        if not isinstance(constraint, Inequality):
            return None
        rows = np.flatnonzero((residual.value > 0) & np.isfinite(residual.value))
        try:
            with np.errstate(all="ignore"):
                slopes = self._jacobian(constraint.expr)[rows]
        except (NotImplementedError, TypeError, ValueError):
            return None  # CVXPY lacks the subgradients of some atoms, and then the interior point has to serve.
        if not np.isfinite(slopes.data).all():
            return None
        return Halfspaces(slopes, slopes @ point - residual.value[rows])

    def _eigenvector_cut(self, matrix: cp.Expression, point: Array) -> Halfspaces:
        """Return the cut u'Au ≥ 0, for the direction u in which the matrix A is most negative."""
        value = dense(matrix.value)
        scales = unit_diagonal_scaling(value.diagonal())
        _, eigenvectors = np.linalg.eigh((value + value.T) * np.outer(scales, scales))
        direction = scales * eigenvectors[:, 0]
        negative_form = -cp.sum(cp.multiply(np.outer(direction, direction), matrix))
        slopes = self._jacobian(negative_form)
        return Halfspaces(slopes, slopes @ point - negative_form.value)


def _projected(point: Array, halfspaces: Halfspaces, bounds: VariableBounds) -> Array | None:
    """Project onto the halfspaces, and if that fails, try again with the weights that are at a bound held there."""
    moved = halfspaces.projected(point, bounds)
    if moved is not None:
        return moved
    # A weight at its bound may dwarf the others in a row, which hides the way out.
    is_held = (point <= bounds.lower) | (point >= bounds.upper)
    held_bounds = VariableBounds(np.where(is_held, point, bounds.lower), np.where(is_held, point, bounds.upper))
    return halfspaces.projected(point, held_bounds)
