"""`sample_weight` in every estimator."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.base import clone, is_classifier
from sklearn.linear_model import QuantileRegressor
from sklearn.utils.estimator_checks import check_sample_weight_equivalence_on_dense_data

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from tests.helpers import linear_data, with_gaps

pytestmark = pytest.mark.slow

FIXED = {"moments": "pairwise", "radius": 0.0, "ridge": 0.1}
MODELS = {
    "ridge": rc.RobustRegressor(),
    "gamma": rc.RobustRegressor(gamma=1.5, degree=2, errors="bootstrap", n_boot=5),
    "huber": rc.RobustRegressor(loss="huber", ridge=0.01),
    "ball": rc.RobustRegressor(covariance_set="ball", ridge=0.01),
    "classifier": rc.RobustClassifier(class_weight="balanced"),
    "posterior": rc.RobustClassifier(missing_labels="posterior", covariance="per-class", radius=0.3, ridge=0.01),
    "relabel": rc.RobustClassifier(missing_labels="relabel", covariance_set="box", radius=0.3, ridge=0.01),
    "thresholded": rc.RobustClassifier(method="regression", covariance="shared"),
    "glm": rc.RobustGLM(loss="quantile:0.7"),
    "imputer": rc.RobustImputer(n_mixtures=2),
    "mixture": rc.RobustImputer(n_mixtures=1, components=2, radius=0.5),
}


def data(model, n=150, p=0.2):
    X, y, _ = linear_data(n=n, d=3, p=p, noise=1.0)
    y = 1.0 * (y > 2) if is_classifier(model) else y
    X = pd.DataFrame(X, columns=list("abc"))
    return X, pd.Series(with_gaps(y, p / 2, seed=5)), np.random.default_rng(2).integers(1, 6, n)


def answers(model, X):
    if isinstance(model, rc.RobustImputer):
        return model.transform(X).to_numpy()
    return model.decision_function(X) if is_classifier(model) else model.predict(X)


def strata(n, seed=0):
    """Two strata of equal size in the sample, with slopes 0 and 2. The first stands for nine times as many."""
    rng = np.random.default_rng(seed)
    X, is_rare = rng.normal(size=(n, 2)), np.arange(n) % 2 == 1
    X[:, 1] += 0.7 * X[:, 0] + is_rare
    return X, 2 * is_rare * X[:, 0] + X[:, 1] + rng.normal(size=n), np.where(is_rare, 1.0, 9.0)


@pytest.mark.parametrize("name", MODELS)
def test_only_ratios_matter_and_zero_drops_a_row(name):
    model = MODELS[name]
    X, y, weights = data(model)
    plain, equal, usual = (clone(model).fit(X, y, each) for each in (None, np.full(len(y), 0.7), weights))
    assert np.array_equal(answers(equal, X), answers(plain, X))
    assert (equal.notes_, equal.effective_rows_) == (plain.notes_, None)
    assert np.abs(answers(usual, X) - answers(plain, X)).max() > 0.01
    assert usual.effective_rows_ == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    stray = pd.concat([X[:1].assign(a=np.inf), X]), pd.concat([y[:1] * 0 + 7, y])
    longer = clone(model).fit(*stray, sample_weight=[0, *2.0**-70 * weights])
    np.testing.assert_allclose(answers(longer, X), answers(usual, X), atol=1e-3)
    assert longer.notes_[0].startswith("1 rows have a weight of 0")


@pytest.mark.parametrize(
    "model",
    [
        rc.RobustRegressor(**FIXED),
        rc.RobustRegressor(degree=2, **FIXED),
        rc.RobustRegressor(loss="quantile:0.8", l1=0.01, **FIXED),
        rc.RobustClassifier(covariance="shared", tails="none", class_weight="balanced", **FIXED),
        rc.RobustClassifier(covariance="per-class", tails="none", missing_labels="posterior", **FIXED),
        rc.RobustClassifier(covariance="shared", tails="none", method="regression", class_weight={1: 3}, **FIXED),
        rc.RobustImputer(**FIXED),
    ],
)
def test_with_fixed_settings_whole_weights_are_repeats(model):
    X, y, weights = data(model)
    rows = np.arange(len(y)).repeat(weights)
    ours, theirs = clone(model).fit(X, y, weights), clone(model).fit(X.iloc[rows], y.iloc[rows])
    np.testing.assert_allclose(answers(ours, X), answers(theirs, X), atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [rc.RobustRegressor(**FIXED), rc.RobustGLM(loss="poisson", ridge=0.1)],
)
def test_scikit_learns_check_of_repeats_passes_with_fixed_settings(model):
    """Its table has a class of one row, to which a classifier gives a covariance only once the row is repeated."""
    check_sample_weight_equivalence_on_dense_data(type(model).__name__, model)


def test_least_squares_is_statsmodels_wls():
    X, y, weights = strata(200)
    X *= [1e-6, 1e6]
    model = rc.RobustRegressor(moments="pairwise", radius=0, ridge=0).fit(X, y, sample_weight=weights)
    theirs = sm.WLS(y, sm.add_constant(X), weights).fit(method="qr").params
    np.testing.assert_allclose([model.intercept_, *model.coef_], theirs, rtol=1e-7)


@pytest.mark.parametrize("loss", ["poisson", "logistic", "gamma"])
def test_a_glm_is_statsmodels_weighted_glm(loss):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(300, 2)), rng.lognormal(0, 2, 300)
    mean = np.exp(X @ [0.5, -0.3])
    y, family = {
        "poisson": (rng.poisson(mean), sm.families.Poisson()),
        "logistic": (rng.binomial(1, mean / (1 + mean)), sm.families.Binomial()),
        "gamma": (rng.gamma(2, mean), sm.families.Gamma(sm.families.links.Log())),
    }[loss]
    model = rc.RobustGLM(loss=loss).fit(X, y, sample_weight=weights)
    theirs = sm.GLM(y, sm.add_constant(X), family, var_weights=weights).fit(tol=1e-13).params
    np.testing.assert_allclose([model.intercept_, *model.coef_], theirs, atol=1e-6)
    reference = rc.solve(model.problem_, "cvxpy", tol=1e-6)
    assert model.solution_.status == reference.status == "optimal"
    assert reference.lower <= model.solution_.upper and model.solution_.lower <= reference.upper


def test_a_quantile_glm_is_scikit_learns():
    X, y, weights = strata(201)
    ours = rc.RobustGLM(loss="quantile:0.8").fit(X, y, weights)
    theirs = QuantileRegressor(quantile=0.8, alpha=0).fit(X, y, weights)
    np.testing.assert_allclose([ours.intercept_, *ours.coef_], [theirs.intercept_, *theirs.coef_], atol=1e-5)


@pytest.mark.parametrize("model", [rc.RobustRegressor(), rc.RobustGLM(loss="huber:9")])
def test_with_gaps_the_slopes_are_the_populations(model):
    X, y, weights = strata(4000)
    theirs = sm.WLS(y, sm.add_constant(X), weights).fit().params[1:]
    np.testing.assert_allclose(model.fit(with_gaps(X, 0.3), y, weights).coef_, theirs, atol=0.07)
    assert abs(model.fit(with_gaps(X, 0.3), y).coef_[0] - theirs[0]) > 0.5


@pytest.mark.parametrize("settings", [{}, {"moments": "pairwise"}, {"components": 2}])
def test_the_imputer_fills_as_the_population_would(settings):
    X, y, weights = strata(3000)
    table = with_gaps(np.column_stack([X[:, 0], y - X[:, 1]]), 0.2)
    model = rc.RobustImputer(n_mixtures=2, **settings).fit(table, sample_weight=weights)
    # The strata's slopes average 0.2 with the weights, and 1 without.
    assert model.transform([[-1, np.nan], [1, np.nan]])[:, 1] == pytest.approx([-0.2, 0.2], abs=0.15)


@pytest.mark.parametrize("moments", ["em", "pairwise"])
def test_a_case_control_sample_gives_the_populations_probabilities(moments):
    rng, y = np.random.default_rng(0), np.arange(4000) % 2
    X, new = rng.normal(size=(4000, 2)) + np.outer(y, [1.5, 0]), rng.normal(size=(50, 2))
    model = rc.RobustClassifier(moments=moments).fit(with_gaps(X, 0.3), y, np.where(y, 1, 19))
    truth = expit(1.5 * new[:, 0] - 1.5**2 / 2 - np.log(19))
    np.testing.assert_allclose(model.predict_proba(new)[:, 1], truth, atol=0.03)


@pytest.mark.parametrize("model", [rc.RobustRegressor(moments="em"), rc.RobustClassifier(moments="em", tails="none")])
def test_tuning_scores_the_rows_by_their_weights(model):
    rng = np.random.default_rng(0)
    X, matters = rng.normal(size=(400, 2)), np.arange(400) % 2 == 0
    y = np.where(matters, 1, -1) * X[:, 0] + 0.05 * rng.normal(size=400)
    results = model.fit(X, y > 0 if is_classifier(model) else y, np.where(matters, 1, 1e-4)).cv_results_
    assert results.loc[results["chosen"], "brier" if is_classifier(model) else "nrmse"].item() < 0.12


@pytest.mark.parametrize("name", ["gamma", "posterior", "glm", "imputer"])
def test_dask_and_a_saved_model_give_the_same(name, tmp_path):
    model = MODELS[name]
    X, y, weights = data(model)
    weights[45:105] = 0
    ours = clone(model).fit(dd.from_pandas(X, 3), dd.from_pandas(y, 3), weights)
    ours.save(tmp_path / "model")
    loaded = rc.load(tmp_path / "model")
    np.testing.assert_allclose(answers(loaded, X), answers(clone(model).fit(X, y, weights), X), atol=1e-3)
    assert f"worth about {ours.effective_rows_:.0f} equal" in (
        loaded.summary() if name != "imputer" else loaded.notes_[1]
    )


def test_the_sample_of_a_large_table_keeps_its_weights(monkeypatch):
    monkeypatch.setattr("rifle_cvx.preprocessing.inputs._SAMPLE_ROWS", (500, 500))
    X, y, _ = strata(2000)
    weights, is_rare = np.tile([1.0, 1e-6], 1000), np.arange(2000) % 2 == 1
    y = np.where(is_rare, -100 * y, y)
    assert rc.RobustRegressor(loss="huber").fit(X, y, weights).score(X[::2], y[::2]) > 0.55
    assert rc.RobustClassifier(covariance="per-class").fit(X, y > 0, weights).cv_results_["brier"].min() < 0.35


def test_what_resamples_rows_alike_refuses_a_weighted_fit():
    X, y, weights = strata(100)
    model = rc.RobustRegressor().fit(X, y, weights)
    with pytest.raises(ValueError, match="risk_bound treats every row alike"):
        model.risk_bound(X, y)
    with pytest.raises(ValueError, match="bootstrap_inference treats every row alike"):
        dx.bootstrap_inference(model, X, y)
    assert model.fit(X, y).risk_bound(X, y) > 0


@pytest.mark.parametrize("name", ["ridge", "classifier", "glm", "imputer"])
def test_a_bad_weight_is_refused(name):
    X, y, weights = data(MODELS[name])
    with pytest.raises(ValueError, match="sample_weight is negative in data row 1"):
        clone(MODELS[name]).fit(X, y, -weights)
