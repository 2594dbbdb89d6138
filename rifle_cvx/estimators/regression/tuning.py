"""Cross-validation over centre, radius and ridge, with the moments of each fold computed once."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.cross_validation import FOLDS, LEAST_ROWS, candidates, clear_winner, held_out_folds, nearest
from rifle_cvx._utils.psd import plus_diagonal
from rifle_cvx._utils.weights import Weights, among, without
from rifle_cvx.estimators.regression.options import Options
from rifle_cvx.formulations.ridge.solvers.batched import PRECISION, Batch, predict_by_pattern
from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.moments.estimate import moments_of
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.standardised_estimate import TUNING_EFFORT, Centre, affordable_methods

RADII = (2.0, 1.0, 0.5, 0.25, 0.1, 0.03, 0.0)
RIDGES = (10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-5)
USUAL_RADIUS, USUAL_RIDGE = 0.1, 1e-3
# A pairwise centre is noisier than EM's, and needs more.
UNTUNED_PAIRWISE_RIDGE = 0.1
# More held-out rows than this change no choice, so larger tables run fewer folds.
_ENOUGH_ROWS = 2000
_LEAST_HELD_OUT = 200
_HELD_OUT_WORK = 4e6
# A trial solves a whole problem for each setting and fold, which costs the cube of this.
_MOST_TRIED_TERMS = 100
# With this many rows EM's fills are good enough to screen the candidates, and only the finalists are scored exactly.
_SCREENED_ROWS, _SCREENED_ROWS_PER_TERM, _FINALISTS = 5000, 20, 3
_ROUGH = 1e-3

Setting = tuple[float, float]


class Choice(NamedTuple):
    method: str
    radius: float
    ridge: float

    def __str__(self) -> str:
        return f"{self.method} moments, radius {self.radius:g} and ridge {self.ridge:g}"


class Tuned(NamedTuple):
    """`results` has every candidate's held-out error, and `start` is a fold's EM fit to go on from."""

    choice: Choice
    results: pd.DataFrame | None = None
    start: Moments | None = None


class Fold(NamedTuple):
    """The `moments` of a table without the rows at some `places`."""

    moments: Moments
    table: Array
    places: Indices
    weights: Weights

    @property
    def held(self) -> Array:
        return self.table[self.places]

    @property
    def training(self) -> tuple[Array, Weights]:
        return np.delete(self.table, self.places, axis=0), without(self.weights, self.places)


class Trial(NamedTuple):
    """A model's own predictions of a fold's held-out rows, at each (radius, ridge), and the loss that scores them.

    None is the squared loss. `stand_ins` says how its fits differ from the final one.
    """

    predictions: Callable[[Fold, list[Setting]], Iterable[Array]]
    loss: Callable[[Array], Array] | None
    stand_ins: list[str]


def untuned(options: Options, notes: list[str]) -> Tuned:
    """For pairwise sums, which have no rows to hold out."""
    radius = nearest(_radii(options), USUAL_RADIUS)
    ridge = nearest(candidates("ridge", options.ridge, RIDGES), UNTUNED_PAIRWISE_RIDGE)
    if "auto" in (options.radius, options.ridge):
        notes.append(f"Sums cannot be tuned on: used radius {radius:g} and ridge {ridge:g}.")
    return Tuned(Choice("pairwise", radius, ridge))


def tune(
    options: Options,
    trial: Trial | None,
    table: Array,
    weights: Weights,
    n_rows: int,
    notes: list[str],
    most_folds: int = FOLDS,
) -> Tuned:
    """Choose how to predict the last column of a standardised table, by the error on held-out rows.

    The table may be a sample of the `n_rows` that the final fit will use. Plain robust ridge chooses the centre,
    and a `trial`, if there is one, then chooses the radius and the ridge.
    """
    radii, ridges = _radii(options), candidates("ridge", options.ridge, RIDGES)
    moments, labelled = options.moments, np.flatnonzero(~np.isnan(table[:, -1]))
    usual = nearest(radii, USUAL_RADIUS), nearest(ridges, USUAL_RIDGE)
    if moments != "auto" and len(radii) == len(ridges) == 1:
        return Tuned(Choice(moments, *usual))
    if len(labelled) < LEAST_ROWS:
        choice = Choice(affordable_methods(moments, table, n_rows / len(table), notes)[0], *usual)
        notes.append(f"Fewer than {LEAST_ROWS} rows have a target, too few to tune on: used {choice}.")
        return Tuned(choice)

    seen_per_row = max(1.0, np.mean(~np.isnan(table[labelled[:_ENOUGH_ROWS]])) * table.shape[1])
    most = int(np.clip(_HELD_OUT_WORK / seen_per_row**2, _LEAST_HELD_OUT, _ENOUGH_ROWS))
    folds = held_out_folds(labelled, most, options.random_state)[:most_folds]
    methods = affordable_methods(moments, table, len(folds) + n_rows / len(table), notes)
    # The path snakes, so that each solve starts from a close neighbour's answer.
    settings = [(radius, ridge) for i, radius in enumerate(radii) for ridge in ridges[:: (-1) ** i]]
    fits, shares = [_fits(table, weights, held, methods) for held in folds], among(weights, np.concatenate(folds))
    mean = partial(np.average, axis=1, weights=shares)
    choices = [Choice(method, *setting) for method in methods for setting in settings]
    favourite = Choice(methods[0], *usual)
    if "em" in methods and len(table) > max(_SCREENED_ROWS, _SCREENED_ROWS_PER_TERM * table.shape[1]):
        losses = mean(np.hstack([_filled_errors(each, settings) for each in fits]) ** 2)
        finalists = {favourite, *(choices[k] for k in np.argsort(losses, kind="stable")[:_FINALISTS])}
        choices = [each for each in choices if each in finalists]
    errors = np.hstack([_ridge_errors(each, choices) for each in fits])
    best, scores = clear_winner(errors**2, choices.index(favourite), shares), {}
    if trial is not None and len(settings) > 1 and table.shape[1] > _MOST_TRIED_TERMS + 1:
        notes.append(
            f"With over {_MOST_TRIED_TERMS} terms, the settings were tuned for plain least squares, for speed."
        )
    elif trial is not None and len(settings) > 1:
        method = choices[best].method
        choices, tried = [Choice(method, *setting) for setting in settings], (each[method] for each in fits)
        errors = np.hstack([fold.held[:, -1] - list(trial.predictions(fold, settings)) for fold in tried])
        losses = errors**2 if trial.loss is None else trial.loss(errors.ravel()).reshape(errors.shape)
        best, scores = clear_winner(losses, settings.index(usual), shares), {"loss": mean(losses)}
        if trial.stand_ins:
            notes.append(f"The settings were tuned with {' and '.join(trial.stand_ins)}, for speed.")
    notes.append(f"Cross-validation on {errors.shape[1]} held-out rows chose {choices[best]}.")
    results = pd.DataFrame(choices).rename(columns={"method": "moments"})
    results = results.assign(nrmse=np.sqrt(mean(errors**2)), **scores, chosen=results.index == best)
    return Tuned(choices[best], results, fits[-1]["em"].moments if "em" in methods else None)


def last_from_others(centre: Centre, settings: list[Setting], rows: Array, precision: float = PRECISION) -> Batch:
    """Robust ridge predictions of the centre's last column from centred rows of the others, at each (radius, ridge)."""
    blank, last = np.full((len(rows), 1), np.nan), np.array([rows.shape[1]])
    moments = centre.covariance, centre.errors, centre.unseen
    return predict_by_pattern(*moments, settings, np.hstack([rows, blank]), last, np.isnan(blank), precision)


