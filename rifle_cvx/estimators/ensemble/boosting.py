"""Histogram gradient boosting, with early stopping by cross-validation.

The folds' models grow in step, until their error on the held-out rows stops falling. The trees are copied out of
scikit-learn into plain arrays, so that a model file holds no foreign objects.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import sklearn
from scipy.special import softmax
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from rifle_cvx._compat.sklearn import boosted_tree_nodes
from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.forest import Forest, TreeNodes
from rifle_cvx.estimators.ensemble.features import MemberFeatures
from rifle_cvx.estimators.ensemble.folds import CrossValidatedMember, EnsembleFold, EnsembleSplits

# The numbers of boosting rounds at which the held-out error is measured. Each stage costs a copy of the trees.
_STAGE_ROUNDS = (15, 40, 80, 140, 240, 400)
# Boosting stops at a stage that lowers the error by no more than this fraction, which is not worth the time.
_MIN_RELATIVE_GAIN = 0.01
# The final model has more rows than a fold's, and so supports more trees.
_FINAL_ROUNDS_FACTOR = 1.1
# The score of a class that a fold lacks. Its probability underflows to 0.
_ABSENT_CLASS_SCORE = -1e3
# This is scikit-learn's limit on the bins of a feature.
_MAX_BINS = 255
# The copied trees are checked on this many rows. A misread tree shows on a few, and every stage repeats the check.
_N_CHECKED_ROWS = 50


class BoostingSettings(NamedTuple):
    """The size of the trees, and what they see.

    Informed trees also see the imputed values and the linear prediction. For a numeric target they fit its residuals.
    """

    max_leaves: int
    min_leaf_rows: int
    feature_share: float
    is_informed: bool


_PLAIN = BoostingSettings(max_leaves=20, min_leaf_rows=5, feature_share=0.4, is_informed=False)
# These start from a good prediction, so they are smaller.
_INFORMED = BoostingSettings(max_leaves=6, min_leaf_rows=10, feature_share=0.3, is_informed=True)


class _BoostingStage(NamedTuple):
    """The held-out error and the out-of-fold predictions after some rounds."""

    error: float
    n_rounds: int
    predictions: Array


@dataclass(frozen=True, eq=False)
class BoostedTrees:
    """A fitted booster. Each forest adds to the score of one of the `outputs`. The scores of classes are log-odds."""

    forests: tuple[Forest, ...]
    outputs: Indices
    offsets: Array
    adds_linear: bool

    def predict(self, features: MemberFeatures, linear: Array) -> Array:
        """Return the classes' probabilities, or the standardised target."""
        matrix = features.tree_matrix(linear)
        scores = np.tile(self.offsets, (len(matrix), 1))
        for output, forest in zip(self.outputs, self.forests, strict=True):
            scores[:, output] += forest.predict(matrix)[:, 0]
        if scores.shape[1] > 1:
            return softmax(scores, axis=1)
        return scores + linear if self.adds_linear else scores


class _IncrementalBooster:
    """One fold's scikit-learn model, which keeps its trees from one stage to the next."""

    def __init__(self, fold: EnsembleFold, settings: BoostingSettings) -> None:
        self._fold = fold
        self._adds_linear = settings.is_informed and not fold.has_classes
        matrix = fold.features.tree_matrix(fold.linear)[fold.rows]
        self._n_features = matrix.shape[1]
        self._columns = _useful_columns(fold, matrix, settings)
        self._binned = np.column_stack([_round_to_bins(matrix[:, column]) for column in self._columns])
        model_class = HistGradientBoostingClassifier if fold.has_classes else HistGradientBoostingRegressor
        self._model = model_class(
            # With several classes, each tree moves only one score of many.
            learning_rate=0.2 if fold.Y.shape[1] > 2 else 0.1,
            max_leaf_nodes=settings.max_leaves,
            min_samples_leaf=settings.min_leaf_rows,
            max_features=settings.feature_share,
            l2_regularization=1.0,
            early_stopping=False,
            warm_start=True,
            random_state=fold.seed,
        )

    def grow_to(self, n_rounds: int) -> BoostedTrees:
        """Boost until there have been `n_rounds` in all, and return a copy of the trees."""
        fold = self._fold
        target = self._target()
        # A fold may lack a class, and so may even have only one.
        present = np.unique(target) if fold.has_classes else np.array([0])
        offsets = np.where(np.isin(np.arange(fold.Y.shape[1]), present), 0.0, _ABSENT_CLASS_SCORE)
        if fold.has_classes and len(present) == 1:
            return BoostedTrees((), present[:0], offsets, self._adds_linear)

        self._model.set_params(max_iter=n_rounds).fit(self._binned, target, fold.weights)
        outputs = present[1:] if len(present) == 2 else present  # Of two classes, only the second has a score.
        forests, fitted_offsets = _copy_forests(self._model, self._binned[:_N_CHECKED_ROWS])
        offsets[outputs] = fitted_offsets
        widened = tuple(forest.for_wider_table(self._columns, self._n_features) for forest in forests)
        return BoostedTrees(widened, outputs, offsets, self._adds_linear)

    def _target(self) -> np.ndarray:
        """Return the class codes, the linear model's residuals, or the target itself."""
        fold = self._fold
        if fold.has_classes:
            return fold.Y.argmax(axis=1)
        if self._adds_linear:
            return fold.Y[:, 0] - fold.linear[fold.rows, 0]
        return fold.Y[:, 0]


