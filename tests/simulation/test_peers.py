"""Every study, with a user's own estimator, design and mechanism."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, SGDRegressor
from sklearn.neighbors import RadiusNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx

pytestmark = pytest.mark.slow

QUICK = {"n": 100, "replications": 3, "progress": False}
SCALES = np.array([1e-4, 1e4, 1.0])
PLAIN = dx.normal_design(3)
DESIGN = dx.Design(lambda n, rng: PLAIN(n, rng) * SCALES, [0, 0, 0], PLAIN.covariance * np.outer(SCALES, SCALES))
PAPER = rc.RobustRegressor(moments="pairwise", radius=1.0, ridge=0.1)


class CompleteCases:
    """No scikit-learn base class and no coef_, and it overwrites what it is given."""

    def fit(self, X, y):
        kept = ~np.isnan(X).any(axis=1)
        self.line = LinearRegression().fit(X[kept] / 7, y[kept])
        X[:] = 0

    def predict(self, X):
        return self.line.predict(X / 7)


def coefficient_errors(estimators, design=DESIGN, missing=dx.mcar):
    table = dx.consistency_study(design, missing, methods="pairwise", estimators=estimators, **QUICK).table
    return table[table["measure"] == "coefficients"].set_index("method")["estimate"]


def test_a_designs_slopes_do_not_depend_on_units():
    np.testing.assert_allclose(DESIGN.coefficients * SCALES[:2], [0, 0.5], atol=1e-12)
    collinear = dx.paper_design(6, rank=3).covariance
    np.testing.assert_allclose(
        dx.paper_design(6, rank=3).coefficients, np.linalg.pinv(collinear[:-1, :-1], 1e-10) @ collinear[-1, :-1]
    )


def test_scaling_inside_a_peer_does_not_change_its_error():
    scaled = make_pipeline(SimpleImputer(), StandardScaler(), LinearRegression())
    design = dx.Design(
        lambda n, rng: PLAIN(n, rng) * [0.1, 9, 1], PLAIN.mean, PLAIN.covariance * np.outer(*[[0.1, 9, 1]] * 2)
    )
    peers = {
        "own": CompleteCases(),
        "plain": make_pipeline(SimpleImputer(), LinearRegression()),
        "scaled": scaled,
        "target scaled": TransformedTargetRegressor(scaled, transformer=StandardScaler()),
        "ours": PAPER,
        "ours scaled": make_pipeline(StandardScaler(), PAPER),
    }
    errors = coefficient_errors(peers, design)
    np.testing.assert_allclose(errors[["scaled", "target scaled"]], errors["plain"])
    np.testing.assert_allclose(errors["ours scaled"], errors["ours"], rtol=1e-5)


def test_slopes_from_predictions_are_the_coefficients():
    table = PLAIN(100)
    design = dx.Design(lambda n, rng: table if n == 100 else PLAIN(n, rng), PLAIN.mean, PLAIN.covariance)
    expected = LinearRegression().fit(table[:, :2], table[:, 2]).coef_ - [0, 0.5]
    found = coefficient_errors(CompleteCases(), design, lambda rows, rate, rng: rows)
    assert found.iloc[0] == pytest.approx(np.sqrt(np.mean(expected**2)), rel=1e-4)


def test_a_peer_with_no_slopes_is_refused():
    with pytest.raises(ValueError, match="'tree' has no slopes"):
        coefficient_errors({"tree": DecisionTreeRegressor()})


def test_unseeded_peers_repeat_and_namesakes_stay_apart():
    peer = make_pipeline(SimpleImputer(), SGDRegressor())
    first, again = (coefficient_errors([peer, peer], PLAIN) for _ in range(2))
    assert len(first) == 2 and first.equals(again)


def test_a_pipelines_losses_are_scored_like_its_last_steps():
    options = QUICK | {"radius": [0.01, 2], "level": 0.5, "replications": 6}
    bare, piped = (
        dx.coverage_study(DESIGN, estimator=each, **options).table
        for each in (PAPER, make_pipeline(StandardScaler(), PAPER))
    )
    pd.testing.assert_frame_equal(bare, piped)
    losses = bare.loc[bare["measure"] == "loss bounded", "estimate"]
    assert len(losses) == 3 and losses.iloc[0] < losses.iloc[1]


def test_a_curved_models_loss_is_scored_on_new_rows():
    curved = rc.RobustRegressor(moments="pairwise", radius=1.0, ridge=0.1, degree=2)
    table = dx.coverage_study(PLAIN, estimator=curved, radius=4, **QUICK).table
    assert table.set_index("measure")["estimate"]["loss bounded"] == 1


@pytest.mark.parametrize(
    ("estimator", "boxes", "reason"),
    [
        (make_pipeline(SimpleImputer(), RadiusNeighborsRegressor()), {}, "no solution_"),
        (make_pipeline(SimpleImputer(), LinearRegression()), {}, "no radius"),
        (CompleteCases(), {"radius": (), "level": 0.5}, "no risk_bound"),
    ],
)
def test_a_loss_that_cannot_be_scored_is_named(estimator, boxes, reason):
    with pytest.warns(UserWarning, match=reason):
        study = dx.coverage_study(PLAIN, estimator=estimator, **boxes, **QUICK)
    assert set(study.table["measure"]) == {"entrywise", "simultaneous"} and reason in study.summary()


def test_solvers_are_compared_on_a_pipelines_problem():
    solvers = ["admm", lambda problem: np.zeros(problem.dim), lambda problem: rc.solve(problem).theta]
    study = dx.convergence_study(DESIGN, estimator=make_pipeline(StandardScaler(), PAPER), solvers=solvers, **QUICK)
    gaps = study.table.groupby("solver")["estimate"].min()
    assert gaps["<lambda>"] > 1e-3 > max(gaps["admm"], gaps["<lambda> (2)"])
    final_only = study.table[study.table["solver"] == "<lambda>"]
    assert final_only["iteration"].isna().tolist() == [True] and final_only["seconds"].iloc[0] > 0
    assert "<lambda>" not in study.rates["solver"].tolist()
    with pytest.raises(TypeError, match="CompleteCases builds no single problem_"):
        dx.convergence_study(DESIGN, estimator=CompleteCases(), **QUICK)


@pytest.mark.parametrize(
    "kind",
    [np.ma.masked_invalid, lambda t: pd.DataFrame(t).astype("Float64"), lambda t: pl.DataFrame(t).fill_nan(None)],
)
def test_a_mechanism_may_return_any_kind_of_table(kind):
    def missing(rows, rate, rng):
        gappy = kind(dx.mcar(rows, rate, rng))
        return np.ma.array(rows, mask=gappy.mask) if np.ma.is_masked(gappy) else gappy

    pd.testing.assert_series_equal(coefficient_errors(PAPER, missing=missing), coefficient_errors(PAPER))


@pytest.mark.parametrize("kind", [pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("missing", [dx.mcar, dx.mar, dx.mnar, dx.merged_studies])
def test_gaps_are_made_and_tested_in_any_kind_of_frame(missing, kind):
    frame = pd.DataFrame(PLAIN(100), columns=[*"abc"])
    found, expected = missing(kind(frame), 0.3), missing(frame, 0.3)
    assert type(found) is type(kind(frame))
    pd.testing.assert_frame_equal(found.to_pandas(), expected)
    assert dx.little_test(found) == pytest.approx(dx.little_test(expected))
    np.testing.assert_allclose(rc.estimate_moments(found).second, rc.estimate_moments(expected).second)


def test_the_bootstrap_takes_any_kind_of_frame():
    frame = dx.mcar(pd.DataFrame(PLAIN(100), columns=[*"aby"]), 0.2)
    found = [
        dx.bootstrap_inference(PAPER.fit(each[["a", "b"]], each["y"]), each[["a", "b"]], each["y"], n_boot=3).summary()
        for each in (frame, pl.from_pandas(frame))
    ]
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("design", "missing", "message"),
    [
        (PLAIN, lambda rows, rate, rng: rng.random(rows.shape) < rate, "NaN for the missing values"),
        (PLAIN, lambda rows, rate, rng: None, "must return the table"),
        (dx.Design(lambda n, rng: PLAIN(7), PLAIN.mean, PLAIN.covariance), dx.mcar, "must give 100 rows"),
        (lambda n, rng: rng.choice(PLAIN(500), n, replace=False), dx.mcar, "draw with replacement"),
    ],
)
def test_a_faulty_design_or_mechanism_is_named(design, missing, message):
    with pytest.raises(ValueError, match=message):
        coefficient_errors(PAPER, design, missing)


def test_the_error_of_a_designs_measured_moments_is_no_bias(monkeypatch):
    monkeypatch.setattr("rifle_cvx.simulation.designs._SIMULATED_CELLS", 3000)
    options = {"n": 1000, "methods": "pairwise", "estimators": {}, "replications": 50, "progress": False}
    study = dx.consistency_study(lambda n, rng: pd.DataFrame(PLAIN(n, rng)), **options)
    assert study.table["biased_entries"].sum() == 0
