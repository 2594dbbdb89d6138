"""Bounds by weak duality on the optimum of a robust ridge problem, from points that any solver may offer.

With the ridge λ, the two bounds are::

    upper = ⟨C₀, G⟩ + ⟨R, |G|⟩ − 2b₀'θ + 2r'|θ| + λ‖θ‖²   at G = θθ' + VV', for any θ and V
    lower = −b'(C + λI)⁻¹b                                for any PSD C and any b in their boxes

Every point is made feasible before it is evaluated, and every bound is rounded outwards. So a wrong solver gets a wide
duality gap, and never a wrong bound.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import cholesky, is_definite, is_psd, plus_diagonal, rounding_slack
from rifle_cvx._utils.rounding import EPSILON, LONG_EPSILON, NEGLIGIBLE_ROUNDING
from rifle_cvx.core.certificate import Certificate
from rifle_cvx.formulations.ridge.problem import RidgeProblem, RidgeSolution
from rifle_cvx.sets.box import Box

# A rounding, here, is `rounding_slack(d)` times a matrix's diagonal. A feasible point counts as interior if it is this
# many roundings inside the PSD cone. Mixing in a little of it then moves a matrix off the cone's boundary.
_INTERIOR_ROUNDINGS = 1e4
# A matrix that is PSD only up to rounding lowers its bound by this many roundings, or by the accuracy if that is less.
_UNPROVED_PSD_ROUNDINGS = 1e3


class RidgeAnswer(NamedTuple):
    """A dual point: θ, and a factor V of the multiplier H = VV' of C ⪰ 0. None is a multiplier of 0."""

    theta: Array
    factor: Array | None = None


class RidgeWorstCase(NamedTuple):
    """A primal point: second moments, which need not be exactly feasible."""

    C: Array
    b: Array


class _FeasibleMatrix(NamedTuple):
    """A matrix of the box, which is either proved PSD or PSD only up to rounding."""

    matrix: Array
    is_proved: bool


def upper_bound(
    problem: RidgeProblem, theta: Array, factor: Array | None = None, accuracy: float = NEGLIGIBLE_ROUNDING
) -> float:
    """Return the dual objective at G = θθ' + VV', rounded up. Taking the multiplier by its `factor` V keeps it PSD."""
    # −2b₀'θ + 2r'|θ| = slopes'|θ|. Subtracting before summing avoids cancellation where |b₀| is close to r.
    slopes = 2 * (problem.b.half_width - np.sign(theta) * problem.b.center)
    abs_theta = np.abs(theta)
    penalty = float(problem.ridge_weights @ theta**2)
    theta_terms = float(abs_theta @ slopes) + penalty
    theta_terms_size = float(abs_theta @ np.abs(slopes)) + penalty
    root_of_G = theta[:, None] if factor is None or not factor.size else np.column_stack([theta, factor])
    value, error = problem.C.support_of_square(root_of_G, accuracy, theta_terms)
    return value + error + (problem.dim + 4) * EPSILON * theta_terms_size


def lower_bound(problem: RidgeProblem, C: Array, b: Array, accuracy: float = NEGLIGIBLE_ROUNDING) -> float:
    """Return the minimum of θ'Cθ − 2b'θ + ridge·‖θ‖² for a PSD C, rounded down. It may be −∞.

    Lowering the diagonal by the Cholesky factorisation's backward error gives LL' ⪯ C + ridge·I, and so the bound
    −b'(LL')⁻¹b. If that is looser than the relative `accuracy`, or there is no L, the bound comes instead from the
    residual of the normal equations at an approximate minimiser θ.
    """
    if not np.count_nonzero(b):
        return 0.0
    weights = problem.ridge_weights
    backward_error = rounding_slack(len(b)) * (C.diagonal() + weights)
    factor = cholesky(C, weights - backward_error)
    if factor is None:
        theta, value = _singular_best_response(plus_diagonal(C, weights), b)
        # With a ridge and a PSD C the minimum is finite, so −∞ is then only a failure of the factorisation.
        if value == -math.inf and not (problem.ridge and is_psd(C)):
            return value
    else:
        theta = _cholesky_solve(factor, b)
        loss_saved = float(b @ theta)
        if backward_error @ theta**2 <= accuracy * loss_saved:
            return -loss_saved
        # One step of iterative refinement.
        theta = theta + _cholesky_solve(factor, b - C @ theta - weights * theta)
    return _lower_bound_from_residual(problem, C, b, theta, factor, backward_error)


