"""Copies of a table whose gaps are drawn to agree with the target.

A normal draw given the target blurs the noise, which moves a quantile. So each gap is offered values by the other
columns, and takes one by how likely it makes the row's target. The models are fitted again after every sweep.
"""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.psd import plus_diagonal
from rifle_cvx._utils.weights import Weights, kish_effective_size, scale_to_effective_size, weights_of_rows
from rifle_cvx.estimators.glm.outcomes import Outcome, likeliest_outcome, normal_scores
from rifle_cvx.moments.em import Normal, fit_normal
from rifle_cvx.moments.unshrunk import draw_missing_values, fit_unshrunk

TABLES = 10
_EARLY_SWEEPS, _SETTLING_SWEEPS, _SWEEPS_APART = 12, 24, 2
_OFFERS, _FEW_VALUES, _ROWS_PER_TERM, _JITTER = 12, 10, 5, 1e-10


class _Column(NamedTuple):
    """A column's terms and the rows that lack it. `values` lists its possible terms, if they are few."""

    terms: Indices
    gaps: Indices
    values: Array | None


def drawn_tables(
    terms: Array, y: Array, weights: Weights, owners: Indices, rng: np.random.Generator, notes: list[str]
) -> tuple[Array, Normal]:
    """Copies of the rows that have a target, and a normal for the columns, which the other rows inform too.

    `terms` are standardised, and `owners` has the column behind each. Every model is fitted with the `weights`.
    """
    known, d = ~np.isnan(y), terms.shape[1]
    scored = scale_to_effective_size(weights_of_rows(weights, known))
    has_enough = kish_effective_size(scored, known.sum()) >= _ROWS_PER_TERM * (d + 1)
    if not known.all():
        notes.append(f"{np.count_nonzero(~known)} rows have no target, and so no loss.")
    if not np.isnan(terms[known]).any():
        complete = np.flatnonzero(~np.isnan(terms).any(axis=1))
        return terms[known][None], _normal_of(terms[complete][None], weights_of_rows(weights, complete))
    joint = np.column_stack([terms, np.full(len(y), np.nan)])
    joint[known, -1] = normal_scores(y[known], rng)
    normal = fit_unshrunk(joint, weights=weights, precision=0.03) if has_enough else fit_normal(joint, weights=weights)
    if not has_enough or np.ptp(y[known]) == 0:
        tables = np.array([draw_missing_values(joint, normal, rng)[known, :d] for _ in range(TABLES)])
        notes.append(f"The target has too few values for a model, so gaps were drawn {TABLES} times from a normal.")
        return tables, Normal(normal.mean[:d], normal.covariance[:d, :d])
    table, columns = draw_missing_values(joint, normal, rng)[:, :d], _gappy_columns(terms, owners)
    values, vectors = np.linalg.eigh(normal.covariance[:d, :d])
    whitening = vectors / np.sqrt(np.maximum(values, 1e-6))
    outcome, kept = likeliest_outcome(y[known], table[known] @ whitening, scored, rng), []
    fullest = _fullest_rows(terms[known])
    for sweep in range(_SETTLING_SWEEPS + _SWEEPS_APART * TABLES):
        normal = _normal_of(table[None], weights)
        precision = np.asarray(np.linalg.inv(plus_diagonal(normal.covariance, _JITTER)), dtype=np.float64)
        for column in columns:
            offers, odds = _offers(table, weights, column, normal.mean, precision, rng)
            odds = odds + _support(table, column, offers, outcome, whitening @ outcome.slopes, known)
            chosen = np.argmax(np.nan_to_num(odds, nan=-np.inf) + rng.gumbel(size=odds.shape), axis=1)
            table[np.ix_(column.gaps, column.terms)] = offers[np.arange(len(chosen)), chosen]
        # Drawn rows echo the model that drew them, so it finds a sharp edge far sooner without them.
        rows = fullest if sweep < _EARLY_SWEEPS else slice(None)
        outcome.improve(table[known][rows] @ whitening, outcome.y[rows], weights_of_rows(scored, rows))
        if sweep >= _SETTLING_SWEEPS and sweep % _SWEEPS_APART:
            kept.append(table.copy())
    tables = _with_exact_relations(np.array(kept), np.isnan(terms), notes)
    notes.append(f"Gaps were drawn {TABLES} times, to agree with the target under {outcome.words}.")
    return tables[:, known], _normal_of(tables, weights)


def _with_exact_relations(tables: Array, gaps: Mask, notes: list[str]) -> Array:
    """Draws keep an exact relation only roughly, and a fit would take what they leave for a column of its own."""
    mean = tables.mean(axis=(0, 1))
    root = np.linalg.qr((tables - mean).reshape(-1, len(mean)), mode="r")
    _, sizes, vectors = np.linalg.svd(np.asarray(root) / np.sqrt(tables.size / len(mean)))
    narrow = vectors[(sizes**2 < _JITTER) & (np.abs(vectors) @ gaps.any(axis=0) > 1e-3)]
    if len(narrow):
        notes.append("Some terms with gaps are collinear to five digits; the tables make them exactly so.")
    return tables - (tables - mean) @ narrow.T @ narrow


