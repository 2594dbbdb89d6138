"""The paper's classification experiments, all with 40% of the cells masked."""

import pandas as pd

from validation.accuracy.classification import CELLS, accuracies
from validation.harness.bench import Bench
from validation.harness.report import markdown

# Accuracies from the paper's tables.
PUBLISHED_BY_ROWS = pd.DataFrame(
    [(0.5238, 0.6214, 0.6136), (0.6124, 0.6846, 0.7007), (0.7349, 0.7335, 0.7351)],
    pd.Index([50, 100, 200], name="rows"),
    ["published LDA", "published robust LDA", "published robust QDA"],
)
PUBLISHED_BY_DATA = pd.DataFrame(
    [(0.6712, 0.6954), (0.6341, 0.5951), (0.6841, 0.6327), (0.6632, 0.5815), (0.7242, 0.6036)],
    pd.Index(["glass", "annealing", "abalone", "lymphography", "adult"], name="data"),
    ["published RIFLE", "published robust QDA"],
)


def run(bench: Bench) -> str:
    seeds = {"p": [0.4], "seeds": bench.pick(10, 1)}
    counts = [f"robust LDA, k={k}" for k in bench.pick([1, 3, 10, 30, 100], [1, 3])]
    by_count = accuracies(bench, bench.pick({"avila": (200,), "magic": (200,)}, {"magic": (50,)}), counts, **seeds)
    methods = ["plain LDA", "robust LDA", "paper recipe", "default"]
    by_rows = accuracies(bench, {"magic": bench.pick((50, 100, 200), (50,))}, methods, **seeds).droplevel(["data", "p"])
    methods = ["thresholded regression", "paper recipe", "default", "plain EM", "knn"]
    methods += bench.pick(["mean", "iterative", "boosting", "missforest", "miceforest", "mice", "amelia"], [])
    cells = {data: CELLS[data] for data in bench.pick(PUBLISHED_BY_DATA.index, ["glass"])}
    by_data = accuracies(bench, cells, methods, p=[0.4], seeds=bench.pick(3, 1)).droplevel(["rows", "p"])
    tables = [by_count, PUBLISHED_BY_ROWS.join(by_rows, how="inner"), PUBLISHED_BY_DATA.join(by_data, how="inner").T]
    return "\n\n".join(map(markdown, tables))
