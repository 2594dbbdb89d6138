import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from tests.helpers import correlated_table, with_gaps

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("flag", "kind"), [("", rc.RobustRegressor), ("--ensemble", rc.EnsembleRegressor)])
def test_intervals_are_those_of_the_library(run, houses, flag, kind):
    run(f"fit houses.csv -t Price -o model.rifle {flag}")
    found = pd.read_csv(io.StringIO(run("predict model.rifle houses.csv --interval 0.8").stdout))
    X = houses.drop(columns="Price")
    np.testing.assert_allclose(found[["lower", "upper"]], kind().fit(X, houses["Price"]).predict_interval(X, 0.8))
    assert "at most 0.99" in run("predict model.rifle houses.csv --interval 0.999 -o out.csv", code=2).stderr
    assert not Path("out.csv").exists()


def test_an_ensemble_of_classes(run, houses):
    found = json.loads(run("fit houses.csv -t town --ensemble --json -o model.rifle").stdout)
    assert found["linear"]["status"] == "optimal" and "status" not in found
    assert sum(each["weight"] for each in found["members"][:-1]) == pytest.approx(1)
    chances = pd.read_csv(io.StringIO(run("predict model.rifle houses.csv").stdout)).filter(like="probability")
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert "holds an EnsembleClassifier" in run("predict model.rifle houses.csv --interval 0.9", code=2).stderr


@pytest.mark.parametrize("flag", ["--loss huber", "--task glm", "--radius 1", "--gamma 2"])
def test_a_linear_models_flag_is_refused(run, houses, flag):
    message = run(f"fit houses.csv -t Price --ensemble {flag}", code=2).stderr
    assert flag.split()[0] in message and "does not apply to an" in message


@pytest.mark.parametrize("flags", ["", "-t d"])
@pytest.mark.parametrize("is_bent", [False, True])
def test_diagnose_says_when_a_table_is_far_from_linear(run, flags, is_bent):
    table = correlated_table(0, n=400, d=4)
    table[:, 3] = np.abs(table[:, 2]) if is_bent else table[:, 3]
    pd.DataFrame(with_gaps(table, 0.1), columns=list("abcd")).to_csv("table.csv", index=False)
    notes = run(f"diagnose table.csv -o report.html {flags}").stderr
    page = Path("report.html").read_text(encoding="utf-8")
    assert ("far from linear" in notes) == ("far from linear" in page) == is_bent == ("save under 5%" not in page)


@pytest.mark.parametrize("kind", ["total", "sides"])
def test_an_exact_linear_rule_is_not_far_from_linear(run, kind):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 3)), columns=list("abc"))
    total = table.sum(axis=1)
    table.assign(y=total if kind == "total" else np.where(total > 0, "up", "down")).to_csv("table.csv", index=False)
    run("diagnose table.csv -t y -o report.html")
    assert "save under 5%" in Path("report.html").read_text(encoding="utf-8")


def test_a_table_that_no_ensemble_takes_still_gets_its_report(run):
    days = pd.date_range("2020-01-01", periods=200)
    pd.DataFrame({"day": days, "site": 1.0, "y": np.sin(np.arange(200))}).to_csv("table.csv", index=False)
    assert "Linearity was not checked: no column varies" in run("diagnose table.csv -t y -o report.html").stderr
