"""The conditions of skip patterns, in Kleene's three-valued logic.

A condition is a tree of "and" and "or" in negation normal form: De Morgan's laws push every "not" into the leaves. A
leaf is a linear comparison or a test of a categorical column's level. In a row, a condition is false (0), true (1), or
unknown (½) because it depends on a missing value. "And" is then the minimum, and "or" the maximum.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rifle_cvx._utils.checks import Array, Mask, name_list
from rifle_cvx.imputation.constraints.comparisons import Comparison
from rifle_cvx.imputation.constraints.syntax import ConstraintText, binary_terms, is_boolean
from rifle_cvx.imputation.single.domains import level_probabilities
from rifle_cvx.preprocessing.column_types import InputColumn, level_label

FALSE = 0.0
UNKNOWN = 0.5
TRUE = 1.0

_YES_WORDS = {"yes", "y", "true", "t", "1"}
_NO_WORDS = {"no", "n", "false", "f", "0"}
_NEGATED_SIGNS = {"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">", "in": "not in", "not in": "in"}
_ORDER_OPERATORS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True, eq=False)
class LevelTest:
    """The test that the categorical column with these terms has one of the `allowed` levels.

    `allowed` has an entry for each level, the reference first, and so one more than `terms`. `allows_new` tells whether
    a level that the training data lacked passes.
    """

    terms: list[int]
    allowed: Mask
    allows_new: bool

    def probability(self, values: Array) -> Array:
        """Return the probability of an allowed level in each row, or NaN where the column is missing."""
        indicators = values[:, self.terms]
        nan_if_missing = 0 * indicators.sum(axis=1)
        return level_probabilities(indicators)[:, self.allowed].sum(axis=1) + nan_if_missing


@dataclass(frozen=True, eq=False)
class Junction:
    """The conjunction of its parts if `needs_all`, and otherwise their disjunction."""

    needs_all: bool
    parts: tuple["Condition", ...]


Leaf: TypeAlias = LevelTest | Comparison
Condition: TypeAlias = Leaf | Junction


def truth_value(condition: Condition, values: Array) -> Array:
    """Return `TRUE`, `FALSE` or `UNKNOWN` for each row."""
    if isinstance(condition, Junction):
        parts = [truth_value(part, values) for part in condition.parts]
        return np.min(parts, axis=0) if condition.needs_all else np.max(parts, axis=0)
    # A test of levels holds if the allowed ones have probability ½ or more. For a known level that is 0 or 1.
    margin = condition.probability(values) - 0.5 if isinstance(condition, LevelTest) else condition.margin(values)
    return np.where(np.isnan(margin), UNKNOWN, margin >= 0)


def leaves(condition: Condition) -> list[Leaf]:
    """Return the condition's distinct leaves, from left to right."""
    if isinstance(condition, Junction):
        return list(dict.fromkeys(leaf for part in condition.parts for leaf in leaves(part)))
    return [condition]


