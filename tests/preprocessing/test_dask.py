import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import rifle_cvx as rc
from rifle_cvx.moments import em
from rifle_cvx.preprocessing import inputs
from tests.helpers import linear_data

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def frame(monkeypatch):
    monkeypatch.setattr(inputs, "_SAMPLE_ROWS", (250, 250))
    X, y, _ = linear_data(n=400, d=3, p=0.2)
    kind = pd.Series(np.where(np.arange(400) > 380, "late", np.where(y > 2, "a", "b"))).mask(np.arange(400) % 5 == 0)
    return pd.DataFrame(X, columns=list("pqr")).assign(kind=kind, y=y)


def test_regression_and_classification(client, frame):
    X, spread = frame.drop(columns="y"), dd.from_pandas(frame, npartitions=3)
    found, expected = rc.RobustRegressor().fit(spread[list(X)], spread["y"]), rc.RobustRegressor().fit(X, frame["y"])
    np.testing.assert_allclose(found.predict(spread[list(X)]).compute(), expected.predict(X), atol=1e-7)
    X, options = frame.drop(columns="kind"), {"radius": 0.3, "ridge": 0.01}
    found = rc.RobustClassifier(**options).fit(spread[list(X)], frame["kind"])
    expected = rc.RobustClassifier(**options).fit(X, frame["kind"])
    np.testing.assert_allclose(found.predict_proba(spread[list(X)]).compute(), expected.predict_proba(X), atol=1e-5)


def test_imputation_by_partition(client, frame):
    spread, model = dd.from_pandas(frame, npartitions=3), rc.RobustImputer(n_mixtures=1)
    found = model.fit_transform(spread).compute()
    pd.testing.assert_frame_equal(found, model.fit_transform(frame), check_dtype=False, atol=1e-6)
    table = frame[list("pqr")].to_numpy()
    found = model.fit_transform(da.from_array(table, chunks=(150, 2))).compute()
    np.testing.assert_allclose(found, model.fit_transform(table), atol=1e-6)


def test_rows_keep_their_targets_through_the_clusters_shuffle(client):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["a", "b"]).reset_index()
    costs = X.assign(cost=3 * X["a"] + 2 * X["b"])[["index", "cost"]].sample(frac=1, random_state=0)
    table = dd.from_pandas(X, 4).merge(dd.from_pandas(costs, 4), on="index")
    model = rc.RobustRegressor(radius=0.0, ridge=1e-9, moments="pairwise").fit(table[["a", "b"]], table["cost"])
    found = table.assign(guess=model.predict(table[["a", "b"]])).compute()
    np.testing.assert_allclose(found["guess"], found["cost"], atol=1e-4)
    with pytest.warns(UserWarning, match="may be wrongly paired"):
        model.fit(table[["a", "b"]], found["cost"])


def test_a_study_on_the_cluster(client):
    options = {"n": [40], "radius": [1.0], "replications": 12, "progress": False}
    found, expected = (rc.diagnostics.coverage_study(client=each, **options) for each in (client, None))
    pd.testing.assert_frame_equal(found.table, expected.table)


def test_a_worker_lost_midway_changes_nothing(client, frame, monkeypatch):
    table = frame[list("pqry")].to_numpy()
    expected, step, calls = rc.estimate_moments(table, method="em"), em._em_step, []

    def step_and_lose_a_worker(*arguments):
        calls.append(1)
        if len(calls) == 3:
            worker = max(client.has_what().items(), key=lambda held: len(held[1]))
            assert worker[1]
            client.restart_workers([worker[0]])
        return step(*arguments)

    monkeypatch.setattr(em, "_em_step", step_and_lose_a_worker)
    found = rc.estimate_moments(da.from_array(table, chunks=(70, 4)), method="em")
    assert len(calls) > 3
    np.testing.assert_allclose(found.second, expected.second, atol=1e-9)
