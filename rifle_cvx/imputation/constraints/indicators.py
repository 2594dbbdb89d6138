"""Finding the sets of 0/1 columns that store one category."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes, name_list
from rifle_cvx.imputation.constraints.comparisons import Comparison, constant
from rifle_cvx.imputation.constraints.syntax import is_boolean
from rifle_cvx.preprocessing.encoding import Encoding

# The chance allowed, over the whole table, of taking unrelated columns for a set.
_FALSE_ALARM = 1e-3
_ENOUGH_COMPLETE_ROWS = 30


@dataclass(frozen=True, eq=False)
class IndicatorSet:
    """At most one of these terms is on in a row, and exactly one if `is_exact`.

    A term is `flipped` if it is on at 0, as that of a boolean column that is mostly true is.
    """

    terms: Indices
    flipped: Mask
    is_exact: bool

    def __post_init__(self) -> None:
        check_shapes(self, flipped=self.terms.shape)

    @cached_property
    def comparison(self) -> Comparison:
        """The set as a rule."""
        total = tuple(zip(self.terms.tolist(), map(Fraction, np.where(self.flipped, -1, 1).tolist()), strict=True))
        return Comparison(constant(1 - int(self.flipped.sum())), "==" if self.is_exact else ">=", total)

    def members(self, values: Array) -> Array:
        """The set's columns as the table has them."""
        return np.where(self.flipped, 1 - values[:, self.terms], values[:, self.terms])

    def with_members(self, values: Array, members: Array | Mask) -> Array:
        values = values.copy()
        values[:, self.terms] = np.where(self.flipped, 1.0 - members, members)
        return values

    def possible(self, values: Array) -> Mask:
        """For each row, which members its observed cells allow to be the one, and last whether none may be."""
        members = self.members(values)
        undecided = ~(members == 1).any(axis=1, keepdims=True)
        return np.hstack([(members == 1) | (np.isnan(members) & undecided), undecided & (not self.is_exact)])

    def deduced(self, values: Array) -> Array:
        """A copy with the gaps filled in the rows that have only one possibility."""
        members, possible = self.members(values), self.possible(values)
        known = (possible.sum(axis=1) == 1) | (members == 1).any(axis=1)
        return self.with_members(values, np.where(np.isnan(members) & known[:, None], possible[:, :-1], members))

    def chosen(self, chances: Array, gaps: Mask) -> Array:
        """A copy with 0 or 1 in the gaps, so that the likeliest possible member is the one."""
        members, possible = self.members(chances), self.possible(np.where(gaps, np.nan, chances))
        scores = np.column_stack([members, 1 - np.clip(members, 0, 1).sum(axis=1)])
        best = np.where(possible, scores, -np.inf).argmax(axis=1)
        picked = (best[:, None] == np.arange(len(self.terms))) & possible[:, :-1]
        return self.with_members(chances, np.where(gaps[:, self.terms], picked, members))

    def note(self, encoding: Encoding) -> str:
        names = name_list([encoding.columns[j].name for j in encoding.term_columns[self.terms]], most=60)
        return f"Filled as one category, with {'exactly' if self.is_exact else 'at most'} one 1 in a row: {names}."


def indicator_sets(values: Array, encoding: Encoding) -> list[IndicatorSet]:
    """Disjoint sets of columns that are never 1 together, where independent columns would hardly have managed it."""
    columns = [encoding.columns[j] for j in encoding.term_columns]
    flipped = np.array([is_boolean(each) and each.levels[0] is True for each in columns], dtype=bool)
    eligible = np.array([each.kind == "number" or is_boolean(each) for each in columns], dtype=bool)
    zeros, ones = values == 0, values == 1
    terms = np.flatnonzero(
        eligible & (zeros | ones | np.isnan(values)).all(axis=0) & zeros.any(axis=0) & ones.any(axis=0)
    )
    if len(terms) < 2:
        return []
    on, seen = np.where(flipped, zeros, ones)[:, terms], (zeros | ones)[:, terms]
    counts = on.astype(np.float32)
    apart, order = counts.T @ counts == 0, np.argsort(-on.sum(axis=0) / seen.sum(axis=0), kind="stable")
    needed = np.log(len(terms) * (len(terms) - 1) / 2 / _FALSE_ALARM)
    free = np.ones(len(terms), bool)
    found: list[IndicatorSet] = []
    while True:
        cliques = dict.fromkeys(_clique(seed, apart & free, order) for seed in order[free[order]])
        sets = [each for clique in cliques if len(each := _convincing(list(clique), on, seen, needed)) > 1]
        if not sets:
            return sorted(found, key=lambda each: each.terms[0])
        exact = [_is_exact(on[:, each], seen[:, each]) for each in sets]
        for is_exact, members in sorted(zip(exact, sets, strict=True), key=lambda x: (not x[0], -len(x[1]))):
            if free[members].all():
                free[members] = False
                found.append(IndicatorSet(terms[members], flipped[terms[members]], is_exact))


def _clique(seed: int, apart: Mask, order: Indices) -> tuple[int, ...]:
    """The seed and, the most frequent first, each column that is never on with those before it."""
    members, allowed = [seed], apart[seed].copy()
    while allowed.any():
        members.append(order[np.argmax(allowed[order])])
        allowed &= apart[members[-1]]
    return tuple(sorted(members))


def _convincing(members: list[int], on: Mask, seen: Mask, needed: float) -> list[int]:
    """What remains when the members that may avoid the rest by chance are dropped, the weakest first."""
    while len(members) > 1:
        own, known = on[:, members], seen[:, members]
        shared = known & (known.sum(axis=1, keepdims=True) > 1)
        n, ours, theirs = shared.sum(axis=0), (shared & own).sum(axis=0), (shared & ~own)[own.any(axis=1)].sum(axis=0)
        # Minus the log of the hypergeometric chance that a member's 1s miss all the others'.
        surprise = gammaln(n + 1) + gammaln(n - ours - theirs + 1) - gammaln(n - ours + 1) - gammaln(n - theirs + 1)
        # A rare level proves little itself, but it is just what the other columns lack.
        completes = known.all(axis=1).sum() >= _ENOUGH_COMPLETE_ROWS and _is_exact(own, known)
        if surprise.min() >= needed or (completes and surprise.max() >= needed):
            break
        members.pop(int(np.argmin(surprise)))
    return members


def _is_exact(on: Mask, seen: Mask) -> bool:
    """No complete row lacks a 1. If few rows are complete, the columns' shares must also add up to about 1."""
    complete, shares = seen.all(axis=1), on.sum(axis=0) / seen.sum(axis=0)
    error = np.sqrt(np.sum(shares * (1 - shares) / seen.sum(axis=0)))
    is_supported = complete.sum() >= _ENOUGH_COMPLETE_ROWS or shares.sum() >= 1 - 3 * error
    return bool(is_supported and on[complete].any(axis=1).all())
