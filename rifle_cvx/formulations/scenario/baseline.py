"""The intercept-only model of a scenario problem, which gives the units of its scores and of its losses.

A row's *excess loss* is its loss above the least that any score could give that row. For a likelihood, that is half
the row's deviance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.losses.row_loss import LARGEST_SCORE, LossWithTargets, median_of_positive, score_resolution

_BITS_IN_A_FLOAT = 64


class InterceptOnlyModel(NamedTuple):
    """The best score for all rows alike, and how the rows' own best scores and losses differ from it.

    Attributes
    ----------
    score : float
        The intercept.
    least_loss : float
        The mean of the rows' least losses, which is the loss of the saturated model.
    mean_excess : float
        The mean excess loss.
    score_spread : float
        The median distance from the intercept to a row's own best score. An outlier does not move a median. Each median
        here is of positive values, over the rows whose best score is not the intercept, and is 1 if there are none.
    median_excess : float
        The median excess loss.
    untied_median_excess : float
        The same without the rows that share the median target, such as the zeros of a target that is mostly zero.
    """

    score: float
    least_loss: float
    mean_excess: float
    score_spread: float
    median_excess: float
    untied_median_excess: float


def fit_intercept_only(losses: LossWithTargets, y: Array, loss_name: str) -> InterceptOnlyModel:
    """Return the intercept-only model, or raise `ValueError` if some row's loss is unbounded below."""
    n = len(y)
    derivatives = losses.smoothed_derivatives(np.zeros(n))

    def row_slopes(scores: Array) -> Array:
        return derivatives(scores, 0.0).slope

    def total_slope(intercept: Array) -> Array:
        return row_slopes(np.repeat(intercept, n)).sum(keepdims=True)

    best_scores = _minimisers(row_slopes, n)
    intercept = _minimisers(total_slope, 1)
    least, error = losses.values_and_errors(best_scores)
    least_rounded_up = least + error

    # A search that ends near the largest score found either no minimum, or a loss that levels off. Only in the first
    # case is the loss there still below that at a far smaller score.
    is_still_falling = least_rounded_up < _rounded_down(losses, best_scores / 1e9)
    is_unbounded = ~np.isfinite(least) | ((np.abs(best_scores) > LARGEST_SCORE / 2) & is_still_falling)
    if is_unbounded.any():
        raise ValueError(
            f"the target {y[is_unbounded][0]:g} is outside the domain of the loss {loss_name!r}, "
            "which has no least value there"
        )

    excess = np.maximum(_rounded_down(losses, np.repeat(intercept, n)) - least - error, 0.0)
    distances = np.abs(best_scores - intercept)
    # A row whose loss falls for ever towards a limit has no best score: its loss is no higher twice as far out.
    has_minimiser = _rounded_down(losses, best_scores + (best_scores - intercept)) > least_rounded_up
    differs = distances > score_resolution(intercept)
    is_untied = y != np.median(y)
    return InterceptOnlyModel(
        score=float(intercept[0]),
        least_loss=float(np.mean(least_rounded_up)),
        mean_excess=float(excess.mean()),
        score_spread=median_of_positive(distances[differs & has_minimiser]),
        median_excess=median_of_positive(excess[differs]),
        untied_median_excess=median_of_positive(excess[differs & is_untied]),
    )


def _rounded_down(losses: LossWithTargets, scores: Array) -> Array:
    """Return each row's loss less its rounding error."""
    values, errors = losses.values_and_errors(scores)
    return np.subtract(values, errors, out=values.copy(), where=np.isfinite(errors))


def _minimisers(slopes_at: Callable[[Array], Array], count: int) -> Array:
    """Return where the slope of each of `count` convex functions turns positive.

    Floats are ordered as their bit patterns are, so bisection on the bits finds that point in any units.
    """
    high = np.full(count, LARGEST_SCORE).view(np.int64)
    low = -high
    for _ in range(_BITS_IN_A_FLOAT):
        # This is the mean of the two, without overflow.
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        with np.errstate(all="ignore"):
            slopes = slopes_at(_as_floats(middle))
        # On a flat stretch, and where the loss overflows, the way to go is towards 0.
        rises = np.where(np.isnan(slopes) | (slopes == 0), middle > 0, slopes > 0)
        low = np.where(rises, low, middle)
        high = np.where(rises, middle, high)
    return _as_floats(np.where(np.abs(low) > np.abs(high), low, high))


def _as_floats(bits: np.ndarray) -> Array:
    """Return the floats whose magnitudes have the bit patterns |bits|, with the signs of `bits`."""
    return np.copysign(np.abs(bits).view(np.float64), bits)
