"""Rubin's rules over multiply imputed tables.

statsmodels' own pooling is tied to its MICE and has no small-sample degrees of freedom, so they are stated here.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from statsmodels.genmod.families import Family
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from rifle_cvx._utils.checks import Array, check_probability, name_list
from rifle_cvx.estimators.summary import Summary, format_summary
from rifle_cvx.formulas.scope import callers_names
from rifle_cvx.inference.analysis import Analysis, FormulaFit
from rifle_cvx.inference.estimates import Estimates
from rifle_cvx.inference.fits import Fit, Result, read_fit
from rifle_cvx.inference.wald import Hypotheses, WaldTest, d1, d1_from_roots, independent, restrictions
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike, as_pandas, is_frame


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Estimates):
    """`df` is Barnard and Rubin's. `missing_information` is the share of each variance that the gaps cause.

    `within` is the fits' mean covariance, and `df_complete` the least of their degrees of freedom.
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
    # For a formula, square roots of the covariances within and between the tables.
    _roots: tuple[Array, Array] | None = field(default=None, repr=False)

    def wald_test(self, hypotheses: Hypotheses) -> WaldTest:
        """Test linear hypotheses together, by D1: "b = 0, a:b = 0", a list of such, a matrix R, or a pair (R, q)."""
        R, q = restrictions(hypotheses, self.params.index, self._labels)
        used = R.any(axis=0)  # An unrelated parameter may have no standard error.
        within, total = (each.to_numpy()[np.ix_(used, used)] for each in (self.within, self.covariance))
        if (unknown := ~(within.diagonal() > 0)).any():
            raise ValueError(f"{name_list(list(self.params.index[used][unknown]))} has no standard error to test with")
        R, q = independent(R[:, used], q, np.sqrt(within.diagonal()))
        departure = R @ self.params.to_numpy()[used] - q
        if self._roots is not None:
            within_root, between_root = (R @ root[used] for root in self._roots)
            return d1_from_roots(departure, within_root, between_root, self.m, self.df_complete)
        return d1(departure, R @ within @ R.T, R @ (total - within) @ R.T, self.m, self.df_complete)

    def compare(self, other: "Pooled") -> WaldTest:
        """Test that the terms which only the larger of two nested models has are all zero, on that model's rows."""
        if not isinstance(other, Pooled):
            raise TypeError(f"compare takes another result of pool; got a {type(other).__name__}")
        for fact in ("Outcome", "Family", "Weights", "Imputations"):
            ours, theirs = self.facts.get(fact), other.facts.get(fact)
            if ours != theirs and (fact == "Imputations" or (ours and theirs)):
                raise ValueError(f"the models differ in their {fact.lower()}: {ours} and {theirs}")
        small, large = sorted([self, other], key=lambda each: len(each.params))
        if strange := list(small.params.index.difference(large.params.index)):
            raise ValueError(f"the models are not nested: {large.model!r} lacks {name_list(strange)}")
        extra = ~large.params.index.isin(small.params.index)
        # The parameters of bare arrays are only numbered, and the smaller model may lack any of the columns.
        if small._column_digests and set(small._column_digests) < set(large._column_digests or ()):
            extra = ~np.isin(large._column_digests or (), small._column_digests)
        if not extra.any():
            raise ValueError("the models have the same terms, so there is nothing to test")
        return large.wald_test(np.eye(len(extra))[extra])

    def advised_m(self, precision: float = 0.05) -> int:
        """How many tables keep each standard error's Monte Carlo deviation under `precision`, as a share of it.

        This is von Hippel's quadratic rule, at the upper 95% limit of the largest share of variance due to the gaps.
        """
        precision, total = check_probability("precision", precision), np.diag(self.covariance)
        share = np.max(1 - np.diag(self.within)[total > 0] / total[total > 0], initial=0.0)
        upper = expit(logit(share) + 1.96 * math.sqrt(2 / self.m))
        return max(2, math.ceil(1 + (upper / precision) ** 2 / 2))

    def summary(self, alpha: float = 0.05) -> Summary:
        table = self.table(alpha).assign(df=self.df, FMI=self.missing_information)
        advised = self.advised_m()
        advice = f"Use m = {advised} or more" if advised > self.m else f"m = {self.m} is enough"
        footnote = (
            f"FMI is the fraction of missing information. {advice} for standard errors that vary by about 5% at most "
            "from seed to seed. The intervals assume that the imputations suit this model and, unless they were "
            "shifted, that gaps depend only on what was observed."
        )
        return format_summary("Estimates pooled by Rubin's rules", self.facts, table, footnote)


