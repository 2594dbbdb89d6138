"""Upper confidence bounds on a linear model's mean squared error on new complete rows.

With v = (−slopes, 1, −offset) the error is v'Mv, where M is the second moment of (terms, target, 1).
M₀ is its estimate from the rows at hand, and M* that from a bootstrap resample of them. There are three methods:

"refit"     κ·v'M₀v, with κ a bootstrap quantile of v*'M₀v* / v*'M*v*, and v* refitted on the resample. The ratio is
            the refit's optimism: its error on the population that M₀ stands for, over its error on its own rows.
"spectral"  The same with the largest such ratio over every v, which is a generalised eigenvalue of (M₀, M*).
"box"       The largest v'Mv over a simultaneous confidence box on M's entries.

The first two estimate M by the EM algorithm, and fall back on the box where the bootstrap cannot be trusted.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import eigvalsh
from scipy.special import ndtri

from rifle_cvx._utils.checks import Array, Indices, check_choice, check_probability
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx.formulations.ridge.solvers.coordinate_descent import MAX_SWEEPS, coordinate_descent
from rifle_cvx.moments.assumptions import nonlinearity_notes
from rifle_cvx.moments.conditional import e_step_work
from rifle_cvx.moments.em import PRIOR_ROWS, EMStoppingRule, Normal, fit_normal
from rifle_cvx.moments.estimate import estimate_moments
from rifle_cvx.moments.scores import conditional_scores
from rifle_cvx.moments.standardised_estimate import EM_WORK_LIMIT

METHODS = ("refit", "spectral", "box")
# This many resamples must fall beyond the quantile; with fewer it is too noisy.
_MIN_TAIL_RESAMPLES = 10
# Each resample is an EM fit, so a level that needs more than this is refused.
_MAX_RESAMPLES = 200_000
# EM all but invents the covariance of columns that share fewer rows, and every resample repeats the invention.
_MIN_SHARED_ROWS = 10
# A resample holds 63% of the rows, so it understates the optimism of a model that all but interpolates.
_MAX_OPTIMISM = 2.0
# A sample that missed the rare large errors looks light-tailed. Tails are taken to be no lighter than an exponential's.
_MIN_KURTOSIS = 9.0
# Beyond this a few rows make much of the error, and the bootstrap falls short of its level.
_MAX_KURTOSIS = 15.0
# EM's prior acts as pseudo-rows of pure noise, which inflate the estimated error. Their total squared error may be at
# most that of this many real rows.
_PRIOR_ERROR_ROWS = 10.0
# Weakening the prior lowers the error, which calls for a weaker prior still. This limits the rounds of that.
_PRIOR_ROUNDS = 3
# Some prior must remain, to keep the covariance of an exact fit invertible.
_MIN_PRIOR_ROWS = 1e-6
# The resamples are many, and start from the full sample's fit, so their EM stops sooner.
_FULL_SAMPLE_EFFORT = EMStoppingRule(tol=1e-4, stall=1e-3, max_steps=300)
_RESAMPLE_EFFORT = EMStoppingRule(tol=1e-3, stall=1e-2, max_steps=100)
# A refit's slopes need only be precise beside their variation between resamples.
_REFIT_PRECISION = 1e-4
# However slow EM is, the rows are not thinned below this, since the bound loosens as they get fewer.
_MIN_ROWS_USED = 1000
# Standardised errors below this are rounding, and their kurtosis means nothing.
_ROUNDING_ERROR = 1e-12


class _UnreliableBootstrapError(Exception):
    """The resamples cannot stand in for new rows."""


@dataclass(frozen=True, eq=False)
class RefittableLinearModel:
    """A linear model in standardised units, with the regularisation that its refits use.

    `half_widths` is for the box about the joint covariance of the terms and the target, which comes last.
    """

    slopes: Array
    offset: float
    half_widths: Array
    ridge: float

    @property
    def residual_weights(self) -> Array:
        """The vector v, whose product with (terms, target, 1) is a row's residual."""
        return np.append(-self.slopes, [1.0, -self.offset])

    def refit(self, normal: Normal) -> Array:
        """Fit robust ridge regression to other moments by coordinate descent, and return its vector v."""
        # The compiled solver takes contiguous arrays, and overwrites the slopes that it starts from.
        C = normal.covariance[:-1, :-1].copy()
        b = normal.covariance[-1, :-1].copy()
        C_half_widths = self.half_widths[:-1, :-1].copy()
        b_half_widths = self.half_widths[-1, :-1].copy()
        slopes = self.slopes.copy()
        ridges = np.full(len(slopes), self.ridge)
        coordinate_descent(C, C_half_widths, b, b_half_widths, ridges, slopes, _REFIT_PRECISION, MAX_SWEEPS)
        return np.append(-slopes, [1.0, slopes @ normal.mean[:-1] - normal.mean[-1]])


