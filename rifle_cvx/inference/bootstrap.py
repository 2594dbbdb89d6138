"""Standard errors for a fitted regressor, by the nonparametric (pairs) bootstrap.

Rows are resampled with replacement, missing values included, and the covariance of an estimate is its sample covariance
over the resamples. Two estimates are treated so: the robust coefficients, and least squares on the maximum-likelihood
(EM) moments, θ = Σ_xx⁻¹ Σ_xy. The latter is called unshrunk, since it has no radius and no ridge.
"""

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
# A term is aliased if a direction that the data leave free moves it by more than this share of its scale.
_ALIASING_TOLERANCE = 1e-3
# EM is run closely for the reported estimate, and loosely in each resample, where only the spread matters.
_EM_PRECISION = 1e-5
_RESAMPLE_EM_PRECISION = 0.03
# How many imputed data sets replace EM under nonlinearity. It trades time against Monte Carlo error.
_N_IMPUTATIONS = 50
_LIKELIHOOD_METHOD = "maximum-likelihood moments"


@dataclass(frozen=True, eq=False, kw_only=True)
class Inference(Estimates):
    """Bootstrap inference for the robust coefficients, and for the population's coefficients.

    Attributes
    ----------
    params : Series
        The model's own coefficients. Their intervals are for their average over samples like this one.
    covariance : DataFrame
        Their bootstrap covariance.
    df : Series
        The degrees of freedom of their intervals.
    unshrunk : Estimates
        Least squares on maximum-likelihood moments, whose intervals are for the population's coefficients. Where the
        rows show a nonlinearity that would bias those moments, it is pooled over imputed data sets instead.
    facts : dict
        The lines at the head of the summary.
    levels : str
        The notes at the foot of the summary, which end with the reference levels.
    unshrunk_method : str
        How `unshrunk` was estimated.
    """

    unshrunk: Estimates
    facts: dict[str, str]
    levels: str
    unshrunk_method: str = _LIKELIHOOD_METHOD

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the robust coefficients, and then the population's coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        Summary
            The text to print.
        """
        fitted = format_summary(
            "The robust coefficients",
            self.facts,
            self.table(alpha).drop(columns=["t", "P>|t|"]),
            "These intervals say how far the fitted model would move with another sample, at the same settings. "
            "The radius and the ridge pull it towards 0, so they are not intervals for the true effects.",
        )
        population = format_summary(
            "The population's coefficients",
            {"Settings": f"{self.unshrunk_method}, no radius and no ridge"},
            self.unshrunk.table(alpha),
            "Use these to test effects. They assume independent rows, and values that are missing at random (MAR). "
            "Unless values are MCAR, they also assume that any nonlinearity shows in the observed rows.",
            self.levels,
        )
        return Summary(f"{fitted}\n\n{population}")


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
    """Estimate standard errors by refitting a regressor to resamples of its rows.

    Parameters
    ----------
    model : RobustRegressor
        A model fitted without weights. Its tuned settings are held fixed.
    X : table
        The rows that it was fitted on.
    y : array-like
        Their target.
    n_boot : int, default 200
        The number of resamples, at least 2.
    random_state : int, default 0
        The seed.
    n_jobs : int, optional
        The number of parallel workers.
    client : dask Client, optional
        A cluster on which to fit the resamples.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Inference
        The robust coefficients with their intervals. Use its `unshrunk` estimates to test effects.
    """
    if not isinstance(model, RobustRegressor):
        raise TypeError(f"model must be a fitted RobustRegressor; got a {type(model).__name__}")
    model._refuse_weights("bootstrap_inference")
    X, y = in_memory(X, y)
    rows = _encoded_rows(model, X, y)
    # `rows` has a column for each coefficient, since the target's stands in for the intercept.
    df_residual = np.count_nonzero(~np.isnan(rows[:, -1])) - rows.shape[1]
    if df_residual < 1:
        raise ValueError("standard errors need more rows with a target than there are terms")
    encoding = model._encoding
    target_scaler = ColumnScaler.of(rows[:, -1:])
    standardised = np.column_stack([rows[:, :-1], target_scaler.standardise(rows[:, -1:])])
    labels = [*encoding.active_terms, model.target_name_]
    least_squares = _least_squares(standardised, None, precision=_EM_PRECISION)
    is_nonlinear = bool(nonlinearity_notes(standardised, labels))

    # The rows already hold any products of columns, so the refit has degree 1.
    settings = {"moments": model.moments_, "radius": model.radius_, "ridge": model.ridge_, "degree": 1}
    refit = clone(model).set_params(**settings, **_on_standard_terms(model))
    trial = partial(_fit_resample, refit, rows, None if is_nonlinear else standardised, least_squares.normal)
    resamples = replicate(trial, [{}], check_count("n_boot", n_boot, least=2), random_state, n_jobs, client, progress)
    if not (resamples["converged"].all() and least_squares.converged):
        warnings.warn("EM did not converge, so the unshrunk intervals may be wrong", ConvergenceWarning, stacklevel=2)

    if is_nonlinear:
        theta, covariance = _pooled_least_squares(standardised, labels, random_state)
        unshrunk_method = f"{_N_IMPUTATIONS} imputations"
        n_replicates = _N_IMPUTATIONS
    else:
        theta = least_squares.theta
        covariance = _covariance(resamples["unshrunk"])
        unshrunk_method = _LIKELIHOOD_METHOD
        n_replicates = n_boot
    # Undo the target's standardisation. Its mean goes into the intercept, which is last.
    theta = target_scaler.scale * theta + np.append(np.zeros(len(theta) - 1), target_scaler.location)

    units = _OriginalUnits(model, rows.shape[1], df_residual)
    # A term is rare if it is constant in some resample. The slice [1:] skips the intercept.
    is_rare = np.zeros(len(units.names), dtype=bool)
    is_rare[1:][encoding.active] = np.any(list(resamples["constant"]), axis=0)
    is_aliased = units.moved_by(least_squares.null_directions)
    robust_params = np.append(model.intercept_, model.coef_)
    robust = units.estimates(robust_params, _covariance(resamples["robust"]), n_boot, is_rare)
    unshrunk_params = units.convert(theta[None])[0]
    unshrunk = units.estimates(unshrunk_params, target_scaler.scale**2 * covariance, n_replicates, is_rare | is_aliased)

    pair_notes = unobserved_pair_notes(standardised, labels)
    for note in pair_notes:
        warnings.warn(note, stacklevel=2)
    notes = [*pair_notes, *_standard_error_notes(units.names, is_rare, is_aliased)]
    if is_nonlinear:
        notes.append("The data look nonlinear where missingness depends on other columns, so imputations replace EM.")
    elif least_squares.normal is not None and needs_prior(standardised):
        notes.append("Few rows are complete, so four pseudo-rows, as narrow as the data, steady the likelihood.")
    return Inference(
        params=robust.params,
        covariance=robust.covariance,
        df=robust.df,
        unshrunk=unshrunk,
        unshrunk_method=unshrunk_method,
        facts={
            "Target": model.target_name_,
            "Settings": f"{model.moments_} moments, radius {model.radius_:.3g}, ridge {model.ridge_:g}",
            "Resamples": f"{n_boot}, of {len(rows)} rows",
        },
        levels=" ".join([*notes, reference_levels(encoding)]).strip(),
    )


def _encoded_rows(model: RobustRegressor, X: TableLike, y: ColumnLike) -> Array:
    """Return the model's standardised active terms, with the target as the last column.

    Resampling the terms, and not the columns, keeps each coefficient's meaning the same throughout.
    """
    table = model._table(X)
    if len(table) != model.n_rows_:
        raise ValueError(f"the model was fitted on {model.n_rows_} rows, but X has {len(table)}")
    terms = model._encoding.transform(table)
    target = column_as_floats(model.target_name_, as_target(y, len(table)))
    return np.column_stack([terms, target])


class _OriginalUnits:
    """Converts coefficients of the standardised terms (intercept last) to the user's units (intercept first)."""

    def __init__(self, model: RobustRegressor, n_coefficients: int, df_residual: int | np.integer) -> None:
        self.encoding = model._encoding
        self.names = ["(intercept)", *model.terms_]
        self.df_residual = df_residual
        # The conversion is linear: convert(thetas) is thetas @ jacobian.
        self.jacobian = self.convert(np.eye(n_coefficients))

    def convert(self, thetas: Array) -> Array:
        """Convert each row of coefficients."""
        slopes, intercepts = self.encoding.to_original_units(thetas[:, :-1], thetas[:, -1])
        return np.column_stack([intercepts, slopes])

    def moved_by(self, directions: Array) -> Mask:
        """Mark the converted coefficients that change along some row of `directions`."""
        movement = np.abs(directions @ self.jacobian).sum(axis=0)
        return np.asarray(movement > _ALIASING_TOLERANCE * np.abs(self.jacobian).max(axis=0))

    def estimates(self, params: Array, standard_covariance: Array, n_replicates: int, lacks_error: Mask) -> Estimates:
        """Pair converted `params` with a covariance that is still to be converted.

        The degrees of freedom allow both for the finite sample and for the finite number of replicates. The terms in
        `lacks_error` get NaN for their covariances.
        """
        covariance = self.jacobian.T @ standard_covariance @ self.jacobian
        covariance[lacks_error] = np.nan
        covariance[:, lacks_error] = np.nan
        df = 1 / (1 / self.df_residual + 1 / (n_replicates - 1))
        return Estimates(
            params=pd.Series(params, self.names),
            covariance=pd.DataFrame(covariance, self.names, self.names),
            df=pd.Series(df, self.names),
        )


