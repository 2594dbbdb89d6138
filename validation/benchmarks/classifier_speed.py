"""The default classification solver against its reference, at equal certified accuracy."""

from functools import partial

import numpy as np

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked
from validation.harness.report import geometric_mean, markdown
from validation.harness.timing import typical_seconds

TOL = 1e-6


def margin_problem(d: int, k: int, radius: float, seed: int) -> rc.MarginProblem:
    """Build the paper's classification problem on two normal classes in `d` columns, with 40% MCAR.

    Each class has `k` covariance matrices.
    """
    rng = np.random.default_rng(seed)
    labels = np.arange(40 * d) % 2
    table = rng.normal(size=(40 * d, d)) @ (np.eye(d) + rng.normal(size=(d, d)) / d**0.5)
    table += np.outer(labels, rng.normal(size=d) * 3 / d**0.5)
    options = {"moments": "em", "covariance": "per-class", "tails": "none", "ridge": 0.01}
    return rc.RobustClassifier(radius=radius, n_covariances=k, **options).fit(masked(table, 0.4, seed), labels).problem_


def classifier_speed(datasets: Datasets, d: int, k: int, radius: float, seed: int) -> Task:
    """Return each solver's optimal value and time on one problem."""
    problem = margin_problem(d, k, radius, seed)
    results = {}
    for solver in ("auto", "gradient", "cvxpy"):
        call = partial(rc.solve, problem, solver, tol=TOL)
        results[f"{solver} value"] = call().value
        results[f"{solver} ms"] = 1e3 * typical_seconds(call)
    return results


def run(bench: Bench) -> str:
    """Report the times, and how far the solvers' values differ."""
    tasks = grid(d=[bench.pick(50, 4)], k=[bench.pick(10, 2)], radius=[0.25, 1.0], seed=range(bench.pick(3, 1)))
    results = bench.table(classifier_speed, tasks).set_index(["d", "k", "radius", "seed"])
    values = results.filter(like="value")
    largest_difference = (values.max(axis=1) - values.min(axis=1)).max()
    table = results.filter(like="ms").assign(ratio=results["cvxpy ms"] / results["auto ms"])
    return (
        f"{markdown(table, '.1f')}\n\nThe default is {geometric_mean(table['ratio']):.0f} times as fast as the "
        f"reference (geometric mean). Values differ by at most {largest_difference:.1e}."
    )
