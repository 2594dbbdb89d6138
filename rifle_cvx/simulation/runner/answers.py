"""Reading what a method returned: estimates of terms, a filled table, or a model that predicts."""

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

from rifle_cvx._utils.checks import name_list
from rifle_cvx.inference.estimates import Estimates
from rifle_cvx.inference.fits import Result, read_fit
from rifle_cvx.preprocessing.frames import as_pandas, is_frame
from rifle_cvx.simulation.runner.samples import Sample
from rifle_cvx.simulation.runner.scores import Misfit, imputation_errors, prediction_error

_KINDS = (
    "a statsmodels or pooled result, a dict of each term's estimate or (estimate, standard error), "
    "a filled table, or a model that predicts the study's target"
)
_FIELDS = ("estimate", "se", "low", "high", "pvalue", "df")
_WALD = (OLSResults, RegressionResults, GLMResults)


class Estimate(NamedTuple):
    """None is what the method does not give."""

    estimate: float
    se: float | None = None
    low: float | None = None
    high: float | None = None
    pvalue: float | None = None

    def flaw(self) -> str | None:
        for name, value in zip(("estimate", "standard error", "interval", "interval", "p-value"), self, strict=True):
            if value is not None and not math.isfinite(value):
                return f"the {name} is not finite ({value})"
        if self.se is not None and self.se < 0:
            return "the standard error is negative"
        return "the interval's ends are reversed" if (self.low or 0) > (self.high or 0) else None


