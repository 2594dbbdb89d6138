"""Multivariate amputation, after the method of `ampute` in R's mice.

The rows are divided at random among the missing-data patterns. Each row gets a weighted sum score s, and loses its
pattern's columns with log odds strength·shape(s) + b. The intercept b is never computed: the rows with the largest
strength·shape(s) plus logistic noise are taken, so that the number of incomplete rows is exact.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array, Indices, check_choice, check_number, finite_array, name_list
from rifle_cvx._utils.seeds import Seed
from rifle_cvx.preprocessing.frames import Frame, TableLike, as_pandas, with_missing_cells
from rifle_cvx.simulation.missingness import checked_rate, missingness_stream, standardised, table_shape
from rifle_cvx.simulation.runner.scores import as_floats, is_quantity

Weights = Mapping[Hashable, float | Mapping[Hashable, float]]

_MECHANISMS = ("mcar", "mar", "mnar")
_SHAPES: dict[str, Callable[[Array], Array]] = {
    "right": lambda score: score,
    "left": lambda score: -score,
    "middle": lambda score: -np.abs(score),
    "tail": np.abs,
}


def ampute(
    X: TableLike,
    rate: float,
    random_state: Seed = 0,
    *,
    patterns: Sequence[Sequence[Hashable] | Hashable] | None = None,
    frequencies: Sequence[float] | None = None,
    mechanism: str | Sequence[str] = "mar",
    weights: Weights | Sequence[Weights | None] | None = None,
    shape: str | Sequence[str] = "right",
    strength: float = 1.0,
    share_of: str = "rows",
) -> "Frame | np.ndarray":
    """Remove values in patterns of columns, so that `rate` of the rows, to the nearest row, are incomplete.

    Parameters
    ----------
    X : array or data frame
        The table.
    rate : float
        The share of rows that lose the columns of one pattern.
    random_state : int, Generator or None, default 0
        The seed.
    patterns : list of lists of columns, optional
        The columns that go missing together. By default each column is a pattern, except those weighted for "mar".
    frequencies : sequence of float, optional
        How common each pattern is. By default all are equally common.
    mechanism : {"mar", "mcar", "mnar"}, or a list with one for each pattern
        MAR depends on the columns that a pattern leaves, and MNAR on those that it removes.
    weights : dict, or a list with one for each pattern, optional
        Each driving column's weight, or a dict of its levels' scores. A row's score is the standardised weighted
        sum of the standardised columns. Levels otherwise count in their declared or sorted order.
    shape : {"right", "left", "middle", "tail"}, or a list with one for each pattern
        The part of the scores' distribution in which values are most often missing.
    strength : float, default 1.0
        The rise in the log odds of missingness for each standard deviation of the score towards that part.
    share_of : {"rows", "cells"}
        "cells" makes `rate` a share of all the table's cells.

    Returns
    -------
    array or data frame
        An incomplete copy of X.

    Examples
    --------
    >>> import numpy as np
    >>> from rifle_cvx import diagnostics as dx
    >>> incomplete = dx.ampute(dx.normal_design(3)(100), 0.3, patterns=[[1, 2]])
    >>> np.isnan(incomplete).sum(axis=0).tolist()
    [0, 30, 30]
    """
    n, d = table_shape(X)
    rng = missingness_stream(random_state, "ampute")
    frame = pd.DataFrame(as_pandas(X))
    strength = check_number("strength", strength)
    pattern_columns = _pattern_columns(frame, patterns, mechanism, weights)
    n_patterns = len(pattern_columns)
    shares = _shares(frequencies, n_patterns)
    max_cell_share = float(shares @ [len(columns) for columns in pattern_columns]) / d
    n_incomplete = _count_incomplete_rows(checked_rate(rate), share_of, n, max_cell_share)
    counts = _apportioned(n_incomplete, shares, rng)

    # Each row is a candidate for one pattern, so that no pattern depends on values that another has removed.
    shuffled_rows = rng.permutation(n)
    candidate_counts = counts + _apportioned(n - n_incomplete, shares, rng)
    candidates = np.split(shuffled_rows, np.cumsum(candidate_counts)[:-1])

    mechanisms = _per_pattern("mechanism", mechanism, n_patterns)
    weightings = _per_pattern("weights", weights, n_patterns)
    shapes = _per_pattern("shape", shape, n_patterns)
    scorer = _WeightedSumScorer(frame)
    removed = np.zeros((n, d), dtype=bool)
    for k, (columns, rows) in enumerate(zip(pattern_columns, candidates, strict=True)):
        transform = _SHAPES[check_choice("shape", shapes[k], _SHAPES)]
        score = transform(scorer.score(columns, mechanisms[k], weightings[k]))
        ranking = np.argsort(-strength * score[rows] - rng.logistic(size=len(rows)))
        chosen = rows[ranking[: counts[k]]]
        removed[chosen[:, None], columns] = True
    if isinstance(X, np.ndarray) and X.dtype.kind in "SU":
        # An array of strings cannot hold a missing value.
        X = X.astype(object)
    return with_missing_cells(X, removed)


def _pattern_columns(
    frame: pd.DataFrame, patterns: Sequence[Sequence[Hashable] | Hashable] | None, mechanism: object, weights: object
) -> list[list[int]]:
    """Return the positions of the columns that each pattern removes."""
    if isinstance(patterns, Mapping | set):
        raise TypeError("patterns must be a list, such as [['a'], ['a', 'b']]; how common each is goes in frequencies")
    if patterns is None:
        drivers = []
        if isinstance(weights, Mapping) and str(mechanism).lower() == "mar":
            drivers = [_column_position(frame, name) for name, weight in weights.items() if weight]
        columns = [[j] for j in range(frame.shape[1]) if j not in drivers]
    elif isinstance(patterns, str):
        columns = [_pattern(frame, patterns)]
    else:
        columns = [_pattern(frame, names) for names in patterns]
    if not columns:
        raise ValueError("there is no pattern of missing values to make; give patterns, such as [['a'], ['a', 'b']]")
    return columns


class _WeightedSumScorer:
    """Computes the rows' weighted sum scores, standardising each column at most once."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._columns: dict[int, Array] = {}

    def score(self, lost: list[int], mechanism: object, weights: object) -> Array:
        """Return each row's standardised score, for the pattern that removes the columns `lost`."""
        names = self.frame.columns
        pattern = f"the pattern {name_list(list(names[lost]))}"
        mechanism = check_choice("mechanism", str(mechanism).lower(), _MECHANISMS)
        if weights is not None and not isinstance(weights, Mapping):
            raise TypeError(f"weights must be a dict of columns and numbers, or a list of such dicts; got {weights!r}")
        if mechanism == "mcar":
            if weights:
                raise ValueError("MCAR patterns take no weights; use mechanism='mar' or 'mnar'")
            return np.zeros(len(self.frame))
        if weights is None:
            # By default, equal weights go on the removed columns for MNAR, and on the others for MAR.
            drivers = {j: 1.0 for j in range(len(names)) if (j in lost) == (mechanism == "mnar")}
        else:
            drivers = {_column_position(self.frame, name): weight for name, weight in weights.items() if weight}
        lost_drivers = [names[j] for j in drivers if j in lost]
        if lost_drivers and mechanism == "mar":
            raise ValueError(f"{pattern} hides {name_list(lost_drivers)}, so a weight on that is 'mnar', not 'mar'")
        if not lost_drivers and mechanism == "mnar":
            raise ValueError(f"'mnar' needs a weight on a column of {pattern}; without one it is 'mar'")
        parts = [self._weighted(j, weight) for j, weight in drivers.items()]
        total = sum(parts, np.zeros(len(self.frame)))
        # The weighted columns may be constant, or cancel up to rounding.
        if not total.std() > 1e-9 * sum(part.std() for part in parts):
            raise ValueError(f"no column that varies is left to drive {pattern}; change its weights, or use 'mcar'")
        return (total - total.mean()) / total.std()

    def _weighted(self, j: int, weight: object) -> Array:
        """Return column j's part of the score. A value already missing counts as the column's mean."""
        column = self.frame.iloc[:, j]
        if isinstance(weight, Mapping):
            levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column.unique()
            absent = [level for level in weight if level not in set(levels)]
            if absent:
                raise ValueError(f"column {column.name!r} has no level {name_list(absent)}")
            return finite_array(f"the weights of {column.name!r}", [weight.get(cell, 0.0) for cell in column])
        if j not in self._columns:
            self._columns[j] = standardised(pd.DataFrame({column.name: _numbers(column)}))[:, 0]
        return finite_array(f"the weight of {column.name!r}", weight) * self._columns[j]  # type: ignore[arg-type]


