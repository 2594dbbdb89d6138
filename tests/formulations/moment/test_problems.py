"""Every set, against a statement that shares nothing with the package."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import sqrtm

import rifle_cvx as rc
from tests.helpers import correlated_table

pytestmark = pytest.mark.slow

Z = correlated_table(0, d=5)
M0 = Z.T @ Z / len(Z)
DECLARED = {"penalty": lambda w: 0.1 * cp.norm(w[:2]), "constraints": lambda w: [cp.sum(w) == 0.5]}


def sets(k=1.0):
    centre = k * M0
    return {
        "box": rc.Box(centre, 0.2 * k),
        "ball": rc.Ball(centre, 0.2 * k),
        "wasserstein": rc.Wasserstein(centre, 0.1 * k**0.5),
        "intersection": rc.Box(centre, 0.05 * k) & rc.Ball(centre, 0.2 * k),
        "loewner": rc.MomentSet(centre, lambda M: [M << 1.3 * centre]),
        "known diagonal": rc.MomentSet(
            centre, lambda M: [cp.norm(M - centre, "fro") <= 0.3 * k, cp.diag(M) == np.diag(centre)]
        ),
    }


def support(name, v):
    """The worst v'Mv and its constraints, by closed forms and duals worked out by hand."""
    root, G, H = np.linalg.cholesky(M0), cp.Variable((5, 5), symmetric=True), cp.Variable((5, 5), symmetric=True)
    lifted = [cp.bmat([[G, v[:, None]], [v[None, :], np.ones((1, 1))]]) >> 0]
    centre, free = cp.trace(M0 @ G), cp.diag(cp.Variable(5))
    return {
        "box": (centre + 0.2 * cp.sum(cp.abs(G)), lifted),
        "ball": (cp.sum_squares(root.T @ v) + 0.2 * cp.sum_squares(v), []),
        "wasserstein": (cp.square(cp.norm(root.T @ v) + 0.1 * cp.norm(v)), []),
        "intersection": (centre + 0.05 * cp.sum(cp.abs(H)) + 0.2 * cp.norm(G - H, "fro"), lifted),
        "loewner": (1.3 * cp.sum_squares(root.T @ v), []),
        "known diagonal": (centre + 0.3 * cp.norm(G - free, "fro"), lifted),
    }[name]


def independent(name, declared):
    w = cp.Variable(4)
    worst, constraints = support(name, cp.hstack([w, -np.ones(1)]))
    if declared:
        worst, constraints = worst + DECLARED["penalty"](w), constraints + DECLARED["constraints"](w)
    statement = cp.Problem(cp.Minimize(worst + 0.05 * cp.sum_squares(w)), constraints)
    return statement.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9), w.value


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("name", sets())
def test_primal_dual_and_an_independent_statement_agree(name, declared):
    problem = rc.MomentProblem(sets()[name], ridge=0.05, **DECLARED if declared else {})
    optimum, theta = independent(name, declared)
    for statement in (rc.reference.moment_primal(problem), rc.reference.moment_dual(problem)):
        assert statement.problem.solve("CLARABEL") == pytest.approx(optimum, rel=1e-6)
    for solver in ("auto", "cvxpy-primal", "cvxpy-dual"):
        found = rc.solve(problem, solver, tol=1e-7)
        assert found.lower - 2e-8 <= optimum <= found.upper + 2e-8
        assert not declared or found.theta.sum() == pytest.approx(0.5, abs=1e-14)
    assert rc.verify(problem, theta).ok
    assert rc.verify(problem, theta + 0.01 * np.array([1, -1, 0, 0])).verdict == "suboptimal"
    assert rc.verify(problem, theta + 0.01).verdict == ("infeasible" if declared else "suboptimal")


@pytest.mark.parametrize("k", [1e-10, 1e10])
@pytest.mark.parametrize("name", sets())
def test_units_change_no_verdict(name, k):
    declared = DECLARED | {"penalty": lambda w: k * DECLARED["penalty"](w)}
    problem, (optimum, theta) = rc.MomentProblem(sets(k)[name], ridge=0.05 * k, **declared), independent(name, True)
    assert rc.solve(problem, tol=1e-7).value / k == pytest.approx(optimum, rel=2e-7)
    assert rc.verify(problem, theta + 0.01 * np.array([1, -1, 0, 0])).verdict == "suboptimal"


