"""The prediction error on complete test rows, of regressions whose training values are MCAR."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

import rifle_cvx as rc
from validation.harness import peers
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked, split
from validation.harness.report import geometric_mean, markdown

# The numbers of training rows to try, by data set.
TRAINING_SIZES = {"housing": (100, 350), "abalone": (200, 2000), "superconductivity": (300, 2000)}
PAPER_RECIPE = {"moments": "pairwise", "radius": 1.0, "ridge": 0.1}
# The options of each variant of this package's regressor.
OURS = {
    "default": {},
    "paper recipe": PAPER_RECIPE,
    "plain EM": {"moments": "em", "radius": 0.0, "ridge": 1e-6},
    **{solver: PAPER_RECIPE | {"solver": solver, "tol": 1e-5} for solver in ("pga", "nesterov", "admm")},
}


def predictions(method: str, train: np.ndarray, test: np.ndarray, seed: int) -> np.ndarray:
    """Fit on a table whose last column is the target, and predict the rows of `test`."""
    X, y = train[:, :-1], train[:, -1]
    has_target = ~np.isnan(y)
    if method in OURS:
        return rc.RobustRegressor(**OURS[method]).fit(X, y).predict(test)
    if method == "ensemble":
        return rc.EnsembleRegressor().fit(X, y).predict(test)
    varies = np.fmax.reduce(X[has_target]) > np.fmin.reduce(X[has_target])
    X = X[:, varies]
    test = test[:, varies]
    if method == "boosting":
        return HistGradientBoostingRegressor(random_state=seed).fit(X[has_target], y[has_target]).predict(test)
    # Any other method names an imputer, which ridge regression follows.
    mean = np.nanmean(X, axis=0)
    scale = np.nanstd(X, axis=0)
    imputed = (peers.impute(method, X, seed) - mean) / scale
    ridge = RidgeCV(np.logspace(-3, 4, 15)).fit(imputed[has_target], y[has_target])
    return ridge.predict(np.nan_to_num((test - mean) / scale))


def regression_error(datasets: Datasets, data: str, rows: int, p: float, seed: int, method: str) -> Task:
    """Measure the test RMSE over the target's standard deviation, with a share `p` of training values masked."""
    table = datasets.numeric(data)
    train, test = split(len(table), rows, seed)
    errors = predictions(method, masked(table[train], p, seed), table[test, :-1], seed) - table[test, -1]
    return {"nrmse": np.sqrt(np.mean(errors**2)) / table[test, -1].std()}


def run(bench: Bench) -> str:
    """Report each method's error, and the ratio of the default's error to it."""
    methods = ["default", "ensemble", "paper recipe", "iterative", "mean", "boosting"]
    rates = bench.pick([0.3, 0.5, 0.7], [0.3])
    seeds = bench.pick(3, 1)
    tasks = [
        task
        for data, rows in bench.pick(TRAINING_SIZES, {"housing": (100,)}).items()
        for task in grid(data=[data], rows=rows, p=rates, method=methods)
    ]
    results = bench.seeded(regression_error, tasks, seeds)
    mean_errors = results.pivot_table("nrmse", ["data", "rows", "p"], "method", sort=False)
    ratios = mean_errors.rdiv(mean_errors["default"], axis=0).agg([geometric_mean, "max"]).drop(columns="default")
    return markdown(mean_errors.sort_index()) + "\n\n" + markdown(ratios.rename_axis("default's error over"))
