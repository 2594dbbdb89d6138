"""Us and the peers side by side, in one run and at one thread count. Run nothing else meanwhile.

Each row gives both times, their ratio, our extra memory at its peak, and our first call, which loads (or
compiles) the numba kernels that no earlier row has.
"""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cholesky
from sklearn.linear_model import Ridge

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from validation.accuracy.imputation import filled_by
from validation.accuracy.regression import PAPER_RECIPE
from validation.harness import peers
from validation.harness.bench import Bench, Task
from validation.harness.datasets import Datasets, masked
from validation.harness.report import markdown
from validation.harness.timing import timed, typical_seconds

Call = Callable[[], Any]


def _table(n: int, d: int) -> np.ndarray:
    return masked(dx.normal_design(d, correlation=0.8)(n), 0.3, 0)


def _fit(table: np.ndarray, **options: Any) -> Call:
    X, y = np.ascontiguousarray(table[:, :-1]), table[:, -1].copy()
    return lambda: rc.RobustRegressor(**options).fit(X, y)


def pairwise_moments(datasets: Datasets, shrink: int) -> tuple[Call, Call]:
    table = _table(200_000 // shrink, 200)
    values, seen = np.nan_to_num(table), (~np.isnan(table)).astype(float)
    squares = values**2
    return partial(rc.estimate_moments, table), lambda: [each.T @ each for each in (values, seen, squares)]


def wide_solve(datasets: Datasets, shrink: int) -> tuple[Call, Call]:
    d = max(2000 // shrink, 10)
    C, rng = dx.normal_design(d).covariance, np.random.default_rng(0)
    problem = rc.RidgeProblem(rc.Box(C, 0.2 / d), rc.Box(C @ rng.normal(size=d) / d**0.5, 0.2 / d), 0.1)
    if rc.solve(problem).route != "first witness":
        raise RuntimeError("the first witness was meant to hold")
    return partial(rc.solve, problem), partial(cholesky, C, check_finite=False)


def paper_fit(datasets: Datasets, shrink: int) -> tuple[Call, Call]:
    table = datasets.numeric("blogfeedback")[:52_397]
    X, y = np.ascontiguousarray(table[:, :-1]), table[:, -1].copy()
    return _fit(dx.mnar(table, 0.3), **PAPER_RECIPE), lambda: Ridge().fit(X, y)


def paper_imputation(datasets: Datasets, shrink: int) -> tuple[Call, Call]:
    table = masked(datasets.numeric("housing"), 0.5, 0)
    return partial(filled_by, "paper recipe", table, 0), partial(peers.fill, "iterative", table, 0)


CONTESTS = {
    pairwise_moments: "its three matrix products",
    wide_solve: "one Cholesky factorisation",
    paper_fit: "Ridge on the complete table",
    paper_imputation: "IterativeImputer",
}


def _peak_megabytes(call: Call) -> float:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def speed(datasets: Datasets, contest: str, shrink: int) -> Task:
    make = next(each for each in CONTESTS if each.__name__ == contest)
    ours, theirs = make(datasets, shrink)
    first, budget = timed(ours)[0], 2.0 / shrink
    found = {
        "against": CONTESTS[make],
        "ours, s": typical_seconds(ours, budget),
        "theirs, s": typical_seconds(theirs, budget),
    }
    ratio = found["ours, s"] / found["theirs, s"]
    return found | {"ours / theirs": ratio, "first call, s": first, "peak MiB": _peak_megabytes(ours)}


def _tasks(bench: Bench) -> Iterator[Task]:
    return ({"contest": each.__name__, "shrink": bench.pick(1, 200)} for each in CONTESTS)


def run(bench: Bench) -> str:
    return markdown(bench.table(speed, list(_tasks(bench))).drop(columns="shrink").set_index("contest"), ".3g")
