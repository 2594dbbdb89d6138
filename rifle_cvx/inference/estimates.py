"""Estimates with a covariance, under statsmodels' names."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from rifle_cvx._utils.checks import check_probability


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """Estimates with a covariance, whose tests and intervals use Student's t distribution.

    Attributes
    ----------
    params : Series
        The estimates, by term.
    covariance : DataFrame
        Their covariance matrix.
    df : Series
        The degrees of freedom of each term. Infinity gives the normal distribution.
    """

    params: pd.Series
    covariance: pd.DataFrame
    df: pd.Series

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for the hypothesis that each parameter is 0."""
        return pd.Series(2 * stats.t.sf(self.tvalues.abs(), self.df), self.params.index)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates.

        Returns
        -------
        DataFrame
            A row and a column for each term.
        """
        return self.covariance

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a confidence interval for each term.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper limits in column 1.
        """
        half_width = stats.t.isf(check_probability("alpha", alpha) / 2, self.df) * self.bse
        return pd.DataFrame({0: self.params - half_width, 1: self.params + half_width})

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Each term's estimate, standard error, t statistic, p-value and confidence limits.
        """
        low, high = self.conf_int(alpha).T.to_numpy()
        columns = {"coef": self.params, "std err": self.bse, "t": self.tvalues, "P>|t|": self.pvalues}
        return pd.DataFrame(columns | {f"[{alpha / 2:g}": low, f"{1 - alpha / 2:g}]": high})
