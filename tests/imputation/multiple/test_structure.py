"""Every drawn table keeps the structure of the data exactly."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx

pytestmark = pytest.mark.slow

RNG = np.random.default_rng


def drawn(frame, m=4, **options):
    tables = rc.multiple_impute(frame, m, **options)
    for table in tables:
        pd.testing.assert_frame_equal(table.where(frame.notna()), frame.where(frame.notna()), check_dtype=False)
    return pd.concat(tables, keys=range(m))


def budgets(n=600, seed=0):
    rng = RNG(seed)
    size = rng.normal(size=n)
    rent, food = np.exp(6 + size / 3 + rng.normal(size=(2, n)) / 3)
    return pd.DataFrame({"size": size, "rent": rent * (rng.random(n) < 0.8), "food": food}).eval("total = rent + food")


def test_a_column_that_is_constant_in_clusters_stays_so():
    rng, school = RNG(0), np.arange(4000) // 2
    budget, kind = rng.normal(size=2000)[school], np.array([*"pqr"])[rng.integers(3, size=2000)][school]
    frame = pd.DataFrame({"budget": budget, "kind": kind, "y": budget + rng.normal(size=4000)})
    frame = dx.mcar(frame, 0.4).assign(school=[f"s{each}" for each in school])
    found = drawn(frame, groups="school")
    assert not found.isna().any().any()
    assert (found.groupby([found.index.get_level_values(0), "school"])[["budget", "kind"]].nunique() == 1).all().all()
    unseen = np.tile(frame.groupby("school")["budget"].transform("count") == 0, 4)
    assert found[unseen]["budget"].corr(found[unseen]["y"]) == pytest.approx(0.5**0.5, abs=0.1)


@pytest.mark.parametrize("whole", [False, True])
def test_totals_add_up_and_parts_keep_their_distribution(whole):
    truth = budgets(3000)
    truth = truth.round().eval("total = rent + food") if whole else truth
    found = drawn(dx.mcar(truth, 0.4), rules=["total == rent + food"])
    np.testing.assert_allclose(found["total"], found["rent"] + found["food"], rtol=0 if whole else 1e-13)
    assert (found[["rent", "food"]] >= 0).all().all() and (not whole or (found % 1 == 0).all().all())
    assert (found["rent"] == 0).mean() == pytest.approx(0.2, abs=0.03)
    np.testing.assert_allclose(found.corr(), truth.corr(), atol=0.06)


def test_an_inequality_holds_without_a_pile_at_its_limit():
    rng = RNG(0)
    frame = dx.mcar(pd.DataFrame(np.sort(rng.normal(size=(1000, 2)), axis=1), columns=["start", "end"]), 0.3)
    found = drawn(frame, rules="start <= end")
    assert (found["start"] <= found["end"]).all() and (found["end"] - found["start"] < 1e-3).mean() < 0.005


def test_rules_hold_with_a_model_and_a_shift():
    frame = dx.mcar(budgets(), 0.3)
    found = drawn(frame, rules="total == rent + food", model="size ~ rent * food", shift={"food": 50.0})
    np.testing.assert_allclose(found["total"], found["rent"] + found["food"], rtol=1e-13)


def test_observed_rows_that_break_a_rule_are_reported_and_left():
    frame = dx.mcar(budgets(), 0.3)
    frame.iloc[2] = [0.0, 500.0, 400.0, 1000.0]
    with pytest.warns(UserWarning, match="break the rule 'total == rent \\+ food': data row 3"):
        assert (drawn(frame, rules="total == rent + food").xs(2, level=1)["total"] == 1000).all()


def owners(n=3000):
    rng = RNG(0)
    income = rng.normal(size=n)
    owns = income + rng.normal(size=n) > 0
    miles = np.where(owns, np.exp(9 + income / 3 + rng.normal(size=n) / 3), np.nan)
    return pd.DataFrame({"income": income, "owns_car": np.where(owns, "yes", "no"), "miles": miles})


@pytest.mark.parametrize("blank_after_a_blank_gate", [False, True])
def test_a_question_is_filled_exactly_where_it_applies(blank_after_a_blank_gate):
    truth = owners()
    frame = dx.mcar(truth, 0.35)
    frame["miles"] = frame["miles"].mask(frame["owns_car"].isna() & blank_after_a_blank_gate)
    found = drawn(frame, only_if={"miles": "owns_car"})
    assert (found["miles"].notna() == (found["owns_car"] == "yes")).all()
    assert found["miles"].notna().mean() == pytest.approx(truth["miles"].notna().mean(), abs=0.025)
    assert found["miles"].mean() == pytest.approx(frame["miles"].mean(), rel=0.02)


def test_a_chain_of_questions_behind_a_numeric_gate():
    rng = RNG(0)
    age = rng.integers(5, 70, 800).astype(float)
    works = pd.Series(np.where(rng.random(800) < 0.6, "yes", "no")).where(age >= 18)
    frame = pd.DataFrame(
        {"pay": pd.Series(age + rng.normal(size=800)).where(works == "yes"), "works": works, "age": age}
    )
    found = drawn(dx.mcar(frame, 0.3), only_if={"pay": "works", "works": "age >= 18"})
    assert (found["works"].notna() == (found["age"] >= 18)).all()
    assert (found["pay"].notna() == (found["works"] == "yes")).all()


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("drop_first", [False, True])
def test_a_category_in_01_columns_stays_one_category(together, drop_first):
    rng = RNG(0)
    k = rng.choice(4, 3000, p=[0.4, 0.3, 0.2, 0.1])
    truth = pd.get_dummies(pd.Series(k), prefix="k", dtype=float, drop_first=drop_first)
    frame = truth.mask(np.broadcast_to(rng.random((3000, 1 if together else truth.shape[1])) < 0.3, truth.shape))
    found = drawn(frame.assign(y=k + rng.normal(size=3000))).drop(columns="y")
    assert found.isin([0, 1]).all().all() and set(found.sum(axis=1)) == ({0, 1} if drop_first else {1})
    np.testing.assert_allclose(found.mean(), truth.mean(), atol=0.02)


def test_zeros_beside_amounts_are_the_donors_own_values():
    frame = dx.mcar(budgets()[["size", "rent"]], 0.3)
    found = drawn(frame)
    assert set(found["rent"]) == set(frame["rent"].dropna())
    assert (found["rent"] == 0).mean() == pytest.approx((frame["rent"].dropna() == 0).mean(), abs=0.03)


def test_polars_keeps_its_skipped_cells_null():
    frame = pl.from_pandas(dx.mcar(owners(300), 0.3))
    found = rc.multiple_impute(frame, 1, only_if={"miles": "owns_car"})[0]
    assert (found["miles"].is_null() == (found["owns_car"] == "no")).all()


def test_a_table_with_no_gaps_comes_back_as_it_is():
    frame = budgets(50).assign(school=np.arange(50) // 5, w=2.0)
    options = {
        "model": "size ~ np.log(food) * rent",
        "groups": "school",
        "weights": "w",
        "rules": "total == rent + food",
    }
    for table in rc.multiple_impute(frame, 2, **options):
        pd.testing.assert_frame_equal(table, frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "class"}, "groups names 'class', which is no column"),
        ({"groups": "rent"}, "lacks a cluster label"),
        ({"groups": [1, 2]}, "a value for each of the 200 rows"),
        ({"weights": "wt"}, "weights names 'wt', which is no column"),
        ({"weights": "w"}, "negative in data row 1"),
        ({"weights": "rent"}, "missing in data row"),
        ({"model": "size ~ rent + (1 | k)"}, "Give clusters as groups="),
        ({"rules": ["totl == rent"]}, "names 'totl', which is no column"),
        ({"rules": ["rent > food", "food > rent"]}, "cannot be met"),
        ({"only_if": {"rent": "lease"}}, "names 'lease', which is no column"),
        ({"shift": {"rnt": 1}}, "names 'rnt', which is no column"),
        ({"shift": {"rent": np.nan}}, "finite numbers"),
        ({"shift": {"k": 1}}, "two levels"),
        ({"shift": {"w": 1}}, "no missing values"),
        ({"model": "size ~ rnt"}, "rnt.*The columns are"),
        ({"model": "sze ~ rent"}, "names 'sze', which is not a column"),
        ({"model": "~ rent"}, "left of '~'"),
        ({"model": "size ~ rent +"}, "cannot be read"),
        ({"model": "k ~ rent"}, "two levels"),
        ({"model": "size ~ I(size * rent)"}, "both sides"),
        ({"model": "size ~ I(food - food.mean())"}, "depends on the other rows"),
        ({"model": "np.log(rent) ~ size"}, "not finite where rent is 0"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    frame = dx.mcar(budgets(200), 0.2).assign(w=np.arange(200.0) - 1, k=np.resize([*"pqr"], 200))
    with pytest.raises(ValueError, match=message):
        rc.multiple_impute(frame, 2, **options)


def test_decimal_totals_add_up_to_the_cent():
    cents = budgets(400)[["rent", "food"]].map(lambda amount: Decimal(f"{amount:.2f}"))
    frame = cents.assign(total=cents["rent"] + cents["food"]).mask(RNG(1).random((400, 3)) < 0.5)
    found = pd.concat(rc.multiple_impute(frame, 4, rules="total == rent + food"))
    assert (found["total"] == found["rent"] + found["food"]).all()
