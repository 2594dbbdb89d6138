"""Every solver on one problem, beside the reference."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

from rifle_cvx.verification.solve import HAND_WRITTEN, REFERENCES, solve_quietly

# Rounding in the bounds themselves, relative to the value.
_ROUNDING = 1e-11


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

    @property
    def ok(self) -> bool:
        verdicts = {row.solver: row.verdict for row in self.rows}
        return "disagrees" not in verdicts.values() and verdicts["auto"] == self.rows[0].verdict == "agrees"

    def __str__(self) -> str:
        lines = [f"{'solver':<13}{'value':>17}{'gap':>10}{'difference':>12}{'iterations':>12}{'seconds':>9}  verdict"]
        for row in self.rows:
            verdict = row.verdict if row.status == "optimal" else f"{row.verdict} ({row.status})"
            lines.append(
                f"{row.solver:<13}{row.value:>17.10g}{row.gap:>10.1e}{row.difference:>12.1e}"
                f"{row.iterations:>12}{row.seconds:>9.3f}  {verdict}"
            )
        outcome = "OK: no solver contradicts" if self.ok else "FAILED: agreement was not shown with"
        return "\n".join([*lines, "", f"{outcome} the reference, {self.rows[0].solver}."])


def compare_solvers(problem: Any, tol: float, max_iter: int | None = None) -> Comparison:
    rows, reference = [], None
    for solver in (*reversed(REFERENCES), *HAND_WRITTEN):
        start = time.perf_counter()
        found = solve_quietly(problem, solver, tol=tol, max_iter=None if solver in REFERENCES else max_iter)
        seconds = time.perf_counter() - start
        reference = reference or found
        size = max(1.0, abs(reference.value))
        crossed = max(found.lower - reference.upper, reference.lower - found.upper) > _ROUNDING * size
        verdict = "disagrees" if crossed else "agrees" if found.status == "optimal" else "unfinished"
        difference = found.value - reference.value
        rows.append(Row(solver, found.value, found.gap, difference, found.status, found.n_iter, seconds, verdict))
    return Comparison(rows)
