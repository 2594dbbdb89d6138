"""The range in which a numeric column's imputed values may fall.

A draw that is clipped to the observed range, against what a correlated column says, becomes an outlier of high
leverage. So an end of the range is a hard limit only if the user declared it or the data show it.
"""

from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.checks import Array

# A transform is tabulated on a grid, and more knots make it more exact but slower to apply. The grid has this many
# evenly spaced knots in the observed range...
_EVEN_KNOTS = 200
# ...knots beyond each end of that range, at these multiples of its width...
_WIDTHS_BEYOND = np.geomspace(1e-3, 10, 40)
# ...and knots at these fractions of the observed value that is nearest to 0.
_FRACTIONS_TOWARDS_ZERO = np.geomspace(1e-3, 1, 30)


@dataclass(frozen=True)
class ValueRange:
    """One column's limits, each a pair (low, high) in its own units.

    No imputed value passes `hard_limits`. `soft_limits` is the observed range, except where the user gave bounds. A
    value may pass it if its row's prediction points there (`clip_soft`). `is_declared` says that the user gave
    limits, so that none is guessed.
    """

    soft_limits: Array
    hard_limits: Array
    is_integer: bool
    is_declared: bool

    def grid(self, observed: Array) -> Array:
        """Return knots for a transform: the `observed` values, given in order, and more within the hard limits."""
        least = observed[0]
        greatest = observed[-1]
        between = np.linspace(least, greatest, _EVEN_KNOTS)
        distances = (greatest - least) * _WIDTHS_BEYOND
        finite_limits = self.hard_limits[np.isfinite(self.hard_limits)]
        # A formula's logarithm or root is steepest between the values and 0.
        near_zero = observed[np.abs(observed).argmin()] * _FRACTIONS_TOWARDS_ZERO
        knots = np.concatenate([between, least - distances, greatest + distances, finite_limits, near_zero])
        return np.union1d(observed, knots.clip(*self.hard_limits))

    def clip_hard(self, draws: Array) -> Array:
        """Clip draws to the hard limits, and round them if the column holds integers."""
        low, high = self.hard_limits
        if not self.is_integer:
            return draws.clip(low, high)
        # Adding 0 turns -0.0 into 0.0.
        return np.round(draws).clip(np.ceil(low), np.floor(high)) + 0.0

    def clip_soft(self, draws: Array, likely_low: Array, likely_high: Array) -> Array:
        """Clip draws to the soft limits, and then to the hard ones.

        Each draw's prediction interval is from `likely_low` to `likely_high`. A soft limit that it reaches is lifted.
        """
        low, high = self.soft_limits
        floors = np.where(likely_low > low, low, -np.inf)
        ceilings = np.where(likely_high < high, high, np.inf)
        return self.clip_hard(draws.clip(floors, ceilings))
