"""The tokens of a formula or a hypothesis. They are Python's, with R's `two words` and Solar.R as single names."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]+`""")
_TWO_CHARACTER_SYMBOLS = ("**", "//", "==", "!=", "<=", ">=", "<<", ">>")


class Token(NamedTuple):
    """A word is a name or a number, with its dots. `start` is the token's position in the whole text."""

    kind: Literal["word", "backticked", "string", "symbol"]
    text: str
    start: int

    @property
    def end(self) -> int:
        """The position just after the token."""
        return self.start + len(self.text)


def tokenize(text: str, start: int = 0) -> Iterator[Token]:
    """Yield the tokens from position `start` on, without the spaces between them."""
    while start < len(text):
        if text[start].isspace():
            start += 1
            continue
        token = _token_at(text, start)
        yield token
        start = token.end


def is_word_character(character: str) -> bool:
    """Say whether a character can be part of a name or a number."""
    # Combining accents and vowel signs continue a name, although they are not alphanumeric.
    return character.isalnum() or character == "." or f"a{character}".isidentifier()


def _token_at(text: str, start: int) -> Token:
    if quoted := _QUOTED.match(text, start):
        return Token("backticked" if text[start] == "`" else "string", quoted[0], start)
    end = start
    while end < len(text) and is_word_character(text[end]):
        end += 1
    if end > start:
        return Token("word", text[start:end], start)
    pair = text[start : start + 2]
    return Token("symbol", pair if pair in _TWO_CHARACTER_SYMBOLS else text[start], start)
