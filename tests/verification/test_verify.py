import numpy as np
import pytest

import rifle_cvx as rc
from rifle_cvx.formulations.ridge.solvers.coordinate_descent import minimise_box_bound
from tests.helpers import plain_optimum, plain_worst_case

pytestmark = pytest.mark.slow

SUITE = rc.solver_suite()


def ignores_psd(problem):
    return minimise_box_bound(problem)[0]


def ignores_box(problem):
    return np.linalg.solve(problem.C.center + problem.ridge * np.eye(problem.dim), problem.b.center)


def wrong_sign(problem):
    return -rc.solve(problem).theta


def best_case_b(problem):
    """A sign error inside: b moves to the corner that helps θ."""
    b = problem.b.center + np.sign(rc.solve(problem).theta) * problem.b.half_width
    return rc.solve(rc.RidgeProblem(problem.C, rc.Box(b, 0.0), problem.ridge)).theta


def stops_early(problem):
    return rc.solve(problem, "admm", tol=1e-3).theta


@pytest.mark.parametrize("solver", ["auto", "admm", "nesterov", "cvxpy-primal"])
def test_right_solvers_pass(solver):
    check = rc.check_solver(lambda problem: rc.solve(problem, solver, tol=1e-7), seed=1)
    assert check.ok, check


@pytest.mark.parametrize("mistake", [ignores_box, wrong_sign, best_case_b, stops_early])
def test_classic_mistakes_fail(mistake):
    check = rc.check_solver(mistake)
    assert not check.ok
    assert check.results[check.failures[0]].verdict == "suboptimal"
    assert str(check).startswith("FAILED")


@pytest.mark.parametrize("seed", range(5))
def test_ignoring_the_psd_constraint_fails_just_where_it_binds(seed):
    failures = rc.check_solver(ignores_psd, seed=seed).failures
    assert failures == ["PSD constraint binds", "PSD constraint binds, larger", "indefinite centre"]


@pytest.mark.parametrize("seed", range(20))
def test_the_suite_is_what_its_names_say(seed):
    suite = rc.solver_suite(seed=seed)
    assert np.linalg.eigvalsh(suite["indefinite centre"].C.center)[0] < -0.01
    assert np.linalg.cond(suite["badly scaled"].C.center) > 1e9
    assert not rc.solve(suite["zero is optimal"]).theta.any()
    assert rc.solve(suite["PSD constraint binds"]).H.trace() > 1e-3


def test_a_crash_or_a_malformed_answer_is_reported_per_problem():
    check = rc.check_solver(lambda problem: [0.0] if problem.dim > 1 else 1 / 0)
    assert len(check.failures) == len(SUITE)
    assert "ZeroDivisionError" in str(check)
    assert "theta must have shape (3,)" in str(check)


@pytest.mark.parametrize("name", ["sparse answer", "PSD constraint binds", "indefinite centre"])
@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_suboptimality_is_the_true_excess_loss(name, noise):
    problem = SUITE[name]
    theta = rc.solve(problem).theta + noise * np.random.default_rng(0).normal(size=problem.dim)
    excess = plain_worst_case(problem, theta) - plain_optimum(problem)
    report = rc.verify(problem, theta)
    assert not report.ok
    assert report.least_suboptimality - 1e-6 <= excess <= report.suboptimality + 1e-6
    assert report.suboptimality == pytest.approx(excess, rel=2e-3, abs=1e-6)


def test_small_units_do_not_make_a_wrong_answer_pass():
    problem = SUITE["well conditioned"]
    tiny = rc.RidgeProblem(problem.C, rc.Box(1e-6 * problem.b.center, 1e-6 * problem.b.half_width), 0.1)
    assert not rc.verify(tiny, np.zeros(6)).ok
    assert rc.verify(tiny, rc.solve(tiny)).ok


def test_solve_certifies_a_callable():
    problem = SUITE["PSD constraint binds"]
    assert rc.solve(problem, lambda p: rc.solve(p, tol=1e-10).theta, tol=1e-6).status == "optimal"
    with pytest.warns(rc.ConvergenceWarning, match="'ignores_psd' stopped short"):
        solution = rc.solve(problem, ignores_psd)
    assert solution.status == "inaccurate"
    np.testing.assert_array_equal(solution.theta, ignores_psd(problem))
    assert solution.value == pytest.approx(plain_worst_case(problem, solution.theta), rel=1e-4)
