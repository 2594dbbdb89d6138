"""Each class's mean and covariance, from a standardised table whose labels may be missing too."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks, sampled_weights
from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.weights import Weights, among, as_rows
from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.moments.em import Effort, Normal, fit_normal
from rifle_cvx.moments.mixture import Mixture, maximised, refined
from rifle_cvx.moments.pairwise import weighted_sums
from rifle_cvx.moments.scores import invertible
from rifle_cvx.preprocessing.scaler import Units

_CLASS_STEPS = 15
_POSTERIOR_STEPS = 10


class _Part(NamedTuple):
    """A block of rows, how much each belongs to each class, and their weights."""

    rows: Array
    members: Array | Mask
    weights: Weights

    @classmethod
    def of(cls, count: int, block: Array, weights: Weights = None) -> "_Part":
        return cls(block[:, :-1], block[:, -1:] == np.arange(count), weights)

    def shares(self, power: int = 1) -> Array:
        """Of each class in each row, by a power of the row's weight."""
        shares = self.members.T.astype(np.float64)
        return shares if self.weights is None else shares * self.weights**power

    def cells(self, *powers: int) -> Array:
        """Each class's shares, summed over the cells that each column has."""
        seen = ~np.isnan(self.rows)
        if self.weights is None:
            return np.array([self.shares() @ seen] * len(powers))
        return np.array([self.shares(power) @ seen for power in powers])


@dataclass(frozen=True, eq=False)
class Classes:
    """`shared` gives every class the covariance within classes, and `counts` its cells in each column.

    Those come from every row. The rest comes from `table`, which is the `sampled` share of the rows;
    `codes` has each one's class, or −1, and `weights` its weight. Weighted `counts` are effective ones.
    """

    table: Array
    codes: Indices
    method: str
    shared: Mixture
    counts: Array
    sampled: float = 1.0
    weights: Weights = None

    @classmethod
    def of(
        cls,
        table: Array,
        codes: Indices,
        count: int,
        method: str,
        effort: Effort,
        whole: Blocks | None = None,
        weights: Weights = None,
    ) -> "Classes":
        """`whole` has the rows that `table` is a sample of, with the codes as a last column. `weights` are for all."""
        weights = as_rows(weights)
        if whole is None:
            parts = Blocks([_Part(table, codes[:, None] == np.arange(count), weights)])
        else:
            parts = whole.map(partial(_Part.of, count), *whole.along(weights))
        shared = _jointly_normal(parts, effort, weights) if method == "em" else _pairwise(parts, shared=True)
        sampled = 1.0 if whole is None else len(table) / whole.n_rows
        return cls(table, codes, method, shared, _counts(parts), sampled, sampled_weights(weights, len(table)))

    @cached_property
    def separate(self) -> Mixture:
        """A covariance for each class. EM shrinks it towards the shared one, by as many rows as columns."""
        if self.method == "pairwise":
            return _pairwise(Blocks([_Part(self.table, self._members, self.weights)]), shared=False)
        found, within = [], self.shared.covariances[0]
        for mean, members in zip(self.shared.means, self._members.T, strict=True):
            one = Mixture(np.ones(1), mean[None], within[None])
            rows = GappyRows(self.table[members], as_rows(among(self.weights, members)))
            found.append(refined(one, rows, _CLASS_STEPS, within, len(within)) if members.any() else one)
        # A mean from few cells is better taken from the joint fit, which shrinks it.
        return replace(self.shared, covariances=np.concatenate([each.covariances for each in found]))

    def with_posterior_labels(self) -> "Classes":
        """EM over the missing labels: each unlabelled row counts for a class by its Gaussian posterior."""
        rows, mixture = GappyRows(self.table, self.weights), self.shared
        allowed = self._members | (self.codes < 0)[:, None]
        for _ in range(_POSTERIOR_STEPS):
            within = invertible(mixture.covariances[0])
            mixture = _tied(mixture, within)
            posterior = mixture.posterior(rows, allowed)
            parts = Blocks([_Part(self.table, posterior.responsibilities, self.weights)])
            if self.method == "pairwise":
                mixture = _pairwise(parts, shared=True)
            else:
                mixture = maximised(mixture, rows, posterior, np.diag(within.diagonal()), 1.0)
                mixture = _tied(mixture, np.tensordot(mixture.weights, mixture.covariances, 1))
        codes = posterior.responsibilities.argmax(axis=1)
        return Classes(self.table, codes, self.method, mixture, _counts(parts), weights=self.weights)

    @cached_property
    def whole(self) -> Normal:
        """One normal distribution for all rows, to condition on when a row has gaps."""
        pooled = self.shared.pooled()
        return Normal(pooled.mean, invertible(pooled.covariance))

    def residuals(self, code: int | None) -> tuple[Array, Weights]:
        """The rows of one class, or of all, less their class's mean; and their weights."""
        rows = self.codes >= 0 if code is None else self.codes == code
        return self.table[rows] - self.shared.means[self.codes[rows]], among(self.weights, rows)

    @property
    def _members(self) -> Mask:
        return self.codes[:, None] == np.arange(len(self.shared.weights))


