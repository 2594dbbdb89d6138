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


class Cost(NamedTuple):
    seconds: float
    peak_mebibytes: float


def cost(command: str, folder: str, *, cap: int = resource.RLIM_INFINITY, variables: Mapping[str, str] = {}) -> Cost:
    """Of `rifle-cvx COMMAND`, with its data segment limited to `cap` bytes. It must succeed."""
    arguments = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "rifle_cvx", *command.split()]
    seconds, done = timed(
        lambda: subprocess.run(
            arguments,
            cwd=folder,
            env={**os.environ, **variables},
            capture_output=True,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)),
        )
    )
    if done.returncode:
        raise RuntimeError(f"rifle-cvx {command} exited with {done.returncode}: {done.stderr[-500:]}")
    return Cost(seconds, int(done.stdout) / 1024)
