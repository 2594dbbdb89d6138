"""One step of an iteration of chained equations: new values for one variable, in every chain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import ChainRows, Chains, TermValues
from rifle_cvx.imputation.multiple.likelihoods import LikelihoodFactory, ValueLogLikelihood
from rifle_cvx.imputation.multiple.methods.base import ImputationMethod, ImputationTask
from rifle_cvx.imputation.multiple.models.conditional import ConditionalModel, ModelDraw
from rifle_cvx.imputation.multiple.smcfcs.likelihood import OutcomeLikelihood
from rifle_cvx.preprocessing.clusters import Clusters


@dataclass(frozen=True, eq=False)
class ImputationStep:
    """The imputation of a variable in some `rows`. A variable has several steps if constraints split its rows.

    `is_smcfcs` says that the substantive model's likelihood weights the draws, and `constraints` give further
    likelihoods. `linked_terms` move with the variable, by these multiples of its change, so that equality rules
    keep holding.
    """

    model: ConditionalModel
    method: ImputationMethod
    rows: Indices
    is_smcfcs: bool = False
    linked_terms: Mapping[int, float] = field(default_factory=dict)
    constraints: Sequence[LikelihoodFactory] = ()

    def run(self, chains: Chains, fit: ModelDraw, outcome: OutcomeLikelihood | None, rng: np.random.Generator) -> None:
        """Draw the missing values, given the parameters drawn in `fit`, and store them in the chains."""
        if not len(self.rows):
            return
        positions = chains.positions(self.rows)
        log_likelihood = self._log_likelihood(chains, positions, outcome)
        task = ImputationTask(self.model, fit, chains, self.rows, positions, self.current(chains), log_likelihood)
        self.write(chains, self.method.draw(task, rng))

    def current(self, chains: Chains) -> Array:
        """Return the values (terms, positions) that the step's rows now have."""
        return np.array([chains.raw(term)[:, self.rows].ravel() for term in self.model.variable.terms])

    def write(self, chains: Chains, values: Array) -> None:
        """Store values (terms, positions), and update the linked terms and the rest of each cluster."""
        positions = chains.positions(self.rows)
        chains.write(positions, self._changes(chains, positions, values))
        if self.model.variable.is_cluster_level and chains.clusters is not None:
            self._copy_within_clusters(chains, chains.clusters)

    def _log_likelihood(
        self, chains: Chains, positions: Indices, outcome: OutcomeLikelihood | None
    ) -> ValueLogLikelihood | None:
        """Combine the constraints' and the outcome's likelihoods, or return None if there are none."""
        factors = [build_factor(chains, positions) for build_factor in self.constraints]
        if self.is_smcfcs and outcome is not None:
            changing_terms = [*self.model.variable.terms.tolist(), *self.linked_terms]
            factors.append(outcome.as_function_of(changing_terms, chains, positions))
        if not factors:
            return None

        def log_likelihood(values: Array, subset: Indices) -> Array:
            proposal = ChainRows(chains, positions[subset], self._changes(chains, positions[subset], values))
            total = factors[0](proposal, subset)
            for factor in factors[1:]:
                total = total + factor(proposal, subset)
            return total

        return log_likelihood

    def _changes(self, chains: Chains, positions: Indices, values: Array) -> TermValues:
        """Return the variable's new values by term, with those that follow for the linked terms."""
        terms = self.model.variable.terms.tolist()
        changes = dict(zip(terms, values, strict=True))
        for linked_term, multiple in self.linked_terms.items():
            # Only a variable with one term has links. Where it is now skipped (NaN), they stay as they are.
            change = np.nan_to_num(values[0] - chains.raw(terms[0]).take(positions))
            changes[linked_term] = chains.raw(linked_term).take(positions) + multiple * change
        return changes

    def _copy_within_clusters(self, chains: Chains, clusters: Clusters) -> None:
        """Copy a cluster-level value from the one row in which it was drawn to the cluster's other rows."""
        variable = self.model.variable
        # The zeros remain only for clusters outside this step, which are never looked up.
        drawn_row_of_cluster = np.zeros(len(clusters.sizes), dtype=np.intp)
        drawn_row_of_cluster[clusters.codes[self.rows]] = self.rows
        rows = np.flatnonzero(variable.is_missing)
        rows = rows[np.isin(clusters.codes[rows], clusters.codes[self.rows])]
        sources = chains.positions(drawn_row_of_cluster[clusters.codes[rows]])
        chains.write(chains.positions(rows), {term: chains.raw(term).take(sources) for term in variable.terms.tolist()})
