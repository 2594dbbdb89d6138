"""Solving the CVXPY reference of a margin problem to the true expected loss, by a proximal Newton method.

No cone states a normal expectation exactly. So the reference is solved first as it stands, and then with each expected
loss replaced by its second-order expansion in x = (m, s) about the best answer so far::

    F(x̄) + ∇F(x̄)'(x − x̄) + (x − x̄)'∇²F(x̄)(x − x̄)/2

The certificate scores every answer against the true loss.
"""

from functools import partial
from typing import NamedTuple, cast

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import power_of_two
from rifle_cvx.core.conic.driver import ConicDriver, conic_solvers
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.margin.certificate import (
    MarginAnswer,
    MarginCertificate,
    MarginWorstCase,
    WorstCaseComponent,
    planes_of_masses,
)
from rifle_cvx.formulations.margin.expected_loss import MarginMoments
from rifle_cvx.formulations.margin.problem import Factors, MarginProblem
from rifle_cvx.formulations.margin.reference.blocks import EpigraphForm, expression_of
from rifle_cvx.formulations.margin.reference.linearisation import SlopeMatcher
from rifle_cvx.formulations.margin.reference.multipliers import TermWorstCase, multiplier_factors, term_worst_cases
from rifle_cvx.formulations.margin.reference.statement import MarginReference, TermIndex, margin_reference
from rifle_cvx.formulations.margin.scaling import MarginScaler
from rifle_cvx.formulations.ridge.solvers.feasibility import find_feasible_point
from rifle_cvx.losses.expectation import ConvexLoss, expectation_hessian
from rifle_cvx.losses.loss import Loss
from rifle_cvx.penalties.penalty import Penalty
from rifle_cvx.sets.box import Box

# Without a box the reference has only second-order cones, which Clarabel handles at this size.
COLUMN_LIMIT = 1000
# Each round is a conic solve, so a solver that has stopped narrowing the duality gap soon gives way to the next.
_MAX_ROUNDS = 60
_MAX_STALLED_ROUNDS = 3
# The shares of a Newton step that are tried when the whole of it overshoots.
_BACKTRACKING_STEPS = 0.25 ** np.arange(1, 9)
# A term with less weight than this adds too little to the lower bound to be worth a search.
_MIN_TERM_WEIGHT = 1e-7


class MarginReferenceSolver(Solver[MarginProblem, MarginCertificate]):
    """The CVXPY reference, run on each conic solver in turn until the duality gap closes."""

    options = ("conic_solver",)
    is_reference = True

    def run(self, certificate: MarginCertificate, settings: Settings) -> str:
        """Solve, and return the route."""
        problem = certificate.problem
        names = _conic_solver_names(problem, settings.conic_solver)
        certificate.feasible_covariances = [
            find_feasible_point(group.covariance) if isinstance(group.covariance, Box) else None
            for group in problem.groups
        ]
        driver = ConicDriver(certificate, settings)
        method = _ProximalNewton(certificate, driver)
        for name in driver.solvers(names):
            method.run(name)
        return f"the CVXPY reference on {driver.route}"


def _conic_solver_names(problem: MarginProblem, requested: str | None) -> list[str]:
    n_columns = problem.dim - 1
    if problem.has_box:
        return list(conic_solvers(n_columns, requested))
    if n_columns > COLUMN_LIMIT:
        raise ValueError(f"the CVXPY reference is limited to {COLUMN_LIMIT} columns, and this problem has {n_columns}")
    return [requested] if requested else ["clarabel", "scs"]


class _ScaledRound(NamedTuple):
    """One round's scaled problem, with the scales that lead back to the original."""

    problem: MarginProblem
    scaler: MarginScaler
    loss_scale: float
    objective_scale: float


