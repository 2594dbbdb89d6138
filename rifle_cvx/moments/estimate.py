"""`estimate_moments`: the centre, its standard errors, and the pairs that have neither."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.blocks import Blocks, as_blocks
from rifle_cvx._utils.checks import Array, check_choice, check_count, name_list
from rifle_cvx._utils.psd import cholesky
from rifle_cvx._utils.rounding import power_of_two
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights, as_rows, kept_rows
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.moments.assumptions import curvature_notes
from rifle_cvx.moments.calibration import Calibration, resampled
from rifle_cvx.moments.drift import Drift, check_gamma, drifts
from rifle_cvx.moments.em import FULL_EFFORT, Effort, Normal, fit_normal
from rifle_cvx.moments.moments import LEAST_COUNT, Moments
from rifle_cvx.moments.pairwise import PairwiseSums, weighted_moments
from rifle_cvx.preprocessing.frames import TableLike, numeric_blocks
from rifle_cvx.preprocessing.scaler import ColumnSummary, Units

METHODS = ("pairwise", "em")
ERRORS = ("analytic", "bootstrap")
# Squares of values outside this range are not floating-point numbers.
_MAGNITUDES = (1e-150, 1e150)

Estimate = tuple[Array, Array]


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
    """Estimate E[z] and E[zz'] from a numeric table in which NaN marks a gap. It may be in Dask.

    Parameters
    ----------
    method : "pairwise" averages over the rows that hold both columns, as the paper does. "em" fits a normal
        distribution, shrunk by three pseudo-rows; it is PSD. When gaps depend on the observed cells, it stays
        consistent if the population is linear and normal, and it warns of a curve that would bias it.
    errors : "analytic" is the limit of the pairwise bootstrap, and only approximates EM's own errors.
        "bootstrap" repeats the chosen method on `n_boot` resamples of the rows.
    gamma : how far gaps may depend on their own value. Whatever two cells hold, the odds that a row lacks
        either may be up to `gamma` times higher or lower than overall. The boxes widen to allow for that.
    weights : a survey weight for each row, of which only the ratios matter; 0 leaves a row out. The errors
        take the rows for independent draws, with no strata or clusters.
    """
    check_choice("method", method, METHODS)
    check_choice("errors", errors, ERRORS)
    check_count("n_boot", n_boot, least=2)
    gamma = check_gamma(gamma)
    blocks, names = numeric_blocks("Z", Z)
    shares = None
    if weights is not None:
        kept, shares = kept_rows(weights, blocks.n_rows, "weights")
        blocks = blocks.only(blocks.split(kept))
    columns = ColumnSummary.of(blocks)
    if empty := [name for name, count in zip(names, columns.count, strict=True) if count == 0]:
        raise ValueError(f"no moment can be estimated for a column with no values: {name_list(empty)}")
    largest = np.maximum(columns.most, -columns.least)
    for name, value in zip(names, largest, strict=True):
        if value != 0 and not _MAGNITUDES[0] < value < _MAGNITUDES[1]:
            raise ValueError(f"column {name!r} reaches {value:.3g}, whose square is out of range; rescale it")
    # Standard errors need fourth powers, which would overflow long before the squares do.
    unit = np.where(np.abs(np.log10(np.where(largest > 0, largest, 1.0))) > 30, power_of_two(largest), 1.0)
    scaled = blocks if (unit == 1).all() else blocks.map(lambda block: block / unit)
    n_resamples = n_boot if errors == "bootstrap" else 0
    found = moments_of(scaled, names, method, n_boot=n_resamples, random_state=random_state, weights=shares)
    if not found.converged:
        message = f"EM had not settled after {FULL_EFFORT.max_steps} steps; these are its last moments"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    for note in curvature_notes(scaled, names) if method == "em" else ():
        warnings.warn(note, stacklevel=2)
    units = np.outer(unit, unit)
    # The ends of gamma's range are pairwise, and so are their errors.
    is_pairwise = method == "pairwise" or gamma > 1
    calibration = Calibration(
        scaled,
        columns if scaled is blocks else None,
        found.second if method == "pairwise" or gamma == 1 else PairwiseSums.of(scaled, shares).second,
        None if is_pairwise else partial(_resampled_em_second, found),
        n_boot,
        random_state,
        shares,
    )
    found = with_gamma(found, scaled, gamma, unit, shares)
    return replace(
        found,
        mean=found.mean * unit,
        mean_se=found.mean_se * unit,
        second=found.second * units,
        second_se=found.second_se * units,
        calibrate=lambda level: calibration.half_widths(level) * units,
        _calibrate_radius=partial(calibration.radius, units),
    )


def with_gamma(
    moments: Moments, table: Blocks[Array], gamma: float, unit: Array | float = 1.0, weights: Weights = None
) -> Moments:
    """The table's moments, with the drift that gamma allows them, in units that are `unit` times the table's."""
    if gamma == 1:
        return moments
    mean, second = drifts(table, moments.mean, moments.second, gamma, weights)
    scaled = Drift(mean.reach * unit, mean.stretch), Drift(second.reach * np.multiply.outer(unit, unit), second.stretch)
    return replace(moments, gamma=gamma, _drifts=scaled)


def _resample_effort(n_rows: int) -> Effort:
    """A resample differs from the sample by about 1/√n, and stopping near that would understate the errors."""
    return Effort(tol=min(3e-4, 0.02 / np.sqrt(n_rows)), stall=1e-3)


def _resampled_em_second(whole: Moments, resample: Blocks, weights: Weights) -> Array:
    return _em_centre(resample, _resample_effort(whole.n_rows), whole, weights)[0][1]


def moments_of(
    table: Array | Blocks,
    names: Sequence[str],
    method: str,
    n_boot: int = 0,
    random_state: Seed = 0,
    effort: Effort = FULL_EFFORT,
    start: Moments | None = None,
    weights: Weights = None,
) -> Moments:
    """The moments of a checked table of moderate values, or of its blocks. A column with no values gets 0."""
    blocks = as_blocks(table)
    sums, n = PairwiseSums.of(blocks, weights), blocks.n_rows
    converged = True
    if method == "em":
        centre, resample, converged = _em_centre(blocks, effort, start, weights)
    else:
        centre, resample = _pairwise_centre(sums), partial(_pairwise_resample, blocks, weights)
    if not n_boot:
        return replace(moments_from_sums(sums, names, n, centre), method=method, converged=converged)
    errors = _bootstrap_errors(resample, centre, n, n_boot, random_state)
    found = moments_from_sums(sums, names, n, centre, errors)
    return replace(found, method=method, errors="bootstrap", converged=converged)


def _pairwise_centre(sums: PairwiseSums) -> Estimate:
    return sums.mean, np.where((sums.counts < LEAST_COUNT) & ~np.eye(len(sums.mean), dtype=bool), 0.0, sums.second)


def _pairwise_resample(table: Blocks, weights: Weights, counts: Array) -> Estimate:
    return weighted_moments(table, counts if weights is None else counts * weights)


def moments_from_sums(
    sums: PairwiseSums,
    names: Sequence[str],
    n_rows: int,
    centre: Estimate | None = None,
    errors: Estimate | None = None,
) -> Moments:
    """By default the centre is pairwise, and the errors are analytic."""
    (mean, second), (mean_se, second_se) = centre or _pairwise_centre(sums), errors or sums.analytic_errors()
    unseen = sums.counts < LEAST_COUNT
    root = np.sqrt(second.diagonal())
    return Moments(
        mean=mean,
        mean_se=np.where(unseen.diagonal(), root, mean_se),
        second=second,
        second_se=np.where(unseen, np.outer(root, root) + np.abs(second), np.maximum(second_se, sums.error_floor())),
        counts=sums.counts.astype(np.int64),
        n_rows=n_rows,
        names=tuple(names),
        method="pairwise",
        errors="analytic",
    )


def _em_centre(
    table: Blocks, effort: Effort, start: Moments | None, weights: Weights
) -> tuple[Estimate, Callable[[Array], Estimate], bool]:
    """The EM moments, the function that gives them for a resample's row counts, and whether EM settled."""
    units, weights = Units.of(table, weights), as_rows(weights)
    varies = units.scale > 0
    if not varies.any():
        constant = units.location, np.outer(units.location, units.location)
        return constant, lambda counts: constant, True
    standard = table.map(lambda rows: np.ascontiguousarray(units.standardise(rows)[:, varies]))
    scale, block = units.scale[varies], np.ix_(varies, varies)

    def in_own_units(normal: Normal) -> Estimate:
        mean, covariance = units.location.copy(), np.zeros((len(varies),) * 2)
        mean[varies] += scale * normal.mean
        covariance[block] = normal.covariance * np.outer(scale, scale)
        return mean, covariance + np.outer(mean, mean)

    guess = None
    if start is not None:
        covariance = start.covariance[block] / np.outer(scale, scale)
        if cholesky(covariance, -1e-9) is not None:
            guess = Normal(units.standardise(start.mean)[varies], covariance)
    whole = fit_normal(standard, effort, start=guess, weights=weights)

    def resample(counts: Array) -> Estimate:
        drawn, own = resampled(standard, weights, counts)
        return in_own_units(fit_normal(drawn, _resample_effort(len(counts)), start=whole, weights=own))

    return in_own_units(whole), resample, whole.converged


def _bootstrap_errors(
    resample: Callable[[Array], Estimate], centre: Estimate, n_rows: int, n_boot: int, random_state: Seed
) -> Estimate:
    """Each entry's standard deviation over the resamples in which it has an estimate."""
    generator = private_stream(random_state, "moment errors")
    middle = np.vstack(centre)
    count, total, squares = np.zeros((3, *middle.shape))
    for _ in range(n_boot):
        counts = np.bincount(generator.integers(n_rows, size=n_rows), minlength=n_rows)
        shift = np.vstack(resample(counts.astype(np.float64))) - middle
        count += ~np.isnan(shift)
        shift = np.nan_to_num(shift)
        total += shift
        squares += shift**2
    spread = np.sqrt(np.maximum(squares - total**2 / np.maximum(count, 1), 0) / np.maximum(count - 1, 1))
    return spread[0], spread[1:]