@dataclass(frozen=True)
class ConditionReader:
    """A translator from the syntax tree of `source` to a condition.

    `condition_of` gives the condition under which a column itself applies, if it has one.
    """

    source: ConstraintText
    condition_of: Callable[[int], Condition | None]

    def read(self, node: ast.expr, negated: bool = False) -> Condition:
        """Return the condition that a node states, or its negation."""
        match node:
            case ast.BoolOp():
                parts = tuple(self.read(part, negated) for part in node.values)
                return Junction(needs_all=isinstance(node.op, ast.And) != negated, parts=parts)
            case ast.UnaryOp(op=ast.Not()):
                return self.read(node.operand, not negated)
            case ast.Name():
                return self._only_where_applicable(self._yes_no_test(node, negated), node)
            case ast.Compare():
                tests = []
                for left, sign, right in self.source.relations(node):
                    test = self._relation_test(left, _NEGATED_SIGNS[sign] if negated else sign, right)
                    tests.append(self._only_where_applicable(test, left, right))
                return Junction(needs_all=not negated, parts=tuple(tests))
        raise self.source.error("must be a yes/no column, or comparisons joined by and, or and not")

    def _only_where_applicable(self, test: Condition, *operands: ast.expr) -> Condition:
        """Add the conditions of the columns that a test reads, so that a test of a skipped question is false."""
        names = [node for operand in operands for node in ast.walk(operand) if isinstance(node, ast.Name)]
        conditions = [self.condition_of(self.source.column(name)) for name in names]
        prerequisites = [condition for condition in conditions if condition is not None]
        return Junction(needs_all=True, parts=(test, *prerequisites)) if prerequisites else test

    def _yes_no_test(self, name: ast.Name, negated: bool) -> Condition:
        """Read a bare column name as the test that the column says yes."""
        encoding = self.source.encoding
        position = self.source.column(name)
        column = encoding.columns[position]
        words = [level_label(level).strip().lower() for level in column.levels]
        if words and _YES_WORDS.union(_NO_WORDS).issuperset(words):
            # A new level is neither yes nor no, so it fails the test and its negation alike.
            return self._level_test(position, [(word in _YES_WORDS) != negated for word in words], allows_new=False)
        if column.kind == "number" and binary_terms(encoding)[encoding.term_columns == position].all():
            return self.source.comparison(name, "==", ast.Constant(0 if negated else 1))
        example = f"{column.name} == {column.levels[0]!r}" if column.levels else f"{column.name} > 0"
        raise self.source.error(f"needs yes/no, true/false or 1/0 in {column.name!r}; or compare it, as in {example}")

    def _relation_test(self, left: ast.expr, sign: str, right: ast.expr) -> Condition:
        """Read one relation. "In" becomes a disjunction of "==", and "not in" a conjunction of "!="."""
        options = [right]
        if sign in ("in", "not in"):
            if not isinstance(right, ast.Tuple | ast.List | ast.Set) or not right.elts:
                raise self.source.error("needs a list after 'in', as in region in ['north', 'east']")
            sign = "==" if sign == "in" else "!="
            options = right.elts
        tests = tuple(self._simple_test(left, sign, option) for option in options)
        return Junction(needs_all=sign == "!=", parts=tests)

    def _simple_test(self, left: ast.expr, sign: str, right: ast.expr) -> Condition:
        """Read a relation as a test of levels if either side is a categorical column, and otherwise as linear."""
        mirrored_sign = sign.translate(str.maketrans("<>", "><"))
        for subject, subject_sign, other in ((left, sign, right), (right, mirrored_sign, left)):
            if not isinstance(subject, ast.Name):
                continue
            position = self.source.column(subject)
            column = self.source.encoding.columns[position]
            # A boolean column counts as a number, unless it is compared with a constant.
            if column.levels and (not is_boolean(column) or isinstance(other, ast.Constant)):
                allowed = self._allowed_levels(column, subject_sign, other)
                return self._level_test(position, allowed, allows_new=sign == "!=")
        if sign == "!=":
            above = self.source.comparison(left, ">", right)
            below = self.source.comparison(left, "<", right)
            return Junction(needs_all=False, parts=(above, below))
        return self.source.comparison(left, sign, right)

    def _allowed_levels(self, column: InputColumn, sign: str, literal: ast.expr) -> list[bool]:
        """Tell for each of the column's levels whether `level sign literal` is true."""
        wanted = self._literal_value(column, literal)
        if sign in _ORDER_OPERATORS:
            if any(not isinstance(value, int | float) for value in (wanted, *column.levels)):
                raise self.source.error(f"orders the categories of {column.name!r}; list them, with 'in'")
            return [_ORDER_OPERATORS[sign](level, wanted) for level in column.levels]  # type: ignore[arg-type]
        matches = [level == wanted or level_label(level) == level_label(wanted) for level in column.levels]
        if not any(matches) and not is_boolean(column):
            levels = name_list(column.levels)
            raise self.source.error(f"names {wanted!r}, which is no level of {column.name!r}; they are {levels}")
        if isinstance(wanted, str) and is_boolean(column) and wanted not in ("True", "False"):
            raise self.source.error(f"compares {column.name!r} with {wanted!r}, but it holds True and False")
        return [is_match == (sign == "==") for is_match in matches]

    def _literal_value(self, column: InputColumn, literal: ast.expr) -> object:
        """Return the constant with which a categorical column is compared."""
        match literal:
            case ast.Constant(value=value):
                return value
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
                return -number
        raise self.source.error(f"must compare {column.name!r} with a level in quotes: {name_list(column.levels)}")

    def _level_test(self, position: int, allowed: list[bool], *, allows_new: bool) -> LevelTest:
        terms = np.flatnonzero(self.source.encoding.term_columns == position).tolist()
        return LevelTest(terms, np.array(allowed), allows_new)
