"""Imputed data sets for the GLM, by substantive-model-compatible chained equations (SMC-FCS).

Imputing from a joint normal with the target would make the regression's errors look more normal than they are, which
biases a quantile. So each incomplete column is drawn from

    p(x_j | other columns, y)  ∝  p(x_j | other columns) · p(y | x).

A linear model of the column proposes values, and one is resampled by the likelihood that an outcome model gives the
row's target. Both models are fitted again in every iteration.
"""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.psd import plus_diagonal
from rifle_cvx._utils.weights import Weights, kish_effective_size, scale_to_effective_size, weights_of_rows
from rifle_cvx.estimators.glm.outcomes import OutcomeModel, likeliest_outcome, normal_scores
from rifle_cvx.moments.em import Normal, fit_normal
from rifle_cvx.moments.unshrunk import draw_missing_values, fit_unshrunk

# Each imputed data set is one scenario of the problem, so more of them cost solver time.
N_DATA_SETS = 10
# A longer burn-in forgets the normal start better, and more thinning makes the data sets less alike. Both cost time.
_BURN_IN_ITERATIONS = 24
_THINNING = 2
# For the first half of the burn-in, the outcome model is fitted to the most complete rows alone.
_COMPLETE_ROW_ITERATIONS = 12
# The proposals for each missing value of a continuous column. More would mix faster, and cost more likelihoods.
_N_PROPOSALS = 12
# A column with at most this many distinct values is discrete, and all of them are proposed.
_MAX_DISCRETE_VALUES = 10
# With fewer rows for each term, no outcome model is fitted, and the covariance is shrunk.
_MIN_ROWS_PER_TERM = 5
# This keeps the covariance invertible. A direction with less variance counts as an exact linear relation.
_JITTER = 1e-10
# The joint normal only starts the chain, so it is fitted to this share of its sampling error.
_START_TOLERANCE = 0.03
# The least variance that whitening or a discriminant analysis divides by, since terms may be collinear.
_MIN_VARIANCE = 1e-6
# A linear relation involves the incomplete terms if their absolute weights in its unit vector add up to more than this.
_MIN_LOADING = 1e-3


class _IncompleteColumn(NamedTuple):
    """A column's terms and the rows that lack it. If it is discrete, `levels` has a row of terms for each value."""

    terms: Indices
    missing_rows: Indices
    levels: Array | None


class _ColumnProposals(NamedTuple):
    """Proposed `values`, of shape (missing rows, proposals, terms), and their log weights given the other columns."""

    values: Array
    log_weights: Array


