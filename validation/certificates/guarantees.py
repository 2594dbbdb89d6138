"""The certificates against answers that are known without them, at scales from 1e-10 to 1e10."""

import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

import rifle_cvx as rc
from validation.certificates import planted, planted_constraints
from validation.certificates.planted_margins import (
    OF_MARGIN,
    OF_RESIDUAL,
    planted_classes,
    planted_residual,
    planted_zero,
)
from validation.certificates.planted_sets import planted_ball, planted_declaration, planted_wasserstein
from validation.harness.bench import Bench, Task
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

_BATCH = 100
# `verify` solves to a twentieth of its own tolerance.
_REFERENCE_TOL = 1e-6 / 20
_SLOW_SOLVERS = ("admm", "nesterov", "pga", "gradient")
COUNTS = ("problems", "bounds on the wrong side", "wrong answers called optimal", "uncertified")


class Kind(NamedTuple):
    make: Callable[[np.random.Generator], planted.Planted]
    solvers: tuple[str, ...]
    count: int


def _any_ridge(rng: np.random.Generator) -> planted.Planted:
    makers = (planted.separate_columns, planted.near_singular, planted.planted_corner, planted.planted_binding)
    return makers[rng.integers(4)](rng)


def _any_of(names: list[str], rng: np.random.Generator, *, boxed: bool = False) -> planted.Planted:
    name = names[rng.integers(len(names))]
    if name in OF_RESIDUAL:
        return planted_residual(rng, name, boxed=boxed)
    return planted_zero(rng, name) if rng.random() < 0.1 else planted_classes(rng, name, boxed=boxed)


_PIECEWISE = ["hinge", "squared-hinge", "squared", "absolute", "quantile:0.875", "huber"]
KINDS = {
    "ridge, separate columns": Kind(planted.separate_columns, ("auto",), 25_000),
    "ridge, near-singular centre": Kind(planted.near_singular, ("auto",), 25_000),
    "ridge, a corner of the box": Kind(planted.planted_corner, ("auto",), 25_000),
    "ridge, PSD constraint binds": Kind(planted.planted_binding, ("auto",), 5_000),
    "ridge, the paper's solvers": Kind(_any_ridge, ("admm", "nesterov", "pga"), 2_400),
    "ridge, the references": Kind(_any_ridge, ("cvxpy-dual", "cvxpy-primal"), 1_200),
    "logistic": Kind(partial(_any_of, ["logistic"]), ("auto",), 12_000),
    "logistic, other solvers": Kind(partial(_any_of, ["logistic"]), ("gradient", "cvxpy"), 400),
    "piecewise losses": Kind(partial(_any_of, _PIECEWISE), ("auto",), 2_600),
    "exp(−u) and |u|^1.5": Kind(partial(_any_of, ["exponential", "power"]), ("auto",), 400),
    "any distribution": Kind(partial(_any_of, ["any hinge", "any quantile:0.875"]), ("auto",), 600),
    "other losses, by the reference": Kind(partial(_any_of, [*_PIECEWISE, "exponential", "power"]), ("cvxpy",), 600),
    "covariance boxes": Kind(partial(_any_of, [*OF_MARGIN, *OF_RESIDUAL], boxed=True), ("auto",), 400),
    "Frobenius balls": Kind(planted_ball, ("auto",), 3_000),
    "Wasserstein balls": Kind(planted_wasserstein, ("auto",), 3_000),
    "declared sets, penalties and constraints": Kind(planted_declaration, ("cvxpy-dual", "cvxpy-primal"), 400),
}

CONSTRAINED_COUNTS = (*COUNTS[:3], "infeasible answers accepted", "infeasible answers returned", "uncertified")
CONSTRAINED_KINDS = {
    "constraints, known moments": (planted_constraints.constrained_moments, 17_500),
    "constraints, declared sets": (planted_constraints.constrained_set, 600),
    "constraints, a loss of the residual": (planted_constraints.constrained_residual, 800),
    "constraints, a loss of the rows": (planted_constraints.constrained_rows, 800),
    "constraints, logistic": (planted_constraints.constrained_classes, 300),
}


