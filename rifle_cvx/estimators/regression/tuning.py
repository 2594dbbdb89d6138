"""K-fold cross-validation of the regressor's moment estimator, radius and ridge.

Each fold's moments are estimated once, and serve the whole grid. The search has up to three stages:

1. On a large table, a quick approximation screens the candidates, and leaves a few finalists.
2. Plain robust ridge regression scores the candidates. This settles the moment estimator.
3. A model with another loss or set scores the radii and the ridges again, with its own fits.

A candidate beats the default only if its held-out loss is lower by one standard error of their difference.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.cross_validation import (
    MIN_CV_ROWS,
    N_FOLDS,
    candidate_values,
    held_out_folds,
    nearest_candidate,
    select_by_standard_error,
)
from rifle_cvx._utils.psd import plus_diagonal
from rifle_cvx._utils.weights import Weights, weights_of_rows, weights_without_rows
from rifle_cvx.estimators.regression.parameters import RegressorParameters
from rifle_cvx.formulations.ridge.solvers.batched import PREDICTION_PRECISION, PatternPredictions, predict_by_pattern
from rifle_cvx.moments.conditional import IncompleteRows
from rifle_cvx.moments.estimate import moments_of
from rifle_cvx.moments.moments import Moments
from rifle_cvx.moments.standardised_estimate import TUNING_STOPPING_RULE, MomentEstimate, affordable_methods

# The grids, in standardised units. They run from strong regularisation to almost none.
RADII = (2.0, 1.0, 0.5, 0.25, 0.1, 0.03, 0.0)
RIDGES = (10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-5)
# The mild regularisation that is used unless the held-out rows clearly prefer another.
DEFAULT_RADIUS = 0.1
DEFAULT_RIDGE = 1e-3
# A pairwise estimate is noisier than EM's, and needs a larger ridge.
UNTUNED_PAIRWISE_RIDGE = 0.1
# More held-out rows than this change no choice, so larger tables run fewer folds.
_MAX_HELD_OUT_ROWS = 2000
# Wide rows are slow to predict, so (held-out rows) · (observed values in a row)² stays within this budget. But fewer
# rows than the minimum would leave the choice to chance.
_HELD_OUT_WORK = 4e6
_MIN_HELD_OUT_ROWS = 200
# Stage 3 solves a whole problem for each setting and fold, which costs the cube of the number of terms.
_MAX_TERMS_FOR_OWN_MODEL = 100
# With this many rows, in all and for each term, EM's imputed values are good enough to screen the candidates.
_MIN_ROWS_TO_SCREEN = 5000
_MIN_ROWS_PER_TERM_TO_SCREEN = 20
# The screen is approximate, so this many of its best candidates are scored exactly, along with the default.
_N_FINALISTS = 3
# The solver's precision. Ranking the candidates needs less than a final prediction does.
_TUNING_PRECISION = 1e-3


class RadiusAndRidge(NamedTuple):
    """One setting of the regularisation: a point of the grid."""

    radius: float
    ridge: float


class RegressionCandidate(NamedTuple):
    """A candidate: the `method` that estimates the moments, a radius and a ridge."""

    method: str
    radius: float
    ridge: float

    @property
    def regularisation(self) -> RadiusAndRidge:
        """The radius and the ridge."""
        return RadiusAndRidge(self.radius, self.ridge)

    def __str__(self) -> str:
        return f"{self.method} moments, radius {self.radius:g} and ridge {self.ridge:g}"


class RegressionTuningResult(NamedTuple):
    """The chosen candidate. `results` has the held-out errors, and `warm_start` is EM's estimate from the last fold."""

    choice: RegressionCandidate
    results: pd.DataFrame | None = None
    warm_start: Moments | None = None


class RegressionFold(NamedTuple):
    """A split of the `table` and its `weights`. The `moments` are those of the rows that are not `held_out`."""

    moments: Moments
    table: Array
    held_out: Indices
    weights: Weights

    @property
    def held_out_rows(self) -> Array:
        """The rows to predict."""
        return self.table[self.held_out]

    @property
    def training_rows(self) -> Array:
        """The rows to fit to."""
        return np.delete(self.table, self.held_out, axis=0)

    @property
    def training_weights(self) -> Weights:
        """The weights of the rows to fit to."""
        return weights_without_rows(self.weights, self.held_out)


