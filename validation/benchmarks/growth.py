"""How each command's time and memory grow with the rows, what more cores give, and what the first run costs."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.commands import CommandCost, cost
from validation.harness.datasets import Datasets, masked
from validation.harness.report import markdown
from validation.harness.timing import typical_seconds

# Each may read what an earlier one wrote.
COMMANDS = {
    "fit": "fit table.csv --target x9 -o model --force",
    "predict": "predict model table.csv -o out.csv --force",
    "impute": "impute table.csv -o out.csv --force",
    "impute -m 5": "impute table.csv -m 5 -o stacked.csv --force",
    "pool": "pool stacked.csv -f x9~x8+x7",
    "fit --ensemble": "fit table.csv --target x9 --ensemble",
    "verify": "verify table.csv --target x9",
    "diagnose": "diagnose table.csv --target x9 -o report.html --force",
    "compare": "compare table.csv --target x9 --replications 2",
}
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def _write_table(folder: str, rows: int) -> None:
    table = pd.DataFrame(masked(dx.normal_design(10)(rows), 0.2, 0)).add_prefix("x")
    table.to_csv(Path(folder, "table.csv"), index=False)


def _measure_commands(names: list[str], folder: str, rows: int) -> dict[str, CommandCost]:
    """Write a table, and run the commands on it in order."""
    _write_table(folder, rows)
    return {name: cost(COMMANDS[name], folder) for name in names}


def tenfold(datasets: Datasets, rows: int, count: int) -> Task:
    """Compare the first `count` commands on `rows` rows and on ten times as many.

    The first three also run on the larger table with one thread.
    """
    names = list(COMMANDS)[:count]
    with tempfile.TemporaryDirectory() as folder:
        small = _measure_commands(names, folder, rows)
        large = _measure_commands(names, folder, 10 * rows)
        one_thread = {name: cost(COMMANDS[name], folder, variables=_ONE_THREAD) for name in names[:3]}
    results = {}
    for name in names:
        results[name] = {
            "seconds": large[name].seconds,
            "time ratio": large[name].seconds / small[name].seconds,
            "peak MiB": large[name].peak_mebibytes,
            "memory ratio": large[name].peak_mebibytes / small[name].peak_mebibytes,
        }
        if name in one_thread:
            results[name]["one thread / all"] = one_thread[name].seconds / large[name].seconds
    return results


def first_run(datasets: Datasets, command: str) -> Task:
    """Time a command with an empty cache of compiled kernels, and then with the cache that it left."""
    with tempfile.TemporaryDirectory() as folder:
        _write_table(folder, 300)
        own_cache = {"NUMBA_CACHE_DIR": folder}
        cold = cost(COMMANDS[command], folder, variables=own_cache).seconds
        warm = cost(COMMANDS[command], folder, variables=own_cache).seconds
    return {"cold cache, s": cold, "warm cache, s": warm, "compiling, s": cold - warm}


def _python_seconds(arguments: list[str], budget: float) -> float:
    """Time a new Python process with these arguments."""
    call = partial(subprocess.run, [sys.executable, *arguments], capture_output=True, check=True)
    return typical_seconds(call, budget)


def start_up(datasets: Datasets, budget: float) -> Task:
    """Compare the time of `--help` with that of importing pandas."""
    ours = _python_seconds(["-m", "rifle_cvx", "--help"], budget)
    theirs = _python_seconds(["-c", "import pandas"], budget)
    return {"--help / import pandas": ours / theirs}


def run(bench: Bench) -> str:
    """Report the growth, the start-up time and, in a full run, the time of compiling."""
    results = bench.table(tenfold, grid(rows=[bench.pick(20_000, 20)], count=[bench.pick(len(COMMANDS), 1)]))
    by_command = results.drop(columns=["rows", "count"]).iloc[0].to_dict()
    growth = pd.DataFrame(by_command).T.rename_axis("command")
    start_times = bench.table(start_up, grid(budget=[bench.pick(2.0, 0.0)])).set_index("budget")
    tables = [growth, start_times]
    if not bench.quick:
        tables.append(bench.table(first_run, grid(command=["fit", "impute"])).set_index("command"))
    return "\n\n".join(markdown(table, ".3g") for table in tables)
