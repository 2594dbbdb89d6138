"""Accuracy from incomplete training rows. The test rows keep only the gaps that the data came with."""

import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

import rifle_cvx as rc
from validation.harness import peers
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, split
from validation.harness.report import markdown

CELLS = {
    "magic": (100, 1000),
    "avila": (1000,),
    "glass": (150,),
    "parkinsons": (120,),
    "spambase": (300,),
    "abalone": (1000,),
    "lymphography": (100,),
    "annealing": (600,),
    "adult": (1000,),
}
PAPER_RECIPE = {"moments": "pairwise", "covariance": "per-class", "radius": 1.0, "ridge": 0.01, "tails": "none"}
OURS = {
    "default": {},
    "ensemble": {},
    "posterior": {"missing_labels": "posterior"},
    "relabel": {"missing_labels": "relabel"},
    "paper recipe": PAPER_RECIPE,
    "robust LDA": PAPER_RECIPE | {"covariance": "shared"},
    "plain LDA": PAPER_RECIPE | {"covariance": "shared", "radius": 0.0},
    "plain EM": {"moments": "em", "covariance": "shared", "radius": 0.0, "ridge": 1e-4, "tails": "none"},
    "thresholded regression": {"method": "regression"},
}


def labelled_table(datasets: Datasets, data: str) -> tuple[pd.DataFrame, pd.Series]:
    frame = datasets.frame(data)
    labels = frame.pop(frame.columns[-1])
    if data == "abalone":  # Three age groups of about equal size, as its publishers made.
        labels = pd.Series(np.digitize(labels, labels.quantile([1 / 3, 2 / 3]) + 1e-9))
    return frame, labels.astype(str)


def one_hot(frame: pd.DataFrame) -> np.ndarray:
    parts = [
        column if column.dtype.kind in "iuf" else pd.get_dummies(column, dtype=float).mask(column.isna(), axis=0)
        for _, column in frame.items()
    ]
    return pd.concat(parts, axis=1).to_numpy(dtype=float)


def predictions(method: str, train: pd.DataFrame, labels: pd.Series, test: pd.DataFrame, seed: int) -> np.ndarray:
    name, _, count = method.partition(", k=")
    if name in OURS:
        kind = rc.EnsembleClassifier if name == "ensemble" else rc.RobustClassifier
        options = OURS[name] | ({"n_covariances": int(count)} if count else {})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*has new levels")
            return kind(**options).fit(train, labels).predict(test)
    X, later = np.split(one_hot(pd.concat([train, test])), [len(train)])
    known, varies = labels.notna().to_numpy(), np.fmax.reduce(X) > np.fmin.reduce(X)
    X, later = ((each[:, varies] - np.nanmean(X[:, varies], 0)) / np.nanstd(X[:, varies], 0) for each in (X, later))
    if method == "boosting":
        seen = ~np.isnan(X[known]).all(axis=0)
        model = HistGradientBoostingClassifier(random_state=seed)
        return model.fit(X[known][:, seen], labels[known]).predict(later[:, seen])
    model = LogisticRegression(max_iter=2000).fit(peers.fill(method, X, seed)[known], labels[known])
    return model.predict(np.nan_to_num(later))


def accuracy(datasets: Datasets, data: str, rows: int, p: float, unlabelled: float, seed: int, method: str) -> Task:
    frame, labels = labelled_table(datasets, data)
    train, test = split(len(frame), rows, seed)
    rng = np.random.default_rng(seed)
    gappy = frame.iloc[train].mask(rng.random((len(train), frame.shape[1])) < p)
    given = labels.iloc[train].mask(rng.random(len(train)) < unlabelled)
    return {"accuracy": np.mean(predictions(method, gappy, given, frame.iloc[test], seed) == labels.iloc[test])}


def accuracies(
    bench: Bench, cells: dict[str, tuple[int, ...]], methods: list[str], seeds: int, **axes: list
) -> pd.DataFrame:
    """One row per cell and one column per method, averaged over the seeds."""
    axes = {"unlabelled": [0.0]} | axes
    methods = list(filter(peers.is_installed, methods))
    tasks = [task for data, rows in cells.items() for task in grid(data=[data], rows=rows, **axes, method=methods)]
    return bench.seeded(accuracy, tasks, seeds).pivot_table("accuracy", ["data", "rows", "p"], "method", sort=False)


def run(bench: Bench) -> str:
    cells, rates, parts = bench.pick(CELLS, {"magic": (100,)}), bench.pick([0.4, 0.7], [0.4]), []
    for unlabelled, ours in (
        (0.0, ["ensemble", "paper recipe", "boosting"]),
        (0.4, ["ensemble", "posterior", "relabel"]),
    ):
        table = accuracies(
            bench, cells, ["default", "mean", "iterative", *ours], bench.pick(3, 1), p=rates, unlabelled=[unlabelled]
        )
        table = table.reindex(list(cells), level="data")
        table.loc[("mean", "", ""), :] = table.mean()
        parts += [f"With {unlabelled:.0%} of the labels masked:", markdown(table)]
    return "\n\n".join(parts)
