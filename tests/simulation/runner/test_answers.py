import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression

import rifle_cvx as rc
from tests.simulation.runner.linear import frame, of, ols, study

FIELDS = ["estimate", "se", "low", "high", "pvalue"]


@pytest.mark.parametrize(
    "method",
    [
        ols,
        lambda table: smf.ols("y ~ x", table).fit(cov_type="HC3"),
        lambda table: smf.glm("I(1 * (y > 0)) ~ x", table, family=sm.families.Binomial()).fit(),
        lambda table: smf.wls("y ~ x", table.fillna(0), weights=np.arange(1, 101)).fit(
            "pinv", "cluster", {"groups": np.arange(100) % 5}, True
        ),
        lambda table: smf.mixedlm(
            "y ~ x", table.fillna(0) + np.arange(100)[:, None] % 5 * [0, 1], groups=np.arange(100) % 5
        ).fit(),
        lambda table: smf.quantreg("y ~ x", table).fit(),
        lambda table, seed: rc.pool("y ~ x", rc.multiple_impute(table, 3, random_state=seed)),
    ],
)
def test_a_result_gives_its_own_intervals(method):
    found = study({"a": method}, frame, level=0.9, replications=2)
    result = found.rerun("a", 1)
    expected = [result.params["x"], result.bse["x"], *result.conf_int(0.1).loc["x"], result.pvalues["x"]]
    np.testing.assert_allclose(found.estimates.loc[1, FIELDS].astype(float), expected, rtol=1e-12)


def test_results_of_arrays_and_of_several_outcomes():
    def plain(table):
        return sm.OLS(table[:, 1], sm.add_constant(table[:, 0]), missing="drop").fit()

    named, placed, listed = (study({"a": plain}, truth=truth).estimates for truth in ({"x1": 2}, {1: 2}, [0, 2]))
    assert list(named["se"]) == list(placed["se"]) == list(listed["se"][1::2])
    choices = {"a": lambda table: smf.mnlogit("k ~ x", table.assign(k=np.arange(100) % 3)).fit(disp=False)}
    found = study(choices, frame, truth={"2: x": 0}, replications=2)
    assert found.estimates["se"][0] == pytest.approx(found.rerun("a", 0).bse.loc["x", 1])


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (1.5, [1.5]),
        ({"x": 1.5, "other": "unread"}, [1.5]),
        (pd.Series({"x": 1.5}), [1.5]),
        ((1.5, 1), [1.5, 1, 1.5 - 1.959964, 1.5 + 1.959964]),
        ({"x": [1.5, 1, 0, 4]}, [1.5, 1, 0, 4]),
        ({"x": {"estimate": 0, "se": 1, "df": 1, "pvalue": 0.2}}, [0, 1, -12.706205, 12.706205, 0.2]),
        (pd.DataFrame({"estimate": [1], "low": [0], "high": [3]}, ["x"]), [1, np.nan, 0, 3]),
        (pl.DataFrame({"term": ["x"], "estimate": [1.5]}), [1.5]),
    ],
)
def test_plain_estimates(answer, expected):
    found = study({"a": lambda table: answer}).estimates.loc[0, FIELDS].astype(float)
    np.testing.assert_allclose(found, expected + [np.nan] * (5 - len(expected)), rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        (lambda table: None, TypeError, "'bad', at n=100, rate=0.3: it returned None"),
        (lambda table: "2.0", TypeError, "it returned type str"),
        (lambda table: smf.ols("y ~ x", table), TypeError, r"Call its fit\(\)"),
        (lambda table: table, TypeError, "still has missing values, in 'x', 'y'"),
        (lambda table: table.dropna(), TypeError, "an imputed table has the shape"),
        (lambda table: [table, table], TypeError, "it returned type list"),
        (lambda table: stats.ttest_1samp(table["x"].dropna(), 0), ValueError, "which has 'statistic', 'pvalue'"),
        (lambda table: {"x": stats.ttest_1samp(table["x"].dropna(), 0)}, TypeError, "not a number"),
        (lambda table: {"x": "two"}, TypeError, "not a number"),
        (
            lambda table: smf.ols("x ~ y", table).fit(),
            ValueError,
            "'x' is not in the result, which has 'Intercept', 'y'",
        ),
        (lambda table, m: 1, TypeError, "needs an argument 'm'"),
        (lambda: 1, TypeError, r"must be a function of \(table\)"),
    ],
)
def test_a_wrong_answer_stops_the_study_before_the_long_run(method, error, message):
    calls = []
    with pytest.raises(error, match=message):
        study({"good": lambda table: calls.append(1) or 2.0, "bad": method}, frame, replications=10_000)
    assert len(calls) <= 1


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_imputation_error_of_numbers_and_categories(kind):
    def design(n, rng):
        return kind({"x": 50 * rng.normal(size=n), "town": rng.choice(["Ulm", "Bonn"], n, p=[0.8, 0.2]).tolist()})

    def usual(table):
        return (table if isinstance(table, pd.DataFrame) else table.to_pandas()).fillna({"x": 0, "town": "Ulm"})

    found = study({"usual": usual, "oracle": lambda table, complete: complete}, design, truth=None, n=2000).table
    errors = found[found["measure"] == "imputation_error"]
    assert list(errors["term"][:2]) == ["(imputed numbers)", "(imputed categories)"]
    np.testing.assert_allclose(errors["estimate"], [1, 0.2, 0, 0], atol=0.03)


def test_prediction_error_is_on_new_rows_and_stands_beside_the_slopes():
    def learned(table):
        return LinearRegression().fit(table[["x"]], table["y"])

    found = study({"ols": ols, "sklearn": learned}, frame, target="y", n=6, rate=None, replications=150)
    errors = found.estimates.pivot(index="replication", columns=["term", "method"], values="estimate")
    np.testing.assert_allclose(errors.xs("ols", axis=1, level=1), errors.xs("sklearn", axis=1, level=1))
    fits = [found.rerun("ols", number).params for number in range(20)]
    exact = [np.sqrt(1 + fit["Intercept"] ** 2 + (fit["x"] - 2) ** 2) for fit in fits]
    np.testing.assert_allclose(errors["(prediction)", "ols"][:20], exact, rtol=0.06)


def test_a_classifier_is_scored_by_its_mistakes_and_a_tuple_gives_several_things():
    def design(n, rng):
        return np.column_stack([rng.normal(size=n), 5 * (rng.random(n) < 0.25)])

    def both(table):
        return DummyClassifier().fit(table[:, :1], table[:, 1]), {"share": table[:, 1].mean() / 5}

    found = of(study({"a": both}, design, truth={"share": 0.25}, target=-1, rate=None).table, "a")
    assert found["estimate"]["prediction_error"] == pytest.approx(0.25, abs=0.015)
    assert abs(found["estimate"]["bias"]) < 0.06
