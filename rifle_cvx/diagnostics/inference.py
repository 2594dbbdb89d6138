"""Bootstrap standard errors for a fitted regressor."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from rifle_cvx.diagnostics.estimates import Estimates
from rifle_cvx.diagnostics.study import Row, replicate
from rifle_cvx.estimators.columns import numbers_of
from rifle_cvx.estimators.inputs import as_target
from rifle_cvx.estimators.margins import standard_bounds
from rifle_cvx.estimators.regressor import RobustRegressor
from rifle_cvx.estimators.summary import Summary, layout, reference_levels
from rifle_cvx.moments.units import Units
from rifle_cvx.support.checks import Array, check_count, name_list


@dataclass(frozen=True, eq=False, kw_only=True)
class Inference(Estimates):
    """The model's own coefficients, whose intervals are for their average over samples like this one.

    `unshrunk` is least squares on the EM moments, whose intervals are for the population's coefficients.
    """

    unshrunk: Estimates
    facts: dict[str, str]
    levels: str

    def summary(self, alpha: float = 0.05) -> Summary:
        fitted = layout(
            "The robust coefficients",
            self.facts,
            self.table(alpha).drop(columns=["t", "P>|t|"]),
            "These intervals say how far the fitted model would move with another sample, at the same settings. "
            "The radius and the ridge pull it towards 0, so they are not intervals for the true effects.",
        )
        plain = layout(
            "The population's coefficients",
            {"Settings": "em moments, no radius and no ridge"},
            self.unshrunk.table(alpha),
            "Use these to test effects. They assume that gaps depend only on what was observed.",
            self.levels,
        )
        return Summary(f"{fitted}\n\n{plain}")


def bootstrap_inference(
    model: RobustRegressor,
    X: Any,
    y: Any,
    *,
    n_boot: int = 200,
    random_state: int = 0,
    n_jobs: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Inference:
    """Refit `model` on resamples of the rows that it was fitted on, with its tuned settings held fixed."""
    if not isinstance(model, RobustRegressor):
        raise TypeError(f"model must be a fitted RobustRegressor; got a {type(model).__name__}")
    table, encoding = model._table(X), model._encoding
    if len(table) != model.n_rows_:
        raise ValueError(f"the model was fitted on {model.n_rows_} rows, but X has {len(table)}")
    # Resampling the terms, and not the columns, keeps each coefficient's meaning the same throughout.
    rows = np.column_stack([encoding.transform(table), numbers_of(model.target_name_, as_target(y, len(table)))])
    spare = np.count_nonzero(~np.isnan(rows[:, -1])) - rows.shape[1]
    if spare < 1:
        raise ValueError("standard errors need more rows with a target than there are terms")
    settings = {"moments": model.moments_, "radius": model.radius_, "ridge": model.ridge_, "degree": 1}
    bounds = tuple(standard_bounds(model.bounds, encoding).values()) or None
    refits = [clone(model).set_params(bounds=bounds, **settings), RobustRegressor(moments="em", radius=0.0, ridge=0.0)]
    trial = partial(_trial, refits, rows)
    draws = replicate(trial, [{}], check_count("n_boot", n_boot, least=2), random_state, n_jobs, client, progress)
    names = ["(intercept)", *model.terms_]
    fragile = 1 + np.flatnonzero(encoding.active)[np.any(list(draws["constant"]), axis=0)]
    unknown = f"Too few rows vary for a standard error in {name_list([names[j] for j in fragile])}. " * bool(
        len(fragile)
    )

    def in_own_units(thetas: Array) -> Array:
        coefficients, intercepts = encoding.in_own_units(thetas[:, :-1], thetas[:, -1])
        return np.column_stack([intercepts, coefficients])

    def estimates(params: Array, name: str) -> dict[str, Any]:
        covariance = np.cov(in_own_units(np.array(list(draws[name]))), rowvar=False)
        covariance[fragile], covariance[:, fragile] = np.nan, np.nan
        df = pd.Series(1 / (1 / spare + 1 / (n_boot - 1)), names)
        return {"params": pd.Series(params, names), "covariance": pd.DataFrame(covariance, names, names), "df": df}

    return Inference(
        **estimates(np.append(model.intercept_, model.coef_), "robust"),
        unshrunk=Estimates(**estimates(in_own_units(_theta(refits[1], rows)[None])[0], "plain")),
        facts={
            "Target": model.target_name_,
            "Settings": f"{model.moments_} moments, radius {model.radius_:.3g}, ridge {model.ridge_:g}",
            "Resamples": f"{n_boot}, of {len(rows)} rows",
        },
        levels=unknown + reference_levels(encoding),
    )


def _trial(refits: list[RobustRegressor], rows: Array, rng: np.random.Generator) -> list[Row]:
    resample = rows[rng.integers(len(rows), size=len(rows))]
    thetas = {name: _theta(each, resample) for name, each in zip(("robust", "plain"), refits, strict=True)}
    return [thetas | {"constant": Units.of(resample[:, :-1]).scale == 0}]


def _theta(estimator: RobustRegressor, rows: Array) -> Array:
    fitted = clone(estimator).fit(rows[:, :-1], rows[:, -1])
    return np.append(fitted.coef_, fitted.intercept_)
