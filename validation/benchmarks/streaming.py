"""The commands on a file larger than the memory that they may use, against the first release that streamed."""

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

CAP = 2**30
BASELINE = "d8733be"
COMMANDS = {
    "fit": "fit big.{0} --target x19 -o model",
    "predict": "predict model big.{0} -o out.{0}",
    "impute": "impute big.{0} -o out.{0}",
}


def _write(path: Path, size: int) -> None:
    """One block of rows over and over, as often as makes a CSV of this size."""
    block = pd.DataFrame(masked(dx.normal_design(20)(min(200_000, size // 200)), 0.2, 0)).add_prefix("x")
    header, rows = block.to_csv(index=False).encode().split(b"\n", 1)
    copies = -(-size // len(rows))
    if path.suffix == ".parquet":
        pq.write_table(pa.concat_tables([pa.Table.from_pandas(block)] * copies), path)
    else:
        with path.open("wb") as stream:
            stream.writelines([header + b"\n", *[rows] * copies])


def _unpack_baseline(folder: str) -> None:
    """A package in the working folder comes before the installed one."""
    archive = subprocess.run(
        ["git", "archive", BASELINE, "rifle_cvx"], cwd=Path(__file__).parents[2], capture_output=True, check=True
    )
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)


def streamed(datasets: Datasets, size: int, case: str, commands: str) -> Task:
    suffix, found = "parquet" if case == "Parquet" else "csv", {}
    with tempfile.TemporaryDirectory() as folder:
        if case == BASELINE:
            _unpack_baseline(folder)
        # A small file first, so that neither side is charged for compiling.
        for each in dict.fromkeys([min(size, 2**17), size]):
            _write(Path(folder, f"big.{suffix}"), each)
            for name in commands.split():
                seconds, peak = cost(COMMANDS[name].format(suffix) + " --force", folder, cap=CAP)
                found[name] = {"seconds": seconds, "peak MiB": peak}
    return {"costs": found}


def run(bench: Bench) -> str:
    cases, commands = bench.pick(["CSV", "Parquet", BASELINE], ["CSV"]), bench.pick(" ".join(COMMANDS), "fit")
    found = bench.table(streamed, grid(size=[bench.pick(2**31, 2**13)], case=cases, commands=[commands]))
    table = pd.concat({row.case: pd.DataFrame(row.costs).T for row in found.itertuples()}, names=["case", "command"])
    if BASELINE in table.index:
        table[f"time / {BASELINE}"] = table["seconds"].div(table["seconds"][BASELINE], level="command")
    return markdown(table, ".4g")
