"""The error and CPU time of imputation on mixed-type tables with MCAR values, against MissForest."""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import rifle_cvx as rc
from validation.accuracy.realistic import DATA, as_codes, mask_values, sample_rows
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import geometric_mean, markdown

# MissForest's effort. More trees or iterations trade time for accuracy.
_N_TREES = 100
_N_ITERATIONS = 4


def missforest(table: pd.DataFrame, seed: int) -> np.ndarray:
    """Impute by MissForest, and return levels as codes.

    Starting from means and modes, each iteration predicts every incomplete column from the others by a random
    forest. The columns with the fewest missing values come first.
    """
    values = as_codes(table)
    is_categorical = (table.dtypes == "category").to_numpy()
    missing = np.isnan(values)
    for j in np.flatnonzero(missing.any(axis=0)):
        rows = missing[:, j]
        observed = np.zeros(1) if rows.all() else values[~rows, j]
        values[rows, j] = _mode(observed) if is_categorical[j] else observed.mean()
    order = np.argsort(missing.sum(axis=0), kind="stable")
    columns = [j for j in order if missing[:, j].any() and np.ptp(values[:, j])]
    for _ in range(_N_ITERATIONS):
        for j in columns:
            rows = missing[:, j]
            predictors = np.delete(values, j, axis=1)
            forest_class = RandomForestClassifier if is_categorical[j] else RandomForestRegressor
            forest = forest_class(_N_TREES, max_features="sqrt", random_state=seed)
            with warnings.catch_warnings(action="ignore"):
                forest.fit(predictors[~rows], values[~rows, j])
                values[rows, j] = forest.predict(predictors[rows])
    return values


def _mode(codes: np.ndarray) -> int:
    return int(np.bincount(codes.astype(int)).argmax())


def relative_error(truth: pd.DataFrame, table: pd.DataFrame, imputed: np.ndarray) -> float:
    """Return the root of the mean, over columns, of the imputation error relative to a baseline.

    A numeric column has its mean squared error over its variance. A categorical column has its error rate over
    that of imputing the mode.
    """
    true_values = as_codes(truth)
    ratios = []
    for j, is_categorical in enumerate(truth.dtypes == "category"):
        true = true_values[:, j]
        observed = table.iloc[:, j].notna().to_numpy()
        masked = ~observed & ~np.isnan(true)
        if not masked.any() or not observed.any():
            continue
        if is_categorical:
            error = np.mean(imputed[masked, j] != true[masked])
            baseline = np.mean(true[masked] != _mode(true[observed]))
        else:
            error = np.mean((imputed[masked, j] - true[masked]) ** 2)
            baseline = np.nanvar(true)
        if baseline:
            ratios.append(error / baseline)
    return float(np.sqrt(np.mean(ratios)))


def realistic_fills(datasets: Datasets, data: str, p: float, seed: int, method: str) -> Task:
    """Measure one imputer's CPU time and relative error, with a share `p` of the values masked."""
    truth = sample_rows(datasets.frame(data), seed)
    table = mask_values(truth, p, seed)
    start = time.process_time()
    imputed = missforest(table, seed) if method == "missforest" else as_codes(rc.RobustImputer().fit_transform(table))
    return {"seconds": time.process_time() - start, "error": relative_error(truth, table, imputed)}


def run(bench: Bench) -> str:
    """Report both imputers' errors and times, and their ratios."""
    tasks = grid(method=["default", "missforest"], data=bench.pick(DATA, ["housing"]), p=bench.pick([0.1, 0.3], [0.3]))
    results = bench.seeded(realistic_fills, tasks, bench.pick(3, 1))
    means = results.pivot_table(["error", "seconds"], ["data", "p"], "method", sort=False).dropna()
    if means.shape[1] < 4:  # One of the two methods has no results, so there is nothing to compare.
        return markdown(means)
    ratio = means["error", "default"] / means["error", "missforest"]
    seconds = means["seconds"].sum()
    table = means["error"].assign(ratio=ratio).join(means["seconds"].add_suffix(", CPU seconds"))
    return (
        f"{markdown(table)}\n\nThe default has {geometric_mean(ratio):.3f} of MissForest's error, is ahead in "
        f"{(ratio < 1).sum()} of {len(ratio)} cells, "
        f"and is {seconds['missforest'] / seconds['default']:.1f} times faster."
    )
