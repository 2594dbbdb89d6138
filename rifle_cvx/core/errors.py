"""The package's own errors and warnings."""

import math

from rifle_cvx._utils.checks import Array


class ConvergenceWarning(UserWarning):
    """An iterative method stopped before it reached its tolerance."""


class InfeasibleBoxError(ValueError):
    """No positive semidefinite matrix lies in the box.

    Parameters
    ----------
    min_scale : float
        The least factor on the half-widths that admits a PSD matrix, rounded up by at most 1%. It is infinite if
        none does.
    proof : ndarray
        A PSD matrix G with ⟨center, G⟩ + ⟨half_width, |G|⟩ < 0. Any PSD matrix C would have ⟨C, G⟩ ≥ 0.

    Attributes
    ----------
    min_scale : float
        As given.
    proof : ndarray
        As given.
    """

    def __init__(self, min_scale: float, proof: Array) -> None:
        if math.isfinite(min_scale):
            # The margin keeps the factor large enough once it is rounded to four digits.
            advice = f"multiply its half-widths by at least {min_scale * 1.0005:.4g}, or move its centre"
        else:
            advice = "entries of zero half-width rule one out however wide the others are; move its centre"
        super().__init__(f"no positive semidefinite matrix lies in the box: {advice}")
        self.min_scale = min_scale
        self.proof = proof

    def __reduce__(self) -> tuple[type, tuple[float, Array]]:
        # Worker processes send errors back by pickle, which would pass the message as the only argument.
        return type(self), (self.min_scale, self.proof)
