"""`risk_bound` against the error that the population's own moments give."""

import numpy as np
import pytest
from scipy.linalg import eigh

import rifle_cvx as rc
from rifle_cvx.estimators.regression import risk
from tests.helpers import with_gaps

pytestmark = pytest.mark.slow

PLAIN = {"moments": "em", "radius": 0.0, "ridge": 1e-4, "n_boot": 50}


def sample(seed, n, d, p=0.0, noise=1.0, rho=0.5):
    rng = np.random.default_rng([seed, 13])
    X = np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, d))
    table = with_gaps(np.column_stack([X, X @ np.cos(np.arange(d)) + noise * rng.normal(size=n)]), p, seed)
    return table[:, :-1], table[:, -1]


def true_error(model, noise=1.0, rho=0.5):
    apart = model.coef_ - np.cos(np.arange(len(model.coef_)))
    return noise**2 + rho * apart.sum() ** 2 + (1 - rho) * apart @ apart + model.intercept_**2


@pytest.mark.parametrize(
    ("shape", "population", "options", "loosest"),
    [
        ({"n": 300, "d": 3, "p": 0.3}, {}, {"n_boot": 50}, 1.4),
        ({"n": 300, "d": 3, "p": 0.3}, {}, PLAIN | {"moments": "pairwise", "radius": 1.0}, 1.4),
        ({"n": 200, "d": 3}, {"rho": 0.99999}, PLAIN, 1.4),
        ({"n": 300, "d": 3}, {"noise": 0.01}, PLAIN | {"moments": "pairwise", "ridge": 0.0}, 1.4),
        ({"n": 120, "d": 30}, {}, PLAIN, 1.8),
        ({"n": 40, "d": 50}, {}, PLAIN | {"ridge": 3.0}, 1.8),
    ],
    ids=["tuned", "shrunk", "near duplicates", "close fit", "overfitted", "more columns than rows"],
)
def test_the_bound_holds_at_its_level_and_is_tight(shape, population, options, loosest):
    ratios = []
    for seed in range(15):
        X, y = sample(seed, **shape, **population)
        model = rc.RobustRegressor(**options).fit(X, y)
        ratios.append(model.risk_bound(X, y, level=0.8) / true_error(model, **population))
    assert np.mean(np.array(ratios) >= 1) >= 0.8 and np.median(ratios) < loosest


@pytest.mark.parametrize("options", [{}, {"loss": "quantile:0.9"}, {"l1": 0.1}, {"bounds": (0, 0.2)}])
def test_other_rows_bound_a_loaded_model(options, tmp_path):
    rc.RobustRegressor(**PLAIN, **options, tol=1e-6).fit(*sample(0, 40, 4)).save(tmp_path / "m")
    model = rc.load(tmp_path / "m")
    assert 1 < model.risk_bound(*sample(1, 2000, 4, p=0.2), level=0.9) / true_error(model) < 1.25


@pytest.mark.parametrize("method", risk.METHODS)
def test_units_and_repeats_change_nothing(method):
    X, y = sample(0, 200, 3, p=0.2)
    bounds = []
    for unit in (1.0, 1.0, 1e-80, 1e80):
        rows, target = (X + 1e3) * [unit, 1 / unit, 1], (y - 1e3) * unit
        model = rc.RobustRegressor(**PLAIN).fit(rows, target)
        bounds.append(model.risk_bound(rows, target, level=0.6, method=method) / unit**2)
    assert bounds[0] == bounds[1]
    np.testing.assert_allclose(bounds, bounds[0], rtol=1e-3)


