"""Cross-validation for the classifier, in two stages.

First the moments, the covariance and the transform are chosen, each at its best ridge; then the radius.
The logistic loss is judged by the Brier score, and any other by its own held-out value.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.cross_validation import MIN_CV_ROWS, held_out_folds, nearest_candidate, select_by_standard_error
from rifle_cvx._utils.seeds import Seed
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx._utils.weights import Weights, kish_effective_size, weights_of_rows, weights_without_rows
from rifle_cvx.estimators.classification.odds import probabilities, tempered
from rifle_cvx.estimators.uncertainty import MIN_RIDGE, ClassUncertainty, one_vs_rest
from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.formulations.margin.solvers.newton import approximate_ridge_path
from rifle_cvx.losses.expectation import ConvexLoss, Logistic
from rifle_cvx.moments.classes import ClassMoments
from rifle_cvx.moments.scores import conditional_scores
from rifle_cvx.moments.standardised_estimate import TUNING_STOPPING_RULE

RADII = (0.0, 0.1, 0.3, 1.0)
RIDGES = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4)
_USUAL_RADIUS = 0.1
_HELD_OUT_ROWS = 2000
_TUNING_NODES = 20
_TUNING_COVARIANCES = 3


class Setting(NamedTuple):
    transform: str
    moments: str
    covariance: str
    radius: float
    ridge: float

    def __str__(self) -> str:
        squashed = ", with heavy tails squashed by asinh" if self.transform == "asinh" else ""
        return (
            f"{self.moments} moments, {self.covariance} covariance, radius {self.radius:g} "
            f"and ridge {self.ridge:g}{squashed}"
        )


@dataclass
class ClassTuner:
    """`tables` holds the standardised terms under each transform, the preferred one first."""

    tables: Mapping[str, Array]
    codes: Indices
    weights: Weights
    class_weights: Array
    loss: ConvexLoss
    l1: float
    random_state: Seed
    _moments: dict[tuple[str, str, int], ClassMoments] = field(default_factory=dict)

    def choose(
        self,
        methods: Sequence[str],
        covariances: Sequence[str],
        radii: Sequence[float],
        ridges: Sequence[float],
        notes: list[str],
    ) -> tuple[Setting, pd.DataFrame | None]:
        models = list(itertools.product(self.tables, methods, covariances))
        labelled = np.flatnonzero(self.codes >= 0)
        columns = next(iter(self.tables.values())).shape[1]
        rows = kish_effective_size(weights_of_rows(self.weights, labelled), len(labelled))
        usual_ridge = min(ridges, key=lambda ridge: abs(np.log((ridge + 1e-9) * rows / columns / 0.3)))
        usual = Setting(*models[0], nearest_candidate(radii, _USUAL_RADIUS), usual_ridge)
        if len(models) == len(radii) == len(ridges) == 1:
            return usual, None
        if len(labelled) < MIN_CV_ROWS:
            notes.append(f"Fewer than {MIN_CV_ROWS} rows have a label, too few to tune on: used {usual}.")
            return usual, None
        folds = held_out_folds(labelled, _HELD_OUT_ROWS, self.random_state, self.codes[labelled])
        losses: dict[Setting, Array] = {}
        shares = weights_of_rows(self.weights, np.concatenate(folds))
        with serial_blas(columns):
            for model in models:
                losses |= self._path(model, min(radii), ridges, folds)
            model = _winner(losses, usual._replace(radius=min(radii)), shares)[:3]
            for radius in sorted(radii)[1:]:
                losses |= self._path(model, radius, ridges, folds)
        finalists = {setting: each for setting, each in losses.items() if setting[:3] == model}
        best = _winner(finalists, Setting(*model, usual.radius, usual.ridge), shares)
        notes.append(f"Cross-validation on {sum(map(len, folds))} held-out rows chose {best}.")
        means = dict(zip(("brier", "loss"), np.average(list(losses.values()), axis=2, weights=shares).T, strict=False))
        return best, pd.DataFrame(list(losses)).assign(**means, chosen=[each == best for each in losses])

    def _path(
        self, model: tuple[str, str, str], radius: float, ridges: Sequence[float], folds: list[Indices]
    ) -> dict[Setting, Array]:
        """For each ridge, `_errors` on the held-out rows."""
        table, blocks = self.tables[model[0]], []
        for number, held in enumerate(folds):
            key = (*model[:2], number)
            if key not in self._moments:
                training = np.delete(table, held, axis=0), np.delete(self.codes, held)
                self._moments[key] = ClassMoments.of(
                    *training,
                    len(self.class_weights),
                    model[1],
                    TUNING_STOPPING_RULE,
                    weights=weights_without_rows(self.weights, held),
                )
            uncertainty = ClassUncertainty(
                self._moments[key], shared=model[2] == "shared", count=_TUNING_COVARIANCES, random_state=number
            )
            thetas = rough_path(uncertainty.groups(radius, self.class_weights), ridges, self.l1, self.loss)
            flat = thetas.reshape(-1, thetas.shape[-1])
            means, variances = conditional_scores(self._moments[key].marginal, table[held], flat[:, :-1])
            blocks.append(np.reshape([means + flat[:, -1], variances], (2, len(held), *thetas.shape[:2])))
        (means, variances), rows = np.hstack(blocks), np.concatenate(folds)
        return {
            Setting(*model, radius, ridge): self._errors(means[:, r], variances[:, r], rows)
            for r, ridge in enumerate(ridges)
        }

    def _errors(self, means: Array, variances: Array, rows: Indices) -> Array:
        """Each row's Brier score and then, under another loss than the logistic, that loss."""
        codes, mean = self.codes[rows], partial(np.average, weights=weights_of_rows(self.weights, rows))
        truth, weights = codes[:, None] == np.arange(len(self.class_weights)), self.class_weights[codes]

        def brier(scale: float) -> Array:
            return weights * ((probabilities(tempered(scale * means, scale**2 * variances)) - truth) ** 2).sum(axis=1)

        if isinstance(self.loss, Logistic):
            return brier(1.0)[None]
        # As in the final model, one factor turns this loss's scores into log-odds.
        scale = np.exp(minimize_scalar(lambda log: mean(brier(np.exp(log))), bounds=(-4, 4), method="bounded").x)
        margins = np.where(truth[:, -means.shape[1] :], 1, -1) * tempered(means, scale**2 * variances)
        return np.array([brier(scale), weights * self.loss(margins.ravel()).reshape(margins.shape).sum(axis=1)])


def rough_path(groups: list[Group], ridges: Sequence[float], l1: float, loss: ConvexLoss) -> Array:
    """Uncertified answers, by ridge and then by class."""
    paths = []
    for signed in one_vs_rest(groups):
        problem = MarginProblem(signed, ridge=1.0, loss=loss, l1=l1, nodes=_TUNING_NODES)
        paths.append(list(approximate_ridge_path(problem, (max(ridge, MIN_RIDGE) for ridge in ridges))))
    return np.array(paths).swapaxes(0, 1)


def _winner(losses: dict[Setting, Array], usual: Setting, weights: Weights) -> Setting:
    settings = list(losses)
    return settings[
        select_by_standard_error(np.array([each[-1] for each in losses.values()]), settings.index(usual), weights)
    ]
