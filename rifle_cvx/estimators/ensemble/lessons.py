"""What a member learns from, and what it must offer. Targets and predictions have a column for each class."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.weights import Weights
from rifle_cvx.estimators.ensemble.views import View


class Member(Protocol):
    def predict(self, view: View, linear: Array) -> Array: ...


class Lesson(NamedTuple):
    """The `rows` of a view that may be learnt from, with their targets and weights, whose mean is 1.

    `linear` has the predictions, for every row, of a linear model that saw no other targets.
    """

    view: View
    linear: Array
    rows: Indices
    Y: Array
    weights: Weights
    seed: int

    @property
    def has_classes(self) -> bool:
        return self.Y.shape[1] > 1


class Exam(NamedTuple):
    """A lesson for each fold, and the rows that it left out. `error` scores predictions of them all, in order."""

    lessons: list[Lesson]
    held: list[Indices]
    error: Callable[[Array], float]

    def predictions(self, members: list[Member]) -> Array:
        folds = zip(members, self.lessons, self.held, strict=True)
        return np.vstack(
            [member.predict(lesson.view.among(held), lesson.linear[held]) for member, lesson, held in folds]
        )


# A learner gives its held-out predictions, and a way to learn the final member, in case that earns a weight.
Learnt: TypeAlias = tuple[Array, Callable[[Lesson], Member]]
Learner: TypeAlias = Callable[[Exam], Learnt]
