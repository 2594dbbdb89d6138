"""Parsing the text of an edit rule or a condition. Python's parser makes the syntax tree, and nothing is ever run."""

import ast
import difflib
import math
import re
import unicodedata
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Mask, name_list
from rifle_cvx._utils.warning_filters import ignored_warnings
from rifle_cvx.imputation.constraints.comparisons import CONSTANT_TERM, Comparison, LinearSum, constant, scaled
from rifle_cvx.preprocessing.column_types import InputColumn
from rifle_cvx.preprocessing.encoding import Encoding

_TOKEN = re.compile(
    r"""
    '[^']*' | "[^"]*"            # a level in quotes
    | `[^`]*`                    # a name in backticks
    | [<>=!]= | &&? | \|\|?      # operators that may have two characters
    | [=≤≥≠~!\#\n]               # single characters that Python would misread
    | (?<![\w.])[^\W\d][\w.]*    # a keyword or a name, but not the exponent of a number
    """,
    re.VERBOSE,
)
_PYTHON_SPELLINGS = {
    "=": "==",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "~": " not ",
    "!": " not ",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "\n": " ",
    # This forces a syntax error, where Python would drop the rest of the rule as a comment.
    "#": "?",
}
_KEYWORDS = ("and", "or", "not", "in", "True", "False")
_SIGNS: dict[type, str] = {
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.GtE: ">=",
    ast.Gt: ">",
    ast.LtE: "<=",
    ast.Lt: "<",
    ast.In: "in",
    ast.NotIn: "not in",
}
# Numbers in a rule stay below this, which leaves their sums room before they overflow.
_LARGEST_CONSTANT = 1e300
# A standard deviation may differ from that of 0s and 1s by this share, which is rounding error.
_BINARY_TOLERANCE = 1e-6


def column_named(name: object, encoding: Encoding, subject: str) -> int:
    """Return the position of the column with this name, or raise a ValueError that starts with `subject`."""
    wanted = str(name)
    names = [column.name for column in encoding.columns]
    if wanted in names:
        return names.index(wanted)
    # Unicode has several encodings of some letters.
    normalised_names = [unicodedata.normalize("NFKC", known) for known in names]
    normalised = unicodedata.normalize("NFKC", wanted)
    if normalised in normalised_names:
        return normalised_names.index(normalised)
    close = difflib.get_close_matches(wanted, names, 1)
    advice = f"did you mean {close[0]!r}?" if close else f"they are {name_list(names)}."
    if any(not known.isidentifier() and wanted in known for known in names):
        advice += " Put a name with spaces or signs between backticks."
    raise ValueError(f"{subject} names {wanted!r}, which is no column; {advice.removesuffix('.')}")


def is_boolean(column: InputColumn) -> bool:
    """Tell whether a column's levels are True and False, or one of them."""
    return bool(column.levels) and all(isinstance(level, bool) for level in column.levels)


def binary_terms(encoding: Encoding) -> Mask:
    """Tell which terms have the moments of a Bernoulli variable: a mean p in [0, 1], and a variance p·(1 − p)."""
    n_terms = len(encoding.term_columns)
    mean = encoding.scaler.location[:n_terms]
    standard_deviation = encoding.scaler.scale[:n_terms]
    p = np.clip(mean, 0, 1)
    return (mean == p) & np.isclose(standard_deviation, np.sqrt(p * (1 - p)), rtol=_BINARY_TOLERANCE, atol=0)


class ParsedRelation(NamedTuple):
    """Two expressions and the sign between them."""

    left: ast.expr
    sign: str
    right: ast.expr


