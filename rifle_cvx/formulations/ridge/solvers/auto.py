"""The default solver: coordinate descent, then as little work on the PSD constraint as the certificate needs.

It stops after the first of three stages that closes the duality gap. Each stage has its own `route`, in whose name a
"witness" means worst-case moments that prove θ optimal.

1. "first witness". Coordinate descent minimises the box bound, which ignores the PSD constraint. If the worst-case
   moments of that θ, which have a closed form, are PSD, they prove it optimal.
2. "witness search". Outside θ's support the worst-case moments are not unique, so a PSD matrix completion looks for
   others that prove the same θ optimal.
3. "admm". A working-set method solves the semidefinite programme by ADMM on a few columns, and adds columns until the
   solution on them can be completed to a PSD matrix.
"""

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.psd import is_psd
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.ridge.certificate import RidgeAnswer, RidgeCertificate, RidgeWorstCase, best_response
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.solvers.admm import AdmmStart, run_admm
from rifle_cvx.formulations.ridge.solvers.completion import PsdCompletion, complete_to_psd
from rifle_cvx.formulations.ridge.solvers.coordinate_descent import MAX_SWEEPS, minimise_box_bound
from rifle_cvx.formulations.ridge.solvers.feasibility import start_from_feasible_point
from rifle_cvx.formulations.ridge.solvers.worst_case_moments import box_worst_case

# A completion that takes longer than this is given up, in favour of a larger working set.
_MAX_COMPLETION_STEPS = 100
# This tolerance is enough to tell which columns matter. The last digits are left until they are all known.
_ROUGH_TOLERANCE = 1e-6
# A working set with more than this share of the columns saves too little, so all the columns are used.
_MAX_WORKING_SHARE = 0.8
# The working set grows in batches of a sixth of its size, and at least 4. Larger batches mean fewer, dearer solves.
_GROWTH_DIVISOR = 6
_MIN_GROWTH = 4


class RidgeAutoSolver(Solver[RidgeProblem, RidgeCertificate]):
    """The solver "auto"."""

    max_iter = 30_000

    def run(self, certificate: RidgeCertificate, settings: Settings) -> str:
        """Close the certificate, and name the route taken: "first witness", "witness search" or "admm"."""
        problem = certificate.problem
        max_iter = settings.max_iter
        theta, sweeps = minimise_box_bound(problem, min(max_iter, MAX_SWEEPS))
        certificate.n_iter = sweeps
        moments = box_worst_case(problem, theta)
        certificate.offer_answer(RidgeAnswer(theta))
        certificate.offer_worst_case(moments)
        if certificate.closed:
            return "first witness"

        support = np.flatnonzero(theta)
        violations = np.zeros(problem.dim)
        # A completion keeps the support's block, so there is none unless that block is PSD.
        if len(support) and is_psd(moments.C.take(support, axis=0).take(support, axis=1)):
            violations = _try_completion(certificate, support, theta, moments, max_iter).violations
        if not certificate.closed:
            start_from_feasible_point(certificate)
        if certificate.closed:
            return "witness search"

        _solve_on_working_sets(certificate, support, violations, theta, moments, max_iter)
        return "admm"


def _try_completion(
    certificate: RidgeCertificate, fixed: Indices, theta: Array, moments: RidgeWorstCase, max_iter: int
) -> PsdCompletion:
    """Search for PSD moments that agree with `moments` on the `fixed` columns, and offer them if there are any."""
    max_steps = min(_MAX_COMPLETION_STEPS, max_iter - certificate.n_iter)
    completion = complete_to_psd(certificate.problem, fixed, theta, moments, max_steps)
    certificate.n_iter += completion.steps
    if completion.succeeded:
        certificate.offer_worst_case(completion.moments)
    certificate.record()
    return completion


