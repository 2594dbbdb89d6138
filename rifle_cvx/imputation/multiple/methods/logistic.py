"""Logistic draws for a binary variable.

With drawn coefficients β*, the larger value is imputed with the probability p given by

    logit p = xᵀβ* + δ + log L(larger) − log L(smaller),

where δ is the delta adjustment of an MNAR sensitivity analysis, and L is the step's likelihood, if it has one. With
only two values, L can be evaluated at both, so no Markov step is needed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from rifle_cvx._utils.checks import Array
from rifle_cvx.imputation.multiple.methods.base import ImputationTask


@dataclass(frozen=True)
class LogisticDraws:
    """Bernoulli draws from a logistic model. `delta` is added to the log odds of the larger value."""

    delta: float = 0.0

    def draw(self, task: ImputationTask, rng: np.random.Generator) -> Array:
        """Return the imputed values (1, positions)."""
        smaller, larger = task.model.variable.sorted_values
        shape = (1, len(task.positions))
        log_odds = task.means() + self.delta
        if task.log_likelihood is not None:
            all_positions = np.arange(len(task.positions))
            if_larger = task.log_likelihood(np.full(shape, larger), all_positions)
            if_smaller = task.log_likelihood(np.full(shape, smaller), all_positions)
            log_odds += if_larger - if_smaller
        return np.where(rng.random(shape) < expit(log_odds), larger, smaller)