def draw_imputed_data_sets(
    terms: Array, y: Array, weights: Weights, term_columns: Indices, rng: np.random.Generator, notes: list[str]
) -> tuple[Array, Normal]:
    """Return imputed copies of the rows that have a target, and a normal distribution for the terms.

    The copies have shape (data sets, rows, terms). If those rows are complete there is one copy, and the normal comes
    from the complete rows. Otherwise all rows inform it.

    `terms` are standardised, and `term_columns` has the column behind each. Every model is fitted with the `weights`.
    """
    has_target = ~np.isnan(y)
    n_terms = terms.shape[1]
    outcome_weights = scale_to_effective_size(weights_of_rows(weights, has_target))
    has_enough_rows = kish_effective_size(outcome_weights, has_target.sum()) >= _MIN_ROWS_PER_TERM * (n_terms + 1)
    if not has_target.all():
        notes.append(f"{np.count_nonzero(~has_target)} rows have no target, and so no loss.")
    if not np.isnan(terms[has_target]).any():
        complete_rows = np.flatnonzero(~np.isnan(terms).any(axis=1))
        normal = _pooled_normal(terms[complete_rows][None], weights_of_rows(weights, complete_rows))
        return terms[has_target][None], normal

    # The first imputations come from a joint normal for the terms and the target's normal scores.
    joint = np.column_stack([terms, np.full(len(y), np.nan)])
    joint[has_target, -1] = normal_scores(y[has_target], rng)
    if has_enough_rows:
        joint_normal = fit_unshrunk(joint, weights=weights, precision=_START_TOLERANCE)
    else:
        joint_normal = fit_normal(joint, weights=weights)
    normal = Normal(joint_normal.mean[:-1], joint_normal.covariance[:-1, :-1])
    if not has_enough_rows or np.ptp(y[has_target]) == 0:
        draws = [draw_missing_values(joint, joint_normal, rng)[has_target, :-1] for _ in range(N_DATA_SETS)]
        notes.append(
            f"The target has too few values for a model, so missing values were drawn {N_DATA_SETS} times "
            "from a normal."
        )
        return np.array(draws), normal

    imputed = draw_missing_values(joint, joint_normal, rng)[:, :-1]
    eigenvalues, eigenvectors = np.linalg.eigh(normal.covariance)
    whitening = eigenvectors / np.sqrt(np.maximum(eigenvalues, _MIN_VARIANCE))
    outcome = likeliest_outcome(y[has_target], imputed[has_target] @ whitening, outcome_weights, rng)
    sampler = _OutcomeCompatibleSampler(imputed, weights, has_target, outcome, outcome_weights, whitening, rng)
    data_sets = sampler.run(_incomplete_columns(terms, term_columns), _most_complete_rows(terms[has_target]))
    data_sets = _restore_exact_relations(data_sets, np.isnan(terms), notes)
    notes.append(
        f"Missing values were drawn {N_DATA_SETS} times, to agree with the target under {outcome.description}."
    )
    return data_sets[:, has_target], _pooled_normal(data_sets, weights)


class _OutcomeCompatibleSampler(NamedTuple):
    """One chain, which updates `imputed` and `outcome` in place.

    The outcome model sees only the rows that have a target, multiplied by `whitening`.
    """

    imputed: Array
    weights: Weights
    has_target: Mask
    outcome: OutcomeModel
    outcome_weights: Weights
    whitening: Array
    rng: np.random.Generator

    def run(self, columns: list[_IncompleteColumn], most_complete_rows: Mask) -> Array:
        """Iterate over the columns, and return the data sets that are kept after the burn-in."""
        data_sets = []
        for iteration in range(_BURN_IN_ITERATIONS + _THINNING * N_DATA_SETS):
            normal = _pooled_normal(self.imputed[None], self.weights)
            precision = np.asarray(np.linalg.inv(plus_diagonal(normal.covariance, _JITTER)), dtype=np.float64)
            for column in columns:
                self._redraw(column, normal.mean, precision)
            # Imputed rows echo the model that drew them, so without them it finds a sharp edge of the noise far sooner.
            rows = most_complete_rows if iteration < _COMPLETE_ROW_ITERATIONS else slice(None)
            whitened = self.imputed[self.has_target][rows] @ self.whitening
            self.outcome.fit(whitened, self.outcome.y[rows], weights_of_rows(self.outcome_weights, rows))
            if iteration >= _BURN_IN_ITERATIONS and (iteration + 1) % _THINNING == 0:
                data_sets.append(self.imputed.copy())
        return np.array(data_sets)

    def _redraw(self, column: _IncompleteColumn, mean: Array, precision: Array) -> None:
        """Replace each of the column's imputed values by one of its proposals, drawn by the Gumbel-max trick."""
        proposals = _propose(self.imputed, self.weights, column, mean, precision, self.rng)
        log_weights = proposals.log_weights + self._target_log_likelihoods(column, proposals.values)
        perturbed = np.nan_to_num(log_weights, nan=-np.inf) + self.rng.gumbel(size=log_weights.shape)
        chosen = np.argmax(perturbed, axis=1)
        self.imputed[np.ix_(column.missing_rows, column.terms)] = proposals.values[np.arange(len(chosen)), chosen]

    def _target_log_likelihoods(self, column: _IncompleteColumn, proposals: Array) -> Array:
        """Return the log density of each row's target under each proposal, which is 0 where the row has none."""
        slopes = self.whitening @ self.outcome.slopes
        is_scored = self.has_target[column.missing_rows]
        scored_rows = column.missing_rows[is_scored]
        current = self.imputed[scored_rows]
        # A proposal changes only this column's terms. `predictors` has shape (rows, proposals, linear predictors).
        changes = proposals[is_scored] - current[:, None, column.terms]
        predictors = (current @ slopes)[:, None] + changes @ slopes[column.terms]
        positions_among_targets = np.cumsum(self.has_target)[scored_rows] - 1
        y = self.outcome.y[positions_among_targets]
        log_likelihoods = np.zeros(proposals.shape[:2])
        with np.errstate(all="ignore"):
            log_likelihoods[is_scored] = self.outcome.log_density(y[:, None], np.moveaxis(predictors, -1, 0))
        return log_likelihoods


