"""Making sure that Ctrl-C ends in KeyboardInterrupt, whatever library is running. For kernels, see `_compat`."""

import atexit
import ctypes
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar
from weakref import WeakKeyDictionary

Result = TypeVar("Result")

# A longer wait at exit is explained to the user.
_SILENT_WAIT_SECONDS = 2.0
# A library's own signal handler stays in place for at most about this long. A shorter time costs more wake-ups.
_HANDLER_RESET_SECONDS = 0.002
# The calls on other threads, with their process, since a forked one has none of its parent's threads.
_calls: WeakKeyDictionary[Future, int] = WeakKeyDictionary()
# C's sigaction, which Windows lacks, and a buffer size that exceeds that of `struct sigaction` on any system.
_sigaction: Callable[..., int] = ctypes.CDLL(None).sigaction if os.name == "posix" else lambda *arguments: 0
_SIGACTION_BYTES = 512


def interruptibly(call: Callable[[], Result]) -> Result:
    """Make the call on another thread, so that this one can take Ctrl-C. An interrupted call runs on to its end.

    A library may put in its own signal handler, so Python's is put back over and over.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not _takes_signals() or handler is None:
        return call()
    worker, outcome = _started(call)
    while worker.is_alive():
        signal.signal(signal.SIGINT, handler)
        worker.join(_HANDLER_RESET_SECONDS)
    return outcome.result()


def uninterrupted(call: Callable[[], Result]) -> Result:
    """Make the call on another thread, where no signal is handled, and raise any interrupt once it has ended."""
    if not _takes_signals():
        return call()
    worker, outcome = _started(call)
    try:
        return outcome.result()
    finally:
        worker.join()  # A second Ctrl-C ends this wait too.


@contextmanager
def interrupts_unwrapped() -> Iterator[None]:
    """Raise KeyboardInterrupt in place of an error that it caused, such as one from a library's cleaning up."""
    earlier = sys.exception()
    try:
        yield
    except Exception as error:
        cause = error.__cause__ or error.__context__
        seen = {id(earlier)}
        while cause is not None and id(cause) not in seen:
            if isinstance(cause, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            seen.add(id(cause))
            cause = cause.__cause__ or cause.__context__
        raise


@contextmanager
def interrupts_watched() -> Iterator[None]:
    """End in KeyboardInterrupt if Ctrl-C raised one in the block, even if the block hid it without a trace.

    This is for code that is not ours. For example, scikit-learn's neural networks catch it and return half trained.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not _takes_signals() or not callable(handler):
        yield
        return
    was_interrupted = False

    def watch(number: int, frame: FrameType | None) -> None:
        nonlocal was_interrupted
        try:
            handler(number, frame)
        except KeyboardInterrupt:
            was_interrupted = True
            raise

    # Polars, for one, puts a handler of its own in front of Python's, and `signal.signal` would drop it for good.
    # So the handler is saved at the level of C, and restored there at the end.
    action = ctypes.create_string_buffer(_SIGACTION_BYTES)
    _sigaction(signal.SIGINT, None, action)
    try:
        signal.signal(signal.SIGINT, watch)
        yield
    except Exception:
        if not was_interrupted:
            raise
    finally:
        if signal.getsignal(signal.SIGINT) is watch:
            signal.signal(signal.SIGINT, handler)
            _sigaction(signal.SIGINT, action, None)
    if was_interrupted:
        raise KeyboardInterrupt


def _takes_signals() -> bool:
    """Return whether this is the main thread, the only one on which Python handles signals."""
    return threading.current_thread() is threading.main_thread()


def _started(call: Callable[[], Result]) -> tuple[threading.Thread, Future[Result]]:
    """Start the call on a new thread, and return that thread and the future of its result."""
    outcome: Future[Result] = Future()

    def work() -> None:
        _calls[outcome] = os.getpid()
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    return worker, outcome


@atexit.register
def _wait_for_calls() -> None:
    """Wait at exit for the calls that were left running.

    Compiled code that is still running when Python shuts down ends in an abort or a segmentation fault.
    """
    running = [outcome for outcome, process in _calls.copy().items() if process == os.getpid() and not outcome.done()]
    if not running:
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if wait(running, _SILENT_WAIT_SECONDS).not_done:
        logging.getLogger("rifle_cvx").warning("Waiting for compiled code to end. Press Ctrl-C to quit at once.")
        wait(running)
