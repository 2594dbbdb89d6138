"""Bounds for a `TablesProblem`, from the values of its loss alone.

Near a score s, each row's loss lies above lines of a whole range of slopes, all through one point a little below
loss(s). If slopes can be chosen from those ranges so that they cancel over the rows, then no θ does better than
the mean of those points. Slopes never cancel exactly in floats, so the proof shows that the room left in the
ranges can absorb the remainder. That needs no ridge, and no bound on θ.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON, LONG_EPSILON
from rifle_cvx.core.certificate import Certificate
from rifle_cvx.formulations.scenario.problem import TablesProblem, TablesSolution
from rifle_cvx.losses.row_loss import RowLosses

_CENTRING_STEPS = 30


class Fans(NamedTuple):
    """For each row, loss(s + u) ≥ height + g·u for every u and every g from `least` to `most`."""

    height: Array
    least: Array
    most: Array


class ScenarioAnswer(NamedTuple):
    """θ, which need not meet the constraints exactly."""

    theta: Array


class ScenarioWorstCase(NamedTuple):
    """Weights on the scenarios, the θ at which to bound their loss, and a subgradient of the penalty there."""

    theta: Array
    weights: Array
    penalty_slope: Array | None = None


class TablesCertificate(Certificate[ScenarioAnswer, ScenarioWorstCase]):
    problem: TablesProblem

    def __init__(self, problem: TablesProblem, tol: float) -> None:
        super().__init__(problem, tol)
        origin = np.zeros(problem.dim - 1)
        self.theta = np.append(problem.penalty.repaired(origin) if problem.penalty else origin, problem.baseline.score)
        self.weights = np.full(len(problem.tables), 1 / len(problem.tables))
        self._tilted = np.zeros((0, problem.dim))

    def offer_answer(self, answer: ScenarioAnswer) -> None:
        if not np.isfinite(answer.theta).all():
            return
        theta = self._feasible(answer.theta)
        upper = self.problem.bracket(theta)[1]
        if upper < self.upper:
            self.upper = upper
            self.theta = theta

    def offer_worst_case(self, worst_case: ScenarioWorstCase) -> None:
        theta, weights, penalty_slope = worst_case
        problem, weights = self.problem, np.maximum(weights, 1e-30)
        if not np.isfinite(theta).all() or not np.isfinite(weights).all():
            return
        weights = weights / weights.sum()
        upper = problem.bracket(self._feasible(theta))[1]
        if upper < np.inf:
            slope = np.zeros(problem.dim - 1) if penalty_slope is None else penalty_slope
            planes = self._planes(theta, slope[None])
            self._prove(theta, weights, planes, upper)
            if problem.penalty and self.lower == -np.inf and not len(self._tilted):
                # The rows may leave some direction free, so that only the penalty's own range of slopes gives room.
                tilts = 0.1 * problem.baseline.usual_height / problem.baseline.spread * np.eye(len(slope))
                self._tilted = self._planes(theta, np.vstack([slope + tilts, slope - tilts]))
                self._prove(theta, weights, planes, upper)

    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> TablesSolution:
        return TablesSolution(
            theta=self.theta,
            weights=self.weights,
            **self.solution_fields(solver, route, out_of_iterations=out_of_iterations),
        )

    def _feasible(self, theta: Array) -> Array:
        penalty = self.problem.penalty
        return np.append(penalty.repaired(theta[:-1]), theta[-1]) if penalty else theta

    def _prove(self, theta: Array, weights: Array, plane: Array, upper: float) -> None:
        """A wider allowance still proves something of a θ that is not yet optimal."""
        planes = np.vstack([plane, self._tilted[np.isfinite(self._tilted[:, 0])]])
        for share in (0.4 * self.tol, 1e2 * self.tol, 1e5 * self.tol):
            allowance = share * self.problem.scale(upper, upper)
            if upper - allowance <= self.lower:
                return
            with np.errstate(all="ignore"):
                lower = _lower_bound(self.problem, theta, weights, planes, allowance)
            if lower > self.lower:
                self.lower, self.weights = lower, weights
                return

    def _planes(self, theta: Array, slopes: Array) -> Array:
        """Planes below the penalty, of about these slopes. Each row is a constant and then a slope."""
        penalty, baseline = self.problem.penalty, self.problem.baseline
        if penalty is None:
            return np.zeros((1, self.problem.dim))
        curvature = 0.01 * baseline.usual_height / baseline.spread**2
        return np.array([np.append(*penalty.minorant(slope, theta[:-1], curvature)) for slope in slopes])


def _lower_bound(problem: TablesProblem, theta: Array, weights: Array, planes: Array, allowance: float) -> float:
    """The weighted loss at θ, with the first of the penalty's `planes`, less about `allowance`; or else −∞."""
    (scores, errors), w, ridge = problem.scores(theta), theta[:-1], problem.ridge
    shares = weights[:, None] / len(problem.y)
    each, plane = allowance / (1 + bool(ridge) + (len(planes) > 1)), planes[0]
    fans = _fans(problem.losses, scores, each / (scores.size * shares), problem.baseline.spread)
    heights = shares * (fans.height - errors * np.maximum(-fans.least, fans.most))
    rows, least, most = problem.design.reshape(-1, problem.dim), shares * fans.least, shares * fans.most
    parts = [np.append(heights, plane[0]), plane[1:] * w]
    if ridge and len(w):
        # λ(w + u)² ≥ λw² − c + g·u for every g within 2√(λc) of 2λw, so each weight is one more row.
        reach = 2 * np.sqrt(ridge * each / len(w))
        rows = np.vstack([rows, np.eye(len(w), problem.dim)])
        least, most = np.append(least, 2 * ridge * w - reach), np.append(most, 2 * ridge * w + reach)
        parts.append(np.append(ridge * w**2, -each))
    if count := len(planes) - 1:
        # A share of another plane may replace as much of the first, which is one more row again.
        changes, point = planes[1:].astype(np.longdouble) - plane, np.append(1.0, w)
        costs = np.maximum(-changes @ point, 0.0) + EPSILON * np.abs(changes) @ np.abs(point)
        rows = np.vstack([rows, np.column_stack([changes[:, 1:], np.zeros(count)])])
        widths = np.minimum(each / costs, 0.5).astype(np.float64) / count
        least, most = np.append(least, np.zeros(count)), np.append(most, widths)
        parts.append(-widths * costs.astype(np.float64))
    terms = np.concatenate(parts)
    if not np.isfinite(terms).all() or not _can_cancel(rows, least.ravel(), most.ravel(), plane[1:], problem.basis):
        return -np.inf
    rounding = (len(weights) + 8) * EPSILON + len(terms) * LONG_EPSILON
    return float(terms.sum(dtype=np.longdouble) - rounding * np.abs(terms).sum())


