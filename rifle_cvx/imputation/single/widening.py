"""Letting single imputations pass the observed range, where dropout has hidden one end of a column.

Dropout means that the missing values are predicted to lie significantly further towards that end than the observed.
Without it the range is a harmless guard against wild predictions, since few missing values lie beyond it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx.imputation.column_regression import ColumnRegression
from rifle_cvx.imputation.limits import HOW_TO_OVERRIDE, GuessedLimit, declared_columns, describe_limits, guessed_limits
from rifle_cvx.imputation.single.domains import ColumnDomains, raw_terms
from rifle_cvx.preprocessing.bounds import BoundsLike
from rifle_cvx.preprocessing.encoding import Encoding

# An end is examined if this share of a column's missing values is predicted beyond it, and at least so many.
_SHARE_BEYOND = 0.05
_MIN_BEYOND = 5
# A column with fewer values is taken for a rating scale or a code.
_MIN_DISTINCT_VALUES = 8
# This many rows show a share of 5% well enough.
_MAX_ROWS = 2000
# A value this near an end, as a share of the range, is that end.
_ROUNDING_ERROR = 1e-12


def relax_limits(
    cells: ColumnDomains,
    encoding: Encoding,
    terms: Array,
    predict: Callable[[Array], Array],
    bounds: BoundsLike | None,
    notes: list[str],
) -> ColumnDomains:
    """Relax the limits that contradict the predictions for some training rows.

    `terms` has those rows' standardised active terms, with NaN for missing values. `predict` maps it to predictions
    of the leading ones, the plain terms, which leaves out any products. A limit that many predictions pass, at an end
    with dropout, is replaced by what `guessed_limits` finds there. Each such change is appended to `notes`.
    """
    terms = terms[:: 1 + (len(terms) - 1) // _MAX_ROWS]
    term_columns = encoding.active_term_columns
    is_missing = np.isnan(terms[:, : len(term_columns)])
    completed = np.where(is_missing, predict(terms), terms[:, : len(term_columns)])
    raw = raw_terms(encoding, completed)[:, encoding.active[: len(encoding.term_columns)]]
    is_declared = declared_columns(bounds, [column.name for column in encoding.columns])
    limits = cells.limits.copy()
    for term, j in enumerate(term_columns.tolist()):
        column = encoding.columns[j]
        if column.kind != "number" or is_declared[j]:
            continue
        low, high = cells.limits[:, j]
        imputed = raw[is_missing[:, term], term]
        enough = max(_MIN_BEYOND, _SHARE_BEYOND * len(imputed))
        passes_low = bool(np.count_nonzero(imputed < low) >= enough)
        passes_high = bool(np.count_nonzero(imputed > high) >= enough)
        if not (passes_low or passes_high) or len(np.unique(raw[~is_missing[:, term], term])) < _MIN_DISTINCT_VALUES:
            continue
        fit = _column_fit(term, raw[:, term], is_missing[:, term], completed, (low, high))
        passes_low = passes_low and fit.has_dropout()
        passes_high = passes_high and fit.mirrored().has_dropout()
        if not (passes_low or passes_high):
            continue
        floor, ceiling = guessed_limits(fit)
        floor = _no_narrower(floor, low, min) if passes_low else GuessedLimit(low)
        ceiling = _no_narrower(ceiling, high, max) if passes_high else GuessedLimit(high)
        limits[:, j] = floor.value, ceiling.value
        guesses = describe_limits(column.name, floor, ceiling, bool(cells.whole[j]))
        outcome = f"Limits guessed from the data: {', '.join(guesses)}" if guesses else "The data show no limit there"
        notes.append(
            f"Many missing values of {column.name!r} are predicted beyond its observed range. {outcome}. "
            f"{HOW_TO_OVERRIDE}"
        )
    return replace(cells, limits=limits)


def _no_narrower(limit: GuessedLimit, end: float, outermost: Callable[[float, float], float]) -> GuessedLimit:
    """Extend a guessed limit to the observed `end`: the guess saw only some rows, and the range is that of all."""
    return limit._replace(value=outermost(limit.value, end))


def _column_fit(
    term: int, values: Array, is_missing: Mask, completed: Array, ends: tuple[float, float]
) -> ColumnRegression:
    """Regress a term's observed values on the other terms, the most correlated first.

    `values` has the term in the data's units, `completed` has every term standardised and imputed, and `ends` is the
    observed range.
    """
    others = np.delete(completed, term, axis=1)
    order = np.argsort(-np.abs(others.T @ completed[:, term]), kind="stable")
    # Standardising rounds the values, and an end such as 0 must stay exact.
    for end in ends:
        values = np.where(np.abs(values - end) <= _ROUNDING_ERROR * (ends[1] - ends[0]), end, values)
    return ColumnRegression.of(np.where(is_missing, np.nan, values), others[:, order])