def _standard_error_notes(names: list[str], is_rare: Mask, is_aliased: Mask) -> list[str]:
    """Name the terms with no standard error: those that are constant in some resample, and the collinear ones."""
    notes = []
    if is_rare.any():
        notes.append(f"Too few rows vary for a standard error in {name_list(np.array(names)[is_rare].tolist())}.")
    if is_aliased.any():
        aliased = np.array(names)[is_aliased].tolist()
        notes.append(f"Exact collinearity leaves no standard error in {name_list(aliased)}.")
    return notes


def _on_standard_terms(model: RobustRegressor) -> dict[str, object]:
    """Restate the options that refer to terms or their units, for a refit to the standardised active terms."""
    encoding = model._encoding
    options: dict[str, object] = {"bounds": tuple(standardised_bounds(model.bounds, encoding).values()) or None}
    declared = standardised_penalty(model.penalty, model.constraints, encoding)
    if declared:
        options |= {"penalty": declared.expression, "constraints": declared.constraints}
    if isinstance(model.covariance_set, UncertaintySet):
        # The last entry is the target's, which the refit gets in its own units.
        inverse_scales = np.append(1 / encoding.scaler.scale[encoding.active], 1)
        options["covariance_set"] = model.covariance_set.transformed(np.diag(inverse_scales))
    return options


