"""Where a column's random draws may fall.

A draw that is clipped to the observed range, against what a correlated column says, becomes an outlier of high
leverage. So an end of the range is firm only where something shows that it is a real one.
"""

from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.checks import Array

_BEYOND = np.geomspace(1e-3, 10, 40)
_TOWARDS_ZERO = np.geomspace(1e-3, 1, 30)


@dataclass(frozen=True)
class Range:
    """One column's limits, in its own units. `is_declared` says that the user gave them, so that none is guessed."""

    usual: Array
    firm: Array
    is_whole: bool
    is_declared: bool

    def grid(self, seen: Array) -> Array:
        """Knots for a transform: the sorted values seen, and more between and beyond them."""
        steps, ends = (seen[-1] - seen[0]) * _BEYOND, self.firm[np.isfinite(self.firm)]
        more = np.concatenate([np.linspace(seen[0], seen[-1], 200), seen[0] - steps, seen[-1] + steps, ends])
        # A formula's logarithm or root is steepest between the values and 0.
        near_zero = seen[np.abs(seen).argmin()] * _TOWARDS_ZERO
        return np.union1d(seen, np.append(more, near_zero).clip(*self.firm))

    def kept(self, draws: Array) -> Array:
        low, high = self.firm
        return np.round(draws).clip(np.ceil(low), np.floor(high)) + 0.0 if self.is_whole else draws.clip(low, high)

    def settled(self, draws: Array, lowest: Array, highest: Array) -> Array:
        """Draws pass the usual limits only in rows whose likely values, `lowest` to `highest`, reach them."""
        low, high = self.usual
        return self.kept(draws.clip(np.where(lowest > low, low, -np.inf), np.where(highest < high, high, np.inf)))
