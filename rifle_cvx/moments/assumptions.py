"""Signs in a table that inference from one normal distribution will mislead.

If gaps are completely at random, EM's moments are consistent for any population. Otherwise EM carries a linear
fit from the rows that have a value to rows unlike them, and a curve biases it. So a curve is reported only when
two tests both reject: that a column's gaps ignore the other columns, and that the column is linear along the
direction in which its gaps grow likely.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from rifle_cvx._utils.blocks import Blocks, as_blocks
from rifle_cvx._utils.checks import Array, Mask, name_list
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx.moments.moments import LEAST_COUNT
from rifle_cvx.moments.unshrunk import completed, fit_unshrunk
from rifle_cvx.preprocessing.scaler import Units

# The level of each test, over the whole table.
_LEVEL = 0.01
_MOST_ROWS, _MOST_CELLS, _MOST_COLUMNS = 10_000, 1_000_000, 30
_FEWEST_ROWS = 10
_ROUNDING = 1e-8


def unseen_pairs(table: Array, names: Sequence[str]) -> list[str]:
    """One note if some columns are never seen together, and otherwise none."""
    seen = (~np.isnan(table)).astype(np.float64)
    unseen = np.argwhere(np.triu(seen.T @ seen < LEAST_COUNT, 1))
    pairs = name_list([f"{names[i]} & {names[j]}" for i, j in unseen], most=4)
    guessed = (
        f"Fewer than two rows hold both of {pairs}. The data cannot tell how they relate, so intervals from a model "
        "that has both are too narrow."
    )
    return [guessed] * bool(len(unseen))


def curvature_notes(table: Array | Blocks, names: Sequence[str]) -> list[str]:
    """One note if the table shows a curve that biases EM, and otherwise none. It may be in any units."""
    rows = as_blocks(table).sample(int(np.clip(_MOST_CELLS // max(len(names), 1), 1000, _MOST_ROWS)))
    if not np.isnan(rows).any():
        return []
    units = Units.of(rows)
    columns = np.flatnonzero(units.scale > 0)
    rows = units.standardised_columns(rows, columns)
    dependence = _dependence(rows)
    if not dependence.any():
        return []
    kept = np.sort(np.argsort(-np.maximum(dependence.max(axis=0), dependence.max(axis=1)))[:_MOST_COLUMNS])
    rows, dependence, labels = rows[:, kept], dependence[np.ix_(kept, kept)], [names[j] for j in columns[kept]]
    drawn = completed(rows, fit_unshrunk(rows, precision=0.03, max_steps=200), private_stream(0, "curvature"))
    scores = {j: _curve_scores(drawn, np.isnan(rows), j, dependence[j] > 0) for j in range(len(kept))}
    limit = _critical(sum(map(len, scores.values())))
    curved = [f"{labels[j]} (by {labels[dependence[j].argmax()]})" for j in scores if (scores[j] > limit).any()]
    note = (
        f"The data look curved where the gaps depend on other columns: {name_list(curved, most=4)}. EM assumes a "
        "linear, normal population, so its moments, imputations and intervals may be biased. Transform the columns, "
        "or add the curved terms to the table."
    )
    return [note] * bool(curved)


def _critical(tests: int) -> float:
    return float(-ndtri(_LEVEL / (2 * max(tests, 1))))


def _dependence(rows: Array) -> Array:
    """At (j, k), the z-score for column k's ranks, or their spread, differing where j is missing; 0 if it is small."""
    seen = (~np.isnan(rows)).astype(np.float64)
    ranks = (rankdata(rows, axis=0, nan_policy="omit") - 0.5) / seen.sum(axis=0) - 0.5
    features, has = np.nan_to_num(np.hstack([ranks, np.abs(ranks)])), np.hstack([seen, seen])
    groups = np.stack([1 - seen.T, seen.T])
    counts = np.maximum(groups @ has, 1.0)
    means = groups @ features / counts
    variances = groups @ features**2 / counts - means**2
    pooled = (counts * variances).sum(axis=0) / counts.sum(axis=0)
    # A rare value makes one or the other of these too small.
    spread = np.maximum((pooled / counts).sum(axis=0), (variances / counts).sum(axis=0))
    tested = counts.min(axis=0) >= _FEWEST_ROWS
    scores = tested * np.abs(means[0] - means[1]) / np.sqrt(np.maximum(spread, _ROUNDING**2))
    return np.maximum(*np.hsplit(np.where(scores > _critical(int(tested.sum())), scores, 0.0), 2))


def _curve_scores(drawn: Array, gaps: Mask, j: int, drivers: Mask) -> Array:
    """Robust z-scores for curved terms in column j's regression on the others, in the rows that have it.

    If gaps are at random, having column j says nothing of its value given the others, so a linear population
    stays linear in those rows. Columns that go missing with j, as a category's terms do, are never its predictors.
    """
    seen, others = ~gaps[:, j], drawn[:, (gaps != gaps[:, [j]]).any(axis=0)]
    if not drivers.any() or seen.sum() < _FEWEST_ROWS + 2 * others.shape[1]:
        return np.empty(0)
    causes = np.column_stack([drawn[:, drivers], np.minimum(drawn[:, drivers] ** 2, 9.0)])
    chance = gaps[:, j] - _residuals(causes, gaps[:, j].astype(np.float64))
    chance = (chance - chance[seen].mean())[seen, None]
    terms = np.column_stack([chance, chance**2, np.abs(chance), chance * others[seen]])
    left = _residuals(others[seen], np.column_stack([terms, drawn[seen, j]]))
    products = left[:, :-1] * left[:, -1:]
    is_new = left.var(axis=0) > _ROUNDING * np.append(terms.var(axis=0), 1.0)
    scores = np.abs(products.sum(axis=0)) / np.maximum(np.linalg.norm(products, axis=0), _ROUNDING**2)
    return scores[is_new[:-1] & is_new[-1]]


def _residuals(predictors: Array, targets: Array) -> Array:
    design = np.column_stack([np.ones(len(predictors)), predictors])
    return targets - design @ np.linalg.lstsq(design, targets)[0]