def _fullest_rows(terms: Array) -> Mask:
    """The complete rows, and if they are few, those with the fewest gaps as well."""
    gaps = np.isnan(terms).sum(axis=1)
    return gaps <= np.sort(gaps)[min(len(gaps) - 1, 100 + 10 * terms.shape[1])]


def _normal_of(tables: Array, weights: Weights) -> Normal:
    """Of some copies of the rows. With few rows for each term, the columns' relations are shrunk."""
    copies, n_rows, d = tables.shape
    table, n = tables.reshape(copies * n_rows, d), kish_effective_size(weights, n_rows)
    weights = None if weights is None else np.tile(weights, copies)
    mean = table.mean(axis=0) if weights is None else weights @ table / weights.sum()
    return Normal(mean, plus_diagonal(_mean_square(table - mean, weights), d / n * (n < _ROWS_PER_TERM * d)))


def _mean_square(rows: Array, weights: Weights) -> Array:
    scaled = rows if weights is None else rows * np.sqrt(weights / weights.mean())[:, None]
    return scaled.T @ scaled / len(rows)


def _gappy_columns(terms: Array, owners: Indices) -> list[_Column]:
    found = []
    for owner in np.unique(owners[np.isnan(terms).any(axis=0)]):
        own = np.flatnonzero(owners == owner)
        gaps = np.isnan(terms[:, own[0]])
        values = np.unique(terms[np.ix_(~gaps, own)], axis=0)
        found.append(_Column(own, np.flatnonzero(gaps), values if len(own) > 1 or len(values) <= _FEW_VALUES else None))
    return found


def _offers(
    table: Array, weights: Weights, column: _Column, mean: Array, precision: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Values for each gap, of shape (gaps, offers, terms), and their log odds given the row's other columns."""
    own, gaps, values = column
    pull = precision[:, own]
    residuals = (table @ pull - mean @ pull) @ np.linalg.inv(pull[own])
    means = table[:, own] - residuals
    if values is not None:
        odds = _discriminant(table[:, own], means, values, weights)[gaps]
        return np.broadcast_to(values, (len(gaps), *values.shape)), odds
    # Rows with about the same prediction lend their residuals, which keeps a skewed column's shape.
    order, reach = np.argsort(means[:, 0] + 1e-12 * rng.random(len(table))), max(10, len(table) // 20)
    first = np.clip(np.argsort(order)[gaps] - reach, 0, max(len(table) - 2 * reach, 0))
    donors = order[_places(first[:, None], min(2 * reach, len(table)), weights_of_rows(weights, order), rng)]
    # With the present value among the offers, the choice is exact however few they are.
    donors[:, 0] = gaps
    return means[gaps, None] + residuals[donors], np.zeros(donors.shape)


def _places(first: Indices, width: int, weights: Weights, rng: np.random.Generator) -> Indices:
    """Offers for each gap, drawn by weight from so many places on from its `first`."""
    if weights is None:
        return first + rng.integers(width, size=(len(first), _OFFERS))
    edges = np.append(0.0, np.cumsum(weights))
    points = rng.uniform(edges[first], edges[first + width], size=(len(first), _OFFERS))
    return np.clip(np.searchsorted(edges, points, side="right") - 1, first, first + width - 1)


def _discriminant(present: Array, means: Array, values: Array, weights: Weights) -> Array:
    """The log odds of each value, by linear discriminants of the column's prediction from the others."""
    codes = np.argmin((values**2).sum(axis=1) - 2 * present @ values.T, axis=1)
    members = codes[:, None] == np.arange(len(values))
    members = members if weights is None else members * weights[:, None]
    centres = members.T @ means / members.sum(axis=0)[:, None]
    within = means - centres[codes]
    slopes = np.linalg.solve(plus_diagonal(_mean_square(within, weights), 1e-6), centres.T)
    return means @ slopes - np.vecdot(centres, slopes.T) / 2 + np.log(members.mean(axis=0))


def _support(table: Array, column: _Column, offers: Array, outcome: Outcome, slopes: Array, known: Mask) -> Array:
    """The log density of each row's target under each offer, which is 0 where the row has none."""
    has, found = known[column.gaps], np.zeros(offers.shape[:2])
    rows = table[column.gaps[has]]
    indices = (rows @ slopes)[:, None] + (offers[has] - rows[:, None, column.terms]) @ slopes[column.terms]
    y = outcome.y[np.cumsum(known)[column.gaps[has]] - 1]
    with np.errstate(all="ignore"):
        found[has] = outcome.log_density(y[:, None], np.moveaxis(indices, -1, 0))
    return found
