import json

import pytest
from click.testing import CliRunner

from validation.__main__ import STUDIES, main
from validation.harness.bench import Bench, grid
from validation.harness.datasets import Datasets

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("study", STUDIES)
def test_each_study_runs_in_quick_mode(study, tmp_path):
    result = CliRunner().invoke(main, [study, "--quick", "--results", str(tmp_path)], catch_exceptions=False)
    assert result.exit_code == 0
    assert "| --- |" in result.stdout


def test_a_study_without_r_says_what_it_needs(tmp_path, monkeypatch):
    monkeypatch.setattr("validation.inference.mice_agreement.has_r", lambda *packages: False)
    result = CliRunner().invoke(main, ["mice-agreement", "--quick", "--results", str(tmp_path / "new")])
    assert result.exit_code == 0
    assert "not installed" in (tmp_path / "new" / "stand-ins" / "mice-agreement.md").read_text()


def test_a_run_resumes_where_it_stopped(tmp_path):
    calls = []

    def square(datasets, x):
        calls.append(x)
        return {"square": x * x}

    Bench(Datasets(None), tmp_path).table(square, grid(x=[1, 2]))
    with (tmp_path / "square.jsonl").open("a") as stream:
        stream.write("\n" + json.dumps({"task": {"x": 3}})[:-3])
    results = Bench(Datasets(None), tmp_path, redo={"x": ["2"]}).table(square, grid(x=[1, 2, 3]))
    assert results["square"].tolist() == [1, 4, 9]
    assert calls == [1, 2, 2, 3]


def test_replications_are_kept_redone_and_their_failures_told(tmp_path):
    calls = []

    def ratio(datasets, x, seed):
        calls.append((x, seed))
        return {"ratio": x / (2 - seed)}

    Bench(Datasets(None), tmp_path).seeded(ratio, grid(x=[1, 2]), 3)
    calls.clear()
    bench = Bench(Datasets(None), tmp_path, only={"x": ["2"]}, redo={"x": ["2"]})
    results = bench.means(ratio, grid(x=[1, 2, 3]), 3)
    assert results.to_dict("index") == {1: {"samples": 2, "ratio": 0.75}, 2: {"samples": 2, "ratio": 1.5}}
    assert calls == [(2, 0), (2, 1), (2, 2)]
    assert bench.failures[0] == "ratio at x=1, in 1 of 3: ZeroDivisionError: division by zero"
