"""Taking the CVXPY reference of a margin problem to the true expected loss.

No cone states a normal expectation exactly. So the reference is solved first as it stands, and then with each
expectation replaced by its second-order expansion at the last answer, which is Newton's method. The
certificate scores every answer against the true loss.
"""

from functools import partial
from typing import cast

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import power_of_two
from rifle_cvx.core.conic.driver import ConicDriver, conic_solvers
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.margin.certificate import (
    MarginAnswer,
    MarginCertificate,
    MarginWorstCase,
    Scenario,
    planes_of_masses,
)
from rifle_cvx.formulations.margin.problem import Factors, MarginProblem, Margins
from rifle_cvx.formulations.margin.reference.blocks import Bound, expression_of
from rifle_cvx.formulations.margin.reference.multipliers import multiplier_factors, scenarios_of
from rifle_cvx.formulations.margin.reference.statement import MarginReference, Place, margin_reference
from rifle_cvx.formulations.margin.scaling import MarginUnits
from rifle_cvx.formulations.ridge.solvers.feasibility import find_anchor
from rifle_cvx.losses.expectation import ConvexLoss, curvature
from rifle_cvx.losses.loss import Loss
from rifle_cvx.penalties.penalty import Penalty
from rifle_cvx.sets.box import Box

# Without a box the reference has only second-order cones, which Clarabel handles at this size.
COLUMN_LIMIT = 1000
_ROUNDS, _PATIENCE = 60, 3
# A narrower margin is linearised at this deviation, where differences of the loss's values still have digits.
_LEAST_DEVIATION = 2e-5


class MarginReferenceSolver(Solver[MarginProblem, MarginCertificate]):
    options, is_reference = ("conic_solver",), True

    def run(self, certificate: MarginCertificate, settings: Settings) -> str:
        problem, conic_solver = certificate.problem, settings.conic_solver
        if problem.has_box:
            names = conic_solvers(problem.dim - 1, conic_solver)
        elif problem.dim - 1 > COLUMN_LIMIT:
            raise ValueError(
                f"the CVXPY reference is limited to {COLUMN_LIMIT} columns, and this problem has {problem.dim - 1}"
            )
        else:
            names = [conic_solver] if conic_solver else ["clarabel", "scs"]
        certificate.anchors = [
            find_anchor(g.covariance) if isinstance(g.covariance, Box) else None for g in problem.groups
        ]
        driver = ConicDriver(certificate, settings)
        rounds = _Rounds(certificate, driver)
        for name in driver.solvers(names):
            rounds.run(name)
        return f"the CVXPY reference on {driver.route}"


