import random
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster

from rifle_cvx import diagnostics as dx
from tests.simulation.runner.linear import METHODS, assert_same, complete_cases, frame, of, ols, rows, study

pytestmark = pytest.mark.slow


def unruly_methods():
    offset = 0.5

    def vandal(table, rng):
        table[:] = rng.normal()
        warnings.warn(f"overwrote with {table[0, 0] > 0}", stacklevel=1)
        return table[0, 0] + offset

    unseeded = lambda table: np.random.normal() + random.random()  # noqa: E731, NPY002
    return {"vandal": vandal, "global": unseeded, "seeded": lambda table, seed: seed, **METHODS}


def test_methods_share_their_data_and_nothing_else():
    np.random.seed(1)  # noqa: NPY002
    together, alone = study(unruly_methods(), n=(50, 100)), study({"means": METHODS["means"]}, n=100)
    assert np.random.random() == np.random.RandomState(1).random()  # noqa: NPY002
    assert list(together.estimates.query("method == 'means' and n == 100")["se"]) == list(alone.estimates["se"])
    assert together.estimates.query("method in ('global', 'seeded', 'vandal')")["estimate"].is_unique
    assert not study(random_state=1).table.equals(study().table)


def test_two_processes_change_nothing():
    assert_same(study(unruly_methods(), n=(50, 100)), study(unruly_methods(), n=(50, 100), n_jobs=2))


@pytest.mark.parametrize("processes", [False, True])
def test_a_dask_cluster_changes_nothing(processes):
    layout = {"n_workers": 1, "threads_per_worker": 2, "processes": processes, "protocol": "tcp"}
    with LocalCluster(host="127.0.0.1", dashboard_address=None, **layout) as cluster, Client(cluster) as client:
        assert_same(study(unruly_methods(), replications=20), study(unruly_methods(), replications=20, client=client))


def test_failures_are_results_and_can_be_run_again():
    def frail(table, replication):
        if replication == 0:
            raise np.linalg.LinAlgError("singular")
        if replication == 3:
            warnings.warn("slow to settle", RuntimeWarning, stacklevel=1)
        return {1: {"x": np.inf}, 4: {"x": (1, np.nan)}, 5: None, 6: {"z": 1}}.get(replication, {"x": replication})

    with pytest.warns(UserWarning, match="15 of 30 fits failed. The first was 'frail' in replication 0.*singular"):
        found = study({"frail": frail, "never": lambda table: 1 / 0, "fine": complete_cases}, replications=10)
    failures = found.failures.query("method == 'frail'")
    kinds = {0: "error", 1: "not finite", 3: "warning", 4: "not finite", 5: "wrong answer", 6: "wrong answer"}
    assert dict(zip(failures["replication"], failures["kind"], strict=True)) == kinds
    measures = of(found.table, "frail")["estimate"]
    assert dict(measures[["bias", "failures", "warnings"]]) == pytest.approx(
        {"bias": 29 / 5 - 2, "failures": 0.5, "warnings": 0.1}
    )
    assert of(found.table, "never")["estimate"]["failures"] == 1 and len(found.estimates) == 30
    assert "10 × never: ZeroDivisionError" in found.summary() and "Failures" in found.to_latex(measures="bias")
    assert of(found.differences("fine"), "frail")["estimate"]["failures"] == 0.5
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        found.rerun("frail", 0)
    assert complete_cases(found.data(7))["x"]["se"] == found.estimates["se"].iloc[-3]


def test_a_sample_that_cannot_be_made_fails_every_method():
    with pytest.warns(UserWarning, match="in making the data, ZeroDivisionError"):
        found = study(design=lambda n, rng, replication: rows(n, rng) * (1 / (replication != 4)))
    assert list(found.failures["replication"]) == [4, 4]


