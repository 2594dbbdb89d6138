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
TERMS = ["a", "b", "c"]
ROWS = 300
MISSING_RATE = 0.3
CORRELATIONS = [0.0, 0.5, 0.9, 0.99, 0.999, 0.9998]
TWIN_SLOPES = np.array([50.0, -50.0])
_SETTINGS = {"moments": "pairwise", "radius": 1.0, "ridge": 0.1}


def _sample(case: str, seed: int) -> pd.DataFrame:
    """Draw three correlated predictors and a linear response. If "mixed", b is binary and c is skewed."""
    missing, _, mixed = case.partition(", ")
    rng = np.random.default_rng([seed, 1])
    X = dx.normal_design(3)(ROWS, rng)
    if mixed:
        X[:, 1] = X[:, 1] > 0.5
        X[:, 2] = np.exp(X[:, 2] / 2)
    table = np.column_stack([X, X @ SLOPES + rng.normal(size=ROWS)])
    return pd.DataFrame(getattr(dx, missing)(table, MISSING_RATE, rng), columns=[*TERMS, "y"])


def _twins(case: str, correlation: float, seed: int) -> pd.DataFrame:
    """Draw two correlated predictors whose difference drives the response, with 20% of the values missing."""
    missing, _, skewed = case.partition(", ")
    rng = np.random.default_rng([seed, 2])
    X = dx.normal_design(2, correlation=correlation)(ROWS, rng)
    if skewed:
        X = np.exp(X / 2)
    table = np.column_stack([X, X @ TWIN_SLOPES + rng.normal(size=ROWS)])
    return pd.DataFrame(getattr(dx, missing)(table, 0.2, rng), columns=["a", "b", "y"])


def _pooled(table: pd.DataFrame, replication: int) -> object:
    """Pool a linear regression over 20 imputed data sets by Rubin's rules."""
    return rc.pool(fit_line, rc.multiple_impute(table, 20, random_state=replication))


def pooled_measures(bench: Bench, sample: Callable, slopes: np.ndarray, tasks: list[Task], count: int) -> pd.DataFrame:
    """Tabulate each slope's bias and coverage by task. The name of `sample` names the saved results."""
    rows = {}
    for task in tasks:

        def design(n: int, rng: np.random.Generator, replication: int, task: Task = task) -> pd.DataFrame:
            return sample(*task.values(), replication)

        study = bench.study(f"pooled{sample.__name__}", task, design, _pooled, count, truth=slopes, n=ROWS)
        if study:
            rows[*task.values(), count] = study.table.set_index(["measure", "term"])["estimate"]
    return pd.DataFrame(rows).T.rename_axis([*tasks[0], "replications"])


def _robust_fit(missing: str, seed: int) -> tuple[rc.RobustRegressor, np.ndarray, np.ndarray]:
    """Return the robust regression on one sample, with that sample's predictors and response."""
    table = _sample(missing, seed).to_numpy()
    X, y = table[:, :-1], table[:, -1]
    return rc.RobustRegressor(**_SETTINGS).fit(X, y), X, y


def robust_slopes(datasets: Datasets, missing: str, seed: int) -> Task:
    """Return the robust slopes on one sample. Their average over samples is what the robust fit estimates."""
    model, _, _ = _robust_fit(missing, seed)
    return dict(zip(TERMS, model.coef_, strict=True))


def bootstrap_ends(datasets: Datasets, missing: str, n_boot: int, seed: int) -> Task:
    """Return the ends of the bootstrap intervals for the robust and the unshrunk slopes."""
    model, X, y = _robust_fit(missing, seed)
    robust = dx.bootstrap_inference(model, X, y, n_boot=n_boot, random_state=seed)
    ends = {}
    for estimator, inference in (("robust", robust), ("unshrunk", robust.unshrunk)):
        slope_intervals = inference.conf_int().to_numpy()[1:]
        for end, values in zip(("low", "high"), slope_intervals.T, strict=True):
            for term, value in zip(TERMS, values, strict=True):
                ends[f"{estimator} {end} {term}"] = value
    return ends


def bootstrap_coverage(bench: Bench, missing: list[str]) -> pd.DataFrame:
    """Tabulate how often the bootstrap intervals cover the true slopes, or the robust fit's own average."""
    count = bench.pick(200, 2)
    rows = {}
    averages = bench.means(robust_slopes, grid(missing=missing), 5 * count)[TERMS]
    results = bench.seeded(bootstrap_ends, grid(missing=missing, n_boot=[bench.pick(60, 3)]), count)
    for case, ends in results.dropna().groupby("missing", sort=False):
        targets = {"its own average": averages.loc[case].to_numpy(), "the true slopes": SLOPES}
        for estimator, target in (
            ("robust", "its own average"),
            ("robust", "the true slopes"),
            ("unshrunk", "the true slopes"),
        ):
            low = ends.filter(like=f"{estimator} low").to_numpy()
            high = ends.filter(like=f"{estimator} high").to_numpy()
            covered = (low <= targets[target]) & (targets[target] <= high)
            rows[case, f"{estimator}, for {target}"] = covered.mean(axis=0)
    return pd.DataFrame(rows, TERMS).T


def run(bench: Bench) -> str:
    """Report the coverage of each kind of interval, and that of pooled intervals under near collinearity."""
    missing = bench.pick(["mcar", "mar"], ["mar"])
    tasks = grid(missing=[*missing, "mcar, mixed", "mar, mixed"])
    pooled = pooled_measures(bench, _sample, SLOPES, tasks, bench.pick(500, 2))["coverage"].set_axis(TERMS, axis=1)
    pooled = pooled.rename(index=lambda _: "pooled, for the true slopes", level="replications")
    slopes = pd.concat([pooled, bootstrap_coverage(bench, missing)]).rename_axis(["missing", "interval"])
    slopes = slopes.set_axis([f"slope {slope:g}" for slope in SLOPES], axis=1)
    correlations = bench.pick(CORRELATIONS, CORRELATIONS[-1:])
    tasks = grid(case=["mcar"], correlation=correlations)
    tasks += grid(case=["mar", "mcar, skewed"], correlation=correlations[-1:])
    twins = pooled_measures(bench, _twins, TWIN_SLOPES, tasks, bench.pick(400, 2))
    columns = {
        "mean slope": TWIN_SLOPES[0] + twins["bias", "0"],
        "slope 50": twins["coverage", "0"],
        "slope −50": twins["coverage", "1"],
    }
    return "\n\n".join(map(markdown, [slopes, pd.DataFrame(columns)]))
