"""Conditions on a row, as a tree of "all" and "any" over comparisons and levels. Negations sit in the leaves."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rifle_cvx._utils.checks import Array, Mask, name_list
from rifle_cvx.imputation.constraints.comparisons import Comparison
from rifle_cvx.imputation.constraints.syntax import Formula, binary_terms, is_boolean
from rifle_cvx.imputation.single.domains import level_probabilities
from rifle_cvx.preprocessing.column_types import InputColumn, level_label

_YES, _NO = {"yes", "y", "true", "t", "1"}, {"no", "n", "false", "f", "0"}
_OPPOSITES = {"==": "!=", "<": ">=", ">": "<=", "in": "not in"}
_OPPOSITES |= {other: sign for sign, other in _OPPOSITES.items()}
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True, eq=False)
class Among:
    """The column with these terms has one of the `allowed` levels. `allows_new` is for those that the fit lacked."""

    terms: list[int]
    allowed: Mask
    allows_new: bool

    def chance(self, values: Array) -> Array:
        return level_probabilities(values[:, self.terms])[:, self.allowed].sum(axis=1) + 0 * values[:, self.terms].sum(
            axis=1
        )


@dataclass(frozen=True, eq=False)
class Junction:
    needs_all: bool
    parts: tuple["Condition", ...]


Leaf: TypeAlias = Among | Comparison
Condition: TypeAlias = Leaf | Junction


def truth(condition: Condition, values: Array) -> Array:
    """1 where it holds, 0 where it does not, and ½ where that depends on a gap."""
    if isinstance(condition, Junction):
        return (np.min if condition.needs_all else np.max)([truth(part, values) for part in condition.parts], axis=0)
    margin = condition.chance(values) - 0.5 if isinstance(condition, Among) else condition.margin(values)
    return np.where(np.isnan(margin), 0.5, margin >= 0)


def leaves(condition: Condition) -> list[Leaf]:
    if isinstance(condition, Junction):
        return list(dict.fromkeys(leaf for part in condition.parts for leaf in leaves(part)))
    return [condition]


@dataclass(frozen=True)
class ConditionReader:
    """`asked` gives a column's own condition, if it has one: a test of a cell that does not apply is false."""

    formula: Formula
    asked: Callable[[int], Condition | None]

    def read(self, node: ast.expr, negated: bool = False) -> Condition:
        match node:
            case ast.BoolOp():
                parts = tuple(self.read(part, negated) for part in node.values)
                return Junction(isinstance(node.op, ast.And) != negated, parts)
            case ast.UnaryOp(op=ast.Not()):
                return self.read(node.operand, not negated)
            case ast.Name():
                return self._guarded(self._gate(node, negated), node)
            case ast.Compare():
                links = [(a, _OPPOSITES[sign] if negated else sign, b) for a, sign, b in self.formula.links(node)]
                return Junction(not negated, tuple(self._guarded(self._test(*each), *each[::2]) for each in links))
        raise self.formula.error("must be a yes/no column, or comparisons joined by and, or and not")

    def _guarded(self, test: Condition, *nodes: ast.expr) -> Condition:
        names = [each for node in nodes for each in ast.walk(node) if isinstance(each, ast.Name)]
        guards = [guard for name in names if (guard := self.asked(self.formula.column(name)))]
        return Junction(True, (test, *guards)) if guards else test

    def _gate(self, node: ast.Name, negated: bool) -> Condition:
        encoding, j = self.formula.encoding, self.formula.column(node)
        column = encoding.columns[j]
        words = [level_label(level).strip().lower() for level in column.levels]
        if words and _YES.union(_NO).issuperset(words):
            return self._among(j, [(word in _YES) != negated for word in words], False)
        if column.kind == "number" and binary_terms(encoding)[encoding.term_columns == j].all():
            return self.formula.comparison(node, "==", ast.Constant(int(not negated)))
        example = f"{column.name} == {column.levels[0]!r}" if column.levels else f"{column.name} > 0"
        raise self.formula.error(f"needs yes/no, true/false or 1/0 in {column.name!r}; or compare it, as in {example}")

    def _test(self, left: ast.expr, sign: str, right: ast.expr) -> Condition:
        options = [right]
        if sign.endswith("in"):
            if not isinstance(right, ast.Tuple | ast.List | ast.Set) or not right.elts:
                raise self.formula.error("needs a list after 'in', as in region in ['north', 'east']")
            sign, options = "==" if sign == "in" else "!=", right.elts
        return Junction(sign == "!=", tuple(self._single(left, sign, option) for option in options))

    def _single(self, left: ast.expr, sign: str, right: ast.expr) -> Condition:
        mirrored = sign.translate(str.maketrans("<>", "><"))
        for name, facing, other in ((left, sign, right), (right, mirrored, left)):
            if isinstance(name, ast.Name):
                column = self.formula.encoding.columns[j := self.formula.column(name)]
                if column.levels and (not is_boolean(column) or isinstance(other, ast.Constant)):
                    return self._among(j, self._allowed(column, facing, other), sign == "!=")
        if sign == "!=":
            return Junction(False, tuple(self.formula.comparison(left, side, right) for side in "><"))
        return self.formula.comparison(left, sign, right)

    def _allowed(self, column: InputColumn, sign: str, node: ast.expr) -> list[bool]:
        match node:
            case ast.Constant(value=value):
                wanted: object = value
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
                wanted = -number
            case _:
                raise self.formula.error(
                    f"must compare {column.name!r} with a level in quotes: {name_list(column.levels)}"
                )
        if sign in _ORDERS:
            if any(not isinstance(each, int | float) for each in (wanted, *column.levels)):
                raise self.formula.error(f"orders the categories of {column.name!r}; list them, with 'in'")
            return [_ORDERS[sign](level, wanted) for level in column.levels]  # type: ignore[arg-type]
        same = [level == wanted or level_label(level) == level_label(wanted) for level in column.levels]
        if not any(same) and not is_boolean(column):
            levels = name_list(column.levels)
            raise self.formula.error(f"names {wanted!r}, which is no level of {column.name!r}; they are {levels}")
        if isinstance(wanted, str) and is_boolean(column) and wanted not in ("True", "False"):
            raise self.formula.error(f"compares {column.name!r} with {wanted!r}, but it holds True and False")
        return [each == (sign == "==") for each in same]

    def _among(self, j: int, allowed: list[bool], allows_new: bool) -> Among:
        return Among(np.flatnonzero(self.formula.encoding.term_columns == j).tolist(), np.array(allowed), allows_new)
