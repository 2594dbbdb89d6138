"""What "optimal" means, against answers that are known without the package."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import rifle_cvx as rc
from tests.helpers import linear_data, margin_problem, two_classes
from validation.certificates.guarantees import (
    CONSTRAINED_COUNTS,
    CONSTRAINED_FAMILIES,
    FAMILIES,
    check_constrained,
    check_planted,
)

pytestmark = pytest.mark.slow

SOLVERS = ["auto", "admm", "nesterov", "pga", "cvxpy-primal", "cvxpy-dual"]
SUITE = rc.solver_suite()


def multiplied(problem, k):
    if isinstance(problem, rc.RidgeProblem):
        C, b = (rc.Box(k * box.center, k * box.half_width) for box in (problem.C, problem.b))
        return rc.RidgeProblem(C, b, k * problem.ridge)
    groups = [replace(group, weight=k * group.weight) for group in problem.groups]
    return replace(
        problem, groups=groups, **{name: k * getattr(problem, name) for name in ("ridge", "l1", "smoothing")}
    )


@pytest.mark.parametrize("kind", FAMILIES)
def test_planted_optima(kind):
    # About one declared set in fifteen is left uncertified, which six problems cannot tell from one in five.
    count = max(24 if kind.startswith("declared") else 6, FAMILIES[kind].count // 300)
    outcomes = [check_planted(kind, number) for number in range(count)]
    assert not any(
        outcome["bounds on the wrong side"] or outcome["wrong answers called optimal"] for outcome in outcomes
    )
    assert np.mean([outcome["uncertified"] for outcome in outcomes]) < 0.2


@pytest.mark.parametrize("number", range(6))
@pytest.mark.parametrize("kind", CONSTRAINED_FAMILIES)
def test_planted_constraints(kind, number):
    counts = check_constrained(kind, number)
    assert [name for name in CONSTRAINED_COUNTS if counts[name]] == ["problems"]


def test_a_search_that_ends_on_the_edge_of_a_tiny_ball_is_still_inside():
    assert not check_constrained("constraints, a loss of the rows", 93)["infeasible answers returned"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_tiny_moments(solver):
    problem = rc.RidgeProblem(rc.Box([[1e-8]], 0), rc.Box([5e-9], 0), 0)
    assert rc.solve(problem, solver).theta == pytest.approx([0.5], abs=1e-4)
    with pytest.warns(rc.ConvergenceWarning):
        assert rc.solve(problem, lambda _: [-0.2]).status == "inaccurate"
    assert rc.verify(problem, [-0.2], reference=solver).verdict == "suboptimal"


@pytest.mark.parametrize(("centre", "width"), [(0, 1), (1e6, 2e6), (1e6, 1e6)])
def test_an_idle_column_does_not_widen_the_tolerance(centre, width):
    problem = rc.RidgeProblem(rc.Box(np.eye(2), 0), rc.Box([4e-4, centre], [0, width]), 0)
    assert rc.verify(problem, [-4e-4, 0]).verdict == "suboptimal"
    assert rc.verify(problem, [4e-4, 0]).allowed == pytest.approx(1e-6 * 4e-4**2)
    assert rc.verify(problem, [4e-4, 0]).ok


def test_zero_is_certified_and_an_idle_column_does_not_hide_a_wrong_answer():
    problem = rc.RidgeProblem(rc.Box(np.eye(2), 0), rc.Box([1e-4, 0], [2e-4, 1e6]), 0)
    assert rc.solve(problem).status == "optimal"
    assert [rc.verify(problem, [theta, 0]).ok for theta in (0, 1e-12, 1e-4)] == [True, True, False]


@pytest.mark.parametrize(
    "problem",
    [
        *(SUITE[name] for name in ("well conditioned", "zero is optimal", "PSD constraint binds", "idle column")),
        margin_problem(0, l1=0.01, smoothing=0.1, lower=-0.1),
        margin_problem(1, loss=rc.Loss.named("hinge"), box=0.3),
        margin_problem(2, loss=rc.Loss.named("quantile:0.2"), residual=True, distribution="any"),
    ],
)
def test_multiplying_a_problem_changes_no_verdict(problem):
    best = rc.solve(problem, tol=1e-7)
    for k in (1e-30, 3e-10, 7e9):
        scaled = multiplied(problem, k)
        assert rc.solve(scaled, tol=1e-7).value == pytest.approx(k * best.value, rel=2e-7, abs=0)
        assert [rc.verify(scaled, best.theta + step).verdict for step in (0, 0.01)] == ["optimal", "suboptimal"]


@pytest.mark.parametrize(("factor", "offset"), [(1e-10, 0), (1e10, 0), (1, 1e3), (1, -0.3)])
@pytest.mark.parametrize("expression", [lambda u: cp.pos(1 - u), lambda u: cp.exp(-u)])
def test_a_loss_may_be_in_any_unit_and_from_any_origin(expression, factor, offset):
    plain = margin_problem(0, d=2, k=1, loss=rc.Loss("plain", expression))
    loss = rc.Loss("moved", lambda u: factor * expression(u) + offset)
    moved, theta = replace(plain, loss=loss, ridge=factor * plain.ridge), rc.solve(plain).theta
    assert rc.verify(moved, theta).ok
    assert rc.verify(moved, theta + 0.01).verdict == "suboptimal"


def test_the_hinge_is_solved_for_its_true_expectation():
    def true_loss(w):
        k = (1 - 2 * w) / w
        return w * (k * norm.cdf(k) + norm.pdf(k)) + 1e-3 * w * w

    best = minimize_scalar(true_loss, bounds=(1, 3), options={"xatol": 1e-10})
    groups = [rc.Group(rc.Box([2.0 * sign], 0), [[1.0]], weight=0.5, sign=sign) for sign in (1, -1)]
    problem = rc.MarginProblem(groups, ridge=1e-3, loss=rc.Loss.named("hinge"))
    solution = rc.solve(problem)
    assert solution.theta[0] == pytest.approx(best.x, abs=1e-3) and best.x == pytest.approx(2.005, abs=1e-3)
    assert solution.lower <= best.fun <= solution.upper
    assert rc.verify(problem, [1.385, 0]).verdict == "suboptimal"
    statement = rc.reference.margin_reference(problem)
    assert best.fun - 1e-5 < statement.problem.solve("CLARABEL") < best.fun + 1e-7
    assert statement.theta.value[0] == pytest.approx(best.x, abs=0.02)


ORDINARY = {
    "exponential": (lambda u: cp.exp(-u), False),
    "cubed hinge": (lambda u: cp.pos(1 - u) ** 3, False),
    "kinked exponential": (lambda u: cp.maximum(cp.exp(-u), 1 - 2 * u), False),
    "declared logistic": (lambda u: cp.log_sum_exp(cp.vstack([-u, np.zeros(u.shape)]), axis=0), False),
    "probit": (lambda u: -cp.log_normcdf(u), False),
    "power": (lambda u: cp.power(cp.abs(u), 1.5), True),
    "quartic": (lambda u: u**4, True),
    "pseudo-Huber": (lambda u: cp.norm(cp.vstack([u, np.ones(u.shape)]), axis=0) - 1, True),
    "linex": (lambda u: cp.exp(u) - u - 1, True),
    "log cosh": (lambda u: cp.logistic(2 * u) - u - np.log(2), True),
    "dead zone": (lambda u: cp.pos(cp.abs(u) - 0.5), True),
    "stacked lines": (lambda u: cp.max(cp.vstack([-u, 2 * u - 1]), axis=0), True),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_expressions_fit_and_certify(name):
    expression, residual = ORDINARY[name]
    X, y = linear_data(d=3)[:2] if residual else two_classes(d=3)
    model = (rc.RobustRegressor if residual else rc.RobustClassifier)(loss=expression, radius=0.5, ridge=0.01)
    assert model.fit(X, y).solution_.status == "optimal"


def test_a_bound_that_cannot_be_proved_is_not_claimed():
    """The expectation of exp(exp(u)) is infinite for any spread, though no node of a rule would show it."""
    loss = rc.Loss("explosive", lambda u: cp.exp(cp.exp(cp.abs(u) / 100)))
    with pytest.warns(rc.ConvergenceWarning):
        solution = rc.solve(margin_problem(0, d=2, k=1, loss=loss, residual=True))
    assert solution.status == "inaccurate" and solution.upper == np.inf


@pytest.mark.parametrize("loss", ["absolute", "huber", ORDINARY["power"][0]])
def test_an_optimum_of_zero_is_certified(loss):
    solution = rc.RobustRegressor(loss=loss).fit(linear_data(d=2)[0], np.full(300, 3.0)).solution_
    assert (solution.status, solution.lower, solution.upper) == ("optimal", 0, 0)
