"""Each class's mean and covariance, from a standardised table whose labels may be missing too.

This is the model of Gaussian discriminant analysis, x | class k ~ N(μₖ, Σₖ), with one Σ for all classes or one for
each. It is estimated by EM or by pairwise deletion.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.blocks import Blocks, sampled_weights
from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.weights import Weights, scale_to_effective_size, weights_of_rows
from rifle_cvx.moments.conditional import IncompleteRows
from rifle_cvx.moments.em import EMStoppingRule, Normal, fit_normal
from rifle_cvx.moments.mixture import Mixture, fit_mixture, m_step
from rifle_cvx.moments.pairwise import weighted_sums
from rifle_cvx.moments.scores import well_conditioned
from rifle_cvx.preprocessing.scaler import ColumnScaler

# EM iterations for one class's covariance, and over the missing labels. Both start from the shared fit, and every
# fold repeats them, so they trade full convergence for time.
_CLASS_ITERATIONS = 15
_LABEL_ITERATIONS = 10
# A fold can hold out a class's only row, and the class must keep a positive probability.
_MIN_CLASS_SIZE = 1e-3
# A class with less membership than this in a column has no values there.
_NEGLIGIBLE_COUNT = 1e-9


class _LabelledBlock(NamedTuple):
    """A block of rows, each row's membership of each class (0, 1 or a probability), and the rows' weights."""

    rows: Array
    membership: Array | Mask
    weights: Weights

    @classmethod
    def from_last_column(cls, n_classes: int, block: Array, weights: Weights = None) -> "_LabelledBlock":
        """Split off a last column of class codes. A row with a missing label is a member of no class."""
        return cls(block[:, :-1], block[:, -1:] == np.arange(n_classes), weights)

    def class_weights(self, power: int = 1) -> Array:
        """Return membership × weight**`power`, of shape (n_classes, n_rows)."""
        membership = self.membership.T.astype(np.float64)
        return membership if self.weights is None else membership * self.weights**power

    def observed_totals(self, *powers: int) -> Array:
        """Sum `class_weights` over each column's observed values. The shape is (len(powers), n_classes, d)."""
        observed = ~np.isnan(self.rows)
        if self.weights is None:
            counts = self.class_weights() @ observed
            return np.array([counts for _ in powers])
        return np.array([self.class_weights(power) @ observed for power in powers])


@dataclass(frozen=True, eq=False)
class ClassMoments:
    """The moments of each class, and the rows that they came from.

    `shared` has the class means and the pooled within-class covariance. `counts` has each class's number of observed
    values in each column, which with weights is an effective sample size. Those two come from every row.

    The rest comes from `table`, a sample that holds the fraction `sampled_share` of the rows. For each row of `table`,
    `codes` has its class, or −1 if its label is missing, and `weights` has its weight.
    """

    table: Array
    codes: Indices
    method: str
    shared: Mixture
    counts: Array
    sampled_share: float = 1.0
    weights: Weights = None

    @classmethod
    def of(
        cls,
        table: Array,
        codes: Indices,
        count: int,
        method: str,
        stopping_rule: EMStoppingRule,
        whole: Blocks | None = None,
        weights: Weights = None,
    ) -> "ClassMoments":
        """Estimate the moments of `count` classes.

        If `table` is a sample, `whole` has every row, with the codes as a last column. `weights` are for every row.
        """
        weights = scale_to_effective_size(weights)
        if whole is None:
            blocks = Blocks([_LabelledBlock(table, codes[:, None] == np.arange(count), weights)])
        else:
            blocks = whole.map(partial(_LabelledBlock.from_last_column, count), *whole.weight_arguments(weights))
        shared = _fit_by_em(blocks, stopping_rule, weights) if method == "em" else _fit_pairwise(blocks, shared=True)
        sampled_share = 1.0 if whole is None else len(table) / whole.n_rows
        counts = _effective_counts(blocks)
        return cls(table, codes, method, shared, counts, sampled_share, sampled_weights(weights, len(table)))

    @cached_property
    def separate(self) -> Mixture:
        """The model with a covariance for each class. EM shrinks it to the shared one, by a pseudo-row per column."""
        if self.method == "pairwise":
            return _fit_pairwise(Blocks([_LabelledBlock(self.table, self._membership, self.weights)]), shared=False)
        within = self.shared.covariances[0]
        covariances = []
        for mean, members in zip(self.shared.means, self._membership.T, strict=True):
            # A mixture of one component, which starts at the shared fit.
            normal = Mixture(np.ones(1), mean[None], within[None])
            rows = IncompleteRows(self.table[members], scale_to_effective_size(weights_of_rows(self.weights, members)))
            if members.any():
                normal = fit_mixture(normal, rows, _CLASS_ITERATIONS, target=within, prior=len(within))
            covariances.append(normal.covariances)
        # A mean from few values is better taken from the joint fit, which shrinks it.
        return replace(self.shared, covariances=np.concatenate(covariances))

    def with_posterior_labels(self) -> "ClassMoments":
        """Run EM over the missing labels: each unlabelled row counts for a class by its posterior probability.

        The result comes from `table` alone, so its `sampled_share` is 1. Its `codes` are the most probable classes.
        """
        rows = IncompleteRows(self.table, self.weights)
        allowed = self._membership | (self.codes < 0)[:, None]
        mixture = self.shared
        for _ in range(_LABEL_ITERATIONS):
            within = well_conditioned(mixture.covariances[0])
            mixture = _with_tied_covariance(mixture, within)
            posterior = mixture.posterior(rows, allowed)
            blocks = Blocks([_LabelledBlock(self.table, posterior.responsibilities, self.weights)])
            if self.method == "pairwise":
                mixture = _fit_pairwise(blocks, shared=True)
            else:
                # Each class's covariance is shrunk towards the pooled variances, by one pseudo-row.
                mixture = m_step(mixture, rows, posterior, target=np.diag(within.diagonal()), prior=1.0)
                mixture = _with_pooled_covariance(mixture)
        codes = posterior.responsibilities.argmax(axis=1)
        return ClassMoments(self.table, codes, self.method, mixture, _effective_counts(blocks), weights=self.weights)

    @cached_property
    def marginal(self) -> Normal:
        """One normal distribution for all rows, to condition on when a row is incomplete."""
        pooled = self.shared.pooled()
        return Normal(pooled.mean, well_conditioned(pooled.covariance))

    def residuals(self, code: int | None) -> tuple[Array, Weights]:
        """Return the rows of one class, or all labelled rows, less their class's mean; and their weights."""
        rows = self.codes >= 0 if code is None else self.codes == code
        return self.table[rows] - self.shared.means[self.codes[rows]], weights_of_rows(self.weights, rows)

    @property
    def _membership(self) -> Mask:
        return self.codes[:, None] == np.arange(len(self.shared.weights))


