"""The automatic choice of each variable's imputation model and method, from one completed table, the pilot.

A model starts as a linear regression on the predictors with the largest partial correlations. Forward selection
adds nonlinear terms and heteroscedasticity. The method is then

- logistic draws, for a binary variable whose model has no offset;
- predictive mean matching, for any other discrete variable, or if regression draws would often leave the range;
- regression draws otherwise.

In a wide table only the strongest predictors get coefficients of their own. The rest form an *offset*, whose
coefficients come from a joint normal model; see `models.conditional`.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.imputation.column_regression import ColumnRegression, best_logarithm, rounding_step
from rifle_cvx.imputation.multiple.chains import ChainRows, Chains
from rifle_cvx.imputation.multiple.data import ImputationData
from rifle_cvx.imputation.multiple.methods.base import ImputationMethod
from rifle_cvx.imputation.multiple.methods.logistic import LogisticDraws
from rifle_cvx.imputation.multiple.methods.matching import PredictiveMeanMatching
from rifle_cvx.imputation.multiple.methods.regression import RegressionDraws
from rifle_cvx.imputation.multiple.models.conditional import ConditionalModel
from rifle_cvx.imputation.multiple.models.features import ClusterMean, Feature, FeatureMatrix, MainEffect
from rifle_cvx.imputation.multiple.models.forward_selection import ForwardSelection, SelectedFeatures, negentropy
from rifle_cvx.imputation.multiple.models.transform import ResponseTransform
from rifle_cvx.imputation.multiple.variables import ImputationVariable

NO_TERMS = np.zeros(0, dtype=np.intp)

# A table with more possible predictors than this is wide, since a full regression for each variable would be slow.
_MOST_PREDICTORS = 40
# In a wide table a regression keeps this many, and the rest act through an offset.
_PREDICTORS_IF_WIDE = 20
# With fewer values than this for each predictor, a column is fitted almost exactly, and its draws have no noise.
VALUES_PER_PREDICTOR = 2
# A cluster mean's coefficient is estimated between clusters, so each needs several clusters.
_CLUSTERS_PER_MEAN = 3
# Fewer rows than this cannot show the form of a regression.
FEWEST_SELECTION_ROWS = 40
# The complete cases stand for the table only if they are at least one row in this many.
_MOST_ROWS_PER_COMPLETE_CASE = 10
# Residuals are not normal if their negentropy exceeds this, plus 1 / √rows for its sampling error.
_NORMAL_NEGENTROPY = 0.03
# A logarithm is used only if it cuts the residual standard deviation to this share, so that a tie keeps the scale.
_LOG_RESIDUAL_RATIO = 0.95
# A column is derived if its residuals have less than this share of its standard deviation, which allows for rounding.
_DERIVED_TOLERANCE = 0.02
# So exact a relation shows in this many rows, and more would only cost time.
_MOST_DERIVING_ROWS = 2000
# Log odds are clipped here in a working response, which would otherwise be huge where a probability nears 0 or 1.
_LARGEST_LOG_ODDS = 6
# Clipping more than this share of the draws to the observed range would bias them.
_MOST_OUTSIDE_SHARE = 0.01
# Even under the right model, up to about this many of n draws fall outside the range of n observed values.
_OUTSIDE_BY_CHANCE = 6
# About this many trial draws estimate the share that falls outside.
_TRIAL_DRAWS = 2000


@dataclass(frozen=True, eq=False)
class ModelSelector:
    """The builder of imputation models, which also chooses their methods. `pilot` has one chain.

    `partial_correlations` ranks the terms as predictors of each other, after the `priority_terms`, which are those
    of the analysis formula and the sampling weights. `short_of_rows` collects the names of the variables that had
    too few observed values for all their predictors.
    """

    data: ImputationData
    pilot: Chains
    partial_correlations: Array
    priority_terms: frozenset[int]
    rng: np.random.Generator
    short_of_rows: list[str] = field(default_factory=list)

    def linear_model(
        self,
        variable: ImputationVariable,
        excluded: Collection[int],
        rows: Mask | None = None,
        *,
        fit_to_imputed: bool = False,
    ) -> ConditionalModel:
        """Build the regression on main effects, without the `excluded` terms, to be fitted in `rows` (None for all).

        With `fit_to_imputed`, the rows in which the variable is imputed are fitted too. A covariate model of SMC-FCS
        needs that: it leaves the outcome out, so under MAR the observed rows alone are no fair sample for it.
        """
        weights = self._fitting_weights(variable, rows, fit_to_imputed)
        n_observed = int(np.count_nonzero(weights * variable.is_observed))
        if not n_observed:
            raise ValueError(f"column {variable.name!r} has no value in any row whose weight is above 0")
        ranked = self._ranked_predictors(variable, excluded)
        # The most predictors that the observed values can support, beside the intercept.
        capacity = max(n_observed // VALUES_PER_PREDICTOR - 1, 0)
        n_kept = len(ranked)
        if n_kept > _MOST_PREDICTORS:
            n_kept = max(_PREDICTORS_IF_WIDE, len(self.priority_terms))
        predictors = ranked[: min(capacity, n_kept)]
        offset_terms = []
        if capacity < len(ranked):
            self.short_of_rows.append(variable.name)
        elif not variable.is_cluster_level:
            offset_terms = ranked[len(predictors) :]
        return ConditionalModel(
            variable=variable,
            # Each feature maps to its inclusion probability, so these are always included.
            features=dict.fromkeys(self._linear_features(variable, predictors, weights, capacity), 1.0),
            weights=weights,
            clusters=None if variable.is_cluster_level else self.data.clusters,
            transform=self._standardising_transform(variable),
            is_logistic=variable.is_binary and not offset_terms,
            offset_terms=np.array(offset_terms, dtype=np.intp),
            excluded_terms=np.array(sorted(set(excluded) - set(variable.terms.tolist())), dtype=np.intp),
        )

    def with_nonlinear_terms(
        self, model: ConditionalModel, required: Sequence[Feature] = (), rows: Mask | None = None
    ) -> ConditionalModel:
        """Add the `required` features, and the nonlinear terms and heteroscedasticity found in `rows` (None for all).

        A required feature has inclusion probability 1, and a selected one has the probability that the search gives
        it. A cluster-level variable gets neither kind, and a variable with several terms only the required ones.
        """
        variable = model.variable
        if variable.is_cluster_level:
            return model
        model = replace(model, features={**model.features, **dict.fromkeys(required, 1.0)})
        if len(variable.terms) > 1:
            return model
        weights = model.weights if rows is None else model.weights * rows
        search, selected = self.search_nonlinear(model, weights)
        model = replace(model, unexplained=selected.residuals.var())
        if not variable.is_discrete:
            scale_features = tuple(search.select_scale_features(selected.residuals))
            is_skewed = negentropy(selected.residuals) > _NORMAL_NEGENTROPY + len(search.rows) ** -0.5
            model = replace(model, scale_features=scale_features, is_skewed=is_skewed)
        if model.scale_features and selected.probabilities:
            # Where errors are large and skewed, a few rows can pass for a spline term. So search again, with each
            # row weighted by the inverse of its error variance.
            enlarged = replace(model, features={**selected.probabilities, **model.features})
            scales = enlarged.draw(self.pilot, None, self.rng).scales[0, 0]
            _, selected = self.search_nonlinear(model, weights / scales**2)
        return replace(model, features={**selected.probabilities, **model.features})

    def on_log_scale_if_better(self, model: ConditionalModel) -> ConditionalModel:
        """Model log |x − origin| in place of x, if that fits better and x has a hard limit on the origin's side.

        SMC-FCS proposes values from this model, so it can reach a long tail only if the model has one.
        """
        variable = model.variable
        if variable.range is None or model.transform is None or variable.is_discrete:
            return model
        has_floor, has_ceiling = np.isfinite(variable.range.hard_limits)
        if not has_floor and not has_ceiling:
            return model
        fit = ColumnRegression.of(variable.known[0], self.pilot.standardised[model.main_effect_terms, 0].T)
        logarithm = best_logarithm(fit)
        has_limit_on_origin_side = has_floor if logarithm.sign > 0 else has_ceiling
        if not has_limit_on_origin_side:
            return model
        grid = variable.range.grid(variable.sorted_values)
        grid = grid[logarithm.distances(grid) > 0]
        logs = logarithm.logs(fit.observed)
        # The standardised logarithm, with the sign that makes it increase with x.
        transform = ResponseTransform(grid, logarithm.sign * (logarithm.logs(grid) - logs.mean()) / logs.std())
        log_model = replace(model, transform=transform, offset_terms=NO_TERMS)
        plain_sd = self._residual_sd(model)
        log_sd = self._residual_sd(log_model)
        # The geometric mean of the Jacobian makes the two standardised scales comparable, as in Box-Cox.
        jacobian = self.data.encoding.scaler.scale[variable.first_term] / np.exp(logs.mean()) / logs.std()
        return log_model if log_sd < _LOG_RESIDUAL_RATIO * plain_sd * jacobian else model

    def derived_terms(self, features: Sequence[Feature], formula_terms: Collection[int]) -> frozenset[int]:
        """Find the terms outside a formula that its features determine, as a * b does a column that stores a·b."""
        if not features:
            return frozenset()
        rows = np.flatnonzero(self.reliable_rows)[:_MOST_DERIVING_ROWS]
        rows = rows[~np.isnan(self.data.known[:, rows][sorted(formula_terms)]).any(axis=0)]
        source = ChainRows(self.pilot, rows)
        main_effects = [MainEffect(term) for term in self.priority_terms]
        design = FeatureMatrix.build([*main_effects, *features], source).columns.T
        derived = []
        for variable in self.data.variables:
            if len(variable.terms) > 1 or variable.first_term in formula_terms:
                continue
            is_observed = variable.is_observed[rows]
            # With few residual degrees of freedom, an exact fit would prove nothing.
            if is_observed.sum() <= design.shape[1] + FEWEST_SELECTION_ROWS / 2:
                continue
            values = source.standard(variable.first_term)[is_observed]
            coefficients = np.linalg.lstsq(design[is_observed], values)[0]
            residuals = values - design[is_observed] @ coefficients
            if residuals.std() < _DERIVED_TOLERANCE * values.std():
                derived.append(variable.first_term)
        return frozenset(derived)

    def search_nonlinear(self, model: ConditionalModel, weights: Array) -> tuple[ForwardSelection, SelectedFeatures]:
        """Run forward selection for a model's mean. For a logistic model it uses the IRLS working response."""
        # The pilot is NaN only where the question is skipped.
        weights = weights * ~np.isnan(self.pilot.raw(model.variable.first_term)[0])
        # The index [0, 0] takes the pilot's one chain, and the variable's one term.
        response = model.response(self.pilot)[0, 0]
        if model.is_logistic:
            log_odds = model.draw(self.pilot, None, self.rng).means[0, 0].clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
            information = expit(log_odds) * expit(-log_odds)
            response = log_odds + (response - expit(log_odds)) / information
            weights = weights * information
        search = ForwardSelection(self.pilot, weights, model.main_effect_terms, model.clusters)
        return search, search.select_nonlinear(response, list(model.features))

    def method(self, model: ConditionalModel, is_categorical: bool) -> ImputationMethod:
        """Choose the imputation method. `is_categorical` says that the formula takes this number as a category."""
        if model.is_logistic:
            return LogisticDraws()
        if model.variable.is_discrete or is_categorical or model.transform is None:
            return PredictiveMeanMatching(observed_values_only=True)
        if self._draws_leave_range(model, model.transform):
            return PredictiveMeanMatching(observed_values_only=False)
        return RegressionDraws()

    @cached_property
    def reliable_rows(self) -> Mask:
        """The complete cases if they are enough, and otherwise all rows.

        The pilot's values were imputed linearly, so they would hide some nonlinear terms and fake others.
        """
        is_complete = ~np.any([variable.is_missing for variable in self.data.variables], axis=0)
        n_complete = np.count_nonzero(is_complete * self.data.weights)
        if n_complete < max(FEWEST_SELECTION_ROWS, len(is_complete) / _MOST_ROWS_PER_COMPLETE_CASE):
            return np.ones_like(is_complete)
        return is_complete

    def _fitting_weights(self, variable: ImputationVariable, rows: Mask | None, fit_to_imputed: bool) -> Array:
        """Return the sampling weights in the rows that the model is fitted to, and 0 elsewhere."""
        weights = self.data.weights
        # If a category's 0/1 columns are partly observed, some levels are deduced more often than others. The rows
        # in which it is known are then no fair sample, so the imputed rows are fitted too.
        if not fit_to_imputed and not variable.is_partly_observed:
            weights = weights * variable.is_observed
        if rows is not None:
            weights = weights * rows
        clusters = self.data.clusters
        if variable.is_cluster_level and clusters is not None:
            # Each cluster counts once: its first row gets the cluster's mean weight, and its other rows get 0.
            weights = np.bincount(clusters.first_rows, clusters.means(weights), len(weights)).astype(np.float64)
        return weights

    def _ranked_predictors(self, variable: ImputationVariable, excluded: Collection[int]) -> list[int]:
        """List the possible predictors: the priority terms first, and then by partial correlation."""
        order: Indices = np.argsort(-self.partial_correlations[variable.terms].max(axis=0), kind="stable")
        barred = {*excluded, *variable.terms.tolist()}
        terms = [term for term in order[self.data.encoding.active[order]].tolist() if term not in barred]
        return sorted(terms, key=lambda term: term not in self.priority_terms)

    def _linear_features(
        self, variable: ImputationVariable, predictors: Sequence[int], weights: Array, capacity: int
    ) -> list[Feature]:
        """Return the predictors' main effects, and as many of their cluster means as the data can support."""
        if variable.is_cluster_level:
            return [ClusterMean(term) for term in predictors]
        features: list[Feature] = [MainEffect(term) for term in predictors]
        if self.data.clusters is not None:
            n_clusters = len(np.unique(self.data.clusters.codes[weights > 0]))
            most_means = min(n_clusters // _CLUSTERS_PER_MEAN, capacity - len(predictors))
            row_level = [term for term in predictors if term not in self._cluster_level_terms]
            features += [ClusterMean(term) for term in row_level[:most_means]]
        return features

    def _standardising_transform(self, variable: ImputationVariable) -> ResponseTransform | None:
        """Map a binary variable to 0 and 1, and standardise any other that has one term."""
        if len(variable.terms) > 1:
            return None
        zero_and_one = np.array([0.0, 1.0])
        if variable.is_binary:
            return ResponseTransform(variable.sorted_values, zero_and_one)
        scaler = self.data.encoding.scaler
        term = variable.first_term
        # Two knots define the linear map: the mean goes to 0, and the mean plus one standard deviation to 1.
        return ResponseTransform(scaler.location[term] + scaler.scale[term] * zero_and_one, zero_and_one)

    def _residual_sd(self, model: ConditionalModel) -> float:
        """Return the residual standard deviation in the observed rows, after any nonlinear terms."""
        _, selected = self.search_nonlinear(model, model.weights * model.variable.is_observed)
        return float(selected.residuals.std())

    def _draws_leave_range(self, model: ConditionalModel, transform: ResponseTransform) -> bool:
        """Say whether regression draws for the observed rows often fall outside the observed range."""
        variable = model.variable
        is_fitted = variable.is_observed & (model.weights > 0)
        n_fitted = int(is_fitted.sum())
        fit = replace(model, weights=model.weights * is_fitted).draw(self.pilot, None, self.rng)
        scores = self.rng.standard_normal((1 + _TRIAL_DRAWS // n_fitted, n_fitted))
        # Turn normal scores into errors from the residual distribution of chain 0, which is the pilot's only one.
        errors = fit.errors.quantile(scores, np.zeros(1, dtype=np.intp))
        draws = fit.means[0, 0, is_fitted] + fit.scales[0, 0, is_fitted] * errors
        ends = variable.observed_range
        if variable.range is not None:
            # A draw that rounds to an end of the range has not passed it.
            half_step = rounding_step(variable.sorted_values) / 2
            ends = (ends + np.array([-half_step, half_step])).clip(*variable.range.hard_limits)
        low, high = transform.forward(ends)
        outside_share = np.mean((draws < low) | (draws > high))
        return bool(outside_share > max(_MOST_OUTSIDE_SHARE, _OUTSIDE_BY_CHANCE / n_fitted))

    @cached_property
    def _cluster_level_terms(self) -> set[int]:
        cluster_level = [variable for variable in self.data.variables if variable.is_cluster_level]
        return {term for variable in cluster_level for term in variable.terms.tolist()}
