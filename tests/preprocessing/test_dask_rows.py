"""Shuffles, empty partitions, categories and refits, on Dask's threaded scheduler."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.preprocessing.inputs import in_memory, predictions_and_target

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
QUICK = {"radius": 0.0, "ridge": 1e-9, "moments": "pairwise"}
SHUFFLES = {
    "merge": lambda table: table,
    "set_index with ties": lambda table: table.set_index("group"),
    "sort_values": lambda table: table.sort_values("group"),
    "shuffle and filter": lambda table: table.shuffle("group").query("a > -1"),
    "groupby": lambda table: table.groupby("id").mean(split_out=3),
    "the user's own": lambda table: table.persist().map_partitions(pd.DataFrame.sample, frac=1),
}


@pytest.fixture(autouse=True)
def several_threads():
    with dask.config.set(scheduler="threads", num_workers=4):
        yield


@pytest.fixture
def merged():
    """Its cost is exactly 3a + 2b."""
    rng, n = np.random.default_rng(0), 600
    left = pd.DataFrame({"id": np.arange(n), "a": rng.normal(size=n), "group": rng.integers(9, size=n)})
    right = pd.DataFrame({"id": np.arange(n), "b": rng.normal(size=n)})
    right["cost"] = 3 * left["a"] + 2 * right["b"]
    return dd.from_pandas(left, 5).merge(dd.from_pandas(right.sample(frac=1, random_state=0), 5), on="id")


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=90), "row": np.arange(90), "site": np.repeat(list("wuv"), 30)})
    return frame.assign(a=frame["a"].mask(frame["row"] % 7 == 0), site=frame["site"].mask(frame["row"] % 11 == 0))


@pytest.mark.parametrize("name", SHUFFLES)
def test_rows_keep_their_targets(merged, name):
    table = SHUFFLES[name](merged)
    model = rc.RobustRegressor(**QUICK).fit(table[["a", "b"]], table["cost"])
    np.testing.assert_allclose(model.coef_, [3, 2], atol=1e-5)
    np.testing.assert_allclose(*predictions_and_target(model.predict, table[["a", "b"]], table["cost"]), atol=1e-4)
    X, y = in_memory(table[["a", "b"]], table["cost"])
    np.testing.assert_allclose(X @ [3, 2], y)


def test_a_target_may_be_partitioned_otherwise_or_be_a_frame(merged):
    for y in (merged["cost"].repartition(npartitions=2), merged[["cost"]]):
        model = rc.RobustRegressor(**QUICK).fit(rc.RobustImputer(**QUICK).fit_transform(merged[["a", "b"]]), y)
        np.testing.assert_allclose(model.coef_, [3, 2], atol=1e-5)
        assert model.target_name_ == "cost"
    with pytest.raises(ValueError, match="X has 600 rows, but the target 'cost' has"):
        model.fit(merged[["a", "b"]], merged["cost"][merged["a"] > 0])


def test_slices_of_one_array_stay_paired(merged):
    rows = merged[["a", "b", "cost"]].to_dask_array(lengths=True).map_blocks(np.random.default_rng().permutation)
    np.testing.assert_allclose(rc.RobustRegressor(**QUICK).fit(rows[:, :2], rows[:, 2]).coef_, [3, 2], atol=1e-5)


def test_rows_that_cannot_be_paired_draw_a_warning(merged):
    X, y = merged[["a", "b"]], merged["cost"]
    for pair in ((X, y.compute()), (X.persist(), y), (X.to_dask_array(lengths=True), y.to_dask_array(lengths=True))):
        with pytest.warns(UserWarning, match="may be wrongly paired"):
            rc.RobustRegressor(**QUICK).fit(*pair)


def test_an_index_without_ties_fixes_the_order(merged):
    table = merged.set_index("id")
    y = table["cost"].compute()
    predictions = rc.RobustRegressor(**QUICK).fit(table[["a", "b"]], y).predict(table[["a", "b"]])
    assert isinstance(predictions, da.Array)
    np.testing.assert_allclose(predictions.compute(), y, atol=1e-4)


@pytest.mark.parametrize("name", list(SHUFFLES)[:-1])
def test_predictions_go_back_to_their_rows(merged, name):
    table = SHUFFLES[name](merged)
    model = rc.RobustRegressor(**QUICK).fit(table[["a", "b"]], table["cost"])
    found = table.assign(guess=model.predict(table[["a", "b"]]))[["guess", "cost"]].compute()
    np.testing.assert_allclose(found["guess"], found["cost"], atol=1e-4)


def test_labels_go_back_to_their_rows(merged):
    table = merged.assign(label=(merged["cost"] > 0).map({True: "dear", False: "cheap"}, meta=("label", object)))
    X = table[["a", "b"]]
    model = rc.RobustClassifier(radius=0.0, ridge=0.01, moments="pairwise").fit(X, table["label"])
    found = table.assign(guess=model.predict(X)).compute()
    assert (found["guess"] == found["label"]).mean() > 0.95
    with pytest.warns(UserWarning, match="not be in the order"):
        assert model.predict_proba(X).compute().shape == (600, 2)


@pytest.mark.parametrize("rows", ["row >= 45", "row < 10 or row > 80", "row < 0"])
def test_empty_partitions_keep_their_places(frame, rows):
    part, expected = dd.from_pandas(frame, 6).query(rows), frame.query(rows)
    imputer = rc.RobustImputer(**QUICK).fit(frame)
    classifier = rc.RobustClassifier(radius=0.1, ridge=0.1).fit(frame, frame["row"] % 3)
    filled = imputer.transform(frame).loc[expected.index]
    pd.testing.assert_frame_equal(imputer.transform(part).compute(), filled, check_dtype=False)
    labels = part.assign(label=classifier.predict(part)).compute()["label"]
    np.testing.assert_array_equal(labels, classifier.predict(frame)[expected.index])
    np.testing.assert_allclose(classifier.predict_proba(part), classifier.predict_proba(frame)[expected.index])


def test_empty_chunks_and_unknown_sizes(frame):
    table = frame[["a", "row"]].to_numpy()
    rows = da.from_array(table, chunks=(20, 1))
    rows, table = rows[rows[:, 1] >= 45], table[45:]
    expected = rc.RobustImputer(**QUICK).fit_transform(table)
    np.testing.assert_allclose(rc.RobustImputer(**QUICK).fit_transform(rows).compute(), expected)
    np.testing.assert_allclose(rc.estimate_moments(rows).second, rc.estimate_moments(table).second)
    for use in (rc.estimate_moments, rc.summarise):
        with pytest.raises(ValueError, match="this Dask collection has no"):
            use(dd.from_pandas(frame[["a"]], 2).query("a > 99"))


def test_predictions_match_partitions_that_dask_would_fuse(frame, tmp_path):
    dd.from_pandas(frame.assign(**{f"spare{j}": frame["a"] for j in range(20)}), 6).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path)
    model = rc.RobustRegressor(**QUICK).fit(table[["a", "row"]], table["row"] * 2)
    found = table.assign(guess=model.predict(table[["a", "row"]])).compute()
    np.testing.assert_allclose(found["guess"], 2 * found["row"], atol=0.5)


@pytest.mark.parametrize("claim", ["unknown", "false", "too few"])
def test_the_categories_declared_are_those_of_every_partition(frame, claim):
    imputer = rc.RobustImputer(**QUICK).fit(frame)
    table = dd.from_pandas(frame, 3).astype({"site": "category"})
    if claim == "false":
        table = table.map_partitions(lambda block: block, meta=table.head(0), enforce_metadata=False)
    if claim == "too few":
        frame = frame.assign(site=frame["site"].where(frame["site"] != "v"))
        table = dd.from_pandas(frame.astype({"site": pd.CategoricalDtype(["w", "u"], ordered=True)}), 3)
    filled = imputer.transform(table)
    assert list(filled["site"].cat.categories) == ["w", "u", "v"]
    assert all(list(part["site"].compute().cat.categories) == ["w", "u", "v"] for part in filled.partitions)
    assert list(filled["site"].compute()) == list(imputer.transform(frame)["site"])


def test_set_output_and_columns_named_as_dasks_attributes(frame):
    frame = frame.set_axis(["chunks", "expr", "site"], axis=1)
    try:
        dd.from_pandas(frame, 3).compute()
    except AssertionError:
        frame = frame.rename(columns={"expr": "plain"})  # Older Dask cannot compute a frame with that column at all.
    imputer = rc.RobustImputer(**QUICK).set_output(transform="pandas")
    found = imputer.fit_transform(dd.from_pandas(frame, 3))
    pd.testing.assert_frame_equal(found[frame.columns[:2]], imputer.fit_transform(frame)[frame.columns[:2]])


def test_a_later_fit_leaves_lazy_results_alone(frame):
    X, other = frame[["a", "row"]], frame[["a", "row"]] * -5 + 100
    for model, methods in (
        (rc.RobustRegressor(**QUICK), ["predict"]),
        (rc.RobustClassifier(radius=0.1, ridge=0.1), ["predict", "predict_proba", "decision_function"]),
        (rc.RobustImputer(**QUICK), ["transform"]),
    ):
        model.fit(X, X["row"] > 40)
        lazy = [(getattr(model, name)(X), getattr(model, name)(dd.from_pandas(X, 2))) for name in methods]
        model.fit(other, X["row"] < 20)
        for expected, found in lazy:
            np.testing.assert_allclose(np.asarray(found.compute(), float), np.asarray(expected, float))
