"""Running a CVXPY reference, and putting its answer through the same certificate as any other."""

import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from rifle_cvx.problems.box import Box
from rifle_cvx.problems.certificate import Certificate, best_response, made_feasible
from rifle_cvx.problems.margin import Covariances
from rifle_cvx.problems.psd import positive_factor
from rifle_cvx.problems.scaling import equilibrate
from rifle_cvx.reference import ridge_dual, ridge_primal
from rifle_cvx.solvers.feasibility import find_anchor
from rifle_cvx.support.checks import Array

# Clarabel's memory grows as d⁴, and SCS's time as d³ per iteration.
_CLARABEL_PREFERRED_UP_TO = 30
COLUMN_LIMITS = {"clarabel": 100, "scs": 1000}
_SCS_MAX_ITER = 50_000
_FORMS: dict[str, Any] = {"cvxpy-primal": ridge_primal, "cvxpy-dual": ridge_dual}


def conic_solvers(dim: int, choice: str | None) -> list[str]:
    """The solvers to try in turn. Refuses a problem too large for them before memory is spent."""
    names = [choice] if choice else ["clarabel", "scs"] if dim <= _CLARABEL_PREFERRED_UP_TO else ["scs"]
    if dim > COLUMN_LIMITS[names[0]]:
        raise ValueError(
            f"the CVXPY reference on {names[0]} is limited to {COLUMN_LIMITS[names[0]]} columns, and this "
            f"problem has {dim}; the solver 'auto' gives a certificate at any size"
        )
    return names


def attempts(problem: cp.Problem, name: str, tol: float, max_iter: int | None) -> Iterator[int]:
    """Solve at ever tighter settings, yielding the iterations of each run that left an answer.

    The solver's own status is not trusted, so its warnings about accuracy are dropped too.
    """
    budget = max_iter or (200 if name == "clarabel" else _SCS_MAX_ITER)
    for eps in (tol * 1e-3,) if name == "clarabel" else (tol, tol / 30, tol / 1e3, tol / 3e4):
        eps = max(eps, 1e-13)
        options: dict[str, Any] = (
            {"max_iter": budget, "tol_gap_abs": eps, "tol_gap_rel": eps, "tol_feas": eps}
            if name == "clarabel"
            else {"max_iters": budget, "eps_abs": eps, "eps_rel": eps}
        )
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="Solution may be inaccurate")
                warnings.filterwarnings("ignore", category=RuntimeWarning)
                problem.solve(solver=name.upper(), warm_start=True, **options)
        except cp.SolverError:
            return
        if any(variable.value is None for variable in problem.variables()):
            return
        yield problem.solver_stats.num_iters
        budget -= problem.solver_stats.num_iters
        if budget <= 0:
            return


def run_reference(certificate: Certificate, form: str, names: list[str], max_iter: int | None) -> str:
    """Offer the reference's answers until the certificate closes. Returns the solvers that ran."""
    problem = certificate.problem
    scaled = equilibrate(problem, best_response(problem, certificate.C, problem.b.center)[0])
    used = []
    for name in names:
        used.append(name)
        statement = _FORMS[form](scaled)
        left = None if max_iter is None else max_iter - certificate.n_iter
        for iterations in attempts(statement.problem, name, certificate.tol, left):
            theta, factor, C, b = statement.answer()
            certificate.n_iter += iterations
            certificate.offer_dual(*scaled.original_dual(theta, factor))
            certificate.offer_dual(*scaled.original_dual(theta, factor[:, :0]))
            certificate.offer_primal(*scaled.original_primal(C, b))
            certificate.record()
            if certificate.closed:
                break
        if certificate.closed or (max_iter is not None and certificate.n_iter >= max_iter):
            break
    return ", then ".join(used)


def greatest_variance(box: Box, v: Array, tol: float) -> tuple[Covariances, Array | None]:
    """A PSD matrix of the box that about maximises v'Σv, and a factor of the multiplier that proves it."""
    anchor, matrix = find_anchor(box), cp.Variable(box.center.shape, symmetric=True)
    psd = matrix >> 0
    problem = cp.Problem(cp.Maximize(v @ matrix @ v), [psd, matrix >= box.lower, matrix <= box.upper])
    next(attempts(problem, conic_solvers(len(v), None)[0], tol, None), None)
    feasible = None if matrix.value is None else made_feasible(box, matrix.value, anchor)
    if feasible is None:
        return Covariances(np.zeros_like(box.center)), None
    return Covariances(feasible), positive_factor(psd.dual_value)
