"""When distributional robustness pays: each uncertainty set adifferencest tuned ridge regression alone.

The training rows are few, very incomplete, MNAR or shifted from the test rows. The test rows are complete.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, split
from validation.harness.report import markdown

# The last two are not tuned, since held-out rows cannot show a bias that all the training rows share.
METHODS = {
    "ridge": {"radius": 0.0},
    "box": {},
    "ball": {"covariance_set": "ball"},
    "wasserstein": {"covariance_set": "wasserstein"},
    "box, radius 1": {"radius": 1.0},
    "box, gamma 1.25": {"gamma": 1.25},
}


class TrainingCondition(NamedTuple):
    """The number of training rows, their missingness mechanism, and its rate."""

    rows: int
    mechanism: Callable
    rate: float


CONDITIONS = {
    "few rows": TrainingCondition(40, dx.mcar, 0.3),
    "85% missing": TrainingCondition(400, dx.mcar, 0.85),
    "merged studies": TrainingCondition(300, dx.merged_studies, 0.45),
    "not at random": TrainingCondition(400, dx.mnar, 0.3),
    "shifted": TrainingCondition(300, dx.mcar, 0.3),
}
# Wider tables are cut to this many random predictors, which keeps the fits short.
MAX_PREDICTORS = 20


def _shifted_split(table: np.ndarray, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Split by a random predictor: its top third is for testing, and training rows come from the rest."""
    tie_breaker = rng.random(len(table))
    predictor = table[:, rng.integers(table.shape[1] - 1)]
    order = np.lexsort([tie_breaker, predictor])
    lower, upper = np.split(order, [2 * len(table) // 3])
    return rng.permutation(lower)[:rows], upper


def robust_error(datasets: Datasets, data: str, trouble: str, seed: int, method: str) -> Task:
    """Measure the NRMSE over all the test rows, and over the tenth with the largest errors."""
    condition = CONDITIONS[trouble]
    rng = np.random.default_rng([seed, 2])
    table = datasets.numeric(data)
    predictors = rng.permutation(table.shape[1] - 1)[:MAX_PREDICTORS]
    table = table[:, [*predictors, -1]]
    if trouble == "shifted":
        train, test = _shifted_split(table, condition.rows, rng)
    else:
        train, test = split(len(table), condition.rows, seed)
    incomplete = condition.mechanism(table[train], condition.rate, seed)
    model = rc.RobustRegressor(**METHODS[method]).fit(incomplete[:, :-1], incomplete[:, -1])
    errors = (model.predict(table[test, :-1]) - table[test, -1]) / table[:, -1].std()
    squares = np.sort(errors**2)
    worst_tenth = squares[-len(squares) // 10 :]
    return {"nrmse": squares.mean() ** 0.5, "worst rows": worst_tenth.mean() ** 0.5}


def _worst_decile(errors: pd.Series) -> float:
    """Return the mean of the largest tenth of the errors."""
    return errors.nlargest(max(1, len(errors) // 10)).mean()


def run(bench: Bench) -> str:
    """Report each method's mean and worst errors under each condition, averaged over the data sets."""
    data = bench.pick(["housing", "abalone", "superconductivity"], ["housing"])
    seeds = bench.pick(10, 1)
    conditions = bench.pick(CONDITIONS, ["shifted"])
    results = bench.seeded(robust_error, grid(data=data, trouble=conditions, method=METHODS), seeds)
    by_table = results.groupby(["trouble", "method", "data"], sort=False)
    errors = results.pivot_table("nrmse", ["trouble", "data", "seed"], "method", sort=False)
    differences = errors.drop(columns="ridge").sub(errors["ridge"], axis=0).groupby("trouble", sort=False)

    def averaged(values: pd.Series, title: str) -> pd.DataFrame:
        return values.reset_index(name="error").pivot_table("error", "trouble", "method", sort=False).rename_axis(title)

    tables = [
        averaged(by_table["nrmse"].mean(), "mean NRMSE"),
        differences.sem().rename_axis("standard error of the difference from ridge"),
        averaged(by_table["nrmse"].agg(_worst_decile), "worst tenth of samples"),
        averaged(by_table["worst rows"].mean(), "worst tenth of test rows"),
    ]
    return "\n\n".join(map(markdown, tables))
