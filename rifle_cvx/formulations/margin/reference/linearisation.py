"""Choosing the point (m, s) at which the certificate linearises an expected loss.

A conic solver's multipliers are more accurate than its point. So the point is moved to where the true expected loss
F(m, s) has the slopes that the multipliers give, by solving ∇F(m, s) = slopes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from rifle_cvx._utils.checks import Array
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.losses.expectation import expectation_hessian

# A narrower margin is linearised at this relative deviation, where differences of the loss's values still have digits.
_MIN_DEVIATION = 2e-5
# The start is close, so Newton's method either converges in a few steps or is not worth pursuing.
_MAX_NEWTON_STEPS = 6


@dataclass(frozen=True)
class SlopeMatcher:
    """A search for the point (m, s) at which F has given slopes, in the problem's own units.

    `margin_unit` is the `MarginScaler`'s, and `accuracy` is the relative error allowed to expectations.
    """

    problem: MarginProblem
    margin_unit: float
    accuracy: float

    def usable_point(self, mean: float, deviation: float) -> Array:
        """Return (m, s), with s raised to the least at which slopes can be computed."""
        return np.array([mean, max(deviation, self._min_deviation(mean))])

    def match(self, point: Array, slopes: Array) -> tuple[Array, float]:
        """Return a point near this one with these slopes, and the factor, at most 1, on its slope in s.

        At the least deviation only the slope in m can be matched. The slope in s may then be too large, as at a kink
        with w = 0, and the factor scales it down to the one wanted. Otherwise the factor is 1.
        """
        mean, deviation = point
        if deviation <= self._min_deviation(mean):
            return self._match_mean_slope(mean, deviation, slopes)
        return self._match_by_newton(point, slopes), 1.0

    def _min_deviation(self, mean: float) -> float:
        # A residual may be far smaller than its unit, whereas a classifier's margin is on a scale of 1.
        min_scale = 1e-7 * self.margin_unit if self.problem.residual else 1.0
        return _MIN_DEVIATION * max(abs(mean), min_scale)

    def _slopes_at(self, mean: float, deviation: float) -> Array:
        return self.problem.loss.normal(np.array([mean]), np.array([deviation]), self.accuracy).planes[0, 1:]

    def _match_mean_slope(self, mean: float, deviation: float, slopes: Array) -> tuple[Array, float]:
        """Move only the mean, by Brent's method. The margin is nearly constant, and may sit on a kink of the loss."""
        wanted_mean_slope, wanted_deviation_slope = slopes

        def mismatch(m: float) -> float:
            return self._slopes_at(m, deviation)[0] - wanted_mean_slope

        # Nine deviations away from a kink, its effect on the slope is below rounding.
        low, high = mean - 9 * deviation, mean + 9 * deviation
        low_mismatch = mismatch(low)
        high_mismatch = mismatch(high)
        if low_mismatch < 0 < high_mismatch:
            mean = brentq(mismatch, low, high, xtol=1e-10 * deviation)
        elif high_mismatch - low_mismatch > 1e-2 * abs(wanted_mean_slope):
            # There is a kink, and the wanted slope is that of one of its sides.
            mean = low if abs(low_mismatch) <= abs(high_mismatch) else high
        _, deviation_slope = self._slopes_at(mean, deviation)
        share = min(wanted_deviation_slope / deviation_slope, 1.0) if deviation_slope > 0 else 1.0
        return np.array([mean, deviation]), share

    def _match_by_newton(self, point: Array, slopes: Array) -> Array:
        """Take damped Newton steps, for as long as each halves the mismatch."""
        best_point = point
        best_error = np.inf
        for _ in range(_MAX_NEWTON_STEPS):
            mean, deviation = point
            mismatch = slopes - self._slopes_at(mean, deviation)
            error = np.abs(mismatch).sum()
            if not error < best_error / 2:
                break
            best_point = point
            best_error = error
            hessian = expectation_hessian(self.problem.loss, mean, deviation)
            if error <= self.accuracy * np.abs(slopes).sum() or not 0 < np.trace(hessian) < np.inf:
                break
            # The damping keeps the system solvable where the Hessian is singular.
            step = np.linalg.solve(hessian + 1e-4 * np.trace(hessian) * np.eye(2), mismatch)
            # No step is longer than half the deviation.
            mean, deviation = point + step / max(1.0, 2 * np.abs(step).max() / deviation)
            point = self.usable_point(mean, deviation)
        return best_point
