"""Bootstrap standard errors for a fitted regressor."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from rifle_cvx._utils.checks import Array, Mask, check_count, name_list
from rifle_cvx._utils.replication import DaskClient, ResultRow, replicate
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.estimators.declarations import standardised_penalty
from rifle_cvx.estimators.margins import standardised_bounds
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.estimators.summary import Summary, format_summary, reference_levels
from rifle_cvx.imputation.multiple.impute import multiple_impute
from rifle_cvx.inference.estimates import Estimates
from rifle_cvx.moments.assumptions import nonlinearity_notes, unobserved_pair_notes
from rifle_cvx.moments.calibration import repeat_rows
from rifle_cvx.moments.em import Normal
from rifle_cvx.moments.unshrunk import MIN_VARIANCE, fit_unshrunk, needs_prior
from rifle_cvx.preprocessing.column_types import column_as_floats
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike
from rifle_cvx.preprocessing.inputs import as_target, in_memory
from rifle_cvx.preprocessing.scaler import ColumnScaler
from rifle_cvx.sets.base import UncertaintySet

# Singular values of standardised rows below this share of the largest are rounding.
_RANK_TOLERANCE = 1e-10
_LIKELIHOOD, _TABLES = "maximum-likelihood moments", 50


@dataclass(frozen=True, eq=False, kw_only=True)
class Inference(Estimates):
    """The model's own coefficients, whose intervals are for their average over samples like this one.

    `unshrunk` is least squares on maximum-likelihood moments, whose intervals are for the population's coefficients.
    Where the rows show a curve that would bias those moments, it is pooled over `multiple_impute`'s tables instead.
    """

    unshrunk: Estimates
    facts: dict[str, str]
    levels: str
    unshrunk_method: str = _LIKELIHOOD

    def summary(self, alpha: float = 0.05) -> Summary:
        fitted = format_summary(
            "The robust coefficients",
            self.facts,
            self.table(alpha).drop(columns=["t", "P>|t|"]),
            "These intervals say how far the fitted model would move with another sample, at the same settings. "
            "The radius and the ridge pull it towards 0, so they are not intervals for the true effects.",
        )
        plain = format_summary(
            "The population's coefficients",
            {"Settings": f"{self.unshrunk_method}, no radius and no ridge"},
            self.unshrunk.table(alpha),
            "Use these to test effects. They assume independent rows, and gaps that depend only on what was observed. "
            "Unless the gaps are completely at random, they also assume that the rows show any curve.",
            self.levels,
        )
        return Summary(f"{fitted}\n\n{plain}")


def bootstrap_inference(
    model: RobustRegressor,
    X: TableLike,
    y: ColumnLike,
    *,
    n_boot: int = 200,
    random_state: int = 0,
    n_jobs: int | None = None,
    client: DaskClient | None = None,
    progress: bool = False,
) -> Inference:
    """Refit `model` on resamples of the rows that it was fitted on, with its tuned settings held fixed."""
    if not isinstance(model, RobustRegressor):
        raise TypeError(f"model must be a fitted RobustRegressor; got a {type(model).__name__}")
    model._refuse_weights("bootstrap_inference")
    X, y = in_memory(X, y)
    table, encoding = model._table(X), model._encoding
    if len(table) != model.n_rows_:
        raise ValueError(f"the model was fitted on {model.n_rows_} rows, but X has {len(table)}")
    # Resampling the terms, and not the columns, keeps each coefficient's meaning the same throughout.
    rows = np.column_stack([encoding.transform(table), column_as_floats(model.target_name_, as_target(y, len(table)))])
    spare = np.count_nonzero(~np.isnan(rows[:, -1])) - rows.shape[1]
    if spare < 1:
        raise ValueError("standard errors need more rows with a target than there are terms")
    settings = {"moments": model.moments_, "radius": model.radius_, "ridge": model.ridge_, "degree": 1}
    names, target = ["(intercept)", *model.terms_], ColumnScaler.of(rows[:, -1:])
    standard = np.column_stack([rows[:, :-1], target.standardise(rows[:, -1:])])
    labels = [*encoding.active_terms, model.target_name_]
    plain, is_curved = _least_squares(standard, None, precision=1e-5), bool(nonlinearity_notes(standard, labels))
    refit = clone(model).set_params(**settings, **_on_standard_terms(model))
    trial = partial(_trial, refit, rows, None if is_curved else standard, plain.normal)
    draws = replicate(trial, [{}], check_count("n_boot", n_boot, least=2), random_state, n_jobs, client, progress)
    if not draws["converged"].all() or (plain.normal is not None and not plain.normal.converged):
        warnings.warn("EM had not settled, so the unshrunk intervals may be wrong", ConvergenceWarning, stacklevel=2)

    def in_own_units(thetas: Array) -> Array:
        coefficients, intercepts = encoding.to_original_units(thetas[:, :-1], thetas[:, -1])
        return np.column_stack([intercepts, coefficients])

    conversion = in_own_units(np.eye(rows.shape[1]))

    def estimates(params: Array, standard_covariance: Array, count: int, unknown: Mask) -> Estimates:
        covariance = conversion.T @ standard_covariance @ conversion
        covariance[unknown], covariance[:, unknown] = np.nan, np.nan
        df = pd.Series(1 / (1 / spare + 1 / (count - 1)), names)
        return Estimates(params=pd.Series(params, names), covariance=pd.DataFrame(covariance, names, names), df=df)

    fragile = np.zeros(len(names), dtype=bool)
    fragile[1:][encoding.active] = np.any(list(draws["constant"]), axis=0)
    aliased = np.abs(plain.free @ conversion).sum(axis=0) > 1e-3 * np.abs(conversion).max(axis=0)
    if is_curved:
        theta, covariance = _pooled_least_squares(standard, labels, random_state)
    else:
        theta, covariance = plain.theta, _covariance(draws["plain"])
    theta = target.scale * theta + np.append(np.zeros(len(theta) - 1), target.location)
    warned = unobserved_pair_notes(standard, labels)
    for caution in warned:
        warnings.warn(caution, stacklevel=2)
    limits = {
        "Too few rows vary for a standard error in": fragile,
        "Exact collinearity leaves no standard error in": aliased,
    }
    notes = [f"{words} {name_list(np.array(names)[terms].tolist())}." for words, terms in limits.items() if terms.any()]
    if is_curved:
        notes.append("The data look curved where the gaps depend on other columns, so imputations stand in for EM.")
    elif plain.normal is not None and needs_prior(standard):
        notes.append("Few rows are complete, so four pseudo-rows, as narrow as the data, steady the likelihood.")
    robust = estimates(np.append(model.intercept_, model.coef_), _covariance(draws["robust"]), n_boot, fragile)
    return Inference(
        **vars(robust),
        unshrunk=estimates(
            in_own_units(theta[None])[0],
            target.scale**2 * covariance,
            _TABLES if is_curved else n_boot,
            fragile | aliased,
        ),
        unshrunk_method=f"{_TABLES} imputations" if is_curved else _LIKELIHOOD,
        facts={
            "Target": model.target_name_,
            "Settings": f"{model.moments_} moments, radius {model.radius_:.3g}, ridge {model.ridge_:g}",
            "Resamples": f"{n_boot}, of {len(rows)} rows",
        },
        levels=" ".join([*warned, *notes, reference_levels(encoding)]).strip(),
    )


def _on_standard_terms(model: RobustRegressor) -> dict[str, object]:
    """The options that refer to terms or their units, for a refit to the standardised active terms."""
    encoding = model._encoding
    found: dict[str, object] = {"bounds": tuple(standardised_bounds(model.bounds, encoding).values()) or None}
    if declared := standardised_penalty(model.penalty, model.constraints, encoding):
        found |= {"penalty": declared.expression, "constraints": declared.constraints}
    if isinstance(model.covariance_set, UncertaintySet):
        found["covariance_set"] = model.covariance_set.transformed(
            np.diag([*1 / encoding.scaler.scale[encoding.active], 1])
        )
    return found


class _LeastSquares(NamedTuple):
    """Slopes, then the intercept. They may move along each row of `free`. `normal` is None if EM was not run."""

    theta: Array
    free: Array
    normal: Normal | None


def _least_squares(rows: Array, start: Normal | None, precision: float, counts: Array | None = None) -> _LeastSquares:
    """Of the last column on the others, with each row taken `counts` times."""
    taken = rows if counts is None else repeat_rows(rows, counts)
    labelled, normal = taken[~np.isnan(taken[:, -1])], None
    if len(labelled) and not np.isnan(labelled).any():
        # The likelihood then factors, and working from the rows keeps the digits that a covariance would lose.
        mean = labelled.mean(axis=0)
        left, values, directions = np.linalg.svd(labelled[:, :-1] - mean[:-1], full_matrices=False)
        pulls, kept = (labelled[:, -1] - mean[-1]) @ left, values > _RANK_TOLERANCE * values.max(initial=0.0)
    else:
        normal = fit_unshrunk(rows, weights=counts, start=start, precision=precision)
        mean, (values, vectors) = normal.mean, np.linalg.eigh(normal.covariance[:-1, :-1])
        directions, pulls, kept = vectors.T, normal.covariance[-1, :-1] @ vectors, values > 10 * MIN_VARIANCE
    slopes = pulls[kept] / values[kept] @ directions[kept]
    free = np.column_stack([directions[~kept], -directions[~kept] @ mean[:-1]])
    return _LeastSquares(np.append(slopes, mean[-1] - slopes @ mean[:-1]), free, normal)


def _pooled_least_squares(rows: Array, labels: list[str], seed: int) -> tuple[Array, Array]:
    """Rubin's rules, with the sandwich in each table, since a line through a curve has uneven residuals."""
    thetas, within = [], []
    with ignored_warnings(message="Fewer than two rows"):  # The caller says so, by name.
        frame = pd.DataFrame(rows, columns=labels if len(set(labels)) == len(labels) else None)
        tables = multiple_impute(frame, _TABLES, random_state=seed)
    for table in map(np.asarray, tables):
        thetas.append(_least_squares(table, None, 0.0).theta)
        design = np.column_stack([table[:, :-1], np.ones(len(table))])
        pulls = np.linalg.pinv(design, _RANK_TOLERANCE) * (table[:, -1] - design @ thetas[-1])
        within.append(pulls @ pulls.T * len(table) / (len(table) - design.shape[1]))
    return np.mean(thetas, axis=0), np.mean(within, axis=0) + (1 + 1 / _TABLES) * _covariance(thetas)


def _covariance(thetas: Iterable[Array]) -> Array:
    return np.atleast_2d(np.cov(list(thetas), rowvar=False))


def _trial(
    refit: RobustRegressor, rows: Array, standard: Array | None, start: Normal | None, rng: np.random.Generator
) -> list[ResultRow]:
    chosen = rng.integers(len(rows), size=len(rows))
    robust = clone(refit).fit(rows[chosen, :-1], rows[chosen, -1])
    counts = np.bincount(chosen, minlength=len(rows)).astype(np.float64)
    plain = None if standard is None else _least_squares(standard, start, 0.03, counts)
    return [
        {
            "robust": np.append(robust.coef_, robust.intercept_),
            "plain": None if plain is None else plain.theta,
            "converged": plain is None or plain.normal is None or plain.normal.converged,
            "constant": ColumnScaler.of(rows[chosen, :-1]).scale == 0,
        }
    ]
