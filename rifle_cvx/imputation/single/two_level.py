"""EM for clustered rows with gaps: a row is its cluster's level ~ N(mean, between), plus noise ~ N(0, within)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.seeds import private_stream

_TOLERANCE, _MOST_STEPS = 1e-3, 60
# The covariances come from a sample of about this many rows, and of at least this many in a cluster that has them.
_ROWS, _ROWS_IN_CLUSTER, _WORK = (1000, 10_000), 20, 2e8
_CHUNK_CELLS, _LEAST_VARIANCE = 2_000_000, 1e-6


class _Chunk(NamedTuple):
    """Whole clusters, numbered from 0. `counts` has how many rows of each cluster have each pattern."""

    table: Array
    codes: Indices
    seen: Mask
    pattern: Indices
    counts: sparse.csr_array


@dataclass(frozen=True, eq=False)
class TwoLevel:
    """For standardised terms. One that is `shared` is the same in all of a cluster's rows, and has no noise."""

    mean: Array
    between: Array
    within: Array
    shared: Mask

    def __post_init__(self) -> None:
        check_shapes(self, mean=self.shared.shape, between=2 * self.shared.shape, within=2 * self.shared.shape)

    @classmethod
    def fit(cls, table: Array, codes: Indices, shared: Mask) -> "TwoLevel":
        d = table.shape[1]
        rows = _sampled(codes, int(np.clip(_WORK / max(d, 1) ** 3, *_ROWS)))
        chunks = list(_chunks(table[rows], codes[rows], shared))
        model = cls(
            np.zeros(d), np.diag(np.where(shared, 1, 0.5)), np.diag(np.where(shared, _LEAST_VARIANCE, 0.5)), shared
        )
        for _ in range(_MOST_STEPS):
            last, model = model, model._stepped(chunks)
            deviations = np.sqrt(model.within.diagonal())
            changes = model.between - last.between, (model.within - last.within) / np.outer(deviations, deviations)
            if np.abs(changes).max(initial=0) < _TOLERANCE:
                break
        return model

    def levels(self, table: Array, codes: Indices) -> Array:
        """Each cluster's expected level given its rows, in the order of the codes."""
        return np.vstack([self._posterior(chunk)[0] for chunk in _chunks(table, codes, self.shared)])

    def _posterior(self, chunk: _Chunk) -> tuple[Array, Array, Array]:
        """The levels' means and covariances, and each pattern's precision of the noise, which is 0 at its gaps."""
        both, one = chunk.seen[:, :, None] & chunk.seen[:, None, :], np.eye(len(self.mean))
        precisions = np.linalg.inv(np.where(both, self.within, one)) * both
        pulls = np.zeros((chunk.counts.shape[0], len(one)))
        np.add.at(pulls, chunk.codes, _weighed(precisions, chunk, self.mean))
        spreads = np.linalg.inv(np.linalg.inv(self.between) + _summed(chunk.counts, precisions))
        return self.mean + (spreads * pulls[:, None, :]).sum(axis=2), spreads, precisions

    def _stepped(self, chunks: list[_Chunk]) -> "TwoLevel":
        found, uncertainty, score = [], 0 * self.between, 0 * self.within
        for chunk in chunks:
            levels, spreads, precisions = self._posterior(chunk)
            weighed = _weighed(precisions, chunk, levels[chunk.codes])
            score += weighed.T @ weighed + (precisions @ _summed(chunk.counts.T, spreads) @ precisions).sum(axis=0)
            score -= _summed(chunk.counts, precisions).sum(axis=0)
            found.append(levels)
            uncertainty += spreads.sum(axis=0)
        levels, n = np.vstack(found), sum(len(chunk.codes) for chunk in chunks)
        apart = levels - levels.mean(axis=0)
        between = _steadied((apart.T @ apart + uncertainty) / len(levels), len(levels))
        within = _steadied(self.within + self.within @ score @ self.within / n, n)
        within = np.where(self.shared | self.shared[:, None], _LEAST_VARIANCE * np.eye(len(within)), within)
        return TwoLevel(levels.mean(axis=0), between, within, self.shared)


def _steadied(covariance: Array, count: int) -> Array:
    """As if with one more observation in which nothing is related, so that few clusters give no singular matrix."""
    diagonal = np.diag(covariance.diagonal() + _LEAST_VARIANCE * count)
    return (count * (covariance + covariance.T) / 2 + diagonal) / (count + 1)


def _summed(counts: sparse.csr_array, matrices: Array) -> Array:
    return (counts @ matrices.reshape(len(matrices), matrices[0].size)).reshape(counts.shape[0], *matrices.shape[1:])


def _weighed(precisions: Array, chunk: _Chunk, centres: Array) -> Array:
    apart = np.nan_to_num(chunk.table - centres)
    return sum((precisions[chunk.pattern, k] * apart[:, [k]] for k in range(apart.shape[1])), 0 * apart)


def _sampled(codes: Indices, most: int) -> Mask:
    rng, sizes = private_stream(0, "sampled clusters"), np.bincount(codes)
    cap, order = max(_ROWS_IN_CLUSTER, most // len(sizes)), rng.permutation(len(sizes))
    if len(codes) <= most:
        return np.ones(len(codes), bool)
    chosen = order[np.cumsum(np.minimum(sizes, cap)[order]) <= most]
    return np.isin(codes, chosen) & (rng.random(len(codes)) * sizes[codes] < cap)


def _chunks(table: Array, codes: Indices, shared: Mask) -> Iterator[_Chunk]:
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    breaks = np.flatnonzero(np.diff(starts * table.shape[1] ** 2 // _CHUNK_CELLS)) + 1
    for rows in np.split(order, starts[breaks]):
        is_first = np.diff(codes[rows], prepend=-1) > 0
        # A shared value is one observation, however many rows repeat it.
        part, own = np.where(shared & ~is_first[:, None], np.nan, table[rows]), np.cumsum(is_first) - 1
        seen, pattern = np.unique(~np.isnan(part), axis=0, return_inverse=True)
        yield _Chunk(part, own, seen, pattern.ravel(), sparse.csr_array((np.ones(len(rows)), (own, pattern.ravel()))))
