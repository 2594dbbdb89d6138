"""Four of our computations, each beside a baseline, in one run and at one thread count. Run nothing else meanwhile.

Each row gives both times, their ratio, our extra memory at its peak, and our first call, which loads (or
compiles) the numba kernels that no earlier row has.
"""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky
from sklearn.linear_model import Ridge

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from validation.accuracy.imputation import imputed_by
from validation.accuracy.regression import PAPER_RECIPE
from validation.harness import peers
from validation.harness.bench import Bench, Task
from validation.harness.datasets import Datasets, masked
from validation.harness.report import markdown
from validation.harness.timing import timed, typical_seconds

Call = Callable[[], Any]


class ContestCalls(NamedTuple):
    """Our computation and its baseline, ready to be timed."""

    ours: Call
    theirs: Call


def _table(n: int, d: int) -> np.ndarray:
    return masked(dx.normal_design(d, correlation=0.8)(n), 0.3, 0)


def _fit(table: np.ndarray, **options: Any) -> Call:
    """Return a call that regresses the last column on the others."""
    X = np.ascontiguousarray(table[:, :-1])
    y = table[:, -1].copy()
    return lambda: rc.RobustRegressor(**options).fit(X, y)


def pairwise_moments(datasets: Datasets, shrink: int) -> ContestCalls:
    """Prepare pairwise moment estimates, against the matrix products that they cannot avoid."""
    table = _table(200_000 // shrink, 200)
    values = np.nan_to_num(table)
    observed = (~np.isnan(table)).astype(float)
    squares = values**2
    return ContestCalls(
        partial(rc.estimate_moments, table), lambda: [matrix.T @ matrix for matrix in (values, observed, squares)]
    )


def wide_solve(datasets: Datasets, shrink: int) -> ContestCalls:
    """Prepare a wide ridge problem with narrow boxes, against one Cholesky factorisation."""
    d = max(2000 // shrink, 10)
    C = dx.normal_design(d).covariance
    rng = np.random.default_rng(0)
    problem = rc.RidgeProblem(rc.Box(C, 0.2 / d), rc.Box(C @ rng.normal(size=d) / d**0.5, 0.2 / d), 0.1)
    if rc.solve(problem).route != "first witness":
        raise RuntimeError("the first guess at the worst-case moments was meant to be optimal")
    return ContestCalls(partial(rc.solve, problem), partial(cholesky, C, check_finite=False))


def paper_fit(datasets: Datasets, shrink: int) -> ContestCalls:
    """Prepare the paper's regression on blogfeedback with 30% MNAR, against ridge on the complete table."""
    table = datasets.numeric("blogfeedback")[:52_397]
    X = np.ascontiguousarray(table[:, :-1])
    y = table[:, -1].copy()
    return ContestCalls(_fit(dx.mnar(table, 0.3), **PAPER_RECIPE), lambda: Ridge().fit(X, y))


def paper_imputation(datasets: Datasets, shrink: int) -> ContestCalls:
    """Prepare the paper's imputation of housing with 50% MCAR, against IterativeImputer."""
    table = masked(datasets.numeric("housing"), 0.5, 0)
    return ContestCalls(partial(imputed_by, "paper recipe", table, 0), partial(peers.impute, "iterative", table, 0))


# The function that prepares each contest, and what its baseline is.
CONTESTS = {
    pairwise_moments: "its three matrix products",
    wide_solve: "one Cholesky factorisation",
    paper_fit: "Ridge on the complete table",
    paper_imputation: "IterativeImputer",
}


def _peak_mebibytes(call: Call) -> float:
    """Return the most memory that a call holds at once, beyond what was held before it."""
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 2**20


def speed(datasets: Datasets, contest: str, shrink: int) -> Task:
    """Time the contest of this name. A quick run divides synthetic sizes and the time budget by `shrink`."""
    prepare = next(function for function in CONTESTS if function.__name__ == contest)
    calls = prepare(datasets, shrink)
    first_call_seconds, _ = timed(calls.ours)
    budget = 2.0 / shrink
    our_seconds = typical_seconds(calls.ours, budget)
    their_seconds = typical_seconds(calls.theirs, budget)
    return {
        "against": CONTESTS[prepare],
        "ours, s": our_seconds,
        "theirs, s": their_seconds,
        "ours / theirs": our_seconds / their_seconds,
        "first call, s": first_call_seconds,
        "peak MiB": _peak_mebibytes(calls.ours),
    }


def run(bench: Bench) -> str:
    """Report a row for each contest."""
    tasks = [{"contest": function.__name__, "shrink": bench.pick(1, 200)} for function in CONTESTS]
    return markdown(bench.table(speed, tasks).drop(columns="shrink").set_index("contest"), ".3g")
