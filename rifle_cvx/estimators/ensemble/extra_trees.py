"""Extremely randomised trees on the imputed terms, the missingness indicators and the linear prediction."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.forest import Forest
from rifle_cvx._utils.threads import thread_count
from rifle_cvx.estimators.ensemble.features import MemberFeatures
from rifle_cvx.estimators.ensemble.folds import CrossValidatedMember, EnsembleFold, EnsembleSplits

# A fold's forest only sets the member's weight, so it is smaller than the final one, for speed.
_TREES_PER_FOLD = 25
_FINAL_TREES = 150
# A tree has about this many leaves at most. A larger table puts more rows in each, so the model's file does not grow.
_MAX_LEAVES = 2000


@dataclass(frozen=True, eq=False)
class ExtraTreesMember:
    """A fitted forest of extra trees."""

    forest: Forest

    @classmethod
    def of(cls, fold: EnsembleFold, n_trees: int) -> Self:
        """Fit the forest. Least squares on class indicators is the Gini rule, so regression trees serve both tasks."""
        matrix = fold.features.tree_matrix(fold.linear)
        layout = fold.features.tree_columns(fold.linear)
        columns = np.concatenate([layout.imputed, layout.missing_indicators, layout.linear])
        trees = ExtraTreesRegressor(
            n_trees,
            min_samples_leaf=max(2, len(fold.rows) // _MAX_LEAVES),
            # Each split tries a third of the p columns, or 2√p if that is fewer.
            max_features=min(1 / 3, 2 / np.sqrt(len(columns))),
            n_jobs=thread_count() if len(fold.rows) > _MAX_LEAVES else None,
            random_state=fold.seed,
        )
        target = fold.Y if fold.has_classes else fold.Y[:, 0]
        trees.fit(matrix[np.ix_(fold.rows, columns)], target, fold.weights)
        return cls(Forest.from_sklearn(trees).for_wider_table(columns, matrix.shape[1]))

    def predict(self, features: MemberFeatures, linear: Array) -> Array:
        """Return the mean of the trees' predictions."""
        return self.forest.predict(features.tree_matrix(linear))


def cross_validate_extra_trees(splits: EnsembleSplits) -> CrossValidatedMember:
    """Fit a small forest to each fold."""
    predictions = splits.out_of_fold_predictions([ExtraTreesMember.of(fold, _TREES_PER_FOLD) for fold in splits.folds])
    return CrossValidatedMember(predictions, partial(ExtraTreesMember.of, n_trees=_FINAL_TREES))
