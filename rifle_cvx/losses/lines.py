"""Supporting lines of a convex function of one variable, found from its values alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array

Function = Callable[[Array], Array]

# The relative half-width of the interval in which a line may touch. A narrower one would cost the secants digits.
_SECANT_RADIUS = 1e-2
# Each refinement narrows the search eightfold, so the last grid is about 1e-10 of the first interval.
_SEARCH_GRID = np.linspace(-1, 1, 17)
_N_REFINEMENTS = 11
# The outermost lines are measured beyond this point. Further out, their intercepts would lose digits.
_MAX_KINK = 1e4


class _AffinePiece(NamedTuple):
    slope: float
    intercept: float


def supporting_lines(function: Function, points: Array, slopes: Array | None) -> tuple[Array, Array]:
    """Return the slopes and intercepts of lines below the function that touch it near `points`.

    A line whose slope lies between the secants on either side of a point touches the function within their span. So
    its intercept, the minimum of function(u) − slope·u, is found by refining a grid on that interval.

    `slopes` are hints, which are clipped to lie between those secants. Without them, central differences serve.
    """
    radius = _SECANT_RADIUS * np.maximum(1.0, np.abs(points))
    left, middle, right = function(np.array([points - radius, points, points + radius]))
    left_secants = (middle - left) / radius
    right_secants = (right - middle) / radius
    if slopes is None:
        step = 1e-4 * radius
        before, after = function(np.array([points - step, points + step]))
        slopes = (after - before) / (2 * step)
    slopes = np.minimum(np.maximum(slopes, left_secants), right_secants)
    for _ in range(_N_REFINEMENTS):
        trials = points + np.multiply.outer(_SEARCH_GRID, radius)
        intercepts = function(trials) - slopes * trials
        points = np.take_along_axis(trials, intercepts.argmin(axis=0)[None], axis=0)[0]
        radius = radius * (_SEARCH_GRID[1] - _SEARCH_GRID[0])
    return slopes, intercepts.min(axis=0)


def linear_pieces(function: Function) -> tuple[Array, Array]:
    """Return the slopes and intercepts of a convex piecewise-linear function's lines, by rising slope."""
    # The outermost lines are secants that point outwards from ±_MAX_KINK.
    first = _secant(function, -_MAX_KINK, -_MAX_KINK)
    last = _secant(function, _MAX_KINK, _MAX_KINK)
    slopes, intercepts = np.array([first, *_pieces_after(function, first, last)]).T
    if len(slopes) > 1:
        # Now that the kinks are known, each line is measured again over the middle three quarters of its piece.
        # The two unbounded pieces are cut off at arbitrary points well beyond the outer kinks.
        kinks = -np.diff(intercepts) / np.diff(slopes)
        edges = np.concatenate([[-4 - 2 * abs(kinks[0])], kinks, [4 + 2 * abs(kinks[-1])]])
        pieces = [
            _secant(function, edge + width / 8, 3 * width / 4)
            for edge, width in zip(edges[:-1], np.diff(edges), strict=True)
        ]
        slopes, intercepts = np.array(pieces).T
    # The lines must reproduce the function at points of both signs, near 0 and far beyond the kinks.
    probes = np.sinh(np.linspace(-20, 20, 801))
    envelope = (np.outer(probes, slopes) + intercepts).max(axis=1)
    if not np.allclose(envelope, function(probes), rtol=1e-8, atol=1e-8):
        raise ValueError(f"the loss's kinks must lie within ±{_MAX_KINK:g}, and at least 0.001 apart")
    return slopes, intercepts


def _secant(function: Function, point: float, step: float) -> _AffinePiece:
    """Return the line through the function at `point` and at `point + step`."""
    near, far = function(np.array([point, point + step]))
    slope = (far - near) / step
    return _AffinePiece(slope, near - slope * point)


def _pieces_after(function: Function, left: _AffinePiece, right: _AffinePiece) -> list[_AffinePiece]:
    """Return the pieces after `left`, up to and including `right`.

    If the two lines cross on the function, they are neighbours. If they cross below it, a secant just past the crossing
    gives a piece between them, and each half is searched in turn. Lines of about equal slope count as one.
    """
    if right.slope - left.slope <= 1e-7 * max(1.0, abs(right.slope)):
        return []
    crossing = (left.intercept - right.intercept) / (right.slope - left.slope)
    height = float(function(np.array([crossing]))[0])
    if height - (left.slope * crossing + left.intercept) <= 1e-9 * max(1.0, abs(height)):
        return [right]
    step = 1e-4 * max(1.0, abs(crossing))
    middle = _secant(function, crossing + step, step)
    return _pieces_after(function, left, middle) + _pieces_after(function, middle, right)
