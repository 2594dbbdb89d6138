"""Reading a statsmodels result. Its families differ in how they name, order and scale their parameters."""

import hashlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults as Result
from statsmodels.discrete.conditional_models import ConditionalMNLogit
from statsmodels.discrete.discrete_model import MultinomialResults
from statsmodels.genmod.bayes_mixed_glm import BayesMixedGLMResults
from statsmodels.multivariate.multivariate_ols import MultivariateLSResults
from statsmodels.regression.mixed_linear_model import MixedLMResults
from statsmodels.regression.rolling import RollingRegressionResults
from statsmodels.tsa.regime_switching.markov_switching import MarkovSwitchingResults
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactorResults
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQResults
from statsmodels.tsa.vector_ar.svar_model import SVARResults
from statsmodels.tsa.vector_ar.var_model import VARResults

from rifle_cvx._compat.statsmodels import outcome_labels, unwrapped
from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx.inference.basis import Basis
from rifle_cvx.inference.separation import separated_terms
from rifle_cvx.preprocessing.column_types import level_label

_UNPOOLABLE_REASONS: dict[type, str] = {
    MarkovSwitchingResults: "its regimes may swap places from one table to the next",
    DynamicFactorResults: "its factors may change sign or order from one table to the next",
    DynamicFactorMQResults: "its factors may change sign or order from one table to the next",
    SVARResults: "its structural matrices have no covariance; pool the VAR",
    RollingRegressionResults: "it holds a fit for each window",
    ConditionalMNLogit: "statsmodels orders its covariance and its standard errors differently",
}


class FitEstimates(NamedTuple):
    """The estimates of one fit, in the same form for every kind of model.

    Attributes
    ----------
    params : Series
        The estimates.
    covariance : ndarray
        Their covariance matrix.
    df : float
        The residual degrees of freedom, or infinity where statsmodels uses the normal distribution.
    labels : list of str or None
        statsmodels' names for parameters that are only numbered.
    column_digests : list of str or None
        Hashes that tell the design columns of numbered parameters apart.
    separated : ndarray of bool or None
        For each column of the design, whether its coefficient has no finite estimate. None if no such column is found.
    covariance_root : ndarray or None
        An L with L L' = `covariance`, where one is known to more digits.
    """

    params: pd.Series
    covariance: Array
    df: float
    labels: list[str] | None = None
    column_digests: list[str] | None = None
    separated: Mask | None = None
    covariance_root: Array | None = None


def read_fit(result: Result, basis: Basis | None = None) -> FitEstimates:
    """Read the estimates of a statsmodels result, or of any object with `params` and `cov_params()`.

    Give `basis` if the model was fitted to `basis.columns`. A result that cannot be pooled raises a TypeError.
    """
    # statsmodels wraps each result to label its arrays, and only the inner result has the telling type.
    inner = unwrapped(result)
    for family, reason in _UNPOOLABLE_REASONS.items():
        for part in (inner, getattr(inner, "model", None)):
            if isinstance(part, family):
                raise _refusal(part, reason)
    try:
        values = np.asarray(result.params, dtype=np.float64)
        covariance = np.asarray(result.cov_params(), dtype=np.float64)
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise _refusal(inner, f"it gives no params with a cov_params() ({error})") from error
    if isinstance(inner, BayesMixedGLMResults) and covariance.ndim == 1:
        covariance = np.diag(covariance)  # The variational posterior has independent parameters.
    covariance = np.atleast_2d(covariance)
    if covariance.shape != (values.size, values.size):
        raise _refusal(inner, f"its {values.size} parameters have a covariance of shape {covariance.shape}")
    # `values` is terms × equations. A VAR's covariance follows it row by row, and the others' column by column.
    if isinstance(inner, VARResults):
        order = np.arange(values.size).reshape(values.shape).ravel(order="F")
        covariance = covariance[np.ix_(order, order)]
    if isinstance(inner, MixedLMResults):  # Its variances are given as multiples of the residual variance.
        units = np.where(np.arange(values.size) < inner.k_fe, 1.0, inner.scale)
        values = values * units
        covariance = covariance * np.outer(units, units)
    names = _parameter_names(result, inner)
    return FitEstimates(
        params=pd.Series(values.ravel(order="F"), names),
        covariance=covariance,
        df=_degrees_of_freedom(inner),
        labels=_array_labels(inner, values) if names is None else None,
        column_digests=_column_digests(inner, values) if names is None and basis is None else None,
        separated=separated_terms(inner, basis),
    )


