"""A loss in a form that compiled code can take expectations of. The certificate never relies on it.

Each function fills a row with F and its derivatives F_m, F_s, F_mm, F_ms and F_ss, for F = E loss(m + s·z).
"""

import math
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx.losses.expectation import LOGISTIC_WEIGHTS, ConvexLoss, Logistic, density

_LOGISTIC, _PIECES, _TABLE = range(3)
# A table's knots are evenly spaced in asinh(u/_FINEST).
_KNOTS, _SPAN, _FINEST = 4096, 12.0, 0.25
_HUGE = 1e100
_TRAPEZOID_STEPS, _PROBES = (0.1, 0.035, 0.012, 0.004), ((0.13, 0.5), (0.71, 1.0), (1.37, 1.6))


class Curve(NamedTuple):
    """The loss between `knots`: the coefficients of its quadratic pieces, or a table's values and slopes.

    The quadrature rule serves deviations up to `nodes_up_to`. Pieces need none.
    """

    kind: int
    knots: Array
    terms: Array
    nodes: Array
    masses: Array
    nodes_up_to: float


def curve_of(loss: ConvexLoss, unit: float, height: float, rule: tuple[Array, Array], nodes_up_to: float) -> Curve:
    """loss(unit·u)/height. Slopes come from the loss's own values, so any expression will do."""
    nodes, masses = (each.copy() for each in rule)
    if isinstance(loss, Logistic):
        return Curve(_LOGISTIC, np.zeros(0), np.zeros((0, 3)), nodes, masses, nodes_up_to)
    if pieces := getattr(loss, "piecewise", None):
        return Curve(_PIECES, pieces.knots / unit, pieces.terms * unit ** np.arange(3) / height, nodes, masses, 0.0)
    knots = _FINEST * np.sinh(np.linspace(-_SPAN, _SPAN, _KNOTS))
    step = 1e-4 * np.maximum(np.abs(knots), 1.0) ** 0.5
    left, values, right = (
        np.minimum(
            np.nan_to_num(loss(unit * np.array([knots - step, knots, knots + step])), nan=np.inf), _HUGE * height
        )
        / height
    )
    return Curve(_TABLE, knots, np.column_stack([values, (right - left) / (2 * step)]), nodes, masses, nodes_up_to)


def refined(curve: Curve, allowed: float) -> Curve:
    """The curve with the first rule that the next finer one confirms, since a loss may be too rough for Gauss's."""
    for step in _TRAPEZOID_STEPS if curve.kind == _TABLE else ():
        nodes = np.arange(-9, 9, step)
        finer, rows = (
            curve._replace(nodes=nodes, masses=step * density(nodes), nodes_up_to=math.inf),
            np.zeros((2, 3, 6)),
        )
        for k, (m, s) in enumerate(_PROBES):
            expect(curve, m, s, rows[0, k])
            expect(finer, m, s, rows[1, k])
        if np.abs(rows[0] - rows[1])[:, 1:3].max() < allowed * np.abs(rows[1, :, 1:3]).max():
            break
        curve = finer
    return curve


@compiled
def expect(curve: Curve, m: float, s: float, row: Array) -> None:
    if curve.kind == _PIECES:
        _by_pieces(curve.knots, curve.terms, m, s, row)
    elif s <= curve.nodes_up_to:
        for q, z in enumerate(curve.nodes):
            _add_node(curve, m + s * z, z, curve.masses[q], row)
    elif curve.kind == _LOGISTIC:
        _by_series(m, s, row)
    else:
        # The trapezoid rule, with steps that are short both in z and in the margin.
        step = max(0.3 / s, 2e-3)
        for q in range(-int(12 / step), int(12 / step) + 1):
            z = q * step
            _add_node(curve, m + s * z, z, step * math.exp(-z * z / 2) / math.sqrt(2 * math.pi), row)


@compiled
def _add_node(curve: Curve, u: float, z: float, mass: float, row: Array) -> None:
    if curve.kind == _LOGISTIC:
        small = math.exp(-abs(u))
        value, slope = math.log(1 + small) + max(-u, 0.0), -(small if u > 0 else 1.0) / (1 + small)
        bend = small / (1 + small) ** 2
    else:
        value, slope, bend = _from_table(curve.knots, curve.terms, u)
    row[0] += mass * value
    row[1] += mass * slope
    row[2] += mass * slope * z
    row[3] += mass * bend
    row[4] += mass * bend * z
    row[5] += mass * bend * z * z


