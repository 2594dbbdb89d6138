"""ADMM on the dual: min ⟨C₀,G⟩ + ⟨R,|G|⟩ − 2b₀'θ + 2r'|θ| + λ‖θ‖² over M = [[G, θ], [θ', 1]] ⪰ 0.

G and θ are projected together. The paper updates them in turn, which never leaves θ = 0.
"""

from functools import partial

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx.core.numerics.bisection import project_onto_ellipsoid
from rifle_cvx.core.numerics.douglas_rachford import Splitting
from rifle_cvx.core.solver import Settings, Solver
from rifle_cvx.formulations.ridge.certificate import RidgeCertificate, best_response
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.scaling import ScaledProblem, equilibrate
from rifle_cvx.formulations.ridge.solvers.feasibility import anchor

_FIRST_RHO = 5.0
# A score costs as much as several steps, so it waits until the gap may have closed.
_LEAST_UNSCORED, _FIRST_RESIDUAL, _HOPE = 3, 1e-5, 1.5


class Admm(Solver[RidgeProblem, RidgeCertificate]):
    options, max_iter = ("rho",), 20_000

    def run(self, certificate: RidgeCertificate, settings: Settings) -> str:
        anchor(certificate)
        run_admm(certificate, settings.max_iter, rho=settings.rho, most_unscored=20)
        return "admm"


def run_admm(
    certificate: RidgeCertificate,
    max_iter: int,
    *,
    rho: float | None = None,
    start: tuple[Array, Array, Array] | None = None,
    most_unscored: int = 40,
) -> None:
    """Iterate until the certificate closes or has counted `max_iter`. `start` is (θ, V, C), with H = VV'.

    A given `rho` stays fixed; otherwise it adapts. It applies to the equilibrated problem.
    """
    if start is None:
        guess = best_response(certificate.problem, certificate.C, certificate.problem.b.center)[0]
        start = (guess, np.zeros((len(guess), 0)), certificate.C)
    # Iterations are fewest when θ is about twice as long as M's corner.
    scaled = equilibrate(certificate.problem, start[0] / 2)
    theta, V = scaled.scaled_dual(start[0], start[1])
    C = scaled.scaled_matrix(start[2])
    splitting = Splitting(
        _bordered(np.outer(theta, theta) + V @ V.T, theta, 1.0),
        _bordered(C, -C @ theta, float(theta @ C @ theta)),
        partial(_box_side, scaled.C.lower, scaled.C.upper, scaled.b.lower, scaled.b.upper, scaled.ridge_weights),
        rho=_FIRST_RHO if rho is None else rho,
        adapt=rho is None,
    )
    steps, last_gain, last_score, gap, hopeful_residual = 0, 0, 0, certificate.gap, _FIRST_RESIDUAL
    while not certificate.closed and certificate.n_iter < max_iter:
        splitting.step()
        steps += 1
        certificate.n_iter += 1
        is_hopeful = steps >= last_score + _LEAST_UNSCORED and splitting.residual <= hopeful_residual
        if is_hopeful or steps >= last_score + min(10 + last_score, most_unscored) or certificate.n_iter == max_iter:
            _score(certificate, scaled, splitting)
            # The gap shrinks about as the residual does.
            share = certificate.target / certificate.gap if certificate.gap > 0 else 1.0
            last_score, hopeful_residual = steps, splitting.residual * min(_HOPE * share, 0.8)
            if certificate.gap < 0.99 * gap:
                gap, last_gain = certificate.gap, steps
            # What is left of the gap is then rounding.
            if splitting.residual < 1e-15 or (splitting.residual < 1e-9 and steps > last_gain + 200):
                return


def _bordered(matrix: Array, border: Array, corner: float) -> Array:
    whole = np.empty((len(border) + 1,) * 2)
    whole[:-1, :-1], whole[-1, -1] = matrix, corner
    whole[-1, :-1] = whole[:-1, -1] = border
    return whole


@compiled
def _box_side(lower: Array, upper: Array, b_lower: Array, b_upper: Array, ridge: Array, W: Array, rho: float) -> Array:
    """Soft-thresholding, seen from its other side: what it removes is a point of the box."""
    d, found = len(ridge), np.empty(W.shape)
    for i in range(d):
        for j in range(d):
            found[i, j] = min(max(rho * W[i, j], lower[i, j]), upper[i, j])
        pull = rho * W[d, i]
        theta = (pull + min(max(-pull, b_lower[i]), b_upper[i])) / (rho + ridge[i])
        found[d, i] = found[i, d] = pull - rho * theta
    found[d, d] = rho * (W[d, d] - 1)
    return found


def _score(certificate: RidgeCertificate, scaled: ScaledProblem, splitting: Splitting) -> None:
    theta = splitting.proximal[-1, :-1]
    b = scaled.ridge_weights * theta - splitting.multiplier[-1, :-1]
    certificate.offer_answer(scaled.original_dual(*_feasible_dual(splitting.factor[:-1], theta)))
    # Where the PSD constraint is slack, the sparse θ alone gives the better bound.
    certificate.offer_answer(scaled.original_dual(theta, splitting.factor[:-1, :0]))
    certificate.offer_worst_case(scaled.original_primal(splitting.multiplier[:-1, :-1], b))
    certificate.record()


def _feasible_dual(factor: Array, theta: Array) -> tuple[Array, Array]:
    """Keep G = factor·factor', and move θ to the nearest point with θθ' ⪯ G. Returns θ and H's factor."""
    if factor.size == 0:
        return np.zeros_like(theta), factor
    axes, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    beta = project_onto_ellipsoid(theta @ axes, lengths**2)
    return axes @ beta, axes @ positive_factor(np.diag(lengths**2) - np.outer(beta, beta))
