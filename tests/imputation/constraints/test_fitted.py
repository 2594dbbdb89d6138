import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import rifle_cvx as rc
from rifle_cvx.preprocessing.frames import as_pandas

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

QUICK = {"moments": "em", "radius": 0, "ridge": 0}
RULES = ["total == rent + food", "0 <= food <= rent + 50", "started < age", "commute <= miles"]
ONLY_IF = {"car": "age >= 18", "miles": "car", "commute": "car and work in ['full', 'part']", "fuel": "car"}
REGIONS = ["north", "east", "south"]


def households(seed, n=400):
    rng = np.random.default_rng(seed)
    wealth, age = rng.normal(size=n), rng.integers(12, 40, n)
    rent = np.round(500 * np.exp(0.4 * wealth))
    food = np.round(rent * rng.uniform(0.2, 1.05, n))
    work, miles = rng.choice(["none", "full", "part"], n), np.exp(4 + 0.3 * wealth + 0.3 * rng.normal(size=n))
    car = pd.Series(np.where(wealth + rng.normal(size=n) > -0.5, "yes", "no")).where(age >= 18)
    table = pd.DataFrame({"rent": rent, "food": np.minimum(food, rent + 50), "age": age, "work": work, "car": car})
    table = table.assign(total=table.rent + table.food, started=age - rng.integers(1, 4, n))
    driving = pd.DataFrame({"miles": miles, "fuel": rng.choice(["petrol", "diesel"], n)}).where(car == "yes", axis=0)
    table = table.join(driving).assign(commute=(driving.miles * rng.uniform(0.7, 1, n)).where(work != "none"))
    table[REGIONS] = np.eye(3)[rng.integers(3, size=n)]
    return table, table.mask(rng.random(table.shape) < 0.3)


def assert_valid(imputed, incomplete):
    pd.testing.assert_frame_equal(imputed.mask(incomplete.isna()), incomplete)
    assert imputed.eval("total == rent + food and 0 <= food <= rent + 50 and started < age").all()
    assert not (imputed.commute > imputed.miles).any()
    assert (imputed[["total", "rent", "food", "age", "started"]] % 1 == 0).all().all()
    drives = imputed.car == "yes"
    assert imputed.car.notna().equals(imputed.age >= 18)
    assert imputed.miles.notna().equals(drives) and imputed.fuel.notna().equals(drives)
    assert imputed.commute.notna().equals(drives & (imputed.work != "none"))
    assert imputed[REGIONS].isin([0, 1]).all().all() and (imputed[REGIONS].sum(axis=1) == 1).all()


@pytest.fixture(scope="module")
def fitted():
    incomplete = households(0)[1]
    return incomplete, rc.RobustImputer(rules=RULES, only_if=ONLY_IF, n_mixtures=1).fit(incomplete)


@pytest.mark.parametrize(
    ("seed", "options"), [(1, {}), (2, {"degree": 2}), (3, {"scheme": "shortcut"}), (4, {"bounds": (0, None)})]
)
def test_fills_honour_rules_skips_and_sets_together(seed, options):
    incomplete = households(seed)[1]
    assert_valid(
        rc.RobustImputer(rules=RULES, only_if=ONLY_IF, **QUICK, **options).fit_transform(incomplete), incomplete
    )


def test_new_rows_are_filled_each_by_itself(fitted):
    new, model = households(9)[1], fitted[1]
    imputed = model.transform(new)
    assert_valid(imputed, new)
    pd.testing.assert_frame_equal(pd.concat([model.transform(new[k : k + 1]) for k in range(25)]), imputed[:25])
    pd.testing.assert_frame_equal(model.transform(imputed), imputed)


def test_a_saved_pickled_or_cloned_imputer_answers_the_same(fitted, tmp_path):
    incomplete, model = fitted
    model.save(tmp_path / "model.rifle")
    loaded = rc.load(tmp_path / "model.rifle")
    for other in (loaded, pickle.loads(pickle.dumps(model)), clone(loaded).fit(incomplete)):
        pd.testing.assert_frame_equal(other.transform(incomplete), model.transform(incomplete))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_skipped_cells_stay_null_in_other_frames(fitted, library):
    incomplete, model = fitted
    table = pytest.importorskip("pyarrow").Table.from_pandas(incomplete)
    table = pytest.importorskip("polars").from_arrow(table) if library == "polars" else table
    imputed = model.transform(table)
    assert type(imputed) is type(table) and imputed.schema == table.schema
    assert_valid(as_pandas(imputed), as_pandas(table))


