"""The data that an ensemble's members are fitted and cross-validated on, and the interface of a member.

Targets and predictions are matrices: one column for a numeric target, or one for each class.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.weights import Weights
from rifle_cvx.estimators.ensemble.features import MemberFeatures


class EnsembleMember(Protocol):
    """A fitted member of an ensemble."""

    def predict(self, features: MemberFeatures, linear: Array) -> Array:
        """Predict rows from their features and the linear model's predictions for them."""


class EnsembleFold(NamedTuple):
    """The training `rows` of one fold or of the final fit, with their targets `Y` and their `weights`, of mean 1.

    `features` and `linear` cover every row. `linear` has the predictions of a linear model that saw only these targets.
    """

    features: MemberFeatures
    linear: Array
    rows: Indices
    Y: Array
    weights: Weights
    seed: int

    @property
    def has_classes(self) -> bool:
        """Whether the task is classification."""
        return self.Y.shape[1] > 1


class EnsembleSplits(NamedTuple):
    """The folds, and the rows that each holds out. `error` scores predictions of all those rows, in that order."""

    folds: list[EnsembleFold]
    held_out: list[Indices]
    error: Callable[[Array], float]

    def out_of_fold_predictions(self, members: list[EnsembleMember]) -> Array:
        """Predict each fold's held-out rows by the member that was fitted to that fold."""
        predictions = [
            member.predict(fold.features.select_rows(rows), fold.linear[rows])
            for member, fold, rows in zip(members, self.folds, self.held_out, strict=True)
        ]
        return np.vstack(predictions)


class CrossValidatedMember(NamedTuple):
    """A member's out-of-fold predictions, and a function that fits it to all the rows if it earns a weight."""

    predictions: Array
    fit_final: Callable[[EnsembleFold], EnsembleMember]


# The function that cross-validates one kind of member.
Learner: TypeAlias = Callable[[EnsembleSplits], CrossValidatedMember]
