"""PSD matrix completion by Douglas–Rachford splitting, to find worst-case moments that prove a sparse θ optimal.

θ is zero outside a fixed set of columns F, and the block C_FF is given. The other entries of C and b may move within
their boxes. For each free row j, they must meet two linear conditions::

    C_jF·θ_F = b_j                            so that θ remains the best response
    C_jF·n = 0 for each null vector n of C_FF   without which C cannot be PSD

With P the projection onto the box and these conditions, and Q that onto the matrices ⪰ margin·I, the iteration is::

    X ← X + α(Q(2P(X) − X) − P(X))

It stops as soon as P(X) is PSD. Aiming a margin inside the cone lets it arrive in a finite number of steps.
"""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx._utils.psd import is_psd
from rifle_cvx._utils.rounding import unit_diagonal_scaling
from rifle_cvx._utils.spectrum import eigen_below
from rifle_cvx.formulations.ridge.certificate import RidgeWorstCase
from rifle_cvx.formulations.ridge.problem import RidgeProblem

# The over-relaxation α. Larger values take longer steps, and convergence needs less than 2.
_RELAXATION = 1.7
# A step has stalled unless it cuts the least squared distance so far to this share. After several stalls in a row there
# is probably no completion, and the caller does better to fix more columns.
_PROGRESS_RATIO = 0.8
_MAX_STALLED_STEPS = 8
# A stall shrinks the margin by this factor, since the margin itself may be what cannot be met.
_MARGIN_DECAY = 0.7
# Eigenvalues of the fixed block below this are treated as zero.
_NULL_EIGENVALUE = 1e-5

# The projection of one row is piecewise linear, so Newton's method ends in a few steps if the row can be met at all.
_MAX_NEWTON_STEPS = 30
# A row meets its conditions, whose terms are about 1, when it misses them by less than this.
_ROW_TOLERANCE = 1e-9
# This keeps the Hessian invertible when too few entries are strictly within their limits.
_HESSIAN_DAMPING = 1e-10
# In the line search, a shorter step or a smaller slope is rounding.
_MIN_STEP_LENGTH = 1e-14
_NEGLIGIBLE_SLOPE = 1e-18


class PsdCompletion(NamedTuple):
    """The last point of a search, with a score for each column of how much it hindered the completion.

    `violations` is by how much each row misses its linear conditions, if any does. Otherwise it is each row's squared
    distance between the two projections in the last step.
    """

    succeeded: bool
    moments: RidgeWorstCase
    violations: Array
    steps: int