class Reader(NamedTuple):
    """`terms` are those wanted, and None is all that there are."""

    terms: Collection[str] | None = None
    level: float = 0.95
    target: str | int | None = None

    def read(self, answer: object, sample: Sample) -> tuple[dict[str, Estimate], dict[str, str]]:
        """The estimates and scores, and a message for each wanted term that is absent."""
        is_several = isinstance(answer, tuple) and not hasattr(answer, "_fields") and not _is_numbers(answer)
        found: dict[str, Estimate] = {}
        absent: dict[str, str] = {}
        for part in answer if is_several else [answer]:  # type: ignore[union-attr,attr-defined]
            scores = self._scores(part, sample)
            found |= {name: Estimate(value) for name, value in scores.items()}
            if scores and not (is_result(part) or (self.terms and hasattr(part, "coef_"))):
                continue
            places, estimate = self._terms(part)
            names = list({place: name for name, place in places.items()}.values())
            for term in names if self.terms is None else self.terms:
                if term in places:
                    found[term] = estimate(places[term])
                else:
                    absent[term] = f"the term {term!r} is not in the result, which has {name_list(names)}"
        if not found and not absent:
            raise Misfit(f"it gave nothing to measure; a method returns {_KINDS}")
        return found, {term: message for term, message in absent.items() if term not in found}

    def _scores(self, part: object, sample: Sample) -> dict[str, float]:
        if isinstance(part, dict):
            return {}
        if self.target is not None and hasattr(part, "predict"):
            return prediction_error(part, sample, self.target)
        is_table = is_frame(part) or (isinstance(part, np.ndarray) and part.ndim == 2)
        return imputation_errors(part, sample) if is_table and not _is_estimates(part, sample) else {}

    def _terms(self, part: object) -> tuple[dict[str, int], Callable[[int], Estimate]]:
        """Each name's place, and the estimate at a place. A term may have two names, the last being its own."""
        if is_result(part):
            return self._of_result(part)
        if isinstance(part, tuple) and "estimate" not in getattr(part, "_fields", ["estimate"]):
            part = part._asdict()  # type: ignore[attr-defined]
        if hasattr(part, "coef_"):
            part = _coefficients(part)
        part = part if isinstance(part, dict) or not is_frame(part) else as_pandas(part)
        if isinstance(part, pd.DataFrame):
            rows: pd.DataFrame = part.set_index("term") if "term" in part else part
            part = dict(zip(rows.index, rows.filter(_FIELDS).to_dict("records"), strict=True))
        elif isinstance(part, Real) or (isinstance(part, tuple) and len(self.terms or ()) == 1):
            part = {next(iter(self.terms)) if self.terms and len(self.terms) == 1 else "estimate": part}
        elif _is_numbers(part):
            part = dict(enumerate(part))  # type: ignore[arg-type]
        if not isinstance(part, Mapping | pd.Series):
            hint = " Call its fit()." if hasattr(part, "fit") and not hasattr(part, "n_features_in_") else ""
            raise Misfit(
                f"it returned {'None' if part is None else 'type ' + type(part).__name__}, not {_KINDS}.{hint}"
            )
        pairs = list(part.items())
        return _places([name for name, _ in pairs]), lambda place: self._plain(*pairs[place])

    def _of_result(self, result: Result) -> tuple[dict[str, int], Callable[[int], Estimate]]:
        if type(inner := _unwrapped(result)) in _WALD and np.ndim(inner.params) == 1:
            return self._of_wald(inner)
        params = result.params
        if np.ndim(params) == 2 or (hasattr(result, "cov_params") and not hasattr(result, "conf_int")):
            fit = read_fit(result)
            names = fit.params.index
            covariance = pd.DataFrame(fit.covariance, names, names)
            result = Estimates(params=fit.params, covariance=covariance, df=pd.Series(fit.df, names))
            params = result.params
        inner = _unwrapped(result)
        if isinstance(params, pd.Series):
            values, places = params.to_numpy(), _places(params.index.tolist())
        elif isinstance(params, Mapping):
            values, places = list(params.values()), _places(list(params))
        else:
            values, names = np.atleast_1d(params), getattr(getattr(inner, "model", None), "exog_names", None) or []
            places = _places(range(len(values))) | (_places(names) if len(names) == len(values) else {})
        if not _is_numbers(values):
            raise Misfit(f"the params of the {type(result).__name__} that it returned are not numbers")
        given = {"estimate": values, "se": _offered(inner, "bse")}
        if given["se"] is not None and hasattr(inner, "conf_int"):
            given["low"], given["high"] = np.asarray(inner.conf_int(alpha=1 - self.level)).reshape(-1, 2).T
            given["pvalue"] = _offered(inner, "pvalues")
        columns = {field: column for field, column in given.items() if column is not None}
        return places, lambda place: self._plain(place, {field: column[place] for field, column in columns.items()})

    def _of_wald(self, result: Result) -> tuple[dict[str, int], Callable[[int], Estimate]]:
        """statsmodels' own intervals and p-values, without its labels and scipy.stats, which cost a tenth of a fit."""
        df = getattr(result, "df_resid_inference", result.df_resid) if result.use_t else math.inf
        values, errors = np.asarray(result.params), np.asarray(result.bse)
        reach = errors * special.stdtrit(df, (1 + self.level) / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = values, errors, values - reach, values + reach, 2 * special.stdtr(df, -np.abs(values / errors))
        places = _places(range(len(values))) | _places(result.model.exog_names)
        return places, lambda place: Estimate(*(float(column[place]) for column in columns))

    def _plain(self, term: object, value: object) -> Estimate:
        """A standard error alone gives a normal interval, or Student's with a `df`."""
        if isinstance(value, Real | np.bool_) or (isinstance(value, np.ndarray) and not value.ndim):
            return Estimate(float(value))
        if hasattr(value, "_asdict"):  # Its names are kept: a statistic and its p-value are no estimate and error.
            value = value._asdict()
        if _is_numbers(value) and len(value) in (2, 4):  # type: ignore[arg-type]
            value = dict(zip(_FIELDS, value, strict=False))  # type: ignore[call-overload]
        is_fields = isinstance(value, Mapping) and "estimate" in value and set(value) <= set(_FIELDS)
        if (
            not isinstance(value, Mapping)
            or not is_fields
            or not _is_numbers(list(value.values()))
            or ("low" in value) != ("high" in value)
        ):
            raise Misfit(
                f"its {term!r} is {value!r:.60}, not a number, (estimate, se), (estimate, se, low, high), or a dict "
                f"of an estimate and any of se, df, low with high, and pvalue"
            )
        fields = {name: float(each) for name, each in value.items()}
        df = fields.pop("df", math.inf)
        if "se" in fields and "low" not in fields:
            reach = fields["se"] * float(special.stdtrit(df, (1 + self.level) / 2))
            fields |= {"low": fields["estimate"] - reach, "high": fields["estimate"] + reach}
        return Estimate(**fields)


def is_result(answer: object) -> bool:
    return not isinstance(answer, pd.Series | pd.DataFrame) and hasattr(_unwrapped(answer), "params")


def _unwrapped(result: Result) -> Result:
    """statsmodels' wrapper spends longer on labelling the numbers than on computing them."""
    return result._results if isinstance(result, ResultsWrapper) else result


def _offered(result: Result, name: str) -> np.ndarray | None:
    """Some results, such as a penalised fit's, have no standard errors."""
    try:
        values = getattr(result, name, None)
    except NotImplementedError:
        return None
    if isinstance(values, Mapping):
        values = [values[term] for term in result.params]
    return None if values is None else np.atleast_1d(np.asarray(values))


def _coefficients(model: Result) -> dict[object, float]:
    slopes = np.ravel(model.coef_)
    names = getattr(model, "terms_", getattr(model, "feature_names_in_", ()))
    intercept = np.ravel(getattr(model, "intercept_", []))
    found = dict(zip(names, slopes, strict=True) if len(names) == len(slopes) else enumerate(slopes))
    return {"Intercept": intercept[0]} | found if len(intercept) == 1 else found


def _places(names: Sequence[object]) -> dict[str, int]:
    return {str(name): place for place, name in enumerate(names)}


def _is_numbers(values: object) -> bool:
    if isinstance(values, np.ndarray):
        return values.ndim == 1 and values.dtype.kind in "biuf"
    return isinstance(values, tuple | list) and all(isinstance(each, Real | np.bool_) for each in values)


def _is_estimates(table: object, sample: Sample) -> bool:
    names, given = (list(getattr(each, "columns", ())) if is_frame(each) else [] for each in (table, sample.gappy))
    return any(isinstance(name, str) and name == "estimate" for name in names) and names != given
