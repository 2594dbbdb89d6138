import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rifle_cvx import diagnostics as dx
from tests.simulation.runner.linear import METHODS, assert_same, complete_cases, rows, study

pytestmark = pytest.mark.slow

KILLED = """
import os, signal, sys
from tests.simulation.runner.linear import METHODS, study

def fatal(table, replication):
    if replication == 11:
        os.kill(os.getpid(), signal.SIGKILL)
    return METHODS["means"](table)

study(METHODS | {"means": fatal}, n=(50, 100), replications=20, store=sys.argv[1])
"""


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.jsonl"


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGKILL")
def test_a_killed_study_resumes_to_the_same_result(store):
    killed = subprocess.run([sys.executable, "-c", KILLED, store], cwd=Path(__file__).parents[3])
    assert killed.returncode == -signal.SIGKILL
    assert_same(dx.Simulation.load(store), study(n=(50, 100), replications=11))
    assert_same(study(n=(50, 100), replications=20, store=store), study(n=(50, 100), replications=20))


def test_a_write_cut_at_any_point_loses_only_its_line(store):
    whole, text = study(store=store), store.read_bytes()
    for end in [0, *range(text.index(b"\n") + 1, len(text), 97), len(text) - 1]:
        store.write_bytes(text[:end])
        assert_same(study(store=store), whole)
        assert len(store.read_bytes().splitlines()) == 13


def test_a_damaged_line_is_told_of_and_run_again(store):
    whole, lines = study(store=store), store.read_bytes().splitlines(keepends=True)
    store.write_bytes(b"".join([*lines[:4], b"\0" * 30 + b"\n", *lines[5:]]))
    with pytest.warns(UserWarning, match="1 damaged line, from line 5"):
        assert_same(study(store=store), whole)


def test_replications_and_methods_are_added_without_repeating_the_rest(store):
    calls = []
    counted = {"complete cases": lambda table, replication: calls.append(replication) or complete_cases(table)}
    study(counted, store=store)
    assert_same(study(METHODS | counted, replications=8, store=store), study(replications=8))
    assert calls == [0, 1, 2, 3, 4, 5, 0, 6, 7]
    assert_same(study(counted, replications=3, store=store), study(counted, replications=3))
    assert_same(dx.Simulation.load(store), study(replications=8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 101}, r"n=\[100\], rate=\[0.3\], not n=\[101\]"),
        ({"random_state": 1}, "random_state=0, not 1"),
        ({"level": 0.9}, "level=0.95, not 0.9"),
        ({"truth": {"x": 1}}, "truth="),
        ({"design": lambda n, rng: rows(n, rng, 2.001)}, "other data"),
        ({"missing": dx.mnar}, "other data"),
        ({"methods": {"means": complete_cases}}, "'means' no longer gives its stored result"),
    ],
)
def test_a_store_for_different_settings_is_refused_and_kept(store, options, message):
    study(store=store)
    before = store.read_bytes()
    with pytest.raises(ValueError, match=f"different settings: .*{message}"):
        study(store=store, replications=9, **options)
    assert store.read_bytes() == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"x,y\n1,2\n", "not the store"),
        (b"\x80\x04", "not the store"),
        (b'{"format":"rifle_cvx study","version":2}\n', "later release"),
    ],
)
def test_another_file_is_left_alone(store, text, message):
    store.write_bytes(text)
    with pytest.raises(ValueError, match=message):
        study(store=store)
    assert store.read_bytes() == text


def test_a_mistake_in_the_first_call_does_not_spoil_the_store(store):
    with pytest.raises(ValueError, match="not in the result"):
        study(truth={"X": 2}, store=store)
    study({"complete cases": complete_cases}, store=store)
    with pytest.raises(TypeError, match="returned None"):
        study(METHODS | {"means": lambda table: None}, store=store)
    with pytest.warns(UserWarning, match="NameError"):
        study(METHODS | {"means": lambda table: misspelt(table)}, store=store)  # noqa: F821
    assert_same(study(store=store), study())
    assert_same(dx.Simulation.load(store), study())


def test_a_method_with_its_own_randomness_resumes_with_a_warning(store):
    methods = {"a": lambda table: np.random.default_rng().normal()}
    first = study(methods, store=store)
    with pytest.warns(UserWarning, match="different result each time"):
        assert_same(study(methods, store=store), first)


@pytest.mark.skipif(sys.platform == "win32", reason="no lock")
def test_two_studies_cannot_write_at_once(store):
    def nested(table):
        with pytest.raises(ValueError, match="in use"):
            study(store=store)
        return 2.0

    assert study({"a": nested}, store=store, replications=1).failures.empty
