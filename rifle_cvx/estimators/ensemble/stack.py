"""Weighing an ensemble's members by their predictions of rows that they never saw."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.cross_validation import held_out_folds
from rifle_cvx._utils.weights import Weights, weights_of_rows
from rifle_cvx.core.numerics.stacking_weights import stacking_weights
from rifle_cvx.estimators.ensemble.boosting import learn_informed_boosting, learn_plain_boosting
from rifle_cvx.estimators.ensemble.extra_trees import learn_extra_trees
from rifle_cvx.estimators.ensemble.lessons import Exam, Learner, Lesson, Member
from rifle_cvx.estimators.ensemble.lines import learn_linear, learn_mixtures
from rifle_cvx.estimators.ensemble.views import View

LEARNERS: dict[str, Learner] = {
    "linear": learn_linear,
    "mixtures": learn_mixtures,
    "extra trees": learn_extra_trees,
    "boosting": learn_plain_boosting,
    "informed boosting": learn_informed_boosting,
}
# The weights count this many more rows, on which the linear model is right. Few rows cannot outvote them.
LINEAR_ROWS = 10
_HELD_OUT_ROWS = 2000
# On fewer rows, boosting's threads spend longer waiting for each other than they save.
_THREADED_ROWS = 20_000


class Course(NamedTuple):
    """A fit's rows. `Y` is NaN where there is no target, and `fit_linear` predicts every row from such a Y."""

    view: View
    Y: Array
    weights: Weights
    fit_linear: Callable[[Array], Array]
    seed: int

    def lesson(self, held: Indices, linear: Array | None = None) -> Lesson:
        """The held-out targets are struck out before anything is fitted."""
        Y = self.Y.copy()
        Y[held] = np.nan
        rows = np.flatnonzero(~np.isnan(Y[:, 0]))
        weights = None if self.weights is None else self.weights[rows] / self.weights[rows].mean()
        return Lesson(self.view, self.fit_linear(Y) if linear is None else linear, rows, Y[rows], weights, self.seed)

    def exam(self) -> Exam:
        labelled = np.flatnonzero(~np.isnan(self.Y[:, 0]))
        folds = held_out_folds(labelled, _HELD_OUT_ROWS, self.seed, self.Y[labelled].argmax(axis=1))
        held = np.concatenate(folds)

        def error(predictions: Array) -> float:
            return float(
                np.average(((predictions - self.Y[held]) ** 2).sum(axis=1), weights=weights_of_rows(self.weights, held))
            )

        return Exam([self.lesson(each) for each in folds], folds, error)


class Stack(NamedTuple):
    """The members that earned a weight, a table of them all, and the `errors` of the whole on the `held` rows."""

    members: tuple[Member, ...]
    table: pd.DataFrame
    held: Indices
    errors: Array


def stacked(course: Course, linear: Array, names: Sequence[str]) -> Stack:
    """`linear` has the final linear model's predictions. The first name is that model's."""
    # Selected first, or the end of the block would also reset the BLAS limit, which other threads share.
    openmp = ThreadpoolController().select(user_api="openmp")
    with openmp.limit(limits=1 if len(linear) < _THREADED_ROWS else None):
        exam = course.exam()
        held, (guesses, finishers) = (
            np.concatenate(exam.held),
            zip(*(LEARNERS[name](exam) for name in names), strict=True),
        )
        weights = member_weights(np.array(guesses), course.Y[held], weights_of_rows(course.weights, held))
        final = course.lesson(held[:0], linear)
        members = tuple(finish(final) for finish, weight in zip(finishers, weights, strict=True) if weight)
    blend = np.tensordot(weights, guesses, 1)
    errors = np.sqrt([exam.error(each) for each in (*guesses, blend)])
    table = pd.DataFrame({"member": [*names, "the ensemble"], "weight": [*weights, 1.0], "error": errors})
    return Stack(members, table, held, course.Y[held] - blend)


def member_weights(guesses: Array, truth: Array, row_weights: Weights) -> Array:
    """The point of the simplex with the least squared error, counting `LINEAR_ROWS` for the first member."""
    counted = np.ones(len(truth)) if row_weights is None else row_weights / row_weights.mean()
    errors, apart = (
        ((guesses - each) * np.sqrt(counted)[:, None]).reshape(len(guesses), -1) for each in (truth, guesses[0])
    )
    return stacking_weights(errors @ errors.T + LINEAR_ROWS / len(truth) * apart @ apart.T)
