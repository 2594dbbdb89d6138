import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.utils.estimator_checks import parametrize_with_checks

import rifle_cvx as rc
from tests.helpers import weights_are_not_repeats

pytestmark = pytest.mark.slow

SLOPES = np.array([0.5, -0.3, 0.2])
TARGETS = {
    "poisson": lambda score, rng: 1.0 * rng.poisson(np.exp(score + 1)),
    "logistic": lambda score, rng: 1.0 * (rng.random(len(score)) < expit(score)),
    "gamma": lambda score, rng: np.exp(score) * rng.gamma(3, size=len(score)),
    "huber": lambda score, rng: score + 0.3 * rng.standard_t(3, len(score)),
    "quantile:0.1": lambda score, rng: 2 * score + rng.exponential(size=len(score)),
}


def sample(loss, n=400, missing=0.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3)) + 0.5 * rng.normal(size=(n, 1))
    y = TARGETS[loss](X @ SLOPES, rng)
    return np.where(rng.random(X.shape) < missing, np.nan, X), y


def parameters(model):
    return np.append(model.intercept_, model.coef_)


# Some checks fit one row, or more columns than rows, where no optimum can be proved.
@pytest.mark.filterwarnings("ignore::rifle_cvx.ConvergenceWarning")
@parametrize_with_checks([rc.RobustGLM()], expected_failed_checks=weights_are_not_repeats)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("loss", ["poisson", "logistic", "gamma", "quantile:0.1"])
def test_a_complete_table_gives_statsmodels_fit(loss):
    X, y = sample(loss)
    model, design, families = rc.RobustGLM(loss=loss).fit(X, y), sm.add_constant(X), sm.families
    family = {
        "poisson": families.Poisson(),
        "logistic": families.Binomial(),
        "gamma": families.Gamma(families.links.Log()),
    }
    peer = (
        sm.GLM(y, design, family[loss]).fit(tol=1e-12)
        if loss in family
        else sm.QuantReg(y, design).fit(0.1, p_tol=1e-9)
    )
    assert model.solution_.status == "optimal"
    assert parameters(model) == pytest.approx(peer.params, abs=1e-4)
    assert model.predict(X) == pytest.approx(peer.predict(design), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_poisson_slopes_are_recovered_through_gaps(seed):
    model = rc.RobustGLM(loss="poisson").fit(*sample("poisson", 3000, 0.25, seed))
    assert model.coef_ == pytest.approx(SLOPES, abs=0.05)
    assert "the 10 imputed data sets" in model.summary()


def test_gaps_may_depend_on_the_target():
    X, y = sample("poisson", 3000)
    X[np.random.default_rng(1).random(X.shape) < np.where(y > 3, 0.5, 0.05)[:, None]] = np.nan
    model = rc.RobustGLM(loss="poisson").fit(X, y)
    assert parameters(model) == pytest.approx([1, *SLOPES], abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_quantile_of_skewed_noise_holds_in_new_rows_with_gaps_and_without(seed):
    model = rc.RobustGLM(loss="quantile:0.1").fit(*sample("quantile:0.1", 3000, 0.25, seed))
    for missing in (0, 0.5):
        X, y = sample("quantile:0.1", 20_000, missing, seed=9)
        assert 0.08 <= np.mean(y < model.predict(X)) <= 0.12


@pytest.mark.parametrize("loss", ["poisson", "gamma", "logistic"])
def test_a_row_with_gaps_gets_the_mean_over_them(loss):
    X, y = sample(loss, 4000)
    model = rc.RobustGLM(loss=loss).fit(X, y)
    assert model.predict(np.full((1, 3), np.nan)) == pytest.approx(model.predict(X).mean(), rel=0.01)


@pytest.mark.parametrize("missing", [0, 0.25])
@pytest.mark.parametrize("size", [30, 1e9])
def test_huber_resists_outliers(size, missing):
    X, y = sample("huber", 2000, missing)
    y[::10] += size
    model = rc.RobustGLM(loss="huber").fit(X, y)
    assert model.coef_ == pytest.approx(SLOPES, abs=0.05)
    assert abs(model.intercept_) < 0.15


@pytest.mark.parametrize("loss", ["huber", "quantile:0.3"])
@pytest.mark.parametrize("wild", [1e6, -1e12, 1e30, 1e300])
def test_a_wild_target_moves_the_fit_no_more_than_a_mild_outlier(loss, wild):
    X, y = sample("huber", 300)
    mild = rc.RobustGLM(loss=loss).fit(X, np.append(np.sign(wild) * 100, y[1:]))
    model = rc.RobustGLM(loss=loss).fit(X, np.append(wild, y[1:]))
    assert model.solution_.status == "optimal"
    assert parameters(model) == pytest.approx(parameters(mild), abs=1e-4)
    assert any("winsorised" in note for note in model.notes_)


@pytest.mark.parametrize("wild", [1e12, -1e30, 1e300])
def test_a_wild_target_does_not_spoil_the_imputations(wild):
    X, y = sample("huber", 600, 0.25)
    model = rc.RobustGLM().fit(X, np.append(wild, y[1:]))
    assert model.coef_ == pytest.approx(rc.RobustGLM().fit(X, y).coef_, abs=0.05)


def test_far_targets_that_a_column_explains_are_not_winsorised():
    rng = np.random.default_rng(0)
    x = rng.lognormal(sigma=4, size=400)
    y = 2 * x + rng.normal(size=400)
    slope, intercept = cp.Variable(), cp.Variable()
    cp.Problem(cp.Minimize(cp.norm1(y - slope * x - intercept))).solve("SCIPY")
    model = rc.RobustGLM(loss="quantile:0.5").fit(x[:, None], y)
    assert model.coef_[0] == pytest.approx(slope.value, rel=1e-6)
    assert not any("winsorised" in note for note in model.notes_)


def test_a_wild_target_does_not_widen_the_tolerance_of_a_declared_loss():
    X, y = sample("huber", 300)
    declared = rc.Loss.of_score("declared", lambda score, y: cp.huber(y - score))
    mild = rc.RobustGLM(loss=declared).fit(X, np.append(100, y[1:]))
    with pytest.warns(rc.ConvergenceWarning, match="wild values"):
        model = rc.RobustGLM(loss=declared).fit(X, np.append(1e12, y[1:]))
    assert parameters(model) == pytest.approx(parameters(mild), abs=1e-4)
    assert not rc.verify(model.problem_, model.solution_.theta + 0.5).ok


def test_the_moment_based_huber_fit_warns_of_a_wild_target():
    X, y = sample("huber", 300)
    with pytest.warns(UserWarning, match="RobustGLM"):
        rc.RobustRegressor(loss="huber", moments="em", radius=0.1, ridge=0.01).fit(X, np.append(1e12, y[1:]))


@pytest.mark.parametrize("power", [1.2, 1.5, 1.9])
def test_tweedies_loss_takes_targets_of_zero(power):
    def deviance(score, y):
        return cp.multiply(y, cp.exp((1 - power) * score)) / (power - 1) + cp.exp((2 - power) * score) / (2 - power)

    X, y = sample("poisson", 300)
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Tweedie(var_power=power)).fit(tol=1e-12)
    model = rc.RobustGLM(loss=rc.Loss.of_score("tweedie", deviance)).fit(X, y)
    assert (y == 0).any() and model.solution_.status == "optimal"
    assert parameters(model) == pytest.approx(peer.params, abs=1e-5)


def test_huber_is_the_usual_m_estimate():
    X, y = sample("huber", 2000)
    peer = sm.RLM(y, sm.add_constant(X), sm.robust.norms.HuberT()).fit()
    assert parameters(rc.RobustGLM().fit(X, y)) == pytest.approx(peer.params, abs=1e-3)


@pytest.mark.parametrize(
    ("loss", "twin"),
    [
        ("poisson", lambda score, y: cp.exp(score) - cp.multiply(y, score)),
        ("logistic", lambda score, y: cp.logistic(cp.multiply(1 - 2 * y, score))),
        ("gamma", lambda score, y: cp.multiply(y, cp.exp(-score)) + score),
        ("quantile:0.1", lambda score, y: cp.abs(y - score) / 2 - 0.4 * (y - score)),
    ],
)
def test_a_declared_loss_equals_its_built_in_twin(loss, twin):
    X, y = sample(loss, missing=0.2)
    y[::9] = np.nan
    ours, theirs = (rc.RobustGLM(loss=each).fit(X, y) for each in (rc.Loss.of_score("twin", twin), loss))
    assert parameters(ours) == pytest.approx(parameters(theirs), abs=1e-5)


@pytest.mark.parametrize("loss", ["poisson", "quantile:0.1"])
def test_a_group_penalty_and_an_equality_match_a_plain_statement(loss):
    def groups(w):
        return 0.05 * cp.norm(w[:2]) + 0.05 * cp.abs(w[2])

    X, y = sample(loss, 150, 0.2)
    X *= [1, 10, 0.1]
    model = rc.RobustGLM(loss=loss, penalty=groups, constraints=lambda coef: [coef[0] + coef[1] == 0.2]).fit(X, y)
    coef, intercept, deviations = cp.Variable(3), cp.Variable(), np.nanstd(X, axis=0)
    scores = [(table * deviations + np.nanmean(X, axis=0)) @ coef + intercept for table in model.problem_.tables]
    rows = [cp.exp(s) - cp.multiply(y, s) if loss == "poisson" else 0.1 * (y - s) + cp.pos(s - y) for s in scores]
    objective = cp.max(cp.hstack([cp.mean(each) for each in rows])) + groups(cp.multiply(deviations, coef))
    cp.Problem(cp.Minimize(objective), [coef[0] + coef[1] == 0.2]).solve("CLARABEL")
    assert model.solution_.status == "optimal"
    assert parameters(model) == pytest.approx(np.append(intercept.value, coef.value), abs=1e-3)


def test_a_sign_constraint_holds_in_rows_with_gaps():
    X, y = sample("poisson")
    model = rc.RobustGLM(loss="poisson", constraints=lambda coef: [coef[1] <= -0.3]).fit(X, y)
    low, high = model.predict(np.array([[np.nan, 0, np.nan], [np.nan, 1, np.nan]]))
    assert np.log(high / low) <= -0.3 + 1e-6


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("loss", ["gamma", "huber", "quantile:0.1"])
def test_units_change_nothing(loss, unit):
    (X, y), columns = sample(loss), np.array([1e-9, 1, 1e9])
    usual, other = (rc.RobustGLM(loss=loss, ridge=0.01).fit(*each) for each in ((X, y), (X * columns, y * unit)))
    X[::2, 0] = np.nan
    assert other.predict(X * columns) / unit == pytest.approx(usual.predict(X), abs=1e-4)


@pytest.mark.parametrize("apart", [0, 1e-6])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_repeated_column_is_certified_and_changes_few_predictions(apart, missing):
    (X, y), new = sample("poisson", 1000, missing), sample("poisson", 100, seed=1)[0]
    copy = X[:, 0] + apart * np.random.default_rng(2).normal(size=1000)
    model = rc.RobustGLM(loss="poisson").fit(np.column_stack([X, copy]), y)
    plain = rc.RobustGLM(loss="poisson").fit(X, y)
    assert model.solution_.status == "optimal"
    new[::2, 0] = np.nan
    assert model.predict(new[:, [0, 1, 2, 0]]) == pytest.approx(plain.predict(new), rel=0.15)


def test_levels_with_gaps_are_drawn_as_levels_and_recovered():
    """With this many rows the rarest level's slope has a standard deviation of about 0.02."""
    rng, effects = np.random.default_rng(0), {"a": 0.0, "b": 0.5, "c": -0.5}
    kind = pd.Series(rng.choice(list(effects), 30_000, p=[0.5, 0.3, 0.2]))
    frame = pd.DataFrame({"kind": kind, "size": rng.normal(size=30_000) + (kind == "b"), "same": 1.0})
    y = pd.Series(rng.poisson(np.exp(1 + kind.map(effects) + 0.3 * frame["size"])), name="visits")
    model = rc.RobustGLM(loss="poisson").fit(frame.mask(rng.random(frame.shape) < 0.25), y.mask(y.index % 7 == 0))
    assert model.terms_ == ["kind[b]", "kind[c]", "size", "same"]
    assert model.coef_ == pytest.approx([0.5, -0.5, 0.3, 0], abs=0.07)
    assert len(np.unique(model.problem_.tables[..., :2].reshape(-1, 2), axis=0)) == 3


def test_two_words_are_a_logistic_target():
    X, y = sample("logistic")
    words = pd.Series(np.where(y, "yes", "no")).mask(np.arange(len(y)) < 5)
    model, plain = rc.RobustGLM(loss="logistic").fit(X, words), rc.RobustGLM(loss="logistic").fit(X[5:], y[5:])
    assert model.coef_ == pytest.approx(plain.coef_)
    assert model.score(X, words) == pytest.approx(plain.score(X[5:], y[5:]))


def test_few_rows_with_gaps_need_only_a_ridge():
    X = np.random.default_rng(0).normal(size=(12, 20))
    model = rc.RobustGLM(loss="logistic", ridge=0.1).fit(np.where(X > 1, np.nan, X), X[:, 0] > 0)
    assert model.solution_.status == "optimal" and "too few values" in " ".join(model.notes_)


@pytest.mark.parametrize("loss", ["huber", "quantile:0.5", "quantile:0.9", "poisson"])
def test_a_target_that_is_mostly_zero_is_certified(loss):
    X, y = sample("gamma", missing=0.1)
    assert rc.RobustGLM(loss=loss).fit(X, np.maximum(y - 4, 0)).solution_.status == "optimal"


def test_separation_is_reported():
    X, _ = sample("logistic", 60)
    with pytest.warns(rc.ConvergenceWarning, match="separate the classes"):
        model = rc.RobustGLM(loss="logistic").fit(X, X[:, 0] > 0)
    assert "optimal" not in model.summary()


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (lambda score, y: cp.multiply(y * y + 1, score) - cp.exp(score), "not convex"),
        (lambda score, y: cp.sum_squares(y - score), "one value for each row"),
        (lambda score, y: np.exp(score) - y, "cvxpy's functions"),
        (lambda score, y: score - cp.multiply(y, cp.log(score)), "defined for every score"),
        (lambda score, y: cp.square(y - cp.cumsum(score)), "its own score alone"),
        (lambda score, y: cp.square(y - score - cp.Variable()), "no other variable"),
    ],
)
def test_a_bad_loss_is_refused_when_it_is_declared(expression, message):
    with pytest.raises(ValueError, match=message):
        rc.Loss.of_score("bad", expression)


