"""A classifier's `penalty=` and `constraints=`, in the fit, in rows with gaps, and in a model file."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import roots_hermitenorm

import rifle_cvx as rc
from rifle_cvx.estimators.declarations import standardised_penalty
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.moments.em import Normal
from rifle_cvx.preprocessing.encoding import encode_table
from tests.helpers import correlated_table, two_classes

pytestmark = pytest.mark.slow

FIXED = {"moments": "em", "covariance": "shared", "tails": "none", "radius": 0.1, "ridge": 1e-2}
PATTERNS = (np.arange(1, 31)[:, None] >> np.arange(5)) % 2 == 1
UNITS = np.array([1.0, 3.0, 0.2, 10.0, 1.0])


def table(count=2, p=0.3):
    X, y = two_classes(d=5, count=count, p=p)
    return X * UNITS + 4, y


def fitted(X, y, **options):
    model = rc.RobustClassifier(**FIXED | options).fit(X, y)
    assert all(solution.status == "optimal" for solution in model.solutions_)
    return model


def slopes_met(model, seen, unit=1.0):
    """By term, and then by score; NaN where a term is missing."""
    scores = model.decision_function(np.where(seen, unit * np.eye(6, 5, -1), np.nan)).reshape(6, -1)
    return np.where(seen[:, None], scores[1:] - scores[0], np.nan)


def tied(w):
    return [w[0] == w[1], w[2] + w[3] >= 0.3]


def first_two(w):
    return 0.6 * cp.norm(w[:2])


def test_the_fit_is_the_constrained_minimum_of_the_expected_loss():
    X, y = table(p=0.0)
    model = fitted(X, y, radius=0.0, penalty=lambda w: 0.02 * cp.norm(w[:3]), constraints=tied)
    nodes, weights = roots_hermitenorm(80)
    scale, groups = X.std(axis=0), model.problem_.groups

    def objective(theta):
        w, total = theta[:-1], 0.0
        for group in groups:
            deviation = np.sqrt(w @ group.covariance.matrices[0] @ w)
            margins = group.sign * (group.mean.center @ w + theta[-1]) + deviation * nodes
            total += group.weight * weights @ np.logaddexp(0, -margins) / weights.sum()
        return total + 0.01 * w @ w + 0.02 * np.linalg.norm(w[:3])

    limits = [
        {"type": "eq", "fun": lambda t: t[0] / scale[0] - t[1] / scale[1]},
        {"type": "ineq", "fun": lambda t: t[2] / scale[2] + t[3] / scale[3] - 0.3},
    ]
    best = minimize(objective, np.full(6, 0.1), constraints=limits, method="SLSQP", tol=1e-13)
    assert model.solution_.value == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(model.coef_[0], best.x[:-1] / scale, atol=1e-3)


@pytest.mark.parametrize("count", [2, 3])
def test_declared_bounds_and_lasso_act_as_the_built_in_ones_in_every_row(count):
    X, y = table(count)
    built_in = fitted(X, y, l1=0.03, bounds={"x0": (0, None), "x1": (0.1, 0.1), "x3": (None, -0.01)})
    limits = {"constraints": lambda w: [w[0] >= 0, 10 * w[1] == 1, -w[3] >= 0.01]}
    declared = fitted(X, y, penalty=lambda w: 0.03 * cp.norm1(w), **limits)
    np.testing.assert_allclose(declared.coef_, built_in.coef_, atol=2e-3)
    np.testing.assert_allclose(declared.decision_function(X), built_in.decision_function(X), atol=5e-3)


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize(("count", "loss"), [(2, "logistic"), (3, "hinge")])
def test_constraints_hold_among_the_terms_that_a_row_has(count, loss, unit):
    X, y = table(count)

    def constraints(w):
        return [*tied(unit * w), cp.norm(w[2:]) <= 0.5 / unit]

    model = fitted(unit * X, y, loss=loss, constraints=constraints)
    for seen in [*PATTERNS, np.ones(5, dtype=bool)]:
        slopes = slopes_met(model, seen, unit)
        assert not (np.abs(slopes[0] - slopes[1]) > 1e-7).any()
        assert not (slopes[2] + slopes[3] < 0.3 - 1e-7).any()
        assert (np.nansum(slopes[2:] ** 2, axis=0) <= 0.25 + 1e-7).all()


@pytest.mark.parametrize(
    "constraints",
    [
        tied,
        lambda w: [cp.sum(w) == 0.5, w >= -0.2],
        lambda w: [cp.norm1(w) <= 1.2],
        lambda w: [cp.log_sum_exp(w) <= 1.9, cp.pnorm(w[:3], 3) <= 0.7],
        lambda w: [cp.bmat([[w[0], w[1]], [w[1], w[2]]]) >> 0],
    ],
)
def test_a_pattern_gets_the_nearest_slopes_that_can_be_completed(constraints):
    X = correlated_table(0, d=5)
    encoding, terms = encode_table(X)
    covariance, w = np.cov(terms.T), cp.Variable(5)
    limits = constraints(w / X.std(axis=0))
    cp.Problem(cp.Minimize(cp.sum_squares(w - np.array([1, -1, 0.5, 2, 1]))), limits).solve(solver="CLARABEL")
    slopes, normal = w.value.copy(), Normal(np.zeros(5), covariance)
    score = SlopeConstraints.of(standardised_penalty(None, constraints, encoding)).score(
        slopes, normal, covariance @ slopes
    )
    for seen, found in zip(PATTERNS[::3], score.pattern_slopes(PATTERNS[::3]), strict=True):
        apart = np.linalg.cholesky(covariance).T @ (cp.multiply(seen, w) - slopes)
        cp.Problem(cp.Minimize(cp.sum_squares(apart)), limits).solve(solver="CLARABEL")
        np.testing.assert_allclose(found, seen * w.value, atol=1e-3)


@pytest.mark.parametrize("constraints", [None, lambda w: [], lambda w: [w[2] == w[4]]])
def test_a_group_that_the_penalty_drops_stays_out_of_rows_with_gaps(constraints):
    model = fitted(*table(), penalty=first_two, constraints=constraints)
    assert np.abs(model.coef_[0, :2]).max() < 1e-6 < np.abs(model.coef_[0, 2:]).min()
    for seen in PATTERNS:
        assert not (np.abs(slopes_met(model, seen)[:2]) > 1e-12).any()


def test_constraints_see_every_term_in_the_datas_units():
    X, y = table()
    frame = pd.DataFrame(X[:, :2], columns=["a", "b"]).assign(flat=1.0, town=np.where(X[:, 2] > 4, "Ulm", "Bonn"))
    for degree in (1, 2):
        model = fitted(frame, y, degree=degree, tails="auto", constraints=lambda w: [cp.sum(w) == 2, w[0] == -w[1]])
        assert model.coef_.sum() == pytest.approx(2, abs=1e-7)
        assert model.coef_[0, 0] == pytest.approx(-model.coef_[0, 1], abs=1e-7)
        assert model.coef_[0, model.terms_.index("flat")] == 0


def test_a_saved_model_predicts_without_the_code_and_refuses_to_refit(tmp_path):
    X, y = table(3)
    model = fitted(X, y, penalty=first_two, constraints=tied)
    expected = model.predict_proba(X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(X), expected)
    model.save(tmp_path / "m")
    rc.load(tmp_path / "m").save(tmp_path / "m")
    loaded = rc.load(tmp_path / "m")
    with pytest.raises(ValueError, match="penalty was not saved"):
        loaded.fit(X, y)
    with pytest.raises(ValueError, match="was not saved"):
        rc.verify(loaded.problem_, loaded.solution_)
    np.testing.assert_array_equal(loaded.predict_proba(X), expected)
    assert loaded.summary() == model.summary()
    np.testing.assert_allclose(loaded.set_params(penalty=first_two, constraints=tied).fit(X, y).coef_, model.coef_)
    code = "import sys, rifle_cvx; rifle_cvx.load(sys.argv[1]).predict([[1, 2, 3, 4, float('nan')]]); "
    subprocess.run([sys.executable, "-c", code + "assert 'cvxpy' not in sys.modules", tmp_path / "m"], check=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": lambda w: -cp.norm(w)}, "not convex"),
        ({"penalty": cp.abs}, "scalar"),
        ({"penalty": "l1"}, "must be a function"),
        ({"constraints": lambda w: [w[0] >= 1, w[0] <= 0]}, "no weights meet"),
        ({"constraints": lambda w: [w[0] + w[1] >= 1], "bounds": (None, 0)}, "both the constraints and"),
        ({"constraints": lambda w: [w >= np.zeros(3)]}, "shape"),
        ({"constraints": tied, "method": "regression"}, "no penalty or constraints"),
    ],
)
def test_bad_declarations_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rc.RobustClassifier(**options).fit(*table())
