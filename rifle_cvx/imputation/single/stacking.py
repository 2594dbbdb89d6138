"""Stacked generalisation (stacking) of base imputers.

Some observed values are held out, and each candidate imputes them. With Eⱼ the candidates' errors in column j, that
column's weights solve

    minimise w'(Eⱼ'Eⱼ + κ sⱼ Ē)w   over w ≥ 0 with Σw = 1.

Ē is the mean of the errors' outer products over the whole table, sⱼ scales it to the column, and κ is a number of
pseudo-values that shrinks the column's weights towards the table's. Forests join in a second stage, and only in the
columns that they clearly help.

Throughout, `owners` has the column of each term that is imputed. The dummies of one column share their weights.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks, sampled_weights
from rifle_cvx._utils.checks import Array, Indices, Mask, name_list
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights, weights_of_rows
from rifle_cvx.core.numerics.stacking_weights import stacking_weights
from rifle_cvx.imputation.single.base_imputer import BaseImputer
from rifle_cvx.imputation.single.candidates import CandidateFitter, ImputerCandidate
from rifle_cvx.imputation.single.trees import MIN_ROWS, ForestImputer, ForestImputerFitter, affordable_rows
from rifle_cvx.moments.conditional import IncompleteRows
from rifle_cvx.preprocessing.encoding import Encoding

# Errors on fewer held-out values are too noisy to choose by.
_MIN_HELD_OUT = 30
# The share of the observed values that a fold holds out. More would leave the fits unlike the final one.
_HELD_OUT_SHARE = 0.15
# These trade the weights' precision for time: the rows scored, and the held-out values after which no fold is added.
_MAX_SCORED_ROWS = 4000
_ENOUGH_HELD_OUT = 2500
_MAX_FOLDS = 3
# κ: a column's own errors count for as much as the table's once it has this many held-out values.
_PRIOR_VALUES = 100
# One outlier that every candidate misses would decide the weights alone, so errors are capped at this many RMSEs.
_MAX_ERROR_IN_RMSES = 4
# A candidate whose mean weight is below this is not worth its time, and is dropped...
_NEGLIGIBLE_WEIGHT = 0.04
# ...unless in some column it has the largest weight, or a weight this far above an equal share.
_NOTABLE_EXCESS_WEIGHT = 0.2
# Above this many rows, imputing takes longer than fitting...
_TALL_TABLE_ROWS = 50_000
# ...so a slow candidate, which has a box or mixtures, must take this share off the squared error.
_MIN_SLOW_GAIN = 1e-3
# Trees must take this share off a column's squared error, and their gain in all such columns must be beyond chance.
_MIN_TREE_GAIN = 0.01
_MIN_TREE_Z_SCORE = 3.0
# The candidate whose imputed values are the trees' inputs.
_GUIDE = ImputerCandidate("em", radius=0.0, ridge=0.0)
# Keeps a divisor above 0.
_TINY = 1e-300


class ImputerStack(NamedTuple):
    """A stack of fitted base imputers.

    `weights[e, t]` is imputer e's share in term t. `scores` has each candidate's RMSE on the held-out values.
    """

    imputers: list[BaseImputer | ForestImputer]
    names: list[str]
    weights: Array
    scores: pd.DataFrame | None = None


class _ImputationFold(NamedTuple):
    """One fold of the cross-validation, on the sample of rows that is scored.

    `table` has those rows with the `held_out` values removed, and `truth` has their plain terms with nothing removed.
    `fitter` never saw the held-out values.
    """

    table: Array
    truth: Array
    held_out: Mask
    row_weights: Weights
    fitter: CandidateFitter


class _HeldOutErrors(NamedTuple):
    """The `errors` (held-out values, candidates) of all the `folds`, with each value's term and sampling weight."""

    errors: Array
    terms: Indices
    value_weights: Weights
    folds: list[_ImputationFold]


class _TreeSettings(NamedTuple):
    """The column of each term, each term's weight in the loss, the rows that a forest may use, and the seed."""

    owners: Indices
    term_scales: Array
    max_rows: int
    seed: int

    def fitter(self, table: Array, row_weights: Weights, guide: BaseImputer) -> ForestImputerFitter:
        return ForestImputerFitter(table, row_weights, guide, self.owners, self.term_scales, self.max_rows, self.seed)


class _StackChoice(NamedTuple):
    """The candidates' names, weights and scores. If trees were tried, they come last.

    `weights` is (candidates, terms). `tree_weights` (2, terms) divides the trees' weight in each term between their
    direct and their corrected predictions, which `trees.ForestPredictions` describes.
    """

    names: list[str]
    weights: Array
    tree_weights: Array
    scores: pd.DataFrame | None


