"""A lower bound on a scenario problem by ε-subdifferentials, from the values of its loss alone.

A slope g is an ε-subgradient of a row's loss at the score s if::

    loss(s + u) ≥ loss(s) − ε + g·u   for every u

Such slopes form an interval, the ε-subdifferential. If a slope g_i can be chosen from each row's interval so that
Σ g_i x_i = 0, then no θ has a total loss below Σ (loss(s_i) − ε_i). The sum never vanishes exactly in floats, so the
proof shows that the room left in the intervals can absorb the remainder. That needs no ridge, and no bound on θ.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON, LONG_EPSILON
from rifle_cvx.formulations.scenario.problem import ScenarioProblem
from rifle_cvx.losses.row_loss import LossWithTargets

# A secant's length is sought between these powers of two, in units of the scores' spread. The range is 2⁷ wide, so
# seven bisections find the length to within a factor of two.
_SHORTEST_SECANT_POWER = -80.0
_LONGEST_SECANT_POWER = 48.0
_SECANT_BISECTIONS = 7
# Each step costs a QR factorisation, and a search that has not ended by then is given up as a failure.
_MAX_SCALING_STEPS = 30
# A slope's room is its distance to the nearer end of its interval. A step uses at most this share of it.
_MAX_STEP_SHARE = 0.8
# A proof is tried once the remainder needs less than this share of the room, which leaves the rest for rounding.
_SMALL_REMAINDER = 0.25


class PenaltyPlanes(NamedTuple):
    """Affine minorants of the penalty: penalty(w) ≥ constants[j] + slopes[j]'w for every j."""

    constants: Array
    slopes: Array


class EpsilonSubdifferentials(NamedTuple):
    """For each row, loss(s + u) ≥ height + g·u for every u and every g from `least_slope` to `greatest_slope`."""

    height: Array
    least_slope: Array
    greatest_slope: Array


class _Secants(NamedTuple):
    """The slopes of each row's secants to the left and to the right, and an ε for which both are ε-subgradients."""

    epsilon: Array
    left_slope: Array
    right_slope: Array


class _BoundTerms(NamedTuple):
    """Part of the objective, at θ + u, is at least Σ values + Σ g_i·rows[i]'u for all g_i within their intervals."""

    values: Array
    rows: Array
    least_slope: Array
    greatest_slope: Array


def lower_bound(
    problem: ScenarioProblem, theta: Array, weights: Array, planes: PenaltyPlanes, allowance: float
) -> float:
    """Return a proved lower bound on the optimum, or −∞ if the proof fails.

    The bound is the objective at θ, less about `allowance`. In it the scenarios are averaged by `weights`, and the
    first of the `planes` stands for the penalty.
    """
    w = theta[:-1]
    has_other_planes = len(planes.constants) > 1
    # The losses, the ridge and the other planes share the allowance equally.
    epsilon = allowance / (1 + bool(problem.ridge) + has_other_planes)
    loss_terms = _loss_terms(problem, theta, weights, epsilon)
    penalty_terms = []
    if problem.ridge and len(w):
        penalty_terms.append(_ridge_terms(problem.ridge, w, epsilon))
    if has_other_planes:
        penalty_terms.append(_other_plane_terms(planes, w, epsilon))

    plane_values = np.append(planes.constants[0], planes.slopes[0] * w)
    values = np.concatenate([loss_terms.values, plane_values] + [terms.values for terms in penalty_terms])
    if not np.isfinite(values).all():
        return -np.inf
    all_terms = [loss_terms, *penalty_terms]
    is_stationary = _slopes_can_cancel(
        rows=np.vstack([terms.rows for terms in all_terms]),
        least=np.concatenate([terms.least_slope for terms in all_terms]),
        greatest=np.concatenate([terms.greatest_slope for terms in all_terms]),
        fixed_slope=np.append(planes.slopes[0], 0.0),
        basis=problem.basis,
    )
    if not is_stationary:
        return -np.inf
    rounding = (len(weights) + 8) * EPSILON + len(values) * LONG_EPSILON
    return float(values.sum(dtype=np.longdouble) - rounding * np.abs(values).sum())


