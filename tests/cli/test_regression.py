import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.formulations import solve
from rifle_cvx.verification import compare

pytestmark = pytest.mark.slow


def library_model(houses):
    return rc.RobustRegressor().fit(houses.drop(columns="Price"), houses["Price"])


def test_fit_prints_what_the_library_finds(run, houses):
    model = library_model(houses)
    result = run("fit houses.csv --target price")
    assert result.stdout.strip() == model.summary()
    assert "note: One-hot encoded" in result.stderr
    found = json.loads(run("fit - --target Price --json", input=Path("houses.csv").read_bytes()).stdout)
    assert found["coefficients"] == pytest.approx(dict(zip(model.terms_, model.coef_, strict=True)))
    assert found["status"] == "optimal"


def test_predict_matches_columns_by_name_and_keeps_every_row(run, houses):
    run("fit houses.csv --target Price -o m.rifle")
    new = houses[["town", "c", "a"]].assign(junk=[1.5] * 119 + ["<1"], key=[f"{i:03}" for i in range(120)])
    new.iloc[5] = np.nan
    new.to_csv("new.csv", index=False)
    result = run("predict m.rifle new.csv --id key")
    found = pd.read_csv(io.StringIO(result.stdout), dtype={"key": str})
    expected = library_model(houses).predict(new.reindex(columns=["a", "b", "c", "town"]))
    np.testing.assert_allclose(found["prediction"], expected)
    assert found["key"][7] == "007"
    assert "treated as missing: 'b'" in result.stderr


def test_merged_studies_and_overridden_guesses(run, houses):
    houses = houses.assign(patient_id=range(120), ward=[1, 2] * 60)
    houses[:60].drop(columns="a").to_csv("one.csv", index=False)
    houses[60:].drop(columns="b").to_csv("two.csv", index=False, sep=";", decimal=",")
    result = run("fit one.csv two.csv --target Price --ignore c --categorical ward --json")
    assert set(json.loads(result.stdout)["coefficients"]) == {"a", "b", "town[Köln]", "town[None]", "ward[2]"}
    assert "identifiers: 'patient_id'" in result.stderr
    assert "share fewer than two rows" in result.stderr


def test_verify_passes_and_can_fail(run, houses, monkeypatch):
    rows = json.loads(run("verify houses.csv --target Price --radius 1 --json").stdout)["solvers"]
    assert {row["solver"]: row["verdict"] for row in rows} == dict.fromkeys(
        ["auto", "pga", "nesterov", "admm", "cvxpy-primal", "cvxpy-dual"], "agrees"
    )

    def admm_solves_another_problem(problem, solver, **options):
        other = rc.RidgeProblem(problem.C, problem.b, 1.0)
        return solve.solve_quietly(other if solver == "admm" else problem, solver, **options)

    monkeypatch.setattr(compare, "solve_quietly", admm_solves_another_problem)
    assert "disagrees" in run("verify houses.csv --target Price --ridge 0.1", code=1).stdout


def test_demo(run):
    output = run("demo").stdout
    assert "0 complete rows" in output and "OK: the answer is optimal" in output
    errors = {line.split()[0]: float(line.split()[-3]) for line in output.splitlines()[-3:]}
    assert errors["rifle_cvx"] < errors["mean"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit houses.csv --target prise", "'prise', which is not a column; did you mean 'Price'?"),
        ("fit absent.csv --target y", "cannot read absent.csv"),
        ("fit odd.csv --target void --ignore wild", "the target 'void' has no values"),
        ("fit odd.csv --target y", "column 'wild' holds an infinite value"),
        ("fit houses.csv --target Price -o houses.csv", "is also an input"),
        ("fit absent.csv --target Price -o no/m.rifle", "its folder does not exist"),
        ("predict houses.csv houses.csv", "not a rifle_cvx model file"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, houses, command, message):
    Path("odd.csv").write_text("x,wild,void,y\n1,inf,,2\n2,3,,4\n")
    before = Path("houses.csv").read_bytes()
    result = run(command, code=2)
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert Path("houses.csv").read_bytes() == before


@pytest.mark.parametrize(("failure", "code"), [(KeyboardInterrupt(), 130), (OSError(28, "No space left"), 2)])
def test_an_interrupt_or_a_full_disk_leaves_no_file(run, houses, monkeypatch, failure, code):
    run("fit houses.csv --target Price -o m.rifle")

    def fail(descriptor):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    assert ("No space left" if code == 2 else "Interrupted") in run("predict m.rifle houses.csv -o o", code).stderr
    assert sorted(os.listdir()) == ["houses.csv", "m.rifle"]


def test_names_cannot_command_the_terminal(run, houses):
    houses.rename(columns={"a": "\x1b[2J[bold]a"}).to_csv("loud.csv", index=False)
    result = run("fit loud.csv --target Price", color=True)
    assert "\x1b" not in result.output
    assert "\\x1b[2J[bold]a" in result.stdout


def test_help_loads_no_numerical_library():
    script = (
        "import sys, rifle_cvx.cli; rifle_cvx.cli.main(['fit', '--help'], standalone_mode=False);"
        "print([name for name in ('cvxpy', 'statsmodels', 'numpy', 'pandas') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.endswith("[]\n")


def test_gamma_reaches_the_regressor_alone(run, houses):
    document = json.loads(run("fit houses.csv -t Price --gamma 1.5 --json").stdout)
    model = rc.RobustRegressor(gamma=1.5).fit(houses.drop(columns="Price"), houses["Price"])
    assert document["gamma"] == 1.5
    assert list(document["coefficients"].values()) == pytest.approx(model.coef_)
    assert "--gamma does not apply" in run("fit houses.csv -t town --gamma 2", code=2).stderr


def test_the_set_of_moments_is_a_flag(run, houses):
    document = json.loads(run("fit houses.csv -t Price --covariance-set ball --radius 1 --ridge 0.1 --json").stdout)
    model = rc.RobustRegressor(covariance_set="ball", radius=1, ridge=0.1)
    model.fit(houses.drop(columns="Price"), houses["Price"])
    assert list(document["coefficients"].values()) == pytest.approx(model.coef_)
    assert "OK" in run("verify houses.csv -t Price --covariance-set ball --radius 1 --ridge 0.1").stdout
