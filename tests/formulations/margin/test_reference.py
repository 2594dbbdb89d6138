from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.stats import norm

import rifle_cvx as rc
from tests.helpers import margin_problem


def reference(problem):
    return rc.solve(problem, "cvxpy", tol=1e-6)


@pytest.mark.parametrize(
    ("name", "formula", "residual"),
    [
        ("logistic", lambda u: np.log1p(np.exp(-u)), False),
        ("hinge", lambda u: np.maximum(1 - u, 0), False),
        ("squared-hinge", lambda u: np.maximum(1 - u, 0) ** 2, False),
        ("huber", lambda r: np.where(abs(r) < 1, r**2, 2 * abs(r) - 1), True),
        ("absolute", np.abs, True),
        ("quantile:0.8", lambda r: r * (0.8 - (r < 0)), True),
    ],
)
def test_the_value_matches_monte_carlo(name, formula, residual):
    problem = margin_problem(1, d=3, k=2, width=0.2, loss=rc.Loss.named(name), residual=residual)
    result, noise = reference(problem), np.random.default_rng(0).normal(size=(100_000, 3))
    w, w0 = result.theta[:-1], result.theta[-1]
    total, variance = 0.01 * w @ w, 0.0
    for group in problem.groups:
        samples = []
        for matrix in group.covariance.matrices:
            centred = noise @ np.linalg.cholesky(matrix).T
            for corner in np.ndindex(2, 2, 2):
                x = centred + np.where(corner, group.mean.upper, group.mean.lower)
                samples.append(formula(x[:, -1] - x[:, :-1] @ w - w0 if residual else group.sign * (x @ w + w0)))
        worst = max(samples, key=np.mean)
        total, variance = total + group.weight * worst.mean(), variance + worst.var() * group.weight**2 / len(worst)
    assert abs(result.value - total) < 4 * variance**0.5


def test_one_covariance_and_no_width_is_the_plain_gaussian_model():
    problem = margin_problem(2, d=2, k=1, width=0.0)

    def plain(theta):
        total = 0.01 * theta[:2] @ theta[:2]
        for group in problem.groups:
            m = group.sign * (group.mean.center @ theta[:2] + theta[2])
            s = np.sqrt(theta[:2] @ group.covariance.matrices[0] @ theta[:2])
            density = lambda z, m=m, s=s: np.logaddexp(0, -m - s * z) * np.exp(-z * z / 2)  # noqa: E731
            total += group.weight * quad(density, -12, 12)[0] / np.sqrt(2 * np.pi)
        return total

    expected = minimize(plain, [0.1, 0.1, 0.0], tol=1e-7)
    assert reference(problem).value == pytest.approx(expected.fun, abs=1e-6)


def test_a_shared_covariance_gives_fishers_discriminant():
    matrix, means = np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([[1.0, 0.5], [-0.2, 0.1]])
    shared = rc.Covariances(matrix)
    groups = [
        rc.Group(rc.Box(means[0], 0), shared, weight=0.3),
        rc.Group(rc.Box(means[1], 0), shared, weight=0.7, sign=-1),
    ]
    w = np.linalg.solve(matrix, means[0] - means[1])
    expected = [*w, np.log(3 / 7) - w @ means.mean(axis=0)]
    np.testing.assert_allclose(reference(rc.MarginProblem(groups, ridge=1e-8)).theta, expected, atol=2e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_box_is_at_least_as_bad_as_the_matrices_it_holds(seed):
    finite = margin_problem(seed, k=4)
    stacks = [group.covariance.matrices for group in finite.groups]
    boxes = [rc.Box(item.mean(axis=0), np.abs(item - item.mean(axis=0)).max(axis=0)) for item in stacks]
    whole = replace(finite, groups=[replace(g, covariance=box) for g, box in zip(finite.groups, boxes, strict=True)])
    assert reference(whole).lower > reference(finite).upper
    point, single = margin_problem(seed, k=1, box=0.0), margin_problem(seed, k=1)
    assert reference(point).value == pytest.approx(rc.solve(single).value, abs=1e-6)


def test_the_worst_deviation_of_a_box_respects_the_psd_constraint():
    deviation = rc.reference.worst_deviation(rc.Box(np.eye(2), [[0, 5], [5, 0]]), np.ones(2))
    assert cp.Problem(cp.Minimize(deviation.value), deviation.constraints).solve("CLARABEL") == pytest.approx(2)


def test_the_distribution_free_hinge_equals_its_closed_form():
    problem = margin_problem(4, loss=rc.Loss.named("hinge"), distribution="any")
    result = reference(problem)
    w = result.theta[:-1]
    total = 0.01 * w @ w
    for group in problem.groups:
        m = group.sign * (group.mean.center @ w + result.theta[-1]) - group.mean.half_width @ np.abs(w)
        variance = (group.covariance.matrices @ w @ w).max()
        total += group.weight * ((1 - m) + np.sqrt((1 - m) ** 2 + variance)) / 2
    assert result.value == pytest.approx(total, abs=1e-9)
    assert rc.reference.margin_reference(problem).problem.solve("CLARABEL") == pytest.approx(total, abs=1e-6)
    assert result.value > reference(replace(problem, distribution="normal")).value


def test_the_objective_is_the_true_expectation():
    problem = rc.MarginProblem([rc.Group(rc.Box([0.3], 0), [[1.0]])], ridge=1.0, loss=rc.Loss.named("hinge"))
    exact = 1 + 0.7 * norm.cdf(0.7) + norm.pdf(0.7)
    assert abs(problem.objective([1, 0]) - exact) <= problem.quadrature_error([1, 0]) < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": 0}, "ridge must be a finite number above 0"),
        ({"lower": 1, "upper": 0}, "between lower and upper"),
        ({"distribution": "any"}, "piecewise-linear"),
        ({"box": 0.1, "smoothing": 1}, "not to a box"),
    ],
)
def test_bad_problems_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        margin_problem(0, **options)
