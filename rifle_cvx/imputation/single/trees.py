"""Imputation by a forest for each column, half of extremely randomised trees and half of random-forest trees.

A normal model, the guide, imputes each row first, and the forest takes that completed row as its features. For a
column with one term, the forest predicts both the value and the guide's error. That gives two predictions: the *direct*
one, and the guide's *corrected* by that error. A column with several dummies has only the direct one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.forest import Float32Array, Forest, as_float32
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx._utils.threads import thread_map
from rifle_cvx._utils.weights import Weights, kish_effective_size, weights_of_rows
from rifle_cvx.imputation.single.base_imputer import BaseImputer
from rifle_cvx.moments.conditional import IncompleteRows, e_step_work

# Fewer rows are too few to show that trees beat a linear model.
MIN_ROWS = 100
# Limits on time: the rows for one forest, rows × columns for all the forests, and the operations that the guide takes
# to impute those rows once for each column.
_MAX_ROWS = 10_000
_MAX_CELLS = 350_000
_MAX_GUIDE_WORK = 4e10
# The trees in a forest. A trial forest serves only to find its weight in the stack, so it has fewer.
_TRIAL_TREES = 16
_FINAL_TREES = 40
# If rows × columns exceeds this, both numbers are halved.
_MAX_CELLS_FOR_ALL_TREES = 120_000
# The features that a random split tries: more make a stronger tree, but a slower one, and more like the others.
_SPLIT_FEATURE_SHARE = 0.5
_MAX_SPLIT_FEATURES = 24
# The memory for all the forests, which bounds a saved model's size. Each leaf takes one split, and a float32 per term.
_MAX_BYTES = 30e6
_BYTES_PER_SPLIT = 17
_BYTES_PER_VALUE = 4
# With fewer missing values in a term, the trees could not learn where to send them.
_MIN_MISSING_SHARE = 0.05
# The quantiles between which ranks are interpolated. Saved models depend on their number.
_KNOT_PROBABILITIES = np.linspace(0, 1, 65)


class ForestPredictions(NamedTuple):
    """The forests' `direct` predictions, and the guide's predictions `corrected` by the forests."""

    direct: Array
    corrected: Array


@dataclass(frozen=True, eq=False)
class ForestFeatures:
    """The forests' features: each term as the `guide` imputes it, and each `often_missing` one again with its NaNs.

    The features are ranks among each term's quantiles, `knots`, which keeps random splits out of a long tail.
    """

    guide: BaseImputer
    knots: Array
    often_missing: Mask

    def __post_init__(self) -> None:
        d = len(self.guide.unseen)
        check_shapes(self, knots=(d, len(_KNOT_PROBABILITIES)), often_missing=(d,))

    def transform(self, table: Array) -> tuple[Array, Float32Array]:
        """Return the table as the guide imputes it, and the features.

        The features are (rows, 2 × terms): every term's rank, and then the same with NaN where the term is missing.
        `features_for` selects among them.
        """
        missing = np.isnan(table)
        imputed = np.where(missing, self.guide.predict(table, IncompleteRows(table), missing), table)
        ranks = np.empty(table.shape, np.float32)
        for t, knots in enumerate(self.knots):
            values, counts = np.unique(knots, return_counts=True)
            # Tied knots share their mid-rank.
            ranks[:, t] = np.interp(imputed[:, t], values, np.cumsum(counts) - counts / 2)
        return imputed, np.hstack([ranks, np.where(missing, np.float32(np.nan), ranks)])

    def features_for(self, terms: Mask) -> Mask:
        """Mark the features for the column with these terms. The guide's prediction of it is among them."""
        return np.append(np.ones_like(terms), self.often_missing & ~terms)


@dataclass(frozen=True, eq=False)
class ForestImputer:
    """A forest for each of some `columns`, which predicts its terms less `guide_shares` times the guide's prediction.

    `owners` has the column of each term.
    """

    inputs: ForestFeatures
    owners: Indices
    guide_shares: Array
    columns: list[int]
    forests: list[Forest]

    def __post_init__(self) -> None:
        check_shapes(self, owners=self.inputs.often_missing.shape, guide_shares=self.inputs.often_missing.shape)
        terms_by_column = np.equal.outer(self.columns, self.owners)
        shapes = [(self.inputs.features_for(terms).sum(), terms.sum()) for terms in terms_by_column]
        if [(forest.width, forest.leaves.shape[1]) for forest in self.forests] != shapes:
            raise ValueError("the trees are for other columns")

    def predict(self, table: Array, wanted: Mask) -> Array:
        """Predict a standardised table; only the predictions of the `wanted` missing values mean anything."""
        imputed, features = self.inputs.transform(table)
        predictions = self.guide_shares * imputed
        for column, forest in zip(self.columns, self.forests, strict=True):
            terms = self.owners == column
            rows = wanted[:, terms].any(axis=1)
            predictions[np.ix_(rows, terms)] += forest.predict(features[np.ix_(rows, self.inputs.features_for(terms))])
        return predictions