def _restore_exact_relations(data_sets: Array, is_missing: Mask, notes: list[str]) -> Array:
    """Project out the directions of almost no variance that involve an incomplete term.

    Draws keep an exact linear relation only roughly, and a fit would take what they leave for a column of its own.
    """
    mean = data_sets.mean(axis=(0, 1))
    # The SVD of the centred rows' triangular factor gives the principal directions and their standard deviations.
    root = np.linalg.qr((data_sets - mean).reshape(-1, len(mean)), mode="r")
    _, deviations, directions = np.linalg.svd(np.asarray(root) / np.sqrt(data_sets.size / len(mean)))
    involves_missing = np.abs(directions) @ is_missing.any(axis=0) > _MIN_LOADING
    relations = directions[(deviations**2 < _JITTER) & involves_missing]
    if len(relations):
        notes.append("Some incomplete terms are collinear to five digits; the imputed data sets make them exactly so.")
    return data_sets - (data_sets - mean) @ relations.T @ relations


def _most_complete_rows(terms: Array) -> Mask:
    """Mark the complete rows and, if they are too few to fit a model, those with the fewest missing values as well."""
    n_missing = np.isnan(terms).sum(axis=1)
    # Enough rows for a model are taken to be 100, and 10 more for each term.
    n_wanted = 100 + 10 * terms.shape[1]
    return n_missing <= np.sort(n_missing)[min(len(n_missing) - 1, n_wanted)]


def _pooled_normal(data_sets: Array, weights: Weights) -> Normal:
    """Return the mean and covariance of all the data sets together. With few rows for each term, a ridge is added."""
    n_data_sets, n_rows, n_terms = data_sets.shape
    rows = data_sets.reshape(n_data_sets * n_rows, n_terms)
    n_effective = kish_effective_size(weights, n_rows)
    if weights is None:
        mean = rows.mean(axis=0)
    else:
        weights = np.tile(weights, n_data_sets)
        mean = weights @ rows / weights.sum()
    ridge = n_terms / n_effective if n_effective < _MIN_ROWS_PER_TERM * n_terms else 0.0
    return Normal(mean, plus_diagonal(_second_moments(rows - mean, weights), ridge))


def _second_moments(rows: Array, weights: Weights) -> Array:
    """Return the weighted mean of the rows' outer products."""
    scaled = rows if weights is None else rows * np.sqrt(weights / weights.mean())[:, None]
    return scaled.T @ scaled / len(rows)


def _incomplete_columns(terms: Array, term_columns: Indices) -> list[_IncompleteColumn]:
    """Describe each column that has a missing value. A column with several terms is categorical, and so discrete."""
    columns = []
    for column in np.unique(term_columns[np.isnan(terms).any(axis=0)]):
        own_terms = np.flatnonzero(term_columns == column)
        is_missing = np.isnan(terms[:, own_terms[0]])
        levels = np.unique(terms[np.ix_(~is_missing, own_terms)], axis=0)
        is_discrete = len(own_terms) > 1 or len(levels) <= _MAX_DISCRETE_VALUES
        columns.append(_IncompleteColumn(own_terms, np.flatnonzero(is_missing), levels if is_discrete else None))
    return columns


