"""Results go to standard output, notes to standard error, and bad input exits 2 with one message."""

import json
import math
import os
import signal
import sys
import threading
from collections.abc import Iterable
from typing import Any

import click

from rifle_cvx._utils.interrupts import interrupts_unwrapped, interrupts_watched
from rifle_cvx._utils.text import printable
from rifle_cvx._utils.warning_filters import recorded_warnings


class BadInput(click.ClickException):
    exit_code = 2


class Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        if threading.current_thread() is threading.main_thread():
            # As an exception, a termination removes half-written files on its way out.
            previous = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
            ctx.call_on_close(lambda: signal.signal(signal.SIGTERM, previous))
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with interrupts_watched(), interrupts_unwrapped(), recorded_warnings(UserWarning) as caught:
                result = super().invoke(ctx)
        except BrokenPipeError:
            # The reader of a pipe has all it wants; Python's last flush must not fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(141)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)
        except MemoryError:
            raise BadInput("out of memory; leave some columns out with --ignore") from None
        except (ValueError, OSError) as error:
            raise BadInput(printable(error)) from None
        tell(dict.fromkeys(str(each.message) for each in caught), "warning")
        return result


def tell(messages: Iterable[str], label: str = "note") -> None:
    for message in messages:
        click.echo(f"{label}: {printable(message)}", err=True)


def print_json(document: dict[str, Any]) -> None:
    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    click.echo(json.dumps(plain(document), indent=2))
