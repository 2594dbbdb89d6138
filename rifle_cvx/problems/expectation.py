"""The expected loss of a margin with a given mean and deviation, without sampling."""

from functools import cache
from typing import Protocol

import numpy as np
from scipy.special import entr, expit, roots_hermitenorm

from rifle_cvx.support.checks import Array

_NEGLIGIBLE_MASS = 1e-11


class ConvexLoss(Protocol):
    """What a certificate needs of a loss. `rifle_cvx.Loss` derives it from one CVXPY expression."""

    name: str

    @property
    def decreasing(self) -> bool: ...

    def __call__(self, points: Array) -> Array: ...

    def tangents(self, points: Array, slopes: Array | None = None) -> tuple[Array, Array]:
        """Slopes and intercepts of lines below the loss that touch it near `points`, with `slopes` as a hint."""
        ...

    def pieces(self) -> tuple[Array, Array]:
        """Slopes and intercepts of the lines whose maximum is the loss. Raises if there are none."""
        ...


class Logistic:
    """log(1 + exp(−u)) in closed form: the loss that the hand-written solvers minimise."""

    name = "logistic"

    @property
    def decreasing(self) -> bool:
        return True

    def __call__(self, points: Array) -> Array:
        return np.logaddexp(0.0, -np.asarray(points))

    def tangents(self, points: Array, slopes: Array | None = None) -> tuple[Array, Array]:
        chance = expit(-points) if slopes is None else np.clip(-slopes, 0.0, 1.0)
        return -chance, entr(chance) + entr(1 - chance)

    def pieces(self) -> tuple[Array, Array]:
        raise ValueError("the worst case over all distributions needs a piecewise-linear loss, and 'logistic' is not")

    def __repr__(self) -> str:
        return "Loss('logistic')"


@cache
def normal_nodes(count: int) -> tuple[Array, Array]:
    """Gauss–Hermite nodes and masses for a standard normal, less the far nodes that carry no mass."""
    nodes, masses = roots_hermitenorm(count)
    kept = masses > _NEGLIGIBLE_MASS * masses.sum()
    nodes, masses = nodes[kept], masses[kept] / masses[kept].sum()
    nodes.flags.writeable = masses.flags.writeable = False
    return nodes, masses


def worst_expectation(pieces: tuple[Array, Array], mean: float, deviation: float) -> float:
    """The largest expected loss over all distributions with this mean and deviation, rounded up.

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
