"""The paper's classification experiments, all with 40% of the cells masked."""

import pandas as pd

from validation.accuracy.classification import TRAINING_SIZES, accuracies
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


def _accuracy_by_covariances(bench: Bench) -> pd.DataFrame:
    """Tabulate robust LDA's accuracy against its number of covariance matrices."""
    methods = [f"robust LDA, k={k}" for k in bench.pick([1, 3, 10, 30, 100], [1, 3])]
    sizes = bench.pick({"avila": (200,), "magic": (200,)}, {"magic": (50,)})
    return accuracies(bench, sizes, methods, p=[0.4], seeds=bench.pick(10, 1))


def _accuracy_by_rows(bench: Bench) -> pd.DataFrame:
    """Tabulate accuracy on the magic data against the number of training rows."""
    methods = ["plain LDA", "robust LDA", "paper recipe", "default"]
    sizes = {"magic": bench.pick((50, 100, 200), (50,))}
    measured = accuracies(bench, sizes, methods, p=[0.4], seeds=bench.pick(10, 1))
    return PUBLISHED_BY_ROWS.join(measured.droplevel(["data", "p"]), how="inner")


def _accuracy_by_data(bench: Bench) -> pd.DataFrame:
    """Tabulate every method's accuracy on the paper's five data sets."""
    methods = ["thresholded regression", "paper recipe", "default", "plain EM", "knn"]
    methods += bench.pick(["mean", "iterative", "boosting", "missforest", "miceforest", "mice", "amelia"], [])
    sizes = {data: TRAINING_SIZES[data] for data in bench.pick(PUBLISHED_BY_DATA.index, ["glass"])}
    measured = accuracies(bench, sizes, methods, p=[0.4], seeds=bench.pick(3, 1))
    return PUBLISHED_BY_DATA.join(measured.droplevel(["rows", "p"]), how="inner").T


def run(bench: Bench) -> str:
    """Report the three experiments, beside the published accuracies where there are any."""
    tables = [_accuracy_by_covariances(bench), _accuracy_by_rows(bench), _accuracy_by_data(bench)]
    return "\n\n".join(map(markdown, tables))
