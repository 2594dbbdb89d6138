"""The expected loss of a margin with a given mean m and deviation s, without sampling."""

from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import entr, erfcx, expit, ndtr, roots_hermitenorm

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON

_NEGLIGIBLE_MASS = 1e-11
# The normal density underflows just beyond this many deviations.
FAR = 37.5


class Expected(NamedTuple):
    """F(m, s) = E loss(m + s·z) for a standard normal z, with one row for each point.

    F is about `value`, and at most `upper`. It is convex, and a row (c, a, b) of `planes` nearly touches it at
    the point: F ≥ c + a·m + b·s everywhere, once c, a and b are moved by no more than their `errors`.
    """

    value: Array
    upper: Array
    planes: Array
    errors: Array


class ConvexLoss(Protocol):
    """What a certificate needs of a loss. `rifle_cvx.Loss` derives it from one CVXPY expression."""

    name: str

    @property
    def decreasing(self) -> bool: ...

    @property
    def nonnegative(self) -> bool: ...

    @property
    def least(self) -> float:
        """The loss's infimum, or a little more. It may be −∞."""
        ...

    def __call__(self, points: Array) -> Array: ...

    def normal(self, means: Array, deviations: Array, accuracy: Array | float) -> Expected:
        """Expectations under normal margins, with bounds that aim to be within the relative `accuracy`."""
        ...

    def pieces(self) -> tuple[Array, Array]:
        """Slopes and intercepts of the lines whose maximum is the loss. Raises if there are none."""
        ...


def density(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _alternating_weights(order: int) -> Array:
    """Coefficients w with 1/(1 + x) ≈ Σ wₖxᵏ on [0, 1], to a relative 2/5.8^order.

    They are those of (1 − T(x)/T(−1))/(1 + x), for the Chebyshev polynomial T of [0, 1].
    """
    sizes = [1]
    for k in range(order):
        sizes.append(sizes[-1] * 2 * (order + k) * (order - k) // ((2 * k + 1) * (k + 1)))
    return np.array([(-1) ** k * sum(sizes[k + 1 :]) / sum(sizes) for k in range(order)])


LOGISTIC_WEIGHTS = _alternating_weights(24)
_ORDERS = np.arange(1.0, len(LOGISTIC_WEIGHTS) + 1)
_SERIES = LOGISTIC_WEIGHTS[:, None] * _ORDERS[:, None] ** np.array([-1, 0, 1])
_SIDES = np.array([1.0, -1.0])[:, None, None]


class Logistic:
    """log(1 + exp(−u)) in closed form: the loss that the hand-written solvers minimise."""

    name = "logistic"
    decreasing = nonnegative = True
    least = 0.0

    def __call__(self, points: Array) -> Array:
        return np.logaddexp(0.0, -np.asarray(points))

    def normal(self, means: Array, deviations: Array, accuracy: Array | float) -> Expected:
        """The loss is (−u)₊ + log(1 + exp(−|u|)). The logarithm is a short series in exp(−|u|), exact to
        rounding, and each term has a closed-form expectation on either side of 0.
        """
        s = np.maximum(deviations, 1e-100)
        z, steps, sided = means / s, s[:, None] * _ORDERS, _SIDES * means[:, None]
        x = steps - sided / s[:, None]
        bell = np.exp(-z * z / 2)
        near = bell[:, None] / 2 * erfcx(np.abs(x) / np.sqrt(2))
        terms = np.where(x > 0, near, np.exp(np.minimum(steps * steps / 2 - sided * _ORDERS, 0.0)) - near)
        (above, below), sizes = terms @ _SERIES, (terms[0] + terms[1]) @ np.abs(_SERIES)
        wrong, edge = ndtr(-z), s * bell / np.sqrt(2 * np.pi)
        value = edge - means * wrong + above[:, 0] + below[:, 0]
        a, b = below[:, 1] - above[:, 1] - wrong, s * (above[:, 2] + below[:, 2])
        # An exponential's relative error is its argument's absolute one.
        rounding = EPSILON * (32 + np.minimum(z * z, FAR**2))
        error = rounding * (edge + np.abs(means) * wrong + sizes[:, 0])
        errors = np.array([error, rounding * (wrong + sizes[:, 1]), rounding * s * sizes[:, 2]])
        errors[0] += errors[1] * np.abs(means) + errors[2] * s
        return Expected(value, value + error, np.array([value - a * means - b * s, a, b]).T, errors.T)

    def tangents(self, points: Array, slopes: Array | None = None) -> tuple[Array, Array]:
        chance = expit(-points) if slopes is None else np.clip(-slopes, 0.0, 1.0)
        return -chance, entr(chance) + entr(1 - chance)

    def pieces(self) -> tuple[Array, Array]:
        raise ValueError("the worst case over all distributions needs a piecewise-linear loss, and 'logistic' is not")

    def __repr__(self) -> str:
        return "Loss('logistic')"


def curvature(loss: ConvexLoss, mean: float, deviation: float) -> Array:
    """About the Hessian of F in (m, s), which is E loss''·(1, z)(1, z)'. It guides solvers, and proves nothing."""
    z, step = np.linspace(-24, 24, 3073, retstep=True)
    with np.errstate(invalid="ignore", over="ignore"):
        bends = np.diff(loss(mean + deviation * z), 2) * density(z[1:-1]) / (step * deviation**2)
    powers = np.array([np.ones(len(bends)), z[1:-1]])
    return powers * np.where(np.isfinite(bends), np.maximum(bends, 0.0), 0.0) @ powers.T


@cache
def normal_nodes(count: int) -> tuple[Array, Array]:
    """Gauss–Hermite nodes and masses for a standard normal, less the far nodes that carry no mass."""
    nodes, masses = roots_hermitenorm(count)
    kept = masses > _NEGLIGIBLE_MASS * masses.sum()
    nodes, masses = nodes[kept], masses[kept] / masses[kept].sum()
    nodes.flags.writeable = masses.flags.writeable = False
    return nodes, masses


def worst_expectation(pieces: tuple[Array, Array], mean: float, deviation: float) -> float:
    """The largest expected loss over all distributions with this mean and deviation, to about 13 digits.

    It is the least γ + α for which the parabola γz² + βz + α lies above each piece. Given γ, the best β
    is at a piece's own slope or where two pieces ask for the same α. The rest is convex in γ.
    """
    slopes, heights = pieces[0] * deviation, pieces[0] * mean + pieces[1]
    span = float(np.ptp(slopes))
    if span <= 1e-150:
        return float(heights.max())
    i, j = np.triu_indices(len(slopes), 1)
    low, high = 0.0, span / 2
    for _ in range(14):
        gammas = np.linspace(low, high, 18)
        gamma = gammas[1:-1, None]
        ties = (slopes[i] + slopes[j]) / 2 + 2 * gamma * (heights[i] - heights[j]) / (slopes[i] - slopes[j])
        betas = np.hstack([np.tile(slopes, (len(gamma), 1)), np.clip(ties, slopes.min(), slopes.max())])
        alphas = (heights + (slopes - betas[..., None]) ** 2 / (4 * gamma[..., None])).max(axis=2).min(axis=1)
        totals = gamma[:, 0] + alphas
        best = int(np.argmin(totals))
        low, high = gammas[best], gammas[best + 2]
    return float(totals[best])
