"""R's spellings, rewritten token by token as patsy needs them. The result gives the terms their names."""

import keyword
from collections.abc import Collection, Sequence

from rifle_cvx.formulas.tokens import Token, tokenize

_COMPARISONS = {"<", ">", "<=", ">=", "==", "!="}
_DEPTH = {"(": 1, "[": 1, ")": -1, "]": -1}


def for_patsy(text: str, columns: Collection[str], indicators: Collection[str]) -> str:
    """Quote the column names that Python cannot read, and write R's ^ as **.

    `indicators` are the columns that hold only truth values, or 0 and 1. Between two conditions, ^ stays Python's
    exclusive or.
    """
    tokens = list(tokenize(text))
    pieces = []
    copied = 0
    for position, token in enumerate(tokens):
        if token.kind == "backticked":
            spelling = _quoted(token.text[1:-1])
        elif token.kind == "word":
            spelling = _spell_word(tokens, position, columns)
        elif token.text == "^":
            operands = (_operand(tokens[:position][::-1]), _operand(tokens[position + 1 :]))
            spelling = "^" if all(_is_condition(operand, indicators) for operand in operands) else "**"
        else:
            continue
        pieces += [text[copied : token.start], spelling]
        copied = token.end
    return "".join(pieces) + text[copied:]


def _quoted(name: str) -> str:
    """Return a column's name as patsy can read it, inside Q() if need be."""
    # patsy's tokenizer stops at a combining accent, although Python's parser would not.
    is_plain = name.isidentifier() and name.replace("_", "a").isalnum() and not keyword.iskeyword(name)
    return name if is_plain else f"Q({name!r})"


def _spell_word(tokens: Sequence[Token], position: int, columns: Collection[str]) -> str:
    """Return the word at `position`, quoted if it names a column that Python cannot read."""
    word = tokens[position].text
    before = tokens[position - 1] if position else Token("symbol", "", 0)
    after = tokens[position + 1].text if position + 1 < len(tokens) else ""
    # After an operand, a word is an operator or an attribute. Before "=", it is an argument's name.
    if before.kind != "symbol" or before.text in (")", "]") or after == "=":
        return word
    if before.text == "=" and word in ("True", "False", "None"):
        return word
    # The longest run of dotted parts that names a column is one, and the rest are its attributes.
    parts = word.split(".")
    max_parts = len(parts) - 1 if after == "(" else len(parts)  # The last part of a call is a function.
    for count in range(max_parts, 0, -1):
        name = ".".join(parts[:count])
        if name in columns and not name.replace(".", "").isdecimal():
            return _quoted(name) + word[len(name) :]
    return word


def _operand(tokens: Sequence[Token]) -> Sequence[Token]:
    """Return the first token, or the bracketed group that it opens. The tokens may run backwards."""
    depth = 0
    for count, token in enumerate(tokens, start=1):
        depth += _DEPTH.get(token.text, 0)
        # A leading ~ is a negation, and belongs to the operand that follows.
        if depth == 0 and token.text != "~":
            return tokens[:count]
    return tokens


def _is_condition(operand: Sequence[Token], indicators: Collection[str]) -> bool:
    """Say whether an operand is a truth value: a comparison, or a logical expression of indicator columns."""
    if any(token.text in _COMPARISONS for token in operand):
        return True
    names = [token.text.strip("`") for token in operand if token.text not in ("(", ")", "&", "|", "~")]
    return bool(names) and all(name in indicators for name in names)
