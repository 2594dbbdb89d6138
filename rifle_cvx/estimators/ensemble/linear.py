"""The robust linear model on a fold's training rows. No held-out target has a say in it, or in its settings."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.cross_validation import N_FOLDS
from rifle_cvx._utils.weights import Weights
from rifle_cvx.estimators.classification.odds import probabilities, tempered
from rifle_cvx.estimators.classification.tuning import rough_path
from rifle_cvx.estimators.regression.parameters import RegressorParameters
from rifle_cvx.estimators.regression.tuning import predict_last_column, tune
from rifle_cvx.estimators.uncertainty import ClassUncertainty
from rifle_cvx.losses.expectation import Logistic
from rifle_cvx.moments.classes import ClassMoments
from rifle_cvx.moments.em import EMStoppingRule
from rifle_cvx.moments.estimate import moments_of
from rifle_cvx.moments.scores import conditional_scores
from rifle_cvx.moments.standardised_estimate import MomentEstimate

_QUICKLY_TUNED_TERMS = 30
# Predictions settle long before the narrow directions of the covariance do.
_EFFORT = EMStoppingRule(tol=5e-3, stall=0.1, max_steps=12)


def usual_ridge(terms: int, rows: int) -> float:
    """For a classifier. It depends on no label."""
    return float(f"{0.3 * terms / rows:.2g}")


def fold_regression(terms: Array, Y: Array, weights: Weights, method: str) -> Array:
    """Predictions for every row. Those whose target is NaN inform only the moments of the terms."""
    table = np.hstack([terms, Y])
    options, folds = (
        (RegressorParameters(), N_FOLDS)
        if terms.shape[1] <= _QUICKLY_TUNED_TERMS
        else (RegressorParameters(moments=method), 1)
    )
    (method, radius, ridge), _, start = tune(options, None, table, weights, len(table), [], folds)
    centre = MomentEstimate.of(moments_of(table, (), method, effort=_EFFORT, start=start, weights=weights)).repaired()
    return centre.mean[-1] + predict_last_column(centre, [(radius, ridge)], terms - centre.mean[:-1], 1e-3).values[0]


def fold_classification(terms: Array, Y: Array, weights: Weights, method: str) -> Array:
    """As `fold_regression`, with a column of Y and of the result for each class."""
    codes, count = np.where(np.isnan(Y[:, 0]), -1, Y.argmax(axis=1)), Y.shape[1]
    classes = ClassMoments.of(terms, codes, count, method, _EFFORT, weights=weights)
    groups = ClassUncertainty(classes, shared=True, count=3, random_state=0).groups(0.0, np.ones(count))
    thetas = rough_path(groups, [usual_ridge(terms.shape[1], int((codes >= 0).sum()))], 0.0, Logistic())[0]
    means, variances = conditional_scores(classes.marginal, terms, thetas[:, :-1])
    return probabilities(tempered(means + thetas[:, -1], variances))