def check_one(kind: str, number: int) -> Counter[str]:
    """Solve one problem at the default tolerance. Now and then `verify` is also handed an answer near its limit."""
    rng = np.random.default_rng([zlib.crc32(kind.encode()), number])
    make, solvers, _ = KINDS[kind]
    case, solver = make(rng), solvers[number % len(solvers)]
    with warnings.catch_warnings(action="ignore", category=rc.ConvergenceWarning):
        found = rc.solve(case.problem, solver, max_iter=1000 if solver in _SLOW_SOLVERS else None)
    loss = case.loss(found.theta)
    crossed = any(step.lower > case.optimum or step.upper < case.optimum - _slack(case) for step in found.history)
    crossed |= found.upper < loss
    wrong = found.status == "optimal" and loss - case.optimum > 1e-8 * case.size
    if number % 10 == 0:
        guess = case.theta * (1 + 10 ** rng.uniform(-7, 0.5) * rng.normal(size=len(case.theta)))
        if isinstance(case.problem, rc.MomentProblem) and case.problem.constraints is not None:
            # The planted loss is the problem's only where the weights keep their sum.
            guess += np.mean(case.theta - guess)
        report, loss = rc.verify(case.problem, guess, reference="auto"), case.loss(guess)
        crossed |= report.value < loss
        wrong |= report.ok and loss - case.optimum > 1e-6 * case.size
    return Counter(dict(zip(COUNTS, map(int, (1, crossed, wrong, found.status != "optimal")), strict=True)))


def check_constrained(kind: str, number: int) -> Counter[str]:
    """Hand `verify` an infeasible answer, and check the solution that it compares that answer with."""
    make, _ = CONSTRAINED_KINDS[kind]
    case, outside, allows = make(np.random.default_rng([zlib.crc32(kind.encode()), number]))
    report = rc.verify(case.problem, outside, reference="auto")
    solution = report.reference
    loss = case.loss(solution.theta)
    lowest_upper = case.optimum - _slack(case)
    crossed = any(step.lower > case.optimum or step.upper < lowest_upper for step in solution.history)
    is_optimal = solution.status == "optimal"
    outcomes = {
        "problems": True,
        "bounds on the wrong side": crossed or solution.upper < loss,
        "wrong answers called optimal": is_optimal and loss - case.optimum > _REFERENCE_TOL * case.size,
        "infeasible answers accepted": report.ok,
        "infeasible answers returned": not allows(solution.theta),
        "uncertified": not is_optimal,
    }
    return Counter({name: int(happened) for name, happened in outcomes.items()})


def _slack(case: planted.Planted) -> Fraction:
    """Beyond ridge, a planted answer or an equality is rounded, so an upper bound may truly beat it by a hair."""
    return Fraction(0 if isinstance(case.problem, rc.RidgeProblem) else 1e-12 * case.size)


def certificates(datasets: Datasets, part: str, kind: str, first: int, count: int) -> Task:
    total = sum((check_one(kind, number) for number in range(first, first + count)), Counter())
    return {name: total[name] for name in COUNTS}


def constraints(datasets: Datasets, part: str, kind: str, first: int, count: int) -> Task:
    total = sum((check_constrained(kind, number) for number in range(first, first + count)), Counter())
    return {name: total[name] for name in CONSTRAINED_COUNTS}


def _table(bench: Bench, measure: Callable[..., Task], sizes: dict[str, int], counts: tuple[str, ...]) -> str:
    tasks = [
        {"part": measure.__name__, "kind": name, "first": first, "count": bench.pick(_BATCH, 1)}
        for name, size in sizes.items()
        for first in range(0, bench.pick(size, 1), _BATCH)
    ]
    # The kinds advance together, so that a run which is cut short has a share of each.
    tasks.sort(key=lambda task: task["first"] / sizes[task["kind"]])
    results = bench.table(measure, tasks)
    if results.empty:
        return ""
    table = results.groupby("kind", sort=False)[list(counts)].sum()
    table.loc["all"] = table.sum()
    table.index = table.index.str.replace("|", "\\|")
    return markdown(table.assign(uncertified=table["uncertified"] / table["problems"]), ".2%")


def run(bench: Bench) -> str:
    """`--only part=constraints` or `--only part=certificates` computes one of the two tables."""
    tables = [
        _table(bench, certificates, {name: kind.count for name, kind in KINDS.items()}, COUNTS),
        _table(bench, constraints, {name: size for name, (_, size) in CONSTRAINED_KINDS.items()}, CONSTRAINED_COUNTS),
    ]
    return "\n\n".join(table for table in tables if table)
