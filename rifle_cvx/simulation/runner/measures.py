"""The measures of Morris, White and Crowther (2019), each with its Monte Carlo standard error.

Each is a mean over the replications, or the root of one, so a paired difference needs no formula of its own.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.simulation.runner.scores import MEASURE_OF

SHARES = ("coverage", "rejection", "failures", "warnings")
_ROOTS = ("empirical_se", "model_se", "rmse")
Columns = Mapping[str, Array]


class Measured(NamedTuple):
    estimate: float
    mcse: float


def measures(term: str, columns: Columns, level: float) -> dict[str, Measured]:
    """`columns` has one term's estimate, se, low, high, pvalue and truth, in the replications that gave it."""
    return {name: measured(name, values) for name, values in _contributions(term, columns, level).items()}


def measured(name: str, values: Array) -> Measured:
    estimate, influence = _linearised(name, values)
    count = len(values)
    if count < 2:
        return Measured(estimate, math.nan)
    if name in SHARES:
        return Measured(estimate, math.sqrt(estimate * (1 - estimate) / count))
    if name == "empirical_se":
        return Measured(estimate, estimate / math.sqrt(2 * (count - 1)))
    return Measured(estimate, _standard_error(influence))


def differences(term: str, first: Columns, second: Columns, level: float) -> dict[str, Measured]:
    """The first's measures less the second's, given the same replications of each."""
    ours, theirs = _contributions(term, first, level), _contributions(term, second, level)
    return {name: difference(name, values, theirs[name]) for name, values in ours.items() if name in theirs}


def difference(name: str, first: Array, second: Array) -> Measured:
    (ours, our_influence), (theirs, their_influence) = _linearised(name, first), _linearised(name, second)
    return Measured(ours - theirs, _standard_error(our_influence - their_influence))


def _contributions(term: str, columns: Columns, level: float) -> dict[str, Array]:
    """What each replication adds to each measure. One that some replication cannot give is left out."""
    estimate, low, high, truth, pvalue = (columns[name] for name in ("estimate", "low", "high", "truth", "pvalue"))
    if not (count := len(estimate)):
        return {}
    if term in MEASURE_OF:
        return {MEASURE_OF[term]: estimate}
    known = np.where(np.isnan(low), np.nan, 1.0)
    found = {
        "mean" if np.isnan(truth).all() else "bias": estimate - np.nan_to_num(truth),
        "empirical_se": (estimate - estimate.mean()) * (math.sqrt(count / (count - 1)) if count > 1 else math.nan),
        "model_se": columns["se"],
        "rmse": estimate - truth,
        "coverage": np.where(np.isnan(truth), np.nan, known * ((low <= truth) & (truth <= high))),
        "width": high - low,
        "rejection": np.where(np.isnan(pvalue), known * ((low > 0) | (high < 0)), pvalue < 1 - level),
    }
    return {name: values for name, values in found.items() if not np.isnan(values).any()}


def _linearised(name: str, values: Array) -> tuple[float, Array]:
    """The measure, and values whose mean varies as it does."""
    if name not in _ROOTS:
        return float(values.mean()), values
    root = math.hypot(*values) / math.sqrt(len(values))
    return root, values * (values / (2 * root)) if root else values


def _standard_error(values: Array) -> float:
    count = len(values)
    return math.hypot(*(values - values.mean())) / math.sqrt(count * (count - 1)) if count > 1 else math.nan
