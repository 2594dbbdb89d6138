"""Solving a `MarginProblem`, by hand or by the reference, under one certificate."""

from dataclasses import replace

import numpy as np

from rifle_cvx.problems.box import Box
from rifle_cvx.problems.margin import MarginProblem
from rifle_cvx.problems.margin_certificate import MarginCertificate
from rifle_cvx.problems.simplex import weights_by_sorting
from rifle_cvx.problems.solution import MarginSolution
from rifle_cvx.solvers import gradient, newton
from rifle_cvx.solvers.bisection import weights_by_bisection
from rifle_cvx.solvers.feasibility import find_anchor
from rifle_cvx.solvers.logistic import beyond_reach
from rifle_cvx.support.checks import Array
from rifle_cvx.support.threads import serial_blas

HAND_WRITTEN = ("newton", "gradient", "gradient-bisection")
REFERENCE = "cvxpy"
SOLVERS = ("auto", *HAND_WRITTEN, REFERENCE)
# Without a box the reference has only second-order cones, which Clarabel handles at this size.
COLUMN_LIMIT = 1000
# SCS does not improve on a gap this small.
_PAST_SCS = 1e-7


def solve_margin(
    problem: MarginProblem, solver: str, tol: float, max_iter: int | None = None, conic_solver: str | None = None
) -> MarginSolution:
    """ "auto" is "newton" where that applies, and otherwise the reference; `route` says which ran."""
    certificate, obstacle = MarginCertificate(problem, tol), beyond_reach(problem)
    if solver in HAND_WRITTEN and obstacle:
        raise ValueError(f"the solver {solver!r} does not handle {obstacle}; use 'auto' or {REFERENCE!r}")
    with serial_blas(problem.dim):
        if solver == REFERENCE or obstacle:
            route = f"the CVXPY reference on {_run_reference(certificate, conic_solver, max_iter)}"
            limit = max_iter or certificate.n_iter + 1
        elif solver in ("auto", "newton"):
            limit, route = max_iter or newton.MAX_ITER, "newton"
            newton.run_newton(certificate, limit)
        else:
            limit, route = max_iter or gradient.MAX_ITER, solver
            weigh = weights_by_sorting if solver == "gradient" else weights_by_bisection
            gradient.run_gradient(certificate, limit, weigh)
    return certificate.solution(solver, route, out_of_iterations=certificate.n_iter >= limit)


def worst_case(problem: MarginProblem, theta: Array, tol: float) -> tuple[float, float]:
    """Lower and upper bounds on the worst-case loss of θ. They differ only for a covariance box.

    Other solvers meet bounds only up to rounding, so θ may be outside them by `tol`.
    """
    inside = np.append(np.clip(theta[:-1], problem.lower, problem.upper), theta[-1])
    theta = inside if np.abs(inside - theta).max() <= tol else theta
    value = problem.objective(theta)
    if not problem.has_box or not np.isfinite(value):
        return value, value
    from rifle_cvx.verification.conic import greatest_variance  # CVXPY is slow to load

    found = [
        greatest_variance(group.covariance, problem.direction(theta), tol)
        if isinstance(group.covariance, Box)
        else (group.covariance, None)
        for group in problem.groups
    ]
    groups = [replace(group, covariance=each[0]) for group, each in zip(problem.groups, found, strict=True)]
    upper = min(value, problem.objective(theta, [each[1] for each in found]))
    return replace(problem, groups=groups).objective(theta), upper


def _run_reference(certificate: MarginCertificate, conic_solver: str | None, max_iter: int | None) -> str:
    from rifle_cvx.reference.margin import margin_reference  # CVXPY is slow to load
    from rifle_cvx.reference.margin_answer import multiplier_factors, scenarios_of
    from rifle_cvx.verification.conic import attempts, conic_solvers

    problem = certificate.problem
    if problem.has_box:
        names = conic_solvers(problem.dim - 1, conic_solver)
    elif problem.dim - 1 > COLUMN_LIMIT:
        raise ValueError(
            f"the CVXPY reference is limited to {COLUMN_LIMIT} columns, and this problem has {problem.dim - 1}"
        )
    else:
        names = [conic_solver] if conic_solver else ["clarabel", "scs"]
    certificate.anchors = [find_anchor(g.covariance) if isinstance(g.covariance, Box) else None for g in problem.groups]
    reference, used = margin_reference(problem), []
    for name in names:
        used.append(name)
        left = None if max_iter is None else max_iter - certificate.n_iter
        for iterations in attempts(reference.problem, name, certificate.tol, left):
            certificate.n_iter += iterations
            certificate.offer_answer(reference.theta.value, multiplier_factors(problem, reference))
            certificate.offer_scenarios(list(scenarios_of(problem, reference)))
            certificate.record()
            if certificate.closed:
                break
        if (
            certificate.closed
            or certificate.gap <= _PAST_SCS
            or (max_iter is not None and certificate.n_iter >= max_iter)
        ):
            break
    if not np.isfinite(certificate.upper):
        certificate.offer_answer(certificate.theta)
    return ", then ".join(used)
