import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from tests.helpers import linear_data, with_gaps

PAPER = {"moments": "pairwise", "radius": 1.0, "ridge": 0.1}


@pytest.fixture(params=[0.0, 1e9])
def sites(request):
    """Three sites with columns in their own order; one lacks a column, one the target, and one has a new level."""
    X, y, _ = linear_data(n=600, d=4)
    kind = np.where(np.arange(600) > 450, "c", np.where(X[:, 0] > 0, "a", "b"))
    whole = pd.DataFrame(X + np.array([request.param, 0, 0, 0]), columns=list("pqrs"))
    whole = whole.assign(kind=pd.Series(kind).mask(np.arange(600) % 7 == 0), y=with_gaps(y, 0.1, 3) + request.param)
    return [whole[:100].drop(columns="q").assign(y=np.nan), whole[100:101], whole[101:400].iloc[:, ::-1], whole[400:]]


def test_saved_summaries_combine_to_the_one_table_result(sites, tmp_path):
    for number, site in enumerate(sites):
        rc.summarise(site).save(tmp_path / str(number))
    merged, table = sum(rc.load(tmp_path / str(number)) for number in range(4)), pd.concat(sites)
    numeric = list("prsyq")
    centred = table[numeric] - table[numeric].iloc[300:].median()
    centred -= centred.mean()
    expected = (centred.fillna(0).T @ centred.fillna(0)) / (
        centred.notna().T.astype(float) @ centred.notna().astype(float)
    )
    # A mean of 1e9 is itself rounded by 1e-7, which moves a pairwise covariance by a twentieth of that.
    np.testing.assert_allclose(merged.covariance.loc[numeric, numeric], expected, atol=1e-10 + 2e-17 * table["p"].max())
    one = rc.summarise(table)
    np.testing.assert_allclose(merged.covariance.loc[one.names, one.names], one.covariance, atol=1e-10)
    found, direct = (
        sum(rc.summarise(site.reindex(columns=numeric)) for site in sites).moments(),
        rc.estimate_moments(table[numeric]),
    )
    np.testing.assert_allclose(found.second, direct.second, rtol=1e-10)
    np.testing.assert_array_equal(found.counts, direct.counts)


def test_partial_fit_matches_one_fit(sites, tmp_path):
    model, table = rc.RobustRegressor(**PAPER), pd.concat(sites)
    for site in sites:
        model.partial_fit(site.drop(columns="y"), site["y"])
        if site["y"].count():
            model.save(tmp_path / "m")
            model = rc.load(tmp_path / "m")
    expected = rc.RobustRegressor(**PAPER).fit(table.drop(columns="y"), table["y"])
    assert model.terms_ == expected.terms_
    np.testing.assert_allclose(model.problem_.C.center, expected.problem_.C.center, atol=1e-10)
    np.testing.assert_allclose(model.problem_.C.half_width, expected.problem_.C.half_width, atol=1e-10)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-10)


def test_partial_fit_on_arrays():
    X, y, _ = linear_data()
    model = rc.RobustRegressor(**PAPER).partial_fit(X[:100], y[:100]).partial_fit(X[100:], y[100:])
    np.testing.assert_allclose(model.predict(X), rc.RobustRegressor(**PAPER).fit(X, y).predict(X), atol=1e-9)
    with pytest.raises(ValueError, match="has 2 features"):
        model.partial_fit(X[:, :2], y)
    assert not hasattr(rc.RobustRegressor(moments="em"), "partial_fit")


def test_a_column_must_be_of_one_kind():
    with pytest.raises(ValueError, match="'a' holds number in one summary and levels in the other"):
        rc.summarise(pd.DataFrame({"a": [1.0, 2.0]})) + rc.summarise(pd.DataFrame({"a": ["x", "y"]}))


def test_chunks_that_cannot_be_matched_are_not_merged_in_silence():
    X, y, _ = linear_data(n=20)
    with pytest.raises(ValueError, match="must be a DataFrame too"):
        rc.RobustRegressor(**PAPER).partial_fit(pd.DataFrame(X, columns=list("abcde")), y).partial_fit(X, y)
    with pytest.warns(UserWarning, match="'town'; if they are levels"):
        rc.summarise(pd.DataFrame({"y": y, "town": [f"t{i}" for i in range(20)]}))
