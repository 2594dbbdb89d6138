"""ADMM, in its Douglas–Rachford form, for min f(M) over PSD M, where f acts entry by entry.

The dual of robust ridge, the projection onto box ∩ PSD and the test for an empty box all have this form.
"""

from collections.abc import Callable

import numpy as np

from rifle_cvx.problems.psd import positive_factor
from rifle_cvx.support.anderson import Anderson
from rifle_cvx.support.checks import Array

_RELAXATION = 1.5
_RHO_RANGE = (1e-5, 1e7)


class Splitting:
    """One eigendecomposition and one entrywise step per iteration, with Anderson acceleration.

    `box_side(W, rho)` is the gradient of f at its proximal point, which is W − box_side(W, rho)/rho.
    After a step, M = factor·factor' is exactly PSD, `multiplier` obeys f exactly and is nearly PSD,
    and `residual` is the distance between the two sides.
    """

    factor: Array
    multiplier: Array
    proximal: Array
    residual: float

    def __init__(
        self,
        M: Array,
        multiplier: Array,
        box_side: Callable[[Array, float], Array],
        rho: float,
        *,
        adapt: bool = True,
        cone_factor: Callable[[Array], Array] = positive_factor,
    ) -> None:
        self.rho, self._adapt, self._cone_factor = rho, adapt, cone_factor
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

    def step(self) -> None:
        self.factor = self._cone_factor(self._point)
        M = self.factor @ self.factor.T
        reflected = 2 * M - self._point
        self.multiplier = self._box_side(reflected, self.rho)
        self.proximal = reflected - self.multiplier / self.rho
        move = self.proximal - M
        self.residual = float(np.linalg.norm(move))
        self._steps += 1
        if self._point is not self._plain and not self.residual <= 2 * self._least_residual:
            self._restart(self._plain)
            return
        self._least_residual = min(self._least_residual, self.residual)
        if self._adapt and self._steps >= self._next_review and self._rebalance(M):
            return
        move *= _RELAXATION
        self._plain = self._point + move
        self._point = self._accelerator.propose(self._plain, move)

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
