"""Compiled kernels under Ctrl-C, and their cache on disk."""

import importlib
import os
import pickle
import pkgutil
import signal
import sys
import threading
import typing
from pathlib import Path

import numba
import numpy as np
import pytest
from llvmlite.binding import ExecutionEngine
from numba.core.dispatcher import Dispatcher

import rifle_cvx as rc
from rifle_cvx._compat.numba import kernel as kernel_module
from rifle_cvx._compat.numba.kernel import Kernel
from rifle_cvx._utils import compiled

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("usual_ctrl_c")]
# C's raise() leaves a signal pending, as does one that arrives while a kernel runs.
c_raise = numba.types.ExternalFunction("raise", numba.int32(numba.int32))


@pytest.fixture
def usual_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def package_kernels():
    kernels = set()
    for module in pkgutil.walk_packages(rc.__path__, "rifle_cvx."):
        source = Path(module.module_finder.find_spec(module.name).origin).read_text(encoding="utf-8")
        if "numba" in source or "@compiled" in source:
            values = vars(importlib.import_module(module.name)).values()
            kernels |= {value for value in values if isinstance(value, Dispatcher)}
    return kernels


def example_of(annotation):
    if annotation in (bool, int, float, type(None)):
        return annotation()
    if typing.get_origin(annotation) is tuple:
        return tuple(map(example_of, typing.get_args(annotation)))
    if hasattr(annotation, "_fields"):
        return annotation(*map(example_of, typing.get_type_hints(annotation).values()))
    assert "ndarray" in str(annotation).lower()
    return np.arange(3.0)


def signalled(number, value):
    if number:
        c_raise(number)
    return value


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_a_kernel_reaches_the_caller_whatever_the_kernel_returns(number):
    kernels = package_kernels()
    assert len(kernels) > 50 and all(type(kernel) is Kernel for kernel in kernels)
    annotations = {typing.get_type_hints(kernel.py_func)["return"] for kernel in kernels}
    kernel = Kernel(signalled)
    before = signal.signal(number, signal.default_int_handler)
    try:
        for value in map(example_of, annotations):
            assert repr(kernel(0, value)) == repr(value)
            with pytest.raises(KeyboardInterrupt):
                kernel(int(number), value)
    finally:
        signal.signal(number, before)


def test_no_python_code_runs_inside_the_kernels_of_a_fit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 3))
    labels = X.sum(axis=1) + rng.normal(size=80) > 0
    X[rng.random(X.shape) < 0.2] = np.nan
    rc.RobustClassifier().fit(X, labels)
    files = set()
    sys.setprofile(lambda frame, event, argument: files.add(Path(frame.f_code.co_filename)))
    try:
        rc.RobustClassifier().fit(X, labels)
    finally:
        sys.setprofile(None)
    assert any(file.name == "newton.py" for file in files)
    assert not [file for file in files if file.is_relative_to(numba.__path__[0])]


def test_boxing_leaks_no_reference():
    from rifle_cvx.formulations.margin.solvers.newton import MarginMultipliers

    kernel = Kernel(signalled)
    value = (example_of(MarginMultipliers), 0, 0.0)
    kernel(0, value)
    before = [sys.getrefcount(held) for held in (MarginMultipliers, value[0].abs_subgradients)]
    for _ in range(100):
        kernel(0, value)
    assert [sys.getrefcount(held) for held in (MarginMultipliers, value[0].abs_subgradients)] == before


def doubled(x):
    return 2 * x


def test_ctrl_c_in_a_callback_from_llvm_is_not_lost(cache_folder, monkeypatch):
    find = ExecutionEngine._find_module_ptr

    def interrupted(engine, pointer):
        monkeypatch.setattr(ExecutionEngine, "_find_module_ptr", find)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return find(engine, pointer)

    for loads in (0, 1):
        kernel = Kernel(doubled)
        monkeypatch.setattr(ExecutionEngine, "_find_module_ptr", interrupted)
        with pytest.raises(KeyboardInterrupt):
            kernel(1)
        assert kernel(4) == 8
        assert kernel.stats.cache_hits.total() == loads


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(compiled.cholesky_in_place)) is compiled.cholesky_in_place


SOURCES = {
    "toy_settings": """
import numpy as np
from typing import NamedTuple
SCALE = 2.0
OFFSET = 0.5
TABLE = np.array([10.0, 20.0])
UNUSED = 1
class Pair(NamedTuple):
    first: float
    second: float
""",
    "toy_inner": """
import toy_settings
from toy_settings import SCALE, TABLE
from rifle_cvx._utils.compiled import compiled
@compiled
def inner(x):
    return SCALE * x + TABLE[1] + toy_settings.OFFSET + 100
""",
    "toy_outer": """
from toy_inner import inner
from rifle_cvx._utils.compiled import compiled
@compiled
def outer(pair):
    return inner(pair.first) / pair.second
""",
}


@pytest.fixture
def installed(tmp_path, cache_folder, monkeypatch):
    """Imports the toy modules afresh with one edit, and gives the outer kernel and its argument's class."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def install(old="", new=""):
        for name, source in SOURCES.items():
            (tmp_path / f"{name}.py").write_text(source.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("toy_outer").outer, sys.modules["toy_settings"].Pair

    yield install
    for name in SOURCES:
        del sys.modules[name]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("+ 100", "+ 200", 226.5),
        ("SCALE * x", "SCALE - x", 119.5),
        ("SCALE = 2.0", "SCALE = 3.0", 129.5),
        ("OFFSET = 0.5", "OFFSET = 1.5", 127.5),
        ("20.0]", "30.0]", 136.5),
    ],
)
def test_a_change_to_what_a_kernel_calls_or_reads_replaces_its_cache(installed, cache_folder, old, new, expected):
    outer, Pair = installed()
    assert outer(Pair(3.0, 1.0)) == 126.5
    outer, Pair = installed(old, new)
    assert outer(Pair(3.0, 1.0)) == expected
    assert len(list(cache_folder.rglob("*.nbc"))) == 2


def test_reordered_fields_of_an_argument_are_not_read_in_the_old_order(installed):
    outer, Pair = installed()
    outer(Pair(3.0, 1.0))
    outer, Pair = installed("first: float\n    second: float", "second: float\n    first: float")
    assert outer(Pair(first=3.0, second=1.0)) == 126.5


def test_a_change_of_options_replaces_the_cache(installed, monkeypatch):
    outer, Pair = installed()
    assert outer(Pair(3.0, 0.0)) == np.inf
    monkeypatch.setitem(kernel_module._OPTIONS, "error_model", "python")
    outer, Pair = installed()
    with pytest.raises(ZeroDivisionError):
        outer(Pair(3.0, 0.0))


@pytest.mark.parametrize(("old", "new"), [("UNUSED = 1", "UNUSED = 2"), ("@compiled", "# A comment\n@compiled")])
def test_an_edit_that_no_kernel_sees_keeps_the_cache(installed, old, new):
    outer, Pair = installed()
    outer(Pair(3.0, 1.0))
    outer, Pair = installed(old, new)
    assert outer(Pair(3.0, 1.0)) == 126.5
    assert outer.stats.cache_hits.total() == 1


def test_a_damaged_cache_file_is_written_anew_and_old_ones_are_removed(cache_folder):
    Kernel(doubled)(1)
    (path,) = cache_folder.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:100])
    old, recent = path.with_name("old.py310.nbi"), path.with_name("recent.py312.nbi")
    old.touch()
    recent.touch()
    os.utime(old, (0, 0))
    assert Kernel(doubled)(2) == 4
    assert path.stat().st_size > 100
    assert set(path.parent.iterdir()) == {path, recent}
