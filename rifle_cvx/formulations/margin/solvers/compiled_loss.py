"""A loss in a form that compiled code can take expectations of. The certificate never relies on it.

The kernels fill a row with F(m, s) = E loss(m + s·z) and its derivatives, at the positions `F`, `F_M`, `F_S`, `F_MM`,
`F_MS` and `F_SS`. A piecewise-quadratic loss has a closed form. The logistic loss uses Gauss–Hermite quadrature, or a
series when s is large. Any other loss is tabulated, interpolated by cubic Hermite splines, and integrated by
Gauss–Hermite quadrature or the trapezoid rule.
"""

import math
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx.losses.expectation import LOGISTIC_WEIGHTS, ConvexLoss, Logistic, normal_density

F, F_M, F_S, F_MM, F_MS, F_SS = range(6)
ROW_LENGTH = 6

_LOGISTIC, _PIECEWISE, _TABULATED = range(3)
# A table's knots are evenly spaced in asinh(u/_KNOT_SCALE) within ±_KNOT_SPAN. So they are densest near 0, where
# losses curve most, and reach to about ±20,000.
_N_KNOTS = 4096
_KNOT_SPAN = 12.0
_KNOT_SCALE = 0.25
# Tabulated values are capped, so that sums and squares of them stay finite.
_MAX_TABLE_VALUE = 1e100
# Steps of the trapezoid rules to try, cheapest first, and the points (m, s) at which two rules are compared.
_TRAPEZOID_STEPS = (0.1, 0.035, 0.012, 0.004)
_PROBE_POINTS = ((0.13, 0.5), (0.71, 1.0), (1.37, 1.6))


class CompiledLoss(NamedTuple):
    """A loss as arrays, with a quadrature rule."""

    kind: int
    knots: Array
    coefficients: Array  # Those of 1, u and u² on each piece, or a table's value and slope at each knot.
    nodes: Array
    masses: Array
    max_rule_deviation: float  # The rule serves deviations up to this. A piecewise loss needs no rule.


def compile_loss(
    loss: ConvexLoss, margin_unit: float, loss_scale: float, rule: tuple[Array, Array], max_rule_deviation: float
) -> CompiledLoss:
    """Convert loss(margin_unit·u)/loss_scale. A table's slopes come from differences, so any expression will do."""
    nodes, masses = (array.copy() for array in rule)
    if isinstance(loss, Logistic):
        return CompiledLoss(_LOGISTIC, np.zeros(0), np.zeros((0, 3)), nodes, masses, max_rule_deviation)
    pieces = getattr(loss, "piecewise", None)
    if pieces:
        coefficients = pieces.terms * margin_unit ** np.arange(3) / loss_scale
        return CompiledLoss(_PIECEWISE, pieces.knots / margin_unit, coefficients, nodes, masses, 0.0)
    knots = _KNOT_SCALE * np.sinh(np.linspace(-_KNOT_SPAN, _KNOT_SPAN, _N_KNOTS))
    # The step of the central differences grows with |u|, as the rounding error of the values does.
    step = 1e-4 * np.maximum(np.abs(knots), 1.0) ** 0.5
    samples = np.nan_to_num(loss(margin_unit * np.array([knots - step, knots, knots + step])), nan=np.inf)
    left, values, right = np.minimum(samples, _MAX_TABLE_VALUE * loss_scale) / loss_scale
    table = np.column_stack([values, (right - left) / (2 * step)])
    return CompiledLoss(_TABULATED, knots, table, nodes, masses, max_rule_deviation)


