"""What twice the columns cost each estimator, with 30% missing. Work that goes by the cube would cost 8 times."""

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
    table = dx.normal_design(columns + 1)(rows)
    return masked(table[:, :-1], 0.3, 0), table[:, -1]


def doubled(datasets: Datasets, estimator: str, rows: int, columns: int) -> Task:
    """A tiny table comes first, to load the compiled code."""
    tables = [_table(*shape) for shape in ((60, 3), (rows, columns), (rows, 2 * columns))]
    with warnings.catch_warnings(action="ignore"):
        _, narrow, wide = (timed(lambda each=each: ESTIMATORS[estimator](*each))[0] for each in tables)
    return {"narrow, s": narrow, "wide, s": wide, "wide / narrow": wide / narrow}


def widest(datasets: Datasets, rows: int, columns: int) -> Task:
    X = _table(rows, columns)[0]
    seconds, tables = timed(lambda: rc.multiple_impute(X, 5, progress=True))
    return {"multiple_impute, s": seconds, "gaps left": int(np.isnan(tables).sum())}


def run(bench: Bench) -> str:
    names = bench.pick(ESTIMATORS, ["multiple_impute"])
    found = bench.table(doubled, grid(estimator=names, rows=[bench.pick(2000, 60)], columns=[bench.pick(175, 3)]))
    large = bench.table(widest, grid(rows=[bench.pick(6000, 60)], columns=[bench.pick(750, 5)]))
    tables = [found.set_index(["estimator", "rows", "columns"]), large.set_index(["rows", "columns"])]
    return "\n\n".join(markdown(each, ".3g") for each in tables)
