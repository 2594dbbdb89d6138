"""Bounds on the optimum of a robust ridge problem, from points that any solver may offer.

Every point is made feasible before it is scored, so a wrong solver gets a wide gap, never a wrong bound.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import cholesky, is_definite, is_psd, plus_diagonal, rounding_slack
from rifle_cvx._utils.rounding import EPSILON, LONG_EPSILON, NEGLIGIBLE
from rifle_cvx.core.certificate import Certificate
from rifle_cvx.formulations.ridge.problem import RidgeProblem, RidgeSolution
from rifle_cvx.sets.box import Box

# An anchor this many roundings inside the cone can pull a matrix clear of its edge at almost no cost.
_ROOM = 1e4


def upper_bound(
    problem: RidgeProblem, theta: Array, factor: Array | None = None, accuracy: float = NEGLIGIBLE
) -> float:
    """The dual objective at G = θθ' + VV', rounded up. Taking the multiplier by its `factor` V keeps it PSD."""
    # Subtracting first keeps the digits of a b that barely clears its half-width.
    slopes = 2 * (problem.b.half_width - np.sign(theta) * problem.b.center)
    sizes, ridge = np.abs(theta), float(problem.ridge_weights @ theta**2)
    offset, size = float(sizes @ slopes) + ridge, float(sizes @ np.abs(slopes)) + ridge
    root = theta[:, None] if factor is None or not factor.size else np.column_stack([theta, factor])
    value, error = problem.C.support_of_square(root, accuracy, offset)
    return value + error + (problem.dim + 4) * EPSILON * size


def lower_bound(problem: RidgeProblem, C: Array, b: Array, accuracy: float = NEGLIGIBLE) -> float:
    """The least of θ'Cθ − 2b'θ + ridge·‖θ‖² for a PSD C, rounded down. It may be −∞.

    Lowering the diagonal by the factorisation's backward error gives LL' ⪯ C + ridge·I, and so the bound
    −b'(LL')⁻¹b. If that gives away too much, the value at a good θ and its gradient give a closer one.
    """
    if not np.count_nonzero(b):
        return 0.0
    weights = problem.ridge_weights
    diagonal = C.diagonal() + weights
    shift = rounding_slack(len(b)) * diagonal
    factor = cholesky(C, weights - shift)
    if factor is None:
        theta, value = _singular_response(plus_diagonal(C, weights), b)
        if value == -math.inf and not (problem.ridge and is_psd(C)):
            return value
    else:
        theta, _ = lapack.dpotrs(factor, b, lower=True)
        if shift @ theta**2 <= accuracy * (saved := float(b @ theta)):
            return -saved
        theta = theta + lapack.dpotrs(factor, b - C @ theta - weights * theta, lower=True)[0]
    long, sizes = theta.astype(np.longdouble), np.abs(theta)
    residual = b - C @ long - weights * long
    reach = np.abs(C) @ sizes + weights * sizes + np.abs(b)
    error = (len(b) + 8) * LONG_EPSILON * reach
    if factor is None:
        # Without a ridge, b was found to be in C's range up to rounding, and is taken to be in it.
        curvature = weights if problem.ridge else EPSILON * diagonal + 1e-300
        remainder = np.sum((np.abs(residual) + error) ** 2 / curvature)
    else:
        short = residual.astype(np.float64)
        remainder = 2 * short @ lapack.dpotrs(factor, short, lower=True)[0] + 2 * np.sum(error**2 / shift)
    # A limit of a box is itself rounded, so a point on it may be just outside.
    outside = sizes @ np.where(problem.C.half_width > 0, np.abs(C), 0.0) @ sizes + 2 * sizes @ np.abs(b)
    return float(-(b + residual) @ long - remainder - sizes @ error - EPSILON * outside)


def best_response(problem: RidgeProblem, C: Array, b: Array) -> tuple[Array, float]:
    """The θ that minimises θ'Cθ − 2b'θ + ridge·‖θ‖², and that minimum, which may be −∞."""
    weights = problem.ridge_weights
    factor = cholesky(C, weights)
    if factor is None:
        return _singular_response(plus_diagonal(C, weights), b)
    theta, _ = lapack.dpotrs(factor, b, lower=True)
    return theta, -float(b @ theta)


def _singular_response(matrix: Array, b: Array) -> tuple[Array, float]:
    """Without a ridge the matrix can be singular; the minimum is then finite only if b is in its range."""
    if is_psd(matrix):
        root = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        unit, target = matrix / np.outer(root, root), b / root
        phi = np.linalg.lstsq(unit, target)[0]
        if np.linalg.norm(unit @ phi - target) <= 16 * rounding_slack(len(b)) * np.linalg.norm(phi):
            return phi / root, -float(target @ phi)
    return np.zeros_like(b), -math.inf


def raised_diagonal(box: Box, C: Array) -> Array:
    """The nearest matrix of the box, with its diagonal at the top: that is both more PSD and a worse case."""
    clipped = np.add(C, C.T, order="C")
    clipped *= 0.5
    np.minimum(np.maximum(clipped, box.lower, out=clipped), box.upper, out=clipped)
    clipped.reshape(-1)[:: len(C) + 1] = box.upper.diagonal()
    return clipped


def made_feasible(box: Box, C: Array, anchor: Array | None) -> Array | None:
    """Clip C to the box, then move it towards `anchor`, a PSD matrix of the box, just until it is PSD."""
    return _into_cone(box, C, anchor)[0]


def _into_cone(box: Box, C: Array, anchor: Array | None) -> tuple[Array | None, bool]:
    """The matrix, and whether it is proved PSD. Where the anchor leaves no room, it is PSD only up to rounding."""
    C, slack = raised_diagonal(box, C), rounding_slack(len(C))
    if is_definite(C, slack):
        return C, True
    has_room = anchor is not None and is_definite(anchor, _ROOM * slack)
    if not has_room and is_psd(C):
        return C, False
    if anchor is None or not np.isfinite(C).all():
        return None, False
    floor = -2 * slack * anchor.diagonal() if has_room else slack * anchor.diagonal() / 2 + 1e-150
    pair = plus_diagonal(C, floor).T, plus_diagonal(anchor, floor).T
    (least, *_), *_, failed = lapack.dsygvx(*pair, jobz="N", range="I", iu=1, overwrite_a=True, overwrite_b=True)
    if failed:
        return None, False
    mixed = box.clip(C + (anchor - C) * (min(least, 0.0) / (min(least, 0.0) - 1)))
    if has_room:
        return (mixed if is_definite(mixed, slack) else None), True
    return (mixed if is_psd(mixed) else None), False


class RidgeAnswer(NamedTuple):
    """A dual point: θ, and a factor V of the multiplier H = VV' of C ⪰ 0. None is a multiplier of 0."""

    theta: Array
    factor: Array | None = None


