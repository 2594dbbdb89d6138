"""Bayesian linear regression draws for a continuous variable.

With the drawn mean μ* and scale σ* of its row, a missing value is imputed as

    x = g⁻¹(μ* + σ* Q(z)),    z ~ N(0, 1),

where g is the model's transform, and Q maps a normal score to the residuals' quantile. For normal residuals
Q(z) = z, and this is the usual normal draw. With a likelihood, z takes an elliptical slice step instead.
"""

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.methods.base import ImputationTask
from rifle_cvx.imputation.multiple.methods.mcmc import elliptical_slice_step


class RegressionDraws:
    """The prediction, plus an error from the residuals' distribution."""

    def draw(self, task: ImputationTask, rng: np.random.Generator) -> Array:
        """Return the imputed values (1, positions)."""
        transform = task.model.transform
        errors = task.fit.errors
        chain_ids = task.positions // task.chains.n_rows
        means = task.means()
        scales = task.scales()

        def values_at(scores: Array, subset: Indices) -> Array:
            """Return x as (1, subset), for the normal scores z of a subset of the positions."""
            responses = means[subset] + scales[subset] * errors.quantile(scores, chain_ids[subset])
            return task.to_data_scale(responses, means[subset], scales[subset])[None]

        def independent_draws() -> Array:
            return values_at(rng.standard_normal(len(means)), np.arange(len(means)))

        # The test of `transform` only narrows its type: `to_data_scale` needs one in either case.
        if task.log_likelihood is None or transform is None:
            return independent_draws()
        current = task.current
        # Where there is no value yet, the slice step starts from a draw that ignores the likelihood.
        if np.isnan(current).any():
            current = np.where(np.isnan(current), independent_draws(), current)
        # Invert the module's formula, to find the z of each current value.
        scores = errors.normal_scores((transform.forward(current[0]) - means) / scales, chain_ids)
        return elliptical_slice_step(values_at, current, scores, task.log_likelihood, rng)
