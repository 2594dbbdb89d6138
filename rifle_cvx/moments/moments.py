"""Estimated moments, and the sets around them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from rifle_cvx._utils.checks import Array, Mask, check_number, check_probability, name_list
from rifle_cvx._utils.psd import is_psd, nearest_psd
from rifle_cvx.moments.distances import FROBENIUS, GELBRICH, Distance
from rifle_cvx.moments.drift import Drift
from rifle_cvx.sets.balls import Ball, Wasserstein
from rifle_cvx.sets.box import Box

# A pair needs two rows before its spread can be estimated.
LEAST_COUNT = 2
Calibrate = TypeVar("Calibrate")


@dataclass(frozen=True, eq=False, kw_only=True)
class Moments:
    """E[z] and E[zz'] with standard errors, in the data's own units.

    `counts[i, j]` is the number of rows that hold both columns. A pair seen together fewer than twice is
    `unseen`: its `second_se` is the half-width that covers every value that Cauchy–Schwarz allows.
    `converged` is False if EM ran out of steps. `calibrate` refers to the rows, for sets by level; a
    pickle leaves it out. A `gamma` above 1 widens the boxes, by more on one side than on the other.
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
    gamma: float = 1.0
    _calibrate_radius: Callable[[Distance, float], float] | None = field(default=None, repr=False)
    _drifts: tuple[Drift, Drift] | tuple[None, None] = field(default=(None, None), repr=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"calibrate": None, "_calibrate_radius": None}

    @property
    def unseen(self) -> Mask:
        return self.counts < LEAST_COUNT

    @property
    def covariance(self) -> Array:
        return self.second - np.outer(self.mean, self.mean)

    def mean_box(self, radius: float = 1.0) -> Box:
        """`radius` standard errors on each side of the mean."""
        return drifted_box(self.mean, check_number("radius", radius) * self.mean_se, self._drifts[0])

    def second_box(self, radius: float | None = None, *, level: float | None = None) -> Box:
        """`radius` standard errors on each side of E[zz'], by default 1. Unseen pairs keep their full range.

        With `level`, the box covers the whole matrix with that probability, by a studentised bootstrap.
        """
        if level is None:
            widths = _checked_radius(radius) * self.second_se
        else:
            widths = _available(self.calibrate, radius)(check_probability("level", level))
        return drifted_box(self.second, np.where(self.unseen, self.second_se, widths), self._drifts[1])

    def second_ball(self, radius: float | None = None, *, level: float | None = None) -> Ball:
        """A Frobenius ball around E[zz'], of `radius` standard errors of that distance, or by `level` as a box is."""
        return Ball(self.second, self._radius(FROBENIUS, radius, level))

    def second_wasserstein(self, radius: float | None = None, *, level: float | None = None) -> Wasserstein:
        """Likewise in Gelbrich's distance. An indefinite E[zz'] gives way to the nearest PSD matrix."""
        center = self.second if is_psd(self.second) else nearest_psd(self.second)
        return Wasserstein(center, self._radius(GELBRICH, radius, level))

    def _radius(self, distance: Distance, radius: float | None, level: float | None) -> float:
        if self.gamma > 1:
            raise ValueError("gamma gives each entry a range of its own, so it needs a box and not a round set")
        if level is None:
            return _checked_radius(radius) * distance.error(self.second, self.second_se)
        if pairs := [f"{self.names[i]} & {self.names[j]}" for i, j in np.argwhere(np.triu(self.unseen))]:
            raise ValueError(f"fewer than two rows hold {name_list(pairs, most=4)}, so only a box can have a level")
        return _available(self._calibrate_radius, radius)(distance, check_probability("level", level))


def drifted_box(center: Array, errors: Array, drift: Drift | None) -> Box:
    if drift is None:
        return Box(center, errors)
    below, above = drift.widths(errors)
    return Box(center + (above - below) / 2, (above + below) / 2)


def _checked_radius(radius: float | None) -> float:
    return check_number("radius", 1.0 if radius is None else radius)


def _available(calibrate: Calibrate | None, radius: float | None) -> Calibrate:
    if radius is not None:
        raise ValueError("give a radius or a level, not both")
    if calibrate is None:
        raise ValueError("a set by level resamples the rows, so it needs moments from estimate_moments")
    return calibrate
