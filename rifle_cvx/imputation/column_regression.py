"""A column's linear regression on the others, with the statistics of its lower end and its likeliest logarithm.

The *gain* of a transform g with origin c is the log-likelihood of the regression of g(y − c), with its Jacobian, less
that of the regression of y itself. `limits` turns these statistics into tests for a floor or a ceiling.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, log_ndtr, logsumexp, ndtr

from rifle_cvx._utils.checks import Array, Indices

# A false limit biases the analysis, so a test should raise a false alarm in about one column in a thousand.
PILE_UP_P_VALUE = 0.001
_CRITICAL_Z = 3.1
# If the test of ties has a p-value above this, the second test, which trusts the regression, is not tried.
_SUSPECT_P_VALUE = 0.25
# Log-likelihoods that differ by more than this are told apart: a one-sided likelihood ratio test at about 0.2%.
CRITICAL_LOG_RATIO = 4.0
# An end is a long tail if it lies this many times as far from the median as the other end does.
_LONG_TAIL_RATIO = 2.5
# A pile-up is compared with this many neighbouring values: few suit coarse rounding, and many suit fine.
_NEIGHBOUR_COUNTS = (2, 6, 40, 1000)
# How far candidate limits lie beyond the values, in standard deviations. The farthest is as good as none.
_DISTANCES = np.concatenate([np.geomspace(1e-3, 0.1, 9)[:-1], np.geomspace(0.1, 4, 18), [8, 20, 1000]])
# A logit needs a ceiling too, which is tried at these distances above the values, in standard deviations.
_LOGIT_CEILING_DISTANCES = (0.01, 0.07, 0.3)
# Candidate slopes of the noise's log standard deviation on the standardised prediction.
_NOISE_SLOPES = np.linspace(-1, 1, 21)
# More rows or predictors would cost time, and the rest add little to a prediction.
_MOST_ROWS = 2000
MOST_PREDICTORS = 20
# With fewer rows for each predictor, the residuals would understate the errors.
_ROWS_PER_PREDICTOR = 8
# A relative difference below this is floating-point error.
_ROUNDING_ERROR = 1e-9


def rounding_step(values: Array) -> float:
    """Return the least distance between two of the values, which is next to nothing unless they were rounded."""
    steps = np.diff(np.unique(values))
    return float(steps[steps > _ROUNDING_ERROR * steps.max()].min())


def _tie_p_value(counts: Indices) -> float:
    """Return the p-value of a binomial test that the first value is repeated no more often than those after it.

    `counts` has the frequencies of the distinct values, in order. Under the null hypothesis, each repeat within a
    window is equally likely to fall on any of its values. The least p-value over the windows is returned.
    """
    repeats = counts - 1
    windows = [repeats[: 1 + count] for count in _NEIGHBOUR_COUNTS]
    # bdtrc(k − 1, n, p) is P(X ≥ k) for X ~ Binomial(n, p).
    return min(float(bdtrc(repeats[0] - 1, int(window.sum()), 1 / len(window))) for window in windows)


def _heaps(counts: Indices) -> Indices:
    """Return the indices of the heaps: values far commoner than the two on each side, as round numbers often are."""
    if len(counts) < 5:
        return np.zeros(0, dtype=np.intp)
    # Each window of 5 values is centred on one of counts[2:-2], which would have a fifth of its total by chance.
    totals = np.convolve(counts, np.ones(5, dtype=np.intp), "valid")
    return 2 + np.flatnonzero(bdtrc(counts[2:-2] - 1, totals, 1 / 5) < PILE_UP_P_VALUE)


def _sums_of_squares(columns: Array) -> Array:
    return np.einsum("ij,ij->j", columns, columns)


class _LogitCeilings(NamedTuple):
    """The logits' ceilings, with the residuals of log(ceiling − value) as (rows, ceilings), and the logs' sums."""

    values: Array
    residuals: Array
    log_sums: Array


@dataclass(frozen=True, eq=False)
class ColumnRegression:
    """A column's linear regression on the others. The tests look at its lower end; `mirrored` turns it over.

    `observed` has every observed value, and `values` those of the fitted rows, which are a sample if there are many.
    `basis` (fitted rows, rank) is an orthonormal basis of their design matrix. `missing_means` are the predictions
    for the rows that lack the column.
    """

    observed: Array
    values: Array
    basis: Array
    missing_means: Array

    @classmethod
    def of(cls, column: Array, predictors: Array) -> "ColumnRegression":
        """Fit the regression by least squares.

        `column` has NaN where it is missing. `predictors` is (rows, terms), standardised, and strongest first.
        """
        is_missing = np.isnan(column)
        rows = np.flatnonzero(~is_missing)
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(np.intp)]
        n_predictors = min(MOST_PREDICTORS, len(rows) // _ROWS_PER_PREDICTOR)
        design = np.column_stack([np.ones(len(column)), predictors[:, :n_predictors]])
        left, singular, right = np.linalg.svd(design[rows], full_matrices=False)
        kept = singular > _ROUNDING_ERROR * singular[0]
        values = column[rows]
        slopes = right[kept].T @ (left[:, kept].T @ (values - values.mean()) / singular[kept])
        return cls(column[~is_missing], values, left[:, kept], values.mean() + design[is_missing] @ slopes)

    def mirrored(self) -> "ColumnRegression":
        """Return the fit of the negated column, whose floor is this column's ceiling."""
        return ColumnRegression(-self.observed, -self.values, self.basis, -self.missing_means)

    @cached_property
    def least(self) -> float:
        """The least observed value."""
        return float(self.observed.min())

    @cached_property
    def step(self) -> float:
        """The unit to which the values were rounded."""
        return rounding_step(self.observed)

    @cached_property
    def unrounded_least(self) -> float:
        """The lowest number that would round to the least observed value."""
        return self.least - self.step / 2

    @cached_property
    def residuals(self) -> Array:
        """The residuals of the fitted rows."""
        return self._residuals_of(self.values)

    @cached_property
    def means(self) -> Array:
        """The predictions for the fitted rows."""
        return self.values - self.residuals

    @cached_property
    def marginal_sd(self) -> float:
        """The standard deviation of the observed values."""
        return float(np.std(self.observed))

    @cached_property
    def residual_sd(self) -> float:
        """The residual standard deviation. It is above 0 even for an exact relation."""
        df = max(len(self.values) - self.basis.shape[1], 1)
        return max(float(np.sqrt(self.residuals @ self.residuals / df)), _ROUNDING_ERROR * self.marginal_sd)

    def pile_up_p_value(self) -> float:
        """Test for more ties at the least value than rounding or digit preference explains."""
        values, counts = np.unique(self.observed, return_counts=True)
        heaps = _heaps(counts)
        if len(heaps) > 1:
            # With digit preference, the least value is compared with the other preferred values only.
            return _tie_p_value(counts[np.append(0, heaps)])
        p_value = _tie_p_value(counts)
        # Most neighbouring values are then one rounding step apart, and not two or more.
        is_on_grid = np.median(np.diff(values)) < 1.5 * self.step
        if not is_on_grid or p_value > _SUSPECT_P_VALUE:
            return p_value
        # The neighbours are a harsh standard, since a tail thins out. Of the rows that the regression sends this far,
        # only a share should round to the least value, and the rest should pass it. `passing` and `reaching` are the
        # logs of the expected numbers of rows below its rounding interval, and in or below it. So the share is
        # 1 − exp(passing − reaching), and each repeat of the least value has that probability.
        passing = logsumexp(log_ndtr((self.unrounded_least - self.means) / self.residual_sd))
        reaching = logsumexp(log_ndtr((self.unrounded_least + self.step - self.means) / self.residual_sd))
        return min(p_value, float((-np.expm1(passing - reaching)) ** (counts[0] - 1)))

    def share_below(self) -> float:
        """Return the share of the missing rows that are predicted below the observed range."""
        return float(np.mean(self.missing_means < self.unrounded_least))

    def has_dropout(self) -> bool:
        """Say whether the missing rows are predicted to lie significantly lower than the observed ones."""
        error = self.means.std() * np.sqrt(1 / len(self.means) + 1 / len(self.missing_means))
        return bool(self.means.mean() - self.missing_means.mean() > _CRITICAL_Z * error)

    def has_long_tail(self) -> bool:
        """Say whether the lower end is a long tail.

        The column's regression on a noisy consequence of it then levels off at that end, though there is no floor.
        """
        median = np.median(self.observed)
        return bool(median - self.least > _LONG_TAIL_RATIO * (self.observed.max() - median))

    def rows_below(self, means: Array) -> float:
        """Estimate how many rows with these predictions fall below the observed range, with resampled residuals."""
        margin = _ROUNDING_ERROR * self.marginal_sd
        return float(
            np.searchsorted(np.sort(self.residuals), self.unrounded_least - margin - means).sum() / len(self.values)
        )

    def normal_rows_below(self) -> float:
        """Estimate how many of the fitted rows should fall below the observed range, given normal errors."""
        return float(ndtr((self.unrounded_least - self.means) / self.residual_sd).sum())

    @cached_property
    def candidate_floors(self) -> Array:
        """The floors to try, from the nearest to the farthest."""
        return self.unrounded_least - self.marginal_sd * _DISTANCES

    def gains(self, floors: Array) -> Array:
        """Return, for each floor, the log-likelihood gained by the best transform that stops there.

        With a = value − floor and b = ceiling − value, the transforms are log a, the Box–Cox powers 1/3 and 2/3 of a,
        which suit gamma and Poisson values, and the logits log a − log b. They share one logarithm, for speed.
        """
        logs = self._logs_above(floors)
        log_sums = self._jacobian_counts @ logs
        log_residuals = self._residuals_of(logs)
        log_squares = _sums_of_squares(log_residuals)
        gains = [self._gain(log_squares, -log_sums)]

        cube_roots = np.exp(logs / 3)
        for power, powered in ((1 / 3, cube_roots), (2 / 3, cube_roots**2)):
            squares = _sums_of_squares(self._residuals_of(powered)) / power**2
            gains.append(self._gain(squares, (power - 1) * log_sums))

        # Each row of these arrays is for one ceiling. A logit's slope is (a + b) / (ab), and a + b is constant.
        ceilings = self._logit_ceilings
        squares = log_squares - 2 * ceilings.residuals.T @ log_residuals + _sums_of_squares(ceilings.residuals)[:, None]
        widths = (ceilings.values[:, None] - floors) / self.marginal_sd
        log_jacobians = len(self.values) * np.log(widths) - log_sums - ceilings.log_sums[:, None]
        gains.extend(self._gain(squares, log_jacobians))
        return np.max(gains, axis=0)

    @cached_property
    def profile(self) -> Array:
        """The profile log-likelihood of the candidate floors, above that of no floor."""
        return self._candidate_gains - self.gain_without_floor

    @cached_property
    def gain_without_floor(self) -> float:
        """The gain at the farthest floor, which stands for none. A logit can still gain there, through its ceiling."""
        return float(self._candidate_gains[-1])

    @cached_property
    def alternative_gain(self) -> float:
        """What skew, heteroscedasticity or a nonlinear mean gains, on the scale of `profile`. Each mimics a floor."""
        count = len(self.values)
        if self.residual_sd <= _ROUNDING_ERROR * self.marginal_sd:
            return np.inf
        # Skew is measured by the best transform of the residuals, regressed on an intercept alone.
        noise = ColumnRegression(self.residuals, self.residuals, np.full((count, 1), count**-0.5), np.zeros(0))
        skewed = noise.gains(noise.candidate_floors).max()
        # Heteroscedasticity is measured by the best log-linear scale in the standardised prediction. That has mean
        # 0, so the Jacobian adds nothing.
        scores = (self.means - self.means.mean()) / max(float(self.means.std()), _ROUNDING_ERROR * self.marginal_sd)
        scaled = self.residuals * np.exp(-np.outer(_NOISE_SLOPES, scores))
        heteroscedastic = count / 2 * np.log(np.mean(self.residuals**2) / np.mean(scaled**2, axis=1).min())
        # Nonlinearity is measured by adding the squared prediction, as in the RESET test.
        squares = self._residuals_of(scores**2)
        explained = (squares @ self.residuals) ** 2 / max(float(squares @ squares), _ROUNDING_ERROR)
        nonlinear = -count / 2 * np.log(max(1 - float(explained / (self.residuals @ self.residuals)), _ROUNDING_ERROR))
        return float(max(skewed, heteroscedastic, nonlinear) - self.gain_without_floor)

    def logarithm_gains(self, floors: Array) -> Array:
        """Return, for each floor, the log-likelihood gained by log(value − floor)."""
        logs = self._logs_above(floors)
        return self._gain(_sums_of_squares(self._residuals_of(logs)), -self._jacobian_counts @ logs)

    @cached_property
    def _candidate_gains(self) -> Array:
        return self.gains(self.candidate_floors)

    @cached_property
    def _logit_ceilings(self) -> _LogitCeilings:
        ceilings = self.observed.max() + self.step / 2 + self.marginal_sd * np.array(_LOGIT_CEILING_DISTANCES)
        logs = np.log((ceilings - self.values[:, None]) / self.marginal_sd)
        return _LogitCeilings(ceilings, self._residuals_of(logs), self._jacobian_counts @ logs)

    def _logs_above(self, floors: Array) -> Array:
        """Return log(value − floor) as (rows, floors), with the distance in standard deviations."""
        return np.log((self.values[:, None] - floors) / self.marginal_sd)

    def _gain(self, residual_squares: Array, log_jacobians: Array) -> Array:
        """Return the gain in log-likelihood of transforms g of y, which is in units of its standard deviation.

        `residual_squares` has the residual sum of squares of each g(y), and `log_jacobians` each Σ log g′(y).
        """
        count = len(self.values)
        plain_squares = self.residuals @ self.residuals / self.marginal_sd**2
        if plain_squares <= count * _ROUNDING_ERROR**2:
            return np.zeros(residual_squares.shape)
        ratios = np.maximum(residual_squares / plain_squares, np.finfo(float).tiny)
        return log_jacobians - count / 2 * np.log(ratios)

    @cached_property
    def _jacobian_counts(self) -> Array:
        """How often each row's slope counts in a Jacobian.

        A limit that touches an extreme value gives it an unbounded density, so that row gets its neighbour's slope.
        """
        order = np.argsort(self.values)
        inner_rows = order[np.arange(len(order)).clip(1, len(order) - 2)]
        return np.bincount(inner_rows, minlength=len(order)).astype(np.float64)

    def _residuals_of(self, values: Array) -> Array:
        centred = values - values.mean(axis=0)
        return np.asarray(centred - self.basis @ (self.basis.T @ centred))


class ShiftedLogarithm(NamedTuple):
    """The transform log(sign · (value − origin)), and the log-likelihood that a regression gains from it."""

    sign: float
    origin: float
    gain: float

    @property
    def is_significant(self) -> bool:
        """Whether a likelihood ratio test prefers it to no transform."""
        return self.gain > CRITICAL_LOG_RATIO

    def distances(self, values: Array) -> Array:
        """Return the distances from the origin, which are positive within the transform's domain."""
        return self.sign * (values - self.origin)

    def logs(self, values: Array) -> Array:
        """Apply the transform."""
        return np.log(self.distances(values))


def best_logarithm(fit: ColumnRegression) -> ShiftedLogarithm:
    """Return the likeliest shifted logarithm, from a floor or from a ceiling."""
    candidates = []
    for sign, end in ((1.0, fit), (-1.0, fit.mirrored())):
        gains = end.logarithm_gains(end.candidate_floors)
        candidates.append(
            ShiftedLogarithm(sign, sign * float(end.candidate_floors[gains.argmax()]), float(gains.max()))
        )
    return max(candidates, key=lambda logarithm: logarithm.gain)
