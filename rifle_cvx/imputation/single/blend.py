"""Weighing experts by their error on observed cells that were hidden from them."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks, sampled_weights
from rifle_cvx._utils.checks import Array, Indices, Mask, name_list
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights, among
from rifle_cvx.core.numerics.stacking_weights import best_mix
from rifle_cvx.imputation.single.experts import Expert
from rifle_cvx.imputation.single.panel import Panel, Recipe
from rifle_cvx.imputation.single.trees import LEAST_ROWS, Grower, Trees, affordable_rows
from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.preprocessing.encoding import Encoding

LEAST_CELLS = 30
_HIDDEN_SHARE = 0.15
_MOST_ROWS = 4000
_ENOUGH_CELLS, _MOST_ROUNDS = 2500, 3
# A column's own weights count for as much as the table's once it has this many hidden cells.
_PRIOR_CELLS = 100
_NEGLIGIBLE_WEIGHT = 0.04
# Above this many rows, filling takes longer than fitting, so a slow expert must take this share off the squared error.
_TALL, _LEAST_SLOW_GAIN = 50_000, 1e-3
_TREES, _GUIDE = "trees", Recipe("em", 0.0, 0.0)
# Trees must take this share off a column's squared error, and their gain in all such columns must be beyond chance.
_LEAST_GAIN, _STANDARD_ERRORS = 0.01, 3.0


class Team(NamedTuple):
    """`weights[e, t]` is expert e's share in term t. `scores` has each candidate's RMSE on the hidden cells."""

    experts: list[Expert | Trees]
    names: list[str]
    weights: Array
    scores: pd.DataFrame | None = None


class _Round(NamedTuple):
    """The scored rows, with the `hidden` cells blanked and as they were, and the fits without those cells."""

    table: Array
    truth: Array
    hidden: Mask
    row_weights: Weights
    panel: Panel


class _Trial(NamedTuple):
    """Each recipe's error on each hidden cell, and each cell's term and weight."""

    errors: Array
    terms: Indices
    counted: Weights
    rounds: list[_Round]


def fitted_team(
    recipes: list[Recipe],
    blocks: Blocks[Array],
    row_weights: Weights,
    table: Array,
    encoding: Encoding,
    random_state: Seed,
    notes: list[str],
    *,
    with_trees: bool = False,
) -> Team:
    """The experts that earn a weight on `table`, which is a sample of the blocks, fitted to every row."""
    seed, owners = int(private_stream(random_state, "imputer").integers(2**30)), encoding.active_owners
    weights, scores, earlier, names = np.ones((1, len(owners))), None, None, list(map(str, recipes))
    sampled, shares = sampled_weights(row_weights, len(table)), np.zeros((2, len(owners)))
    tree_rows, sizes = _tree_rows(table, recipes, owners, notes) if with_trees else 0, _sizes(encoding)
    if len(recipes) > 1 and (trial := _trial(table, sampled, recipes, encoding, seed)):
        errors, terms, counted, earlier = *trial[:3], trial.rounds[-1].panel
        is_tall = blocks.n_rows > _TALL and len(errors) >= LEAST_CELLS
        used = _worth_their_cost(recipes, trial, owners, notes) if is_tall else slice(None)
        weights = np.zeros((len(recipes), len(owners)))
        weights[used] = _weights(errors[:, used], counted, owners[terms], owners)
        if tree_rows:
            blended = (errors * weights.T[terms]).sum(axis=1)
            shares, own = _tree_shares(trial, blended, owners, sizes, tree_rows, seed)
            errors, names = np.column_stack([errors, own]), [*names, _TREES]
            weights = np.vstack([weights * np.maximum(1 - shares.sum(axis=0), 0), shares.sum(axis=0)])
        errors = np.column_stack([errors, (errors * weights.T[terms]).sum(axis=1)])
        candidates = {"candidate": [*names, "the blend"], "weight": [*weights.mean(axis=1), 1.0]}
        scores = pd.DataFrame(candidates | {"rmse": np.sqrt(np.average(errors**2, axis=0, weights=counted))})
        ranked = sorted(zip(weights.mean(axis=1), names, strict=True), reverse=True)
        words = "; ".join(f"{share:.0%} {name}" for share, name in ranked if share)
        notes.append(f"Blended on {len(errors)} hidden cells: {words}.")
    elif len(recipes) > 1:
        notes.append(f"There are too few cells to tune on: used {recipes[0]}.")
    kept, panel = np.flatnonzero(weights.any(axis=1)), Panel(table, seed, earlier, blocks, row_weights)
    experts: list[Expert | Trees] = [panel.expert(recipes[each]) for each in kept if each < len(recipes)]
    if helped := [encoding.columns[j].name for j in np.unique(owners[shares.any(axis=0)])]:
        notes.append(f"Trees help to fill: {name_list(helped, most=60)}.")
        experts.append(Grower(table, sampled, panel.expert(_GUIDE), owners, sizes, tree_rows, seed).trees(*shares))
    if not all(normal.converged for normal in panel.normals.values()):
        notes.append("EM had not settled when its steps ran out; its last moments were used.")
    if unseen := int(np.triu(panel.pairwise.unseen, 1).sum()):
        notes.append(f"{unseen} pairs of terms share fewer than two rows, so their relation is a guess.")
    return Team(experts, [names[each] for each in kept], weights[kept], scores)


def related_terms(encoding: Encoding) -> Mask:
    """For each active plain term, the active terms that are missing whenever it is."""
    return (encoding.active_owners[:, None, None] == encoding.sources).any(axis=2)


def _trial(table: Array, row_weights: Weights, recipes: list[Recipe], encoding: Encoding, seed: int) -> _Trial | None:
    """It is None if there are too few cells. A small table gets several rounds, on different cells."""
    owners, related = encoding.active_owners, related_terms(encoding)
    rng, plain = private_stream(seed, "hidden cells"), table[:, : len(owners)]
    limits = np.nanmin(plain, axis=0), np.nanmax(plain, axis=0)
    chance = rng.random((min(len(table), _MOST_ROWS), owners.max() + 1))[:, owners]
    scored = np.sort(rng.permutation(len(table))[:_MOST_ROWS])
    truth = plain[scored]
    if _HIDDEN_SHARE * np.isfinite(truth).sum() * _MOST_ROUNDS < LEAST_CELLS:
        return None
    blocks, cells, rounds = [], [], []
    for number in range(_MOST_ROUNDS):
        hidden = (chance // _HIDDEN_SHARE == number) & ~np.isnan(truth)
        training = table.copy()
        training[scored] = np.where(hidden @ related, np.nan, table[scored])
        panel, rows = Panel(training, seed + number, row_weights=row_weights), GappyRows(training[scored])
        guesses = (np.clip(panel.expert(each).predict(training[scored], rows, hidden), *limits) for each in recipes)
        blocks.append(np.column_stack([(guess - truth)[hidden] for guess in guesses]))
        cells.append(np.argwhere(hidden))
        rounds.append(_Round(training[scored], truth, hidden, among(row_weights, scored), panel))
        if sum(map(len, cells)) >= _ENOUGH_CELLS:
            break
    places, terms = np.vstack(cells).T
    return _Trial(np.vstack(blocks), terms, among(row_weights, scored[places]), rounds) if len(terms) else None


def _weights(errors: Array, counted: Weights, column_of_cell: Indices, owners: Indices) -> Array:
    # One outlier that every expert misses would otherwise decide the weights alone.
    size = np.sqrt(np.mean(errors**2, axis=1, keepdims=True))
    errors = errors * np.minimum(
        1.0, 4 * np.sqrt(np.average(size[:, 0] ** 2, weights=counted)) / np.maximum(size, 1e-300)
    )
    errors = errors if counted is None else errors * np.sqrt(counted / counted.mean())[:, None]
    overall = errors.T @ errors / len(errors)
    weights = np.zeros((len(overall), len(owners)))
    for column in np.unique(owners):
        own = errors[column_of_cell == column]
        # The table's errors are scaled to this column's, so that an easy column keeps its say.
        scale = np.mean(own**2) / max(overall.diagonal().mean(), 1e-300) if len(own) else 1.0
        weights[:, owners == column] = best_mix(own.T @ own + _PRIOR_CELLS * scale * overall)[:, None]
    kept = (weights.mean(axis=1) >= _NEGLIGIBLE_WEIGHT) | (weights.max(axis=1) >= 1 / len(weights) + 0.2)
    kept[np.argmax(weights, axis=0)] = True
    weights *= kept[:, None]
    return weights / weights.sum(axis=0)


def _worth_their_cost(recipes: list[Recipe], trial: _Trial, owners: Indices, notes: list[str]) -> Mask:
    """Mixtures and boxes fill slowly. Each goes if the blend is as good without it, in the average column."""
    used = np.ones(len(recipes), dtype=bool)
    with_all = np.maximum(_crossed_losses(trial, used, owners), 1e-300)
    for number in range(len(recipes) - 1, 0, -1):
        if recipes[number].radius or recipes[number].sizes != (1,):
            used[number] = False
            used[number] = np.mean(_crossed_losses(trial, used, owners) / with_all) > 1 + _LEAST_SLOW_GAIN
    if not used.all():
        notes.append(f"Left out {np.sum(~used)} slow candidates, which did not lower the error.")
    return used


def _crossed_losses(trial: _Trial, used: Mask, owners: Indices) -> Array:
    """Each column's squared error, when each half of the hidden cells is blended by the weights from the other."""
    errors, columns, squares = trial.errors[:, used], owners[trial.terms], np.empty(len(trial.terms))
    for scored, fitted in permutations(np.arange(first, len(errors), 2) for first in (0, 1)):
        weights = _weights(errors[fitted], among(trial.counted, fitted), columns[fitted], owners)
        squares[scored] = (errors[scored] * weights.T[trial.terms[scored]]).sum(axis=1) ** 2
    totals = np.bincount(columns, squares if trial.counted is None else squares * trial.counted)
    return np.asarray(totals[np.unique(columns)], dtype=np.float64)