def _lower_bound_from_residual(
    problem: RidgeProblem, C: Array, b: Array, theta: Array, factor: Array | None, backward_error: Array
) -> float:
    """Evaluate the minimum as −(b + e)'θ − e'A⁻¹e, where A = C + ridge·I and e = b − Aθ, in long doubles.

    `factor` is the Cholesky factor of A − diag(backward_error), or None if that is not positive definite.
    """
    weights = problem.ridge_weights
    long_theta = theta.astype(np.longdouble)
    abs_theta = np.abs(theta)
    residual = b - C @ long_theta - weights * long_theta
    residual_terms_size = np.abs(C) @ abs_theta + weights * abs_theta + np.abs(b)
    residual_error = (len(b) + 8) * LONG_EPSILON * residual_terms_size
    if factor is None:
        # A ⪰ ridge·I bounds e'A⁻¹e. Without a ridge, b is in C's range up to rounding, and is taken to be in it: the
        # curvature is then set at rounding level, and 1e-300 avoids 0/0 for a zero column.
        curvature = weights if problem.ridge else EPSILON * (C.diagonal() + weights) + 1e-300
        remainder = np.sum((np.abs(residual) + residual_error) ** 2 / curvature)
    else:
        e = residual.astype(np.float64)
        # The true residual is e + δ, and (e + δ)'A⁻¹(e + δ) ≤ 2e'A⁻¹e + 2δ'A⁻¹δ.
        remainder = 2 * e @ _cholesky_solve(factor, e) + 2 * np.sum(residual_error**2 / backward_error)
    # A limit of a box is itself rounded, so a point on it may be just outside.
    uncertain_entries = np.where(problem.C.half_width > 0, np.abs(C), 0.0)
    limit_sensitivity = abs_theta @ uncertain_entries @ abs_theta + 2 * abs_theta @ np.abs(b)
    return float(-(b + residual) @ long_theta - remainder - abs_theta @ residual_error - EPSILON * limit_sensitivity)


def _cholesky_solve(factor: Array, right_side: Array) -> Array:
    solution, _ = lapack.dpotrs(factor, right_side, lower=True)
    return solution


def best_response(problem: RidgeProblem, C: Array, b: Array) -> tuple[Array, float]:
    """Return the θ that minimises θ'Cθ − 2b'θ + ridge·‖θ‖², and that minimum, which may be −∞."""
    weights = problem.ridge_weights
    factor = cholesky(C, weights)
    if factor is None:
        return _singular_best_response(plus_diagonal(C, weights), b)
    theta, _ = lapack.dpotrs(factor, b, lower=True)
    return theta, -float(b @ theta)


def _singular_best_response(matrix: Array, b: Array) -> tuple[Array, float]:
    """Minimise θ'·matrix·θ − 2b'θ for a singular matrix. The minimum is finite only if b is in its range."""
    if is_psd(matrix):
        scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        scaled_matrix = matrix / np.outer(scales, scales)
        scaled_b = b / scales
        phi = np.linalg.lstsq(scaled_matrix, scaled_b)[0]
        # b is in the range if the least-squares residual is only rounding.
        if np.linalg.norm(scaled_matrix @ phi - scaled_b) <= 16 * rounding_slack(len(b)) * np.linalg.norm(phi):
            return phi / scales, -float(scaled_b @ phi)
    return np.zeros_like(b), -math.inf


def clip_with_largest_diagonal(box: Box, C: Array) -> Array:
    """Symmetrise C, clip it to the box, and put its diagonal at the upper limits.

    A larger diagonal can only raise the eigenvalues and the loss.
    """
    clipped = np.add(C, C.T, order="C")
    clipped *= 0.5
    np.maximum(clipped, box.lower, out=clipped)
    np.minimum(clipped, box.upper, out=clipped)
    diagonal = clipped.reshape(-1)[:: len(C) + 1]  # A writable view.
    diagonal[:] = box.upper.diagonal()
    return clipped


def make_feasible(box: Box, C: Array, feasible_point: Array | None) -> Array | None:
    """Clip C to the box, then move it towards a feasible point just until it is PSD. Return None if that fails."""
    feasible = _move_into_psd_cone(box, C, feasible_point)
    return None if feasible is None else feasible.matrix


def _move_into_psd_cone(box: Box, C: Array, feasible_point: Array | None) -> _FeasibleMatrix | None:
    """Do as `make_feasible` does. Unless the feasible point is interior, the result may be PSD only up to rounding."""
    C = clip_with_largest_diagonal(box, C)
    slack = rounding_slack(len(C))
    if is_definite(C, slack):
        return _FeasibleMatrix(C, is_proved=True)
    is_interior = feasible_point is not None and is_definite(feasible_point, _INTERIOR_ROUNDINGS * slack)
    if not is_interior and is_psd(C):
        return _FeasibleMatrix(C, is_proved=False)
    if feasible_point is None or not np.isfinite(C).all():
        return None

    # Aim a few roundings inside the cone if there is room, and otherwise allow half a rounding outside it.
    # The 1e-150 keeps the shifted feasible point definite where its diagonal is 0.
    diagonal = feasible_point.diagonal()
    shift = -2 * slack * diagonal if is_interior else slack * diagonal / 2 + 1e-150
    weight = _least_mixing_weight(plus_diagonal(C, shift), plus_diagonal(feasible_point, shift))
    if weight is None:
        return None
    mixed = box.clip(C + (feasible_point - C) * weight)
    is_feasible = is_definite(mixed, slack) if is_interior else is_psd(mixed)
    return _FeasibleMatrix(mixed, is_proved=is_interior) if is_feasible else None


