"""A base imputer: distributionally robust ridge regression of each missing value on its row's observed values.

Under a normal component (μ, Σ), a row's missing term t is imputed from its observed terms o as μ_t + θ'(x_o − μ_o),
where θ solves

    min over θ   max over (C, b) in a box around (Σ_oo, Σ_ot)   θ'Cθ − 2b'θ + ridge·‖θ‖².

The box's half-width is `radius` standard errors. A pair of terms that was not observed together has no standard error:
its entry in `errors` is the half-width itself, which `radius` does not scale. At radius 0 there is no box, even for
those pairs, and with no ridge either the prediction is the conditional mean.
"""

from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.batched_cholesky import MAX_BATCHED_ORDER
from rifle_cvx._utils.checks import Array, Mask, check_number, check_shapes
from rifle_cvx._utils.psd import plus_diagonal
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.solvers.batched import predict_by_pattern
from rifle_cvx.formulations.solve import solve
from rifle_cvx.moments.conditional import IncompleteRows
from rifle_cvx.moments.mixture import Mixture
from rifle_cvx.moments.mixture_means import mixture_conditional_means
from rifle_cvx.sets.box import Box

# Far finer than an imputed value's own error.
_SOLVER_TOLERANCE = 1e-5
# The tolerance of the shortcut's one solve for each term.
_SHORTCUT_TOLERANCE = 1e-6
# Keeps a repaired covariance, whose least eigenvalues are nearly 0, safe to factor.
_MIN_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class BaseImputer:
    """The average over `mixtures` of their components' predictions, weighted by each row's responsibilities.

    `moments` names the moment estimator. `errors` has, for each mixture, the standard errors of its covariances
    (components, terms, terms). It is empty at radius 0, which has no box. `unseen` marks the pairs of terms that
    were not observed together. A single normal distribution is one mixture with one component.
    """

    moments: str
    radius: float
    ridge: float
    mixtures: tuple[Mixture, ...]
    errors: tuple[Array, ...]
    unseen: Mask

    def __post_init__(self) -> None:
        d = len(self.unseen)
        check_shapes(self, unseen=(d, d))
        check_number("ridge", self.ridge)
        shapes = [mixture.covariances.shape for mixture in self.mixtures]
        error_shapes = shapes if check_number("radius", self.radius) else []
        dimensions = {dimension for _, dimension, _ in shapes}
        if dimensions != {d} or [errors.shape for errors in self.errors] != error_shapes:
            raise ValueError("a base imputer's mixtures and errors do not fit together")

    def predict(self, table: Array, rows: IncompleteRows, wanted: Mask) -> Array:
        """Predict missing values of a standardised `table` (rows, terms), which has NaN for them.

        `rows` is `IncompleteRows(table)`, which the caller builds once for all its imputers. `wanted` (rows, k) marks
        the values to predict among the first k terms; any later terms, such as products, serve only as predictors.
        The result has the shape of `wanted`, and means nothing where that is False.
        """
        if self.radius or self.ridge or len(self.mixtures[0].weights) == 1:
            return self._predict_by_component(table, rows, wanted)
        # Mixtures with no box and no ridge have a faster route, for rows with few missing values.
        has_few = np.count_nonzero(~rows.observed, axis=1) <= MAX_BATCHED_ORDER
        predictions = np.empty(wanted.shape)
        if has_few.any():
            predictions[has_few] = mixture_conditional_means(self.mixtures, table[has_few])[:, : wanted.shape[1]]
        if not has_few.all():
            rest = table[~has_few]
            predictions[~has_few] = self._predict_by_component(rest, IncompleteRows(rest), wanted[~has_few])
        return predictions

    def _predict_by_component(self, table: Array, rows: IncompleteRows, wanted: Mask) -> Array:
        """Predict as `predict` does, under one normal component at a time."""
        n_terms = wanted.shape[1]
        total = np.zeros(wanted.shape)
        for index, mixture in enumerate(self.mixtures):
            posterior = mixture.posterior(rows) if len(mixture.weights) > 1 else None
            for k, (mean, covariance) in enumerate(zip(mixture.means, mixture.covariances, strict=True)):
                if self.radius:
                    centred = self._robust_predictions(table - mean, covariance, self.errors[index][k], wanted)
                elif posterior is not None and self.ridge == 0:
                    # Finding the responsibilities has already given the conditional means.
                    centred = posterior.expectations[k].centred_rows[:, :n_terms]
                else:
                    centred = conditional_means(rows, mean, covariance, self.ridge)[:, :n_terms]
                responsibility = 1.0 if posterior is None else posterior.responsibilities[:, [k]]
                total += responsibility * (centred + mean[:n_terms])
        return total / len(self.mixtures)

    def _robust_predictions(self, centred: Array, covariance: Array, errors: Array, wanted: Mask) -> Array:
        """Return θ'(x_o − μ_o), by solving the module's problem for each missingness pattern and each wanted term."""
        settings = [(self.radius, self.ridge)]
        terms = np.arange(wanted.shape[1])
        batch = predict_by_pattern(covariance, errors, self.unseen, settings, centred, terms, wanted, _SOLVER_TOLERANCE)
        # The first axis is over the settings, of which there is one.
        return batch.values[0]

    def predict_from_one_worst_case(self, table: Array, wanted: Mask, related: Mask) -> Array:
        """Predict by the RIFLE paper's shortcut: solve once per term, and reuse those worst-case moments in every row.

        `related[t]` marks the terms that are missing whenever t is, and so never predict it. `table`, `wanted` and
        the result are as in `predict`. Only the first component is used, so this is for a single normal distribution.
        """
        mean = self.mixtures[0].means[0]
        covariance = self.mixtures[0].covariances[0]
        half_widths = np.zeros_like(covariance)
        if self.radius:
            # The error of a pair that was not observed together is already a half-width, so its multiplier is 1.
            half_widths = np.where(self.unseen, 1.0, self.radius) * self.errors[0][0]
        # A term that has no predictors keeps its mean.
        predictions = np.tile(mean[: wanted.shape[1]], (len(table), 1))
        for t in np.flatnonzero(wanted.any(axis=0) & ~related.all(axis=1)):
            predictors = np.flatnonzero(~related[t])
            pairs = np.ix_(predictors, predictors)
            C = Box(covariance[pairs], half_widths[pairs])
            b = Box(covariance[t, predictors], half_widths[t, predictors])
            worst = solve(RidgeProblem(C, b, self.ridge), tol=_SHORTCUT_TOLERANCE)
            rows = np.flatnonzero(wanted[:, t])
            centred = table[np.ix_(rows, predictors)] - mean[predictors]
            predictions[rows, t] += _ridge_predictions(worst.C, worst.b, self.ridge, centred)
        return predictions


