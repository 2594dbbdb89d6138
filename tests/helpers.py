"""Seeded tables and problems, and independent statements of what the package computes."""

import cvxpy as cp
import numpy as np

import rifle_cvx as rc


def weights_are_not_repeats(estimator):
    """An expected failure among scikit-learn's checks. tests/estimators/test_weights.py runs it with fixed settings."""
    reason = "a survey weight adds no rows, so errors, priors, folds and robust scales differ from those of repeats"
    return {"check_sample_weight_equivalence_on_dense_data": reason}


def correlated_table(seed, n=300, d=5, noise=0.5):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 2)) @ rng.normal(size=(2, d)) + noise * rng.normal(size=(n, d))


def with_gaps(table, p, seed=0):
    return np.where(np.random.default_rng([seed, 7]).random(table.shape) < p, np.nan, table)


def linear_data(seed=0, n=300, d=5, p=0.3, noise=0.3):
    """X with gaps, y, and the true coefficients; the intercept is 2."""
    X = correlated_table(seed, n, d, noise=0.8)
    coef = np.linspace(-1, 2, d)
    y = 2 + X @ coef + noise * np.random.default_rng([seed, 3]).normal(size=n)
    return with_gaps(X, p, seed), y, coef


def moment_problem(table, method="pairwise", radius=1.0, ridge=0.1):
    """The problem of predicting the last column, with the box widened if it is empty."""
    standard = (table - np.nanmean(table, axis=0)) / np.nanstd(table, axis=0)
    box = rc.estimate_moments(standard, method=method).second_box(radius)
    C = rc.Box(box.center[:-1, :-1], box.half_width[:-1, :-1])
    b = rc.Box(box.center[-1, :-1], box.half_width[-1, :-1])
    try:
        rc.solve(rc.RidgeProblem(C, b, ridge))
    except rc.InfeasibleBoxError as error:
        C = C.widened(1.5 * error.min_scale)
    return rc.RidgeProblem(C, b, ridge)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    table = correlated_table(seed, n=int(rng.integers(40, 150)), d=int(rng.integers(3, 9)), noise=0.2)
    method = ("pairwise", "em")[seed % 2]
    return moment_problem(with_gaps(table, 0.4, seed), method, rng.choice([0.1, 0.3, 1]), rng.choice([0.05, 0.5]))


def plain_optimum(problem, psd=True):
    """The optimum from a statement that shares no code with the package's references or certificate."""
    d = problem.dim
    C, b, t = cp.Variable((d, d), symmetric=True), cp.Variable((d, 1)), cp.Variable((1, 1))
    constraints = [
        cp.abs(C - problem.C.center) <= problem.C.half_width,
        cp.abs(b[:, 0] - problem.b.center) <= problem.b.half_width,
        cp.bmat([[C + problem.ridge * np.eye(d), b], [b.T, t]]) >> 0,
    ]
    statement = cp.Problem(cp.Minimize(t[0, 0]), constraints + [C >> 0] * psd)
    return -statement.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def plain_worst_case(problem, theta):
    C = cp.Variable((problem.dim, problem.dim), symmetric=True)
    inside = [cp.abs(C - problem.C.center) <= problem.C.half_width, C >> 0]
    quadratic = cp.Problem(cp.Maximize(theta @ C @ theta), inside).solve(solver="CLARABEL")
    linear = -2 * problem.b.center @ theta + 2 * problem.b.half_width @ np.abs(theta)
    return quadratic + linear + problem.ridge * theta @ theta


def two_classes(seed=0, n=300, d=4, p=0.3, apart=1.5, count=2):
    """Normal classes that share a covariance: X with gaps, and labels 0, 1, …"""
    rng = np.random.default_rng([seed, 5])
    labels = rng.integers(count, size=n)
    return with_gaps(correlated_table(seed, n, d, 1.0) + apart * rng.normal(size=(count, d))[labels], p, seed), labels


def margin_problem(seed, d=4, k=3, width=0.05, box=None, **options):
    rng, groups = np.random.default_rng(seed), []
    for sign in (1,) if options.get("residual") else (1, -1):
        rows = correlated_table(rng.integers(1000), n=30 + 3 * d, d=d)
        matrices = np.array([np.atleast_2d(np.cov(rng.choice(rows, len(rows)).T)) for _ in range(k)])
        covariance = matrices if box is None else rc.Box(matrices[0], box)
        mean = rc.Box(rng.normal(size=d) / 2, width * rng.random(d))
        groups.append(rc.Group(mean, covariance, weight=0.5 + 0.1 * sign, sign=sign))
    return rc.MarginProblem(groups, **({"ridge": 0.01} | options))
