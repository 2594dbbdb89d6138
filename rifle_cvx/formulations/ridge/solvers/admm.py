"""The alternating direction method of multipliers (ADMM) on the dual of robust ridge regression.

The dual is a semidefinite programme in one matrix M::

    minimise  ⟨C₀, G⟩ + ⟨R, |G|⟩ − 2b₀'θ + 2r'|θ| + λ‖θ‖²  subject to  M = [[G, θ], [θ', 1]] ⪰ 0

Each iteration projects M onto the PSD cone, and takes the proximal step of the objective, which is soft-thresholding
entry by entry. The multiplier of M ⪰ 0 tends to [[C, −Cθ], [−θ'C, θ'Cθ]], and so gives the worst-case moments.

G and θ are projected together. The paper updates them in turn, which never leaves θ = 0.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx.core.numerics.bisection import project_onto_ellipsoid
from rifle_cvx.core.numerics.douglas_rachford import DouglasRachford
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.ridge.certificate import RidgeAnswer, RidgeCertificate, best_response
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.scaling import ScaledRidgeProblem, equilibrate
from rifle_cvx.formulations.ridge.solvers.feasibility import start_from_feasible_point

# The penalty parameter starts near the size of the scaled problem's entries, and adapts from there.
_INITIAL_RHO = 5.0

# Evaluating the bounds costs as much as several steps, so it waits until the duality gap may have closed. That is when
# the residual has fallen to a target, and at least a few steps have passed.
_MIN_CHECK_INTERVAL = 3
_INITIAL_RESIDUAL_TARGET = 1e-5
# The target is this multiple of the residual at which the gap should close, since an early check costs less than a
# late one. It is at most a share of the present residual, so that checks do not repeat without progress.
_RESIDUAL_TARGET_MARGIN = 1.5
_MAX_RESIDUAL_TARGET_SHARE = 0.8
# Whatever the residual, the bounds are evaluated at intervals that start at this many steps, and double.
_INITIAL_CHECK_INTERVAL = 10

# What is left of the gap is rounding if the residual is at rounding level, or if it is small and the gap has not
# fallen to `_PROGRESS_RATIO` of its size in `_STALL_STEPS` steps.
_ROUNDING_RESIDUAL = 1e-15
_STALL_RESIDUAL = 1e-9
_STALL_STEPS = 200
_PROGRESS_RATIO = 0.99


class AdmmStart(NamedTuple):
    """A starting point: θ, a factor V of the multiplier H = VV', and the second moments C."""

    theta: Array
    factor: Array
    C: Array


class RidgeAdmmSolver(Solver[RidgeProblem, RidgeCertificate]):
    """The solver "admm"."""

    options = ("rho",)
    max_iter = 20_000

    def run(self, certificate: RidgeCertificate, settings: Settings) -> str:
        """Run ADMM on all the columns, from a feasible point."""
        start_from_feasible_point(certificate)
        run_admm(certificate, settings.max_iter, rho=settings.rho, max_check_interval=20)
        return "admm"


def run_admm(
    certificate: RidgeCertificate,
    max_iter: int,
    *,
    rho: float | None = None,
    start: AdmmStart | None = None,
    max_check_interval: int = 40,
) -> None:
    """Iterate until the certificate closes or has counted `max_iter`, or only rounding is left of the duality gap.

    A given `rho` stays fixed; otherwise it adapts. It applies to the equilibrated problem. The bounds are evaluated at
    least once in `max_check_interval` steps.
    """
    problem = certificate.problem
    if start is None:
        guess, _ = best_response(problem, certificate.C, problem.b.center)
        start = AdmmStart(guess, np.zeros((problem.dim, 0)), certificate.C)
    # Iterations are fewest when θ is about twice as long as the 1 in M's corner.
    scaled = equilibrate(problem, start.theta / 2)
    splitting = _initial_splitting(scaled, start, rho)

    steps = 0
    last_check = 0
    last_progress = 0
    gap_at_last_progress = certificate.gap
    residual_target = _INITIAL_RESIDUAL_TARGET
    while not certificate.closed and certificate.n_iter < max_iter:
        splitting.step()
        steps += 1
        certificate.n_iter += 1
        may_have_closed = steps >= last_check + _MIN_CHECK_INTERVAL and splitting.residual <= residual_target
        is_check_due = steps >= last_check + min(_INITIAL_CHECK_INTERVAL + last_check, max_check_interval)
        if not (may_have_closed or is_check_due or certificate.n_iter == max_iter):
            continue

        _offer_iterate(certificate, scaled, splitting)
        last_check = steps
        # The duality gap shrinks about in proportion to the residual.
        needed_ratio = certificate.target / certificate.gap if certificate.gap > 0 else 1.0
        residual_target = splitting.residual * min(_RESIDUAL_TARGET_MARGIN * needed_ratio, _MAX_RESIDUAL_TARGET_SHARE)
        if certificate.gap < _PROGRESS_RATIO * gap_at_last_progress:
            gap_at_last_progress = certificate.gap
            last_progress = steps
        has_stalled = splitting.residual < _STALL_RESIDUAL and steps > last_progress + _STALL_STEPS
        if splitting.residual < _ROUNDING_RESIDUAL or has_stalled:
            return


