import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.simulation.runner.linear import complete_cases, of, study

pytestmark = pytest.mark.slow


def test_the_measures_match_their_closed_forms():
    """Of m normal rows, the slope has variance 1/(m − 3). Means in place of y's gaps shrink it by the rate."""
    found = study(n=200, replications=3000).table
    m = np.arange(40, 161)
    chances = stats.binom.pmf(m, 200, 0.7**2)
    spread = np.sqrt(chances @ (1 / (m - 3)))
    # The squared standard error is an F variable over m − 1.
    mean_se = np.array([stats.f(k - 2, k - 1).expect(np.sqrt) for k in m]) / np.sqrt(m - 1)
    expected = {"bias": 0, "empirical_se": spread, "model_se": spread, "rmse": spread, "coverage": 0.95}
    expected |= {"width": chances @ (2 * stats.t.ppf(0.975, m - 2) * mean_se), "rejection": 1, "failures": 0}
    cases = of(found, "complete cases")
    assert list(cases.index) == list(expected)
    assert ((cases["estimate"] - pd.Series(expected)).abs() <= 3 * cases["mcse"]).all()
    bias = of(found, "means").loc["bias"]
    assert bias["estimate"] == pytest.approx(-0.3 * 2, abs=3 * bias["mcse"] + 2 * 0.3 / 200)
    assert list(found) == ["method", "n", "rate", "term", "measure", "estimate", "mcse"]


def test_rejection_is_the_size_or_the_power_at_the_level():
    def mean(table):
        return table[:, 0].mean(), 0.2

    def design(n, rng, shift):
        return rng.normal(shift, size=(n, 1))

    options = {"factors": {"shift": (0, 0.4)}, "truth": lambda shift: {"mean": shift}, "n": 25, "rate": None}
    found = of(study({"z": mean}, design, level=0.8, replications=2000, **options).table, "z").loc["rejection"]
    power = stats.norm.sf(stats.norm.ppf(0.9) - 2) + stats.norm.cdf(-stats.norm.ppf(0.9) - 2)
    assert (np.abs(found["estimate"] - [0.2, power]) < 3 * found["mcse"]).all()


def test_monte_carlo_errors_match_the_spread_over_repeated_studies():
    methods = {"all": complete_cases, "most": lambda table: complete_cases(table[:25])}
    options = {"factors": {"slope": 0.2}, "truth": {"x": 0.2}, "n": 50, "rate": None, "level": 0.8}
    studies = [study(methods, replications=60, random_state=seed, **options) for seed in range(120)]
    for tables in ([each.table for each in studies], [each.differences() for each in studies]):
        groups = pd.concat(tables).query("measure != 'failures'").groupby(["method", "measure"])
        ratios = groups["estimate"].std() / groups["mcse"].agg(lambda each: np.sqrt(np.mean(each**2)))
        np.testing.assert_allclose(ratios, 1, atol=3 / np.sqrt(2 * 119))


def test_a_paired_difference_is_that_of_a_paired_t_test():
    found = study(replications=30)
    slopes = found.estimates.pivot(index="replication", columns="method", values="estimate")
    bias = of(found.differences("means"), "complete cases").loc["bias"]
    assert bias["estimate"] / bias["mcse"] == pytest.approx(
        stats.ttest_rel(slopes["complete cases"], slopes["means"])[0]
    )


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_only_scale_the_measures(unit):
    def scaled(table, unit):
        return {"x": tuple(unit * complete_cases(table)["x"][name] for name in ("estimate", "se"))}

    plain, found = (
        study({"a": lambda table, k=k: scaled(table, k)}, truth={"x": 2 * k}).table[["estimate", "mcse"]]
        for k in (1, unit)
    )
    lengths = [0, 1, 2, 3, 5]
    np.testing.assert_allclose(found.iloc[lengths] / unit, plain.iloc[lengths])


def test_a_term_without_a_truth_gets_its_mean():
    found = study({"share": lambda table: {"gaps": np.isnan(table).mean()}}, truth=None, replications=200)
    row = of(found.table, "share").loc["mean"]
    assert row["estimate"] == pytest.approx(0.3, abs=3 * row["mcse"])
    assert list(found.table["measure"]) == ["mean", "empirical_se", "failures"]
