"""The chains' initial values: draws from one multivariate normal distribution, moved to values that are valid.

A valid value is an observed level of a discrete variable, or a number within its limits, and it meets the constraints.

The distribution is fitted by EM, and each row's missing values are drawn given its observed ones. Near-duplicate
columns then have their right relation at once, which the iterations alone would take long to find.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.data import ImputationData
from rifle_cvx.imputation.multiple.selection import VALUES_PER_PREDICTOR
from rifle_cvx.imputation.multiple.variables import ImputationVariable
from rifle_cvx.moments.em import EMStoppingRule, Normal, fit_normal
from rifle_cvx.moments.unshrunk import draw_missing_values, fit_unshrunk

# Both fits stop early, since the chained equations correct a rough start.
_SHRUNK_STOPPING_RULE = EMStoppingRule(tol=3e-4, stall=1e-3)
# The unshrunk fit stops once an EM step is this share of the sampling error, or after this many steps.
_UNSHRUNK_TOLERANCE = 0.1
_MOST_UNSHRUNK_STEPS = 100


@dataclass(frozen=True, eq=False)
class InitialModel:
    """The normal distribution from which the initial values are drawn.

    `standardised` is the table (rows, terms that vary) to which `normal` was fitted, with NaN for a missing value.
    """

    data: ImputationData
    standardised: Array
    normal: Normal

    @classmethod
    def fit(cls, data: ImputationData, on_step: Callable[[], object] | None = None) -> "InitialModel":
        """Fit the distribution by EM, calling `on_step` at each step.

        If the median term has too few observed values for a regression on all the others, the covariance is shrunk
        by a ridge prior, and the sampling weights are ignored. Otherwise the fit is weighted maximum likelihood.
        """
        table = data.encoding.scaler.standardise(data.known.T)
        for variable in data.variables:
            # A skipped question is not imputed. As in `Chains`, it counts as 0, which is its standardised mean.
            is_skipped = ~variable.is_observed & ~variable.is_missing
            table[np.ix_(is_skipped, variable.terms)] = 0.0
        table = np.ascontiguousarray(table[:, data.encoding.active])
        n_observed = np.count_nonzero(~np.isnan(table), axis=0)
        if np.median(n_observed) < VALUES_PER_PREDICTOR * table.shape[1]:
            normal = fit_normal(table, replace(_SHRUNK_STOPPING_RULE, on_step=on_step))
        else:
            normal = fit_unshrunk(
                table,
                weights=data.weights,
                precision=_UNSHRUNK_TOLERANCE,
                max_steps=_MOST_UNSHRUNK_STEPS,
                on_step=on_step,
            )
        return cls(data, table, normal)

    @property
    def partial_correlations(self) -> Array:
        """The absolute partial correlations |Ωᵢⱼ| / √(ΩᵢᵢΩⱼⱼ), with Ω = Σ⁻¹. They are 0 for a constant term."""
        varies = self.data.encoding.active
        precision = np.linalg.inv(self.normal.covariance)
        roots = np.sqrt(np.abs(precision.diagonal()))
        correlations = np.zeros((len(varies), len(varies)))
        correlations[np.ix_(varies, varies)] = np.abs(precision) / roots / roots[:, None]
        return correlations

    def draw_chains(self, n_chains: int, categorical_terms: frozenset[int], rng: np.random.Generator) -> Chains:
        """Draw initial values that meet the constraints. The `categorical_terms` take only observed values."""
        data = self.data
        scaler = data.encoding.scaler
        chains = data.incomplete_chains(n_chains)
        is_incomplete = np.isnan(self.standardised).any(axis=1)
        draws = draw_missing_values(np.tile(self.standardised[is_incomplete], (n_chains, 1)), self.normal, rng)
        # The draws are (chains, incomplete rows, terms that vary). The two maps find a row and a term among them.
        draws = draws.reshape(n_chains, is_incomplete.sum(), -1)
        index_of_row = np.cumsum(is_incomplete) - 1
        index_of_term = np.cumsum(data.encoding.active) - 1
        for variable in data.variables:
            rows = np.flatnonzero(variable.is_missing)
            if not len(rows):
                continue
            terms = variable.terms
            source_rows = self._source_rows(variable, rows)
            standardised = draws[..., index_of_term[terms]][:, index_of_row[source_rows]].reshape(-1, len(terms))
            raw = (scaler.location[terms] + scaler.scale[terms] * standardised).T
            values = variable.nearest_valid(raw, np.tile(rows, n_chains), variable.first_term in categorical_terms)
            chains.write(chains.positions(rows), dict(zip(terms.tolist(), values, strict=True)))
        data.constraints.initialise_filters(chains, rng)
        data.constraints.clear_skipped(chains)
        data.constraints.enforce_rules(chains)
        return chains

    def _source_rows(self, variable: ImputationVariable, rows: Indices) -> Indices:
        """Return the row whose draw each row takes: its own, or its cluster's first for a cluster-level variable."""
        clusters = self.data.clusters
        if not variable.is_cluster_level or clusters is None:
            return rows
        _, first_in_cluster, cluster_of_row = np.unique(clusters.codes[rows], return_index=True, return_inverse=True)
        return rows[first_in_cluster[cluster_of_row]]
