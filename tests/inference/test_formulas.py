"""How formulas and hypotheses are read: names, missing values and dtypes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import rifle_cvx as rc

N = 120
RNG = np.random.default_rng(3)
TABLE = pd.DataFrame(
    {
        "a": RNG.normal(size=N),
        "b": RNG.uniform(1, 3, N),
        "k": RNG.integers(20, 100, N),
        "p": RNG.integers(0, 2, N),
        "q": RNG.integers(0, 2, N),
        "g": RNG.choice(["it's", "a b", "ab"], N),
    }
)
TABLE["y"] = TABLE["a"] ** 2 + TABLE["b"] + TABLE["p"] + RNG.normal(size=N)
IS_MISSING = np.arange(N) % 4 == 0
AWKWARD_NAMES = [
    ("Solar.R", "Solar.R"),
    ("two words", "`two words`"),
    ("dose_\u00b5g", "dose_\u00b5g"),
    ("\ufb01bre", "`\ufb01bre`"),
    ("cafe\u0301", "cafe\u0301"),
    ("m\u00b2", "m\u00b2"),
    ("2nd", "2nd"),
    ("class", "class"),
    ("lambda", "lambda"),
    ("a~b|c^d", "`a~b|c^d`"),
    ('it\'s "bs(x)"', '`it\'s "bs(x)"`'),
    *((name, name) for name in ("C", "I", "Q", "np", "log", "center", "Sum")),
]


def pooled(formula, table=TABLE, **options):
    return rc.pool(formula, [table, table], **options)


def assert_same_fit(actual, expected):
    np.testing.assert_allclose([actual.params, actual.bse], [expected.params, expected.bse], rtol=1e-8)


@pytest.mark.parametrize(("name", "typed"), AWKWARD_NAMES)
def test_a_column_may_have_any_name(name, typed):
    template = "y ~ {0} + I({0}**2) + np.log({0}) + C(p, Sum) + center(Q('a'))"
    expected = smf.ols(template.format("b"), TABLE).fit()
    actual = pooled(template.format(typed), TABLE.rename(columns={"b": name}))
    assert_same_fit(actual, expected)
    test = actual.wald_test(f"{typed} = 1, I({typed}^2) = 0")
    assert test.statistic == pytest.approx(expected.f_test("b = 1, I(b ** 2) = 0").fvalue)


@pytest.mark.parametrize(("name", "typed"), [AWKWARD_NAMES[i] for i in (0, 2, 7, 10, 12, 14)])
def test_the_imputation_model_reads_the_same_names(name, typed):
    incomplete = TABLE[["a", "b", "y"]].assign(b=TABLE["b"].mask(IS_MISSING))
    expected = rc.multiple_impute(incomplete, 1, model="y ~ a * b + I(np.sqrt(b) ** 3)")[0]
    renamed = incomplete.rename(columns={"b": name})
    actual = rc.multiple_impute(renamed, 1, model=f"y ~ a * {typed} + I(np.sqrt({typed})^3)")[0]
    np.testing.assert_array_equal(actual, expected)


def test_a_tipping_point_reads_them_too():
    incomplete = TABLE[["b", "y"]].assign(y=TABLE["y"].mask(IS_MISSING))
    options = {"column": "y", "shifts": [0.1], "m": 2}
    expected = rc.diagnostics.tipping_point(incomplete, "y ~ I(b ** 2)", "I(b ** 2)", **options)
    renamed = incomplete.rename(columns={"b": "Solar.R"})
    actual = rc.diagnostics.tipping_point(renamed, "y ~ I(Solar.R^2)", "I(Solar.R^2)", **options)
    pd.testing.assert_frame_equal(actual.table, expected.table)


def test_an_outcome_of_truth_values_counts_as_0_and_1():
    assert_same_fit(pooled("p ~ a", TABLE.astype({"p": bool})), smf.ols("p ~ a", TABLE).fit())


def test_a_spline_of_a_product_may_be_imputed():
    incomplete = TABLE[["a", "b", "y"]].assign(a=TABLE["a"].mask(IS_MISSING))
    (imputed,) = rc.multiple_impute(incomplete, 1, model="y ~ bs(a * b, df=4)")
    assert np.isfinite(imputed["a"]).all()


def test_terms_are_named_as_patsy_spells_them():
    table = TABLE.rename(columns={"a": "Solar.R", "b": "\u00b5g"})
    names = pooled("y ~ I(Solar.R^2) + `\u00b5g` + factor(p)", table).params.index
    assert list(names) == ["Intercept", "factor(p)[T.1]", "I(Q('Solar.R') ** 2)", "\u00b5g"]


def test_names_that_python_would_merge_stay_apart():
    table = TABLE.rename(columns={"a": "\u00b5", "b": "\u03bc"})
    actual = pooled("y ~ \u00b5 + \u03bc", table)
    assert_same_fit(actual, smf.ols("y ~ a + b", TABLE).fit())
    assert actual.wald_test("\u03bc").statistic == pytest.approx(actual.tvalues["\u03bc"] ** 2)


def test_a_column_name_is_never_run_as_code(tmp_path):
    marker = tmp_path / "ran"
    name = f"a') + open({str(marker)!r}, 'w').write('x') + Q('b"
    assert_same_fit(pooled(f"y ~ `{name}`", TABLE.rename(columns={"a": name})), smf.ols("y ~ a", TABLE).fit())
    assert not marker.exists()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("I(k^2)", "I(k ** 2)"),
        ("I(b^p)", "I(b ** p)"),
        ("(a + b + k)^2", "(a + b + k) ** 2"),
        ("I(p ^ q)", "I(p ^ q)"),
        ("I((a > 0) ^ (b > 2))", "I((a > 0) ^ (b > 2))"),
        ("(p | q)", "I(p | q)"),
    ],
)
def test_a_caret_is_a_power_except_between_conditions(typed, meant):
    assert_same_fit(pooled(f"y ~ {typed}"), smf.ols(f"y ~ {meant}", TABLE).fit())


@pytest.mark.parametrize("effect", ["(1 | k)", "(1 + p | k)", "(a | g)"])
def test_a_random_effect_is_not_taken_for_a_bitwise_or(effect):
    with pytest.raises(ValueError, match="random effect"):
        pooled(f"y ~ a + {effect}")


@pytest.mark.parametrize("dtype", ["float64", "Float64", "object"])
@pytest.mark.parametrize(
    "term",
    ["I(a > 0)", "standardize(a)", "cr(a, df=3) - 1", "C(a > 0)", "np.where(a > 0, b, 0)", "I(a - a.mean()):center(b)"],
)
def test_a_row_that_lacks_a_column_is_left_out(term, dtype):
    incomplete = TABLE.assign(a=TABLE["a"].mask(IS_MISSING).astype(dtype))
    assert_same_fit(pooled(f"y ~ {term}", incomplete), smf.ols(f"y ~ {term}", TABLE[~IS_MISSING]).fit())


@pytest.mark.parametrize(
    ("column", "dtype", "term"),
    [("g", "string", "I(g == 'ab')"), ("g", "category", "I(g != 'ab')"), ("p", "boolean", "I(~p)")],
)
def test_so_is_one_that_lacks_a_label(column, dtype, term):
    complete = TABLE.astype({"p": bool})
    incomplete = complete.assign(**{column: complete[column].astype(dtype).mask(IS_MISSING)})
    assert_same_fit(pooled(f"y ~ {term}", incomplete), smf.ols(f"y ~ {term}", complete[~IS_MISSING]).fit())


@pytest.mark.parametrize("term", ["g", "C(g, Sum)"])
def test_a_level_may_be_left_out_of_only_some_tables(term):
    tables = [TABLE, TABLE.assign(a=TABLE["a"].mask(TABLE["g"] == "ab"))]
    with pytest.warns(UserWarning, match="earlier terms determine"):
        actual = rc.pool(f"y ~ a + {term}", tables)
    slopes = [smf.ols("y ~ a + g", table.dropna()).fit().params["a"] for table in tables]
    assert actual.params["a"] == pytest.approx(np.mean(slopes))


def test_a_row_that_is_left_out_needs_no_weight_or_cluster():
    incomplete = TABLE.assign(**{name: TABLE[name].mask(IS_MISSING) for name in "abk"}).set_axis([0] * N)
    rows = TABLE[~IS_MISSING]
    model = smf.wls("y ~ I(a > 0)", rows, weights=rows["b"])
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": rows["k"]})
    assert_same_fit(pooled("y ~ I(a > 0)", incomplete, weights="b", groups="k"), expected)


@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
def test_the_callers_variables_lose_the_same_rows(kind):
    extra = kind(TABLE["b"])  # noqa: F841
    C = 1.0  # noqa: F841
    incomplete = TABLE.assign(a=TABLE["a"].mask(IS_MISSING))
    expected = smf.ols("y ~ I(p == 1) + a + b", incomplete).fit()
    assert_same_fit(rc.pool("y ~ C(p) + a + extra", [incomplete] * 2), expected)


def test_rows_that_a_skip_pattern_rules_out_do_not_bias_the_imputations():
    rng = np.random.default_rng(0)
    age, a, x, noise = rng.normal(size=(4, 2000))
    applies = np.abs(age) < 0.7
    y = np.where(applies, 2 * (a > 0) + x, -x) + noise / 2
    full = pd.DataFrame({"age": age, "a": np.where(applies, a, np.nan), "x": x, "y": y})
    incomplete = full.assign(x=full["x"].mask(rng.random(2000) < 0.4))
    formula = "y ~ I(a > 0) + x"
    tables = rc.multiple_impute(incomplete, 4, model=formula, only_if={"a": "age > -0.7 and age < 0.7"})
    assert all(table["x"].notna().all() for table in tables)
    np.testing.assert_allclose(rc.pool(formula, tables).params, smf.ols(formula, full[applies]).fit().params, atol=0.06)


def test_only_a_spline_is_held_within_its_knots():
    def probs(values):
        return np.abs(values)

    def size(values):
        return np.abs(values)

    incomplete = TABLE[["a", "y"]].assign(a=TABLE["a"].mask(TABLE["a"].abs() > 1.2))
    expected = rc.multiple_impute(incomplete, 2, model="y ~ size(a)")
    np.testing.assert_array_equal(rc.multiple_impute(incomplete, 2, model="y ~ probs(a)"), expected)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint64", "int64", "Int8", "UInt16", "float16", "float32"])
@pytest.mark.parametrize(
    "term",
    [
        "I(k ** 2)",
        "I(k - 120 - 120)",
        "np.log(k)",
        "I(k ** 11 / 1e20)",
        "I(k ** -1)",
        "np.power(k / 1, 3)",
        "I(np.power(k, 11) > 1e19)",
    ],
)
def test_how_numbers_are_stored_does_not_matter(term, dtype):
    expected = smf.ols(f"y ~ {term}", TABLE.astype({"k": float})).fit()
    assert_same_fit(pooled(f"y ~ {term}", TABLE.astype({"k": dtype})), expected)


@pytest.mark.parametrize(
    "term", ["I(p + q)", "I(p - q)", "I(-p)", "np.exp(p)", "center(p)", "I(p * q)", "I(p / (1 + q))"]
)
def test_truth_values_count_as_0_and_1(term):
    assert_same_fit(pooled(f"y ~ {term}", TABLE.astype({"p": bool, "q": bool})), smf.ols(f"y ~ {term}", TABLE).fit())


@pytest.mark.parametrize(
    "term", ["C(p)", "C(k // 40 * 40)", "C(np.minimum(k, 21))", "np.take(np.array([2.0, 7.0]), p)"]
)
def test_integers_still_name_levels_and_index_arrays(term):
    expected = smf.ols(f"y ~ {term}", TABLE).fit()
    pd.testing.assert_series_equal(
        pooled(f"y ~ {term}", TABLE.astype({"k": "int8", "p": "uint8"})).params, expected.params
    )


@pytest.mark.parametrize("hypothesis", ["g[T.it's] = g[T.ab]", "2*a-1e-1=a:g[T.ab]", "(a + g[T.ab]) / 2 = -.5"])
def test_hypotheses_are_read_as_statsmodels_reads_them(hypothesis):
    expected = smf.ols("y ~ a * g", TABLE).fit().f_test(hypothesis).fvalue
    assert pooled("y ~ a * g").wald_test(hypothesis).statistic == pytest.approx(expected)


@pytest.mark.parametrize("constant", [None, 0, 1, 3])
@pytest.mark.parametrize("model", [sm.OLS, sm.Poisson, sm.NegativeBinomial])
def test_the_columns_of_an_array_have_statsmodels_names(model, constant):
    def fit(table):
        X = table[["a", "b", "p"]].to_numpy()
        X = X if constant is None else np.insert(X, constant, 1.0, axis=1)
        return model(table["k"].to_numpy(), X).fit(**({} if model is sm.OLS else {"disp": 0, "maxiter": 200}))

    result = rc.pool(fit, [TABLE, TABLE])
    for hypothesis in ["x1 = 0", "x3 = x2", *(["const = 1"] if constant is not None else [])]:
        assert result.wald_test(hypothesis).statistic == pytest.approx(fit(TABLE).f_test(hypothesis).fvalue)


def test_models_of_arrays_are_compared_by_their_columns():
    def regression(columns):
        return pooled(lambda table: sm.OLS(table["y"].to_numpy(), sm.add_constant(table[columns].to_numpy())))

    expected = smf.ols("y ~ a + b + p", TABLE).fit().f_test("a = 0").fvalue
    assert regression(["a", "b", "p"]).compare(regression(["b", "p"])).statistic == pytest.approx(expected)