def _numbers(column: pd.Series) -> Array:
    """Return a column as numbers, with categories counted in their declared or sorted order."""
    if is_quantity(column):
        return as_floats(column)
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    codes = column.cat.codes if is_declared else pd.factorize(column.astype(str), sort=True)[0]
    return np.where(column.isna(), np.nan, codes)


def _column_position(frame: pd.DataFrame, name: object) -> int:
    """Find a column by name, or else by a position, which may count from the end."""
    d = frame.shape[1]
    positions = []
    if not isinstance(name, bool):
        positions = [j for j, column in enumerate(frame.columns) if column == name]
        if not positions and isinstance(name, Integral) and -d <= int(name) < d:
            return int(name) % d
    if len(positions) != 1:
        raise ValueError(
            f"X has {len(positions) or 'no'} columns named {name!r}; it has {name_list(list(frame.columns))}"
        )
    return positions[0]


def _pattern(frame: pd.DataFrame, names: object) -> list[int]:
    """Return the positions of one pattern's columns."""
    members = names if pd.api.types.is_list_like(names) else [names]
    positions = [_column_position(frame, name) for name in members]  # type: ignore[attr-defined]
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"a pattern lists the columns that go, each once, and is no row of 0s and 1s; got {names!r}")
    return positions


def _per_pattern(name: str, value: object, count: int) -> list[object]:
    """Return an option's value for each pattern, repeating a single value."""
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} needs one entry for each of the {count} patterns; it has {len(value)}")
    return list(value)


