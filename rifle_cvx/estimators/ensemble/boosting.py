"""Boosted trees. Every fold's grow in step, until their error on the held-out rows stops falling."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import sklearn
from scipy.special import softmax
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.forest import Forest, TreeNodes
from rifle_cvx.estimators.ensemble.lessons import Exam, Learnt, Lesson
from rifle_cvx.estimators.ensemble.views import View

_ROUNDS = (15, 40, 80, 140, 240, 400)
_WORTHWHILE_GAIN = 0.01
# The final model has more rows than a fold's, and so supports more trees.
_FINAL_ROUNDS = 1.1
_NEVER = -1e3
_BINS, _CHECKED_ROWS = 255, 50


class Style(NamedTuple):
    """`is_informed` trees also see the fills and the linear prediction, and a numeric target's start from that."""

    leaves: int
    leaf_rows: int
    feature_share: float
    is_informed: bool


PLAIN, INFORMED = Style(20, 5, 0.4, is_informed=False), Style(6, 10, 0.3, is_informed=True)


@dataclass(frozen=True, eq=False)
class BoostedTrees:
    """Each forest adds to the score of one of the `outputs`. The scores of classes are log-odds."""

    forests: tuple[Forest, ...]
    outputs: Indices
    offsets: Array
    adds_linear: bool

    def scores(self, features: np.ndarray) -> Array:
        found = np.tile(self.offsets, (len(features), 1))
        for output, forest in zip(self.outputs, self.forests, strict=True):
            found[:, output] += forest.predict(features)[:, 0]
        return found

    def predict(self, view: View, linear: Array) -> Array:
        scores = self.scores(view.features(linear))
        return softmax(scores, axis=1) if scores.shape[1] > 1 else scores + self.adds_linear * linear


class _Grower:
    def __init__(self, lesson: Lesson, style: Style) -> None:
        self._lesson, self._adds_linear = lesson, style.is_informed and not lesson.has_classes
        features = lesson.view.features(lesson.linear)[lesson.rows]
        self._places, self._width = _useful_places(lesson, features, style), features.shape[1]
        self._table = np.column_stack([_rounded(features[:, place]) for place in self._places])
        kind = HistGradientBoostingClassifier if lesson.has_classes else HistGradientBoostingRegressor
        self._model = kind(
            # With several classes, each tree moves only one score of many.
            learning_rate=0.2 if lesson.Y.shape[1] > 2 else 0.1,
            max_leaf_nodes=style.leaves,
            min_samples_leaf=style.leaf_rows,
            max_features=style.feature_share,
            l2_regularization=1.0,
            early_stopping=False,
            warm_start=True,
            random_state=lesson.seed,
        )

    def grown(self, rounds: int) -> BoostedTrees:
        lesson, table = self._lesson, self._table
        if lesson.has_classes:
            target = lesson.Y.argmax(axis=1)
            present = np.unique(target)
        else:
            target, present = (lesson.Y - self._adds_linear * lesson.linear[lesson.rows])[:, 0], np.array([0])
        # A fold may lack a class, and so have only one.
        offsets = np.where(np.isin(np.arange(lesson.Y.shape[1]), present), 0.0, _NEVER)
        if lesson.has_classes and len(present) == 1:
            return BoostedTrees((), present[:0], offsets, self._adds_linear)
        self._model.set_params(max_iter=rounds).fit(table, target, lesson.weights)
        outputs = present[1:] if len(present) == 2 else present
        forests, offsets[outputs] = _copied(self._model, table[:_CHECKED_ROWS])
        wide = tuple(forest.for_wider_table(self._places, self._width) for forest in forests)
        return BoostedTrees(wide, outputs, offsets, self._adds_linear)


def learn_boosting(exam: Exam, style: Style) -> Learnt:
    growers, tried = [_Grower(lesson, style) for lesson in exam.lessons], list[tuple[float, int, Array]]()
    for rounds in _ROUNDS:
        predictions = exam.predictions([grower.grown(rounds) for grower in growers])
        tried.append((exam.error(predictions), rounds, predictions))
        if len(tried) > 1 and tried[-1][0] >= (1 - _WORTHWHILE_GAIN) * tried[-2][0]:
            break
    _, rounds, predictions = min(tried)
    return predictions, lambda lesson: _Grower(lesson, style).grown(int(_FINAL_ROUNDS * rounds))


learn_plain_boosting, learn_informed_boosting = (partial(learn_boosting, style=each) for each in (PLAIN, INFORMED))


def _useful_places(lesson: Lesson, features: np.ndarray, style: Style) -> Indices:
    """A split learns where a gap goes, so these trees need no marks. An indicator's fill tells them little."""
    given, fills, _, linear = lesson.view.places(lesson.linear)
    table = features[:, given]
    least, most = np.fmin.reduce(table), np.fmax.reduce(table)
    is_filled = ((least < table) & (table < most)).any(axis=0) & np.isnan(table).any(axis=0)
    known = np.where(np.isnan(least), fills, given)
    return np.concatenate([known, fills[is_filled], linear[len(linear) == 2 :]]) if style.is_informed else known


def _rounded(column: np.ndarray) -> np.ndarray:
    """To the nearest of a few quantiles. The library would find its bins again at each stage, which is slower."""
    values = np.sort(column[~np.isnan(column)])
    if len(np.unique(values)) <= _BINS:
        return column
    marks = np.unique(values[((np.arange(_BINS) + 0.5) * len(values) / _BINS).astype(np.intp)])
    return np.where(np.isnan(column), np.nan, marks[np.searchsorted(marks[:-1] / 2 + marks[1:] / 2, column)])


def _copied(
    model: HistGradientBoostingClassifier | HistGradientBoostingRegressor, rows: np.ndarray
) -> tuple[list[Forest], Array]:
    """A forest and an offset for each score. The library has no public way to read its trees, so the copy is
    checked against its own answers.
    """
    theirs = getattr(model, "decision_function", model.predict)(rows).reshape(len(rows), -1)
    refusal = RuntimeError(f"cannot read the boosted trees of scikit-learn {sklearn.__version__}; upgrade rifle_cvx")
    try:
        by_score = zip(*model._predictors, strict=True)
        forests = [Forest.of([_tree(each.nodes) for each in trees], rows.shape[1]) for trees in by_score]
    except (AttributeError, KeyError, ValueError) as error:
        raise refusal from error
    offsets = theirs - np.hstack([forest.predict(rows) for forest in forests])
    if np.ptp(offsets, axis=0).max() > 1e-4 * max(1.0, np.abs(theirs).max()):
        raise refusal
    return forests, offsets.mean(axis=0)


def _tree(nodes: np.ndarray) -> TreeNodes:
    feature = np.where(nodes["is_leaf"], -1, nodes["feature_idx"])
    links = nodes["left"].astype(np.intp), nodes["right"].astype(np.intp)
    return TreeNodes(feature, nodes["num_threshold"], nodes["missing_go_to_left"], *links, nodes["value"][:, None])