class TuningModel(NamedTuple):
    """The model of stage 3.

    `predict_held_out` gives its predictions for a fold at each setting. `loss` scores the errors, and None is the
    squared loss. `simplifications` says, in words, how its fits differ from the final one.
    """

    predict_held_out: Callable[[RegressionFold, list[RadiusAndRidge]], Iterable[Array]]
    loss: Callable[[Array], Array] | None
    simplifications: list[str]


class _ScoredCandidates(NamedTuple):
    """Held-out `errors`, with a row for each candidate, and the index of the `winner`. Stage 3 adds `losses`."""

    choices: list[RegressionCandidate]
    errors: Array
    winner: int
    losses: Array | None = None

    @property
    def best(self) -> RegressionCandidate:
        return self.choices[self.winner]

    def as_frame(self, weights: Weights) -> pd.DataFrame:
        """Return the table of `cv_results_`."""
        results = pd.DataFrame(self.choices, columns=["moments", "radius", "ridge"])
        results["nrmse"] = np.sqrt(np.average(self.errors**2, axis=1, weights=weights))
        if self.losses is not None:
            results["loss"] = np.average(self.losses, axis=1, weights=weights)
        results["chosen"] = results.index == self.winner
        return results


# One split of the rows, with the training moments by each method.
_FoldByMethod = dict[str, RegressionFold]


def settings_without_rows(parameters: RegressorParameters, notes: list[str]) -> RegressionTuningResult:
    """Choose the settings for a fit to a `MomentSummary`, which has no rows to hold out."""
    radius = nearest_candidate(_candidate_radii(parameters), DEFAULT_RADIUS)
    ridge = nearest_candidate(candidate_values("ridge", parameters.ridge, RIDGES), UNTUNED_PAIRWISE_RIDGE)
    if "auto" in (parameters.radius, parameters.ridge):
        notes.append(f"Sums cannot be tuned on: used radius {radius:g} and ridge {ridge:g}.")
    return RegressionTuningResult(RegressionCandidate("pairwise", radius, ridge))


def tune(
    parameters: RegressorParameters,
    model: TuningModel | None,
    table: Array,
    weights: Weights,
    n_rows: int,
    notes: list[str],
    most_folds: int = N_FOLDS,
) -> RegressionTuningResult:
    """Choose how to predict the last column of a standardised table, by the error on held-out rows.

    The table may be a sample of the `n_rows` that the final fit will use. Without a `model`, stage 3 is left out. At
    most `most_folds` folds are run.
    """
    radii = _candidate_radii(parameters)
    ridges = candidate_values("ridge", parameters.ridge, RIDGES)
    radius = nearest_candidate(radii, DEFAULT_RADIUS)
    ridge = nearest_candidate(ridges, DEFAULT_RIDGE)
    settings = _grid_path(radii, ridges)
    if parameters.moments != "auto" and len(settings) == 1:
        return RegressionTuningResult(RegressionCandidate(parameters.moments, radius, ridge))

    labelled_rows = np.flatnonzero(~np.isnan(table[:, -1]))
    # The cost of the final fit, as a number of fits to this table.
    final_fit_cost = n_rows / len(table)
    if len(labelled_rows) < MIN_CV_ROWS:
        methods = affordable_methods(parameters.moments, table, final_fit_cost, notes)
        choice = RegressionCandidate(methods[0], radius, ridge)
        notes.append(f"Fewer than {MIN_CV_ROWS} rows have a target, too few to tune on: used {choice}.")
        return RegressionTuningResult(choice)

    n_held_out = _affordable_held_out_rows(table, labelled_rows)
    splits = held_out_folds(labelled_rows, n_held_out, parameters.random_state)[:most_folds]
    methods = affordable_methods(parameters.moments, table, len(splits) + final_fit_cost, notes)
    folds = [_estimate_fold(table, weights, held_out, methods) for held_out in splits]
    held_out_weights = weights_of_rows(weights, np.concatenate(splits))

    default = RegressionCandidate(methods[0], radius, ridge)
    choices = [RegressionCandidate(method, setting.radius, setting.ridge) for method in methods for setting in settings]
    if "em" in methods and len(table) > max(_MIN_ROWS_TO_SCREEN, _MIN_ROWS_PER_TERM_TO_SCREEN * table.shape[1]):
        choices = _finalists(folds, choices, default, held_out_weights)
    scored = _score_with_ridge(folds, choices, default, held_out_weights)

    if model is not None and len(settings) > 1:
        n_terms = table.shape[1] - 1
        if n_terms > _MAX_TERMS_FOR_OWN_MODEL:
            notes.append(
                f"With over {_MAX_TERMS_FOR_OWN_MODEL} terms, the settings were tuned for plain least squares, "
                "for speed."
            )
        else:
            default = default._replace(method=scored.best.method)
            scored = _score_with_model(model, folds, settings, default, held_out_weights)
            if model.simplifications:
                notes.append(f"The settings were tuned with {' and '.join(model.simplifications)}, for speed.")

    notes.append(f"Cross-validation on {scored.errors.shape[1]} held-out rows chose {scored.best}.")
    warm_start = folds[-1]["em"].moments if "em" in methods else None
    return RegressionTuningResult(scored.best, scored.as_frame(held_out_weights), warm_start)