class _ProximalNewton:
    """Rounds that each solve one conic problem, in units that fit the best answer so far."""

    def __init__(self, certificate: MarginCertificate, driver: ConicDriver) -> None:
        self.certificate = certificate
        self.problem = certificate.problem
        self.driver = driver
        # A first upper bound sets the scale: the certificate's feasible w, with the intercept that centres the margin.
        scaler = MarginScaler.fit(self.problem, 1.0)
        start = np.append(certificate.theta[:-1] / scaler.weight_scales, 0.0)
        certificate.offer_answer(MarginAnswer(scaler.original_theta(start)))

    @property
    def _objective_scale(self) -> float:
        """A power of two near the best objective's height above its floor."""
        upper = self.certificate.upper
        floor = self.problem.floor
        scale = upper - floor if floor > -np.inf else abs(upper)
        if not 0 < scale < np.inf:
            scale = sum(group.weight for group in self.problem.groups)
        return float(power_of_two(np.asarray(scale)))

    @property
    def _accuracy(self) -> float:
        """The relative error allowed to expectations, which need few digits while the duality gap is wide."""
        # A hundredth of the squared relative gap, kept at most 1e-5, and no finer than the certificate needs.
        return max(self.certificate.accuracy, min(1e-5, (self.certificate.gap / self._objective_scale) ** 2 / 100))

    def run(self, solver_name: str) -> None:
        """Run rounds on one conic solver, until the duality gap closes or stalls."""
        certificate = self.certificate
        stalled_rounds = 0
        for number in range(_MAX_ROUNDS):
            if self.driver.finished or stalled_rounds >= _MAX_STALLED_ROUNDS:
                return
            previous_gap = certificate.gap
            previous_scale = self._objective_scale
            self._solve_round(solver_name, expand=number > 0 and self.problem.distribution == "normal")
            # A round makes progress if it cuts the gap by 30%, or lowers the objective enough to change its units.
            has_improved = certificate.gap < 0.7 * previous_gap or self._objective_scale < previous_scale
            stalled_rounds = 0 if has_improved else stalled_rounds + 1
            # The distribution-free statement is exact, so only much better units make it worth solving again.
            if self.problem.distribution == "any" and self._objective_scale > previous_scale / 4:
                return

    def _scale_problem(self) -> _ScaledRound:
        problem = self.problem
        objective_scale = self._objective_scale
        scaler = MarginScaler.fit(problem, objective_scale)
        total_weight = sum(group.weight for group in problem.groups)
        loss_scale = float(power_of_two(np.asarray(objective_scale / total_weight)))
        penalty = None
        if problem.penalty is not None:
            penalty = cast(Penalty, problem.penalty).rescaled(scaler.weight_scales, objective_scale)
        loss = _scaled_loss(problem.loss, scaler.margin_unit, loss_scale)
        scaled_problem = scaler.scaled_problem(loss, loss_scale, objective_scale, penalty)
        return _ScaledRound(scaled_problem, scaler, loss_scale, objective_scale)

    def _solve_round(self, solver_name: str, *, expand: bool) -> None:
        """Solve the reference, or with `expand` its second-order expansion, and offer the results."""
        certificate = self.certificate
        scaled = self._scale_problem()
        expectation = None
        if expand:
            # Score the best answer again at the present accuracy, so that the next one is compared with it fairly.
            certificate.offer_answer(MarginAnswer(certificate.theta, certificate.factors, self._accuracy))
            margins = self.problem.margins(certificate.theta, certificate.factors)
            expectation = partial(self._expansion, margins, scaled)
        reference = margin_reference(scaled.problem, expectation=expectation)
        is_exact = self.problem.distribution == "any"
        tol = certificate.tol if is_exact or solver_name == "clarabel" else max(certificate.tol / 100, self._accuracy)
        penalised_variables = [reference.theta] if scaled.problem.penalty else []
        for _ in self.driver.answers(reference.problem, solver_name, tol, penalised_variables):
            self._offer_solution(scaled, reference)
            if not is_exact:
                # An expansion is not worth solving more tightly; the next round expands about the new answer.
                certificate.record()
                return

    def _offer_solution(self, scaled: _ScaledRound, reference: MarginReference) -> None:
        """Offer the solved reference's answer and worst case to the certificate, in the problem's units."""
        scaler = scaled.scaler
        factors = [
            None if factor is None else scaler.column_scales[:, None] * factor
            for factor in multiplier_factors(scaled.problem, reference)
        ]
        self._line_search(scaler.original_theta(reference.theta.value), factors)
        penalty_slope = None
        if reference.penalty_link is not None:
            penalty_slope = -reference.penalty_link.dual_value * scaled.objective_scale / scaler.weight_scales
        components = []
        for term in term_worst_cases(scaled.problem, reference):
            components += self._original_components(scaled, term)
        self.certificate.offer_worst_case(MarginWorstCase(components, self._accuracy, penalty_slope))

    def _line_search(self, theta: Array, factors: Factors) -> None:
        """Offer θ. An expansion may overshoot, so backtrack towards the best answer until the true loss falls."""
        certificate = self.certificate
        start = certificate.theta
        start_upper = certificate.upper
        # A best answer without factors has multipliers of 0, whose factors have no columns.
        start_factors = certificate.factors or [None if factor is None else factor[:, :0] for factor in factors]
        accuracy = self._accuracy
        certificate.offer_answer(MarginAnswer(theta, factors, accuracy))
        if self.problem.has_box:
            # Where the PSD constraint is slack, θ alone gives the better bound.
            certificate.offer_answer(MarginAnswer(theta, None, accuracy))
        for step in _BACKTRACKING_STEPS:
            if certificate.upper < start_upper or certificate.gap < 1e-6 * self._objective_scale:
                return
            # These are factors of the convex combinations of the multipliers.
            mixed_factors = [
                None if old is None or new is None else np.hstack([(1 - step) ** 0.5 * old, step**0.5 * new])
                for old, new in zip(start_factors, factors, strict=True)
            ]
            certificate.offer_answer(MarginAnswer(start + step * (theta - start), mixed_factors, accuracy))

    def _expansion(
        self, margins: list[MarginMoments], scaled: _ScaledRound, place: TermIndex, point: cp.Variable
    ) -> EpigraphForm:
        """State one scaled expected loss to second order, about the mean and deviation in `margins`."""
        problem = self.problem
        unit = scaled.scaler.margin_unit
        margin = margins[place.group]
        _, deviations, _ = margin.deviations
        deviation = deviations[place.first_covariance] if problem.smoothing else deviations.max()
        # `weights` is empty until a round has given a lower bound.
        if not self.certificate.weights and not problem.residual:
            # At the start, w = 0, the deviation is 0, and a kinked loss has no curvature to expand with.
            deviation = max(deviation, 1.0)
        expansion_point = SlopeMatcher(problem, unit, self._accuracy).usable_point(margin.means[place.end], deviation)
        mean, deviation = expansion_point
        expectation = problem.loss.normal(np.array([mean]), np.array([deviation]), self._accuracy)
        value = expectation.value[0] / scaled.loss_scale
        gradient = expectation.planes[0, 1:] * unit / scaled.loss_scale
        # The small extra curvature keeps a step finite where the loss is linear.
        hessian = expectation_hessian(problem.loss, mean, deviation) * unit**2 / scaled.loss_scale + 1e-6 * np.eye(2)
        eigenvalues, eigenvectors = np.linalg.eigh(hessian / 2)
        step = point - expansion_point / unit
        quadratic = cp.sum_squares((eigenvectors * np.sqrt(np.abs(eigenvalues))).T @ step)
        return EpigraphForm(value + gradient @ step + quadratic, [])

    def _original_components(self, scaled: _ScaledRound, term: TermWorstCase) -> list[WorstCaseComponent]:
        """Map a term's components to the problem's units, and make their planes have the solver's slopes.

        Shortening a component's direction lowers its slope in s in proportion.
        """
        unit = scaled.scaler.margin_unit
        matcher = SlopeMatcher(self.problem, unit, self._accuracy)
        # A term's components share their mean, deviation and masses.
        first = term.components[0]
        point = matcher.usable_point(unit * first.mean, unit * first.deviation)
        slopes = term.slopes * scaled.loss_scale / unit
        shortening = 1.0
        if first.masses is not None:
            planes, _ = planes_of_masses(self.problem.loss.pieces(), first.masses[None], np.zeros(1))
            _, _, greatest_slope = planes[0]
            _, deviation_slope = slopes
            # A slope that is within 0.1% of the greatest counts as equal to it.
            if deviation_slope < 0.999 * greatest_slope:
                shortening = deviation_slope / greatest_slope
        elif sum(component.weight for component in term.components) > _MIN_TERM_WEIGHT:
            point, shortening = matcher.match(point, slopes)
        mean, deviation = point
        data_scales = scaled.scaler.data_scales
        components = []
        for component in term.components:
            covariance = component.covariance
            # A box's matrix is in scaled units. A position in a finite set needs no change.
            if np.ndim(covariance):
                covariance = covariance / np.outer(data_scales, data_scales)
            direction = shortening * data_scales * component.direction
            components.append(
                component._replace(covariance=covariance, direction=direction, mean=mean, deviation=deviation)
            )
        return components


def _scaled_loss(loss: ConvexLoss, margin_unit: float, loss_scale: float) -> ConvexLoss:
    """Return u ↦ loss(margin_unit·u)/loss_scale."""
    expression = expression_of(loss)
    return Loss(loss.name, lambda u: expression(u if margin_unit == 1 else margin_unit * u) / loss_scale)
