"""`check_solver`: somebody's solver against a suite of hard problems."""

from collections.abc import Mapping
from dataclasses import dataclass

from rifle_cvx._utils.checks import check_number
from rifle_cvx._utils.interrupts import interrupts_unwrapped, interrupts_watched
from rifle_cvx.core.problem import Problem
from rifle_cvx.formulations.answers import read_theta
from rifle_cvx.formulations.selection import check_problem
from rifle_cvx.formulations.solve import UserSolver
from rifle_cvx.verification.suite import solver_suite
from rifle_cvx.verification.verify import Verification, verify


@dataclass(frozen=True)
class SolverCheck:
    """For each problem by name, its `Verification`, or the error that the solver raised."""

    results: dict[str, Verification | Exception]

    @property
    def failures(self) -> list[str]:
        return [name for name, found in self.results.items() if isinstance(found, Exception) or not found.ok]

    @property
    def ok(self) -> bool:
        return not self.failures

    def __str__(self) -> str:
        total, width = len(self.results), max(map(len, self.results))
        lines = [f"{'OK' if self.ok else 'FAILED'}: {total - len(self.failures)} of {total} problems solved"]
        for name, found in self.results.items():
            outcome = (
                f"{'error':<10}  {type(found).__name__}: {found}"
                if isinstance(found, Exception)
                else f"{found.verdict:<10}  off by {found.suboptimality:.1e}, allowed {found.allowed:.1e}"
            )
            lines.append(f"  {name:<{width}}  {outcome}")
        return "\n".join(lines)

    __repr__ = __str__


def check_solver(
    solver: UserSolver, *, problems: Mapping[str, Problem] | None = None, tol: float = 1e-6, seed: int = 0
) -> SolverCheck:
    """Call `solver(problem)` for coefficients on each problem, and `verify` them.

    `problems` maps names to problems; None is `solver_suite(seed=seed)`, whose `loss=` gives margin problems.
    """
    if not callable(solver):
        raise TypeError(f"solver must be a function from a problem to its coefficients; got {solver!r}")
    check_number("tol", tol, positive=True)
    if problems is None:
        problems = solver_suite(seed=seed)
    if not isinstance(problems, Mapping) or not problems:
        raise ValueError("problems must map at least one name to a problem")
    results: dict[str, Verification | Exception] = {}
    for name, problem in problems.items():
        check_problem(problem)
        try:
            with interrupts_watched(), interrupts_unwrapped():
                answer = read_theta(problem, solver(problem))
        except Exception as error:  # One crash should not hide what the other problems show.
            results[str(name)] = error
        else:
            results[str(name)] = verify(problem, answer, tol=tol)
    return SolverCheck(results)
