"""Estimating E[z] and E[zz'] by pairwise deletion or EM, with analytic or bootstrap standard errors."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.blocks import Blocks, as_blocks
from rifle_cvx._utils.checks import Array, check_choice, check_count, name_list
from rifle_cvx._utils.psd import cholesky
from rifle_cvx._utils.rounding import power_of_two
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights, positive_weight_rows, scale_to_effective_size
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.moments.assumptions import nonlinearity_notes
from rifle_cvx.moments.calibration import BootstrapCalibration, resampled
from rifle_cvx.moments.em import FULL_STOPPING_RULE, EMStoppingRule, Normal, fit_normal
from rifle_cvx.moments.moments import MIN_PAIR_COUNT, Moments
from rifle_cvx.moments.pairwise import MeanAndSecond, PairwiseSums, weighted_moments
from rifle_cvx.moments.sensitivity import MomentBounds, SensitivityBounds, check_gamma, sensitivity_bounds
from rifle_cvx.preprocessing.frames import TableLike, numeric_blocks
from rifle_cvx.preprocessing.scaler import ColumnScaler, ColumnSummary

METHODS = ("pairwise", "em")
ERRORS = ("analytic", "bootstrap")
# Squares of values outside this range are not floating-point numbers.
_MIN_MAGNITUDE = 1e-150
_MAX_MAGNITUDE = 1e150
# Standard errors need fourth powers, which would overflow long before the squares do.
# So a column whose magnitude is beyond ten to plus or minus this power is rescaled.
_MAX_UNSCALED_EXPONENT = 30
# EM starts from given moments only if their standardised covariance has all its eigenvalues above this.
_MIN_START_EIGENVALUE = 1e-9


class _PointEstimate(NamedTuple):
    """A table's moments. `on_resample` estimates them again, from the number of times that each row is drawn."""

    moments: MeanAndSecond
    on_resample: Callable[[Array], MeanAndSecond]
    converged: bool = True


def estimate_moments(
    Z: TableLike,
    *,
    method: str = "pairwise",
    errors: str = "analytic",
    n_boot: int = 200,
    gamma: float = 1.0,
    weights: ArrayLike | None = None,
    random_state: Seed = 0,
) -> Moments:
    """Estimate E[z] and E[zz'], with standard errors, from a table with missing values.

    Parameters
    ----------
    Z : array-like or DataFrame of shape (n_rows, n_columns)
        A numeric table in which NaN marks a missing value. It may be in Dask.
    method : {"pairwise", "em"}, default "pairwise"
        "pairwise" averages over the rows that hold both columns, as the RIFLE paper does. "em" fits a normal
        distribution, shrunk by three pseudo-rows; its estimate is positive semidefinite. Under MAR, EM stays
        consistent if the population is linear and normal, and it warns of a nonlinearity that would bias it.
    errors : {"analytic", "bootstrap"}, default "analytic"
        "analytic" is the limit of the pairwise bootstrap, and only approximates EM's own errors.
        "bootstrap" repeats the chosen method on `n_boot` resamples of the rows.
    n_boot : int, default 200
        The number of resamples for bootstrap errors, and the least number for a set by confidence level.
    gamma : float, default 1.0
        The sensitivity parameter for MNAR. Given a row's values in two columns, the odds that it lacks either may be
        up to `gamma` times higher or lower than over all rows. The boxes widen to allow for that.
    weights : array-like of shape (n_rows,), optional
        A survey weight for each row, of which only the ratios matter; 0 leaves a row out. The errors take the
        rows for independent draws, with no strata or clusters.
    random_state : int, Generator or None, default 0
        The seed of the resamples.

    Returns
    -------
    Moments
        The estimates and their standard errors, with methods that build uncertainty sets around them.

    Examples
    --------
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> moments = rc.estimate_moments(np.array([[1.0, 2.0], [3.0, np.nan], [2.0, 4.0]]))
    >>> moments.mean.tolist()
    [2.0, 3.0]
    >>> moments.counts.tolist()
    [[3, 2], [2, 2]]
    """
    check_choice("method", method, METHODS)
    check_choice("errors", errors, ERRORS)
    check_count("n_boot", n_boot, least=2)
    gamma = check_gamma(gamma)
    blocks, names = numeric_blocks("Z", Z)
    row_weights = None
    if weights is not None:
        kept, row_weights = positive_weight_rows(weights, blocks.n_rows, "weights")
        blocks = blocks.select_rows(blocks.split(kept))
    columns = ColumnSummary.of(blocks)
    unit = _safe_units(columns, names)
    scaled = blocks if (unit == 1).all() else blocks.map(lambda block: block / unit)

    n_resamples = n_boot if errors == "bootstrap" else 0
    moments = moments_of(scaled, names, method, n_boot=n_resamples, random_state=random_state, weights=row_weights)
    if not moments.converged:
        message = f"EM did not converge in {FULL_STOPPING_RULE.max_steps} iterations; these are its last moments"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if method == "em":
        for note in nonlinearity_notes(scaled, names):
            warnings.warn(note, stacklevel=2)

    calibration = BootstrapCalibration(
        table=scaled,
        fingerprint=columns if scaled is blocks else None,
        second=moments.second,
        estimator=None,
        min_resamples=n_boot,
        random_state=random_state,
        weights=row_weights,
    )
    if method == "em" and gamma == 1:
        # Each resample's EM starts from the whole table's moments.
        calibration.estimator = partial(_resampled_em_second, moments)
    elif method == "em":
        # The sensitivity bounds are pairwise, and so are their errors.
        calibration.second = PairwiseSums.of(scaled, row_weights).second

    moments = with_sensitivity_bounds(moments, scaled, gamma, unit, row_weights)
    pair_units = np.outer(unit, unit)
    return replace(
        moments,
        mean=moments.mean * unit,
        mean_se=moments.mean_se * unit,
        second=moments.second * pair_units,
        second_se=moments.second_se * pair_units,
        calibrate=lambda level: calibration.half_widths(level) * pair_units,
        _calibrate_radius=partial(calibration.radius, pair_units),
    )


