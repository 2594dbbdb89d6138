"""Showing users' text."""

from typing import Any


def printable(text: Any) -> str:
    """The text with control characters spelled out, so that a name cannot command the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def with_article(name: str) -> str:
    return f"{'an' if name[0] in 'AEIOU' else 'a'} {name}"
