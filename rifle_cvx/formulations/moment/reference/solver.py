"""The CVXPY references of a `MomentProblem` as solvers, and the proofs that any set can give."""

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import rounding_slack
from rifle_cvx._utils.rounding import EPSILON, quadratic_forms
from rifle_cvx.core.conic.driver import CLARABEL_PREFERRED_UP_TO, ConicDriver, conic_solvers
from rifle_cvx.core.conic.form import minorant
from rifle_cvx.core.declarations.feasible_set import SetRegion
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.moment.certificate import MomentAnswer, MomentCertificate, MomentWorstCase
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.formulations.moment.reference.statement import ball_statement, moment_dual, moment_primal, penalty_of
from rifle_cvx.formulations.ridge.solvers.feasibility import find_anchor
from rifle_cvx.sets.balls import RoundSet
from rifle_cvx.sets.base import MomentSet, UncertaintySet
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.reference import StatedSet, standard_columns, stated


def closed_form(moments: UncertaintySet) -> RoundSet | None:
    return moments if isinstance(moments, RoundSet) and moments.has_psd_center else None


def _is_declared(moments: UncertaintySet) -> bool:
    parts = [part for part in vars(moments).values() if isinstance(part, UncertaintySet)]
    return isinstance(moments, MomentSet) or any(map(_is_declared, parts))


class SetProofs:
    """Bounds on the worst v'Mv of a set. Making one raises if the set is empty or unbounded."""

    def __init__(self, moments: UncertaintySet, choice: str | None = None) -> None:
        self.moments, self.choice = moments, choice
        if closed_form(moments):
            return
        if isinstance(moments, Box):
            find_anchor(moments)
        excess, bound, status = self._cut(np.eye(len(moments.center)))
        if status == "infeasible":
            raise ValueError("the set of moments is empty: no positive semidefinite matrix meets its constraints")
        if status == "unbounded":
            raise ValueError("the set of moments is unbounded; limit its diagonal, as M << 2 * M0 or a Ball does")
        self.trace = bound / (1 - excess) if excess < 1 else np.inf

    @cached_property
    def solver(self) -> str:
        return conic_solvers(len(self.moments.center) - 1, self.choice)[0]

    @cached_property
    def stated(self) -> StatedSet:
        return stated(self.moments)

    @cached_property
    def region(self) -> SetRegion:
        return SetRegion(self.stated.constraints, self.stated.x, self.solver)

    def upper(self, v: Array, accuracy: float) -> float:
        if ball := closed_form(self.moments):
            return ball.upper(v, accuracy)
        phi = v / self.stated.columns
        excess, bound, _ = self._cut(np.outer(phi, phi) / (phi @ phi))
        return float(phi @ phi * (bound + excess * self.trace))

    def bracket(self, v: Array, accuracy: float) -> tuple[float, float]:
        upper, ball = self.upper(v, accuracy), closed_form(self.moments)
        M, doubt = (ball.worst_moments(v), 0.0) if ball else self.member(self.region.point, v)
        if M is None:
            return 0.0, upper
        _, _, form, error = quadratic_forms(M[None], v, accuracy)
        return float(form[0] - error[0] - doubt), upper

    def member(self, point: Array, v: Array) -> tuple[Array | None, float]:
        """A matrix of the set, from a solver's point, and what v'Mv may have gained from its last violation."""
        inside, violation = self.region.repaired(point)
        if inside is None:
            return None, np.inf
        columns = self.stated.columns
        M = self.stated.matrix(inside[: self.stated.x.size]) / np.outer(columns, columns)
        size = np.abs(v / columns).sum() ** 2
        if _is_declared(self.moments) and self.region.may_hide_violation(inside):
            size += v @ v * M.max()
        return M, float(4 * (violation + EPSILON) * size)

    def _cut(self, G: Array) -> tuple[float, float, str]:
        """ε and κ with ⟨G, X⟩ ≤ κ + ε·tr X over the set, and the solver's status."""
        x, _, _, constraints, spread = self.stated
        wanted = spread.T @ G.ravel()
        constant, slope, _, status = minorant(0.0, constraints, x, -wanted, name=self.solver)
        left = self.stated.matrix((wanted - slope) / np.ravel(spread.sum(axis=0)))
        excess = max(np.linalg.eigvalsh(left)[-1], 0.0) + rounding_slack(len(G)) * np.abs(G).max()
        return float(excess), -constant, status