@pytest.mark.parametrize("method", ["spectral", "box"])
def test_the_uniform_bounds_hold_for_the_model_that_the_rows_flatter_most(method):
    d, held = 12, []
    slopes, C = np.cos(np.arange(d)), 0.5 + 0.5 * np.eye(d)
    truth = np.block([[C, (C @ slopes)[:, None]], [C @ slopes, slopes @ C @ slopes + 1]])
    for seed in range(5):
        X, y = sample(seed, 150, d)
        worst = eigh(truth, np.cov(X.T, y))[1][:, -1]
        model = rc.RobustRegressor(**PLAIN | {"moments": "pairwise", "ridge": 0.0}).fit(X, X @ -worst[:-1] / worst[-1])
        held.append(model.risk_bound(X, y, level=0.9, method=method) >= true_error(model))
    assert all(held)


def test_columns_never_seen_together_get_the_box():
    X, y = sample(0, 200, 2)
    X[:100, 0], X[100:, 1] = np.nan, np.nan
    model = rc.RobustRegressor(**PLAIN).fit(*sample(1, 200, 2))
    with pytest.warns(UserWarning, match="only 0 of the 200 rows used hold 'x0' and 'x1'.*method='box'"):
        bound = model.risk_bound(X, y, level=0.6)
    assert bound == model.risk_bound(X, y, level=0.6, method="box") > true_error(model)


def test_a_model_that_interpolates_gets_the_box():
    X, y = sample(0, 25, 40)
    model = rc.RobustRegressor(**PLAIN | {"moments": "pairwise"}).fit(X, y)
    with pytest.warns(UserWarning, match="too few for the model.*method='box'"):
        assert model.risk_bound(X, y, level=0.8) > true_error(model)


def test_heavy_tails_get_a_warning_and_normal_ones_do_not(recwarn):
    X, y = sample(0, 1000, 2, p=0.2)
    model = rc.RobustRegressor(**PLAIN).fit(X, y)
    model.risk_bound(X, y, level=0.8)
    assert not recwarn
    with pytest.warns(UserWarning, match="heavy tails"):
        model.risk_bound(X, y + 3 * np.random.default_rng(0).lognormal(sigma=1.5, size=1000), level=0.8)


def test_a_curve_under_gaps_that_depend_on_a_column_gets_a_warning():
    x, noise, chance = np.random.default_rng(1).normal(size=(3, 1000))
    y = np.where(x + chance > 0.5, np.nan, x**2 + noise)
    model = rc.RobustRegressor(**PLAIN).fit(x[:, None], y)
    with pytest.warns(UserWarning, match="look curved"):
        model.risk_bound(x[:, None], y, level=0.6)


def test_a_table_too_large_for_em_is_sampled(monkeypatch):
    X, y = sample(0, 6000, 3, p=0.2)
    model = rc.RobustRegressor(**PLAIN).fit(X, y)
    whole = model.risk_bound(X, y, level=0.8)
    monkeypatch.setattr(risk, "EM_WORK_LIMIT", 1e3)
    with pytest.warns(UserWarning, match="1,000 of the 6,000 rows"):
        sampled = model.risk_bound(X, y, level=0.8)
    assert whole != sampled == pytest.approx(true_error(model), rel=0.25)


def test_columns_and_targets_that_never_vary():
    X, y = sample(0, 200, 2)
    flat = np.ones((200, 2))
    assert 1 < rc.RobustRegressor(**PLAIN).fit(flat, y).risk_bound(flat, y, level=0.8) / y.var() < 1.3
    constant = rc.RobustRegressor(**PLAIN).fit(X, flat[:, 0])
    assert [constant.risk_bound(X, value * flat[:, 0]) for value in (1, 4)] == [0, 9]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"level": 95}, "between 0 and 1"), ({"level": 1 - 1e-9}, "resamples"), ({"method": "best"}, "method must be")],
)
def test_bad_options_are_named(options, message):
    X, y = sample(0, 50, 2)
    with pytest.raises(ValueError, match=message):
        rc.RobustRegressor(**PLAIN).fit(X, y).risk_bound(X, y, **options)


def test_an_empty_column_is_named():
    X, y = sample(0, 50, 2)
    with pytest.raises(ValueError, match="no values: 'x1'"):
        rc.RobustRegressor(**PLAIN).fit(X, y).risk_bound(X * [1, np.nan], y)
