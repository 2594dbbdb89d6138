"""What `simulate` adds to a bare loop that draws the same tables, fits them, and reads the same numbers."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm

from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

ROWS = 200
MISSING_RATE = 0.3
# A replication is padded to this time, so that the overhead is a share of the same work for either method.
REPLICATION_SECONDS = 0.01


class ReplicationSeconds(NamedTuple):
    """The mean time of a replication, by the wall clock and on the processor."""

    clock: float
    processor: float


def _design(n: int, rng: np.random.Generator) -> pd.DataFrame:
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 2 * x + rng.normal(size=n)})


def _sample_mean(table: pd.DataFrame) -> Task:
    """Answer with a plain estimate and standard error."""
    return {"x": (table["x"].mean(), 0.1)}


def _least_squares(table: pd.DataFrame) -> object:
    """Answer with a statsmodels fit to the complete cases."""
    rows = table.dropna()
    return sm.OLS(rows["y"], rows[["x"]]).fit()


def _read_answer(answer: Any) -> tuple[float, ...]:
    """Read the numbers that the runner would read from a method's answer."""
    if isinstance(answer, dict):
        return answer["x"]
    lower, upper = answer.conf_int().loc["x"]
    return answer.params["x"], answer.bse["x"], answer.pvalues["x"], lower, upper


def _time_loop(loop: Callable[[], object], replications: int) -> ReplicationSeconds:
    clock_start = time.perf_counter()
    processor_start = time.process_time()
    loop()
    return ReplicationSeconds(
        clock=(time.perf_counter() - clock_start) / replications,
        processor=(time.process_time() - processor_start) / replications,
    )


def runner_overhead(datasets: Datasets, answer: str, stored: bool, replications: int, rounds: int) -> Task:
    """Return the median percentage that the runner adds to a bare loop. The two take turns, `rounds` times.

    The method is padded with busy work until a bare replication takes `REPLICATION_SECONDS`.
    """
    fit = _sample_mean if answer == "plain" else _least_squares
    padding = 0.0

    def method(table: pd.DataFrame) -> object:
        end = time.process_time() + padding
        while time.process_time() < end:
            pass
        return fit(table)

    def bare() -> object:
        rows = []
        for seed in range(replications):
            rng = np.random.default_rng(seed)
            table = dx.mcar(_design(ROWS, rng), MISSING_RATE, rng)
            rows.append(_read_answer(method(table)))
        return np.mean(rows, axis=0)

    def runner() -> object:
        with tempfile.TemporaryDirectory() as folder:
            options = {"n": ROWS, "rate": MISSING_RATE, "store": Path(folder, "study.jsonl") if stored else None}
            return dx.simulate(
                _design, {"fit": method}, truth={"x": 2}, replications=replications, progress=False, **options
            ).table

    runner()  # Loads the runner's code.
    padding = max(0.0, REPLICATION_SECONDS - _time_loop(bare, replications).processor)
    bare_times = []
    runner_times = []
    for _ in range(rounds):
        bare_times.append(_time_loop(bare, replications))
        runner_times.append(_time_loop(runner, replications))
    added_percent = 100 * (pd.DataFrame(runner_times) / pd.DataFrame(bare_times) - 1).median()
    return {
        "bare ms": 1e3 * np.median([seconds.processor for seconds in bare_times]),
        "added %, clock": added_percent["clock"],
        "added %, processor": added_percent["processor"],
    }


def run(bench: Bench) -> str:
    """Report the overhead for each kind of answer, with and without a store."""
    sizes = {"replications": [bench.pick(200, 2)], "rounds": [bench.pick(9, 1)]}
    tasks = grid(answer=["plain", "statsmodels"], stored=[False, True], **sizes)
    return markdown(bench.table(runner_overhead, tasks).set_index(list(tasks[0])), ".1f")
