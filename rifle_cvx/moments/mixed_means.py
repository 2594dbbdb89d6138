"""The conditional means of several mixtures in one pass, for rows with few gaps.

Each row's problems are too small for vector instructions, so the components go side by side on the last axis.
"""

from collections.abc import Sequence

import numpy as np

from rifle_cvx.moments.conditional import inverse_and_log_det
from rifle_cvx.moments.mixture import OUT_OF_RANGE, Mixture
from rifle_cvx.support.checks import Array, Indices, Mask
from rifle_cvx.support.compiled import compiled
from rifle_cvx.support.threads import thread_map

# With more, a row's factors leave the processor's cache, and one E-step for each component is quicker.
MOST_GAPS = 24
_TASK_ROWS, _CACHED_NUMBERS, _LEAST_ROWS = 2000, 60_000, 16


def mixed_means(mixtures: Sequence[Mixture], table: Array) -> Array:
    """The table with each gap at the average of the mixtures' conditional means."""
    inverses = [each for mixture in mixtures for each in map(inverse_and_log_det, mixture.covariances)]
    precisions, log_dets = zip(*(each or (np.nan * mixtures[0].covariances[0], 0.0) for each in inverses), strict=True)
    precision, means = np.stack(precisions, axis=-1), np.vstack([each.means for each in mixtures]).T.copy()
    centres = np.einsum("ijk,jk->ik", precision, means)
    bases = np.log(np.concatenate([each.weights for each in mixtures])) - np.array(log_dets) / 2
    edges = np.cumsum([0, *(len(each.weights) for each in mixtures)])
    gaps = np.ascontiguousarray(np.isnan(table))
    filled, step = np.ascontiguousarray(np.where(gaps, 0.0, table)), max(_LEAST_ROWS, _CACHED_NUMBERS // means.size)

    def fill(start: int) -> None:
        rows = slice(start, start + _TASK_ROWS)
        _fill(filled[rows], gaps[rows], precision, means, centres, bases, edges, step)

    thread_map(fill, range(0, len(table), _TASK_ROWS))
    if not np.isfinite(filled).all():
        raise np.linalg.LinAlgError(OUT_OF_RANGE)
    return filled


@compiled
def _fill(
    rows: Array, gaps: Mask, precision: Array, means: Array, centres: Array, bases: Array, edges: Indices, step: int
) -> None:
    """With z the row less a mean and zeros in its gaps, the fills are the step that minimises z'Pz over the gaps."""
    d, lanes = means.shape
    most = gaps.sum(axis=1).max()
    factor, solved, logs = np.empty((most, most, lanes)), np.empty((most, lanes)), np.empty(lanes)
    for start in range(0, len(rows), step):
        products = np.dot(rows[start : start + step], precision.reshape(d, d * lanes)).reshape(-1, d, lanes)
        for row, pulls in enumerate(products, start):
            for c in range(lanes):
                logs[c] = bases[c]
            for j in range(d):
                value = rows[row, j]
                for c in range(lanes):
                    pulls[j, c] -= centres[j, c]
                    logs[c] -= (value - means[j, c]) * pulls[j, c] / 2
            columns = np.flatnonzero(gaps[row])
            _solve_gaps(precision, pulls, columns, factor, solved, logs)
            _as_shares(logs, edges)
            for i, gap in enumerate(columns):
                for c in range(lanes):
                    rows[row, gap] -= logs[c] * solved[i, c]


@compiled
def _solve_gaps(precision: Array, pulls: Array, columns: Indices, factor: Array, solved: Array, logs: Array) -> None:
    """Solve by LDL', with L below the factor's diagonal, 1/D on it and LD above. Integrate the gaps out of `logs`."""
    lanes, determinants = len(logs), np.ones(len(logs))
    for i in range(len(columns)):
        for j in range(i + 1):
            entry, given = factor[j, i], precision[columns[i], columns[j]]
            for c in range(lanes):
                entry[c] = given[c]
            for m in range(j):
                _subtract_product(entry, factor[m, i], factor[j, m])
            if j < i:
                for c in range(lanes):
                    factor[i, j, c] = entry[c] * factor[j, j, c]
        pivot, own, pull = factor[i, i], solved[i], pulls[columns[i]]
        for c in range(lanes):
            determinants[c] *= pivot[c]
            pivot[c], own[c] = 1 / pivot[c], pull[c]
        for m in range(i):
            _subtract_product(own, factor[m, i], solved[m])
        for c in range(lanes):
            logs[c] += own[c] * own[c] * pivot[c] / 2
            own[c] *= pivot[c]
    for i in range(len(columns) - 1, 0, -1):
        for m in range(i):
            _subtract_product(solved[m], factor[i, m], solved[i])
    for c in range(lanes):
        logs[c] -= np.log(determinants[c]) / 2


@compiled
def _subtract_product(total: Array, left: Array, right: Array) -> None:
    for c in range(len(total)):
        total[c] -= left[c] * right[c]


@compiled
def _as_shares(logs: Array, edges: Indices) -> None:
    """Each mixture's chances, over the number of mixtures."""
    for m in range(len(edges) - 1):
        own, total = logs[edges[m] : edges[m + 1]], 0.0
        top = own.max()
        for c in range(len(own)):
            own[c] = np.exp(own[c] - top)
            total += own[c]
        for c in range(len(own)):
            own[c] /= total * (len(edges) - 1)
