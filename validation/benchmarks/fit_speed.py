"""A default regression on a tall table, against imputing first. Run nothing else meanwhile."""

from functools import partial

import numpy as np

from rifle_cvx import diagnostics as dx
from validation.accuracy.regression import predictions
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked
from validation.harness.report import markdown
from validation.harness.timing import timed, typical_seconds

DESIGNS = ["normal, correlation 0.5", "normal, correlation 0.9", "superconductivity"]


def _large_table(datasets: Datasets, design: str, n: int, seed: int) -> np.ndarray:
    """Draw 50 predictors and a target. The rows of superconductivity are resampled with a little noise."""
    if design != "superconductivity":
        return dx.normal_design(51, correlation=float(design.split()[-1]))(n, seed)
    rng = np.random.default_rng(seed)
    real = datasets.numeric(design)[:, -51:]
    return rng.choice(real, n) + 0.05 * real.std(axis=0) * rng.normal(size=(n, real.shape[1]))


def default_fit(datasets: Datasets, design: str, n: int) -> Task:
    """Compare time and error with IterativeImputer + RidgeCV, at 30% MCAR. Errors are on `n` new, complete rows."""
    train = masked(_large_table(datasets, design, n, 0), 0.3, 0)
    test = _large_table(datasets, design, n, 1)
    ours = partial(predictions, "default", train, test[:, :-1], 0)
    theirs = partial(predictions, "iterative", train, test[:, :-1], 0)
    error = dx.nrmse(test[:, -1], ours())
    their_seconds, their_predictions = timed(theirs)
    seconds = typical_seconds(ours, n / 4000)
    return {
        "ours, s": seconds,
        "theirs, s": their_seconds,
        "theirs / ours": their_seconds / seconds,
        "our error / theirs": error / dx.nrmse(test[:, -1], their_predictions),
    }


def run(bench: Bench) -> str:
    """Report the times and the ratio of errors for each design."""
    results = bench.table(default_fit, grid(design=bench.pick(DESIGNS, DESIGNS[-1:]), n=[bench.pick(10_000, 60)]))
    return markdown(results.drop(columns="n").set_index("design"), ".4g")
