"""The error of imputed values in numeric tables with MCAR values, against other imputers."""

import numpy as np
import pandas as pd

import rifle_cvx as rc
from validation.harness import peers
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked, split
from validation.harness.report import geometric_mean, markdown

DATA = ("housing", "cloud", "wpbc", "parkinsons", "spambase")
_PAPER_RECIPE = {"moments": "pairwise", "radius": 1.0, "ridge": 0.1, "components": 1}
# The options of each variant of this package's imputer.
OURS = {
    "default": {},
    "paper recipe": _PAPER_RECIPE,
    "paper QRIFLE": _PAPER_RECIPE | {"degree": 2},
    "plain EM": {"moments": "em", "radius": 0.0, "ridge": 0.0, "components": 1},
}


def imputed_by(method: str, table: np.ndarray, seed: int) -> np.ndarray:
    """Impute the table with a variant of `RobustImputer` or with a peer."""
    if method in OURS:
        return rc.RobustImputer(**OURS[method]).fit_transform(table)
    return peers.impute(method, table, seed)


def imputation_error(datasets: Datasets, data: str, rows: int | None, p: float, seed: int, method: str) -> Task:
    """Measure the RMSE of the imputed values, overall and by column, in each column's true standard deviations."""
    truth = datasets.numeric(data)
    if rows is not None:
        sampled_rows, _ = split(len(truth), rows, seed)
        truth = truth[sampled_rows]
    truth = truth[:, truth.std(axis=0) > 0]
    table = masked(truth, p, seed)
    # Our imputer leaves a wholly masked column empty, whereas the peers impute 0.
    imputed = np.nan_to_num(imputed_by(method, table, seed))
    squared_errors = np.where(np.isnan(table), ((imputed - truth) / truth.std(axis=0)) ** 2, np.nan)
    result = {"error": np.sqrt(np.nanmean(squared_errors)), "features": truth.shape[1]}
    for j, column in enumerate(squared_errors.T):
        if not np.isnan(column).all():
            result[f"column {j}"] = np.sqrt(np.nanmean(column))
    return result


def errors(bench: Bench, methods: list[str], seeds: int, **axes: list) -> pd.DataFrame:
    """Measure each method at each setting and seed, leaving out the peers that are not installed."""
    axes = {"rows": [None]} | axes
    return bench.seeded(imputation_error, grid(method=filter(peers.is_installed, methods), **axes), seeds)


def run(bench: Bench) -> str:
    """Report each method's error, and the ratio of the default's error to it."""
    methods = ["default", "paper recipe", "plain EM", "mean", "knn", "iterative"]
    methods += bench.pick(["missforest", "miceforest", "amelia", "mice"], [])
    rates = bench.pick([0.3, 0.5, 0.7], [0.3])
    results = errors(bench, methods, bench.pick(3, 1), data=bench.pick(DATA, DATA[:1]), p=rates)
    mean_errors = results.pivot_table("error", ["data", "p"], "method", sort=False)
    ratios = mean_errors.rdiv(mean_errors["default"], axis=0)
    overall = ratios.agg([geometric_mean, "max"]).drop(columns="default").rename_axis("default's error over")
    rivals = ratios.columns.difference(list(OURS))
    n_wins = (ratios[rivals].max(axis=1) < 1).sum()
    wins = f"The default beats every peer in {n_wins} of {len(mean_errors)} cells."
    return "\n\n".join([markdown(mean_errors), markdown(overall), wins])
