"""Reading and imputing a CSV file, against pandas. Run nothing else meanwhile."""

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

_READING_JOBS = ("read numbers", "read mixed types", "read decimal commas")


def _table(rows: int, job: str) -> pd.DataFrame:
    """Draw a table with 20% MCAR. A "curved" job gets nonlinear terms, and a "mixed" one text and integer columns."""
    values = dx.normal_design(25)(rows)
    if "curved" in job:
        values[:, 1::2] += values[:, :-1:2] ** 2
    table = pd.DataFrame(masked(values, 0.2, 0)).add_prefix("x")
    if "mixed" in job:
        words = table.columns[:8]
        counts = table.columns[8:16]
        table[words] = table[words].apply(pd.cut, bins=[-np.inf, -1, 1, np.inf], labels=["low", "so, so", "high"])
        table[counts] = (100 * table[counts]).round().astype("Int64")
    return table


def _time_reading(path: Path, dialect: dict[str, str], rows: int) -> tuple[float, float]:
    """Return our seconds and pandas's to read a file. Only pandas is told the dialect."""
    rc.read_table(path)
    budget = rows / 50_000
    ours = typical_seconds(lambda: rc.read_table(path), budget)
    theirs = typical_seconds(lambda: pd.read_csv(path, **dialect), budget)
    return ours, theirs


def _time_imputing(path: Path, job: str, rows: int) -> tuple[float, float]:
    """Return the seconds of our command, and those of pandas merely to read the file and write it again."""
    output = path.with_name("imputed.csv")
    arguments = job.removesuffix(", curved").split()
    command = [sys.executable, "-m", "rifle_cvx", *arguments, str(path), "-o", str(output), "--force"]
    impute = partial(subprocess.run, command, check=True, capture_output=True)
    impute()
    ours = typical_seconds(impute, rows / 5000)
    theirs = typical_seconds(lambda: pd.read_csv(path).to_csv(output, index=False), rows / 10_000)
    return ours, theirs


def file_speed(datasets: Datasets, job: str, rows: int) -> Task:
    """Write a CSV file for a job, and time both sides on it."""
    dialect = {"sep": ";", "decimal": ","} if "commas" in job else {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        _table(rows, job).to_csv(path, index=False, **dialect)
        if job in _READING_JOBS:
            ours, theirs = _time_reading(path, dialect, rows)
        else:
            ours, theirs = _time_imputing(path, job, rows)
    return {"ours, s": ours, "pandas, s": theirs, "ours / pandas": ours / theirs}


def run(bench: Bench) -> str:
    """Report the times for each job."""
    jobs = bench.pick([*_READING_JOBS, "impute", "impute, curved", "impute --no-trees, curved"], _READING_JOBS)
    results = bench.table(file_speed, grid(job=jobs, rows=[bench.pick(200_000, 200)]))
    return markdown(results.drop(columns="rows").set_index("job"), ".3g")
