"""The analysis model: a formula, fitted to each imputed data set by least squares or as a GLM."""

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
from rifle_cvx.inference.fits import FitEstimates, Result, read_fit
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike, as_pandas, is_frame

# Eigenvalues of a correlation matrix under this are rounding error.
_SINGULAR_EIGENVALUE = 1e-14


class _OutcomeRange(NamedTuple):
    """The outcomes that a GLM family allows, in words and as a test of each value."""

    description: str
    contains: Callable[[pd.Series], pd.Series]


_OUTCOME_RANGES: dict[type, _OutcomeRange] = {
    Binomial: _OutcomeRange("from 0 to 1", lambda y: y.between(0, 1)),
    Poisson: _OutcomeRange("of at least 0", lambda y: y >= 0),
    Gamma: _OutcomeRange("above 0", lambda y: y > 0),
}


class FormulaFit(NamedTuple):
    """One table's fit. `formula` is in patsy's spelling, as the terms' names are."""

    fit: FitEstimates
    formula: str
    outcome: str
    n_rows: int


@dataclass(frozen=True, kw_only=True)
class AnalysisModel:
    """Least squares, or a GLM of a `family`, on the rows that have every term.

    `names` are the functions that the formula may call. Of an outcome's two levels, statsmodels' binomial family
    models the first; `last_level_is_event` takes the last, as R does.
    """

    formula: str
    family: Family | None = None
    weights: "str | ColumnLike | None" = None
    groups: "str | ColumnLike | None" = None
    use_t: bool | None = None
    names: Mapping[str, object] = field(default_factory=dict, repr=False)
    last_level_is_event: bool = False

    def fit_all(self, tables: Sequence[TableLike]) -> list[FormulaFit]:
        """Fit each table. A level whose rows are left out of only some tables is kept in all, so that they agree."""
        fits = [self.fit(table) for table in tables]
        if len({tuple(result.fit.params.index) for result in fits}) == 1:
            return fits
        return [self.fit(table, keeps_levels=True) for table in tables]

    def fit(self, table: TableLike, *, keeps_levels: bool = False) -> FormulaFit:
        """Fit the formula to one table. `keeps_levels` keeps a factor's levels that only unused rows have."""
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
        result = self._fit_model(y, basis.columns, weights[rows], self._covariance_options(frame, rows))
        estimates = _from_basis_to_terms(result, basis, X.columns)
        return FormulaFit(fit=estimates, formula=formula.text, outcome=" + ".join(y.columns), n_rows=len(rows))

    def facts(self) -> dict[str, str]:
        """Return the lines that describe this model at the head of a summary."""
        facts = {"Model": self.formula}
        if self.family is not None:
            facts["Family"] = f"{type(self.family).__name__}, with the {type(self.family.link).__name__} link"
        if self.weights is not None:
            facts |= {"Weights": _label(self.weights), "Errors": "robust"}
        if self.groups is not None:
            facts["Errors"] = f"clustered by {_label(self.groups)}"
        return facts

    def _weights(self, frame: pd.DataFrame, is_complete: Mask) -> Array:
        """Return each row's checked weight. An incomplete row is left out anyway, so it needs none."""
        if self.weights is None:
            return np.ones(len(frame))
        given = _option_values(frame, self.weights, "weights")
        needs_no_weight = given.isna().to_numpy() & ~is_complete
        if needs_no_weight.any():
            given = given.astype(object).mask(needs_no_weight, 0.0)
        return check_weights(given, len(frame), f"the weight{_quoted(self.weights)}")

    def _covariance_options(self, frame: pd.DataFrame, rows: Indices) -> dict[str, object]:
        """Return the options of statsmodels' fit that choose the standard errors.

        Survey weights are not precisions, so they need a sandwich even where each row is its own cluster.
        """
        if self.weights is None and self.groups is None:
            return {"use_t": self.use_t}
        labels = rows if self.groups is None else _option_values(frame, self.groups, "groups").iloc[rows]
        clusters = pd.factorize(labels)[0]
        if (clusters < 0).any():
            row = rows[clusters.argmin()] + 1
            raise ValueError(f"the cluster label{_quoted(self.groups)} is missing in data row {row}")
        if not clusters.any():
            raise ValueError("robust standard errors need at least two clusters among the rows that are analysed")
        use_t = True if self.use_t is None else self.use_t
        return {"use_t": use_t, "cov_type": "cluster", "cov_kwds": {"groups": clusters}}

    def _matrices(self, formula: ParsedFormula, frame: pd.DataFrame, is_used: Mask) -> Matrices:
        """Build the outcome and the design matrix on the used rows, and check that they can be fitted."""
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
        """Reduce an outcome with two levels, which patsy codes as two columns, to the indicator of the event."""
        if y.shape[1] == 1:
            return y
        factors = list(y.design_info.factor_infos.values())
        # Outside the binomial family, only a column of truth values is accepted, as the indicator of True.
        if not isinstance(self.family, Binomial):
            if factors[0].categories == (False, True) and factors[0].factor.is_column:
                return y.iloc[:, [1]]
            raise ValueError(f"the outcome gives two columns, {name_list(list(y))}, so it needs the binomial family")
        if any(factor.type == "numerical" for factor in factors):
            return y  # Counts of successes and of failures.
        if not self.last_level_is_event:
            message = f"As in statsmodels, the event is the first level, {y.columns[0]}. Code it as 0 and 1 to choose."
            warnings.warn(message, stacklevel=2)
        event_column = 1 if self.last_level_is_event else 0
        return y.iloc[:, [event_column]]

    def _fit_model(self, y: pd.DataFrame, X: Array, weights: Array, options: Mapping[str, object]) -> Result:
        """Check the outcome against the family, and fit statsmodels' OLS, WLS or GLM."""
        for family, allowed in _OUTCOME_RANGES.items():
            if isinstance(self.family, family) and y.shape[1] == 1 and not allowed.contains(y.iloc[:, 0]).all():
                raise ValueError(
                    f"the {family.__name__} family needs an outcome {allowed.description}, and {y.columns[0]!r} is not"
                )
        outcome = y.to_numpy()
        if self.family is not None:
            model = sm.GLM(outcome, X, self.family, var_weights=weights if self.weights is not None else None)
        elif self.weights is None:
            model = sm.OLS(outcome, X)
        else:
            model = sm.WLS(outcome, X, weights)
        # A GLM's scores carry its weights, so its sandwich is the usual one, although statsmodels warns about it.
        with ignored_warnings(SpecificationWarning, message="cov_type not fully supported"):
            return model.fit(**options)