def _solve_on_working_sets(
    certificate: RidgeCertificate,
    working: Indices,
    violations: Array,
    theta: Array,
    moments: RidgeWorstCase,
    max_iter: int,
) -> None:
    """Solve on a few columns, since the optimal G is sparse, and add those that prevent a PSD completion.

    `working` is the first set of columns, and `violations` scores every column as `PsdCompletion` does. `theta` and
    `moments` are the warm start, on all the columns; `moments` is overwritten.
    """
    problem = certificate.problem
    theta = theta.copy()
    factor = np.zeros((problem.dim, 0))
    tol = max(certificate.tol / 2, _ROUGH_TOLERANCE)
    has_enough_columns = False
    while not certificate.closed and certificate.n_iter < max_iter:
        if not has_enough_columns:
            working = _grow_working_set(working, violations, _threshold_ratios(problem, theta))
        start = AdmmStart(theta, factor, moments.C)
        if len(working) > _MAX_WORKING_SHARE * problem.dim:
            run_admm(certificate, max_iter, start=start)
            return

        restricted = _solve_restricted(certificate, working, start, tol, max_iter)
        # Every pass counts as at least one iteration, so that the loop ends.
        certificate.n_iter = max(restricted.n_iter, certificate.n_iter + 1)
        theta[working] = restricted.theta
        factor = np.zeros((problem.dim, restricted.factor.shape[1]))
        factor[working] = restricted.factor
        certificate.offer_answer(RidgeAnswer(theta, factor))

        moments.C[np.ix_(working, working)] = restricted.C
        moments.b[working] = restricted.b
        # The completion needs the exact best response to the restricted moments, which ADMM's θ only approximates.
        response = np.zeros(problem.dim)
        response[working], _ = best_response(restricted.problem, restricted.C, restricted.b)
        completion = _try_completion(certificate, working, response, moments, max_iter)
        moments = completion.moments
        violations = completion.violations

        # After a rough solve that could be completed, the same columns are solved to the full tolerance.
        has_enough_columns = completion.succeeded and tol > certificate.tol / 2
        if completion.succeeded:
            tol = certificate.tol / 2


def _solve_restricted(
    certificate: RidgeCertificate, working: Indices, start: AdmmStart, tol: float, max_iter: int
) -> RidgeCertificate:
    """Run ADMM on the working columns alone, and return the certificate of that smaller problem."""
    block = np.ix_(working, working)
    restricted = RidgeCertificate(certificate.problem.restricted(working), tol)
    restricted.n_iter = certificate.n_iter
    restricted.set_feasible_point(None if certificate.feasible_point is None else certificate.feasible_point[block])
    # Some iterations are kept back for the completion, so that an unfinished solve still gives a lower bound.
    reserved = (max_iter - restricted.n_iter) // 4
    restricted_start = AdmmStart(start.theta[working], start.factor[working], start.C[block])
    run_admm(restricted, max_iter - reserved, start=restricted_start)
    return restricted


def _threshold_ratios(problem: RidgeProblem, theta: Array) -> Array:
    """Return |C₀θ − b₀| / (R|θ| + r). Soft-thresholding keeps a zero coefficient at 0 unless its ratio exceeds 1."""
    gradient = problem.C.center @ theta - problem.b.center
    return np.abs(gradient) / (problem.C.half_width @ np.abs(theta) + problem.b.half_width + 1e-150)


def _grow_working_set(working: Indices, violations: Array, threshold_ratios: Array) -> Indices:
    """Add two batches of the columns that most hindered the completion, and one batch by `threshold_ratios`."""
    outside = np.setdiff1d(np.arange(len(violations)), working, assume_unique=True)
    batch_size = max(_MIN_GROWTH, len(working) // _GROWTH_DIVISOR)
    most_violating = outside[np.argsort(-violations[outside])[: 2 * batch_size]]
    most_violating = most_violating[violations[most_violating] > 0]
    nearly_active = outside[np.argsort(-threshold_ratios[outside])[:batch_size]]
    return np.unique(np.concatenate([working, most_violating, nearly_active]))
