"""The E-step: what a normal distribution says of each row's gaps, given its other cells.

A row with k gaps costs a k×k Cholesky factor of the precision matrix. A row that is mostly gaps works
from the covariance of its observed cells instead. Rows with one pattern share the factor, and rows
with rare patterns and small factors go side by side.
"""

from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
from scipy.linalg import lapack

from rifle_cvx._utils.batched_cholesky import MOST_ORDER, factor_lanes, invert_lanes, solve_lanes
from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx._utils.patterns import Patterns
from rifle_cvx._utils.threads import thread_map
from rifle_cvx._utils.weights import Weights

# A pattern with more rows than this is worth a factor of its own.
_RARE_ROWS, _LANES = 3, 32
_TASK_WORK, _MOST_TASKS = 1e6, 8


@dataclass(frozen=True)
class Expectation:
    """`filled` holds the rows less the mean, with each gap at its conditional mean.

    `spread` is the sum of the rows' conditional covariances, and `deviances` is −2 log-likelihood of each
    row's observed cells, up to a constant.
    """

    filled: Array
    spread: Array
    deviances: Array
    precision: Array


def step_work(patterns: Patterns) -> float:
    """About how many arithmetic operations one E-step takes, counting those of matrix products as less."""
    n, d = len(patterns.order), patterns.seen.shape[1]
    observed = patterns.seen.sum(axis=1)
    return float((np.minimum(observed, d - observed) ** 3.0).sum()) + n * d * d / 4 + d**3


class GappyRows:
    """A table prepared for repeated E-steps. A fit to it counts each row `weights` times."""

    def __init__(self, table: Array, weights: Weights = None) -> None:
        self.weights = weights
        self.seen = np.ascontiguousarray(~np.isnan(table))
        self.values = np.ascontiguousarray(np.where(self.seen, table, 0.0))
        self._sparse = 2 * self.seen.sum(axis=1) < table.shape[1]

    @cached_property
    def patterns(self) -> Patterns:
        return Patterns.of(self.seen)

    @cached_property
    def _tasks(self) -> list[partial[tuple[Array, Array, bool]]]:
        """They depend on the table alone, never on the thread count, so that sums are reproducible."""
        groups, d = self.patterns, self.seen.shape[1]
        observed, sizes = np.count_nonzero(groups.seen, axis=1), np.diff(groups.starts)
        orders = np.minimum(observed, d - observed)
        is_rare = (sizes <= _RARE_ROWS) & (orders <= MOST_ORDER)
        in_lanes = np.repeat(is_rare, sizes)
        shared = Patterns(groups.seen[~is_rare], groups.order[~in_lanes], np.append(0, sizes[~is_rare].cumsum()))
        tasks = [
            partial(_condition, shared.seen[first:last], shared.starts[first : last + 1], shared.order)
            for first, last in (shared.chunks(4 * step_work(shared)) if len(shared.order) or not len(sizes) else ())
        ]
        if is_rare.any():
            counts = np.repeat(observed[is_rare], sizes[is_rare])
            order = counts.argsort(kind="stable")
            rows, counts = groups.order[in_lanes][order], counts[order]
            parts = int(np.clip((orders[is_rare] ** 3.0 / 2 + 300).sum() / _TASK_WORK, 1, _MOST_TASKS))
            tasks += map(
                partial(partial, _condition_lanes, self.seen),
                np.array_split(rows, parts),
                np.array_split(counts, parts),
            )
        return tasks

    def expect(
        self, mean: Array, covariance: Array, *, with_spread: bool = True, weights: Array | None = None
    ) -> Expectation | None:
        """The E-step, or None if the covariance is not positive definite. `weights` count the rows in the spread."""
        inverted = inverse_and_log_det(covariance)
        if inverted is None:
            return None
        precision, log_det = inverted
        filled = _centred(self.values, self.seen, np.array(mean, dtype=np.float64))
        deviances = np.zeros(len(filled))
        weights = np.full(len(filled), float(with_spread)) if weights is None else weights
        spread = self._run(covariance, precision, log_det, weights, filled, filled @ precision, deviances)
        if spread is None or not np.isfinite(deviances.sum()):
            return None
        if self._sparse.any():
            filled[self._sparse] = filled[self._sparse] @ covariance
        return Expectation(filled, spread, deviances, precision)

    def weighted_spread(self, covariance: Array, precision: Array, weights: Array) -> Array | None:
        """The sum of the rows' conditional covariances, each counted `weights` times."""
        nothing = np.empty((0, len(covariance)))
        return self._run(covariance, precision, 0.0, weights, nothing, nothing, np.empty(0))

    def _run(self, covariance: Array, precision: Array, log_det: float, weights: Array, *rows: Array) -> Array | None:
        arguments = np.ascontiguousarray(covariance), precision, log_det, weights, *rows
        spreads, explains, factored = zip(*thread_map(lambda task: task(*arguments), self._tasks), strict=True)
        if not all(factored):
            return None
        spread = _mirrored(reduce(np.add, spreads))
        if sparse_weight := weights @ self._sparse:
            spread += sparse_weight * covariance - covariance @ _mirrored(reduce(np.add, explains)) @ covariance
        return spread


def inverse_and_log_det(covariance: Array) -> tuple[Array, float] | None:
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        return None
    return _mirrored(lapack.dpotri(factor, lower=True)[0]), 2 * float(np.log(factor.diagonal()).sum())


def _mirrored(lower: Array) -> Array:
    """A symmetric matrix from its lower triangle; the upper one must be zero."""
    whole = np.add(lower, lower.T, order="C")
    whole.reshape(-1)[:: len(lower) + 1] /= 2
    return whole


