"""The names that a formula may use beside a table's columns."""

import sys
from collections.abc import Mapping


class ScopedFormula(str):
    """A formula that brings its own names, for passing on from the function that the user called."""

    names: Mapping[str, object]

    @classmethod
    def of(cls, text: str, names: Mapping[str, object]) -> "ScopedFormula":
        formula = cls(text)
        formula.names = names
        return formula


def callers_names() -> dict[str, object]:
    """What the caller of a public function can name, since a formula may use the user's own functions."""
    frame = sys._getframe(2)
    return frame.f_globals | dict(frame.f_locals)