def complete_to_psd(
    problem: RidgeProblem, fixed: Indices, theta: Array, start: RidgeWorstCase, max_steps: int
) -> PsdCompletion:
    """Search the entries outside the block `fixed` for a PSD C to which θ remains the best response."""
    column_scales = unit_diagonal_scaling(problem.C.upper.diagonal())
    lower, upper, point, block, free = _scale_matrices(problem.C.lower, problem.C.upper, start.C, column_scales, fixed)
    median_width = float(np.sort(problem.C.half_width.diagonal() * column_scales**2)[problem.dim // 2])
    null_vectors, margin = _null_vectors_and_margin(block, median_width)
    normals, b_scales = _row_conditions(null_vectors, theta, column_scales, fixed)
    b_lower = problem.b.lower * b_scales
    b_upper = problem.b.upper * b_scales
    b = start.b * b_scales

    # In the module's formula, `point` is X and `candidate` is P(X).
    multipliers = np.zeros((problem.dim, len(normals)))
    row_distances = np.zeros(problem.dim)
    least_distance = np.inf
    stalled_steps = 0
    steps = 0
    while True:
        candidate, row_errors, rows_are_met = _project_rows(
            point, lower, upper, b, b_lower, b_upper, fixed, free, normals, multipliers
        )
        succeeded = rows_are_met and is_psd(candidate)
        if succeeded or not rows_are_met or stalled_steps >= _MAX_STALLED_STEPS or steps >= max_steps:
            moments = RidgeWorstCase(candidate / column_scales / column_scales[:, None], b / b_scales)
            return PsdCompletion(succeeded, moments, row_distances if rows_are_met else row_errors, steps)

        reflection = _reflect(candidate, point, normals, fixed)
        eigenvalues, eigenvectors = eigen_below(reflection, margin if steps else margin / 2)
        if steps == 0:
            # Aim no further inside the cone than half as far as the start is from its boundary.
            if len(eigenvalues):
                margin = min(margin, abs(eigenvalues[0]))
            margin /= 2
        distance = _relaxed_step(point, candidate, eigenvalues, eigenvectors, margin, row_distances)
        steps += 1
        if distance < _PROGRESS_RATIO * least_distance:
            least_distance = distance
            stalled_steps = 0
        else:
            stalled_steps += 1
            margin *= _MARGIN_DECAY


def _null_vectors_and_margin(block: Array, median_width: float) -> tuple[Array, float]:
    """Return the fixed block's null vectors as rows, and a first margin.

    The margin is the least of 1, the diagonal's median half-width, and the block's least eigenvalue that is not zero.
    """
    margin = min(1.0, median_width)
    if not len(block):
        return block, margin
    eigenvalues, eigenvectors = eigen_below(block, max(median_width, _NULL_EIGENVALUE))
    n_null = int(eigenvalues.searchsorted(_NULL_EIGENVALUE))
    if n_null < len(eigenvalues):
        margin = min(margin, eigenvalues[n_null])
    return eigenvectors[:n_null], margin


@compiled
def _scale_matrices(
    box_lower: Array, box_upper: Array, C: Array, column_scales: Array, fixed: Indices
) -> tuple[Array, Array, Array, Array, Indices]:
    """Return the scaled lower limits, upper limits, starting point and fixed block, and the free rows.

    The limits hold the fixed block at its values, and the rest of the diagonal at its upper limit.
    """
    d = len(C)
    k = len(fixed)
    lower = np.empty((d, d))
    upper = np.empty((d, d))
    point = np.empty((d, d))
    for i in range(d):
        for j in range(d):
            scale = column_scales[i] * column_scales[j]
            lower[i, j] = box_lower[i, j] * scale
            upper[i, j] = box_upper[i, j] * scale
            point[i, j] = C[i, j] * scale
        lower[i, i] = upper[i, i]
    block = np.empty((k, k))
    is_free = np.ones(d, dtype=np.bool_)
    for p, i in enumerate(fixed):
        is_free[i] = False
        for q in range(k):
            block[p, q] = lower[i, fixed[q]] = upper[i, fixed[q]] = point[i, fixed[q]]
    return lower, upper, point, block, np.flatnonzero(is_free)


@compiled
def _row_conditions(null_vectors: Array, theta: Array, column_scales: Array, fixed: Indices) -> tuple[Array, Array]:
    """Write the conditions on a free row as normals·(C_jF, b_j) = 0. Return the normals, and the scales of b.

    There is a normal (n, 0) for each null vector, and a last one (θ_F, −1). Here θ is in the scaled columns' units
    and divided by its length, and multiplying b by its scales puts it in the same units.
    """
    d = len(theta)
    squared_length = 0.0
    for i in range(d):
        squared_length += (theta[i] / column_scales[i]) ** 2
    length = np.sqrt(squared_length) if squared_length > 0 else 1.0
    normals = np.zeros((len(null_vectors) + 1, len(fixed) + 1))
    for p, j in enumerate(fixed):
        for a in range(len(null_vectors)):
            normals[a, p] = null_vectors[a, p]
        normals[-1, p] = theta[j] / column_scales[j] / length
    normals[-1, -1] = -1.0
    b_scales = np.empty(d)
    for i in range(d):
        b_scales[i] = column_scales[i] / length
    return normals, b_scales


@compiled
def _reflect(candidate: Array, point: Array, normals: Array, fixed: Indices) -> Array:
    """Return 2P(X) − X, plus nn' for each null vector n of the fixed block.

    Those eigenvalues must stay at 0. Adding 1 to them keeps the projection Q from trying to raise them to the margin.
    """
    reflection = np.empty(point.shape)
    for i in range(len(point)):
        for j in range(len(point)):
            reflection[i, j] = 2 * candidate[i, j] - point[i, j]
    for a in range(len(normals) - 1):
        for p in range(len(fixed)):
            for q in range(len(fixed)):
                reflection[fixed[p], fixed[q]] += normals[a, p] * normals[a, q]
    return reflection


@compiled
def _relaxed_step(
    point: Array, candidate: Array, eigenvalues: Array, eigenvectors: Array, margin: float, row_distances: Array
) -> float:
    """Update X in place, given the reflection's eigenvalues below the margin, and their vectors as rows.

    Write each row's squared distance between the two projections to `row_distances`, and return their sum.
    """
    d = len(point)
    total = 0.0
    difference = np.empty(d)
    for i in range(d):
        for j in range(d):
            # With Y = 2P(X) − X, this is Y − P(X). The next loop adds Q(Y) − Y.
            difference[j] = candidate[i, j] - point[i, j]
        for k in range(len(eigenvalues)):
            weight = max(margin - eigenvalues[k], 0.0) * eigenvectors[k, i]
            for j in range(d):
                difference[j] += weight * eigenvectors[k, j]
        squared_distance = 0.0
        for j in range(d):
            point[i, j] += _RELAXATION * difference[j]
            squared_distance += difference[j] * difference[j]
        row_distances[i] = squared_distance
        total += squared_distance
    return total


@compiled
def _project_rows(
    point: Array,
    lower: Array,
    upper: Array,
    b: Array,
    b_lower: Array,
    b_upper: Array,
    fixed: Indices,
    free: Indices,
    normals: Array,
    multipliers: Array,
) -> tuple[Array, Array, bool]:
    """Return P(X), by how much each row misses its conditions, and whether all rows meet them.

    `b` moves with the rows, in place. So do the `multipliers`, from which the next projection starts.
    """
    d = len(point)
    k = len(fixed)
    C = np.empty((d, d))
    for i in range(d):
        for j in range(i + 1):
            C[i, j] = C[j, i] = min(max(point[i, j], lower[i, j]), upper[i, j])

    row_errors = np.zeros(d)
    rows_are_met = True
    # These hold one row's entries in the fixed columns, followed by its entry of b.
    start = np.empty(k + 1)
    low = np.empty(k + 1)
    high = np.empty(k + 1)
    projected = np.empty(k + 1)
    for row in free:
        for p in range(k):
            start[p] = point[row, fixed[p]]
            low[p] = lower[row, fixed[p]]
            high[p] = upper[row, fixed[p]]
        start[k] = b[row]
        low[k] = b_lower[row]
        high[k] = b_upper[row]
        row_errors[row] = _project_row(start, low, high, normals, multipliers[row], projected)
        rows_are_met = rows_are_met and row_errors[row] == 0
        for p in range(k):
            C[row, fixed[p]] = C[fixed[p], row] = projected[p]
        b[row] = projected[k]
    return C, row_errors, rows_are_met


@compiled
def _project_row(start: Array, low: Array, high: Array, normals: Array, nu: Array, projected: Array) -> float:
    """Project `start` onto the part of a box where Nx = 0, by a semismooth Newton method on the multipliers ν.

    N is `normals`. The projection is x = clip(start + N'ν), at the ν for which Nx = 0. It is written to `projected`,
    and `nu` is updated in place. Return 0 if the conditions are met, and otherwise the least max|Nx| that was reached.
    """
    m, k = normals.shape
    shifted = np.empty(k)
    direction = np.empty(k)
    hessian = np.empty((m, m))
    step = np.empty(m)
    least_error = np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        for p in range(k):
            shifted[p] = start[p]
            for a in range(m):
                shifted[p] += nu[a] * normals[a, p]
            projected[p] = min(max(shifted[p], low[p]), high[p])

        # The dual's gradient is Nx, and its Hessian is NN' over the entries that are not clipped.
        # `step` holds −Nx until the solve turns it into the Newton step.
        error = 0.0
        for a in range(m):
            step[a] = 0.0
            hessian[a, : a + 1] = 0.0
            hessian[a, a] = _HESSIAN_DAMPING
            for p in range(k):
                step[a] -= normals[a, p] * projected[p]
                if low[p] < shifted[p] < high[p]:
                    for c in range(a + 1):
                        hessian[a, c] += normals[a, p] * normals[c, p]
            error = max(error, abs(step[a]))
        least_error = min(least_error, error)
        if error < _ROW_TOLERANCE:
            return 0.0
        if not cholesky_in_place(hessian, m):
            break
        cholesky_solve_in_place(hessian, m, step)

        # Halve the step until it no longer passes the dual's minimum along its line.
        for p in range(k):
            direction[p] = 0.0
            for a in range(m):
                direction[p] += step[a] * normals[a, p]
        length = 1.0
        while length > _MIN_STEP_LENGTH and _dual_slope(shifted, direction, length, low, high) > _NEGLIGIBLE_SLOPE:
            length /= 2
        for a in range(m):
            nu[a] += length * step[a]
    return least_error


@compiled
def _dual_slope(shifted: Array, direction: Array, length: float, low: Array, high: Array) -> float:
    """Return the directional derivative of a row's dual objective, after a step of this length."""
    slope = 0.0
    for p in range(len(shifted)):
        slope += direction[p] * min(max(shifted[p] + length * direction[p], low[p]), high[p])
    return slope