def _fans(losses: RowLosses, scores: Array, drop: Array, unit: float) -> Fans:
    """The slopes of the secants on either side bound a fan, whose point lies lower the farther they reach.

    Each row's reach is bisected until it straddles the `drop` allowed, and the two fans are then mixed.
    """
    value, error = losses.rounded(scores)
    drop = np.maximum(drop, 32 * error)

    def fan(power: Array) -> Array:
        reach = np.maximum(unit * np.exp2(power), 4 * EPSILON * np.abs(scores))
        ends = np.array([scores - reach, scores + reach])
        (values, errors), steps = losses.rounded(ends), ends - scores
        rises = values - value
        errors = errors + error + 4 * EPSILON * np.abs(rises)
        (left, right), (wide_left, wide_right) = (rises - errors) / steps, (rises + errors) / steps
        return np.array([np.abs(steps).max(axis=0) * (wide_right - wide_left), left, right])

    low, high = np.full(scores.shape, -80.0), np.full(scores.shape, 48.0)
    for _ in range(7):
        middle = (low + high) / 2
        fits = fan(middle)[0] <= drop
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    near, far = fan(low), fan(high)
    share = np.clip((drop - near[0]) / (far[0] - near[0]), 0.0, 1.0)
    depth, least, most = np.where(np.isfinite(far).all(axis=0) & (share > 0), near + share * (far - near), near)
    return Fans(value - error - depth * (1 + 8 * EPSILON), least, most)


def _can_cancel(rows: Array, least: Array, most: Array, tilt: Array, basis: Array) -> bool:
    """Whether some g from `least` to `most` is proved to have rows'g + (tilt, 0) = 0 along the `basis`.

    With `room` on both sides of g, it is enough that the remainder is (room ∘ rows)'u for some ‖u‖ ≤ 1.
    Until it is, g moves by that u, as far as it can while it stays inside.
    """
    margin = 8 * EPSILON * np.maximum(np.abs(least), np.abs(most))
    least, most, tilt = least + margin, most - margin, np.append(tilt, 0.0)
    if not (least < most).all() or not np.isfinite(most - least).all():
        return False
    long_rows, rows = rows.T.astype(np.longdouble), rows.astype(np.float64)
    slopes, sizes, whitened = (least + most) / 2, np.abs(rows), rows @ basis
    for _ in range(_CENTRING_STEPS):
        room = np.minimum(slopes - least, most - slopes)
        root = np.asarray(np.linalg.qr(room[:, None] * whitened, mode="r"))
        if len(root) < basis.shape[1] or not (np.abs(root.diagonal()) > 1e-300).all():
            return False
        directions = solve_triangular(root, basis.T, trans="T", check_finite=False).T
        frame = room[:, None] * (rows @ directions)
        remainder = (long_rows @ slopes + tilt).astype(np.float64)
        needed = remainder @ directions
        if np.linalg.norm(needed) < 0.25:
            rounding = (len(rows) + 2) * LONG_EPSILON * (np.abs(slopes) @ sizes + np.abs(tilt))
            rounding += (len(tilt) + 2) * EPSILON * np.abs(remainder)
            blur = (len(tilt) + 2) * EPSILON * np.linalg.norm(room[:, None] * (sizes @ np.abs(directions)))
            narrowest = np.sqrt(np.linalg.eigvalsh(frame.T @ frame)[0]) - blur
            # The tenth that is left over covers the rounding of these norms.
            return bool(np.linalg.norm(needed) + np.linalg.norm(rounding @ np.abs(directions)) < 0.9 * narrowest)
        move = frame @ needed
        slopes = slopes - room * move / max(1.0, np.abs(move).max() / 0.8)
    return False
