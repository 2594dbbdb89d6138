"""The robust linear model on a fold's training rows. No held-out target affects it, or its settings."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.cross_validation import N_FOLDS
from rifle_cvx._utils.weights import Weights
from rifle_cvx.estimators.classification.odds import class_probabilities, marginal_log_odds
from rifle_cvx.estimators.classification.tuning import DEFAULT_RIDGE_FACTOR, approximate_thetas
from rifle_cvx.estimators.regression.parameters import RegressorParameters
from rifle_cvx.estimators.regression.tuning import predict_last_column, tune
from rifle_cvx.estimators.uncertainty import ClassUncertainty
from rifle_cvx.losses.expectation import Logistic
from rifle_cvx.moments.classes import ClassMoments
from rifle_cvx.moments.em import EMStoppingRule
from rifle_cvx.moments.estimate import moments_of
from rifle_cvx.moments.scores import conditional_scores
from rifle_cvx.moments.standardised_estimate import MomentEstimate

# With more terms, tuning inside every fold is slow, so it uses one split and one moment estimator.
_MAX_FULLY_TUNED_TERMS = 30
# EM stops early, since predictions settle long before the narrow directions of the covariance do.
_FOLD_STOPPING_RULE = EMStoppingRule(tol=5e-3, stall=0.1, max_steps=12)
# The solver's precision. A fold's predictions serve only cross-validation, which needs less than a final prediction.
_FOLD_PRECISION = 1e-3


def default_ridge(n_terms: int, n_rows: int) -> float:
    """Return an untuned classifier's ridge, to two digits. It depends on no label."""
    return float(f"{DEFAULT_RIDGE_FACTOR * n_terms / n_rows:.2g}")


def fit_fold_regression(terms: Array, Y: Array, weights: Weights, method: str) -> Array:
    """Tune and fit a robust regression, and predict every row. Rows whose Y is NaN inform only the terms' moments."""
    table = np.hstack([terms, Y])
    if terms.shape[1] <= _MAX_FULLY_TUNED_TERMS:
        tuning = tune(RegressorParameters(), None, table, weights, len(table), notes=[], most_folds=N_FOLDS)
    else:
        tuning = tune(RegressorParameters(moments=method), None, table, weights, len(table), notes=[], most_folds=1)
    choice = tuning.choice
    moments = moments_of(
        table, (), choice.method, stopping_rule=_FOLD_STOPPING_RULE, start=tuning.warm_start, weights=weights
    )
    estimate = MomentEstimate.of(moments).repaired()
    centred_terms = terms - estimate.mean[:-1]
    centred_predictions = predict_last_column(
        estimate, [(choice.radius, choice.ridge)], centred_terms, _FOLD_PRECISION
    ).values[0]
    return estimate.mean[-1] + centred_predictions


def fit_fold_classifier(terms: Array, Y: Array, weights: Weights, method: str) -> Array:
    """Fit an untuned logistic classifier to the class indicators Y, and return every row's probabilities."""
    codes = np.where(np.isnan(Y[:, 0]), -1, Y.argmax(axis=1))
    n_classes = Y.shape[1]
    moments = ClassMoments.of(terms, codes, n_classes, method, _FOLD_STOPPING_RULE, weights=weights)
    # At radius 0 nothing is resampled, so the count and the seed play no part.
    groups = ClassUncertainty(moments, shared=True, count=3, random_state=0).groups(0.0, np.ones(n_classes))
    ridge = default_ridge(terms.shape[1], int((codes >= 0).sum()))
    thetas = approximate_thetas(groups, [ridge], l1=0.0, loss=Logistic())[0]
    means, variances = conditional_scores(moments.marginal, terms, thetas[:, :-1])
    return class_probabilities(marginal_log_odds(means + thetas[:, -1], variances))
