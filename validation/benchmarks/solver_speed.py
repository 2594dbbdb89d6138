"""The hand-written solvers against CVXPY + SCS, at equal accuracy."""

import warnings
from functools import partial

import pandas as pd

import rifle_cvx as rc
from validation.certificates.problems import problem_grid, real_problem
from validation.harness.bench import Bench, Task
from validation.harness.datasets import Datasets
from validation.harness.report import geometric_mean, markdown
from validation.harness.timing import timed, typical_seconds

TOL = 1e-6
# SCS is stopped here to keep the study short, which can only understate its time.
_SCS_SECONDS = 20
# The report's label for each route of the default solver. A "witness" in a route is a set of worst-case moments.
_REGIMES = {
    "first witness": "first witness",
    "witness search": "witness search",
    "admm": "PSD constraint binds",
}


def _scs_seconds(problem: rc.RidgeProblem, optimum: float) -> tuple[float, bool]:
    """Return the time of SCS's loosest run whose value is right to `TOL`, and whether one was.

    This favours SCS: its looser runs are not charged, and it need prove nothing.
    """
    for eps in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        options = {"solver": "SCS", "eps_abs": eps, "eps_rel": eps, "time_limit_secs": _SCS_SECONDS}
        with warnings.catch_warnings(action="ignore"):
            seconds, value = timed(lambda options=options: rc.reference.ridge_dual(problem).problem.solve(**options))
        accurate = abs(value / optimum - 1) <= TOL
        if accurate or seconds > _SCS_SECONDS:
            break
    return seconds, accurate


def solver_seconds(datasets: Datasets, data: str, moments: str, radius: float) -> Task:
    """Time SCS, the default solver and ADMM on one ridge problem from real data."""
    problem = real_problem(datasets, data, moments, radius)
    solution = rc.solve(problem, tol=TOL / 10)
    # Neither side is charged for loading its code.
    small = rc.solver_suite()["PSD constraint binds"]
    rc.solve(small, "cvxpy-dual", conic_solver="scs", tol=TOL)
    rc.solve(small, "admm", tol=TOL)
    scs, accurate = _scs_seconds(problem, solution.value)
    seconds = {name: typical_seconds(partial(rc.solve, problem, name, tol=TOL)) for name in ("auto", "admm")}
    return {
        "d": problem.dim,
        "regime": _REGIMES[solution.route],
        "scs": scs,
        "scs finished": accurate,
        **seconds,
    }


def run(bench: Bench) -> str:
    """Report the ratios of times by regime, and then every problem's times."""
    results = bench.table(solver_seconds, problem_grid(bench))
    results["SCS / auto"] = results["scs"] / results["auto"]
    results["SCS / admm"] = results["scs"] / results["admm"]
    columns = {
        "problems": ("d", "size"),
        "SCS / auto, geometric mean": ("SCS / auto", geometric_mean),
        "least": ("SCS / auto", "min"),
        "most": ("SCS / auto", "max"),
        "SCS / admm, median": ("SCS / admm", "median"),
    }
    regimes = pd.concat([results, results.assign(regime="all")]).groupby("regime", sort=False).agg(**columns)
    return markdown(regimes, ".1f") + "\n\n" + markdown(results.set_index(["data", "moments", "radius"]), ".3g")
