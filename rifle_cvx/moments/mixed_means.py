"""The conditional means of several mixtures in one pass, with a lane for each component, for rows with few gaps."""

from collections.abc import Sequence

import numpy as np

from rifle_cvx._utils.batched_cholesky import factor_lanes, solve_lanes
from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.threads import thread_map
from rifle_cvx.moments.conditional import inverse_and_log_det
from rifle_cvx.moments.mixture import OUT_OF_RANGE, Mixture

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
            for i, gap in enumerate(columns):
                for c in range(lanes):
                    solved[i, c] = pulls[gap, c]
                for m in range(i + 1):
                    for c in range(lanes):
                        factor[m, i, c] = precision[columns[m], gap, c]
            log_dets = factor_lanes(factor, len(columns), lanes)
            forms = solve_lanes(factor, len(columns), lanes, solved)
            for c in range(lanes):
                logs[c] += (forms[c] - log_dets[c]) / 2
            _as_shares(logs, edges)
            for i, gap in enumerate(columns):
                for c in range(lanes):
                    rows[row, gap] -= logs[c] * solved[i, c]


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
