"""Warnings and thread limits are as they were after work on several threads."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx._utils.warning_filters import ignored_warnings, kept_filters, recorded_warnings


def overlap(first, second):
    """The first block opens, then the second on another thread, and they end in the same order."""
    opened, may_end = threading.Event(), threading.Event()

    def hold():
        with second():
            opened.set()
            may_end.wait(30)

    thread = threading.Thread(target=hold)
    with first():
        thread.start()
        assert opened.wait(30)
    may_end.set()
    thread.join()


@contextmanager
def guarded_library():
    with kept_filters(), warnings.catch_warnings(record=True):
        warnings.resetwarnings()
        warnings.simplefilter("ignore")
        yield


BLOCKS = [ignored_warnings, recorded_warnings, guarded_library]


@pytest.mark.parametrize("first", BLOCKS)
@pytest.mark.parametrize("second", BLOCKS)
def test_overlapping_blocks_leave_the_filters_as_they_were(first, second):
    with pytest.warns(UserWarning, match="afterwards"):
        before = list(warnings.filters)
        overlap(first, second)
        assert warnings.filters == before
        warnings.warn("afterwards", stacklevel=1)


@pytest.mark.parametrize("ours", [ignored_warnings, recorded_warnings])
def test_a_copy_of_our_filter_hides_nothing(ours):
    with pytest.warns(UserWarning, match="afterwards"):
        overlap(ours, warnings.catch_warnings)
        warnings.warn("afterwards", stacklevel=1)


def test_only_this_threads_matching_warnings_are_ignored():
    with warnings.catch_warnings(record=True, action="always") as caught, ignored_warnings(UserWarning, message="a+ "):
        warnings.warn("aa here", stacklevel=1)
        warnings.warn("b here", stacklevel=1)
        warnings.warn("a category", FutureWarning, stacklevel=1)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warnings.warn, "a thread").result()
        assert pickle.loads(pickle.dumps(warnings.filters[0]))[1].pattern == "a+ "
    assert [str(warning.message) for warning in caught] == ["b here", "a category", "a thread"]


def test_a_warning_that_was_shown_before_is_recorded_each_time():
    def warn():
        warnings.warn("again", stacklevel=1)

    with warnings.catch_warnings(record=True, action="default") as shown:
        warn()
        with recorded_warnings() as caught:
            warn()
            warn()
    assert (len(shown), len(caught)) == (1, 2)


def test_estimators_on_threads_mend_what_pandas_and_scikit_learn_leave(monkeypatch):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)))
    model = rc.RobustRegressor().fit(table[[0, 1]], table[2])
    read, both_inside = model._table, threading.Barrier(2, timeout=30)

    def leaky(X):
        warnings.simplefilter("ignore")
        both_inside.wait()
        return read(X)

    monkeypatch.setattr(model, "_table", leaky)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(model.predict, [table[[0, 1]]] * 2))
    assert warnings.filters == before


def test_an_estimators_warning_points_at_its_caller():
    X = np.random.default_rng(0).normal(size=(60, 3))
    model = rc.RobustRegressor(moments="pairwise").fit(X[:, :2], X[:, 2])
    with pytest.warns(UserWarning, match="starts afresh") as caught:
        model.partial_fit(X[:, :2], X[:, 2])
    assert caught[0].filename == __file__


def test_no_module_uses_catch_warnings():
    sources = Path(rc.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "catch_warnings(" in path.read_text(encoding="utf-8")] == []