def test_blocks_of_rows_give_the_same_notes_and_valid_fills():
    incomplete = households(5)[1]
    incomplete.loc[[3, 390], ["rent", "food", "total"]] = 100.0
    blocks = pytest.importorskip("dask.dataframe").from_pandas(incomplete, npartitions=3)
    model = rc.RobustImputer(rules=RULES, only_if=ONLY_IF, **QUICK).fit(blocks)
    assert model.notes_ == clone(model).fit(incomplete).notes_
    assert (
        "Left alone, because their observed cells break the rule 'total == rent + food': data rows 4, 391."
        in model.notes_
    )
    sound = blocks[blocks.total.fillna(0) != 100]
    imputed = model.transform(sound).compute().astype({"car": object, "work": object, "fuel": object})
    assert_valid(*(table.fillna(np.nan) for table in (imputed, sound.compute().astype(imputed.dtypes))))


def test_broken_rows_are_reported_and_their_other_gaps_filled():
    incomplete = households(6)[1]
    incomplete.loc[0, ["rent", "food", "total", "started", "age", "car", "miles"]] = [
        300,
        200,
        900,
        np.nan,
        30,
        "no",
        50,
    ]
    model = rc.RobustImputer(rules=RULES, only_if=ONLY_IF, **QUICK)
    with pytest.warns(UserWarning) as caught:
        imputed = model.fit_transform(incomplete)
    assert [str(warning.message)[:32] for warning in caught[:2]] == [
        "some rows break the rule 'total ",
        "'miles' applies only if 'car', b",
    ]
    assert any("'miles' has a value" in note and note.endswith("data row 1.") for note in model.notes_)
    assert imputed.loc[0, ["total", "miles"]].tolist() == [900, 50] and imputed.started[0] < 30
    assert_valid(imputed[1:], incomplete[1:])


def test_a_total_may_leave_the_observed_range_but_not_its_bounds():
    table = households(0)[0][["rent", "food", "total"]]
    row = pd.DataFrame({"rent": [9000.0], "food": [np.nan], "total": [np.nan]})
    imputed = rc.RobustImputer(rules=RULES[0], bounds={"total": (0, 9010)}, **QUICK).fit(table).transform(row)
    assert imputed.total[0] == 9000 + imputed.food[0] and 9000 <= imputed.total[0] <= 9010


def test_decimals_add_up_to_the_cent():
    rng = np.random.default_rng(0)
    parts = pd.DataFrame(rng.integers(100, 9999, (200, 3)), columns=list("abc")).map(lambda x: Decimal(x).scaleb(-2))
    incomplete = parts.assign(total=parts.a + parts.b + parts.c).mask(rng.random((200, 4)) < 0.5)
    imputed = rc.RobustImputer(rules="total == a + b + c", **QUICK).fit_transform(incomplete)
    assert (imputed.total == imputed.a + imputed.b + imputed.c).all()


def test_an_array_has_whole_gates_and_valid_sets():
    rng = np.random.default_rng(0)
    owns = rng.integers(2, size=300)
    full = np.column_stack([owns, np.where(owns, rng.random(300), np.nan), np.eye(4)[rng.integers(4, size=300), 1:]])
    incomplete = np.where(rng.random(full.shape) < 0.3, np.nan, full)
    imputed = rc.RobustImputer(only_if={"x1": "x0"}, **QUICK).fit_transform(incomplete)
    assert np.isin(imputed[:, [0, 2, 3, 4]], [0, 1]).all() and set(imputed[:, 2:].sum(axis=1)) == {0, 1}
    np.testing.assert_array_equal(np.isnan(imputed[:, 1]), imputed[:, 0] == 0)
    assert (rc.RobustImputer(integers=False, **QUICK).fit_transform(incomplete)[:, 2:] % 1).any()


