"""The certified gap of each solver against its iterations and its time."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.replication import DaskClient, Workers
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.solve import UserSolver, solve_quietly
from rifle_cvx.simulation.designs import Design, Sampler, normal_design
from rifle_cvx.simulation.missingness import mcar
from rifle_cvx.simulation.peers import Regressor, fitted, last_step
from rifle_cvx.simulation.runner.settings import listed
from rifle_cvx.simulation.study import (
    Mechanism,
    Study,
    band,
    distinct,
    fitted_rates,
    outcomes_of,
    planned,
    replicated,
    terms,
    with_intervals,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The paper proves O(1/ε) iterations for its gradient method, and O(1/√ε) for Nesterov's.
PAPER_SLOPES = {"pga": -1.0, "nesterov": -2.0}
_EXPLANATION = """estimate: the geometric mean of the relative gap, floored at tol. seconds: the median time so far.
slope: of log gap on log iteration, while the gap is above tol. The paper's slopes are worst cases.
A callable reports only its final answer, so it has one row, with no iteration."""


def convergence_study(
    design: Design | Sampler | None = None,
    missing: Mechanism = mcar,
    *,
    n: int = 500,
    rate: float = 0.4,
    estimator: Regressor | None = None,
    solvers: str | UserSolver | Sequence[str | UserSolver] | None = None,
    tol: float = 1e-9,
    max_iter: int = 1024,
    replications: int = 10,
    random_state: int = 0,
    n_jobs: int | None = None,
    client: DaskClient | None = None,
    progress: bool = True,
) -> Study:
    """Solve the `problem_` that `estimator` builds from each sample with each of the named `solvers`.

    None is the paper's recipe, and every hand-written solver. Parallel runs disturb the times. The other
    arguments are as in `coverage_study`.
    """
    design = normal_design(20, correlation=0.9) if design is None else Design.of(design)
    estimator = RobustRegressor(moments="pairwise", radius=1.0, ridge=0.1) if estimator is None else estimator
    named: list[str | UserSolver] = [] if solvers is None else listed("solvers", solvers)

    def trial(table: Array, seed: int) -> dict[str, float]:
        return _gaps(last_step(fitted(estimator, table, seed)), named, tol, max_iter)

    plan = planned(design, missing, [{"n": n, "rate": rate}], {"convergence": trial}, random_state)
    results, notes = replicated(plan, replications, None, Workers(n_jobs, client), progress)
    outcomes = outcomes_of(results, "solver", "iteration").drop(columns=["n", "rate"])
    keys = ["solver", "iteration"]
    table = with_intervals(outcomes.assign(value=np.log(outcomes["value"])), keys)
    table[["estimate", "low", "high"]] = np.exp(table[["estimate", "low", "high"]])
    table["seconds"] = outcomes.groupby(keys, sort=False, dropna=False)["seconds"].median().to_numpy()
    rates = fitted_rates(outcomes[outcomes["value"] > tol], ["solver"], "iteration", "replication")
    rates["paper_slope"] = rates["solver"].map(PAPER_SLOPES)
    return Study(
        f"Convergence over {replications} problems", table, outcomes, "\n".join([_EXPLANATION, *notes]), _draw, rates
    )


def _gaps(model: Regressor, solvers: Sequence[str | UserSolver], tol: float, max_iter: int) -> dict[str, float]:
    if not isinstance(problem := getattr(model, "problem_", None), RidgeProblem | MarginProblem):
        raise TypeError(f"this {type(model).__name__} builds no single problem_ for the solvers to be compared on")
    usual = ("gradient", "newton") if isinstance(problem, MarginProblem) else ("pga", "nesterov", "admm", "auto")
    runs = [_run(problem, solver, tol, max_iter) for solver in solvers or usual]
    results: dict[str, float] = {}
    for name, run in zip(distinct(run.solver for run in runs), runs, strict=True):
        for point in run.points:
            results |= terms(name, point.iteration, value=max(point.relative_gap, tol), seconds=point.seconds)
    return results


class _Point(NamedTuple):
    """`iteration` is NaN for a callable, which reports only its final answer."""

    iteration: float
    seconds: float
    relative_gap: float


class _Run(NamedTuple):
    solver: str
    points: list[_Point]


def _run(problem: RidgeProblem | MarginProblem, solver: str | UserSolver, tol: float, max_iter: int) -> _Run:
    solve_quietly(problem, solver, tol=tol, max_iter=2)  # So that loading compiled code is not timed.
    solution = solve_quietly(problem, solver, tol=tol, max_iter=max_iter)
    scale = problem.scale(solution.lower, solution.upper) or 1.0
    if callable(solver):
        # The solution's own time includes the solve that certifies the answer.
        start = time.perf_counter()
        solver(problem)
        return _Run(solution.solver, [_Point(np.nan, time.perf_counter() - start, solution.gap / scale)])
    points = []
    for power in range(max_iter.bit_length()):
        reached = [step for step in solution.history if step.iteration <= 2**power and np.isfinite(step.gap)]
        if reached:
            points.append(_Point(2**power, reached[-1].seconds, reached[-1].gap / scale))
    return _Run(solution.solver, points)


def _draw(figure: "Figure", study: Study) -> None:
    by_step, by_time = figure.subplots(1, 2, sharey=True)
    floor = study.table["estimate"].min()
    for solver, line in study.table.sort_values("iteration").groupby("solver", sort=False):
        line = line[line["estimate"].shift(fill_value=np.inf) > 1.001 * floor]
        colour = band(by_step, line["iteration"], line, str(solver))
        band(by_time, line["seconds"], line, str(solver))
        if solver in PAPER_SLOPES:
            promised = line["estimate"].iloc[0] * line["iteration"] ** PAPER_SLOPES[solver]
            by_step.plot(line["iteration"], promised, ":", color=colour, label=f"{solver}, the paper's rate")
    by_step.set(xlabel="iterations", ylabel="relative gap", xscale="log", yscale="log", ylim=(floor / 3, None))
    by_time.set(xlabel="seconds", xscale="log")
    by_step.legend(fontsize=8)
