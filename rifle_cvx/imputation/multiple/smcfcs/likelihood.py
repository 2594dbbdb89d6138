"""The substantive model's likelihood f(y | x, ψ), as a function of the covariates that a step imputes.

With the linear predictor η(x) and the scale σ(x), and up to a constant,

    log f = −log(1 + exp((1 − 2y) η))        for a binary outcome,
    log f = log p((y − η) / σ) − log σ       for a continuous one,

where p is the normal density, or the residuals' own if they are clearly not normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import ChainRows, Chains
from rifle_cvx.imputation.multiple.likelihoods import IMPOSSIBLE, RowLogLikelihood
from rifle_cvx.imputation.multiple.models.conditional import ConditionalModel, ModelDraw


@dataclass(frozen=True, eq=False)
class OutcomeLikelihood:
    """The substantive model, with the parameters ψ that were drawn for this iteration."""

    model: ConditionalModel
    fit: ModelDraw

    def as_function_of(self, terms: Sequence[int], chains: Chains, positions: Indices) -> RowLogLikelihood:
        """Return log f as a function of proposed values of these terms, at these positions.

        It is `IMPOSSIBLE` where the formula is undefined, and otherwise 0 in a row whose outcome is not observed.
        """
        fit = self.fit
        chain_ids, rows = np.divmod(positions, chains.n_rows)
        current = ChainRows(chains, positions)
        response = fit.response.take(positions)
        has_outcome = self.model.variable.is_observed[rows]
        sigma = fit.parameters.sigma.take(chain_ids)

        # The fitted means less the features' part leave the intercept, the random intercept and the offset. These stay
        # as fitted, while the features are evaluated afresh, since earlier steps have changed the covariates.
        coefficients = fit.parameters.coefficients
        intercepts = (fit.means - coefficients[..., 1:] @ fit.design.columns[:, 1:]).take(positions)
        # The parts that do not involve the terms are computed once, for all the proposals.
        predictor = fit.design.linear_predictor(coefficients[:, 0])
        fixed_means = intercepts + predictor.not_involving(terms).evaluate(current, chain_ids)
        varying_mean = predictor.involving(terms)
        scale_model = fit.log_scale
        if scale_model is not None:
            fixed_part = scale_model.predictor.not_involving(terms).evaluate(current, chain_ids)
            fixed_log_scales = scale_model.intercept.take(chain_ids) + fixed_part
            varying_log_scale = scale_model.predictor.involving(terms)

        def continuous_log_density(means: Array, proposal: ChainRows, subset: Indices) -> Array:
            """Return log f for a continuous outcome. `log_scales` is log(σ(x) / `sigma`); log `sigma` is constant."""
            ids = chain_ids[subset]
            log_scales: Array | float = 0.0
            if scale_model is not None:
                unclipped = fixed_log_scales[subset] + varying_log_scale.evaluate(proposal, ids)
                log_scales = unclipped.clip(scale_model.lowest.take(ids), scale_model.highest.take(ids))
            errors = (response[subset] - means) / sigma[subset] * np.exp(-log_scales)
            if self.model.is_skewed:
                return fit.errors.log_density(errors, ids) - log_scales
            return -(errors**2) / 2 - log_scales

        def log_likelihood(proposal: ChainRows, subset: Indices) -> Array:
            means = fixed_means[subset] + varying_mean.evaluate(proposal, chain_ids[subset])
            is_outside_domain = np.isnan(means)
            # This placeholder keeps NaN out of the density, and the last line overrides it.
            means[is_outside_domain] = 0.0
            if self.model.is_logistic:
                log_density = -np.logaddexp(0.0, (1 - 2 * response[subset]) * means)
            else:
                log_density = continuous_log_density(means, proposal, subset)
            # However unlikely a value is, it stays above one for which the formula is undefined.
            log_density = np.maximum(log_density * has_outcome[subset], IMPOSSIBLE / 2)
            return np.where(is_outside_domain, IMPOSSIBLE, log_density)

        return log_likelihood
