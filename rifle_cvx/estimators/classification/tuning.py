"""Cross-validation for the classifier, in two stages.

First the transform, the moment estimator and the covariance model are chosen, each at its best ridge and the least
radius. Then the radius and the ridge are chosen for that model. The logistic loss is judged by the Brier score, and any
other by its own held-out value. Both stages weigh the candidates against a default by `select_by_standard_error`.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.cross_validation import MIN_CV_ROWS, held_out_folds, nearest_candidate, select_by_standard_error
from rifle_cvx._utils.seeds import Seed
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx._utils.weights import Weights, kish_effective_size, weights_of_rows, weights_without_rows
from rifle_cvx.estimators.classification.odds import LOG_ODDS_SCALE_BOUNDS, class_probabilities, marginal_log_odds
from rifle_cvx.estimators.uncertainty import MIN_RIDGE, ClassUncertainty, one_vs_rest
from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.formulations.margin.solvers.newton import approximate_ridge_path
from rifle_cvx.losses.expectation import ConvexLoss, Logistic
from rifle_cvx.moments.classes import ClassMoments
from rifle_cvx.moments.scores import conditional_scores
from rifle_cvx.moments.standardised_estimate import TUNING_STOPPING_RULE

RADII = (0.0, 0.1, 0.3, 1.0)
RIDGES = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4)
# The default ridge is this times terms / rows, so that it fades as the rows grow.
DEFAULT_RIDGE_FACTOR = 0.3
# The radius to prefer unless cross-validation shows a better one. A larger one shrinks the coefficients more.
_DEFAULT_RADIUS = 0.1
# Tuning only ranks the candidates, so these three give up accuracy for time.
_MAX_HELD_OUT_ROWS = 2000
_TUNING_QUADRATURE_NODES = 20
_TUNING_BOOTSTRAP_COVARIANCES = 3
# This is added to a ridge so that one of 0 has a logarithm.
_LOG_RIDGE_OFFSET = 1e-9


class _MomentModel(NamedTuple):
    """The settings that the first stage chooses."""

    transform: str
    moments: str
    covariance: str

    def candidate(self, radius: float, ridge: float) -> "ClassifierCandidate":
        """Complete these settings with a radius and a ridge."""
        return ClassifierCandidate(self.transform, self.moments, self.covariance, radius, ridge)


class ClassifierCandidate(NamedTuple):
    """One choice of all the tuned settings. The fields are also the first columns of `cv_results_`."""

    transform: str
    moments: str
    covariance: str
    radius: float
    ridge: float

    @property
    def moment_model(self) -> _MomentModel:
        """The settings other than the radius and the ridge."""
        return _MomentModel(self.transform, self.moments, self.covariance)

    def __str__(self) -> str:
        transform = ", with heavy tails transformed by asinh" if self.transform == "asinh" else ""
        return (
            f"{self.moments} moments, {self.covariance} covariance, radius {self.radius:g} "
            f"and ridge {self.ridge:g}{transform}"
        )


class _ClassifierFoldErrors(NamedTuple):
    """Each held-out row's Brier score and, unless the loss is the logistic, its loss."""

    brier: Array
    loss: Array | None = None

    @property
    def criterion(self) -> Array:
        """The errors by which candidates are compared."""
        return self.brier if self.loss is None else self.loss