class _Run:
    """Solving statements of one problem, and offering what they give."""

    def __init__(self, certificate: MomentCertificate, settings: Settings) -> None:
        self.certificate = certificate
        self.problem = certificate.problem
        self.driver = ConicDriver(certificate, settings)
        self.penalty, self.proofs = penalty_of(self.problem), SetProofs(self.problem.moments, settings.conic_solver)
        if certificate.upper == np.inf:
            # If the solver gives no answer at all, θ still meets the constraints.
            certificate.theta = self.penalty.repaired(certificate.theta)

    def solved(self, statement: cp.Problem, main: cp.Variable, name: str) -> Iterator[bool]:
        certificate, size = self.certificate, standard_columns(self.problem.moments)[-1] ** -2
        standard = cp.Problem(statement.objective * (1 / size), statement.constraints)
        for _ in self.driver.answers(standard, name, certificate.tol / 10, [main]):
            yield True

    def offer_answer(self, theta: Array) -> None:
        theta, certificate = self.penalty.repaired(theta), self.certificate
        worst = self.proofs.upper(np.append(theta, -1.0), certificate.accuracy)
        certificate.offer_answer(MomentAnswer(theta, worst, self.penalty.upper(theta)))
        certificate.record()

    def offer_moments(self, M: Array | None, doubt: float, theta: Array) -> None:
        if M is None:
            return
        curvature, constant, slope = M[:-1, :-1] + self.problem.ridge * np.eye(len(theta)), 0.0, np.zeros(len(theta))
        if not self.problem.is_plain:
            constant, slope = self.penalty.minorant(2 * (M[-1, :-1] - curvature @ theta), theta, curvature)
        self.certificate.offer_worst_case(MomentWorstCase(M, constant - doubt, slope))
        self.certificate.record()


class MomentPrimalSolver(Solver[MomentProblem, MomentCertificate]):
    """The primal gives the worst-case moments, and θ by its multiplier."""

    options, is_reference = ("conic_solver",), True

    def run(self, certificate: MomentCertificate, settings: Settings) -> str:
        names = conic_solvers(certificate.problem.dim, settings.conic_solver)
        run, primal = _Run(certificate, settings), moment_primal(certificate.problem)
        for name in run.driver.solvers(names):
            self.start(run, name)
            for _ in run.solved(primal.problem, primal.moments.x, name):
                theta, point = primal.answer(), SetRegion(primal.moments.constraints, primal.moments.x).point
                run.offer_moments(*run.proofs.member(point, np.append(theta, -1.0)), theta)
                if not certificate.closed:
                    run.offer_answer(theta)
        return f"the CVXPY reference on {run.driver.route}"

    def start(self, run: _Run, name: str) -> None:
        """Work to do before the primal."""


class MomentDualSolver(MomentPrimalSolver):
    """The dual gives θ. Only the primal has every variable of the set, so it still gives the lower bound."""

    def start(self, run: _Run, name: str) -> None:
        dual = moment_dual(run.problem)
        if any(run.solved(dual.problem, dual.theta.variables()[0], name)):
            run.offer_answer(dual.theta.value)


class PenalisedBallSolver(Solver[MomentProblem, MomentCertificate]):
    """A ball's worst case has a closed form, so with a penalty it needs no semidefinite cone."""

    is_reference = True

    def unsupported_feature(self, problem: MomentProblem) -> str | None:
        return None if closed_form(problem.moments) else "a set with no closed form"

    def allows_fallback(self, problem: MomentProblem) -> bool:
        return problem.dim <= CLARABEL_PREFERRED_UP_TO

    def run(self, certificate: MomentCertificate, settings: Settings) -> str:
        run, ball = _Run(certificate, settings), cast(RoundSet, certificate.problem.moments)
        statement, theta = ball_statement(certificate.problem, run.penalty, run.penalty.stretch(certificate.theta))
        for _ in run.solved(statement, theta.variables()[0], "clarabel"):
            run.offer_answer(theta.value)
            run.offer_moments(ball.worst_moments(np.append(theta.value, -1.0)), 0.0, theta.value)
        return "the ball's closed form in CVXPY, on clarabel"
