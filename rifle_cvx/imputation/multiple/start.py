"""Where the chains start: draws from one normal distribution, moved to values that the table allows.

From there near-duplicate columns have their right relation at once, which sweeps alone would take long to find.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.imputation.multiple.chains import Chains
from rifle_cvx.imputation.multiple.chooser import VALUES_PER_TERM
from rifle_cvx.imputation.multiple.sample import Sample
from rifle_cvx.moments.em import Effort, Normal, fit_normal
from rifle_cvx.moments.unshrunk import completed, fit_unshrunk

_SHRUNK_EFFORT = Effort(tol=3e-4, stall=1e-3)
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Start:
    """`standard` is (rows, active terms)."""

    sample: Sample
    standard: Array
    normal: Normal

    @classmethod
    def of(cls, sample: Sample, on_step: Callable[[], object] | None = None) -> "Start":
        standard = sample.encoding.units.standardise(sample.known.T)
        for variable in sample.variables:
            standard[np.ix_(~variable.seen & ~variable.gaps, variable.terms)] = 0.0
        standard = np.ascontiguousarray(standard[:, sample.encoding.active])
        if np.median(np.count_nonzero(~np.isnan(standard), axis=0)) < VALUES_PER_TERM * standard.shape[1]:
            return cls(sample, standard, fit_normal(standard, replace(_SHRUNK_EFFORT, on_step=on_step)))
        normal = fit_unshrunk(standard, weights=sample.weights, precision=0.1, max_steps=_MOST_STEPS, on_step=on_step)
        return cls(sample, standard, normal)

    @property
    def strengths(self) -> Array:
        """The sizes of the partial correlations, among all the terms."""
        precision, active = np.linalg.inv(self.normal.covariance), self.sample.encoding.active
        found, roots = np.zeros((len(active), len(active))), np.sqrt(np.abs(precision.diagonal()))
        found[np.ix_(active, active)] = np.abs(precision) / roots / roots[:, None]
        return found

    def chains(self, count: int, discrete: frozenset[int], rng: np.random.Generator) -> Chains:
        """The terms in `discrete` take only values that were seen."""
        sample, units = self.sample, self.sample.encoding.units
        chains = sample.as_chains(count)
        gappy, places = np.isnan(self.standard).any(axis=1), np.cumsum(sample.encoding.active) - 1
        drawn = completed(np.tile(self.standard[gappy], (count, 1)), self.normal, rng).reshape(count, gappy.sum(), -1)
        for variable in sample.variables:
            rows, terms = np.flatnonzero(variable.gaps), variable.terms
            if len(rows):
                sources = rows
                if variable.is_shared and sample.clusters is not None:
                    _, first, cluster = np.unique(sample.clusters.codes[rows], return_index=True, return_inverse=True)
                    sources = rows[first[cluster]]
                own = drawn[..., places[terms]][:, np.cumsum(gappy)[sources] - 1].reshape(-1, len(terms))
                raw = (units.location[terms] + units.scale[terms] * own).T
                values = variable.snapped(raw, np.tile(rows, count), terms[0] in discrete)
                chains.write(chains.cells(rows), dict(zip(terms.tolist(), values, strict=True)))
        sample.structure.open_gates(chains, rng)
        sample.structure.blank(chains)
        sample.structure.repair(chains)
        return chains
