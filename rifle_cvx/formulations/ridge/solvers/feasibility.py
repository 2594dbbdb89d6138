"""Whether a box holds a PSD matrix, with a proof either way, by Douglas–Rachford splitting.

The depth of the box C₀ ± R is the largest least eigenvalue of any matrix in it. By duality::

    max of λ_min(C) over the box  =  min of ⟨C₀, G⟩ + ⟨R, |G|⟩ over PSD G of trace 1

So any C bounds the depth from below, and any G from above. A PSD C is a feasible point, and a G with a negative value
proves that there is none.
"""

import math
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import eigh, is_definite, is_psd, rounding_slack
from rifle_cvx._utils.rounding import unit_diagonal_scaling
from rifle_cvx._utils.simplex import project_onto_simplex
from rifle_cvx.core.errors import InfeasibleBoxError
from rifle_cvx.core.numerics.douglas_rachford import DouglasRachford
from rifle_cvx.formulations.ridge.certificate import RidgeCertificate, clip_with_largest_diagonal
from rifle_cvx.sets.box import Box, scaled_box

# A box that is undecided after this many steps is too close to call.
_MAX_STEPS = 5000
# A deeper feasible point only gives closer bounds, so the search for one stops sooner: after this many steps, or at
# this share of the upper bound on the depth, or when that bound shows that the box has next to no interior.
_MAX_DEEPENING_STEPS = 500
_SUFFICIENT_DEPTH_SHARE = 0.25
_NEGLIGIBLE_DEPTH = 1e-11
# A centre whose least eigenvalue is this far above rounding, on a unit diagonal, is taken without a search.
_SUFFICIENT_CENTER_DEPTH = 1e-7
# Testing a matrix costs about as much as a step, so it is done once in this many.
_CHECK_INTERVAL = 3
# Each trial factor on the half-widths is this multiple of a proved lower bound, so the result is within 1%.
_SCALE_OVERSHOOT = 1.008
# A larger factor than this is reported as infinite, since the evidence for it would be mostly rounding.
_MAX_SCALE = 1e12


class BoxFeasibility(NamedTuple):
    """A PSD matrix of the box, or a PSD G that proves there is none. Both are None if it is too close to call."""

    feasible_point: Array | None
    proof: Array | None


def find_feasible_point(box: Box) -> Array | None:
    """Return a PSD matrix of the box, well inside the PSD cone if it can be, or None if it is too close to call.

    Raise `InfeasibleBoxError` if there is provably none.
    """
    feasibility = decide_feasibility(box)
    if feasibility.proof is not None:
        raise InfeasibleBoxError(least_feasible_scale(box, feasibility.proof), feasibility.proof)
    return feasibility.feasible_point


def start_from_feasible_point(certificate: RidgeCertificate) -> None:
    """Give the certificate a matrix of the box that is PSD or, in the relaxation, PSD once the ridge is added."""
    problem = certificate.problem
    if certificate.psd:
        feasible_point = find_feasible_point(problem.C)
    else:
        ridge = np.diag(problem.ridge_weights)
        with_ridge = find_feasible_point(Box(problem.C.center + ridge, problem.C.half_width))
        feasible_point = None if with_ridge is None else with_ridge - ridge
    certificate.set_feasible_point(feasible_point)
    certificate.record()


def decide_feasibility(box: Box) -> BoxFeasibility:
    """Decide whether the box holds a PSD matrix. Try its centre first, and then search on a unit diagonal."""
    center = clip_with_largest_diagonal(box, box.center)
    if is_definite(center, _SUFFICIENT_CENTER_DEPTH):
        return BoxFeasibility(center, None)
    column_scales = unit_diagonal_scaling(center.diagonal())
    entry_scales = np.outer(column_scales, column_scales)
    scaled = _maximise_least_eigenvalue(scaled_box(box, entry_scales), center * entry_scales)
    feasible_point = None if scaled.feasible_point is None else scaled.feasible_point / entry_scales
    proof = None if scaled.proof is None else scaled.proof * entry_scales
    return BoxFeasibility(feasible_point, proof)


def _trace_one_factor(matrix: Array) -> Array:
    """Return V such that VV' is the nearest PSD matrix of trace 1."""
    eigenvalues, eigenvectors = eigh(matrix)
    weights = project_onto_simplex(eigenvalues)
    return eigenvectors[:, weights > 0] * np.sqrt(weights[weights > 0])


def _maximise_least_eigenvalue(box: Box, center: Array) -> BoxFeasibility:
    """Bound the depth from both sides, until it is proved negative or a deep enough feasible point is known.

    The splitting's M is the dual variable G, and its multiplier is the matrix C of the box, starting at `center`.
    """
    d = len(center)
    slack = 2 * rounding_slack(d)
    splitting = DouglasRachford(
        M=np.zeros((d, d)),
        multiplier=center,
        multiplier_step=lambda W, rho: box.clip(rho * W),
        rho=1.0,
        projection_factor=_trace_one_factor,
    )
    eigenvalues, eigenvectors = eigh(center)
    feasible_point = center if is_psd(center) else None
    depth = eigenvalues[0]
    depth_bound = math.inf
    G = np.outer(eigenvectors[:, 0], eigenvectors[:, 0])
    for step in range(_MAX_STEPS):
        dual_value = box.support(G)
        depth_bound = min(depth_bound, dual_value)
        if feasible_point is None and dual_value < -slack:
            return BoxFeasibility(None, G)
        is_deep_enough = depth >= _SUFFICIENT_DEPTH_SHARE * depth_bound or depth_bound < _NEGLIGIBLE_DEPTH
        if feasible_point is not None and (is_deep_enough or step > _MAX_DEEPENING_STEPS):
            break

        splitting.step()
        G = splitting.factor @ splitting.factor.T
        if (step + 1) % _CHECK_INTERVAL == 0:
            C = clip_with_largest_diagonal(box, splitting.multiplier)
            if is_psd(C):
                least_eigenvalue = np.linalg.eigvalsh(C)[0]
                if least_eigenvalue > depth or feasible_point is None:
                    feasible_point = C
                    depth = least_eigenvalue
    return BoxFeasibility(feasible_point, None)


def least_feasible_scale(box: Box, proof: Array) -> float:
    """Return the least factor on the half-widths that admits a PSD matrix, rounded up by under 1%.

    Each proof G rules out every factor below −⟨C₀, G⟩/⟨R, |G|⟩. Testing just above that either finds a PSD matrix or
    gives a better proof. This is Newton's method on the depth, which is concave in the factor.
    """
    scale = 1.0
    while True:
        slope = float(np.vdot(box.half_width, np.abs(proof)))
        deficit = -float(np.vdot(box.center, proof))
        if deficit > _MAX_SCALE * slope:
            return math.inf
        scale = max(scale, deficit / slope) * _SCALE_OVERSHOOT
        feasibility = decide_feasibility(box.widened(scale))
        if feasibility.feasible_point is not None:
            return scale
        if feasibility.proof is None:
            return _increase_until_feasible(box, scale)
        proof = feasibility.proof


def _increase_until_feasible(box: Box, scale: float) -> float:
    """Go up in growing steps, from a factor that is too close to call to one that admits a PSD matrix."""
    # The steps start well within the 1% that `least_feasible_scale` aims at.
    relative_step = 0.001
    while scale < _MAX_SCALE:
        scale *= 1 + relative_step
        if decide_feasibility(box.widened(scale)).feasible_point is not None:
            return scale
        relative_step *= 8
    return math.inf
