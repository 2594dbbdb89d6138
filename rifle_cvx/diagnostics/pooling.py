"""Rubin's rules over multiply imputed tables.

statsmodels' own pooling is tied to its MICE and has no small-sample degrees of freedom, so they are stated here.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from rifle_cvx.diagnostics.estimates import Estimates
from rifle_cvx.estimators.summary import Summary, layout
from rifle_cvx.support.checks import name_list


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Estimates):
    """`df` is Barnard and Rubin's. `missing_information` is the share of each variance that the gaps cause."""

    missing_information: pd.Series
    m: int
    model: str

    def summary(self, alpha: float = 0.05) -> Summary:
        table = self.table(alpha).assign(df=self.df, FMI=self.missing_information)
        footnote = "FMI is the fraction of missing information. Use at least 100 times the largest FMI as m."
        facts = {"Model": self.model, "Imputations": str(self.m)}
        return layout("Estimates pooled by Rubin's rules", facts, table, footnote)


def pool(model: str | Callable[[Any], Any], tables: Sequence[Any], *, family: Any = None) -> Pooled:
    """Fit a model to each of `multiple_impute`'s tables, and combine the fits.

    `model` is a formula, fitted by least squares or as a GLM of a statsmodels `family`, or a function from a
    table to any statsmodels model or fitted result.
    """
    if not isinstance(model, str) and (family is not None or not callable(model)):
        raise TypeError("model must be a formula, which may have a family, or a function of one table")
    if isinstance(tables, pd.DataFrame | np.ndarray) or len(tables) < 2:
        raise ValueError("pooling needs a list of at least two imputed tables, as multiple_impute returns")
    frame = sys._getframe(1)  # A formula may name the caller's own functions.
    caller = frame.f_globals | dict(frame.f_locals)
    fits = [_fitted(model, family, caller, table) for table in tables]
    estimates = [pd.Series(np.ravel(fit.params, order="F"), _names(fit.params)) for fit in fits]
    names, m = estimates[0].index, len(fits)
    for each in estimates:
        if not each.index.equals(names):
            raise ValueError(
                f"the fits differ in their parameters: {name_list(list(each.index.symmetric_difference(names)))}"
            )
    within = np.mean([np.asarray(fit.cov_params()) for fit in fits], axis=0)
    between = (1 + 1 / m) * np.atleast_2d(np.cov(np.array(estimates), rowvar=False))
    share = between.diagonal() / (within + between).diagonal()
    complete = float(getattr(fits[0], "df_resid", np.inf))
    observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
    df = 1 / (share**2 / (m - 1) + 1 / observed)
    return Pooled(
        params=pd.Series(np.mean(estimates, axis=0), names),
        covariance=pd.DataFrame(within + between, names, names),
        df=pd.Series(df, names),
        missing_information=pd.Series(share + (1 - share) * 2 / (df + 3), names),
        m=m,
        model=model if isinstance(model, str) else type(getattr(fits[0], "model", fits[0])).__name__,
    )


def _fitted(model: Any, family: Any, caller: Any, table: Any) -> Any:
    if not isinstance(model, str):
        built = model(table)
        return built if hasattr(built, "cov_params") else built.fit()
    if not isinstance(table, pd.DataFrame):
        raise TypeError("a formula needs DataFrames, whose columns it can name")
    # Formulas do not know pandas' nullable types.
    nullable = {
        name: column
        for name, column in table.items()
        if hasattr(column.dtype, "numpy_dtype") and column.dtype.kind in "biuf"
    }
    plain = table.astype(
        {name: float if column.hasnans else column.dtype.numpy_dtype for name, column in nullable.items()}
    )
    build = smf.ols if family is None else partial(smf.glm, family=family)
    return build(model, plain, eval_env=caller).fit()


def _names(params: Any) -> Any:
    if isinstance(params, pd.DataFrame):
        return [f"{outcome}: {term}" for outcome in params.columns for term in params.index]
    return params.index if isinstance(params, pd.Series) else None
