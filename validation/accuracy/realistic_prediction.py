"""Predictions and prediction intervals on mixed-type tables, against the best of three tree models.

The task key `gaps` names the missingness mechanism: "mcar", or "news" for MNAR, which masks large values more often.
"""

import math
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import ensemble

import rifle_cvx as rc
from validation.accuracy.realistic import DATA, as_codes, mask_values, sample_rows
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import geometric_mean, markdown

PEERS = ("boosting", "slow boosting", "forest")
_LEVEL = 0.9


class PredictionSplit(NamedTuple):
    """Incomplete training and test rows, with the training predictors as they were before masking."""

    X: pd.DataFrame
    y: np.ndarray
    X_new: pd.DataFrame
    y_new: np.ndarray
    before_masking: pd.DataFrame
    has_classes: bool


def make_split(datasets: Datasets, data: str, mechanism: str, seed: int) -> PredictionSplit:
    """Mask about a quarter of the predictors' values, and keep the last third of the rows for testing."""
    frame = datasets.frame(data)
    table = sample_rows(frame[frame.iloc[:, -1].notna()], seed)
    X = table.iloc[:, :-1]
    y = table.iloc[:, -1].to_numpy()
    n_train = 2 * len(table) // 3
    masked = mask_values(X, 0.25, seed, mnar=mechanism == "news")
    return PredictionSplit(
        X=masked[:n_train],
        y=y[:n_train],
        X_new=masked[n_train:],
        y_new=y[n_train:],
        before_masking=X[:n_train],
        has_classes=datasets.has_classes(data),
    )


def fitted_peer(name: str, split: PredictionSplit, seed: int) -> tuple[Any, Any]:
    """Return a fitted tree model, and the test rows in the form that it takes."""
    has_values = (split.X.nunique() > 0).to_numpy()
    X = split.X.loc[:, has_values]
    y = split.y
    X_new = split.X_new.loc[:, has_values]
    if name == "forest":
        estimator = ensemble.RandomForestClassifier if split.has_classes else ensemble.RandomForestRegressor
        return estimator(300, random_state=seed).fit(as_codes(X), y), as_codes(X_new)
    slow = {"learning_rate": 0.03, "max_leaf_nodes": 8, "early_stopping": True, "max_iter": 1000}
    estimator = ensemble.HistGradientBoostingClassifier if split.has_classes else ensemble.HistGradientBoostingRegressor
    if split.has_classes:
        # Early stopping refuses a class of one row, so such a row counts twice.
        rows = np.append(np.arange(len(y)), np.flatnonzero(~pd.Series(y).duplicated(keep=False)))
        X = X.iloc[rows]
        y = y[rows]
    options = slow if name == "slow boosting" else {}
    return estimator(random_state=seed, **options).fit(X, y), X_new


def scores(model: Any, X_new: Any, split: PredictionSplit) -> Task:
    """Return the NRMSE, or the root Brier score and the log loss over the rows whose class occurs in training."""
    if not split.has_classes:
        return {"error": np.sqrt(np.mean((model.predict(X_new) - split.y_new) ** 2)) / split.y_new.std()}
    probabilities = model.predict_proba(X_new)
    truth = split.y_new[:, None] == model.classes_
    # A class that is absent from training has probability 0, which adds 1 to the row's score.
    brier = np.mean(((probabilities - truth) ** 2).sum(axis=1) + ~truth.any(axis=1))
    return {"error": np.sqrt(brier), "log loss": -np.log(np.maximum(probabilities[truth], 1e-15)).mean()}


def interval_scores(limits: np.ndarray, split: PredictionSplit, seed: int) -> Task:
    """Return the intervals' width and coverage, overall and in the rows that lack the most important predictor."""
    # Importance is judged by a forest on the unmasked training rows.
    forest = ensemble.ExtraTreesRegressor(20, min_samples_leaf=5, random_state=seed)
    most_important = forest.fit(as_codes(split.before_masking), split.y).feature_importances_.argmax()
    covered = (limits[:, 0] <= split.y_new) & (split.y_new <= limits[:, 1])
    lacking = split.X_new.iloc[:, most_important].isna().to_numpy()
    width = np.diff(limits).mean() / split.y_new.std()
    return {"covered": covered.mean(), "covered, lacking": covered[lacking].mean(), "width": width}


