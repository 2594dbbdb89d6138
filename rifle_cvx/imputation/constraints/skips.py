"""Skip patterns: follow-up questions that apply only to the rows that meet a condition on some filter questions.

A cell that does not apply is structurally missing, and stays empty.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.imputation.constraints.comparisons import Comparison
from rifle_cvx.imputation.constraints.conditions import (
    FALSE,
    TRUE,
    UNKNOWN,
    Condition,
    ConditionReader,
    Junction,
    LevelTest,
    leaves,
    truth_value,
)
from rifle_cvx.imputation.constraints.elimination import Elimination
from rifle_cvx.imputation.constraints.syntax import ConstraintText, column_named
from rifle_cvx.imputation.constraints.violations import ConstraintViolations
from rifle_cvx.preprocessing.encoding import Encoding


@dataclass(frozen=True, eq=False)
class SkipPattern:
    """The position of a follow-up column, and the condition under which it applies.

    `text` is the condition as the user wrote it. `condition` also includes the conditions of the columns that it reads.
    """

    column: int
    text: str
    condition: Condition

    @cached_property
    def terms(self) -> Indices:
        """The terms that the condition reads."""
        return np.array(sorted({term for leaf in leaves(self.condition) for term in leaf.terms}), dtype=np.intp)

    def applies(self, values: Array) -> Mask:
        """Return the rows that are known to meet the condition."""
        return truth_value(self.condition, values) == TRUE

    def ruled_out(self, values: Array) -> Mask:
        """Return the rows that are known to fail the condition, and not those in which it is unknown."""
        return truth_value(self.condition, values) == FALSE


@dataclass(frozen=True, eq=False)
class SkipPatterns:
    """A table's skip patterns, each listed after those of the columns that it reads.

    As a truth value, it is false if there are none. A method that is not given `answered` takes it from the values,
    and a column with no terms then counts as empty.
    """

    skips: tuple[SkipPattern, ...]
    encoding: Encoding

    @classmethod
    def parse(cls, only_if: Mapping[Hashable, str] | None, encoding: Encoding) -> "SkipPatterns":
        """Read the user's conditions in topological order, by depth-first search, and refuse circular ones."""
        texts = {column_named(name, encoding, "only_if"): text for name, text in skip_texts(only_if).items()}
        names = [column.name for column in encoding.columns]
        parsed: dict[int, SkipPattern] = {}
        in_progress: list[int] = []

        def condition_of(column: int) -> Condition | None:
            if column in in_progress:
                cycle = [*in_progress[in_progress.index(column) :], column]
                chain = " needs ".join(repr(names[member]) for member in cycle)
                raise ValueError(f"only_if goes in a circle: {chain}")
            if column not in texts:
                return None
            if column not in parsed:
                in_progress.append(column)
                text = texts[column]
                # A condition that is just a column's name needs no backticks, whatever its spelling.
                quoted = f"`{text}`" if text in names else text
                source = ConstraintText(quoted, encoding, f"the condition {text!r} for {names[column]!r}")
                parsed[column] = SkipPattern(column, text, ConditionReader(source, condition_of).read(source.tree))
                in_progress.pop()
            return parsed[column].condition

        for follow_up in texts:
            condition_of(follow_up)
        return cls(tuple(parsed.values()), encoding)

    def __iter__(self) -> Iterator[SkipPattern]:
        return iter(self.skips)

    def __len__(self) -> int:
        return len(self.skips)

    @cached_property
    def terms(self) -> Indices:
        """The terms that some condition reads."""
        return np.array(sorted({term for skip in self for term in skip.terms}), dtype=np.intp)

    def skipped(self, values: Array) -> Mask:
        """Return, by column, the cells that are known not to apply."""
        is_skipped = np.zeros((len(values), len(self.encoding.columns)), bool)
        for skip in self:
            is_skipped[:, skip.column] = skip.ruled_out(values)
        return is_skipped

    def blanked(self, values: Array, among: Mask | None = None) -> Array:
        """Return a copy with NaN in the cells that do not apply, or in those of them that are `among` the given."""
        is_skipped = self.skipped(values)[:, self.encoding.term_columns]
        return np.where(is_skipped if among is None else is_skipped & among, np.nan, values)

    def implied(self, values: Array, answered: Mask | None = None) -> Array:
        """Return a copy in which a missing filter is imputed where an answered follow-up leaves it only one value."""
        if answered is None:
            answered = self.answered(values)
        values = values.copy()
        for skip in self:
            is_undecided = truth_value(skip.condition, values) == UNKNOWN
            _impute_implied(skip.condition, values, answered[:, skip.column] & is_undecided)
        return values

    def with_new_levels_replaced(self, values: Array, answered: Mask) -> Array:
        """Replace a filter's new level by a known one that every condition treats alike, if there is one.

        A level that the training data lacked is encoded as missing, and would otherwise leave the conditions unknown.
        """
        all_leaves = [leaf for skip in self for leaf in leaves(skip.condition)]
        tests = [leaf for leaf in all_leaves if isinstance(leaf, LevelTest) and leaf.terms]
        for terms in {tuple(test.terms) for test in tests}:
            column_tests = [test for test in tests if tuple(test.terms) == terms]
            acts_like_new = np.all([test.allowed == test.allows_new for test in column_tests], axis=0)
            column = self.encoding.term_columns[terms[0]]
            new_rows = np.flatnonzero(answered[:, column] & np.isnan(values[:, terms[0]]))
            if acts_like_new.any() and len(new_rows):
                # The first level is the reference, which has no indicator.
                indicators = np.arange(1, len(acts_like_new)) == np.argmax(acts_like_new)
                values = values.copy()
                values[np.ix_(new_rows, np.array(terms))] = indicators
        return values

    def violation_notes(self, values: Array, answered: Mask | None = None) -> list[str]:
        """Return notes on the rows that answer a question that does not apply to them."""
        if answered is None:
            answered = self.answered(values)
        return ConstraintViolations.from_masks(self.violating_rows(values, answered), len(values)).notes()

    def violating_rows(self, values: Array, answered: Mask) -> dict[str, Mask]:
        """Return, by description, the rows that answer a question that does not apply to them."""
        masks = {}
        for skip in self:
            name = self.encoding.columns[skip.column].name
            description = f"Left alone, because {name!r} has a value though it applies only if {skip.text!r}"
            masks[description] = answered[:, skip.column] & skip.ruled_out(values)
        return masks

    def answered(self, values: Array) -> Mask:
        """Return, by column, the cells whose terms have values."""
        is_answered = np.zeros((len(values), len(self.encoding.columns)), bool)
        is_answered[:, self.encoding.term_columns] = ~np.isnan(values)
        return is_answered


