import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm

from rifle_cvx import diagnostics as dx

X = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 3)), columns=[*"abc"])
MIXED = pd.DataFrame(
    {
        "a": X["a"][:2000],
        "count": np.arange(2000) % 7,
        "town": ["Ulm", "Bonn", "Kiel", "Ulm"] * 500,
        "size": pd.Categorical(["small", "large"] * 1000, ["small", "large"], ordered=True),
        "owns": X["b"][:2000] > 0,
        "day": pd.date_range("2020-01-01", periods=2000),
    }
)


def log_odds(gaps, *columns):
    return sm.Logit(gaps.to_numpy(), sm.add_constant(np.column_stack(columns))).fit(disp=False).params[1:]


@pytest.mark.parametrize("mechanism", ["mcar", "mar", "MNAR"])
def test_the_share_and_the_frequencies_are_met(mechanism):
    gaps = dx.ampute(X, 0.4, patterns=[["a"], ["a", "b"]], frequencies=[3, 1], mechanism=mechanism).isna()
    assert gaps.value_counts().to_dict() == {
        (False, False, False): 12_000,
        (True, False, False): 6000,
        (True, True, False): 2000,
    }
    cells = dx.ampute(X, 0.3, patterns=[["a"], ["a", "b"]], mechanism=mechanism, share_of="cells")
    assert cells.isna().to_numpy().mean() == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "slopes"),
    [
        ({"mechanism": "mcar"}, [0, 0, 0]),
        ({}, [0, 0.5**0.5, 0.5**0.5]),
        ({"weights": {"b": 3, "c": -4}, "strength": 2}, [0, 1.2, -1.6]),
        ({"weights": {"c": 1}, "shape": "left"}, [0, 0, -1]),
        ({"mechanism": "mnar"}, [1, 0, 0]),
    ],
)
def test_a_logistic_regression_recovers_the_mechanism(options, slopes):
    gaps = dx.ampute(X * [1e-150, 1, 1e150] + [0, 1e6, 0], 0.3, patterns=["a"], **options)["a"].isna()
    np.testing.assert_allclose(log_odds(gaps, X), slopes, atol=0.08)


@pytest.mark.parametrize(("shape", "slope"), [("tail", 1), ("middle", -1)])
def test_even_shapes(shape, slope):
    gaps = dx.ampute(X, 0.3, patterns=["a"], weights={"b": 1}, shape=shape)["a"].isna()
    np.testing.assert_allclose(log_odds(gaps, X["b"], X["b"].abs()), [0, slope], atol=0.1)


def test_at_random_a_patterns_rows_do_not_depend_on_what_it_hides():
    gaps = dx.ampute(X, 0.5, patterns=["a", "b"])
    changed = dx.ampute(X.assign(a=X["a"].to_numpy()[::-1]), 0.5, patterns=["a", "b"])
    assert gaps["a"].isna().equals(changed["a"].isna()) and not gaps["b"].isna().equals(changed["b"].isna())


def test_each_pattern_has_its_own_options_and_small_tables_favour_none():
    gaps = dx.ampute(
        X, 0.4, patterns=["a", "b"], mechanism=["mar", "mnar"], weights=[{"c": 1}, None], shape=["left", "right"]
    )
    assert X["c"][gaps["a"].isna()].mean() < -0.3 < 0.3 < X["b"][gaps["b"].isna()].mean()
    counts = sum(np.isnan(dx.ampute(X.to_numpy()[:10], 0.1, seed, mechanism="mcar")).sum(axis=0) for seed in range(300))
    np.testing.assert_allclose(counts, 100, atol=25)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_mixed_frames_keep_their_kind_and_values(kind):
    table = kind(MIXED)
    gappy = dx.ampute(table, 0.6)
    plain = gappy if isinstance(gappy, pd.DataFrame) else gappy.to_pandas()
    assert type(gappy) is type(table) and (isinstance(table, pd.DataFrame) or gappy.schema == table.schema)
    assert (plain.isna().sum() == 200).all() and not MIXED.isna().any(axis=None)
    assert (plain.isna() | (plain.astype(object) == MIXED.astype(object))).all(axis=None)


@pytest.mark.parametrize(
    ("weights", "likely"),
    [
        ({"town": {"Kiel": 1}}, MIXED["town"] == "Kiel"),
        ({"size": 1}, MIXED["size"] == "large"),
        ({"owns": -1}, ~MIXED["owns"]),
        ({"day": 1}, MIXED.index > 1000),
    ],
)
def test_any_type_of_column_can_drive_the_gaps(weights, likely):
    gaps = dx.ampute(MIXED, 0.3, patterns=["a"], weights=weights)["a"].isna()
    assert gaps[likely].mean() > 2 * gaps[~likely].mean()


def test_weighted_columns_stay_whole_by_default_and_seeds_repeat():
    first, again, other = (dx.ampute(X, 0.2, seed, weights={"c": 1}) for seed in (1, 1, 2))
    assert list(first.isna().sum()) == [2000, 2000, 0] and first.equals(again) and not first.equals(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": 0.5, "share_of": "cells"}, "cannot be reached.* 33.3% of the cells"),
        ({"rate": 1e-6}, "cannot be reached"),
        ({"rate": 30}, "below 1"),
        ({"patterns": [["z"]]}, "no columns named 'z'"),
        ({"patterns": [[0, 1, 1]]}, "no row of 0s and 1s"),
        ({"patterns": []}, "no pattern"),
        ({"patterns": [[*"abc"]]}, "no column that varies"),
        ({"patterns": ["a"], "weights": {"a": 1}}, "is 'mnar', not 'mar'"),
        ({"patterns": ["a"], "weights": {"b": 1}, "mechanism": "mnar"}, "needs a weight"),
        ({"weights": {"b": 1}, "mechanism": "mcar"}, "take no weights"),
        ({"weights": {"b": {"Ulm": 1}}}, "no level 'Ulm'"),
        ({"frequencies": [1, 2]}, "3 numbers"),
        ({"shape": ["left"]}, "each of the 3 patterns"),
        ({"shape": "up"}, "shape must be one of"),
    ],
)
def test_what_cannot_be_made_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dx.ampute(X, **{"rate": 0.3} | options)
