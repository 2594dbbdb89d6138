"""The commands on a file larger than the memory that they may use, against the first release that streamed."""

import math
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.commands import cost
from validation.harness.datasets import Datasets, masked
from validation.harness.report import markdown

# In bytes. It is half the size of a full run's CSV file, so that no command can hold the file.
MEMORY_LIMIT = 2**30
# The commit of the first release that streamed.
BASELINE = "d8733be"
COMMANDS = {
    "fit": "fit big.{0} --target x19 -o model",
    "predict": "predict model big.{0} -o out.{0}",
    "impute": "impute big.{0} -o out.{0}",
}


def _write_table(path: Path, size: int) -> None:
    """Write one block of rows over and over, as often as makes a CSV file of `size` bytes."""
    block = pd.DataFrame(masked(dx.normal_design(20)(min(200_000, size // 200)), 0.2, 0)).add_prefix("x")
    header, rows = block.to_csv(index=False).encode().split(b"\n", 1)
    copies = math.ceil(size / len(rows))
    if path.suffix == ".parquet":
        pq.write_table(pa.concat_tables([pa.Table.from_pandas(block)] * copies), path)
    else:
        with path.open("wb") as stream:
            stream.write(header + b"\n")
            stream.writelines([rows] * copies)


def _unpack_baseline(folder: str) -> None:
    """Put the baseline's package in the working folder, where Python finds it before the installed one."""
    archive = subprocess.run(
        ["git", "archive", BASELINE, "rifle_cvx"], cwd=Path(__file__).parents[2], capture_output=True, check=True
    )
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)


def streamed(datasets: Datasets, size: int, case: str, commands: str) -> Task:
    """Measure the commands, named with spaces between them, on a file of `size` bytes under the memory limit."""
    suffix = "parquet" if case == "Parquet" else "csv"
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        if case == BASELINE:
            _unpack_baseline(folder)
        # A small file first, so that neither side is charged for compiling.
        for file_size in dict.fromkeys([min(size, 2**17), size]):
            _write_table(Path(folder, f"big.{suffix}"), file_size)
            for name in commands.split():
                command = COMMANDS[name].format(suffix) + " --force"
                measured = cost(command, folder, memory_limit=MEMORY_LIMIT)
                costs[name] = {"seconds": measured.seconds, "peak MiB": measured.peak_mebibytes}
    return {"costs": costs}


def run(bench: Bench) -> str:
    """Report each command's time and memory, and its time over the baseline's."""
    cases = bench.pick(["CSV", "Parquet", BASELINE], ["CSV"])
    commands = bench.pick(" ".join(COMMANDS), "fit")
    results = bench.table(streamed, grid(size=[bench.pick(2**31, 2**13)], case=cases, commands=[commands]))
    table = pd.concat({row.case: pd.DataFrame(row.costs).T for row in results.itertuples()}, names=["case", "command"])
    if BASELINE in table.index:
        table[f"time / {BASELINE}"] = table["seconds"].div(table["seconds"][BASELINE], level="command")
    return markdown(table, ".4g")