@compiled
def _from_table(knots: Array, terms: Array, u: float) -> tuple[float, float, float]:
    """The cubic that matches the values and slopes at the two nearest knots, or a line beyond the last."""
    if not knots[0] < u < knots[-1]:
        end = 0 if u < 0 else len(knots) - 1
        return terms[end, 0] + terms[end, 1] * (u - knots[end]), terms[end, 1], 0.0
    k = min(int((math.asinh(u / _FINEST) / _SPAN + 1) / 2 * (_KNOTS - 1)), _KNOTS - 2)
    width, first, last = knots[k + 1] - knots[k], terms[k, 1], terms[k + 1, 1]
    t, chord = (u - knots[k]) / width, (terms[k + 1, 0] - terms[k, 0]) / width
    square, cube = 3 * chord - 2 * first - last, first + last - 2 * chord
    value = terms[k, 0] + width * t * (first + t * (square + t * cube))
    return value, first + t * (2 * square + 3 * t * cube), max(last - first, 0.0) / width


@compiled
def _by_pieces(knots: Array, terms: Array, m: float, s: float, row: Array) -> None:
    """Start from the piece that holds m. Each knot then adds its changes of slope and bend, over the tail beyond it."""
    A, B, C = terms[np.searchsorted(knots, m)]
    row[0], row[1], row[2], row[3], row[5] = A + (B + C * m) * m + C * s * s, B + 2 * C * m, 2 * C * s, 2 * C, 2 * C
    for k, knot in enumerate(knots):
        x, side = abs(knot - m) / s, 1.0 if knot >= m else -1.0
        if x < 37:
            bend = side * (terms[k + 1, 2] - terms[k, 2])
            turn = terms[k + 1, 1] - terms[k, 1] + 2 * side * bend * knot
            tail, bell = math.erfc(x / math.sqrt(2.0)) / 2, math.exp(-x * x / 2) / math.sqrt(2 * math.pi)
            first = bell - x * tail
            row[0] += s * (turn * first + bend * s * (tail - x * first))
            row[1] += side * (turn * tail + 2 * bend * s * first)
            row[2] += turn * bell + 2 * bend * s * tail
            row[3] += turn * bell / s + 2 * bend * tail
            row[4] += side * (turn * bell * x / s + 2 * bend * bell)
            row[5] += turn * bell * x * x / s + 2 * bend * (tail + x * bell)


@compiled
def _decay(m: float, s: float, k: int, bell: float) -> float:
    """E exp(−ku) over u > 0, where `bell` is the normal density at m/s."""
    x = k * s - m / s
    if x < 12:
        return math.exp(k * (k * s * s / 2 - m)) * math.erfc(x / math.sqrt(2.0)) / 2
    y = 1 / (x * x)
    ratio = 1.0
    for n in range(23, 0, -2):
        ratio = 1 - n * y * ratio
    return bell * ratio / x


@compiled
def _by_series(m: float, s: float, row: Array) -> None:
    """The logistic loss is (−u)₊ + Σ ±exp(−k|u|)/k. The heat equation gives the derivatives in s."""
    bell, wrong = math.exp(-m * m / (2 * s * s)) / math.sqrt(2 * math.pi), math.erfc(m / (s * math.sqrt(2.0))) / 2
    value, first, second, third, fourth = s * bell - m * wrong, -wrong, 0.0, 0.0, 0.0
    for k in range(1, len(LOGISTIC_WEIGHTS) + 1):
        above, below = LOGISTIC_WEIGHTS[k - 1] * _decay(m, s, k, bell), LOGISTIC_WEIGHTS[k - 1] * _decay(-m, s, k, bell)
        value += (above + below) / k
        first += below - above
        second += k * (above + below)
        third += k * k * (below - above)
        fourth += k**3 * (above + below)
    mixed, twice = s * third, second + s * s * fourth
    if s > 30:
        # Those sums cancel. The loss bends only near u = 0, where z is about −m/s.
        mixed, twice = -m / s * second, (m * m + 3.3) / (s * s) * second
    for place, entry in enumerate((value, first, s * second, second, mixed, twice)):
        row[place] = entry
