"""What is called unshrunk has no shrinkage, and a curve that would bias it is reported."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from rifle_cvx.diagnostics.report.findings import MissingnessFindings
from rifle_cvx.moments.assumptions import nonlinearity_notes
from rifle_cvx.moments.unshrunk import fit_unshrunk

pytestmark = pytest.mark.slow


def twins(n, correlation, seed=0):
    """Two correlated columns, and a target that follows their difference."""
    X = dx.normal_design(2, correlation=correlation)(n, seed)
    return np.column_stack([X, X @ [50, -50] + np.random.default_rng(seed).normal(size=n)])


def inferred(X, y, n_boot=3, **options):
    model = rc.RobustRegressor(moments="pairwise", radius=0.5, ridge=0.1, **options).fit(X, y)
    return dx.bootstrap_inference(model, X, y, n_boot=n_boot)


def pooled(table, m=10, **options):
    return rc.pool("y ~ a + b", rc.multiple_impute(pd.DataFrame(table, columns=[*"aby"]), m, **options))


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1e8, 1e-7), (1e9, 1e9, 1e12)])
@pytest.mark.parametrize(("n", "correlation"), [(8, 0), (100, 0.98), (400, 0.999), (300, 1 - 1e-13)])
def test_unshrunk_is_least_squares_on_a_complete_table(n, correlation, units):
    table = twins(n, correlation) + 3
    expected = np.linalg.lstsq(sm.add_constant(table[:, :2]), table[:, 2])[0] * units[2] / [1, *units[:2]]
    table = table * units
    np.testing.assert_allclose(inferred(table[:, :2], table[:, 2]).unshrunk.params, expected, rtol=1e-6)


def test_unshrunk_is_least_squares_with_levels_products_and_missing_targets():
    frame = pd.DataFrame(twins(200, 0.99), columns=[*"aby"]).assign(k=["p", "p", "q", "r"] * 50)
    frame.loc[::5, "y"] = np.nan
    found = inferred(frame[["a", "b", "k"]], frame["y"]).unshrunk.params
    np.testing.assert_allclose(found, sm.formula.ols("y ~ a + b + k", frame).fit().params.iloc[[0, 3, 4, 1, 2]], 1e-6)
    found = inferred(frame[["a"]], frame["y"], degree=2).unshrunk.params
    np.testing.assert_allclose(found, sm.formula.ols("y ~ a + I(a**2)", frame).fit().params, 1e-6)


@pytest.mark.parametrize("correlation", [0.3, 0.9998, 1 - 1e-8])
def test_with_one_gappy_column_unshrunk_is_the_closed_form_likelihood(correlation):
    # The likelihood factors into that of (b, y) on all rows, and of a given them on the complete ones.
    table = twins(300, correlation)
    table[np.random.default_rng(1).random(300) < 0.8, 0] = np.nan
    given = sm.OLS(table[:, 0], sm.add_constant(table[:, 1:]), missing="drop").fit()
    mixing = np.vstack([given.params[1:], np.eye(2)])
    covariance = mixing @ np.cov(table[:, 1:].T, ddof=0) @ mixing.T + np.diag([given.ssr / given.nobs, 0, 0])
    expected = np.linalg.solve(covariance[:2, :2], covariance[2, :2])
    np.testing.assert_allclose(inferred(table[:, :2], table[:, 2]).unshrunk.params[1:], expected, rtol=1e-4)


def test_weighted_em_finds_the_maximum_of_the_likelihood():
    table, weights = dx.mcar(dx.normal_design(2)(60), 0.25), np.random.default_rng(0).exponential(size=60)
    whole = ~np.isnan(table).any(axis=1)

    def deviance(p):
        root = np.array([[p[2], 0], [p[3], p[4]]])
        alone = np.nansum(stats.norm.logpdf(table[~whole], p[:2], np.linalg.norm(root, axis=1)), axis=1)
        both = stats.multivariate_normal.logpdf(table[whole], p[:2], root @ root.T)
        return -weights[whole] @ both - weights[~whole] @ alone

    found, best = fit_unshrunk(table, weights=weights), optimize.minimize(deviance, [0, 0, 1, 0, 1]).x
    np.testing.assert_allclose(
        [*found.mean, *np.linalg.cholesky(found.covariance)[np.tril_indices(2)]], best, atol=1e-3
    )


@pytest.mark.parametrize("rate", [0, 0.2])
def test_collinear_terms_get_no_standard_error_and_the_others_keep_theirs(rate):
    a, b, c, noise = np.random.default_rng(0).normal(size=(4, 300))
    found = inferred(dx.mcar(np.column_stack([a, b, a + b, c]), rate), a + 2 * c + noise, n_boot=20)
    assert list(found.unshrunk.bse.isna()) == [False, True, True, True, False] and "collinearity" in found.summary()
    assert abs(found.unshrunk.params.iloc[4] - 2) < 3 * found.unshrunk.bse.iloc[4] < 0.3


@pytest.mark.parametrize("shape", [np.asarray, lambda x: np.exp(x / 2), stats.norm.cdf], ids=["normal", "skew", "flat"])
def test_pooled_slopes_are_not_shrunk_on_near_duplicates(shape):
    scores = []
    for seed in range(12):
        X = shape(twins(300, 0.9998, seed)[:, :2])
        table = np.column_stack([X, X @ [50, -50] + np.random.default_rng(seed).normal(size=300)])
        found = pooled(dx.mcar(table, 0.2, seed), 5, random_state=seed)
        scores.append((found.params["a"] - 50) / found.bse["a"])
    assert abs(np.mean(scores)) < 3 / 12**0.5 and 0.4 < np.std(scores) < 1.6


def test_a_draw_passes_the_observed_range_only_where_its_row_points_beyond():
    table = np.column_stack([twins(300, 0.9998)[:, :2], np.random.default_rng(5).normal(size=300)])
    gappy = table.copy()
    gappy[table[:, 0] > 1, 0], gappy[::2, 2] = np.nan, np.nan
    for drawn in rc.multiple_impute(gappy, 10):
        np.testing.assert_allclose(drawn[:, 0], table[:, 0], atol=0.15)
        assert (
            np.nanmin(gappy[:, 2]) - 1e-12 <= drawn[:, 2].min() and drawn[:, 2].max() <= np.nanmax(gappy[:, 2]) + 1e-12
        )
    assert rc.multiple_impute(gappy, 1, bounds={"x0": (None, 1.2)})[0][:, 0].max() == pytest.approx(1.2)


def test_draws_keep_to_real_limits():
    x = np.random.default_rng(0).normal(size=400)
    frame = pd.DataFrame({"share": stats.norm.cdf(x), "amount": np.exp(x), "rating": np.round(3 + x).clip(1, 5)})
    drawn = pd.concat(rc.multiple_impute(dx.mnar(frame, 0.3).assign(x=x), 5))
    assert drawn["share"].between(0, 1, "neither").all() and (drawn["amount"] > 0).all()
    assert set(drawn["rating"]) == {1, 2, 3, 4, 5}


def test_an_exact_total_survives_the_draws():
    a, b = np.random.default_rng(0).normal(size=(2, 300))
    drawn = rc.multiple_impute(dx.mcar(np.column_stack([a, b, a + b]), 0.3), 1)[0]
    np.testing.assert_allclose(drawn[:, 0] + drawn[:, 1], drawn[:, 2], atol=1e-3)


def test_what_the_rows_cannot_tell_is_said():
    with pytest.warns(UserWarning, match="were shrunk"):
        assert not np.isnan(rc.multiple_impute(dx.mcar(dx.normal_design(30)(25), 0.1), 2)).any()
    table = twins(100, 0.5)
    table[:50, 0] = table[50:, 1] = np.nan
    for analysis in (lambda: pooled(table, 2), lambda: inferred(table[:, :2], table[:, 2])):
        with pytest.warns(UserWarning, match="Fewer than two rows hold both"):
            analysis()


def test_littles_test_is_calibrated_on_near_duplicates():
    found = [dx.little_test(dx.mcar(twins(200, 0.999999, seed), 0.2, seed)).pvalue for seed in range(60)]
    assert stats.kstest(found, "uniform").pvalue > 0.01


def population(target, seed, n=1000):
    X, rng = dx.normal_design(3)(n, seed), np.random.default_rng(seed)
    return np.column_stack([X, target(*X.T, rng.normal(size=n))])


def alarms(target, missing, count):
    return sum(bool(nonlinearity_notes(missing(population(target, s), 0.3, s), "abcy")) for s in range(count))


CURVES = [lambda a, b, c, e: a + a**2 / 2 + e, lambda a, b, c, e: a * b + e, lambda a, b, c, e: np.exp(a) + e]


@pytest.mark.parametrize("target", CURVES)
def test_a_curve_is_reported_only_where_it_does_harm(target):
    assert alarms(target, dx.mar, 10) >= 9 and alarms(target, dx.mcar, 40) <= 2


@pytest.mark.parametrize("target", [lambda a, b, c, e: a - b + e, lambda a, b, c, e: a + 1e-3 * e])
def test_a_linear_population_raises_few_alarms(target):
    def by_target(table, rate, seed):
        return dx.mar(table[:, ::-1], rate, seed)

    assert alarms(target, dx.mar, 30) + alarms(target, by_target, 30) <= 2


def test_em_warns_of_a_curve():
    with pytest.warns(UserWarning, match="look curved.*linear, normal"):
        rc.estimate_moments(dx.mar(population(CURVES[0], 0), 0.3) * 1e-40, method="em")
    with warnings.catch_warnings(action="error"):
        rc.estimate_moments(dx.mcar(population(CURVES[0], 0), 0.3) * 1e-40, method="em")


def test_unshrunk_follows_a_curve_that_would_bias_em():
    frame = pd.DataFrame(population(CURVES[0], 0, n=6000), columns=[*"abcy"])
    frame["y"] = dx.mar(frame, 0.4)["y"]
    with warnings.catch_warnings(action="error"):
        found = inferred(frame[[*"abc"]], frame["y"])
    slope, error = found.unshrunk.params["a"], found.unshrunk.bse["a"]
    assert abs(slope - 1) < 3 * error < 0.12 and sm.formula.ols("y ~ a + b + c", frame).fit().params["a"] < 0.85
    assert "50 imputations" in found.summary()


def test_the_report_names_the_curved_column():
    frame = pd.DataFrame(population(CURVES[0], 0), columns=[*"abcy"])
    frame["y"] = dx.mar(frame, 0.3)["y"]
    assert "'y (by a)'" in " ".join(MissingnessFindings.of(frame).advice())
