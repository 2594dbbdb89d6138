"""The default solver: coordinate descent, then as little work on the PSD constraint as the proof needs."""

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.psd import is_psd
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.ridge.certificate import RidgeAnswer, RidgeCertificate, RidgeWorstCase, best_response
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.solvers.admm import run_admm
from rifle_cvx.formulations.ridge.solvers.coordinate_descent import MAX_SWEEPS, minimise_box_bound
from rifle_cvx.formulations.ridge.solvers.feasibility import anchor
from rifle_cvx.formulations.ridge.solvers.worst_case_moments import Completion, complete, first_witness
from rifle_cvx.sets.box import Box

_SEARCH_STEPS = 100
# Enough to tell which columns matter; the last digits are left until they are all known.
_ROUGH_TOLERANCE = 1e-6


class Auto(Solver[RidgeProblem, RidgeCertificate]):
    max_iter = 30_000

    def run(self, certificate: RidgeCertificate, settings: Settings) -> str:
        """Close the certificate, and name the route taken: "first witness", "witness search" or "admm"."""
        problem, max_iter = certificate.problem, settings.max_iter
        theta, certificate.n_iter = minimise_box_bound(problem, min(max_iter, MAX_SWEEPS))
        C, b = first_witness(problem, theta)
        certificate.offer_answer(RidgeAnswer(theta))
        certificate.offer_worst_case(RidgeWorstCase(C, b))
        if certificate.closed:
            return "first witness"

        working = np.flatnonzero(theta)
        blame = np.zeros(problem.dim)
        if len(working) and is_psd(C.take(working, 0).take(working, 1)):
            blame = _try_completion(certificate, working, theta, C, b, max_iter).blame
        if not certificate.closed:
            anchor(certificate)
        if certificate.closed:
            return "witness search"
        _solve_on_working_sets(certificate, working, blame, theta, C, b, max_iter)
        return "admm"


def _try_completion(
    certificate: RidgeCertificate, fixed: Indices, theta: Array, C: Array, b: Array, max_iter: int
) -> Completion:
    steps = min(_SEARCH_STEPS, max_iter - certificate.n_iter)
    completion = complete(certificate.problem, fixed, theta, C, b, steps)
    certificate.n_iter += completion.steps
    if completion.found:
        certificate.offer_worst_case(RidgeWorstCase(completion.C, completion.b))
    certificate.record()
    return completion


def _solve_on_working_sets(
    certificate: RidgeCertificate, working: Indices, blame: Array, theta: Array, C: Array, b: Array, max_iter: int
) -> None:
    """The optimal G is sparse. So solve on a few columns, and add those that block a witness."""
    problem = certificate.problem
    theta, factor = theta.copy(), np.zeros((problem.dim, 0))
    tol, enough_columns = max(certificate.tol / 2, _ROUGH_TOLERANCE), False
    while not certificate.closed and certificate.n_iter < max_iter:
        if not enough_columns:
            working = _grown(working, blame, _tightness(problem.C, problem.b, theta))
        if len(working) > 0.8 * problem.dim:
            run_admm(certificate, max_iter, start=(theta, factor, C))
            return
        block = np.ix_(working, working)
        part = RidgeCertificate(problem.restricted(working), tol)
        part.n_iter = certificate.n_iter
        part.set_anchor(None if certificate.anchor is None else certificate.anchor[block])
        # Some iterations are kept back, so that a part that does not close still gives a lower bound.
        run_admm(part, max_iter - (max_iter - part.n_iter) // 4, start=(theta[working], factor[working], C[block]))
        certificate.n_iter = max(part.n_iter, certificate.n_iter + 1)
        theta[working], C[block], b[working] = part.theta, part.C, part.b
        factor = np.zeros((problem.dim, part.factor.shape[1]))
        factor[working] = part.factor
        certificate.offer_answer(RidgeAnswer(theta, factor))
        response = np.zeros(problem.dim)
        response[working] = best_response(part.problem, part.C, part.b)[0]
        found, C, b, blame, _ = _try_completion(certificate, working, response, C, b, max_iter)
        enough_columns = found and tol > certificate.tol / 2
        if found:
            tol = certificate.tol / 2


def _tightness(C: Box, b: Box, theta: Array) -> Array:
    """How near each zero coefficient is to leaving zero, where 1 is the threshold."""
    return np.abs(C.center @ theta - b.center) / (C.half_width @ np.abs(theta) + b.half_width + 1e-150)


def _grown(working: Indices, blame: Array, tightness: Array) -> Indices:
    outside = np.setdiff1d(np.arange(len(blame)), working, assume_unique=True)
    count = max(4, len(working) // 6)
    blamed = outside[np.argsort(-blame[outside])[: 2 * count]]
    tight = outside[np.argsort(-tightness[outside])[:count]]
    return np.unique(np.concatenate([working, blamed[blame[blamed] > 0], tight]))
