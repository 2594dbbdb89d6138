"""Error on the masked cells of realistic tables, against MissForest."""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import rifle_cvx as rc
from validation.accuracy.realistic import DATA, as_codes, whole_table, with_gaps
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import geometric_mean, markdown

_TREES, _ROUNDS = 100, 4


def missforest(table: pd.DataFrame, seed: int) -> np.ndarray:
    """Stekhoven and Bühlmann's method, with levels as codes. The columns with the fewest gaps come first."""
    values, has_levels = as_codes(table), (table.dtypes == "category").to_numpy()
    gaps = np.isnan(values)
    for j in np.flatnonzero(gaps.any(axis=0)):
        seen = values[~gaps[:, j], j] if not gaps[:, j].all() else np.zeros(1)
        values[gaps[:, j], j] = np.bincount(seen.astype(int)).argmax() if has_levels[j] else seen.mean()
    varying = [j for j in np.argsort(gaps.sum(axis=0), kind="stable") if gaps[:, j].any() and np.ptp(values[:, j])]
    for j in varying * _ROUNDS:
        kind = RandomForestClassifier if has_levels[j] else RandomForestRegressor
        forest, others = kind(_TREES, max_features="sqrt", random_state=seed), np.delete(values, j, axis=1)
        with warnings.catch_warnings(action="ignore"):
            values[gaps[:, j], j] = forest.fit(others[~gaps[:, j]], values[~gaps[:, j], j]).predict(others[gaps[:, j]])
    return values


def relative_error(truth: pd.DataFrame, table: pd.DataFrame, filled: np.ndarray) -> float:
    """The root of the mean, over columns, of squared error over variance, or of wrong levels over the mode's."""
    ratios = []
    for has_levels, true, seen, fills in zip(
        truth.dtypes == "category", as_codes(truth).T, table.notna().to_numpy().T, filled.T, strict=True
    ):
        if not (masked := ~seen & ~np.isnan(true)).any() or not seen.any():
            continue
        if has_levels:
            mode = np.bincount(true[seen].astype(int)).argmax()
            error, plain = np.mean(fills[masked] != true[masked]), np.mean(true[masked] != mode)
        else:
            error, plain = np.mean((fills - true)[masked] ** 2), np.nanvar(true)
        ratios += [error / plain] if plain else []
    return float(np.sqrt(np.mean(ratios)))


def realistic_fills(datasets: Datasets, data: str, p: float, seed: int, method: str) -> Task:
    truth = whole_table(datasets, data, seed)
    table = with_gaps(truth, p, seed)
    start = time.process_time()
    filled = missforest(table, seed) if method == "missforest" else as_codes(rc.RobustImputer().fit_transform(table))
    return {"seconds": time.process_time() - start, "error": relative_error(truth, table, filled)}


def run(bench: Bench) -> str:
    tasks = grid(method=["default", "missforest"], data=bench.pick(DATA, ["housing"]), p=bench.pick([0.1, 0.3], [0.3]))
    found = bench.seeded(realistic_fills, tasks, bench.pick(3, 1))
    cells = found.pivot_table(["error", "seconds"], ["data", "p"], "method", sort=False).dropna()
    if cells.shape[1] < 4:
        return markdown(cells)
    ratio, seconds = cells["error", "default"] / cells["error", "missforest"], cells["seconds"].sum()
    table = cells["error"].assign(ratio=ratio).join(cells["seconds"].add_suffix(", CPU seconds"))
    return (
        f"{markdown(table)}\n\nThe default has {geometric_mean(ratio):.3f} of MissForest's error, is ahead in "
        f"{(ratio < 1).sum()} of {len(ratio)} cells, "
        f"and is {seconds['missforest'] / seconds['default']:.1f} times faster."
    )