def predict_last_column(
    estimate: MomentEstimate,
    settings: Sequence[tuple[float, float]],
    rows: Array,
    precision: float = PREDICTION_PRECISION,
) -> PatternPredictions:
    """Predict the estimate's last column from centred `rows` of the others, by robust ridge at each (radius, ridge).

    The result's `values` are indexed by the setting, the row, and the one target.
    """
    missing_target = np.full((len(rows), 1), np.nan)
    table = np.hstack([rows, missing_target])
    target_columns = np.array([rows.shape[1]])
    is_wanted = np.isnan(missing_target)
    return predict_by_pattern(
        estimate.covariance, estimate.errors, estimate.unseen, settings, table, target_columns, is_wanted, precision
    )


def _candidate_radii(parameters: RegressorParameters) -> Sequence[float]:
    # The radius plays no part in a user's own set.
    return [0.0] if parameters._has_user_set else candidate_values("radius", parameters.radius, RADII)


def _grid_path(radii: Sequence[float], ridges: Sequence[float]) -> list[RadiusAndRidge]:
    """List the grid back and forth, so that each solve is warm-started from a close neighbour."""
    path: list[RadiusAndRidge] = []
    for index, radius in enumerate(radii):
        ordered_ridges = ridges if index % 2 == 0 else ridges[::-1]
        path.extend(RadiusAndRidge(radius, ridge) for ridge in ordered_ridges)
    return path


def _affordable_held_out_rows(table: Array, labelled_rows: Indices) -> int:
    """Return about how many rows to hold out, over all the folds."""
    observed_share = np.mean(~np.isnan(table[labelled_rows[:_MAX_HELD_OUT_ROWS]]))
    observed_per_row = max(1.0, observed_share * table.shape[1])
    return int(np.clip(_HELD_OUT_WORK / observed_per_row**2, _MIN_HELD_OUT_ROWS, _MAX_HELD_OUT_ROWS))


def _estimate_fold(table: Array, weights: Weights, held_out: Indices, methods: list[str]) -> _FoldByMethod:
    """Estimate the moments without the held-out rows, by each method."""
    training_rows = np.delete(table, held_out, axis=0)
    training_weights = weights_without_rows(weights, held_out)
    fold_by_method = {}
    for method in methods:
        moments = moments_of(training_rows, (), method, stopping_rule=TUNING_STOPPING_RULE, weights=training_weights)
        fold_by_method[method] = RegressionFold(moments, table, held_out, weights)
    return fold_by_method


