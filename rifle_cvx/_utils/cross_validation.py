"""The parts of k-fold cross-validation that all estimators share: the grid, the folds, and the selection rule."""

import math
from collections.abc import Sequence

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask, check_number
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights

# The fewest rows on which to cross-validate. With fewer, some fold would hold out a single row.
MIN_CV_ROWS = 10
# Each fit sees four fifths of the rows. More folds would lessen that bias, at the cost of more fits.
N_FOLDS = 5


def candidate_values(name: str, value: object, grid: Sequence[float]) -> Sequence[float]:
    """Return the values to try for a hyperparameter: the grid if it is "auto", or else the user's number."""
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f"{name} must be 'auto' or a number of at least 0; got {value!r}")
        return grid
    return [check_number(name, value)]


def nearest_candidate(values: Sequence[float], usual: float) -> float:
    """Return the value that is closest to the default, `usual`."""
    return min(values, key=lambda value: abs(value - usual))


def held_out_folds(rows: Indices, most: int, random_state: Seed, strata: Indices | None = None) -> list[Indices]:
    """Return the held-out rows of up to five disjoint folds, each with at most a fifth of `rows`.

    Together they hold about `most` rows, or all of them if there are fewer. `strata` has a label for each of `rows`,
    and each stratum is spread evenly over the folds.
    """
    order = private_stream(random_state, "folds").permutation(len(rows))
    if strata is not None:
        order = order[np.argsort(strata[order], kind="stable")]
    # Deal the rows into parts of at most `most`, and keep as many parts as hold about `most` between them.
    n_parts = max(N_FOLDS, math.ceil(len(rows) / most))
    n_folds = min(N_FOLDS, round(most * n_parts / len(rows)))
    return [rows[order[k::n_parts]] for k in range(n_folds)]


def sample_labelled_first(has_target: Mask, most: int) -> Mask:
    """Choose at most `most` rows at random, taking those with a missing target only once the others run out."""
    order = private_stream(0, "labelled rows").permutation(len(has_target))
    order = order[np.argsort(~has_target[order], kind="stable")]
    chosen = np.zeros(len(has_target), dtype=bool)
    chosen[order[:most]] = True
    return chosen


def select_by_standard_error(losses: Array, usual: int, weights: Weights = None) -> int:
    """Select a candidate by a one-standard-error rule on its paired differences from the default, row `usual`.

    `losses` has a row for each candidate, and a column for each held-out observation. With d = loss − default's loss,
    the winner minimises mean(d) + se(d), and the default stays unless that is below 0. On a small table the plain
    minimum is mostly luck.
    """
    differences = losses - losses[usual]
    means = np.average(differences, axis=1, weights=weights)
    if weights is None:
        standard_errors = differences.std(axis=1) / math.sqrt(losses.shape[1])
    else:
        standard_errors = np.linalg.norm((differences - means[:, None]) * weights, axis=1) / weights.sum()
    upper_limits = means + standard_errors
    best = int(np.argmin(np.nan_to_num(upper_limits, nan=np.inf)))
    return best if upper_limits[best] < 0 else usual
