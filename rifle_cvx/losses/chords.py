"""Two-sided bounds on the normal expectation of any convex loss, from its values.

The chords through a grid of points lie above the loss (Edmundson–Madansky), and their expectation has a closed
form. Each chord, lowered by the most that its neighbours let the loss sag, is a line below the loss.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp, ndtr

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.losses.expectation import FAR, density
from rifle_cvx.losses.piecewise import atom_name

_STEP = 1 / 16
_COARSE = np.arange(-FAR, FAR + _STEP / 2, _STEP)
_COARSE_MASSES = density(_COARSE) * _STEP
_MOST_CELLS = 2_000_000
_BEYOND = np.append(np.geomspace(FAR, 1e4, 60), np.geomspace(1e4, 1e100, 400)[1:])
_AT_MOST_LINEAR = ("pnorm", "log_sum_exp", "max", "min", "norm1", "norm_inf", "sum_largest", "logistic")


def between_chords(at: Callable[[Array], cp.Expression], m: float, s: float, accuracy: float, least: float) -> Array:
    """One point's fields of `Expected`, end to end. `at(points)` is the loss's expression with those values."""
    coarse = at(m + s * _COARSE)
    values = np.ravel(coarse.value)
    if not np.isfinite(values).all():
        return np.array([np.inf, np.inf, -np.inf, 0, 0, 0, 0, 0])
    wanted = accuracy * _COARSE_MASSES @ np.abs(values - (least if np.isfinite(least) else 0.0))
    # Rounding in the values, and in the points at which they were taken.
    rises = np.abs(np.gradient(values, _STEP)) * (abs(m) / s + np.abs(_COARSE))
    noise = 16 * EPSILON * _COARSE_MASSES @ (np.ravel(_uncancelled(coarse)) + rises)
    z = _grid(values, max(float(wanted), float(noise), 1e-300))
    values, widths, middle = np.ravel(at(m + s * z).value), np.diff(z), int(np.searchsorted(z, 0.0))
    slopes, knots = np.diff(values) / widths, z[1:-1]
    turns, heights, tails = np.diff(slopes), density(knots), ndtr(-np.abs(knots))
    chords = values[middle] + turns @ (heights - np.abs(knots) * tails)
    a, b = (slopes[middle - 1] + turns @ np.where(knots < 0, -tails, tails)) / s, turns @ heights / s
    turns = np.maximum(turns, 1e-300)
    masses = np.abs(np.diff(tails))
    sag = masses @ (widths[1:-1] / (1 / turns[1:] + 1 / turns[:-1]))
    with np.errstate(over="ignore"):
        beyond = 2 * np.exp(logsumexp(_log_reach(coarse, np.log(abs(m) + s * _BEYOND[1:])) - _BEYOND[:-1] ** 2 / 2))
    # On a smooth stretch the loss sags by a sixth of that allowance, on average.
    plane = [chords - sag - a * m - b * s, a, b]
    return np.array([chords - sag / 6, chords + noise + beyond, *plane, noise * (2 + abs(m) / s), noise / s, noise / s])


def at_points(expression: cp.Expression) -> Array:
    """With no deviation the expectation is the loss itself: its values, and those rounded up, as two columns."""
    values = np.ravel(expression.value)
    return np.column_stack([values, values + 16 * EPSILON * np.ravel(_uncancelled(expression))])


def _grid(values: Array, wanted: float) -> Array:
    """Cutting a cell into n divides its share of the gap by n², so the fewest cuts go by that share's cube root."""
    bends = np.pad(np.maximum(np.diff(values, 2), 0.0), 1) * _COARSE_MASSES
    roots = np.cbrt((bends[1:] + bends[:-1]) / 4)
    cells = min(roots.sum() * np.sqrt(roots.sum() / wanted), _MOST_CELLS)
    counts = 1 + (roots * cells / (roots.sum() or 1.0)).astype(np.intp)
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), _COARSE)


def _uncancelled(node: cp.Expression) -> Array:
    """The size of the value if none of its outer sums cancelled, which is what their rounding goes by."""
    if node.is_constant() or isinstance(node, cp.Variable) or not node.is_atom_affine():
        return abs(node.value)
    return np.abs(node.numeric([_uncancelled(part) for part in node.args]))


def _log_reach(node: cp.Expression, log_radii: Array) -> Array:
    """The logarithm of a bound on |expression| while |u| is within each radius; infinite if none is known.

    Values cannot tell how the loss grows beyond the last of them, but its expression can.
    """
    if node.is_constant():
        return np.full(len(log_radii), np.log(abs(node.value).max() + 1e-300))
    if isinstance(node, cp.Variable):
        return log_radii
    parts = np.array([_log_reach(part, log_radii) for part in node.args])
    match name := atom_name(node):
        case "add":
            return np.logaddexp.reduce(parts)
        case "neg" | "abs" | "maximum" | "minimum" | "vstack" | "hstack" | "reshape" | "transpose":
            return parts.max(axis=0)
        case "multiply":
            return parts.sum(axis=0)
        case "mul":
            return parts.sum(axis=0) + np.log(node.args[0].shape[-1])
        case "div":
            return parts[0] - np.log(np.abs(node.args[1].value).min())
        case "quad_over_lin" if node.args[1].is_constant():
            return 2 * parts[0] + np.log(node.args[0].size / np.min(node.args[1].value))
        case "power" if node.p.value >= 0:
            return float(node.p.value) * parts[0]
        case "huber":
            return 2 * parts[0]
        case "exp" | "xexp":
            return np.exp(parts[0]) + (parts[0] if name == "xexp" else 0.0)
    if name in _AT_MOST_LINEAR or node.is_atom_affine():
        gathered = max(part.size for part in node.args) / node.size
        return np.logaddexp(0.0, parts).sum(axis=0) + np.log(max(gathered, 1.0))
    return np.full(len(log_radii), np.inf)
