"""How often intervals and boxes from weighted rows hold the population's moments."""

import warnings

import numpy as np
from scipy.special import expit

import rifle_cvx as rc
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

TRUTH = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
# Each row's chance of being sampled. Its weight is the inverse.
DESIGNS = {
    "equal": lambda z, rng: np.full(len(z), 0.5),
    "two strata, 9 to 1": lambda z, rng: np.where(z[:, 0] > 0, 0.9, 0.1),
    "by size": lambda z, rng: 0.05 + 0.95 * expit(2 * z[:, 0] - 1),
    "lognormal, unrelated": lambda z, rng: np.minimum(rng.lognormal(-2, 1, len(z)), 1.0),
}


def weighted_coverage(datasets: Datasets, design: str, n: int, method: str, samples: int, boxes: int) -> Task:
    """30% of the cells are missing at random. The first `boxes` samples also get a 95% box."""
    rng, found, held = np.random.default_rng(3), [], []
    for seed in range(samples):
        people = rng.multivariate_normal(np.zeros(4), TRUTH, 10 * n)
        chances = DESIGNS[design](people, rng)
        taken = np.flatnonzero(rng.random(len(people)) < chances)[:n]
        table, weights = np.where(rng.random((n, 4)) < 0.3, np.nan, people[taken]), 1 / chances[taken]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The data look curved")
            moments = rc.estimate_moments(table, method=method, weights=weights, random_state=seed)
        means, seconds = np.abs(moments.mean) / moments.mean_se, np.abs(moments.second - TRUTH) / moments.second_se
        plain = np.abs(np.nanmean(table, axis=0)) / np.sqrt(np.nanvar(table, axis=0) / moments.counts.diagonal())
        covered = (np.mean(each <= 1.96) for each in (means, seconds[np.triu_indices(4)], plain))
        found.append((weights.sum() ** 2 / (weights @ weights), *covered))
        if seed < boxes:
            held.append((np.abs(moments.second - TRUTH) <= moments.second_box(level=0.95).half_width).all())
    names = "effective rows", "means", "second moments", "means, ignoring the weights", "whole box"
    return dict(zip(names, (*np.mean(found, axis=0), np.mean(held) if held else np.nan), strict=True))


def run(bench: Bench) -> str:
    small = {"n": [200], "method": ["pairwise"], "samples": [bench.pick(1000, 2)], "boxes": [bench.pick(200, 1)]}
    large = grid(design=["two strata, 9 to 1"], n=[1000], method=["pairwise", "em"], samples=[300], boxes=[0])
    tasks = grid(design=bench.pick(DESIGNS, ["by size"]), **small) + bench.pick(large, [])
    return markdown(bench.table(weighted_coverage, tasks).set_index([*tasks[0]]))
