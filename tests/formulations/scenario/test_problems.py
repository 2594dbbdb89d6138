import cvxpy as cp
import mpmath
import numpy as np
import pytest
from scipy.optimize import linprog

import rifle_cvx as rc
from rifle_cvx.formulations.scenario.certificate import ScenarioAnswer, ScenarioCertificate, ScenarioWorstCase
from rifle_cvx.formulations.scenario.problem import ScenarioProblem
from rifle_cvx.losses.score import builtin_score_loss
from rifle_cvx.penalties.penalty import Penalty

pytestmark = pytest.mark.slow

LOSSES = {
    **{kind: builtin_score_loss(kind, None) for kind in ("poisson", "logistic", "gamma")},
    "huber": builtin_score_loss("huber", 1.0),
    "quantile": builtin_score_loss("quantile", 0.2),
    "tube": rc.Loss.of_score("tube", lambda score, y: cp.power(cp.pos(cp.abs(y - score) - 0.3), 1.5) / 2),
    "capped": rc.Loss.of_score("capped", lambda score, y: -cp.minimum(score - y, 2 * (y - score), -0.1)),
    "hyperbola": rc.Loss.of_score("hyperbola", lambda s, y: cp.norm(cp.vstack([y - s, np.ones(len(y))]), axis=0)),
}


