"""Anderson acceleration of a fixed-point iteration x ← T(x)."""

import numpy as np
from scipy.linalg import lapack

from rifle_cvx.support.checks import Array


class Anderson:
    """Extrapolates from the last few steps. The caller judges each proposal, and resets on a bad one."""

    def __init__(self, size: int, memory: int = 10, damping: float = 1e-10) -> None:
        self._image_steps = np.empty((memory, size))
        self._residual_steps = np.empty((memory, size))
        self._gram = np.zeros((memory, memory))
        self._damping = damping
        self.reset()

    def reset(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._count = 0

    def propose(self, image: Array, residual: Array) -> Array:
        """The next point, given T(x) and T(x) − x. It is `image` itself until there is a history."""
        last, self._last = self._last, (image.ravel(), residual.ravel())
        if last is None:
            return image
        memory = len(self._gram)
        slot, used = self._count % memory, min(self._count + 1, memory)
        self._count += 1
        np.subtract(image.ravel(), last[0], out=self._image_steps[slot])
        np.subtract(residual.ravel(), last[1], out=self._residual_steps[slot])
        steps = self._residual_steps[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = steps @ steps[slot]
        gram = self._gram[:used, :used].copy()
        # The residual's own size enters so that a constant drift, whose steps cancel, is not extrapolated.
        gram.flat[:: used + 1] += self._damping * (gram.trace() + np.vdot(residual, residual))
        _, weights, failed = lapack.dposv(gram, steps @ residual.ravel())
        if failed:
            self.reset()
            return image
        return image - (weights @ self._image_steps[:used]).reshape(image.shape)
