"""Moving a solver's moments into a declared uncertainty set.

The point is projected onto the bounds and the equalities, and is then mixed with an interior point until the other
constraints hold too.
"""

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from rifle_cvx._utils.checks import Array
from rifle_cvx.core.declarations.feasible_set import FEASIBILITY_TOLERANCE, STEPS_INWARD, FeasibleSet

# Where the set has no interior, a point may keep this much violation, and the lower bound is reduced to match.
_MOST_VIOLATION_WITHOUT_INTERIOR = 1e-9
# A linear constraint whose coefficients differ by a larger factor, in standard units, mixes entries of unlike size.
_MOST_COEFFICIENT_RATIO = 4.0


class RepairedPoint(NamedTuple):
    """A point, and the relative violation that is left. That is only rounding if the set has an interior."""

    point: Array
    violation: float


class FeasibleMoments(FeasibleSet):
    """A set of moments. Its points prove lower bounds, which are reduced to allow for any violation that is left."""

    # In standard units the diagonal moments are about 1, and every entry is judged on that scale.
    least_size = 1.0

    def repaired(self, point: Array) -> RepairedPoint | None:
        """Return a point close by that meets the constraints, or None if none is found."""
        projected = self._onto_linear_constraints(point)
        projected_violation = self.violation(projected)
        if projected_violation <= FEASIBILITY_TOLERANCE:
            return RepairedPoint(projected, projected_violation)
        for moved in self._towards_interior(projected, STEPS_INWARD):
            violation = self.violation(moved)
            if violation <= FEASIBILITY_TOLERANCE:
                return RepairedPoint(moved, violation)
        if projected_violation <= _MOST_VIOLATION_WITHOUT_INTERIOR:
            return RepairedPoint(projected, projected_violation)
        return None

    def may_hide_violation(self, point: Array) -> bool:
        """Return whether a constraint that may be badly scaled binds, to within rounding.

        Only PSD constraints, and linear ones whose coefficients in each row are of about one size, count as well
        scaled. A bound on trace(M) is badly scaled if the columns have unlike units: the rounding of its large terms
        can hide a violation in the small ones.
        """
        for index, residual in enumerate(self.residuals(point)):
            is_well_scaled = isinstance(self.constraints[index], cp.PSD) or index in self._well_scaled_constraints
            binds = (residual.relative > -FEASIBILITY_TOLERANCE).any()
            if binds and not is_well_scaled:
                return True
        return False

    @cached_property
    def _well_scaled_constraints(self) -> set[int]:
        """The indices of the linear constraints whose every row gives the moments coefficients of about one size."""
        indices = set()
        for index, rows in self._linear_rows.items():
            entries = scipy.sparse.coo_array(abs(rows.matrix[:, : self.main.size]))
            largest_in_row = np.zeros(len(rows.limits))
            np.maximum.at(largest_in_row, entries.row, entries.data)
            if (largest_in_row[entries.row] <= _MOST_COEFFICIENT_RATIO * entries.data).all():
                indices.add(index)
        return indices

    def _onto_linear_constraints(self, point: Array) -> Array:
        """Clip to the bounds, and then meet the equalities by the least change relative to each variable's size."""
        bounds = self._halfspaces.bounds()
        point = np.clip(point, bounds.lower, bounds.upper)
        equalities = self._equalities
        if not equalities:
            return point
        matrix = scipy.sparse.vstack([rows.matrix for rows in equalities])
        residuals = matrix @ point - np.concatenate([rows.limits for rows in equalities])
        sizes = self._sizes(point)
        row_scales = 1 / np.maximum(abs(matrix) @ sizes, 1e-150)
        # A variable that its bounds fix does not move.
        column_scales = np.where(bounds.lower < bounds.upper, sizes, 0.0)
        system = scipy.sparse.diags_array(row_scales) @ matrix @ scipy.sparse.diags_array(column_scales)
        relative_change = lsqr(system, row_scales * residuals, atol=1e-14, btol=1e-14)[0]
        return point - column_scales * relative_change
