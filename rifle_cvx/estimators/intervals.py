"""Conformal prediction intervals, normalised by a variance that depends on which values a row is missing.

One width for all would under-cover the rows that miss what matters (Zaffran, Dieuleveut, Josse and Romano, 2023). So
the variance of a row's prediction error is modelled as

    σ² = c₀ + c₁ · (variance of the linear prediction that its missing values hide) + Σⱼ cⱼ₊₂ · [column j is missing],

and the variance components c ≥ 0 are fitted to the squared held-out errors. A held-out row's nonconformity score is
|error| / σ. A new row's interval is its prediction ± its own σ times a quantile of those scores.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls

from rifle_cvx._utils.checks import Array, Mask, check_probability, check_shapes
from rifle_cvx._utils.weights import Weights
from rifle_cvx.preprocessing.scaler import ColumnScaler

# The prior value of a variance component counts for this many rows: it decides only for rarely missing columns.
_PRIOR_ROWS = 10
# The prior on c₁ has at least this weight, so that c₁ keeps its prior value when no row is incomplete.
_MIN_PRIOR_WEIGHT = 1e-3
# Rounds of reweighting. Conformal scores need only a rough σ, so the fit is not run to convergence.
_N_REWEIGHTINGS = 4
# Errors are capped at 3σ, so that one outlier does not decide the components of its row's missing columns.
_MAX_SQUARED_SCORE = 9.0
# Folds for cross-fitting σ. More would use more of the rows in each fit, and take longer.
_N_FOLDS = 5
# c₀ is at least this share of the mean squared error, divided by one more than the number of complete rows.
_MIN_BASELINE_SHARE = 0.2
# This keeps the scores of an exact fit from being 0 / 0.
_MIN_VARIANCE = 1e-24
# A cumulative weight that equals the level but for rounding counts as reaching it.
_LEVEL_ROUNDING = 1e-12
# A generous limit, since SciPy's non-negative least squares raises when it runs out of iterations.
_NNLS_ITERATIONS_PER_COMPONENT = 50

# The positions of c₀, c₁ and the columns' components, among the components and in the design matrix.
_BASELINE = 0
_LOST_VARIANCE = 1
_COLUMNS = slice(2, None)
_ALL_BUT_BASELINE = slice(1, None)


class MissingnessFeatures(NamedTuple):
    """What some rows are missing.

    `is_missing` marks each row's missing columns, and `lost_variance` is the variance of the linear prediction that
    they hide.
    """

    is_missing: Mask
    lost_variance: Array

    @property
    def design(self) -> Array:
        """The design matrix of the variance model, with a column for each component."""
        return np.column_stack([np.ones(len(self.lost_variance)), self.lost_variance, self.is_missing])


@dataclass(frozen=True, eq=False)
class ConformalCalibration:
    """The variance model and the nonconformity scores, with the target in its standard deviations.

    `variance_components` is (c₀, c₁, c₂, …). `scores` are in rising order, and `row_weights` has their rows' weights.
    """

    variance_components: Array
    scores: Array
    row_weights: Array

    def __post_init__(self) -> None:
        n_components = len(self.variance_components)
        check_shapes(self, variance_components=(n_components,))
        check_shapes(self, scores=(len(self.row_weights),))
        check_shapes(self, row_weights=(len(self.scores),))
        is_non_negative = all((values >= 0).all() for values in vars(self).values())
        if (np.diff(self.scores) < 0).any() or not is_non_negative:
            raise ValueError("a calibration holds values that are negative or out of order")

    @classmethod
    def of(cls, errors: Array, rows: MissingnessFeatures, weights: Weights, expected: Array | None = None) -> Self:
        """Calibrate on held-out errors. `expected` has the prior values of the columns' components, by default 0."""
        design = rows.design
        row_weights = np.ones(len(errors)) if weights is None else weights / weights.mean()
        column_priors = np.zeros(rows.is_missing.shape[1]) if expected is None else expected
        # The prior value of c₁ is 1: in a linear model, all the variance that missing values hide adds to the error's.
        prior = np.append(1.0, column_priors)

        # A new row's error has no say in its own σ, so a held-out row's must have none either.
        deviations = np.empty(len(errors))
        fold_of_row = np.arange(len(errors)) % _N_FOLDS
        for fold in np.unique(fold_of_row):
            in_fold = fold_of_row == fold
            components = _fit_components(errors[~in_fold], design[~in_fold], row_weights[~in_fold], prior)
            deviations[in_fold] = _standard_deviations(design[in_fold], components)

        scores = np.abs(errors) / deviations
        order = np.argsort(scores)
        return cls(_fit_components(errors, design, row_weights, prior), scores[order], row_weights[order])

    def half_widths(self, rows: MissingnessFeatures, level: float) -> Array:
        """Return each new row's σ times the weighted conformal quantile of the scores at `level`."""
        # The new row counts too, with the expected weight of a row drawn from the population.
        new_row_weight = self.row_weights @ self.row_weights / self.row_weights.sum()
        coverages = np.cumsum(self.row_weights) / (self.row_weights.sum() + new_row_weight)
        rank = np.searchsorted(coverages, check_probability("level", level) - _LEVEL_ROUNDING)
        if rank == len(coverages):
            highest_level = np.floor(1e4 * coverages[-1]) / 1e4  # Rounded down, so that the quoted level works.
            raise ValueError(
                f"{len(coverages)} held-out rows support a level of at most {highest_level:g}; "
                f"got {level:g}. Lower it, or fit to more rows"
            )
        return self.scores[rank] * _standard_deviations(rows.design, self.variance_components)


