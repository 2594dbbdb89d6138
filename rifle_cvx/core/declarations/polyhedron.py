"""Linear inequalities as arrays, and the Euclidean projection onto them.

The projection is least-distance programming: minimise ‖d‖ subject to Gd ≥ h. Its dual is the nonnegative least-squares
problem of minimising ‖[G'; h']u − (0, 1)‖ over u ≥ 0. With that residual r, the answer is d = −r[:-1] / r[-1].
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.optimize import nnls

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON

# A row this many times farther off than the worst violation seldom binds, and a later step sees it if it does.
_MOST_DISTANCE_RATIO = 1e6
# Each row is relaxed by this share of the worst violation, so that opposite rows leave room between them.
_RELAXATION = 1e-9


class VariableBounds(NamedTuple):
    """Bounds on each variable."""

    lower: Array
    upper: Array

    def intersected(self, other: "VariableBounds") -> "VariableBounds":
        """Return the tighter of the two on each side."""
        return VariableBounds(np.maximum(other.lower, self.lower), np.minimum(other.upper, self.upper))

    def narrowed(self) -> "VariableBounds":
        """Return bounds closer by a few roundings, so that a point on one still meets it after a change of units."""
        lower = self.lower * (1 + 4 * EPSILON * np.sign(self.lower))
        upper = self.upper * (1 - 4 * EPSILON * np.sign(self.upper))
        has_room = lower <= upper
        return VariableBounds(np.where(has_room, lower, self.lower), np.where(has_room, upper, self.upper))


class Halfspaces(NamedTuple):
    """The points with matrix @ x <= limits."""

    matrix: scipy.sparse.csr_array
    limits: Array

    def joined(self, others: Sequence["Halfspaces"]) -> "Halfspaces":
        """Return these rows followed by the others'."""
        parts = (self, *others)
        matrix = scipy.sparse.csr_array(scipy.sparse.vstack([part.matrix for part in parts], format="csr"))
        return Halfspaces(matrix, np.concatenate([part.limits for part in parts]))

    def bounds(self) -> VariableBounds:
        """Return the bounds on the variables that are implied by the rows with a single nonzero entry."""
        n_variables = self.matrix.shape[1]
        lower = np.full(n_variables, -np.inf)
        upper = np.full(n_variables, np.inf)
        rows = np.flatnonzero(np.diff(self.matrix.indptr) == 1)
        columns = self.matrix.indices[self.matrix.indptr[rows]]
        entries = self.matrix.data[self.matrix.indptr[rows]]
        ends = self.limits[rows] / entries + 0.0  # Adding 0 turns -0 into 0.
        np.maximum.at(lower, columns[entries < 0], ends[entries < 0])
        np.minimum.at(upper, columns[entries > 0], ends[entries > 0])
        return VariableBounds(lower, upper)

    def projected(self, point: Array, bounds: VariableBounds) -> Array | None:
        """Step from a point within the bounds to the nearest that meets the rows too. Return None if there is none.

        The step is accurate relative to the worst violation, so a far smaller one may need another call. If the bounds
        fix every variable, the point is returned as it is.
        """
        rounding = 4 * EPSILON * (abs(self.matrix) @ np.abs(point) + np.abs(self.limits))
        slack = self.limits - self.matrix @ point
        # A row that is violated only by rounding counts as met.
        slack = np.where(slack >= -2 * rounding, np.maximum(slack + rounding, 0.0), slack)
        is_free = bounds.lower < bounds.upper
        if (slack >= 0).all() or not is_free.any():
            return point
        identity = np.eye(is_free.sum())
        rows = np.vstack([self.matrix[:, np.flatnonzero(is_free)].toarray(), identity, -identity])
        slack = np.concatenate([slack, (bounds.upper - point)[is_free], (point - bounds.lower)[is_free]])
        step = _shortest_step(rows, slack)
        if step is None:
            return None
        moved = point.copy()
        moved[is_free] += step
        return np.clip(moved, bounds.lower, bounds.upper)


def _shortest_step(rows: Array, slack: Array) -> Array | None:
    """Return the least-norm d with rows @ d <= slack, or None if there is none or no row is violated."""
    lengths = np.linalg.norm(rows, axis=1)
    distances = slack[lengths > 0] / lengths[lengths > 0]
    normals = rows[lengths > 0] / lengths[lengths > 0, None]
    worst_violation = -distances.min()
    if not 0 < worst_violation < np.inf:
        return None
    is_near = distances < _MOST_DISTANCE_RATIO * worst_violation
    # This is [G'; h'] of the module's docstring, with unit rows in G, and d in units of the worst violation.
    system = -np.vstack([normals[is_near].T, distances[is_near] / worst_violation + _RELAXATION])
    target = np.append(np.zeros(rows.shape[1]), 1.0)
    try:
        multipliers, _ = nnls(system, target, maxiter=30 * system.shape[1])
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    residual = system @ multipliers - target
    # A residual of 0 proves that the rows contradict each other.
    if not residual[-1] < -1e-14:
        return None
    return -worst_violation * residual[:-1] / residual[-1]
