import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import rifle_cvx as rc

RNG = np.random.default_rng(0)
T = pd.DataFrame({"x": RNG.normal(size=80), "w": RNG.uniform(0.2, 9, 80), "g": np.repeat(list("abcdefghij"), 8)})
T = T.assign(y=T["x"] + RNG.normal(size=80), event=1.0 * (RNG.logistic(size=80) < T["x"])).set_axis([7] * 80)
BINOMIAL = sm.families.Binomial()


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("outcome", ["y", "event"])
def test_weights_and_clusters_give_the_sandwich_of_the_rows_that_count(outcome, groups):
    table = T.assign(x=T["x"].mask(np.arange(80) % 9 == 0), w=1e6 * T["w"] * (T["g"] != "c"))
    family = BINOMIAL if outcome == "event" else None
    found = rc.pool(f"{outcome} ~ x", [table, table], family=family, weights="w", groups=groups)
    rows = table[table["x"].notna() & (table["w"] > 0)]
    X, w, n = np.column_stack([np.ones(len(rows)), rows["x"]]), rows["w"].to_numpy(), len(rows)
    mean = expit(X @ found.params) if family else X @ found.params
    scores = pd.DataFrame(X * (w * (rows[outcome].to_numpy() - mean))[:, None])
    scores = scores.groupby(rows["g"].to_numpy() if groups else np.arange(n)).sum().to_numpy()
    bread, count = np.linalg.inv(X.T * w * (mean * (1 - mean) if family else 1) @ X), len(scores)
    np.testing.assert_allclose(bread @ scores.sum(axis=0), 0, atol=1e-8)
    expected = bread @ scores.T @ scores @ bread * count / (count - 1) * (n - 1) / (n - 2)
    np.testing.assert_allclose(found.cov_params(), expected, rtol=1e-6)
    assert (found.df == count - 1).all() and f"{n} of 80" in found.summary()


def test_each_table_may_leave_out_other_rows():
    tables = [T.assign(y=T["y"].mask(np.arange(80) < skipped)) for skipped in (10, 14)]
    found = rc.pool("y ~ x", tables)
    slopes = [np.polyfit(T["x"].iloc[skipped:], T["y"].iloc[skipped:], 1)[0] for skipped in (10, 14)]
    assert found.params["x"] == pytest.approx(np.mean(slopes))
    assert found.df_complete == 64 and "66 to 70 of 80" in found.summary()


def test_a_term_that_the_dropped_rows_leave_constant_is_named():
    table = T.assign(y=T["y"].where(T["event"] == 1))
    with pytest.warns(UserWarning, match="earlier terms determine 'event'"):
        rc.pool("y ~ x + event", [table, table])


def test_an_outcome_of_two_levels_says_which_is_the_event():
    coded = rc.pool("event ~ x", [T, T], family=BINOMIAL)
    with pytest.warns(UserWarning, match=r"the event is the first level, I\(event > 0\)\[False\]"):
        levels = rc.pool("I(event > 0) ~ x", [T, T], family=BINOMIAL)
    np.testing.assert_allclose(levels.params, -coded.params)
    np.testing.assert_allclose(rc.pool("event + I(1 - event) ~ x", [T, T], family=BINOMIAL).params, coded.params)


@pytest.mark.parametrize(
    ("formula", "options", "changes", "message"),
    [
        ("y ~ z", {}, {}, "names 'z', which is not a column"),
        ("y ~ x +", {}, {}, "cannot use the formula"),
        ("y ~ .", {}, {}, "'.' is no term"),
        ("y ~ x", {"family": sm.families.Poisson()}, {}, "of at least 0"),
        ("x + y", {}, {}, "needs an outcome"),
        ("g ~ x", {}, {}, "must be one number"),
        ("I(y > 0) ~ x", {}, {}, "needs the binomial family"),
        ("y ~ x", {"family": BINOMIAL}, {}, "from 0 to 1"),
        ("y ~ x", {}, {"x": np.nan}, "no row has every column"),
        ("y ~ x", {}, {"x": np.inf}, "term 'x' .* is infinite in data row 1"),
        ("y ~ C(x)", {}, {}, "too few for 80 terms"),
        ("y ~ x", {"weights": "v"}, {}, "weights names 'v'"),
        ("y ~ x", {"weights": "x"}, {}, "negative in data row 2"),
        ("y ~ x", {"groups": "g"}, {"g": ["a", "b", None, "c"] * 20}, "label 'g' is missing in data row 3"),
        ("y ~ x", {"groups": "g"}, {"g": 1}, "two clusters"),
    ],
)
def test_bad_analyses(formula, options, changes, message):
    with pytest.raises(ValueError, match=message):
        rc.pool(formula, [T.assign(**changes)] * 2, **options)


@pytest.mark.parametrize("kind", [np.asarray, list, pd.Series.copy])
def test_weights_and_clusters_may_be_given_as_values(kind):
    bare = [T[["x", "y"]]] * 2
    found = rc.pool("y ~ x", bare, weights=kind(T["w"]), groups=kind(T["g"]))
    plain = sm.WLS(T["y"].to_numpy(), sm.add_constant(T["x"].to_numpy()), T["w"].to_numpy())
    expected = plain.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(T["g"])[0]})
    np.testing.assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    assert "clustered by the given values" in found.summary()
    with pytest.raises(ValueError, match="groups must name one column, or have a value for each of the 80 rows"):
        rc.pool("y ~ x", bare, groups=kind(T["g"][:5]))
