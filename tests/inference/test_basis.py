"""A predictor's origin and unit do not affect the other terms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import rifle_cvx as rc

pytestmark = pytest.mark.slow

N = 200
RNG = np.random.default_rng(5)
TABLE = pd.DataFrame({"t": RNG.integers(-500, 500, N) * 1.0, "x": RNG.normal(size=N), "w": RNG.uniform(1, 4, N)})
TABLE["g"] = RNG.choice(list("abc"), N)
TABLE["school"] = np.arange(N) // 8
TABLE["y"] = TABLE["x"] + TABLE["t"] / 300 + RNG.normal(size=N)
TABLE["event"] = 1 * (TABLE["y"] > 0)
ORIGINS_AND_UNITS = [(1e15, 1), (1.7e18, 2.0**30), (0, 1e15), (0, 1e-18), (1, 2.0**-45)]


@pytest.mark.parametrize(("origin", "unit"), ORIGINS_AND_UNITS)
@pytest.mark.parametrize("formula", ["event ~ t + x + g", "event ~ 0 + g + t + x", "event ~ 0 + t + x + I(w / w)"])
@pytest.mark.parametrize("options", [{}, {"family": sm.families.Binomial()}, {"weights": "w", "groups": "school"}])
def test_a_timestamp_does_not_move_the_other_slopes(origin, unit, formula, options):
    tables = [TABLE, TABLE.assign(x=TABLE["x"].round())]
    expected = rc.pool(formula, tables, **options)
    actual = rc.pool(formula, [table.assign(t=origin + unit * table["t"]) for table in tables], **options)
    np.testing.assert_allclose(actual.table().loc["x"], expected.table().loc["x"], rtol=1e-6)
    np.testing.assert_allclose(unit * actual.bse["t"], expected.bse["t"], rtol=1e-6)
    assert actual.wald_test("t, x").statistic == pytest.approx(expected.wald_test("t, x").statistic)


def test_the_intercept_is_that_of_the_columns_as_given():
    plain = smf.ols("y ~ t + x", TABLE).fit()
    expected = plain.t_test([1, -1e15, 0])
    actual = rc.pool("y ~ t + x", [TABLE.assign(t=TABLE["t"] + 1e15)] * 2)
    assert (actual.params["Intercept"], actual.bse["Intercept"]) == pytest.approx(
        (expected.effect[0], expected.sd.item())
    )


def test_an_interaction_with_a_timestamp_can_be_tested():
    tables = [TABLE.assign(t=1e15 + 1e3 * TABLE["t"])] * 2
    expected = smf.ols("y ~ t * x", TABLE).fit().f_test("x, t:x").fvalue
    actual = rc.pool("y ~ t * x", tables).compare(rc.pool("y ~ t", tables))
    assert actual.statistic == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), *ORIGINS_AND_UNITS])
def test_a_redundant_term_is_named_and_spares_the_others(origin, unit):
    table = TABLE.assign(copy=TABLE["w"] / 3 + 1e6, t=origin + unit * TABLE["t"])
    with pytest.warns(UserWarning, match="earlier terms determine 'w', so"):
        actual = rc.pool("y ~ t + x + copy + w", [table, table])
    expected = smf.ols("y ~ t + x + w", TABLE).fit()
    np.testing.assert_allclose(actual.tvalues[["t", "x"]], expected.tvalues[["t", "x"]], rtol=1e-6)


def test_redundant_terms_share_their_effect_as_in_statsmodels():
    table = TABLE.assign(copy=2 * TABLE["x"] + 1)
    with pytest.warns(UserWarning, match="earlier terms determine 'copy'"):
        actual = rc.pool("y ~ x + copy", [table, table])
    X = sm.add_constant(table[["x", "copy"]])
    np.testing.assert_allclose(actual.params, np.linalg.lstsq(X, table["y"])[0])
    with pytest.raises(ValueError, match="cannot be tested together"):
        actual.wald_test("Intercept, x, copy")


@pytest.mark.parametrize(("origin", "unit"), ORIGINS_AND_UNITS)
@pytest.mark.parametrize("model", [None, "y ~ t * x"])
def test_a_timestamp_does_not_move_the_imputations(origin, unit, model):
    incomplete = TABLE[["t", "x", "y"]].assign(x=TABLE["x"].mask(np.arange(N) % 3 == 0))
    expected = rc.multiple_impute(incomplete, 2, model=model)[1]
    actual = rc.multiple_impute(incomplete.assign(t=origin + unit * TABLE["t"]), 2, model=model)[1]
    np.testing.assert_allclose(actual["x"], expected["x"], atol=0.01)