def _safe_units(columns: ColumnSummary, names: Sequence[str]) -> Array:
    """Return a power of two to divide each column by, usually 1. Raise if a column is empty or out of range."""
    empty = [name for name, count in zip(names, columns.count, strict=True) if count == 0]
    if empty:
        raise ValueError(f"no moment can be estimated for a column with no values: {name_list(empty)}")
    magnitudes = np.maximum(columns.maximum, -columns.minimum)
    for name, magnitude in zip(names, magnitudes, strict=True):
        if magnitude != 0 and not _MIN_MAGNITUDE < magnitude < _MAX_MAGNITUDE:
            raise ValueError(f"column {name!r} reaches {magnitude:.3g}, whose square is out of range; rescale it")
    exponents = np.log10(np.where(magnitudes > 0, magnitudes, 1.0))
    return np.where(np.abs(exponents) > _MAX_UNSCALED_EXPONENT, power_of_two(magnitudes), 1.0)


def with_sensitivity_bounds(
    moments: Moments, table: Blocks[Array], gamma: float, unit: Array | float = 1.0, weights: Weights = None
) -> Moments:
    """Add the sensitivity bounds for `gamma` to the table's moments.

    Only the bounds are multiplied by each column's `unit`. The caller must rescale the moments to match.
    """
    if gamma == 1:
        return moments
    bounds = sensitivity_bounds(table, moments.mean, moments.second, gamma, weights)
    rescaled = MomentBounds(
        mean=SensitivityBounds(bounds.mean.distances * unit, bounds.mean.error_ratios),
        second=SensitivityBounds(bounds.second.distances * np.multiply.outer(unit, unit), bounds.second.error_ratios),
    )
    return replace(moments, gamma=gamma, _drifts=rescaled)


def moments_of(
    table: Array | Blocks,
    names: Sequence[str],
    method: str,
    n_boot: int = 0,
    random_state: Seed = 0,
    stopping_rule: EMStoppingRule = FULL_STOPPING_RULE,
    start: Moments | None = None,
    weights: Weights = None,
) -> Moments:
    """Estimate the moments of a checked table of moderate values, or of its blocks.

    "Moderate" means that fourth powers do not overflow. A column with no values gets moments of 0. The errors are
    analytic if `n_boot` is 0. `stopping_rule` and `start` are for EM alone.
    """
    blocks = as_blocks(table)
    sums = PairwiseSums.of(blocks, weights)
    n_rows = blocks.n_rows
    if method == "em":
        estimate = _em_estimate(blocks, stopping_rule, start, weights)
    else:
        estimate = _PointEstimate(_pairwise_moments(sums), partial(_resampled_pairwise_moments, blocks, weights))
    errors = _bootstrap_errors(estimate, n_rows, n_boot, random_state) if n_boot else None
    moments = moments_from_sums(sums, names, n_rows, estimate.moments, errors)
    return replace(moments, method=method, errors="bootstrap" if n_boot else "analytic", converged=estimate.converged)


