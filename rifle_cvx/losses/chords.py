"""Two-sided bounds on the normal expectation of any convex loss, from its values.

The chords through a grid of points lie above the loss (the Edmundson–Madansky bound). As a function g of the standard
normal z, with the slope jumps Δₖ at the knots zₖ, they have the expectation::

    E g(z) = g(0) + Σₖ Δₖ·(φ(zₖ) − |zₖ|·Φ(−|zₖ|))

Each chord, lowered by the most that its neighbours let the loss sag below it, is a line below the loss. That gives the
lower bound.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp, ndtr

from rifle_cvx._compat.cvxpy import atom_name
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.losses.expectation import MAX_Z, NormalExpectation, normal_density

# A coarse grid in z finds where the loss is curved. Its step is a power of two, so that 0 is exactly a knot.
_COARSE_STEP = 1 / 16
_COARSE_Z = np.arange(-MAX_Z, MAX_Z + _COARSE_STEP / 2, _COARSE_STEP)
_COARSE_MASSES = normal_density(_COARSE_Z) * _COARSE_STEP
# This limits the time and memory of one expectation. Past it, the bounds are wider than was asked.
_MAX_CELLS = 2_000_000
# The edges of the shells in |z| over which the tails beyond the grid are bounded.
_TAIL_EDGES = np.append(np.geomspace(MAX_Z, 1e4, 60), np.geomspace(1e4, 1e100, 400)[1:])
# These atoms are at most a constant plus the sum of their inputs' absolute values.
_ATOMS_OF_LINEAR_GROWTH = ("pnorm", "log_sum_exp", "max", "min", "norm1", "norm_inf", "sum_largest", "logistic")

# It returns the loss's expression, with its variable set to the given points.
ExpressionAt = Callable[[Array], cp.Expression]


def expectation_by_chords(
    expression_at: ExpressionAt, m: float, s: float, accuracy: float, infimum: float
) -> NormalExpectation:
    """Bound E loss(m + s·z) for one m and s > 0, to about `accuracy` times its height above the loss's `infimum`."""
    coarse_expression = expression_at(m + s * _COARSE_Z)
    coarse_values = np.ravel(coarse_expression.value)
    if not np.isfinite(coarse_values).all():
        infinity = np.array([np.inf])
        return NormalExpectation(infinity, infinity, planes=np.array([[-np.inf, 0, 0]]), errors=np.zeros((1, 3)))
    baseline = infimum if np.isfinite(infimum) else 0.0
    allowed_error = accuracy * _COARSE_MASSES @ np.abs(coarse_values - baseline)
    # Rounding enters through the values, and through the points at which they were taken.
    sensitivities = np.abs(np.gradient(coarse_values, _COARSE_STEP)) * (abs(m) / s + np.abs(_COARSE_Z))
    rounding = 16 * EPSILON * _COARSE_MASSES @ (np.ravel(_size_without_cancellation(coarse_expression)) + sensitivities)

    z = _refined_grid(coarse_values, max(float(allowed_error), float(rounding), 1e-300))
    values = np.ravel(expression_at(m + s * z).value)
    widths = np.diff(z)
    slopes = np.diff(values) / widths
    slope_jumps = np.diff(slopes)
    knots = z[1:-1]
    densities = normal_density(knots)
    tail_masses = ndtr(-np.abs(knots))
    zero_index = int(np.searchsorted(z, 0.0))
    chord_expectation = values[zero_index] + slope_jumps @ (densities - np.abs(knots) * tail_masses)
    # These are E g'(z)/s and E z·g'(z)/s, the slopes of the expectation in m and in s.
    mean_slope = (slopes[zero_index - 1] + slope_jumps @ np.where(knots < 0, -tail_masses, tail_masses)) / s
    deviation_slope = slope_jumps @ densities / s

    # Within a cell, the loss lies above the extensions of the two neighbouring chords.
    positive_jumps = np.maximum(slope_jumps, 1e-300)
    max_sags = widths[1:-1] / (1 / positive_jumps[1:] + 1 / positive_jumps[:-1])
    cell_masses = np.abs(np.diff(tail_masses))
    sag = cell_masses @ max_sags
    constant = chord_expectation - sag - mean_slope * m - deviation_slope * s
    return NormalExpectation(
        # On a smooth stretch, the loss sags by a sixth of `max_sags` on average.
        value=np.array([chord_expectation - sag / 6]),
        upper=np.array([chord_expectation + rounding + _tail_bound(coarse_expression, m, s)]),
        planes=np.array([[constant, mean_slope, deviation_slope]]),
        errors=np.array([[rounding * (2 + abs(m) / s), rounding / s, rounding / s]]),
    )


