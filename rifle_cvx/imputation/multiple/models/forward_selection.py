"""Forward selection of the nonlinear terms and the heteroscedasticity that an imputation model needs.

The candidates are the interactions, squares and linear spline terms of the strongest predictors. Each has a Wald
statistic χ², with the larger of its model-based and its leave-one-out sandwich (HC3) variance, and then

    logit(inclusion probability) = (χ² − penalty / 2) / 2 + log(prior odds / number of candidates),

where the penalty is 0 except for a spline term. Of the candidates that are probable enough, the one with the least
n log RSS + penalty is added, and the search repeats. The same search on the absolute residuals, here called their
sizes, finds heteroscedasticity.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import expit, ndtri

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import ChainRows, Chains
from rifle_cvx.imputation.multiple.models.features import Feature, FeatureMatrix, MainEffect, ProductTerm, SplineTerm
from rifle_cvx.preprocessing.clusters import Clusters

# Only this many predictors form candidates, since the number of their products grows as its square.
_MOST_FACTORS = 8
# These two limit the size of the model, against overfitting and the cost of every later iteration.
_MOST_SELECTED = 8
_ROWS_PER_SELECTED = 15
# A longer table is thinned, since more rows cost time and reveal only slight effects.
_MOST_ROWS = 20_000
_KNOT_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
# A spline term can fit almost as well as a square, but extrapolates differently. To be chosen over a square or an
# interaction, its likelihood-ratio χ² must be larger by this. Half of it also counts against its inclusion probability.
_SPLINE_PENALTY = 4.0
# The prior odds of inclusion, summed over the candidates, which share them equally.
_PRIOR_ODDS = 0.1
# A less probable candidate would seldom be used by a chain, and is dropped.
_LEAST_PROBABILITY = 0.25
# A sum of squares below this share of its first value is rounding error.
_ROUNDING_ERROR = 1e-9
# Directions of the design with smaller eigenvalues are exact collinearities.
_LEAST_EIGENVALUE = 1e-13
# This floor on 1 − leverage keeps the leave-one-out residual finite in a row whose leverage is 1.
_LEAST_UNLEVERAGED = 0.01
# A fitted error size stays above this share of the mean, since a linear fit can reach 0.
_LEAST_RELATIVE_SIZE = 0.2
# Spacings count as at least this share of a normal's, so that ties do not give an infinite density.
_LEAST_SPACING_RATIO = 0.1
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class SelectedFeatures:
    """The selected features' inclusion probabilities, the log-likelihood that they gain together, and the residuals.

    `residuals` are those of the final model, unweighted, in the search's `rows`.
    """

    probabilities: Mapping[Feature, float]
    gain: float
    residuals: Array


class ForwardSelection:
    """Forward selection in the pilot table, by weighted least squares. With clusters it looks within them.

    The pilot is one completed table, held as a single chain. `weights` has an entry for each of its rows, and `rows`
    lists those that the search uses. `terms` are the possible factors of a candidate, strongest first.
    """

    def __init__(self, pilot: Chains, weights: Array, terms: Sequence[int], clusters: Clusters | None) -> None:
        self.rows = _thin(np.flatnonzero(weights), clusters)
        self._source = ChainRows(pilot, self.rows)
        self._weights = weights[self.rows]
        self._root_weights = np.sqrt(self._weights)
        self._terms = terms[:_MOST_FACTORS]
        self._clusters = None if clusters is None else Clusters(clusters.codes[self.rows])
        self._splines: list[Feature] = []
        for term in self._terms:
            values = np.sort(self._source.standard(term))
            quantiles = values[(np.array(_KNOT_QUANTILES) * len(values)).astype(int)]
            inner_knots = set(quantiles.tolist()) - {values[0], values[-1]}
            self._splines += [SplineTerm(term, knot) for knot in sorted(inner_knots)]

    def select_nonlinear(self, response: Array, features: Sequence[Feature]) -> SelectedFeatures:
        """Select the nonlinear terms that the mean of `response`, given in all rows, needs beyond `features`."""
        products = [ProductTerm(*pair) for pair in combinations_with_replacement(sorted(self._terms), 2)]
        candidates = [*products, *self._splines]
        base = FeatureMatrix.build(features, self._source).columns
        table = np.vstack([response[self.rows], base, self._columns(candidates)])
        if self._clusters is not None:
            table = table - self._clusters.means(table, self._weights)[:, self._clusters.codes]
        return self._select(table, len(base), candidates)

    def select_scale_features(self, residuals: Array) -> list[Feature]:
        """Select the predictors of the size of `residuals`, given in `rows`, whose inclusion probability exceeds ½."""
        selected = self._select_for_sizes(residuals)
        return [feature for feature, probability in selected.probabilities.items() if probability > 0.5]

    def outcome_score(self, response: Array, selected: SelectedFeatures) -> float:
        """Return the log-likelihood per row gained by treating this response as the outcome, not as a covariate.

        `selected` is what `select_nonlinear` gave for it. The score adds up what the nonlinear mean, the
        heteroscedasticity and the errors' own distribution each gain over a normal linear regression. It then
        subtracts what the response gains from its own marginal distribution, which it would have as a covariate too.
        """
        sizes = np.abs(selected.residuals)
        # The fitted values of a regression are its response less its residuals.
        fitted_sizes = sizes - self._select_for_sizes(selected.residuals).residuals
        scales = np.maximum(fitted_sizes, _LEAST_RELATIVE_SIZE * sizes.mean()) + _TINY
        errors = selected.residuals / scales
        if not errors.std() > 0:
            return 0.0
        scale_gain = np.log(selected.residuals.std() / errors.std()) - np.log(scales).mean()
        return selected.gain / len(self.rows) + scale_gain + negentropy(errors) - negentropy(response[self.rows])

    def _select_for_sizes(self, residuals: Array) -> SelectedFeatures:
        """Run the search on the absolute residuals, starting from a model with only an intercept."""
        main_effects = [MainEffect(term) for term in self._terms]
        squares = [ProductTerm(term, term) for term in self._terms]
        candidates: list[Feature] = [*main_effects, *squares, *self._splines]
        table = np.vstack([np.abs(residuals), np.ones(len(self.rows)), self._columns(candidates)])
        return self._select(table, 1, candidates)

    def _columns(self, features: Sequence[Feature]) -> Array:
        """Evaluate features that have one column each, as (features, rows), even if there are none."""
        return np.array([feature.columns(self._source)[0] for feature in features]).reshape(-1, len(self._weights))

    def _select(self, table: Array, n_base: int, candidates: Sequence[Feature]) -> SelectedFeatures:
        """Run the search, by Gram-Schmidt orthogonalisation.

        `table` is (1 + `n_base` + candidates, rows): the response, the model's starting columns, and the candidates.
        """
        n_rows = len(self.rows)
        table = table * self._root_weights
        basis = _orthonormal_basis(table[1 : 1 + n_base])
        # The response and the candidates, from which every column in the model is projected out, in place.
        remainder = np.delete(table, slice(1, 1 + n_base), axis=0)
        negligible = _ROUNDING_ERROR * np.einsum("ij,ij->i", remainder, remainder) + _TINY
        remainder -= remainder @ basis.T @ basis
        # This is a view, so it follows each update of `remainder`.
        residuals = remainder[0]
        leverage = np.einsum("ij,ij->j", basis, basis)
        initial_rss = residuals @ residuals
        penalties = np.array([_SPLINE_PENALTY if isinstance(feature, SplineTerm) else 0.0 for feature in candidates])
        most_selected = min(_MOST_SELECTED, (n_rows - n_base) // _ROWS_PER_SELECTED, len(candidates))

        selected: dict[Feature, float] = {}
        while len(selected) < most_selected:
            sums_of_squares = np.einsum("ij,ij->i", remainder, remainder)
            rss = sums_of_squares[0]
            # The fit is exact if the residuals' norm, not just its square, is down to the share `_ROUNDING_ERROR`.
            if rss <= _ROUNDING_ERROR * negligible[0]:
                break
            # Each candidate's direction is scaled to length 1, or to 0 if the model spans it already.
            inverse_lengths = (sums_of_squares > negligible) / np.sqrt(np.maximum(sums_of_squares, negligible))
            directions = remainder[1:] * inverse_lengths[1:, None]
            slopes = directions @ residuals
            new_rss = np.maximum(rss - slopes**2, _ROUNDING_ERROR * rss)
            model_variances = new_rss / (n_rows - len(basis) - len(selected) - 1)
            robust_variances = _hc3_variances(residuals, directions, slopes, leverage)
            wald = slopes**2 / np.maximum(robust_variances, model_variances)
            probabilities = expit((wald - penalties / 2) / 2 + np.log(_PRIOR_ODDS / len(candidates)))
            penalised_fits = -n_rows * np.log(new_rss) - penalties
            best = int(np.argmax(np.where(probabilities >= _LEAST_PROBABILITY, penalised_fits, -np.inf)))
            if probabilities[best] < _LEAST_PROBABILITY:
                break
            selected[candidates[best]] = float(probabilities[best])
            remainder -= np.outer(remainder @ directions[best], directions[best])
            leverage = leverage + directions[best] ** 2

        gain = 0.0
        if selected:
            final_rss = max(residuals @ residuals, _ROUNDING_ERROR * initial_rss)
            gain = float(n_rows / 2 * np.log(initial_rss / final_rss))
        return SelectedFeatures(selected, gain, residuals / self._root_weights)


def _thin(rows: Indices, clusters: Clusters | None) -> Indices:
    """Keep every k-th row, or cluster, to leave at most about `_MOST_ROWS`, unless under a quarter of that remain."""
    unit_numbers = np.arange(len(rows)) if clusters is None else clusters.codes[rows]
    thinned = rows[unit_numbers % (1 + len(rows) // _MOST_ROWS) == 0]
    return thinned if len(thinned) > _MOST_ROWS // 4 else rows


def _orthonormal_basis(columns: Array) -> Array:
    """Return an orthonormal basis of the span of (columns, rows), in the same layout."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), _TINY)
    eigenvalues, eigenvectors = np.linalg.eigh(columns @ columns.T)
    is_kept = eigenvalues > _LEAST_EIGENVALUE
    return (eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])).T @ columns


