"""`solve`: one entry to every solver, with one certificate for all."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import check_choice, check_count, check_number
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx.core.certificate import Bounds
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.core.problem import Problem, SolutionT_co
from rifle_cvx.core.solution import Solution
from rifle_cvx.core.solver import Settings
from rifle_cvx.formulations.answers import read_theta, score_answer
from rifle_cvx.formulations.selection import check_problem, check_settings_apply, choose_solvers, formulation_of

# It returns θ or a whole solution. Its argument is of whichever formulation the user's problems are.
UserSolver = Callable[[Any], ArrayLike | Solution]


def solve(
    problem: Problem[SolutionT_co],
    solver: str | UserSolver = "auto",
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    conic_solver: str | None = None,
    rho: float | None = None,
    psd: bool = True,
) -> SolutionT_co:
    """Solve a distributionally robust problem, and certify the answer.

    Parameters
    ----------
    problem : RidgeProblem, MarginProblem, MomentProblem or ScenarioProblem
        The problem.
    solver : str or callable, default "auto"
        A solver's name, or a function that takes the problem and returns θ. Beside "auto", a `RidgeProblem` takes
        "pga", "nesterov", "admm", "cvxpy-primal" and "cvxpy-dual"; a `MarginProblem` takes "newton", "gradient",
        "gradient-bisection" and "cvxpy"; a `MomentProblem` takes "cvxpy-primal", "cvxpy-dual" and "cvxpy"; and a
        `ScenarioProblem` takes "newton" and "cvxpy".
    tol : float, default 1e-8
        The duality gap to reach, relative to the problem's `scale`, which is the size of its optimum.
    max_iter : int, optional
        A limit on iterations. By default each solver has its own.
    conic_solver : {"clarabel", "scs"}, optional
        The solver of a CVXPY reference. By default it is chosen by the problem's size.
    rho : float, optional
        A fixed penalty parameter for "admm". By default it adapts.
    psd : bool, default True
        If False, "pga" or "nesterov" solves the paper's relaxation, which has no PSD constraint. That is a different
        problem, and the certificate is then for it.

    Returns
    -------
    Solution
        The answer, with proved bounds on the optimum.

    Raises
    ------
    InfeasibleBoxError
        If no positive semidefinite matrix lies in the box.

    Warns
    -----
    ConvergenceWarning
        If the status is not "optimal".

    Examples
    --------
    With one column the worst case is C = 1.5 and b = 0.8, so θ = 0.8 / (1.5 + 0.5).

    >>> import rifle_cvx as rc
    >>> problem = rc.RidgeProblem(rc.Box([[1.0]], 0.5), rc.Box([1.0], 0.2), ridge=0.5)
    >>> solution = rc.solve(problem)
    >>> print(solution.status, solution.theta.round(6))
    optimal [0.4]
    """
    solution = solve_quietly(problem, solver, tol=tol, max_iter=max_iter, conic_solver=conic_solver, rho=rho, psd=psd)
    if solution.status != "optimal":
        reason = "ran out of iterations" if solution.status == "max_iter" else "stopped short"
        allowed = tol * problem.scale(solution.lower, solution.upper)
        warnings.warn(
            f"solver {solution.solver!r} {reason} (n_iter={solution.n_iter}): its duality gap is {solution.gap:.3g}, "
            f"and tol={tol:g} allows {allowed:.3g}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution


def solve_quietly(
    problem: Problem[SolutionT_co],
    solver: str | UserSolver,
    *,
    tol: float,
    max_iter: int | None = None,
    conic_solver: str | None = None,
    rho: float | None = None,
    psd: bool = True,
) -> SolutionT_co:
    """Do as `solve` does, without its warning, for callers that report the status themselves."""
    check_problem(problem)
    check_number("tol", tol, positive=True)
    settings = Settings(
        max_iter=0 if max_iter is None else check_count("max_iter", max_iter),
        conic_solver=None if conic_solver is None else check_choice("conic_solver", conic_solver, ("clarabel", "scs")),
        rho=None if rho is None else check_number("rho", rho, positive=True),
        psd=bool(psd),
    )
    if callable(solver):
        solution = _certify_user_solver(problem, solver, tol, settings)
    else:
        solution = _run_named_solver(problem, solver, tol, settings)
    return cast(SolutionT_co, solution)


def _run_named_solver(problem: Problem, name: str, tol: float, settings: Settings) -> Solution:
    """Run the solvers of that name in turn on one certificate, for as long as each allows a fallback."""
    solvers = choose_solvers(name, problem)
    check_settings_apply(name, settings)
    certificate = formulation_of(problem).certificate(problem, tol, settings)
    routes = []
    own_settings = settings
    for solver in solvers:
        own_settings = settings
        if not settings.max_iter and solver.max_iter:
            # The certificate counts the earlier solvers' iterations too, so this solver's limit starts from there.
            own_settings = settings._replace(max_iter=certificate.n_iter + solver.max_iter)
        with serial_blas(problem.dim):
            routes.append(solver.run(certificate, own_settings))
        if certificate.closed or settings.is_out_of_iterations(certificate.n_iter):
            break
        if not solver.allows_fallback(problem):
            break
    out_of_iterations = own_settings.is_out_of_iterations(certificate.n_iter)
    return certificate.solution(name, ", then ".join(routes), out_of_iterations=out_of_iterations)


def _certify_user_solver(problem: Problem, solver: UserSolver, tol: float, settings: Settings) -> Solution:
    """Bound the user's θ from above, and take the lower bound from the optimum that "auto" proves."""
    check_settings_apply(solver, settings)
    bounds = Bounds(problem, tol)
    # The lower bound's own error should use little of the tolerance.
    optimum = solve_quietly(problem, "auto", tol=tol / 10)
    theta = read_theta(problem, solver(problem))
    answer = score_answer(problem, theta, optimum, tol)
    bounds.lower = optimum.lower
    bounds.upper = answer.loss.upper
    name = getattr(solver, "__name__", "callable")
    return replace(optimum, theta=answer.theta, **answer.loss.proof, **bounds.solution_fields(name, "callable"))
