"""Coverage under MAR dropout for columns that stop near a tempting limit, and draws of columns with real limits."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown
from validation.inference.draw_cases import with_intercept

ROWS = 300
IMPUTATIONS = 10

# The follow-up's mean, its slope on a standard normal baseline, its noise's deviation, and its decimals if rounded.
UNLIMITED = {
    "near 100": (86.0, 9.0, 4.0, None),
    "near 100, plus 200": (286.0, 9.0, 4.0, None),
    "near 1": (0.86, 0.09, 0.04, None),
    "whole numbers near 100": (86.0, 9.0, 4.0, 0),
}

Sampler = Callable[[np.ndarray, np.random.Generator], np.ndarray]

# Each has the follow-up given the baseline, and its limits. High baselines lie nearest to a limit.
LIMITED: dict[str, tuple[Sampler, float, float]] = {
    "percentage": (lambda x, rng: 100 * expit(1.5 + x + rng.normal(0, 0.5, len(x))), 0, 100),
    "share": (lambda x, rng: rng.beta(10 * expit(1.2 + 0.6 * x), 10 * expit(-1.2 - 0.6 * x)), 0, 1),
    "income": (lambda x, rng: np.exp(10 - 0.5 * x + rng.normal(0, 0.6, len(x))), 0, np.inf),
    "count": (lambda x, rng: rng.poisson(np.exp(1.5 - 0.5 * x)), 0, np.inf),
    "zeros and amounts": (lambda x, rng: rng.gamma(2, 50, len(x)) * (rng.random(len(x)) < expit(1 - x)), 0, np.inf),
    "detection limit": (lambda x, rng: np.maximum(5 - x + rng.normal(size=len(x)), 3.7), 3.7, np.inf),
    "top-coded": (lambda x, rng: np.minimum(np.round(65 + 10 * x + rng.normal(0, 10, len(x))), 80), -np.inf, 80),
    "rating": (lambda x, rng: np.round(3 + x + rng.normal(0, 0.7, len(x))).clip(1, 5), 1, 5),
}


def _with_dropout(baseline: np.ndarray, follow_up: np.ndarray, dropout: str, rng: np.random.Generator) -> pd.DataFrame:
    """About a third leave: all those above a threshold, or each with a chance that rises with the baseline."""
    leaves = baseline > 0.5 if dropout == "threshold" else rng.random(len(baseline)) < expit(1.5 * baseline - 1)
    return pd.DataFrame({"baseline": baseline, "y": np.where(leaves, np.nan, follow_up)})


def _covers(tables: list[pd.DataFrame], design: np.ndarray, truth: float) -> float:
    pooled = rc.pool(lambda table: sm.OLS(table["y"].to_numpy(), design).fit(), tables)
    low, high = np.asarray(pooled.conf_int())[0]
    return float(low <= truth <= high)


def coverage(datasets: Datasets, case: str, dropout: str, seed: int) -> Task:
    """Whether the pooled 95% intervals cover the slope on the baseline, and the mean."""
    centre, slope, deviation, decimals = UNLIMITED[case]
    rng = np.random.default_rng([seed, 21])
    baseline, noise = rng.normal(size=(2, ROWS))
    follow_up = centre + slope * baseline + deviation * noise
    if decimals is not None:
        follow_up = follow_up.round(decimals)
    tables = rc.multiple_impute(_with_dropout(baseline, follow_up, dropout, rng), IMPUTATIONS, random_state=seed)
    return {
        "slope covered": _covers(tables, with_intercept(baseline), slope),
        "mean covered": _covers(tables, np.ones((ROWS, 1)), centre),
        "limit guessed": float(any(note.startswith("Limits guessed") for note in tables.notes)),
    }


def real_limits(datasets: Datasets, case: str, dropout: str, seed: int) -> Task:
    """Whether every imputed value keeps within the column's true limits."""
    sampler, low, high = LIMITED[case]
    rng = np.random.default_rng([seed, 22])
    baseline = rng.normal(size=ROWS)
    table = _with_dropout(baseline, sampler(baseline, rng), dropout, rng)
    tables = rc.multiple_impute(table, IMPUTATIONS, random_state=seed)
    return {"all within": float(pd.concat(tables)["y"].between(low, high).all())}


def run(bench: Bench) -> str:
    dropouts = bench.pick(["threshold", "logistic"], ["threshold"])
    unlimited = grid(case=bench.pick(UNLIMITED, ["near 100", "whole numbers near 100"]), dropout=dropouts)
    limited = grid(case=bench.pick(LIMITED, ["percentage", "count"]), dropout=dropouts)
    tables = [
        bench.means(coverage, unlimited, bench.pick(400, 2)),
        bench.means(real_limits, limited, bench.pick(50, 2)),
    ]
    return "\n\n".join(map(markdown, tables))
