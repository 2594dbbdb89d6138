"""The expected loss of a margin with a given mean m and standard deviation s, without sampling.

For a normal margin it is F(m, s) = E loss(m + s·z), with z standard normal. This module has the protocol by which a
loss supplies F, the closed form for the logistic loss, and Gauss–Hermite quadrature. For a margin of any distribution,
`worst_expectation` gives the largest expected loss. This module does not load CVXPY.
"""

from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import entr, erfcx, expit, ndtr, roots_hermitenorm

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON

# A quadrature node with less mass than this costs an evaluation and changes little.
_NEGLIGIBLE_MASS = 1e-11
# The normal density underflows just beyond this many deviations.
MAX_Z = 37.5
# Each refinement narrows the search for the worst distribution by 2/17, so these leave about 1e-13 of the interval.
_GRID_POINTS = 18
_N_REFINEMENTS = 14


class NormalExpectation(NamedTuple):
    """Bounds on the convex function F(m, s) = E loss(m + s·z) for a standard normal z, at n points (m, s).

    Attributes
    ----------
    value : ndarray of shape (n,)
        The best estimate of F.
    upper : ndarray of shape (n,)
        A proved upper bound on F.
    planes : ndarray of shape (n, 3)
        Rows (c, a, b) of supporting planes: F ≥ c + a·m + b·s everywhere, nearly with equality at the row's point.
    errors : ndarray of shape (n, 3)
        How far c, a and b may have to move for that inequality to hold exactly.
    """

    value: Array
    upper: Array
    planes: Array
    errors: Array


class ConvexLoss(Protocol):
    """What a certificate needs of a loss. `rifle_cvx.Loss` derives it from one CVXPY expression."""

    name: str

    @property
    def decreasing(self) -> bool:
        """Whether the loss is proved never to rise."""
        ...

    @property
    def nonnegative(self) -> bool:
        """Whether the loss is proved never to be below 0."""
        ...

    @property
    def least(self) -> float:
        """The loss's infimum, or a little more. It may be −∞."""
        ...

    def __call__(self, points: Array) -> Array:
        """Return the loss at each point."""
        ...

    def normal(self, means: Array, deviations: Array, accuracy: Array | float) -> NormalExpectation:
        """Return expectations under normal margins, with bounds that aim to be within the relative `accuracy`."""
        ...

    def pieces(self) -> tuple[Array, Array]:
        """Return the slopes and intercepts of the lines whose maximum is the loss, or raise if there are none."""
        ...


