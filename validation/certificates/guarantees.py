"""The certificates against answers that are known without them, at scales from 1e-10 to 1e10.

Each planted problem is solved, and every bound in its history is compared with the known optimum in exact arithmetic.
A problem is seeded by its family's name and its number, so any one of them can be built again alone.
"""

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
    MARGIN_FORMULAS,
    RESIDUAL_FORMULAS,
    planted_classes,
    planted_residual,
    planted_zero,
)
from validation.certificates.planted_sets import planted_ball, planted_declaration, planted_wasserstein
from validation.harness.bench import Bench, Task
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

# Results are saved by the task, so a killed run loses at most this many problems.
_PROBLEMS_PER_TASK = 100
# The default tolerances of `solve` and `verify`, which their answers are held to.
_SOLVE_TOL = 1e-8
_VERIFY_TOL = 1e-6
# `verify` solves to a twentieth of its own tolerance.
_REFERENCE_TOL = _VERIFY_TOL / 20
# These are stopped early to save time. Their bounds must be true wherever they stop.
_SLOW_SOLVER_MAX_ITER = 1000
_SLOW_SOLVERS = ("admm", "nesterov", "pga", "gradient")
COUNTS = ("problems", "bounds on the wrong side", "wrong answers called optimal", "uncertified")


class PlantedFamily(NamedTuple):
    """A generator of planted problems, the solvers that take turns on them, and how many a full run checks."""

    make: Callable[[np.random.Generator], planted.PlantedProblem]
    solvers: tuple[str, ...]
    count: int


class ConstrainedFamily(NamedTuple):
    """A generator of planted problems with constraints, and how many a full run checks."""

    make: Callable[[np.random.Generator], planted_constraints.PlantedConstrainedProblem]
    count: int


def _any_ridge(rng: np.random.Generator) -> planted.PlantedProblem:
    """Plant a ridge problem of a random family."""
    makers = (planted.separate_columns, planted.near_singular, planted.planted_corner, planted.planted_binding)
    return makers[rng.integers(4)](rng)


def _any_margin_problem(names: list[str], rng: np.random.Generator, *, boxed: bool = False) -> planted.PlantedProblem:
    """Plant a margin problem with one of the named losses. With `boxed`, its covariances lie in boxes."""
    name = names[rng.integers(len(names))]
    if name in RESIDUAL_FORMULAS:
        return planted_residual(rng, name, boxed=boxed)
    return planted_zero(rng, name) if rng.random() < 0.1 else planted_classes(rng, name, boxed=boxed)


_PIECEWISE = ["hinge", "squared-hinge", "squared", "absolute", "quantile:0.875", "huber"]
FAMILIES = {
    "ridge, separate columns": PlantedFamily(planted.separate_columns, ("auto",), 25_000),
    "ridge, near-singular centre": PlantedFamily(planted.near_singular, ("auto",), 25_000),
    "ridge, a corner of the box": PlantedFamily(planted.planted_corner, ("auto",), 25_000),
    "ridge, PSD constraint binds": PlantedFamily(planted.planted_binding, ("auto",), 5_000),
    "ridge, the paper's solvers": PlantedFamily(_any_ridge, ("admm", "nesterov", "pga"), 2_400),
    "ridge, the references": PlantedFamily(_any_ridge, ("cvxpy-dual", "cvxpy-primal"), 1_200),
    "logistic": PlantedFamily(partial(_any_margin_problem, ["logistic"]), ("auto",), 12_000),
    "logistic, other solvers": PlantedFamily(partial(_any_margin_problem, ["logistic"]), ("gradient", "cvxpy"), 400),
    "piecewise losses": PlantedFamily(partial(_any_margin_problem, _PIECEWISE), ("auto",), 2_600),
    "exp(−u) and |u|^1.5": PlantedFamily(partial(_any_margin_problem, ["exponential", "power"]), ("auto",), 400),
    "any distribution": PlantedFamily(
        partial(_any_margin_problem, ["any hinge", "any quantile:0.875"]), ("auto",), 600
    ),
    "other losses, by the reference": PlantedFamily(
        partial(_any_margin_problem, [*_PIECEWISE, "exponential", "power"]), ("cvxpy",), 600
    ),
    "covariance boxes": PlantedFamily(
        partial(_any_margin_problem, [*MARGIN_FORMULAS, *RESIDUAL_FORMULAS], boxed=True), ("auto",), 400
    ),
    "Frobenius balls": PlantedFamily(planted_ball, ("auto",), 3_000),
    "Wasserstein balls": PlantedFamily(planted_wasserstein, ("auto",), 3_000),
    "declared sets, penalties and constraints": PlantedFamily(planted_declaration, ("cvxpy-dual", "cvxpy-primal"), 400),
}

CONSTRAINED_COUNTS = (*COUNTS[:3], "infeasible answers accepted", "infeasible answers returned", "uncertified")
CONSTRAINED_FAMILIES = {
    "constraints, known moments": ConstrainedFamily(planted_constraints.constrained_moments, 17_500),
    "constraints, declared sets": ConstrainedFamily(planted_constraints.constrained_set, 600),
    "constraints, a loss of the residual": ConstrainedFamily(planted_constraints.constrained_residual, 800),
    "constraints, a loss of the rows": ConstrainedFamily(planted_constraints.constrained_rows, 800),
    "constraints, logistic": ConstrainedFamily(planted_constraints.constrained_classes, 300),
}


def _problem_rng(kind: str, number: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(kind.encode()), number])