def _ridge_predictions(C: Array, b: Array, ridge: float, centred: Array) -> Array:
    """Predict a target by ridge regression, with the parts of C and b that belong to each row's observed values."""
    # `predict_by_pattern` takes one covariance for the predictors and the target, so the target is appended as a last
    # column that every row lacks. Its variance does not enter the regression, and the 1 is only a placeholder.
    joint = np.block([[C, b[:, None]], [b, 1.0]])
    with_target = np.column_stack([centred, np.full(len(centred), np.nan)])
    # C and b are already the worst case, so there is no box: no errors, no unseen pairs, and radius 0.
    no_errors = np.zeros_like(joint)
    no_unseen_pairs = np.zeros(joint.shape, dtype=bool)
    target = np.array([len(b)])
    every_row = np.ones((len(centred), 1), dtype=bool)
    batch = predict_by_pattern(joint, no_errors, no_unseen_pairs, [(0.0, ridge)], with_target, target, every_row)
    return batch.values[0, :, 0]


def conditional_means(rows: IncompleteRows, mean: Array, covariance: Array, ridge: float = 0.0) -> Array:
    """Return the completed rows, centred: the caller adds `mean` back to get the conditional means themselves.

    An observed entry is x_o − μ_o, and a missing one is Σ_to (Σ_oo + ridge·I)⁻¹ (x_o − μ_o).
    """
    expected = rows.e_step(mean, plus_diagonal(covariance, max(ridge, _MIN_RIDGE)), with_covariances=False)
    if expected is None:
        raise ValueError("a row's values are too far from those of the fit to impute its missing values")
    return expected.centred_rows