@pytest.mark.parametrize(
    ("options", "value", "message"),
    [
        ({"loss": "poisson"}, -1, "outside the domain.*at least 0: data row 4 is -1"),
        ({"loss": "gamma"}, 0, "outside the domain.*above 0"),
        ({"loss": "logistic"}, 2, "outside the domain.*from 0 to 1"),
        ({"loss": rc.Loss.of_score("a", lambda s, y: cp.exp(s) - cp.multiply(y, s))}, -1, "-1 is outside the domain"),
        ({"loss": rc.Loss.of_score("a", lambda s, y: cp.square(s - np.log(y)))}, -1, "domain"),
        ({"loss": rc.Loss.of_score("a", lambda s, y: cp.multiply(y, cp.exp(-s)) + s)}, -1, "not convex.*from -1"),
        ({"loss": "quantile:1"}, 1, "between 0 and 1"),
        ({"loss": "hinge"}, 1, "Loss.of_score, or be one of"),
        ({"loss": rc.Loss("a", cp.abs)}, 1, "Loss.of_score, or be one of"),
        ({"ridge": -1}, 1, "ridge must be"),
        ({"penalty": lambda w: -cp.norm(w)}, 1, "not convex"),
        ({"penalty": cp.abs}, 1, "scalar"),
        ({"constraints": lambda w: [w >= 1, cp.sum(w) <= 0]}, 1, "no weights meet"),
        ({}, np.inf, "infinite"),
    ],
)
def test_a_bad_fit_is_refused_by_its_cause(options, value, message):
    X, y = sample("gamma", 40)
    y = y / (1 + y)
    y[3] = value
    with pytest.raises(ValueError, match=message):
        rc.RobustGLM(**options).fit(X, y)


