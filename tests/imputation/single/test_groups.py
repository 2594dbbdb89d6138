import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.imputation.single.random_intercepts import RandomInterceptModel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

QUICK = {"moments": "em", "radius": 0, "ridge": 0}


def schools(seed, clusters=300, size=10):
    """The slope of y on x is 0.5 within schools, and far steeper between them."""
    rng = np.random.default_rng(seed)
    school, level = np.repeat(np.arange(clusters), size), rng.normal(size=(3, clusters))
    x = level[0, school] + rng.normal(size=len(school))
    expected = 0.5 * x + (2 * level[0] + level[1])[school]
    table = pd.DataFrame({"school": [f"s{j}" for j in school], "x": x, "y": expected + 0.5 * rng.normal(size=len(x))})
    table["budget"] = (level[0] + 0.3 * level[2])[school]
    table["kind"] = np.where(level[1] > 0, "state", "private")[school]
    table[["north", "east", "south"]] = np.eye(3)[rng.integers(3, size=clusters)][school]
    gaps = rng.random(table.shape) < [0, 0.1, 0.4, *[0.4] * 5]
    gaps[school % 10 == 0, 3:] = True
    return table, table.mask(gaps), expected


@pytest.fixture(scope="module")
def fitted():
    table, gappy, expected = schools(0)
    model = rc.RobustImputer(groups="school", n_mixtures=1).fit(gappy)
    return table, gappy, expected, model, model.transform(gappy)


def test_fills_follow_the_slope_within_clusters_and_each_level(fitted):
    _, gappy, expected, model, filled = fitted
    rows = gappy.y.isna() & gappy.x.notna()
    apart = filled.loc[rows, ["x", "y"]] - filled[rows].groupby("school")[["x", "y"]].transform("mean")
    assert apart.x @ apart.y / (apart.x @ apart.x) == pytest.approx(0.5, abs=0.04)
    # A level that is known from six rows is off by 0.5/√6.
    assert np.sqrt(np.mean((filled.y - expected)[rows] ** 2)) < 0.24
    assert "school" not in " ".join(model.weights_.columns) and filled.school.equals(gappy.school)


def test_a_column_that_is_constant_within_clusters_stays_so(fitted):
    table, gappy, _, model, filled = fitted
    shared = ["budget", "kind", "north", "east", "south"]
    assert f"Constant within clusters, and kept so: {', '.join(map(repr, shared))}." in model.notes_
    assert (filled.groupby("school")[shared].nunique() == 1).all().all() and filled.eval(
        "north + east + south == 1"
    ).all()
    known = gappy.groupby("school").budget.transform("count") > 0
    assert filled.budget[known].equals(table.budget[known])
    assert np.corrcoef(filled.budget[~known], table.budget[~known])[0, 1] > 0.8


def test_rows_are_filled_alone_and_after_saving(fitted, tmp_path):
    _, gappy, _, model, filled = fitted
    model.save(tmp_path / "model.rifle")
    loaded = rc.load(tmp_path / "model.rifle")
    pd.testing.assert_frame_equal(pd.concat([loaded.transform(gappy[k : k + 1]) for k in range(15)]), filled[:15])


def test_a_new_cluster_is_filled_as_well_as_without_groups(fitted):
    model, (table, gappy, _) = fitted[3], schools(1)
    new, plain = gappy.assign(school="new " + gappy.school), rc.RobustImputer(**QUICK).fit(fitted[1].iloc[:, 1:])
    with pytest.warns(UserWarning, match="never saw some of these clusters.*'budget'"):
        ours = model.transform(new)
    errors = [np.mean((each.y - table.y) ** 2) for each in (ours, plain.transform(new.iloc[:, 1:]))]
    assert errors[0] < 1.05 * errors[1]


def test_clusters_may_span_blocks_and_be_numbers_in_an_array():
    gappy = schools(2, 40, 5)[1].drop(columns="kind").sample(frac=1, random_state=0).reset_index(drop=True)
    gappy["school"] = gappy.school.str[1:].astype(int)
    model = rc.RobustImputer(groups="school", degree=2, **QUICK)
    filled = model.fit_transform(gappy)
    blocks = pytest.importorskip("dask.dataframe").from_pandas(gappy, npartitions=3)
    pd.testing.assert_frame_equal(model.fit_transform(blocks).compute(), filled, atol=1e-5)
    array = model.set_params(groups=0).fit_transform(gappy.to_numpy(np.float32))
    assert array.dtype == np.float32
    np.testing.assert_allclose(array, filled, atol=1e-3)


def test_an_answer_opens_the_gate_of_its_whole_cluster():
    table, gappy, _ = schools(3, 60)
    gappy["fee"] = table.x.where((table.kind == "private") & gappy.y.notna())
    filled = rc.RobustImputer(groups="school", only_if={"fee": "kind == 'private'"}, **QUICK).fit_transform(gappy)
    assert filled.kind.equals(table.kind) and filled.fee.notna().equals(table.kind == "private")


@pytest.mark.parametrize(
    ("groups", "labels", "message"),
    [
        ("class", list("aabbcc"), "groups names 'class', which is no column"),
        ("school", [*"aabbc", None], "lacks a cluster label in 1 of its rows"),
        ([1, 1, 2, 2, 3, 3], list("aabbcc"), "must name the column"),
    ],
)
def test_bad_groups_are_refused(groups, labels, message):
    with pytest.raises(ValueError, match=message):
        rc.RobustImputer(groups=groups).fit(pd.DataFrame({"school": labels, "x": np.arange(6.0)}))


def test_two_levels_are_recovered_and_levels_are_conditional_means():
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(2000), 4)
    between, within = np.array([[0.6, 0.3], [0.3, 0.5]]), np.array([[0.4, -0.3], [-0.3, 0.5]])
    table = rng.multivariate_normal([0, 0], between, 2000)[codes] + rng.multivariate_normal([0, 0], within, 8000)
    table[table[:, 0] + rng.normal(size=8000) > 0.5, 1] = np.nan
    model = RandomInterceptModel.fit(table, codes, np.zeros(2, bool))
    np.testing.assert_allclose([model.between, model.within], [between, within], atol=0.05)
    apart = (table[:4] - model.mean).ravel()
    seen, joint = ~np.isnan(apart), np.kron(np.ones((4, 4)), model.between) + np.kron(np.eye(4), model.within)
    expected = model.mean + np.tile(model.between, 4)[:, seen] @ np.linalg.solve(joint[np.ix_(seen, seen)], apart[seen])
    np.testing.assert_allclose(model.cluster_means(table, codes)[0], expected)
