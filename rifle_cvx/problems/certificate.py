"""Bounds on the optimum of a robust ridge problem, from points that any solver may offer.

Every point is made feasible before it is scored, so a wrong solver gets a wide gap, never a wrong bound.
"""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from rifle_cvx.problems.box import Box
from rifle_cvx.problems.psd import cholesky, is_psd, plus_diagonal, rounding_slack
from rifle_cvx.problems.ridge import RidgeProblem
from rifle_cvx.problems.solution import Bounds, RidgeSolution
from rifle_cvx.support.checks import Array


def upper_bound(problem: RidgeProblem, theta: Array, factor: Array | None = None) -> float:
    """The dual objective at G = θθ' + VV'. Taking the multiplier by its `factor` V keeps it PSD."""
    G = theta[:, None] * theta
    if factor is not None and factor.size:
        G += factor @ factor.T
    return problem.C.support(G) + 2 * problem.b.support(-theta) + float(problem.ridge_weights @ theta**2)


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
    clipped = box.clip(C)
    clipped.reshape(-1)[:: len(C) + 1] = box.upper.diagonal()
    return clipped


def made_feasible(box: Box, C: Array, anchor: Array | None) -> Array | None:
    """Clip C to the box, then move it towards `anchor`, a PSD matrix of the box, just until it is PSD."""
    C = raised_diagonal(box, (C + C.T) / 2)
    if is_psd(C):
        return C
    if anchor is None or not np.isfinite(C).all():
        return None
    floor = rounding_slack(len(C)) * anchor.diagonal() / 2 + 1e-150
    try:
        least = scipy.linalg.eigh(
            plus_diagonal(C, floor), plus_diagonal(anchor, floor), eigvals_only=True, subset_by_index=(0, 0)
        )[0]
    except np.linalg.LinAlgError:
        return None
    mixed = box.clip(C + (anchor - C) * (-least / (1 - least)))
    return mixed if is_psd(mixed) else None


class Certificate(Bounds):
    """`anchor` is a PSD matrix in the box, as deep in the cone as is known.

    With `psd=False` the bounds are for the paper's relaxation, which drops the PSD constraint.
    """

    def __init__(self, problem: RidgeProblem, tol: float, *, psd: bool = True) -> None:
        super().__init__(tol)
        self.problem, self.psd = problem, psd
        self.anchor: Array | None = None
        self.theta, self.factor = np.zeros(problem.dim), np.zeros((problem.dim, 0))
        self.C, self.b = problem.C.center, problem.b.center

    @property
    def target(self) -> float:
        """The gap to aim for: relative even when |value| < 1, or small units would make any θ optimal."""
        return self.tol * max(abs(self.upper), 1e-3 * self.problem.loss_scale)

    def offer_dual(self, theta: Array, factor: Array | None = None) -> None:
        value = upper_bound(self.problem, theta, factor)
        if -math.inf < value < self.upper:
            self.theta, self.upper = theta.copy(), value
            self.factor = np.zeros((len(theta), 0)) if factor is None else factor.copy()

    def offer_primal(self, C: Array, b: Array) -> None:
        box = self.problem.C
        feasible = made_feasible(box, C, self.anchor) if self.psd else raised_diagonal(box, (C + C.T) / 2)
        if feasible is not None:
            b = self.problem.b.clip(b)
            value = best_response(self.problem, feasible, b)[1]
            if value > self.lower:
                self.C, self.b, self.lower = feasible, b, value

    def set_anchor(self, anchor: Array | None) -> None:
        """Take a PSD matrix of the box, if one is known, and the bounds that θ = 0 gives."""
        self.anchor = anchor
        zero = np.zeros(self.problem.dim)
        if anchor is not None:
            self.offer_primal(anchor, zero)
        self.offer_dual(zero)

    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> RidgeSolution:
        outcome = self.outcome(solver, route, out_of_iterations)
        return RidgeSolution(theta=self.theta, C=self.C, b=self.b, H=self.factor @ self.factor.T, **outcome)
