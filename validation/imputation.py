"""Error on masked cells, against other imputers."""

import numpy as np
import pandas as pd

import rifle_cvx as rc
from validation import peers
from validation.bench import Bench, Task, grid
from validation.datasets import Datasets, masked, split
from validation.report import geometric_mean, markdown
from validation.timing import timed

DATA = ("housing", "cloud", "wpbc", "parkinsons", "spambase")
_PAPER = {"moments": "pairwise", "radius": 1.0, "ridge": 0.1, "components": 1}
OURS = {
    "default": {},
    "paper recipe": _PAPER,
    "paper QRIFLE": _PAPER | {"degree": 2},
    "plain EM": {"moments": "em", "radius": 0.0, "ridge": 0.0, "components": 1},
}


def filled_by(method: str, table: np.ndarray, seed: int) -> np.ndarray:
    if method in OURS:
        return rc.RobustImputer(**OURS[method]).fit_transform(table)
    return peers.fill(method, table, seed)


def imputation_error(datasets: Datasets, data: str, rows: int | None, p: float, seed: int, method: str) -> Task:
    """RMSE over the masked cells, each column divided by its true standard deviation."""
    truth = datasets.numeric(data)
    truth = truth if rows is None else truth[split(len(truth), rows, seed)[0]]
    truth = truth[:, truth.std(axis=0) > 0]
    table = masked(truth, p, seed)
    try:
        seconds, filled = timed(lambda: filled_by(method, table, seed))
    except peers.PeerFailure as failure:
        return {"error": np.nan, "failure": str(failure)}
    # A column whose every cell was masked is left empty by ours, and filled with 0 by the peers.
    squares = np.where(np.isnan(table), ((np.nan_to_num(filled) - truth) / truth.std(axis=0)) ** 2, np.nan)
    return {
        "error": np.sqrt(np.nanmean(squares)),
        "column_errors": np.sqrt(np.nanmean(squares, axis=0)),
        "seconds": seconds,
    }


def errors(bench: Bench, methods: list[str], **axes: list) -> pd.DataFrame:
    """One row per method and setting, leaving out the peers that are not installed."""
    axes = {"rows": [None], "seed": list(range(bench.pick(3, 1)))} | axes
    return bench.table(imputation_error, grid(method=filter(peers.is_installed, methods), **axes))


def run(bench: Bench) -> str:
    methods = ["default", "paper recipe", "plain EM", "mean", "knn", "iterative"]
    methods += bench.pick(["missforest", "miceforest", "amelia", "mice"], [])
    found = errors(bench, methods, data=bench.pick(DATA, DATA[:1]), p=bench.pick([0.3, 0.5, 0.7], [0.3]))
    cells = found.pivot_table("error", ["data", "p"], "method", sort=False)
    ratios = cells.rdiv(cells["default"], axis=0).drop(columns="default")
    overall = ratios.agg([geometric_mean, "max"]).rename_axis("default's error over")
    rivals = ratios.columns.difference(list(OURS))
    wins = f"The default beats every peer in {(ratios[rivals].max(axis=1) < 1).sum()} of {len(cells)} cells."
    return "\n\n".join([markdown(cells), markdown(overall), wins])
