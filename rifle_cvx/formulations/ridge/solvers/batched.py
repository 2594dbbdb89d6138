"""One small robust ridge solve for each pattern of gaps and each wanted column, compiled.

These minimise the box bound, which ignores the PSD constraint, and carry no certificate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx._utils.patterns import Patterns
from rifle_cvx._utils.threads import thread_map
from rifle_cvx.formulations.ridge.solvers.coordinate_descent import MAX_SWEEPS, descend

PRECISION = 1e-7


class Batch(NamedTuple):
    """`values[s, i, t]` predicts target t of row i under setting s. `unsettled` counts solves cut short."""

    values: Array
    unsettled: int


def predict_by_pattern(
    covariance: Array,
    errors: Array,
    unseen: Mask,
    settings: Sequence[tuple[float, float]],
    rows: Array,
    targets: Indices,
    wanted: Mask,
    precision: float = PRECISION,
) -> Batch:
    """Predict the `wanted` targets of centred `rows` from the cells of each row that are not NaN.

    A setting is (radius, ridge); the half-widths are radius·errors, or the whole error where `unseen`.
    Each solve starts from the previous setting's answer, so neighbours should be listed together.
    """
    values = np.zeros((len(settings), len(rows), len(targets)))
    if not wanted.any():
        return Batch(values, 0)
    groups = Patterns.of(~np.isnan(rows))
    shared = (
        np.ascontiguousarray(covariance),
        np.where(unseen, 0.0, errors),
        np.where(unseen, errors, 0.0),
        np.array(settings, dtype=np.float64),
        np.ascontiguousarray(rows),
        np.array(targets, dtype=np.intp),
        np.ascontiguousarray(wanted),
    )

    def run(chunk: tuple[int, int]) -> int:
        seen, starts = groups.seen[chunk[0] : chunk[1]], groups.starts[chunk[0] : chunk[1] + 1]
        return _solve_patterns(seen, starts, groups.order, *shared, precision, values)

    solves = len(settings) * wanted.sum() / len(rows)
    work = 50 * solves * float((groups.seen.sum(axis=1) ** 2.0 + 100).sum())
    return Batch(values, sum(thread_map(run, groups.chunks(work))))


@compiled
def _solve_patterns(
    seen: Mask,
    starts: Indices,
    order: Indices,
    covariance: Array,
    scaled_widths: Array,
    fixed_widths: Array,
    settings: Array,
    rows: Array,
    targets: Indices,
    wanted: Mask,
    precision: float,
    values: Array,
) -> int:
    unsettled = 0
    for g in range(len(seen)):
        columns, members = np.flatnonzero(seen[g]), order[starts[g] : starts[g + 1]]
        k = len(columns)
        needed = np.zeros(len(targets), dtype=np.bool_)
        for row in members:
            for t in range(len(targets)):
                needed[t] |= wanted[row, t]
        if k == 0 or not needed.any():
            continue
        C, R, factor = np.empty((k, k)), np.empty((k, k)), np.empty((k, k))
        b, r, ridges, thetas = np.empty(k), np.empty(k), np.empty(k), np.zeros((len(targets), k))
        for s in range(len(settings)):
            radius, ridge = settings[s]
            ridges[:] = ridge
            if s == 0 or radius != settings[s - 1, 0]:
                for p, i in enumerate(columns):
                    for q, j in enumerate(columns):
                        C[p, q] = covariance[i, j]
                        R[p, q] = radius * scaled_widths[i, j] + fixed_widths[i, j]
            factored = radius == 0 and not R.any() and _factor(C, ridge, factor)
            for slot in np.flatnonzero(needed):
                theta, target = thetas[slot], targets[slot]
                for p, i in enumerate(columns):
                    b[p] = covariance[target, i]
                    r[p] = radius * scaled_widths[target, i] + fixed_widths[target, i]
                if factored and not r.any():
                    for p in range(k):
                        theta[p] = b[p]
                    cholesky_solve_in_place(factor, k, theta)
                else:
                    unsettled += descend(C, R, b, r, ridges, theta, precision, MAX_SWEEPS) < 0
                for row in members:
                    total = 0.0
                    for p, i in enumerate(columns):
                        total += theta[p] * rows[row, i]
                    values[s, row, slot] = total
    return unsettled


@compiled
def _factor(C: Array, ridge: float, factor: Array) -> bool:
    for p in range(len(C)):
        for q in range(p + 1):
            factor[p, q] = C[p, q]
        factor[p, p] += ridge
    return cholesky_in_place(factor, len(C))
