"""ADMM, in its Douglas–Rachford form, for min f(M) over PSD M, where f acts entry by entry.

The dual of robust ridge, the projection onto box ∩ PSD and the test for an empty box all have this form.
"""

from collections.abc import Callable

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx._utils.spectrum import eigen_below
from rifle_cvx.core.numerics.anderson import Anderson

_RELAXATION = 1.5
_RHO_RANGE = (1e-5, 1e7)


class Splitting:
    """One projection onto the cone and one entrywise step per iteration, with Anderson acceleration.

    `box_side(W, rho)` is the gradient of f at its proximal point, which is W − box_side(W, rho)/rho.
    After a step, M = factor·factor' is exactly PSD, `multiplier` obeys f exactly and is nearly PSD,
    and `residual` is the distance between the two sides.
    """

    factor: Array
    multiplier: Array
    residual: float

    def __init__(
        self,
        M: Array,
        multiplier: Array,
        box_side: Callable[[Array, float], Array],
        rho: float,
        *,
        adapt: bool = True,
        cone_factor: Callable[[Array], Array] | None = None,
    ) -> None:
        self.rho, self._adapt, self._cone_factor = rho, adapt, cone_factor or self._positive_factor
        self._is_thin = True
        self._point = M - multiplier / rho
        self._accelerator = Anderson(M.size)
        self._steps, self._next_review = 0, 10
        self._reviewed: tuple[Array, Array] | None = None
        self.retarget(box_side)

    def retarget(self, box_side: Callable[[Array, float], Array]) -> None:
        """Go on from the current point with another f."""
        self._box_side = box_side
        self._restart(self._point)

    def _restart(self, point: Array) -> None:
        self._point = self._plain = point
        self._least_residual = np.inf
        self._accelerator.reset()

    def _positive_factor(self, point: Array) -> Array:
        if self._is_thin:
            values, vectors = eigen_below(-point, 0.0)
            factor = vectors.T * np.sqrt(-values)
        else:
            factor = positive_factor(point)
        self._is_thin = 3 * factor.shape[1] <= len(point)
        return factor

    @property
    def proximal(self) -> Array:
        return self._reflected - self.multiplier / self._last_rho

    def step(self) -> None:
        self.factor = self._cone_factor(self._point)
        M = self.factor @ self.factor.T
        self._reflected, self._last_rho = 2 * M - self._point, self.rho
        self.multiplier = self._box_side(self._reflected, self.rho)
        plain, move, self.residual = _advanced(self._point, M, self.multiplier, self.rho)
        self._steps += 1
        if self._point is not self._plain and not self.residual <= 2 * self._least_residual:
            self._restart(self._plain)
            return
        self._least_residual = min(self._least_residual, self.residual)
        if self._adapt and self._steps >= self._next_review and self._rebalance(M):
            return
        self._plain, self._point = plain, self._accelerator.propose(plain, move)

    def _rebalance(self, M: Array) -> bool:
        """Move rho towards the ratio of the distances that the two sides have lately travelled."""
        # Reviews grow rarer, so that rho settles and the usual convergence proof applies.
        self._next_review = self._steps + 20 + self._steps // 20
        Z = self.rho * (M - self._point)
        before, self._reviewed = self._reviewed, (M, Z)
        if before is None:
            return False
        ratio = (np.linalg.norm(Z - before[1]) + 1e-14) / (self.rho * np.linalg.norm(M - before[0]) + 1e-14)
        change = float(np.clip(np.sqrt(ratio), 0.2, 5.0))
        if 0.67 < change < 1.5 or not _RHO_RANGE[0] < self.rho * change < _RHO_RANGE[1]:
            return False
        self.rho *= change
        self._restart(M - Z / self.rho)
        return True


@compiled
def _advanced(point: Array, M: Array, multiplier: Array, rho: float) -> tuple[Array, Array, float]:
    """The next point before acceleration, the step to it, and the distance between the two sides."""
    following, move, squares = np.empty(point.shape), np.empty(point.shape), 0.0
    for i in range(len(point)):
        for j in range(len(point)):
            apart = M[i, j] - point[i, j] - multiplier[i, j] / rho
            squares += apart * apart
            move[i, j] = _RELAXATION * apart
            following[i, j] = point[i, j] + move[i, j]
    return following, move, np.sqrt(squares)
