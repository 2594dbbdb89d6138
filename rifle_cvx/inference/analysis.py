"""The model that a formula names, fitted to one completed table."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.genmod.families import Binomial, Family, Gamma, Poisson
from statsmodels.tools.sm_exceptions import SingularMatrixWarning, SpecificationWarning

from rifle_cvx._utils.checks import Array, Indices, Mask, check_weights, name_list
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.formulas.matrices import Matrices, build_matrices, complete_rows, fix_levels, indicator_columns
from rifle_cvx.formulas.parsed import ParsedFormula, parse_formula
from rifle_cvx.inference.basis import Basis
from rifle_cvx.inference.fits import Fit, Result, read_fit
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike, as_pandas, is_frame

# Eigenvalues of a correlation matrix under this are rounding error.
_SINGULAR = 1e-14
_OUTCOMES: dict[type, tuple[str, Callable[[pd.Series], pd.Series]]] = {
    Binomial: ("from 0 to 1", lambda y: y.between(0, 1)),
    Poisson: ("of at least 0", lambda y: y >= 0),
    Gamma: ("above 0", lambda y: y > 0),
}


class FormulaFit(NamedTuple):
    """One table's fit. `formula` is in patsy's spelling, as the terms' names are."""

    fit: Fit
    formula: str
    outcome: str
    n_rows: int


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """Least squares, or a GLM of a `family`, on the rows that have every term.

    `names` are the functions that the formula may call. Of an outcome's two levels, statsmodels' binomial family
    models the first; `models_last` takes the last, as R does.
    """

    formula: str
    family: Family | None = None
    weights: "str | ColumnLike | None" = None
    groups: "str | ColumnLike | None" = None
    use_t: bool | None = None
    names: Mapping[str, object] = field(default_factory=dict, repr=False)
    models_last: bool = False

    def fit_all(self, tables: Sequence[TableLike]) -> list[FormulaFit]:
        """Fit each table. A level whose rows are left out of only some tables is kept in all, so that they agree."""
        fits = [self.fit(table) for table in tables]
        if len({tuple(result.fit.params.index) for result in fits}) == 1:
            return fits
        return [self.fit(table, keeps_levels=True) for table in tables]

    def fit(self, table: TableLike, *, keeps_levels: bool = False) -> FormulaFit:
        if not is_frame(table):
            raise TypeError("a formula needs DataFrames, whose columns it can name")
        frame = pd.DataFrame(as_pandas(table))
        formula = parse_formula(self.formula, frame.columns, indicator_columns(frame), self.names)
        if not formula.left:
            raise ValueError(f"a formula needs an outcome, as in 'y ~ a + b'; got {self.formula!r}")
        is_complete = complete_rows(formula, frame)
        if not (formula.right and is_complete.any()):
            raise ValueError(f"{self.formula!r} has no term, or no row has every column of it")
        weights = self._weights(frame, is_complete)
        if keeps_levels:
            fix_levels(formula, frame)
        y, X, rows = self._matrices(formula, frame, is_complete & (weights > 0))

        basis = Basis.of(X.to_numpy())
        if basis.redundant.any():
            message = (
                f"Among the rows analysed, earlier terms determine {name_list(list(X.columns[basis.redundant]))}, so "
                "the coefficients of the terms involved mean nothing. Leave some out."
            )
            warnings.warn(message, SingularMatrixWarning, stacklevel=2)
        if basis.redundant.all():
            raise ValueError(f"every term of {self.formula!r} is 0 in the rows that are analysed")
        result = self._fitted(y, basis.columns, weights[rows], self._errors(frame, rows))
        return FormulaFit(_in_terms(result, basis, X.columns), formula.text, " + ".join(y.columns), len(rows))

    def facts(self) -> dict[str, str]:
        """For a summary."""
        facts = {"Model": self.formula}
        if self.family is not None:
            facts["Family"] = f"{type(self.family).__name__}, with the {type(self.family.link).__name__} link"
        if self.weights is not None:
            facts |= {"Weights": _label(self.weights), "Errors": "robust"}
        return facts | ({} if self.groups is None else {"Errors": f"clustered by {_label(self.groups)}"})

    def _weights(self, frame: pd.DataFrame, is_complete: Mask) -> Array:
        """A row that is left out anyway needs no weight."""
        if self.weights is None:
            return np.ones(len(frame))
        given = _column(frame, self.weights, "weights")
        is_spared = given.isna().to_numpy() & ~is_complete
        if is_spared.any():
            given = given.astype(object).mask(is_spared, 0.0)
        return check_weights(given, len(frame), f"the weight{_quoted(self.weights)}")

    def _errors(self, frame: pd.DataFrame, rows: Indices) -> dict[str, object]:
        """The options of statsmodels' fit that choose the standard errors.

        Survey weights are not precisions, so they need a sandwich even where each row is its own cluster.
        """
        if self.weights is None and self.groups is None:
            return {"use_t": self.use_t}
        labels = rows if self.groups is None else _column(frame, self.groups, "groups").iloc[rows]
        clusters = pd.factorize(labels)[0]
        if (clusters < 0).any():
            row = rows[clusters.argmin()] + 1
            raise ValueError(f"the cluster label{_quoted(self.groups)} is missing in data row {row}")
        if not clusters.any():
            raise ValueError("robust standard errors need at least two clusters among the rows that are analysed")
        return {"use_t": self.use_t is None or self.use_t, "cov_type": "cluster", "cov_kwds": {"groups": clusters}}

    def _matrices(self, formula: ParsedFormula, frame: pd.DataFrame, is_used: Mask) -> Matrices:
        if not is_used.any():
            raise ValueError(f"every row that has the columns of {self.formula!r} has a weight of 0")
        y, X, rows = build_matrices(formula, frame, is_used)
        is_infinite = np.isinf(X.to_numpy())
        if is_infinite.any():
            row, term = np.argwhere(is_infinite)[0]
            raise ValueError(
                f"the term {X.columns[term]!r} of {self.formula!r} is infinite in data row {rows[row] + 1}"
            )
        if y.shape[1] > 2:
            raise ValueError(f"the outcome of {self.formula!r} must be one number, or have two levels")
        if len(X) <= X.shape[1]:
            raise ValueError(f"{len(X)} rows have every column of {self.formula!r}: too few for {X.shape[1]} terms")
        if not np.isfinite(y).all(axis=None):
            raise ValueError(f"the outcome of {self.formula!r} is infinite in some rows")
        return Matrices(self._outcome(y), X, rows)

    def _outcome(self, y: pd.DataFrame) -> pd.DataFrame:
        if y.shape[1] == 1:
            return y
        factors = list(y.design_info.factor_infos.values())
        if not isinstance(self.family, Binomial):
            if factors[0].categories == (False, True) and factors[0].factor.is_column:
                return y.iloc[:, [1]]
            raise ValueError(f"the outcome gives two columns, {name_list(list(y))}, so it needs the binomial family")
        if any(factor.type == "numerical" for factor in factors):
            return y  # Counts of successes and of failures.
        if not self.models_last:
            message = f"As in statsmodels, the event is the first level, {y.columns[0]}. Code it as 0 and 1 to choose."
            warnings.warn(message, stacklevel=2)
        return y.iloc[:, [int(self.models_last)]]

    def _fitted(self, y: pd.DataFrame, X: Array, weights: Array, errors: Mapping[str, object]) -> Result:
        for kind, (words, allows) in _OUTCOMES.items():
            if isinstance(self.family, kind) and y.shape[1] == 1 and not allows(y.iloc[:, 0]).all():
                raise ValueError(f"the {kind.__name__} family needs an outcome {words}, and {y.columns[0]!r} is not")
        outcome = y.to_numpy()
        if self.family is not None:
            model = sm.GLM(outcome, X, self.family, var_weights=weights if self.weights is not None else None)
        else:
            model = sm.OLS(outcome, X) if self.weights is None else sm.WLS(outcome, X, weights)
        # A GLM's scores carry its weights, so the sandwich that statsmodels doubts is the usual one.
        with ignored_warnings(SpecificationWarning, message="cov_type not fully supported"):
            return model.fit(**errors)