@dataclass(frozen=True, eq=False)
class RiskBound:
    """The bounds for one model and one sample.

    `rows` has the standardised terms and then the target, as `names` says. `moment_method` names the moment
    estimator for the method "box". `gamma` is the MNAR sensitivity parameter; above 1, only that method applies.
    """

    model: RefittableLinearModel
    rows: Array
    names: Sequence[str]
    moment_method: str
    n_boot: int
    seed: Seed
    gamma: float = 1.0

    def at(self, level: float, method: str) -> float:
        """Return the bound at a confidence level, in squared standard deviations of the target."""
        level = check_probability("level", level)
        if check_choice("method", method, METHODS) == "box":
            return self._box_bound(level)
        try:
            return self._bootstrap_bound(level, is_spectral=method == "spectral")
        except _UnreliableBootstrapError as reason:
            bound = self._box_bound(level)
            # The frames above this one are the regressor's `risk_bound` and its guard.
            warnings.warn(f"{reason}, so this is the far looser bound of method='box'", stacklevel=4)
            return bound

    def _box_bound(self, level: float) -> float:
        """Return the largest v'Mv over the confidence box, which is the box's support function at vv'."""
        rows_with_constant = np.column_stack([self.rows, np.ones(len(self.rows))])
        table = pd.DataFrame(rows_with_constant, columns=[*self.names, ""])
        moments = estimate_moments(
            table, method=self.moment_method, n_boot=self.n_boot, gamma=self.gamma, random_state=self.seed
        )
        v = self.model.residual_weights
        return float(moments.second_box(level=level).support(np.outer(v, v)))

    def _bootstrap_bound(self, level: float, *, is_spectral: bool) -> float:
        """Return κ·v'M₀v."""
        if self.gamma > 1:
            raise _UnreliableBootstrapError("resamples cannot show what gamma allows")
        n_resamples = max(self.n_boot, round(_MIN_TAIL_RESAMPLES / (1 - level)))
        if n_resamples > _MAX_RESAMPLES:
            raise ValueError(f"level={level} needs {n_resamples:,} resamples, and the limit is {_MAX_RESAMPLES:,}")
        generator = private_stream(self.seed, "risk bound")
        rows = _affordable_rows(self.rows, n_resamples, generator)
        v = self.model.residual_weights
        # A refit bound depends on the target and the terms with a slope. v's last entry is for the constant.
        relevant_columns = np.arange(rows.shape[1]) if is_spectral else np.flatnonzero(v[:-1])
        self._check_shared_rows(rows, relevant_columns)

        targets = rows[:, -1]
        if not self.model.slopes.any() and np.nanmin(targets) == np.nanmax(targets):
            # Every row has the same error, and only EM's prior would vary between resamples.
            return float((np.nanmax(targets) - self.model.offset) ** 2)

        estimate, prior_rows = _fit_with_weak_prior(rows, v)
        M0 = _second_moment(estimate)
        resamples = _resampled_estimates(rows, estimate, prior_rows, n_resamples, generator)
        if is_spectral:
            log_ratios = np.log([eigvalsh(M0, _second_moment(resample))[-1] for resample in resamples])
        else:
            log_ratios = self._log_optimism_of_refits(estimate, resamples)

        for message in nonlinearity_notes(rows, self.names):
            warnings.warn(message, stacklevel=5)
        kurtosis = _error_kurtosis(rows, estimate, v)
        if kurtosis > _MAX_KURTOSIS:
            message = (
                f"the errors have heavy tails (kurtosis {kurtosis:.0f}), so the bound may hold less often than "
                f"level={level:g} says; consider transforming the target"
            )
            warnings.warn(message, stacklevel=5)
        kappa = _inflation_factor(log_ratios, level, n_targets=np.isfinite(targets).sum())
        return float(kappa * (v @ M0 @ v))

    def _log_optimism_of_refits(self, estimate: Normal, resamples: Iterator[Normal]) -> Array:
        """Return log(v*'M₀v* / v*'M*v*) for each resample."""
        M0 = _second_moment(estimate)
        # v* is the model's own v, plus the change from a refit on these rows to a refit on the resample. So the model
        # need not be the fit to these very rows.
        shift = self.model.residual_weights - self.model.refit(estimate)
        ratios = []
        for resample in resamples:
            v = shift + self.model.refit(resample)
            ratios.append((v @ M0 @ v) / (v @ _second_moment(resample) @ v))
        log_ratios = np.log(ratios)
        optimism = np.exp(np.median(log_ratios))
        if optimism > _MAX_OPTIMISM:
            raise _UnreliableBootstrapError(
                f"these rows are too few for the model: refits understate their error {optimism:.2g}-fold"
            )
        return log_ratios

    def _check_shared_rows(self, rows: Array, columns: Indices) -> None:
        """Raise if one of these columns, or a pair of them, is observed in too few rows."""
        observed = np.isfinite(rows[:, columns]).astype(np.float64)
        pair_counts = observed.T @ observed
        if pair_counts.min() < _MIN_SHARED_ROWS:
            rarest_pair = np.unravel_index(pair_counts.argmin(), pair_counts.shape)
            distinct_names = dict.fromkeys(repr(self.names[columns[j]]) for j in rarest_pair)
            raise _UnreliableBootstrapError(
                f"only {pair_counts.min():.0f} of the {len(rows)} rows used hold {' and '.join(distinct_names)}"
            )


