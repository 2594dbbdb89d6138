"""Rubin's rules, which pool the fits of one model to m imputed data sets.

The pooled estimate is the mean of the m estimates. With U their mean covariance (within imputations) and B their
sample covariance (between imputations), the total covariance is

    T = U + (1 + 1/m) B.

For each parameter, let λ = (1 + 1/m) B / T, and let ν_com be the complete-data degrees of freedom. Barnard and Rubin's
degrees of freedom ν, and the fraction of missing information, are

    1/ν = λ² / (m − 1) + 1/ν_obs,    ν_obs = ν_com (1 − λ) (ν_com + 1) / (ν_com + 3),
    FMI = λ + (1 − λ) 2 / (ν + 3).

statsmodels' own pooling is tied to its MICE and has no small-sample degrees of freedom, so it is not used.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from statsmodels.genmod.families import Family
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from rifle_cvx._utils.checks import Array, check_probability, name_list
from rifle_cvx.estimators.summary import Summary, format_summary
from rifle_cvx.formulas.scope import callers_names
from rifle_cvx.inference.analysis import AnalysisModel, FormulaFit
from rifle_cvx.inference.estimates import Estimates
from rifle_cvx.inference.fits import FitEstimates, Result, read_fit
from rifle_cvx.inference.wald import (
    Hypotheses,
    WaldTest,
    d1,
    d1_from_roots,
    independent_restrictions,
    linear_restrictions,
)
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike, as_pandas, is_frame


class _CovarianceRoots(NamedTuple):
    """Matrices L for which L L' is the within-imputation covariance U, and the between part (1 + 1/m) B."""

    within: Array
    between: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Estimates):
    """Estimates pooled by Rubin's rules.

    Attributes
    ----------
    params : Series
        The mean of the estimates over the imputed data sets.
    covariance : DataFrame
        Their total covariance.
    df : Series
        Barnard and Rubin's degrees of freedom.
    missing_information : Series
        Each term's fraction of missing information.
    m : int
        The number of imputed data sets.
    model : str
        The formula, or the name of the model's class.
    within : DataFrame
        The within-imputation covariance, which is the mean of the fits' covariances.
    df_complete : float
        The complete-data degrees of freedom, taken as the least among the fits.
    facts : mapping
        The lines at the head of the summary.
    """

    missing_information: pd.Series
    m: int
    model: str
    within: pd.DataFrame = field(repr=False)
    df_complete: float
    facts: Mapping[str, str] = field(repr=False)
    # For a model of bare arrays, statsmodels' names for the parameters, and what tells their columns apart.
    _labels: Sequence[str] | None = field(default=None, repr=False)
    _column_digests: Sequence[str] | None = field(default=None, repr=False)
    # For a formula, square roots of the covariances within and between the imputed data sets.
    _roots: _CovarianceRoots | None = field(default=None, repr=False)

    def wald_test(self, hypotheses: Hypotheses) -> WaldTest:
        """Test linear hypotheses jointly, by the pooled Wald statistic D1.

        Parameters
        ----------
        hypotheses : str, list of str, array-like or tuple
            Text such as "b = 0, a:b = 0", a list of such texts, a matrix R for Rθ = 0, or a pair (R, q) for Rθ = q.

        Returns
        -------
        WaldTest
            The statistic, its degrees of freedom and the p-value.
        """
        R, q = linear_restrictions(hypotheses, self.params.index, self._labels)
        used = R.any(axis=0)  # An unrelated parameter may have no standard error.
        within = self.within.to_numpy()[np.ix_(used, used)]
        total = self.covariance.to_numpy()[np.ix_(used, used)]
        # The negation also catches NaN.
        lacks_error = ~(within.diagonal() > 0)
        if lacks_error.any():
            untestable = list(self.params.index[used][lacks_error])
            raise ValueError(f"{name_list(untestable)} has no standard error to test with")
        R, q = independent_restrictions(R[:, used], q, np.sqrt(within.diagonal()))
        departure = R @ self.params.to_numpy()[used] - q
        if self._roots is not None:
            within_root = R @ self._roots.within[used]
            between_root = R @ self._roots.between[used]
            return d1_from_roots(departure, within_root, between_root, self.m, self.df_complete)
        return d1(departure, R @ within @ R.T, R @ (total - within) @ R.T, self.m, self.df_complete)

    def compare(self, other: "Pooled") -> WaldTest:
        """Test that the terms which only the larger of two nested models has are all zero.

        Parameters
        ----------
        other : Pooled
            The smaller or the larger model, pooled over the same imputed data sets.

        Returns
        -------
        WaldTest
            The D1 test, on the larger model's rows.
        """
        if not isinstance(other, Pooled):
            raise TypeError(f"compare takes another result of pool; got a {type(other).__name__}")
        # The numbers of imputations must agree. The other facts are compared only if both models state them.
        for fact in ("Outcome", "Family", "Weights", "Imputations"):
            ours = self.facts.get(fact)
            theirs = other.facts.get(fact)
            if ours != theirs and (fact == "Imputations" or (ours and theirs)):
                raise ValueError(f"the models differ in their {fact.lower()}: {ours} and {theirs}")
        small, large = sorted([self, other], key=lambda pooled: len(pooled.params))
        only_in_small = list(small.params.index.difference(large.params.index))
        if only_in_small:
            raise ValueError(f"the models are not nested: {large.model!r} lacks {name_list(only_in_small)}")
        extra = ~large.params.index.isin(small.params.index)
        # The parameters of bare arrays are only numbered, and the smaller model may lack any of the columns.
        if small._column_digests and set(small._column_digests) < set(large._column_digests or ()):
            extra = ~np.isin(large._column_digests or (), small._column_digests)
        if not extra.any():
            raise ValueError("the models have the same terms, so there is nothing to test")
        return large.wald_test(np.eye(len(extra))[extra])

    def advised_m(self, precision: float = 0.05) -> int:
        """Advise how many imputed data sets make the standard errors reproducible.

        Parameters
        ----------
        precision : float, default 0.05
            The largest Monte Carlo standard deviation of a standard error, as a share of that error.

        Returns
        -------
        int
            The number of imputed data sets, which is at least 2.

        Notes
        -----
        This is von Hippel's quadratic rule, m = 1 + (λ / precision)² / 2, at the upper 95% limit of the largest share
        λ of a variance that the missing values cause.
        """
        precision = check_probability("precision", precision)
        total = np.diag(self.covariance)
        largest_share = np.max(1 - np.diag(self.within)[total > 0] / total[total > 0], initial=0.0)
        # The limit is a normal one for logit λ, whose standard error is taken as √(2/m).
        upper = expit(logit(largest_share) + 1.96 * math.sqrt(2 / self.m))
        return max(2, math.ceil(1 + (upper / precision) ** 2 / 2))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the pooled estimates, with their degrees of freedom and fractions of missing information.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        Summary
            The text to print.
        """
        table = self.table(alpha).assign(df=self.df, FMI=self.missing_information)
        advised = self.advised_m()
        advice = f"Use m = {advised} or more" if advised > self.m else f"m = {self.m} is enough"
        footnote = (
            f"FMI is the fraction of missing information. {advice} for standard errors that vary by about 5% at most "
            "from seed to seed. The intervals assume that the imputations suit this model and, unless they were "
            "shifted, that values are missing at random (MAR)."
        )
        return format_summary("Estimates pooled by Rubin's rules", self.facts, table, footnote)


def pool(
    model: str | AnalysisModel | Callable[..., Result],
    tables: Sequence[TableLike],
    *,
    family: Family | None = None,
    weights: "str | ColumnLike | None" = None,
    groups: "str | ColumnLike | None" = None,
    use_t: bool | None = None,
) -> Pooled:
    """Fit a model to each imputed data set, and pool the fits by Rubin's rules.

    Parameters
    ----------
    model : str or callable
        A formula, or a function from a table to a statsmodels model or fitted result. A formula leaves out the rows
        that lack one of its columns. A model that Rubin's rules do not suit is refused by name.
    tables : sequence of tables
        At least two imputed data sets, as `multiple_impute` returns.
    family : statsmodels Family, optional
        Fit the formula as a GLM of this family, in place of least squares.
    weights : str or array-like, optional
        A formula's survey weights, or the name of their column. They give robust standard errors.
    groups : str or array-like, optional
        A formula's cluster labels, or the name of their column. They give cluster-robust standard errors.
    use_t : bool, optional
        True gives a GLM its residual degrees of freedom, as mice does, in place of statsmodels' infinite ones.

    Returns
    -------
    Pooled
        The pooled estimates, with their standard errors, intervals and tests.

    Examples
    --------
    >>> import pandas as pd
    >>> import rifle_cvx as rc
    >>> tables = [pd.DataFrame({"y": [1.0, 2.0, 3.0, imputed]}) for imputed in (4.0, 6.0)]
    >>> rc.pool("y ~ 1", tables).params.round(2).to_dict()
    {'Intercept': 2.75}
    """
    has_formula_options = any(option is not None for option in (family, weights, groups, use_t))
    if isinstance(model, str):
        names = callers_names()
        model = AnalysisModel(formula=model, family=family, weights=weights, groups=groups, use_t=use_t, names=names)
    elif has_formula_options or not (callable(model) or isinstance(model, AnalysisModel)):
        raise TypeError(
            "model must be a formula, which may have a family and other options, or a function of one table"
        )
    if is_frame(tables) or isinstance(tables, np.ndarray) or len(tables) < 2:
        raise ValueError("pooling needs a list of at least two imputed tables, as multiple_impute returns")
    if isinstance(model, AnalysisModel):
        analyses = model.fit_all(tables)
        fits = [analysis.fit for analysis in analyses]
        facts = model.facts() | _formula_facts(analyses, tables[0])
    else:
        results = [_fit_callable(model, table) for table in tables]
        fits = [read_fit(result) for result in results]
        facts = {"Model": type(getattr(results[0], "model", results[0])).__name__}
    facts["Imputations"] = str(len(fits))
    return _rubins_rules(fits, facts | _warn_of_separation(fits))


def _warn_of_separation(fits: Sequence[FitEstimates]) -> dict[str, str]:
    """Warn of the terms that have no finite estimate in some table, and give the summary's line on them."""
    terms: list[str] = []
    n_separated = 0
    for fit in fits:
        if fit.separated is not None:
            names = fit.labels or fit.params.index
            terms += [names[position] for position in np.flatnonzero(fit.separated)]
            n_separated += 1
    if not terms:
        return {}
    term_list = name_list(list(dict.fromkeys(terms)), most=30)
    finding = f"no finite estimate for {term_list} in {n_separated} of {len(fits)} tables"
    message = (
        f"Complete or quasi-complete separation leaves {finding}: some rows' outcomes are predicted exactly, as in a "
        "level with no events. Those estimates, their standard errors and their tests mean nothing. Merge rare levels, "
        "or leave out the term that predicts them."
    )
    warnings.warn(message, PerfectSeparationWarning, stacklevel=3)
    return {"Separation": finding}


