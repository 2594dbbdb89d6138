"""Error on masked cells, against other imputers."""

import numpy as np
import pandas as pd

import rifle_cvx as rc
from validation.harness import peers
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked, split
from validation.harness.report import geometric_mean, markdown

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
    filled = filled_by(method, table, seed)
    # A column whose every cell was masked is left empty by ours, and filled with 0 by the peers.
    squares = np.where(np.isnan(table), ((np.nan_to_num(filled) - truth) / truth.std(axis=0)) ** 2, np.nan)
    columns = {f"column {j}": np.sqrt(np.nanmean(each)) for j, each in enumerate(squares.T) if not np.isnan(each).all()}
    return {"error": np.sqrt(np.nanmean(squares)), "features": truth.shape[1]} | columns


def errors(bench: Bench, methods: list[str], seeds: int, **axes: list) -> pd.DataFrame:
    """One row per method and setting, leaving out the peers that are not installed."""
    axes = {"rows": [None]} | axes
    return bench.seeded(imputation_error, grid(method=filter(peers.is_installed, methods), **axes), seeds)


def run(bench: Bench) -> str:
    methods = ["default", "paper recipe", "plain EM", "mean", "knn", "iterative"]
    methods += bench.pick(["missforest", "miceforest", "amelia", "mice"], [])
    found = errors(
        bench, methods, bench.pick(3, 1), data=bench.pick(DATA, DATA[:1]), p=bench.pick([0.3, 0.5, 0.7], [0.3])
    )
    cells = found.pivot_table("error", ["data", "p"], "method", sort=False)
    ratios = cells.rdiv(cells["default"], axis=0)
    overall = ratios.agg([geometric_mean, "max"]).drop(columns="default").rename_axis("default's error over")
    rivals = ratios.columns.difference(list(OURS))
    wins = f"The default beats every peer in {(ratios[rivals].max(axis=1) < 1).sum()} of {len(cells)} cells."
    return "\n\n".join([markdown(cells), markdown(overall), wins])
