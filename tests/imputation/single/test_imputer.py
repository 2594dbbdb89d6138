import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.utils import estimator_checks

import rifle_cvx as rc
from tests.helpers import correlated_table, moment_problem, with_gaps

pytestmark = pytest.mark.slow

PAPER = {"moments": "pairwise", "radius": 1.0, "ridge": 0.1}


def error(filled, truth, gappy):
    return np.sqrt(np.mean((((filled - truth) / truth.std(axis=0)) ** 2)[np.isnan(gappy)]))


@pytest.fixture(scope="module")
def survey():
    z = correlated_table(1, n=200, d=6, noise=0.2)
    kinds = np.array(["low", "None", "high"])[np.digitize(z[:, 1], np.quantile(z[:, 1], [0.3, 0.6]))]
    frame = pd.DataFrame(
        {
            "real": z[:, 0],
            "single": z[:, 1].astype(np.float32),
            "count": pd.array(np.round(5 * z[:, 2]).astype(int), dtype="Int16"),
            "whole": np.round(3 * z[:, 3]),
            "nullable": pd.array(z[:, 4], dtype="Float64"),
            "flag": pd.array(z[:, 0] > 0, dtype="boolean"),
            "grade": pd.Categorical(kinds, ["low", "None", "high", "unused"], ordered=True),
            "word": pd.array(kinds, dtype="string"),
            "object": pd.Series(kinds, dtype=object),
            "bin": pd.cut(z[:, 5], 3),
            "day": pd.date_range("2020-01-01", periods=200),
            "id": [f"p{i}" for i in range(200)],
            "one": "yes",
            "empty": np.nan,
        }
    )
    gaps = np.random.default_rng(0).random(frame.shape) < 0.25
    gaps[7] = True
    index = pd.Index(np.arange(200)[::-1] // 2, name="household")
    gappy = frame.mask(gaps).set_axis(index)
    return frame.set_axis(index), gappy, rc.RobustImputer().fit(gappy)


@estimator_checks.parametrize_with_checks([rc.RobustImputer(n_mixtures=1)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", ["set_output_transform_pandas", "transformer_get_feature_names_out_pandas"])
def test_names_and_set_output(name):
    getattr(estimator_checks, f"check_{name}")("RobustImputer", rc.RobustImputer(**PAPER))


def test_a_real_table_keeps_its_form(survey):
    truth, gappy, model = survey
    before, filled = gappy.copy(), model.transform(gappy)
    pd.testing.assert_frame_equal(gappy, before)
    pd.testing.assert_frame_equal(filled.mask(gappy.isna().to_numpy()), gappy)
    assert list(filled.columns[filled.isna().any()]) == ["day", "id", "empty"]
    assert (filled["whole"] % 1 == 0).all() and (filled["one"] == "yes").all()
    assert filled["real"].between(gappy["real"].min(), gappy["real"].max()).all()
    for name in ("flag", "grade", "word", "object"):
        gaps = gappy[name].isna().to_numpy()
        assert (filled[name][gaps] == truth[name][gaps]).mean() > 0.75
    notes = " ".join(model.notes_)
    assert all(words in notes for words in ("hold dates: 'day'", "free text: 'id'", "no values: 'empty'"))


def test_a_single_row_gets_what_it_gets_among_others(survey):
    _, gappy, model = survey
    filled = model.transform(gappy)
    for row in (0, 3, 7):
        pd.testing.assert_frame_equal(model.transform(gappy.iloc[[row]]), filled.iloc[[row]])
    bare = model.transform(pd.DataFrame(np.nan, [0], gappy.columns))
    assert (bare["word"][0], bare["flag"][0]) == (filled["word"].iloc[7], filled["flag"].iloc[7])


def test_new_rows_may_have_fewer_levels_or_new_ones(survey):
    _, gappy, model = survey
    fewer = gappy[(gappy["grade"] != "low").to_numpy()]
    found = model.transform(fewer.assign(grade=fewer["grade"].cat.remove_unused_categories()))
    assert list(found["grade"]) == list(model.transform(fewer)["grade"]) and "low" in list(found["grade"])
    with pytest.warns(UserWarning, match="new levels, treated as missing: 'other'"):
        found = model.transform(gappy.assign(word="other"))
    assert (found["word"] == "other").all()
    np.testing.assert_allclose(found["real"], model.transform(gappy.assign(word=None))["real"])


def test_a_saved_imputer_fills_alike(survey, tmp_path):
    _, gappy, model = survey
    model.save(tmp_path / "m")
    pd.testing.assert_frame_equal(rc.load(tmp_path / "m").transform(gappy), model.transform(gappy), check_exact=True)


def test_batched_solves_match_the_reference():
    table = with_gaps(correlated_table(2, n=400, d=5, noise=1.0), 0.3)
    filled = rc.RobustImputer(**PAPER, bounds=(None, None)).fit_transform(table)
    mean, scale = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    for row, column in np.argwhere(np.isnan(table))[:12]:
        seen = np.flatnonzero(~np.isnan(table[row]))
        theta = rc.solve(moment_problem(table[:, [*seen, column]]), "cvxpy-dual").theta
        expected = mean[column] + scale[column] * theta @ ((table[row] - mean) / scale)[seen]
        assert filled[row, column] == pytest.approx(expected, abs=1e-4)


def test_the_shortcut_is_exact_with_one_gap_and_differs_with_more():
    table = with_gaps(correlated_table(2, n=400, d=5, noise=1.0), 0.3)
    each, once = (rc.RobustImputer(scheme=scheme, **PAPER).fit_transform(table) for scheme in ("pattern", "shortcut"))
    single = np.isnan(table).sum(axis=1) == 1
    np.testing.assert_allclose(once[single], each[single], atol=1e-3)
    assert 1e-3 < np.abs(once - each).max() < 1


def test_no_radius_is_ridge_regression_on_the_observed_columns():
    table = correlated_table(0, d=4)
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    model = rc.RobustImputer(moments="pairwise", radius=0, ridge=0.2).fit(table)
    expected = Ridge(0.2 * len(table)).fit(table[:, :2], table[:, 2:]).predict(table[:5, :2])
    np.testing.assert_allclose(model.transform(table[:5] * [1, 1, np.nan, np.nan])[:, 2:], expected, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"components": 3, "radius": 0.5, "ridge": 0.01}, {"degree": 2}])
def test_a_curve_is_followed(options):
    x = np.random.default_rng(0).uniform(-2, 2, 600)
    truth = np.column_stack([x, x**2])
    gappy = truth.copy()
    gappy[::4, 1] = np.nan
    assert error(rc.RobustImputer(**options).fit_transform(gappy), truth, gappy) < 0.35
    assert error(rc.RobustImputer(components=1).fit_transform(gappy), truth, gappy) > 0.9


def test_qrifle_beats_rifle_on_the_papers_example():
    truth = rc.diagnostics.quadratic_design()(5000, np.random.default_rng(0))
    gappy = with_gaps(truth, 0.1)
    linear, quadratic = (rc.RobustImputer(degree=degree, **PAPER).fit_transform(gappy) for degree in (1, 2))
    assert error(quadratic[:, -1], truth[:, -1], gappy[:, -1]) < 0.75 * error(linear[:, -1], truth[:, -1], gappy[:, -1])


@pytest.mark.parametrize("options", [{}, {"scheme": "shortcut", **PAPER}])
def test_a_column_is_not_imputed_from_its_own_products(options):
    truth = np.random.default_rng(0).exponential(size=(1500, 3))
    gappy = with_gaps(truth, 0.2)
    model = rc.RobustImputer(degree=2, **options).fit(gappy)
    assert 0.9 < error(model.transform(gappy), truth, gappy) < 1.1
    assert model.cv_results_ is None or model.cv_results_["rmse"].min() > 0.85


def test_nearly_equal_columns_fill_each_other():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(150, 1)) + np.outer(rng.normal(size=150), [0, 0.02])
    gappy = truth.copy()
    gappy[::3, 1] = np.nan
    assert error(rc.RobustImputer(bounds=(None, None)).fit_transform(gappy), truth, gappy) < 0.025


