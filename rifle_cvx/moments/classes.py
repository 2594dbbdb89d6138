"""Each class's mean and covariance, from a standardised table whose labels may be missing too."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.moments.em import Effort, Normal, fit_normal
from rifle_cvx.moments.mixture import Mixture, maximised, refined
from rifle_cvx.moments.pairwise import weighted_moments
from rifle_cvx.moments.scores import invertible
from rifle_cvx.moments.units import Units
from rifle_cvx.support.checks import Array, Indices, Mask

_CLASS_STEPS = 15
_POSTERIOR_STEPS = 10


@dataclass(frozen=True, eq=False)
class Classes:
    """`codes` is each row's class, or −1. `shared` gives every class the covariance within classes."""

    table: Array
    codes: Indices
    method: str
    shared: Mixture

    @classmethod
    def of(cls, table: Array, codes: Indices, count: int, method: str, effort: Effort) -> "Classes":
        members = codes[:, None] == np.arange(count)
        if method == "em":
            return cls(table, codes, method, _jointly_normal(table, members, effort))
        return cls(table, codes, method, _pairwise(table, members.astype(np.float64), shared=True))

    @cached_property
    def separate(self) -> Mixture:
        """A covariance for each class. EM shrinks it towards the shared one, by as many rows as columns."""
        if self.method == "pairwise":
            return _pairwise(self.table, self._members.astype(np.float64), shared=False)
        found, within = [], self.shared.covariances[0]
        for mean, members in zip(self.shared.means, self._members.T, strict=True):
            one = Mixture(np.ones(1), mean[None], within[None])
            found.append(
                refined(one, GappyRows(self.table[members]), _CLASS_STEPS, within, len(within))
                if members.any()
                else one
            )
        # A mean from few cells is better taken from the joint fit, which shrinks it.
        return replace(self.shared, covariances=np.concatenate([each.covariances for each in found]))

    def with_posterior_labels(self) -> "Classes":
        """EM over the missing labels: each unlabelled row counts for a class by its Gaussian posterior."""
        rows, mixture = GappyRows(self.table), self.shared
        allowed = self._members | (self.codes < 0)[:, None]
        for _ in range(_POSTERIOR_STEPS):
            within = invertible(mixture.covariances[0])
            mixture = _tied(mixture, within)
            posterior = mixture.posterior(rows, allowed)
            if self.method == "pairwise":
                mixture = _pairwise(self.table, posterior.responsibilities, shared=True)
            else:
                mixture = maximised(mixture, rows, posterior, np.diag(within.diagonal()), 1.0)
                mixture = _tied(mixture, np.tensordot(mixture.weights, mixture.covariances, 1))
        return Classes(self.table, posterior.responsibilities.argmax(axis=1), self.method, mixture)

    @cached_property
    def whole(self) -> Normal:
        """One normal distribution for all rows, to condition on when a row has gaps."""
        pooled = self.shared.pooled()
        return Normal(pooled.mean, invertible(pooled.covariance))

    @cached_property
    def counts(self) -> Array:
        """For each class, the cells that it has in each column."""
        return self._members.T.astype(np.float64) @ ~np.isnan(self.table)

    def residuals(self, code: int | None) -> Array:
        """The rows of one class, or of all, less their class's mean."""
        rows = self.codes >= 0 if code is None else self.codes == code
        return self.table[rows] - self.shared.means[self.codes[rows]]

    @property
    def _members(self) -> Mask:
        return self.codes[:, None] == np.arange(len(self.shared.weights))


def _shares(sizes: Array) -> Array:
    # A fold can hold out a class's only row.
    sizes = np.maximum(sizes, 1e-3)
    return sizes / sizes.sum()


def _tied(mixture: Mixture, covariance: Array) -> Mixture:
    return replace(mixture, covariances=np.broadcast_to(covariance, mixture.covariances.shape))


def _jointly_normal(table: Array, members: Mask, effort: Effort) -> Mixture:
    """Fit one normal to the table and the class indicators, and condition on those.

    With every label present that is the maximum-likelihood fit of a shared covariance. Rows without a
    label still inform the covariance of the columns.
    """
    d, count = table.shape[1], members.shape[1]
    indicators = np.where(members.any(axis=1, keepdims=True), members, np.nan)
    units = Units.of(indicators)
    fit = fit_normal(np.hstack([table, units.standardise(indicators)]), effort)
    slopes = np.linalg.solve(fit.covariance[d:, d:], fit.covariance[d:, :d])
    corners = units.standardise(np.eye(count)) * (units.scale > 0)
    within = fit.covariance[:d, :d] - fit.covariance[:d, d:] @ slopes
    covariances = np.broadcast_to((within + within.T) / 2, (count, d, d))
    return Mixture(_shares(members.sum(axis=0)), fit.mean[:d] + (corners - fit.mean[d:]) @ slopes, covariances)


def _pairwise(table: Array, responsibilities: Array, *, shared: bool) -> Mixture:
    """A column that a class lacks gets the overall mean, 0, and the overall variance, 1."""
    seen, d = ~np.isnan(table), table.shape[1]
    counts = responsibilities.T @ seen
    means = responsibilities.T @ np.nan_to_num(table) / np.maximum(counts, 1e-9)
    weights, covariances = _shares(responsibilities.sum(axis=0)), []
    for mean, counted, cells in zip(means, responsibilities.T, counts, strict=True):
        second = weighted_moments(table[counted > 0] - mean, counted[counted > 0])[1]
        known = np.outer(cells > 1, cells > 1) & ~np.isnan(second)
        covariances.append(np.where(known, second, np.eye(d)))
    mixture = Mixture(weights, means, np.array(covariances))
    return _tied(mixture, np.tensordot(weights, mixture.covariances, 1)) if shared else mixture
