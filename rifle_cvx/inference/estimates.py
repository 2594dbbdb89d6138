"""Estimates with a covariance, under statsmodels' names."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from rifle_cvx._utils.checks import check_probability


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    params: pd.Series
    covariance: pd.DataFrame
    df: pd.Series

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(2 * stats.t.sf(self.tvalues.abs(), self.df), self.params.index)

    def cov_params(self) -> pd.DataFrame:
        return self.covariance

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        reach = stats.t.isf(check_probability("alpha", alpha) / 2, self.df) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        low, high = self.conf_int(alpha).T.to_numpy()
        columns = {"coef": self.params, "std err": self.bse, "t": self.tvalues, "P>|t|": self.pvalues}
        return pd.DataFrame(columns | {f"[{alpha / 2:g}": low, f"{1 - alpha / 2:g}]": high})
