"""A regressor's errors on rows held out of its own refits, which its prediction intervals rest on."""

import copy
import warnings
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.cross_validation import FOLDS, held_out_folds, labelled_first
from rifle_cvx._utils.weights import Weights, among, without
from rifle_cvx.estimators.intervals import Calibration, Lacking
from rifle_cvx.estimators.margins import solve_noting
from rifle_cvx.estimators.regression.kind import Evidence, Kind
from rifle_cvx.estimators.regression.options import Options
from rifle_cvx.estimators.regression.tuning import Tuned
from rifle_cvx.moments.em import Normal
from rifle_cvx.moments.estimate import moments_of, with_gamma
from rifle_cvx.moments.scores import conditional_scores, invertible
from rifle_cvx.moments.standardised_estimate import TUNING_EFFORT

NO_CALIBRATION = (
    f"this model has no held-out errors to make intervals from: it was fitted to sums or to fewer than {FOLDS} rows "
    "with a target, or saved without them. Fit it again, with fit"
)
FIXED_SET = (
    "every refit uses your covariance_set as it is, so the intervals are too narrow if it was estimated from these "
    "rows. If so, give a function that makes the set from the moments"
)
_BETTER_REFITS = (
    "the refits predict held-out rows better than the model predicts its own, so the intervals use the model's own "
    "errors. If a value that your penalty, constraints or set reads has changed since the fit, fit again"
)
_CLEARLY_LESS = 0.95
_MOST_ROWS, _HELD_OUT_ROWS = 5000, 4000
# Far finer than a prediction's own error.
_TOL = 1e-5


def lacking(kind: Kind, theta: Array, terms: Array) -> Lacking:
    normal = Normal(np.zeros(terms.shape[1]), invertible(kind.centre.covariance)[:-1, :-1])
    # The variance depends on which cells are there, not on what they hold.
    lost = conditional_scores(normal, 0 * terms, kind.line(theta)[0][None])[1][:, 0]
    return Lacking(kind.columns.encoding.gaps(terms), lost)


@dataclass(frozen=True, eq=False)
class Refits:
    """The options of a fit as they were then, and some of its standardised rows."""

    options: Options
    tuned: Tuned
    rows: Array
    weights: Weights

    @classmethod
    def of(cls, options: Options, data: Evidence) -> Self | None:
        has_target = ~np.isnan(data.rows[:, -1])
        if has_target.sum() < FOLDS:
            return None
        kept = labelled_first(has_target, _MOST_ROWS)
        then = Options(**{field.name: getattr(options, field.name) for field in fields(Options)})
        # The user may change the bounds later, and may be drawing from the generator.
        then = replace(then, exact_patterns=False, tol=max(then.tol, _TOL), bounds=copy.deepcopy(then.bounds))
        then.random_state = 0
        return cls(then, Tuned(data.tuned.choice), data.rows[kept], among(data.weights, kept))

    def calibration(self, kind: Kind, theta: Array) -> Calibration:
        folds = held_out_folds(np.flatnonzero(~np.isnan(self.rows[:, -1])), _HELD_OUT_ROWS, 0)
        held = np.concatenate(folds)
        terms, target, weights = self.rows[held, :-1], self.rows[held, -1], among(self.weights, held)
        try:
            errors = target - np.concatenate([self._predictions(kind, each) for each in folds])
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"intervals need refits on four fifths of the rows, and one failed: {error}") from error
        # The user's functions cannot be copied, and what they read may have changed since the fit.
        own = target - kind.predict(theta, terms)
        refitted, fitted = (np.average(np.abs(each), weights=weights) for each in (errors, own))
        if refitted < _CLEARLY_LESS * fitted - _TOL:
            warnings.warn(_BETTER_REFITS, stacklevel=2)
            errors = own
        return Calibration.of(errors, lacking(kind, theta, terms), weights)

    def _predictions(self, kind: Kind, held: Indices) -> Array:
        options, rows, weights = self.options, np.delete(self.rows, held, axis=0), without(self.weights, held)
        moments = moments_of(rows, kind.columns.names, self.tuned.choice.method, effort=TUNING_EFFORT, weights=weights)
        moments = with_gamma(moments, Blocks([rows]), options.gamma, weights=weights)
        posed = kind.posed(options, Evidence(kind.columns, moments, self.tuned, rows, weights), [])
        theta = solve_noting(posed.problem, [], "auto", posed.tol, None).theta
        return posed.predict(theta, self.rows[held, :-1])
