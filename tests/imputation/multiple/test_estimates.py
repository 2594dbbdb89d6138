"""On a large sample, the tables' average estimate is the population's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import rifle_cvx as rc
from validation.inference.draw_cases import CASES

pytestmark = pytest.mark.slow


def hidden(values, chance, rng):
    return pd.Series(values).mask(rng.random(len(values)) < chance)


@pytest.mark.parametrize("name", CASES)
def test_each_known_case_gives_its_true_estimate(name):
    case = CASES[name]
    tables = rc.multiple_impute(case.table(9000, np.random.default_rng(1)), 10, **case.options)
    pooled = rc.pool(case.fit, tables)
    assert abs(pooled.params.iloc[0] - case.truth[0]) < 3 * pooled.bse.iloc[0] < 0.2


@pytest.mark.parametrize("units", [[1e-9, 1e8, 1e-7], [1e12, 1e12, 1e12]])
def test_the_draws_are_the_same_in_any_units(units):
    table = CASES["interaction"].table(300, np.random.default_rng(0))
    plain, scaled = (rc.multiple_impute(each, 2, model="y ~ a * b")[1] for each in (table, table * units))
    np.testing.assert_allclose(scaled / units, plain, atol=1e-3)


def test_the_spread_between_tables_is_the_posterior_variance_of_a_mean():
    # With 30 values of 60 seen, the hidden 30 have a mean that varies by s²(1/30 + 1/30), times 29/27 for s² itself.
    x = np.append(stats.norm.ppf((np.arange(30) + 0.5) / 30), np.full(30, np.nan))
    means = np.array(rc.multiple_impute(x[:, None], 3000, bounds=(-np.inf, np.inf)))[:, 30:].mean(axis=1)
    assert means.var() == pytest.approx(np.nanvar(x, ddof=1) / 15 * 29 / 27, rel=0.08)


def test_the_draws_have_the_skew_and_the_spread_of_the_noise():
    rng = np.random.default_rng(0)
    x, gaps = rng.uniform(-1, 1, 6000), np.arange(6000) % 2 == 0
    y = 4 * x + np.exp(x) * (rng.exponential(size=6000) - 1)
    drawn = rc.multiple_impute(np.column_stack([x, np.where(gaps, np.nan, y)]), 1)[0][gaps, 1]
    noise = (drawn - 4 * x[gaps]) / np.exp(x[gaps]) + 1
    for half in (x[gaps] < 0, x[gaps] > 0):
        np.testing.assert_allclose(np.quantile(noise[half], [0.1, 0.5, 0.9]), -np.log([0.9, 0.5, 0.1]), atol=0.2)


def test_a_category_interacts_with_a_number():
    rng = np.random.default_rng(0)
    k, (x, noise) = rng.integers(3, size=4000), rng.normal(size=(2, 4000))
    frame = pd.DataFrame(
        {"my x": hidden(x, 0.3, rng), "k": hidden(np.array([*"pqr"])[k], 0.3, rng), "y": k * x + noise}
    )
    formula = "y ~ Q('my x') * C(k, Treatment('p'))"
    pooled = rc.pool(formula, rc.multiple_impute(frame, 4, model=formula))
    np.testing.assert_allclose(pooled.params.iloc[-3:], [0, 1, 2], atol=0.12)


def test_a_formula_may_have_splines_codes_and_the_callers_functions():
    def wave(x):
        return np.sin(2 * x)

    rng = np.random.default_rng(0)
    k, (x, noise) = rng.integers(12, size=3000), rng.normal(size=(2, 3000))
    frame = pd.DataFrame({"x": hidden(x, 0.3, rng), "k": hidden(k * 1.5, 0.2, rng), "y": 2 * wave(x) + k % 2 + noise})
    tables = rc.multiple_impute(frame, 3, model="y ~ wave(x) + bs(x, df=3) + C(k)")
    assert set(pd.concat(tables)["k"]) == set(1.5 * np.arange(12))
    assert rc.pool("y ~ wave(x) + C(k)", tables).params["wave(x)"] == pytest.approx(2, abs=0.12)


def test_a_wide_table_keeps_many_small_effects():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 60))
    y = hidden(X.sum(axis=1) + rng.normal(size=3000), 0.5, rng)
    drawn = np.mean(rc.multiple_impute(np.column_stack([X, y]), 3), axis=0)
    np.testing.assert_allclose(np.linalg.lstsq(X, drawn[:, -1])[0], 1, atol=0.15)


def test_a_clusters_level_carries_to_a_two_valued_column():
    rng = np.random.default_rng(0)
    school = np.arange(4000) // 20
    chance = expit(2 * rng.normal(size=200))[school]
    y = hidden(1.0 * (rng.random(4000) < chance), 0.4, rng)
    drawn = pd.concat(rc.multiple_impute(pd.DataFrame({"school": school, "y": y}), 5, groups="school"))
    fit = smf.ols("y ~ p", drawn.assign(p=np.tile(chance, 5))[np.tile(y.isna(), 5)]).fit()
    assert fit.params["p"] > 0.75  # Without the clusters it is 0; their levels are known only from 12 rows each.


def test_weights_and_groups_may_be_given_as_values():
    table = CASES["strata"].table(300, np.random.default_rng(1))[["x", "y", "w"]]
    named = rc.multiple_impute(table, 1, weights="w")[0][["x", "y"]]
    for X in (table[["x", "y"]], table[["x", "y"]].to_numpy()):
        found = rc.multiple_impute(X, 1, weights=table["w"].to_numpy() * 1e9)[0]
        assert type(found) is type(X) and np.allclose(found, named)
    table = CASES["clusters"].table(300, np.random.default_rng(1))
    named = rc.multiple_impute(table, 1, groups="school")[0]
    pd.testing.assert_frame_equal(
        rc.multiple_impute(table[["x", "y"]], 1, groups=table["school"])[0], named[["x", "y"]]
    )


def test_a_shift_moves_the_fills_and_nothing_else():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    whole, answer = np.round(50 + 10 * x + rng.normal(size=4000)), np.where(rng.random(4000) < 0.7, "yes", "no")
    frame = pd.DataFrame({"x": hidden(x, 0.3, rng), "n": hidden(whole, 0.3, rng), "k": hidden(answer, 0.5, rng)})
    plain, moved = (pd.concat(rc.multiple_impute(frame, 2, shift=each)) for each in ({}, {"x": -9.0, "n": 0.3}))
    gaps = pd.concat([frame.isna()] * 2)
    np.testing.assert_allclose(moved["x"] - plain["x"], -9.0 * gaps["x"], atol=1e-12)
    assert (moved["n"] % 1 == 0).all() and (moved["n"] - plain["n"])[gaps["n"]].mean() == pytest.approx(0.3, abs=0.03)
    odds = pd.concat(rc.multiple_impute(frame, 2, shift={"k": -1}))["k"][gaps["k"]]
    assert (odds == "yes").mean() == pytest.approx(expit(np.log(0.7 / 0.3) - 1), abs=0.04)


def test_a_level_that_never_has_the_value_gets_ordinary_draws():
    rng = np.random.default_rng(0)
    x, rare = rng.normal(size=1000), np.arange(1000) < 10
    y = pd.Series(x + rng.normal(size=1000)).mask(rare | (x > 0))
    frame = pd.DataFrame({"x": x, "k": np.where(rare, "rare", "usual"), "y": y})
    assert pd.concat(rc.multiple_impute(frame, 5, bounds={"y": (-np.inf, np.inf)}))["y"].abs().max() < 7


def test_exact_relations_in_a_wide_table_do_not_run_away():
    rng = np.random.default_rng(0)
    parts = np.round(2 * rng.exponential(size=(500, 40)) ** 2)
    table = np.hstack([parts, parts[:, :20] + parts[:, 20:]])
    gaps = np.tile(rng.random((500, 20)) < 0.2, 3)
    assert np.max(rc.multiple_impute(np.where(gaps, np.nan, table), 2)) < 2 * table.max()


def test_a_far_extrapolation_is_reported():
    age = np.arange(200.0)
    length = pd.Series(50 + age + np.random.default_rng(0).normal(size=200)).where(age < 40)
    with pytest.warns(UserWarning, match="'length' lie far beyond"):
        rc.multiple_impute(pd.DataFrame({"age": age, "length": length + 60}), 2)


def test_the_draws_reach_a_long_tail_that_the_gaps_hide():
    rng = np.random.default_rng(0)
    x = np.exp(rng.normal(size=3000))
    y = x + rng.normal(size=3000)
    with pytest.warns(UserWarning, match="far beyond"):
        tables = rc.multiple_impute(
            pd.DataFrame({"x": hidden(x, expit(0.7 * y - 1.5), rng), "y": y}), 10, model="y ~ x"
        )
    assert rc.pool("y ~ x", tables).params["x"] == pytest.approx(1, abs=0.15)


def test_a_stored_product_does_not_undo_the_formula():
    table = CASES["interaction"].table(4000, np.random.default_rng(1)).eval("ab = a * b")
    tables = rc.multiple_impute(table, 3, model="y ~ a * b")
    assert rc.pool("y ~ a * b", tables).params["a:b"] == pytest.approx(1, abs=0.07)
    np.testing.assert_allclose(tables[0]["ab"], tables[0]["a"] * tables[0]["b"], atol=1e-3)


def test_a_count_is_not_taken_for_the_cause_of_its_predictor():
    rng = np.random.default_rng(0)
    x = rng.normal(size=8000)
    frame = pd.DataFrame({"x": x, "y": hidden(rng.poisson(np.exp(0.5 + 0.7 * x)), expit(x - 0.7), rng)})
    pooled = rc.pool("y ~ x", rc.multiple_impute(frame, 3), family=sm.families.Poisson())
    assert pooled.params["x"] == pytest.approx(0.7, abs=0.04)


def test_an_answer_predicts_its_missing_gate():
    rng = np.random.default_rng(0)
    age = rng.uniform(40, 90, 4000)
    frame = pd.DataFrame({"age": hidden(age, 0.3, rng), "pension": np.where(age >= 65, 0.3 * age, np.nan)})
    tables = rc.multiple_impute(frame + np.outer(rng.normal(size=4000), [0, 1]), 3, only_if={"pension": "age >= 65"})
    assert rc.pool("pension ~ age", tables).params["age"] == pytest.approx(0.3, abs=0.015)


def test_a_diluted_interaction_with_a_clusters_own_column_is_reported():
    rng, school = np.random.default_rng(0), np.arange(500) // 5
    (x, noise), z = rng.normal(size=(2, 500)), rng.normal(size=100)[school]
    frame = pd.DataFrame({"school": school, "x": x, "z": np.where(school < 30, np.nan, z), "y": x * z + noise})
    with pytest.warns(UserWarning, match="'z' is drawn once for a cluster"):
        rc.multiple_impute(frame, 2, model="y ~ x * z", groups="school")