def normal_density(z: Array) -> Array:
    """Return the standard normal density φ(z)."""
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _alternating_weights(order: int) -> Array:
    """Return coefficients w with 1/(1 + x) ≈ Σ wₖxᵏ on [0, 1], to a relative 2/5.8^order.

    This is Chebyshev acceleration of the alternating series 1 − x + x² − …: the coefficients
    are those of (1 − T(x)/T(−1))/(1 + x), for the Chebyshev polynomial T of [0, 1].
    """
    # These are the absolute values of T's coefficients, by rising power, as exact integers.
    sizes = [1]
    for k in range(order):
        sizes.append(sizes[-1] * 2 * (order + k) * (order - k) // ((2 * k + 1) * (k + 1)))
    return np.array([(-1) ** k * sum(sizes[k + 1 :]) / sum(sizes) for k in range(order)])


# With 24 terms, the series' error is below the rounding of a double.
LOGISTIC_WEIGHTS = _alternating_weights(24)
_ORDERS = np.arange(1.0, len(LOGISTIC_WEIGHTS) + 1)
# The three columns weigh exp(−k|u|) in the series of the loss, of its slope, and of its curvature.
_SERIES = LOGISTIC_WEIGHTS[:, None] * _ORDERS[:, None] ** np.array([-1, 0, 1])
# The signs of u on the two half-lines, on an axis before those of the points and the orders k.
_HALF_LINE_SIGNS = np.array([1.0, -1.0])[:, None, None]


class Logistic:
    """The logistic loss log(1 + exp(−u)), with its normal expectation in closed form. It needs no CVXPY."""

    name = "logistic"
    decreasing = True
    nonnegative = True
    least = 0.0

    def __call__(self, points: Array) -> Array:
        """Return the loss at each point."""
        return np.logaddexp(0.0, -np.asarray(points))

    def normal(self, means: Array, deviations: Array, accuracy: Array | float) -> NormalExpectation:
        """Return expectations under normal margins, exact to rounding whatever the `accuracy`.

        The loss is (−u)₊ + log(1 + exp(−|u|)). The logarithm is a short series in exp(−|u|), and each term has a
        closed-form expectation on either side of 0. By Stein's lemma, the slope in s is s·E loss''(u).
        """
        s = np.maximum(deviations, 1e-100)
        z = means / s
        gaussian = np.exp(-z * z / 2)
        terms_above, terms_below = _exponential_moments(means, s, gaussian)
        value_above, slope_above, curvature_above = (terms_above @ _SERIES).T
        value_below, slope_below, curvature_below = (terms_below @ _SERIES).T
        negative_mass = ndtr(-z)
        density_term = s * gaussian / np.sqrt(2 * np.pi)
        value = density_term - means * negative_mass + value_above + value_below
        mean_slope = slope_below - slope_above - negative_mass
        deviation_slope = s * (curvature_above + curvature_below)
        constant = value - mean_slope * means - deviation_slope * s

        value_size, slope_size, curvature_size = ((terms_above + terms_below) @ np.abs(_SERIES)).T
        # An exponential's relative error is its argument's absolute one.
        rounding = EPSILON * (32 + np.minimum(z * z, MAX_Z**2))
        value_error = rounding * (density_term + np.abs(means) * negative_mass + value_size)
        mean_slope_error = rounding * (negative_mass + slope_size)
        deviation_slope_error = rounding * s * curvature_size
        constant_error = value_error + (mean_slope_error * np.abs(means) + deviation_slope_error * s)
        return NormalExpectation(
            value=value,
            upper=value + value_error,
            planes=np.array([constant, mean_slope, deviation_slope]).T,
            errors=np.array([constant_error, mean_slope_error, deviation_slope_error]).T,
        )

    def tangents(self, points: Array, slopes: Array | None = None) -> tuple[Array, Array]:
        """Return the slopes and intercepts of tangents. The tangent of slope −p has p's entropy as its intercept."""
        probability = expit(-points) if slopes is None else np.clip(-slopes, 0.0, 1.0)
        return -probability, entr(probability) + entr(1 - probability)

    def pieces(self) -> tuple[Array, Array]:
        """Raise `ValueError`, since the loss is not piecewise linear."""
        raise ValueError("the worst case over all distributions needs a piecewise-linear loss, and 'logistic' is not")

    def __repr__(self) -> str:
        return "Loss('logistic')"


def _exponential_moments(means: Array, s: Array, gaussian: Array) -> Array:
    """Return E exp(−k|u|) over u > 0 and over u < 0, indexed by side, point and k. `gaussian` is exp(−m²/2s²).

    Over u > 0 it is exp(k²s²/2 − km)·Φ(−x), with x = ks − m/s. The scaled function erfcx keeps that from overflowing.
    """
    ks = s[:, None] * _ORDERS
    signed_means = _HALF_LINE_SIGNS * means[:, None]
    x = ks - signed_means / s[:, None]
    smaller_tail = gaussian[:, None] / 2 * erfcx(np.abs(x) / np.sqrt(2))
    whole_line = np.exp(np.minimum(ks * ks / 2 - signed_means * _ORDERS, 0.0))
    return np.where(x > 0, smaller_tail, whole_line - smaller_tail)


def expectation_hessian(loss: ConvexLoss, mean: float, deviation: float) -> Array:
    """Estimate the Hessian of F in (m, s), which is E loss''·(1, z)(1, z)'. It guides solvers, and proves nothing."""
    # Second differences on a grid of step 1/64 stand for loss'', so that a kink counts too.
    z, step = np.linspace(-24, 24, 3073, retstep=True)
    with np.errstate(invalid="ignore", over="ignore"):
        curvatures = np.diff(loss(mean + deviation * z), 2) * normal_density(z[1:-1]) / (step * deviation**2)
    curvatures = np.where(np.isfinite(curvatures), np.maximum(curvatures, 0.0), 0.0)
    powers = np.array([np.ones(len(curvatures)), z[1:-1]])
    return powers * curvatures @ powers.T


@cache
def normal_nodes(count: int) -> tuple[Array, Array]:
    """Return Gauss–Hermite nodes and masses for a standard normal, less the far nodes that carry no mass."""
    nodes, masses = roots_hermitenorm(count)
    kept = masses > _NEGLIGIBLE_MASS * masses.sum()
    nodes = nodes[kept]
    masses = masses[kept] / masses[kept].sum()
    nodes.flags.writeable = False
    masses.flags.writeable = False
    return nodes, masses


def worst_expectation(pieces: tuple[Array, Array], mean: float, deviation: float) -> float:
    """Return the largest expected loss over all distributions with this mean and deviation, to about 13 digits.

    By the duality of the moment problem, it is the least γ + α for which the parabola γz² + βz + α lies above each
    piece. Here z is the standardised margin, and the piece h + g·z needs α ≥ h + (g − β)²/4γ. Given γ, the best β is at
    a piece's own slope, or where two pieces need the same α. What remains is convex in γ, and is minimised by refining
    a grid. `pieces` holds the slopes and the intercepts of the lines whose maximum is the loss.
    """
    slopes_in_u, intercepts = pieces
    # The pieces as functions of z = (u − mean) / deviation.
    slopes = slopes_in_u * deviation
    heights = slopes_in_u * mean + intercepts
    span = float(np.ptp(slopes))
    if span <= 1e-150:
        return float(heights.max())
    i, j = np.triu_indices(len(slopes), 1)
    low, high = 0.0, span / 2
    for _ in range(_N_REFINEMENTS):
        grid = np.linspace(low, high, _GRID_POINTS)
        gamma = grid[1:-1, None]
        ties = (slopes[i] + slopes[j]) / 2 + 2 * gamma * (heights[i] - heights[j]) / (slopes[i] - slopes[j])
        betas = np.hstack([np.tile(slopes, (len(gamma), 1)), np.clip(ties, slopes.min(), slopes.max())])
        alphas_by_piece = heights + (slopes - betas[..., None]) ** 2 / (4 * gamma[..., None])
        totals = gamma[:, 0] + alphas_by_piece.max(axis=2).min(axis=1)
        best = int(np.argmin(totals))
        # `totals` skips the grid's first point, so these are the two neighbours of the best γ.
        low, high = grid[best], grid[best + 2]
    return float(totals[best])
