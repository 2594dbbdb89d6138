import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from rifle_cvx._utils.cross_validation import held_out_folds
from tests.helpers import with_gaps

pytestmark = pytest.mark.slow

UNITS = np.array([1.0, 1e3, 1e-3, 5.0])
FIXED = {"radius": 0.5, "ridge": 0.05, "moments": "em"}
PLAIN = {"radius": 0, "ridge": 1e-7, "moments": "pairwise", "tol": 1e-7}


def data(n=300, p=0.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4)) + 0.7 * rng.normal(size=(n, 1))
    y = 3 * (X @ [1.0, -0.6, 0.5, 0.0] + rng.normal(size=n)) + 7
    return with_gaps((X + 2) * UNITS, p, seed), y


def standard(X, y):
    return (X - X.mean(axis=0)) / X.std(axis=0), (y - y.mean()) / y.std()


def slopes_met(model, gaps):
    """The slopes that a row with these gaps meets, in the data's units."""
    rows = np.vstack([np.zeros(4), np.diag(UNITS)])
    rows[:, gaps] = np.nan
    found = model.predict(rows)
    return (found[1:] - found[0]) / UNITS


def loewner(moments):
    return rc.MomentSet(moments.second, lambda M: [M << 1.5 * moments.second])


def adds_to_one(coefficients):
    return [cp.sum(cp.multiply(UNITS, coefficients)) == 1, coefficients >= 0]


@pytest.mark.parametrize("name", ["ball", "wasserstein"])
def test_a_round_set_minimises_its_closed_form(name):
    X, y = data()
    model = rc.RobustRegressor(covariance_set=name, radius=2, ridge=0.05, moments="pairwise").fit(X, y)
    (Z, t), radius = standard(X, y), model.problem_.moments.radius
    assert radius == pytest.approx(getattr(rc.estimate_moments(np.c_[Z, t]), f"second_{name}")(2).radius)

    def worst(w):
        error, length = np.mean((Z @ w - t) ** 2), w @ w + 1
        return 0.05 * w @ w + (error + radius * length if name == "ball" else (error**0.5 + radius * length**0.5) ** 2)

    expected = minimize(worst, np.zeros(4), tol=1e-10).x
    assert model.solution_.status == "optimal"
    np.testing.assert_allclose(model.coef_ * X.std(axis=0) / y.std(), expected, atol=2e-4)
    assert model.predict(X).mean() == pytest.approx(y.mean())


def test_a_set_in_the_datas_units_and_a_function_agree_with_the_closed_form():
    X, y = data()
    covariance = np.cov(np.c_[X, y], rowvar=False, bias=True)
    root = np.diag(covariance.diagonal() ** -0.5)
    given = rc.MomentSet(covariance, lambda M: [root @ M @ root << 1.5 * root @ covariance @ root])
    ridge = rc.RobustRegressor(radius=0, ridge=0.3 / 1.5, moments="pairwise").fit(X, y)
    for own in (given, loewner):
        model = rc.RobustRegressor(covariance_set=own, ridge=0.3, moments="pairwise", tol=1e-7).fit(X, y)
        np.testing.assert_allclose(model.predict(X), ridge.predict(X), atol=5e-3)


def test_a_set_of_uncentred_moments_draws_a_warning():
    X, y = data()
    with pytest.warns(UserWarning, match="subtract the means"):
        rc.RobustRegressor(covariance_set=rc.estimate_moments(np.c_[X, y]).second_box(0.1), tol=1e-5, **FIXED).fit(X, y)


@pytest.mark.parametrize("covariance_set", ["bootstrap", "ball"])
def test_a_penalty_and_constraints_match_a_direct_statement(covariance_set):
    X, y = data()
    options = {"penalty": lambda w: 0.1 * cp.norm(w[:2]), "constraints": lambda c: [c[0] + 1e3 * c[1] == 0.5]}
    model = rc.RobustRegressor(covariance_set=covariance_set, l1=0.02, bounds={3: (0.05, None)}, **options, **PLAIN)
    (Z, t), w = standard(X, y), cp.Variable(4)
    coefficients = cp.multiply(y.std() / X.std(axis=0), w)
    loss = cp.sum_squares(Z @ w - t) / len(t) + options["penalty"](w) + 0.02 * cp.norm1(w)
    cp.Problem(cp.Minimize(loss), [*options["constraints"](coefficients), coefficients[3] >= 0.05]).solve()
    np.testing.assert_allclose(model.fit(X, y).coef_ * UNITS, coefficients.value * UNITS, atol=2e-3)


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_declared_limits_act_as_l1_and_bounds_do_in_rows_with_gaps_too(loss):
    X, y = data(p=0.3)
    built_in = rc.RobustRegressor(loss=loss, l1=0.1, bounds=(0, None), **FIXED).fit(X, y)
    declared = rc.RobustRegressor(
        loss=loss, penalty=lambda w: 0.1 * cp.norm1(w), constraints=lambda c: [c >= 0], tol=1e-7, **FIXED
    )
    np.testing.assert_allclose(declared.fit(X, y).predict(X), built_in.predict(X), atol=1e-2)


