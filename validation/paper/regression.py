"""The paper's regression experiments: consistency, the MNAR table with its run times, and ADMM's ρ."""

import os
import warnings

import numpy as np
import pandas as pd

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from validation.accuracy.classification import one_hot
from validation.accuracy.regression import PAPER_RECIPE, predictions
from validation.harness import peers
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked, split
from validation.harness.report import line_panels, markdown

# NRMSE and seconds, from the paper's tables.
PUBLISHED = {
    "superconductivity": {"RIFLE": (0.4873, 87), "complete": (0.4601, 0.3), "MissForest": (0.4925, 94)},
    "blogfeedback": {"RIFLE": (0.8326, 471), "complete": (0.7432, 0.7), "MissForest": (0.8191, 321)},
    "nhanes": {"RIFLE": (0.6304, 125), "complete": (0.6287, 0.4), "MissForest": (0.6365, 132)},
}
TRAINING_ROWS = 3000
_BLOG_TRAINING_ROWS = 52_397
# HDL cholesterol is a part of the total; the others describe the survey's design.
_NHANES_LEFT_OUT = ["DirectChol", "WTINT2YR", "WTMEC2YR", "SDMVPSU", "SDMVSTRA"]


def _cpu_seconds() -> float:
    """Return the CPU time of this process and its children, such as R. Other work on the machine does not count."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def _scored(method: str, train: np.ndarray, test: np.ndarray, seed: int) -> Task:
    """Return a method's test NRMSE and CPU seconds. The last column is the target."""
    start = _cpu_seconds()
    predicted = predictions(method, train, test[:, :-1], seed)
    return {"nrmse": dx.nrmse(test[:, -1], predicted), "seconds": _cpu_seconds() - start}


def synthetic_error(datasets: Datasets, features: int, n: int, p: float, seed: int, method: str) -> Task:
    """Measure the error on the paper's low-rank design, and whether the solver warned of not converging."""
    design = dx.paper_design(features, rank=2 * features // 5)
    with warnings.catch_warnings(record=True, action="always", category=rc.ConvergenceWarning) as caught:
        train = masked(design(n, 2 * seed + 1), p, seed)
        test = design(2000, 2 * seed + 2)
        scores = _scored(method, train, test, seed)
    return scores | {"warned": float(bool(caught))}


def mnar_error(datasets: Datasets, data: str, seed: int, method: str) -> Task:
    """Measure the error when 30% of the training values are MNAR.

    nhanes has only its own missing values. blogfeedback is tested on its published test rows, which come later in time.
    """
    table = one_hot(datasets.frame(data).drop(columns=_NHANES_LEFT_OUT, errors="ignore"))
    table = table[~np.isnan(table[:, -1])]
    train, test = split(min(len(table), _BLOG_TRAINING_ROWS), TRAINING_ROWS, seed)
    test_rows = table[_BLOG_TRAINING_ROWS:] if len(table) > _BLOG_TRAINING_ROWS else table[test]
    is_masked = data != "nhanes" and method != "complete"
    rows = dx.mnar(table[train], 0.3, seed) if is_masked else table[train]
    return _scored("mean" if method == "complete" else method, rows, test_rows, seed)


def admm_iterations(datasets: Datasets, rho: float | None) -> Task:
    """Count ADMM's iterations at the penalty parameter `rho`, which None makes adaptive."""
    table = masked(datasets.numeric("superconductivity"), 0.3, 0)
    problem = rc.RobustRegressor(**PAPER_RECIPE).fit(table[:, :-1], table[:, -1]).problem_
    with warnings.catch_warnings(action="ignore", category=rc.ConvergenceWarning):
        solution = rc.solve(problem, "admm", rho=rho, tol=1e-6, max_iter=5000)
    return {"iterations": solution.n_iter, "status": solution.status}


def _consistency(bench: Bench) -> str:
    """Tabulate and plot the error against the number of training rows, at each missing rate."""
    ours = ["default", "pga", "nesterov", "admm", "plain EM"]
    rivals = ["mean", "knn", "iterative"]
    rivals += filter(peers.is_installed, bench.pick(["amelia", "mice", "boosting"], []))
    axes = {"features": [bench.pick(50, 5)], "n": bench.pick([200, 1000, 5000], [100])}
    tasks = grid(**axes, p=[0.4], method=ours + rivals) + grid(**axes, p=bench.pick([0.6, 0.8], []), method=ours)
    results = bench.seeded(synthetic_error, tasks, bench.pick(3, 1))
    table = results.pivot_table("nrmse", ["p", "n"], "method", sort=False)
    panels = {f"{p:.0%} missing": rows.droplevel("p").dropna(axis=1, how="all") for p, rows in table.groupby("p")}
    bench.save(line_panels(panels, "NRMSE", xscale="log", yscale="log"), "paper-consistency")
    return markdown(table)


def _mnar_table(bench: Bench) -> str:
    """Tabulate the errors and times under MNAR, beside the published ones."""
    quick = ["default", "paper recipe", "plain EM", "complete", "mean", "boosting"]
    slow = bench.pick(["knn", "iterative", "missforest", "miceforest", "mice", "amelia"], [])
    slow = list(filter(peers.is_installed, slow))
    tasks = grid(data=bench.pick(PUBLISHED, ["nhanes"]), method=quick + slow)
    # The forests would take a quarter of an hour each on 280 columns.
    tasks = [task for task in tasks if task["data"] != "blogfeedback" or "forest" not in task["method"]]
    results = bench.seeded(mnar_error, tasks, bench.pick(3, 1))
    published = [
        {"data": data, "method": f"published: {name}", "nrmse": error, "seconds": seconds}
        for data, methods in PUBLISHED.items()
        for name, (error, seconds) in methods.items()
    ]
    both = pd.concat([pd.DataFrame(published), results])
    return "\n\n".join(
        markdown(both.pivot_table(value, "method", "data", sort=False).rename_axis(value), style)
        for value, style in (("nrmse", ".3f"), ("seconds", ".1f"))
    )


def run(bench: Bench) -> str:
    """Report the three experiments."""
    rhos = bench.pick([0.01, 0.1, 0.2, 1.0, 5.0, 20.0, 100.0, None], [1.0, None])
    iterations = bench.table(admm_iterations, grid(rho=rhos))
    iterations["rho"] = ["adaptive" if pd.isna(rho) else f"{rho:g}" for rho in iterations["rho"]]
    return "\n\n".join([_consistency(bench), _mnar_table(bench), markdown(iterations.set_index("rho"))])
