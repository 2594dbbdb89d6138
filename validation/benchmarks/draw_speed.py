"""The time of `multiple_impute` beside that of R's mice, each with its defaults and 20 imputed data sets."""

from functools import partial

import numpy as np
import pandas as pd

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown
from validation.harness.rscript import has_r, run_r
from validation.harness.timing import typical_seconds
from validation.inference.draws import MICE_CASES, N_IMPUTATIONS, case_named

# Neither side's start-up counts. mice's time includes making the imputed data sets, as ours does.
_MICE_SCRIPT = """
once <- function() system.time(mice::complete(mice::mice(table, m = {m}, printFlag = FALSE), "all"))[["elapsed"]]
once()
give(timing = data.frame(seconds = median(replicate({repeats}, once()))))
"""


def draw_seconds(datasets: Datasets, case: str, repeats: int) -> Task:
    """Time both on one table of a case. mice's time is NaN where it is not installed."""
    chosen = case_named(datasets, case)
    table = chosen.table(chosen.n, np.random.default_rng(0))
    ours = partial(rc.multiple_impute, table, N_IMPUTATIONS, **chosen.options)
    ours()
    our_seconds = typical_seconds(ours, 0.3 * repeats)
    mice_seconds = np.nan
    if has_r("mice"):
        frames = run_r(_MICE_SCRIPT.format(m=N_IMPUTATIONS, repeats=repeats), {"table": table})
        mice_seconds = frames["timing"]["seconds"].item()
    return {"ours": our_seconds, "mice": mice_seconds, "ours / mice": our_seconds / mice_seconds}


def run(bench: Bench) -> str:
    """Report the times for each case."""
    tasks = grid(case=bench.pick(MICE_CASES, ["curve"]), repeats=[bench.pick(5, 1)])
    return markdown(pd.DataFrame(bench.table(draw_seconds, tasks)).drop(columns="repeats").set_index("case"))
