"""What the package does with the machine's folders and cores, each in a fresh process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rifle_cvx

pytestmark = pytest.mark.slow


def run(code, folder=None, **variables):
    kept = {name: value for name, value in os.environ.items() if not name.endswith(("_THREADS", "_CACHE_DIR"))}
    command = [sys.executable, "-W", "error::UserWarning", "-c", code]
    return subprocess.run(command, cwd=folder, env=kept | variables, capture_output=True, text=True, check=True)


def test_kernels_run_where_no_cache_folder_is_writable(tmp_path):
    package = tmp_path / "rifle_cvx"
    shutil.copytree(Path(rifle_cvx.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Root ignores modes, so files stand where the folders would go.
    home = tmp_path / "home"
    for blocked in [home, *(path.parent / "__pycache__" for path in package.rglob("__init__.py"))]:
        blocked.touch()
    code = """
import numpy as np, rifle_cvx as rc
from rifle_cvx._utils.compiled import cholesky_in_place
rc.RobustRegressor, cholesky_in_place(a := np.array([[9.0]]), 1), print(a[0, 0])
"""
    done = run(code, tmp_path, HOME=str(home), XDG_CACHE_HOME=str(home))
    assert done.stdout == "3.0\n" and done.stderr.count("NUMBA_CACHE_DIR") == 1


def test_cvxpy_costs_no_thread_and_the_users_limit_holds():
    code = """
import numpy, threadpoolctl
before = min(each["num_threads"] for each in threadpoolctl.threadpool_info())
import cvxpy
from rifle_cvx._utils.threads import thread_count
print(before, thread_count())
with threadpoolctl.threadpool_limits(1):
    print(thread_count())
"""
    before, after, limited = run(code, OMP_NUM_THREADS="2").stdout.split()
    assert after == before and limited == "1"


def test_python_does_not_shut_down_under_a_call_that_ctrl_c_left_running():
    code = """
import os, signal, time
from rifle_cvx._utils.interrupts import interruptibly
def solve():
    os.kill(os.getpid(), signal.SIGINT)
    while signal.getsignal(signal.SIGINT) is not signal.SIG_DFL:
        time.sleep(0.01)
    print("ended")
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    interruptibly(solve)
except KeyboardInterrupt:
    print("interrupted")
"""
    assert run(code).stdout.split() == ["interrupted", "ended"]


def test_iterative_imputer_is_enabled_only_where_it_is_experimental():
    code = """
import sys, sklearn.impute, sklearn.impute._iterative as home
sklearn.impute.IterativeImputer = home.IterativeImputer
import rifle_cvx.simulation.comparison
print("sklearn.experimental.enable_iterative_imputer" in sys.modules)
"""
    assert run(code).stdout == "False\n"
