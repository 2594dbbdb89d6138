import numpy as np
import pytest
from sklearn.linear_model import Lasso, LinearRegression

import rifle_cvx as rc
from tests.helpers import linear_data, with_gaps

PLAIN = {"moments": "pairwise", "radius": 0.0, "ridge": 1e-7}


def test_l1_is_the_lasso_and_a_sign_is_non_negative_least_squares():
    X, y, _ = linear_data(p=0)
    X, y = (X - X.mean(axis=0)) / X.std(axis=0), (y - y.mean()) / y.std() + 3
    for options, peer in (
        ({"l1": 0.2}, Lasso(0.1, tol=1e-10)),
        ({"bounds": (0, None)}, LinearRegression(positive=True)),
    ):
        model = rc.RobustRegressor(**PLAIN, **options).fit(X, y)
        np.testing.assert_allclose(model.predict(X), peer.fit(X, y).predict(X), atol=1e-4)
        np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-4)


def test_a_quantile_holds_with_gaps_and_without(tmp_path):
    X, y, _ = linear_data(n=6000, p=0, noise=1.0)
    rc.RobustRegressor(loss="quantile:0.9").fit(with_gaps(X, 0.3), y).save(tmp_path / "m")
    model = rc.load(tmp_path / "m")
    assert model.solution_.status == "optimal" and "quantile:0.9" in model.summary()
    for rows in (X, with_gaps(X, 0.6, 1)):
        assert np.mean(y < model.predict(rows)) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(
    "options", [{"loss": "huber"}, {"loss": "absolute", "distribution": "any", "covariance_set": "box"}]
)
def test_symmetric_losses_find_the_true_line(options):
    X, y, coef = linear_data(n=3000)
    model = rc.RobustRegressor(radius=0.05, ridge=1e-4, moments="em", **options).fit(X, y)
    np.testing.assert_allclose([*model.coef_, model.intercept_], [*coef, 2], atol=0.1)


def test_degree_two_recovers_a_polynomial_in_the_users_units():
    X = np.random.default_rng(0).normal(size=(200, 2)) * [1, 10] + [5, -20]
    model = rc.RobustRegressor(degree=2, **PLAIN | {"ridge": 0}).fit(
        X, 1 + X[:, 0] + 3 * X[:, 0] * X[:, 1] - X[:, 1] ** 2
    )
    assert model.terms_ == ["x0", "x1", "x0^2", "x0*x1", "x1^2"]
    np.testing.assert_allclose([model.intercept_, *model.coef_], [1, 1, 0, 0, 3, -1], atol=1e-6)


def test_an_expansion_that_would_outgrow_memory_is_refused():
    with pytest.raises(ValueError, match=r"20300 columns after the expansion to degree=2, and the limit is 5000"):
        rc.RobustRegressor(degree=2).fit(np.random.default_rng(0).normal(size=(20, 200)), np.arange(20.0))