@pytest.mark.parametrize("seed", range(40))
def test_the_balls_solvers_certify_at_any_scale_with_a_witness_in_the_set(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    d, k = rng.integers(2, 8), 10 ** rng.uniform(-10, 10)
    rows = rng.normal(size=(rng.choice([d - 1, 40]), d)) * 10 ** rng.uniform(-1, 1, d)
    centre, radius, ridge = rows.T @ rows, rng.choice([1e-2, 1, 30]), rng.choice([0, 0.1])
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    M = rc.solve(rc.MomentProblem(rc.Ball(k * centre, k * radius), ridge=k * ridge)).M / k
    assert np.linalg.norm(M - centre) <= radius * (1 + 1e-9)
    # An exact fit takes the square root of a rounding error, which leaves half the digits.
    tol = 1e-8 if len(rows) > d else 1e-5
    M = rc.solve(rc.MomentProblem(rc.Wasserstein(k * centre, k**0.5 * radius), ridge=k * ridge), tol=tol).M / k
    assert np.linalg.eigvalsh(M)[0] > -1e-10 * M.max()
    if len(rows) > d:
        cross = sqrtm(sqrtm(centre) @ M @ sqrtm(centre)).real
        assert np.trace(M + centre - 2 * cross) == pytest.approx(radius**2, rel=1e-3)


def test_an_indefinite_ball_keeps_to_the_psd_cone():
    centre = np.array([[1.0, 1.3], [1.3, 1.0]])
    found = rc.solve(rc.MomentProblem(rc.Ball(centre, 0.4), ridge=0.1), tol=1e-7)
    assert "CVXPY" in found.route and np.linalg.eigvalsh(found.M)[0] >= 0
    with pytest.raises(ValueError, match="empty"):
        rc.solve(rc.MomentProblem(rc.Ball(centre, 0.2)))


@pytest.mark.parametrize("make", [rc.Box, rc.Ball, rc.Wasserstein])
def test_the_suite_passes_a_right_solver_and_fails_one_that_ignores_the_set(make):
    suite = rc.solver_suite(moments=make)
    assert (check := rc.check_solver(lambda problem: rc.solve(problem, tol=1e-7), problems=suite)).ok, check

    def plain(problem):
        M = problem.moments.center
        return np.linalg.solve(M[:-1, :-1] + problem.ridge * np.eye(problem.dim), M[-1, :-1])

    few = {name: suite[name] for name in ("zero radius", "wide set", "tiny units")}
    assert rc.check_solver(plain, problems=few).failures == ["wide set", "tiny units"]


def test_a_solver_cut_short_keeps_true_bounds():
    problem, (optimum, _) = rc.MomentProblem(sets()["known diagonal"], ridge=0.05), independent("known diagonal", False)
    with pytest.warns(rc.ConvergenceWarning, match="ran out of iterations"):
        found = rc.solve(problem, "cvxpy-dual", conic_solver="scs", max_iter=3)
    assert found.lower <= optimum <= found.upper


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        (lambda M: [M >> 2 * M0, M << M0], {}, "empty"),
        (lambda M: [M >> M0], {}, "unbounded"),
        (lambda M: [], {}, "unbounded"),
        (lambda M: [cp.norm(M - M0, "fro") >= 1], {}, "must be convex"),
        (lambda M: [M << np.eye(3)], {}, r"shape \(5, 5\)"),
        (lambda M: [True], {}, "list of CVXPY constraints"),
        (None, {"penalty": lambda w: -cp.norm(w)}, "not convex"),
        (None, {"penalty": cp.abs}, r"scalar CVXPY expression; got shape \(4,\)"),
        (None, {"penalty": lambda w: np.ones(7) @ w}, r"shape \(4,\)"),
        (None, {"penalty": lambda w: cp.norm(w - cp.Variable(4))}, "no other variable"),
        (None, {"constraints": lambda w: [w >= 1, cp.sum(w) <= 1]}, "no weights meet"),
        (None, {"constraints": lambda w: [cp.norm(w) == 1]}, "must be convex"),
    ],
)
def test_bad_declarations_are_named(moments, options, message):
    with pytest.raises(ValueError, match=message):
        rc.solve(rc.MomentProblem(rc.MomentSet(M0, moments) if moments else rc.Ball(M0, 0.1), **options))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rc.Ball(M0, -1), "radius"),
        (lambda: rc.Ball(M0[:2], 1), "square"),
        (lambda: rc.Wasserstein([[1, 2], [2, 1]], 1), "positive semidefinite"),
        (lambda: rc.Ball(M0, 1) & rc.Ball(np.eye(2), 1), "shapes"),
        (lambda: rc.MomentProblem(rc.Box([1, 2], 1)), "matrices"),
    ],
)
def test_bad_sets_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
