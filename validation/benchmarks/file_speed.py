"""Reading and filling a CSV file, against pandas. Run nothing else meanwhile."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked
from validation.harness.report import markdown
from validation.harness.timing import typical_seconds

_READS = ("read numbers", "read mixed types", "read decimal commas")


def _table(rows: int, job: str) -> pd.DataFrame:
    values = dx.normal_design(25)(rows)
    if "curved" in job:
        values[:, 1::2] += values[:, :-1:2] ** 2
    table = pd.DataFrame(masked(values, 0.2, 0)).add_prefix("x")
    if "mixed" in job:
        words, counts = table.columns[:8], table.columns[8:16]
        table[words] = table[words].apply(pd.cut, bins=[-np.inf, -1, 1, np.inf], labels=["low", "so, so", "high"])
        table[counts] = (100 * table[counts]).round().astype("Int64")
    return table


def file_speed(datasets: Datasets, job: str, rows: int) -> Task:
    dialect = {"sep": ";", "decimal": ","} if "commas" in job else {}
    with tempfile.TemporaryDirectory() as folder:
        path, output = Path(folder, "table.csv"), Path(folder, "filled.csv")
        _table(rows, job).to_csv(path, index=False, **dialect)
        if job in _READS:
            rc.read_table(path)
            budget = rows / 50_000
            ours = typical_seconds(lambda: rc.read_table(path), budget)
            theirs = typical_seconds(lambda: pd.read_csv(path, **dialect), budget)
        else:
            command = [
                sys.executable,
                "-m",
                "rifle_cvx",
                *job.removesuffix(", curved").split(),
                str(path),
                "-o",
                str(output),
            ]
            fill = partial(subprocess.run, [*command, "--force"], check=True, capture_output=True)
            fill()
            ours = typical_seconds(fill, rows / 5000)
            theirs = typical_seconds(lambda: pd.read_csv(path).to_csv(output, index=False), rows / 10_000)
    return {"ours, s": ours, "pandas, s": theirs, "ours / pandas": ours / theirs}


def run(bench: Bench) -> str:
    jobs = bench.pick([*_READS, "impute", "impute, curved", "impute --no-trees, curved"], _READS)
    found = bench.table(file_speed, grid(job=jobs, rows=[bench.pick(200_000, 200)]))
    return markdown(found.drop(columns="rows").set_index("job"), ".3g")
