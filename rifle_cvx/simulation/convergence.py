"""A study of convergence: each solver's certified duality gap, against its iterations and its time."""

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
from rifle_cvx.simulation.regressors import Regressor, fit_copy, last_step
from rifle_cvx.simulation.runner.settings import as_list
from rifle_cvx.simulation.study import (
    Mechanism,
    Study,
    build_plan,
    distinct_names,
    encode_outcome,
    fitted_rates,
    means_with_intervals,
    outcome_table,
    plot_band,
    run_replications,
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
    """Trace each solver's duality gap on the `problem_` that `estimator` builds from each sample.

    Parameters
    ----------
    design : Design or callable, optional
        As in `coverage_study`. The default is `normal_design(20, correlation=0.9)`.
    missing : callable, default `mcar`
        The missingness mechanism, a function (array, rate, generator) → incomplete table.
    n : int, default 500
        The sample size.
    rate : float, default 0.4
        The rate of missingness.
    estimator : regressor, optional
        What builds the problems. The default is the paper's robust ridge regression.
    solvers : str, callable or a sequence of them, optional
        The default is every hand-written solver.
    tol : float, default 1e-9
        The relative duality gap at which a solver stops.
    max_iter : int, default 1024
        The limit on a solver's iterations.
    replications : int, default 10
        The number of problems.
    random_state : int, default 0
        The seed of the whole study.
    n_jobs, client, progress : optional
        As in `simulate`. Parallel runs disturb the times.

    Returns
    -------
    Study
        The duality gap at iterations 1, 2, 4 and so on, with the fitted rates of convergence in `rates`.
    """
    design = normal_design(20, correlation=0.9) if design is None else Design.of(design)
    estimator = RobustRegressor(moments="pairwise", radius=1.0, ridge=0.1) if estimator is None else estimator
    named: list[str | UserSolver] = [] if solvers is None else as_list("solvers", solvers)

    def trial(table: Array, seed: int) -> dict[str, float]:
        return _duality_gaps(last_step(fit_copy(estimator, table, seed)), named, tol, max_iter)

    plan = build_plan(design, missing, [{"n": n, "rate": rate}], {"convergence": trial}, random_state)
    results, notes = run_replications(plan, replications, None, Workers(n_jobs, client), progress)
    outcomes = outcome_table(results, "solver", "iteration").drop(columns=["n", "rate"])
    keys = ["solver", "iteration"]
    table = means_with_intervals(outcomes.assign(value=np.log(outcomes["value"])), keys)
    table[["estimate", "low", "high"]] = np.exp(table[["estimate", "low", "high"]])
    table["seconds"] = outcomes.groupby(keys, sort=False, dropna=False)["seconds"].median().to_numpy()
    rates = fitted_rates(outcomes[outcomes["value"] > tol], ["solver"], "iteration", "replication")
    rates["paper_slope"] = rates["solver"].map(PAPER_SLOPES)
    return Study(
        f"Convergence over {replications} problems", table, outcomes, "\n".join([_EXPLANATION, *notes]), _draw, rates
    )


def _duality_gaps(model: Regressor, solvers: Sequence[str | UserSolver], tol: float, max_iter: int) -> dict[str, float]:
    """Trace each solver on the model's problem, and encode the traces for the runner."""
    problem = getattr(model, "problem_", None)
    if not isinstance(problem, RidgeProblem | MarginProblem):
        raise TypeError(f"this {type(model).__name__} builds no single problem_ for the solvers to be compared on")
    usual = ("gradient", "newton") if isinstance(problem, MarginProblem) else ("pga", "nesterov", "admm", "auto")
    traces = [_trace_solver(problem, solver, tol, max_iter) for solver in solvers or usual]
    results: dict[str, float] = {}
    for name, trace in zip(distinct_names(trace.solver for trace in traces), traces, strict=True):
        for point in trace.points:
            results |= encode_outcome(name, point.iteration, value=max(point.relative_gap, tol), seconds=point.seconds)
    return results


class _TracePoint(NamedTuple):
    """A solver's progress. `iteration` is NaN for a callable, which reports only its final answer."""

    iteration: float
    seconds: float
    relative_gap: float


class _SolverTrace(NamedTuple):
    solver: str
    points: list[_TracePoint]


def _trace_solver(
    problem: RidgeProblem | MarginProblem, solver: str | UserSolver, tol: float, max_iter: int
) -> _SolverTrace:
    """Solve the problem, and record the relative duality gap at each power of two iterations."""
    solve_quietly(problem, solver, tol=tol, max_iter=2)  # So that loading compiled code is not timed.
    solution = solve_quietly(problem, solver, tol=tol, max_iter=max_iter)
    scale = problem.scale(solution.lower, solution.upper) or 1.0
    if callable(solver):
        # The solution's own time includes the solve that certifies the answer.
        start = time.perf_counter()
        solver(problem)
        return _SolverTrace(solution.solver, [_TracePoint(np.nan, time.perf_counter() - start, solution.gap / scale)])
    points = []
    for power in range(max_iter.bit_length()):
        reached = [step for step in solution.history if step.iteration <= 2**power and np.isfinite(step.gap)]
        if reached:
            points.append(_TracePoint(2**power, reached[-1].seconds, reached[-1].gap / scale))
    return _SolverTrace(solution.solver, points)


def _draw(figure: "Figure", study: Study) -> None:
    """Plot each solver's relative duality gap against iterations and against seconds, on log scales."""
    by_step, by_time = figure.subplots(1, 2, sharey=True)
    floor = study.table["estimate"].min()
    for solver, line in study.table.sort_values("iteration").groupby("solver", sort=False):
        # A line ends at its first point on the floor. The factor 1.001 allows for rounding in the geometric mean.
        line = line[line["estimate"].shift(fill_value=np.inf) > 1.001 * floor]
        colour = plot_band(by_step, line["iteration"], line, str(solver))
        plot_band(by_time, line["seconds"], line, str(solver))
        if solver in PAPER_SLOPES:
            promised = line["estimate"].iloc[0] * line["iteration"] ** PAPER_SLOPES[solver]
            by_step.plot(line["iteration"], promised, ":", color=colour, label=f"{solver}, the paper's rate")
    by_step.set(xlabel="iterations", ylabel="relative gap", xscale="log", yscale="log", ylim=(floor / 3, None))
    by_time.set(xlabel="seconds", xscale="log")
    by_step.legend(fontsize=8)
