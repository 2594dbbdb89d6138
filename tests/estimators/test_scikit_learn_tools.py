import numpy as np
import pandas as pd
import pytest
from sklearn.feature_selection import RFE, RFECV, SelectFromModel
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold, cross_val_predict, cross_val_score

import rifle_cvx as rc
from tests.helpers import two_classes

PLAIN = {"moments": "pairwise", "radius": 0.0, "ridge": 1e-7}
CLASSES = PLAIN | {"covariance": "shared", "tails": "none"}


def mixed_frame(n=500):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"day": pd.Timestamp("2020-01-01"), "site": rng.choice(list("uvwx"), n), "flat": 1.0})
    frame = frame.assign(noise=1e-6 * rng.normal(size=n), signal=1e6 * rng.normal(size=n))
    parts = {"site": frame["site"].map({"u": 0, "v": 1, "w": -2, "x": 3}), "signal": frame["signal"] / 1e6}
    return frame, parts, sum(parts.values())


def test_an_importance_is_the_deviation_of_a_columns_part():
    frame, parts, y = mixed_frame()
    model = rc.RobustRegressor(**PLAIN).fit(frame, y)
    expected = [0, np.std(parts["site"]), 0, 0, np.std(parts["signal"])]
    np.testing.assert_allclose(model.feature_importances_, expected, atol=1e-5)
    assert len(model.coef_) == len(model.terms_) == 6
    assert not hasattr(rc.RobustRegressor(), "feature_importances_")


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("classes", [0, 2, 3])
def test_selectors_pick_columns(classes, degree):
    frame, _, y = mixed_frame()
    y += np.random.default_rng(1).normal(size=len(y))
    model = (rc.RobustClassifier(**CLASSES) if classes else rc.RobustRegressor(**PLAIN)).set_params(degree=degree)
    selector = SelectFromModel(model, threshold=-np.inf, max_features=2)
    selector.fit(frame, pd.qcut(y, classes, labels=False) if classes else y)
    assert list(selector.get_feature_names_out()) == ["site", "signal"]


def test_selectors_are_not_misled_by_as_many_terms_as_columns():
    frame, parts, _ = mixed_frame()
    frame = frame[["site", "signal", "noise", "day"]].replace({"site": {"x": "u"}})
    y = parts["signal"] + np.random.default_rng(1).normal(size=len(frame)) / 10
    for getter in ("auto", "coef_", "feature_importances_"):
        selector = SelectFromModel(rc.RobustRegressor(**PLAIN), max_features=1, importance_getter=getter).fit(frame, y)
        assert list(selector.get_feature_names_out()) == ["signal"]
    model = selector.estimator_
    assert len(model.coef_) == 4
    assert model.coef_[model.terms_.index("signal")] == pytest.approx(1e-6, rel=0.02)


def test_selectors_read_the_coefficients_where_terms_are_columns():
    X = np.random.default_rng(0).normal(size=(100, 2)) * [1, 100]
    model = rc.RobustRegressor(**PLAIN)
    assert not hasattr(model, "coef_")
    assert SelectFromModel(model, max_features=1).fit(X, X @ [1, 0.1]).get_support().tolist() == [True, False]


def test_a_product_counts_for_both_its_factors():
    X = np.random.default_rng(0).normal(size=(300, 4))
    model = rc.RobustRegressor(degree=2, **PLAIN)
    assert RFECV(model, cv=2).fit(X, X[:, 1] * X[:, 3]).support_[[1, 3]].all()
    assert RFE(model, n_features_to_select=2).fit(X, X[:, 1] * X[:, 3]).support_.tolist() == [False, True, False, True]


@pytest.mark.parametrize("dtype", ["float", "Int64", "boolean", "object", "string", "category"])
def test_cross_validation_scores_the_labelled_rows(dtype):
    X, codes = two_classes(n=120)
    known = np.arange(120) % 7 != 3
    words = dtype in ("object", "string", "category")
    y = pd.Series(np.array(["no", "yes"])[codes] if words else codes).astype(dtype).where(known)
    model = rc.RobustClassifier(**CLASSES)
    folds = list(StratifiedKFold(3).split(X, pd.factorize(y)[0]))
    expected = [
        np.mean(
            model.fit(X[train], codes[train] * np.where(known[train], 1, np.nan)).predict(X[test]) == codes[test],
            where=known[test],
        )
        for train, test in folds
    ]
    np.testing.assert_allclose(cross_val_score(model, X, y, cv=folds, error_score="raise"), expected)
    search = GridSearchCV(model, {"l1": [0.0, 50.0]}, cv=KFold(3), error_score="raise").fit(X, y)
    assert search.best_params_ == {"l1": 0.0}
    assert set(cross_val_predict(model, X, y, cv=folds)) == set(y.dropna())
