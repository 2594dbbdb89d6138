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
from rifle_cvx.losses.expectation import ConvexLoss, Logistic, normal_density, normal_nodes
from rifle_cvx.losses.loss import Loss
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.covariances import Covariances

# A kink spoils the fast convergence of quadrature, so a loss with kinks gets this many times the nodes.
_KINK_NODE_FACTOR = 16


class EpigraphForm(NamedTuple):
    """A convex function in epigraph form.

    Attributes
    ----------
    value : cvxpy.Expression
        It is at least the function under the constraints, and equal to it when minimised.
    constraints : list of cvxpy.Constraint
        The constraints to add to any problem that uses `value`.
    """

    value: cp.Expression
    constraints: list[cp.Constraint]


def worst_mean(mean: Box, v: cp.Expression) -> cp.Expression:
    """State the least of v'μ over a box of means. The greatest is ``-worst_mean(mean, -v)``.

    Parameters
    ----------
    mean : Box
        The box, with centre μ₀ and half-widths ρ.
    v : cvxpy.Expression
        An affine vector.

    Returns
    -------
    cvxpy.Expression
        The concave expression μ₀'v − ρ'|v|.
    """
    if not mean.half_width.any():
        return mean.center @ v
    return mean.center @ v - mean.half_width @ cp.abs(v)


def worst_deviation(covariance: Box | Covariances | ArrayLike, v: cp.Expression) -> EpigraphForm:
    """State the greatest standard deviation √(v'Σv) over a set of covariances.

    Parameters
    ----------
    covariance : Box, Covariances or array_like
        A box, whose positive semidefinite matrices are the set, or a finite set.
    v : cvxpy.Expression
        An affine vector.

    Returns
    -------
    EpigraphForm
        A variable t as `value`, and the `constraints` that keep it above the deviation.

    Notes
    -----
    Over a finite set of Σᵢ = LᵢLᵢ', the constraints are t ≥ ‖Lᵢ'v‖. Over a box with centre Σ₀ and half-widths R, they
    are [[G, v], [v', t]] ⪰ 0 and ⟨Σ₀, G⟩ + ⟨R, |G|⟩ ≤ t.
    """
    t = cp.Variable(name="deviation")
    if not isinstance(covariance, Box):
        finite_set = covariance if isinstance(covariance, Covariances) else Covariances(covariance)
        return EpigraphForm(t, [cp.SOC(t, covariance_factor(matrix).T @ v) for matrix in finite_set.matrices])
    G = cp.Variable(covariance.center.shape, symmetric=True, name="G")
    bordered = cp.bmat([[G, v[:, None]], [v[None, :], cp.reshape(t, (1, 1), order="C")]])
    support = cp.sum(cp.multiply(covariance.center, G) + cp.multiply(covariance.half_width, cp.abs(G)))
    return EpigraphForm(t, [bordered >> 0, support <= t])


def normal_loss(loss: ConvexLoss, mean: cp.Expression, deviation: cp.Expression, *, nodes: int = 40) -> EpigraphForm:
    """State an approximation of E loss(mean + deviation·z) for a standard normal z, which no cone states exactly.

    Parameters
    ----------
    loss : Loss
        The convex loss.
    mean, deviation : cvxpy.Expression
        The margin's mean m and standard deviation s. Both are affine.
    nodes : int, default 40
        The order of the approximation.

    Returns
    -------
    EpigraphForm
        The expected loss as `value`, and its `constraints`.

    Notes
    -----
    For a piecewise-linear loss, each kink at c adds its jump in slope times E (c − u)₊, which is the maximum over k of
    Φ(k)(c − m) + φ(k)s, with the normal distribution function Φ and density φ. Only a grid of about 16·`nodes` values
    of k is used, so it is a lower bound. Any other loss is summed over Gauss–Hermite nodes, 16 times as many if it has
    knots. `solve` starts from this approximation, and refines it to the true expectation.
    """
    pieces = None if isinstance(loss, Logistic) else cast(Loss, loss).piecewise
    if pieces and pieces.is_linear:
        intercepts, slopes, _ = pieces.terms.T
        # Quantiles of N(0, 3). The ends, k = ∓∞, give the asymptotes 0 and c − m.
        k = np.sqrt(3) * ndtri(np.linspace(0, 1, _KINK_NODE_FACTOR * nodes + 1))
        # Start from the rightmost piece. Each knot corrects it on the knot's left.
        total = intercepts[-1] + slopes[-1] * mean
        for knot, slope_jump in zip(pieces.knots, np.diff(slopes), strict=True):
            total = total + slope_jump * cp.max(ndtr(k) * (knot - mean) + normal_density(k) * deviation)
        return EpigraphForm(total, [])
    z, masses = normal_nodes(_KINK_NODE_FACTOR * nodes if pieces and len(pieces.knots) else nodes)
    u = cp.Variable(len(z), name="margin")
    return EpigraphForm(masses @ expression_of(loss)(u), [u == mean + deviation * z])


def expression_of(loss: ConvexLoss) -> Callable[[cp.Expression], cp.Expression]:
    """Return the function that states the loss in CVXPY. `Logistic` carries none, so that it loads without CVXPY."""
    return logistic if isinstance(loss, Logistic) else cast(Loss, loss).expression


def distribution_free_loss(loss: ConvexLoss, mean: cp.Expression, deviation: cp.Expression) -> EpigraphForm:
    """State the greatest expected loss over all distributions with a given mean and standard deviation.

    Parameters
    ----------
    loss : Loss
        A piecewise-linear loss, maxₖ(aₖu + bₖ).
    mean, deviation : cvxpy.Expression
        The margin's mean m and standard deviation t. Both are affine.

    Returns
    -------
    EpigraphForm
        The worst-case expected loss as `value`, and its `constraints`.

    Notes
    -----
    This is the dual of the moment problem: the least α + γ with [[γ, (β − aₖt)/2], [·, α − aₖm − bₖ]] ⪰ 0 for each k.
    """
    alpha = cp.Variable(name="alpha")
    beta = cp.Variable(name="beta")
    gamma = cp.Variable(name="gamma")
    slopes, intercepts = loss.pieces()
    constraints = []
    for a, b in zip(slopes, intercepts, strict=True):
        off_diagonal = (beta - a * deviation) / 2
        constraints.append(cp.bmat([[gamma, off_diagonal], [off_diagonal, alpha - a * mean - b]]) >> 0)
    return EpigraphForm(alpha + gamma, constraints)


def covariance_factor(matrix: Array) -> Array:
    """Return L with LL' = matrix, and at least one column."""
    factor = positive_factor(matrix)
    return factor if factor.size else np.zeros((len(matrix), 1))