def _finalists(
    folds: list[_FoldByMethod], choices: list[RegressionCandidate], default: RegressionCandidate, weights: Weights
) -> list[RegressionCandidate]:
    """Run stage 1: keep the default and the candidates with the least approximate error, in their order."""
    errors = np.hstack([_approximate_ridge_errors(fold, choices) for fold in folds])
    mean_squared_errors = np.average(errors**2, axis=1, weights=weights)
    best_indices = np.argsort(mean_squared_errors, kind="stable")[:_N_FINALISTS]
    return [choice for index, choice in enumerate(choices) if index in best_indices or choice == default]


def _score_with_ridge(
    folds: list[_FoldByMethod], choices: list[RegressionCandidate], default: RegressionCandidate, weights: Weights
) -> _ScoredCandidates:
    """Run stage 2: score the candidates by the squared error of plain robust ridge."""
    errors = np.hstack([_ridge_errors(fold, choices) for fold in folds])
    return _ScoredCandidates(choices, errors, select_by_standard_error(errors**2, choices.index(default), weights))


def _score_with_model(
    model: TuningModel,
    folds: list[_FoldByMethod],
    settings: list[RadiusAndRidge],
    default: RegressionCandidate,
    weights: Weights,
) -> _ScoredCandidates:
    """Run stage 3: score every setting by the model's own loss, with the moment estimator of the `default`."""
    errors_by_fold = []
    for fold_by_method in folds:
        fold = fold_by_method[default.method]
        predictions = np.array(list(model.predict_held_out(fold, settings)))
        errors_by_fold.append(fold.held_out_rows[:, -1] - predictions)
    errors = np.hstack(errors_by_fold)
    losses = errors**2 if model.loss is None else model.loss(errors.ravel()).reshape(errors.shape)
    choices = [RegressionCandidate(default.method, setting.radius, setting.ridge) for setting in settings]
    return _ScoredCandidates(choices, errors, select_by_standard_error(losses, choices.index(default), weights), losses)


def _ridge_errors(fold_by_method: _FoldByMethod, choices: list[RegressionCandidate]) -> Array:
    """Return robust ridge's errors on one fold, with a row for each candidate. Each pattern has its own slopes.

    `choices` must be grouped by method, in the order of `fold_by_method`, for the rows to be in their order.
    """
    errors = []
    for method, fold in fold_by_method.items():
        settings = [choice.regularisation for choice in choices if choice.method == method]
        if settings:
            estimate = MomentEstimate.of(fold.moments).repaired()
            centred_rows = fold.held_out_rows - estimate.mean
            batch = predict_last_column(estimate, settings, centred_rows[:, :-1], _TUNING_PRECISION)
            errors.append(centred_rows[:, -1] - batch.values[:, :, 0])
    return np.vstack(errors)


def _approximate_ridge_errors(fold_by_method: _FoldByMethod, choices: list[RegressionCandidate]) -> Array:
    """Approximate `_ridge_errors`. EM imputes the held-out rows, so each candidate takes only one solve."""
    em_fold = fold_by_method["em"]
    targets = em_fold.held_out_rows[:, -1]
    imputed_terms = _imputed_held_out_terms(em_fold)
    # The predictions for the unit vectors are the slopes.
    unit_vectors = np.eye(imputed_terms.shape[1])
    errors = []
    for method, fold in fold_by_method.items():
        settings = [choice.regularisation for choice in choices if choice.method == method]
        estimate = MomentEstimate.of(fold.moments).repaired()
        slopes = predict_last_column(estimate, settings, unit_vectors, _TUNING_PRECISION).values[:, :, 0]
        errors.append(targets - estimate.mean[-1] - slopes @ (imputed_terms - estimate.mean[:-1]).T)
    return np.vstack(errors)


def _imputed_held_out_terms(fold: RegressionFold) -> Array:
    """Return the held-out rows' terms, with each missing value at its conditional mean under the fold's moments."""
    estimate = MomentEstimate.of(fold.moments)
    mean = estimate.mean[:-1]
    # The least ridge of the grid keeps the covariance invertible.
    covariance = plus_diagonal(estimate.covariance[:-1, :-1], RIDGES[-1])
    expected = IncompleteRows(fold.held_out_rows[:, :-1]).e_step(mean, covariance, with_covariances=False)
    assert expected is not None
    return expected.centred_rows + mean
