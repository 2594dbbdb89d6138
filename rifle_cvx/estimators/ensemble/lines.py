"""The members that are lines: the robust linear model, and one line for each component of the mixtures."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.estimators.ensemble.lessons import Exam, Learnt, Lesson
from rifle_cvx.estimators.ensemble.views import View

# In rows. Slopes need pairs of cells, so theirs grows as those get rare.
_SLOPE_RIDGE, _OFFSET_RIDGE = 5.0, 3.0
_NEGLIGIBLE_SHARE = 1e-3
_LEAST_CHANCE = 1e-4


@dataclass(frozen=True)
class LinearMember:
    def predict(self, view: View, linear: Array) -> Array:
        return linear


@dataclass(frozen=True, eq=False)
class LocalLines:
    """The target's conditional mean in each component, as a change from the linear model's prediction."""

    slopes: Array
    offsets: Array

    @classmethod
    def of(cls, lesson: Lesson) -> Self:
        view, rows, found = lesson.view, lesson.rows, []
        errors, seen = lesson.Y - lesson.linear[rows], max(1 - float(view.gaps.mean()), 0.05)
        ridge = np.diag([_SLOPE_RIDGE / seen**2] * view.filled.shape[2] + [_OFFSET_RIDGE])
        for shares, filled in zip(view.n_mixtures * view.shares[:, rows], view.filled, strict=True):
            own = np.flatnonzero(shares > _NEGLIGIBLE_SHARE)
            counted, terms = shares[own] * (1.0 if lesson.weights is None else lesson.weights[own]), filled[rows[own]]
            middle = counted @ terms / max(counted.sum(), _NEGLIGIBLE_SHARE)
            design = np.column_stack([terms - middle, np.ones(len(own))])
            line = np.linalg.solve(design.T * counted @ design + ridge, design.T * counted @ errors[own])
            found.append((line[:-1], line[-1] - middle @ line[:-1]))
        return cls(*map(np.array, zip(*found, strict=True)))

    def predict(self, view: View, linear: Array) -> Array:
        found = linear + np.einsum("kn,knt->nt", view.shares, view.filled @ self.slopes + self.offsets[:, None])
        if found.shape[1] == 1:
            return found
        chances = np.maximum(found, _LEAST_CHANCE)
        return chances / chances.sum(axis=1, keepdims=True)


def learn_linear(exam: Exam) -> Learnt:
    return exam.predictions([LinearMember()] * len(exam.lessons)), lambda lesson: LinearMember()


def learn_mixtures(exam: Exam) -> Learnt:
    return exam.predictions([LocalLines.of(lesson) for lesson in exam.lessons]), LocalLines.of