def fit_stack(
    candidates: list[ImputerCandidate],
    blocks: Blocks[Array],
    row_weights: Weights,
    table: Array,
    encoding: Encoding,
    random_state: Seed,
    notes: list[str],
    *,
    with_trees: bool = False,
) -> ImputerStack:
    """Weigh the candidates on `table`, which is a sample of the blocks, and refit those that earn a weight."""
    seed = int(private_stream(random_state, "imputer").integers(2**30))
    owners = encoding.active_term_columns
    sample_weights = sampled_weights(row_weights, len(table))
    tree_rows = _rows_for_trees(table, candidates, owners, notes) if with_trees else 0
    trees = _TreeSettings(owners, _term_scales(encoding), tree_rows, seed)

    held_out = None
    if len(candidates) > 1:
        held_out = _cross_validate(table, sample_weights, candidates, encoding, seed)
        if held_out is None:
            notes.append(f"There are too few cells to tune on: used {candidates[0]}.")
    if held_out is None:
        choice = _StackChoice([str(candidates[0])], np.ones((1, len(owners))), np.zeros((2, len(owners))), None)
        warm_start = None
    else:
        choice = _choose_weights(candidates, held_out, owners, trees, blocks.n_rows, notes)
        warm_start = held_out.folds[-1].fitter

    fitter = CandidateFitter(table, seed, warm_start, blocks, row_weights)
    kept = np.flatnonzero(choice.weights.any(axis=1))
    imputers: list[BaseImputer | ForestImputer] = [
        fitter.fit(candidates[index]) for index in kept if index < len(candidates)
    ]
    tree_columns = [encoding.columns[j].name for j in np.unique(owners[choice.tree_weights.any(axis=0)])]
    if tree_columns:
        notes.append(f"Trees help to impute: {name_list(tree_columns, most=60)}.")
        direct, corrected = choice.tree_weights
        imputers.append(trees.fitter(table, sample_weights, fitter.fit(_GUIDE)).fit(direct, corrected))
    notes.extend(_moment_notes(fitter))
    return ImputerStack(imputers, [choice.names[index] for index in kept], choice.weights[kept], choice.scores)


def related_terms(encoding: Encoding) -> Mask:
    """Mark, for each active plain term, the active terms that are missing whenever it is."""
    return (encoding.active_term_columns[:, None, None] == encoding.factor_columns).any(axis=2)


def _moment_notes(fitter: CandidateFitter) -> list[str]:
    notes = []
    if not all(normal.converged for normal in fitter.normals.values()):
        notes.append("EM had not converged when its iterations ran out; its last moments were used.")
    n_unobserved = int(np.triu(fitter.pairwise.unseen, 1).sum())
    if n_unobserved:
        notes.append(f"{n_unobserved} pairs of terms share fewer than two rows, so their relation is a guess.")
    return notes


