from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import rifle_cvx as rc
from rifle_cvx.formulations.scenario.problem import ScenarioProblem
from rifle_cvx.penalties.penalty import Penalty

pytestmark = pytest.mark.slow

BUILTIN_LOSSES = ["poisson", "logistic", "gamma", "huber", "quantile:0.3"]
TABLES = np.arange(12.0).reshape(2, 3, 2)
Y = np.array([1.0, 2.0, 4.0])


def our_solver(problem):
    return rc.solve(problem, tol=1e-7)


def first_scenario_only(problem):
    return our_solver(replace(problem, tables=problem.tables[:1])).theta


def mean_over_scenarios(problem):
    m, n, d = problem.tables.shape
    row_weights = None if problem.row_weights is None else np.tile(problem.row_weights, m)
    stacked = problem.tables.reshape(1, m * n, d)
    return our_solver(replace(problem, tables=stacked, y=np.tile(problem.y, m), row_weights=row_weights)).theta


@pytest.mark.parametrize("loss", BUILTIN_LOSSES)
def test_our_solver_passes_the_suite(loss):
    suite = rc.solver_suite(loss=loss, scenarios=True)
    check = rc.check_solver(our_solver, problems=suite)
    assert check.ok, check
    assert (our_solver(suite["several scenarios bind"]).weights > 0.01).sum() > 1
    assert our_solver(suite["worst scenario is not the first"]).weights[0] < 0.5


@pytest.mark.parametrize("solver", [first_scenario_only, mean_over_scenarios])
def test_a_solver_that_takes_no_maximum_fails_the_suite(solver):
    check = rc.check_solver(solver, problems=rc.solver_suite(loss="poisson"))
    assert check.results["one scenario"].ok and check.results["identical scenarios"].ok
    assert check.results["worst scenario is not the first"].verdict == "suboptimal"
    assert check.results["several scenarios bind"].verdict == "suboptimal"


def test_only_a_loss_of_the_score_implies_scenarios():
    assert isinstance(rc.solver_suite(loss="gamma")["no ridge"], ScenarioProblem)
    assert all(isinstance(problem, rc.MarginProblem) for problem in rc.solver_suite(loss="logistic").values())


def test_a_declared_loss_gets_targets_that_suit_it():
    loss = rc.Loss.of_score("signed", lambda score, y: cp.logistic(-cp.multiply(y, score)))
    problem = rc.solver_suite(loss=loss)["no ridge"]
    assert set(problem.y) == {-1.0, 1.0}
    assert our_solver(problem).status == "optimal"


def test_the_seed_fixes_the_problems():
    first, again, other = (rc.solver_suite(loss="poisson", seed=seed)["no ridge"].tables for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": True}, "needs a loss"),
        ({"scenarios": True, "loss": "hinge"}, "one of poisson"),
        ({"scenarios": True, "moments": rc.Ball}, "moments must be"),
        ({"loss": "poisson", "residual": True}, "only to margin problems"),
    ],
)
def test_bad_requests_for_a_suite_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rc.solver_suite(**options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tables": TABLES[0]}, ValueError, r"shape \(m, n, d\)"),
        ({"tables": TABLES * np.nan}, ValueError, "tables must be finite"),
        ({"y": Y[:2]}, ValueError, r"y shape \(n,\)"),
        ({"y": -Y}, ValueError, "outside the domain"),
        ({"loss": "poison"}, ValueError, "one of poisson"),
        ({"loss": "quantile:2"}, ValueError, "between 0 and 1"),
        ({"loss": "huber:wide"}, ValueError, "threshold"),
        ({"loss": rc.Loss.named("hinge")}, TypeError, "Loss.of_score"),
        ({"ridge": -1}, ValueError, "ridge"),
        ({"row_weights": [1, 0, 1]}, ValueError, "3 numbers above 0"),
        ({"penalty": cp.norm1}, TypeError, "penalty must be"),
        ({"penalty": Penalty(3, cp.norm1)}, ValueError, "2 columns"),
    ],
)
def test_bad_arguments_of_a_problem_are_named(options, error, message):
    with pytest.raises(error, match=message):
        ScenarioProblem(**{"tables": TABLES, "y": Y, "loss": "poisson"} | options)
