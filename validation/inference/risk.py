"""How often `risk_bound` holds and how tight it is, on real tables taken as populations."""

import warnings

import numpy as np
import pandas as pd

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

TABLES = ("housing", "abalone", "adult", "magic", "glass", "parkinsons", "cloud", "avila")
ROWS = 500
MISSING_RATE = 0.3


def risk_ratio(datasets: Datasets, data: str, method: str, seed: int) -> Task:
    """Measure the 95% risk bound over the mean squared error in the whole table, whose last column is the target."""
    population = datasets.numeric(data)
    rng = np.random.default_rng([seed, 2])
    sample = rng.choice(population, ROWS)
    sample[rng.random(sample.shape) < MISSING_RATE] = np.nan
    X, y = sample[:, :-1], sample[:, -1]
    model = rc.RobustRegressor(random_state=seed).fit(X, y)
    error = np.mean((model.predict(population[:, :-1]) - population[:, -1]) ** 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bound = model.risk_bound(X, y, level=0.95, method=method)
    return {"ratio": bound / error, "boxed": any("method='box'" in str(warning.message) for warning in caught)}


def run(bench: Bench) -> str:
    """Report how often each method's bound holds, and its ratio to the true error."""
    tables = bench.pick(TABLES, TABLES[:1])
    samples = bench.pick({"refit": 100, "spectral": 5, "box": 3}, {"refit": 2, "spectral": 1})
    results = pd.concat(
        bench.seeded(risk_ratio, grid(data=tables, method=[name]), count) for name, count in samples.items()
    )
    measures = {
        "samples": ("ratio", "size"),
        "held": ("held", "mean"),
        "median bound / error": ("ratio", "median"),
        "least": ("ratio", "min"),
        "fell back on the box": ("boxed", lambda fell_back: int(fell_back.sum())),
    }
    results = results.assign(held=results["ratio"] >= 1)
    return markdown(results.groupby(["method", "data"], sort=False).agg(**measures), ".2f")