def _tree_rows(table: Array, recipes: list[Recipe], owners: Indices, notes: list[str]) -> int:
    """How many rows the trees get, which is 0 if they are not tried."""
    if len(np.unique(owners)) == 1:
        return 0
    if len(table) < LEAST_ROWS:
        notes.append(f"Trees were not tried: they need {LEAST_ROWS} rows.")
        return 0
    if _GUIDE not in recipes or (rows := affordable_rows(table, owners)) < LEAST_ROWS:
        notes.append("Trees were not tried: they are too costly on a table this wide.")
        return 0
    return rows


def _sizes(encoding: Encoding) -> Array:
    """Each term's spread as a share of its column's. A wrong level is as bad whether it is rare or common."""
    scale, owners = encoding.units.scale[encoding.active][: len(encoding.active_owners)], encoding.active_owners
    return np.array([each / np.hypot.reduce(scale[owners == own]) for each, own in zip(scale, owners, strict=True)])


def _tree_shares(
    trial: _Trial, blended: Array, owners: Indices, sizes: Array, most_rows: int, seed: int
) -> tuple[Array, Array]:
    """The weights of the trees' two kinds of guess beside the other experts' blend, and the errors of their mix."""
    found = []
    for table, truth, hidden, row_weights, panel in trial.rounds:
        guesses = Grower(table, row_weights, panel.expert(_GUIDE), owners, sizes, most_rows, seed).guesses(hidden)
        limits = np.fmin.reduce(truth), np.fmax.reduce(truth)
        found.append(np.column_stack([(np.clip(guess, *limits) - truth)[hidden] for guess in guesses]))
    own, terms = np.vstack(found), trial.terms
    errors, columns = np.column_stack([blended, own]) * sizes[terms, None], owners[terms]
    weights = _weights(errors, trial.counted, columns, owners)
    squares = np.array([errors[:, 0], (errors * weights.T[terms]).sum(axis=1)]) ** 2
    squares = squares if trial.counted is None else squares * trial.counted
    shares = weights[1:] * np.isin(owners, _clearly_helped(squares[0], squares[1], columns))
    mix = np.where(shares.any(axis=0), shares, 1.0)
    return shares, (own * (mix / mix.sum(axis=0)).T[terms]).sum(axis=1)


def _clearly_helped(before: Array, after: Array, columns: Indices) -> Indices:
    """From each hidden cell's column, and its squared error without the trees and with them."""
    totals = np.bincount(columns, before)
    helped = (np.bincount(columns, after) < (1 - _LEAST_GAIN) * totals)[columns]
    # A gain is measured against its own cell's and column's errors, so that no outlier or noisy column decides.
    gains = (before - after)[helped] / (before + after + totals[columns] / np.bincount(columns)[columns])[helped]
    return np.unique(columns[helped & (gains.sum() > _STANDARD_ERRORS * np.linalg.norm(gains))])
