"""Linear inequalities as arrays, and the nearest point that meets them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.optimize import nnls

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON

# A row this many times farther off than the worst violation seldom binds, and a later step sees it if it does.
_NEARBY = 1e6
# Each row is relaxed by this share of the worst violation, so that opposite rows leave room between them.
_RELAXATION = 1e-9


class Interval(NamedTuple):
    """Bounds on each variable."""

    lower: Array
    upper: Array

    def narrowed(self) -> "Interval":
        """Closer by a few roundings, so that a point on a bound still meets it after a change of units."""
        lower = self.lower * (1 + 4 * EPSILON * np.sign(self.lower))
        upper = self.upper * (1 - 4 * EPSILON * np.sign(self.upper))
        has_room = lower <= upper
        return Interval(np.where(has_room, lower, self.lower), np.where(has_room, upper, self.upper))


class Halfspaces(NamedTuple):
    """The points with matrix @ x <= limits."""

    matrix: scipy.sparse.csr_array
    limits: Array

    def joined(self, *others: "Halfspaces") -> "Halfspaces":
        parts = (self, *others)
        matrix = scipy.sparse.csr_array(scipy.sparse.vstack([part.matrix for part in parts], format="csr"))
        return Halfspaces(matrix, np.concatenate([part.limits for part in parts]))

    def bounds(self) -> Interval:
        """What the rows with a single variable require."""
        width = self.matrix.shape[1]
        lower = np.full(width, -np.inf)
        upper = np.full(width, np.inf)
        rows = np.flatnonzero(np.diff(self.matrix.indptr) == 1)
        columns = self.matrix.indices[self.matrix.indptr[rows]]
        entries = self.matrix.data[self.matrix.indptr[rows]]
        ends = self.limits[rows] / entries + 0.0  # Adding 0 turns -0 into 0.
        np.maximum.at(lower, columns[entries < 0], ends[entries < 0])
        np.minimum.at(upper, columns[entries > 0], ends[entries > 0])
        return Interval(lower, upper)

    def projected(self, point: Array, bounds: Interval) -> Array | None:
        """One step from a point within the bounds to the nearest that meets the rows too. None if it finds none.

        The step is computed relative to the worst violation, so repeating it meets each row on its own scale.
        """
        rounding = 4 * EPSILON * (abs(self.matrix) @ np.abs(point) + np.abs(self.limits))
        room = self.limits - self.matrix @ point
        room = np.where(room >= -2 * rounding, np.maximum(room + rounding, 0.0), room)
        is_free = bounds.lower < bounds.upper
        if (room >= 0).all() or not is_free.any():
            return point
        identity = np.eye(is_free.sum())
        rows = np.vstack([self.matrix[:, np.flatnonzero(is_free)].toarray(), identity, -identity])
        room = np.concatenate([room, (bounds.upper - point)[is_free], (point - bounds.lower)[is_free]])
        step = _shortest_step(rows, room)
        if step is None:
            return None
        moved = point.copy()
        moved[is_free] += step
        return np.clip(moved, bounds.lower, bounds.upper)


def _shortest_step(rows: Array, room: Array) -> Array | None:
    """The least-norm d with rows @ d <= room. Its dual is a nonnegative least-squares problem."""
    lengths = np.linalg.norm(rows, axis=1)
    distances = room[lengths > 0] / lengths[lengths > 0]
    normals = rows[lengths > 0] / lengths[lengths > 0, None]
    worst = -distances.min()
    if not 0 < worst < np.inf:
        return None
    is_near = distances < _NEARBY * worst
    system = -np.vstack([normals[is_near].T, distances[is_near] / worst + _RELAXATION])
    target = np.append(np.zeros(rows.shape[1]), 1.0)
    try:
        multipliers, _ = nnls(system, target, maxiter=30 * system.shape[1])
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    residual = system @ multipliers - target
    return -worst * residual[:-1] / residual[-1] if residual[-1] < -1e-14 else None
