"""What every family's cross-validation shares: candidates, folds, and the rule that picks one."""

import math
from collections.abc import Sequence

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask, check_number
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights

LEAST_ROWS = 10
FOLDS = 5


def candidates(name: str, value: object, grid: Sequence[float]) -> Sequence[float]:
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f"{name} must be 'auto' or a number of at least 0; got {value!r}")
        return grid
    return [check_number(name, value)]


def nearest(values: Sequence[float], usual: float) -> float:
    return min(values, key=lambda value: abs(value - usual))


def held_out_folds(rows: Indices, most: int, random_state: Seed, strata: Indices | None = None) -> list[Indices]:
    """Up to five disjoint fifths of `rows`, holding about `most` rows in all, each stratum spread evenly."""
    order = private_stream(random_state, "folds").permutation(len(rows))
    shuffled = order if strata is None else order[np.argsort(strata[order], kind="stable")]
    parts = max(FOLDS, math.ceil(len(rows) / most))
    return [rows[shuffled[k::parts]] for k in range(min(FOLDS, round(most * parts / len(rows))))]


def labelled_first(has_target: Mask, most: int) -> Mask:
    """At most `most` rows, with none that lacks a target unless all that have one are there."""
    order = private_stream(0, "labelled rows").permutation(len(has_target))
    chosen = np.zeros(len(has_target), dtype=bool)
    chosen[order[np.argsort(~has_target[order], kind="stable")[:most]]] = True
    return chosen


def clear_winner(losses: Array, usual: int, weights: Weights = None) -> int:
    """The candidate with the least loss, once each is charged one standard error of its difference from
    the usual one. On a small table the plain minimum is mostly luck.
    """
    differences = losses - losses[usual]
    means = np.average(differences, axis=1, weights=weights)
    if weights is None:
        charged = means + differences.std(axis=1) / math.sqrt(losses.shape[1])
    else:
        charged = means + np.linalg.norm((differences - means[:, None]) * weights, axis=1) / weights.sum()
    best = int(np.argmin(np.nan_to_num(charged, nan=np.inf)))
    return best if charged[best] < 0 else usual
