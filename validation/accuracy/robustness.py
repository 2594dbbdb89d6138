"""When does robustness pay? Each set against tuned ridge alone, from troubled training rows, on complete test rows."""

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
# The training rows, and how they lose cells.
TROUBLES = {
    "few rows": (40, dx.mcar, 0.3),
    "85% missing": (400, dx.mcar, 0.85),
    "merged studies": (300, dx.merged_studies, 0.45),
    "not at random": (400, dx.mnar, 0.3),
    "shifted": (300, dx.mcar, 0.3),
}
MOST_COLUMNS = 20


def _shifted_split(table: np.ndarray, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The test rows are the top third by one of the columns, and no training row is."""
    order = np.lexsort([rng.random(len(table)), table[:, rng.integers(table.shape[1] - 1)]])
    lower, upper = np.split(order, [2 * len(table) // 3])
    return rng.permutation(lower)[:rows], upper


def robust_error(datasets: Datasets, data: str, trouble: str, seed: int, method: str) -> Task:
    table, rng, (rows, make_gaps, rate) = datasets.numeric(data), np.random.default_rng([seed, 2]), TROUBLES[trouble]
    table = table[:, [*rng.permutation(table.shape[1] - 1)[:MOST_COLUMNS], -1]]
    train, test = _shifted_split(table, rows, rng) if trouble == "shifted" else split(len(table), rows, seed)
    seen = make_gaps(table[train], rate, seed)
    model = rc.RobustRegressor(**METHODS[method]).fit(seen[:, :-1], seen[:, -1])
    squares = np.sort(((model.predict(table[test, :-1]) - table[test, -1]) / table[:, -1].std()) ** 2)
    return {"nrmse": squares.mean() ** 0.5, "worst rows": squares[-len(squares) // 10 :].mean() ** 0.5}


def _worst_decile(errors: pd.Series) -> float:
    return errors.nlargest(max(1, len(errors) // 10)).mean()


def run(bench: Bench) -> str:
    data, seeds = bench.pick(["housing", "abalone", "superconductivity"], ["housing"]), bench.pick(10, 1)
    troubles = bench.pick(TROUBLES, ["shifted"])
    found = bench.seeded(robust_error, grid(data=data, trouble=troubles, method=METHODS), seeds)
    by_table = found.groupby(["trouble", "method", "data"], sort=False)
    errors = found.pivot_table("nrmse", ["trouble", "data", "seed"], "method", sort=False)
    gains = errors.drop(columns="ridge").sub(errors["ridge"], axis=0).groupby("trouble", sort=False)

    def averaged(values: pd.Series, title: str) -> pd.DataFrame:
        return values.reset_index(name="error").pivot_table("error", "trouble", "method", sort=False).rename_axis(title)

    tables = [
        averaged(by_table["nrmse"].mean(), "mean NRMSE"),
        gains.sem().rename_axis("standard error of the difference from ridge"),
        averaged(by_table["nrmse"].agg(_worst_decile), "worst tenth of samples"),
        averaged(by_table["worst rows"].mean(), "worst tenth of test rows"),
    ]
    return "\n\n".join(map(markdown, tables))
