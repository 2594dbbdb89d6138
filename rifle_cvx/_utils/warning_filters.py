"""Ignoring and recording warnings in code that may run on several threads.

`warnings.catch_warnings` saves the process's filters and puts them back. When two threads overlap, the later one puts
back the other's temporary filters, which then stay for good. Here a `with` block adds one filter, and removes only it.
If some library has copied the filters meanwhile, the copy of ours matches nothing once the block has ended.

pandas, scikit-learn and Numba do use `catch_warnings`, so `kept_filters` mends what they leave when threads overlap.
"""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from rifle_cvx._compat.python import WARNINGS_STATE, forget_shown_warnings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NOTHING = re.compile("(?!)")


class _Snapshot:
    """The state of the `warnings` module before the first of some overlapping `kept_filters` blocks.

    `blocks` holds those that are still open. `is_at_risk` says that the last of them must restore the state.
    """

    def __init__(self) -> None:
        self.blocks: set[object] = set()
        self.thread = threading.get_ident()
        self.is_at_risk = False
        self._state = {name: getattr(warnings, name) for name in WARNINGS_STATE}
        self._entries = list(warnings.filters)

    def restore(self) -> None:
        # The entries too, since scikit-learn empties whichever list is current.
        self._state["filters"][:] = self._entries
        vars(warnings).update(self._state)
        forget_shown_warnings()


_snapshot = _Snapshot()
_lock = threading.RLock()


@contextmanager
def kept_filters(*, always: bool = False) -> Iterator[None]:
    """Protect the warning filters from code that runs on several threads.

    If such blocks overlap on several threads, the last to end puts back the filters that the first one found. With
    `always`, they are put back even if there was one thread.
    """
    global _snapshot
    block = object()
    try:
        with _lock:
            if not _snapshot.blocks:
                _snapshot = _Snapshot()
            _snapshot.blocks.add(block)
            _snapshot.is_at_risk |= always or _snapshot.thread != threading.get_ident()
        yield
    finally:
        with _lock:
            _snapshot.blocks.discard(block)
            if _snapshot.is_at_risk and not _snapshot.blocks:
                _snapshot.is_at_risk = False
                _snapshot.restore()


def keeping_filters(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap the function in `kept_filters`. The wrapper is one more frame for a warning's `stacklevel` to count."""

    @wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with kept_filters():
            return function(*arguments, **keywords)

    return guarded


class _Pattern:
    """Stands for a filter's regular expression, and can be switched off."""

    pattern = _NOTHING.pattern
    match: Any = _NOTHING.match

    def switch_to(self, expression: re.Pattern[str]) -> None:
        self.pattern = expression.pattern
        self.match = expression.match

    def __reduce__(self) -> tuple[Callable[..., object], tuple[str]]:
        # scikit-learn sends the filters to its worker processes.
        return re.compile, (self.pattern,)


class _ThreadPattern(_Pattern, threading.local):
    """Matches only on the thread that switched it on."""


@contextmanager
def _filter(action: str, pattern: _Pattern, category: type[Warning], message: str, module: str) -> Iterator[None]:
    """Put one filter in front of the others for the length of the block."""
    entry = (action, pattern, category, re.compile(module) if module else None, 0)
    filters: Any = warnings.filters
    try:
        pattern.switch_to(re.compile(message, re.IGNORECASE))
        filters.insert(0, entry)
        yield
    finally:
        pattern.switch_to(_NOTHING)
        for holder in (filters, warnings.filters):
            with suppress(ValueError):
                holder.remove(entry)  # type: ignore[union-attr]


@contextmanager
def ignored_warnings(category: type[Warning] = Warning, *, message: str = "", module: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of a category. `message` and `module` are regexes, matched at the start."""
    with kept_filters(), _filter("ignore", _ThreadPattern(), category, message, module):
        yield


@contextmanager
def recorded_warnings(category: type[Warning] = Warning) -> Iterator[list[warnings.WarningMessage]]:
    """List the warnings of all threads in place of showing them. Those of the `category` are listed every time."""
    with kept_filters(always=True), _filter("always", _Pattern(), category, "", ""):
        recorder = _Recorder()
        try:
            warnings.showwarning = recorder
            forget_shown_warnings()
            yield recorder.caught
        finally:
            recorder.is_open = False
            while isinstance(warnings.showwarning, _Recorder) and not warnings.showwarning.is_open:
                warnings.showwarning = warnings.showwarning.previous


class _Recorder:
    """Stands for `warnings.showwarning`. Once closed, it passes warnings on to the function that it replaced."""

    def __init__(self) -> None:
        self.caught: list[warnings.WarningMessage] = []
        self.previous: Callable[..., None] = warnings.showwarning
        self.is_open = True

    def __call__(self, *details: Any, **named: Any) -> None:
        if self.is_open:
            self.caught.append(warnings.WarningMessage(*details, **named))
        else:
            self.previous(*details, **named)
