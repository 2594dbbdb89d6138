"""Pooling copies of one table must give back what statsmodels says of it, in every family."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete.conditional_models import ConditionalLogit, ConditionalMNLogit
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.genmod.qif import QIF
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.multivariate.multivariate_ols import MultivariateLS
from statsmodels.othermod.betareg import BetaModel
from statsmodels.regression.rolling import RollingOLS
from statsmodels.tsa.ardl import UECM
from statsmodels.tsa.vector_ar.vecm import VECM

import rifle_cvx as rc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")]


def sample(seed=0, n=120):
    rng, g = np.random.default_rng(seed), np.arange(n) // 6
    x = rng.normal(size=n)
    y = 10 * (x + rng.normal(size=n) + rng.normal(size=n)[g])
    counts = {"b": rng.integers(2, size=n), "c": rng.negative_binomial(2, 0.5, n), "k": 2 * rng.integers(3, size=n) + 1}
    return pd.DataFrame({"x": x, "y": y, "g": g, "u": rng.uniform(size=n), "arm": rng.choice(list("pqr"), n)} | counts)


T = sample()
X = sm.add_constant(T[["x"]])
OLS, CLUSTERS = smf.ols("y ~ x", T), {"cov_type": "cluster", "cov_kwds": {"groups": T["g"] // 4}}
FAMILIES = {
    "ols": OLS.fit,
    "hc3": lambda: OLS.fit(cov_type="HC3"),
    "clusters by t": lambda: OLS.fit(use_t=True, **CLUSTERS),
    "clusters by z": lambda: OLS.fit(**CLUSTERS),
    "robust afterwards": lambda: OLS.fit().get_robustcov_results("cluster", groups=T["g"] // 4),
    "wls": smf.wls("y ~ x", T, weights=T["u"]).fit,
    "glm": smf.glm("c ~ x", T, family=sm.families.Poisson()).fit,
    "rlm": smf.rlm("y ~ x", T).fit,
    "quantreg": smf.quantreg("y ~ x", T).fit,
    "gee": lambda: smf.gee("y ~ x", "g", T).fit(cov_type="bias_reduced"),
    "nominal gee": lambda: smf.nominal_gee("k ~ x", "g", T).fit(),
    "qif": QIF(T["y"], X, T["g"]).fit,
    "probit": smf.probit("b ~ x", T).fit,
    "negative binomial": smf.negativebinomial("c ~ x", T).fit,
    "zero-inflated": sm.ZeroInflatedPoisson(T["c"], X).fit,
    "hurdle": lambda: HurdleCountModel(T["c"], X).fit(),
    "ordered": OrderedModel(T["k"], T[["x"]]).fit,
    "conditional logit": lambda: ConditionalLogit(T["b"], T[["x"]], groups=T["g"] // 2).fit(),
    "beta": BetaModel.from_formula("u ~ x", T).fit,
    "hazards": smf.phreg("u ~ x + arm", T).fit,
    "recursive": sm.RecursiveLS(T["y"], X).fit,
    "autoreg": sm.tsa.AutoReg(T["y"], 2).fit,
    "uecm": UECM(T["y"], 1, T[["x"]], 1).fit,
    "arima": sm.tsa.ARIMA(T["y"], order=(1, 0, 0)).fit,
    "mnlogit": smf.mnlogit("k ~ x", T).fit,
    "multivariate": MultivariateLS.from_formula("y + u ~ x + b", T).fit,
    "var": lambda: sm.tsa.VAR(T[["x", "y"]]).fit(1),
    "var of arrays": lambda: sm.tsa.VAR(T[["x", "y"]].to_numpy()).fit(1),
}


def pooled(result):
    return rc.pool(lambda _: result, [T, T, T])


@pytest.mark.parametrize("family", FAMILIES)
def test_copies_of_a_fit_pool_to_that_fit(family):
    result = FAMILIES[family]()
    found = pooled(result)
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(found, name), np.ravel(getattr(result, name), order="F"), rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "names"),
    [
        ("robust afterwards", ["Intercept", "x"]),
        ("hazards", ["arm[T.q]", "arm[T.r]", "x"]),
        ("mnlogit", ["3: Intercept", "3: x", "5: Intercept", "5: x"]),
        ("multivariate", ["y: Intercept", "y: x", "y: b", "u: Intercept", "u: x", "u: b"]),
        ("var", ["x: const", "x: L1.x", "x: L1.y", "y: const", "y: L1.x", "y: L1.y"]),
    ],
)
def test_parameters_have_the_models_names(family, names):
    assert list(pooled(FAMILIES[family]()).params.index) == names


def test_imputations_never_add_to_the_clusters_degrees_of_freedom():
    tables = [T.assign(y=T["y"] + sample(seed)["x"]) for seed in (1, 2, 3)]
    assert rc.pool(lambda each: smf.ols("y ~ x", each).fit(use_t=True, **CLUSTERS), tables).df.max() < 4


def test_a_mixed_models_variance_is_in_the_datas_units():
    result = smf.mixedlm("y ~ x", T, groups="g").fit()
    found, variance = pooled(result), result.cov_re.iloc[0, 0]
    np.testing.assert_allclose(found.params, [*result.fe_params, variance])
    np.testing.assert_allclose(found.bse[:2], result.bse_fe)
    # The variance of 20 group means, each of 6 rows.
    assert found.bse.iloc[2] == pytest.approx((2 / 19) ** 0.5 * (variance + result.scale / 6), rel=0.15)


@pytest.mark.parametrize("method", ["fit_vb", "fit_map"])
def test_a_bayesian_mixed_model_pools_its_posterior(method):
    result = getattr(sm.BinomialBayesMixedGLM.from_formula("b ~ x", {"g": "0 + C(k)"}, T), method)()
    found = pooled(result)
    np.testing.assert_allclose(found.bse[["Intercept", "x", "g"]], [*result.fe_sd, *result.vcp_sd])


def test_a_fixed_parameter_has_no_error():
    found = pooled(smf.glm("y ~ x", T).fit_constrained("x = 1"))
    np.testing.assert_allclose(found.conf_int().loc["x"], 1)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("RegularizedResults", OLS.fit_regularized),
        ("RollingRegressionResults", lambda: RollingOLS(T["y"], X, 20)),
        ("VECMResults", lambda: VECM(T[["x", "y"]])),
        ("SVARResults", lambda: sm.tsa.SVAR(T[["x", "y"]], "A", A=np.array([[1, 0], ["E", 1]])).fit(maxlags=1)),
        ("HoltWintersResults", lambda: sm.tsa.ExponentialSmoothing(T["y"])),
        ("MarkovRegressionResults", lambda: sm.tsa.MarkovRegression(T["y"], 2).smooth([0.5, 0.5, -5, 5, 200])),
        ("DynamicFactorResults", lambda: sm.tsa.DynamicFactor(T[["x", "y"]], 1, 1).smooth([1, 1, 1, 1, 0.5])),
        ("ConditionalMNLogit", lambda: ConditionalMNLogit(T["k"] // 2, T[["x"]], groups=T.index // 2).fit(np.zeros(2))),
        ("MANOVA", lambda: sm.MANOVA.from_formula("y + u ~ x", T)),
        ("FactorResults", lambda: sm.Factor(T[["x", "y", "u"]])),
        ("NoneType", lambda: None),
    ],
)
def test_what_cannot_be_pooled_is_refused_by_name(name, model):
    with pytest.raises(TypeError, match=f"a {name} cannot be pooled"):
        rc.pool(lambda _: model(), [T, T])


KINDS = {
    "arrow strings": lambda t: t.astype({"arm": pd.ArrowDtype(pa.string())}),
    "arrow throughout": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda t: t.convert_dtypes(),
    "objects": lambda t: t.astype(object),
    "decimals": lambda t: t.assign(x=t["x"].map(lambda x: None if x != x else Decimal(f"{x:.12f}"))),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("kind", KINDS)
def test_how_a_table_is_stored_changes_no_estimate(kind):
    gappy = rc.diagnostics.mcar(T[["x", "y", "arm"]], 0.2).assign(k=T["k"], flag=T["b"] > 0)
    stored, formula = KINDS[kind](gappy), "y ~ x + arm + C(k) + flag"
    tables = rc.multiple_impute(stored, 3)
    assert type(tables[0]) is type(stored)
    expected = rc.pool(formula, rc.multiple_impute(gappy, 3))
    pd.testing.assert_frame_equal(rc.pool(formula, tables).table(), expected.table(), rtol=1e-6)
    unfilled = rc.pool("y ~ x + arm", [stored, stored])
    pd.testing.assert_series_equal(unfilled.params, smf.ols("y ~ x + arm", gappy).fit().params)
