import cvxpy as cp
import numpy as np
import pytest

import rifle_cvx as rc
from rifle_cvx._utils.cross_validation import held_out_folds
from tests.helpers import two_classes

FIXED = {"moments": "pairwise", "covariance": "shared", "tails": "none", "radius": 0.0}


@pytest.mark.parametrize("count", [2, 3])
def test_the_held_out_loss_is_that_of_certified_fits_with_the_users_loss(count):
    X, y = two_classes(n=400, p=0.0, apart=0.8, count=count)
    options = FIXED | {"loss": rc.Loss("wide", lambda u: cp.square(cp.pos(2 - u)))}
    results = rc.RobustClassifier(**options).fit(X, y).cv_results_[::3]
    for ridge, found in zip(results["ridge"], results["loss"], strict=True):
        total = 0.0
        for held in held_out_folds(np.arange(400), 2000, 0, y):
            model = rc.RobustClassifier(ridge=ridge, **options).fit(np.delete(X, held, axis=0), np.delete(y, held))
            scores = model.decision_function(X[held]).reshape(len(held), -1)
            signs = np.where(y[held, None] == model.classes_[-scores.shape[1] :], 1, -1)
            total += (np.maximum(2 - signs * scores, 0) ** 2).sum()
        assert found == pytest.approx(total / 400, rel=0.01)


def test_the_ridge_follows_the_size_of_the_loss():
    X, y = two_classes(n=100, d=20, apart=0.4)
    small, large = (
        rc.RobustClassifier(loss=rc.Loss("scaled", lambda u, k=size: k * cp.logistic(-u)), **FIXED).fit(X, y)
        for size in (0.01, 1.0)
    )
    assert 30 <= large.ridge_ / small.ridge_ <= 300
    assert "Held-out loss" in small.summary()
