"""Estimated moments, and the uncertainty sets around them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from rifle_cvx._utils.checks import Array, Mask, check_number, check_probability, name_list
from rifle_cvx._utils.psd import is_psd, nearest_psd
from rifle_cvx.moments.distances import FROBENIUS, GELBRICH, Distance
from rifle_cvx.moments.sensitivity import MomentBounds, SensitivityBounds
from rifle_cvx.sets.balls import Ball, Wasserstein
from rifle_cvx.sets.box import Box

# A pair of columns needs two rows before the variance of its product can be estimated.
MIN_PAIR_COUNT = 2
_Calibrator = TypeVar("_Calibrator")


@dataclass(frozen=True, eq=False, kw_only=True)
class Moments:
    """Estimates of E[z] and E[zz'] with standard errors, in the data's own units, from `estimate_moments`.

    Attributes
    ----------
    mean, mean_se : ndarray of shape (d,)
        The estimate of E[z], and its standard errors.
    second, second_se : ndarray of shape (d, d)
        The estimate of E[zz'], and its standard errors. For a pair that is `unseen`, `second_se` is the half-width
        that covers every value that Cauchy–Schwarz allows.
    counts : ndarray of shape (d, d)
        The number of rows that hold both columns.
    n_rows : int
        The number of rows.
    names : tuple of str
        The columns' names.
    method : {"pairwise", "em"}
        How the moments were estimated.
    errors : {"analytic", "bootstrap"}
        How the standard errors were estimated.
    converged : bool
        False if EM ran out of iterations.
    calibrate : callable or None
        Maps a confidence level to a box's half-widths. It refers to the rows, so a pickle leaves it out.
    gamma : float
        The sensitivity parameter for MNAR. Above 1 it widens the boxes, by more on one side than on the other.
    _calibrate_radius, _drifts : object
        Private: the counterpart of `calibrate` for balls, and the sensitivity bounds for `gamma`.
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
    # The bounds of the mean and of the second moment, or two Nones if `gamma` is 1.
    _drifts: MomentBounds | tuple[None, None] = field(default=(None, None), repr=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"calibrate": None, "_calibrate_radius": None}

    @property
    def unseen(self) -> Mask:
        """Whether each pair of columns is observed together in fewer than two rows."""
        return self.counts < MIN_PAIR_COUNT

    @property
    def covariance(self) -> Array:
        """The estimate of E[zz'] − E[z]E[z]'. A pairwise one may be indefinite."""
        return self.second - np.outer(self.mean, self.mean)

    def mean_box(self, radius: float = 1.0) -> Box:
        """Build a box around the mean.

        Parameters
        ----------
        radius : float, default 1.0
            The number of standard errors on each side.

        Returns
        -------
        Box
            An interval for each entry of E[z], widened by `gamma`.
        """
        mean_bounds, _ = self._drifts
        return uncertainty_box(self.mean, check_number("radius", radius) * self.mean_se, mean_bounds)

    def second_box(self, radius: float | None = None, *, level: float | None = None) -> Box:
        """Build a box around the second moment.

        Parameters
        ----------
        radius : float, optional
            The number of standard errors on each side, by default 1.
        level : float, optional
            In place of `radius`, the probability of covering the whole matrix, by a studentised bootstrap.

        Returns
        -------
        Box
            An interval for each entry of E[zz'], widened by `gamma`. Pairs that are `unseen` keep their full range.
        """
        if level is None:
            widths = _checked_radius(radius) * self.second_se
        else:
            calibrate = _checked_calibrator(self.calibrate, radius)
            widths = calibrate(check_probability("level", level))
        _, second_bounds = self._drifts
        return uncertainty_box(self.second, np.where(self.unseen, self.second_se, widths), second_bounds)

    def second_ball(self, radius: float | None = None, *, level: float | None = None) -> Ball:
        """Build a Frobenius ball around the second moment.

        Parameters
        ----------
        radius : float, optional
            The radius, in standard errors of the Frobenius distance, by default 1.
        level : float, optional
            In place of `radius`, the probability of covering the true matrix, by a studentised bootstrap.

        Returns
        -------
        Ball
            A ball around E[zz'].
        """
        return Ball(self.second, self._radius(FROBENIUS, radius, level))

    def second_wasserstein(self, radius: float | None = None, *, level: float | None = None) -> Wasserstein:
        """Build a ball in Gelbrich's distance around the second moment.

        Parameters
        ----------
        radius : float, optional
            The radius, in standard errors of Gelbrich's distance, by default 1.
        level : float, optional
            In place of `radius`, the probability of covering the true matrix, by a studentised bootstrap.

        Returns
        -------
        Wasserstein
            A ball around the estimate of E[zz'], or, if that is indefinite, the nearest positive semidefinite matrix.
        """
        center = self.second if is_psd(self.second) else nearest_psd(self.second)
        return Wasserstein(center, self._radius(GELBRICH, radius, level))

    def _radius(self, distance: Distance, radius: float | None, level: float | None) -> float:
        """Convert a number of standard errors, or a confidence level, to a radius in the data's units."""
        if self.gamma > 1:
            raise ValueError("gamma gives each entry a range of its own, so it needs a box and not a ball")
        if level is None:
            return _checked_radius(radius) * distance.error(self.second, self.second_se)
        pairs = [f"{self.names[i]} & {self.names[j]}" for i, j in np.argwhere(np.triu(self.unseen))]
        if pairs:
            raise ValueError(f"fewer than two rows hold {name_list(pairs, most=4)}, so only a box can have a level")
        calibrate = _checked_calibrator(self._calibrate_radius, radius)
        return calibrate(distance, check_probability("level", level))


def uncertainty_box(estimate: Array, errors: Array, bounds: SensitivityBounds | None) -> Box:
    """Return the box of half-widths `errors` around the estimate, widened on each side by any sensitivity `bounds`."""
    if bounds is None:
        return Box(estimate, errors)
    below, above = bounds.widths(errors)
    return Box(estimate + (above - below) / 2, (above + below) / 2)


def _checked_radius(radius: float | None) -> float:
    return check_number("radius", 1.0 if radius is None else radius)


def _checked_calibrator(calibrate: _Calibrator | None, radius: float | None) -> _Calibrator:
    """Return the function that sizes a set by level, or raise if a level cannot be used."""
    if radius is not None:
        raise ValueError("give a radius or a level, not both")
    if calibrate is None:
        raise ValueError("a set by level resamples the rows, so it needs moments from estimate_moments")
    return calibrate
