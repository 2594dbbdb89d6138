"""What an imputation method receives, and what it must provide."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.likelihoods import ValueLogLikelihood
from rifle_cvx.imputation.multiple.models.conditional import ConditionalModel, ModelDraw


@dataclass(frozen=True, eq=False)
class ImputationTask:
    """The missing values that one step imputes, and the drawn model to impute them from.

    `rows` are the table's rows to impute, and `positions` are those rows in every chain, numbered as chain × number
    of rows + row. `current` has their present values as (terms, positions), with NaN where there is none yet. A term
    is one numeric column of the encoded table: a number has one, and a category has one for each dummy.

    `fit` is `model` with drawn parameters. If there is a `log_likelihood`, the values are drawn from the model's
    density times that likelihood.
    """

    model: ConditionalModel
    fit: ModelDraw
    chains: Chains
    rows: Indices
    positions: Indices
    current: Array
    log_likelihood: ValueLogLikelihood | None

    def means(self) -> Array:
        """Return the linear predictor at each position, for a variable with one term."""
        # With one term, a position is also a flat index into (chains, 1, rows).
        return self.fit.means.take(self.positions)

    def scales(self) -> Array:
        """Return the error's scale at each position, for a variable with one term."""
        chain_ids, rows = np.divmod(self.positions, self.chains.n_rows)
        return self.fit.scales[chain_ids, 0, rows]

    def to_data_scale(self, responses: Array, means: Array, scales: Array) -> Array:
        """Transform drawn responses back to the data's units, within a numeric variable's limits.

        `means` and `scales` are those from which each response was drawn. The hard limits always hold. A soft limit,
        usually an end of the observed range, holds only if there is no likelihood and mean ± scale stays inside it.
        """
        transform = self.model.transform
        limits = self.model.variable.range
        assert transform is not None and limits is not None
        values = transform.inverse(responses)
        if self.log_likelihood is not None:
            # The likelihood may favour values beyond the soft limits, which the regression's mean would not show.
            return limits.clip_hard(values)
        return limits.clip_soft(values, transform.inverse(means - scales), transform.inverse(means + scales))


class ImputationMethod(Protocol):
    """A way to draw missing values from a model whose parameters have been drawn."""

    def draw(self, task: ImputationTask, rng: np.random.Generator) -> Array:
        """Return the imputed values (terms, positions), in the data's units."""
