from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.imputation.single import trees
from tests.helpers import correlated_table, with_gaps

pytestmark = pytest.mark.slow

TREES = "trees"


def tariffs(n, seed):
    """A price and a zone that jump about with the distance, and a pair of normal columns."""
    rng = np.random.default_rng(seed)
    distance, x = rng.integers(16, size=n), rng.normal(size=n)
    price = np.random.default_rng(0).permutation(16)[distance] + 0.1 * rng.normal(size=n)
    zone = np.array(["a", "b", "c"])[distance % 3]
    return pd.DataFrame({"distance": distance, "price": price, "zone": zone, "x": x, "y": x + rng.normal(size=n)})


def masked(table, names, p=0.25):
    rng = np.random.default_rng(1)
    return table.assign(**{name: table[name].mask(rng.random(len(table)) < p) for name in names})


def imputer(**options):
    return rc.RobustImputer(n_mixtures=1, **options)


def price_error(model, truth):
    return np.sqrt(np.mean((model.transform(truth.assign(price=np.nan))["price"] - truth["price"]) ** 2))


@pytest.fixture(scope="module")
def fitted():
    gappy = masked(tariffs(800, 0), ["price", "zone", "y"])
    return gappy, imputer().fit(gappy)


def test_trees_follow_jumps_in_new_rows(fitted):
    (gappy, model), new = fitted, tariffs(300, 1)
    without = imputer(trees=False).fit(gappy)
    assert price_error(model, new) < 1 < 3 < price_error(without, new)
    right = [(each.transform(new.assign(zone=None))["zone"] == new["zone"]).mean() for each in (model, without)]
    assert right[0] > 0.97 and right[1] < 0.8
    assert TREES not in [*without.weights_.index, *without.cv_results_["candidate"]]


def test_a_fit_on_complete_rows_fills_rows_with_several_gaps():
    rng, table = np.random.default_rng(0), tariffs(1000, 0)
    table["miles"] = table["distance"] + 0.01 * rng.normal(size=1000)
    assert price_error(imputer().fit(table[:700]), table[700:].assign(miles=np.nan)) < 1


def test_the_weights_the_table_and_the_notes_say_what_the_trees_got(fitted):
    model = fitted[1]
    shares, scores = model.weights_.loc[TREES], model.cv_results_.set_index("candidate")
    np.testing.assert_allclose(model.weights_.sum(), 1)
    assert shares["price"] > 0.9 and shares["y"] < 0.5
    assert scores.loc[TREES, "weight"] == pytest.approx(shares.mean())
    assert scores.loc[TREES, "rmse"] < scores["rmse"].drop([TREES, "the blend"]).min()
    assert any(note.startswith("Trees help to impute") and "'price', 'zone'" in note for note in model.notes_)


def test_a_row_alone_gets_what_it_gets_among_others(fitted):
    model, rows = fitted[1], masked(tariffs(25, 2), ["distance", "price", "zone", "x", "y"], 0.5)
    alone = pd.concat([model.transform(rows.iloc[[i]]) for i in range(len(rows))])
    pd.testing.assert_frame_equal(alone, model.transform(rows), rtol=1e-10)


def test_saved_trees_fill_alike(fitted, tmp_path):
    gappy, model = fitted
    model.save(tmp_path / "m")
    pd.testing.assert_frame_equal(rc.load(tmp_path / "m").transform(gappy), model.transform(gappy), check_exact=True)


def test_forests_must_fit_their_columns(fitted):
    grown = fitted[1]._base_imputers[-1]
    with pytest.raises(ValueError, match="trees are for other columns"):
        replace(grown, columns=[2] * len(grown.columns))


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_do_not_matter(fitted, unit):
    gappy, model = fitted
    filled = imputer().fit_transform(gappy.assign(price=gappy["price"] * unit, x=gappy["x"] * unit))
    np.testing.assert_allclose(filled["price"] / unit, model.transform(gappy)["price"], atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_normal_table_gets_no_trees(seed):
    gappy = with_gaps(correlated_table(seed, n=300, d=5), 0.2)
    model = imputer().fit(gappy)
    assert model.cv_results_.set_index("candidate").loc[TREES, "weight"] == 0
    np.testing.assert_array_equal(model.transform(gappy), imputer(trees=False).fit_transform(gappy))


@pytest.mark.parametrize(
    "options",
    [{"radius": 0}, {"ridge": 0.1}, {"moments": "em"}, {"components": 1}, {"degree": 2}, {"scheme": "shortcut"}],
)
def test_explicit_settings_get_no_trees(options):
    assert "trees" not in " ".join(imputer(**options).fit(tariffs(300, 0)).notes_).lower()


def test_tables_that_get_no_trial_say_so(monkeypatch):
    assert "Trees were not tried: they need 100 rows." in imputer().fit(tariffs(99, 0)).notes_
    monkeypatch.setattr(trees, "_MAX_CELLS", 400)
    assert "Trees were not tried: they are too costly on a table this wide." in imputer().fit(tariffs(200, 0)).notes_


def test_the_trees_stay_within_their_room(monkeypatch, tmp_path):
    monkeypatch.setattr(trees, "_MAX_BYTES", 1e5)
    model = imputer().fit(tariffs(800, 0))
    model.save(tmp_path / "m")
    assert TREES in model.weights_.index and (tmp_path / "m").stat().st_size < 1.3e5


def test_columns_with_a_few_cells_are_filled():
    table = tariffs(300, 0)
    for i in range(12):
        table.loc[[i, i + 20], f"rare {i}"] = [1.5, 2.5]
    filled = imputer().fit_transform(table)
    assert filled.filter(like="rare").stack().between(1.5, 2.5).all() and filled.notna().all().all()


def test_the_trees_follow_the_heavy_rows():
    heavy, light = tariffs(500, 0), tariffs(500, 1)
    both = pd.concat([heavy, light.assign(price=15 - light["price"])])
    model = imputer().fit(both, sample_weight=np.repeat([100, 1], 500))
    assert price_error(model, tariffs(300, 2)) < 1.5 < 3 < price_error(imputer().fit(both), tariffs(300, 2))


def test_bounds_rules_skips_and_groups_hold_with_trees():
    table = tariffs(600, 0).assign(depot=np.arange(600) % 5)
    table = table.assign(total=table["price"] + table["x"], y=table["y"].where(table["distance"] > 3))
    gappy = masked(table, ["price", "x", "y"]).assign(total=table["total"].mask(table.index % 2 == 0))
    declared = {"rules": "total == price + x", "only_if": {"y": "distance > 3"}, "groups": "depot"}
    model = imputer(bounds={"y": (-0.5, 0.5)}, **declared).fit(gappy)
    filled = model.transform(gappy)
    assert model.weights_.loc[TREES, "price"] > 0.5
    np.testing.assert_allclose(filled["total"], filled["price"] + filled["x"], atol=1e-8)
    assert (filled["y"].isna() == (table["distance"] <= 3)).all() and filled["y"][gappy["y"].isna()].abs().max() == 0.5


def test_trees_is_true_or_false():
    with pytest.raises(ValueError, match="trees must be True or False; got 'no'"):
        imputer(trees="no").fit(tariffs(20, 0))
