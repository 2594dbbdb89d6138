"""The paper's imputation experiments.

They measure the error on a quadratic target and on five data sets, the number of features that each method imputes
best, and the sensitivity to the missing rate and to the number of rows.
"""

import numpy as np
import pandas as pd

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from validation.accuracy.imputation import DATA, OURS, errors
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets, masked
from validation.harness.report import line_panels, markdown

RATES = (0.3, 0.5, 0.7)
_BLOG: dict[str, list] = {"data": ["blogfeedback"], "p": [0.4]}
# RIFLE, QRIFLE and MissForest at each rate, from the paper's table.
PUBLISHED = {
    "housing": [(0.86, 0.89, 0.84), (0.88, 0.90, 0.88), (0.92, 0.95, 0.93)],
    "cloud": [(0.81, 0.79, 0.71), (0.84, 0.84, 0.75), (0.87, 0.90, 0.81)],
    "wpbc": [(0.52, 0.54, 0.55), (0.56, 0.59, 0.59), (0.59, 0.65, 0.63)],
    "parkinsons": [(0.57, 0.55, 0.54), (0.62, 0.64, 0.65), (0.67, 0.74, 0.73)],
    "spambase": [(0.87, 0.82, 0.90), (0.90, 0.86, 0.92), (0.92, 0.91, 0.95)],
}


def quadratic_error(datasets: Datasets, n: int, p: float, seed: int, method: str) -> Task:
    """Measure the NRMSE of the imputed values of a column that is quadratic in the others."""
    truth = dx.quadratic_design()(n, seed)
    table = masked(truth, p, seed)
    missing = np.isnan(table[:, -1])
    imputed = rc.RobustImputer(**OURS[method]).fit_transform(table)
    return {"nrmse": dx.nrmse(truth[missing, -1], imputed[missing, -1])}


def _paper_errors(bench: Bench, methods: list[str]) -> pd.DataFrame:
    """Measure the methods on the paper's five data sets, at each missing rate."""
    return errors(bench, methods, bench.pick(3, 1), data=bench.pick(DATA, DATA[:1]), p=bench.pick(RATES, RATES[:1]))


def _published_comparison(bench: Bench) -> str:
    """Tabulate the errors of RIFLE and QRIFLE beside the published ones."""
    results = _paper_errors(bench, ["paper recipe", "paper QRIFLE"])
    published = pd.DataFrame(
        [row for rows in PUBLISHED.values() for row in rows],
        pd.MultiIndex.from_product([PUBLISHED, RATES], names=["data", "p"]),
        [f"published {name}" for name in ("RIFLE", "QRIFLE", "MissForest")],
    )
    return markdown(published.join(results.pivot_table("error", ["data", "p"], "method", sort=False), how="inner"))


def _features_won(bench: Bench) -> str:
    """Count the features on which each of our variants has a lower mean error than every rival."""
    rivals = bench.pick(["missforest", "mice"], ["iterative"])
    ours = ["paper recipe", "default"]
    results = _paper_errors(bench, ours + rivals)
    rows = []
    for (data, p), setting in results.dropna(subset="error").groupby(["data", "p"], sort=False):
        feature_errors = setting.set_index("method").filter(like="column ").groupby("method").mean().T
        if not feature_errors.columns.isin(rivals).any():
            continue
        best_rival = feature_errors.filter(rivals).min(axis=1)
        wins = feature_errors.filter(ours).lt(best_rival, axis=0).sum()
        rows.append({"data": data, "p": p, "features": int(setting["features"].max())} | wins.to_dict())
    won = pd.DataFrame(rows, columns=["data", "p", "features", *ours])
    return markdown(won.groupby("p").agg({"data": ", ".join} | dict.fromkeys(["features", *ours], "sum")))


def _sensitivity(bench: Bench) -> str:
    """Tabulate and plot the error against the missing rate, and against the number of rows."""
    methods = ["default", "paper recipe", "plain EM", "mean", "knn", "iterative"]
    methods += bench.pick(["missforest", "miceforest", "mice", "amelia"], [])
    seeds = bench.pick(3, 1)
    drive = errors(bench, methods, seeds, data=["drive"], rows=[400], p=bench.pick([0.1, 0.4, 0.7, 0.9], [0.3]))
    sizes = bench.pick([100, 400, 1600], [50])
    forest_methods = [method for method in methods if "forest" in method]
    other_methods = [method for method in methods if "forest" not in method]
    blog = errors(bench, other_methods, seeds, rows=sizes, **_BLOG)
    # Each iteration fits 280 forests, so they run on the fewest rows only.
    forests = errors(bench, forest_methods, seeds, rows=sizes[:1], **_BLOG)
    panels = {
        "drive, 400 rows": drive.pivot_table("error", "p", "method", sort=False),
        "blogfeedback, 40% missing": pd.concat([blog, forests]).pivot_table("error", "rows", "method", sort=False),
    }
    bench.save(line_panels(panels, "error on the masked cells"), "paper-sensitivity")
    return "\n\n".join(map(markdown, panels.values()))


def run(bench: Bench) -> str:
    """Report the four experiments."""
    tasks = grid(
        n=[bench.pick(5000, 200)],
        p=bench.pick([0.05, 0.1, 0.3, 0.5, 0.7], [0.1]),
        method=["paper recipe", "paper QRIFLE", "default"],
    )
    quadratic = bench.seeded(quadratic_error, tasks, bench.pick(3, 1)).pivot_table("nrmse", "p", "method", sort=False)
    return "\n\n".join([markdown(quadratic), _published_comparison(bench), _features_won(bench), _sensitivity(bench)])
