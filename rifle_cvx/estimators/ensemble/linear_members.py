"""The linear members: the robust linear model itself, and a mixture of local linear regressions.

The second is a mixture of experts, gated by Gaussian mixtures of the terms. With r_k(x) the responsibility of component
k for a row, and x_k the row as that component imputes it, it predicts

    linear(x) + Σ_k r_k(x) · (a_k + x_k'b_k),

where (a_k, b_k) is a ridge regression of the linear model's residuals, weighted by r_k.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.estimators.ensemble.features import MemberFeatures
from rifle_cvx.estimators.ensemble.folds import CrossValidatedMember, EnsembleFold, EnsembleSplits

# Each ridge acts as this many pseudo-rows on which the linear model is right. Slopes need pairs of observed values, so
# their ridge is divided by the square of the observed share of cells, which is taken to be at least the minimum.
_SLOPE_RIDGE = 5.0
_OFFSET_RIDGE = 3.0
_MIN_OBSERVED_SHARE = 0.05
# A component's regression skips rows with less responsibility than this, which would cost time and change little.
_MIN_RESPONSIBILITY = 1e-3
# A linear correction can take a probability below 0, so it is raised to this.
_MIN_PROBABILITY = 1e-4


@dataclass(frozen=True)
class LinearMember:
    """The robust linear model, as a member of the stack."""

    def predict(self, features: MemberFeatures, linear: Array) -> Array:
        """Return the linear model's predictions unchanged."""
        return linear


@dataclass(frozen=True, eq=False)
class LocalLinearMixture:
    """The target's conditional mean in each component, as a correction to the linear model's prediction.

    `slopes` has shape (components, terms, outputs), and `offsets` has shape (components, outputs).
    """

    slopes: Array
    offsets: Array

    @classmethod
    def of(cls, fold: EnsembleFold) -> Self:
        """Fit a weighted ridge regression for each component."""
        features = fold.features
        residuals = fold.Y - fold.linear[fold.rows]
        observed_share = max(1 - float(features.missing_indicators.mean()), _MIN_OBSERVED_SHARE)
        n_terms = features.imputed_by_component.shape[2]
        ridge = np.diag(np.append(np.full(n_terms, _SLOPE_RIDGE / observed_share**2), _OFFSET_RIDGE))
        # Each component is fitted with its responsibilities within its own mixture.
        within_mixture = features.n_mixtures * features.responsibilities[:, fold.rows]
        slopes = []
        offsets = []
        for responsibilities, imputed in zip(within_mixture, features.imputed_by_component, strict=True):
            used = np.flatnonzero(responsibilities > _MIN_RESPONSIBILITY)
            weights = responsibilities[used]
            if fold.weights is not None:
                weights = weights * fold.weights[used]
            terms = imputed[fold.rows[used]]
            mean = weights @ terms / max(weights.sum(), _MIN_RESPONSIBILITY)  # A component may have no rows.
            design = np.column_stack([terms - mean, np.ones(len(used))])
            coefficients = np.linalg.solve(design.T * weights @ design + ridge, design.T * weights @ residuals[used])
            slopes.append(coefficients[:-1])
            offsets.append(coefficients[-1] - mean @ coefficients[:-1])
        return cls(np.array(slopes), np.array(offsets))

    def predict(self, features: MemberFeatures, linear: Array) -> Array:
        """Add the components' corrections to the linear prediction, weighted by their responsibilities."""
        corrections = features.imputed_by_component @ self.slopes + self.offsets[:, None]
        predictions = linear + np.einsum("kn,knt->nt", features.responsibilities, corrections)
        if predictions.shape[1] == 1:
            return predictions
        probabilities = np.maximum(predictions, _MIN_PROBABILITY)
        return probabilities / probabilities.sum(axis=1, keepdims=True)


def cross_validate_linear(splits: EnsembleSplits) -> CrossValidatedMember:
    """Collect the predictions of the linear models that the folds already hold."""
    predictions = splits.out_of_fold_predictions([LinearMember() for _ in splits.folds])
    return CrossValidatedMember(predictions, lambda fold: LinearMember())


def cross_validate_mixtures(splits: EnsembleSplits) -> CrossValidatedMember:
    """Fit the local regressions to each fold."""
    predictions = splits.out_of_fold_predictions([LocalLinearMixture.of(fold) for fold in splits.folds])
    return CrossValidatedMember(predictions, LocalLinearMixture.of)
