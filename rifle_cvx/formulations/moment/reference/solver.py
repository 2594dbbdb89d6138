"""The CVXPY statements of a `MomentProblem`, run as solvers."""

from collections.abc import Iterator
from typing import cast

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.core.conic.driver import CLARABEL_PREFERRED_UP_TO, ConicDriver, conic_solvers
from rifle_cvx.core.declarations.feasible_moments import FeasibleMoments
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.moment.certificate import MomentAnswer, MomentCertificate, MomentWorstCase
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.formulations.moment.reference.set_bounds import SetBounds, SetMember, closed_form_ball
from rifle_cvx.formulations.moment.reference.statement import ball_statement, moment_dual, moment_primal, penalty_of
from rifle_cvx.sets.balls import NormBall
from rifle_cvx.sets.reference import standard_column_scales


class _MomentReferenceRun:
    """Solves statements of one problem, proves what the set and the penalty contribute, and offers the result."""

    def __init__(self, certificate: MomentCertificate, settings: Settings) -> None:
        self.certificate = certificate
        self.problem = certificate.problem
        self.driver = ConicDriver(certificate, settings)
        self.penalty = penalty_of(self.problem)
        self.set_bounds = SetBounds(self.problem.moments, settings.conic_solver)
        if certificate.upper == np.inf:
            # If the solver gives no answer at all, θ still meets the constraints.
            certificate.theta = self.penalty.repaired(certificate.theta)

    def answers(self, statement: cp.Problem, standard_variable: cp.Variable, conic_solver: str) -> Iterator[None]:
        """Solve with the objective in standard units, and yield each time that the variables hold a new answer."""
        loss_unit = standard_column_scales(self.problem.moments)[-1] ** -2
        rescaled = cp.Problem(statement.objective * (1 / loss_unit), statement.constraints)
        return self.driver.answers(rescaled, conic_solver, self.certificate.tol / 10, [standard_variable])

    def offer_answer(self, theta: Array) -> None:
        """Move θ onto the constraints, and offer it with a bound on its worst-case loss."""
        theta = self.penalty.repaired(theta)
        worst_loss = self.set_bounds.upper(np.append(theta, -1.0), self.certificate.accuracy)
        self.certificate.offer_answer(MomentAnswer(theta, worst_loss, self.penalty.upper(theta)))
        self.certificate.record()

    def offer_moments(self, member: SetMember, theta: Array) -> None:
        """Offer a matrix of the set, with an affine minorant of the penalty that makes θ about optimal under it."""
        M = member.M
        if self.problem.is_plain:
            constant = 0.0
            slope = np.zeros(len(theta))
        else:
            curvature = M[:-1, :-1] + self.problem.ridge * np.eye(len(theta))
            negative_gradient = 2 * (M[-1, :-1] - curvature @ theta)
            constant, slope = self.penalty.minorant(negative_gradient, theta, curvature)
        self.certificate.offer_worst_case(MomentWorstCase(M, constant - member.violation_cost, slope))
        self.certificate.record()


class MomentPrimalSolver(Solver[MomentProblem, MomentCertificate]):
    """The primal gives the worst-case moments, and θ by its multiplier."""

    options = ("conic_solver",)
    is_reference = True

    def run(self, certificate: MomentCertificate, settings: Settings) -> str:
        """Solve the primal on each conic solver in turn, and return the route."""
        names = conic_solvers(certificate.problem.dim, settings.conic_solver)
        run = _MomentReferenceRun(certificate, settings)
        primal = moment_primal(certificate.problem)
        for name in run.driver.solvers(names):
            self.before_primal(run, name)
            for _ in run.answers(primal.problem, primal.moments.x, name):
                theta = primal.answer()
                # This only reads the solver's values of the set's variables, as one vector.
                point = FeasibleMoments(primal.moments.constraints, primal.moments.x).point
                member = run.set_bounds.member_near(point, np.append(theta, -1.0))
                if member is not None:
                    run.offer_moments(member, theta)
                if not certificate.closed:
                    run.offer_answer(theta)
        return f"the CVXPY reference on {run.driver.route}"

    def before_primal(self, run: _MomentReferenceRun, conic_solver: str) -> None:
        """Do nothing. A subclass may offer points here, before the primal is solved on this conic solver."""


class MomentDualSolver(MomentPrimalSolver):
    """The dual gives θ. Only the primal has every variable of the set, so it still gives the lower bound."""

    def before_primal(self, run: _MomentReferenceRun, conic_solver: str) -> None:
        """Solve the dual once, and offer its θ."""
        dual = moment_dual(run.problem)
        for _ in run.answers(dual.problem, dual.theta.variables()[0], conic_solver):
            run.offer_answer(dual.theta.value)
            break


class PenalisedBallSolver(Solver[MomentProblem, MomentCertificate]):
    """A ball's worst case has a closed form, so with a penalty it needs no semidefinite cone."""

    is_reference = True

    def unsupported_feature(self, problem: MomentProblem) -> str | None:
        """Refuse any set but a ball about a PSD matrix."""
        return None if closed_form_ball(problem.moments) else "a set with no closed form"

    def allows_fallback(self, problem: MomentProblem) -> bool:
        """Let the semidefinite reference go on only where it is quick."""
        return problem.dim <= CLARABEL_PREFERRED_UP_TO

    def run(self, certificate: MomentCertificate, settings: Settings) -> str:
        """Solve the closed form with the penalty, and return the route."""
        run = _MomentReferenceRun(certificate, settings)
        ball = cast(NormBall, certificate.problem.moments)
        statement, theta = ball_statement(certificate.problem, run.penalty, run.penalty.weight_scale(certificate.theta))
        for _ in run.answers(statement, theta.variables()[0], "clarabel"):
            run.offer_answer(theta.value)
            worst_moments = ball.worst_moments(np.append(theta.value, -1.0))
            run.offer_moments(SetMember(worst_moments), theta.value)
        return "the ball's closed form in CVXPY, on clarabel"
