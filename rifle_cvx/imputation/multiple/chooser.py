"""Choosing each variable's predictors and its way of drawing, from one pilot completion of the table."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.imputation.limits import ColumnFit, best_logarithm, rounding_step
from rifle_cvx.imputation.multiple.chains import Chains, Offer
from rifle_cvx.imputation.multiple.fitting.conditional import Conditional, Link
from rifle_cvx.imputation.multiple.fitting.features import ClusterMean, Design, Feature, Plain
from rifle_cvx.imputation.multiple.fitting.search import Finds, Search, negentropy
from rifle_cvx.imputation.multiple.sample import Sample
from rifle_cvx.imputation.multiple.steps import Coin, Donors, Sampler, Smooth
from rifle_cvx.imputation.multiple.variables import Variable

# Beyond the first number of predictors, a regression keeps the second, and the rest act through an offset.
_NARROW, _NEAREST = 40, 20
# With fewer values than this for each predictor, a column is fitted almost exactly, and its draws have no noise.
VALUES_PER_TERM = 2
_CLUSTERS_PER_MEAN = 3
FEWEST_ROWS, _SKEWED, _LOGS_GAIN = 40, 0.03, 0.95
# A column is derived if no more of its deviation than this is left, which allows for rounding.
_DERIVED, _DERIVING_ROWS = 0.02, 2000
# Clipping more of the draws than this to the observed range would bias them.
_OUTSIDE_SHARE, _SPILL_DRAWS = 0.01, 2000


@dataclass(frozen=True, eq=False)
class Chooser:
    """`strengths` ranks the terms as predictors of each other. `first` are kept in every regression that may."""

    sample: Sample
    pilot: Chains
    strengths: Array
    first: frozenset[int]
    shifted: frozenset[int]
    rng: np.random.Generator
    crowded: list[str] = field(default_factory=list)

    def linear(
        self, variable: Variable, unread: Collection[int], among: Mask | bool = True, *, on_all_rows: bool = False
    ) -> Conditional:
        """The regression on plain terms. With a tilt it is of the variable's prior, and so learns from its fills."""
        sample, clusters = self.sample, self.sample.clusters
        # Some members of a set are known from fewer cells than others, so its known rows are no fair sample.
        on_all_rows |= variable.is_partly_known
        weights = sample.weights * (variable.seen | on_all_rows) * among
        if variable.is_shared and clusters is not None:
            weights = np.bincount(clusters.first_rows, clusters.means(weights), len(weights)).astype(np.float64)
        ranked, count = self.ranked(variable, unread), int(np.count_nonzero(weights * variable.seen))
        if not count:
            raise ValueError(f"column {variable.name!r} has no value in any row whose weight is above 0")
        room = max(count // VALUES_PER_TERM - 1, 0)
        near = ranked[: min(room, _NARROW if len(ranked) <= _NARROW else max(_NEAREST, len(self.first)))]
        if room < len(ranked):
            self.crowded.append(variable.name)
        features: list[Feature] = [ClusterMean(term) if variable.is_shared else Plain(term) for term in near]
        if clusters is not None and not variable.is_shared:
            most = min(len(np.unique(clusters.codes[weights > 0])) // _CLUSTERS_PER_MEAN, room - len(near))
            features += [ClusterMean(term) for term in near if term not in self._shared][:most]
        distant = ranked[len(near) :] if room >= len(ranked) and not variable.is_shared else []
        units, term = sample.encoding.units, variable.terms[0]
        ends = np.array([0.0, 1.0])
        if variable.is_two_valued:
            link = Link(variable.choices[0], ends)
        else:
            link = Link(units.location[term] + units.scale[term] * ends, ends)
        return Conditional(
            variable,
            dict.fromkeys(features, 1.0),
            weights,
            None if variable.is_shared else clusters,
            link if len(variable.terms) == 1 else None,
            variable.is_two_valued and not distant,
            np.array(distant, dtype=np.intp),
            np.array(sorted(set(unread) - set(variable.terms.tolist())), dtype=np.intp),
        )

    def curved(self, conditional: Conditional, given: Sequence[Feature] = (), rows: Mask | bool = True) -> Conditional:
        """With some given features, and the curves and uneven noise that a search of some rows finds."""
        variable = conditional.variable
        if variable.is_shared:
            return conditional
        conditional = replace(conditional, features={**conditional.features, **dict.fromkeys(given, 1.0)})
        if len(variable.terms) > 1:
            return conditional
        search, finds = self.searched(conditional, conditional.weights * rows)
        spread = () if variable.is_lumpy else tuple(search.spread(finds.residuals))
        is_skewed = not variable.is_lumpy and negentropy(finds.residuals) > _SKEWED + len(search.rows) ** -0.5
        conditional = replace(conditional, spread=spread, unexplained=finds.residuals.var(), is_skewed=is_skewed)
        if spread and finds.chances:
            # Where the noise is large and skewed, a few rows pass for a bend.
            curved = replace(conditional, features={**finds.chances, **conditional.features})
            scales = curved.fit(self.pilot, None, self.rng).scales[0, 0]
            finds = self.searched(conditional, conditional.weights * rows / scales**2)[1]
        return replace(conditional, features={**finds.chances, **conditional.features})

    def logged(self, conditional: Conditional) -> Conditional:
        """On the scale of the log distance from a limit, if that fits better. Only so can a tilt reach a long tail."""
        variable = conditional.variable
        if variable.range is None or conditional.link is None or variable.is_lumpy:
            return conditional
        if not np.isfinite(variable.range.firm).any():
            return conditional
        terms = [feature.term for feature in conditional.features if isinstance(feature, Plain)]
        fit = ColumnFit.of(variable.known[0], self.pilot.standards[terms, 0].T)
        logarithm = best_logarithm(fit)
        if not np.isfinite(variable.range.firm[0 if logarithm.sign > 0 else 1]):
            return conditional
        grid = variable.range.grid(variable.choices[0])
        grid = grid[logarithm.distances(grid) > 0]
        seen = logarithm.logs(fit.observed)
        link = Link(grid, logarithm.sign * (logarithm.logs(grid) - seen.mean()) / seen.std())
        logged = replace(conditional, link=link, distant=conditional.distant[:0])
        plain, bent = (
            self.searched(each, each.weights * variable.seen)[1].residuals.std() for each in (conditional, logged)
        )
        unit = self.sample.encoding.units.scale[variable.terms[0]] / np.exp(seen.mean()) / seen.std()
        return logged if bent < _LOGS_GAIN * plain * unit else conditional

    def derived(self, features: Sequence[Feature], spared: Collection[int]) -> frozenset[int]:
        """The terms that some features determine, as a * b does a stored product. Those `spared` are not tried."""
        rows = np.flatnonzero(self.trusted)[:_DERIVING_ROWS]
        rows = rows[~np.isnan(self.sample.known[:, rows][sorted(spared)]).any(axis=0)]
        view, found = Offer(self.pilot, rows), []
        design = Design.of([*map(Plain, self.first), *features], view).columns.T
        for variable in self.sample.variables if features else ():
            seen, term = variable.seen[rows], int(variable.terms[0])
            if len(variable.terms) == 1 and term not in spared and seen.sum() > design.shape[1] + FEWEST_ROWS / 2:
                own = view.standard(term)[seen]
                left = own - design[seen] @ np.linalg.lstsq(design[seen], own)[0]
                found += [term] * bool(left.std() < _DERIVED * own.std())
        return frozenset(found)

    def searched(self, conditional: Conditional, weights: Array) -> tuple[Search, Finds]:
        weights = weights * ~np.isnan(self.pilot.raw(conditional.variable.terms[0])[0])
        response = conditional.response(self.pilot)[0, 0]
        if conditional.is_logistic:
            means = conditional.fit(self.pilot, None, self.rng).means[0, 0].clip(-6, 6)
            information = expit(means) * expit(-means)
            response, weights = means + (response - expit(means)) / information, weights * information
        terms = [feature.term for feature in conditional.features if isinstance(feature, Plain)]
        search = Search(self.pilot, weights, terms, conditional.clusters)
        return search, search.curves(response, list(conditional.features))

    def sampler(self, conditional: Conditional, is_discrete: bool) -> Sampler:
        variable, link = conditional.variable, conditional.link
        if conditional.is_logistic:
            return Coin()
        if variable.is_lumpy or is_discrete or link is None:
            return Donors(is_exact=True)
        seen = variable.seen & (conditional.weights > 0)
        fit = replace(conditional, weights=conditional.weights * seen).fit(self.pilot, None, self.rng)
        scores = self.rng.standard_normal((1 + _SPILL_DRAWS // int(seen.sum()), int(seen.sum())))
        draws = fit.means[0, 0, seen] + fit.scales[0, 0, seen] * fit.noise.at(scores, np.zeros(1, dtype=np.intp))
        ends = variable.choices[0, [0, -1]]
        if variable.range is not None:
            # A draw that rounds to an end of the range has not passed it.
            half_step = rounding_step(variable.choices[0]) / 2
            ends = (ends + np.array([-half_step, half_step])).clip(*variable.range.firm)
        low, high = link.forward(ends)
        spills = np.mean((draws < low) | (draws > high)) > max(_OUTSIDE_SHARE, 6 / np.count_nonzero(seen))
        return Donors(is_exact=False) if spills else Smooth()

    def ranked(self, variable: Variable, unread: Collection[int]) -> list[int]:
        order: Indices = np.argsort(-self.strengths[variable.terms].max(axis=0), kind="stable")
        barred = {*unread, *variable.terms.tolist()}
        terms = [term for term in order[self.sample.encoding.active[order]].tolist() if term not in barred]
        return sorted(terms, key=lambda term: term not in self.first)

    @cached_property
    def trusted(self) -> Mask:
        """The complete rows, if they are enough. The pilot's linear fills would hide some curves, and fake others."""
        complete = ~np.any([each.gaps for each in self.sample.variables], axis=0)
        return complete | (np.count_nonzero(complete * self.sample.weights) < max(FEWEST_ROWS, len(complete) / 10))

    @cached_property
    def _shared(self) -> set[int]:
        return {term for each in self.sample.variables if each.is_shared for term in each.terms.tolist()}
