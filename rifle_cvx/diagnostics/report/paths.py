"""Coefficient paths: how a fitted model changes with the radius, and with the MNAR sensitivity parameter gamma."""

from dataclasses import dataclass

import pandas as pd
from sklearn.base import clone

from rifle_cvx.estimators.classification.classifier import RobustClassifier
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.formulations.solve import solve

ReportModel = RobustRegressor | RobustClassifier

# The odds ratios to show, from 1, where missingness does not depend on the value. Each costs a fit.
GAMMAS = (1.0, 1.1, 1.25, 1.5, 2.0, 3.0)
# The solver's tolerance along a path: far finer than a plot can show.
_PATH_TOLERANCE = 1e-6


@dataclass(frozen=True)
class RadiusPath:
    """Held-out errors, and standardised coefficients by term, each indexed by the radius."""

    measure: str
    errors: pd.Series
    coefficients: pd.DataFrame
    chosen_radius: float


def radius_path(model: ReportModel, X: pd.DataFrame, y: pd.Series) -> RadiusPath | None:
    """Refit at each cross-validated radius, with the other settings as chosen. Return None for an untuned model."""
    if model.cv_results_ is None:
        return None
    errors = _errors_by_radius(model.cv_results_)
    if isinstance(model, RobustRegressor):
        return RadiusPath("NRMSE", errors, _regressor_coefficients(model, errors.index), model.radius_)
    return RadiusPath("Brier score", errors, _classifier_coefficients(model, X, y, errors.index), model.radius_)


def _errors_by_radius(cv_results: pd.DataFrame) -> pd.Series:
    """Return the held-out errors of the candidates that differ from the chosen one only in their radius."""
    measure = "nrmse" if "nrmse" in cv_results else "brier"
    other_settings = [name for name in cv_results if name not in ("radius", measure, "loss", "chosen")]
    chosen_settings = cv_results.loc[cv_results["chosen"], other_settings].iloc[0]
    is_on_path = (cv_results[other_settings] == chosen_settings).all(axis=1)
    return cv_results[is_on_path].set_index("radius")[measure].sort_index()


def _regressor_coefficients(model: RobustRegressor, radii: pd.Index) -> pd.DataFrame:
    """Solve the ridge problem at each radius, from the moment estimate that the model already has."""
    active = model._encoding.active
    coefficients = []
    for radius in radii:
        problem = model._moment_estimate.problem(radius, model.ridge_, active)
        coefficients.append(solve(problem, tol=_PATH_TOLERANCE).theta[active])
    return pd.DataFrame(coefficients, radii, model._encoding.active_terms)


def _classifier_coefficients(model: RobustClassifier, X: pd.DataFrame, y: pd.Series, radii: pd.Index) -> pd.DataFrame:
    """Refit the classifier at each radius, and return the slopes of the last class's score."""
    tuned_settings = {name: getattr(model, f"{name}_") for name in ("moments", "covariance", "ridge", "tails")}
    template = clone(model).set_params(**tuned_settings)
    coefficients = []
    for radius in radii:
        fit = clone(template).set_params(radius=radius).fit(X, y.astype("category"))
        slopes = fit._thetas[-1, :-1]  # The last column is the intercept.
        coefficients.append(pd.Series(slopes, fit._encoding.active_terms))
    return pd.DataFrame(coefficients, radii)


def gamma_path(model: ReportModel, X: pd.DataFrame, y: pd.Series) -> pd.DataFrame | None:
    """Return standardised coefficients by term, indexed by gamma, or None for a classifier or a complete table."""
    if not isinstance(model, RobustRegressor) or not (X.isna().any(axis=None) or y.hasnans):
        return None
    # Gamma bounds the pairwise moments, so a path from the EM estimate would start with a jump not due to gamma.
    baseline = clone(model).set_params(moments="pairwise", tol=_PATH_TOLERANCE).fit(X, y)
    template = clone(baseline).set_params(radius=baseline.radius_, ridge=baseline.ridge_)
    fits = [baseline]
    for gamma in GAMMAS[1:]:
        fits.append(clone(template).set_params(gamma=gamma).fit(X, y))
    slopes = [fit._formulation.linear_predictor(fit.solution_.theta).slopes for fit in fits]
    return pd.DataFrame(slopes, GAMMAS, baseline._encoding.active_terms)
