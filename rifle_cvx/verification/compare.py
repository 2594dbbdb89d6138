"""Run every solver on one problem, and check that its bounds agree with those of the reference."""

import time
from dataclasses import dataclass
from typing import NamedTuple

from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.selection import references_for, solvers_for
from rifle_cvx.formulations.solve import solve_quietly
from rifle_cvx.verification.verify import MAX_REFERENCE_DIM

# With many columns each iteration is a large eigendecomposition, and a slow solver's own limit would take many minutes.
_WIDE_MAX_ITER = 500


class _SolverCall(NamedTuple):
    """The arguments with which one solver is run."""

    solver: str
    conic_solver: str | None = None
    max_iter: int | None = None


class SolverComparisonRow(NamedTuple):
    """One solver's result. `gap` is its duality gap, and `difference` is its value less the reference's.

    `verdict` is "agrees", "disagrees", or "unfinished" for bounds that are true but not yet close.
    """

    solver: str
    value: float
    gap: float
    difference: float
    status: str
    iterations: int
    seconds: float
    verdict: str


@dataclass(frozen=True)
class SolverComparison:
    """The results of all the solvers on one problem. The first row is the reference."""

    rows: list[SolverComparisonRow]
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether no solver contradicts the reference, and both it and "auto" reached the tolerance."""
        verdicts = {row.solver: row.verdict for row in self.rows}
        if "disagrees" in verdicts.values():
            return False
        return self.rows[0].verdict == "agrees" and verdicts.get("auto", "agrees") == "agrees"

    def __str__(self) -> str:
        lines = [f"{'solver':<19}{'value':>17}{'gap':>10}{'difference':>12}{'iterations':>12}{'seconds':>9}  verdict"]
        for row in self.rows:
            verdict = row.verdict if row.status == "optimal" else f"{row.verdict} ({row.status})"
            lines.append(
                f"{row.solver:<19}{row.value:>17.10g}{row.gap:>10.1e}{row.difference:>12.1e}"
                f"{row.iterations:>12}{row.seconds:>9.3f}  {verdict}"
            )
        outcome = "OK: no solver contradicts" if self.ok else "FAILED: agreement was not shown with"
        return "\n".join([*lines, "", f"{outcome} the reference, {self.rows[0].solver}."])


def compare_solvers(problem: Problem, tol: float, max_iter: int | None = None) -> SolverComparison:
    """Solve the problem with every solver that applies. `max_iter` limits those other than the references."""
    calls = _solver_calls(problem, max_iter)
    notes = []
    if isinstance(problem, RidgeProblem) and problem.dim > MAX_REFERENCE_DIM:
        limit = max_iter or _WIDE_MAX_ITER
        calls = _with_auto_as_reference(calls, limit)
        notes.append(
            f"With over {MAX_REFERENCE_DIM} terms the reference is the certificate of 'auto', and the other solvers "
            f"stop at {limit} iterations; --max-iter changes that."
        )
    rows = []
    reference = None
    for label, call in calls.items():
        start = time.perf_counter()
        solution = solve_quietly(problem, call.solver, tol=tol, conic_solver=call.conic_solver, max_iter=call.max_iter)
        seconds = time.perf_counter() - start
        if reference is None:
            reference = solution
        row = SolverComparisonRow(
            solver=label,
            value=solution.value,
            gap=solution.gap,
            difference=solution.value - reference.value,
            status=solution.status,
            iterations=solution.n_iter,
            seconds=seconds,
            verdict=_verdict(solution, reference),
        )
        rows.append(row)
    return SolverComparison(rows, tuple(notes))


def _solver_calls(problem: Problem, max_iter: int | None) -> dict[str, _SolverCall]:
    """List the solvers by label, references first. A hand-written solver with several names runs under its first."""
    references = references_for(problem)
    calls = {name: _SolverCall(name) for name in references}
    hand_written = set()
    for name, solver in solvers_for(problem).items():
        if not solver.is_reference and solver not in hand_written:
            hand_written.add(solver)
            calls[name] = _SolverCall(name, max_iter=max_iter)
    if not hand_written:
        # A second conic solver then checks the reference.
        calls["cvxpy-scs"] = _SolverCall(references[0], conic_solver="scs")
    return calls


def _with_auto_as_reference(calls: dict[str, _SolverCall], max_iter: int) -> dict[str, _SolverCall]:
    """Put "auto" first, and limit the iterations of every other solver."""
    others = {label: call._replace(max_iter=max_iter) for label, call in calls.items() if label != "auto"}
    return {"auto": calls["auto"]} | others


def _verdict(solution: Solution, reference: Solution) -> str:
    """Judge a solution. Both intervals should hold the optimum, so disjoint ones are a contradiction."""
    if solution.lower > reference.upper or reference.lower > solution.upper:
        return "disagrees"
    return "agrees" if solution.status == "optimal" else "unfinished"