def _cross_validate(
    table: Array, row_weights: Weights, candidates: list[ImputerCandidate], encoding: Encoding, seed: int
) -> _HeldOutErrors | None:
    """Score the candidates on held-out values, or return None if there are too few. A small table gets more folds."""
    owners = encoding.active_term_columns
    related = related_terms(encoding)
    plain_terms = table[:, : len(owners)]
    low = np.nanmin(plain_terms, axis=0)
    high = np.nanmax(plain_terms, axis=0)
    rng = private_stream(seed, "hidden cells")
    # A column's terms share one draw, so that they are held out together.
    draws = rng.random((min(len(table), _MAX_SCORED_ROWS), owners.max() + 1))[:, owners]
    scored = np.sort(rng.permutation(len(table))[:_MAX_SCORED_ROWS])
    truth = plain_terms[scored]
    if _HELD_OUT_SHARE * np.isfinite(truth).sum() * _MAX_FOLDS < _MIN_HELD_OUT:
        return None

    errors = []
    folds = []
    for number in range(_MAX_FOLDS):
        # Fold k takes the uniform draws from k to k + 1 times the share, so no value is held out twice.
        held_out = (draws // _HELD_OUT_SHARE == number) & ~np.isnan(truth)
        training = table.copy()
        # The boolean product also removes the product terms that would give a held-out value away.
        training[scored] = np.where(held_out @ related, np.nan, table[scored])
        fitter = CandidateFitter(training, seed + number, row_weights=row_weights)
        fold = _ImputationFold(training[scored], truth, held_out, weights_of_rows(row_weights, scored), fitter)
        rows = IncompleteRows(fold.table)
        fold_errors = []
        for candidate in candidates:
            imputed = fitter.fit(candidate).predict(fold.table, rows, held_out)
            fold_errors.append((np.clip(imputed, low, high) - truth)[held_out])
        errors.append(np.column_stack(fold_errors))
        folds.append(fold)
        if sum(map(len, errors)) >= _ENOUGH_HELD_OUT:
            break
    value_rows, terms = np.vstack([np.argwhere(fold.held_out) for fold in folds]).T
    if not len(terms):
        return None
    return _HeldOutErrors(np.vstack(errors), terms, weights_of_rows(row_weights, scored[value_rows]), folds)


def _choose_weights(
    candidates: list[ImputerCandidate],
    held_out: _HeldOutErrors,
    owners: Indices,
    trees: _TreeSettings,
    n_rows: int,
    notes: list[str],
) -> _StackChoice:
    """Stack the candidates, and then stack the trees with that result."""
    names = [str(candidate) for candidate in candidates]
    errors = held_out.errors
    used: Mask | slice = slice(None)
    if n_rows > _TALL_TABLE_ROWS and len(errors) >= _MIN_HELD_OUT:
        used = _worth_their_cost(candidates, held_out, owners, notes)
    weights = np.zeros((len(candidates), len(owners)))
    weights[used] = _stacking_weights(errors[:, used], held_out.value_weights, owners[held_out.terms], owners)

    tree_weights = np.zeros((2, len(owners)))
    if trees.max_rows:
        tree_weights, tree_errors = _stack_trees(held_out, _stacked_errors(errors, weights, held_out.terms), trees)
        tree_share = tree_weights.sum(axis=0)
        names.append("trees")
        errors = np.column_stack([errors, tree_errors])
        weights = np.vstack([weights * np.maximum(1 - tree_share, 0), tree_share])

    mean_weights = weights.mean(axis=1)
    errors = np.column_stack([errors, _stacked_errors(errors, weights, held_out.terms)])
    rmse = np.sqrt(np.average(errors**2, axis=0, weights=held_out.value_weights))
    scores = pd.DataFrame({"candidate": [*names, "the blend"], "weight": [*mean_weights, 1.0], "rmse": rmse})
    ranked = sorted(zip(mean_weights, names, strict=True), reverse=True)
    shares = "; ".join(f"{weight:.0%} {name}" for weight, name in ranked if weight)
    notes.append(f"Stacked on {len(errors)} held-out values: {shares}.")
    return _StackChoice(names, weights, tree_weights, scores)


def _stacked_errors(errors: Array, weights: Array, terms: Indices) -> Array:
    """Return the stack's error on each held-out value, from the candidates' errors and their weights by term."""
    return (errors * weights.T[terms]).sum(axis=1)


def _stacking_weights(errors: Array, value_weights: Weights, value_columns: Indices, owners: Indices) -> Array:
    """Solve the module's problem for each column, and return the weights by candidate and term.

    `errors` is (held-out values, candidates), and `value_columns` has the column of each value.
    """
    # A held-out value's errors are scaled down together, if their root mean square over the candidates passes the cap.
    sizes = np.sqrt(np.mean(errors**2, axis=1, keepdims=True))
    cap = _MAX_ERROR_IN_RMSES * np.sqrt(np.average(sizes[:, 0] ** 2, weights=value_weights))
    errors = errors * np.minimum(1.0, cap / np.maximum(sizes, _TINY))
    if value_weights is not None:
        errors = errors * np.sqrt(value_weights / value_weights.mean())[:, None]

    overall = errors.T @ errors / len(errors)
    weights = np.zeros((len(overall), len(owners)))
    for column in np.unique(owners):
        column_errors = errors[value_columns == column]
        # The table's errors are scaled to this column's, so that they do not swamp an easy column.
        scale = np.mean(column_errors**2) / max(overall.diagonal().mean(), _TINY) if len(column_errors) else 1.0
        gram = column_errors.T @ column_errors + _PRIOR_VALUES * scale * overall
        weights[:, owners == column] = stacking_weights(gram)[:, None]

    kept = weights.mean(axis=1) >= _NEGLIGIBLE_WEIGHT
    kept |= weights.max(axis=1) >= 1 / len(weights) + _NOTABLE_EXCESS_WEIGHT
    kept[np.argmax(weights, axis=0)] = True
    weights *= kept[:, None]
    return weights / weights.sum(axis=0)


def _worth_their_cost(
    candidates: list[ImputerCandidate], held_out: _HeldOutErrors, owners: Indices, notes: list[str]
) -> Mask:
    """Drop each slow candidate, by backward elimination, if the average column is imputed as well without it."""
    used = np.ones(len(candidates), dtype=bool)
    losses_with_all = np.maximum(_cross_fitted_losses(held_out, used, owners), _TINY)
    # The first candidate always stays.
    for index in reversed(range(1, len(candidates))):
        if candidates[index].radius or candidates[index].is_mixture:
            used[index] = False
            relative_loss = np.mean(_cross_fitted_losses(held_out, used, owners) / losses_with_all)
            used[index] = relative_loss > 1 + _MIN_SLOW_GAIN
    if not used.all():
        notes.append(f"Left out {np.sum(~used)} slow candidates, which did not lower the error.")
    return used


def _cross_fitted_losses(held_out: _HeldOutErrors, used: Mask, owners: Indices) -> Array:
    """Return each column's squared error, when each half of the held-out values is stacked by the other's weights."""
    errors = held_out.errors[:, used]
    columns = owners[held_out.terms]
    even = np.arange(0, len(errors), 2)
    odd = np.arange(1, len(errors), 2)
    squares = np.empty(len(errors))
    for test, train in ((even, odd), (odd, even)):
        weights = _stacking_weights(
            errors[train], weights_of_rows(held_out.value_weights, train), columns[train], owners
        )
        squares[test] = _stacked_errors(errors[test], weights, held_out.terms[test]) ** 2
    if held_out.value_weights is not None:
        squares *= held_out.value_weights
    return np.asarray(np.bincount(columns, squares)[np.unique(columns)], dtype=np.float64)


def _rows_for_trees(table: Array, candidates: list[ImputerCandidate], owners: Indices, notes: list[str]) -> int:
    """Return how many rows the trees may learn from, which is 0 if they are not tried."""
    if len(np.unique(owners)) == 1:
        return 0
    if len(table) < MIN_ROWS:
        notes.append(f"Trees were not tried: they need {MIN_ROWS} rows.")
        return 0
    n_rows = affordable_rows(table, owners) if _GUIDE in candidates else 0
    if n_rows < MIN_ROWS:
        notes.append("Trees were not tried: they are too costly on a table this wide.")
        return 0
    return n_rows


def _term_scales(encoding: Encoding) -> Array:
    """Return each term's standard deviation over the root of its column's total variance, which is 1 for a number.

    Standardising magnifies a rare level's dummy. These factors undo that, so that every wrong level costs the same.
    """
    owners = encoding.active_term_columns
    scales = encoding.scaler.scale[encoding.active][: len(owners)]
    column_scales = np.array([np.hypot.reduce(scales[owners == column]) for column in owners])
    return scales / column_scales


def _stack_trees(held_out: _HeldOutErrors, stack_errors: Array, trees: _TreeSettings) -> tuple[Array, Array]:
    """Weigh the trees' direct and corrected predictions against the other candidates' stack.

    Return those two weights for each term, and the errors of the trees alone when mixed in those proportions.
    """
    tree_errors = np.vstack([_tree_errors(fold, trees) for fold in held_out.folds])
    terms = held_out.terms
    columns = trees.owners[terms]
    errors = np.column_stack([stack_errors, tree_errors]) * trees.term_scales[terms, None]
    weights = _stacking_weights(errors, held_out.value_weights, columns, trees.owners)

    without_trees = errors[:, 0] ** 2
    with_trees = _stacked_errors(errors, weights, terms) ** 2
    if held_out.value_weights is not None:
        without_trees *= held_out.value_weights
        with_trees *= held_out.value_weights
    # Row 0 is the weight of the other candidates' stack.
    tree_weights = weights[1:] * np.isin(trees.owners, _clearly_helped(without_trees, with_trees, columns))
    # Where the trees get no weight, the error that is reported for them is that of an equal mix.
    mix = np.where(tree_weights.any(axis=0), tree_weights, 1.0)
    return tree_weights, _stacked_errors(tree_errors, mix / mix.sum(axis=0), terms)


def _tree_errors(fold: _ImputationFold, trees: _TreeSettings) -> Array:
    """Return the errors of the direct and the corrected predictions, as two columns."""
    fitter = trees.fitter(fold.table, fold.row_weights, fold.fitter.fit(_GUIDE))
    low = np.fmin.reduce(fold.truth)
    high = np.fmax.reduce(fold.truth)
    predictions = fitter.trial_predictions(fold.held_out)
    return np.column_stack([(np.clip(imputed, low, high) - fold.truth)[fold.held_out] for imputed in predictions])


def _clearly_helped(before: Array, after: Array, columns: Indices) -> Indices:
    """Return the columns that trees improve, from each held-out value's squared error without and with them."""
    totals = np.bincount(columns, before)
    is_helped = (np.bincount(columns, after) < (1 - _MIN_TREE_GAIN) * totals)[columns]
    # A gain is measured against its own value's and column's errors, so that no outlier or noisy column decides.
    column_means = totals[columns] / np.bincount(columns)[columns]
    gains = (before - after)[is_helped] / (before + after + column_means)[is_helped]
    # One z-test for all the helped columns together: Σg / ‖g‖ is the gains' sum over its standard error.
    is_significant = gains.sum() > _MIN_TREE_Z_SCORE * np.linalg.norm(gains)
    return np.unique(columns[is_helped & is_significant])
