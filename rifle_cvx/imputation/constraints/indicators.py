"""Detecting the sets of 0/1 columns that store one category (one-hot or dummy coding), and keeping them valid.

Candidates are greedy cliques in the graph that joins two columns if they are never 1 in the same row. Rare columns
may avoid each other by chance, so each member faces a one-sided Fisher's exact test. If it is 1 in a of n rows, and
the other members in b, then under independence they never meet with the hypergeometric probability

    p = (n − a)! (n − b)! / (n! (n − a − b)!).

The significance level has a Bonferroni correction for the number of pairs of columns.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes, name_list
from rifle_cvx.imputation.constraints.comparisons import Comparison, constant
from rifle_cvx.imputation.constraints.syntax import is_boolean
from rifle_cvx.preprocessing.encoding import Encoding

# The probability allowed, over the whole table, of taking unrelated columns for a set. It is small because a false set
# distorts imputed values that nobody asked to constrain.
_FAMILYWISE_ERROR_RATE = 1e-3
# With fewer complete rows, it may be luck that every one of them has a 1.
_ENOUGH_COMPLETE_ROWS = 30
# A set is exhaustive if every row has a 1 in it. Its columns' shares of 1s may then add up to less than 1 by this
# many standard errors, which chance seldom exceeds.
_MOST_STANDARD_ERRORS = 3
# A note lists this many columns, so that it shows all but the largest sets in full.
_MOST_NAMES_SHOWN = 60


@dataclass(frozen=True, eq=False)
class IndicatorSet:
    """Columns of which at most one is 1 in a row, and exactly one if `is_exact`.

    A term is `flipped` if it is 0 where its column is 1, as is the term of a boolean column that is mostly true.
    """

    terms: Indices
    flipped: Mask
    is_exact: bool

    def __post_init__(self) -> None:
        check_shapes(self, flipped=self.terms.shape)

    @cached_property
    def comparison(self) -> Comparison:
        """The set as an edit rule: the sum of its columns is 1, or at most 1."""
        weights = [Fraction(-1 if is_flipped else 1) for is_flipped in self.flipped]
        total = tuple(zip(self.terms.tolist(), weights, strict=True))
        sign = "==" if self.is_exact else ">="
        # A flipped column is 1 − term, and each of those 1s moves to the constant's side.
        return Comparison(constant(1 - int(self.flipped.sum())), sign, total)

    def members(self, values: Array) -> Array:
        """Return the set's columns as the table has them, with no flips."""
        return np.where(self.flipped, 1 - values[:, self.terms], values[:, self.terms])

    def with_members(self, values: Array, members: Array | Mask) -> Array:
        """Return a copy in which the set's columns are `members`."""
        values = values.copy()
        values[:, self.terms] = np.where(self.flipped, 1.0 - members, members)
        return values

    def possible(self, values: Array) -> Mask:
        """Tell for each row which members may be its 1, and in a last column whether it may have none."""
        members = self.members(values)
        has_no_one = ~(members == 1).any(axis=1, keepdims=True)
        may_be_one = (members == 1) | (np.isnan(members) & has_no_one)
        may_have_none = has_no_one & (not self.is_exact)
        return np.hstack([may_be_one, may_have_none])

    def deduced(self, values: Array) -> Array:
        """Return a copy with the missing members imputed in the rows whose category is certain."""
        members = self.members(values)
        possible = self.possible(values)
        is_certain = (possible.sum(axis=1) == 1) | (members == 1).any(axis=1)
        return self.with_members(values, np.where(np.isnan(members) & is_certain[:, None], possible[:, :-1], members))

    def with_most_probable(self, predicted: Array, missing: Mask) -> Array:
        """Return a copy with 0 or 1 in the missing members, for the most probable category that is possible."""
        members = self.members(predicted)
        possible = self.possible(np.where(missing, np.nan, predicted))
        probability_of_none = 1 - np.clip(members, 0, 1).sum(axis=1)
        scores = np.column_stack([members, probability_of_none])
        best = np.where(possible, scores, -np.inf).argmax(axis=1)
        is_chosen = (best[:, None] == np.arange(len(self.terms))) & possible[:, :-1]
        return self.with_members(predicted, np.where(missing[:, self.terms], is_chosen, members))

    def note(self, encoding: Encoding) -> str:
        """Tell the user that these columns are treated as a set."""
        names = [encoding.columns[column].name for column in encoding.term_columns[self.terms]]
        listing = name_list(names, most=_MOST_NAMES_SHOWN)
        quantity = "exactly" if self.is_exact else "at most"
        return f"Imputed as one category, with {quantity} one 1 in a row: {listing}."


class _CandidateSet(NamedTuple):
    """Positions among the 0/1 columns that passed the test together, and whether every row has a 1 in them."""

    positions: list[int]
    is_exhaustive: bool