def _in_terms(result: Result, basis: Basis, terms: pd.Index) -> Fit:
    """A fit to the basis, as a fit to the formula's terms."""
    fit = read_fit(result, basis)
    to_terms = basis.to_terms
    return fit._replace(
        params=pd.Series(to_terms @ fit.params.to_numpy(), terms),
        covariance=to_terms @ fit.covariance @ to_terms.T,
        covariance_root=to_terms @ _square_root(fit.covariance) if np.isfinite(fit.covariance).all() else None,
        labels=None,
    )


def _square_root(covariance: Array) -> Array:
    """A matrix L for which L L' is the covariance, which may be singular."""
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    deviations[deviations == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    return np.asarray(deviations[:, None] * vectors * np.sqrt(np.where(values > _SINGULAR, values, 0.0)))


def _column(frame: pd.DataFrame, given: "str | ColumnLike", option: str) -> pd.Series:
    """The column that an option names, or the values that it gives, which are matched to rows by position."""
    if np.isscalar(given):
        if given not in frame:
            raise ValueError(
                f"{option} names {given!r}, which is not a column; the columns are {name_list(list(frame))}"
            )
        return frame[given]
    values = as_pandas(given)
    if np.shape(values) != (len(frame),):
        raise ValueError(
            f"{option} must name one column, or have a value for each of the {len(frame)} rows; got shape "
            f"{np.shape(values)}"
        )
    return pd.Series(values)


def _label(given: "str | ColumnLike") -> str:
    return str(given) if np.isscalar(given) else "the given values"


def _quoted(given: "str | ColumnLike | None") -> str:
    return f" {given!r}" if np.isscalar(given) else ""
