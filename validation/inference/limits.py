"""How multiple imputation treats the limits of a column, under MAR dropout from a follow-up.

A column without limits may appear to stop near 100 or 1, and its intervals must still cover. A column with real
limits must have its imputed values within them.
"""

from collections.abc import Callable
from typing import NamedTuple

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


class NormalFollowUp(NamedTuple):
    """A follow-up that is linear in a standard normal baseline, and is rounded if `decimals` is given."""

    mean: float
    slope: float
    noise_std: float
    decimals: int | None = None


UNLIMITED = {
    "near 100": NormalFollowUp(86.0, 9.0, 4.0),
    "near 100, plus 200": NormalFollowUp(286.0, 9.0, 4.0),
    "near 1": NormalFollowUp(0.86, 0.09, 0.04),
    "whole numbers near 100": NormalFollowUp(86.0, 9.0, 4.0, decimals=0),
}

Sampler = Callable[[np.ndarray, np.random.Generator], np.ndarray]


class LimitedFollowUp(NamedTuple):
    """A sampler of the follow-up given the baseline, and the limits of its values."""

    sampler: Sampler
    low: float
    high: float


# High baselines lie nearest to a limit.
LIMITED: dict[str, LimitedFollowUp] = {
    "percentage": LimitedFollowUp(lambda x, rng: 100 * expit(1.5 + x + rng.normal(0, 0.5, len(x))), 0, 100),
    "share": LimitedFollowUp(lambda x, rng: rng.beta(10 * expit(1.2 + 0.6 * x), 10 * expit(-1.2 - 0.6 * x)), 0, 1),
    "income": LimitedFollowUp(lambda x, rng: np.exp(10 - 0.5 * x + rng.normal(0, 0.6, len(x))), 0, np.inf),
    "count": LimitedFollowUp(lambda x, rng: rng.poisson(np.exp(1.5 - 0.5 * x)), 0, np.inf),
    "zeros and amounts": LimitedFollowUp(
        lambda x, rng: rng.gamma(2, 50, len(x)) * (rng.random(len(x)) < expit(1 - x)), 0, np.inf
    ),
    "detection limit": LimitedFollowUp(lambda x, rng: np.maximum(5 - x + rng.normal(size=len(x)), 3.7), 3.7, np.inf),
    "top-coded": LimitedFollowUp(
        lambda x, rng: np.minimum(np.round(65 + 10 * x + rng.normal(0, 10, len(x))), 80), -np.inf, 80
    ),
    "rating": LimitedFollowUp(lambda x, rng: np.round(3 + x + rng.normal(0, 0.7, len(x))).clip(1, 5), 1, 5),
}


def _with_dropout(baseline: np.ndarray, follow_up: np.ndarray, dropout: str, rng: np.random.Generator) -> pd.DataFrame:
    """Mask about a third of the follow-ups: all above a baseline threshold, or by a logistic model."""
    leaves = baseline > 0.5 if dropout == "threshold" else rng.random(len(baseline)) < expit(1.5 * baseline - 1)
    return pd.DataFrame({"baseline": baseline, "y": np.where(leaves, np.nan, follow_up)})


def _covers(tables: list[pd.DataFrame], design: np.ndarray, truth: float) -> float:
    """Return 1 if the pooled 95% interval for the first coefficient covers `truth`, and 0 otherwise."""
    pooled = rc.pool(lambda table: sm.OLS(table["y"].to_numpy(), design).fit(), tables)
    low, high = np.asarray(pooled.conf_int())[0]
    return float(low <= truth <= high)


def coverage(datasets: Datasets, case: str, dropout: str, seed: int) -> Task:
    """Record whether the pooled 95% intervals cover the slope and the mean, and whether a limit was guessed."""
    model = UNLIMITED[case]
    rng = np.random.default_rng([seed, 21])
    baseline, noise = rng.normal(size=(2, ROWS))
    follow_up = model.mean + model.slope * baseline + model.noise_std * noise
    if model.decimals is not None:
        follow_up = follow_up.round(model.decimals)
    tables = rc.multiple_impute(_with_dropout(baseline, follow_up, dropout, rng), IMPUTATIONS, random_state=seed)
    return {
        "slope covered": _covers(tables, with_intercept(baseline), model.slope),
        "mean covered": _covers(tables, np.ones((ROWS, 1)), model.mean),
        "limit guessed": float(any(note.startswith("Limits guessed") for note in tables.notes)),
    }


def real_limits(datasets: Datasets, case: str, dropout: str, seed: int) -> Task:
    """Record whether every imputed value keeps within the column's true limits."""
    sampler, low, high = LIMITED[case]
    rng = np.random.default_rng([seed, 22])
    baseline = rng.normal(size=ROWS)
    table = _with_dropout(baseline, sampler(baseline, rng), dropout, rng)
    tables = rc.multiple_impute(table, IMPUTATIONS, random_state=seed)
    return {"all within": float(pd.concat(tables)["y"].between(low, high).all())}


def run(bench: Bench) -> str:
    """Report the coverage for columns without limits, and how often real limits are kept."""
    dropouts = bench.pick(["threshold", "logistic"], ["threshold"])
    unlimited = grid(case=bench.pick(UNLIMITED, ["near 100", "whole numbers near 100"]), dropout=dropouts)
    limited = grid(case=bench.pick(LIMITED, ["percentage", "count"]), dropout=dropouts)
    tables = [
        bench.means(coverage, unlimited, bench.pick(400, 2)),
        bench.means(real_limits, limited, bench.pick(50, 2)),
    ]
    return "\n\n".join(map(markdown, tables))