class ConstraintText:
    """A rule or condition with its syntax `tree`, whose parts it turns into columns and linear comparisons.

    `subject` is what an error message calls it.
    """

    def __init__(self, text: str, encoding: Encoding, subject: str) -> None:
        self.text = text
        self.encoding = encoding
        self.subject = subject
        self._names: list[str] = []
        python_source = _TOKEN.sub(self._python_token, text).strip()
        try:
            with ignored_warnings():
                self.tree = ast.parse(python_source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.error("cannot be read; put a name with spaces or signs between backticks") from None

    def error(self, problem: str) -> ValueError:
        """Return an error that says what is wrong with this text."""
        return ValueError(f"{self.subject} {problem}")

    def column(self, node: ast.Name) -> int:
        """Return the position of the column that a placeholder in the tree stands for."""
        name = self._names[int(node.id.removeprefix("_"))]
        return column_named(name, self.encoding, self.subject)

    def relations(self, node: ast.Compare) -> list[ParsedRelation]:
        """Split a chain such as a < b <= c into a < b and b <= c."""
        operands = pairwise([node.left, *node.comparators])
        signs = [_SIGNS[type(operator)] for operator in node.ops]
        return [ParsedRelation(left, sign, right) for (left, right), sign in zip(operands, signs, strict=True)]

    def comparison(self, left: ast.expr, sign: str, right: ast.expr) -> Comparison:
        """Return a relation as a linear comparison, with the greater side on the left."""
        if "<" in sign:
            left, right = right, left
            sign = sign.replace("<", ">")
        try:
            return Comparison(self._linear_sum(left), sign, self._linear_sum(right), self.text)
        except RecursionError:
            raise self.error("is too long; split it with columns of subtotals") from None

    def _python_token(self, match: re.Match[str]) -> str:
        """Spell a token as Python does.

        Each name becomes a numbered placeholder, so that `class` and `Sepal.Length` need no backticks.
        """
        token = match.group()
        if token in _PYTHON_SPELLINGS:
            return _PYTHON_SPELLINGS[token]
        is_level_or_sign = token[0] in "'\"<>=!"
        if is_level_or_sign or token in _KEYWORDS:
            return token
        self._names.append(token.strip("`"))
        return f" _{len(self._names) - 1} "

    def _linear_sum(self, node: ast.expr) -> LinearSum:
        """Return an expression as a sum of terms, and refuse it if it is not linear."""
        match node:
            case ast.Name():
                return self._column_as_sum(self.column(node))
            case ast.Constant(value=int() | float() as n) if abs(n) < _LARGEST_CONSTANT and math.isfinite(n):
                # Adding 0 turns True into 1, and going through the text makes 0.1 exactly a tenth.
                return constant(Fraction(str(n + 0)))
            case ast.UnaryOp(op=ast.UAdd()):
                return self._linear_sum(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return scaled(self._linear_sum(node.operand), -1)
            case ast.BinOp(op=ast.Add()):
                return self._linear_sum(node.left) + self._linear_sum(node.right)
            case ast.BinOp(op=ast.Sub()):
                return self._linear_sum(node.left) + scaled(self._linear_sum(node.right), -1)
            case ast.BinOp(op=ast.Mult()):
                return self._product(self._linear_sum(node.left), self._linear_sum(node.right))
            case ast.BinOp(op=ast.Div()):
                return self._quotient(self._linear_sum(node.left), self._linear_sum(node.right))
            case ast.Constant(value=str() as word):
                raise self.error(f"has the text {word!r} where a number belongs; backticks, not quotes, mark a name")
        raise self.error("is not linear: it may add and subtract columns, and multiply or divide them by numbers")

    def _product(self, left: LinearSum, right: LinearSum) -> LinearSum:
        for multiplicand, multiplier in ((left, right), (right, left)):
            factor = _constant_value(multiplier)
            if factor is not None:
                return scaled(multiplicand, factor)
        raise self.error("is not linear: it multiplies columns")

    def _quotient(self, numerator: LinearSum, denominator: LinearSum) -> LinearSum:
        divisor = _constant_value(denominator)
        if divisor is None:
            raise self.error("is not linear: it divides by a column")
        if divisor == 0:
            raise self.error("divides by zero")
        return scaled(numerator, 1 / divisor)

    def _column_as_sum(self, position: int) -> LinearSum:
        """Return the value of a numeric or boolean column in terms of its encoding."""
        column = self.encoding.columns[position]
        terms = np.flatnonzero(self.encoding.term_columns == position).tolist()
        encoded = tuple((term, Fraction(1)) for term in terms)
        if column.kind == "number":
            return encoded
        if is_boolean(column):
            # If the reference level is True, the term indicates False.
            return constant(1) + scaled(encoded, -1) if column.levels[0] else encoded
        contents = "categories" if column.kind == "levels" else column.kind
        raise self.error(f"needs numbers, but column {column.name!r} holds {contents}")


def _constant_value(linear_sum: LinearSum) -> Fraction | None:
    """Return the value of a sum that reads no column, and otherwise None."""
    if any(term != CONSTANT_TERM for term, _ in linear_sum):
        return None
    return sum((weight for _, weight in linear_sum), Fraction())
