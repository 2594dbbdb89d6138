from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rifle_cvx as rc
from rifle_cvx.estimators.intervals import ConformalCalibration, MissingnessFeatures
from rifle_cvx.estimators.regression.calibration import CalibrationRefits
from tests.helpers import linear_data, with_gaps

pytestmark = pytest.mark.slow

SLOPES = np.array([3.0, 1.0, 0.0])


def rows(seed, n, p, noise=0.5):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    return with_gaps(X, p, seed), X @ SLOPES + noise * rng.normal(size=n)


def covered(limits, y):
    return (limits[:, 0] <= y) & (y <= limits[:, 1])


@pytest.mark.parametrize("p", [0.0, 0.3])
@pytest.mark.parametrize("model", [rc.RobustRegressor(), rc.EnsembleRegressor(members="mixtures")], ids=repr)
def test_each_pattern_gets_the_width_of_its_normal_law(model, p):
    patterns = np.where([[0, 0, 0], [0, 0, 1], [0, 1, 0], [1, 0, 0], [1, 1, 1]], np.nan, 0.0)
    widths = np.diff(model.fit(*rows(0, 2000, p)).predict_interval(patterns, level=0.8))[:, 0]
    np.testing.assert_allclose(widths, 2 * norm.ppf(0.9) * np.sqrt(0.25 + np.isnan(patterns) @ SLOPES**2), rtol=0.1)


@pytest.mark.parametrize("n", [30, 100])
def test_coverage_holds_on_few_rows(n):
    (X, y), model = rows(999, 1000, 0.3), rc.RobustRegressor(moments="em", radius=0.1, ridge=0.01)
    shares = [covered(model.fit(*rows(seed, n, 0.3)).predict_interval(X), y).mean() for seed in range(40)]
    assert 0.88 < np.mean(shares) < 0.95


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 2},
        {"loss": "quantile:0.9", "radius": 0.1, "ridge": 0.01},
        {"bounds": {"x0": (0, 1)}, "radius": 0, "ridge": 0.01},
        {"gamma": 1.5},
        {"covariance_set": "ball"},
    ],
    ids=str,
)
def test_the_errors_are_those_of_the_users_own_model(options):
    X, y = rows(1, 4000, 0.2)
    assert 0.86 < covered(rc.RobustRegressor(**options).fit(*rows(0, 800, 0.2)).predict_interval(X), y).mean() < 0.94


@pytest.mark.parametrize("p", [0.0, 0.2])
def test_a_column_that_matters_only_through_a_curve_widens_the_ensembles(p):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, size=(3000, 3))
    y = 3 * np.cos(np.pi * X[:, 0] / 2) + X[:, 1] + 0.3 * rng.normal(size=3000)
    model = rc.EnsembleRegressor().fit(with_gaps(X[:600], p), y[:600])
    whole, lacking = (model.predict_interval(X[600:] * [each, 1, 1]) for each in (1, np.nan))
    assert min(covered(whole, y[600:]).mean(), covered(lacking, y[600:]).mean()) > 0.85
    assert np.diff(lacking).mean() > 3 * np.diff(whole).mean()


def test_weights_give_the_populations_coverage():
    noisy = np.arange(2000) % 2 == 0
    X, y = rows(0, 2000, 0.0, np.where(noisy, 3.0, 0.5))
    limits = rc.RobustRegressor().fit(X, y, sample_weight=np.where(noisy, 1, 9)).predict_interval(X[:1])
    half = np.diff(limits).item() / 2
    assert 2 * (0.1 * norm.cdf(half / 3) + 0.9 * norm.cdf(half / 0.5)) - 1 == pytest.approx(0.9, abs=0.02)


def test_the_quantile_is_the_conformal_one():
    none = MissingnessFeatures(np.zeros((1, 1), dtype=bool), np.zeros(1))
    calibration = ConformalCalibration(np.array([1.0, 0, 0]), np.arange(1.0, 20), np.ones(19))
    assert [calibration.half_widths(none, level).item() for level in (0.5, 0.9, 0.91, 0.95)] == [10, 18, 19, 19]
    with pytest.raises(ValueError, match=r"19 held-out rows support a level of at most 0\.95"):
        calibration.half_widths(none, 0.96)
    with pytest.raises(ValueError, match="level"):
        calibration.half_widths(none, 90)


