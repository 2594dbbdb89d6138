"""Small helpers for the wording of messages."""

from typing import Any


def printable(text: Any) -> str:
    """Return the text with control characters spelled out, so that a name cannot command the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def with_article(name: str) -> str:
    """Put "a" or "an" before a capitalised name, such as that of a class."""
    return f"{'an' if name[0] in 'AEIOU' else 'a'} {name}"
