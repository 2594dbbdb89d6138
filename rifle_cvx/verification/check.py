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
    """The result of `check_solver`. Printing it gives one line for each problem.

    Attributes
    ----------
    results : dict
        For each problem by name, its `Verification`, or the error that the solver raised.
    """

    results: dict[str, Verification | Exception]

    @property
    def failures(self) -> list[str]:
        """The names of the problems on which the solver raised an error, or was not shown to be optimal."""
        return [name for name, result in self.results.items() if isinstance(result, Exception) or not result.ok]

    @property
    def ok(self) -> bool:
        """Whether the solver solved every problem."""
        return not self.failures

    def __str__(self) -> str:
        total = len(self.results)
        width = max(map(len, self.results))
        heading = "OK" if self.ok else "FAILED"
        lines = [f"{heading}: {total - len(self.failures)} of {total} problems solved"]
        for name, result in self.results.items():
            if isinstance(result, Exception):
                outcome = f"{'error':<10}  {type(result).__name__}: {result}"
            else:
                outcome = f"{result.verdict:<10}  off by {result.suboptimality:.1e}, allowed {result.allowed:.1e}"
            lines.append(f"  {name:<{width}}  {outcome}")
        return "\n".join(lines)

    __repr__ = __str__


def check_solver(
    solver: UserSolver, *, problems: Mapping[str, Problem] | None = None, tol: float = 1e-6, seed: int = 0
) -> SolverCheck:
    """Run a solver on a suite of problems, and `verify` each of its answers.

    Parameters
    ----------
    solver : callable
        A function from a problem to its coefficients, or to a `Solution`.
    problems : mapping, optional
        The problems by name. The default is ``solver_suite(seed=seed)``, whose ``loss=`` gives margin problems.
    tol : float, default 1e-6
        The suboptimality allowed, relative to the size of each optimum.
    seed : int, default 0
        The seed of the default suite.

    Returns
    -------
    SolverCheck
        The `results` by problem, the names of the `failures`, and whether all is `ok`.

    Examples
    --------
    >>> import rifle_cvx as rc
    >>> problem = rc.RidgeProblem(rc.Box([[1.0]], 0.5), rc.Box([1.0], 0.2), ridge=0.5)
    >>> rc.check_solver(lambda problem: [0.0], problems={"one column": problem}).failures
    ['one column']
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
