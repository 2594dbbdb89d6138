import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import stats
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from tests.helpers import linear_data

pytestmark = pytest.mark.slow


def draws(study):
    return all(axes.lines for axes in study.plot(Figure()).axes) and study.title in study.summary()


def test_entrywise_coverage_is_the_normal_one():
    study = dx.coverage_study(n=1000, radius=[1, 3], replications=100, progress=False)
    found = study.table.set_index(["size", "measure"])
    assert found["estimate"][1, "entrywise"] == pytest.approx(2 * stats.norm.cdf(1) - 1, abs=0.04)
    assert found["high"][1, "simultaneous"] < 0.1 < 0.85 < found["estimate"][3, "simultaneous"]
    assert found["estimate"][3, "loss bounded"] > 0.95 > found["paper_bound"][3, "loss bounded"]
    assert draws(study)


def test_a_level_covers_the_whole_matrix_that_often():
    study = dx.coverage_study(
        dx.normal_design(3), n=400, radius=(), level=0.5, estimator=None, replications=80, progress=False
    )
    assert study.table["estimate"][1] == pytest.approx(0.5, abs=3 * (0.25 / 80) ** 0.5)


@pytest.mark.parametrize("method", ["pairwise", "em"])
def test_a_level_for_one_entry_is_the_normal_quantile(method):
    moments = rc.estimate_moments(np.random.default_rng(0).uniform(size=(3000, 1)), method=method)
    assert moments.second_box(level=0.9).half_width / moments.second_se == pytest.approx(1.645, abs=0.2)


def test_a_level_needs_the_rows_as_they_were():
    table = dx.normal_design(2)(50)
    moments = rc.estimate_moments(table)
    with pytest.raises(ValueError, match="needs moments from estimate_moments"):
        pickle.loads(pickle.dumps(moments)).second_box(level=0.9)
    table[0, 0] = 7
    with pytest.raises(ValueError, match="has changed"):
        moments.second_box(level=0.9)


@pytest.mark.parametrize("options", [{}, {"degree": 2}, {"loss": "quantile:0.9"}])
def test_the_risk_bound_holds_and_is_near_the_risk_on_many_rows(options):
    X, y, _ = linear_data(n=30_000, d=1, p=0, noise=2.0)
    model = rc.RobustRegressor(moments="pairwise", radius=1, ridge=0.3, **options).fit(X[:200] + 9, y[:200])
    risk = np.mean((model.predict(X + 9) - y) ** 2)
    assert risk < model.risk_bound(X + 9, y, level=0.8) < 1.25 * risk


def test_under_mar_only_the_pairwise_centre_is_biased():
    study = dx.consistency_study(
        dx.normal_design(3), dx.mar, n=(1000, 16000), estimators={}, replications=30, progress=False
    )
    last, rates = study.table[study.table["n"] == 16000].set_index("method"), study.rates.set_index("method")
    assert last["biased_entries"]["em"] == 0 < last["biased_entries"]["pairwise"]
    assert rates["low"]["em"] < -0.5 < rates["high"]["em"] < rates["low"]["pairwise"]
    assert draws(study)


def test_any_generator_and_estimator_in_parallel():
    def rows(n, rng):
        x = rng.exponential(size=(n, 2))
        return np.column_stack([x, x @ [1, -2] + rng.normal(size=n)])

    design, peer = dx.Design.of(rows), make_pipeline(SimpleImputer(), LinearRegression())
    np.testing.assert_allclose(design.coefficients, [1, -2], atol=0.005)
    options = {"n": (50, 200), "methods": "pairwise", "estimators": peer, "replications": 4, "progress": False}
    pd.testing.assert_frame_equal(*(dx.consistency_study(design, n_jobs=jobs, **options).table for jobs in (1, 2)))


def test_solvers_keep_to_the_papers_rates():
    study = dx.convergence_study(dx.normal_design(6), replications=3, max_iter=256, progress=False)
    rates = study.rates.dropna()
    assert len(rates) == 2 and (rates["slope"] < rates["paper_slope"]).all() and draws(study)


def test_bootstrap_errors_on_complete_rows_are_the_sandwich_ones():
    X, y, _ = linear_data(n=500, d=2, p=0, noise=2.0)
    X = X * [1, 50] + 10
    model = rc.RobustRegressor(moments="pairwise", radius=1, ridge=1).fit(X, y)
    found, expected = dx.bootstrap_inference(model, X, y), sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC1")
    np.testing.assert_allclose(found.unshrunk.bse, expected.bse, rtol=0.15)
    assert (np.abs(found.unshrunk.params - expected.params) < 0.3 * expected.bse).all()
    np.testing.assert_array_equal(found.params[1:], model.coef_)
    assert "not intervals for the true effects" in " ".join(found.summary().split())


def test_a_rare_value_neither_inflates_a_bound_nor_fakes_an_effect():
    X, y, _ = linear_data(n=150, d=2, p=0)
    X = np.column_stack([X, np.arange(150) < 2])
    model = rc.RobustRegressor(moments="pairwise", radius=0.5, ridge=0.01).fit(X, y)
    assert model.risk_bound(X, y) < 10 * y.var()
    found = dx.bootstrap_inference(model, X, y, n_boot=30)
    assert list(found.unshrunk.pvalues.isna()) == [False, False, False, True] and "Too few rows" in found.summary()