def tables_and_target(name, n=80, m=4, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    score = X @ [0.6, -0.4, 0.1]
    targets = {"poisson": rng.poisson(np.exp(score)), "logistic": 1.0 * (score + rng.logistic(size=n) > 0)}
    y = targets.get(name, np.exp(score) * rng.gamma(2, size=n))
    return X + (rng.random(X.shape) < 0.3) * rng.normal(0, 0.5, size=(m, n, 3)), y


def plain_optimum(tables, y, loss, ridge):
    w, w0 = cp.Variable(tables.shape[2]), cp.Variable()
    worst = cp.max(cp.hstack([cp.mean(loss.expression(table @ w + w0, y)) for table in tables]))
    return cp.Problem(cp.Minimize(worst + ridge * cp.sum_squares(w))).solve("CLARABEL")


@pytest.mark.parametrize("ridge", [0, 0.1])
@pytest.mark.parametrize("name", LOSSES)
def test_newton_and_the_reference_prove_the_plain_statements_optimum(name, ridge):
    tables, y = tables_and_target(name)
    problem = ScenarioProblem(tables, y, LOSSES[name], ridge=ridge)
    newton, reference = rc.solve(problem), rc.solve(problem, "cvxpy", tol=1e-6)
    assert newton.status == reference.status == "optimal"
    assert newton.lower <= reference.upper and reference.lower <= newton.upper
    assert newton.value == pytest.approx(plain_optimum(tables, y, LOSSES[name], ridge), rel=1e-6)
    assert rc.verify(problem, newton).ok
    assert rc.verify(problem, newton.theta + 0.05).verdict == "suboptimal"


def test_the_hand_written_solver_runs_no_conic_solver(monkeypatch):
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    assert rc.solve(ScenarioProblem(*tables_and_target("tube"), LOSSES["tube"])).status == "optimal"


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_quantiles_verdict_is_the_same_in_any_units(unit):
    tables, y = tables_and_target("quantile")
    usual = rc.solve(ScenarioProblem(tables, y, LOSSES["quantile"]))
    problem = ScenarioProblem(tables * [1e-8, 1, 1e8], y * unit, LOSSES["quantile"])
    solution = rc.solve(problem)
    assert solution.lower <= unit * usual.upper and unit * usual.lower <= solution.upper
    assert solution.gap <= 1e-8 * solution.value
    assert rc.verify(problem, solution.theta * 1.01).verdict == "suboptimal"


def test_a_constant_in_the_loss_does_not_widen_the_tolerance():
    lifted = rc.Loss.of_score("lifted", lambda score, y: cp.exp(score) - cp.multiply(y, score) + 1e3)
    data = tables_and_target("poisson")
    ours, theirs = (rc.verify(ScenarioProblem(*data, each), np.zeros(4)) for each in (lifted, LOSSES["poisson"]))
    assert ours.allowed == pytest.approx(theirs.allowed, rel=1e-6)


@pytest.mark.parametrize("apart", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("name", ["poisson", "quantile"])
@pytest.mark.filterwarnings("ignore::rifle_cvx.ConvergenceWarning")
def test_near_duplicates_never_move_a_bound_past_the_optimum(name, apart):
    """The difference of two close floats is exact, so both problems have the same optimum."""
    tables, y = tables_and_target(name)
    tables[..., 2] = tables[..., 0] * (1 + apart * tables[..., 2])
    unmixed = np.dstack([tables[..., :2], (tables[..., 2] - tables[..., 0]) / apart])
    truth, problem = rc.solve(ScenarioProblem(unmixed, y, LOSSES[name])), ScenarioProblem(tables, y, LOSSES[name])
    solution = rc.solve(problem)
    assert truth.status == "optimal"
    assert solution.lower <= truth.upper and truth.lower <= solution.upper
    assert solution.status == "optimal" or apart < 1e-6
    without = rc.solve(ScenarioProblem(tables[..., :2], y, LOSSES[name])).theta
    assert not rc.verify(problem, np.insert(without, 2, 0.0)).ok


@pytest.mark.parametrize("ridge", [0, 0.05])
@pytest.mark.parametrize("name", ["poisson", "logistic", "huber", "quantile"])
def test_no_offer_lifts_the_lower_bound_past_the_optimum(name, ridge):
    tables, y = tables_and_target(name, n=40)
    problem, rng = ScenarioProblem(tables, y, LOSSES[name], ridge=ridge), np.random.default_rng(1)
    best, proved = rc.solve(problem, "cvxpy", tol=1e-6), 0
    for size in np.logspace(-7, 1, 17):
        certificate = ScenarioCertificate(problem, max(size**2, 1e-8) * rng.choice([1, 100]))
        point = ScenarioWorstCase(best.theta + size * rng.normal(size=4), best.weights + size * rng.random(4))
        certificate.offer_answer(ScenarioAnswer(point.theta))
        certificate.offer_worst_case(point)
        assert certificate.lower <= best.upper and best.lower <= certificate.upper
        proved += np.isfinite(certificate.lower)
    assert proved >= 8


def test_the_bracket_holds_in_high_precision():
    tables, y = tables_and_target("poisson", n=20, m=1)
    tables[..., 2] = tables[..., 0] + 1e-9 * tables[..., 2]
    problem, theta = ScenarioProblem(tables, 1e8 * y, LOSSES["poisson"]), np.array([1e9 / 3, 0.1, -1e9 / 3, 18.0])
    with mpmath.workdps(50):
        scores = [mpmath.fdot(row.tolist(), theta.tolist()) for row in problem.design[0]]
        exact = sum(mpmath.exp(s) - count * s for s, count in zip(scores, problem.y.tolist(), strict=True)) / 20
        lower, upper = problem.bracket(theta)
        assert lower <= exact <= upper <= lower + 1e-8 * abs(exact)


def test_a_median_that_is_not_unique_is_proved():
    groups, y = np.eye(4)[np.arange(40) % 4], np.random.default_rng(0).normal(size=40)
    solution = rc.solve(ScenarioProblem(groups[None, :, 1:], y, builtin_score_loss("quantile", 0.5)))
    dual = linprog(-y / 40, A_eq=groups.T, b_eq=np.zeros(4), bounds=(-0.5, 0.5))
    assert solution.lower <= -dual.fun <= solution.upper and solution.status == "optimal"


def test_an_infimum_that_is_not_reached_is_not_called_optimal():
    tables, y = tables_and_target("poisson", m=1)
    for name, X, target in [
        ("logistic", tables, 1.0 * (tables[0, :, 0] > 0)),
        ("poisson", 1.0 * (tables > 0), y * (tables[0, :, 0] > 0)),
    ]:
        with pytest.warns(rc.ConvergenceWarning):
            assert rc.solve(ScenarioProblem(X, target, LOSSES[name])).lower == -np.inf
        assert rc.solve(ScenarioProblem(X, target, LOSSES[name], ridge=1e-4)).status == "optimal"


def test_a_solve_cut_short_says_so():
    with pytest.warns(rc.ConvergenceWarning, match="ran out"):
        assert rc.solve(ScenarioProblem(*tables_and_target("gamma"), LOSSES["gamma"]), max_iter=1).status == "max_iter"


def test_an_answer_that_breaks_a_constraint_is_infeasible():
    penalty = Penalty(3, cp.norm1, lambda w: [cp.sum(w) == 1])
    problem = ScenarioProblem(*tables_and_target("poisson"), LOSSES["poisson"], penalty=penalty)
    assert rc.verify(problem, rc.solve(problem, tol=1e-7)).ok
    assert rc.verify(problem, np.zeros(4)).verdict == "infeasible"
    with pytest.raises(ValueError, match="does not handle a declared penalty"):
        rc.solve(problem, "newton")


@pytest.mark.parametrize("name", ["logistic", "quantile", "poisson"])
def test_a_lasso_with_more_columns_than_rows_is_proved(name):
    rng = np.random.default_rng(0)
    tables, y = rng.normal(size=(1, 12, 16)), tables_and_target(name, n=12)[1]
    solution = rc.solve(
        ScenarioProblem(tables, y, LOSSES[name], penalty=Penalty(16, lambda w: 0.05 * cp.norm1(w))), tol=1e-6
    )
    w, w0 = cp.Variable(16), cp.Variable()
    objective = cp.mean(LOSSES[name].expression(tables[0] @ w + w0, y)) + 0.05 * cp.norm1(w)
    assert solution.status == "optimal"
    assert solution.lower <= cp.Problem(cp.Minimize(objective)).solve("CLARABEL") <= solution.upper + 1e-7


def test_no_slope_of_a_penalty_lifts_the_lower_bound_past_the_optimum():
    tables, y = tables_and_target("poisson", n=40, m=1)
    penalty, rng = Penalty(4, lambda w: 0.1 * cp.norm(w), lambda w: [w[1] >= 0]), np.random.default_rng(0)
    problem = ScenarioProblem(tables[..., [0, 1, 2, 0]], y, LOSSES["poisson"], penalty=penalty)
    best = rc.solve(problem, "cvxpy", tol=1e-6)
    slope = 0.1 * best.theta[:-1] / np.linalg.norm(best.theta[:-1])
    for size in (1e-4, 1e-3, 1e-2, 1):
        certificate = ScenarioCertificate(problem, 10 * size)
        point = ScenarioWorstCase(best.theta + size * rng.random(5), best.weights, slope + size * rng.normal(size=4))
        certificate.offer_answer(ScenarioAnswer(point.theta))
        certificate.offer_worst_case(point)
        assert certificate.lower <= best.upper
        assert np.isfinite(certificate.lower) or size > 1e-3
