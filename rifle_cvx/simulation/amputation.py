"""Gaps in patterns of columns, after the method of `ampute` in R's mice."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array, Indices, check_choice, check_number, finite_array, name_list
from rifle_cvx._utils.seeds import Seed
from rifle_cvx.preprocessing.frames import Frame, TableLike, as_pandas, with_missing_cells
from rifle_cvx.simulation.missingness import checked_rate, gap_stream, standardised, table_shape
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
    """A copy of X in which `rate` of the rows, to the nearest row, have each lost the columns of one pattern.

    Parameters
    ----------
    patterns, frequencies : lists of the columns that go together, and how common each is. By default each column
        is a pattern, except those weighted for "mar", and all are as common.
    mechanism : "mcar"; "mar", driven by the columns that a pattern leaves; or "mnar", by those that it takes.
    weights : each driving column's weight, or a dict of its levels' scores. A row's score is the standardised
        weighted sum of the standardised columns. Levels otherwise count in their declared or sorted order.
    shape, strength : the log odds of a gap rise by `strength` for each deviation of the score towards the
        "right", the "left", the "middle" or either "tail".
    share_of : "cells" makes `rate` a share of all the table's cells.

    `mechanism`, `weights` and `shape` may also be lists, with one for each pattern.
    """
    (n, d), rng = table_shape(X), gap_stream(random_state, "ampute")
    frame, strength = pd.DataFrame(as_pandas(X)), check_number("strength", strength)
    if isinstance(patterns, Mapping | set):
        raise TypeError("patterns must be a list, such as [['a'], ['a', 'b']]; how common each is goes in frequencies")
    if patterns is None:
        is_mar = isinstance(weights, Mapping) and str(mechanism).lower() == "mar"
        drivers = [_place(frame, name) for name, each in weights.items() if each] if is_mar else []  # type: ignore[union-attr]
        lost = [[j] for j in range(d) if j not in drivers]
    else:
        lost = [_pattern(frame, each) for each in ([patterns] if isinstance(patterns, str) else patterns)]
    if not lost:
        raise ValueError("there is no pattern of gaps to make; give patterns, such as [['a'], ['a', 'b']]")
    shares = _shares(frequencies, len(lost))
    count = _incomplete_rows(checked_rate(rate), share_of, n, float(shares @ list(map(len, lost))) / d)
    counts = _apportioned(count, shares, rng)
    # Each row is a candidate for one pattern, so that no pattern's gaps depend on what another's hide.
    candidates = np.split(rng.permutation(n), np.cumsum(counts + _apportioned(n - count, shares, rng))[:-1])
    given = {"mechanism": mechanism, "weights": weights, "shape": shape}
    options = zip(*(_for_each(name, value, len(lost)) for name, value in given.items()), strict=True)
    hidden, scorer = np.zeros((n, d), dtype=bool), _Scorer(frame)
    for columns, rows, wanted, (kind, weighting, side) in zip(lost, candidates, counts, options, strict=True):
        score = _SHAPES[check_choice("shape", side, _SHAPES)](scorer.score(columns, kind, weighting))
        # A logistic model of the gaps, whose intercept is the one that gives the count.
        chosen = rows[np.argsort(-strength * score[rows] - rng.logistic(size=len(rows)))[:wanted]]
        hidden[chosen[:, None], columns] = True
    return with_missing_cells(X.astype(object) if isinstance(X, np.ndarray) and X.dtype.kind in "SU" else X, hidden)


class _Scorer:
    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self._columns = frame, dict[int, Array]()

    def score(self, lost: list[int], mechanism: object, weights: object) -> Array:
        names, pattern = self.frame.columns, f"the pattern {name_list(list(self.frame.columns[lost]))}"
        mechanism = check_choice("mechanism", str(mechanism).lower(), _MECHANISMS)
        if weights is not None and not isinstance(weights, Mapping):
            raise TypeError(f"weights must be a dict of columns and numbers, or a list of such dicts; got {weights!r}")
        if mechanism == "mcar":
            if weights:
                raise ValueError("gaps completely at random take no weights; use mechanism='mar' or 'mnar'")
            return np.zeros(len(self.frame))
        if weights is None:
            drivers = {j: 1.0 for j in range(len(names)) if (j in lost) == (mechanism == "mnar")}
        else:
            drivers = {_place(self.frame, name): weight for name, weight in weights.items() if weight}
        own = [names[j] for j in drivers if j in lost]
        if own and mechanism == "mar":
            raise ValueError(f"{pattern} hides {name_list(own)}, so a weight on that is 'mnar', not 'mar'")
        if not own and mechanism == "mnar":
            raise ValueError(f"'mnar' needs a weight on a column of {pattern}; without one it is 'mar'")
        parts = [self._weighted(j, weight) for j, weight in drivers.items()]
        total = sum(parts, np.zeros(len(self.frame)))
        if not total.std() > 1e-9 * sum(part.std() for part in parts):
            raise ValueError(f"no column that varies is left to drive {pattern}; change its weights, or use 'mcar'")
        return (total - total.mean()) / total.std()

    def _weighted(self, j: int, weight: object) -> Array:
        """A gap that is already there counts as the column's mean."""
        column = self.frame.iloc[:, j]
        if isinstance(weight, Mapping):
            levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column.unique()
            if absent := [level for level in weight if level not in set(levels)]:
                raise ValueError(f"column {column.name!r} has no level {name_list(absent)}")
            return finite_array(f"the weights of {column.name!r}", [weight.get(cell, 0.0) for cell in column])
        if j not in self._columns:
            self._columns[j] = standardised(pd.DataFrame({column.name: _numbers(column)}))[:, 0]
        return finite_array(f"the weight of {column.name!r}", weight) * self._columns[j]  # type: ignore[arg-type]


