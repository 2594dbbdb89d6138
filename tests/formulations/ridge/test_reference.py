import cvxpy as cp
import numpy as np
import pytest

import rifle_cvx as rc
from tests.helpers import plain_optimum

PROBLEM = rc.solver_suite()["PSD constraint binds"]


@pytest.mark.parametrize("statement", [rc.reference.ridge_primal, rc.reference.ridge_dual])
def test_users_can_solve_the_cvxpy_problem_themselves(statement):
    problem = statement(PROBLEM).problem
    assert isinstance(problem, cp.Problem)
    assert problem.solve(solver="CLARABEL") == pytest.approx(plain_optimum(PROBLEM), rel=1e-6)


def test_the_duals_multipliers_obey_the_theorem():
    dual, primal = rc.reference.ridge_dual(PROBLEM), rc.reference.ridge_primal(PROBLEM)
    assert dual.H is None
    dual.problem.solve(solver="CLARABEL")
    primal.problem.solve(solver="CLARABEL")
    C, b = primal.C.value, primal.b.value
    np.testing.assert_allclose((C + PROBLEM.ridge * np.eye(5)) @ dual.theta.value, b, atol=1e-3)
    assert np.linalg.eigvalsh(dual.H)[0] > -1e-7
    assert dual.H.trace() > 0.01
    slacks = C, C - PROBLEM.C.lower, PROBLEM.C.upper - C, b - PROBLEM.b.lower, PROBLEM.b.upper - b
    multipliers = dual.H, dual.A.value, dual.B.value, dual.d.value, dual.e.value
    for slack, multiplier in zip(slacks, multipliers, strict=True):
        assert abs(np.sum(slack * multiplier)) < 1e-5


@pytest.mark.parametrize("form", ["cvxpy-primal", "cvxpy-dual"])
@pytest.mark.parametrize("conic_solver", ["clarabel", "scs"])
def test_each_form_on_each_conic_solver(form, conic_solver):
    solution = rc.solve(PROBLEM, form, conic_solver=conic_solver, tol=1e-6)
    assert solution.route == conic_solver
    assert solution.value == pytest.approx(plain_optimum(PROBLEM), rel=1e-6)


def test_an_early_answer_from_scs_is_not_believed():
    with pytest.warns(rc.ConvergenceWarning):
        solution = rc.solve(PROBLEM, "cvxpy-dual", conic_solver="scs", max_iter=2)
    assert solution.status == "max_iter"
    assert solution.lower <= plain_optimum(PROBLEM) <= solution.upper


def test_a_problem_too_large_for_the_reference_is_refused():
    large = rc.RidgeProblem(rc.Box(np.eye(101), 0.1), rc.Box(np.ones(101), 0.1), 0.1)
    with pytest.raises(ValueError, match="clarabel is limited to 100 columns"):
        rc.solve(large, "cvxpy-dual", conic_solver="clarabel")