def _rubins_rules(fits: Sequence[FitEstimates], facts: Mapping[str, str]) -> Pooled:
    """Pool the fits by the equations in the module's docstring."""
    names = fits[0].params.index
    m = len(fits)
    for fit in fits:
        if not fit.params.index.equals(names):
            unshared = list(fit.params.index.symmetric_difference(names))
            raise ValueError(f"the fits differ in their parameters: {name_list(unshared) or 'their order'}")
    estimates = np.array([fit.params for fit in fits])
    within = np.mean([fit.covariance for fit in fits], axis=0)
    # Subtracting the first fit makes a variance exactly 0 where all the fits agree.
    between = (1 + 1 / m) * np.atleast_2d(np.cov(estimates - estimates[0], rowvar=False))
    lacks_error = ~(within.diagonal() >= 0)
    if lacks_error.any():
        warnings.warn(f"some fits give no standard error for {name_list(list(names[lacks_error]))}", stacklevel=3)
    df_complete = min(fit.df for fit in fits)
    with np.errstate(divide="ignore", invalid="ignore"):
        # This is λ, the share of each total variance that the missing values cause.
        share = np.where(between.diagonal() == 0, 0.0, between.diagonal() / (within + between).diagonal())
        df_observed = (1 - 2 / (df_complete + 3)) * df_complete * (1 - share)
        # An estimate that no imputation moves is the complete-data fit's, and keeps its degrees of freedom.
        df = np.where(share == 0, df_complete, 1 / (share**2 / (m - 1) + 1 / df_observed))
    return Pooled(
        params=pd.Series(estimates.mean(axis=0), names),
        covariance=pd.DataFrame(within + between, names, names),
        df=pd.Series(df, names),
        missing_information=pd.Series(np.where(share == 0, 0.0, share + (1 - share) * 2 / (df + 3)), names),
        m=m,
        model=facts["Model"],
        within=pd.DataFrame(within, names, names),
        df_complete=df_complete,
        facts=facts,
        _labels=fits[0].labels,
        _column_digests=fits[0].column_digests,
        _roots=_covariance_roots(fits, estimates),
    )


