"""The solvers of a `ScenarioProblem` that need CVXPY: its reference, and the proximal Newton method.

The proximal Newton method follows the path of `solvers.newton`, but each step solves::

    minimise over d:   g'd + d'Hd/2 + penalty(φ + d),   subject to the declared constraints

So CVXPY sees the weights, and never the rows.
"""

from typing import cast

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.core.conic.driver import ConicDriver, solve_once
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.scenario.certificate import ScenarioAnswer, ScenarioCertificate, ScenarioWorstCase
from rifle_cvx.formulations.scenario.problem import ScenarioProblem
from rifle_cvx.formulations.scenario.reference.statement import scenario_statement
from rifle_cvx.formulations.scenario.solvers.newton import ScenarioIterate, SmoothedScenarios, follow_path
from rifle_cvx.penalties.penalty import Penalty

# A step ends on the constraints, but the change of basis may round it off them by this relative distance.
_BASIS_ROUNDING = 1e-13
# Each step is solved far more accurately than the usual tolerance of the whole problem, which it must not limit.
_STEP_TOLERANCE = 1e-10


class ScenarioReferenceSolver(Solver[ScenarioProblem, ScenarioCertificate]):
    """The CVXPY statement of the whole problem, on a conic solver."""

    options = ("conic_solver",)
    is_reference = True

    def run(self, certificate: ScenarioCertificate, settings: Settings) -> str:
        """Offer each answer of the conic solver, and return its name."""
        statement = scenario_statement(certificate.problem)
        name = settings.conic_solver or "clarabel"
        driver = ConicDriver(certificate, settings)
        for _ in driver.answers(statement.problem, name, certificate.tol / 10, statement.standard_variables):
            theta = statement.theta.value
            worst_case = ScenarioWorstCase(theta, statement.scenario_weights(), statement.penalty_slope())
            certificate.offer_answer(ScenarioAnswer(theta))
            certificate.offer_worst_case(worst_case)
        return name


class PenalisedScenarios(SmoothedScenarios):
    """The smoothed problem with a declared penalty, which CVXPY adds to each quadratic model."""

    # The conic solver's steps are no more accurate than this.
    least_decrease = 1e-13

    @property
    def penalty(self) -> Penalty:
        """The declared penalty and constraints."""
        return cast(Penalty, self.problem.penalty)

    def start(self) -> Array:
        """Return the proximal point of the intercept-only model, which is feasible."""
        origin = np.zeros(len(self.basis))
        return self._proximal_step(origin, origin, np.eye(len(origin)))

    def penalty_value(self, phi: Array) -> float:
        """Return the declared penalty, which is infinite where a constraint is broken by more than rounding."""
        w = self.basis[:-1] @ phi
        feasible_w = self.penalty.repaired(w)
        rounding = _BASIS_ROUNDING * np.abs(self.basis[:-1]).max() * (1 + np.abs(phi).sum())
        if np.abs(feasible_w - w).max() > rounding:
            return np.inf
        return self.penalty.upper(feasible_w) / self.baseline.median_excess

    def step(self, iterate: ScenarioIterate, root: Array) -> Array:
        """Return the step to the minimum of the quadratic model plus the penalty."""
        return self._proximal_step(iterate.phi, iterate.gradient, root)

    def penalty_slope(self, gradient: Array) -> Array:
        """Return the subgradient of the penalty, in the problem's units, that balances the smooth part's gradient."""
        return -self.baseline.median_excess * np.linalg.solve(self.basis.T, gradient)[:-1]

    def _proximal_step(self, phi: Array, gradient: Array, root: Array) -> Array:
        """Solve for the step root·u, in which the Hessian is the identity. It is 0 if the conic solver fails."""
        u = cp.Variable(len(phi))
        w = self.basis[:-1] @ phi + self.basis[:-1] @ root @ u
        penalty_value, constraints = self.penalty.state(w)
        model = gradient @ root @ u + cp.sum_squares(u) / 2 + penalty_value / self.baseline.median_excess
        if not solve_once(cp.Problem(cp.Minimize(model), constraints), "clarabel", _STEP_TOLERANCE, [u]):
            return np.zeros(len(phi))
        # The solver meets the constraints only to its tolerance. This change of θ mends that, and leaves the intercept.
        onto_constraints = np.append(self.penalty.repaired(w.value) - w.value, 0.0)
        return root @ u.value + np.linalg.solve(self.basis, onto_constraints)


class ScenarioProximalNewton(Solver[ScenarioProblem, ScenarioCertificate]):
    """The proximal Newton method, for a problem with a declared penalty."""

    max_iter = 1000

    def unsupported_feature(self, problem: ScenarioProblem) -> str | None:
        """Refuse a problem with no penalty, which plain Newton steps solve faster."""
        return None if problem.penalty else "a problem with no declared penalty"

    def allows_fallback(self, problem: ScenarioProblem) -> bool:
        """Let the reference go on, if a duality gap remains."""
        return True

    def run(self, certificate: ScenarioCertificate, settings: Settings) -> str:
        """Follow the path, and return the route."""
        follow_path(PenalisedScenarios(certificate.problem), certificate, settings.max_iter)
        return "proximal Newton"
