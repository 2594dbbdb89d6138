"""Constraints of any size and spelling, against closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import rifle_cvx as rc
from rifle_cvx.formulations.selection import formulation_of
from rifle_cvx.penalties.penalty import Penalty

pytestmark = pytest.mark.slow

ROOT = np.random.default_rng(3).normal(size=(4, 9))
M0 = ROOT @ ROOT.T / 9
# The loss is 1 + (w[0] + 1)² + (w[1] - 1)².
SEPARABLE = np.array([[1.0, 0, -1], [0, 1, 1], [-1, 1, 3]])


def least_loss(matrix, free):
    """With the other weights at 0."""
    return matrix[-1, -1] - matrix[-1, free] @ np.linalg.solve(matrix[np.ix_(free, free)], matrix[-1, free])


def assert_brackets(solution, optimum):
    assert solution.status == "optimal"
    assert solution.lower <= optimum * (1 + 1e-13) and solution.upper >= optimum * (1 - 1e-13)


FIRST_TWO_ARE_ZERO = {
    "absolute value": lambda w: [cp.abs(w) <= np.array([0, 0, 1e12])],
    "infinite limit": lambda w: [cp.abs(w) <= np.array([0, 0, np.inf]), cp.norm(w) <= np.inf],
    "norm": lambda w: [cp.norm(w[:2]) <= 0],
    "cone": lambda w: [cp.SOC(cp.Constant(0.0), w[:2])],
    "squares": lambda w: [cp.square(w[0]) + 3 * cp.square(w[1]) <= 0],
    "sum of squares": lambda w: [1 - cp.sum_squares(w[:2]) / 2 >= 1],
    "quadratic form": lambda w: [cp.quad_form(w, np.diag([1.0, 2.0, 0.0])) <= 0],
    "largest": lambda w: [cp.max(cp.abs(w[:2])) <= 0],
    "weighted": lambda w: [np.array([1e6, 1e-6, 0]) @ cp.abs(w) <= 0],
    "huber": lambda w: [cp.sum(cp.huber(w[:2])) <= 0],
    "positive parts": lambda w: [cp.pos(w[:2]) + cp.neg(w[:2]) <= 0],
    "norms of rows": lambda w: [cp.norm(cp.vstack([w[:2], w[1:]]), axis=1) <= np.array([0, 1e9])],
    "opposite bounds": lambda w: [w >= np.array([0, 0, -np.inf]), w <= np.array([0, 0, np.inf])],
    "opposite rows": lambda w: [w[0] <= w[1], w[1] <= w[0], w[0] + w[1] <= 0, 1e9 * (w[0] + w[1]) >= 0],
    "apex of a cone": lambda w: [cp.abs(w[0]) <= w[1], w[1] <= 0],
}


@pytest.mark.parametrize("name", FIRST_TWO_ARE_ZERO)
def test_constraints_without_an_interior_are_certified(name):
    solution = rc.solve(rc.MomentProblem(rc.Ball(M0, 0.1), constraints=FIRST_TWO_ARE_ZERO[name]), tol=1e-7)
    assert_brackets(solution, least_loss(M0 + 0.1 * np.eye(4), [2]))
    assert np.abs(solution.theta[:2]).max() < 1e-25


@pytest.mark.parametrize("solver", ["cvxpy-primal", "cvxpy-dual"])
@pytest.mark.parametrize("loose", [1e6, 1e12, np.inf])
def test_a_loose_limit_hides_no_other(solver, loose):
    problem = rc.MomentProblem(rc.Ball(SEPARABLE, 0.0), constraints=lambda w: [w >= np.array([0, -loose])])
    report = rc.verify(problem, [-1e-4, 1.0], reference=solver)
    assert report.verdict == "infeasible"
    assert_brackets(report.reference, 2.0)


@pytest.mark.parametrize("limit", [1e6, 1e12])
def test_a_limit_that_forces_a_huge_weight_is_certified(limit):
    problem = rc.MomentProblem(rc.Ball(SEPARABLE, 0.0), constraints=lambda w: [w >= np.array([limit, -1e-6])])
    assert_brackets(rc.solve(problem, tol=1e-7), 1 + (limit + 1) ** 2)


def test_verify_forgives_only_a_solvers_rounding():
    def verdict(limit, answer):
        problem = rc.MomentProblem(rc.Ball(SEPARABLE, 0.0), constraints=lambda w: [w[0] >= limit])
        return rc.verify(problem, [answer, 1.0], reference="auto").verdict

    assert verdict(0.0, -1e-9) == "optimal"
    assert verdict(-1e-12, -1e-12 * (1 + 1e-6)) == "optimal"
    assert verdict(-1e-12, -2e-12) == "infeasible"


def test_a_small_violation_that_buys_much_loss_is_infeasible():
    """The least loss is 1e-6, and passing the limit by 1e-7 takes 2e-4 of that off."""
    moments = np.array([[1.0, 1.0], [1.0, 1.0]])
    problem = rc.MomentProblem(rc.Ball(moments, 0.0), constraints=lambda w: [w <= 0.999])
    assert rc.verify(problem, [0.999 + 1e-7], reference="auto").verdict == "infeasible"


def test_a_loss_below_the_lower_bound_never_passes(monkeypatch):
    problem = rc.MomentProblem(rc.Ball(SEPARABLE, 0.0), constraints=lambda w: [w[0] >= 0])
    allows = Penalty.allows
    monkeypatch.setattr(Penalty, "allows", lambda self, w: w[0] == -1 or allows(self, w))
    assert formulation_of(problem).is_feasible(problem, np.array([-1.0, 1.0]))
    assert rc.verify(problem, [-1.0, 1.0], reference="auto").verdict == "infeasible"
    assert not rc.check_solver(lambda _: [-1.0, 1.0], problems={"one": problem}).ok


@pytest.mark.parametrize(
    "constraints",
    [
        lambda w: [cp.norm1(w - 1) <= 1e-11],
        lambda w: [cp.sum(cp.exp(w)) <= 1e-3],
        lambda w: [cp.bmat([[w[0] - 1, w[1]], [w[1], w[2] - 1]]) >> 0, w[1] >= 2],
        lambda w: [w >= 0, np.array([1e12, 1, 1]) @ w == 1, w[0] <= 0],
    ],
)
def test_a_repaired_point_meets_the_constraints(constraints):
    w = cp.Variable(3)
    w.value = Penalty(3, None, constraints).repaired(np.array([0.3, -2.0, 0.1]))
    assert max(np.max(constraint.violation()) for constraint in constraints(w)) < 1e-13


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda w: [w >= np.array([0, np.inf, 0])], "no weights meet"),
        (lambda w: [cp.square(w) <= -1], "no weights meet"),
        (lambda w: [w >= np.array([0, np.nan, 0])], "NaN"),
    ],
)
def test_impossible_limits_are_refused(constraints, message):
    with pytest.raises(ValueError, match=message):
        rc.solve(rc.MomentProblem(rc.Ball(M0, 0.1), constraints=constraints))


@pytest.mark.parametrize(
    "declare",
    [
        lambda M, top: [M << top],
        lambda M, top: [cp.lambda_max(M - top) <= 0],
        lambda M, top: [M <= top, M >= top],
        lambda M, top: [M << top, M <= np.where(np.eye(4), 1e12 * top, np.inf)],
        lambda M, top: [M + cp.Variable((4, 4), PSD=True) == top],
    ],
)
def test_a_set_in_mixed_units_is_certified(declare):
    units = np.array([1e-6, 1, 1e6, 1e3])
    top = M0 * np.outer(units, units)
    solution = rc.solve(rc.MomentProblem(rc.MomentSet(top, lambda M: declare(M, top))), tol=1e-6)
    assert_brackets(solution, 1e6 * least_loss(M0, [0, 1, 2]))


@pytest.mark.parametrize(
    "attributes",
    [
        {"diag": True},
        {"sparsity": np.diag_indices(4)},
        {"symmetric": True},
        {"PSD": True},
        {"nonneg": True},
        {"bounds": [0, np.inf]},
    ],
    ids=lambda attributes: next(iter(attributes)),
)
def test_a_set_may_bring_a_structured_variable(attributes):
    def with_noise(M):
        noise = cp.Variable((4, 4), **attributes)
        return [M == M0 + noise, cp.abs(noise) <= 0.1 * np.eye(4)]

    solution = rc.solve(rc.MomentProblem(rc.MomentSet(M0, with_noise)), tol=1e-6)
    assert_brackets(solution, least_loss(M0 + 0.1 * np.eye(4), [0, 1, 2]))


@pytest.mark.parametrize(
    "penalty",
    [
        lambda w: cp.sum(cp.power(cp.abs(w), 1.667)),
        lambda w: cp.sum(cp.power(cp.abs(w), np.e)),
        lambda w: -cp.sum(cp.power(w + 2, 0.3337)),
        lambda w: cp.pnorm(w, 1.667),
        lambda w: -cp.geo_mean(w + 2, [0.3337, 0.6663]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is being approximated")
def test_exponents_that_cones_round_are_certified(penalty):
    w = cp.Variable(2)

    def objective(weights):
        w.value = weights
        return 1 + (weights[0] + 1) ** 2 + (weights[1] - 1) ** 2 + 0.3 * penalty(w).value

    direct = minimize(objective, [-0.8, 0.8], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-13})
    solution = rc.solve(rc.MomentProblem(rc.Ball(SEPARABLE, 0.0), penalty=lambda w: 0.3 * penalty(w)), tol=1e-7)
    assert solution.status == "optimal"
    assert solution.lower - 1e-11 <= direct.fun <= solution.upper + 1e-11


UNITS = np.array([1e-6, 1.0, 1e6])
RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 3)) * UNITS
Y = X @ (np.array([1.0, -2.0, 0.5]) / UNITS) + RNG.normal(size=120)
SETTINGS = {"radius": 0.1, "ridge": 0.01, "moments": "em"}
ESTIMATORS = {
    "regressor": lambda **options: (rc.RobustRegressor(**SETTINGS, **options), Y),
    "ball": lambda **options: (rc.RobustRegressor(covariance_set="ball", **SETTINGS, **options), Y),
    "classifier": lambda **options: (rc.RobustClassifier(**SETTINGS, **options), Y > 0),
    "glm": lambda **options: (rc.RobustGLM(loss="logistic", **options), 1.0 * (Y > 0)),
}


def mixed_limits(coef):
    return [cp.square(coef[1]) <= 0, coef <= np.array([3e5, np.inf, 1e-8]), cp.abs(coef) <= 1e12]


def lasso(w):
    return 0.01 * cp.norm1(w)


def capped(moments):
    return moments.second_box(2.0) & rc.MomentSet(moments.second, lambda M: [M << 1.3 * moments.second])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_coefficients_meet_their_constraints_in_the_datas_units(name):
    model, y = ESTIMATORS[name](constraints=mixed_limits, penalty=lasso)
    model = pickle.loads(pickle.dumps(model.fit(X, y)))
    coef = np.ravel(model.coef_)
    assert model.solution_.status == "optimal"
    assert coef[0] <= 3e5 and coef[1] == 0 and coef[2] <= 1e-8
    assert coef[[0, 2]] == pytest.approx([3e5, 1e-8], rel=1e-3, abs=0)


def test_an_infeasible_answer_of_the_users_solver_is_not_fitted():
    model, y = ESTIMATORS["regressor"](constraints=mixed_limits, solver=lambda problem: np.ones(problem.dim))
    with pytest.warns(rc.ConvergenceWarning), pytest.raises(ValueError, match="no coefficients that meet"):
        model.fit(X, y)


def test_a_fit_to_a_declared_set_pickles_with_its_set():
    model = rc.RobustRegressor(covariance_set=capped, ridge=0.01, moments="em").fit(X, Y)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(X), model.predict(X))
    assert rc.verify(copy.problem_, model.solution_).ok


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_refusal_quotes_the_users_own_expression(name):
    model, y = ESTIMATORS[name](penalty=lambda w: -cp.norm1(w))
    with pytest.raises(ValueError, match=r"not convex by CVXPY's rules: -\(?norm1\(w\)\)?$"):
        model.fit(X, y)
