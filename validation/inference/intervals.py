"""How often 95% intervals for regression coefficients cover: pooled over imputations, and by the bootstrap."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown
from validation.inference.draw_cases import fit_line

SLOPES = np.array([0.0, 0.3, 0.6])
ROWS, RATE = 300, 0.3
CORRELATIONS = [0.0, 0.5, 0.9, 0.99, 0.999, 0.9998]
TWIN_SLOPES = np.array([50.0, -50.0])
_SETTINGS = {"moments": "pairwise", "radius": 1.0, "ridge": 0.1}


def _sample(case: str, seed: int) -> pd.DataFrame:
    """Three correlated columns and a noise of 1. If "mixed", the second is 0 or 1 and the third is skewed."""
    missing, _, mixed = case.partition(", ")
    rng = np.random.default_rng([seed, 1])
    X = dx.normal_design(3)(ROWS, rng)
    if mixed:
        X[:, 1], X[:, 2] = X[:, 1] > 0.5, np.exp(X[:, 2] / 2)
    table = np.column_stack([X, X @ SLOPES + rng.normal(size=ROWS)])
    return pd.DataFrame(getattr(dx, missing)(table, RATE, rng), columns=[*"abcy"])


def _twins(case: str, correlation: float, seed: int) -> pd.DataFrame:
    """Two correlated columns, whose difference drives the target, with 20% missing."""
    (missing, _, skewed), rng = case.partition(", "), np.random.default_rng([seed, 2])
    X = dx.normal_design(2, correlation=correlation)(ROWS, rng)
    X = np.exp(X / 2) if skewed else X
    table = np.column_stack([X, X @ TWIN_SLOPES + rng.normal(size=ROWS)])
    return pd.DataFrame(getattr(dx, missing)(table, 0.2, rng), columns=[*"aby"])


def _pooled(table: pd.DataFrame, replication: int):
    return rc.pool(fit_line, rc.multiple_impute(table, 20, random_state=replication))


def pooled_measures(bench: Bench, sample: Callable, slopes: np.ndarray, tasks: list[Task], count: int) -> pd.DataFrame:
    """A row for each task, of each slope's bias and coverage."""
    rows, options = {}, {"truth": slopes, "n": ROWS}
    for task in tasks:

        def design(n: int, rng: np.random.Generator, replication: int, task: Task = task) -> pd.DataFrame:
            return sample(*task.values(), replication)

        if study := bench.study(f"pooled{sample.__name__}", task, design, _pooled, count, **options):
            rows[*task.values(), count] = study.table.set_index(["measure", "term"])["estimate"]
    return pd.DataFrame(rows).T.rename_axis([*tasks[0], "replications"])


def _robust_fit(missing: str, seed: int) -> tuple[rc.RobustRegressor, np.ndarray, np.ndarray]:
    table = _sample(missing, seed).to_numpy()
    return rc.RobustRegressor(**_SETTINGS).fit(table[:, :-1], table[:, -1]), table[:, :-1], table[:, -1]


def robust_slopes(datasets: Datasets, missing: str, seed: int) -> Task:
    return dict(zip("abc", _robust_fit(missing, seed)[0].coef_, strict=True))


def bootstrap_ends(datasets: Datasets, missing: str, n_boot: int, seed: int) -> Task:
    found = dx.bootstrap_inference(*_robust_fit(missing, seed), n_boot=n_boot, random_state=seed)
    return {
        f"{kind} {end} {term}": value
        for kind, each in (("robust", found), ("unshrunk", found.unshrunk))
        for end, values in zip(("low", "high"), each.conf_int().to_numpy()[1:].T, strict=True)
        for term, value in zip("abc", values, strict=True)
    }


def bootstrap_coverage(bench: Bench, missing: list[str]) -> pd.DataFrame:
    count, rows = bench.pick(200, 2), {}
    averages = bench.means(robust_slopes, grid(missing=missing), 5 * count)[[*"abc"]]
    found = bench.seeded(bootstrap_ends, grid(missing=missing, n_boot=[bench.pick(60, 3)]), count)
    for case, ends in found.dropna().groupby("missing", sort=False):
        aims = {"its own average": averages.loc[case].to_numpy(), "the true slopes": SLOPES}
        for kind, aim in (
            ("robust", "its own average"),
            ("robust", "the true slopes"),
            ("unshrunk", "the true slopes"),
        ):
            low, high = (ends.filter(like=f"{kind} {end}").to_numpy() for end in ("low", "high"))
            rows[case, f"{kind}, for {aim}"] = ((low <= aims[aim]) & (aims[aim] <= high)).mean(axis=0)
    return pd.DataFrame(rows, [*"abc"]).T


def run(bench: Bench) -> str:
    missing = bench.pick(["mcar", "mar"], ["mar"])
    tasks = grid(missing=[*missing, "mcar, mixed", "mar, mixed"])
    pooled = pooled_measures(bench, _sample, SLOPES, tasks, bench.pick(500, 2))["coverage"].set_axis([*"abc"], axis=1)
    pooled = pooled.rename(index=lambda _: "pooled, for the true slopes", level="replications")
    slopes = pd.concat([pooled, bootstrap_coverage(bench, missing)]).rename_axis(["missing", "interval"])
    correlations = bench.pick(CORRELATIONS, CORRELATIONS[-1:])
    tasks = grid(case=["mcar"], correlation=correlations) + grid(
        case=["mar", "mcar, skewed"], correlation=correlations[-1:]
    )
    twins = pooled_measures(bench, _twins, TWIN_SLOPES, tasks, bench.pick(400, 2))
    columns = {
        "mean slope": TWIN_SLOPES[0] + twins["bias", "0"],
        "slope 50": twins["coverage", "0"],
        "slope −50": twins["coverage", "1"],
    }
    return "\n\n".join(
        map(markdown, [slopes.set_axis([f"slope {each:g}" for each in SLOPES], axis=1), pd.DataFrame(columns)])
    )
