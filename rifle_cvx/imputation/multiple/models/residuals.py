"""The empirical distribution of a regression's standardised residuals.

It is stored as a quantile function of the normal score: Q(z) = F⁻¹(Φ(z)), where F is the residuals' distribution
function. If z is standard normal then Q(z) has distribution F, so imputed values keep the residuals' skew and
tails. The density at Q(z) is φ(z) / Q′(z).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from rifle_cvx._utils.checks import Array, Indices, Mask

# Q is tabulated for normal scores from -7 to 7, which no draw passes in practice. A finer grid would fit noise.
_SCORE_SPACING = 0.2
_SCORES = _SCORE_SPACING * np.arange(-35, 36)
# The standard normal distribution, made discrete on those scores.
_SCORE_PROBABILITIES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
# Q′ is a difference over this many tabulated scores on each side. More give a smoother density.
_SMOOTHING_KNOTS = 2
# This slope keeps Q strictly increasing, and so invertible, where residuals are tied.
_LEAST_SLOPE = 1e-6


@dataclass(frozen=True, eq=False)
class ResidualDistribution:
    """Each chain's Q, as `quantiles` (chains, scores). Beyond the observed residuals, the tails are normal.

    In the methods, `chain_ids` has the chain to which each entry of the other argument belongs.
    """

    quantiles: Array

    @classmethod
    def estimate(cls, residuals: Array, is_counted: Mask) -> "ResidualDistribution":
        """Estimate Q from the counted entries of (chains, rows), and scale it to mean 0 and variance 1."""
        count = is_counted.sum(axis=1, keepdims=True)
        # The entries that are not counted sort to the end, where no rank reaches them.
        ordered = np.sort(np.where(is_counted, residuals, np.inf), axis=1)
        # The residual of rank i = 0, 1, … is the quantile at (i + ½) / count, so the data cover scores up to this.
        largest_score = -ndtri(0.5 / np.maximum(count, 1))
        inner_scores = np.clip(_SCORES, -largest_score, largest_score)
        ranks = np.clip(ndtr(inner_scores) * count - 0.5, 0, np.maximum(count - 1, 0))
        below = np.take_along_axis(ordered, np.floor(ranks).astype(np.intp), 1)
        above = np.take_along_axis(ordered, np.ceil(ranks).astype(np.intp), 1)
        # Only a chain with no counted entry picks up an infinity. Its Q is then that of a normal.
        below, above = np.nan_to_num([below, above], posinf=0.0)
        empirical = _standardise(below + (above - below) * (ranks % 1))
        # Beyond the covered scores, Q goes on with slope 1.
        with_normal_tails = empirical + _SCORES - inner_scores
        return cls(_standardise(with_normal_tails + _LEAST_SLOPE * _SCORES))

    def quantile(self, scores: Array, chain_ids: Indices) -> Array:
        """Return Q(z) for normal scores z, by linear interpolation."""
        # The fractional index into `_SCORES` stops just short of the last, so that `left + 1` is valid.
        places = np.clip((scores - _SCORES[0]) / _SCORE_SPACING, 0, len(_SCORES) - 1.000001)
        left = places.astype(np.intp)
        quantiles = self.quantiles.ravel()
        below = quantiles[chain_ids * len(_SCORES) + left]
        above = quantiles[chain_ids * len(_SCORES) + left + 1]
        return below + (above - below) * (places - left)

    def normal_scores(self, residuals: Array, chain_ids: Indices) -> Array:
        """Return the inverse of `quantile`."""
        return self._interpolate(residuals, chain_ids, np.broadcast_to(_SCORES, self.quantiles.shape))

    def log_density(self, residuals: Array, chain_ids: Indices) -> Array:
        """Return the smoothed log density, up to a constant.

        Beyond the tabulated quantiles it falls linearly, with the slope of a normal log density at the last score. A
        Markov step can then still tell which of two extreme residuals is the less extreme.
        """
        low = self.quantiles[:, 0][chain_ids]
        high = self.quantiles[:, -1][chain_ids]
        excess = np.abs(residuals - residuals.clip(low, high))
        return self._interpolate(residuals, chain_ids, self._knot_log_densities) - _SCORES[-1] * excess

    @cached_property
    def _knot_log_densities(self) -> Array:
        """The values of log φ(z) − log Q′(z) at the scores, up to a constant. Odd reflection extends Q at its ends."""
        width = _SMOOTHING_KNOTS
        padded = np.pad(self.quantiles, [(0, 0), (width, width)], "reflect", reflect_type="odd")
        return -(_SCORES**2) / 2 - np.log(padded[:, 2 * width :] - padded[:, : -2 * width])

    def _interpolate(self, residuals: Array, chain_ids: Indices, knot_values: Array) -> Array:
        """Interpolate a function of the residual that is tabulated at each chain's quantiles."""
        low = self.quantiles[:, 0]
        high = self.quantiles[:, -1]
        # Each chain's quantiles are shifted to start 1 above the previous chain's, so that one `interp` serves all.
        shifts = np.cumsum(high - low + 1) - high
        shifted = residuals.clip(low[chain_ids], high[chain_ids]) + shifts[chain_ids]
        return np.interp(shifted, (self.quantiles + shifts[:, None]).ravel(), knot_values.ravel())


def _standardise(quantiles: Array) -> Array:
    """Give each chain's Q(z) mean 0 and variance 1, for standard normal z."""
    centred = quantiles - (quantiles @ _SCORE_PROBABILITIES)[:, None]
    return centred / np.maximum(np.sqrt(centred**2 @ _SCORE_PROBABILITIES), np.finfo(float).tiny)[:, None]
