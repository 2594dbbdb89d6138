"""Predictions and intervals on realistic tables, against the best of three tree models."""

import math
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import ensemble

import rifle_cvx as rc
from validation.accuracy.realistic import DATA, as_codes, sampled, with_gaps
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import geometric_mean, markdown

PEERS = ("boosting", "slow boosting", "forest")
_LEVEL = 0.9


class Cell(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    X_new: pd.DataFrame
    y_new: np.ndarray
    before_masking: pd.DataFrame
    has_classes: bool


def cell_of(datasets: Datasets, data: str, gaps: str, seed: int) -> Cell:
    frame = datasets.frame(data)
    table = sampled(frame[frame.iloc[:, -1].notna()], seed)
    X, y, n = table.iloc[:, :-1], table.iloc[:, -1].to_numpy(), 2 * len(table) // 3
    masked = with_gaps(X, 0.25, seed, carry_news=gaps == "news")
    return Cell(masked[:n], y[:n], masked[n:], y[n:], X[:n], datasets.has_classes(data))


def fitted_peer(name: str, cell: Cell, seed: int) -> tuple[Any, Any]:
    """The model, and the new rows as it takes them."""
    varies = (cell.X.nunique() > 0).to_numpy()
    X, y, X_new = cell.X.loc[:, varies], cell.y, cell.X_new.loc[:, varies]
    if name == "forest":
        kind = ensemble.RandomForestClassifier if cell.has_classes else ensemble.RandomForestRegressor
        return kind(300, random_state=seed).fit(as_codes(X), y), as_codes(X_new)
    slow = {"learning_rate": 0.03, "max_leaf_nodes": 8, "early_stopping": True, "max_iter": 1000}
    kind = ensemble.HistGradientBoostingClassifier if cell.has_classes else ensemble.HistGradientBoostingRegressor
    if cell.has_classes:
        # Early stopping refuses a class of one row, so such a row counts twice.
        rows = np.append(np.arange(len(y)), np.flatnonzero(~pd.Series(y).duplicated(keep=False)))
        X, y = X.iloc[rows], y[rows]
    return kind(random_state=seed, **(slow if name == "slow boosting" else {})).fit(X, y), X_new


def scores(model: Any, X_new: Any, cell: Cell) -> Task:
    """NRMSE, or the root of the Brier score. The log loss is over the rows of classes that the fit saw."""
    if not cell.has_classes:
        return {"error": np.sqrt(np.mean((model.predict(X_new) - cell.y_new) ** 2)) / cell.y_new.std()}
    chances, truth = model.predict_proba(X_new), cell.y_new[:, None] == model.classes_
    brier = np.mean(((chances - truth) ** 2).sum(axis=1) + ~truth.any(axis=1))
    return {"error": np.sqrt(brier), "log loss": -np.log(np.maximum(chances[truth], 1e-15)).mean()}


def interval_scores(limits: np.ndarray, cell: Cell, seed: int) -> Task:
    """The most useful column is the one that a forest on the unmasked rows leans on most."""
    forest = ensemble.ExtraTreesRegressor(20, min_samples_leaf=5, random_state=seed)
    useful = forest.fit(as_codes(cell.before_masking), cell.y).feature_importances_.argmax()
    covered = (limits[:, 0] <= cell.y_new) & (cell.y_new <= limits[:, 1])
    lacking = cell.X_new.iloc[:, useful].isna().to_numpy()
    width = np.diff(limits).mean() / cell.y_new.std()
    return {"covered": covered.mean(), "covered, lacking": covered[lacking].mean(), "width": width}


def split_conformal(name: str, cell: Cell, seed: int) -> np.ndarray:
    """One width for every row, from a quarter of the training rows."""
    n = 3 * len(cell.y) // 4
    model, rows = fitted_peer(name, Cell(cell.X[:n], cell.y[:n], pd.concat([cell.X[n:], cell.X_new]), *cell[3:]), seed)
    held, new = np.split(model.predict(rows), [len(cell.y) - n])
    half = np.sort(np.abs(held - cell.y[n:]))[math.ceil(_LEVEL * (len(held) + 1)) - 1]
    return new[:, None] + [-half, half]


def realistic_scores(datasets: Datasets, data: str, gaps: str, seed: int, method: str) -> Task:
    cell = cell_of(datasets, data, gaps, seed)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*new levels")
        if method in PEERS:
            model, X_new = fitted_peer(method, cell, seed)
        else:
            kind = getattr(rc, method.title() + ("Classifier" if cell.has_classes else "Regressor"))
            model, X_new = kind().fit(cell.X, cell.y), cell.X_new
        found = {"seconds": time.process_time() - start} | scores(model, X_new, cell)
        if cell.has_classes or method in PEERS:
            return found
        return found | interval_scores(model.predict_interval(X_new, level=_LEVEL), cell, seed)


def peer_intervals(datasets: Datasets, data: str, gaps: str, seed: int, method: str) -> Task:
    cell = cell_of(datasets, data, gaps, seed)
    return interval_scores(split_conformal(method, cell, seed), cell, seed)


def run(bench: Bench) -> str:
    seeds, axes = bench.pick(3, 1), {"data": bench.pick(DATA, ["housing", "magic"]), "gaps": ["mcar", "news"]}
    axes["gaps"] = bench.pick(axes["gaps"], ["news"])
    found = bench.means(realistic_scores, grid(method=["ensemble", "robust", *PEERS], **axes), seeds)
    cells = found.unstack("method")
    if not {"ensemble", "robust", *PEERS} <= set(cells["error"]):
        return markdown(cells["error"])
    peers, best = list(PEERS), cells["error"][list(PEERS)].idxmin(axis=1)
    table = pd.DataFrame({"best peer": best, "its error": cells["error"][peers].min(axis=1)})
    ratios = cells["error"][["robust", "ensemble"]].div(table["its error"], axis=0)
    ratios["log loss"] = cells["log loss", "ensemble"] / cells["log loss"][peers].min(axis=1)
    ratios["time"] = cells["seconds", "ensemble"] / cells["seconds"][peers].sum(axis=1)
    overall = ratios.agg([geometric_mean, "max"]).rename_axis("over the best peer's; time over all three's")
    ahead = f"The ensemble is ahead in {(ratios['ensemble'] < 1).sum()} of {len(ratios)} cells."
    numeric = cells["width", "ensemble"].dropna().index
    tasks = [{"method": best[each], "data": each[0], "gaps": each[1]} for each in numeric]
    intervals = {name: found.loc[name].loc[numeric] for name in ("ensemble", "robust")}
    intervals["split conformal"] = bench.means(peer_intervals, tasks, seeds).droplevel("method")
    widths = pd.concat({name: each[["covered", "covered, lacking", "width"]] for name, each in intervals.items()})
    widths = widths.rename_axis(["intervals", "data", "gaps"])
    means = widths.groupby("intervals", sort=False).agg(["mean", "min"])
    means.columns = [f"{measure}, {how}" for measure, how in means]
    return "\n\n".join([markdown(table.join(ratios)), markdown(overall), ahead, markdown(widths), markdown(means)])