def _shares(frequencies: Sequence[float] | None, count: int) -> Array:
    """Normalise the patterns' frequencies to sum to 1."""
    shares = np.ones(count) if frequencies is None else finite_array("frequencies", frequencies)
    if shares.shape != (count,) or shares.min() < 0 or not shares.any():
        raise ValueError(
            f"frequencies must be {count} numbers of at least 0, one for each pattern; got {frequencies!r}"
        )
    return shares / shares.sum()


def _count_incomplete_rows(rate: float, share_of: str, n: int, max_cell_share: float) -> int:
    """Convert the rate to a number of rows. `max_cell_share` is reached if every row is incomplete."""
    if check_choice("share_of", share_of, ("rows", "cells")) == "cells" and rate > max_cell_share * (1 + 1e-12):
        raise ValueError(
            f"rate={rate} cannot be reached: in every row, these patterns take {max_cell_share:.1%} of the cells"
        )
    count = round(n * rate / (max_cell_share if share_of == "cells" else 1))
    if rate and not count:
        raise ValueError(f"rate={rate} cannot be reached: of {n} rows, it rounds to none")
    return count


def _apportioned(total: int, shares: Array, rng: np.random.Generator) -> Indices:
    """Split a total in proportion to the shares, by systematic random rounding, which is right on average."""
    ends = np.minimum(np.floor(total * np.cumsum(shares[:-1]) + rng.random()), total)
    return np.diff(ends, prepend=0, append=total).astype(np.intp)
