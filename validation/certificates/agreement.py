"""Every solver beside the CVXPY dual, on real moments."""

import warnings
from functools import cache

import rifle_cvx as rc
from validation.certificates.problems import DATA, problem_grid, real_problem
from validation.harness.bench import Bench, Task
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

TOL = 1e-6


@cache
def _reference(datasets: Datasets, data: str, moments: str, radius: float) -> rc.Solution:
    return rc.solve(real_problem(datasets, data, moments, radius), "cvxpy-dual", tol=TOL / 10)


def solver_agreement(datasets: Datasets, data: str, moments: str, radius: float, solver: str) -> Task:
    with warnings.catch_warnings(action="ignore", category=rc.ConvergenceWarning):
        reference = _reference(datasets, data, moments, radius)
        found = rc.solve(real_problem(datasets, data, moments, radius), solver, tol=TOL)
    crossed = any(step.lower > reference.upper or step.upper < reference.lower for step in found.history)
    return {
        "optimal": found.status == "optimal",
        "difference": abs(found.value / reference.value - 1),
        "crossed": crossed,
        "iterations": found.n_iter,
    }


def run(bench: Bench) -> str:
    solvers = ["auto", "admm", "nesterov", "pga", "cvxpy-primal", "cvxpy-dual"]
    found = bench.table(solver_agreement, problem_grid(bench, DATA[:4], solver=solvers))
    columns = {
        "problems": ("optimal", "size"),
        "certified optimal": ("optimal", "sum"),
        "largest relative difference": ("difference", "max"),
        "bounds on the wrong side": ("crossed", "sum"),
        "most iterations": ("iterations", "max"),
    }
    return markdown(found.groupby("solver", sort=False).agg(**columns), ".1e")
