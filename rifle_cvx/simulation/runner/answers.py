"""Reading what a method returned: estimates of terms, an imputed table, or a model that predicts."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.regression.linear_model import OLSResults, RegressionResults

from rifle_cvx._compat.statsmodels import unwrapped
from rifle_cvx._utils.checks import name_list
from rifle_cvx.inference.estimates import Estimates
from rifle_cvx.inference.fits import Result, read_fit
from rifle_cvx.preprocessing.frames import as_pandas, is_frame
from rifle_cvx.simulation.runner.samples import SimulatedSample
from rifle_cvx.simulation.runner.scores import UnreadableAnswerError, imputation_errors, prediction_error

_ACCEPTED_ANSWERS = (
    "a statsmodels or pooled result, a dict of each term's estimate or (estimate, standard error), "
    "an imputed table, or a model that predicts the study's target"
)
# The keys of a term's dict. A tuple of two or four numbers gives the leading ones, in this order.
_FIELDS = ("estimate", "se", "low", "high", "pvalue", "df")
_WALD_RESULT_TYPES = (OLSResults, RegressionResults, GLMResults)


class TermEstimate(NamedTuple):
    """A method's inference about one term. A field is None if the method does not give it.

    The fields' names are the columns of `Simulation.estimates`, and their order is that of the store's arrays.
    """

    estimate: float
    se: float | None = None
    low: float | None = None
    high: float | None = None
    pvalue: float | None = None

    def flaw(self) -> str | None:
        """Say why this estimate cannot be used, or return None if it can."""
        for name, value in zip(("estimate", "standard error", "interval", "interval", "p-value"), self, strict=True):
            if value is not None and not math.isfinite(value):
                return f"the {name} is not finite ({value})"
        if self.se is not None and self.se < 0:
            return "the standard error is negative"
        return "the interval's ends are reversed" if (self.low or 0) > (self.high or 0) else None


class _TermLookup(NamedTuple):
    """The terms of an answer, each read only when it is wanted.

    `positions` may hold a term twice: under its number, such as "0", and then under its name. Results use the later
    key.
    """

    positions: dict[str, int]
    estimate_at: Callable[[int], TermEstimate]


class AnswerReader(NamedTuple):
    """Turns a method's answer into estimates. `terms` are those wanted, and None means all."""

    terms: Collection[str] | None = None
    level: float = 0.95
    target: str | int | None = None

    def read(self, answer: object, sample: SimulatedSample) -> tuple[dict[str, TermEstimate], dict[str, str]]:
        """Return the estimates and scores, and a message for each wanted term that is absent."""
        is_several = isinstance(answer, tuple) and not hasattr(answer, "_fields") and not _is_numbers(answer)
        estimates: dict[str, TermEstimate] = {}
        absent: dict[str, str] = {}
        parts = answer if isinstance(answer, tuple) and is_several else (answer,)
        for part in parts:
            scores = self._scores(part, sample)
            estimates |= {name: TermEstimate(value) for name, value in scores.items()}
            if scores and not self._also_has_terms(part):
                continue
            lookup = self._terms(part)
            positions = lookup.positions
            last_names = {position: name for name, position in positions.items()}
            names = list(last_names.values())
            for term in names if self.terms is None else self.terms:
                if term in positions:
                    estimates[term] = lookup.estimate_at(positions[term])
                else:
                    absent[term] = f"the term {term!r} is not in the result, which has {name_list(names)}"
        if not estimates and not absent:
            raise UnreadableAnswerError(f"it gave nothing to measure; a method returns {_ACCEPTED_ANSWERS}")
        return estimates, {term: message for term, message in absent.items() if term not in estimates}

    def _also_has_terms(self, part: object) -> bool:
        """Tell whether a model that was scored on its predictions also has coefficients to read."""
        return is_result(part) or bool(self.terms and hasattr(part, "coef_"))

    def _scores(self, part: object, sample: SimulatedSample) -> dict[str, float]:
        """Score a model that predicts, or an imputed table. Any other answer has no scores."""
        if isinstance(part, dict):
            return {}
        if self.target is not None and hasattr(part, "predict"):
            return prediction_error(part, sample, self.target)
        is_table = is_frame(part) or (isinstance(part, np.ndarray) and part.ndim == 2)
        return imputation_errors(part, sample) if is_table and not _is_estimates(part, sample) else {}

    def _terms(self, part: object) -> _TermLookup:
        """Find the terms in one part of an answer."""
        if is_result(part):
            return self._of_result(part)
        values = self._as_mapping(part)
        if not isinstance(values, Mapping | pd.Series):
            is_unfitted = hasattr(values, "fit") and not hasattr(values, "n_features_in_")
            hint = " Call its fit()." if is_unfitted else ""
            returned = "None" if values is None else f"type {type(values).__name__}"
            raise UnreadableAnswerError(f"it returned {returned}, not {_ACCEPTED_ANSWERS}.{hint}")
        pairs = list(values.items())
        return _TermLookup(
            _positions([name for name, _ in pairs]), lambda position: self._parse_estimate(*pairs[position])
        )

    def _as_mapping(self, part: object) -> object:
        """Convert a named tuple, a linear model, a frame or bare numbers to a dict by term. Leave the rest alone."""
        if isinstance(part, tuple) and hasattr(part, "_fields") and "estimate" not in part._fields:
            part = part._asdict()  # type: ignore[attr-defined]
        if hasattr(part, "coef_"):
            part = _coefficients(part)
        if not isinstance(part, dict) and is_frame(part):
            part = as_pandas(part)
        if isinstance(part, pd.DataFrame):
            rows: pd.DataFrame = part.set_index("term") if "term" in part else part
            return dict(zip(rows.index, rows.filter(_FIELDS).to_dict("records"), strict=True))
        if self.terms and len(self.terms) == 1 and isinstance(part, Real | tuple):
            return {next(iter(self.terms)): part}
        if isinstance(part, Real):
            return {"estimate": part}
        if _is_numbers(part):
            return dict(enumerate(part))  # type: ignore[arg-type]
        return part

    def _of_result(self, result: Result) -> _TermLookup:
        """Read a statsmodels or pooled result, with its own intervals and p-values where it has them."""
        inner = _unwrapped(result)
        if type(inner) in _WALD_RESULT_TYPES and np.ndim(inner.params) == 1:
            return self._of_wald(inner)
        params = result.params
        if np.ndim(params) == 2 or (hasattr(result, "cov_params") and not hasattr(result, "conf_int")):
            # Several outcomes, or a covariance without intervals: restate the fit as one vector of estimates.
            fit = read_fit(result)
            names = fit.params.index
            covariance = pd.DataFrame(fit.covariance, names, names)
            result = Estimates(params=fit.params, covariance=covariance, df=pd.Series(fit.df, names))
            params = result.params
        inner = _unwrapped(result)
        if isinstance(params, pd.Series):
            values = params.to_numpy()
            positions = _positions(params.index.tolist())
        elif isinstance(params, Mapping):
            values = list(params.values())
            positions = _positions(list(params))
        else:
            values = np.atleast_1d(params)
            names = getattr(getattr(inner, "model", None), "exog_names", None) or []
            positions = _positions(range(len(values)))
            if len(names) == len(values):
                positions |= _positions(names)
        if not _is_numbers(values):
            raise UnreadableAnswerError(f"the params of the {type(result).__name__} that it returned are not numbers")
        given = {"estimate": values, "se": _optional_array(inner, "bse")}
        if given["se"] is not None and hasattr(inner, "conf_int"):
            given["low"], given["high"] = np.asarray(inner.conf_int(alpha=1 - self.level)).reshape(-1, 2).T
            given["pvalue"] = _optional_array(inner, "pvalues")
        columns = {field: column for field, column in given.items() if column is not None}

        def estimate_at(position: int) -> TermEstimate:
            return self._parse_estimate(position, {field: column[position] for field, column in columns.items()})

        return _TermLookup(positions, estimate_at)

    def _of_wald(self, result: Result) -> _TermLookup:
        """Compute statsmodels' own Wald intervals and p-values directly.

        That avoids statsmodels' labelling and scipy.stats, which together take a tenth of the time of a fit.
        """
        df = getattr(result, "df_resid_inference", result.df_resid) if result.use_t else math.inf
        values = np.asarray(result.params)
        errors = np.asarray(result.bse)
        half_width = errors * special.stdtrit(df, (1 + self.level) / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalues = 2 * special.stdtr(df, -np.abs(values / errors))
            columns = (values, errors, values - half_width, values + half_width, pvalues)
        positions = _positions(range(len(values))) | _positions(result.model.exog_names)
        return _TermLookup(positions, lambda position: TermEstimate(*(float(column[position]) for column in columns)))

    def _parse_estimate(self, term: object, value: object) -> TermEstimate:
        """Read one term's numbers. A standard error alone gives a normal interval, or Student's with a `df`."""
        if isinstance(value, Real | np.bool_) or (isinstance(value, np.ndarray) and not value.ndim):
            return TermEstimate(float(value))
        if hasattr(value, "_asdict"):  # Keep the names: (statistic, pvalue) must not pass for (estimate, se).
            value = value._asdict()
        if _is_numbers(value) and len(value) in (2, 4):  # type: ignore[arg-type]
            value = dict(zip(_FIELDS, value, strict=False))  # type: ignore[call-overload]
        if not isinstance(value, Mapping) or not _has_valid_fields(value):
            raise UnreadableAnswerError(
                f"its {term!r} is {value!r:.60}, not a number, (estimate, se), (estimate, se, low, high), or a dict "
                f"of an estimate and any of se, df, low with high, and pvalue"
            )
        fields = {name: float(number) for name, number in value.items()}
        df = fields.pop("df", math.inf)
        if "se" in fields and "low" not in fields:
            half_width = fields["se"] * float(special.stdtrit(df, (1 + self.level) / 2))
            fields |= {"low": fields["estimate"] - half_width, "high": fields["estimate"] + half_width}
        return TermEstimate(**fields)


def _has_valid_fields(fields: Mapping) -> bool:
    """Tell whether a dict has an estimate, only known fields, only numbers, and both ends of an interval or neither."""
    if "estimate" not in fields or not set(fields) <= set(_FIELDS):
        return False
    return _is_numbers(list(fields.values())) and ("low" in fields) == ("high" in fields)


def is_result(answer: object) -> bool:
    """Tell whether an answer has `params`, as statsmodels' and pooled results do."""
    return not isinstance(answer, pd.Series | pd.DataFrame) and hasattr(_unwrapped(answer), "params")


def _unwrapped(result: Result) -> Result:
    """Remove statsmodels' wrapper, which spends longer on labelling the numbers than on computing them."""
    return unwrapped(result) if isinstance(result, ResultsWrapper) else result


def _optional_array(result: Result, name: str) -> np.ndarray | None:
    """Return a result's attribute as an array, or None. A penalised fit, for one, has no standard errors."""
    try:
        values = getattr(result, name, None)
    except NotImplementedError:
        return None
    if isinstance(values, Mapping):
        values = [values[term] for term in result.params]
    return None if values is None else np.atleast_1d(np.asarray(values))


def _coefficients(model: Result) -> dict[object, float]:
    """Return a scikit-learn model's intercept and slopes, by name if it knows them and otherwise by position."""
    slopes = np.ravel(model.coef_)
    names = getattr(model, "terms_", getattr(model, "feature_names_in_", ()))
    intercept = np.ravel(getattr(model, "intercept_", []))
    estimates = dict(zip(names, slopes, strict=True) if len(names) == len(slopes) else enumerate(slopes))
    return {"Intercept": intercept[0]} | estimates if len(intercept) == 1 else estimates


def _positions(names: Sequence[object]) -> dict[str, int]:
    return {str(name): position for position, name in enumerate(names)}


def _is_numbers(values: object) -> bool:
    if isinstance(values, np.ndarray):
        return values.ndim == 1 and values.dtype.kind in "biuf"
    return isinstance(values, tuple | list) and all(isinstance(value, Real | np.bool_) for value in values)


def _is_estimates(table: object, sample: SimulatedSample) -> bool:
    """Tell a table of estimates from an imputed table, which may happen to have a column named "estimate"."""
    names = _column_names(table)
    has_estimates = any(isinstance(name, str) and name == "estimate" for name in names)
    return has_estimates and names != _column_names(sample.incomplete)


def _column_names(table: object) -> list[object]:
    return list(getattr(table, "columns", ())) if is_frame(table) else []