class _UnshrunkFit(NamedTuple):
    """A least-squares fit, with no radius and no ridge.

    `theta` holds the slopes and then the intercept. The data leave it free along each row of `null_directions`.
    `normal` is the EM estimate of the moments, or None if EM was not needed.
    """

    theta: Array
    null_directions: Array
    normal: Normal | None

    @property
    def converged(self) -> bool:
        """Whether EM converged or was not needed."""
        return self.normal is None or self.normal.converged


def _least_squares(rows: Array, start: Normal | None, precision: float, counts: Array | None = None) -> _UnshrunkFit:
    """Regress the last column on the others by maximum likelihood, with each row taken `counts` times.

    Rows with a target are solved by SVD if they are all complete. Otherwise EM estimates the moments, from `start` and
    to the tolerance `precision`. Either way, the slopes are the solution of least norm.
    """
    sample = rows if counts is None else repeat_rows(rows, counts)
    labelled = sample[~np.isnan(sample[:, -1])]
    if len(labelled) and not np.isnan(labelled).any():
        # The likelihood then factors, and working from the rows keeps the digits that a covariance would lose.
        normal = None
        mean = labelled.mean(axis=0)
        left_vectors, spectrum, directions = np.linalg.svd(labelled[:, :-1] - mean[:-1], full_matrices=False)
        projections = (labelled[:, -1] - mean[-1]) @ left_vectors
        kept = spectrum > _RANK_TOLERANCE * spectrum.max(initial=0.0)
    else:
        normal = fit_unshrunk(rows, weights=counts, start=start, precision=precision)
        mean = normal.mean
        spectrum, eigenvectors = np.linalg.eigh(normal.covariance[:-1, :-1])
        directions = eigenvectors.T
        projections = normal.covariance[-1, :-1] @ eigenvectors
        kept = spectrum > 10 * MIN_VARIANCE  # An eigenvalue near EM's floor on variances stands for 0.
    slopes = projections[kept] / spectrum[kept] @ directions[kept]
    intercept = mean[-1] - slopes @ mean[:-1]
    null_directions = np.column_stack([directions[~kept], -directions[~kept] @ mean[:-1]])
    return _UnshrunkFit(np.append(slopes, intercept), null_directions, normal)


