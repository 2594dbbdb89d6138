"""The outcome's likelihood, which makes its predictors' draws agree with its regression.

This is the substantive-model-compatible scheme of Bartlett, Seaman, White and Carpenter (2015).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import Chains, Offer
from rifle_cvx.imputation.multiple.fitting.conditional import Conditional, Fit, Link
from rifle_cvx.imputation.multiple.fitting.formula import Expression
from rifle_cvx.imputation.multiple.variables import Variable

# The log-likelihood of an offer for some of a step's cells, whose places among them are given too.
Likelihood = Callable[[Offer, Indices], Array]
# The log-likelihood of what cannot be. It is finite, so that a chain that starts there can leave.
IMPOSSIBLE = -1e9


@dataclass(frozen=True, eq=False)
class Outcome:
    """A drawn regression of the outcome."""

    conditional: Conditional
    fit: Fit

    def likelihood(self, chains: Chains, cells: Indices, terms: Sequence[int]) -> Likelihood:
        """For changes to some terms in some cells. A row that lacks the outcome says nothing."""
        fit, (owner, rows), now = self.fit, np.divmod(cells, chains.shape[1]), Offer(chains, cells)
        line, design = fit.design.line(fit.drawn.slopes[:, 0]), fit.design
        moving, spreading = line.reading(terms), fit.spread.reading(terms)
        # Earlier steps have changed the predictors since the fit, but not the clusters' levels or the offset.
        levels = (fit.means - fit.drawn.slopes[..., 1:] @ design.columns[:, 1:]).take(cells)
        means = levels + line.without(moving).at(now, owner)
        logs = (
            0 * means if fit.reach is None else fit.log_level.take(owner) + fit.spread.without(spreading).at(now, owner)
        )
        response, counts = fit.response.take(cells), self.conditional.variable.seen[rows]
        deviations = fit.drawn.deviations.take(owner)

        def at(offer: Offer, some: Indices) -> Array:
            mean, chain = means[some] + moving.at(offer, owner[some]), owner[some]
            is_outside = np.isnan(mean)
            mean[is_outside] = 0.0
            if self.conditional.is_logistic:
                found = -np.logaddexp(0.0, (1 - 2 * response[some]) * mean)
            else:
                log = logs[some] + spreading.at(offer, chain)
                log = log if fit.reach is None else log.clip(*fit.reach.reshape(2, -1)[:, chain])
                noise = (response[some] - mean) / deviations[some] * np.exp(-log)
                found = (fit.noise.log_density(noise, chain) if self.conditional.is_skewed else -(noise**2) / 2) - log
            return np.where(is_outside, IMPOSSIBLE, np.maximum(found * counts[some], IMPOSSIBLE / 2))

        return at


def link_of(transform: Expression, variable: Variable, pilot: Chains) -> Link | None:
    """A formula's transform, if it rises or falls with the number behind it."""
    if variable.range is None or variable.is_two_valued or transform.info.type != "numerical":
        return None
    grid = variable.range.grid(variable.choices[0])
    columns = transform.columns(Offer(pilot, np.zeros(len(grid), dtype=np.intp), {int(variable.terms[0]): grid}))
    known = ~np.isnan(columns[0])
    if (outside := np.isin(grid, variable.choices[0]) & ~known).any():
        code = transform.info.factor.name()
        raise ValueError(f"model: {code} is not finite where {variable.name} is {grid[outside][0]:g}")
    grid, responses = grid[known], columns[0][known] * np.sign(columns[0][known][-1] - columns[0][known][0])
    rises = np.diff(responses)
    return Link(grid, responses) if len(columns) == 1 and rises.min() >= 0 and (rises > 0).mean() > 0.9 else None
