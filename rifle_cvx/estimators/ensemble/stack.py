"""Stacking: the members' weights minimise the squared error of their out-of-fold predictions.

With p_m the predictions of member m for the n held-out rows, p_0 those of the linear model, and p = Σ_m w_m p_m,

    minimise over w in the simplex   ‖p − y‖² + (LINEAR_PRIOR_ROWS / n) · ‖p − p_0‖².
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.cross_validation import held_out_folds
from rifle_cvx._utils.weights import Weights, weights_of_rows
from rifle_cvx.core.numerics.stacking_weights import stacking_weights
from rifle_cvx.estimators.ensemble.boosting import cross_validate_informed_boosting, cross_validate_plain_boosting
from rifle_cvx.estimators.ensemble.extra_trees import cross_validate_extra_trees
from rifle_cvx.estimators.ensemble.features import MemberFeatures
from rifle_cvx.estimators.ensemble.folds import EnsembleFold, EnsembleMember, EnsembleSplits, Learner
from rifle_cvx.estimators.ensemble.linear_members import cross_validate_linear, cross_validate_mixtures

LEARNERS: dict[str, Learner] = {
    "linear": cross_validate_linear,
    "mixtures": cross_validate_mixtures,
    "extra trees": cross_validate_extra_trees,
    "boosting": cross_validate_plain_boosting,
    "informed boosting": cross_validate_informed_boosting,
}
# The weights are fitted as if the linear model were right on this many more rows, so a few rows cannot outvote it.
LINEAR_PRIOR_ROWS = 10
# More held-out rows would give steadier weights, but need more folds to be fitted.
_MAX_HELD_OUT_ROWS = 2000
# On fewer rows, boosting's threads spend longer waiting for each other than they save.
_MIN_THREADED_ROWS = 20_000


class StackingData(NamedTuple):
    """The training data. `Y` is NaN where there is no target, and `fit_linear` predicts every row from such a Y."""

    features: MemberFeatures
    Y: Array
    weights: Weights
    fit_linear: Callable[[Array], Array]
    seed: int

    def fold(self, held_out: Indices, linear: Array | None = None) -> EnsembleFold:
        """Remove the held-out targets, and only then fit the linear model, unless its predictions are given."""
        Y = self.Y.copy()
        Y[held_out] = np.nan
        rows = np.flatnonzero(~np.isnan(Y[:, 0]))
        weights = None if self.weights is None else self.weights[rows] / self.weights[rows].mean()
        if linear is None:
            linear = self.fit_linear(Y)
        return EnsembleFold(self.features, linear, rows, Y[rows], weights, self.seed)

    def splits(self) -> EnsembleSplits:
        """Split the rows that have a target into folds, stratified by class."""
        labelled_rows = np.flatnonzero(~np.isnan(self.Y[:, 0]))
        strata = self.Y[labelled_rows].argmax(axis=1)  # A numeric target has one column, and so one stratum.
        held_out = held_out_folds(labelled_rows, _MAX_HELD_OUT_ROWS, self.seed, strata)
        all_held_out = np.concatenate(held_out)

        def mean_squared_error(predictions: Array) -> float:
            squared_errors = ((predictions - self.Y[all_held_out]) ** 2).sum(axis=1)
            return float(np.average(squared_errors, weights=weights_of_rows(self.weights, all_held_out)))

        return EnsembleSplits([self.fold(rows) for rows in held_out], held_out, mean_squared_error)


class EnsembleStack(NamedTuple):
    """The members that earned a weight, a table of them all, and the ensemble's out-of-fold residuals."""

    members: tuple[EnsembleMember, ...]
    table: pd.DataFrame
    held_out_rows: Indices
    residuals: Array


def fit_stack(data: StackingData, linear: Array, names: Sequence[str]) -> EnsembleStack:
    """Cross-validate the named members, weigh them, and fit to all the rows those with a weight.

    `linear` has the final linear model's predictions. The first name is that model's.
    """
    # OpenMP is selected first, or the end of the block would also reset the BLAS limit, which other threads share.
    openmp = ThreadpoolController().select(user_api="openmp")
    with openmp.limit(limits=1 if len(linear) < _MIN_THREADED_ROWS else None):
        splits = data.splits()
        rows = np.concatenate(splits.held_out)
        candidates = [LEARNERS[name](splits) for name in names]
        predictions = [candidate.predictions for candidate in candidates]
        weights = member_weights(np.array(predictions), data.Y[rows], weights_of_rows(data.weights, rows))
        all_rows = data.fold(held_out=np.empty(0, dtype=np.intp), linear=linear)
        members = tuple(
            candidate.fit_final(all_rows) for candidate, weight in zip(candidates, weights, strict=True) if weight
        )
    ensemble_predictions = np.tensordot(weights, predictions, 1)
    errors = np.sqrt([splits.error(predicted) for predicted in [*predictions, ensemble_predictions]])
    table = pd.DataFrame({"member": [*names, "the ensemble"], "weight": [*weights, 1.0], "error": errors})
    return EnsembleStack(members, table, rows, data.Y[rows] - ensemble_predictions)


def member_weights(predictions: Array, Y: Array, row_weights: Weights) -> Array:
    """Solve the module's problem. `predictions` has shape (members, rows, outputs), with the linear member first."""
    relative_weights = np.ones(len(Y)) if row_weights is None else row_weights / row_weights.mean()
    root_weights = np.sqrt(relative_weights)[:, None]
    n_members = len(predictions)
    errors = ((predictions - Y) * root_weights).reshape(n_members, -1)
    from_linear = ((predictions - predictions[0]) * root_weights).reshape(n_members, -1)
    # The weights add up to 1, so p − y = Σ w_m (p_m − y), and the objective is a quadratic form in w.
    return stacking_weights(errors @ errors.T + LINEAR_PRIOR_ROWS / len(Y) * from_linear @ from_linear.T)