@pytest.mark.parametrize("covariance_set", ["bootstrap", "wasserstein"])
def test_a_rows_slopes_can_be_completed_to_meet_the_constraints(covariance_set):
    model = rc.RobustRegressor(constraints=adds_to_one, covariance_set=covariance_set, tol=1e-6, **FIXED).fit(
        *data(p=0.2)
    )
    assert model.coef_ @ UNITS == pytest.approx(1, abs=1e-6)
    for gaps in ([0], [1, 2], [0, 2, 3]):
        met = slopes_met(model, gaps) * UNITS
        assert met.min() >= -1e-6
        assert 0 < met.sum() <= 1 + 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"gamma": 1.5},
        {"gamma": 1.2, "loss": "huber"},
        {"covariance_set": "wasserstein", "l1": 0.05, "bounds": (0, None)},
        {"covariance_set": loewner, "constraints": adds_to_one},
        {"covariance_set": lambda m: m.second_box(0.5) & m.second_ball(0.3)},
        {"penalty": cp.norm_inf, "constraints": adds_to_one},
    ],
)
def test_a_saved_model_predicts_without_the_users_code(options, tmp_path):
    X, y = data(p=0.3)
    model = rc.RobustRegressor(tol=1e-6, **FIXED, **options).fit(pd.DataFrame(X).add_prefix("x"), y)
    model.save(tmp_path / "model.rifle")
    loaded, X = rc.load(tmp_path / "model.rifle"), pd.DataFrame(X).add_prefix("x")
    assert np.array_equal(loaded.predict(X), model.predict(X))
    assert loaded.summary() == model.summary()


def test_a_model_can_be_pickled_if_the_users_functions_can():
    X, y = data(p=0.3)
    model = rc.RobustRegressor(covariance_set="ball", l1=0.01, constraints=adds_to_one, tol=1e-6, **FIXED).fit(X, y)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_resampled_fits_keep_the_constraints():
    X, y = data(p=0.2)
    model = rc.RobustRegressor(constraints=lambda c: [c[1] == -1e-3], covariance_set="ball", tol=1e-6, **FIXED).fit(
        X, y
    )
    errors = dx.bootstrap_inference(model, X, y, n_boot=5).bse.to_numpy()[1:] * UNITS
    assert errors[1] < 1e-5 < errors[0]


def test_gamma_fits_the_box_of_estimate_moments():
    X, y = data(p=0.3)
    table = np.c_[X, y]
    table = (table - np.nanmean(table, axis=0)) / np.nanstd(table, axis=0)
    box = rc.estimate_moments(table, gamma=1.3).second_box(0.5)
    model = rc.RobustRegressor(gamma=1.3, radius=0.5, ridge=0.05, moments="pairwise").fit(X, y)
    np.testing.assert_allclose(model.problem_.C.upper, box.upper[:-1, :-1], atol=1e-9)
    np.testing.assert_allclose(model.problem_.b.lower, box.lower[-1, :-1], atol=1e-9)
    quick = model.predict(X[:30])
    np.testing.assert_allclose(quick, model.set_params(exact_patterns=True).predict(X[:30]), atol=1e-3)
    with pytest.warns(UserWarning, match="what gamma allows"):
        bound = model.risk_bound(X, y, level=0.8)
    assert bound > model.set_params(gamma=1).risk_bound(X, y, level=0.8, method="box")


@pytest.mark.parametrize(
    "options", [{"loss": "quantile:0.9"}, {"loss": "huber", "l1": 0.02}, {"covariance_set": "wasserstein"}]
)
def test_tuning_scores_the_models_own_fits_by_its_own_loss(options):
    X, y = data(n=200, p=0.2)
    model = rc.RobustRegressor(radius=0, moments="pairwise", **options).fit(X, y)
    folds = held_out_folds(np.arange(200), 2000, 0)
    loss = rc.Loss.named(options.get("loss", "squared"))
    for ridge in (1.0, 0.01):
        refit = rc.RobustRegressor(radius=0, ridge=ridge, moments="pairwise", **options)
        errors = [y[held] - refit.fit(np.delete(X, held, 0), np.delete(y, held)).predict(X[held]) for held in folds]
        claimed = model.cv_results_.set_index("ridge").loc[ridge, "loss"]
        assert claimed == pytest.approx(loss(np.concatenate(errors) / y.std()).mean(), rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance_set": "sphere"}, "covariance_set must be one of"),
        ({"covariance_set": "ball", "loss": "huber"}, "another loss needs"),
        ({"covariance_set": "ball", "gamma": 2}, "gamma widens a box"),
        ({"covariance_set": lambda m: m.second}, "must return a set"),
        ({"covariance_set": rc.Ball(np.eye(3), 0.1)}, r"has shape \(3, 3\), but needs \(5, 5\)"),
        ({"covariance_set": rc.Ball(np.eye(5), 0.1), "degree": 2}, "needs degree=1"),
        ({"penalty": lambda w: -cp.norm(w)}, "not convex"),
        ({"constraints": lambda c: [c >= 1, c <= 0]}, "no weights meet"),
        ({"penalty": 0.1}, "penalty must be a function"),
        ({"gamma": 0.9}, "gamma is an odds ratio"),
    ],
)
def test_bad_declarations_are_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rc.RobustRegressor(**FIXED, **options).fit(*data())
