"""`solve`: one entry to every solver, with one certificate for all."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from numpy.typing import ArrayLike

from rifle_cvx.problems.errors import ConvergenceWarning
from rifle_cvx.problems.ridge import check_theta
from rifle_cvx.problems.solution import Bounds, Found, Solution, Solvable
from rifle_cvx.solvers.interface import Settings
from rifle_cvx.solving.choice import Problem, check_heeded, check_problem, choose
from rifle_cvx.solving.feasibility import forgiven, undercuts
from rifle_cvx.solving.worst_case import worst_case
from rifle_cvx.support.checks import Array, check_choice, check_count, check_number
from rifle_cvx.support.threads import serial_blas

# It returns θ or a whole solution. Its argument is of whichever kind the user's problems are.
UserSolver = Callable[[Any], ArrayLike | Solution]


def solve(
    problem: Solvable[Found],
    solver: str | UserSolver = "auto",
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    conic_solver: str | None = None,
    rho: float | None = None,
    psd: bool = True,
) -> Found:
    """Solve a problem and certify the answer. Warns unless the status is "optimal".

    Parameters
    ----------
    solver : "auto", or a callable that takes the problem and returns θ. A `RidgeProblem` also takes "pga",
        "nesterov", "admm", "cvxpy-primal" and "cvxpy-dual". A `MarginProblem` also takes "newton",
        "gradient", "gradient-bisection" and "cvxpy".
    tol : the gap to reach, relative to the problem's `scale`, which is the size of its optimum.
    max_iter : a limit on iterations; None gives each solver its own.
    conic_solver : "clarabel" or "scs", for the CVXPY references; None chooses by size.
    rho : a fixed penalty for "admm"; None adapts it.
    psd : False has "pga" or "nesterov" solve the paper's relaxation, without the PSD constraint.
        That is a different problem, and the certificate is then for it.

    Raises
    ------
    InfeasibleBoxError
        If no PSD matrix lies in the box.
    """
    solution = solve_quietly(
        cast(Problem, problem), solver, tol=tol, max_iter=max_iter, conic_solver=conic_solver, rho=rho, psd=psd
    )
    if solution.status != "optimal":
        reason = "ran out of iterations" if solution.status == "max_iter" else "stopped short"
        warnings.warn(
            f"solver {solution.solver!r} {reason} (n_iter={solution.n_iter}): its gap is {solution.gap:.3g}, "
            f"and tol={tol:g} allows {tol * problem.scale(solution.lower, solution.upper):.3g}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return cast(Found, solution)


def solve_quietly(
    problem: Problem,
    solver: str | UserSolver,
    *,
    tol: float,
    max_iter: int | None = None,
    conic_solver: str | None = None,
    rho: float | None = None,
    psd: bool = True,
) -> Solution:
    """`solve` without its warning, for callers that report the status themselves."""
    check_problem(problem)
    check_number("tol", tol, positive=True)
    settings = Settings(
        0 if max_iter is None else check_count("max_iter", max_iter),
        None if conic_solver is None else check_choice("conic_solver", conic_solver, ("clarabel", "scs")),
        None if rho is None else check_number("rho", rho, positive=True),
        bool(psd),
    )
    if callable(solver):
        check_heeded(solver, settings)
        return _certify_answer(problem, solver, tol)
    solvers = choose(solver, problem)
    check_heeded(solver, settings)
    certificate, routes = None, []
    for chosen in solvers:
        certificate = certificate or chosen.certificate(problem, tol, settings)
        limit = settings.max_iter or (chosen.max_iter and certificate.n_iter + chosen.max_iter)
        with serial_blas(problem.dim):
            routes.append(chosen.run(certificate, settings._replace(max_iter=limit)))
        if certificate.closed or 0 < settings.max_iter <= certificate.n_iter or not chosen.hands_on(problem):
            break
    assert certificate is not None
    return certificate.solution(solver, ", then ".join(routes), out_of_iterations=0 < limit <= certificate.n_iter)


def theta_of(problem: Problem, answer: ArrayLike | Solution) -> Array:
    return check_theta(problem, answer.theta if isinstance(answer, Solution) else answer)


def _certify_answer(problem: Problem, solver: UserSolver, tol: float) -> Solution:
    """The upper bound is for the user's θ. The lower bound is the optimum's, which "auto" proves."""
    bounds, optimum = Bounds(problem, tol), solve_quietly(problem, "auto", tol=tol / 10)
    theta = forgiven(problem, theta_of(problem, solver(problem)), optimum, tol)
    worst = worst_case(problem, theta, optimum, tol)
    bounds.lower = optimum.lower
    bounds.upper = math.inf if undercuts(problem, worst.upper, optimum) else worst.upper
    outcome = bounds.outcome(getattr(solver, "__name__", "callable"), "callable", False)
    return replace(optimum, theta=theta, **worst.proof, **outcome)