@dataclass
class ClassifierTuner:
    """The search over settings. `terms_by_transform` has the standardised terms, the preferred transform first.

    `codes` has each row's class, and is negative for a row without a label.
    """

    terms_by_transform: Mapping[str, Array]
    codes: Indices
    row_weights: Weights
    class_weights: Array
    loss: ConvexLoss
    l1: float
    random_state: Seed
    _moment_cache: dict[tuple[str, str, int], ClassMoments] = field(default_factory=dict)

    def choose(
        self,
        methods: Sequence[str],
        covariances: Sequence[str],
        radii: Sequence[float],
        ridges: Sequence[float],
        notes: list[str],
    ) -> tuple[ClassifierCandidate, pd.DataFrame | None]:
        """Return the best candidate, and the table of held-out errors if there was cross-validation."""
        combinations = itertools.product(self.terms_by_transform, methods, covariances)
        models = [_MomentModel._make(combination) for combination in combinations]
        labelled_rows = np.flatnonzero(self.codes >= 0)
        default = models[0].candidate(
            nearest_candidate(radii, _DEFAULT_RADIUS), self._default_ridge(ridges, labelled_rows)
        )
        if len(models) == len(radii) == len(ridges) == 1:
            return default, None
        if len(labelled_rows) < MIN_CV_ROWS:
            notes.append(f"Fewer than {MIN_CV_ROWS} rows have a label, too few to tune on: used {default}.")
            return default, None

        folds = held_out_folds(labelled_rows, _MAX_HELD_OUT_ROWS, self.random_state, self.codes[labelled_rows])
        held_out_weights = weights_of_rows(self.row_weights, np.concatenate(folds))
        errors: dict[ClassifierCandidate, _ClassifierFoldErrors] = {}
        with serial_blas(self._n_terms):
            for model in models:
                errors |= self._score_ridge_path(model, min(radii), ridges, folds)
            best_model = _select_candidate(errors, default._replace(radius=min(radii)), held_out_weights).moment_model
            for radius in sorted(radii)[1:]:
                errors |= self._score_ridge_path(best_model, radius, ridges, folds)
        finalists = {candidate: errors[candidate] for candidate in errors if candidate.moment_model == best_model}
        best = _select_candidate(finalists, best_model.candidate(default.radius, default.ridge), held_out_weights)
        notes.append(f"Cross-validation on {sum(map(len, folds))} held-out rows chose {best}.")
        return best, _results_table(errors, best, held_out_weights)

    @property
    def _n_terms(self) -> int:
        return next(iter(self.terms_by_transform.values())).shape[1]

    def _default_ridge(self, ridges: Sequence[float], labelled_rows: Indices) -> float:
        """Return the ridge that is nearest, on a log scale, to `DEFAULT_RIDGE_FACTOR` · terms / rows."""
        n_rows = kish_effective_size(weights_of_rows(self.row_weights, labelled_rows), len(labelled_rows))
        return min(
            ridges,
            key=lambda ridge: abs(np.log((ridge + _LOG_RIDGE_OFFSET) * n_rows / self._n_terms / DEFAULT_RIDGE_FACTOR)),
        )

    def _fold_moments(self, model: _MomentModel, fold_number: int, held_out: Indices) -> ClassMoments:
        """Return the moments of a fold's training rows. Both covariance models and all radii share them."""
        key = (model.transform, model.moments, fold_number)
        if key not in self._moment_cache:
            self._moment_cache[key] = ClassMoments.of(
                np.delete(self.terms_by_transform[model.transform], held_out, axis=0),
                np.delete(self.codes, held_out),
                len(self.class_weights),
                model.moments,
                TUNING_STOPPING_RULE,
                weights=weights_without_rows(self.row_weights, held_out),
            )
        return self._moment_cache[key]

    def _score_ridge_path(
        self, model: _MomentModel, radius: float, ridges: Sequence[float], folds: list[Indices]
    ) -> dict[ClassifierCandidate, _ClassifierFoldErrors]:
        """Return the held-out errors of one model and radius, at each ridge."""
        terms = self.terms_by_transform[model.transform]
        fold_means = []
        fold_variances = []
        for fold_number, held_out in enumerate(folds):
            moments = self._fold_moments(model, fold_number, held_out)
            uncertainty = ClassUncertainty(
                moments,
                shared=model.covariance == "shared",
                count=_TUNING_BOOTSTRAP_COVARIANCES,
                random_state=fold_number,
            )
            thetas = approximate_thetas(uncertainty.groups(radius, self.class_weights), ridges, self.l1, self.loss)
            n_ridges, n_problems, n_unknowns = thetas.shape
            theta_rows = thetas.reshape(-1, n_unknowns)
            means, variances = conditional_scores(moments.marginal, terms[held_out], theta_rows[:, :-1])
            shape = (len(held_out), n_ridges, n_problems)
            fold_means.append((means + theta_rows[:, -1]).reshape(shape))
            fold_variances.append(variances.reshape(shape))
        means = np.concatenate(fold_means)
        variances = np.concatenate(fold_variances)
        rows = np.concatenate(folds)
        return {
            model.candidate(radius, ridge): self._held_out_errors(means[:, index], variances[:, index], rows)
            for index, ridge in enumerate(ridges)
        }

    def _held_out_errors(self, means: Array, variances: Array, rows: Indices) -> _ClassifierFoldErrors:
        """Return class-weighted errors, from the scores' conditional means and variances, of shape (rows, problems)."""
        codes = self.codes[rows]
        is_class = codes[:, None] == np.arange(len(self.class_weights))
        class_weights = self.class_weights[codes]
        row_weights = weights_of_rows(self.row_weights, rows)

        def brier_scores(odds_scale: float) -> Array:
            probabilities = class_probabilities(marginal_log_odds(odds_scale * means, odds_scale**2 * variances))
            return class_weights * ((probabilities - is_class) ** 2).sum(axis=1)

        def mean_brier_score(log_scale: float) -> float:
            return np.average(brier_scores(np.exp(log_scale)), weights=row_weights)

        if isinstance(self.loss, Logistic):
            return _ClassifierFoldErrors(brier_scores(1.0))
        # As in the final model, one factor turns this loss's scores into log-odds.
        odds_scale = np.exp(minimize_scalar(mean_brier_score, bounds=LOG_ODDS_SCALE_BOUNDS, method="bounded").x)
        n_problems = means.shape[1]
        # A row's sign is +1 in its own class's problem. Two classes have one problem, which is the second's.
        signs = np.where(is_class[:, -n_problems:], 1, -1)
        margins = signs * marginal_log_odds(means, odds_scale**2 * variances)
        losses = self.loss(margins.ravel()).reshape(margins.shape).sum(axis=1)
        return _ClassifierFoldErrors(brier_scores(odds_scale), class_weights * losses)


