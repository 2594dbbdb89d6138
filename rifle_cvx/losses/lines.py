"""Lines below a convex function, from its values alone."""

from collections.abc import Callable

import numpy as np

from rifle_cvx._utils.checks import Array

Function = Callable[[Array], Array]

_REACH = 1e-2
_GRID = np.linspace(-1, 1, 17)
_ZOOMS = 11
_FAR = 1e4


def supporting_lines(function: Function, points: Array, slopes: Array | None) -> tuple[Array, Array]:
    """A slope between the secants on either side of a point touches the function within their reach.

    So the intercept, which is the least of function(u) − slope·u, is found by zooming in on that interval.
    """
    reach = _REACH * np.maximum(1.0, np.abs(points))
    left, middle, right = function(np.array([points - reach, points, points + reach]))
    least, most = (middle - left) / reach, (right - middle) / reach
    if slopes is None:
        step = 1e-4 * reach
        slopes = np.diff(function(np.array([points - step, points + step])), axis=0)[0] / (2 * step)
    slopes = np.minimum(np.maximum(slopes, least), most)
    for _ in range(_ZOOMS):
        trials = points + np.multiply.outer(_GRID, reach)
        heights = function(trials) - slopes * trials
        points = np.take_along_axis(trials, heights.argmin(axis=0)[None], axis=0)[0]
        reach = reach * (_GRID[1] - _GRID[0])
    return slopes, heights.min(axis=0)


def linear_pieces(function: Function) -> tuple[Array, Array]:
    """The lines of a piecewise-linear function, by rising slope. Where two lines cross below it lies a third."""

    def line_at(point: float, step: float) -> Array:
        near, far = function(np.array([point, point + step]))
        return np.array([(far - near) / step, near - (far - near) / step * point])

    def between(left: Array, right: Array) -> list[Array]:
        if right[0] - left[0] <= 1e-7 * max(1.0, abs(right[0])):
            return []
        crossing = (left[1] - right[1]) / (right[0] - left[0])
        height = float(function(np.array([crossing]))[0])
        if height - (left[0] * crossing + left[1]) <= 1e-9 * max(1.0, abs(height)):
            return [right]
        step = 1e-4 * max(1.0, abs(crossing))
        middle = line_at(crossing + step, step)
        return between(left, middle) + between(middle, right)

    first = line_at(-_FAR, -_FAR)
    slopes, intercepts = np.array([first, *between(first, line_at(_FAR, _FAR))]).T
    if len(slopes) > 1:
        # Now that the kinks are known, each line can be measured over a long base.
        kinks = -np.diff(intercepts) / np.diff(slopes)
        edges = np.concatenate([[-4 - 2 * abs(kinks[0])], kinks, [4 + 2 * abs(kinks[-1])]])
        bases = zip(edges[:-1], np.diff(edges), strict=True)
        slopes, intercepts = np.array([line_at(edge + width / 8, 3 * width / 4) for edge, width in bases]).T
    probes = np.sinh(np.linspace(-20, 20, 801))
    if not np.allclose((np.outer(probes, slopes) + intercepts).max(axis=1), function(probes), rtol=1e-8, atol=1e-8):
        raise ValueError(f"the loss's kinks must lie within ±{_FAR:g}, and at least 0.001 apart")
    return slopes, intercepts