def _loss_terms(problem: ScenarioProblem, theta: Array, weights: Array, epsilon: float) -> _BoundTerms:
    """Return a term for each row of each scenario. Each lowers the bound by an equal part of `epsilon`."""
    scores, errors = problem.scores(theta)
    shares = weights[:, None] / len(problem.y)
    row_epsilons = epsilon / (scores.size * shares)
    intervals = _epsilon_subdifferentials(problem.losses, scores, row_epsilons, problem.baseline.score_spread)
    # A score's own rounding error can move its loss by that error times the steepest slope.
    steepest = np.maximum(-intervals.least_slope, intervals.greatest_slope)
    return _BoundTerms(
        values=(shares * (intervals.height - errors * steepest)).ravel(),
        rows=problem.design.reshape(-1, problem.dim),
        least_slope=(shares * intervals.least_slope).ravel(),
        greatest_slope=(shares * intervals.greatest_slope).ravel(),
    )


def _ridge_terms(ridge: float, w: Array, epsilon: float) -> _BoundTerms:
    """Return a term for each weight, since λ(w + u)² ≥ λw² − ε + g·u for every g within 2√(λε) of 2λw."""
    half_width = 2 * np.sqrt(ridge * epsilon / len(w))
    return _BoundTerms(
        values=np.append(ridge * w**2, -epsilon),
        rows=np.eye(len(w), len(w) + 1),
        least_slope=2 * ridge * w - half_width,
        greatest_slope=2 * ridge * w + half_width,
    )


def _other_plane_terms(planes: PenaltyPlanes, w: Array, epsilon: float) -> _BoundTerms:
    """Return a term for each plane but the first.

    A convex combination of the planes is a minorant too. So a term's g is its plane's share of the combination, and its
    row is that plane's slope less the first's. The shares sum to at most 1/2, and lower the bound by at most `epsilon`.
    """
    coefficients = np.column_stack([planes.constants, planes.slopes])
    changes = coefficients[1:].astype(np.longdouble) - coefficients[0]
    count = len(changes)
    point = np.append(1.0, w)
    # This is how far each plane lies below the first at w.
    shortfalls = np.maximum(-changes @ point, 0.0) + EPSILON * np.abs(changes) @ np.abs(point)
    greatest_shares = np.minimum(epsilon / shortfalls, 0.5).astype(np.float64) / count
    return _BoundTerms(
        values=-greatest_shares * shortfalls.astype(np.float64),
        rows=np.column_stack([changes[:, 1:], np.zeros(count)]),
        least_slope=np.zeros(count),
        greatest_slope=greatest_shares,
    )


