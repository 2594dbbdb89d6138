"""How often intervals and boxes from weighted rows hold the population's moments."""

import warnings

import numpy as np
from scipy.special import expit

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

TRUTH = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
# Each row's probability of being sampled. Its weight is the inverse.
DESIGNS = {
    "equal": lambda z, rng: np.full(len(z), 0.5),
    "two strata, 9 to 1": lambda z, rng: np.where(z[:, 0] > 0, 0.9, 0.1),
    "by size": lambda z, rng: 0.05 + 0.95 * expit(2 * z[:, 0] - 1),
    "lognormal, unrelated": lambda z, rng: np.minimum(rng.lognormal(-2, 1, len(z)), 1.0),
}


def _weighted_sample(design: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Sample `n` rows by the design, and return them with 30% of their values MCAR, and their weights."""
    population = rng.multivariate_normal(np.zeros(4), TRUTH, 10 * n)
    probabilities = DESIGNS[design](population, rng)
    sampled = np.flatnonzero(rng.random(len(population)) < probabilities)[:n]
    table = np.where(rng.random((n, 4)) < 0.3, np.nan, population[sampled])
    return table, 1 / probabilities[sampled]


def weighted_coverage(datasets: Datasets, design: str, n: int, method: str, samples: int, boxes: int) -> Task:
    """Measure the coverage of each moment's 95% interval, and in the first `boxes` samples that of the 95% box."""
    rng = np.random.default_rng(3)
    records = []
    box_covered = []
    for seed in range(samples):
        table, weights = _weighted_sample(design, n, rng)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The data look curved")
            moments = rc.estimate_moments(table, method=method, weights=weights, random_state=seed)
        second_errors = np.abs(moments.second - TRUTH)
        z_means = np.abs(moments.mean) / moments.mean_se
        z_seconds = (second_errors / moments.second_se)[np.triu_indices(4)]
        unweighted_se = np.sqrt(np.nanvar(table, axis=0) / moments.counts.diagonal())
        z_unweighted = np.abs(np.nanmean(table, axis=0)) / unweighted_se
        records.append(
            {
                "effective rows": weights.sum() ** 2 / (weights @ weights),
                "means": np.mean(z_means <= 1.96),
                "second moments": np.mean(z_seconds <= 1.96),
                "means, ignoring the weights": np.mean(z_unweighted <= 1.96),
            }
        )
        if seed < boxes:
            box_covered.append((second_errors <= moments.second_box(level=0.95).half_width).all())
    result = {name: np.mean([record[name] for record in records]) for name in records[0]}
    result["whole box"] = np.mean(box_covered) if box_covered else np.nan
    return result


def run(bench: Bench) -> str:
    """Report the coverage under each sampling design."""
    small = {"n": [200], "method": ["pairwise"], "samples": [bench.pick(1000, 2)], "boxes": [bench.pick(200, 1)]}
    large = grid(design=["two strata, 9 to 1"], n=[1000], method=["pairwise", "em"], samples=[300], boxes=[0])
    tasks = grid(design=bench.pick(DESIGNS, ["by size"]), **small) + bench.pick(large, [])
    return markdown(bench.table(weighted_coverage, tasks).set_index([*tasks[0]]))
