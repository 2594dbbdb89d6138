"""Checks for signs that inference from one normal distribution will mislead.

Under MCAR, EM's moments are consistent for any population. Under MAR, EM extrapolates a linear fit from the rows
that have a value to rows unlike them, and a nonlinear relation biases it. So nonlinearity is reported only when
two tests both reject:

1. A two-sample rank test, that a column's missingness is independent of the other columns.
2. A heteroscedasticity-robust score test, that the column is linear in the direction along which its probability
   of being missing grows.

Each test has Bonferroni's correction over the whole table.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from rifle_cvx._utils.blocks import Blocks, as_blocks
from rifle_cvx._utils.checks import Array, Mask, name_list
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx.moments.moments import MIN_PAIR_COUNT
from rifle_cvx.moments.unshrunk import draw_missing_values, fit_unshrunk
from rifle_cvx.preprocessing.scaler import ColumnScaler

# The family-wise level of each test. It is low, since a false alarm reaches the user as a warning.
_SIGNIFICANCE_LEVEL = 0.01
# The tests use a sample of the rows and the most suspect columns, which trades power for time.
_MIN_SAMPLED_ROWS = 1000
_MAX_SAMPLED_ROWS = 10_000
_MAX_SAMPLED_CELLS = 1_000_000
_MAX_TESTED_COLUMNS = 30
# A z-score from fewer rows is too far from normal.
_MIN_TESTED_ROWS = 10
# Squares are capped at three standard deviations, so that outliers do not decide the propensity.
_MAX_SQUARE = 9.0
# A floor on standard errors, and the share of a variance below which a residual is only rounding.
_ROUNDING_ERROR = 1e-8


def unobserved_pair_notes(table: Array, names: Sequence[str]) -> list[str]:
    """Return one note if some pairs of columns are almost never observed together, and otherwise none."""
    observed = (~np.isnan(table)).astype(np.float64)
    unobserved_pairs = np.argwhere(np.triu(observed.T @ observed < MIN_PAIR_COUNT, 1))
    if not len(unobserved_pairs):
        return []
    pairs = name_list([f"{names[i]} & {names[j]}" for i, j in unobserved_pairs], most=4)
    return [
        f"Fewer than two rows hold both of {pairs}. The data cannot tell how they relate, so intervals from a model "
        "that has both are too narrow."
    ]


def nonlinearity_notes(table: Array | Blocks, names: Sequence[str]) -> list[str]:
    """Return one note if the table, in any units, shows a nonlinearity that biases EM, and otherwise none."""
    n_sampled = int(np.clip(_MAX_SAMPLED_CELLS // max(len(names), 1), _MIN_SAMPLED_ROWS, _MAX_SAMPLED_ROWS))
    rows = as_blocks(table).sample(n_sampled)
    if not np.isnan(rows).any():
        return []
    scaler = ColumnScaler.of(rows)
    varying = np.flatnonzero(scaler.scale > 0)
    rows = scaler.standardised_columns(rows, varying)
    dependence = _missingness_scores(rows)
    if not dependence.any():
        return []
    # A column is suspect if its missingness depends on another column, or if another's depends on it.
    largest_score = np.maximum(dependence.max(axis=0), dependence.max(axis=1))
    tested = np.sort(np.argsort(-largest_score)[:_MAX_TESTED_COLUMNS])
    dependence = dependence[np.ix_(tested, tested)]
    labels = [names[j] for j in varying[tested]]
    nonlinear = [
        f"{labels[j]} (by {labels[dependence[j].argmax()]})" for j in _nonlinear_columns(rows[:, tested], dependence)
    ]
    if not nonlinear:
        return []
    return [
        f"The data look curved where missingness depends on other columns: {name_list(nonlinear, most=4)}. EM assumes "
        "a linear, normal population, so its moments, imputations and intervals may be biased. Transform the columns, "
        "or add the nonlinear terms to the table."
    ]


def _nonlinear_columns(rows: Array, dependence: Array) -> list[int]:
    """Return the columns that fail the test of linearity. `dependence` is `_missingness_scores(rows)`."""
    # The fit serves only to impute once, so it may stop at 3% of its sampling error.
    normal = fit_unshrunk(rows, precision=0.03, max_steps=200)
    imputed = draw_missing_values(rows, normal, private_stream(0, "curvature"))
    missing = np.isnan(rows)
    scores = [_nonlinearity_scores(imputed, missing, j, dependence[j] > 0) for j in range(rows.shape[1])]
    critical = _bonferroni_critical_value(sum(map(len, scores)))
    return [j for j, column_scores in enumerate(scores) if (column_scores > critical).any()]


def _bonferroni_critical_value(n_tests: int) -> float:
    """Return the critical z-score of each of `n_tests` two-sided tests."""
    return float(-ndtri(_SIGNIFICANCE_LEVEL / (2 * max(n_tests, 1))))


def _missingness_scores(rows: Array) -> Array:
    """Test whether column k differs, in location or in spread, between the rows that lack column j and the rest.

    Entry (j, k) is the larger of the two z-scores, or 0 if neither is significant.
    """
    observed = (~np.isnan(rows)).astype(np.float64)
    # The ranks, scaled to (−½, ½), measure location, and their absolute values measure spread.
    centred_ranks = (rankdata(rows, axis=0, nan_policy="omit") - 0.5) / observed.sum(axis=0) - 0.5
    features = np.nan_to_num(np.hstack([centred_ranks, np.abs(centred_ranks)]))
    has_feature = np.hstack([observed, observed])
    # The first axis runs over the two samples: the rows that lack column j, and those that have it.
    samples = np.stack([1 - observed.T, observed.T])
    counts = np.maximum(samples @ has_feature, 1.0)
    means = samples @ features / counts
    variances = samples @ features**2 / counts - means**2
    pooled = (counts * variances).sum(axis=0) / counts.sum(axis=0)
    # A rare value makes either the pooled variance or Welch's too small, so take the larger.
    difference_variance = np.maximum((pooled / counts).sum(axis=0), (variances / counts).sum(axis=0))
    is_tested = counts.min(axis=0) >= _MIN_TESTED_ROWS
    scores = is_tested * np.abs(means[0] - means[1]) / np.sqrt(np.maximum(difference_variance, _ROUNDING_ERROR**2))
    significant = np.where(scores > _bonferroni_critical_value(int(is_tested.sum())), scores, 0.0)
    location_scores, spread_scores = np.hsplit(significant, 2)
    return np.maximum(location_scores, spread_scores)


def _nonlinearity_scores(imputed: Array, missing: Mask, j: int, predicts_missingness: Mask) -> Array:
    """Return robust z-scores for nonlinear terms in column j's regression on the others, in the rows that have it.

    Under MAR, having column j says nothing of its value given the others, so a linear population stays linear in
    those rows. Columns that go missing with j, as a category's indicators do, are never its predictors.
    `predicts_missingness` marks the columns on which j's missingness depends.
    """
    observed = ~missing[:, j]
    predictors = imputed[:, (missing != missing[:, [j]]).any(axis=0)]
    if not predicts_missingness.any() or observed.sum() < _MIN_TESTED_ROWS + 2 * predictors.shape[1]:
        return np.empty(0)

    # The propensity to be missing is the fitted value of a linear probability model.
    causes = imputed[:, predicts_missingness]
    causes = np.column_stack([causes, np.minimum(causes**2, _MAX_SQUARE)])
    propensity = missing[:, j] - _residuals(causes, missing[:, j].astype(np.float64))
    propensity = (propensity - propensity[observed].mean())[observed, None]
    terms = np.column_stack([propensity, propensity**2, np.abs(propensity), propensity * predictors[observed]])

    # The last column of the residuals is the response's, and the others are the terms'.
    residuals = _residuals(predictors[observed], np.column_stack([terms, imputed[observed, j]]))
    products = residuals[:, :-1] * residuals[:, -1:]
    scores = np.abs(products.sum(axis=0)) / np.maximum(np.linalg.norm(products, axis=0), _ROUNDING_ERROR**2)
    # Drop the terms that the predictors explain exactly, or all if they so explain the response, of variance 1.
    has_residual = residuals.var(axis=0) > _ROUNDING_ERROR * np.append(terms.var(axis=0), 1.0)
    return scores[has_residual[:-1] & has_residual[-1]]


def _residuals(predictors: Array, targets: Array) -> Array:
    """Return the residuals of least squares with an intercept."""
    design = np.column_stack([np.ones(len(predictors)), predictors])
    return targets - design @ np.linalg.lstsq(design, targets)[0]
