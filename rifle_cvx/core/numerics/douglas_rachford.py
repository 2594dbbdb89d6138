"""ADMM, in its Douglas–Rachford form, for the minimum of f(M) over PSD M, where f acts entry by entry.

The dual of robust ridge, the projection onto box ∩ PSD and the test for an empty box all have this form. With the
penalty parameter ρ and the over-relaxation α, one iteration from the point X is::

    M = the projection of X onto the PSD cone
    P = the proximal point of f/ρ at the reflection W = 2M − X
    X ← X + α(P − M)

The subgradient Z = ρ(W − P) of f at P tends to the multiplier of M ⪰ 0. Safeguarded Anderson acceleration speeds the
iteration, and ρ adapts to the relative sizes of the changes in M and in the multiplier.
"""

from collections.abc import Callable

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx._utils.spectrum import eigen_below
from rifle_cvx.core.numerics.anderson import AndersonAccelerator

# The over-relaxation α. Larger values take longer steps, and convergence needs less than 2.
_RELAXATION = 1.5
# An accelerated point is rejected if its residual is over this multiple of the least since the last restart.
_MAX_RESIDUAL_GROWTH = 2
# Problems arrive scaled to about 1, so a ρ beyond these limits would only lose digits.
_MIN_RHO = 1e-5
_MAX_RHO = 1e7
# A change of ρ discards the accelerator's history. So ρ is reviewed only at intervals, and a small change is skipped.
_FIRST_REVIEW = 10
_REVIEW_INTERVAL = 20
_SMALL_RHO_DECREASE = 0.67
_SMALL_RHO_INCREASE = 1.5
# One review changes ρ by at most this factor, since it rests on only a few steps.
_MAX_RHO_CHANGE = 5.0

# A function from W and ρ to the multiplier Z.
MultiplierStep = Callable[[Array, float], Array]


class DouglasRachford:
    """The state of the iteration, which the caller advances by `step` until its own test is met.

    Parameters
    ----------
    M, multiplier : ndarray
        Guesses at the solution and its multiplier.
    multiplier_step : callable
        The function from W and ρ to Z, which defines f.
    rho : float
        The penalty parameter to start with.
    adapt_rho : bool
        Whether ρ may change.
    projection_factor : callable, optional
        For a set other than the PSD cone, the function from X to a V such that VV' is its projection.

    Attributes
    ----------
    factor : ndarray
        The V of M = VV', which is thus exactly PSD.
    multiplier : ndarray
        The matrix Z, which is exactly a subgradient of f, and is nearly PSD.
    residual : float
        The distance ‖P − M‖.
    """

    factor: Array
    multiplier: Array
    residual: float

    def __init__(
        self,
        M: Array,
        multiplier: Array,
        multiplier_step: MultiplierStep,
        rho: float,
        *,
        adapt_rho: bool = True,
        projection_factor: Callable[[Array], Array] | None = None,
    ) -> None:
        self.rho = rho
        self._adapt_rho = adapt_rho
        self._projection_factor = projection_factor or self._psd_projection_factor
        self._is_low_rank = True
        self._point = M - multiplier / rho
        self._accelerator = AndersonAccelerator(M.size)
        self._steps = 0
        self._next_review = _FIRST_REVIEW
        self._M_and_Z_at_last_review: tuple[Array, Array] | None = None
        self.change_objective(multiplier_step)

    def change_objective(self, multiplier_step: MultiplierStep) -> None:
        """Go on from the current point with another f."""
        self._multiplier_step = multiplier_step
        self._restart(self._point)

    def _restart(self, point: Array) -> None:
        """Go on from this point, and forget the accelerator's history."""
        self._point = point
        self._unaccelerated_point = point
        self._least_residual = np.inf
        self._accelerator.reset()

    def _psd_projection_factor(self, point: Array) -> Array:
        """Factor the projection onto the PSD cone. If the last had low rank, compute only the positive eigenvalues."""
        if self._is_low_rank:
            negated_eigenvalues, eigenvectors = eigen_below(-point, 0.0)
            factor = eigenvectors.T * np.sqrt(-negated_eigenvalues)
        else:
            factor = positive_factor(point)
        self._is_low_rank = 3 * factor.shape[1] <= len(point)
        return factor

    @property
    def proximal_point(self) -> Array:
        """The point P of the last step."""
        return self._reflection - self.multiplier / self._last_rho

    def step(self) -> None:
        """Take one iteration, and update `factor`, `multiplier` and `residual`."""
        self.factor = self._projection_factor(self._point)
        M = self.factor @ self.factor.T
        self._reflection = 2 * M - self._point
        self._last_rho = self.rho
        self.multiplier = self._multiplier_step(self._reflection, self.rho)
        next_point, move, self.residual = _relaxed_step(self._point, M, self.multiplier, self.rho)
        self._steps += 1

        was_accelerated = self._point is not self._unaccelerated_point
        if was_accelerated and not self.residual <= _MAX_RESIDUAL_GROWTH * self._least_residual:
            self._restart(self._unaccelerated_point)
            return
        self._least_residual = min(self._least_residual, self.residual)
        if self._adapt_rho and self._steps >= self._next_review:
            has_restarted = self._review_rho(M)
            if has_restarted:
                return
        self._unaccelerated_point = next_point
        self._point = self._accelerator.propose(next_point, move)

    def _review_rho(self, M: Array) -> bool:
        """Move ρ towards ‖ΔZ‖/‖ΔM‖ since the last review. Return whether it changed, which restarts the iteration."""
        # Reviews grow rarer, so that rho settles and the usual convergence proof applies.
        self._next_review = self._steps + _REVIEW_INTERVAL + self._steps // _REVIEW_INTERVAL
        # This estimate of the multiplier comes from the projection, so that X = M − Z/ρ exactly.
        Z = self.rho * (M - self._point)
        last_review = self._M_and_Z_at_last_review
        self._M_and_Z_at_last_review = (M, Z)
        if last_review is None:
            return False
        last_M, last_Z = last_review
        ratio = (np.linalg.norm(Z - last_Z) + 1e-14) / (self.rho * np.linalg.norm(M - last_M) + 1e-14)
        # The square root moves ρ halfway, on a logarithmic scale.
        change = float(np.clip(np.sqrt(ratio), 1 / _MAX_RHO_CHANGE, _MAX_RHO_CHANGE))
        if _SMALL_RHO_DECREASE < change < _SMALL_RHO_INCREASE or not _MIN_RHO < self.rho * change < _MAX_RHO:
            return False
        self.rho *= change
        self._restart(M - Z / self.rho)
        return True


@compiled
def _relaxed_step(point: Array, M: Array, multiplier: Array, rho: float) -> tuple[Array, Array, float]:
    """Return the next point before acceleration, the move α(P − M) to it, and the residual ‖P − M‖."""
    next_point = np.empty(point.shape)
    move = np.empty(point.shape)
    squared_residual = 0.0
    for i in range(len(point)):
        for j in range(len(point)):
            difference = M[i, j] - point[i, j] - multiplier[i, j] / rho
            squared_residual += difference * difference
            move[i, j] = _RELAXATION * difference
            next_point[i, j] = point[i, j] + move[i, j]
    return next_point, move, np.sqrt(squared_residual)