def test_a_level_too_rare_for_the_sample_stays_in_its_set(monkeypatch):
    monkeypatch.setattr("rifle_cvx.preprocessing.inputs._SAMPLE_ROWS", (100, 100))
    table = np.eye(3)[np.append(np.arange(5000) % 2, 2)]
    model = rc.RobustImputer(**QUICK).fit(table)
    assert model.transform(np.array([[np.nan, np.nan, 1]])).tolist() == [[0, 0, 1]]


def drivers(seed, n=2000):
    rng = np.random.default_rng(seed)
    x, owns = rng.normal(size=n), rng.random(n) < 0.65
    return rng, pd.DataFrame(
        {"x": x, "owns": 1.0 * owns, "miles": np.where(owns, 9 + 2 * x + rng.normal(size=n), np.nan)}
    )


def test_zeros_that_stand_for_a_skip_do_not_flatten_the_fills():
    rng, table = drivers(0)
    hidden = (table.owns == 1) & (rng.random(len(table)) < 0.3)
    with pytest.warns(UserWarning, match="applies only if"):
        imputed = rc.RobustImputer(only_if={"miles": "owns"}, **QUICK).fit_transform(
            table.assign(miles=table.miles.fillna(0).mask(hidden))
        )
    np.testing.assert_allclose(np.polyfit(table.x[hidden], imputed.miles[hidden], 1), [2, 9], atol=0.12)


@pytest.mark.parametrize("follow_up_is_asked", [True, False])
def test_a_blank_behind_a_missing_gate_counts_only_where_the_data_say_so(follow_up_is_asked):
    rng, table = drivers(1)
    lost = rng.random(len(table)) < 0.3
    blank = (rng.random(len(table)) < 0.1) | (lost & (not follow_up_is_asked))
    incomplete = table.assign(owns=table.owns.mask(lost), miles=table.miles.mask(blank))
    imputed = rc.RobustImputer(only_if={"miles": "owns"}, **QUICK).fit_transform(incomplete)
    # Of such rows, 16% are owners in the first case, and 65% in the second.
    assert (imputed.owns[lost & incomplete.miles.isna()] == (not follow_up_is_asked)).all()
    assert (imputed.owns[incomplete.miles.notna()] == 1).all()


def test_a_rule_on_a_set_or_a_gate_keeps_both_valid():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.eye(3)[rng.integers(3, size=400)], columns=list("abc"))
    table["pay"] = table.a * rng.integers(5, size=400)
    table["why"] = pd.Series(rng.random(400)).where(table.b != 0)
    incomplete = table.mask(rng.random(table.shape) < 0.5)
    imputed = rc.RobustImputer(rules="pay <= 4 * a", only_if={"why": "b != 0"}, **QUICK).fit_transform(incomplete)
    assert imputed.eval("a + b + c == 1 and pay <= 4 * a").all() and imputed[list("abc")].isin([0, 1]).all().all()
    assert imputed.why.notna().equals(imputed.b == 1)


def test_row_numbers_count_the_rows_of_weight_zero():
    table = pd.DataFrame({"low": [1.0, 2, 3, 9, np.nan], "high": [2.0, 4, 5, 6, 7]})
    model = rc.RobustImputer(rules="low <= high", **QUICK).fit(table, sample_weight=[0, 0, 1, 2, 1])
    assert any(note.endswith("'low <= high': data row 4.") for note in model.notes_)


@pytest.mark.parametrize(("condition", "applies"), [("work == 'full'", False), ("work != 'none'", True)])
def test_a_new_level_of_a_gate_is_none_of_those_named(condition, applies):
    work = pd.Series(["full", "none", "none" if applies else "full"] * 20)
    table = pd.DataFrame({"work": work, "hours": pd.Series(np.arange(60.0)).where(work == "full")})
    model = rc.RobustImputer(only_if={"hours": condition}, **QUICK).fit(table)
    with pytest.warns(UserWarning, match="new levels"):
        imputed = model.transform(pd.DataFrame({"work": ["casual"], "hours": [np.nan]}))
    assert imputed.work[0] == "casual" and imputed.hours.notna()[0] == applies
