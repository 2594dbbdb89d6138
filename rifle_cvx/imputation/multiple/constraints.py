"""Keeping the chains within a table's edit rules, skip patterns and sets of 0/1 columns.

An equality rule is kept by moving along it: when a part changes, its total or another part changes too. The other
constraints are likelihoods that rule some draws out, so that the draws that remain keep their proportions, and
none piles up at a limit.

In a skip pattern, a *follow-up* question applies only if a condition on some *filter* questions holds. A row is
*undecided* if its known values do not settle that condition, so that its imputed values do.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.imputation.constraints.rules import EditRules
from rifle_cvx.imputation.constraints.skips import SkipPattern, SkipPatterns
from rifle_cvx.imputation.multiple.chains import ChainRows, Chains
from rifle_cvx.imputation.multiple.likelihoods import IMPOSSIBLE, LikelihoodFactory, RowLogLikelihood
from rifle_cvx.imputation.multiple.variables import ImputationVariable
from rifle_cvx.preprocessing.clusters import Clusters

# A rule may fail by this share of the size of its terms, which is rounding error.
_RULE_TOLERANCE = 1e-9
# A donor's filter values may not suit a row's other values, so up to this many donors are tried.
_MOST_DONOR_TRIES = 20
# A stratum with fewer observed rows is too small for an imputation model of its own.
_FEWEST_STRATUM_ROWS = 30

# The states of a rule's term in a row. A skipped question has no value, but is not imputed.
_KNOWN = 0
_MISSING = 1
_SKIPPED = 2


class LinkedMove(NamedTuple):
    """Some rows in which a variable is drawn, and the multiples of its change by which other terms follow it."""

    rows: Indices
    linked_terms: Mapping[int, float]


class FilterStratum(NamedTuple):
    """Some rows to impute, the terms that must not predict them, and the rows to fit to (None for all)."""

    rows: Indices
    excluded_terms: list[int]
    fitting_rows: Mask | None = None


@dataclass(frozen=True, eq=False)
class ChainConstraints:
    """The constraints on a table's imputed values.

    `known` is (terms, rows), with NaN where there is no value. `is_answered` (rows, columns) marks the values that
    the user's table has. `resolution` has the number of each term's possible values in one unit: 1 for integers, 100
    for cents, and 0 for any number.
    """

    rules: EditRules
    skips: SkipPatterns
    variables: tuple[ImputationVariable, ...]
    known: Array
    is_answered: Mask
    resolution: Array

    def follow_up_terms(self, variable: ImputationVariable) -> list[int]:
        """List the terms of the follow-ups for which the variable is a filter question.

        They must not predict it: they are emptied according to its current value, and so would give that value away.
        """
        columns = [skip.column for skip in self._skips_filtered_by(variable.terms.tolist())]
        if not columns:
            return []
        return np.flatnonzero(np.isin(self.skips.encoding.term_columns, columns)).tolist()

    def strata(self, variable: ImputationVariable, rows: Indices) -> Iterator[FilterStratum]:
        """Split the rows that lack a filter question by which conditions their answers prove.

        An answer to a follow-up proves its condition. Among the rows where that condition holds, the follow-ups
        no longer give the filter away, and so may predict it.
        """
        skips = self._skips_filtered_by(variable.terms.tolist())
        follow_ups = self.follow_up_terms(variable)
        if not skips or variable.is_cluster_level:
            yield FilterStratum(rows, follow_ups)
            return
        is_proved = []
        for skip in skips:
            same_condition = [other.column for other in skips if other.text == skip.text]
            is_proved.append(self.is_answered[rows][:, same_condition].any(axis=1))
        patterns, pattern_of_row = np.unique(np.array(is_proved), axis=1, return_inverse=True)
        for index, pattern in enumerate(patterns.T):
            stratum_rows = rows[pattern_of_row.ravel() == index]
            proved = [skips[k] for k in np.flatnonzero(pattern)]
            fitting_rows = variable.is_observed
            for skip in proved:
                fitting_rows = fitting_rows & skip.applies(self.known.T)
            if proved and fitting_rows.sum() >= _FEWEST_STRATUM_ROWS:
                usable_columns = [skip.column for skip in proved]
                excluded = [term for term in follow_ups if self.skips.encoding.term_columns[term] not in usable_columns]
                yield FilterStratum(stratum_rows, excluded, fitting_rows)
            else:
                yield FilterStratum(stratum_rows, follow_ups)

    def order_after_filters(self, variables: Sequence[ImputationVariable]) -> list[ImputationVariable]:
        """Reorder a visit sequence, so that each follow-up comes straight after its last filter question."""
        ordered = list(variables)
        term_columns = self.skips.encoding.term_columns
        for skip in self.skips:
            follow_ups = [variable for variable in ordered if skip.column in term_columns[variable.terms]]
            for follow_up in follow_ups:
                filters = [other for other in ordered if other is not follow_up and _is_filter(other, skip)]
                if filters:
                    ordered.remove(follow_up)
                    ordered.insert(ordered.index(filters[-1]) + 1, follow_up)
        return ordered

    def moves(
        self, variable: ImputationVariable, clusters: Clusters | None, shifted_terms: Collection[int]
    ) -> list[LinkedMove]:
        """Group the rows in which the variable is drawn by the terms that equality rules make follow it.

        The unknown terms of a row can move in some directions that keep its equalities. Along each direction one
        term is drawn, and the others follow. So a row is in one group for each direction that this variable leads,
        and in none if it only follows. A cluster-level variable is drawn in one row of each cluster.
        """
        rows = np.flatnonzero(variable.is_missing)
        term = variable.first_term
        if variable.is_cluster_level and clusters is not None:
            _, first_in_cluster = np.unique(clusters.codes[rows], return_index=True)
            return [LinkedMove(rows[first_in_cluster], {})]
        if term not in self.rules.terms or term not in self._movable:
            return [LinkedMove(rows, {})]

        # Rows with the same pattern of known, missing and skipped terms have the same directions.
        rule_terms = self.rules.terms[np.isin(self.rules.terms, list(self._movable))]
        is_missing = np.array([self._movable[rule_term].is_missing for rule_term in rule_terms])
        states = np.where(is_missing, _MISSING, _SKIPPED)
        states[~np.isnan(self.known[rule_terms])] = _KNOWN
        patterns, pattern_of_row = np.unique(states[:, rows], axis=1, return_inverse=True)
        rows_by_links: dict[tuple[tuple[int, float], ...], list[Indices]] = {}
        for index, pattern in enumerate(patterns.T):
            unknown = rule_terms[pattern != _KNOWN]
            missing = rule_terms[pattern == _MISSING]
            for direction in self._directions_led_by(term, unknown, missing, shifted_terms):
                others = [other for other in np.flatnonzero(direction).tolist() if other != term]
                links = tuple((other, direction[other] / direction[term]) for other in others)
                rows_by_links.setdefault(links, []).append(rows[pattern_of_row.ravel() == index])
        return [LinkedMove(np.sort(np.concatenate(parts)), dict(links)) for links, parts in rows_by_links.items()]

    def likelihoods(self, variable: ImputationVariable, linked_terms: Collection[int]) -> list[LikelihoodFactory]:
        """List the likelihoods that a step for this variable must respect."""
        changing = [*variable.terms.tolist(), *linked_terms]
        factories: list[LikelihoodFactory] = [
            partial(self._skip_likelihood, skip) for skip in self._skips_filtered_by(changing)
        ]
        if np.isin(changing, self.rules.terms).any() and not variable.is_cluster_level:
            factories.append(partial(self._rule_likelihood, list(linked_terms)))
        if variable.is_partly_observed:
            factories.append(partial(_category_likelihood, variable))
        return factories

    def clear_skipped(self, chains: Chains) -> None:
        """Empty the follow-ups that a chain's imputed filter questions now rule out."""
        for skip in self.skips:
            rows = np.flatnonzero(self._is_undecided(skip) & ~self.is_answered[:, skip.column])
            positions = chains.positions(rows)
            positions = positions[skip.ruled_out(ChainRows(chains, positions).table(skip.terms))]
            terms = np.flatnonzero(self.skips.encoding.term_columns == skip.column).tolist()
            chains.write(positions, {term: np.full(len(positions), np.nan) for term in terms})

    def initialise_filters(self, chains: Chains, rng: np.random.Generator) -> None:
        """Replace the initial filter values that rule out a follow-up which the row has answered.

        The new values come from a random donor: a row that answered it, and whose known values meet the condition.
        """
        is_unknown = np.isnan(self.known)
        for skip in self.skips:
            is_answered = self.is_answered[:, skip.column]
            donor_rows = np.flatnonzero(is_answered & skip.applies(self.known.T))
            if not len(donor_rows):
                continue
            filters = [variable for variable in self.variables if _is_filter(variable, skip)]
            filter_terms = [term for variable in filters for term in variable.terms.tolist()]
            positions = chains.positions(np.flatnonzero(is_answered & self._is_undecided(skip)))
            for _ in range(_MOST_DONOR_TRIES):
                positions = positions[skip.ruled_out(ChainRows(chains, positions).table(skip.terms))]
                rows = positions % chains.n_rows
                donors = rng.choice(donor_rows, len(positions))
                changes = {}
                for term in filter_terms:
                    # A donor's row number is its position in the first chain. A known value is kept.
                    changes[term] = chains.raw(term).take(np.where(is_unknown[term, rows], donors, positions))
                chains.write(positions, changes)

    def enforce_rules(self, chains: Chains, shifted_terms: Collection[int] = ()) -> None:
        """Move imputed values as little as makes the rules hold.

        Values keep to their hard limits, but `shifted_terms`, which have a delta adjustment, only to declared bounds.
        """
        if not self.rules:
            return
        limits = self.rules.bounds.copy()
        resolution = self.resolution.copy()
        is_missing = np.zeros(self.known.shape, bool)
        for term, variable in self._movable.items():
            is_missing[term] = variable.is_missing
            if variable.range is None:
                continue
            # A binary variable whose two values are integers must stay an integer.
            if not resolution[term] and variable.is_binary and not (variable.distinct_values % 1).any():
                resolution[term] = 1
            if term not in shifted_terms:
                limits[:, term] = variable.range.hard_limits
        positions = chains.positions(np.flatnonzero(is_missing[self.rules.terms].any(axis=0)))
        table = ChainRows(chains, positions).table(self.rules.terms)
        is_imputed = is_missing.T[positions % chains.n_rows]
        # Round the imputed decimals, such as cents. The maximum only avoids dividing by a resolution of 0.
        rounded = np.round(table * resolution) / np.maximum(resolution, 1)
        table = np.where(is_imputed & (resolution > 1), rounded, table)
        repaired = self.rules.repaired(table, is_imputed, limits, resolution, chains.scaler.scale)
        chains.write(positions, {term: repaired[:, term] for term in self.rules.terms.tolist()})

    @cached_property
    def _movable(self) -> dict[int, ImputationVariable]:
        """The variables, by term, that can change in one row without another term or row changing too."""
        return {
            variable.first_term: variable
            for variable in self.variables
            if len(variable.terms) == 1 and not variable.is_cluster_level
        }

    def _directions_led_by(
        self, term: int, unknown: Indices, missing: Indices, shifted_terms: Collection[int]
    ) -> list[Array]:
        """List the directions that keep a row's equalities, and along which this term is the one that is drawn.

        A direction has an entry for every term. The `unknown` terms, which are missing or skipped, may move, but only
        a `missing` one may be drawn.
        """
        n_terms = len(self.known)
        basis = self.rules.null_space_basis(np.isin(np.arange(n_terms), unknown))
        if not basis[:, term].any():
            # No direction moves this term, so it is drawn with no followers.
            return [np.eye(n_terms)[term]]

        def precedence(candidate: int) -> tuple[bool | float, ...]:
            # The least key leads. Prefer a term that no other direction moves, then a shifted one, a discrete one,
            # an integer, and last the one that varies least, which is usually a part rather than its total.
            variable = self._movable[candidate]
            is_in_one_direction = np.count_nonzero(basis[:, candidate]) == 1
            is_integer = variable.range is None or variable.range.is_integer
            return (
                not is_in_one_direction,
                candidate not in shifted_terms,
                not variable.is_discrete,
                not is_integer,
                float(np.nanstd(variable.known)),
            )

        directions = []
        for direction in basis:
            candidates = [candidate for candidate in missing.tolist() if direction[candidate]]
            if min(candidates, key=precedence, default=None) == term:
                directions.append(direction)
        return directions

    def _skips_filtered_by(self, terms: Sequence[int]) -> list[SkipPattern]:
        return [skip for skip in self.skips if np.isin(skip.terms, terms).any()]

    def _is_undecided(self, skip: SkipPattern) -> Mask:
        """Mark the rows whose known values do not settle the skip's condition."""
        return ~skip.applies(self.known.T) & ~skip.ruled_out(self.known.T)

    def _skip_likelihood(self, skip: SkipPattern, chains: Chains, positions: Indices) -> RowLogLikelihood:
        """Return the likelihood of a follow-up's being answered or blank, given its filter questions.

        An answer is impossible if the follow-up is ruled out. A blank is then certain, and otherwise has the
        probability of nonresponse, which each chain estimates from its undecided rows.
        """
        is_undecided = self._is_undecided(skip)
        is_answered = self.is_answered[:, skip.column]
        undecided = ChainRows(chains, chains.positions(np.flatnonzero(is_undecided)))
        applies = skip.applies(undecided.table(skip.terms)).reshape(chains.n_chains, -1)
        n_blank = (applies & ~is_answered[is_undecided]).sum(axis=1)
        # One pseudo-row that is blank keeps the probability above 0.
        log_nonresponse = np.log((n_blank + 1) / (applies.sum(axis=1) + 1))

        def log_likelihood(proposal: ChainRows, subset: Indices) -> Array:
            chain_ids, rows = np.divmod(proposal.positions, chains.n_rows)
            is_ruled_out = skip.ruled_out(proposal.table(skip.terms))
            if_answered = np.where(is_ruled_out, IMPOSSIBLE, 0.0)
            if_blank = np.where(is_ruled_out, 0.0, log_nonresponse[chain_ids])
            return np.where(is_answered[rows], if_answered, if_blank)

        return log_likelihood

    def _rule_likelihood(self, linked_terms: Sequence[int], chains: Chains, positions: Indices) -> RowLogLikelihood:
        """Return a log-likelihood of `IMPOSSIBLE` for each broken rule, and each linked term outside its limits.

        They add up, so that where no proposal is valid, one that breaks fewer is preferred.
        """

        def log_likelihood(proposal: ChainRows, subset: Indices) -> Array:
            table = proposal.table(self.rules.terms)
            n_broken = np.zeros(len(proposal.positions))
            for rule in self.rules.comparisons:
                if proposal.changes.keys().isdisjoint(rule.terms):
                    continue
                # The size is Σ |coefficient × value|, without the rule's constant, whose key is negative.
                size = sum(abs(float(w)) * np.abs(table[:, term]) for term, w in rule.weights.items() if term >= 0)
                slack = rule.slack(table)
                if rule.sign == "==":
                    n_broken += np.abs(slack) > _RULE_TOLERANCE * size
                elif rule.sign == ">":
                    n_broken += slack <= 0
                else:
                    n_broken += slack < -_RULE_TOLERANCE * size
            for term in linked_terms:
                value_range = self._movable[term].range
                low, high = self.rules.bounds[:, term] if value_range is None else value_range.hard_limits
                n_broken += (table[:, term] < low) | (table[:, term] > high)
            return IMPOSSIBLE * n_broken

        return log_likelihood


def _is_filter(variable: ImputationVariable, skip: SkipPattern) -> bool:
    """Say whether the skip's condition reads the variable."""
    return bool(np.isin(variable.terms, skip.terms).any())


def _category_likelihood(variable: ImputationVariable, chains: Chains, positions: Indices) -> RowLogLikelihood:
    """Return a likelihood that rules out a category which contradicts its observed 0/1 columns."""

    def log_likelihood(proposal: ChainRows, subset: Indices) -> Array:
        known = variable.known[:, proposal.positions % chains.n_rows]
        proposed = np.array([proposal.raw(term) for term in variable.terms.tolist()])
        # The comparison is False where the known value is NaN.
        contradicts = (np.abs(known - proposed) > 0).any(axis=0)
        return np.where(contradicts, IMPOSSIBLE, 0.0)

    return log_likelihood
