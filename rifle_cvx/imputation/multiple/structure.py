"""Keeping the chains within a table's rules, skip patterns and sets of 0/1 columns.

An equality is kept by moving along it. The others are likelihoods that rule some draws out, so that the draws
that remain keep their proportions, and none piles up at a limit.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.imputation.constraints.rules import Rules
from rifle_cvx.imputation.constraints.skips import Skip, Skips
from rifle_cvx.imputation.multiple.chains import Chains, Offer
from rifle_cvx.imputation.multiple.fitting.outcome import IMPOSSIBLE, Likelihood
from rifle_cvx.imputation.multiple.steps import Guard
from rifle_cvx.imputation.multiple.variables import Variable

_ROUNDING, _TRIES, _FEWEST_ROWS = 1e-9, 20, 30

Partners = Mapping[int, float]


@dataclass(frozen=True, eq=False)
class Structure:
    """`known` is (terms, rows), and `answered` is (rows, columns). A term's `grid` is 100 if it holds cents."""

    rules: Rules
    skips: Skips
    variables: tuple[Variable, ...]
    known: Array
    answered: Mask
    grid: Array

    def unread(self, variable: Variable) -> list[int]:
        """The terms that depend on a gate. Whether they are empty gives it away, so they cannot predict it."""
        columns = [skip.column for skip in self._gated_by(variable.terms.tolist())]
        return np.flatnonzero(np.isin(self.skips.encoding.owners, columns)).tolist() if columns else []

    def contexts(self, variable: Variable, rows: Indices) -> Iterator[tuple[Indices, list[int], Mask | bool]]:
        """Some rows, the terms that cannot predict them, and the rows to learn from.

        An answer proves its condition, and the questions behind that condition then say more about the gate.
        """
        skips, owners = self._gated_by(variable.terms.tolist()), self.skips.encoding.owners
        if not skips or variable.is_shared:
            yield rows, self.unread(variable), True
            return
        columns = [[other.column for other in skips if other.text == skip.text] for skip in skips]
        proofs = np.array([self.answered[rows][:, each].any(axis=1) for each in columns])
        patterns, codes = np.unique(proofs, axis=1, return_inverse=True)
        for code, pattern in enumerate(patterns.T):
            proved = [skip for skip, is_proved in zip(skips, pattern, strict=True) if is_proved]
            among = np.all([variable.seen, *(skip.applies(self.known.T) for skip in proved)], axis=0)
            if proved and among.sum() >= _FEWEST_ROWS:
                unread = [t for t in self.unread(variable) if owners[t] not in [skip.column for skip in proved]]
                yield rows[codes.ravel() == code], unread, among
            else:
                yield rows[codes.ravel() == code], self.unread(variable), True

    def ordered(self, variables: Sequence[Variable]) -> list[Variable]:
        """Each question comes straight after its last gate."""
        found = list(variables)
        for skip in self.skips:
            for question in [each for each in found if skip.column in self.skips.encoding.owners[each.terms]]:
                gates = [each for each in found if each is not question and np.isin(each.terms, skip.terms).any()]
                if gates:
                    found.remove(question)
                    found.insert(found.index(gates[-1]) + 1, question)
        return found

    def moves(self, variable: Variable, chains: Chains, leading: Collection[int]) -> list[tuple[Indices, Partners]]:
        """The rows in which the variable is drawn, grouped by what follows it. `leading` terms follow no other."""
        rows, term = np.flatnonzero(variable.gaps), variable.terms[0]
        if variable.is_shared and chains.clusters is not None:
            return [(rows[np.unique(chains.clusters.codes[rows], return_index=True)[1]], {})]
        if term not in self.rules.terms or term not in self._free:
            return [(rows, {})]
        terms = self.rules.terms[np.isin(self.rules.terms, list(self._free))]
        states = np.isnan(self.known[terms]) * (2 - np.array([self._free[each].gaps for each in terms]))
        patterns, codes = np.unique(states[:, rows], axis=1, return_inverse=True)
        found: dict[tuple[tuple[int, float], ...], list[Indices]] = {}
        for code, pattern in enumerate(patterns.T):
            moves = self.rules.moves(np.isin(np.arange(len(self.known)), terms[pattern > 0]))
            mine = [] if moves[:, term].any() else [np.eye(len(self.known))[term]]
            mine += [move for move in moves if self._lead(move, moves, terms[pattern == 1], leading) == term]
            for move in mine:
                partners = tuple((t, move[t] / move[term]) for t in np.flatnonzero(move).tolist() if t != term)
                found.setdefault(partners, []).append(rows[codes.ravel() == code])
        return [(np.sort(np.concatenate(parts)), dict(partners)) for partners, parts in found.items()]

    def guards(self, variable: Variable, partners: Partners) -> list[Guard]:
        moved = [*variable.terms.tolist(), *partners]
        found: list[Guard] = [partial(self._asked, skip) for skip in self._gated_by(moved)]
        if np.isin(moved, self.rules.terms).any() and not variable.is_shared:
            found.append(lambda chains, cells: lambda offer, some: self._ruled(offer, list(partners)))
        if variable.is_partly_known:
            found.append(lambda chains, cells: lambda offer, some: _agreeing(variable, offer))
        return found

    def blank(self, chains: Chains) -> None:
        """Empty the questions that a chain's gates now rule out."""
        for skip in self.skips:
            cells = chains.cells(np.flatnonzero(self._undecided(skip) & ~self.answered[:, skip.column]))
            cells = cells[skip.ruled_out(Offer(chains, cells).table(skip.terms))]
            terms = np.flatnonzero(self.skips.encoding.owners == skip.column).tolist()
            chains.write(cells, {term: np.full(len(cells), np.nan) for term in terms})

    def open_gates(self, chains: Chains, rng: np.random.Generator) -> None:
        """Where a question has an answer, start its missing gates from those of other rows that have one."""
        for skip in self.skips:
            answered, gates = self.answered[:, skip.column], np.isnan(self.known)
            lenders = np.flatnonzero(answered & skip.applies(self.known.T))
            terms = [t for each in self.variables if np.isin(each.terms, skip.terms).any() for t in each.terms.tolist()]
            cells = chains.cells(np.flatnonzero(answered & self._undecided(skip)))
            for _ in range(_TRIES * bool(len(lenders))):
                cells = cells[skip.ruled_out(Offer(chains, cells).table(skip.terms))]
                rows, lent = cells % chains.shape[1], rng.choice(lenders, len(cells))
                changes = {t: chains.raw(t).take(np.where(gates[t, rows], lent, cells)) for t in terms}
                chains.write(cells, changes)

    def repair(self, chains: Chains, unlimited: Collection[int] = ()) -> None:
        """Make the rules hold exactly. The terms in `unlimited` keep only to the declared bounds."""
        if not self.rules:
            return
        limits, whole, gaps = self.rules.bounds.copy(), self.grid.copy(), np.zeros(self.known.shape, bool)
        for term, variable in self._free.items():
            gaps[term] = variable.gaps
            if variable.range is not None:
                whole[term] = whole[term] or (variable.is_two_valued and not (variable.choices % 1).any())
                limits[:, term] = limits[:, term] if term in unlimited else variable.range.firm
        cells = chains.cells(np.flatnonzero(gaps[self.rules.terms].any(axis=0)))
        table = Offer(chains, cells).table(self.rules.terms)
        drawn = gaps.T[cells % chains.shape[1]]
        table = np.where(drawn & (whole > 1), np.round(table * whole) / np.maximum(whole, 1), table)
        found = self.rules.repaired(table, drawn, limits, whole, chains.units.scale)
        chains.write(cells, {term: found[:, term] for term in self.rules.terms.tolist()})

    @cached_property
    def _free(self) -> dict[int, Variable]:
        """The variables that can move alone in a row."""
        return {int(each.terms[0]): each for each in self.variables if len(each.terms) == 1 and not each.is_shared}

    def _lead(self, move: Array, moves: Array, gaps: Indices, leading: Collection[int]) -> int | None:
        """The term that is drawn: one with few values, or a part rather than its total."""

        def order(term: int) -> tuple[bool | float, ...]:
            variable, is_own = self._free[term], np.count_nonzero(moves[:, term]) == 1
            is_whole = variable.range is None or variable.range.is_whole
            return (
                not is_own,
                term not in leading,
                not variable.is_lumpy,
                not is_whole,
                float(np.nanstd(variable.known)),
            )

        return min((term for term in gaps.tolist() if move[term]), key=order, default=None)

    def _gated_by(self, terms: Sequence[int]) -> list[Skip]:
        return [skip for skip in self.skips if np.isin(skip.terms, terms).any()]

    def _undecided(self, skip: Skip) -> Mask:
        return ~skip.applies(self.known.T) & ~skip.ruled_out(self.known.T)

    def _asked(self, skip: Skip, chains: Chains, cells: Indices) -> Likelihood:
        """An answer proves that its question applies. A blank counts against that, as far as blanks are rare."""
        undecided, answered = self._undecided(skip), self.answered[:, skip.column]
        applies = skip.applies(Offer(chains, chains.cells(np.flatnonzero(undecided))).table(skip.terms))
        applies = applies.reshape(chains.shape[0], -1)
        blanks = np.log(((applies & ~answered[undecided]).sum(axis=1) + 1) / (applies.sum(axis=1) + 1))

        def at(offer: Offer, some: Indices) -> Array:
            (owner, rows), is_out = np.divmod(offer.cells, chains.shape[1]), skip.ruled_out(offer.table(skip.terms))
            return np.where(answered[rows], IMPOSSIBLE * is_out, blanks[owner] * ~is_out)

        return at

    def _ruled(self, offer: Offer, partners: Sequence[int]) -> Array:
        table, broken = offer.table(self.rules.terms), np.zeros(len(offer.cells))
        for each in self.rules.comparisons:
            if not offer.changes.keys().isdisjoint(each.terms):
                size = sum(abs(float(weight)) * np.abs(table[:, t]) for t, weight in each.weights.items() if t >= 0)
                slack = each.slack(table)
                if each.sign == "==":
                    broken += np.abs(slack) > _ROUNDING * size
                else:
                    broken += slack <= 0 if each.sign == ">" else slack < -_ROUNDING * size
        for term in partners:
            limits = self._free[term].range
            low, high = self.rules.bounds[:, term] if limits is None else limits.firm
            broken += (table[:, term] < low) | (table[:, term] > high)
        return IMPOSSIBLE * broken


def _agreeing(variable: Variable, offer: Offer) -> Array:
    """A category must agree with those of its 0/1 columns that were observed."""
    known = variable.known[:, offer.cells % offer.chains.shape[1]]
    offered = np.array([offer.raw(term) for term in variable.terms.tolist()])
    return np.where((np.abs(known - offered) > 0).any(axis=0), IMPOSSIBLE, 0.0)