def _has_false_bound(case: planted.PlantedProblem, solution: rc.Solution, loss: Fraction) -> bool:
    """Say whether any bound is on the wrong side of the optimum, or the last upper one is below the answer's loss."""
    lowest_upper = case.optimum - _rounding_slack(case)
    crossed = any(step.lower > case.optimum or step.upper < lowest_upper for step in solution.history)
    return crossed or solution.upper < loss


def _perturbed_answer(case: planted.PlantedProblem, rng: np.random.Generator) -> np.ndarray:
    """Return the optimal θ with relative errors of a random size, on either side of what `verify` accepts."""
    guess = case.theta * (1 + 10 ** rng.uniform(-7, 0.5) * rng.normal(size=len(case.theta)))
    if isinstance(case.problem, rc.MomentProblem) and case.problem.constraints is not None:
        # The planted loss is the problem's only where the weights keep their sum.
        guess += np.mean(case.theta - guess)
    return guess


def check_planted(kind: str, number: int) -> Counter[str]:
    """Solve one problem at the default tolerance, and count what went wrong.

    For every tenth problem, `verify` is also handed a perturbed answer.
    """
    rng = _problem_rng(kind, number)
    family = FAMILIES[kind]
    case = family.make(rng)
    solver = family.solvers[number % len(family.solvers)]
    max_iter = _SLOW_SOLVER_MAX_ITER if solver in _SLOW_SOLVERS else None
    with warnings.catch_warnings(action="ignore", category=rc.ConvergenceWarning):
        solution = rc.solve(case.problem, solver, max_iter=max_iter)
    loss = case.loss(solution.theta)
    is_optimal = solution.status == "optimal"
    false_bound = _has_false_bound(case, solution, loss)
    wrong_answer = is_optimal and loss - case.optimum > _SOLVE_TOL * case.size
    if number % 10 == 0:
        guess = _perturbed_answer(case, rng)
        report = rc.verify(case.problem, guess, reference="auto")
        guess_loss = case.loss(guess)
        false_bound |= report.value < guess_loss
        wrong_answer |= report.ok and guess_loss - case.optimum > _VERIFY_TOL * case.size
    outcomes = {
        "problems": True,
        "bounds on the wrong side": false_bound,
        "wrong answers called optimal": wrong_answer,
        "uncertified": not is_optimal,
    }
    return Counter({name: int(happened) for name, happened in outcomes.items()})


def check_constrained(kind: str, number: int) -> Counter[str]:
    """Hand `verify` an infeasible answer, and check the solution that it compares that answer with."""
    constrained = CONSTRAINED_FAMILIES[kind].make(_problem_rng(kind, number))
    case = constrained.planted
    report = rc.verify(case.problem, constrained.infeasible, reference="auto")
    solution = report.reference
    loss = case.loss(solution.theta)
    is_optimal = solution.status == "optimal"
    outcomes = {
        "problems": True,
        "bounds on the wrong side": _has_false_bound(case, solution, loss),
        "wrong answers called optimal": is_optimal and loss - case.optimum > _REFERENCE_TOL * case.size,
        "infeasible answers accepted": report.ok,
        "infeasible answers returned": not constrained.is_feasible(solution.theta),
        "uncertified": not is_optimal,
    }
    return Counter({name: int(happened) for name, happened in outcomes.items()})


def _rounding_slack(case: planted.PlantedProblem) -> Fraction:
    """Return how far an upper bound may truly lie below the planted optimum.

    That is 0 for ridge. Elsewhere a planted answer or an equality is rounded.
    """
    return Fraction(0 if isinstance(case.problem, rc.RidgeProblem) else 1e-12 * case.size)


def certificates(datasets: Datasets, part: str, kind: str, first: int, count: int) -> Task:
    """Total the outcomes of `count` problems of a family. `part` is only there for `--only` to select."""
    total = sum((check_planted(kind, number) for number in range(first, first + count)), Counter())
    return {name: total[name] for name in COUNTS}


def constraints(datasets: Datasets, part: str, kind: str, first: int, count: int) -> Task:
    """Total the outcomes of `count` constrained problems of a family."""
    total = sum((check_constrained(kind, number) for number in range(first, first + count)), Counter())
    return {name: total[name] for name in CONSTRAINED_COUNTS}


def _table(bench: Bench, measure: Callable[..., Task], sizes: dict[str, int], counts: tuple[str, ...]) -> str:
    """Check `sizes[kind]` problems of each family, and report the totals of the outcomes named in `counts`."""
    tasks = [
        {"part": measure.__name__, "kind": name, "first": first, "count": bench.pick(_PROBLEMS_PER_TASK, 1)}
        for name, size in sizes.items()
        for first in range(0, bench.pick(size, 1), _PROBLEMS_PER_TASK)
    ]
    # The families advance together, so that a run which is cut short has a share of each.
    tasks.sort(key=lambda task: task["first"] / sizes[task["kind"]])
    results = bench.table(measure, tasks)
    if results.empty:
        return ""
    table = results.groupby("kind", sort=False)[list(counts)].sum()
    table.loc["all"] = table.sum()
    table.index = table.index.str.replace("|", "\\|")
    return markdown(table.assign(uncertified=table["uncertified"] / table["problems"]), ".2%")


def run(bench: Bench) -> str:
    """Report the two tables. `--only part=constraints` or `--only part=certificates` computes one of them."""
    sizes = {name: family.count for name, family in FAMILIES.items()}
    constrained_sizes = {name: family.count for name, family in CONSTRAINED_FAMILIES.items()}
    tables = [
        _table(bench, certificates, sizes, COUNTS),
        _table(bench, constraints, constrained_sizes, CONSTRAINED_COUNTS),
    ]
    return "\n\n".join(table for table in tables if table)