def with_refined_rule(loss: CompiledLoss, allowed_error: float) -> CompiledLoss:
    """Give a tabulated loss the cheapest quadrature rule whose slopes agree with those of the next finer rule.

    Gauss–Hermite quadrature comes first. A loss that is too rough for it gets a trapezoid rule on |z| ≤ 9.
    """
    if loss.kind != _TABULATED:
        return loss
    for step in _TRAPEZOID_STEPS:
        nodes = np.arange(-9, 9, step)
        finer = loss._replace(nodes=nodes, masses=step * normal_density(nodes), max_rule_deviation=math.inf)
        finer_slopes = _slopes_at_probes(finer)
        if np.abs(_slopes_at_probes(loss) - finer_slopes).max() < allowed_error * np.abs(finer_slopes).max():
            break
        loss = finer
    return loss


def _slopes_at_probes(loss: CompiledLoss) -> Array:
    rows = np.zeros((len(_PROBE_POINTS), ROW_LENGTH))
    for row, (m, s) in zip(rows, _PROBE_POINTS, strict=True):
        fill_expectation(loss, m, s, row)
    return rows[:, [F_M, F_S]]


@compiled
def fill_expectation(loss: CompiledLoss, m: float, s: float, row: Array) -> None:
    """Write F(m, s) and its derivatives into a row of zeros."""
    if loss.kind == _PIECEWISE:
        _piecewise_expectation(loss.knots, loss.coefficients, m, s, row)
    elif s <= loss.max_rule_deviation:
        for q, z in enumerate(loss.nodes):
            _add_node(loss, m + s * z, z, loss.masses[q], row)
    elif loss.kind == _LOGISTIC:
        _logistic_expectation(m, s, row)
    else:
        # The trapezoid rule, with steps that are short both in z and in the margin.
        step = max(0.3 / s, 2e-3)
        for q in range(-int(12 / step), int(12 / step) + 1):
            z = q * step
            _add_node(loss, m + s * z, z, step * math.exp(-z * z / 2) / math.sqrt(2 * math.pi), row)


@compiled
def _add_node(loss: CompiledLoss, u: float, z: float, mass: float, row: Array) -> None:
    """Add the contribution of the quadrature node z, where the margin is u."""
    if loss.kind == _LOGISTIC:
        decay = math.exp(-abs(u))
        value = math.log(1 + decay) + max(-u, 0.0)
        slope = -(decay if u > 0 else 1.0) / (1 + decay)
        curvature = decay / (1 + decay) ** 2
    else:
        value, slope, curvature = _interpolate(loss.knots, loss.coefficients, u)
    row[F] += mass * value
    row[F_M] += mass * slope
    row[F_S] += mass * slope * z
    row[F_MM] += mass * curvature
    row[F_MS] += mass * curvature * z
    row[F_SS] += mass * curvature * z * z


@compiled
def _interpolate(knots: Array, table: Array, u: float) -> tuple[float, float, float]:
    """Return the value, slope and the cell's mean curvature of the cubic Hermite spline, or of a line beyond it."""
    if not knots[0] < u < knots[-1]:
        end = 0 if u < 0 else len(knots) - 1
        return table[end, 0] + table[end, 1] * (u - knots[end]), table[end, 1], 0.0
    # Invert the spacing of the knots to find the cell that holds u.
    k = min(int((math.asinh(u / _KNOT_SCALE) / _KNOT_SPAN + 1) / 2 * (_N_KNOTS - 1)), _N_KNOTS - 2)
    width = knots[k + 1] - knots[k]
    left_slope = table[k, 1]
    right_slope = table[k + 1, 1]
    t = (u - knots[k]) / width
    chord_slope = (table[k + 1, 0] - table[k, 0]) / width
    square = 3 * chord_slope - 2 * left_slope - right_slope
    cube = left_slope + right_slope - 2 * chord_slope
    value = table[k, 0] + width * t * (left_slope + t * (square + t * cube))
    return value, left_slope + t * (2 * square + 3 * t * cube), max(right_slope - left_slope, 0.0) / width


