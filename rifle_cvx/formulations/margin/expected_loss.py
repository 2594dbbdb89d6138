"""Bounds on the expected loss of a margin, from its mean and deviation and their rounding errors."""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.losses.expectation import ConvexLoss, worst_expectation

# Rounding in a piecewise-linear loss's lines, relative to the largest of them.
PIECES_ERROR = 32 * EPSILON


class MarginMoments(NamedTuple):
    """The candidates for the worst-case mean and standard deviation of one group's margin.

    Attributes
    ----------
    means : ndarray
        The lower end of the mean's range, and also the upper end unless the loss is decreasing.
    error : float
        A bound on the rounding error of `means`.
    deviations : ndarray of shape (3, n_covariances)
        The standard deviation under each covariance: rounded down, as computed, and rounded up.
    """

    means: Array
    error: float
    deviations: Array


class EvaluationPoints(NamedTuple):
    """Points (m, s), each rounded in the direction that raises the loss, and how far off the true ones may be."""

    means: Array
    deviations: Array
    mean_errors: Array
    deviation_errors: Array


def evaluation_grid(margin: MarginMoments, only_worst: bool) -> EvaluationPoints:
    """Pair each end of the mean's range (a row) with each deviation (a column).

    A convex loss's expectation rises with the deviation, and is greatest at an end of the mean's range.
    """
    deviations = margin.deviations.max(axis=1, keepdims=True) if only_worst else margin.deviations
    rounded_down, _, rounded_up = deviations
    outward = np.array([-margin.error, margin.error])[: len(margin.means)]
    grid = EvaluationPoints._make(np.empty((4, len(margin.means), len(rounded_up))))
    grid.means[:] = (margin.means + outward)[:, None]
    grid.deviations[:] = rounded_up
    grid.mean_errors[:] = 2 * margin.error
    grid.deviation_errors[:] = rounded_up - rounded_down
    return grid


def normal_bounds(loss: ConvexLoss, points: EvaluationPoints, accuracy: float) -> Array:
    """Return rows of lower bounds, values and upper bounds of the expected loss of normal margins."""
    m, s = points.means, points.deviations
    expectation = loss.normal(m, s, accuracy)
    c, a, b = expectation.planes.T
    c_error, a_error, b_error = expectation.errors.T
    plane_error = c_error + a_error * np.abs(m) + b_error * s
    allowance = plane_error + np.abs(a) * points.mean_errors + np.abs(b) * points.deviation_errors
    return np.array([c + a * m + b * s - allowance, expectation.value, expectation.upper])


def distribution_free_bounds(loss: ConvexLoss, points: EvaluationPoints) -> Array:
    """Return rows of lower bounds, values and upper bounds of the worst expected loss over all distributions."""
    m, s = points.means, points.deviations
    pieces = loss.pieces()
    slopes, intercepts = pieces
    value = np.array([worst_expectation(pieces, mean, deviation) for mean, deviation in zip(m, s, strict=True)])
    lipschitz = np.abs(slopes).max()
    error = PIECES_ERROR * (np.abs(intercepts).max() + lipschitz * (np.abs(m) + s))
    # `worst_expectation` errs upwards, so the lower bound gets a wider allowance than the upper.
    lower = value - 1e3 * error - lipschitz * (points.mean_errors + points.deviation_errors)
    return np.array([lower, value, value + error])