def _numbers(column: pd.Series) -> Array:
    if is_quantity(column):
        return as_floats(column)
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    codes = column.cat.codes if is_declared else pd.factorize(column.astype(str), sort=True)[0]
    return np.where(column.isna(), np.nan, codes)


def _place(frame: pd.DataFrame, name: object) -> int:
    places = [j for j, each in enumerate(frame.columns) if each == name and not isinstance(name, bool)]
    if (
        not places
        and isinstance(name, Integral)
        and not isinstance(name, bool)
        and abs(int(name) + 0.5) < frame.shape[1]
    ):
        return int(name) % frame.shape[1]
    if len(places) != 1:
        raise ValueError(f"X has {len(places) or 'no'} columns named {name!r}; it has {name_list(list(frame.columns))}")
    return places[0]


def _pattern(frame: pd.DataFrame, names: object) -> list[int]:
    places = [_place(frame, name) for name in (names if pd.api.types.is_list_like(names) else [names])]  # type: ignore[attr-defined]
    if not places or len(set(places)) < len(places):
        raise ValueError(f"a pattern lists the columns that go, each once, and is no row of 0s and 1s; got {names!r}")
    return places


def _for_each(name: str, value: object, count: int) -> list[object]:
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} needs one entry for each of the {count} patterns; it has {len(value)}")
    return list(value)


def _shares(frequencies: Sequence[float] | None, count: int) -> Array:
    shares = np.ones(count) if frequencies is None else finite_array("frequencies", frequencies)
    if shares.shape != (count,) or shares.min() < 0 or not shares.any():
        raise ValueError(
            f"frequencies must be {count} numbers of at least 0, one for each pattern; got {frequencies!r}"
        )
    return shares / shares.sum()


def _incomplete_rows(rate: float, share_of: str, n: int, most_cells: float) -> int:
    if check_choice("share_of", share_of, ("rows", "cells")) == "cells" and rate > most_cells * (1 + 1e-12):
        raise ValueError(
            f"rate={rate} cannot be reached: in every row, these patterns take {most_cells:.1%} of the cells"
        )
    count = round(n * rate / (most_cells if share_of == "cells" else 1))
    if rate and not count:
        raise ValueError(f"rate={rate} cannot be reached: of {n} rows, it rounds to none")
    return count


def _apportioned(total: int, shares: Array, rng: np.random.Generator) -> Indices:
    """Whole numbers with this total, each rounded up or down at random so that it is right on average."""
    ends = np.minimum(np.floor(total * np.cumsum(shares[:-1]) + rng.random()), total)
    return np.diff(ends, prepend=0, append=total).astype(np.intp)
