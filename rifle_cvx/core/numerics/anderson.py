"""Anderson acceleration of a fixed-point iteration x ← T(x)."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled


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
        history = self._image_steps[:used], self._residual_steps[:used], self._gram
        proposal = _extrapolated(*self._last, *last, *history, slot, self._damping)
        if not len(proposal):
            self.reset()
            return image
        return proposal.reshape(image.shape)


@compiled
def _extrapolated(
    image: Array,
    residual: Array,
    last_image: Array,
    last_residual: Array,
    image_steps: Array,
    residual_steps: Array,
    gram: Array,
    slot: int,
    damping: float,
) -> Array:
    """Put the newest step in its slot of the history. The result is empty if the steps do not determine one."""
    used, size = image_steps.shape
    newest, weights, system, total = residual_steps[slot], np.empty(used), np.empty((used, used)), 0.0
    for i in range(size):
        image_steps[slot, i], newest[i] = image[i] - last_image[i], residual[i] - last_residual[i]
        # The residual's own size enters so that a constant drift, whose steps cancel, is not extrapolated.
        total += residual[i] * residual[i]
    for k in range(used):
        step, overlap, pull = residual_steps[k], 0.0, 0.0
        for i in range(size):
            overlap += step[i] * newest[i]
            pull += step[i] * residual[i]
        gram[slot, k], gram[k, slot], weights[k] = overlap, overlap, pull
        total += gram[k, k]
    for k in range(used):
        for j in range(k + 1):
            system[k, j] = gram[k, j] + (damping * total if j == k else 0.0)
    if not cholesky_in_place(system, used):
        return np.empty(0)
    cholesky_solve_in_place(system, used, weights)
    proposal = image.copy()
    for k in range(used):
        step, weight = image_steps[k], weights[k]
        for i in range(size):
            proposal[i] -= weight * step[i]
    return proposal