def _covariance_roots(fits: Sequence[FitEstimates], estimates: Array) -> _CovarianceRoots | None:
    """Return square roots of the within and between covariances, or None unless every fit has a root."""
    m = len(fits)
    roots = [fit.covariance_root for fit in fits if fit.covariance_root is not None]
    if len(roots) < m:
        return None
    # The roots side by side, over √m, are a root of U. QR reduces that to a square one.
    within_root = np.transpose(np.linalg.qr(np.hstack(roots).T, mode="r")) / np.sqrt(m)
    differences = estimates - estimates[0]  # These are exactly 0 where the tables agree.
    deviations = differences - differences.mean(axis=0)
    return _CovarianceRoots(within=within_root, between=deviations.T * np.sqrt((1 + 1 / m) / (m - 1)))


def _fit_callable(model: Callable[..., Result], table: TableLike) -> Result:
    """Call the user's function on one table, and fit what it returns if that is an unfitted model."""
    built = model(table)
    if hasattr(built, "cov_params") or not hasattr(built, "fit"):
        return built
    try:
        return built.fit()
    except NotImplementedError:
        raise TypeError(f"a {type(built).__name__} cannot be pooled: it has no estimates") from None


def _formula_facts(analyses: Sequence[FormulaFit], table: TableLike) -> dict[str, str]:
    """Return the summary's lines on the formula, its outcome and the rows analysed."""
    # A skip pattern can leave out different rows in each table.
    counts = [analysis.n_rows for analysis in analyses]
    rows = " to ".join(map(str, sorted({min(counts), max(counts)})))
    n_rows = len(pd.DataFrame(as_pandas(table)))
    return {"Model": analyses[0].formula, "Outcome": analyses[0].outcome, "Rows": f"{rows} of {n_rows}"}
