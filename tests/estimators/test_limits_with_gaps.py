"""Bounds and a lasso's zeros hold for the slopes that an incomplete row meets, which are read off its predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import lsq_linear
from scipy.special import expit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import rifle_cvx as rc
from rifle_cvx.core.numerics.bounded_least_squares import bounded_least_squares_by_pattern
from tests.helpers import correlated_table, two_classes, with_gaps

PLAIN = {"moments": "pairwise", "radius": 0.0, "ridge": 1e-7}
FIXED = {"moments": "em", "radius": 0.1, "ridge": 1e-3}
CLASSES = {"covariance": "shared", "tails": "none"}
BOUNDS = {"x0": (0, 0), "x1": (0, None), "x2": (0.5, 0.6), "x3": (None, -0.1)}
PATTERNS = (np.arange(1, 31)[:, None] >> np.arange(5)) % 2 == 1


def related(seed=0, n=600):
    rng = np.random.default_rng([seed, 11])
    X = correlated_table(seed, n, 5) * [1, 3, 1, 0.5, 1] + 4
    return X, X @ [1.0, -0.3, 1.0, 1.0, 2.0] + rng.normal(size=n)


def slopes_met(method, seen):
    """By column that is present, and then by score."""
    rows = np.where(seen, np.vstack([np.zeros(len(seen)), np.eye(len(seen))]), np.nan)
    scores = method(rows).reshape(len(rows), -1)
    return (scores[1:] - scores[0])[seen]


def assert_within_bounds(method):
    lower, upper = np.array([[0, 0, 0.5, -np.inf, -np.inf], [0, np.inf, 0.6, -0.1, np.inf]])[..., None]
    for seen in PATTERNS:
        slopes = slopes_met(method, seen)
        assert (slopes >= lower[seen] - 1e-9).all() and (slopes <= upper[seen] + 1e-9).all()


@pytest.mark.parametrize("options", [{}, {"loss": "quantile:0.8"}, {"l1": 0.01, "covariance_set": "box"}])
def test_a_regressor_keeps_its_bounds_in_every_pattern(options, tmp_path):
    X, y = related()
    rc.RobustRegressor(bounds=BOUNDS, **FIXED, **options).fit(with_gaps(X, 0.2), y).save(tmp_path / "m")
    assert_within_bounds(rc.load(tmp_path / "m").predict)


@pytest.mark.parametrize(("count", "loss"), [(2, "logistic"), (3, "logistic"), (2, "hinge")])
def test_a_classifier_keeps_its_bounds_in_every_pattern(count, loss):
    model = rc.RobustClassifier(bounds=BOUNDS, loss=loss, **FIXED, **CLASSES).fit(*two_classes(d=5, count=count))
    assert_within_bounds(model.decision_function)


@pytest.mark.parametrize("seed", range(3))
def test_a_row_gets_bounded_least_squares_on_its_own_columns(seed):
    X, y = related(seed)
    model = rc.RobustRegressor(bounds=BOUNDS, **PLAIN).fit(X, y)
    lower, upper = np.array([[-1e-12, 0, 0.5, -np.inf, -np.inf], [1e-12, np.inf, 0.6, -0.1, np.inf]])
    for seen in PATTERNS:
        centred = (X - X.mean(axis=0))[:, seen]
        expected = y.mean() + centred @ lsq_linear(centred, y - y.mean(), (lower[seen], upper[seen]), "bvls").x
        np.testing.assert_allclose(model.predict(np.where(seen, X, np.nan)), expected, atol=2e-3 * y.std())


def test_a_column_bounded_to_zero_is_as_good_as_absent_to_a_classifier():
    X, y = two_classes(n=4000, d=5, p=0, apart=0.6)
    model = rc.RobustClassifier(bounds={"x0": (0, 0)}, **PLAIN, **CLASSES).fit(X, y)
    without = rc.RobustClassifier(**PLAIN, **CLASSES).fit(X[:, 1:], y)
    incomplete = with_gaps(X, 0.4)
    np.testing.assert_allclose(model.predict_proba(incomplete), without.predict_proba(incomplete[:, 1:]), atol=1e-3)


def test_a_sign_that_the_data_oppose_is_not_freed_by_a_gap():
    rng = np.random.default_rng(0)
    y = np.arange(4000) % 2
    X = rng.multivariate_normal(np.zeros(3), [[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]], 4000) + np.outer(y, [-0.3, 1, 1])
    model = rc.RobustClassifier(bounds=(0, None), **PLAIN, **CLASSES).fit(X, y)
    expected = LinearDiscriminantAnalysis().fit(X[:, 2:], y).decision_function(X[:, 2:])
    rows = X * [1, np.nan, 1]
    assert slopes_met(model.decision_function, np.array([True, False, True]))[0] == 0
    assert np.abs(model.predict_proba(rows)[:, 1] - expit(expected)).mean() < 0.02


def test_a_bounded_quantile_holds_with_gaps():
    X, y = related(n=8000)
    model = rc.RobustRegressor(loss="quantile:0.9", bounds=BOUNDS, **PLAIN).fit(X, y)
    for seen in PATTERNS[::4]:
        assert np.mean(y < model.predict(np.where(seen, X, np.nan))) == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["squared", "huber", "logistic", "hinge"])
def test_a_column_that_the_lasso_dropped_moves_nothing(kind, degree):
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 1500))
    frame = pd.DataFrame({"a": a, "b": b, "echo": a + 0.8 * rng.normal(size=1500)})
    frame["side"] = np.array(["low", "middle", "high"])[np.digitize(b + rng.normal(size=1500), [-0.6, 0.6])]
    y, options = a + b + 0.5 * noise, FIXED | {"loss": kind, "degree": degree, "tol": 1e-7}
    if kind in ("squared", "huber"):
        method = (model := rc.RobustRegressor(l1=0.2, **options).fit(frame, y)).predict
    else:
        method = (model := rc.RobustClassifier(l1=0.08, **options, **CLASSES).fit(frame, y > 0)).decision_function
    assert (model.feature_importances_[:2] > 0.1).all() and (model.feature_importances_[2:] < 1e-5).all()
    for rows in (frame.assign(a=np.nan), frame.assign(b=np.nan)):
        assert method(rows).std() > 0.1
        for changed in (rows.assign(echo=5.0, side="low"), rows.assign(echo=np.nan, side=None)):
            np.testing.assert_allclose(method(changed), method(rows), atol=1e-9)


def test_each_class_keeps_its_own_zeros():
    X, y = two_classes(n=900, d=5, count=3)
    model = rc.RobustClassifier(l1=0.05, **FIXED, **CLASSES).fit(X, y)
    zeros = model.coef_.T == 0
    assert (zeros.any(axis=1) & ~zeros.all(axis=1)).any()
    for seen in PATTERNS:
        np.testing.assert_allclose(slopes_met(model.decision_function, seen)[zeros[seen]], 0, atol=1e-12)


def test_limits_that_never_bind_change_nothing_and_rows_stand_alone():
    X, y = two_classes(d=5, count=3)
    for estimator, options, name in (
        (rc.RobustRegressor, FIXED | {"loss": "quantile:0.8"}, "predict"),
        (rc.RobustClassifier, FIXED | CLASSES, "decision_function"),
    ):
        free, wide, tight = (
            getattr(estimator(bounds=each, **options).fit(X, y), name) for each in (None, (-99, 99), BOUNDS)
        )
        np.testing.assert_allclose(wide(X), free(X), atol=2e-3)
        np.testing.assert_allclose(tight(X[:30]), np.concatenate([tight(row[None]) for row in X[:30]]), atol=1e-12)


@pytest.mark.parametrize("noise", [1.0, 1e-3])
def test_the_solver_agrees_with_scipy(noise):
    rng = np.random.default_rng(1)
    for seed in range(30):
        X, y = correlated_table(seed, 40, 12, noise), rng.normal(size=40)
        lower, upper = np.sort(rng.normal(size=(2, 12)), axis=0) + np.where(
            rng.random((2, 12)) < 0.3, [[-np.inf], [np.inf]], 0
        )
        seen, found = rng.random((1, 12)) < 0.8, np.zeros((1, 12))
        assert bounded_least_squares_by_pattern(seen, X.T @ X, (X.T @ y)[None], lower, upper, found) == 0
        expected = lsq_linear(X[:, seen[0]], y, (lower[seen[0]], upper[seen[0]]), "bvls", tol=1e-14, max_iter=500)
        np.testing.assert_allclose(X @ found[0], X[:, seen[0]] @ expected.x, atol=1e-6)