def _class_probabilities(sizes: Array) -> Array:
    sizes = np.maximum(sizes, _MIN_CLASS_SIZE)
    return sizes / sizes.sum()


def _effective_counts(blocks: Blocks[_LabelledBlock]) -> Array:
    """Return the effective sample size (Σw)²/Σw², by class and column."""
    total, squared_total = blocks.map_reduce(lambda block: block.observed_totals(1, 2))
    return total * (total / np.where(squared_total > 0, squared_total, 1.0))


def _with_tied_covariance(mixture: Mixture, covariance: Array) -> Mixture:
    """Give every class this one covariance."""
    return replace(mixture, covariances=np.broadcast_to(covariance, mixture.covariances.shape))


def _with_pooled_covariance(mixture: Mixture) -> Mixture:
    """Give every class the average of their covariances, weighted by the class probabilities."""
    return _with_tied_covariance(mixture, np.tensordot(mixture.weights, mixture.covariances, 1))


def _fit_by_em(blocks: Blocks[_LabelledBlock], stopping_rule: EMStoppingRule, weights: Weights) -> Mixture:
    """Fit one normal distribution to the table and the class indicators, and condition on the indicators.

    With every label present that is the maximum-likelihood fit of a shared covariance. Rows without a
    label still inform the covariance of the columns.
    """
    sizes = blocks.map_reduce(lambda block: block.class_weights().sum(axis=1))
    proportions = sizes / sizes.sum()
    scaler = ColumnScaler(proportions, np.sqrt(proportions * (1 - proportions)))

    def with_indicators(block: _LabelledBlock) -> Array:
        is_labelled = block.membership.any(axis=1, keepdims=True)
        indicators = np.where(is_labelled, block.membership, np.nan)
        return np.hstack([block.rows, scaler.standardise(indicators)])

    joint = fit_normal(blocks.map(with_indicators), stopping_rule, weights=weights)
    n_classes = len(sizes)
    d = len(joint.mean) - n_classes
    # Regress the d columns on the indicators. The indicators sum to 1, but EM's prior keeps them invertible.
    slopes = np.linalg.solve(joint.covariance[d:, d:], joint.covariance[d:, :d])
    # Row k holds the standardised indicators of a member of class k, with 0 for an indicator that is constant.
    class_indicators = scaler.standardise(np.eye(n_classes)) * (scaler.scale > 0)
    means = joint.mean[:d] + (class_indicators - joint.mean[d:]) @ slopes
    within = joint.covariance[:d, :d] - joint.covariance[:d, d:] @ slopes
    covariances = np.broadcast_to((within + within.T) / 2, (n_classes, d, d))
    return Mixture(_class_probabilities(sizes), means, covariances)


def _fit_pairwise(blocks: Blocks[_LabelledBlock], *, shared: bool) -> Mixture:
    """Estimate by pairwise deletion: the means in one pass, and the covariances in a second.

    A column that a class lacks gets mean 0 and variance 1, which are the standardised table's own. With `shared`, the
    classes' covariances are then pooled.
    """

    def first_pass(block: _LabelledBlock) -> tuple[Array, Array, Array]:
        weights = block.class_weights()
        return weights.sum(axis=1), block.observed_totals(0, 1), weights @ np.nan_to_num(block.rows)

    def second_pass(block: _LabelledBlock) -> tuple[Array, Array]:
        by_class = [
            weighted_sums(block.rows[weights > 0] - mean, weights[weights > 0])
            for mean, weights in zip(means, block.class_weights(), strict=True)
        ]
        return np.array([sums.products for sums in by_class]), np.array([sums.counts for sums in by_class])

    sizes, (counts, weight_totals), value_totals = blocks.map_reduce(first_pass)
    means = value_totals / np.where(counts > _NEGLIGIBLE_COUNT, weight_totals, _NEGLIGIBLE_COUNT)
    products, pair_weights = blocks.map_reduce(second_pass)
    is_estimable = (counts[:, None] > 1) & (counts[..., None] > 1) & (pair_weights > 0)
    # The tiny floor only avoids 0/0 in the entries that are not estimable.
    covariances = np.where(is_estimable, products / np.maximum(pair_weights, 1e-300), np.eye(means.shape[1]))
    mixture = Mixture(_class_probabilities(sizes), means, covariances)
    return _with_pooled_covariance(mixture) if shared else mixture
