"""The projection onto the PSD matrices of a box, by Douglas–Rachford splitting."""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import is_psd
from rifle_cvx.core.numerics.douglas_rachford import DouglasRachford
from rifle_cvx.sets.box import Box

# An unfinished projection is still of use, since the next one goes on from it.
_MAX_STEPS = 300
# A residual this small is rounding.
_ROUNDING_RESIDUAL = 1e-14


class PsdBoxProjector:
    """Gradient steps projected onto box ∩ PSD, or onto the box alone if `psd` is false.

    Each projection is warm-started from the state in which the last one ended.
    """

    def __init__(self, box: Box, *, psd: bool = True) -> None:
        self._box = box
        self._psd = psd
        self._splitting: DouglasRachford | None = None

    def step(self, C: Array, gradient: Array, length: float, accuracy: float = 1e-2) -> tuple[Array, Array]:
        """Project C + length·gradient, to `accuracy` times the distance moved.

        Return the projection, and V such that VV' is the PSD constraint's multiplier divided by `length`.
        """
        # The point to project, divided by `length`.
        target = C / length + gradient
        clipped = self._box.clip(length * target)
        if not self._psd or is_psd(clipped):
            return clipped, np.zeros((len(C), 0))

        # The splitting runs on the projection's dual. So its M is VV', and its multiplier is the projected matrix.
        def multiplier_step(W: Array, rho: float) -> Array:
            return self._box.clip((target + W) / (1 / length + 1 / rho))

        if self._splitting is None:
            self._splitting = DouglasRachford(np.zeros_like(C), C, multiplier_step, rho=length)
        splitting = self._splitting
        splitting.change_objective(multiplier_step)
        for _ in range(_MAX_STEPS):
            splitting.step()
            # The residual is in M's units. This converts it to C's, by the larger of the two factors that relate them.
            error = splitting.residual * max(splitting.rho, length)
            if error <= accuracy * np.linalg.norm(splitting.multiplier - C) or splitting.residual < _ROUNDING_RESIDUAL:
                break
        return splitting.multiplier, splitting.factor