def pool(
    model: str | Analysis | Callable[..., Result],
    tables: Sequence[TableLike],
    *,
    family: Family | None = None,
    weights: "str | ColumnLike | None" = None,
    groups: "str | ColumnLike | None" = None,
    use_t: bool | None = None,
) -> Pooled:
    """Fit a model to each of `multiple_impute`'s tables, and combine the fits.

    `model` is a formula, fitted by least squares or as a GLM of a statsmodels `family`, or a function from a
    table to a statsmodels model or fitted result. One that Rubin's rules do not suit is refused by name.

    A formula leaves out the rows that lack one of its columns. `weights` names a column of survey weights and
    `groups` one of cluster labels, or they give the values; either gives robust standard errors. `use_t=True` gives
    a GLM its residual degrees of freedom, as mice does, in place of statsmodels' infinite ones.
    """
    if isinstance(model, str):
        names = callers_names()
        model = Analysis(formula=model, family=family, weights=weights, groups=groups, use_t=use_t, names=names)
    elif not (callable(model) or isinstance(model, Analysis)) or any(
        option is not None for option in (family, weights, groups, use_t)
    ):
        raise TypeError(
            "model must be a formula, which may have a family and other options, or a function of one table"
        )
    if is_frame(tables) or isinstance(tables, np.ndarray) or len(tables) < 2:
        raise ValueError("pooling needs a list of at least two imputed tables, as multiple_impute returns")
    if isinstance(model, Analysis):
        analyses = model.fit_all(tables)
        fits = [analysis.fit for analysis in analyses]
        facts = model.facts() | _facts(analyses, tables[0])
    else:
        results = [_fitted(model, table) for table in tables]
        fits = [read_fit(result) for result in results]
        facts = {"Model": type(getattr(results[0], "model", results[0])).__name__}
    facts["Imputations"] = str(len(fits))
    return _combined(fits, facts | _separation(fits))


def _separation(fits: Sequence[Fit]) -> dict[str, str]:
    """Warn of the terms that have no finite estimate in some table, and give the summary's line on them."""
    terms: list[str] = []
    n_tables = 0
    for fit in fits:
        if fit.separated is not None:
            names = fit.labels or fit.params.index
            terms += [names[position] for position in np.flatnonzero(fit.separated)]
            n_tables += 1
    if not terms:
        return {}
    finding = (
        f"no finite estimate for {name_list(list(dict.fromkeys(terms)), most=30)} in {n_tables} of {len(fits)} tables"
    )
    message = (
        f"Complete or quasi-complete separation leaves {finding}: some rows' outcomes are predicted exactly, as in a "
        "level with no events. Those estimates, their standard errors and their tests mean nothing. Merge rare levels, "
        "or leave out the term that predicts them."
    )
    warnings.warn(message, PerfectSeparationWarning, stacklevel=3)
    return {"Separation": finding}


def _combined(fits: Sequence[Fit], facts: Mapping[str, str]) -> Pooled:
    names, m = fits[0].params.index, len(fits)
    for fit in fits:
        if not fit.params.index.equals(names):
            odd = list(fit.params.index.symmetric_difference(names))
            raise ValueError(f"the fits differ in their parameters: {name_list(odd) or 'their order'}")
    estimates = np.array([fit.params for fit in fits])
    within = np.mean([fit.covariance for fit in fits], axis=0)
    between = (1 + 1 / m) * np.atleast_2d(np.cov(estimates - estimates[0], rowvar=False))
    if (unknown := ~(within.diagonal() >= 0)).any():
        warnings.warn(f"some fits give no standard error for {name_list(list(names[unknown]))}", stacklevel=3)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(between.diagonal() == 0, 0.0, between.diagonal() / (within + between).diagonal())
        complete = min(fit.df for fit in fits)
        observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
        # An estimate that no imputation moves is the plain fit's, and keeps its degrees of freedom.
        df = np.where(share == 0, complete, 1 / (share**2 / (m - 1) + 1 / observed))
    return Pooled(
        params=pd.Series(estimates.mean(axis=0), names),
        covariance=pd.DataFrame(within + between, names, names),
        df=pd.Series(df, names),
        missing_information=pd.Series(np.where(share == 0, 0.0, share + (1 - share) * 2 / (df + 3)), names),
        m=m,
        model=facts["Model"],
        within=pd.DataFrame(within, names, names),
        df_complete=complete,
        facts=facts,
        _labels=fits[0].labels,
        _column_digests=fits[0].column_digests,
        _roots=_covariance_roots(fits, estimates),
    )


def _covariance_roots(fits: Sequence[Fit], estimates: Array) -> tuple[Array, Array] | None:
    m = len(fits)
    roots = [fit.covariance_root for fit in fits if fit.covariance_root is not None]
    if len(roots) < m:
        return None
    within_root = np.transpose(np.linalg.qr(np.hstack(roots).T, mode="r")) / np.sqrt(m)
    differences = estimates - estimates[0]  # These are exactly 0 where the tables agree.
    deviations = differences - differences.mean(axis=0)
    return within_root, deviations.T * np.sqrt((1 + 1 / m) / (m - 1))


def _fitted(model: Callable[..., Result], table: TableLike) -> Result:
    built = model(table)
    if hasattr(built, "cov_params") or not hasattr(built, "fit"):
        return built
    try:
        return built.fit()
    except NotImplementedError:
        raise TypeError(f"a {type(built).__name__} cannot be pooled: it has no estimates") from None


def _facts(analyses: Sequence[FormulaFit], table: TableLike) -> dict[str, str]:
    # A skip pattern can leave out different rows in each table.
    counts = [analysis.n_rows for analysis in analyses]
    rows = " to ".join(map(str, sorted({min(counts), max(counts)})))
    n_rows = len(pd.DataFrame(as_pandas(table)))
    return {"Model": analyses[0].formula, "Outcome": analyses[0].outcome, "Rows": f"{rows} of {n_rows}"}