def skip_texts(only_if: Mapping[Hashable, str] | None) -> dict[Hashable, str]:
    """Check the argument `only_if`, and return it as a dict of plain strings."""
    if only_if is None:
        return {}
    if not isinstance(only_if, Mapping) or not all(isinstance(text, str) for text in only_if.values()):
        raise ValueError(f"only_if must map columns to conditions, as in {{'miles': 'owns_car'}}; got {only_if!r}")
    return {str(name): str(text) for name, text in only_if.items()}


def _impute_implied(condition: Condition, values: Array, rows: Mask) -> None:
    """Impute, in place, the missing values that have only one way to make the condition hold in these rows."""
    if isinstance(condition, Junction):
        can_hold = [truth_value(part, values) != FALSE for part in condition.parts]
        # An "or" forces a part only where all its other parts are false.
        is_forced = rows if condition.needs_all else rows & (np.sum(can_hold, axis=0) == 1)
        for part, part_can_hold in zip(condition.parts, can_hold, strict=True):
            _impute_implied(part, values, is_forced & part_can_hold)
        return
    missing = np.isnan(values[:, condition.terms])
    if isinstance(condition, LevelTest) and condition.allowed.sum() == 1:
        missing_rows = np.flatnonzero(rows & missing.any(axis=1))
        # The one allowed level's indicators. The first level is the reference, which has none.
        values[np.ix_(missing_rows, np.array(condition.terms, dtype=np.intp))] = condition.allowed[1:]
    elif isinstance(condition, Comparison) and condition.sign == "==":
        for term, is_missing in zip(condition.terms, missing.T, strict=True):
            is_sole_unknown = rows & is_missing & (missing.sum(axis=1) == 1)
            values[is_sole_unknown] = Elimination([condition], [term]).completed(values[is_sole_unknown])