class _Rounds:
    """Each round solves one statement, in units that fit the best answer so far."""

    def __init__(self, certificate: MarginCertificate, driver: ConicDriver) -> None:
        self.certificate = certificate
        self.problem = certificate.problem
        self.driver = driver
        start = MarginUnits.of(self.problem, 1.0)
        certificate.offer_answer(
            MarginAnswer(start.original(np.append(certificate.theta[:-1] / start.columns[: self.problem.dim - 1], 0.0)))
        )

    @property
    def _size(self) -> float:
        upper, floor = self.certificate.upper, self.problem.floor
        size = upper - floor if floor > -np.inf else abs(upper)
        return float(
            power_of_two(np.asarray(size if 0 < size < np.inf else sum(g.weight for g in self.problem.groups)))
        )

    @property
    def _accuracy(self) -> float:
        """While the gap is wide, expectations need few digits."""
        return max(self.certificate.accuracy, min(1e-5, (self.certificate.gap / self._size) ** 2 / 100))

    def run(self, name: str) -> None:
        certificate, stalled = self.certificate, 0
        for number in range(_ROUNDS):
            if self.driver.finished or stalled >= _PATIENCE:
                return
            gap, size = certificate.gap, self._size
            self._solve(name, expand=number > 0 and self.problem.distribution == "normal")
            stalled = 0 if certificate.gap < 0.7 * gap or self._size < size else stalled + 1
            if self.problem.distribution == "any" and self._size > size / 4:
                return

    def _solve(self, name: str, *, expand: bool) -> None:
        certificate, problem, size = self.certificate, self.problem, self._size
        units = MarginUnits.of(problem, size)
        height = float(power_of_two(np.asarray(size / sum(group.weight for group in problem.groups))))
        weights = units.columns[: problem.dim - 1]
        penalty = problem.penalty and cast(Penalty, problem.penalty).rescaled(weights, size)
        scaled = units.scaled(_rescaled(problem.loss, units.unit, height), height, size, penalty)
        if expand:
            certificate.offer_answer(MarginAnswer(certificate.theta, certificate.factors, self._accuracy))
            margins = problem.margins(certificate.theta, certificate.factors)
            reference = margin_reference(scaled, expectation=partial(self._expansion, margins, units.unit, height))
        else:
            reference = margin_reference(scaled)
        is_exact = problem.distribution == "any"
        tol = certificate.tol if is_exact or name == "clarabel" else max(certificate.tol / 100, self._accuracy)
        for _ in self.driver.answers(reference.problem, name, tol, [reference.theta] if penalty else []):
            columns = units.columns[:, None]
            factors = [each if each is None else columns * each for each in multiplier_factors(scaled, reference)]
            self._step_towards(units.original(reference.theta.value), factors)
            slope = None if reference.penalty_link is None else -reference.penalty_link.dual_value * size / weights
            certificate.offer_worst_case(
                MarginWorstCase(self._scenarios(scaled, reference, units, height), self._accuracy, slope)
            )
            if not is_exact:
                # An expansion is not worth solving more tightly; the next round expands about the new answer.
                certificate.record()
                return

    def _step_towards(self, theta: Array, factors: Factors) -> None:
        """An expansion may overshoot, so go back towards the best answer until the true loss falls."""
        certificate = self.certificate
        start, upper = certificate.theta, certificate.upper
        known = certificate.factors or [each if each is None else each[:, :0] for each in factors]
        accuracy = self._accuracy
        certificate.offer_answer(MarginAnswer(theta, factors, accuracy))
        if self.problem.has_box:
            # Where the PSD constraint is slack, θ alone gives the better bound.
            certificate.offer_answer(MarginAnswer(theta, None, accuracy))
        for step in 0.25 ** np.arange(1, 9):
            if certificate.upper < upper or certificate.gap < 1e-6 * self._size:
                return
            mixed = [
                None if old is None or new is None else np.hstack([(1 - step) ** 0.5 * old, step**0.5 * new])
                for old, new in zip(known, factors, strict=True)
            ]
            certificate.offer_answer(MarginAnswer(start + step * (theta - start), mixed, accuracy))

    def _expansion(self, margins: list[Margins], unit: float, height: float, place: Place, point: cp.Variable) -> Bound:
        problem, (means, _, deviations) = self.problem, margins[place.group]
        deviation = deviations[1, place.first] if problem.smoothing else deviations[1].max()
        if not self.certificate.weights and not problem.residual:
            # No round has given an answer. At the start, w = 0, a kink has no curvature to go by.
            deviation = max(deviation, 1.0)
        centre = self._usable(means[place.end], deviation, unit)
        value, _, planes, _ = problem.loss.normal(centre[:1], centre[1:], self._accuracy)
        # The small extra curvature keeps a step finite where the loss is straight.
        bend = curvature(problem.loss, *centre) * unit**2 / height + 1e-6 * np.eye(2)
        values, vectors = np.linalg.eigh(bend / 2)
        move = point - centre / unit
        square = cp.sum_squares((vectors * np.sqrt(np.abs(values))).T @ move)
        return Bound(value[0] / height + planes[0, 1:] * unit / height @ move + square, [])

    def _usable(self, mean: float, deviation: float, unit: float) -> Array:
        least = _LEAST_DEVIATION * max(abs(mean), 1e-7 * unit if self.problem.residual else 1.0)
        return np.array([mean, max(deviation, least)])

    def _scenarios(
        self, scaled: MarginProblem, reference: MarginReference, units: MarginUnits, height: float
    ) -> list[Scenario]:
        found, factor = [], units.columns / units.unit
        for slopes, scenarios in scenarios_of(scaled, reference):
            point, shrink = (
                self._usable(units.unit * scenarios[0].mean, units.unit * scenarios[0].deviation, units.unit),
                1.0,
            )
            wanted = slopes * height / units.unit
            if (masses := scenarios[0].masses) is not None:
                greatest = planes_of_masses(self.problem.loss.pieces(), masses[None], np.zeros(1))[0][0, 2]
                shrink = wanted[1] / greatest if wanted[1] < 0.999 * greatest else 1.0
            elif sum(each.weight for each in scenarios) > 1e-7:
                point, shrink = self._with_slopes(point, wanted, units.unit)
            for each in scenarios:
                covariance = each.covariance / np.outer(factor, factor) if np.ndim(each.covariance) else each.covariance
                direction = shrink * factor * each.direction
                found.append(
                    each._replace(covariance=covariance, direction=direction, mean=point[0], deviation=point[1])
                )
        return found

    def _with_slopes(self, point: Array, wanted: Array, unit: float) -> tuple[Array, float]:
        """A conic solver's multipliers are more accurate than its point, so move to where they are the true slopes.

        Also returns the share of the slope in s that is wanted, which is below 1 at a kink with w = 0.
        """
        loss, accuracy = self.problem.loss, self._accuracy

        def slopes_at(mean: float, deviation: float) -> Array:
            return loss.normal(np.array([mean]), np.array([deviation]), accuracy).planes[0, 1:]

        mean, deviation = point
        if deviation <= self._usable(mean, 0.0, unit)[1]:
            ends = mean - 9 * deviation, mean + 9 * deviation
            misses = [slopes_at(end, deviation)[0] - wanted[0] for end in ends]
            if misses[0] < 0 < misses[1]:
                mean = brentq(lambda m: slopes_at(m, deviation)[0] - wanted[0], *ends, xtol=1e-10 * deviation)
            elif misses[1] - misses[0] > 1e-2 * abs(wanted[0]):
                mean = ends[int(np.argmin(np.abs(misses)))]
            in_deviation = slopes_at(mean, deviation)[1]
            return np.array([mean, deviation]), min(wanted[1] / in_deviation, 1.0) if in_deviation > 0 else 1.0
        best, least = point, np.inf
        for _ in range(6):
            miss = wanted - slopes_at(*point)
            if not np.abs(miss).sum() < least / 2:
                break
            best, least, bend = point, np.abs(miss).sum(), curvature(loss, *point)
            if least <= accuracy * np.abs(wanted).sum() or not 0 < np.trace(bend) < np.inf:
                break
            step = np.linalg.solve(bend + 1e-4 * np.trace(bend) * np.eye(2), miss)
            point = point + step / max(1.0, 2 * np.abs(step).max() / point[1])
            point = self._usable(point[0], point[1], unit)
        return best, 1.0


def _rescaled(loss: ConvexLoss, unit: float, height: float) -> ConvexLoss:
    expression = expression_of(loss)
    return Loss(loss.name, lambda u: expression(u if unit == 1 else unit * u) / height)
