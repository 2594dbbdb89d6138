"""The balls' solvers against CVXPY + SCS, and declared losses against the built-in logistic."""

import warnings
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

import rifle_cvx as rc
from rifle_cvx.formulations.moment.reference.statement import ball_statement
from validation.benchmarks.classifier_speed import margin_problem
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import geometric_mean, markdown
from validation.harness.timing import timed, typical_seconds

LOSSES = {
    "logistic, declared": lambda u: cp.logistic(-u),
    "exponential": lambda u: cp.exp(-u),
    "smooth hinge": lambda u: cp.huber(cp.pos(1 - u), 1),
}
_SCS_SECONDS = 20


def ball_seconds(datasets: Datasets, kind: str, d: int) -> Task:
    """SCS runs once at its default accuracy, proves nothing, and is stopped if it is slow."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(10 * d, d + 1)) @ (np.eye(d + 1) + rng.normal(size=(d + 1, d + 1)) / d**0.5)
    moments, found = getattr(rc, kind)(rows.T @ rows / len(rows), 0.1), {}
    ours = typical_seconds(lambda: rc.solve(rc.MomentProblem(replace(moments), ridge=0.05)))
    problem = rc.MomentProblem(moments, ridge=0.05)
    statements = {
        "dual": lambda: rc.reference.moment_dual(problem).problem,
        "closed form": lambda: ball_statement(problem)[0],
    }
    for name, statement in statements.items():
        with warnings.catch_warnings(action="ignore"):
            seconds, _ = timed(lambda s=statement: s().solve("SCS", time_limit_secs=_SCS_SECONDS))
        found[f"SCS on the {name} / ours"] = seconds / ours
    return {"ours, ms": 1e3 * ours} | found


def loss_seconds(datasets: Datasets, d: int, k: int, radius: float, seed: int, tol: float) -> Task:
    problem = margin_problem(d, k, radius, seed)
    built_in = typical_seconds(partial(rc.solve, problem, tol=tol))
    declared = {name: replace(problem, loss=rc.Loss(name, expression)) for name, expression in LOSSES.items()}
    return {name: typical_seconds(partial(rc.solve, each, tol=tol)) / built_in for name, each in declared.items()}


def run(bench: Bench) -> str:
    balls = bench.table(ball_seconds, grid(kind=["Ball", "Wasserstein"], d=[bench.pick(100, 3)]))
    sizes = {"d": [bench.pick(60, 3)], "k": [bench.pick(10, 2)], "seed": range(bench.pick(2, 1))}
    losses = bench.table(loss_seconds, grid(radius=[0.25, 1.0], tol=bench.pick([1e-6, 1e-8], [1e-6]), **sizes))
    ratios = losses.groupby("tol")[list(LOSSES)].agg([geometric_mean, "max"]).stack()
    return f"{markdown(balls.set_index(['kind', 'd']), '.1f')}\n\n{markdown(ratios, '.1f')}"
