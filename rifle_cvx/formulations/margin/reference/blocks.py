"""CVXPY building blocks for a linear score v'x whose moments are uncertain."""

from collections.abc import Callable
from typing import NamedTuple, cast

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx.losses.builtin import logistic
from rifle_cvx.losses.expectation import ConvexLoss, Logistic, density, normal_nodes
from rifle_cvx.losses.loss import Loss
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.covariances import Covariances


class Bound(NamedTuple):
    """An expression that is at least some quantity under the constraints, and equal to it when minimised."""

    value: cp.Expression
    constraints: list[cp.Constraint]


def worst_mean(mean: Box, v: cp.Expression) -> cp.Expression:
    """The least of v'μ over the box, which is concave: μ₀'v − ρ'|v|. The greatest is −worst_mean(mean, −v)."""
    return mean.center @ v - mean.half_width @ cp.abs(v) if mean.half_width.any() else mean.center @ v


def worst_deviation(covariance: Box | Covariances | ArrayLike, v: cp.Expression) -> Bound:
    """The greatest sqrt(v'Σv).

    Over a finite set of Σᵢ = LᵢLᵢ':  t ≥ ‖Lᵢ'v‖.
    Over the PSD matrices of a box:  [[G, v], [v', t]] ⪰ 0 and ⟨Σ₀, G⟩ + ⟨R, |G|⟩ ≤ t.
    """
    t = cp.Variable(name="deviation")
    if not isinstance(covariance, Box):
        matrices = (covariance if isinstance(covariance, Covariances) else Covariances(covariance)).matrices
        return Bound(t, [cp.SOC(t, root_of(matrix).T @ v) for matrix in matrices])
    G = cp.Variable(covariance.center.shape, symmetric=True, name="G")
    bordered = cp.bmat([[G, v[:, None]], [v[None, :], cp.reshape(t, (1, 1), order="C")]])
    cost = cp.sum(cp.multiply(covariance.center, G) + cp.multiply(covariance.half_width, cp.abs(G)))
    return Bound(t, [bordered >> 0, cost <= t])


def normal_loss(loss: ConvexLoss, mean: cp.Expression, deviation: cp.Expression, *, nodes: int = 40) -> Bound:
    """Nearly E loss(mean + deviation·z), which no cone states exactly. Both arguments are affine.

    For a piecewise-linear loss, each kink at c adds E (c − u)₊ = max over k of Φ(k)(c − m) + φ(k)s. That is
    taken over 16·`nodes` values of k, so it is a lower bound. Any other loss is summed over Gauss–Hermite nodes,
    16 times as many if it has pieces. `solve` goes on from here to the true expectation.
    """
    pieces = None if isinstance(loss, Logistic) else cast(Loss, loss).piecewise
    if pieces and pieces.is_linear:
        k = np.sqrt(3) * ndtri(np.linspace(0, 1, 16 * nodes + 1))
        kinks = [cp.max(ndtr(k) * (knot - mean) + density(k) * deviation) for knot in pieces.knots]
        line = pieces.terms[-1, 0] + pieces.terms[-1, 1] * mean
        return Bound(
            sum((turn * kink for turn, kink in zip(np.diff(pieces.terms[:, 1]), kinks, strict=True)), line), []
        )
    z, masses = normal_nodes(16 * nodes if pieces and len(pieces.knots) else nodes)
    u = cp.Variable(len(z), name="margin")
    return Bound(masses @ expression_of(loss)(u), [u == mean + deviation * z])


def expression_of(loss: ConvexLoss) -> Callable[[cp.Expression], cp.Expression]:
    return logistic if isinstance(loss, Logistic) else cast(Loss, loss).expression


def distribution_free_loss(loss: ConvexLoss, mean: cp.Expression, deviation: cp.Expression) -> Bound:
    """The greatest E maxₖ(aₖu + bₖ) over all u with this mean m and deviation t. Both are affine.

    It is the least α + γ with [[γ, (β − aₖt)/2], [·, α − aₖm − bₖ]] ⪰ 0 for each k.
    """
    alpha, beta, gamma = (cp.Variable(name=name) for name in ("alpha", "beta", "gamma"))
    constraints = []
    for a, b in zip(*loss.pieces(), strict=True):
        corner = (beta - a * deviation) / 2
        constraints.append(cp.bmat([[gamma, corner], [corner, alpha - a * mean - b]]) >> 0)
    return Bound(alpha + gamma, constraints)


def root_of(matrix: Array) -> Array:
    """L with LL' = matrix, and at least one column."""
    factor = positive_factor(matrix)
    return factor if factor.size else np.zeros((len(matrix), 1))
