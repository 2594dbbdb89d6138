"""How each command's time and memory grow with the rows, what more cores give, and what the first run costs."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.commands import cost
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


def _write(folder: str, rows: int) -> None:
    table = pd.DataFrame(masked(dx.normal_design(10)(rows), 0.2, 0)).add_prefix("x")
    table.to_csv(Path(folder, "table.csv"), index=False)


def tenfold(datasets: Datasets, rows: int, count: int) -> Task:
    """Of the first `count` commands. The larger table is also run on one thread by the first three."""
    commands, costs = dict(list(COMMANDS.items())[:count]), []
    with tempfile.TemporaryDirectory() as folder:
        for size in (rows, 10 * rows):
            _write(folder, size)
            costs.append({name: cost(command, folder) for name, command in commands.items()})
        alone = {name: cost(COMMANDS[name], folder, variables=_ONE_THREAD) for name in list(commands)[:3]}
    small, large = costs
    return {
        name: {
            "seconds": large[name].seconds,
            "time ratio": large[name].seconds / small[name].seconds,
            "peak MiB": large[name].peak_mebibytes,
            "memory ratio": large[name].peak_mebibytes / small[name].peak_mebibytes,
        }
        | ({"one thread / all": alone[name].seconds / large[name].seconds} if name in alone else {})
        for name in commands
    }


def first_run(datasets: Datasets, command: str) -> Task:
    with tempfile.TemporaryDirectory() as folder:
        _write(folder, 300)
        cold, warm = (cost(COMMANDS[command], folder, variables={"NUMBA_CACHE_DIR": folder}).seconds for _ in range(2))
    return {"cold cache, s": cold, "warm cache, s": warm, "compiling, s": cold - warm}


def start_up(datasets: Datasets, budget: float) -> Task:
    ours, theirs = (
        typical_seconds(partial(subprocess.run, [sys.executable, *each], capture_output=True, check=True), budget)
        for each in (["-m", "rifle_cvx", "--help"], ["-c", "import pandas"])
    )
    return {"--help / import pandas": ours / theirs}


def run(bench: Bench) -> str:
    found = bench.table(tenfold, grid(rows=[bench.pick(20_000, 20)], count=[bench.pick(len(COMMANDS), 1)]))
    growth = pd.DataFrame(found.drop(columns=["rows", "count"]).iloc[0].to_dict()).T.rename_axis("command")
    starts = bench.table(start_up, grid(budget=[bench.pick(2.0, 0.0)])).set_index("budget")
    tables = [growth, starts]
    if not bench.quick:
        tables.append(bench.table(first_run, grid(command=["fit", "impute"])).set_index("command"))
    return "\n\n".join(markdown(each, ".3g") for each in tables)