def _propose(
    imputed: Array, weights: Weights, column: _IncompleteColumn, mean: Array, precision: Array, rng: np.random.Generator
) -> _ColumnProposals:
    """Propose values from the column's regression on the others, under a normal with this `mean` and `precision`.

    A discrete column proposes every level. A continuous one proposes its prediction plus other rows' residuals.
    """
    rows = column.missing_rows
    # With precision P, the residuals of the terms j on the others are (x − mean)' P[:, j] P[j, j]⁻¹.
    own_precision = precision[:, column.terms]
    residuals = (imputed @ own_precision - mean @ own_precision) @ np.linalg.inv(own_precision[column.terms])
    predictions = imputed[:, column.terms] - residuals
    if column.levels is not None:
        log_odds = _discriminant_log_odds(imputed[:, column.terms], predictions, column.levels, weights)[rows]
        return _ColumnProposals(np.broadcast_to(column.levels, (len(rows), *column.levels.shape)), log_odds)

    # Rows with about the same prediction donate their residuals, which keeps a skewed column's shape.
    n_rows = len(imputed)
    order = np.argsort(predictions[:, 0] + 1e-12 * rng.random(n_rows))  # The noise breaks ties.
    half_window = max(10, n_rows // 20)  # The donors are the nearest tenth of the rows, and at least 20.
    ranks = np.argsort(order)[rows]
    window_starts = np.clip(ranks - half_window, 0, max(n_rows - 2 * half_window, 0))
    window_width = min(2 * half_window, n_rows)
    donors = order[_draw_ranks(window_starts[:, None], window_width, weights_of_rows(weights, order), rng)]
    # With the current value among the proposals, resampling keeps the exact distribution however few they are.
    donors[:, 0] = rows
    return _ColumnProposals(predictions[rows, None] + residuals[donors], np.zeros(donors.shape))


def _draw_ranks(starts: Indices, width: int, weights: Weights, rng: np.random.Generator) -> Indices:
    """Draw `_N_PROPOSALS` ranks by weight from each window of `width` ranks that begins at one of the `starts`."""
    shape = (len(starts), _N_PROPOSALS)
    if weights is None:
        return starts + rng.integers(width, size=shape)
    cumulative_weights = np.append(0.0, np.cumsum(weights))
    points = rng.uniform(cumulative_weights[starts], cumulative_weights[starts + width], size=shape)
    return np.clip(np.searchsorted(cumulative_weights, points, side="right") - 1, starts, starts + width - 1)


def _discriminant_log_odds(current: Array, predictions: Array, levels: Array, weights: Weights) -> Array:
    """Return each level's log odds, by linear discriminant analysis of the column's prediction from the others.

    `current` and `predictions` have a row of the column's terms for each row. The result has shape (rows, levels).
    """
    # The first imputations are normal draws, so a row takes its nearest level. ‖row‖² is left out of the distance.
    nearest_levels = np.argmin((levels**2).sum(axis=1) - 2 * current @ levels.T, axis=1)
    membership = nearest_levels[:, None] == np.arange(len(levels))
    if weights is not None:
        membership = membership * weights[:, None]
    level_means = membership.T @ predictions / membership.sum(axis=0)[:, None]
    within_covariance = _second_moments(predictions - level_means[nearest_levels], weights)
    slopes = np.linalg.solve(plus_diagonal(within_covariance, _MIN_VARIANCE), level_means.T)
    return predictions @ slopes - np.vecdot(level_means, slopes.T) / 2 + np.log(membership.mean(axis=0))