@compiled
def _piecewise_expectation(knots: Array, coefficients: Array, m: float, s: float, row: Array) -> None:
    """Write the closed form of F and its derivatives for a piecewise-quadratic loss.

    Start from the piece A + Bu + Cu² that holds m. Each knot then adds its jumps in slope and in C, integrated over the
    normal tail on its far side from m.
    """
    A, B, C = coefficients[np.searchsorted(knots, m)]
    row[F] = A + (B + C * m) * m + C * s * s
    row[F_M] = B + 2 * C * m
    row[F_S] = 2 * C * s
    row[F_MM] = 2 * C
    row[F_SS] = 2 * C
    for k, knot in enumerate(knots):
        x = abs(knot - m) / s
        side = 1.0 if knot >= m else -1.0
        # Further out, the density underflows.
        if x < 37:
            square_jump = side * (coefficients[k + 1, 2] - coefficients[k, 2])
            slope_jump = coefficients[k + 1, 1] - coefficients[k, 1] + 2 * side * square_jump * knot
            tail = math.erfc(x / math.sqrt(2.0)) / 2
            density = math.exp(-x * x / 2) / math.sqrt(2 * math.pi)
            excess = density - x * tail  # E (z − x)₊
            row[F] += s * (slope_jump * excess + square_jump * s * (tail - x * excess))
            row[F_M] += side * (slope_jump * tail + 2 * square_jump * s * excess)
            row[F_S] += slope_jump * density + 2 * square_jump * s * tail
            row[F_MM] += slope_jump * density / s + 2 * square_jump * tail
            row[F_MS] += side * (slope_jump * density * x / s + 2 * square_jump * density)
            row[F_SS] += slope_jump * density * x * x / s + 2 * square_jump * (tail + x * density)


@compiled
def _exponential_moment(m: float, s: float, k: int, density: float) -> float:
    """Return E[exp(−ku); u > 0] for u ~ N(m, s²), where `density` is the standard normal density at m/s."""
    x = k * s - m / s
    if x < 12:
        return math.exp(k * (k * s * s / 2 - m)) * math.erfc(x / math.sqrt(2.0)) / 2
    # The exponential could overflow here, so use the asymptotic series of Mills' ratio.
    y = 1 / (x * x)
    ratio = 1.0
    for n in range(23, 0, -2):
        ratio = 1 - n * y * ratio
    return density * ratio / x


@compiled
def _logistic_expectation(m: float, s: float, row: Array) -> None:
    """Write F and its derivatives, by taking expectations in log(1 + exp(−u)) = (−u)₊ + Σ (−1)ᵏ⁺¹exp(−k|u|)/k.

    `LOGISTIC_WEIGHTS` stand in for the alternating signs. The heat equation, F_s = s·F_mm, gives the derivatives in s.
    """
    density = math.exp(-m * m / (2 * s * s)) / math.sqrt(2 * math.pi)
    negative_mass = math.erfc(m / (s * math.sqrt(2.0))) / 2
    value = s * density - m * negative_mass
    # The first four derivatives in m.
    first = -negative_mass
    second = third = fourth = 0.0
    for k in range(1, len(LOGISTIC_WEIGHTS) + 1):
        above = LOGISTIC_WEIGHTS[k - 1] * _exponential_moment(m, s, k, density)
        below = LOGISTIC_WEIGHTS[k - 1] * _exponential_moment(-m, s, k, density)
        value += (above + below) / k
        first += below - above
        second += k * (above + below)
        third += k * k * (below - above)
        fourth += k**3 * (above + below)
    mixed = s * third
    second_in_s = second + s * s * fourth
    if s > 30:
        # `third` and `fourth` lose their digits to cancellation. Use F_ms = E[loss″·z] and F_ss = E[loss″·z²] instead:
        # z = (u − m)/s, and loss″ is the logistic density, whose mean is 0 and whose variance is π²/3 ≈ 3.3.
        mixed = -m / s * second
        second_in_s = (m * m + 3.3) / (s * s) * second
    row[F] = value
    row[F_M] = first
    row[F_S] = s * second
    row[F_MM] = second
    row[F_MS] = mixed
    row[F_SS] = second_in_s
