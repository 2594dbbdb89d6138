"""The solvers for norm balls against CVXPY + SCS, and declared losses against the built-in logistic loss."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

import rifle_cvx as rc
from rifle_cvx.formulations.moment.reference.statement import ball_statement, penalty_of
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
# SCS is stopped here to keep the study short, which can only understate its time.
_SCS_SECONDS = 20


def _dual_statement(problem: rc.MomentProblem) -> cp.Problem:
    """State the semidefinite dual, which serves for any set."""
    return rc.reference.moment_dual(problem).problem


def _closed_form_statement(problem: rc.MomentProblem) -> cp.Problem:
    """State the second-order cone program that a ball's closed form gives, with the weights in standard units."""
    statement, _ = ball_statement(problem, penalty_of(problem), stretch=1.0)
    return statement


def _scs_seconds(state: Callable[[rc.MomentProblem], cp.Problem], problem: rc.MomentProblem) -> float:
    """Time stating a problem and solving it once with SCS, at its default accuracy and with no certificate."""
    with warnings.catch_warnings(action="ignore"):
        seconds, _ = timed(lambda: state(problem).solve("SCS", time_limit_secs=_SCS_SECONDS))
    return seconds


def ball_seconds(datasets: Datasets, kind: str, d: int) -> Task:
    """Time our solver and SCS on least squares over a ball. `kind` names the ball's class."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(10 * d, d + 1)) @ (np.eye(d + 1) + rng.normal(size=(d + 1, d + 1)) / d**0.5)
    ball = getattr(rc, kind)(rows.T @ rows / len(rows), 0.1)
    # Each call gets a new copy of the ball, so that none gains from what an earlier one cached.
    ours = typical_seconds(lambda: rc.solve(rc.MomentProblem(replace(ball), ridge=0.05)))
    problem = rc.MomentProblem(ball, ridge=0.05)
    return {
        "ours, ms": 1e3 * ours,
        "SCS on the dual / ours": _scs_seconds(_dual_statement, problem) / ours,
        "SCS on the closed form / ours": _scs_seconds(_closed_form_statement, problem) / ours,
    }


def loss_seconds(datasets: Datasets, d: int, k: int, radius: float, seed: int, tol: float) -> Task:
    """Return the time with each declared loss, over the time with the built-in logistic loss."""
    problem = margin_problem(d, k, radius, seed)
    built_in = typical_seconds(partial(rc.solve, problem, tol=tol))
    declared = {name: replace(problem, loss=rc.Loss(name, expression)) for name, expression in LOSSES.items()}
    return {name: typical_seconds(partial(rc.solve, variant, tol=tol)) / built_in for name, variant in declared.items()}


def run(bench: Bench) -> str:
    """Report one table for the balls and one for the losses."""
    balls = bench.table(ball_seconds, grid(kind=["Ball", "Wasserstein"], d=[bench.pick(100, 3)]))
    sizes = {"d": [bench.pick(60, 3)], "k": [bench.pick(10, 2)], "seed": range(bench.pick(2, 1))}
    losses = bench.table(loss_seconds, grid(radius=[0.25, 1.0], tol=bench.pick([1e-6, 1e-8], [1e-6]), **sizes))
    ratios = losses.groupby("tol")[list(LOSSES)].agg([geometric_mean, "max"]).stack()
    return f"{markdown(balls.set_index(['kind', 'd']), '.1f')}\n\n{markdown(ratios, '.1f')}"