def _array_labels(inner: Result, values: Array) -> list[str] | None:
    """Return what statsmodels' own tests call the parameters of a model of bare arrays: const, x1, x2 and so on."""
    data = getattr(getattr(inner, "model", None), "data", None)
    names = getattr(data, "cov_names", None)
    if names is None:
        return None
    labels = [f"y{name[0]}_{name[1]}" if isinstance(name, tuple) else str(name) for name in names]
    if len(labels) == len(set(labels)) == values.size:
        return labels
    # The names do not match the parameters one to one. Numbering them x1, x2, ... could contradict statsmodels' output.
    return [f"param{position}" for position in range(values.size)]


def _column_digests(inner: Result, values: Array) -> list[str] | None:
    """Hash each parameter's design column. Later parameters, such as a dispersion, are numbered instead."""
    design = getattr(getattr(inner, "model", None), "exog", None)
    if not isinstance(design, np.ndarray) or design.ndim != 2 or values.ndim != 1 or design.shape[1] > values.size:
        return None
    digests = [hashlib.sha256(column.astype(np.float64).tobytes()).hexdigest() for column in design.T]
    return digests + [str(position) for position in range(values.size - len(digests))]


def _refusal(inner: Result, reason: str) -> TypeError:
    return TypeError(f"a {type(inner).__name__} cannot be pooled: {reason}")


def _degrees_of_freedom(inner: Result) -> float:
    """Return the complete-data degrees of freedom, which are infinite for a normal reference distribution."""
    # An object that does not say which distribution it uses is given its df_resid, which is the cautious choice.
    if isinstance(inner, VARResults) or not getattr(inner, "use_t", True):
        return np.inf
    df = float(getattr(inner, "df_resid_inference", getattr(inner, "df_resid", np.inf)))
    if not df > 0:
        raise ValueError(f"a {type(inner).__name__} with {df:g} residual degrees of freedom has no errors to pool")
    return df


def _parameter_names(result: Result, inner: Result) -> "list[str] | pd.Index | None":
    """Return the parameters' names, or None to number them, as statsmodels does for a model of bare arrays."""
    params = result.params
    if isinstance(params, pd.DataFrame):
        return [f"{outcome}: {term}" for outcome in _outcome_names(params, inner) for term in params.index]
    if isinstance(params, pd.Series):
        return params.index
    if isinstance(inner, BayesMixedGLMResults):
        return [*inner.model.fep_names, *inner.model.vcp_names, *(inner.model.vc_names or range(inner.model.k_vc))]
    # Some results drop the names that their model has: PHReg's, and those of get_robustcov_results.
    data = getattr(getattr(inner, "model", None), "data", None)
    has_named_design = isinstance(getattr(data, "orig_exog", None), pd.DataFrame)
    if has_named_design and np.shape(params) == (len(inner.model.data.param_names),):
        return list(inner.model.data.param_names)
    return None


def _outcome_names(params: pd.DataFrame, inner: Result) -> list[str]:
    """Name the columns of `params`, for a model with one equation for each outcome."""
    if isinstance(inner, MultinomialResults):  # The first outcome is the base, and has no column.
        labels = [outcome_labels(inner.model)[position] for position in range(1, params.shape[1] + 1)]
        return [level_label(label) for label in labels]
    if isinstance(inner, MultivariateLSResults):
        return list(np.atleast_1d(inner.model.endog_names))
    return list(params.columns)