def _from_basis_to_terms(result: Result, basis: Basis, terms: pd.Index) -> FitEstimates:
    """Restate a fit on `basis.columns` as estimates for the formula's terms."""
    fit = read_fit(result, basis)
    to_terms = basis.to_terms
    return fit._replace(
        params=pd.Series(to_terms @ fit.params.to_numpy(), terms),
        covariance=to_terms @ fit.covariance @ to_terms.T,
        covariance_root=to_terms @ _square_root(fit.covariance) if np.isfinite(fit.covariance).all() else None,
        labels=None,
    )


def _square_root(covariance: Array) -> Array:
    """Return a matrix L for which L L' is the covariance, which may be singular."""
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    deviations[deviations == 0] = 1.0  # This avoids 0/0 in the correlations.
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    return np.asarray(deviations[:, None] * vectors * np.sqrt(np.where(values > _SINGULAR_EIGENVALUE, values, 0.0)))


def _option_values(frame: pd.DataFrame, given: "str | ColumnLike", option: str) -> pd.Series:
    """Return the column that an option names, or the values that it gives, matched to rows by position."""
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
    """Describe the weights or the groups for a summary."""
    return str(given) if np.isscalar(given) else "the given values"


def _quoted(given: "str | ColumnLike | None") -> str:
    """Return a space and the column's quoted name for a message, or nothing if values were given."""
    return f" {given!r}" if np.isscalar(given) else ""
