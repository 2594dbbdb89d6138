"""Skip patterns: columns that apply only to the rows that meet a condition."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.imputation.constraints.breaches import Breaches
from rifle_cvx.imputation.constraints.comparisons import Comparison
from rifle_cvx.imputation.constraints.conditions import Among, Condition, ConditionReader, Junction, leaves, truth
from rifle_cvx.imputation.constraints.elimination import Elimination
from rifle_cvx.imputation.constraints.syntax import Formula, column_named
from rifle_cvx.preprocessing.encoding import Encoding


@dataclass(frozen=True, eq=False)
class Skip:
    """`column` is a position among the columns. The condition includes those of the columns that it reads."""

    column: int
    text: str
    condition: Condition

    @cached_property
    def terms(self) -> Indices:
        return np.array(sorted({term for leaf in leaves(self.condition) for term in leaf.terms}), dtype=np.intp)

    def applies(self, values: Array) -> Mask:
        """The rows that are known to meet the condition."""
        return truth(self.condition, values) == 1

    def ruled_out(self, values: Array) -> Mask:
        """The rows that are known not to. Where a gap decides, neither is true."""
        return truth(self.condition, values) == 0


@dataclass(frozen=True, eq=False)
class Skips:
    """Iterates over its skips, each after those that it reads. It is false if there are none.

    `answered` marks the cells that the table has, by column. Without it, a column with no terms counts as empty.
    """

    skips: tuple[Skip, ...]
    encoding: Encoding

    @classmethod
    def parse(cls, only_if: Mapping[Hashable, str] | None, encoding: Encoding) -> "Skips":
        texts = {column_named(name, encoding, "only_if"): text for name, text in skip_texts(only_if).items()}
        names = [column.name for column in encoding.columns]
        found: dict[int, Skip] = {}
        path: list[int] = []

        def condition_of(j: int) -> Condition | None:
            if j in path:
                circle = " needs ".join(repr(names[each]) for each in [*path[path.index(j) :], j])
                raise ValueError(f"only_if goes in a circle: {circle}")
            if j in texts and j not in found:
                path.append(j)
                text = f"`{texts[j]}`" if texts[j] in names else texts[j]
                formula = Formula(text, encoding, f"the condition {texts[j]!r} for {names[j]!r}")
                found[j] = Skip(j, texts[j], ConditionReader(formula, condition_of).read(formula.tree))
                path.pop()
            return found[j].condition if j in found else None

        for j in texts:
            condition_of(j)
        return cls(tuple(found.values()), encoding)

    def __iter__(self) -> Iterator[Skip]:
        return iter(self.skips)

    def __len__(self) -> int:
        return len(self.skips)

    @cached_property
    def terms(self) -> Indices:
        """Those that some condition reads."""
        return np.array(sorted({term for skip in self for term in skip.terms}), dtype=np.intp)

    def skipped(self, values: Array) -> Mask:
        """By column, the cells that are known not to apply. `Cells.written` takes it."""
        found = np.zeros((len(values), len(self.encoding.columns)), bool)
        for skip in self:
            found[:, skip.column] = skip.ruled_out(values)
        return found

    def blanked(self, values: Array, gaps: Mask | None = None) -> Array:
        """A copy with NaN in the cells that do not apply, or in those of them that are `gaps`."""
        skipped = self.skipped(values)[:, self.encoding.term_columns]
        return np.where(skipped if gaps is None else skipped & gaps, np.nan, values)

    def implied(self, values: Array, answered: Mask | None = None) -> Array:
        """A copy in which a missing gate is filled, where an answer leaves it only one value."""
        answered, values = self.answered(values) if answered is None else answered, values.copy()
        for skip in self:
            _imply(skip.condition, values, answered[:, skip.column] & (truth(skip.condition, values) == 0.5))
        return values

    def with_stand_ins(self, values: Array, answered: Mask) -> Array:
        """A gate's new level reads as a gap. Here it gets a level that every condition treats alike, if one exists."""
        tests = [leaf for skip in self for leaf in leaves(skip.condition) if isinstance(leaf, Among) and leaf.terms]
        for terms in {tuple(test.terms) for test in tests}:
            alike = np.all([test.allowed == test.allows_new for test in tests if tuple(test.terms) == terms], axis=0)
            new = np.flatnonzero(answered[:, self.encoding.term_columns[terms[0]]] & np.isnan(values[:, terms[0]]))
            if alike.any() and len(new):
                values = values.copy()
                values[np.ix_(new, np.array(terms))] = np.arange(1, len(alike)) == np.argmax(alike)
        return values

    def broken(self, values: Array, answered: Mask | None = None) -> list[str]:
        """Notes on the answers in rows where the question does not apply."""
        return self.breaches(values, answered).notes()

    def breaches(self, values: Array, answered: Mask | None = None) -> Breaches:
        wrong, found = (self.answered(values) if answered is None else answered) & self.skipped(values), {}
        for skip in self:
            name = self.encoding.columns[skip.column].name
            label = f"Left alone, because {name!r} has a value though it applies only if {skip.text!r}"
            found[label] = wrong[:, skip.column]
        return Breaches.of(found, len(values))

    def answered(self, values: Array) -> Mask:
        found = np.zeros((len(values), len(self.encoding.columns)), bool)
        found[:, self.encoding.term_columns] = ~np.isnan(values)
        return found


def skip_texts(only_if: Mapping[Hashable, str] | None) -> dict[Hashable, str]:
    only_if = {} if only_if is None else only_if
    if not isinstance(only_if, Mapping) or not all(isinstance(text, str) for text in only_if.values()):
        raise ValueError(f"only_if must map columns to conditions, as in {{'miles': 'owns_car'}}; got {only_if!r}")
    return {str(name): str(text) for name, text in only_if.items()}


def _imply(condition: Condition, values: Array, rows: Mask) -> None:
    """Fill, in place, what must be so for the condition to hold in these rows."""
    if isinstance(condition, Junction):
        possible = [truth(part, values) > 0 for part in condition.parts]
        forced = rows if condition.needs_all else rows & (np.sum(possible, axis=0) == 1)
        for part, own in zip(condition.parts, possible, strict=True):
            _imply(part, values, forced & own)
        return
    gaps = np.isnan(values[:, condition.terms])
    if isinstance(condition, Among) and condition.allowed.sum() == 1:
        values[np.ix_(np.flatnonzero(rows & gaps.any(axis=1)), np.array(condition.terms, dtype=np.intp))] = (
            condition.allowed[1:]
        )
    elif isinstance(condition, Comparison) and condition.sign == "==":
        for term, missing in zip(condition.terms, gaps.T, strict=True):
            alone = rows & missing & (gaps.sum(axis=1) == 1)
            values[alone] = Elimination([condition], [term]).completed(values[alone])