def _least_mixing_weight(A: Array, B: Array) -> float | None:
    """Return the least t ≥ 0 with (1 − t)A + tB ⪰ 0, or None if B is not definite. Both matrices are overwritten.

    It is μ/(μ − 1), for the least generalised eigenvalue μ of Av = μBv, if that is negative.
    """
    eigenvalues, _, _, _, failed = lapack.dsygvx(
        A.T, B.T, jobz="N", range="I", iu=1, overwrite_a=True, overwrite_b=True
    )
    if failed:
        return None
    mu = min(eigenvalues[0], 0.0)
    return mu / (mu - 1)


class RidgeCertificate(Certificate[RidgeAnswer, RidgeWorstCase]):
    """The best bounds on a robust ridge problem, with the points that prove them.

    Attributes
    ----------
    psd : bool
        If False, the bounds are for the paper's relaxation, which drops the PSD constraint.
    feasible_point : ndarray or None
        A PSD matrix in the box, as far inside the PSD cone as is known.
    theta, factor : ndarray
        The dual point that proves the upper bound.
    C, b : ndarray
        The worst-case moments that prove the lower bound.
    """

    problem: RidgeProblem

    def __init__(self, problem: RidgeProblem, tol: float, *, psd: bool = True) -> None:
        super().__init__(problem, tol)
        self.psd = psd
        self.feasible_point: Array | None = None
        self.theta = np.zeros(problem.dim)
        self.factor = np.zeros((problem.dim, 0))
        self.C = problem.C.center
        self.b = problem.b.center

    def offer_answer(self, answer: RidgeAnswer) -> None:
        """Keep the dual point if it lowers the upper bound."""
        value = upper_bound(self.problem, answer.theta, answer.factor, self.accuracy)
        if -math.inf < value < self.upper:
            self.upper = value
            self.theta = answer.theta.copy()
            self.factor = np.zeros((len(answer.theta), 0)) if answer.factor is None else answer.factor.copy()

    def offer_worst_case(self, worst_case: RidgeWorstCase) -> None:
        """Make the moments feasible, and keep them if they raise the lower bound."""
        box = self.problem.C
        if self.psd:
            feasible = _move_into_psd_cone(box, worst_case.C, self.feasible_point)
        else:
            feasible = _FeasibleMatrix(clip_with_largest_diagonal(box, worst_case.C), is_proved=True)
        if feasible is None:
            return
        b = self.problem.b.clip(worst_case.b)
        value = lower_bound(self.problem, feasible.matrix, b, self.accuracy)
        if not feasible.is_proved and value < 0:
            value -= self._gain_from_rounding(feasible.matrix, value)
        if value > self.lower:
            self.lower = value
            self.C = feasible.matrix
            self.b = b

    def _gain_from_rounding(self, C: Array, value: float) -> float:
        """Estimate by how much `value` may be too high because C is up to a rounding outside the PSD cone.

        Relaxing C ⪰ 0 to C ⪰ −slack·diag(C) raises the optimum by about slack·⟨diag(C), H⟩, for the multiplier H.
        """
        slack = 2 * rounding_slack(len(C))
        multiplier_diagonal = (self.factor**2).sum(axis=1)
        gain = slack * float(C.diagonal() @ multiplier_diagonal)
        # H may not be known yet, so the estimate has a floor. `value` is negative.
        least_gain = -value * min(_UNPROVED_PSD_ROUNDINGS * slack, self.accuracy)
        return max(gain, least_gain)

    def set_feasible_point(self, feasible_point: Array | None) -> None:
        """Take a PSD matrix of the box, if one is known, and the bounds that it and θ = 0 give."""
        self.feasible_point = feasible_point
        zero = np.zeros(self.problem.dim)
        if feasible_point is not None:
            self.offer_worst_case(RidgeWorstCase(feasible_point, zero))
        self.offer_answer(RidgeAnswer(zero))

    def solution(self, solver: str, route: str, *, out_of_iterations: bool = False) -> RidgeSolution:
        """Return the best answer, with its bounds and the points that prove them."""
        fields = self.solution_fields(solver, route, out_of_iterations=out_of_iterations)
        return RidgeSolution(theta=self.theta, C=self.C, b=self.b, H=self.factor @ self.factor.T, **fields)