def moments_from_sums(
    sums: PairwiseSums,
    names: Sequence[str],
    n_rows: int,
    estimate: MeanAndSecond | None = None,
    errors: MeanAndSecond | None = None,
) -> Moments:
    """Assemble `Moments`. By default the estimate is pairwise, and the errors are analytic.

    The second moment's errors are raised to their floor, and an entry held by fewer than two rows gets its
    Cauchy–Schwarz range. The labels are always "pairwise" and "analytic"; a caller with other estimates replaces them.
    """
    estimate = estimate or _pairwise_moments(sums)
    errors = errors or sums.analytic_errors()
    is_unobserved = sums.counts < MIN_PAIR_COUNT
    roots = np.sqrt(estimate.second.diagonal())
    # |E zᵢzⱼ| ≤ √(E zᵢ² · E zⱼ²), so this half-width about the estimate covers every possible value.
    cauchy_schwarz_range = np.outer(roots, roots) + np.abs(estimate.second)
    return Moments(
        mean=estimate.mean,
        mean_se=np.where(is_unobserved.diagonal(), roots, errors.mean),
        second=estimate.second,
        second_se=np.where(is_unobserved, cauchy_schwarz_range, np.maximum(errors.second, sums.error_floor())),
        counts=sums.counts.astype(np.int64),
        n_rows=n_rows,
        names=tuple(names),
        method="pairwise",
        errors="analytic",
    )


def _pairwise_moments(sums: PairwiseSums) -> MeanAndSecond:
    """Return the pairwise estimate, with 0 for a pair that too few rows hold."""
    is_unobserved = (sums.counts < MIN_PAIR_COUNT) & ~np.eye(len(sums.mean), dtype=bool)
    return MeanAndSecond(sums.mean, np.where(is_unobserved, 0.0, sums.second))


def _resampled_pairwise_moments(table: Blocks, weights: Weights, counts: Array) -> MeanAndSecond:
    return weighted_moments(table, counts if weights is None else counts * weights)


def _em_estimate(
    table: Blocks, stopping_rule: EMStoppingRule, start: Moments | None, weights: Weights
) -> _PointEstimate:
    """Run EM on the standardised columns that vary, and return the moments in the table's own units."""
    scaler = ColumnScaler.of(table, weights)
    weights = scale_to_effective_size(weights)
    varies = scaler.scale > 0
    if not varies.any():
        constant = MeanAndSecond(scaler.location, np.outer(scaler.location, scaler.location))
        return _PointEstimate(constant, lambda counts: constant)
    standardised = table.map(lambda rows: np.ascontiguousarray(scaler.standardise(rows)[:, varies]))
    scale = scaler.scale[varies]
    varying_pairs = np.ix_(varies, varies)

    def in_own_units(normal: Normal) -> MeanAndSecond:
        mean = scaler.location.copy()
        mean[varies] += scale * normal.mean
        covariance = np.zeros((len(varies), len(varies)))
        covariance[varying_pairs] = normal.covariance * np.outer(scale, scale)
        return MeanAndSecond(mean, covariance + np.outer(mean, mean))

    warm_start = None
    if start is not None:
        covariance = start.covariance[varying_pairs] / np.outer(scale, scale)
        is_positive_definite = cholesky(covariance, -_MIN_START_EIGENVALUE) is not None
        if is_positive_definite:
            warm_start = Normal(scaler.standardise(start.mean)[varies], covariance)
    fit = fit_normal(standardised, stopping_rule, start=warm_start, weights=weights)

    def on_resample(counts: Array) -> MeanAndSecond:
        rows, row_weights = resampled(standardised, weights, counts)
        return in_own_units(fit_normal(rows, _resample_stopping_rule(len(counts)), start=fit, weights=row_weights))

    return _PointEstimate(in_own_units(fit), on_resample, fit.converged)


def _resample_stopping_rule(n_rows: int) -> EMStoppingRule:
    """Return EM's stopping rule for a resample.

    A resample's fit starts at the sample's, and differs from it by about 1/√n. The tolerance is at most 2% of that,
    since stopping early would understate the errors.
    """
    return EMStoppingRule(tol=min(3e-4, 0.02 / np.sqrt(n_rows)), stall=1e-3)


def _resampled_em_second(start: Moments, resample: Blocks, weights: Weights) -> Array:
    return _em_estimate(resample, _resample_stopping_rule(start.n_rows), start, weights).moments.second


def _bootstrap_errors(estimate: _PointEstimate, n_rows: int, n_boot: int, random_state: Seed) -> MeanAndSecond:
    """Return each entry's standard deviation over the resamples in which it has an estimate."""
    generator = private_stream(random_state, "moment errors")
    # The mean is stacked on the second moment, so that one array holds every entry.
    original = np.vstack(estimate.moments)
    n_estimates = np.zeros(original.shape)
    total = np.zeros(original.shape)
    squares = np.zeros(original.shape)
    for _ in range(n_boot):
        counts = np.bincount(generator.integers(n_rows, size=n_rows), minlength=n_rows)
        deviation = np.vstack(estimate.on_resample(counts.astype(np.float64))) - original
        n_estimates += ~np.isnan(deviation)
        deviation = np.nan_to_num(deviation)
        total += deviation
        squares += deviation**2
    centred_squares = np.maximum(squares - total**2 / np.maximum(n_estimates, 1), 0)
    errors = np.sqrt(centred_squares / np.maximum(n_estimates - 1, 1))
    return MeanAndSecond(mean=errors[0], second=errors[1:])