def _shares(sizes: Array) -> Array:
    # A fold can hold out a class's only row.
    sizes = np.maximum(sizes, 1e-3)
    return sizes / sizes.sum()


def _counts(parts: Blocks[_Part]) -> Array:
    mass, squared = parts.total(lambda part: part.cells(1, 2))
    return mass * (mass / np.where(squared > 0, squared, 1.0))


def _tied(mixture: Mixture, covariance: Array) -> Mixture:
    return replace(mixture, covariances=np.broadcast_to(covariance, mixture.covariances.shape))


def _jointly_normal(parts: Blocks[_Part], effort: Effort, weights: Weights) -> Mixture:
    """Fit one normal to the table and the class indicators, and condition on those.

    With every label present that is the maximum-likelihood fit of a shared covariance. Rows without a
    label still inform the covariance of the columns.
    """
    sizes = parts.total(lambda part: part.shares().sum(axis=1))
    shares = sizes / sizes.sum()
    units = Units(shares, np.sqrt(shares * (1 - shares)))

    def joined(part: _Part) -> Array:
        rows, members, _ = part
        return np.hstack([rows, units.standardise(np.where(members.any(axis=1, keepdims=True), members, np.nan))])

    fit = fit_normal(parts.map(joined), effort, weights=weights)
    count, d = len(sizes), len(fit.mean) - len(sizes)
    slopes = np.linalg.solve(fit.covariance[d:, d:], fit.covariance[d:, :d])
    corners = units.standardise(np.eye(count)) * (units.scale > 0)
    within = fit.covariance[:d, :d] - fit.covariance[:d, d:] @ slopes
    covariances = np.broadcast_to((within + within.T) / 2, (count, d, d))
    return Mixture(_shares(sizes), fit.mean[:d] + (corners - fit.mean[d:]) @ slopes, covariances)


def _pairwise(parts: Blocks[_Part], *, shared: bool) -> Mixture:
    """A column that a class lacks gets the overall mean and variance."""

    def first_sums(part: _Part) -> tuple[Array, Array, Array]:
        shares = part.shares()
        return shares.sum(axis=1), part.cells(0, 1), shares @ np.nan_to_num(part.rows)

    def second_sums(part: _Part) -> Array:
        classes = zip(means, part.shares(), strict=True)
        return np.array([weighted_sums(part.rows[share > 0] - mean, share[share > 0])[1:] for mean, share in classes])

    sizes, (cells, mass), sums = parts.total(first_sums)
    means = sums / np.where(cells > 1e-9, mass, 1e-9)
    products, counts = parts.total(second_sums).swapaxes(0, 1)
    known = (cells[:, None] > 1) & (cells[..., None] > 1) & (counts > 0)
    covariances = np.where(known, products / np.maximum(counts, 1e-300), np.eye(means.shape[1]))
    mixture = Mixture(_shares(sizes), means, covariances)
    return _tied(mixture, np.tensordot(mixture.weights, covariances, 1)) if shared else mixture
