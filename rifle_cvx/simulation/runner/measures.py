"""The performance measures of Morris, White and Crowther (2019), each with its Monte Carlo standard error.

Over R replications, a measure is a mean of contributions vᵢ, or a root mean square m = √(Σvᵢ²/R). The delta method
gives the latter the influence values vᵢ²/(2m). The standard error of a paired difference is then that of the mean
difference in influence values, so it needs no formula of its own.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.simulation.runner.scores import MEASURE_OF

PROPORTIONS = ("coverage", "rejection", "failures", "warnings")
_ROOT_MEAN_SQUARES = ("empirical_se", "model_se", "rmse")
Columns = Mapping[str, Array]


class PerformanceEstimate(NamedTuple):
    """A performance measure and its Monte Carlo standard error."""

    estimate: float
    mcse: float


def measures(term: str, columns: Columns, level: float) -> dict[str, PerformanceEstimate]:
    """Compute every measure that one term allows.

    `columns` has the term's estimate, se, low, high, pvalue and truth, in the replications that gave it.
    """
    return {name: measured(name, values) for name, values in _contributions(term, columns, level).items()}


def measured(name: str, values: Array) -> PerformanceEstimate:
    """Compute one measure from each replication's contribution to it."""
    estimate, influence = _linearised(name, values)
    count = len(values)
    if count < 2:
        return PerformanceEstimate(estimate, math.nan)
    if name in PROPORTIONS:
        return PerformanceEstimate(estimate, math.sqrt(estimate * (1 - estimate) / count))
    if name == "empirical_se":
        return PerformanceEstimate(estimate, estimate / math.sqrt(2 * (count - 1)))
    return PerformanceEstimate(estimate, _standard_error(influence))


def differences(term: str, first: Columns, second: Columns, level: float) -> dict[str, PerformanceEstimate]:
    """Subtract the second method's measures from the first's, given the same replications of both."""
    ours = _contributions(term, first, level)
    theirs = _contributions(term, second, level)
    return {name: difference(name, values, theirs[name]) for name, values in ours.items() if name in theirs}


def difference(name: str, first: Array, second: Array) -> PerformanceEstimate:
    """Compute the paired difference in one measure, from two methods' contributions."""
    first_measure, first_influence = _linearised(name, first)
    second_measure, second_influence = _linearised(name, second)
    return PerformanceEstimate(first_measure - second_measure, _standard_error(first_influence - second_influence))


def _contributions(term: str, columns: Columns, level: float) -> dict[str, Array]:
    """Return each replication's contribution to each measure, omitting measures that some cannot give."""
    estimate, low, high, truth, pvalue = (columns[name] for name in ("estimate", "low", "high", "truth", "pvalue"))
    count = len(estimate)
    if not count:
        return {}
    if term in MEASURE_OF:  # Its estimate is already an error, of prediction or of imputation.
        return {MEASURE_OF[term]: estimate}
    # Multiplying by this carries NaN into the comparisons, where a replication has no interval.
    known = np.where(np.isnan(low), np.nan, 1.0)
    location = "mean" if np.isnan(truth).all() else "bias"
    bessel_correction = math.sqrt(count / (count - 1)) if count > 1 else math.nan
    contributions = {
        # Without a truth, nothing is subtracted, and the measure is the mean.
        location: estimate - np.nan_to_num(truth),
        "empirical_se": (estimate - estimate.mean()) * bessel_correction,
        "model_se": columns["se"],
        "rmse": estimate - truth,
        "coverage": np.where(np.isnan(truth), np.nan, known * ((low <= truth) & (truth <= high))),
        "width": high - low,
        # Without a p-value, the test rejects if the interval excludes 0.
        "rejection": np.where(np.isnan(pvalue), known * ((low > 0) | (high < 0)), pvalue < 1 - level),
    }
    return {name: values for name, values in contributions.items() if not np.isnan(values).any()}


def _linearised(name: str, values: Array) -> tuple[float, Array]:
    """Return the measure and its influence values, whose mean has the same variance to first order."""
    if name not in _ROOT_MEAN_SQUARES:
        return float(values.mean()), values
    # hypot neither overflows nor underflows, whatever the units.
    root = math.hypot(*values) / math.sqrt(len(values))
    influence = values * (values / (2 * root)) if root else values
    return root, influence


def _standard_error(values: Array) -> float:
    count = len(values)
    return math.hypot(*(values - values.mean())) / math.sqrt(count * (count - 1)) if count > 1 else math.nan
