"""Extra trees on the fills, the gaps and the linear prediction."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.forest import Forest
from rifle_cvx._utils.threads import thread_count
from rifle_cvx.estimators.ensemble.lessons import Exam, Learnt, Lesson
from rifle_cvx.estimators.ensemble.views import View

_FOLD_TREES, _FINAL_TREES = 25, 150
# Leaves grow with the table, so that the model's file does not.
_MOST_LEAVES = 2000


@dataclass(frozen=True, eq=False)
class AveragedTrees:
    forest: Forest

    @classmethod
    def of(cls, lesson: Lesson, count: int) -> Self:
        """Least squares on the classes' indicators is the Gini rule, so one kind of tree serves both tasks."""
        features, places = lesson.view.features(lesson.linear), np.concatenate(lesson.view.places(lesson.linear)[1:])
        trees = ExtraTreesRegressor(
            count,
            min_samples_leaf=max(2, len(lesson.rows) // _MOST_LEAVES),
            max_features=min(1 / 3, 2 / np.sqrt(len(places))),
            n_jobs=thread_count() if len(lesson.rows) > _MOST_LEAVES else None,
            random_state=lesson.seed,
        )
        trees.fit(
            features[np.ix_(lesson.rows, places)], lesson.Y if lesson.has_classes else lesson.Y[:, 0], lesson.weights
        )
        return cls(Forest.from_sklearn(trees).for_wider_table(places, features.shape[1]))

    def predict(self, view: View, linear: Array) -> Array:
        return self.forest.predict(view.features(linear))


def learn_extra_trees(exam: Exam) -> Learnt:
    held_out = exam.predictions([AveragedTrees.of(lesson, _FOLD_TREES) for lesson in exam.lessons])
    return held_out, partial(AveragedTrees.of, count=_FINAL_TREES)