def split_conformal(name: str, split: PredictionSplit, seed: int) -> np.ndarray:
    """Return split conformal intervals of one width, calibrated on the last quarter of the training rows."""
    n_fit = 3 * len(split.y) // 4
    rows_to_predict = pd.concat([split.X[n_fit:], split.X_new])
    reduced = split._replace(X=split.X[:n_fit], y=split.y[:n_fit], X_new=rows_to_predict)
    model, rows = fitted_peer(name, reduced, seed)
    calibration, predicted = np.split(model.predict(rows), [len(split.y) - n_fit])
    residuals = np.sort(np.abs(calibration - split.y[n_fit:]))
    half_width = residuals[math.ceil(_LEVEL * (len(calibration) + 1)) - 1]
    return predicted[:, None] + [-half_width, half_width]


def realistic_scores(datasets: Datasets, data: str, gaps: str, seed: int, method: str) -> Task:
    """Measure a method's fitting time and error, and also the intervals of this package's regressors."""
    split = make_split(datasets, data, gaps, seed)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*new levels")
        if method in PEERS:
            model, X_new = fitted_peer(method, split, seed)
        else:
            estimator = getattr(rc, method.title() + ("Classifier" if split.has_classes else "Regressor"))
            model = estimator().fit(split.X, split.y)
            X_new = split.X_new
        result = {"seconds": time.process_time() - start} | scores(model, X_new, split)
        if split.has_classes or method in PEERS:
            return result
        return result | interval_scores(model.predict_interval(X_new, level=_LEVEL), split, seed)


def peer_intervals(datasets: Datasets, data: str, gaps: str, seed: int, method: str) -> Task:
    """Measure the coverage and width of a peer's split conformal intervals."""
    split = make_split(datasets, data, gaps, seed)
    return interval_scores(split_conformal(method, split, seed), split, seed)


def _error_tables(by_method: pd.DataFrame, best_peer: pd.Series) -> list[str]:
    """Tabulate our errors relative to the best peer's, and the ensemble's time relative to all three peers'."""
    peers = list(PEERS)
    table = pd.DataFrame({"best peer": best_peer, "its error": by_method["error"][peers].min(axis=1)})
    ratios = by_method["error"][["robust", "ensemble"]].div(table["its error"], axis=0)
    ratios["log loss"] = by_method["log loss", "ensemble"] / by_method["log loss"][peers].min(axis=1)
    ratios["time"] = by_method["seconds", "ensemble"] / by_method["seconds"][peers].sum(axis=1)
    overall = ratios.agg([geometric_mean, "max"]).rename_axis("over the best peer's; time over all three's")
    ahead = f"The ensemble is ahead in {(ratios['ensemble'] < 1).sum()} of {len(ratios)} cells."
    return [markdown(table.join(ratios)), markdown(overall), ahead]


def _interval_tables(intervals: dict[str, pd.DataFrame]) -> list[str]:
    """Tabulate each method's coverage and width by setting, and their mean and minimum over the settings."""
    measures = ["covered", "covered, lacking", "width"]
    table = pd.concat({name: results[measures] for name, results in intervals.items()})
    table = table.rename_axis(["intervals", "data", "gaps"])
    summary = table.groupby("intervals", sort=False).agg(["mean", "min"])
    summary.columns = [f"{measure}, {statistic}" for measure, statistic in summary]
    return [markdown(table), markdown(summary)]


def run(bench: Bench) -> str:
    """Report the errors against the best peer, and the intervals against that peer's split conformal ones."""
    seeds = bench.pick(3, 1)
    methods = ["ensemble", "robust", *PEERS]
    names = bench.pick(DATA, ["housing", "magic"])
    mechanisms = bench.pick(["mcar", "news"], ["news"])
    results = bench.means(realistic_scores, grid(method=methods, data=names, gaps=mechanisms), seeds)
    by_method = results.unstack("method")
    if not set(methods) <= set(by_method["error"]):
        return markdown(by_method["error"])
    best_peer = by_method["error"][list(PEERS)].idxmin(axis=1)
    error_tables = _error_tables(by_method, best_peer)

    regressions = by_method["width", "ensemble"].dropna().index
    tasks = [{"method": best_peer[data, mechanism], "data": data, "gaps": mechanism} for data, mechanism in regressions]
    intervals = {name: results.loc[name].loc[regressions] for name in ("ensemble", "robust")}
    intervals["split conformal"] = bench.means(peer_intervals, tasks, seeds).droplevel("method")
    return "\n\n".join(error_tables + _interval_tables(intervals))
