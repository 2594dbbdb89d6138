"""How the commands report to the terminal.

Results go to standard output, and notes and warnings to standard error. Bad input exits 2 with one message.
"""

import json
import math
import os
import signal
import sys
import threading
from collections.abc import Iterable
from types import FrameType
from typing import Any

import click

from rifle_cvx._utils.interrupts import interrupts_unwrapped, interrupts_watched
from rifle_cvx._utils.text import printable
from rifle_cvx._utils.warning_filters import recorded_warnings

# By the shell's convention, a process that a signal ends exits with 128 plus the signal's number.
_SIGNAL_EXIT_BASE = 128
_EXIT_INTERRUPTED = 130
_EXIT_BROKEN_PIPE = 141


class BadInputError(click.ClickException):
    """An error that click prints as one message, without a traceback."""

    exit_code = 2


class CommandGroup(click.Group):
    """The group of all commands, which turns their errors, warnings and signals into messages and exit codes."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen command, and then print each distinct warning that it raised."""
        _exit_cleanly_on_termination(ctx)
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with interrupts_watched(), interrupts_unwrapped(), recorded_warnings(UserWarning) as caught:
                result = super().invoke(ctx)
        except BrokenPipeError:
            # The reader of a pipe has all it wants; Python's last flush must not fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(_EXIT_BROKEN_PIPE)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(_EXIT_INTERRUPTED)
        except MemoryError:
            raise BadInputError("out of memory; leave some columns out with --ignore") from None
        except (ValueError, OSError) as error:
            raise BadInputError(printable(error)) from None
        print_messages(dict.fromkeys(str(warning.message) for warning in caught), "warning")
        return result


def _exit_cleanly_on_termination(ctx: click.Context) -> None:
    """Turn SIGTERM into an exception while the command runs, so that half-written files are removed."""
    if threading.current_thread() is not threading.main_thread():
        return  # Only the main thread may set a signal handler.

    def raise_exit(signal_number: int, frame: FrameType | None) -> None:
        sys.exit(_SIGNAL_EXIT_BASE + signal_number)

    previous_handler = signal.signal(signal.SIGTERM, raise_exit)
    ctx.call_on_close(lambda: signal.signal(signal.SIGTERM, previous_handler))


def print_messages(messages: Iterable[str], label: str = "note") -> None:
    """Print each message to standard error, after the label."""
    for message in messages:
        click.echo(f"{label}: {printable(message)}", err=True)


def print_json(document: dict[str, Any]) -> None:
    """Print a result to standard output as strict JSON."""
    click.echo(json.dumps(_json_value(document), indent=2))


def _json_value(value: Any) -> Any:
    """Convert arrays to lists and keys to strings. NaN and infinity, which JSON lacks, become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _json_value(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_value(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
