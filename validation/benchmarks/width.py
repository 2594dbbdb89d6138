"""What twice the columns cost each estimator, with 30% missing. Cubic work would cost 8 times as much."""

import warnings
from collections.abc import Callable

import numpy as np

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked
from validation.harness.report import markdown
from validation.harness.timing import timed

ESTIMATORS: dict[str, Callable[[np.ndarray, np.ndarray], object]] = {
    "multiple_impute": lambda X, y: rc.multiple_impute(X, 5),
    "estimate_moments": lambda X, y: rc.estimate_moments(X, method="em"),
    "RobustImputer": lambda X, y: rc.RobustImputer().fit_transform(X),
    "RobustRegressor": lambda X, y: rc.RobustRegressor().fit(X, y).predict(X),
    "RobustClassifier": lambda X, y: rc.RobustClassifier().fit(X, y > 0).predict(X),
    "RobustGLM": lambda X, y: rc.RobustGLM().fit(X, np.floor(np.exp(y))).predict(X),
    "EnsembleRegressor": lambda X, y: rc.EnsembleRegressor().fit(X, y).predict(X),
    "EnsembleClassifier": lambda X, y: rc.EnsembleClassifier().fit(X, y > 0).predict(X),
}


def _table(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw normal predictors with 30% MCAR, and a complete target."""
    table = dx.normal_design(columns + 1)(rows)
    return masked(table[:, :-1], 0.3, 0), table[:, -1]


def doubled(datasets: Datasets, estimator: str, rows: int, columns: int) -> Task:
    """Time an estimator on a table, and on one with twice the columns."""
    fit = ESTIMATORS[estimator]
    tiny_table = _table(60, 3)
    narrow_table = _table(rows, columns)
    wide_table = _table(rows, 2 * columns)
    with warnings.catch_warnings(action="ignore"):
        fit(*tiny_table)  # Loads the compiled code.
        narrow, _ = timed(lambda: fit(*narrow_table))
        wide, _ = timed(lambda: fit(*wide_table))
    return {"narrow, s": narrow, "wide, s": wide, "wide / narrow": wide / narrow}


def widest(datasets: Datasets, rows: int, columns: int) -> Task:
    """Time multiple imputation of a very wide table, and count the values that it leaves missing."""
    X, _ = _table(rows, columns)
    seconds, tables = timed(lambda: rc.multiple_impute(X, 5, progress=True))
    return {"multiple_impute, s": seconds, "gaps left": int(np.isnan(tables).sum())}


def run(bench: Bench) -> str:
    """Report the cost of doubling for each estimator, and the time on the widest table."""
    names = bench.pick(ESTIMATORS, ["multiple_impute"])
    doubling = bench.table(doubled, grid(estimator=names, rows=[bench.pick(2000, 60)], columns=[bench.pick(175, 3)]))
    large = bench.table(widest, grid(rows=[bench.pick(6000, 60)], columns=[bench.pick(750, 5)]))
    tables = [doubling.set_index(["estimator", "rows", "columns"]), large.set_index(["rows", "columns"])]
    return "\n\n".join(markdown(table, ".3g") for table in tables)