def _initial_splitting(scaled: ScaledRidgeProblem, start: AdmmStart, rho: float | None) -> DouglasRachford:
    """Set M and its multiplier to what they would be if the starting point were optimal."""
    theta = scaled.scaled_theta(start.theta)
    V = scaled.scaled_factor(start.factor)
    C = scaled.scaled_matrix(start.C)
    return DouglasRachford(
        M=_bordered_matrix(np.outer(theta, theta) + V @ V.T, theta, 1.0),
        multiplier=_bordered_matrix(C, -C @ theta, float(theta @ C @ theta)),
        multiplier_step=partial(
            _multiplier_step, scaled.C.lower, scaled.C.upper, scaled.b.lower, scaled.b.upper, scaled.ridge_weights
        ),
        rho=_INITIAL_RHO if rho is None else rho,
        adapt_rho=rho is None,
    )


def _bordered_matrix(matrix: Array, border: Array, corner: float) -> Array:
    """Return [[matrix, border], [border', corner]]."""
    order = len(border) + 1
    bordered = np.empty((order, order))
    bordered[:-1, :-1] = matrix
    bordered[-1, :-1] = border
    bordered[:-1, -1] = border
    bordered[-1, -1] = corner
    return bordered


@compiled
def _multiplier_step(
    lower: Array, upper: Array, b_lower: Array, b_upper: Array, ridge: Array, W: Array, rho: float
) -> Array:
    """Return ρ(W − P), where P is the proximal point of the objective at W.

    By Moreau's decomposition, what soft-thresholding removes from G is a point of the box, so clipping gives it.
    """
    d = len(ridge)
    multiplier = np.empty(W.shape)
    for i in range(d):
        for j in range(d):
            multiplier[i, j] = min(max(rho * W[i, j], lower[i, j]), upper[i, j])
        rho_w = rho * W[d, i]
        # The border holds θ twice, so θ minimises λθ² + max over b of −2bθ, plus ρ(θ − w)², where w = W[d, i].
        b = min(max(-rho_w, b_lower[i]), b_upper[i])
        theta = (rho_w + b) / (rho + ridge[i])
        multiplier[d, i] = multiplier[i, d] = rho_w - rho * theta
    # P's corner is fixed at 1.
    multiplier[d, d] = rho * (W[d, d] - 1)
    return multiplier


def _offer_iterate(certificate: RidgeCertificate, scaled: ScaledRidgeProblem, splitting: DouglasRachford) -> None:
    """Read a dual point from M and worst-case moments from its multiplier, and offer both."""
    theta = splitting.proximal_point[-1, :-1]
    C = splitting.multiplier[:-1, :-1]
    # The multiplier's border is −Cθ, and b = (C + λI)θ.
    b = scaled.ridge_weights * theta - splitting.multiplier[-1, :-1]
    # `splitting.factor` is a square root of the PSD iterate M, so without its last row it is one of G.
    dual = _feasible_dual_point(splitting.factor[:-1], theta)
    certificate.offer_answer(scaled.original_answer(dual.theta, dual.factor))
    # Where the PSD constraint is slack, the sparse θ alone gives the better bound.
    certificate.offer_answer(scaled.original_answer(theta))
    certificate.offer_worst_case(scaled.original_moments(C, b))
    certificate.record()


def _feasible_dual_point(root_of_G: Array, theta: Array) -> RidgeAnswer:
    """Keep G, and move θ to the nearest point with θθ' ⪯ G. The multiplier is then H = G − θθ'."""
    if root_of_G.size == 0:
        return RidgeAnswer(np.zeros_like(theta), root_of_G)
    axes, lengths, _ = np.linalg.svd(root_of_G, full_matrices=False)
    # θθ' ⪯ G says that θ is in the ellipsoid with these axes and semi-axis lengths. β is θ in that basis.
    beta = project_onto_ellipsoid(theta @ axes, lengths**2)
    return RidgeAnswer(axes @ beta, axes @ positive_factor(np.diag(lengths**2) - np.outer(beta, beta)))
