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
    """Solve the CVXPY dual, ten times as accurately as the solvers that are compared with it."""
    return rc.solve(real_problem(datasets, data, moments, radius), "cvxpy-dual", tol=TOL / 10)


def solver_agreement(datasets: Datasets, data: str, moments: str, radius: float, solver: str) -> Task:
    """Compare a solver's value with the reference's, and see whether any of its bounds crosses the reference's."""
    with warnings.catch_warnings(action="ignore", category=rc.ConvergenceWarning):
        reference = _reference(datasets, data, moments, radius)
        solution = rc.solve(real_problem(datasets, data, moments, radius), solver, tol=TOL)
    crossed = any(step.lower > reference.upper or step.upper < reference.lower for step in solution.history)
    return {
        "optimal": solution.status == "optimal",
        "difference": abs(solution.value / reference.value - 1),
        "crossed": crossed,
        "iterations": solution.n_iter,
    }


def run(bench: Bench) -> str:
    """Report each solver's agreement over all the problems."""
    solvers = ["auto", "admm", "nesterov", "pga", "cvxpy-primal", "cvxpy-dual"]
    results = bench.table(solver_agreement, problem_grid(bench, DATA[:4], solver=solvers))
    columns = {
        "problems": ("optimal", "size"),
        "certified optimal": ("optimal", "sum"),
        "largest relative difference": ("difference", "max"),
        "bounds on the wrong side": ("crossed", "sum"),
        "most iterations": ("iterations", "max"),
    }
    return markdown(results.groupby("solver", sort=False).agg(**columns), ".1e")
