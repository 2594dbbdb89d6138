import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LinearRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

import rifle_cvx as rc
from tests.helpers import two_classes, weights_are_not_repeats, with_gaps

pytestmark = pytest.mark.slow

PLAIN = {"moments": "pairwise", "covariance": "shared", "radius": 0.0, "ridge": 1e-7, "tails": "none"}
FIXED = PLAIN | {"moments": "em", "radius": 0.3, "ridge": 0.01}


@parametrize_with_checks([rc.RobustClassifier()], expected_failed_checks=weights_are_not_repeats)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_complete_data_and_no_radius_is_linear_discriminant_analysis():
    X, y = two_classes(p=0, apart=0.7)
    X = X * [1, 100, 0.01, 1] + 5
    model, expected = rc.RobustClassifier(**PLAIN).fit(X, y), LinearDiscriminantAnalysis(solver="lsqr").fit(X, y)
    np.testing.assert_allclose(model.coef_, expected.coef_, rtol=2e-3)
    np.testing.assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-3)
    np.testing.assert_allclose(model.decision_function(X), X @ model.coef_[0] + model.intercept_, atol=1e-9)


def test_a_row_with_gaps_gets_about_the_model_of_its_own_columns():
    X, y = two_classes(n=4000, p=0, apart=0.6)
    model, gappy = rc.RobustClassifier(**PLAIN).fit(X, y), X.copy()
    gappy[:, :2] = np.nan
    expected = LinearDiscriminantAnalysis().fit(X[:, 2:], y).predict_proba(X[:, 2:])
    assert np.abs(model.predict_proba(gappy) - expected).mean() < 0.02
    mixed = with_gaps(X[:20], 0.5)
    np.testing.assert_allclose(model.predict_proba(mixed), np.vstack([model.predict_proba([row]) for row in mixed]))


@pytest.mark.parametrize("labels", [["b", "a", "c"], [True, False], [7, -1, 3], [2.0, 1.0], ["x", 1]])
def test_any_label_type(labels):
    X, codes = two_classes(apart=4, count=len(labels))
    y = [None if i % 9 == 0 else labels[code] for i, code in enumerate(codes)]
    model = rc.RobustClassifier(**FIXED).fit(X, y)
    assert set(model.classes_.tolist()) == set(labels)
    assert model.score(X, y) > 0.9
    assert (model.classes_[model.predict_proba(X).argmax(axis=1)] == model.predict(X)).all()


@pytest.mark.parametrize("moments", ["em", "pairwise"])
@pytest.mark.parametrize("procedure", ["posterior", "relabel"])
def test_unlabelled_rows_help(procedure, moments):
    gains = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        y = np.arange(1000) % 2
        X = rng.normal(size=(1000, 12)) + 1.0 * y[:, None]
        given, gappy = np.where(np.arange(1000) < 16, y, np.nan), with_gaps(X, 0.2, seed)
        options = FIXED | {"moments": moments, "radius": 0.0}
        alone = rc.RobustClassifier(**options).fit(gappy[:16], y[:16])
        helped = rc.RobustClassifier(missing_labels=procedure, **options).fit(gappy, given)
        gains.append(helped.score(X, y) - alone.score(X, y))
    assert np.mean(gains) > 0.03


def test_class_weights_shift_the_odds():
    X, y = two_classes(p=0, apart=0.7)
    plain, weighted = (rc.RobustClassifier(class_weight=w, **PLAIN).fit(X, y) for w in (None, {1: 5}))
    np.testing.assert_allclose(
        weighted.predict_proba(X)[:, 1], expit(plain.decision_function(X) + np.log(5)), atol=1e-3
    )


def test_thresholded_regression():
    X, y = two_classes(p=0, apart=0.7)
    model = rc.RobustClassifier(method="regression", **PLAIN).fit(X, y)
    np.testing.assert_allclose(model.decision_function(X), LinearRegression().fit(X, y).predict(X) - 0.5, atol=1e-5)
    assert np.abs(model.predict_proba(X) - LinearDiscriminantAnalysis().fit(X, y).predict_proba(X)).mean() < 0.02


@pytest.mark.parametrize("options", [{}, PLAIN | {"ridge": 0}, FIXED | {"covariance": "per-class"}])
def test_awkward_classes_give_finite_answers_and_notes(options):
    X, y = two_classes(n=80, p=0.1)
    X[:, 0], y[0] = y * 10.0, 2
    X[y == 1, 1], X[0, 0] = np.nan, 30
    model = rc.RobustClassifier(**options).fit(X, y)
    assert np.isfinite(model.coef_).all() and np.isfinite(model.predict_proba(X)).all()
    assert all(words in " ".join(model.notes_) for words in ("separable", "fewer than 5 rows", "in class 1"))


