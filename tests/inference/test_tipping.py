import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx

# A trial whose treated arm lost 40% of its outcomes, so a shift of d moves the effect by 0.4 d.
TREATED = np.arange(200) % 2
OUTCOME = 0.8 * TREATED + np.random.default_rng(0).normal(size=200)
TRIAL = pd.DataFrame({"treated": TREATED, "y": np.where(np.isin(np.arange(200) % 10, [1, 3]), np.nan, OUTCOME)})


@pytest.fixture(scope="module")
def found():
    return dx.tipping_point(TRIAL, "y ~ treated", "treated", column="y", shifts=[-1, -0.5, -1.5, -5, 1], m=5)


def test_each_shift_moves_the_same_draws(found):
    plain = rc.pool("y ~ treated", rc.multiple_impute(TRIAL, 5, model="y ~ treated", shift={"y": 0.0}))
    assert list(found.table.index) == [-5, -1.5, -1, -0.5, 0, 1]
    np.testing.assert_allclose(found.table["coef"], plain.params["treated"] + 0.4 * found.table.index)
    assert list(found.table["interval"].iloc[[0, -1]]) == ["below 0", "above 0"]


def test_at_the_tipping_point_the_p_value_is_alpha(found):
    tables = rc.multiple_impute(TRIAL, 5, model="y ~ treated", shift={"y": found.below})
    assert rc.pool("y ~ treated", tables).pvalues["treated"] == pytest.approx(0.05, abs=0.003)
    assert found.above is None and f"about {found.below:.3g}" in found.summary()
    assert found.plot(Figure()).axes[0].lines[-1].get_xdata()[0] == found.below


def test_a_generator_and_the_callers_functions_serve_every_shift():
    def doubled(values):
        return 2 * values

    term, seed = "doubled(treated)", np.random.default_rng(1)
    steps = dx.tipping_point(TRIAL, f"y ~ {term}", term, column="y", shifts=[0.1, 0.2], m=3, random_state=seed)
    np.testing.assert_allclose(np.diff(steps.table["coef"]), 0.02)
    assert "No shift tried" in steps.summary()


def test_two_values_are_shifted_in_log_odds():
    table = TRIAL.assign(y=(TRIAL["y"] > 0.4).astype(float).where(TRIAL["y"].notna()))
    odds = dx.tipping_point(table, "y ~ treated", "treated", column="y", m=3, family=sm.families.Binomial())
    assert odds.unit == "log odds" and list(odds.table.index) == list(range(-4, 5))
    assert odds.table["coef"].iloc[0] < odds.table["coef"].iloc[4] - 0.5 < odds.table["coef"].iloc[-1] - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "treated"}, "one that has missing values"),
        ({"term": "arm"}, "term must be one of 'Intercept', 'treated'"),
        ({"shifts": [0]}, "other than 0"),
        ({"shifts": [np.nan]}, "finite"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        dx.tipping_point(TRIAL, "y ~ treated", **{"term": "treated", "column": "y", "m": 2} | options)
