"""A formula as terms made of factors, each of which knows its columns."""

import ast
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass

import patsy

from rifle_cvx.formulas.factors import Factor, FormulaError
from rifle_cvx.formulas.spelling import for_patsy


@dataclass(frozen=True)
class ParsedFormula:
    """`text` is in patsy's spelling. `left` and `right` are the terms on each side of the tilde."""

    text: str
    left: list[patsy.Term]
    right: list[patsy.Term]

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors on both sides, in order."""
        return list(dict.fromkeys(factor for term in [*self.left, *self.right] for factor in term.factors))

    @property
    def columns(self) -> list[Hashable]:
        """The columns that it reads anywhere."""
        return list(dict.fromkeys(column for factor in self.factors for column in factor.columns))


def parse_formula(
    text: str, columns: Iterable[Hashable], indicators: Collection[Hashable], scope: Mapping[str, object]
) -> ParsedFormula:
    """Read a formula in patsy's spelling or in R's.

    Parameters
    ----------
    text : str
        The formula.
    columns : iterable
        The labels of the table's columns.
    indicators : collection
        Those of them that hold only truth values, or 0 and 1. Between these, ^ and | are logical operators.
    scope : mapping
        The caller's functions and variables.

    Raises
    ------
    FormulaError
        If it cannot be parsed, has a random effect, or names something that is neither a column nor in scope.
    """
    labels = list(columns)
    by_name: dict[Hashable, Hashable] = {str(label): label for label in labels}
    by_name |= {label: label for label in labels}
    spelled = for_patsy(text, set(map(str, labels)), set(map(str, indicators)))
    try:
        description = patsy.ModelDesc.from_formula(spelled)
    except patsy.PatsyError as error:
        raise FormulaError(f"cannot use the formula {text!r}: {error.message}") from error

    factors = {}
    for term in [*description.lhs_termlist, *description.rhs_termlist]:
        for factor in term.factors:
            try:
                factors[factor] = Factor(factor.code, by_name, scope)
            except SyntaxError:
                raise FormulaError(f"cannot use the formula {text!r}: {factor.code!r} is no term") from None
    if any(_is_random_effect(factor, indicators) for factor in factors.values()):
        raise FormulaError(
            f"{text!r} has a random effect, which is not fitted here. Give clusters as groups=, or as --groups"
        )

    def resolved(terms: list[patsy.Term]) -> list[patsy.Term]:
        return [patsy.Term([factors[factor] for factor in term.factors]) for term in terms]

    return ParsedFormula(spelled, resolved(description.lhs_termlist), resolved(description.rhs_termlist))


def _is_random_effect(factor: Factor, indicators: Collection[Hashable]) -> bool:
    """Say whether a factor is lme4's (1 | school), which Python would take for a bitwise or."""
    tree = factor.tree
    if not (isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)):
        return False
    columns = [factor.column_at(tree.left), factor.column_at(tree.right)]
    has_other_column = any(column is not None and column not in indicators for column in columns)
    return isinstance(tree.left, ast.Constant) or has_other_column