def _radii(options: Options) -> Sequence[float]:
    return [0.0] if options._has_own_set else candidates("radius", options.radius, RADII)


def _fits(table: Array, weights: Weights, held: Indices, methods: list[str]) -> dict[str, Fold]:
    training, own = np.delete(table, held, axis=0), without(weights, held)
    return {
        method: Fold(moments_of(training, (), method, effort=TUNING_EFFORT, weights=own), table, held, weights)
        for method in methods
    }


def _ridge_errors(folds: dict[str, Fold], choices: list[Choice]) -> Array:
    found = []
    for method, fold in folds.items():
        if settings := [choice[1:] for choice in choices if choice.method == method]:
            centre = Centre.of(fold.moments).repaired()
            rows = fold.held - centre.mean
            found.append(rows[:, -1] - last_from_others(centre, settings, rows[:, :-1], _ROUGH).values[:, :, 0])
    return np.vstack(found)


def _filled_errors(folds: dict[str, Fold], settings: list[Setting]) -> Array:
    """A quick stand-in for `_ridge_errors`. EM fills the held-out rows, so each setting takes only one solve."""
    guide, held = Centre.of(folds["em"].moments), folds["em"].held
    covariance = plus_diagonal(guide.covariance[:-1, :-1], RIDGES[-1])
    expected = GappyRows(held[:, :-1]).expect(guide.mean[:-1], covariance, with_spread=False)
    assert expected is not None
    filled, found = expected.filled + guide.mean[:-1], []
    for fold in folds.values():
        centre = Centre.of(fold.moments).repaired()
        slopes = last_from_others(centre, settings, np.eye(filled.shape[1]), _ROUGH).values[:, :, 0]
        found.append(held[:, -1] - centre.mean[-1] - slopes @ (filled - centre.mean[:-1]).T)
    return np.vstack(found)