def approximate_thetas(groups: list[Group], ridges: Sequence[float], l1: float, loss: ConvexLoss) -> Array:
    """Return uncertified solutions, of shape (ridges, one-against-the-rest problems, terms + 1)."""
    paths = []
    for signed_groups in one_vs_rest(groups):
        # This ridge is a placeholder, which the path replaces by each of `ridges`.
        problem = MarginProblem(signed_groups, ridge=1.0, loss=loss, l1=l1, nodes=_TUNING_QUADRATURE_NODES)
        paths.append(list(approximate_ridge_path(problem, (max(ridge, MIN_RIDGE) for ridge in ridges))))
    return np.array(paths).swapaxes(0, 1)


def _select_candidate(
    errors: dict[ClassifierCandidate, _ClassifierFoldErrors], default: ClassifierCandidate, weights: Weights
) -> ClassifierCandidate:
    candidates = list(errors)
    criteria = np.array([errors[candidate].criterion for candidate in candidates])
    return candidates[select_by_standard_error(criteria, candidates.index(default), weights)]


def _results_table(
    errors: dict[ClassifierCandidate, _ClassifierFoldErrors], best: ClassifierCandidate, weights: Weights
) -> pd.DataFrame:
    """Return `cv_results_`: each candidate's settings and mean errors, and whether it was chosen."""
    table = pd.DataFrame(list(errors))
    table["brier"] = np.average([held_out.brier for held_out in errors.values()], axis=1, weights=weights)
    if errors[best].loss is not None:
        table["loss"] = np.average([held_out.criterion for held_out in errors.values()], axis=1, weights=weights)
    table["chosen"] = [candidate == best for candidate in errors]
    return table