@pytest.mark.parametrize(("n", "d"), [(150, 30), (25, 60)])
def test_a_pattern_for_every_row_and_more_columns_than_rows(n, d):
    truth = correlated_table(0, n, d, noise=0.3)
    gappy = with_gaps(truth, 0.4)
    assert len(np.unique(np.isnan(gappy), axis=0)) == n
    assert error(rc.RobustImputer().fit_transform(gappy), truth, gappy) < 0.6


def test_bounds_by_column_beside_an_empty_column():
    gappy = with_gaps(correlated_table(0, d=3), 0.3) * [np.nan, 1, 1]
    for bounds in (([0, 0.1, -0.2], [1, 0.3, -0.1]), {1: (0.1, 0.3), "x2": (-0.2, -0.1)}):
        fills = np.where(np.isnan(gappy), rc.RobustImputer(bounds=bounds, **PAPER).fit_transform(gappy), np.nan)
        np.testing.assert_array_equal(
            [np.fmin.reduce(fills), np.fmax.reduce(fills)], [[np.nan, 0.1, -0.2], [np.nan, 0.3, -0.1]]
        )


def test_many_rows_need_no_square_array():
    truth = correlated_table(0, n=20_000, d=4)
    gappy = with_gaps(truth, 0.3)
    rc.RobustImputer(n_mixtures=1).fit_transform(gappy[:100])
    tracemalloc.start()
    filled = rc.RobustImputer(n_mixtures=1).fit_transform(gappy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(truth) ** 2 / 4  # Less than one byte for each pair of rows.
    assert error(filled, truth, gappy) < 0.9


@pytest.mark.parametrize("table", [[[np.nan]], [[1.0, np.nan], [np.nan, 2.0]], [[1.0], [np.nan], [3.0]]])
def test_tiny_tables_get_their_means(table):
    expected = pd.DataFrame(table).fillna(pd.DataFrame(table).mean())
    np.testing.assert_allclose(rc.RobustImputer().fit_transform(table), expected)


def test_narrow_and_sparse_types_keep_their_limits():
    x = np.arange(-20.0, 20)
    frame = pd.DataFrame({"x": x, "small": pd.array(np.where(x < 0, None, x), dtype="UInt8")})
    frame["sparse"] = pd.arrays.SparseArray(np.where(x > 10, np.nan, x))
    filled = rc.RobustImputer(bounds=(None, None)).fit_transform(frame)
    assert (filled.dtypes == frame.dtypes).all() and filled["small"][0] == 0 and filled["sparse"][39] > 15


def test_columns_named_by_numbers_must_keep_their_order():
    frame = pd.DataFrame(correlated_table(0, d=3))
    with pytest.raises(ValueError, match="order of the fit"):
        rc.RobustImputer(**PAPER).fit(frame).transform(frame[[2, 1, 0]])
    with pytest.raises(ValueError, match="repeated column names: 'a'"):
        rc.RobustImputer().fit(frame.set_axis(list("aab"), axis=1))