def test_products_curve_the_boundary():
    X = np.random.default_rng(0).normal(size=(600, 2)) + 3
    y = ((X - 3) ** 2).sum(axis=1) > 1.4
    model = rc.RobustClassifier(degree=2, tails="none").fit(with_gaps(X, 0.2), y)
    assert model.score(X, y) > 0.9 > 0.65 > rc.RobustClassifier().fit(X, y).score(X, y)
    raw = np.column_stack([X, X[:, 0] ** 2, X[:, 0] * X[:, 1], X[:, 1] ** 2])
    np.testing.assert_allclose(model.decision_function(X), raw @ model.coef_[0] + model.intercept_, atol=1e-9)


def test_a_squashed_term_is_what_its_name_says():
    X, y = two_classes(d=1, p=0)
    X = np.exp(1.5 * X)
    model = rc.RobustClassifier(**FIXED | {"tails": "asinh"}).fit(X, y)
    term = eval(model.terms_[0], {"asinh": np.arcsinh, "x0": X[:, 0]})
    assert model.terms_[0].startswith("asinh")
    np.testing.assert_allclose(model.decision_function(X), term * model.coef_[0] + model.intercept_, atol=1e-9)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_signs_bounds_and_lasso(loss):
    X, y = two_classes(p=0.1, apart=0.8)
    frame = pd.DataFrame(X * 10, columns=list("abcd"))
    free = rc.RobustClassifier(loss=loss, **FIXED).fit(frame, y).coef_[0]
    bounds = {"a": (None, 0) if free[0] > 0 else (0, None), "b": (free[1] + 0.01, None)}
    held = rc.RobustClassifier(loss=loss, bounds=bounds, **FIXED).fit(frame, y).coef_[0]
    np.testing.assert_allclose(held[:2], [0, free[1] + 0.01], atol=1e-6)
    np.testing.assert_allclose(rc.RobustClassifier(loss=loss, l1=5, **FIXED).fit(frame, y).coef_, 0, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariance_set": "box"},
        {"loss": "hinge", "distribution": "any"},
        {"loss": rc.Loss("mine", lambda u: cp.square(cp.pos(1 - u)))},
        {"method": "regression"},
        {"degree": 2, "tails": "asinh", "class_weight": {"a": 2}},
    ],
)
def test_models_are_certified_and_survive_saving(options, tmp_path):
    X, codes = two_classes(count=3, d=3, apart=0)
    X += 4 * np.eye(3)[codes]
    X[:, 0], y = np.sinh(X[:, 0] / 2), np.array(list("abc"))[codes]
    model = rc.RobustClassifier(**FIXED | options).fit(X, y)
    model.save(tmp_path / "m")
    loaded = rc.load(tmp_path / "m")
    assert {solution.status for solution in loaded.solutions_} == {"optimal"}
    filled = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    assert model.score(X, y) > LinearDiscriminantAnalysis().fit(filled, y).score(filled, y) - 0.05
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    assert loaded.summary() == model.summary()
    if isinstance(options.get("loss"), rc.Loss):
        with pytest.raises(ValueError, match="pass the Loss again"):
            loaded.fit(X, y)


def test_a_column_that_was_empty_may_hold_anything_later():
    X, y = two_classes()
    frame = pd.DataFrame(X, columns=list("abcd")).assign(e=np.nan)
    model = rc.RobustClassifier(**FIXED).fit(frame, y)
    np.testing.assert_array_equal(model.predict(frame.assign(e="yes")), model.predict(frame))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "huber"}, "is for a regressor"),
        ({"loss": rc.Loss("backwards", cp.pos)}, "rewards wrong answers"),
        ({"distribution": "any"}, "piecewise-linear"),
        ({"bounds": {"z": (0, 1)}}, "'z', which is no term"),
        ({"class_weight": {5: 1}}, "class_weight names '5'"),
        ({"degree": 3}, "degree must be 1 or 2"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rc.RobustClassifier(**options).fit(*two_classes(n=30))


@pytest.mark.parametrize("labels", [pd.interval_range(0, 2), pd.date_range("2020-01-01", periods=2), [b"a", b"b"]])
def test_unusual_labels_are_saved(labels, tmp_path):
    X, codes = two_classes()
    model = rc.RobustClassifier(**FIXED).fit(X, pd.Series(labels)[codes])
    model.save(tmp_path / "m")
    assert list(rc.load(tmp_path / "m").classes_) == list(labels)
