"""The CVXPY references of robust ridge as solvers. Their answers go through the same certificate as any other."""

from dataclasses import replace

import numpy as np

from rifle_cvx.core.conic.driver import ConicDriver, conic_solvers
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.ridge.certificate import RidgeCertificate, best_response
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.reference.dual import RidgeDual, ridge_dual
from rifle_cvx.formulations.ridge.reference.primal import RidgePrimal, ridge_primal
from rifle_cvx.formulations.ridge.scaling import equilibrate
from rifle_cvx.formulations.ridge.solvers.feasibility import anchor
from rifle_cvx.sets.box import Box


class Dual(Solver[RidgeProblem, RidgeCertificate]):
    options, is_reference = ("conic_solver",), True

    def statement(self, problem: RidgeProblem) -> RidgeDual | RidgePrimal:
        return ridge_dual(problem)

    def run(self, certificate: RidgeCertificate, settings: Settings) -> str:
        problem = certificate.problem
        names = conic_solvers(problem.dim, settings.conic_solver)
        anchor(certificate)
        scaled = equilibrate(
            _narrowed(problem, certificate.lower), best_response(problem, certificate.C, certificate.b)[0]
        )
        driver = ConicDriver(certificate, settings)
        for name in driver.solvers(names, exhaustive=True):
            statement = self.statement(scaled)
            for _ in driver.answers(statement.problem, name, certificate.tol):
                theta, factor, C, b = statement.answer()
                certificate.offer_answer(scaled.original_dual(theta, factor))
                certificate.offer_answer(scaled.original_dual(theta, factor[:, :0]))
                # An interior point is never quite 0, and a wide box charges dearly for the difference.
                certificate.offer_answer(scaled.original_dual(theta * (np.abs(theta) > 1e-6), factor[:, :0]))
                certificate.offer_worst_case(scaled.original_primal(C, b))
        return driver.route


class Primal(Dual):
    def statement(self, problem: RidgeProblem) -> RidgePrimal:
        return ridge_primal(problem)


def _narrowed(problem: RidgeProblem, lower: float) -> RidgeProblem:
    """Cut from b's box what is too large to be the worst case, since b²/C in any one column is at most −lower."""
    if not -np.inf < lower < 0:
        return problem
    most = 10 * np.sqrt(-lower * (problem.C.upper.diagonal() + problem.ridge_weights))
    low, high = problem.b.clip(-most), problem.b.clip(most)
    return replace(problem, b=Box((low + high) / 2, (high - low) / 2))
