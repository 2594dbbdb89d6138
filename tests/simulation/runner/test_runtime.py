"""Studies under Ctrl-C, on threads and on joblib's backends."""

import random
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import joblib
import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from rifle_cvx._utils.replication import Workers


def design(n, rng):
    return pd.DataFrame({"x": rng.normal(size=n) + np.random.normal()})  # noqa: NPY002


def mean(table):
    return {"x": table["x"].mean()}


def estimates(method, **options):
    study = dx.simulate(design, {"mean": method}, n=10, replications=6, progress=False, **options)
    assert study.failures.empty
    return study.estimates["estimate"].tolist()


def swallowed():
    with suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def replaced():
    swallowed()
    raise ValueError("no trace of the interrupt")


def wrapped():
    raise SystemError("returned a result with an exception set") from KeyboardInterrupt()


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("hide", [swallowed, replaced, wrapped])
def test_an_interrupt_that_a_method_hides_stops_the_study_and_is_not_stored(hide, tmp_path):
    def half_done(table, replication):
        if replication == 4:
            hide()
            return {"x": 0.0}
        return mean(table)

    with pytest.raises(KeyboardInterrupt):
        estimates(half_done, store=tmp_path / "study")
    assert estimates(mean, store=tmp_path / "study") == estimates(mean)


@pytest.mark.parametrize("hide", [replaced, wrapped])
def test_an_interrupt_is_no_failure_of_a_solver(hide):
    with pytest.raises(KeyboardInterrupt):
        rc.check_solver(lambda problem: hide())


def test_a_study_run_after_an_interrupt_still_records_failures():
    def fails_once(table, replication):
        return {"x": 1 / (replication - 1)}

    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.warns(UserWarning):
            study = dx.simulate(design, {"ratio": fails_once}, n=10, replications=3, progress=False)
    assert len(study.failures) == 1


def test_studies_on_threads_agree_and_leave_the_process_as_it_was():
    def careless(table):
        warnings.simplefilter("ignore")
        return mean(table)

    def state():
        return list(warnings.filters), warnings.showwarning, random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002

    expected = estimates(mean)
    before = state()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(estimates, [careless] * 8)) == [expected] * 8
    assert state() == before


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_backend_of_joblib_does_every_task(backend):
    with joblib.parallel_config(backend=backend):
        assert sorted(Workers(2).map_unordered(lambda task: -task, range(-39, 1))) == list(range(40))


@pytest.mark.parametrize("hide", [swallowed, replaced])
def test_an_estimator_raises_an_interrupt_that_a_library_hid(hide, monkeypatch):
    model = rc.RobustRegressor()
    monkeypatch.setattr(model, "_table", lambda X: hide())
    with pytest.raises(KeyboardInterrupt):
        model.predict(np.zeros((1, 1)))