class RidgeWorstCase(NamedTuple):
    """A primal point: second moments, which need not be exactly feasible."""

    C: Array
    b: Array


class RidgeCertificate(Certificate[RidgeAnswer, RidgeWorstCase]):
    """`anchor` is a PSD matrix in the box, as deep in the cone as is known.

    With `psd=False` the bounds are for the paper's relaxation, which drops the PSD constraint.
    """

    problem: RidgeProblem

    def __init__(self, problem: RidgeProblem, tol: float, *, psd: bool = True) -> None:
        super().__init__(problem, tol)
        self.psd = psd
        self.anchor: Array | None = None
        self.theta, self.factor = np.zeros(problem.dim), np.zeros((problem.dim, 0))
        self.C, self.b = problem.C.center, problem.b.center

    def offer_answer(self, answer: RidgeAnswer) -> None:
        theta, factor = answer
        value = upper_bound(self.problem, theta, factor, self.accuracy)
        if -math.inf < value < self.upper:
            self.theta, self.upper = theta.copy(), value
            self.factor = np.zeros((len(theta), 0)) if factor is None else factor.copy()

    def offer_worst_case(self, worst_case: RidgeWorstCase) -> None:
        C, b = worst_case
        box = self.problem.C
        feasible, proved = _into_cone(box, C, self.anchor) if self.psd else (raised_diagonal(box, C), True)
        if feasible is None:
            return
        b = self.problem.b.clip(b)
        value = lower_bound(self.problem, feasible, b, self.accuracy)
        if not proved and value < 0:
            # What a matrix can gain by being just outside the cone goes by the multiplier, which may not be known yet.
            slack = 2 * rounding_slack(len(b))
            gain = slack * float(feasible.diagonal() @ (self.factor**2).sum(axis=1))
            value -= max(gain, -value * min(1e3 * slack, self.accuracy))
        if value > self.lower:
            self.C, self.b, self.lower = feasible, b, value

    def set_anchor(self, anchor: Array | None) -> None:
        """Take a PSD matrix of the box, if one is known, and the bounds that θ = 0 gives."""
        self.anchor = anchor
        zero = np.zeros(self.problem.dim)
        if anchor is not None:
            self.offer_worst_case(RidgeWorstCase(anchor, zero))
        self.offer_answer(RidgeAnswer(zero))

    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> RidgeSolution:
        outcome = self.solution_fields(solver, route, out_of_iterations=out_of_iterations)
        return RidgeSolution(theta=self.theta, C=self.C, b=self.b, H=self.factor @ self.factor.T, **outcome)