def _inflation_factor(log_ratios: Array, level: float, n_targets: int) -> float:
    """Return κ: the ratios' quantile, or its normal approximation for errors of `_MIN_KURTOSIS` if that is larger."""
    n_resamples = len(log_ratios)
    rank = min(n_resamples, math.ceil(level * (n_resamples + 1)))
    quantile = np.sort(log_ratios)[rank - 1]
    # By the delta method, the log of a mean of n squares has the variance (kurtosis − 1) / n.
    floor = log_ratios.mean() + ndtri(level) * math.sqrt((_MIN_KURTOSIS - 1) / n_targets)
    return np.exp(max(quantile, floor))


def _affordable_rows(rows: Array, n_fits: int, generator: np.random.Generator) -> Array:
    """Return the rows, or a random subset that is small enough for EM to fit `n_fits` times."""
    observed = np.isfinite(rows)
    affordable_share = (
        1.0 if observed.all() else EM_WORK_LIMIT / (n_fits * e_step_work(MissingnessPatterns.of(observed)))
    )
    n_kept = max(_MIN_ROWS_USED, int(affordable_share * len(rows)))
    if n_kept >= len(rows):
        return rows
    message = f"to keep {n_fits} EM fits affordable, the bound rests on a random {n_kept:,} of the {len(rows):,} rows"
    warnings.warn(message, stacklevel=6)
    return generator.choice(rows, n_kept, replace=False)


def _fit_with_weak_prior(rows: Array, v: Array) -> tuple[Normal, float]:
    """Run EM with a prior too weak to swamp the error of a close fit. Return the estimate and the prior's weight."""
    estimate = fit_normal(rows, _FULL_SAMPLE_EFFORT)
    prior_rows = PRIOR_ROWS
    for _ in range(_PRIOR_ROUNDS):
        # One row of the prior has independent columns of unit variance, so its expected squared error is
        # ‖v[:-1]‖². This is a real row's squared error, relative to that.
        relative_error = float(v @ _second_moment(estimate) @ v / (v[:-1] @ v[:-1]))
        allowed_rows = max(_PRIOR_ERROR_ROWS * relative_error, _MIN_PRIOR_ROWS)
        if allowed_rows < prior_rows:
            prior_rows = allowed_rows
            estimate = fit_normal(rows, _FULL_SAMPLE_EFFORT, prior=prior_rows, start=estimate)
    return estimate, prior_rows


def _resampled_estimates(
    rows: Array, start: Normal, prior_rows: float, n_resamples: int, generator: np.random.Generator
) -> Iterator[Normal]:
    """Yield EM's estimate from each bootstrap resample."""
    for _ in range(n_resamples):
        resample = generator.choice(rows, len(rows))
        yield fit_normal(resample, _RESAMPLE_EFFORT, prior=prior_rows, start=start)


def _error_kurtosis(rows: Array, estimate: Normal, v: Array) -> float:
    """Return the errors' kurtosis over the rows that have a target, with missing terms at their conditional means."""
    labelled_rows = rows[np.isfinite(rows[:, -1])]
    term_distribution = Normal(estimate.mean[:-1], estimate.covariance[:-1, :-1])
    negated_slopes = v[:-2]
    negated_offset = v[-1]
    negated_scores, _ = conditional_scores(term_distribution, labelled_rows[:, :-1], negated_slopes[None])
    squared_errors = (negated_scores[:, 0] + labelled_rows[:, -1] + negated_offset) ** 2
    if squared_errors.mean() > _ROUNDING_ERROR**2:
        return float(np.mean((squared_errors / squared_errors.mean()) ** 2))
    return 0.0


def _second_moment(normal: Normal) -> Array:
    """Return M, the second moment of the columns and a constant 1."""
    mean = np.append(normal.mean, 1.0)
    return np.pad(normal.covariance, (0, 1)) + np.outer(mean, mean)
