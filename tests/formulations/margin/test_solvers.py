from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import rifle_cvx as rc
from rifle_cvx._utils.simplex import worst_case_simplex_weights
from rifle_cvx.core.numerics.bisection import weights_by_bisection
from rifle_cvx.formulations.margin.certificate import MarginCertificate, MarginWorstCase, WorstCaseComponent
from rifle_cvx.formulations.margin.solvers.newton import approximate_theta
from tests.helpers import margin_problem

pytestmark = pytest.mark.slow

SUITE = rc.solver_suite(loss="logistic")


@pytest.mark.parametrize("name", SUITE)
def test_hand_written_solvers_match_the_reference(name):
    reference = rc.solve(SUITE[name], "cvxpy", tol=1e-6)
    for solver in ("auto", "gradient", "gradient-bisection"):
        result = rc.solve(SUITE[name], solver, tol=1e-6)
        assert result.value == pytest.approx(reference.value, rel=1e-6)
        assert all(step.lower <= reference.upper for step in result.history)
        assert all(step.upper >= reference.lower for step in result.history)


@pytest.mark.parametrize("seed", range(25))
def test_the_default_closes_its_gap(seed):
    rng = np.random.default_rng(seed)
    choices = {"d": [1, 3, 20], "k": [1, 8], "width": [0, 0.1, 2], "ridge": [1e-7, 1e-3, 1], "l1": [0, 0.02]}
    choices |= {"smoothing": [0, 1e-3, 50], "lower": [-np.inf, 0, 0.1]}
    options = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    problem = margin_problem(seed, **options)
    result = rc.solve(problem)
    assert result.status == "optimal"
    assert min(problem.objective(result.theta + 1e-3 * rng.normal(size=problem.dim)) for _ in range(20)) >= result.lower


@pytest.mark.parametrize("solver", ["newton", "gradient", "cvxpy"])
def test_running_out_of_iterations_warns(solver):
    with pytest.warns(rc.ConvergenceWarning, match="ran out of iterations"):
        assert rc.solve(margin_problem(0), solver, max_iter=2).status == "max_iter"


@pytest.mark.parametrize("options", [{}, {"smoothing": 0.1}, {"box": 0.2}, {"loss": rc.Loss.named("hinge")}])
def test_nonsense_never_lifts_the_lower_bound_past_the_optimum(options):
    problem, rng = margin_problem(3, **options), np.random.default_rng(0)
    certificate, optimum = MarginCertificate(problem, 1e-8), rc.solve(problem, tol=1e-6)
    certificate.lower = -np.inf
    for _ in range(30):
        certificate.offer_worst_case(
            MarginWorstCase(
                [
                    WorstCaseComponent(
                        g,
                        rng.random() * 3,
                        group.covariance.center * 2 if problem.has_box else int(rng.integers(3)),
                        optimum.theta[:-1] * 10,
                        rng.normal(),
                        rng.random() * 2,
                    )
                    for g, group in enumerate(problem.groups)
                ]
            )
        )
    assert certificate.weights and certificate.lower <= optimum.upper


@pytest.mark.parametrize("weigh", [worst_case_simplex_weights, weights_by_bisection])
@pytest.mark.parametrize("smoothing", [1e-3, 0.2, 10.0, 1e6])
def test_simplex_weights(weigh, smoothing):
    losses = np.array([0.3, 0.5, 0.1, 0.45])
    expected = minimize(
        lambda p: p @ p - p @ losses / smoothing,
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda p: p.sum() - 1},
        tol=1e-13,
    ).x
    np.testing.assert_allclose(weigh(losses, smoothing), expected, atol=1e-5)
    if smoothing >= 10:
        np.testing.assert_allclose(weigh(losses, smoothing), 0.25 + (losses - losses.mean()) / (2 * smoothing))


def test_hand_written_solvers_refuse_what_they_do_not_cover():
    problem = margin_problem(0, box=0.1)
    with pytest.raises(ValueError, match="does not handle a covariance box"):
        rc.solve(problem, "gradient")
    assert "CVXPY" in rc.solve(problem).route


DECLARED = [
    (rc.Loss("smooth hinge", lambda u: cp.huber(cp.pos(1 - u), 1)), False),
    (rc.Loss("exponential", lambda u: cp.exp(-u)), False),
    (rc.Loss.named("hinge"), False),
    (rc.Loss.named("quantile:0.2"), True),
    (rc.Loss("log cosh", lambda u: cp.logistic(2 * u) - u), True),
]


@pytest.mark.parametrize(("loss", "residual"), DECLARED, ids=lambda item: getattr(item, "name", ""))
def test_hand_written_solvers_run_any_loss(loss, residual, monkeypatch):
    problem = margin_problem(1, loss=loss, residual=residual, l1=0.01, lower=-0.3)
    reference = rc.solve(problem, "cvxpy", tol=1e-7)
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    for solver in ("auto", "gradient"):
        assert rc.solve(problem, solver, tol=1e-6).value == pytest.approx(reference.value, rel=1e-6)
    assert problem.objective(approximate_theta(problem)) == pytest.approx(reference.value, rel=1e-3)


def test_auto_hands_an_optimum_on_a_kink_to_the_reference_and_says_so():
    result = rc.solve(rc.solver_suite(loss="hinge")["unequal classes"])
    assert result.route == "newton, then the CVXPY reference on clarabel"


def test_check_solver_fails_classic_mistakes():
    def without_uncertainty(problem):
        plain = [replace(g, mean=rc.Box(g.mean.center, 0), covariance=g.covariance.matrices[0]) for g in problem.groups]
        return rc.solve(replace(problem, groups=plain))

    assert rc.check_solver(rc.solve, problems=SUITE).ok
    few = {name: SUITE[name] for name in ("per-class covariances", "sparse answer")}
    for mistake in (without_uncertainty, lambda problem: -rc.solve(problem).theta):
        assert rc.check_solver(mistake, problems=few).failures == list(few)


def test_verify_allows_for_the_psd_constraint_of_a_box():
    problem = margin_problem(2, box=1.0, width=0.0)
    theta = rc.solve(problem, tol=1e-6).theta
    assert rc.verify(problem, theta).ok
    assert rc.verify(problem, theta + 0.1).verdict == "suboptimal"


def test_verify_forgives_rounding_at_a_bound_and_no_more():
    problem = SUITE["lasso and bounds"]
    theta = rc.solve(problem).theta
    assert theta[:-1].min() < 1e-9
    assert rc.verify(problem, theta - 1e-8).ok and rc.verify(problem, theta - 1e-3).verdict == "infeasible"
