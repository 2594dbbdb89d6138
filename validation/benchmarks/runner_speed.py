"""What `simulate` adds to a bare loop that draws the same tables, fits them, and reads the same numbers."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

ROWS, RATE, REPLICATION_SECONDS = 200, 0.3, 0.01


def _design(n: int, rng: np.random.Generator) -> pd.DataFrame:
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 2 * x + rng.normal(size=n)})


def _plain(table: pd.DataFrame) -> Task:
    return {"x": (table["x"].mean(), 0.1)}


def _least_squares(table: pd.DataFrame) -> object:
    rows = table.dropna()
    return sm.OLS(rows["y"], rows[["x"]]).fit()


def runner_overhead(datasets: Datasets, answer: str, stored: bool, replications: int, rounds: int) -> Task:
    """The method is padded with busy work until a bare replication takes 10 ms. The two loops take turns."""
    fit, padding = (_plain if answer == "plain" else _least_squares), 0.0

    def method(table: pd.DataFrame) -> object:
        end = time.process_time() + padding
        while time.process_time() < end:
            pass
        return fit(table)

    def bare() -> object:
        rows = []
        for seed in range(replications):
            rng = np.random.default_rng(seed)
            found = method(dx.mcar(_design(ROWS, rng), RATE, rng))
            is_plain = isinstance(found, dict)
            rows.append(
                found["x"]
                if is_plain
                else (found.params["x"], found.bse["x"], found.pvalues["x"], *found.conf_int().loc["x"])
            )
        return np.mean(rows, axis=0)

    def runner() -> object:
        with tempfile.TemporaryDirectory() as folder:
            options = {"n": ROWS, "rate": RATE, "store": Path(folder, "study.jsonl") if stored else None}
            return dx.simulate(
                _design, {"fit": method}, truth={"x": 2}, replications=replications, progress=False, **options
            ).table

    def seconds(loop) -> np.ndarray:
        start = np.array([time.perf_counter(), time.process_time()])
        loop()
        return ([time.perf_counter(), time.process_time()] - start) / replications

    runner()
    padding = max(0.0, REPLICATION_SECONDS - seconds(bare)[1])
    times = np.array([(seconds(bare), seconds(runner)) for _ in range(rounds)])
    clock, processor = 100 * np.median(times[:, 1] / times[:, 0] - 1, axis=0)
    return {"bare ms": 1e3 * np.median(times[:, 0, 1]), "added %, clock": clock, "added %, processor": processor}


def run(bench: Bench) -> str:
    sizes = {"replications": [bench.pick(200, 2)], "rounds": [bench.pick(9, 1)]}
    tasks = grid(answer=["plain", "statsmodels"], stored=[False, True], **sizes)
    return markdown(bench.table(runner_overhead, tasks).set_index([*tasks[0]]), ".1f")