def test_intervals_belong_to_the_last_fit_and_its_options(tmp_path):
    X, y, _ = linear_data()
    expected = rc.RobustRegressor().fit(X, y).predict_interval(X)
    model = rc.RobustRegressor().fit(X[:40], -y[:40])
    model.predict_interval(X)
    model.fit(X, y).set_params(gamma=3).save(tmp_path / "model.rifle")
    np.testing.assert_array_equal(rc.load(tmp_path / "model.rifle").predict_interval(X), expected)


def test_a_model_with_no_rows_says_so():
    X, y, _ = linear_data()
    old = rc.load(Path(__file__).parent.parent / "formats" / "2" / "regressor.rifle")
    for model, new in (
        (
            rc.RobustRegressor(moments="pairwise")
            .fit(X, y)
            .fit_summary(rc.summarise(pd.DataFrame({"x": y**2, "y": y})), "y"),
            pd.DataFrame({"x": [1.0]}),
        ),
        (old, pd.DataFrame({"a": [0.5], "b": [1.0], "town": ["Ulm"]})),
    ):
        with pytest.raises(ValueError, match="no held-out errors"):
            model.predict_interval(new)


def test_a_refit_that_fails_does_not_cost_the_model(tmp_path, monkeypatch):
    def fail(*arguments):
        raise ValueError("a fold's box is empty")

    X, y, _ = linear_data()
    model = rc.RobustRegressor().fit(X, y)
    monkeypatch.setattr(CalibrationRefits, "_predict_held_out", fail)
    with pytest.warns(UserWarning, match="no prediction intervals: .* refits .* a fold's box is empty"):
        model.save(tmp_path / "model.rifle")
    np.testing.assert_array_equal(rc.load(tmp_path / "model.rifle").predict(X), model.predict(X))


def test_bounds_that_change_after_the_fit_do_not_reach_the_refits():
    bounds, (X, y) = {"x0": (0, 0)}, rows(1, 2000, 0.0)
    model = rc.RobustRegressor(radius=0, ridge=0.01, bounds=bounds).fit(*rows(0, 400, 0.0))
    bounds.clear()
    assert 0.85 < covered(model.predict_interval(X), y).mean() < 0.95


def test_a_constraint_that_changes_after_the_fit_does_not_narrow_the_intervals():
    most, (X, y) = 0.5, rows(1, 2000, 0.0)
    model = rc.RobustRegressor(radius=0, ridge=0.01, constraints=lambda w: [w <= most]).fit(*rows(0, 400, 0.0))
    most = 10.0
    with pytest.warns(UserWarning, match="has changed since the fit"):
        assert 0.85 < covered(model.predict_interval(X), y).mean() < 0.95


def test_a_set_that_no_refit_can_change_is_pointed_out():
    X, y = rows(0, 100, 0.0)
    model = rc.RobustRegressor(ridge=0.01, covariance_set=rc.Ball(np.cov(X.T, y), 0.01)).fit(X, y)
    with pytest.warns(UserWarning, match="too narrow if it was estimated from these rows"):
        model.predict_interval(X)


def test_refits_leave_the_users_generator_alone():
    rng, (X, y) = np.random.default_rng(0), rows(0, 100, 0.1)
    model = rc.RobustRegressor(loss="huber", radius=0.5, ridge=0.01, random_state=rng).fit(X, y)
    state = rng.bit_generator.state
    model.predict_interval(X)
    assert rng.bit_generator.state == state


@pytest.mark.parametrize("n", [200, 700])
def test_a_wide_table_with_little_noise_gets_narrow_intervals(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + 1000, 31))
    y = X.sum(axis=1) + 0.1 * rng.normal(size=len(X))
    limits = rc.EnsembleRegressor(members="mixtures").fit(X[:n], y[:n]).predict_interval(X[n:])
    assert covered(limits, y[n:]).mean() > 0.86
    assert np.diff(limits).mean() < 1.5 * 2 * norm.ppf(0.95) * 0.1
