"""Predictions for incomplete rows, by one small robust ridge solve for each missingness pattern and target.

Each solve regresses a target column on the columns that the pattern observes. It minimises the box bound by coordinate
descent, or by a Cholesky factorisation where every half-width is 0. The box bound ignores the PSD constraint, and these
solves carry no certificate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx._utils.threads import thread_map
from rifle_cvx.formulations.ridge.solvers.coordinate_descent import MAX_SWEEPS, coordinate_descent

# The relative step at which coordinate descent stops. Predictions need fewer digits than a certificate does.
PREDICTION_PRECISION = 1e-7
# A solve on k columns takes roughly 50·(k² + 100) operations. This only decides how the work is shared among threads.
_OPERATIONS_PER_ENTRY = 50
_OVERHEAD_ENTRIES = 100


class PatternPredictions(NamedTuple):
    """The predictions, and the number of solves that did not converge.

    ``values[s, i, t]`` predicts target t of row i under setting s.
    """

    values: Array
    n_unconverged: int


def predict_by_pattern(
    covariance: Array,
    errors: Array,
    unseen: Mask,
    settings: Sequence[tuple[float, float]],
    rows: Array,
    targets: Indices,
    wanted: Mask,
    precision: float = PREDICTION_PRECISION,
) -> PatternPredictions:
    """Predict target columns of each row from its observed values.

    Parameters
    ----------
    covariance, errors : ndarray
        The estimated covariance of all the columns, and the standard errors of its entries.
    unseen : ndarray of bool
        The entries of the covariance whose half-width is `errors` itself, whatever the radius. Any other half-width is
        the radius times the error.
    settings : sequence of (radius, ridge)
        Each solve starts from the previous setting's answer, so similar settings should be listed together.
    rows : ndarray
        The centred rows, with NaN for a missing value.
    targets : ndarray of int
        The columns to predict.
    wanted : ndarray of bool
        For each row and target, whether its prediction is needed.
    precision : float
        The relative step at which coordinate descent stops.
    """
    predictions = np.zeros((len(settings), len(rows), len(targets)))
    if not wanted.any():
        return PatternPredictions(predictions, 0)
    patterns = MissingnessPatterns.of(~np.isnan(rows))
    # One layout and type for each argument means that the kernel is compiled only once.
    covariance = np.ascontiguousarray(covariance)
    widths_per_radius = np.where(unseen, 0.0, errors)
    fixed_widths = np.where(unseen, errors, 0.0)
    setting_array = np.array(settings, dtype=np.float64)
    rows = np.ascontiguousarray(rows)
    targets = np.array(targets, dtype=np.intp)
    wanted = np.ascontiguousarray(wanted)

    def solve_chunk(chunk: tuple[int, int]) -> int:
        first, stop = chunk
        return _solve_patterns(
            patterns.observed[first:stop],
            patterns.starts[first : stop + 1],
            patterns.order,
            covariance,
            widths_per_radius,
            fixed_widths,
            setting_array,
            rows,
            targets,
            wanted,
            precision,
            predictions,
        )

    solves_per_pattern = len(settings) * wanted.sum() / len(rows)
    entries = float((patterns.observed.sum(axis=1) ** 2.0 + _OVERHEAD_ENTRIES).sum())
    operations = _OPERATIONS_PER_ENTRY * solves_per_pattern * entries
    n_unconverged = sum(thread_map(solve_chunk, patterns.chunks(operations)))
    return PatternPredictions(predictions, n_unconverged)


@compiled
def _solve_patterns(
    observed: Mask,
    starts: Indices,
    row_order: Indices,
    covariance: Array,
    widths_per_radius: Array,
    fixed_widths: Array,
    settings: Array,
    rows: Array,
    targets: Indices,
    wanted: Mask,
    precision: float,
    predictions: Array,
) -> int:
    """Write `predictions` for these patterns, and return the number of solves that did not converge.

    Pattern g has the columns ``observed[g]``, and the rows ``row_order[starts[g] : starts[g + 1]]``.
    """
    n_unconverged = 0
    for g in range(len(observed)):
        columns = np.flatnonzero(observed[g])
        pattern_rows = row_order[starts[g] : starts[g + 1]]
        k = len(columns)
        is_needed = np.zeros(len(targets), dtype=np.bool_)
        for row in pattern_rows:
            for t in range(len(targets)):
                is_needed[t] |= wanted[row, t]
        if k == 0 or not is_needed.any():
            continue

        # The pattern's boxes are C ± R and b ± r.
        C = np.empty((k, k))
        R = np.empty((k, k))
        b = np.empty(k)
        r = np.empty(k)
        factor = np.empty((k, k))
        ridges = np.empty(k)
        thetas = np.zeros((len(targets), k))
        for s in range(len(settings)):
            radius, ridge = settings[s]
            ridges[:] = ridge
            is_new_radius = s == 0 or radius != settings[s - 1, 0]
            if is_new_radius:
                for p, i in enumerate(columns):
                    for q, j in enumerate(columns):
                        C[p, q] = covariance[i, j]
                        R[p, q] = radius * widths_per_radius[i, j] + fixed_widths[i, j]
            # Without uncertainty this is ordinary ridge regression, and one factorisation serves every target.
            is_factored = radius == 0 and not R.any() and _factor_with_ridge(C, ridge, factor)

            for slot in np.flatnonzero(is_needed):
                # This view still holds the previous setting's answer, as a warm start, and is updated in place.
                theta = thetas[slot]
                target = targets[slot]
                for p, i in enumerate(columns):
                    b[p] = covariance[target, i]
                    r[p] = radius * widths_per_radius[target, i] + fixed_widths[target, i]
                if is_factored and not r.any():
                    for p in range(k):
                        theta[p] = b[p]
                    cholesky_solve_in_place(factor, k, theta)
                elif coordinate_descent(C, R, b, r, ridges, theta, precision, MAX_SWEEPS) < 0:
                    n_unconverged += 1
                for row in pattern_rows:
                    prediction = 0.0
                    for p, i in enumerate(columns):
                        prediction += theta[p] * rows[row, i]
                    predictions[s, row, slot] = prediction
    return n_unconverged


@compiled
def _factor_with_ridge(C: Array, ridge: float, factor: Array) -> bool:
    """Write the Cholesky factor of C + ridge·I to `factor`, and return whether there is one."""
    for p in range(len(C)):
        for q in range(p + 1):
            factor[p, q] = C[p, q]
        factor[p, p] += ridge
    return cholesky_in_place(factor, len(C))
