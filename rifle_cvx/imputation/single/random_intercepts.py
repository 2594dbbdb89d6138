"""EM for the multivariate random-intercept model, with missing values.

Row i of cluster c is x = a_c + e, with a_c ~ N(μ, B) and e ~ N(0, W). Let Qᵢ be the inverse of W's block for the
row's observed values, padded with zeros. The E-step finds each cluster's posterior covariance and mean,

    V_c = (B⁻¹ + Σᵢ Qᵢ)⁻¹,    â_c = μ + V_c Σᵢ Qᵢ(xᵢ − μ),

and â_c is the best linear unbiased predictor of a_c. With rᵢ = Qᵢ(xᵢ − â_c), the M-step is

    μ ← mean(â_c),    B ← cov(â_c) + mean(V_c),    W ← W + W mean(rᵢrᵢ' + QᵢV_cQᵢ − Qᵢ) W.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.seeds import private_stream

# When EM stops. The covariances only set how far cluster means are shrunk, so they need little precision.
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 60
# To limit time, the covariances come from a sample of rows, each of which costs about d³ operations an iteration.
_MAX_WORK = 2e8
_MIN_SAMPLED_ROWS = 1000
_MAX_SAMPLED_ROWS = 10_000
# A sampled cluster keeps about this many rows, if it has them, so that it shows the variation within clusters.
_MIN_ROWS_PER_CLUSTER = 20
# A row may need a d×d matrix of its own, so rows are taken in chunks of about this many numbers, to limit memory.
_NUMBERS_PER_CHUNK = 2_000_000
# Stands for a variance of 0, which could not be inverted.
_MIN_VARIANCE = 1e-6


class _ClusterChunk(NamedTuple):
    """The rows of some whole clusters, whose `codes` start from 0.

    `patterns` marks the observed terms of each missingness pattern, and `row_patterns` has each row's pattern.
    `counts` (clusters, patterns) has how many rows of each cluster have each pattern.
    """

    table: Array
    codes: Indices
    patterns: Mask
    row_patterns: Indices
    counts: sparse.csr_array


class _ClusterPosterior(NamedTuple):
    """Each cluster's â and V, and each missingness pattern's Q."""

    means: Array
    covariances: Array
    noise_precisions: Array


@dataclass(frozen=True, eq=False)
class RandomInterceptModel:
    """The model's μ, B and W, for standardised terms. A cluster-level term is constant within each cluster."""

    mean: Array
    between: Array
    within: Array
    is_cluster_level: Mask

    def __post_init__(self) -> None:
        square = self.is_cluster_level.shape + self.is_cluster_level.shape
        check_shapes(self, mean=self.is_cluster_level.shape, between=square, within=square)

    @classmethod
    def fit(cls, table: Array, codes: Indices, shared: Mask) -> "RandomInterceptModel":
        """Run EM on a sample of the clusters, starting with half of each variance between them and half within.

        `table` is standardised (rows, terms), `codes` has each row's cluster, and `shared` marks the cluster-level
        terms, whose variance is all between clusters.
        """
        d = table.shape[1]
        n_sampled = int(np.clip(_MAX_WORK / max(d, 1) ** 3, _MIN_SAMPLED_ROWS, _MAX_SAMPLED_ROWS))
        rows = _sample_clusters(codes, n_sampled)
        chunks = list(_chunks(table[rows], codes[rows], shared))
        between = np.diag(np.where(shared, 1, 0.5))
        within = np.diag(np.where(shared, _MIN_VARIANCE, 0.5))
        model = cls(np.zeros(d), between, within, shared)
        for _ in range(_MAX_ITERATIONS):
            previous = model
            model = previous._em_step(chunks)
            deviations = np.sqrt(model.within.diagonal())
            between_change = model.between - previous.between
            within_change = (model.within - previous.within) / np.outer(deviations, deviations)
            if np.abs([between_change, within_change]).max(initial=0) < _TOLERANCE:
                break
        return model

    def cluster_means(self, table: Array, codes: Indices) -> Array:
        """Return each cluster's posterior mean given its rows, in the order of the codes."""
        return np.vstack([self._posterior(chunk).means for chunk in _chunks(table, codes, self.is_cluster_level)])

    def _posterior(self, chunk: _ClusterChunk) -> _ClusterPosterior:
        """Take the module's E-step for one chunk."""
        d = len(self.mean)
        both_observed = chunk.patterns[:, :, None] & chunk.patterns[:, None, :]
        # With the identity in place of the missing terms' rows and columns, the observed block is inverted alone.
        precisions = np.linalg.inv(np.where(both_observed, self.within, np.eye(d))) * both_observed
        residual_sums = np.zeros((chunk.counts.shape[0], d))
        np.add.at(residual_sums, chunk.codes, _weighted_residuals(precisions, chunk, self.mean))
        covariances = np.linalg.inv(np.linalg.inv(self.between) + _matrix_sums(chunk.counts, precisions))
        means = self.mean + (covariances * residual_sums[:, None, :]).sum(axis=2)
        return _ClusterPosterior(means, covariances, precisions)

    def _em_step(self, chunks: list[_ClusterChunk]) -> "RandomInterceptModel":
        """Take one E-step and one M-step. `within_score` accumulates Σᵢ (rᵢrᵢ' + QᵢV_cQᵢ − Qᵢ)."""
        chunk_means = []
        covariance_sum = np.zeros_like(self.between)
        within_score = np.zeros_like(self.within)
        for chunk in chunks:
            posterior = self._posterior(chunk)
            Q = posterior.noise_precisions
            r = _weighted_residuals(Q, chunk, posterior.means[chunk.codes])
            V_by_pattern = _matrix_sums(chunk.counts.T, posterior.covariances)
            within_score += r.T @ r + (Q @ V_by_pattern @ Q).sum(axis=0)
            within_score -= _matrix_sums(chunk.counts, Q).sum(axis=0)
            chunk_means.append(posterior.means)
            covariance_sum += posterior.covariances.sum(axis=0)

        means = np.vstack(chunk_means)
        n_clusters = len(means)
        n_rows = sum(len(chunk.codes) for chunk in chunks)
        deviations = means - means.mean(axis=0)
        between = _shrunk_to_diagonal((deviations.T @ deviations + covariance_sum) / n_clusters, n_clusters)
        within = _shrunk_to_diagonal(self.within + self.within @ within_score @ self.within / n_rows, n_rows)
        # A cluster-level term has no variance or covariance within clusters.
        within = np.where(
            self.is_cluster_level | self.is_cluster_level[:, None], _MIN_VARIANCE * np.eye(len(within)), within
        )
        return RandomInterceptModel(means.mean(axis=0), between, within, self.is_cluster_level)