def cross_validate_boosting(splits: EnsembleSplits, settings: BoostingSettings) -> CrossValidatedMember:
    """Choose the number of rounds by early stopping, and return the best stage's predictions."""
    boosters = [_IncrementalBooster(fold, settings) for fold in splits.folds]
    stages: list[_BoostingStage] = []
    for n_rounds in _STAGE_ROUNDS:
        predictions = splits.out_of_fold_predictions([booster.grow_to(n_rounds) for booster in boosters])
        stages.append(_BoostingStage(splits.error(predictions), n_rounds, predictions))
        if len(stages) > 1 and stages[-1].error >= (1 - _MIN_RELATIVE_GAIN) * stages[-2].error:
            break
    best = min(stages, key=lambda stage: stage.error)
    final_rounds = int(_FINAL_ROUNDS_FACTOR * best.n_rounds)
    return CrossValidatedMember(
        best.predictions, lambda fold: _IncrementalBooster(fold, settings).grow_to(final_rounds)
    )


cross_validate_plain_boosting = partial(cross_validate_boosting, settings=_PLAIN)
cross_validate_informed_boosting = partial(cross_validate_boosting, settings=_INFORMED)


def _useful_columns(fold: EnsembleFold, matrix: np.ndarray, settings: BoostingSettings) -> Indices:
    """Return the columns of the tree matrix that the booster may split on.

    A split learns where to send a missing value, so these trees need no missingness indicators. The imputed values of
    a binary term tell them little.
    """
    columns = fold.features.tree_columns(fold.linear)
    incomplete = matrix[:, columns.incomplete]
    lowest = np.fmin.reduce(incomplete)
    highest = np.fmax.reduce(incomplete)
    # A term that the fold never observes is replaced by its imputed values.
    term_columns = np.where(np.isnan(lowest), columns.imputed, columns.incomplete)
    if not settings.is_informed:
        return term_columns
    has_three_values = ((lowest < incomplete) & (incomplete < highest)).any(axis=0)
    has_missing = np.isnan(incomplete).any(axis=0)
    # Of two probabilities, one says everything.
    linear_columns = columns.linear[1:] if len(columns.linear) == 2 else columns.linear
    return np.concatenate([term_columns, columns.imputed[has_three_values & has_missing], linear_columns])


def _round_to_bins(column: np.ndarray) -> np.ndarray:
    """Round to the nearest of a few quantiles, which saves scikit-learn finding its bins again at each stage."""
    values = np.sort(column[~np.isnan(column)])
    if len(np.unique(values)) <= _MAX_BINS:
        return column
    ranks = ((np.arange(_MAX_BINS) + 0.5) * len(values) / _MAX_BINS).astype(np.intp)
    quantiles = np.unique(values[ranks])
    midpoints = quantiles[:-1] / 2 + quantiles[1:] / 2
    return np.where(np.isnan(column), np.nan, quantiles[np.searchsorted(midpoints, column)])


def _copy_forests(
    model: HistGradientBoostingClassifier | HistGradientBoostingRegressor, rows: np.ndarray
) -> tuple[list[Forest], Array]:
    """Return a forest and an offset for each of the model's scores.

    scikit-learn has no public way to read these trees, so the copy is checked against its own scores on the `rows`.
    """
    expected = getattr(model, "decision_function", model.predict)(rows).reshape(len(rows), -1)
    message = f"cannot read the boosted trees of scikit-learn {sklearn.__version__}; upgrade rifle_cvx"
    try:
        forests = [Forest.of(trees, rows.shape[1]) for trees in _trees_by_score(model)]
    except (AttributeError, KeyError, ValueError) as error:
        raise RuntimeError(message) from error
    # A faithful copy differs from the model by the same offset in every row.
    offsets = expected - np.hstack([forest.predict(rows) for forest in forests])
    if np.ptp(offsets, axis=0).max() > 1e-4 * max(1.0, np.abs(expected).max()):
        raise RuntimeError(message)
    return forests, offsets.mean(axis=0)


def _trees_by_score(model: HistGradientBoostingClassifier | HistGradientBoostingRegressor) -> list[list[TreeNodes]]:
    """Return the sequence of trees behind each of the model's scores."""
    return [[TreeNodes(**nodes) for nodes in trees] for trees in boosted_tree_nodes(model)]
