"""Running a command in a process of its own, for its time and memory. Linux only."""

import os
import resource
import subprocess
import sys
from collections.abc import Mapping
from typing import NamedTuple

from validation.harness.timing import timed

# The peak that Linux reports for a child includes its parent's, so a small process stands between the two.
_LAUNCHER = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class CommandCost(NamedTuple):
    """A command's wall-clock time and peak resident memory."""

    seconds: float
    peak_mebibytes: float


def cost(
    command: str, folder: str, *, memory_limit: int = resource.RLIM_INFINITY, variables: Mapping[str, str] = {}
) -> CommandCost:
    """Run `rifle-cvx COMMAND` in a folder, and return its time and memory. It must succeed.

    `memory_limit` bounds the data segment, in bytes, and `variables` are added to the environment.
    """
    arguments = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "rifle_cvx", *command.split()]
    seconds, process = timed(
        lambda: subprocess.run(
            arguments,
            cwd=folder,
            env={**os.environ, **variables},
            capture_output=True,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (memory_limit, memory_limit)),
        )
    )
    if process.returncode:
        raise RuntimeError(f"rifle-cvx {command} exited with {process.returncode}: {process.stderr[-500:]}")
    return CommandCost(seconds, int(process.stdout) / 1024)
