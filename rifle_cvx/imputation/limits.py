"""Evidence in the data that a numeric column has a floor or a ceiling.

The observed values alone cannot show a limit. They stop short under *dropout* too, where values are MAR and mostly
missing at one end of the range. So each end is judged against the column's regression on the others, which dropout
does not change.

The tests do not depend on the column's origin, units or sign. Where they are undecided, `_conventional_floor` tests
the usual ends of a scale, such as 0 and 100: a limit that is named in advance needs less evidence than one that is
searched for.

`guessed_limits` tries three tests for a floor, in this order, and the same on the negated column for a ceiling:

1. A point mass, or pile-up: the least value has more ties than its neighbours, by a binomial test.
2. Truncation: the regression expects many observed rows below the least value, and there are none.
3. A shifted Box-Cox or logit transform: the profile log-likelihood of its origin c,

       ℓ(c) = max over transforms g of  Σ log g′(y − c) − n log(residual standard deviation of g(y − c)),

   is significantly above that of no floor, and above what skew, heteroscedasticity or a nonlinear mean would gain.

A transform's *gain* is the log-likelihood of the regression of g(y − c), less that of the regression of y itself.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx.imputation.column_regression import CRITICAL_LOG_RATIO, PILE_UP_P_VALUE, ColumnRegression
from rifle_cvx.preprocessing.bounds import BoundsLike, read_bounds

# Without a limit, the number of rows expected beyond the observed extreme is about exponential with mean 1.
_CRITICAL_ROWS_BEYOND = 7.0
# The best of many floors and transforms must gain more, for the same rate of false alarms.
_SEARCHED_LOG_RATIO = 5.5
# With no predictor, a floor and skewed noise fit equally well. Rounding must not break that tie in the floor's favour.
_TIED_LOG_RATIO = 1e-3
# A pile-up at a conventional end is tested more laxly, since few columns stop exactly there by chance.
_CONVENTIONAL_P_VALUE = 0.05
# A conventional end needs more evidence the more it would move the imputed values. Its *shift* is the change in their
# sum, in Monte Carlo standard deviations of that sum. It must gain this much per unit, up to the critical ratio.
_LOG_RATIO_PER_SHIFT = 3.0
# Whole numbers that stop just short of 0 are nearly always counts, so a floor at 0 need gain no more than this.
_COUNT_LOG_RATIO = 1.0
# Amounts, counts, shares, ratings and percentages lie on these scales, which are tried in turn.
_CONVENTIONAL_SCALES = ((0.0, 1.0), (0.0, 10.0), (0.0, 100.0), (0.0, np.inf), (-np.inf, 0.0))
# A shift below this changes no analysis.
_NEGLIGIBLE_SHIFT = 0.25
# No draw comes near a limit that is this many residual standard deviations from every prediction.
_OUT_OF_REACH = 5.0
# The observed extreme stands for the limit if no more than about this many missing values lie between them.
_MOST_ROWS_CLIPPED = 4.0
# Fewer values have no shape to test.
_FEWEST_ROWS = 5
# Residuals below this share of a column's standard deviation mean that the others all but determine it.
_NEARLY_EXACT = 0.05

HOW_TO_OVERRIDE = "To change a column's limits give bounds (--bounds), where (None, None) is no limit."
_PILE_UP = "values pile up there"
_CUT_OFF = "the distribution is cut off there"
_LEVELS_OFF = "values level off towards it"


class GuessedLimit(NamedTuple):
    """A floor or a ceiling, and the evidence for it in words. It is infinite if there is none."""

    value: float
    evidence: str = ""


def guessed_limits(fit: ColumnRegression) -> tuple[GuessedLimit, GuessedLimit]:
    """Return the floor and the ceiling that the data show."""
    if len(fit.values) < _FEWEST_ROWS or np.ptp(fit.values) == 0:
        return GuessedLimit(-np.inf), GuessedLimit(np.inf)
    mirrored = fit.mirrored()
    floor = _floor(fit)
    ceiling = _floor(mirrored)
    low, high = conventional_scale(fit.observed)
    floor = _conventional_floor(fit, floor, low)
    ceiling = _conventional_floor(mirrored, ceiling, -high)
    # Subtracting from 0 undoes the mirroring without giving −0.
    return floor, GuessedLimit(0.0 - ceiling.value, ceiling.evidence)


def describe_limits(name: str, floor: GuessedLimit, ceiling: GuessedLimit, is_whole: bool) -> list[str]:
    """Describe each limit that has evidence, as in "y >= 0 (values pile up there)"."""
    # Adding 0 turns −0 into 0.
    low = np.ceil(floor.value) + 0.0 if is_whole else floor.value
    high = np.floor(ceiling.value) if is_whole else ceiling.value
    sides = ((f"{name} >= {low:g}", floor.evidence), (f"{name} <= {high:g}", ceiling.evidence))
    return [f"{inequality} ({evidence})" for inequality, evidence in sides if evidence]


def declared_columns(bounds: BoundsLike | None, names: list[str]) -> Mask:
    """Mark the columns that `bounds` speaks of, if only to say that they have no limit."""
    if bounds is None:
        return np.zeros(len(names), dtype=bool)
    # The other columns keep this default. No declared lower limit is +∞, so it tells them apart.
    default = np.full((2, len(names)), np.inf)
    return np.asarray(read_bounds(bounds, names, "column", default)[0] < np.inf)


def conventional_scale(values: Array) -> tuple[float, float]:
    """Return the narrowest of the usual scales that holds the values, or the whole line."""
    for low, high in _CONVENTIONAL_SCALES:
        if low <= values.min() and values.max() <= high:
            return low, high
    return -np.inf, np.inf


def _floor(fit: ColumnRegression) -> GuessedLimit:
    """Test for a point mass, for truncation, and for a transform with a floor, in that order."""
    if fit.pile_up_p_value() < PILE_UP_P_VALUE:
        return GuessedLimit(fit.least, _PILE_UP)
    expected = fit.rows_below(fit.means)
    is_cut_off = max(expected, fit.normal_rows_below()) > _CRITICAL_ROWS_BEYOND
    # The true limit may lie a little below the least value. About one observed row falls that low, where the
    # regression expects `expected`, so about (missing rows expected there) / `expected` would be wrongly clipped.
    if is_cut_off and fit.rows_below(fit.missing_means) <= _MOST_ROWS_CLIPPED * max(expected, 1.0):
        return GuessedLimit(fit.least, _CUT_OFF)
    best = fit.profile.max()
    if best < _SEARCHED_LOG_RATIO or best < fit.alternative_gain + _TIED_LOG_RATIO or fit.has_long_tail():
        return GuessedLimit(-np.inf)
    # Take the nearest floor within the likelihood interval, which seldom lies below the true one. Its distance is
    # counted from the first candidate, so that choosing that one gives the least value itself.
    nearest = np.argmax(fit.profile > best - CRITICAL_LOG_RATIO)
    distance = fit.candidate_floors[0] - fit.candidate_floors[nearest]
    return GuessedLimit(float(fit.least - distance), _LEVELS_OFF)


def _conventional_floor(fit: ColumnRegression, searched: GuessedLimit, end: float) -> GuessedLimit:
    """Return a floor at `end` if the data favour it, and otherwise `searched`, which is the result of `_floor`.

    `end` is the lower end of a conventional scale, such as 0, and no observed value passes it.
    """
    if searched.value >= end or not (fit.missing_means < end + _OUT_OF_REACH * fit.residual_sd).any():
        return searched
    if fit.least == end:
        # A finely measured value equals the end by chance with a probability of about step / standard deviation.
        is_exact_hit = fit.step < PILE_UP_P_VALUE * fit.marginal_sd
        if is_exact_hit or fit.pile_up_p_value() < _CONVENTIONAL_P_VALUE:
            return GuessedLimit(end, _PILE_UP)
    if fit.has_long_tail():
        return searched
    # A hundredth of the way from the end to the least value, so that a logarithm or logit of the column is finite.
    floor = end + (fit.least - end) / 100
    if fit.residual_sd < _NEARLY_EXACT * fit.marginal_sd and not fit.has_dropout():
        # The regression, as of a part on its total, has no noise to judge by. The values themselves are a fair sample.
        expected = len(fit.values) * ndtr((end - fit.values.mean()) / fit.marginal_sd)
        if expected > _CRITICAL_ROWS_BEYOND:
            return GuessedLimit(floor, _CUT_OFF)
    # Limits are moved out by half a step, to apply to the values before rounding.
    gain = fit.gains(np.array([min(end - fit.step / 2, fit.candidate_floors[0])]))[0] - fit.gain_without_floor
    shift = _clipped_sum(fit, end - fit.step / 2) - _clipped_sum(fit, searched.value - fit.step / 2)
    shift /= fit.residual_sd * np.sqrt(len(fit.missing_means))
    may_be_count = end == 0 and fit.step == 1
    needed = np.clip(_LOG_RATIO_PER_SHIFT * shift, 0.0, _COUNT_LOG_RATIO if may_be_count else CRITICAL_LOG_RATIO)
    is_favoured = gain > needed and gain > fit.alternative_gain - CRITICAL_LOG_RATIO
    if is_favoured or (searched.evidence and shift < _NEGLIGIBLE_SHIFT):
        return GuessedLimit(floor, _LEVELS_OFF)
    return searched


def _clipped_sum(fit: ColumnRegression, floor: float) -> float:
    """Return how much clipping at a floor would add to the sum of the imputed values, given normal errors."""
    if not np.isfinite(floor):
        return 0.0
    # For y ~ N(m, σ²), E max(floor − y, 0) = σ(zΦ(z) + φ(z)).
    z = (floor - fit.missing_means) / fit.residual_sd
    return float(fit.residual_sd * np.sum(z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)))