def _pooled_least_squares(rows: Array, labels: list[str], seed: int) -> tuple[Array, Array]:
    """Pool least squares over imputed data sets by Rubin's rules, and return the estimate and its covariance.

    Each fit has the HC1 sandwich covariance, since a linear fit to a nonlinear mean has heteroscedastic residuals.
    """
    with ignored_warnings(message="Fewer than two rows"):  # The caller says so, by name.
        frame = pd.DataFrame(rows, columns=labels if len(set(labels)) == len(labels) else None)
        tables = multiple_impute(frame, _N_IMPUTATIONS, random_state=seed)
    thetas = []
    within = []
    for table in map(np.asarray, tables):
        theta = _least_squares(table, None, precision=0.0).theta  # A complete table needs no EM.
        design = np.column_stack([table[:, :-1], np.ones(len(table))])
        residuals = table[:, -1] - design @ theta
        influence = np.linalg.pinv(design, _RANK_TOLERANCE) * residuals
        thetas.append(theta)
        within.append(influence @ influence.T * len(table) / (len(table) - design.shape[1]))
    total = np.mean(within, axis=0) + (1 + 1 / _N_IMPUTATIONS) * _covariance(thetas)
    return np.mean(thetas, axis=0), total


def _covariance(thetas: Iterable[Array]) -> Array:
    """Return the sample covariance of replicated estimates."""
    return np.atleast_2d(np.cov(list(thetas), rowvar=False))


def _fit_resample(
    refit: RobustRegressor, rows: Array, standardised: Array | None, start: Normal | None, rng: np.random.Generator
) -> list[ResultRow]:
    """Fit the robust model to one bootstrap resample, and least squares too if `standardised` rows are given."""
    resample = rng.integers(len(rows), size=len(rows))
    robust = clone(refit).fit(rows[resample, :-1], rows[resample, -1])
    unshrunk = None
    if standardised is not None:
        counts = np.bincount(resample, minlength=len(rows)).astype(np.float64)
        unshrunk = _least_squares(standardised, start, _RESAMPLE_EM_PRECISION, counts)
    return [
        {
            "robust": np.append(robust.coef_, robust.intercept_),
            "unshrunk": None if unshrunk is None else unshrunk.theta,
            "converged": unshrunk is None or unshrunk.converged,
            "constant": ColumnScaler.of(rows[resample, :-1]).scale == 0,
        }
    ]