def _epsilon_subdifferentials(
    losses: LossWithTargets, scores: Array, epsilon: Array, unit: float
) -> EpsilonSubdifferentials:
    """Return an interval of ε-subgradients for each row, whose ends are the slopes of secants on either side.

    Longer secants give a wider interval and a larger ε. Each row's length is bisected until two lengths straddle the
    `epsilon` allowed. A convex combination of their intervals then uses all of it. Lengths are in multiples of `unit`.
    """
    value, error = losses.values_and_errors(scores)
    # An ε near the loss's own rounding error would leave an empty interval.
    epsilon = np.maximum(epsilon, 32 * error)

    def secants(power: Array) -> _Secants:
        length = np.maximum(unit * np.exp2(power), 4 * EPSILON * np.abs(scores))
        ends = np.array([scores - length, scores + length])
        steps = ends - scores
        end_values, end_errors = losses.values_and_errors(ends)
        rises = end_values - value
        rise_errors = end_errors + error + 4 * EPSILON * np.abs(rises)
        # Rounding moves the inner slopes towards each other, to narrow the interval, and the outer apart, to widen ε.
        inner_left, inner_right = (rises - rise_errors) / steps
        outer_left, outer_right = (rises + rise_errors) / steps
        return _Secants(np.abs(steps).max(axis=0) * (outer_right - outer_left), inner_left, inner_right)

    low = np.full(scores.shape, _SHORTEST_SECANT_POWER)
    high = np.full(scores.shape, _LONGEST_SECANT_POWER)
    for _ in range(_SECANT_BISECTIONS):
        middle = (low + high) / 2
        is_allowed = secants(middle).epsilon <= epsilon
        low = np.where(is_allowed, middle, low)
        high = np.where(is_allowed, high, middle)

    short = secants(low)
    long = secants(high)
    share = np.clip((epsilon - short.epsilon) / (long.epsilon - short.epsilon), 0.0, 1.0)
    can_mix = np.isfinite(long).all(axis=0) & (share > 0)

    def mixed(of_short: Array, of_long: Array) -> Array:
        return np.where(can_mix, of_short + share * (of_long - of_short), of_short)

    return EpsilonSubdifferentials(
        height=value - error - mixed(short.epsilon, long.epsilon) * (1 + 8 * EPSILON),
        least_slope=mixed(short.left_slope, long.left_slope),
        greatest_slope=mixed(short.right_slope, long.right_slope),
    )


def _slopes_can_cancel(rows: Array, least: Array, greatest: Array, fixed_slope: Array, basis: Array) -> bool:
    """Return whether some g from `least` to `greatest` is proved to have rows'g + fixed_slope = 0 along the `basis`.

    The search is by affine scaling. Let the remainder be rows'g + fixed_slope, and `room` be each g's distance to the
    nearer end of its interval. If the remainder is rows'(room ∘ u) for some ‖u‖ ≤ 1, then g − room ∘ u cancels it and
    is still inside. Until then, g moves along −room ∘ u for the least-norm u, but stops short of the ends.
    """
    margin = 8 * EPSILON * np.maximum(np.abs(least), np.abs(greatest))
    least = least + margin
    greatest = greatest - margin
    if not (least < greatest).all() or not np.isfinite(greatest - least).all():
        return False
    dim = len(fixed_slope)
    long_columns = rows.T.astype(np.longdouble)
    rows = rows.astype(np.float64)
    sizes = np.abs(rows)
    whitened = rows @ basis
    slopes = (least + greatest) / 2
    for _ in range(_MAX_SCALING_STEPS):
        room = np.minimum(slopes - least, greatest - slopes)
        root = np.asarray(np.linalg.qr(room[:, None] * whitened, mode="r"))
        if len(root) < basis.shape[1] or not (np.abs(root.diagonal()) > 1e-300).all():
            return False
        # Along these directions the scaled rows are orthonormal, up to rounding.
        directions = solve_triangular(root, basis.T, trans="T", check_finite=False).T
        scaled_rows = room[:, None] * (rows @ directions)
        remainder = (long_columns @ slopes + fixed_slope).astype(np.float64)
        # Its norm is that of the least-norm u, and `move` below is that u.
        needed = remainder @ directions
        if np.linalg.norm(needed) < _SMALL_REMAINDER:
            remainder_error = (len(rows) + 2) * LONG_EPSILON * (np.abs(slopes) @ sizes + np.abs(fixed_slope))
            remainder_error += (dim + 2) * EPSILON * np.abs(remainder)
            rows_error = (dim + 2) * EPSILON * np.linalg.norm(room[:, None] * (sizes @ np.abs(directions)))
            least_singular_value = np.sqrt(np.linalg.eigvalsh(scaled_rows.T @ scaled_rows)[0]) - rows_error
            most_needed = np.linalg.norm(needed) + np.linalg.norm(remainder_error @ np.abs(directions))
            # The tenth that is left over covers the rounding of these norms.
            return bool(most_needed < 0.9 * least_singular_value)
        move = scaled_rows @ needed
        slopes = slopes - room * move / max(1.0, np.abs(move).max() / _MAX_STEP_SHARE)
    return False
