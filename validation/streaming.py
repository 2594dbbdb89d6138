"""The commands on a CSV larger than the memory that they may use, and how quickly --help starts. Linux only."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from rifle_cvx import diagnostics as dx
from validation.bench import Bench, Task, grid
from validation.datasets import Datasets, masked
from validation.report import markdown
from validation.timing import timed, typical_seconds

CAP = 2**30
COMMANDS = {
    "fit": "fit big.csv --target x19 -o model",
    "predict": "predict model big.csv -o out.csv",
    "impute": "impute big.csv -o out.csv",
}


def _write(path: Path, size: int) -> None:
    """One block of rows, over and over."""
    block = pd.DataFrame(masked(dx.normal_design(20)(min(200_000, size // 200)), 0.2, 0)).add_prefix("x")
    header, rows = block.to_csv(index=False).encode().split(b"\n", 1)
    with path.open("wb") as stream:
        stream.write(header + b"\n")
        while stream.tell() < size:
            stream.write(rows)


def _capped(command: str, folder: str) -> tuple[int, int]:
    """The exit code and the peak resident bytes, with the data segment limited to CAP."""
    process = subprocess.Popen(
        [sys.executable, "-m", "rifle_cvx", *command.split()],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP)),
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode, usage.ru_maxrss * 1024


def streamed(datasets: Datasets, size: int, commands: str) -> Task:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder, "big.csv"), size)
        for name in commands.split():
            seconds, (code, peak) = timed(lambda name=name: _capped(COMMANDS[name], folder))
            rows.append(
                {"command": name, "file MiB": size >> 20, "exit code": code, "peak MiB": peak >> 20, "seconds": seconds}
            )
    return {"rows": rows}


def start_up(datasets: Datasets, budget: float) -> Task:
    calls = {"rifle-cvx --help": ["-m", "rifle_cvx", "--help"], "import pandas": ["-c", "import pandas"]}
    return {
        name: typical_seconds(
            lambda a=arguments: subprocess.run([sys.executable, *a], capture_output=True, check=True), budget
        )
        for name, arguments in calls.items()
    }


def run(bench: Bench) -> str:
    found = bench.table(
        streamed, grid(size=[bench.pick(2**31, 2**13)], commands=[bench.pick(" ".join(COMMANDS), "fit")])
    )
    starts = (
        bench.table(start_up, grid(budget=[bench.pick(3.0, 0.0)]))
        .drop(columns="budget")
        .T.set_axis(["seconds"], axis=1)
    )
    return markdown(pd.DataFrame(found["rows"][0]).set_index("command"), ".0f") + "\n\n" + markdown(starts)
