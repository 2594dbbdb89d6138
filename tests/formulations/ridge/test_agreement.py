"""One harness for every solver: agreement, feasibility, stationarity and complementarity."""

from functools import cache

import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_wine

import rifle_cvx as rc
from rifle_cvx.formulations.ridge.suite import paper_example
from tests.helpers import moment_problem, plain_optimum, random_problem, with_gaps

SOLVERS = ["auto", "admm", "nesterov", "pga", "cvxpy-primal", "cvxpy-dual"]
SUITE = rc.solver_suite()
REAL = {
    f"{load.__name__} {method} {radius}": (load, method, radius)
    for load in (load_diabetes, load_wine)
    for method in ("pairwise", "em")
    for radius in (0.25, 1.0)
}


@cache
def case(name):
    if name in REAL:
        load, method, radius = REAL[name]
        problem = moment_problem(with_gaps(np.column_stack(load(return_X_y=True)), 0.5), method, radius)
    else:
        problem = SUITE[name] if name in SUITE else random_problem(name)
    if name in ("tiny units", "huge units"):
        k = problem.C.center[0, 0]
        C, b = (rc.Box(box.center / k, box.half_width / k) for box in (problem.C, problem.b))
        return problem, k * plain_optimum(rc.RidgeProblem(C, b, problem.ridge / k))
    if name in ("idle column", "near-duplicate columns"):
        return problem, -problem.b.center @ np.linalg.solve(problem.C.center, problem.b.center)
    if name == "badly scaled":
        return problem, rc.solve(problem, "cvxpy-dual", tol=1e-9).value
    return problem, plain_optimum(problem)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", [*SUITE, *REAL, *range(16)])
def test_solvers_agree_and_prove_it(name, solver):
    problem, optimum = case(name)
    solution = rc.solve(problem, solver, tol=1e-6)
    noise = 3e-8 * (abs(optimum) if name in ("tiny units", "idle column") else max(1, abs(optimum)))
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(optimum, rel=1e-6, abs=noise)
    assert all(step.lower - noise <= optimum <= step.upper + noise for step in solution.history)

    C, b, theta, H = solution.C, solution.b, solution.theta, solution.H
    root = np.sqrt(C.diagonal())
    assert (problem.C.lower <= C).all() and (C <= problem.C.upper).all()
    assert (problem.b.lower <= b).all() and (b <= problem.b.upper).all()
    assert np.linalg.eigvalsh(C / np.outer(root, root))[0] >= -1e-12
    assert np.linalg.eigvalsh(H * np.outer(root, root))[0] >= -1e-12

    curvature, G = C + problem.ridge * np.eye(problem.dim), np.outer(theta, theta) + H
    response = np.linalg.solve(curvature, b)
    upper = np.sum(problem.C.center * G + problem.C.half_width * np.abs(G)) + problem.ridge * theta @ theta
    upper += 2 * (problem.b.half_width @ np.abs(theta) - problem.b.center @ theta)
    assert solution.lower == pytest.approx(-b @ response, rel=1e-9, abs=1e-12)
    assert solution.upper == pytest.approx(upper, rel=1e-9, abs=1e-12)
    assert (theta - response) @ curvature @ (theta - response) <= solution.gap + 1e-10
    assert np.sum(C * H) <= solution.gap + 1e-10


@pytest.mark.parametrize(("ridge", "value"), [(0.1, -41.21748), (1, -20.50823)])
def test_the_papers_example(ridge, value):
    assert rc.solve(paper_example(ridge)).value == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_closed_forms(solver):
    one = rc.RidgeProblem(rc.Box([[2.0]], 0.5), rc.Box([-3.0], 1.0), 0.5)
    assert rc.solve(one, solver).value == pytest.approx(-(2.0**2) / 3.0, rel=1e-8)
    exact = SUITE["zero half-widths"]
    ridge_fit = np.linalg.solve(exact.C.center + exact.ridge * np.eye(exact.dim), exact.b.center)
    np.testing.assert_allclose(rc.solve(exact, solver).theta, ridge_fit, atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_answer_does_not_depend_on_the_targets_units(solver, unit):
    problem, optimum = case("PSD constraint binds")
    b = rc.Box(problem.b.center * unit, problem.b.half_width * unit)
    solution = rc.solve(rc.RidgeProblem(problem.C, b, problem.ridge), solver, tol=1e-6)
    assert solution.value / unit**2 == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_ridge(solver):
    problem = rc.RidgeProblem(SUITE["sparse answer"].C, SUITE["sparse answer"].b, 0.0)
    assert rc.solve(problem, solver, tol=1e-6).value == pytest.approx(plain_optimum(problem), rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_running_out_of_iterations_warns_and_keeps_true_bounds(solver):
    problem, optimum = case("PSD constraint binds, larger")
    with pytest.warns(rc.ConvergenceWarning, match="ran out of iterations .* gap is .* tol=1e-08"):
        solution = rc.solve(problem, solver, max_iter=2)
    assert solution.status == "max_iter"
    assert solution.lower <= optimum <= solution.upper


@pytest.mark.parametrize("solver", ["pga", "nesterov"])
def test_the_box_only_relaxation_is_a_different_problem(solver):
    problem, optimum = case("PSD constraint binds")
    relaxed = rc.solve(problem, solver, psd=False, tol=1e-7)
    assert relaxed.value == pytest.approx(plain_optimum(problem, psd=False), rel=1e-6)
    assert relaxed.value > optimum + 1e-3


def test_auto_takes_each_of_its_routes():
    routes = {rc.solve(case(name)[0]).route for name in [*SUITE, *REAL, *range(16)]}
    assert routes == {"first witness", "witness search", "admm"}


@pytest.mark.parametrize("seed", range(3))
def test_auto_on_working_sets_matches_the_reference(seed):
    """The PSD constraint binds among a few columns of a wider problem."""
    core, d = rc.solver_suite(seed=seed)["PSD constraint binds"], 24
    C, width, b = np.eye(d), np.full((d, d), 0.02), np.full(d, 0.01)
    C[:5, :5], width[:5, :5], b[:5] = core.C.center, core.C.half_width, core.b.center
    problem = rc.RidgeProblem(rc.Box(C, width), rc.Box(b, 0.02), core.ridge)
    solution = rc.solve(problem)
    assert solution.route == "admm"
    assert solution.value == pytest.approx(plain_optimum(problem), rel=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "newton"}, "solver must be one of 'auto'"),
        ({"tol": 0}, "tol must be a finite number above 0"),
        ({"max_iter": 0}, "max_iter must be a whole number"),
        ({"rho": 1.0}, "rho applies only to the solver 'admm'"),
        ({"psd": False}, "psd=False applies only"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rc.solve(SUITE["one column"], **options)