@pytest.mark.parametrize("loss", ["quantile:0.1", rc.Loss.of_score("mine", lambda score, y: cp.abs(y - score))])
def test_a_saved_model_predicts_without_the_users_code_or_rows(loss, tmp_path):
    X, y = sample("quantile:0.1", 1000, 0.2)
    model = rc.RobustGLM(loss=loss, penalty=lambda w: 0.01 * cp.norm1(w), constraints=lambda w: [w[0] <= 0.8]).fit(X, y)
    model.save(tmp_path / "model.rifle")
    np.save(tmp_path / "rows.npy", X)
    script = (
        "import sys, numpy as np, rifle_cvx as rc; model = rc.load(sys.argv[1] + '/model.rifle'); "
        "np.save(sys.argv[1] + '/found.npy', model.predict(np.load(sys.argv[1] + '/rows.npy'))); "
        "assert 'cvxpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, str(tmp_path)], check=True)
    loaded = rc.load(tmp_path / "model.rifle")
    assert np.array_equal(np.load(tmp_path / "found.npy"), model.predict(X))
    assert loaded.summary() == model.summary()
    assert (tmp_path / "model.rifle").stat().st_size < X.nbytes
    with pytest.raises(ValueError, match=r"code|not saved"):
        loaded.fit(X, y)
