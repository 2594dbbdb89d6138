"""The solvers of a `TablesProblem` that need CVXPY: its reference, and Newton's method with a declared penalty."""

from typing import cast

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.core.conic.driver import ConicDriver, solve_once
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.scenario.certificate import ScenarioAnswer, ScenarioWorstCase, TablesCertificate
from rifle_cvx.formulations.scenario.problem import TablesProblem
from rifle_cvx.formulations.scenario.reference.statement import tables_reference
from rifle_cvx.formulations.scenario.solvers.newton import Point, Smoothed, follow_path
from rifle_cvx.penalties.penalty import Penalty

_BASIS_ROUNDING = 1e-13


class TablesReferenceSolver(Solver[TablesProblem, TablesCertificate]):
    options, is_reference = ("conic_solver",), True

    def run(self, certificate: TablesCertificate, settings: Settings) -> str:
        statement, name = tables_reference(certificate.problem), settings.conic_solver or "clarabel"
        driver = ConicDriver(certificate, settings)
        for _ in driver.answers(statement.problem, name, certificate.tol / 10, statement.standard):
            theta, weights, penalty_slope = statement.answer()
            certificate.offer_answer(ScenarioAnswer(theta))
            certificate.offer_worst_case(ScenarioWorstCase(theta, weights, penalty_slope))
        return name


class Penalised(Smoothed):
    """CVXPY adds the penalty to each quadratic model, so it sees the weights and never the rows."""

    finest = 1e-13

    @property
    def penalty(self) -> Penalty:
        return cast(Penalty, self.problem.penalty)

    def start(self) -> Array:
        origin = np.zeros(len(self.basis))
        return self._proximal(origin, origin, np.eye(len(origin)))

    def price(self, phi: Array) -> float:
        w = self.basis[:-1] @ phi
        inside = self.penalty.repaired(w)
        # A step ends on the constraints, but the change of basis rounds it off them.
        if np.abs(inside - w).max() > _BASIS_ROUNDING * np.abs(self.basis[:-1]).max() * (1 + np.abs(phi).sum()):
            return np.inf
        return self.penalty.upper(inside) / self.baseline.usual_height

    def step(self, point: Point, root: Array) -> Array:
        return self._proximal(point.phi, point.gradient, root)

    def penalty_slope(self, gradient: Array) -> Array:
        return -self.baseline.usual_height * np.linalg.solve(self.basis.T, gradient)[:-1]

    def _proximal(self, phi: Array, gradient: Array, root: Array) -> Array:
        u = cp.Variable(len(phi))
        w = self.basis[:-1] @ phi + self.basis[:-1] @ root @ u
        price, limits = self.penalty.state(w)
        model = gradient @ root @ u + cp.sum_squares(u) / 2 + price / self.baseline.usual_height
        if not solve_once(cp.Problem(cp.Minimize(model), limits), "clarabel", 1e-10, [u]):
            return np.zeros(len(phi))
        return root @ u.value + np.linalg.solve(self.basis, np.append(self.penalty.repaired(w.value) - w.value, 0.0))


class ProximalNewton(Solver[TablesProblem, TablesCertificate]):
    max_iter = 1000

    def unsupported_feature(self, problem: TablesProblem) -> str | None:
        return None if problem.penalty else "a problem with no declared penalty"

    def allows_fallback(self, problem: TablesProblem) -> bool:
        return True

    def run(self, certificate: TablesCertificate, settings: Settings) -> str:
        follow_path(Penalised(certificate.problem), certificate, settings.max_iter)
        return "proximal Newton"