def affordable_rows(table: Array, owners: Indices) -> int:
    """Return how many rows a column's forest may learn from. It depends on the table's size, never on the clock."""
    observed = ~np.isnan(table[:: 1 + len(table) // _MAX_ROWS])
    n_columns = len(np.unique(owners))
    work_per_row = n_columns * e_step_work(MissingnessPatterns.of(observed)) / len(observed)
    return int(min(len(table), _MAX_ROWS, _MAX_CELLS / n_columns, _MAX_GUIDE_WORK / work_per_row))


@dataclass
class ForestImputerFitter:
    """Grows each column's forest on at most `max_rows` rows. An error in a term counts `term_scales` times."""

    table: Array
    row_weights: Weights
    guide: BaseImputer
    owners: Indices
    term_scales: Array
    max_rows: int
    seed: int

    def trial_predictions(self, held_out: Mask) -> ForestPredictions:
        """Predict the `held_out` values with small forests."""
        imputed, features = self._inputs.transform(self.table)
        direct = imputed.copy()
        corrected = imputed.copy()

        def predict_column(column: int) -> None:
            terms = self.owners == column
            rows = held_out[:, terms].any(axis=1)
            cells = np.ix_(rows, terms)
            forest = self._column_forest(terms, _TRIAL_TREES)
            outputs = forest.predict(features[np.ix_(rows, self._inputs.features_for(terms))])
            if terms.sum() > 1:
                direct[cells] = outputs
                corrected[cells] = outputs
            else:
                direct[cells] = outputs[:, :1]
                corrected[cells] = imputed[cells] + outputs[:, 1:]

        # A column with nothing left to learn from keeps the guide's prediction.
        is_learnable = held_out.any(axis=0) & ~np.isnan(self.table).all(axis=0)
        thread_map(predict_column, np.unique(self.owners[is_learnable]).tolist())
        return ForestPredictions(direct, corrected)

    def fit(self, direct_weights: Array, corrected_weights: Array) -> ForestImputer:
        """Grow the final forests, for the columns in which either prediction has a weight, mixed by those weights."""
        total = direct_weights + corrected_weights
        is_only_term = np.bincount(self.owners)[self.owners] == 1
        guide_shares = np.where(is_only_term, corrected_weights, 0.0) / np.where(total > 0, total, 1.0)
        columns = np.unique(self.owners[total > 0]).tolist()

        def final_forest(column: int) -> Forest:
            terms = self.owners == column
            forest = self._column_forest(terms, _FINAL_TREES)
            if terms.sum() > 1:
                return forest
            share = guide_shares[terms][0]
            # A leaf has (value y, guide's error y − g). Their mix is y − share·g, and `predict` adds share·g back.
            return replace(forest, leaves=as_float32(forest.leaves @ [[1 - share], [share]]))

        return ForestImputer(self._inputs, self.owners, guide_shares, columns, thread_map(final_forest, columns))

    @cached_property
    def _inputs(self) -> ForestFeatures:
        missing = np.isnan(self.table)
        # A term with no values has no quantiles, so its knots are all 0.
        without_empty_terms = np.where(missing.all(axis=0), 0.0, self.table)
        knots = np.nanquantile(without_empty_terms, _KNOT_PROBABILITIES, axis=0, method="nearest")
        return ForestFeatures(self.guide, knots.T, missing.mean(axis=0) >= _MIN_MISSING_SHARE)

    def _column_forest(self, terms: Mask, n_trees: int) -> Forest:
        """Grow a forest whose leaves hold the column's terms and, if it has only one, the guide's error."""
        rng = private_stream(self.seed + int(terms.argmax()), "trees")
        observed_rows = np.flatnonzero(~np.isnan(self.table[:, terms]).any(axis=1))
        rows = np.sort(rng.permutation(observed_rows)[: self.max_rows])
        # The column is removed first, or the other imputed values would give it away.
        imputed, features = self._inputs.transform(np.where(terms, np.nan, self.table[rows]))
        features = features[:, self._inputs.features_for(terms)]
        scales = self.term_scales[terms]
        values = self.table[np.ix_(rows, terms)]
        targets = values * scales if terms.sum() > 1 else np.hstack([values, values - imputed[:, terms]])

        n_columns = len(np.unique(self.owners))
        if self.max_rows * n_columns > _MAX_CELLS_FOR_ALL_TREES:
            n_trees //= 2
        max_leaves = int(_MAX_BYTES / n_columns / _FINAL_TREES / (_BYTES_PER_SPLIT + _BYTES_PER_VALUE * terms.sum()))
        forest = _grow_forest(features, targets, weights_of_rows(self.row_weights, rows), n_trees, max_leaves, rng)
        # Undo the targets' scaling. The scale of a column with one term is 1.
        return replace(forest, leaves=as_float32(forest.leaves / scales))


def _grow_forest(
    features: Float32Array, targets: Array, weights: Weights, n_trees: int, max_leaves: int, rng: np.random.Generator
) -> Forest:
    """Grow half the trees by random splits, which is smoother, and half by the best, which finds edges and outliers."""
    sample_weights = None if weights is None else _on_binary_grid(weights / weights.mean())

    def grow_half(regressor: type, max_features: int) -> ExtraTreesRegressor | RandomForestRegressor:
        return regressor(
            n_trees // 2,
            bootstrap=False,
            max_features=max_features,
            min_samples_leaf=2,
            # Light rows with a leaf to themselves would count as much as heavy ones.
            min_weight_fraction_leaf=min(0.5, 1 / kish_effective_size(weights, len(targets))),
            max_leaf_nodes=max(2, max_leaves),
            random_state=int(rng.integers(2**30)),
        ).fit(features, _on_binary_grid(targets), sample_weights)

    n_features = min(int(np.ceil(_SPLIT_FEATURE_SHARE * features.shape[1])), _MAX_SPLIT_FEATURES)
    forest = grow_half(ExtraTreesRegressor, n_features)
    # Searching for the best split costs more for each feature, so those trees try fewer.
    forest.estimators_ += grow_half(RandomForestRegressor, max(1, round(n_features / 3))).estimators_
    return Forest.from_sklearn(forest)


def _on_binary_grid(values: Array) -> Array:
    """Round to multiples of 2⁻¹⁴. Their sums are exact, so rounding error does not choose between equal splits."""
    return np.round(values * 2**14) / 2**14
