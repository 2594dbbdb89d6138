"""Every solver on one problem, beside the reference."""

import time
from dataclasses import dataclass
from typing import NamedTuple

from rifle_cvx.core.problem import Problem
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.selection import references_for, solvers_for
from rifle_cvx.formulations.solve import solve_quietly
from rifle_cvx.verification.verify import REFERENCE_UP_TO

# On a wide problem an iteration is an eigendecomposition, and a slow solver's own limit would take many minutes.
_WIDE_MAX_ITER = 500
# A solver's name, its conic solver, and its limit on iterations.
Entry = tuple[str, str | None, int | None]


class Row(NamedTuple):
    """`verdict` is "agrees", "disagrees", or "unfinished" for bounds that are true but not yet close."""

    solver: str
    value: float
    gap: float
    difference: float
    status: str
    iterations: int
    seconds: float
    verdict: str


@dataclass(frozen=True)
class Comparison:
    """The first row is the reference."""

    rows: list[Row]
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        verdicts = {row.solver: row.verdict for row in self.rows}
        return (
            "disagrees" not in verdicts.values() and verdicts.get("auto", "agrees") == self.rows[0].verdict == "agrees"
        )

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


def _entrants(problem: Problem, max_iter: int | None) -> dict[str, Entry]:
    """The references first. Where no hand-written solver applies, a second conic solver checks the reference."""
    references, solvers = references_for(problem), solvers_for(problem)
    first_names = {solver: name for name, solver in reversed(solvers.items()) if not solver.is_reference}
    others: dict[str, Entry] = {name: (name, None, max_iter) for name in solvers if name in first_names.values()}
    exact: dict[str, Entry] = {name: (name, None, None) for name in references}
    return exact | (others or {"cvxpy-scs": (references[0], "scs", None)})


def compare_solvers(problem: Problem, tol: float, max_iter: int | None = None) -> Comparison:
    entrants, rows, notes, reference = _entrants(problem, max_iter), [], [], None
    if isinstance(problem, RidgeProblem) and problem.dim > REFERENCE_UP_TO:
        first, most = entrants.pop("auto"), max_iter or _WIDE_MAX_ITER
        entrants = {"auto": first} | {solver: (name, conic, most) for solver, (name, conic, _) in entrants.items()}
        notes.append(
            f"With over {REFERENCE_UP_TO} terms the reference is the certificate of 'auto', and the other solvers "
            f"stop at {most} iterations; --max-iter changes that."
        )
    for solver, (name, conic_solver, limit) in entrants.items():
        start = time.perf_counter()
        found = solve_quietly(problem, name, tol=tol, conic_solver=conic_solver, max_iter=limit)
        seconds = time.perf_counter() - start
        reference = reference or found
        crossed = found.lower > reference.upper or reference.lower > found.upper
        verdict = "disagrees" if crossed else "agrees" if found.status == "optimal" else "unfinished"
        difference = found.value - reference.value
        rows.append(Row(solver, found.value, found.gap, difference, found.status, found.n_iter, seconds, verdict))
    return Comparison(rows, tuple(notes))
