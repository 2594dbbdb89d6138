"""The E-step: what a normal distribution says of each row's gaps, given its other cells.

A row with k gaps costs a k×k Cholesky factor of the precision matrix. A row that is mostly gaps works
from the covariance of its observed cells instead. Rows with one pattern share the factor.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import lapack

from rifle_cvx.support.checks import Array, Indices, Mask
from rifle_cvx.support.compiled import cholesky_in_place, cholesky_solve_in_place, compiled
from rifle_cvx.support.patterns import Patterns
from rifle_cvx.support.threads import thread_map


@dataclass(frozen=True)
class Expectation:
    """`filled` holds the rows less the mean, with each gap at its conditional mean.

    `spread` is the sum of the rows' conditional covariances, and `deviance` is −2 log-likelihood of the
    observed cells, up to a constant.
    """

    filled: Array
    spread: Array
    deviance: float
    precision: Array
    log_det: float


def step_work(patterns: Patterns) -> float:
    """About how many arithmetic operations one E-step takes, counting those of matrix products as less."""
    n, d = len(patterns.order), patterns.seen.shape[1]
    observed = patterns.seen.sum(axis=1)
    return float((np.minimum(observed, d - observed) ** 3.0).sum()) + n * d * d / 4 + d**3


class GappyRows:
    """A table prepared for repeated E-steps."""

    def __init__(self, table: Array) -> None:
        self.seen = ~np.isnan(table)
        self.values = np.where(self.seen, table, 0.0)
        self.patterns = Patterns.of(self.seen)
        self._sparse = 2 * self.seen.sum(axis=1) < table.shape[1]
        self._chunks = self.patterns.chunks(4 * step_work(self.patterns))

    def expect(self, mean: Array, covariance: Array) -> Expectation | None:
        """The E-step, or None if the covariance is not positive definite."""
        factor, failed = lapack.dpotrf(covariance, lower=True)
        if failed:
            return None
        log_det = 2 * float(np.log(factor.diagonal()).sum())
        precision = _mirrored(lapack.dpotri(factor, lower=True)[0])
        filled = (self.values - mean) * self.seen
        pulls = filled @ precision
        groups = self.patterns

        def run(chunk: tuple[int, int]) -> tuple[Array, Array, float]:
            starts = groups.starts[chunk[0] : chunk[1] + 1]
            seen = groups.seen[chunk[0] : chunk[1]]
            return _condition(seen, starts, groups.order, covariance, precision, log_det, filled, pulls)

        spreads, explains, deviances = zip(*thread_map(run, self._chunks), strict=True)
        spread, explained = (_mirrored(reduce(np.add, parts)) for parts in (spreads, explains))
        deviance = sum(deviances)
        if not np.isfinite(deviance):
            return None
        if self._sparse.any():
            filled[self._sparse] = filled[self._sparse] @ covariance
            spread += self._sparse.sum() * covariance - covariance @ explained @ covariance
        return Expectation(filled, spread, deviance, precision, log_det)


def _mirrored(lower: Array) -> Array:
    return np.ascontiguousarray(lower + np.tril(lower, -1).T)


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
    filled: Array,
    pulls: Array,
) -> tuple[Array, Array, float]:
    """Fill the gaps of dense rows. Sparse rows get Σ_oo⁻¹ x_o, which the caller multiplies by Σ."""
    d = len(covariance)
    spread, explained = np.zeros((d, d)), np.zeros((d, d))
    factor, scratch = np.empty((d, d)), np.empty((d, d))
    columns, solved = np.empty(d, dtype=np.intp), np.empty(d)
    deviance = 0.0
    for g in range(len(seen)):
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
            return spread, explained, np.inf
        size = float(starts[g + 1] - starts[g])
        _add_inverse(factor, k, scratch, columns, size, explained if sparse else spread)
        for i in range(k):
            deviance += 2 * size * np.log(factor[i, i])
        for row in order[starts[g] : starts[g + 1]]:
            given = filled[row] if sparse else pulls[row]
            if not sparse:
                deviance += log_det
                for j in range(d):
                    deviance += filled[row, j] * given[j]
            for i in range(k):
                solved[i] = given[columns[i]]
            cholesky_solve_in_place(factor, k, solved)
            sign = 1.0 if sparse else -1.0
            for i in range(k):
                deviance += sign * solved[i] * given[columns[i]]
                filled[row, columns[i]] = sign * solved[i]
    return spread, explained, deviance