def test_factors_reach_the_functions_that_name_them():
    def seen(table, complete, link, rate, n=-1):
        return {
            "slope": complete_cases(complete)["x"]["estimate"],
            "x gaps": np.isnan(table[:, 0]).mean(),
            "rest": link(rate) + n,
        }

    options = {"missing": {"MCAR": dx.mcar, "MAR": dx.mar}, "n": 5000, "rate": (0.1, 0.4), "replications": 2}
    factors = {"slope": np.array([0, 3]), "link": {"double": lambda rate: 2 * rate}}
    found = study(
        {"a": seen}, factors=factors, truth=lambda slope: {"slope": slope, "x gaps": None, "rest": -1}, **options
    )
    means = found.table.query("measure in ('bias', 'mean')").pivot_table(
        "estimate", ["rate", "missing", "slope", "link"], "term"
    )
    rate, missing = (means.index.get_level_values(name).to_numpy() for name in ("rate", "missing"))
    np.testing.assert_allclose(means, np.column_stack([2 * rate, 0 * rate, rate * (missing == "MCAR")]), atol=0.04)
    with pytest.raises(ValueError, match="4 settings match"):
        found.rerun("a", 0, slope=3)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_a_real_table_is_a_population_whose_full_fit_is_the_truth(kind):
    table = frame(60, np.random.default_rng(5))

    def mean(sample):
        assert type(sample) is type(kind(table))
        return {"y": (sample["y"].mean(), sample["y"].std() / len(sample) ** 0.5)}

    found = study({"mean": mean}, kind(table), truth=None, n=None, rate=None, replications=600)
    np.testing.assert_allclose(found.estimates["truth"], table["y"].mean())
    spread = of(found.table, "mean").loc["empirical_se"]
    assert spread["estimate"] == pytest.approx(table["y"].std(ddof=0) / 60**0.5, abs=3 * spread["mcse"])


@pytest.mark.parametrize("truth", ["ols", ols])
def test_the_full_fit_may_be_another_methods(truth):
    table = frame(300, np.random.default_rng(5))
    found = study({"zero": lambda sample: {"Intercept": 0, "x": 0}, "ols": ols}, table, truth=truth, replications=2)
    np.testing.assert_allclose(found.estimates["truth"][:2], np.polyfit(table["x"], table["y"], 1)[::-1])


def test_a_real_table_is_tested_on_rows_that_were_not_drawn():
    class Memory:
        def __init__(self, table):
            self.seen = table[:, 0]

        def predict(self, X):
            return np.isin(X[:, 0], self.seen).astype(float)

    table = np.column_stack([np.arange(200.0), np.zeros(200)])
    found = study({"memory": Memory}, table, truth=None, target=1, rate=None)
    assert of(found.table, "memory")["estimate"]["prediction_error"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": partial(dx.ampute, share_of="cells"), "rate": (0.1, 0.6)}, "rate=0.6 cannot be reached"),
        ({"rate": 30}, "rate must be below 1"),
        ({"missing": dx.mar, "rate": None}, "give the rate"),
        ({"missing": lambda table, rate, rng: table > 0}, "it gave a mask"),
        ({"n": None}, "give n"),
        ({"n": (50, 50)}, "repeats a value"),
        ({"factors": {"slop": (1, 2)}}, "an argument named 'slop'"),
        ({"factors": {"term": (1, 2)}}, "cannot be named 'term'"),
        ({"factors": {"slope": [object()]}}, "needs a label"),
        ({"truth": {"x": "2"}}, "must be a finite number"),
        ({"truth": "a"}, "only if the design is a real table"),
        ({"target": "z"}, "target 'z' is not among"),
        ({"design": "table.csv"}, "design must be a function"),
        ({"design": lambda n: None}, r"function of \(n, rng\)"),
        ({"replications": 0}, "replications must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_method_runs(options, message):
    calls = []
    with pytest.raises((TypeError, ValueError), match=message):
        study({"a": calls.append}, **options)
    assert not calls


def test_several_designs_are_a_factor_and_keywords_take_the_users_factors():
    designs = {"up": lambda n, rng, **own: rows(n, rng, **own), "down": lambda n, rng, slope: rows(n, rng, -slope)}

    def truth(design, slope):
        return {"x": slope if design == "up" else -slope}

    found = study(
        {"a": complete_cases}, designs, factors={"slope": (1, 5)}, truth=truth, n=2000, replications=2
    ).estimates
    assert list(found["truth"][::2]) == [1, 5, -1, -5]
    np.testing.assert_allclose(found["estimate"], found["truth"], atol=0.15)


def test_gaps_made_in_place_leave_the_complete_table_whole():
    def missing(table, rate, rng):
        table[:30] = np.nan
        return table

    found = study({"a": lambda table, complete: np.isnan(table).sum() - np.isnan(complete).sum()}, missing=missing)
    assert (found.estimates["estimate"] == 60).all()


def test_progress_goes_to_standard_error(capsys):
    study(progress=True)
    printed = capsys.readouterr()
    assert "12/12" in printed.err and not printed.out
