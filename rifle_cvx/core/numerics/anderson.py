"""Anderson acceleration (type II, regularised) of a fixed-point iteration x ← T(x).

Let g = T(x) − x be the residual. Let the columns of ΔT and ΔG be the last few changes in T(x) and in g. Then::

    γ = argmin ‖g − ΔG·γ‖² + damping·(‖g‖² + ‖ΔG‖²)·‖γ‖²
    x ← T(x) − ΔT·γ
"""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled


class AndersonAccelerator:
    """The last `memory` steps of an iteration on `size` numbers, from which it extrapolates.

    There is no safeguard here: the caller judges each proposal, and resets on a bad one.
    """

    def __init__(self, size: int, memory: int = 10, damping: float = 1e-10) -> None:
        # The rows are a ring buffer of the columns of ΔT and of ΔG.
        self._image_changes = np.empty((memory, size))
        self._residual_changes = np.empty((memory, size))
        self._gram = np.zeros((memory, memory))
        self._damping = damping
        self.reset()

    def reset(self) -> None:
        """Forget the history."""
        self._last_image_and_residual: tuple[Array, Array] | None = None
        self._n_changes = 0

    def propose(self, image: Array, residual: Array) -> Array:
        """Return the next point, given T(x) and T(x) − x. It is `image` itself until there is a history."""
        flat_image = image.ravel()
        flat_residual = residual.ravel()
        last = self._last_image_and_residual
        self._last_image_and_residual = (flat_image, flat_residual)
        if last is None:
            return image
        last_image, last_residual = last
        memory = len(self._gram)
        slot = self._n_changes % memory
        self._n_changes += 1
        n_stored = min(self._n_changes, memory)
        proposal = _store_and_extrapolate(
            flat_image,
            flat_residual,
            last_image,
            last_residual,
            self._image_changes[:n_stored],
            self._residual_changes[:n_stored],
            self._gram,
            slot,
            self._damping,
        )
        if not len(proposal):
            self.reset()
            return image
        return proposal.reshape(image.shape)


@compiled
def _store_and_extrapolate(
    image: Array,
    residual: Array,
    last_image: Array,
    last_residual: Array,
    image_changes: Array,
    residual_changes: Array,
    gram: Array,
    slot: int,
    damping: float,
) -> Array:
    """Put the newest changes in their slot, and return T(x) − ΔT·γ. It is empty if the history does not determine γ."""
    n_stored, size = image_changes.shape
    newest_change = residual_changes[slot]
    weights = np.empty(n_stored)
    system = np.empty((n_stored, n_stored))
    damping_scale = 0.0
    for i in range(size):
        image_changes[slot, i] = image[i] - last_image[i]
        newest_change[i] = residual[i] - last_residual[i]
        # The residual's own size enters so that a constant drift, whose changes are 0, is not extrapolated.
        damping_scale += residual[i] * residual[i]

    # Update the Gram matrix ΔG'ΔG, and put ΔG'g in `weights`.
    for k in range(n_stored):
        change = residual_changes[k]
        dot_newest = 0.0
        dot_residual = 0.0
        for i in range(size):
            dot_newest += change[i] * newest_change[i]
            dot_residual += change[i] * residual[i]
        gram[slot, k] = gram[k, slot] = dot_newest
        weights[k] = dot_residual
        damping_scale += gram[k, k]

    # Solve the normal equations, which turns `weights` into γ.
    for k in range(n_stored):
        for j in range(k + 1):
            system[k, j] = gram[k, j] + (damping * damping_scale if j == k else 0.0)
    if not cholesky_in_place(system, n_stored):
        return np.empty(0)
    cholesky_solve_in_place(system, n_stored, weights)

    proposal = image.copy()
    for k in range(n_stored):
        change = image_changes[k]
        weight = weights[k]
        for i in range(size):
            proposal[i] -= weight * change[i]
    return proposal