def interval_ends(predictions: Array, half_widths: Array, units: ColumnScaler) -> Array:
    """Return the lower and the upper end of each row's interval, in the target's own units."""
    standardised_ends = np.column_stack([predictions - half_widths, predictions + half_widths])
    return units.location + units.scale * standardised_ends


def _standard_deviations(design: Array, components: Array) -> Array:
    """Return each row's σ."""
    baseline = max(components[_BASELINE], _MIN_VARIANCE)
    added_variances = design[:, _ALL_BUT_BASELINE] @ components[_ALL_BUT_BASELINE]
    # What missing values add is capped at the target's whole variance of 1, or at the largest column's component.
    max_added_variance = components[_COLUMNS].max(initial=1.0)
    return np.sqrt(baseline + np.minimum(added_variances, max_added_variance))


def _fit_components(errors: Array, design: Array, row_weights: Array, prior: Array) -> Array:
    """Fit c to the squared errors by iteratively reweighted non-negative least squares.

    A squared error's standard deviation is proportional to its mean σ², so its equation is divided by σ². Each
    component but c₀ also gets one pseudo-observation, which shrinks it towards its value in `prior`. So `prior`
    starts at c₁, and is one shorter than the result.
    """
    squared_errors = errors**2
    mean_squared_error = max(np.average(squared_errors, weights=row_weights), _MIN_VARIANCE)
    # A complete row still has some error, even where none was there to show it.
    n_complete_rows = np.count_nonzero(~design[:, _COLUMNS].any(axis=1))
    min_baseline = _MIN_BASELINE_SHARE * mean_squared_error / (1 + n_complete_rows)
    # The regressors of the pseudo-observations: the mean lost variance, and 1 for each indicator.
    typical_regressors = np.append(design[:, _LOST_VARIANCE].mean(), np.ones(len(prior) - 1))

    components = np.append(mean_squared_error, prior)
    for _ in range(_N_REWEIGHTINGS):
        variances = _standard_deviations(design, components) ** 2
        equation_weights = np.sqrt(row_weights) / variances
        capped_squares = np.minimum(squared_errors, _MAX_SQUARED_SCORE * variances)

        # Like a row's equation, a pseudo-observation is divided by its σ²: the median one, plus its component's part.
        prior_variances = np.median(variances) + typical_regressors * np.maximum(prior, components[_ALL_BUT_BASELINE])
        prior_weights = np.sqrt(_PRIOR_ROWS) * typical_regressors / prior_variances
        prior_weights[0] = max(prior_weights[0], _MIN_PRIOR_WEIGHT)  # This entry is c₁'s.
        # There is a row for each component but c₀, and a column for every component.
        prior_equations = np.diag(np.append(0.0, prior_weights))[_ALL_BUT_BASELINE]

        A = np.vstack([design * equation_weights[:, None], prior_equations])
        b = np.append(capped_squares * equation_weights, prior_weights * prior)
        components = _non_negative_least_squares(A, b)
        components[_BASELINE] = max(components[_BASELINE], min_baseline)
    return components


def _non_negative_least_squares(A: Array, b: Array) -> Array:
    """Minimise ‖Ax − b‖ over x ≥ 0. The columns are scaled to unit length first, since their sizes differ widely."""
    column_norms = np.linalg.norm(A, axis=0)
    scaled_solution, _ = nnls(A / column_norms, b, maxiter=_NNLS_ITERATIONS_PER_COMPONENT * A.shape[1])
    return scaled_solution / column_norms
