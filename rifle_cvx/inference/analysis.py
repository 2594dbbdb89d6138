"""The model that a formula names, fitted to one completed table."""

import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
import statsmodels.api as sm
from patsy import PatsyError
from statsmodels.genmod.families import Binomial, Family, Gamma, Poisson
from statsmodels.tools.sm_exceptions import MissingDataError, SingularMatrixWarning, SpecificationWarning

from rifle_cvx.columns.frames import ColumnLike, TableLike, as_pandas, is_frame
from rifle_cvx.inference.fits import Result
from rifle_cvx.support.checks import check_weights, name_list
from rifle_cvx.support.warning_filters import ignored_warnings

# The part of a term that the earlier ones leave, as a share of its length, under which it is taken for none.
_COLLINEAR = 1e-11
_OUTCOMES: dict[type, tuple[str, Callable[[pd.Series], pd.Series]]] = {
    Binomial: ("from 0 to 1", lambda y: y.between(0, 1)),
    Poisson: ("of at least 0", lambda y: y >= 0),
    Gamma: ("above 0", lambda y: y > 0),
}


class FormulaError(PatsyError, ValueError):
    """Callers may catch either."""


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

    def __call__(self, table: TableLike) -> Result:
        if not is_frame(table):
            raise TypeError("a formula needs DataFrames, whose columns it can name")
        frame = pd.DataFrame(as_pandas(table)).copy(deep=False)
        for j in range(frame.shape[1]):
            frame.isetitem(j, _for_formulas(frame.iloc[:, j]))
        if self.weights is None and self.groups is None:
            return self._fitted(*self._matrices(frame), 1.0)
        frame = frame.reset_index(drop=True)
        weights, clusters = self._weights(frame), self._clusters(frame)
        y, X = self._matrices(frame[weights > 0])
        clusters = pd.factorize(clusters[X.index])[0]
        if not clusters.any():
            raise ValueError("robust standard errors need at least two clusters among the rows that are analysed")
        return self._fitted(y, X, weights[X.index], cov_type="cluster", cov_kwds={"groups": clusters})

    def facts(self) -> dict[str, str]:
        """For a summary."""
        facts = {"Model": self.formula}
        if self.family is not None:
            facts["Family"] = f"{type(self.family).__name__}, with the {type(self.family.link).__name__} link"
        if self.weights is not None:
            facts |= {"Weights": _label(self.weights), "Errors": "robust"}
        return facts | ({} if self.groups is None else {"Errors": f"clustered by {_label(self.groups)}"})

    def _weights(self, frame: pd.DataFrame) -> np.ndarray:
        if self.weights is None:
            return np.ones(len(frame))
        return check_weights(_column(frame, self.weights, "weights"), len(frame), f"the weight{_quoted(self.weights)}")

    def _clusters(self, frame: pd.DataFrame) -> np.ndarray:
        """Survey weights are not precisions, so they need a sandwich even where each row is its own cluster."""
        if self.groups is None:
            return np.arange(len(frame))
        codes = pd.factorize(_column(frame, self.groups, "groups"))[0]
        if (codes < 0).any():
            raise ValueError(f"the cluster label{_quoted(self.groups)} is missing in data row {codes.argmin() + 1}")
        return codes

    def _matrices(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        if "~" not in self.formula.strip()[1:]:
            raise ValueError(f"a formula needs an outcome, as in 'y ~ a + b'; got {self.formula!r}")
        try:
            data = sm.GLM.from_formula(self.formula, frame, eval_env=dict(self.names)).data
        except PatsyError as error:
            raise FormulaError(self._explained(error, frame)) from error
        except SyntaxError as error:
            raise ValueError(
                f"cannot use the formula {self.formula!r}: {str(error.text).strip()!r} is no term"
            ) from None
        except MissingDataError:
            raise ValueError(f"a term of {self.formula!r} is infinite in some rows, as the log of 0 is") from None
        except ValueError as error:
            if "zero-size" in str(error):
                raise ValueError(f"{self.formula!r} has no term, or no row has every column of it") from None
            if "multiple columns" in str(error):
                raise ValueError(f"the outcome of {self.formula!r} must be one number, or have two levels") from None
            raise
        y, X = self._outcome(data.orig_endog), data.orig_exog
        if len(X) <= X.shape[1]:
            raise ValueError(f"{len(X)} rows have every column of {self.formula!r}: too few for {X.shape[1]} terms")
        if not np.isfinite(y).all(axis=None):
            raise ValueError(f"the outcome of {self.formula!r} is infinite in some rows")
        return y, X

    def _explained(self, error: PatsyError, frame: pd.DataFrame) -> str:
        if absent := re.search(r"name '(.*?)' is not defined|no data named '(.*)' found", error.message):
            columns = name_list(list(frame.columns), most=30)
            return f"the formula names {absent[1] or absent[2]!r}, which is not a column; the columns are {columns}"
        return f"cannot use the formula {self.formula!r}: {error.message}"

    def _outcome(self, y: pd.DataFrame) -> pd.DataFrame:
        if y.shape[1] == 1:
            return y
        if not isinstance(self.family, Binomial):
            raise ValueError(f"the outcome gives two columns, {name_list(list(y))}, so it needs the binomial family")
        if not (y.sum(axis=1) == 1).all() or not y.columns.str.endswith("]").all():
            return y  # Counts of successes and of failures.
        if not self.models_last:
            message = f"As in statsmodels, the event is the first level, {y.columns[0]}. Code it as 0 and 1 to choose."
            warnings.warn(message, stacklevel=2)
        return y.iloc[:, [int(self.models_last)]]

    def _fitted(self, y: pd.DataFrame, X: pd.DataFrame, weights: np.ndarray | float, **errors: object) -> Result:
        for kind, (words, allows) in _OUTCOMES.items():
            if isinstance(self.family, kind) and y.shape[1] == 1 and not allows(y.iloc[:, 0]).all():
                raise ValueError(f"the {kind.__name__} family needs an outcome {words}, and {y.columns[0]!r} is not")
        if redundant := _redundant_terms(X):
            message = (
                f"Among the rows analysed, earlier terms determine {name_list(redundant)}, so the coefficients of "
                "the terms involved mean nothing. Leave some out."
            )
            warnings.warn(message, SingularMatrixWarning, stacklevel=2)
        if self.family is not None:
            model = sm.GLM(y, X, self.family, var_weights=weights if self.weights is not None else None)
        else:
            model = sm.OLS(y, X) if self.weights is None else sm.WLS(y, X, weights)
        with (
            # A GLM's scores carry its weights, so the sandwich that statsmodels doubts is the usual one.
            ignored_warnings(SpecificationWarning, message="cov_type not fully supported"),
            ignored_warnings(SingularMatrixWarning) if redundant else nullcontext(),
        ):
            return model.fit(use_t=True if errors and self.use_t is None else self.use_t, **errors)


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


def _quoted(given: "str | ColumnLike") -> str:
    return f" {given!r}" if np.isscalar(given) else ""


def _redundant_terms(X: pd.DataFrame) -> list[str]:
    left = np.abs(np.diagonal(np.linalg.qr(X, mode="r")))
    return list(X.columns[left <= _COLLINEAR * np.linalg.norm(X, axis=0)])


def _for_formulas(column: pd.Series) -> pd.Series:
    """Formulas know only NumPy's types and categories, and would make a level of each number held as an object."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype) or (isinstance(column.dtype, np.dtype) and column.dtype != object):
        return column
    held = pd.api.types.infer_dtype(column.dropna())
    if held in ("integer", "boolean") and not column.hasnans:
        return column.astype(object).infer_objects()
    cells = column.astype(object).where(column.notna(), np.nan)
    return cells.astype(np.float64) if all(isinstance(cell, Real | Decimal) for cell in cells) else cells
