from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import rifle_cvx as rc
from rifle_cvx.penalties.penalty import Penalty
from tests.helpers import margin_problem

PENALTIES = {
    "group": (lambda w: 0.05 * (cp.norm(w[:2]) + cp.norm(w[2:])), lambda w: [cp.sum(w) == 0.5]),
    "fused": (lambda w: 0.05 * cp.tv(w), lambda w: [cp.diff(w) >= 0]),
    "entropy": (lambda w: -0.05 * cp.sum(cp.entr(w)), None),
    "ball": (None, lambda w: [cp.norm(w) <= 0.2, w[0] >= 0]),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_minorant_is_below_the_penalty_whatever_the_hint(name):
    penalty, rng = Penalty(4, *PENALTIES[name]), np.random.default_rng(0)
    for _ in range(3):
        constant, slope = penalty.minorant(rng.normal(size=4) / 10, rng.normal(size=4), 0.1)
        w = cp.Variable(4)
        value, constraints = penalty.state(w)
        least = cp.Problem(cp.Minimize(value - slope @ w), [*constraints, cp.abs(w) <= 30]).solve("CLARABEL")
        assert constant == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"loss": rc.Loss.named("huber"), "residual": True, "d": 5}])
def test_a_declared_lasso_and_bounds_equal_the_built_in_ones(options):
    built_in = margin_problem(0, l1=0.03, lower=-0.1, **options)
    declared = replace(
        built_in, l1=0.0, lower=-np.inf, penalty=Penalty(4, lambda w: 0.03 * cp.norm1(w), lambda w: [w >= -0.1])
    )
    expected, found = rc.solve(built_in), rc.solve(declared)
    assert found.lower <= expected.upper and expected.lower <= found.upper
    assert rc.verify(declared, expected).ok


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("ridge", [1e-7, 0.01])
def test_margin_problems_certify_under_any_penalty(name, ridge):
    problem = margin_problem(1, ridge=ridge, penalty=Penalty(4, *PENALTIES[name]))
    statement = rc.reference.margin_reference(problem).problem
    assert rc.solve(problem, tol=1e-7).value == pytest.approx(statement.solve("CLARABEL"), rel=1e-5)


def test_a_limit_that_does_not_bind_costs_the_minorant_nothing():
    """Clarabel's own steps stall at some distances from the limit."""
    near = np.array([0.915, 0.294, -0.006])
    for most in np.linspace(2.8, 3.3, 26):
        constant, slope = Penalty(3, None, lambda w, most=most: [3.3 * w <= 3.3 * most]).minorant(0 * near, near, 1.0)
        np.testing.assert_allclose([constant, *slope], 0, atol=1e-9)