def values_and_upper_bounds(expression: cp.Expression) -> tuple[Array, Array]:
    """Return the expression's values, and those values rounded up."""
    values = np.ravel(expression.value)
    return values, values + 16 * EPSILON * np.ravel(_size_without_cancellation(expression))


def _refined_grid(coarse_values: Array, allowed_error: float) -> Array:
    """Subdivide the coarse grid, with about the fewest cells that meet the allowed error.

    Cutting a cell into n divides its share of the error by n², so n should go by the cube root of that share.
    """
    weighted_curvatures = np.pad(np.maximum(np.diff(coarse_values, 2), 0.0), 1) * _COARSE_MASSES
    roots = np.cbrt((weighted_curvatures[1:] + weighted_curvatures[:-1]) / 4)
    n_cells = min(roots.sum() * np.sqrt(roots.sum() / allowed_error), _MAX_CELLS)
    counts = 1 + (roots * n_cells / (roots.sum() or 1.0)).astype(np.intp)
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), _COARSE_Z)


def _size_without_cancellation(node: cp.Expression) -> Array:
    """Return the size of the value if none of its outer sums cancelled. Their rounding error goes by that size."""
    if node.is_constant() or isinstance(node, cp.Variable) or not node.is_atom_affine():
        return abs(node.value)
    return np.abs(node.numeric([_size_without_cancellation(argument) for argument in node.args]))


def _tail_bound(expression: cp.Expression, m: float, s: float) -> float:
    """Bound the part of the expectation beyond the grid: over shells, the largest loss times the largest mass."""
    with np.errstate(over="ignore"):
        log_losses = _log_growth_bound(expression, np.log(abs(m) + s * _TAIL_EDGES[1:]))
        # The mass beyond |z| = a is at most 2·exp(−a²/2).
        return 2 * np.exp(logsumexp(log_losses - _TAIL_EDGES[:-1] ** 2 / 2))


def _log_growth_bound(node: cp.Expression, log_radii: Array) -> Array:
    """Return the logarithm of a bound on |expression| while |u| is within each radius, or ∞ if none is known.

    Values cannot tell how the loss grows beyond the last of them, but its expression can.
    """
    if node.is_constant():
        return np.full(len(log_radii), np.log(abs(node.value).max() + 1e-300))
    if isinstance(node, cp.Variable):
        return log_radii
    bounds = np.array([_log_growth_bound(argument, log_radii) for argument in node.args])
    name = atom_name(node)
    match name:
        case "add":
            return np.logaddexp.reduce(bounds)
        case "neg" | "abs" | "maximum" | "minimum" | "vstack" | "hstack" | "reshape" | "transpose":
            return bounds.max(axis=0)
        case "multiply":
            return bounds.sum(axis=0)
        case "mul":
            return bounds.sum(axis=0) + np.log(node.args[0].shape[-1])
        case "div":
            return bounds[0] - np.log(np.abs(node.args[1].value).min())
        case "quad_over_lin" if node.args[1].is_constant():
            return 2 * bounds[0] + np.log(node.args[0].size / np.min(node.args[1].value))
        case "power" if node.p.value >= 0:
            return float(node.p.value) * bounds[0]
        case "huber":
            return 2 * bounds[0]
        case "exp":
            return np.exp(bounds[0])
        case "xexp":
            return np.exp(bounds[0]) + bounds[0]
    if name in _ATOMS_OF_LINEAR_GROWTH or node.is_atom_affine():
        inputs_per_entry = max(argument.size for argument in node.args) / node.size
        return np.logaddexp(0.0, bounds).sum(axis=0) + np.log(max(inputs_per_entry, 1.0))
    return np.full(len(log_radii), np.inf)
