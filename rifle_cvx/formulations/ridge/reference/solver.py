"""The CVXPY references of robust ridge as solvers. Their answers go through the same certificate as any other."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from rifle_cvx.core.conic.driver import ConicDriver, conic_solvers
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.ridge.certificate import RidgeCertificate, best_response
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.reference.answer import RidgeReferenceAnswer
from rifle_cvx.formulations.ridge.reference.dual import RidgeDual, ridge_dual
from rifle_cvx.formulations.ridge.reference.primal import RidgePrimal, ridge_primal
from rifle_cvx.formulations.ridge.scaling import ScaledRidgeProblem, equilibrate
from rifle_cvx.formulations.ridge.solvers.feasibility import start_from_feasible_point
from rifle_cvx.sets.box import Box

# A scaled θ has length about 1, so an entry below this is probably an interior-point solver's version of 0.
_ZERO_THRESHOLD = 1e-6
# The box of b is cut at this multiple of the largest possible worst case, so that the new limits are far from binding.
_B_LIMIT_MARGIN = 10


class RidgeReferenceSolver(Solver[RidgeProblem, RidgeCertificate]):
    """A solver that gives a CVXPY statement of the scaled problem to one conic solver after another."""

    options = ("conic_solver",)
    is_reference = True

    @abstractmethod
    def statement(self, problem: RidgeProblem) -> RidgeDual | RidgePrimal:
        """State the problem in CVXPY."""

    def run(self, certificate: RidgeCertificate, settings: Settings) -> str:
        """Offer the conic solvers' answers until the certificate closes, and return the route taken."""
        problem = certificate.problem
        solver_names = conic_solvers(problem.dim, settings.conic_solver)
        start_from_feasible_point(certificate)
        guess, _ = best_response(problem, certificate.C, certificate.b)
        scaled = equilibrate(_narrow_b_box(problem, certificate.lower), guess)
        driver = ConicDriver(certificate, settings)
        for name in driver.solvers(solver_names, exhaustive=True):
            statement = self.statement(scaled)
            for _ in driver.answers(statement.problem, name, certificate.tol):
                _offer_answer(certificate, scaled, statement.answer())
        return driver.route


class RidgeDualSolver(RidgeReferenceSolver):
    """The solver "cvxpy-dual"."""

    def statement(self, problem: RidgeProblem) -> RidgeDual:
        """State the dual."""
        return ridge_dual(problem)


class RidgePrimalSolver(RidgeReferenceSolver):
    """The solver "cvxpy-primal"."""

    def statement(self, problem: RidgeProblem) -> RidgePrimal:
        """State the primal."""
        return ridge_primal(problem)


def _offer_answer(certificate: RidgeCertificate, scaled: ScaledRidgeProblem, answer: RidgeReferenceAnswer) -> None:
    """Offer θ with its multiplier, without it, and with its tiny entries set to 0; then the worst-case moments."""
    certificate.offer_answer(scaled.original_answer(answer.theta, answer.factor))
    certificate.offer_answer(scaled.original_answer(answer.theta))
    # An interior-point solver gives no exact zeros, and a wide box makes even tiny entries raise the upper bound.
    sparse_theta = answer.theta * (np.abs(answer.theta) > _ZERO_THRESHOLD)
    certificate.offer_answer(scaled.original_answer(sparse_theta))
    certificate.offer_worst_case(scaled.original_moments(answer.C, answer.b))


def _narrow_b_box(problem: RidgeProblem, lower: float) -> RidgeProblem:
    """Shrink b's box, for better conditioning, without changing the optimum, of which `lower` is a lower bound.

    The worst case has bⱼ²/(Cⱼⱼ + λ) ≤ b'(C + λI)⁻¹b ≤ −lower in each column, which limits |bⱼ|.
    """
    if not -np.inf < lower < 0:
        return problem
    limit = _B_LIMIT_MARGIN * np.sqrt(-lower * (problem.C.upper.diagonal() + problem.ridge_weights))
    low = problem.b.clip(-limit)
    high = problem.b.clip(limit)
    return replace(problem, b=Box((low + high) / 2, (high - low) / 2))