def indicator_sets(values: Array, encoding: Encoding) -> list[IndicatorSet]:
    """Return disjoint sets of columns that are never 1 together, where chance is no explanation for it."""
    columns = [encoding.columns[position] for position in encoding.term_columns]
    flipped = np.array([is_boolean(column) and column.levels[0] is True for column in columns], dtype=bool)
    is_numeric = np.array([column.kind == "number" or is_boolean(column) for column in columns], dtype=bool)
    zeros = values == 0
    ones = values == 1
    is_binary = (zeros | ones | np.isnan(values)).all(axis=0) & zeros.any(axis=0) & ones.any(axis=0)
    terms = np.flatnonzero(is_numeric & is_binary)
    if len(terms) < 2:
        return []
    is_one = np.where(flipped, zeros, ones)[:, terms]
    observed = (zeros | ones)[:, terms]
    sets = []
    for candidate in _disjoint_sets(is_one, observed):
        set_terms = terms[candidate.positions]
        sets.append(IndicatorSet(set_terms, flipped[set_terms], candidate.is_exhaustive))
    return sorted(sets, key=lambda indicator_set: indicator_set.terms[0])


def _disjoint_sets(is_one: Mask, observed: Mask) -> list[_CandidateSet]:
    """Accept significant cliques, the exhaustive and then the large first, until the unused columns have no more."""
    n_columns = is_one.shape[1]
    ones_as_floats = is_one.astype(np.float32)
    # Each column has a 1, so the diagonal is false, and no column can join a clique twice.
    are_exclusive = ones_as_floats.T @ ones_as_floats == 0
    by_frequency = np.argsort(-is_one.sum(axis=0) / observed.sum(axis=0), kind="stable")
    n_pairs = n_columns * (n_columns - 1) / 2
    threshold = np.log(n_pairs / _FAMILYWISE_ERROR_RATE)

    is_unused = np.ones(n_columns, bool)
    accepted: list[_CandidateSet] = []
    while True:
        starts = by_frequency[is_unused[by_frequency]]
        cliques = dict.fromkeys(_greedy_clique(start, are_exclusive & is_unused, by_frequency) for start in starts)
        candidates = []
        for clique in cliques:
            members = _significant_members(list(clique), is_one, observed, threshold)
            if len(members) > 1:
                candidates.append(_CandidateSet(members, _is_exhaustive(is_one[:, members], observed[:, members])))
        if not candidates:
            return accepted
        candidates.sort(key=lambda candidate: (not candidate.is_exhaustive, -len(candidate.positions)))
        for candidate in candidates:
            if is_unused[candidate.positions].all():
                is_unused[candidate.positions] = False
                accepted.append(candidate)


def _greedy_clique(start: int, are_exclusive: Mask, by_frequency: Indices) -> tuple[int, ...]:
    """Return `start` and, the most frequent first, each column that is never 1 together with those before it."""
    members = [start]
    can_join = are_exclusive[start].copy()
    while can_join.any():
        newcomer = by_frequency[np.argmax(can_join[by_frequency])]
        members.append(newcomer)
        can_join &= are_exclusive[newcomer]
    return tuple(sorted(members))


def _significant_members(members: list[int], is_one: Mask, observed: Mask, threshold: float) -> list[int]:
    """Drop the members whose −log p is below the threshold, the weakest first, and return the rest."""
    while len(members) > 1:
        member_is_one = is_one[:, members]
        member_observed = observed[:, members]
        evidence = _minus_log_p_values(member_is_one, member_observed)
        if evidence.min() >= threshold:
            break
        # A rare level is not significant itself, but it is kept if another member is and the set is exhaustive.
        has_enough_rows = member_observed.all(axis=1).sum() >= _ENOUGH_COMPLETE_ROWS
        if has_enough_rows and evidence.max() >= threshold and _is_exhaustive(member_is_one, member_observed):
            break
        members.pop(int(np.argmin(evidence)))
    return members


def _minus_log_p_values(is_one: Mask, observed: Mask) -> Array:
    """Return −log p of the module's test for each column, over the rows where it and another are observed."""
    is_comparable = observed & (observed.sum(axis=1, keepdims=True) > 1)
    n = is_comparable.sum(axis=0)
    a = (is_comparable & is_one).sum(axis=0)
    b = (is_comparable & ~is_one)[is_one.any(axis=1)].sum(axis=0)
    return gammaln(n + 1) + gammaln(n - a - b + 1) - gammaln(n - a + 1) - gammaln(n - b + 1)


def _is_exhaustive(is_one: Mask, observed: Mask) -> bool:
    """Tell whether every complete row has a 1. If few rows are complete, the shares must also add up to about 1."""
    is_complete = observed.all(axis=1)
    shares = is_one.sum(axis=0) / observed.sum(axis=0)
    standard_error = np.sqrt(np.sum(shares * (1 - shares) / observed.sum(axis=0)))
    shares_add_up = shares.sum() >= 1 - _MOST_STANDARD_ERRORS * standard_error
    is_supported = is_complete.sum() >= _ENOUGH_COMPLETE_ROWS or shares_add_up
    return bool(is_supported and is_one[is_complete].any(axis=1).all())
