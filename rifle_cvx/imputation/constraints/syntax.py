"""Reading a rule or a condition. Python's parser makes the tree, and nothing is ever run."""

import ast
import difflib
import math
import re
import unicodedata
from fractions import Fraction
from itertools import pairwise

import numpy as np

from rifle_cvx._utils.checks import Mask, name_list
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.imputation.constraints.comparisons import ONE, Comparison, Sum, constant, times
from rifle_cvx.preprocessing.column_types import InputColumn
from rifle_cvx.preprocessing.encoding import Encoding

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[<>=!]=|&&?|\|\|?|[=≤≥≠~!#\n]|(?<![\w.])[^\W\d][\w.]*""")
_SPELLINGS = {"=": "==", "≤": "<=", "≥": ">=", "≠": "!=", "~": " not ", "!": " not ", "\n": " ", "#": "?"}
_SPELLINGS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_KEYWORDS = ("and", "or", "not", "in", "True", "False")
_SIGNS: dict[type, str] = {ast.Eq: "==", ast.NotEq: "!=", ast.GtE: ">=", ast.Gt: ">", ast.LtE: "<=", ast.Lt: "<"}
_SIGNS |= {ast.In: "in", ast.NotIn: "not in"}


def column_named(name: object, encoding: Encoding, subject: str) -> int:
    names = [column.name for column in encoding.columns]
    for spell in (str, lambda text: unicodedata.normalize("NFKC", str(text))):
        if spell(name) in (spelled := list(map(spell, names))):
            return spelled.index(spell(name))
    close = difflib.get_close_matches(str(name), names, 1)
    advice = f"did you mean {close[0]!r}?" if close else f"they are {name_list(names)}."
    if any(not each.isidentifier() and str(name) in each for each in names):
        advice += " Put a name with spaces or signs between backticks."
    raise ValueError(f"{subject} names {str(name)!r}, which is no column; {advice.removesuffix('.')}")


def is_boolean(column: InputColumn) -> bool:
    return bool(column.levels) and all(isinstance(level, bool) for level in column.levels)


def binary_terms(encoding: Encoding) -> Mask:
    """The terms whose mean and deviation are those of 0s and 1s."""
    mean, deviation = (each[: len(encoding.term_columns)] for each in (encoding.scaler.location, encoding.scaler.scale))
    share = np.clip(mean, 0, 1)
    return (mean == share) & np.isclose(deviation, np.sqrt(share * (1 - share)), rtol=1e-6, atol=0)


class Formula:
    """A text's tree, and its parts as sums of terms. `subject` is what an error calls it."""

    def __init__(self, text: str, encoding: Encoding, subject: str) -> None:
        self.text, self.encoding, self.subject = text, encoding, subject
        self._names: list[str] = []
        try:
            with ignored_warnings():
                self.tree = ast.parse(_TOKEN.sub(self._respelled, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.error("cannot be read; put a name with spaces or signs between backticks") from None

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.subject} {problem}")

    def column(self, node: ast.Name) -> int:
        return column_named(self.name(node), self.encoding, self.subject)

    def name(self, node: ast.Name) -> str:
        return self._names[int(node.id[1:])]

    def links(self, node: ast.Compare) -> list[tuple[ast.expr, str, ast.expr]]:
        """a < b <= c has two."""
        pairs = zip(pairwise([node.left, *node.comparators]), node.ops, strict=True)
        return [(left, _SIGNS[type(sign)], right) for (left, right), sign in pairs]

    def comparison(self, left: ast.expr, sign: str, right: ast.expr) -> Comparison:
        if "<" in sign:
            left, sign, right = right, sign.replace("<", ">"), left
        try:
            return Comparison(self._sum(left), sign, self._sum(right), self.text)
        except RecursionError:
            raise self.error("is too long; split it with columns of subtotals") from None

    def _respelled(self, match: re.Match[str]) -> str:
        """Each name becomes a numbered one, so that `class` and `Sepal.Length` need no backticks."""
        token = match.group()
        if token in _SPELLINGS or token in _KEYWORDS or token[0] in "'\"<>=!":
            return _SPELLINGS.get(token, token)
        self._names.append(token.strip("`"))
        return f" _{len(self._names) - 1} "

    def _sum(self, node: ast.expr) -> Sum:
        match node:
            case ast.Name():
                return self._number_in(self.column(node))
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300 and math.isfinite(number):
                return constant(Fraction(str(number + 0)))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return times(self._sum(node.operand), -1 if isinstance(node.op, ast.USub) else 1)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node.left) + times(self._sum(node.right), -1 if isinstance(node.op, ast.Sub) else 1)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return self._product(self._sum(node.left), self._sum(node.right), isinstance(node.op, ast.Div))
            case ast.Constant(value=str() as word):
                raise self.error(f"has the text {word!r} where a number belongs; backticks, not quotes, mark a name")
        raise self.error("is not linear: it may add and subtract columns, and multiply or divide them by numbers")

    def _product(self, left: Sum, right: Sum, divides: bool) -> Sum:
        for side, other in [(left, right)] if divides else [(left, right), (right, left)]:
            if all(term == ONE for term, _ in other):
                factor = sum((weight for _, weight in other), Fraction())
                if divides and not factor:
                    raise self.error("divides by zero")
                return times(side, 1 / factor if divides else factor)
        raise self.error(f"is not linear: it {'divides by a column' if divides else 'multiplies columns'}")

    def _number_in(self, j: int) -> Sum:
        column = self.encoding.columns[j]
        own = tuple((term, Fraction(1)) for term in np.flatnonzero(self.encoding.term_columns == j).tolist())
        if column.kind == "number":
            return own
        if is_boolean(column):
            return constant(1) + times(own, -1) if column.levels[0] else own
        held = "categories" if column.kind == "levels" else column.kind
        raise self.error(f"needs numbers, but column {column.name!r} holds {held}")
