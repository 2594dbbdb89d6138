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
    """The paper's model on two normal classes with 40% of the cells masked."""
    rng = np.random.default_rng(seed)
    labels = np.arange(40 * d) % 2
    table = rng.normal(size=(40 * d, d)) @ (np.eye(d) + rng.normal(size=(d, d)) / d**0.5)
    table += np.outer(labels, rng.normal(size=d) * 3 / d**0.5)
    options = {"moments": "em", "covariance": "per-class", "tails": "none", "ridge": 0.01}
    return rc.RobustClassifier(radius=radius, n_covariances=k, **options).fit(masked(table, 0.4, seed), labels).problem_


def classifier_speed(datasets: Datasets, d: int, k: int, radius: float, seed: int) -> Task:
    problem, found = margin_problem(d, k, radius, seed), {}
    for solver in ("auto", "gradient", "cvxpy"):
        call = partial(rc.solve, problem, solver, tol=TOL)
        found |= {f"{solver} value": call().value, f"{solver} ms": 1e3 * typical_seconds(call)}
    return found


def run(bench: Bench) -> str:
    tasks = grid(d=[bench.pick(50, 4)], k=[bench.pick(10, 2)], radius=[0.25, 1.0], seed=range(bench.pick(3, 1)))
    found = bench.table(classifier_speed, tasks).set_index(["d", "k", "radius", "seed"])
    values = found.filter(like="value")
    table = found.filter(like="ms").assign(ratio=found["cvxpy ms"] / found["auto ms"])
    return (
        f"{markdown(table, '.1f')}\n\nThe default is {geometric_mean(table['ratio']):.0f} times as fast as the "
        f"reference (geometric mean). Values differ by at most {(values.max(axis=1) - values.min(axis=1)).max():.1e}."
    )
