"""Classification accuracy when training values are MCAR. Test rows lack only the values that the data set lacks."""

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

# The numbers of training rows to try, by data set.
TRAINING_SIZES = {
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
# The options of each variant of this package's classifier.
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
    """Return a data set's features, and its last column as class labels."""
    frame = datasets.frame(data)
    labels = frame.pop(frame.columns[-1])
    if data == "abalone":  # Three age groups of about equal size, as its publishers made.
        labels = pd.Series(np.digitize(labels, labels.quantile([1 / 3, 2 / 3]) + 1e-9))
    return frame, labels.astype(str)


def one_hot(frame: pd.DataFrame) -> np.ndarray:
    """Replace each categorical column by indicators, which are missing where the column is."""
    parts = []
    for _, column in frame.items():
        if column.dtype.kind in "iuf":
            parts.append(column)
        else:
            parts.append(pd.get_dummies(column, dtype=float).mask(column.isna(), axis=0))
    return pd.concat(parts, axis=1).to_numpy(dtype=float)


def predictions(method: str, train: pd.DataFrame, labels: pd.Series, test: pd.DataFrame, seed: int) -> np.ndarray:
    """Fit `method` and predict the classes of `test`. A suffix such as ", k=10" sets `n_covariances`."""
    name, _, n_covariances = method.partition(", k=")
    if name not in OURS:
        return _peer_predictions(method, train, labels, test, seed)
    options = dict(OURS[name])
    if n_covariances:
        options["n_covariances"] = int(n_covariances)
    classifier = rc.EnsembleClassifier if name == "ensemble" else rc.RobustClassifier
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*has new levels")
        return classifier(**options).fit(train, labels).predict(test)


def _peer_predictions(method: str, train: pd.DataFrame, labels: pd.Series, test: pd.DataFrame, seed: int) -> np.ndarray:
    """Predict by gradient boosting, or by logistic regression after the imputer that `method` names."""
    X, X_test = np.split(one_hot(pd.concat([train, test])), [len(train)])
    labelled = labels.notna().to_numpy()
    varies = np.fmax.reduce(X) > np.fmin.reduce(X)
    mean = np.nanmean(X[:, varies], axis=0)
    scale = np.nanstd(X[:, varies], axis=0)
    X = (X[:, varies] - mean) / scale
    X_test = (X_test[:, varies] - mean) / scale
    if method == "boosting":
        has_values = ~np.isnan(X[labelled]).all(axis=0)
        model = HistGradientBoostingClassifier(random_state=seed)
        return model.fit(X[labelled][:, has_values], labels[labelled]).predict(X_test[:, has_values])
    imputed = peers.impute(method, X, seed)
    model = LogisticRegression(max_iter=2000).fit(imputed[labelled], labels[labelled])
    return model.predict(np.nan_to_num(X_test))


def accuracy(datasets: Datasets, data: str, rows: int, p: float, unlabelled: float, seed: int, method: str) -> Task:
    """Measure test accuracy after masking a share `p` of the training values and `unlabelled` of the labels."""
    frame, labels = labelled_table(datasets, data)
    train, test = split(len(frame), rows, seed)
    rng = np.random.default_rng(seed)
    incomplete = frame.iloc[train].mask(rng.random((len(train), frame.shape[1])) < p)
    incomplete_labels = labels.iloc[train].mask(rng.random(len(train)) < unlabelled)
    predicted = predictions(method, incomplete, incomplete_labels, frame.iloc[test], seed)
    return {"accuracy": np.mean(predicted == labels.iloc[test])}


def accuracies(
    bench: Bench, sizes: dict[str, tuple[int, ...]], methods: list[str], seeds: int, **axes: list
) -> pd.DataFrame:
    """Tabulate the mean accuracy over seeds, with a row for each setting and a column for each method."""
    axes = {"unlabelled": [0.0]} | axes
    methods = list(filter(peers.is_installed, methods))
    tasks = [task for data, rows in sizes.items() for task in grid(data=[data], rows=rows, **axes, method=methods)]
    return bench.seeded(accuracy, tasks, seeds).pivot_table("accuracy", ["data", "rows", "p"], "method", sort=False)


def run(bench: Bench) -> str:
    """Report the accuracies with all the labels, and with 40% of them masked."""
    sizes = bench.pick(TRAINING_SIZES, {"magic": (100,)})
    rates = bench.pick([0.4, 0.7], [0.4])
    extra_methods = {0.0: ["ensemble", "paper recipe", "boosting"], 0.4: ["ensemble", "posterior", "relabel"]}
    parts = []
    for unlabelled, extras in extra_methods.items():
        methods = ["default", "mean", "iterative", *extras]
        table = accuracies(bench, sizes, methods, bench.pick(3, 1), p=rates, unlabelled=[unlabelled])
        table = table.reindex(list(sizes), level="data")
        table.loc[("mean", "", ""), :] = table.mean()
        parts += [f"With {unlabelled:.0%} of the labels masked:", markdown(table)]
    return "\n\n".join(parts)