def _shrunk_to_diagonal(covariance: Array, count: int) -> Array:
    """Add one uncorrelated pseudo-observation to `count` real ones, so that few clusters give no singular matrix."""
    diagonal = np.diag(covariance.diagonal() + _MIN_VARIANCE * count)
    return (count * (covariance + covariance.T) / 2 + diagonal) / (count + 1)


def _matrix_sums(counts: sparse.csr_array, matrices: Array) -> Array:
    """Return Σⱼ counts[i, j]·matrices[j] for each i."""
    flat = matrices.reshape(len(matrices), matrices[0].size)
    return (counts @ flat).reshape(counts.shape[0], *matrices.shape[1:])


def _weighted_residuals(precisions: Array, chunk: _ClusterChunk, means: Array) -> Array:
    """Return Qᵢ(xᵢ − mean) for each row, a term at a time so that no row needs a copy of its matrix."""
    # Qᵢ is 0 for the missing terms, so the 0 that replaces their NaN has no effect.
    residuals = np.nan_to_num(chunk.table - means)
    total = np.zeros_like(residuals)
    for k in range(residuals.shape[1]):
        total += precisions[chunk.row_patterns, k] * residuals[:, [k]]
    return total


def _sample_clusters(codes: Indices, max_rows: int) -> Mask:
    """Mark about `max_rows` rows, by two-stage sampling: first clusters, and then rows within the large ones."""
    if len(codes) <= max_rows:
        return np.ones(len(codes), bool)
    rng = private_stream(0, "sampled clusters")
    sizes = np.bincount(codes)
    rows_per_cluster = max(_MIN_ROWS_PER_CLUSTER, max_rows // len(sizes))
    order = rng.permutation(len(sizes))
    chosen = order[np.cumsum(np.minimum(sizes, rows_per_cluster)[order]) <= max_rows]
    # Each row of a chosen cluster is kept with probability rows_per_cluster / size, or surely if that exceeds 1.
    return np.isin(codes, chosen) & (rng.random(len(codes)) * sizes[codes] < rows_per_cluster)


def _chunks(table: Array, codes: Indices, shared: Mask) -> Iterator[_ClusterChunk]:
    """Yield the rows in the order of their clusters, in chunks that never divide a cluster.

    `shared` marks the cluster-level terms.
    """
    order = np.argsort(codes, kind="stable")
    cluster_starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    chunk_numbers = cluster_starts * table.shape[1] ** 2 // _NUMBERS_PER_CHUNK
    chunk_starts = cluster_starts[np.flatnonzero(np.diff(chunk_numbers)) + 1]
    for rows in np.split(order, chunk_starts):
        is_first = np.diff(codes[rows], prepend=-1) > 0
        local_codes = np.cumsum(is_first) - 1
        # A cluster-level value is one observation, however many rows repeat it.
        values = np.where(shared & ~is_first[:, None], np.nan, table[rows])
        patterns, row_patterns = np.unique(~np.isnan(values), axis=0, return_inverse=True)
        row_patterns = row_patterns.ravel()
        counts = sparse.csr_array((np.ones(len(rows)), (local_codes, row_patterns)))
        yield _ClusterChunk(values, local_codes, patterns, row_patterns, counts)
