"""A linear design, with methods quick enough to run thousands of times."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from rifle_cvx import diagnostics as dx


def rows(n, rng, slope=2.0):
    x = rng.normal(size=n)
    return np.column_stack([x, slope * x + rng.normal(size=n)])


def frame(n, rng, slope=2.0):
    return pd.DataFrame(rows(n, rng, slope), columns=["x", "y"])


def complete_cases(table):
    x, y = table[~np.isnan(table).any(axis=1)].T
    x, y, df = x - x.mean(), y - y.mean(), len(x) - 2
    slope = x @ y / (x @ x)
    return {"x": {"estimate": slope, "se": np.sqrt(np.sum((y - slope * x) ** 2) / df / (x @ x)), "df": df}}


def mean_filled(table):
    return complete_cases(np.where(np.isnan(table), np.nanmean(table, axis=0), table))


def ols(table):
    return smf.ols("y ~ x", table).fit()


METHODS = {"complete cases": complete_cases, "means": mean_filled}


def study(methods=METHODS, design=rows, **options):
    usual = {"truth": {"x": 2.0}, "n": 100, "rate": 0.3, "replications": 6, "progress": False}
    return dx.simulate(design, methods, **usual | options)


def of(table, method):
    return table[table["method"] == method].set_index("measure")


def assert_same(first, second):
    for name in ("table", "estimates", "failures"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)
