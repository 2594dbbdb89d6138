"""Estimated moments, and the boxes around them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rifle_cvx.problems.box import Box
from rifle_cvx.support.checks import Array, Mask, check_number, check_probability

# A pair needs two rows before its spread can be estimated.
LEAST_COUNT = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Moments:
    """E[z] and E[zz'] with standard errors, in the data's own units.

    `counts[i, j]` is the number of rows that hold both columns. A pair seen together fewer than twice is
    `unseen`: its `second_se` is the half-width that covers every value that Cauchy–Schwarz allows.
    `converged` is False if EM ran out of steps. `calibrate` refers to the rows, for boxes by level; a
    pickle leaves it out.
    """

    mean: Array
    mean_se: Array = field(repr=False)
    second: Array
    second_se: Array = field(repr=False)
    counts: NDArray[np.int64] = field(repr=False)
    n_rows: int
    names: tuple[str, ...]
    method: str
    errors: str
    converged: bool = True
    calibrate: Callable[[float], Array] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"calibrate": None}

    @property
    def unseen(self) -> Mask:
        return self.counts < LEAST_COUNT

    @property
    def covariance(self) -> Array:
        return self.second - np.outer(self.mean, self.mean)

    def mean_box(self, radius: float = 1.0) -> Box:
        """`radius` standard errors on each side of the mean."""
        return Box(self.mean, check_number("radius", radius) * self.mean_se)

    def second_box(self, radius: float | None = None, *, level: float | None = None) -> Box:
        """`radius` standard errors on each side of E[zz'], by default 1. Unseen pairs keep their full range.

        With `level`, the box covers the whole matrix with that probability, by a studentised bootstrap.
        """
        if level is None:
            widths = check_number("radius", 1.0 if radius is None else radius) * self.second_se
        elif radius is not None:
            raise ValueError("give a radius or a level, not both")
        elif self.calibrate is None:
            raise ValueError("a box by level resamples the rows, so it needs moments from estimate_moments")
        else:
            widths = self.calibrate(check_probability("level", level))
        return Box(self.second, np.where(self.unseen, self.second_se, widths))
