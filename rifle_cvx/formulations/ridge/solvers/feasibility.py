"""Whether a box holds a PSD matrix, with a proof either way.

The depth of a box is max λ_min(C) over it, which equals min ⟨C₀,G⟩ + ⟨R,|G|⟩ over PSD G of trace 1.
So any C bounds it from below, and any G from above.
"""

import math
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import eigh, is_definite, is_psd, rounding_slack
from rifle_cvx._utils.rounding import unit_diagonal
from rifle_cvx._utils.simplex import project_onto_simplex
from rifle_cvx.core.errors import InfeasibleBoxError
from rifle_cvx.core.numerics.douglas_rachford import Splitting
from rifle_cvx.formulations.ridge.certificate import RidgeCertificate, raised_diagonal
from rifle_cvx.sets.box import Box, scaled_box

_MAX_STEPS = 5000
_CLEAR_DEPTH = 1e-7
_SCALE_STEP = 1.008
_HOPELESS_SCALE = 1e12


class Finding(NamedTuple):
    """A PSD matrix of the box, or a PSD G that proves there is none. Neither, if too close to call."""

    inside: Array | None
    proof: Array | None


def find_anchor(box: Box) -> Array | None:
    """A PSD matrix of the box, well inside the cone if it can be. Raises if there is provably none."""
    inside, proof = examine(box)
    if proof is not None:
        raise InfeasibleBoxError(least_scale(box, proof), proof)
    return inside


def anchor(certificate: RidgeCertificate) -> None:
    """Start from a matrix of the box that is PSD or, in the relaxation, PSD once the ridge is added."""
    problem = certificate.problem
    if certificate.psd:
        inside = find_anchor(problem.C)
    else:
        shift = np.diag(problem.ridge_weights)
        inside = find_anchor(Box(problem.C.center + shift, problem.C.half_width))
        inside = None if inside is None else inside - shift
    certificate.set_anchor(inside)
    certificate.record()


def examine(box: Box) -> Finding:
    center = raised_diagonal(box, box.center)
    if is_definite(center, _CLEAR_DEPTH):
        return Finding(center, None)
    columns = unit_diagonal(center.diagonal())
    units = np.outer(columns, columns)
    inside, proof = _search(scaled_box(box, units), center * units)
    return Finding(None if inside is None else inside / units, None if proof is None else proof * units)


def _trace_one_factor(matrix: Array) -> Array:
    values, vectors = eigh(matrix)
    weights = project_onto_simplex(values)
    return vectors[:, weights > 0] * np.sqrt(weights[weights > 0])


def _search(box: Box, center: Array) -> Finding:
    d = len(center)
    slack = 2 * rounding_slack(d)
    splitting = Splitting(
        np.zeros((d, d)), center, lambda W, rho: box.clip(rho * W), rho=1.0, cone_factor=_trace_one_factor
    )
    values, vectors = eigh(center)
    inside = center if is_psd(center) else None
    depth, G, ceiling = values[0], np.outer(vectors[:, 0], vectors[:, 0]), math.inf
    for step in range(_MAX_STEPS):
        ceiling = min(ceiling, box.support(G))
        if inside is None and box.support(G) < -slack:
            return Finding(None, G)
        if inside is not None and (depth >= ceiling / 4 or ceiling < 1e-11 or step > _MAX_STEPS // 10):
            break
        splitting.step()
        G = splitting.factor @ splitting.factor.T
        if step % 3 == 2:
            C = raised_diagonal(box, splitting.multiplier)
            if is_psd(C) and ((least := np.linalg.eigvalsh(C)[0]) > depth or inside is None):
                inside, depth = C, least
    return Finding(inside, None)


def least_scale(box: Box, proof: Array) -> float:
    """The least factor on the half-widths that admits a PSD matrix, rounded up by under 1%.

    Each proof rules out every factor below −⟨C₀,G⟩/⟨R,|G|⟩. Testing just above that either finds a PSD
    matrix or gives a better proof: Newton's method on the depth, which is concave in the factor.
    """
    scale = 1.0
    while True:
        growth = float(np.vdot(box.half_width, np.abs(proof)))
        deficit = -float(np.vdot(box.center, proof))
        if deficit > _HOPELESS_SCALE * growth:
            return math.inf
        scale = max(scale, deficit / growth) * _SCALE_STEP
        inside, better = examine(box.widened(scale))
        if inside is not None:
            return scale
        if better is None:
            return _unproved_scale(box, scale)
        proof = better


def _unproved_scale(box: Box, scale: float) -> float:
    """When a factor is too close to call, go up in growing steps to one that holds a PSD matrix."""
    step = 0.001
    while scale < _HOPELESS_SCALE:
        scale *= 1 + step
        if examine(box.widened(scale)).inside is not None:
            return scale
        step *= 8
    return math.inf
