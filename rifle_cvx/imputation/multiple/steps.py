"""One step of a sweep: new values for some of a variable's gaps, in every chain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.special import expit

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.imputation.multiple.chains import Chains, Changes, Offer
from rifle_cvx.imputation.multiple.fitting.conditional import Conditional, Fit
from rifle_cvx.imputation.multiple.fitting.outcome import Likelihood, Outcome
from rifle_cvx.imputation.multiple.samplers import Tilt, accepted, donors, sliced

# A donor whose prediction is off by more deviations than this lends its residual.
_POOR_MATCH = 0.5

# What else a step's draws must agree with, given the chains and its cells.
Guard = Callable[[Chains, Indices], Likelihood]


@dataclass(frozen=True, eq=False)
class Gaps:
    """What a sampler works from. `present` is (terms, cells), and NaN where a cell has no value yet."""

    conditional: Conditional
    fit: Fit
    chains: Chains
    rows: Indices
    cells: Indices
    present: Array
    tilt: Tilt | None


class Sampler(Protocol):
    def draw(self, gaps: Gaps, rng: np.random.Generator) -> Array: ...


@dataclass(frozen=True)
class Coin:
    """For two values. `shift` is added to the log odds of the larger."""

    shift: float = 0.0

    def draw(self, gaps: Gaps, rng: np.random.Generator) -> Array:
        (low, high), count = gaps.conditional.variable.choices[0], len(gaps.cells)
        odds = gaps.fit.means.take(gaps.cells) + self.shift
        if gaps.tilt is not None:
            everyone = np.arange(count)
            odds += gaps.tilt(np.full((1, count), high), everyone) - gaps.tilt(np.full((1, count), low), everyone)
        return np.where(rng.random((1, count)) < expit(odds), high, low)


@dataclass(frozen=True)
class Donors:
    """The values of similar rows. Unless `is_exact`, a poor match is moved by the difference in prediction."""

    is_exact: bool

    def draw(self, gaps: Gaps, rng: np.random.Generator) -> Array:
        fit, variable, link = gaps.fit, gaps.conditional.variable, gaps.conditional.link
        found = [
            chain * len(weights) + donors(means, weights, gaps.rows, gaps.tilt is not None, rng)
            for chain, (means, weights) in enumerate(zip(fit.means, fit.weights[:, 0], strict=True))
        ]
        lenders = np.hstack(found)
        offers = np.array([gaps.chains.raw(term).take(lenders) for term in variable.terms])
        if not self.is_exact and link is not None:
            means, scales = fit.means.take(gaps.cells), _at(fit.scales, gaps.cells)
            apart = means - fit.means.take(lenders)
            moved = _settled(gaps, fit.response.take(lenders) + apart, means, scales)
            offers = np.where(np.abs(apart) > _POOR_MATCH * scales, moved, offers)
        offers = offers if variable.range is None else variable.range.kept(offers)
        if gaps.tilt is None:
            return offers[:, 0]
        return accepted(offers, np.where(np.isnan(gaps.present), offers[:, 0], gaps.present), gaps.tilt, rng)


class Smooth:
    """The prediction, and noise of the residuals' shape."""

    def draw(self, gaps: Gaps, rng: np.random.Generator) -> Array:
        fit, link, owner = gaps.fit, gaps.conditional.link, gaps.cells // gaps.chains.shape[1]
        means, scales = fit.means.take(gaps.cells), _at(fit.scales, gaps.cells)

        def value_at(scores: Array, some: Indices) -> Array:
            responses = means[some] + scales[some] * fit.noise.at(scores, owner[some])
            return _settled(gaps, responses, means[some], scales[some])[None]

        present, everyone = gaps.present, np.arange(len(means))
        if gaps.tilt is None or link is None:
            return value_at(rng.standard_normal(len(means)), everyone)
        if np.isnan(present).any():
            present = np.where(np.isnan(present), value_at(rng.standard_normal(len(means)), everyone), present)
        scores = fit.noise.scores((link.forward(present[0]) - means) / scales, owner)
        return sliced(value_at, present, scores, gaps.tilt, rng)


def _at(rows: Array, cells: Indices) -> Array:
    chains, places = np.divmod(cells, rows.shape[-1])
    return rows[chains, 0, places]


def _settled(gaps: Gaps, responses: Array, means: Array, scales: Array) -> Array:
    """In the data's units and limits. A tilt may point beyond the usual limits where the regression does not."""
    link, limits = gaps.conditional.link, gaps.conditional.variable.range
    assert link is not None and limits is not None
    if gaps.tilt is not None:
        return limits.kept(link.back(responses))
    return limits.settled(link.back(responses), link.back(means - scales), link.back(means + scales))


@dataclass(frozen=True, eq=False)
class Step:
    """`partners` are terms that move with the variable, by these multiples, so that equalities keep holding."""

    conditional: Conditional
    sampler: Sampler
    rows: Indices
    is_tilted: bool = False
    partners: Mapping[int, float] = field(default_factory=dict)
    guards: Sequence[Guard] = ()

    def run(self, chains: Chains, fit: Fit, outcome: Outcome | None, rng: np.random.Generator) -> None:
        if not len(self.rows):
            return
        cells, terms = chains.cells(self.rows), self.conditional.variable.terms.tolist()
        likelihoods = [guard(chains, cells) for guard in self.guards]
        if self.is_tilted and outcome is not None:
            likelihoods.append(outcome.likelihood(chains, cells, [*terms, *self.partners]))

        def tilt(values: Array, some: Indices) -> Array:
            offer = Offer(chains, cells[some], self._changes(chains, cells[some], values))
            return sum((each(offer, some) for each in likelihoods[1:]), likelihoods[0](offer, some))

        gaps = Gaps(self.conditional, fit, chains, self.rows, cells, self.now(chains), tilt if likelihoods else None)
        self.write(chains, self.sampler.draw(gaps, rng))

    def now(self, chains: Chains) -> Array:
        terms = self.conditional.variable.terms
        return np.array([chains.raw(term)[:, self.rows].ravel() for term in terms])

    def write(self, chains: Chains, values: Array) -> None:
        cells, variable = chains.cells(self.rows), self.conditional.variable
        chains.write(cells, self._changes(chains, cells, values))
        if variable.is_shared and chains.clusters is not None:
            rows = np.flatnonzero(variable.gaps)
            drawn_in = np.zeros(len(chains.clusters.sizes), dtype=np.intp)
            drawn_in[chains.clusters.codes[self.rows]] = self.rows
            rows = rows[np.isin(chains.clusters.codes[rows], chains.clusters.codes[self.rows])]
            sources = chains.cells(drawn_in[chains.clusters.codes[rows]])
            chains.write(chains.cells(rows), {term: chains.raw(term).take(sources) for term in variable.terms.tolist()})

    def _changes(self, chains: Chains, cells: Indices, values: Array) -> Changes:
        terms = self.conditional.variable.terms.tolist()
        changes = dict(zip(terms, values, strict=True))
        for partner, multiple in self.partners.items():
            moved = np.nan_to_num(values[0] - chains.raw(terms[0]).take(cells))
            changes[partner] = chains.raw(partner).take(cells) + multiple * moved
        return changes
