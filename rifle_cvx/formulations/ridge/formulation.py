"""Robust ridge regression, as `solve` and `verify` see it."""

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx.core.formulation import Formulation, WorstCaseLoss
from rifle_cvx.core.solver import Settings
from rifle_cvx.formulations.ridge.certificate import RidgeCertificate
from rifle_cvx.formulations.ridge.problem import RidgeProblem, RidgeSolution
from rifle_cvx.formulations.ridge.solvers.feasibility import find_feasible_point
from rifle_cvx.formulations.ridge.solvers.worst_case_loss import bound_worst_case_loss

# The loss is bounded this many times more closely than the tolerance, so that its own error rarely decides a verdict.
_ACCURACY_MARGIN = 20


class RidgeFormulation(Formulation[RidgeProblem, RidgeSolution]):
    """θ is unconstrained, and its worst-case loss is itself a semidefinite programme."""

    problem_class = RidgeProblem

    def certificate(self, problem: RidgeProblem, tol: float, settings: Settings) -> RidgeCertificate:
        """Return a new certificate, which is for the paper's relaxation if `settings.psd` is false."""
        return RidgeCertificate(problem, tol, psd=settings.psd)

    def worst_case_loss(self, problem: RidgeProblem, theta: Array, optimum: RidgeSolution, tol: float) -> WorstCaseLoss:
        """Bound the worst-case loss, with the multiplier H that proves the upper bound."""
        accuracy = tol * problem.scale(optimum.lower, optimum.upper) / _ACCURACY_MARGIN
        with serial_blas(problem.dim):
            feasible_point = find_feasible_point(problem.C)
            loss = bound_worst_case_loss(problem, theta, optimum, feasible_point, accuracy)
        return WorstCaseLoss(loss.lower, loss.upper, {"H": loss.factor @ loss.factor.T})


FORMULATION = RidgeFormulation()
