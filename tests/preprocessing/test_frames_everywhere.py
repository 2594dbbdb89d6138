"""Every public entry point gives for polars and Arrow what it gives for plain pandas."""

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import csv, parquet

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx

pytestmark = pytest.mark.slow

QUICK = {"radius": 0.1, "ridge": 0.1, "moments": "pairwise"}
SITES = ["70", "10", "20"]
X, NUMBERS = ["a", "count", "site"], ["a", "count", "y"]


def table_of(library):
    rng, n = np.random.default_rng(0), 80
    a, codes, count = rng.normal(size=n), rng.integers(3, size=n), rng.integers(9, size=n)
    y, gaps = a + codes + rng.normal(size=n), rng.random((5, n)) < 0.15
    table = pa.table(
        {
            "a": np.where(gaps[0], np.nan, a),
            "count": pa.array(count, pa.int8(), mask=gaps[1]),
            "site": pa.DictionaryArray.from_arrays(pa.array(codes, mask=gaps[2]), SITES, ordered=True),
            "y": pa.array(np.where(np.arange(n) == 3, np.nan, y), mask=gaps[3]),
            "label": pa.array(np.where(y > 1, "high", "low"), mask=gaps[4]),
        }
    )
    if library == "polars":
        return pl.from_arrow(table).with_columns(pl.col("site").cast(pl.String).cast(pl.Enum(SITES)))
    if library == "arrow":
        return table
    return table.to_pandas(types_mapper=pd.ArrowDtype if library == "backed" else None)


def pick(table, names):
    return table[names] if isinstance(table, pd.DataFrame) else table.select(names)


def regression(table):
    model, rows = rc.RobustRegressor(**QUICK).fit(pick(table, X), table["y"]), pick(table, X)
    assert list(model.feature_names_in_) == X
    scores = model.score(rows, pick(table, ["y"])), model.risk_bound(rows, table["y"])
    return [*model.coef_, *model.predict(rows), *scores]


def chunks(table):
    model = rc.RobustRegressor(**QUICK)
    for part in (table[:40], table[40:]):
        model.partial_fit(pick(part, X), part["y"])
    return model.predict(pick(table, X))


def classification(table):
    model, rows = rc.RobustClassifier(**QUICK).fit(pick(table, X), table["label"]), pick(table, X)
    scores = model.decision_function(rows), model.predict_proba(rows)[:, 0], model.predict(rows) == "high"
    return [*np.concatenate(scores), model.score(rows, table["label"])]


def pooled(table):
    found = rc.pool("y ~ a + count + site + label", rc.multiple_impute(table, 3))
    assert {"site[T.10]", "site[T.20]"} < set(found.params.index)  # The first declared level is the reference.
    return found.params


def inference(table):
    model = rc.RobustRegressor(**QUICK).fit(pick(table, X), table["y"])
    return dx.bootstrap_inference(model, pick(table, X), table["y"], n_boot=3).bse


USES = {
    **{use.__name__: use for use in (regression, chunks, classification, pooled, inference)},
    "imputer": lambda table: np.asarray(rc.RobustImputer(**QUICK).fit_transform(table)["y"], float),
    "estimate_moments": lambda table: rc.estimate_moments(pick(table, NUMBERS)).second,
    "summarise": lambda table: rc.summarise(table).covariance,
    "little_test": lambda table: dx.little_test(pick(table, NUMBERS)),
}


@pytest.mark.parametrize("name", USES)
def test_the_answer_is_that_for_pandas(name):
    expected = USES[name](table_of("pandas"))
    assert np.isfinite(np.asarray(expected)).all()
    for library in ("polars", "arrow", "backed"):
        np.testing.assert_allclose(USES[name](table_of(library)), expected, rtol=1e-7, atol=1e-10, err_msg=library)


@pytest.mark.parametrize("library", ["polars", "arrow", "backed"])
@pytest.mark.parametrize("mechanism", [dx.mcar, dx.mar, dx.mnar, dx.merged_studies])
def test_gaps_are_made_in_the_frames_own_types(library, mechanism):
    given = pick(table_of(library), NUMBERS)
    found, expected = mechanism(given, 0.3), mechanism(pick(table_of("pandas"), NUMBERS), 0.3)
    assert type(found) is type(given) and nw.from_native(found).schema == nw.from_native(given).schema
    np.testing.assert_array_equal(pa.table(found).to_pandas(ignore_metadata=True).to_numpy(float), expected)


@pytest.mark.parametrize("library", ["polars", "arrow", "backed"])
@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_frame_is_written(library, name, tmp_path):
    rc.write_table(table_of(library), tmp_path / name)
    found = (csv.read_csv if name == "t.csv" else parquet.read_table)(tmp_path / name).to_pandas(ignore_metadata=True)
    for column, expected in table_of("pandas")[[*X, "y"]].items():
        np.testing.assert_allclose(found[column].astype(float), expected.astype(float))
