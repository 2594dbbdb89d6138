"""A table's rules, skips and sets together, and the single fills that honour them all."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.imputation.constraints.breaches import Breaches
from rifle_cvx.imputation.constraints.comparisons import Comparison, constant
from rifle_cvx.imputation.constraints.conditions import Among, Leaf
from rifle_cvx.imputation.constraints.gates import demands, given_silence, silence_rates
from rifle_cvx.imputation.constraints.indicators import IndicatorSet, indicator_sets
from rifle_cvx.imputation.constraints.rules import Rules, rule_texts
from rifle_cvx.imputation.constraints.skips import Skips, skip_texts
from rifle_cvx.imputation.constraints.syntax import binary_terms
from rifle_cvx.imputation.single.domains import ColumnDomains, level_probabilities
from rifle_cvx.preprocessing.bounds import BoundsLike, read_bounds
from rifle_cvx.preprocessing.encoding import Encoding, encode
from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.inputs import sample_size


@dataclass(frozen=True, eq=False)
class Structure:
    """A model file holds the texts, which are parsed again when it opens. It is false if there is nothing to honour.

    `bounds` and `silence` (see `silence_rates`) are by column, as is the mask `answered` of the cells a table has.
    """

    encoding: Encoding
    texts: list[str]
    only_if: dict[Hashable, str]
    bounds: Array
    sets: list[IndicatorSet]
    silence: Array

    def __post_init__(self) -> None:
        check_shapes(self, silence=(len(self.encoding.columns),))
        if not np.isin(self._terms, np.arange(len(self.encoding.term_columns))).all():
            raise ValueError("a set of 0/1 columns names a term that the model lacks")

    @classmethod
    def declared(
        cls,
        encoding: Encoding,
        rules: str | Collection[str] | None,
        only_if: Mapping[Hashable, str] | None,
        bounds: BoundsLike | None,
    ) -> "Structure":
        ends = read_bounds({} if bounds is None else bounds, [each.name for each in encoding.columns], "column")
        return cls(encoding, rule_texts(rules), skip_texts(only_if), ends, [], np.ones(len(encoding.columns)))

    def fitted(self, tables: Blocks[Table], values: Blocks[Array], *, find_sets: bool) -> "Structure":
        low, high = self.bounds[:, self.encoding.term_columns]
        binary = binary_terms(self.encoding) & (low <= 0) & (high >= 1) & find_sets
        silence, size = self.silence, sample_size(len(binary))
        if self.skips:
            both = tables.map(lambda table: np.hstack(self.read(table)).astype(np.float64, copy=False)).sample(size)
            silence = silence_rates(self.skips, both[:, : len(binary)], both[:, len(binary) :] > 0)
        if binary.sum() < 2:
            return replace(self, silence=silence)
        sample = values.sample(size)
        if len(sample) < values.n_rows:
            # A set must not lose a level that is too rare for the sample.
            sample = np.vstack([sample, *values.results(partial(_examples, binary))])
        return replace(self, sets=indicator_sets(np.where(binary, sample, np.nan), self.encoding), silence=silence)

    def __bool__(self) -> bool:
        return bool(self.texts or self.only_if or self.sets)

    @cached_property
    def rules(self) -> Rules:
        return Rules.parse(self.texts, self.encoding, (self.bounds[0], self.bounds[1]))

    @cached_property
    def skips(self) -> Skips:
        return Skips.parse(self.only_if, self.encoding)

    def with_whole_gates(self, cells: ColumnDomains, values: Blocks[Array]) -> ColumnDomains:
        """A code of 0.7 would meet neither `== 0` nor `== 1`, so gates and sets are whole even in an array."""
        terms, whole = np.concatenate([self.skips.terms, *(each.terms for each in self.sets)]), cells.whole.copy()
        if len(terms):
            fractions = values.map_reduce(lambda block: np.sum(block[:, terms] % 1 > 0, axis=0))
            whole[self.encoding.term_columns[terms[fractions == 0]]] = True
        return replace(cells, whole=whole)

    def notes(self, tables: Blocks[Table], cells: ColumnDomains, places: Indices | None = None) -> list[str]:
        """`places` is as in `Breaches.notes`."""
        notes = [each.note(self.encoding) for each in self.sets]
        for skip in self.skips:
            notes.append(f"Filled only if {skip.text!r}: {self.encoding.columns[skip.column].name!r}.")
        for text in dict.fromkeys(
            each.text for each in self.rules.comparisons if not self._fillable(cells)[each.terms].all()
        ):
            notes.append(f"The rule {text!r} binds no row, because it reads a column that has no values.")
        if self.rules or self.skips:
            notes += tables.map_reduce(partial(self._breaches, cells=cells), Breaches.followed_by).notes(places)
        return notes

    def read(self, table: Table) -> tuple[Array, Mask]:
        """A table's values, and which cells it has."""
        needed = np.isin(np.arange(len(self.encoding.columns)), self.encoding.term_columns[self._terms])
        values, answered = (
            encode(self.encoding.columns, table, self.encoding.used | needed),
            np.asarray(pd.notna(table)),
        )
        return self.skips.with_stand_ins(values, answered), answered

    def _breaches(self, table: Table, cells: ColumnDomains) -> Breaches:
        values, answered = self.read(table)
        maybe_empty = self._maybe_skipped(self.known(values, answered)) | ~self._fillable(cells)
        found = self.rules.breaches(values, maybe_empty).found | self.skips.breaches(values, answered).found
        return Breaches(found, len(values))

    def cautions(self, filled: Table) -> list[str]:
        """What a filled table still breaks. No row is named, since the table may be one block of a file."""
        if not self.rules and not self.skips:
            return []
        with ignored_warnings():  # Of new levels, which the first reading reported.
            values, answered = self.read(filled)
        wrong = answered & self.skips.skipped(values)
        broken = dict.fromkeys(each.text for each in self.rules.comparisons if (each.margin(values) < 0).any())
        return [
            *(f"some rows break the rule {text!r}, and no fills of their gaps could meet it" for text in broken),
            *(
                f"{self.encoding.columns[skip.column].name!r} applies only if {skip.text!r}, but other rows have "
                "values too, which were left alone"
                for skip in self.skips
                if wrong[:, skip.column].any()
            ),
        ]

    def known(self, values: Array, answered: Mask) -> Array:
        """With the gaps filled that the row's other cells leave no choice about."""
        values = self.skips.implied(values, answered)
        for each in self.sets:
            values = each.deduced(values)
        # A cell that may turn out not to apply must not decide another.
        sure = ~(np.isnan(values) & self._maybe_skipped(values))[:, self.rules.terms].any(axis=1)
        values[sure] = self.rules.deduced(values[sure])
        return values

    def completed(self, known: Array, predicted: Array, answered: Mask, cells: ColumnDomains, grid: Array) -> Array:
        """The known values, and in their gaps the nearest to the predictions that honour everything.

        `grid` is as `ColumnDomains.grid` gives it. Cells that do not apply have values too, for `ColumnDomains.written` to leave out.
        """
        gaps, owners = np.isnan(known), self.encoding.term_columns
        chances, limits = np.where(gaps, predicted, known), cells.limits[:, owners]
        values = self._settled(chances, known, cells, {})
        chances = given_silence(self.skips, self.silence, chances, values, gaps, answered)
        needs = demands(self.skips, known, self._settled(chances, known, cells, {}), answered, limits)
        values = self._settled(chances, known, cells, needs)
        empty = gaps & ~self._fillable(cells)
        # The rules come alone last, for the rows in which they cannot all be met with an open gate.
        for some in [needs, {}][: 1 + bool(needs)]:
            rules, binding = self._all_comparisons(values, some)
            skipped, scale = ~answered[:, owners] & self._skipped(values), self.encoding.scaler.scale[: len(owners)]
            # A repair may open a gate, and so bring in the rules on the cells behind it.
            while True:
                found = rules.repaired(
                    np.where(skipped | empty, np.nan, values), gaps, limits, grid[owners], scale, binding
                )
                values = np.where(np.isnan(found), values, found)
                if not (opened := skipped & ~self._skipped(values)).any():
                    break
                skipped &= ~opened
        return values

    @property
    def _terms(self) -> Indices:
        return np.concatenate([self.rules.terms, self.skips.terms, *(each.terms for each in self.sets)])

    def _fillable(self, cells: ColumnDomains) -> Mask:
        return cells.imputable[self.encoding.term_columns]

    def _skipped(self, values: Array) -> Mask:
        return self.skips.skipped(values)[:, self.encoding.term_columns]

    def _maybe_skipped(self, values: Array) -> Mask:
        found = np.zeros(values.shape, bool)
        for skip in self.skips:
            found[:, self.encoding.term_columns == skip.column] = ~skip.applies(values)[:, None]
        return found

    def _settled(self, chances: Array, known: Array, cells: ColumnDomains, needs: dict[Leaf, Mask]) -> Array:
        """Each gap within its column's limits, each set valid, and each gate at its likeliest possible level."""
        gaps, owners = np.isnan(known), self.encoding.term_columns
        values = np.where(gaps, cells.clip_and_round(chances, self.encoding), known)
        for each in self.sets:
            values = each.with_members(values, each.members(each.chosen(chances, gaps)))
        for j in np.unique(owners[np.concatenate([self.skips.terms, self.rules.terms])]):
            if self.encoding.columns[j].levels:
                terms = np.flatnonzero(owners == j).tolist()
                scores = level_probabilities(values[:, terms])
                for leaf, rows in needs.items():
                    if isinstance(leaf, Among) and leaf.terms == terms:
                        scores[np.ix_(rows & gaps[:, terms[0]], ~leaf.allowed)] = -np.inf
                values[:, terms] = np.eye(len(terms) + 1)[scores.argmax(axis=1), 1:]
        return values

    def _all_comparisons(self, values: Array, needs: dict[Leaf, Mask]) -> tuple[Rules, Mask]:
        """The rules, with what a repair must not undo or leave undone, and the rows that each of them binds."""
        binding = dict.fromkeys(self.rules.comparisons, np.ones(len(values), bool))
        bounds = self.rules.bounds.copy()
        for leaf, rows in needs.items():
            if isinstance(leaf, Comparison):
                binding[leaf] = rows
            elif len(leaf.terms) == 1 and leaf.allowed.sum() == 1:
                binding[Comparison(((leaf.terms[0], Fraction(1)),), "==", constant(int(leaf.allowed[1])))] = rows
        for each in self.sets:
            binding[each.comparison] = each.comparison.holds(values)
            bounds[:, each.terms] = [[0], [1]]
        rows_bound = np.column_stack([np.empty((len(values), 0), bool), *binding.values()])
        return Rules(tuple(binding), bounds, self.encoding), rows_bound


def _examples(terms: Mask, values: Array) -> Array:
    """A row with a 0 and a row with a 1 in each of these terms."""
    return values[np.unique([np.argmax(values[:, terms] == value, axis=0) for value in (0, 1)])]
