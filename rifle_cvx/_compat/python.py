"""CPython's internals: the state of `warnings`, and the stack of calls."""

import sys
import warnings
from types import FrameType

# All the attributes of the `warnings` module that `catch_warnings` replaces.
WARNINGS_STATE = ("filters", "showwarning", "_showwarnmsg_impl")


def forget_shown_warnings() -> None:
    """Make Python look at the filters again. Otherwise it skips the warnings that it has shown before."""
    warnings._filters_mutated()  # type: ignore[attr-defined]


def calling_frame(depth: int) -> FrameType:
    """Return the frame that is `depth` calls above the function which calls this."""
    return sys._getframe(depth + 1)
