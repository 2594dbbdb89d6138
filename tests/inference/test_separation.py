"""Terms with no finite estimate draw a warning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import rifle_cvx as rc

N = 150
RNG = np.random.default_rng(8)
TABLE = pd.DataFrame({"g": np.repeat(list("abc"), 50), "x": RNG.normal(size=N), "w": RNG.uniform(1, 5, N)})
TABLE["y"] = RNG.integers(0, 2, N)
NO_EVENTS_IN_C = TABLE.assign(y=TABLE["y"] * (TABLE["g"] != "c"))
LINKS = sm.families.links

pytestmark = pytest.mark.filterwarnings("error::statsmodels.tools.sm_exceptions.PerfectSeparationWarning")


def warning_of(model, tables, **options):
    with pytest.warns(Warning) as caught:
        pooled = rc.pool(model, tables, **options)
    (message,) = [str(warning.message) for warning in caught if "no finite estimate" in str(warning.message)]
    assert pooled.facts["Separation"] in message
    return message


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
@pytest.mark.parametrize(
    "family",
    [
        sm.families.Binomial(),
        sm.families.Binomial(LINKS.Probit()),
        sm.families.Binomial(LINKS.CLogLog()),
        sm.families.Poisson(),
    ],
)
def test_a_level_without_events_is_named(family, options):
    assert "for 'g[T.c]' in 1 of 2 tables" in warning_of("y ~ g + x", [TABLE, NO_EVENTS_IN_C], family=family, **options)


def test_a_reference_level_with_only_events_takes_the_contrasts_with_it():
    table = TABLE.assign(y=TABLE["y"].mask(TABLE["g"] == "a", 1), t=1e15 + np.arange(N) % 7)
    message = warning_of("y ~ g + x + t", [table] * 2, family=sm.families.Binomial())
    assert "for 'Intercept', 'g[T.b]', 'g[T.c]' in" in message.replace(" and ", ", ")


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("has_ties", [False, True])
def test_a_number_that_separates_is_named(unit, has_ties):
    x = TABLE["x"].round() if has_ties else TABLE["x"]
    table = TABLE.assign(x=unit * x, y=np.where(x == 0, TABLE["y"], x > 0))
    message = warning_of("y ~ x + w", [table] * 2, family=sm.families.Binomial())
    assert "'x'" in message
    assert ("'w'" in message) != has_ties


@pytest.mark.parametrize("model", [smf.logit, smf.probit, smf.poisson])
def test_the_callers_own_models_are_checked(model):
    assert "for 'g[T.c]' in" in warning_of(lambda table: model("y ~ g + x", table).fit(disp=0), [NO_EVENTS_IN_C] * 2)


def test_a_strong_effect_with_overlap_is_not_separation():
    table = TABLE.sort_values("x").assign(y=[0] * 74 + [1, 0] + [1] * 74)
    pooled = rc.pool("y ~ x", [table] * 2, family=sm.families.Binomial())
    assert pooled.params["x"] > 20
    assert "Separation" not in pooled.facts


def test_counts_that_are_all_one_are_not_separation():
    table = TABLE.assign(y=TABLE["y"].mask(TABLE["g"] == "c", 1))
    assert "Separation" not in rc.pool("y ~ g + x", [table] * 2, family=sm.families.Poisson()).facts