@compiled
def _centred(values: Array, seen: Mask, mean: Array) -> Array:
    found = np.empty(values.shape)
    for i in range(len(values)):
        for j in range(len(mean)):
            found[i, j] = (values[i, j] - mean[j]) * seen[i, j]
    return found


@compiled
def _add_inverse(factor: Array, k: int, scratch: Array, columns: Indices, weight: float, total: Array) -> None:
    """Add weight·(LL')⁻¹ to the lower triangle of `total`, at `columns`."""
    for j in range(k):  # Row j of the scratch becomes column j of L⁻¹.
        column = scratch[j]
        column[:j] = 0.0
        column[j] = 1.0 / factor[j, j]
        for i in range(j + 1, k):
            left, right = factor[i, j:i], column[j:i]
            value = 0.0
            for m in range(i - j):
                value += left[m] * right[m]
            column[i] = -value / factor[i, i]
    for i in range(k):
        left, out = scratch[i, i:k], total[columns[i]]
        for j in range(i + 1):
            right = scratch[j, i:k]
            value = 0.0
            for m in range(k - i):
                value += left[m] * right[m]
            out[columns[j]] += weight * value


@compiled
def _condition(
    seen: Mask,
    starts: Indices,
    order: Indices,
    covariance: Array,
    precision: Array,
    log_det: float,
    weights: Array,
    filled: Array,
    pulls: Array,
    deviances: Array,
) -> tuple[Array, Array, bool]:
    """Fill the gaps of dense rows. Sparse rows get Σ_oo⁻¹ x_o, which the caller multiplies by Σ.

    With no rows in `filled`, only the weighted spread is computed.
    """
    d = len(covariance)
    spread, explained = np.zeros((d, d)), np.zeros((d, d))
    factor, scratch = np.empty((d, d)), np.empty((d, d))
    columns, solved = np.empty(d, dtype=np.intp), np.empty(d)
    for g in range(len(seen)):
        members, size = order[starts[g] : starts[g + 1]], 0.0
        for row in members:
            size += weights[row]
        if size == 0 and len(filled) == 0:
            continue
        sparse = 2 * seen[g].sum() < d
        source = covariance if sparse else precision
        k = 0
        for j in range(d):
            if seen[g, j] == sparse:
                columns[k] = j
                k += 1
        for i in range(k):
            for j in range(i + 1):
                factor[i, j] = source[columns[i], columns[j]]
        if not cholesky_in_place(factor, k):
            return spread, explained, False
        if size > 0:
            _add_inverse(factor, k, scratch, columns, size, explained if sparse else spread)
        if len(filled) == 0:
            continue
        shared = 0.0 if sparse else log_det
        for i in range(k):
            shared += 2 * np.log(factor[i, i])
        for row in members:
            given, deviance = filled[row] if sparse else pulls[row], shared
            if not sparse:
                for j in range(d):
                    deviance += filled[row, j] * given[j]
            for i in range(k):
                solved[i] = given[columns[i]]
            cholesky_solve_in_place(factor, k, solved)
            sign = 1.0 if sparse else -1.0
            for i in range(k):
                deviance += sign * solved[i] * given[columns[i]]
                filled[row, columns[i]] = sign * solved[i]
            deviances[row] = deviance
    return spread, explained, True


@compiled
def _condition_lanes(
    seen: Mask,
    rows: Indices,
    counts: Indices,
    covariance: Array,
    precision: Array,
    log_det: float,
    weights: Array,
    filled: Array,
    pulls: Array,
    deviances: Array,
) -> tuple[Array, Array, bool]:
    """As `_condition`, with a lane for each row. The `rows` are in order of their `counts` of observed cells."""
    d, place = len(covariance), 0
    spread, explained = np.zeros((d, d)), np.zeros((d, d))
    most = min(d // 2, MOST_ORDER)
    factor, solved = np.empty((most, most, _LANES)), np.empty((most, _LANES))
    columns, members = np.empty((_LANES, most + 1), dtype=np.uint32), np.empty(_LANES, dtype=np.intp)
    while place < len(rows):
        count, n, mass = counts[place], 0, 0.0
        while place < len(rows) and counts[place] == count and n < _LANES:
            members[n], mass = rows[place], mass + weights[rows[place]]
            n += len(filled) > 0 or weights[rows[place]] > 0
            place += 1
        sparse, k = 2 * count < d, min(count, d - count)
        source, total, givens = (covariance, explained, filled) if sparse else (precision, spread, pulls)
        for c in range(n):
            found = 0
            for j in range(d):
                columns[c, found] = j
                found += seen[members[c], j] == sparse
        for i in range(k):
            for j in range(i, k):
                for c in range(n):
                    factor[i, j, c] = source[columns[c, j], columns[c, i]]
        log_dets = factor_lanes(factor, k, n)
        if not np.isfinite(log_dets.sum()):
            return spread, explained, False
        if len(filled):
            for c in range(n):
                row, deviance = members[c], log_dets[c]
                for i in range(k):
                    solved[i, c] = givens[row, columns[c, i]]
                if not sparse:
                    for j in range(d):
                        deviance += filled[row, j] * pulls[row, j]
                deviances[row] = deviance if sparse else deviance + log_det
            forms, sign = solve_lanes(factor, k, n, solved), 1.0 if sparse else -1.0
            for c in range(n):
                deviances[members[c]] += sign * forms[c]
                for i in range(k):
                    filled[members[c], columns[c, i]] = sign * solved[i, c]
        if mass > 0:
            invert_lanes(factor, k, n)
            for c in range(n):
                weight = weights[members[c]]
                for j in range(k):
                    for i in range(j + 1):
                        total[columns[c, j], columns[c, i]] += weight * factor[i, j, c]
    return spread, explained, True
