"""A table's edit rules, skip patterns and indicator sets together, and single imputation that meets them all.

Imputation has two stages. Deductive imputation (`TableConstraints.known`) finds the missing values that the constraints
leave no choice about. A model then predicts the rest, and `TableConstraints.completed` adjusts its predictions as
little as it can.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.imputation.constraints.comparisons import Comparison, constant
from rifle_cvx.imputation.constraints.conditions import Leaf, LevelTest
from rifle_cvx.imputation.constraints.filter_questions import nonresponse_rates, required_tests, update_for_nonresponse
from rifle_cvx.imputation.constraints.indicators import IndicatorSet, indicator_sets
from rifle_cvx.imputation.constraints.rules import EditRules, rule_texts
from rifle_cvx.imputation.constraints.skips import SkipPatterns, skip_texts
from rifle_cvx.imputation.constraints.syntax import binary_terms
from rifle_cvx.imputation.constraints.violations import ConstraintViolations
from rifle_cvx.imputation.single.domains import ColumnDomains, level_probabilities
from rifle_cvx.preprocessing.bounds import BoundsLike, read_bounds
from rifle_cvx.preprocessing.encoding import Encoding, encode
from rifle_cvx.preprocessing.frames import Table
from rifle_cvx.preprocessing.inputs import sample_size


@dataclass(frozen=True, eq=False)
class TableConstraints:
    """All the constraints on a table's rows. As a truth value, it is false if there are none.

    `texts` are the edit rules and `only_if` the skip patterns, as the user wrote them. A model file stores these, and
    they are parsed again when it is loaded. The user's `bounds` and the `nonresponse_rates`, which `filter_questions`
    defines, are by column.
    """

    encoding: Encoding
    texts: list[str]
    only_if: dict[Hashable, str]
    bounds: Array
    sets: list[IndicatorSet]
    nonresponse_rates: Array

    def __post_init__(self) -> None:
        check_shapes(self, nonresponse_rates=(len(self.encoding.columns),))
        if not np.isin(self._constrained_terms, np.arange(len(self.encoding.term_columns))).all():
            raise ValueError("a set of 0/1 columns names a term that the model lacks")

    @classmethod
    def declared(
        cls,
        encoding: Encoding,
        rules: str | Collection[str] | None,
        only_if: Mapping[Hashable, str] | None,
        bounds: BoundsLike | None,
    ) -> "TableConstraints":
        """Return the constraints that the user declared, with nothing yet learned from the data."""
        names = [column.name for column in encoding.columns]
        column_bounds = read_bounds({} if bounds is None else bounds, names, "column")
        # There are no indicator sets yet, and a nonresponse rate of 1 makes an empty follow-up no evidence.
        return cls(encoding, rule_texts(rules), skip_texts(only_if), column_bounds, [], np.ones(len(names)))

    def fitted(self, tables: Blocks[Table], values: Blocks[Array], *, find_sets: bool) -> "TableConstraints":
        """Return a copy with the nonresponse rates, and if `find_sets` the indicator sets, of a sample of the rows."""
        low, high = self.bounds[:, self.encoding.term_columns]
        is_candidate = binary_terms(self.encoding) & (low <= 0) & (high >= 1)
        n_sampled = sample_size(len(is_candidate))
        rates = self._sample_nonresponse_rates(tables, n_sampled) if self.skips else self.nonresponse_rates
        if not find_sets or is_candidate.sum() < 2:
            return replace(self, nonresponse_rates=rates)
        sample = values.sample(n_sampled)
        if len(sample) < values.n_rows:
            # A set must not lose a level that is too rare for the sample.
            sample = np.vstack([sample, *values.results(partial(_rows_with_both_values, is_candidate))])
        detected = indicator_sets(np.where(is_candidate, sample, np.nan), self.encoding)
        return replace(self, sets=detected, nonresponse_rates=rates)

    def __bool__(self) -> bool:
        return bool(self.texts or self.only_if or self.sets)

    @cached_property
    def rules(self) -> EditRules:
        """The parsed edit rules."""
        low, high = self.bounds
        return EditRules.parse(self.texts, self.encoding, (low, high))

    @cached_property
    def skips(self) -> SkipPatterns:
        """The parsed skip patterns."""
        return SkipPatterns.parse(self.only_if, self.encoding)

    def with_whole_filters(self, domains: ColumnDomains, values: Blocks[Array]) -> ColumnDomains:
        """Return domains in which filter questions and indicators take whole numbers, if all their observed values do.

        This holds even if the table is an array of floats, because a code of 0.7 would meet neither `== 0` nor `== 1`.
        """
        terms = np.concatenate([self.skips.terms, *self._terms_by_set])
        whole = domains.whole.copy()
        if len(terms):
            n_fractional = values.map_reduce(lambda block: np.sum(block[:, terms] % 1 > 0, axis=0))
            whole[self.encoding.term_columns[terms[n_fractional == 0]]] = True
        return replace(domains, whole=whole)

    def notes(self, tables: Blocks[Table], domains: ColumnDomains, row_positions: Indices | None = None) -> list[str]:
        """Describe the constraints, and the training rows that violate them.

        `row_positions` has each row's position in the user's table, if some rows were left out.
        """
        notes = [indicator_set.note(self.encoding) for indicator_set in self.sets]
        for skip in self.skips:
            notes.append(f"Imputed only if {skip.text!r}: {self.encoding.columns[skip.column].name!r}.")
        is_imputable = self._imputable_terms(domains)
        idle_texts = [rule.text for rule in self.rules.comparisons if not is_imputable[rule.terms].all()]
        for text in dict.fromkeys(idle_texts):
            notes.append(f"The rule {text!r} binds no row, because it reads a column that has no values.")
        if self.rules or self.skips:
            violations = tables.map_reduce(partial(self._violations, domains=domains), ConstraintViolations.followed_by)
            notes += violations.notes(row_positions)
        return notes

    def read(self, table: Table) -> tuple[Array, Mask]:
        """Return a table's values by term, and the mask of its answered cells by column."""
        constrained_columns = self.encoding.term_columns[self._constrained_terms]
        is_constrained = np.isin(np.arange(len(self.encoding.columns)), constrained_columns)
        values = encode(self.encoding.columns, table, self.encoding.used | is_constrained)
        answered = np.asarray(pd.notna(table))
        return self.skips.with_new_levels_replaced(values, answered), answered

    def violation_warnings(self, imputed: Table) -> list[str]:
        """Describe what an imputed table still violates. No row is named, since it may be one block of a file."""
        if not self.rules and not self.skips:
            return []
        # The first reading of the table has already warned of new levels.
        with ignored_warnings():
            values, answered = self.read(imputed)
        messages = []
        violated_texts = [rule.text for rule in self.rules.comparisons if (rule.margin(values) < 0).any()]
        for text in dict.fromkeys(violated_texts):
            messages.append(f"some rows break the rule {text!r}, and no imputed values could meet it")
        is_inapplicable_answer = answered & self.skips.skipped(values)
        for skip in self.skips:
            if is_inapplicable_answer[:, skip.column].any():
                name = self.encoding.columns[skip.column].name
                messages.append(
                    f"{name!r} applies only if {skip.text!r}, but other rows have values too, which were left alone"
                )
        return messages

    def known(self, values: Array, answered: Mask) -> Array:
        """Return a copy with the missing values that follow from the row's other values (deductive imputation)."""
        values = self.skips.implied(values, answered)
        for indicator_set in self.sets:
            values = indicator_set.deduced(values)
        # A cell that may turn out not to apply must not decide another.
        may_stay_empty = np.isnan(values) & self._maybe_skipped_terms(values)
        is_safe = ~may_stay_empty[:, self.rules.terms].any(axis=1)
        values[is_safe] = self.rules.deduced(values[is_safe])
        return values

    def completed(self, known: Array, predicted: Array, answered: Mask, domains: ColumnDomains, grid: Array) -> Array:
        """Return the known values, and for the missing ones the nearest to the predictions that meet all constraints.

        `grid` is by column, as from `ColumnDomains.steps_per_unit`. Cells that do not apply get values too, which
        `ColumnDomains.write_imputed` leaves out.
        """
        missing = np.isnan(known)
        limits = domains.limits[:, self.encoding.term_columns]
        predicted = np.where(missing, predicted, known)

        # The follow-ups inform the filter questions: first the empty follow-ups, then the answered ones. Each of the
        # two steps needs provisional `values`, so the predictions are rounded before each, and again at the end.
        values = self._round_to_domains(predicted, known, domains, {})
        predicted = update_for_nonresponse(self.skips, self.nonresponse_rates, predicted, values, missing, answered)
        values = self._round_to_domains(predicted, known, domains, {})
        required = required_tests(self.skips, known, values, answered, limits)
        values = self._round_to_domains(predicted, known, domains, required)

        if required:
            values = self._repair(values, missing, answered, domains, grid, required)
        # A last repair leaves the required tests out, for the rows that cannot meet both them and the rules.
        return self._repair(values, missing, answered, domains, grid, {})

    @property
    def _terms_by_set(self) -> list[Indices]:
        return [indicator_set.terms for indicator_set in self.sets]

    @property
    def _constrained_terms(self) -> Indices:
        return np.concatenate([self.rules.terms, self.skips.terms, *self._terms_by_set])

    def _imputable_terms(self, domains: ColumnDomains) -> Mask:
        return domains.imputable[self.encoding.term_columns]

    def _skipped_terms(self, values: Array) -> Mask:
        """Return, by term, the cells that are known not to apply."""
        return self.skips.skipped(values)[:, self.encoding.term_columns]

    def _maybe_skipped_terms(self, values: Array) -> Mask:
        """Return, by term, the cells that are not known to apply."""
        maybe_skipped = np.zeros(values.shape, bool)
        for skip in self.skips:
            maybe_skipped[:, self.encoding.term_columns == skip.column] = ~skip.applies(values)[:, None]
        return maybe_skipped

    def _sample_nonresponse_rates(self, tables: Blocks[Table], n_sampled: int) -> Array:
        """Estimate the follow-ups' nonresponse rates from a sample of the rows."""
        # The values and the mask are joined, so that the same rows are sampled from both.
        joined = tables.map(lambda table: np.hstack(self.read(table)).astype(np.float64, copy=False))
        values, answered = np.hsplit(joined.sample(n_sampled), [len(self.encoding.term_columns)])
        return nonresponse_rates(self.skips, values, answered > 0)

    def _violations(self, table: Table, domains: ColumnDomains) -> ConstraintViolations:
        """Count the violations of rules and skip patterns in one block of rows."""
        values, answered = self.read(table)
        may_stay_empty = self._maybe_skipped_terms(self.known(values, answered)) | ~self._imputable_terms(domains)
        masks = self.rules.violating_rows(values, may_stay_empty) | self.skips.violating_rows(values, answered)
        return ConstraintViolations.from_masks(masks, len(values))

    def _round_to_domains(
        self, predicted: Array, known: Array, domains: ColumnDomains, required: dict[Leaf, Mask]
    ) -> Array:
        """Turn predictions into values that their columns can take.

        Numbers come within their limits, and indicator sets become valid. A categorical column that a constraint reads
        gets the most probable of the levels that pass the `required` tests.
        """
        missing = np.isnan(known)
        term_columns = self.encoding.term_columns
        values = np.where(missing, domains.clip_and_round(predicted, self.encoding), known)
        for indicator_set in self.sets:
            chosen = indicator_set.with_most_probable(predicted, missing)
            values = indicator_set.with_members(values, indicator_set.members(chosen))
        for column in np.unique(term_columns[np.concatenate([self.skips.terms, self.rules.terms])]):
            if not self.encoding.columns[column].levels:
                continue
            terms = np.flatnonzero(term_columns == column).tolist()
            scores = level_probabilities(values[:, terms])
            for test, rows in required.items():
                if isinstance(test, LevelTest) and test.terms == terms:
                    scores[np.ix_(rows & missing[:, terms[0]], ~test.allowed)] = -np.inf
            # The first level is the reference, which has no indicator.
            values[:, terms] = np.eye(len(terms) + 1)[scores.argmax(axis=1), 1:]
        return values

    def _repair(
        self,
        values: Array,
        missing: Mask,
        answered: Mask,
        domains: ColumnDomains,
        grid: Array,
        required: dict[Leaf, Mask],
    ) -> Array:
        """Move the imputed values to meet the rules and the `required` tests, in the cells that apply."""
        term_columns = self.encoding.term_columns
        limits = domains.limits[:, term_columns]
        scale = self.encoding.scaler.scale[: len(term_columns)]
        rules, binding = self._extended_rules(values, required)
        stays_empty = missing & ~self._imputable_terms(domains)
        skipped = ~answered[:, term_columns] & self._skipped_terms(values)
        # A repair may make a follow-up apply, and so bring in the rules that read it.
        while True:
            applicable = np.where(skipped | stays_empty, np.nan, values)
            repaired = rules.repaired(applicable, missing, limits, grid[term_columns], scale, binding)
            values = np.where(np.isnan(repaired), values, repaired)
            newly_applicable = skipped & ~self._skipped_terms(values)
            if not newly_applicable.any():
                return values
            skipped &= ~newly_applicable

    def _extended_rules(self, values: Array, required: dict[Leaf, Mask]) -> tuple[EditRules, Mask]:
        """Return the rules with the required tests and indicator sets added, and the rows that each comparison binds.

        Of the tests of levels, only those that fix a two-level column can be added as a comparison.
        """
        bound_rows = dict.fromkeys(self.rules.comparisons, np.ones(len(values), bool))
        bounds = self.rules.bounds.copy()
        for test, rows in required.items():
            if isinstance(test, Comparison):
                bound_rows[test] = rows
            elif len(test.terms) == 1 and test.allowed.sum() == 1:
                indicator = ((test.terms[0], Fraction(1)),)
                bound_rows[Comparison(indicator, "==", constant(int(test.allowed[1])))] = rows
        for indicator_set in self.sets:
            # A set binds the rows that meet it now, so that a repair keeps it valid there.
            bound_rows[indicator_set.comparison] = indicator_set.comparison.holds(values)
            bounds[:, indicator_set.terms] = [[0], [1]]
        no_columns = np.empty((len(values), 0), bool)
        binding = np.column_stack([no_columns, *bound_rows.values()])
        return EditRules(tuple(bound_rows), bounds, self.encoding), binding


def _rows_with_both_values(terms: Mask, values: Array) -> Array:
    """Return, for each of these terms, the first row with a 0 and the first with a 1, or row 0 if there is none."""
    first_rows = [np.argmax(values[:, terms] == value, axis=0) for value in (0, 1)]
    return values[np.unique(first_rows)]
