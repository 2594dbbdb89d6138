"""Linear hypotheses written as text, such as "a = 0, I(x^2) = b"."""

import ast
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from patsy import DesignInfo, LinearConstraint

from rifle_cvx.formulas.tokens import is_word_character, tokenize


class _Piece(NamedTuple):
    """A token's canonical spelling, and where it ends in the text. From `_term_at`, `form` is a whole term's name."""

    form: str
    end: int


def parse_hypotheses(text: str, positions: Mapping[str, int]) -> LinearConstraint:
    """Read hypotheses about the parameters whose `positions` are given by name.

    A term may be typed as it is printed, or as a formula may spell it. The text is never evaluated.
    """
    forms = _forms(positions)
    # Each term becomes a placeholder such as <2>, for its position, and patsy reads the arithmetic around them.
    rewritten = ""
    start = 0
    while token := next(tokenize(text, start), None):
        rewritten += text[start : token.start]
        if term := _term_at(text, token.start, forms):
            rewritten += f"<{positions[term.form]}>"
            start = term.end
        elif token.kind == "symbol" or token.text[0] in "0123456789.":
            rewritten += token.text
            start = token.end
        else:
            raise ValueError(f"{token.text!r} begins no term")
    placeholders = [f"<{position}>" for position in np.unique(list(positions.values()))]
    return DesignInfo(placeholders).linear_constraint(rewritten)


def find_term(text: str, names: Iterable[str]) -> str | None:
    """Return the name of the term that the whole text spells, if there is one."""
    text = text.strip()
    term = _term_at(text, 0, _forms(names)) if text else None
    return term.form if term and term.end == len(text) else None


def _forms(names: Iterable[str]) -> dict[str, list[str]]:
    """Return each term's name as a list of tokens in their canonical form."""
    return {name: [piece.form for piece in _pieces(name, 0)] for name in names}


def _term_at(text: str, start: int, forms: Mapping[str, list[str]]) -> _Piece | None:
    """Return the name and the end of the longest term that begins here. A tie goes to the exact spelling."""
    pieces = _pieces(text, start)
    typed = [piece.form for piece in pieces]
    exact = [_Piece(name, start + len(name)) for name in forms if _is_at(name, text, start)]
    respelt = [
        _Piece(name, pieces[len(form) - 1].end) for name, form in forms.items() if form and typed[: len(form)] == form
    ]
    backticked = [_Piece(typed[0], pieces[0].end)] if typed[0] in forms else []
    return max([*exact, *backticked, *respelt], key=lambda term: term.end, default=None)


def _is_at(name: str, text: str, start: int) -> bool:
    """Say whether the text has this name at `start`, other than as the beginning of a longer word."""
    if not (name and text.startswith(name, start)):
        return False
    following = text[start + len(name) :][:1]
    return not (following and is_word_character(name[-1]) and is_word_character(following))


def _pieces(text: str, start: int) -> list[_Piece]:
    """Return the tokens from `start` on, in their canonical form and with Unicode normalised."""
    return [_Piece(unicodedata.normalize("NFKC", form), end) for form, end in _unquoted(text, start)]


def _unquoted(text: str, start: int) -> Iterator[_Piece]:
    """Yield tokens so that Q('a.b'), `a.b` and a.b are one name, ^ is **, and both kinds of quote are alike."""
    tokens = list(tokenize(text, start))
    while tokens:
        token, *following = tokens[:4]
        shape = ["string" if other.kind == "string" else other.text for other in following]
        if token.text == "Q" and shape == ["(", "string", ")"]:
            yield _Piece(_string_value(following[1].text), following[2].end)
            del tokens[:4]
            continue
        if token.kind == "backticked":
            yield _Piece(token.text[1:-1], token.end)
        elif token.kind == "string":
            yield _Piece(repr(_string_value(token.text)), token.end)
        else:
            yield _Piece("**" if token.text == "^" else token.text, token.end)
        del tokens[0]


def _string_value(literal: str) -> str:
    try:
        return str(ast.literal_eval(literal))
    except (SyntaxError, ValueError):  # The apostrophes in two levels' labels can pass for a string.
        return literal[1:-1]