def _hc3_variances(residuals: Array, directions: Array, slopes: Array, leverage: Array) -> Array:
    """Return each candidate slope's HC3 variance, Σ d² e² / (1 − h)², which discounts rows of high leverage.

    d is the candidate's unit direction, and e and h are the residuals and leverages once it has joined the model.
    """
    new_residuals = residuals - slopes[:, None] * directions
    left_out = new_residuals / np.maximum(1 - leverage - directions**2, _LEAST_UNLEVERAGED)
    return np.einsum("ij,ij->i", directions**2, left_out**2)


def negentropy(values: Array) -> float:
    """Estimate the log-likelihood per value that their own distribution gains over a normal one.

    This is a spacing estimate: −mean log(spacing of the standardised values / spacing of the normal scores). A spacing
    is x[i + m] − x[i − m] in sorted order, with the window m ≈ √n.
    """
    window = max(1, round(len(values) ** 0.5))

    def spacings(ordered: Array) -> Array:
        padded = np.pad(ordered, window, mode="edge")
        return padded[2 * window :] - padded[: -2 * window]

    standardised = np.sort(values) / max(values.std(), _TINY)
    normal_scores = ndtri((np.arange(len(values)) + 0.5) / len(values))
    ratios = spacings(standardised) / spacings(normal_scores)
    return float(-np.log(np.maximum(ratios, _LEAST_SPACING_RATIO)).mean())
