"""The names that a formula may use beside a table's columns."""

from collections.abc import Mapping

from rifle_cvx._compat.python import calling_frame


class ScopedFormula(str):
    """A formula that carries the variables of the user's scope, so that one public function can pass it to another."""

    names: Mapping[str, object]

    @classmethod
    def of(cls, text: str, names: Mapping[str, object]) -> "ScopedFormula":
        """Attach the caller's `names` to the text of a formula."""
        formula = cls(text)
        formula.names = names
        return formula


def callers_names() -> dict[str, object]:
    """Return the names in scope where a public function was called, since a formula may use the user's functions.

    The public function must call this directly, because it looks two frames up the stack.
    """
    frame = calling_frame(2)
    return frame.f_globals | dict(frame.f_locals)
